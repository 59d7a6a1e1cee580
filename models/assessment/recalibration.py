"""Preparing a mounting's results for new curves of its sensors, so that no error is corrected twice."""

from ..installation import Installation
from ..instruments.in_place import SENSOR_CURVE_KEYS

_ROOM_C = 20.0  # stands in for a room whose temperature is a channel


def sensor_curves(installation: Installation) -> list[list[float]]:
    """Return the curves that are in force for supply and return, as `in_place.sensor_curves` holds them."""
    sides = installation.supply_side, installation.return_side
    return [[getattr(side.sensor, key) for key in SENSOR_CURVE_KEYS] for side in sides]


def keys_before_new_curves(installation: Installation) -> dict[tuple[str, ...], object]:
    """Return the keys of a point to set, or with None to remove, when its sensors get new curves from a bath.

    The zero of the pair goes. A contact or a calibration in place that does not say with which curves it was made, as
    those of release 0.3 do not, gets the present ones.
    """
    keys: dict[tuple[str, ...], object] = {}
    if installation.in_place and installation.in_place.sensor_curves is None:
        keys["in_place", "sensor_curves"] = sensor_curves(installation)
    for name, side in (("supply_surface", installation.supply_side), ("return_surface", installation.return_side)):
        surface = side.surface
        if surface and surface.loss_percent is not None and surface.loss_at_c and surface.loss_sensor_k is None:
            keys[name, "loss_room_c"] = _ROOM_C if isinstance(surface.ambient_c, str) else surface.ambient_c
            keys[name, "loss_sensor_k"] = round(side.sensor.correction_k(surface.loss_at_c), 4) + 0.0
    if installation.supply_sensor.zeroed_at_c is not None:
        keys |= dict.fromkeys(("supply_sensor", key) for key in ("offset_k", "zeroed_at_c", "zeroed_u_k"))
    return keys

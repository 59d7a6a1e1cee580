"""The terms of the temperature difference."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..corrections.power import OperatingPoint
from ..edition import FIRST, SECOND
from ..installation import Installation
from ..instruments.pt100 import TOLERANCE_K
from ..instruments.surface import FILM_TURBULENT_REYNOLDS, Surface
from ..spec import Floats
from ..stated_terms import Stated
from .term import ROOT_3, Load, Premise, Remedy, Size, Source, band, restated

CAUTIOUS_TOLERANCE = "B"
CAUTIOUS_CONTACT_PERCENT = 10.0
CONTACT_KEY = "surface.contact_percent"
_PUBLISHED_MOUNTING = Size("rectangular", "published", "u = 0.006 %", percent=0.006)
_CALIBRATED_PAIR = Size("normal", "extended", "u = 0.03 K", kelvin=0.03)
CALIBRATED_SENSOR_U_K = _CALIBRATED_PAIR.kelvin / 2**0.5


def _mounting(own: Installation) -> Size:
    """u(Δt)² = Σ ((s·C)² + (a·(t − t_room))²)/3 over the sides. C is the surface model's, and ±a the contact's.

    Nothing cancels between the sides, unless both contacts were measured against one meter.
    """
    if not own.has_surface_sensor:
        return _PUBLISHED_MOUNTING
    surfaces = own.supply_side.surface, own.return_side.surface
    half_widths = [surface.contact.half_width if surface else 0.0 for surface in surfaces]
    correlations = [
        (surface and surface.loss_percent is not None and surface.loss_correlation) or 0 for surface in surfaces
    ]
    correlation = min(correlations)

    def law(point: OperatingPoint) -> Floats:
        squares_k2, contacts_k = np.zeros(len(point.power_kw)), []
        for side, surface, half_width, loss in zip(point.sides, surfaces, half_widths, own.losses, strict=True):
            if side.reynolds is None or surface is None:
                continue
            model_k = side.liquid.t_c - side.read.t_c
            if loss:
                model_k = model_k - loss * (side.liquid.t_c - side.ambient_c)
            squares_k2 += (np.where(side.reynolds < FILM_TURBULENT_REYNOLDS, 1.0, 0.3) * model_k) ** 2
            if half_width:
                t_c = side.liquid.t_c if surface.has_class_or_loss else side.read.t_c
                contacts_k.append(half_width * (t_c - side.ambient_c))
                squares_k2 += contacts_k[-1] ** 2
        if correlation and len(contacts_k) == 2:
            squares_k2 = np.maximum(squares_k2 - 2 * correlation * contacts_k[0] * contacts_k[1], 0)
        return np.sqrt(squares_k2 / 3) * point.kw_per_k

    contacts = dict.fromkeys(_contact_in_words(surface) for surface in surfaces if surface)
    basis = f"per side ±30 % of the correction, ±100 % below Re 10⁴; contact {' and '.join(contacts)}"
    return replace(_PUBLISHED_MOUNTING, origin="extended", basis=basis, law=law)


def _contact_in_words(surface: Surface) -> str:
    if surface.loss_percent is not None:
        return f"{surface.loss_percent:.2f} %, u = {surface.loss_u_percent:.2g}"
    return f"{surface.mounting or ''} ±{100 * surface.contact.half_width:g} %".strip()


def _first_mounting(own: Installation) -> Size:
    """The first edition's, in which the two corrections may cancel."""
    if not own.has_surface_sensor:
        return _PUBLISHED_MOUNTING

    def law(point: OperatingPoint) -> Floats:
        reynolds = np.min([side.reynolds for side in point.sides if side.reynolds is not None], axis=0)
        share = np.where(reynolds < FILM_TURBULENT_REYNOLDS, 1.0 / ROOT_3, 0.3 / ROOT_3)
        return share * np.abs(point.surface_correction_k) * point.heat_coefficient_kwh_m3k * point.forward_m3h

    basis = "±30 % of the surface correction, ±100 % below Re 10⁴; u ≥ 0.006 %"
    return replace(_PUBLISHED_MOUNTING, origin="extended", basis=basis, law=law)


def _mounting_premises(own: Installation) -> Iterator[Premise]:
    if unstated := {key: one for key, one in own.surfaces.items() if not one.is_contact_stated}:
        changes = {key: one.replace(contact_percent=CAUTIOUS_CONTACT_PERCENT) for key, one in unstated.items()}
        taken_percent = max(one.contact_percent or 0 for one in unstated.values())
        yield Premise(
            CONTACT_KEY,
            f"{taken_percent:g}",
            f"{CAUTIOUS_CONTACT_PERCENT:g}",
            changes,
            is_of_mounting=True,
            other_key="surface.mounting",
        )


def _mounting_remedies(own: Installation, _: Load) -> Iterator[Remedy]:
    thicker = {key: one.replace(insulation_mm=max(one.insulation_mm, 50)) for key, one in own.surfaces.items()}
    yield Remedy("Insulate the pipe at the sensors with 50 mm", own.replace(**thicker))
    poor = {
        key: one for key, one in own.surfaces.items() if one.mounting in ("dry", "bare") and one.loss_percent is None
    }
    if poor:
        better = {key: one.replace(mounting="paste") for key, one in poor.items()}
        yield Remedy('Put the sensors on paste and under insulation (mounting = "paste")', own.replace(**better))


def sensor_classes(own: Installation) -> list[str]:
    """Of supply and return. A pair that was zeroed is no longer taken as calibrated."""
    is_zeroed = own.supply_sensor.zeroed_at_c is not None
    return [
        one.tolerance or (CAUTIOUS_TOLERANCE if is_zeroed and not one.certificate else "calibrated")
        for one in (own.supply_sensor, own.return_sensor)
    ]


def _calibration(own: Installation) -> Size:
    """Each sensor errs on its own within its class. After a common zero, only their slopes do.

    A measured loss holds the sensor's error at that temperature. What is left is its error at the room's temperature,
    which fades as the water nears that of the measurement.
    """
    zero_c, classes = own.supply_sensor.zeroed_at_c, sensor_classes(own)
    surfaces = own.supply_side.surface, own.return_side.surface
    measured_at_c = [one.loss_at_c if one and one.loss_percent is not None else None for one in surfaces]
    if classes == ["calibrated", "calibrated"] and measured_at_c == [None, None]:
        return _CALIBRATED_PAIR

    def variance_k2(name: str, t_c: Floats | float) -> Floats | float:
        if name == "calibrated":
            return _CALIBRATED_PAIR.kelvin**2 / 2
        fixed_k, slope = TOLERANCE_K[name]
        limit_k = fixed_k + slope * np.abs(t_c) if zero_c is None else slope * (t_c - zero_c)
        return limit_k**2 / 3

    def law(point: OperatingPoint) -> Floats:
        squares_k2 = np.full(len(point.power_kw), 0.0 if zero_c is None else own.supply_sensor.zeroed_u_k**2)
        for side, name, at_c in zip(point.sides, classes, measured_at_c, strict=True):
            if at_c is None:
                squares_k2 += variance_k2(name, side.read.t_c)
            else:
                left = (at_c - side.liquid.t_c) / np.maximum(np.abs(at_c - side.ambient_c), 1)
                squares_k2 += left**2 * variance_k2(name, side.ambient_c)
        return np.sqrt(squares_k2) * point.kw_per_k

    basis = f"sensors {' and '.join(classes)} by IEC 60751"
    if zero_c is not None:
        basis += f", zeroed at {zero_c:g} °C"
    if measured_at_c != [None, None]:
        basis += ", less what the measured contact holds"
    return Size("trapezoidal", "site", basis, law=law)


def _calibration_premises(own: Installation) -> Iterator[Premise]:
    for key, sensor in (("supply_sensor", own.supply_sensor), ("return_sensor", own.return_sensor)):
        if not (sensor.tolerance or sensor.certificate or own.supply_sensor.zeroed_at_c is not None):
            changes = {key: sensor.replace(tolerance=CAUTIOUS_TOLERANCE)}
            yield Premise(f"{key}.tolerance", "calibrated", CAUTIOUS_TOLERANCE, changes)


def _calibration_remedies(own: Installation, load: Load) -> Iterator[Remedy]:
    yield Remedy("Calibrate the sensor pair to u = 0.01 K", restated(own, pair_calibration=Stated(kelvin=0.01)))
    if {own.supply_sensor.tolerance, own.return_sensor.tolerance} - {None, "calibrated"}:
        zeroed = own.supply_sensor.replace(zeroed_at_c=load.t_return_c)
        yield Remedy("Zero the pair with flow but no load (calibrate zero)", own.replace(supply_sensor=zeroed))


_MOUNTING = Source(
    "mounting",
    "Sensor mounting",
    "delta_t",
    _mounting,
    premises=_mounting_premises,
    remedies=_mounting_remedies,
    in_place="losses",
)
SOURCES = (
    replace(_MOUNTING, size=_first_mounting, until_edition=FIRST),
    replace(_MOUNTING, since_edition=SECOND),
    Source(
        "pair_drift", "Drift of the pair", "delta_t", lambda _: Size("normal", "published", "u = 0.00341 %", 0.00341)
    ),
    Source(
        "pair_calibration",
        "Calibration of the pair",
        "delta_t",
        _calibration,
        premises=_calibration_premises,
        remedies=_calibration_remedies,
        in_place="offset",
    ),
    Source(
        "pair_repeatability",
        "Repeatability of the pair",
        "delta_t",
        lambda _: Size("normal", "extended", "u = 0.5 %, at least 0.025 K", percent=0.5, kelvin=0.025),
        in_place="scatter",
    ),
    Source("pair_reproducibility", "Reproducibility of the pair", "delta_t", lambda _: band("published", 0.2)),
)

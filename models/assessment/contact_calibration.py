"""What is known of an installation before a calibration on site, and what a measurement in the water adds."""

import math
from typing import NamedTuple

import numpy as np

from ..installation import Installation, Side
from ..instruments.bayesian_update import Belief, Evidence, weigh
from ..instruments.pt100 import TOLERANCE_K
from ..instruments.surface import CLASSES, Contact, Surface
from ..uncertainty.pair_terms import CALIBRATED_SENSOR_U_K, sensor_classes
from ..uncertainty.term import ROOT_3

LEAST_ABOVE_ROOM_K = 10.0  # nearer water shows no loss


class Thermometer(NamedTuple):
    """A reference in the water, as standard uncertainties."""

    own_k: float  # on each side
    common_k: float = 0.0  # on both alike, so that it leaves Δt alone
    own_share: float = 0.0  # of Δt, on each side

    def covariance_k2(self, delta_t_k: float) -> np.ndarray:
        return (self.own_k**2 + (self.own_share * delta_t_k) ** 2) * np.eye(2) + self.common_k**2


THERMOMETERS = {
    "probe": Thermometer(0.1),  # checked, and in a pocket
    # ±0.6 K, but its pair is within ±(0.5 % + 0.09 K) by EN 1434.
    "meter": Thermometer(0.09 / math.sqrt(6), common_k=0.6 / ROOT_3, own_share=0.005 / math.sqrt(6)),
    "dial": Thermometer(2 / ROOT_3),
}


class Wall(NamedTuple):
    """A surface sensor beside a temperature in the water, as means over a steady time."""

    t_c: float  # after the surface model, and before any correction of the contact
    room_c: float
    water_c: float
    scatter_k: float  # u of water less sensor

    @property
    def loss(self) -> float:
        """ε = (t_water − t)/(t_water − t_room)."""
        return (self.water_c - self.t_c) / (self.water_c - self.room_c)


def expected_contact(surface: Surface) -> Contact:
    """As stated. Where nothing is, as for a bare sensor."""
    return surface.contact if surface.is_contact_stated else CLASSES["bare"]


def sensor_u(own: Installation, index: int, t_c: float) -> tuple[float, float]:
    """Of the supply (0) or return (1) sensor: u in K at this temperature, and by how much that grows for each K."""
    name, zero_c = sensor_classes(own)[index], own.supply_sensor.zeroed_at_c
    if name == "calibrated":
        return CALIBRATED_SENSOR_U_K, 0.0
    fixed_k, slope = TOLERANCE_K[name]
    limit_k = fixed_k + slope * abs(t_c) if zero_c is None else slope * abs(t_c - zero_c)
    return limit_k / ROOT_3, slope / ROOT_3


class MeasuredContact(NamedTuple):
    losses: Belief  # of supply and return; 0 for a side that was not measured
    u_seen: list[float]  # of each `Wall.loss`
    is_outside: list[bool]  # of what was expected


def measured_contact(own: Installation, walls: dict[int, Wall], thermometer: Thermometer) -> MeasuredContact:
    """By the index of each side that was measured. A loss that contradicts its class is not weighed against it.

    The sensor's own error is part of what is found, so it widens what is expected.
    """
    sides: tuple[Side, Side] = own.supply_side, own.return_side
    delta_t_k = walls[0].water_c - walls[1].water_c if len(walls) == 2 else 0.0
    rows, scatters_k = np.zeros((len(walls), 2)), [wall.scatter_k for wall in walls.values()]
    noise_k2 = thermometer.covariance_k2(delta_t_k)[: len(walls), : len(walls)] + np.diag(scatters_k) ** 2
    expected, u_expected, u_seen, is_outside = [0.0, 0.0], [0.0, 0.0], [0.0, 0.0], [False, False]
    for row, (index, wall) in enumerate(walls.items()):
        surface, above_k = sides[index].surface, wall.water_c - wall.room_c
        assert surface
        rows[row, index] = above_k
        u_sensor = sensor_u(own, index, wall.water_c)[0] / abs(above_k)
        u_seen[index] = math.sqrt(noise_k2[row, row]) / abs(above_k)
        contact = expected_contact(surface)
        is_outside[index] = abs(wall.loss - contact.loss) > contact.half_width + 2 * math.hypot(u_seen[index], u_sensor)
        expected[index] = contact.loss
        u_expected[index] = 1.0 if is_outside[index] else math.hypot(contact.half_width / ROOT_3, u_sensor)
    seen_k = np.array([wall.water_c - wall.t_c for wall in walls.values()])
    losses, _ = weigh(Belief.of(expected, u_expected), Evidence(rows, seen_k, noise_k2))
    return MeasuredContact(losses, u_seen, is_outside)


def with_contact(own: Installation, walls: dict[int, Wall], losses: Belief, reference: str | None) -> Installation:
    """`reference` names the heat meter whose own temperatures were used."""
    changes = {}
    for index, wall in walls.items():
        key = ("supply_surface", "return_surface")[index]
        changes[key] = own.surfaces[key].replace(
            loss_percent=round(100 * float(losses.x[index]), 3),
            loss_u_percent=round(100 * float(losses.u[index]), 4),
            loss_at_c=round(wall.water_c, 1),
            loss_correlation=round(losses.correlation(0, 1), 4),
            loss_reference=reference,
        )
    return own.replace(**changes)


def without_contact(own: Installation) -> Installation:
    """Without what was measured of it."""
    unmeasured = dict.fromkeys(("loss_percent", "loss_u_percent", "loss_at_c", "loss_reference"))
    common = {"surface": own.surface.replace(**unmeasured)} if own.surface else {}
    return own.replace(**common, **{key: one.replace(**unmeasured) for key, one in own.surfaces.items()})

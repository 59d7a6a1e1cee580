"""The calibration of the sensors' contact: what is expected of it, and what a thermometer in the water adds."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..installation import Installation, Side
from ..instruments.bayesian_update import GaussianEstimate, LinearMeasurement, update_estimate
from ..instruments.pt100 import TOLERANCE_K
from ..instruments.surface import MEASURED_CONTACT_KEYS, MOUNTING_CLASSES, Contact, Surface
from ..uncertainty.pair_terms import CALIBRATED_SENSOR_U_K, sensor_classes
from ..uncertainty.term import ROOT_3

MIN_ABOVE_ROOM_K = 10.0  # water that is nearer to the room's temperature shows no loss
_CONTACT_DRIFT = 0.2  # the ± by which a measured contact may change, as a share of its class's own spread


class Thermometer(NamedTuple):
    """The standard uncertainties of a reference thermometer in the water."""

    own_k: float  # on each side
    common_k: float = 0.0  # on both alike, so that it leaves Δt alone
    own_share: float = 0.0  # of Δt, on each side
    is_one_probe: bool = False  # the same probe is read in both pockets, so most of its error cancels in Δt

    def covariance_k2(self, above_room_k: Sequence[float], delta_t_k: float) -> np.ndarray:
        """Return the covariance of its readings, for one or two waters that are this far above the room."""
        own_k2 = self.own_k**2 + (self.own_share * delta_t_k) ** 2
        if self.is_one_probe and len(above_room_k) == 2:
            half_variance_k2 = _one_probe_variance_k2(above_room_k, delta_t_k) / 2
            return half_variance_k2 * np.eye(2) + max(own_k2 - half_variance_k2, 0)
        return own_k2 * np.eye(len(above_room_k)) + self.common_k**2


def _one_probe_variance_k2(above_room_k: Sequence[float], delta_t_k: float) -> float:
    """Return the variance of a Δt that is read with one probe in two pockets. All sizes are our assumptions.

    Each reading has u = 0.03 K, and its stem loses ±0.15 % of the water's temperature above the room. The probe's slope
    is within ±0.2 %, and the load moves by u = 0.15 % between the two readings.
    """
    stems_k = 0.0015 * math.hypot(*above_room_k) / ROOT_3
    return 2 * 0.03**2 + stems_k**2 + (0.002 * delta_t_k / ROOT_3) ** 2 + (0.0015 * delta_t_k) ** 2


THERMOMETERS = {
    "probe": Thermometer(0.1, is_one_probe=True),  # checked, and in a pocket
    # ±0.6 K, but its pair is within ±(0.5 % + 0.09 K) by EN 1434.
    "meter": Thermometer(0.09 / math.sqrt(6), common_k=0.6 / ROOT_3, own_share=0.005 / math.sqrt(6)),
    "dial": Thermometer(2 / ROOT_3),
}


class ContactReading(NamedTuple):
    """A surface sensor's temperature beside the water's, as means over a steady time."""

    t_c: float  # after the surface model, and before any correction of the contact
    room_c: float
    water_c: float
    scatter_k: float  # the standard uncertainty of the water's temperature less the sensor's

    @property
    def loss(self) -> float:
        """The loss that this reading shows, ε = (t_water − t)/(t_water − t_room)."""
        return (self.water_c - self.t_c) / (self.water_c - self.room_c)


def expected_contact(surface: Surface) -> Contact:
    """Return the contact as it is stated, or that of a bare sensor if nothing is stated."""
    return surface.contact if surface.is_contact_stated else MOUNTING_CLASSES["bare"]


def sensor_uncertainty(installation: Installation, index: int, t_c: float) -> tuple[float, float]:
    """Return u in K of the supply (0) or return (1) sensor at this temperature, and its growth for each K."""
    tolerance_class, zero_c = sensor_classes(installation)[index], installation.supply_side.sensor.zeroed_at_c
    if tolerance_class == "calibrated":
        return CALIBRATED_SENSOR_U_K, 0.0
    fixed_k, slope = TOLERANCE_K[tolerance_class]
    limit_k = fixed_k + slope * abs(t_c) if zero_c is None else slope * abs(t_c - zero_c)
    return limit_k / ROOT_3, slope / ROOT_3


class MeasuredContact(NamedTuple):
    """The losses of both sides after a measurement."""

    losses: GaussianEstimate  # of supply and return; 0 for a side that was not measured
    u_measured: list[float]  # the standard uncertainty of each side's `ContactReading.loss`
    is_outside: list[bool]  # whether each side's loss lies outside what was expected


def estimate_contact(
    installation: Installation, readings: dict[int, ContactReading], thermometer: Thermometer
) -> MeasuredContact:
    """Weigh the readings, given by the index of their side, against the contact that was expected.

    A loss that contradicts its class is not weighed against it. The sensor's own error is part of what is measured, so
    it widens what is expected.
    """
    sides: tuple[Side, Side] = installation.supply_side, installation.return_side
    delta_t_k = readings[0].water_c - readings[1].water_c if len(readings) == 2 else 0.0
    design = np.zeros((len(readings), 2))
    scatters_k = [reading.scatter_k for reading in readings.values()]
    waters_above_room_k = [reading.water_c - reading.room_c for reading in readings.values()]
    noise_k2 = thermometer.covariance_k2(waters_above_room_k, delta_t_k) + np.diag(scatters_k) ** 2
    expected, u_expected, u_drift = [0.0, 0.0], [0.0, 0.0], [0.0, 0.0]
    u_measured, is_outside = [0.0, 0.0], [False, False]
    for row, (index, reading) in enumerate(readings.items()):
        surface = sides[index].surface
        above_room_k = reading.water_c - reading.room_c
        assert surface
        design[row, index] = above_room_k
        u_sensor = sensor_uncertainty(installation, index, reading.water_c)[0] / abs(above_room_k)
        u_measured[index] = math.sqrt(noise_k2[row, row]) / abs(above_room_k)
        contact = expected_contact(surface)
        tolerance = contact.half_width + 2 * math.hypot(u_measured[index], u_sensor)
        is_outside[index] = abs(reading.loss - contact.loss) > tolerance
        expected[index] = contact.loss
        u_drift[index] = _CONTACT_DRIFT * contact.half_width / 3  # the product of two rectangular errors
        u_expected[index] = 1.0 if is_outside[index] else math.hypot(contact.half_width / ROOT_3, u_sensor)
    measured_k = np.array([reading.water_c - reading.t_c for reading in readings.values()])
    losses, _ = update_estimate(
        GaussianEstimate.from_independent(expected, u_expected), LinearMeasurement(design, measured_k, noise_k2)
    )
    if thermometer.is_one_probe and len(readings) == 2:  # beside any other reference's own error, this is small
        losses = losses._replace(covariance=losses.covariance + np.diag(u_drift) ** 2)
    return MeasuredContact(losses, u_measured, is_outside)


def with_measured_contact(
    installation: Installation, readings: dict[int, ContactReading], losses: GaussianEstimate, reference: str | None
) -> Installation:
    """Return the installation with the measured losses on the sides that have a reading.

    `reference` names the heat meter whose own temperatures were used, if any.
    """
    changes = {}
    for index, reading in readings.items():
        key = ("supply_surface", "return_surface")[index]
        sensor, water_c = (installation.supply_side, installation.return_side)[index].sensor, round(reading.water_c, 1)
        changes[key] = installation.surfaces[key].replace(
            loss_percent=round(100 * float(losses.x[index]), 3),
            loss_u_percent=round(100 * float(losses.u[index]), 4),
            loss_at_c=water_c,
            loss_room_c=round(reading.room_c, 1),
            loss_sensor_k=round(sensor.correction_k(water_c), 4) + 0.0,
            loss_correlation=round(losses.correlation(0, 1), 4),
            loss_reference=reference,
        )
    return installation.replace(**changes)


def without_measured_contact(installation: Installation) -> Installation:
    """Return the installation without the measured losses of its contact."""
    unmeasured = dict.fromkeys(MEASURED_CONTACT_KEYS)
    common = {"surface": installation.surface.replace(**unmeasured)} if installation.surface else {}
    return installation.replace(
        **common, **{key: surface.replace(**unmeasured) for key, surface in installation.surfaces.items()}
    )


def without_pair_zero(installation: Installation) -> Installation:
    """Return the installation without the zero of its pair. Sensors that needed one keep their tolerance class."""
    if installation.supply_sensor.zeroed_at_c is None:
        return installation
    supply_class, return_class = sensor_classes(installation)
    return installation.replace(
        supply_sensor=installation.supply_sensor.without_zero().replace(tolerance=supply_class),
        return_sensor=installation.return_sensor.replace(tolerance=return_class),
    )

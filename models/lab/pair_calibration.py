"""The fit of a pair of Pt100s to readings in a bath, and how well the pair then measures Δt."""

import math
from dataclasses import dataclass

import numpy as np

from ..instruments import pt100
from ..instruments.pt100 import Sensor
from ..spec import Floats

REPRODUCIBILITY_PERCENT = 0.2  # the band that Δt must keep over a campaign
_SAME_BATH_K = 2.0


def bath_points(t_c: Floats) -> list[np.ndarray]:
    """Return the indices of the readings at each bath temperature."""
    order = np.argsort(t_c)
    return np.split(order, np.flatnonzero(np.diff(t_c[order]) > _SAME_BATH_K) + 1)


def _design_matrix(t_c: Floats) -> Floats:
    """Return 1, t/100 and (t/100)² for each temperature."""
    return np.stack([np.ones_like(t_c), t_c / 100, (t_c / 100) ** 2], axis=-1)


def fit_sensor(t_c: Floats, r_ohm: Floats) -> Sensor:
    """Fit R0, A and B by least squares, with C as in IEC 60751. Raise ValueError if it is no platinum sensor."""
    design = _design_matrix(t_c)
    design[:, 0] += pt100.C * (np.minimum(t_c, 0) - 100) * np.minimum(t_c, 0) ** 3
    r0_ohm, linear, square = np.linalg.lstsq(design, r_ohm)[0].tolist()
    if r0_ohm <= 0:
        raise ValueError("no positive R0")
    return Sensor(r0_ohm=r0_ohm, a=linear / 100 / r0_ohm, b=square / 1e4 / r0_ohm)


@dataclass(frozen=True)
class PairCalibration:
    """Two sensors that were fitted to the same baths, with the readings. All uncertainties are standard ones."""

    t_c: Floats
    r_ohm: Floats  # a row for the supply sensor, and one for the return sensor
    sensors: tuple[Sensor, Sensor]
    u_reference_k: float  # taken as independent from one bath point to the next
    u_bath_k: float  # between the places of the two sensors
    step_ohm: float

    @property
    def residuals_k(self) -> Floats:
        """The error of each reading under the fitted curve, with a row for each sensor."""
        return np.array(
            [pt100.temperature_c(r, sensor) - self.t_c for r, sensor in zip(self.r_ohm, self.sensors, strict=True)]
        )

    def _scatter_k2(self) -> Floats:
        """Return the covariance of one reading of both sensors. What the bath does to both largely cancels in Δt."""
        residuals_k = self.residuals_k
        rounding_k = self.step_ohm / math.sqrt(12) / (self.sensors[0].r0_ohm * self.sensors[0].a)
        return residuals_k @ residuals_k.T / max(len(self.t_c) - 3, 1) + rounding_k**2 * np.eye(2)

    def _influence(self, t_c: Floats) -> Floats:
        """Return how much each reading (columns) moves the fitted curve at each of these temperatures (rows)."""
        return _design_matrix(t_c) @ np.linalg.pinv(_design_matrix(self.t_c))

    def _reference_k2(self, influence: Floats) -> Floats:
        """Return the variance from the reference, whose error is the same for all readings at one bath point."""
        by_bath = np.array([influence[:, readings].sum(axis=1) for readings in bath_points(self.t_c)])
        return self.u_reference_k**2 * (by_bath**2).sum(axis=0)

    def u_sensor_k(self, side: int, t_c: Floats) -> Floats:
        """Return the uncertainty of the supply (0) or return (1) sensor's curve at these temperatures."""
        influence = self._influence(t_c)
        scatter_k2 = self._scatter_k2()[side, side] * (influence**2).sum(axis=1)
        return np.sqrt(scatter_k2 + self._reference_k2(influence) + self.u_bath_k**2)

    def u_delta_t_k(self, t_supply_c: Floats, t_return_c: Floats) -> Floats:
        """Return the uncertainty of Δt between these temperatures."""
        supply, return_, scatter = self._influence(t_supply_c), self._influence(t_return_c), self._scatter_k2()
        scatter_k2 = scatter[0, 0] * supply**2 + scatter[1, 1] * return_**2 - 2 * scatter[0, 1] * supply * return_
        return np.sqrt(scatter_k2.sum(axis=1) + self._reference_k2(supply - return_) + self.u_bath_k**2)

    def pairs_c(self, delta_t_k: float) -> tuple[Floats, Floats]:
        """Return supply and return temperatures this far apart, across the calibrated range."""
        t_return_c = np.linspace(self.t_c.min(), max(self.t_c.max() - delta_t_k, self.t_c.min()), 21)
        return t_return_c + delta_t_k, t_return_c

    def worst_u_k(self, delta_t_k: float) -> float:
        """Return the largest uncertainty of this Δt anywhere in the calibrated range."""
        return float(self.u_delta_t_k(*self.pairs_c(delta_t_k)).max())

    def budget_term(self) -> tuple[float, float]:
        """Return `kelvin` and `percent` for the budget, of which the larger covers every Δt in the range."""
        span_k = float(np.ptp(self.t_c))
        knee_k = span_k / 3
        kelvin = max(self.worst_u_k(delta_t_k) for delta_t_k in np.linspace(0, knee_k, 6))
        return kelvin, max(100 * self.worst_u_k(delta_t_k) / delta_t_k for delta_t_k in np.linspace(knee_k, span_k, 11))


def pair_drift_k(before: PairCalibration, after: PairCalibration, delta_t_k: float) -> float:
    """Return the largest error in this Δt when the sensors as they are now are read with their earlier curves."""
    read_c = [
        pt100.temperature_c(pt100.resistance_ohm(t_c, present), earlier)
        for t_c, present, earlier in zip(after.pairs_c(delta_t_k), after.sensors, before.sensors, strict=True)
    ]
    errors_k = read_c[0] - read_c[1] - delta_t_k
    return float(errors_k[np.abs(errors_k).argmax()])

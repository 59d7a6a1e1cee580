"""Calibration in place: the flow's gain, an offset of Δt and each side's contact, from an inline meter's registers.

The four unknowns are x = (γ, β, e_s, e_r). With our energy E and volume V, and the registers' R_E and R_V:

    R_E − E = γ·E + β·K + e_s·K_s − e_r·K_r
    R_V − V = γ·V

Here K = ∫k·q dτ and K_side = ∫k·q·(t_side − t_room) dτ. Our E is taken without any correction of the contact.
"""

import math
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from ..spec import Bools, Floats, Spec
from .bayesian_update import GaussianEstimate, LinearMeasurement
from .pt100 import Sensor

INTERVAL_SCATTER = 0.003  # relative, of an interval's energy between two intact meters; our assumption
NO_LOSSES_WARNING = (
    "in_place has no losses of the contact, so it holds only near the load at which it was made; "
    "run `heatclamp calibrate in-place` again"
)
_VAGUE_PRIOR = np.diag([100.0, 1e4]) ** 2  # keeps the fit finite where the data cannot tell γ from β
# The key of the correlation of each pair of the four values, in the order of `combinations`.
CORRELATION_KEYS = (
    "correlation",
    "gain_supply_correlation",
    "gain_return_correlation",
    "offset_supply_correlation",
    "offset_return_correlation",
    "losses_correlation",
)
SENSOR_CURVE_KEYS = ("r0_ohm", "a", "b", "offset_k")
_SensorCurve = tuple[float, float, float, float]


class InPlace(Spec):
    """The result of a calibration in place, as `calibrate in-place` prints it.

    A table without the losses leaves the contact to `surface`.

    Parameters
    ----------
    **keys
        The site file's keys for a point's table `in_place`. A unit ends each name.

    Examples
    --------
    >>> InPlace(flow_gain=1.02, delta_t_offset_k=0, gain_u_percent=1.2, offset_u_k=0.1).flow_gain
    1.02
    """

    flow_gain: float = Field(ge=0.5, le=2)
    delta_t_offset_k: float = Field(ge=-10, le=10)  # added
    gain_u_percent: float = Field(ge=0, le=50)
    offset_u_k: float = Field(ge=0, le=10)
    correlation: float = Field(default=0.0, ge=-1, le=1)
    scatter_percent: float | None = Field(default=None, gt=0, le=50)  # measured; replaces both repeatabilities
    # Names the reference meter, which `verify` must then not judge.
    reference: str = Field(default="", max_length=200)
    supply_loss_percent: float | None = Field(default=None, ge=-30, le=50)
    return_loss_percent: float | None = Field(default=None, ge=-30, le=50)
    supply_loss_u_percent: float | None = Field(default=None, ge=0, le=50)
    return_loss_u_percent: float | None = Field(default=None, ge=0, le=50)
    gain_supply_correlation: float | None = Field(default=None, ge=-1, le=1)
    gain_return_correlation: float | None = Field(default=None, ge=-1, le=1)
    offset_supply_correlation: float | None = Field(default=None, ge=-1, le=1)
    offset_return_correlation: float | None = Field(default=None, ge=-1, le=1)
    losses_correlation: float | None = Field(default=None, ge=-1, le=1)
    # The `SENSOR_CURVE_KEYS` of supply and return with which it was made. It holds the sensors' own errors, so these
    # stay in force until it is repeated.
    sensor_curves: tuple[_SensorCurve, _SensorCurve] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        losses = (
            self.supply_loss_percent,
            self.return_loss_percent,
            self.supply_loss_u_percent,
            self.return_loss_u_percent,
        )
        if None in losses and any(value is not None for value in losses):
            raise ValueError("both losses and their u go together; paste all that `calibrate in-place` prints")
        if np.linalg.eigvalsh(self._correlations()).min() < -1e-4:
            raise ValueError("these correlations contradict each other; paste all that `calibrate in-place` prints")
        return self

    @classmethod
    def of(cls, found: GaussianEstimate, reference: str = "", scatter_percent: float | None = None) -> Self:
        """Build the table from an estimate of x.

        The corrections apply one after the other, so each is scaled by those that follow it.
        """
        gain = 1 + found.x[0]
        offset_k, supply, return_ = found.x[1:] / (1 + found.x[0])
        u_gain, u_k, u_supply, u_return = found.u.tolist()
        pairs = zip(CORRELATION_KEYS, combinations(range(4), 2), strict=True)
        return cls(
            flow_gain=round(gain, 5),
            delta_t_offset_k=round(offset_k / (1 + supply), 4),
            gain_u_percent=round(100 * u_gain, 4),
            offset_u_k=round(u_k, 5),
            scatter_percent=scatter_percent,
            reference=reference,
            sensor_curves=None,
            supply_loss_percent=round(100 * supply / (1 + supply), 3),
            return_loss_percent=round(100 * return_ / (1 + return_), 3),
            supply_loss_u_percent=round(100 * u_supply / (1 + supply), 4),
            return_loss_u_percent=round(100 * u_return / (1 + return_), 4),
            **{name: round(found.correlation(*pair), 6) for name, pair in pairs},
        )

    @property
    def has_losses(self) -> bool:
        """Whether the calibration also gives the losses of both sensors' contact."""
        return self.supply_loss_percent is not None

    def sensor_in_force(self, index: int, sensor: Sensor) -> Sensor:
        """Return the supply (0) or return (1) sensor with the curve that this calibration was made with, if known."""
        if self.sensor_curves is None:
            return sensor
        return sensor.replace(**dict(zip(SENSOR_CURVE_KEYS, self.sensor_curves[index], strict=True)))

    def _correlations(self) -> Floats:
        matrix = np.eye(4)
        for name, (row, column) in zip(CORRELATION_KEYS, combinations(range(4), 2), strict=True):
            matrix[row, column] = matrix[column, row] = getattr(self, name) or 0.0
        return matrix

    @property
    def columns(self) -> list[list[float]]:
        """The columns of the covariance's Cholesky factor.

        They are four independent errors, each with its part in the gain, the offset and the two losses.
        """
        remainder, columns = self._correlations(), []
        losses_u = [(percent or 0) / 100 for percent in (self.supply_loss_u_percent, self.return_loss_u_percent)]
        u = np.array([self.gain_u_percent / 100, self.offset_u_k, *losses_u])
        # By hand, since numpy refuses a matrix in which one value follows wholly from the others.
        for i in range(4):
            column = np.zeros(4)
            if remainder[i, i] > 1e-9:
                column[i] = math.sqrt(remainder[i, i])
                column[i + 1 :] = remainder[i + 1 :, i] / column[i]
            remainder = remainder - np.outer(column, column)
            columns.append((u * column).tolist())
        return columns


class RegisterIntervals(NamedTuple):
    """Our sums and the registers' gains, with one array element for each interval of time without a gap."""

    heat_kwh: Floats
    volume_m3: Floats
    kwh_per_k: Floats  # K
    register_kwh: Floats
    register_m3: Floats | None
    follows_previous: Bools  # the interval begins with the reading that the one before ends with
    supply_kwh: Floats | float = 0.0  # K_s
    return_kwh: Floats | float = 0.0


class RegisterFit(NamedTuple):
    """What an inline meter's registers say about the four unknowns."""

    gain_and_offset: GaussianEstimate  # the γ and β that alone would make us agree with the registers
    measurement: LinearMeasurement  # of all four unknowns
    misfit: float  # the residuals over what is expected; each covariance has grown by its square if that is above 1
    scatter: float  # of the intervals' energies about the fit, with the register's steps


def fit_registers(intervals: RegisterIntervals, step_kwh: float, step_m3: float = 0.0) -> RegisterFit:
    """Fit the unknowns to the registers by generalised least squares. The steps are the registers' resolutions."""
    design, excess, noise = _equations(intervals, step_kwh, step_m3)
    root = np.linalg.cholesky(noise)
    whitened_design, whitened_excess = np.linalg.solve(root, design), np.linalg.solve(root, excess)

    def relative_misfit(x: Floats) -> float:
        residuals = whitened_excess - whitened_design[:, : len(x)] @ x
        return math.sqrt(residuals @ residuals / max(len(excess) - len(x), 1))

    gain_offset_design = whitened_design[:, :2]
    covariance = np.linalg.inv(gain_offset_design.T @ gain_offset_design + np.linalg.inv(_VAGUE_PRIOR))
    x = covariance @ (gain_offset_design.T @ whitened_excess)
    agreeing_estimate = GaussianEstimate(x, covariance * max(relative_misfit(x), 1) ** 2)

    # One steady load cannot tell the four apart, so they are not solved for. Four rows keep all that the data say.
    x = np.linalg.lstsq(whitened_design, whitened_excess)[0]
    basis, rows = np.linalg.qr(whitened_design)
    evidence = LinearMeasurement(rows, basis.T @ whitened_excess, np.eye(len(rows)) * max(relative_misfit(x), 1) ** 2)
    heat, count = intervals.heat_kwh, len(intervals.heat_kwh)
    residuals_kwh = (excess - design @ x)[:count]
    scatter = math.sqrt(residuals_kwh @ residuals_kwh / (heat @ heat) * count / max(count - 4, 1))
    return RegisterFit(agreeing_estimate, evidence, relative_misfit(x), scatter)


def _equations(intervals: RegisterIntervals, step_kwh: float, step_m3: float) -> tuple[Floats, Floats, Floats]:
    """Return the design matrix of x, the registers' excess over our sums, and the covariance of that excess.

    There is one row for each interval and register.
    """
    heat, volume, count = intervals.heat_kwh, intervals.volume_m3, len(intervals.heat_kwh)
    neighbours = np.diag(intervals.follows_previous[1:].astype(float), 1)
    step_covariance = (2 * np.eye(count) - neighbours - neighbours.T) / 12
    design = np.column_stack(
        np.broadcast_arrays(heat, intervals.kwh_per_k, intervals.supply_kwh, -intervals.return_kwh)
    )
    excess = intervals.register_kwh - heat
    noise = step_kwh**2 * step_covariance + np.diag((INTERVAL_SCATTER * heat) ** 2)
    if intervals.register_m3 is not None:
        cross_covariance = np.diag(INTERVAL_SCATTER**2 * heat * volume / 2)
        noise = np.block(
            [
                [noise, cross_covariance],
                [cross_covariance, step_m3**2 * step_covariance + np.diag((INTERVAL_SCATTER * volume) ** 2 / 2)],
            ]
        )
        design = np.vstack([design, np.column_stack([volume, np.zeros((count, 3))])])
        excess = np.concatenate([excess, intervals.register_m3 - volume])
    return design, excess, noise + 1e-12 * np.eye(len(noise))  # never singular, even if nothing flowed


def add_reference_error(measurement: LinearMeasurement, reference_u: tuple[float, float]) -> LinearMeasurement:
    """Widen a measurement by the reference meter's own errors, which look like a γ and a β."""
    errors = measurement.design[:, :2] * reference_u
    return measurement._replace(covariance=measurement.covariance + errors @ errors.T)


def reference_meter_u(flow_limit_percent: float, delta_t_k: float, has_volume: bool) -> tuple[float, float]:
    """Return the standard uncertainties of γ and β for a reference meter that is within the limits of EN 1434.

    Its sensor pair and its calculator each have ±0.5 %, besides their limits in K.
    """
    relative, fixed_k = math.hypot(0.005, 0.005), math.hypot(0.09, 0.03)
    if has_volume:
        return flow_limit_percent / 100 / math.sqrt(3), math.hypot(fixed_k, relative * delta_t_k) / math.sqrt(3)
    return math.hypot(flow_limit_percent / 100, relative) / math.sqrt(3), fixed_k / math.sqrt(3)

"""Calibration in place: a gain of the flow and an offset of Δt, from an inline meter's registers.

Both are in x = (γ, β): R_E − E = γ·E + β·K and R_V − V = γ·V, where K = ∫k·q dτ.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field

from ..spec import Bools, Floats, Spec

SCATTER = 0.003  # of a stretch's energy between two sound meters; our assumption
_IGNORANCE = np.diag([100.0, 1e4]) ** 2  # keeps the fit finite where the data cannot tell γ from β


class InPlace(Spec):
    """What `calibrate in-place` prints."""

    flow_gain: float = Field(ge=0.5, le=2)
    delta_t_offset_k: float = Field(ge=-10, le=10)  # added
    gain_u_percent: float = Field(ge=0, le=50)
    offset_u_k: float = Field(ge=0, le=10)
    correlation: float = Field(default=0.0, ge=-1, le=1)
    scatter_percent: float | None = Field(default=None, gt=0, le=50)  # measured; replaces both repeatabilities
    reference: str = Field(default="", max_length=200)  # the meter, which `verify` must not judge

    @classmethod
    def of(cls, x: Floats, covariance: Floats, reference: str = "", scatter_percent: float | None = None) -> Self:
        u_gain, u_k = np.sqrt(np.maximum(covariance.diagonal(), 0)).tolist()
        return cls(
            flow_gain=round(1 + x[0], 5),
            delta_t_offset_k=round(x[1] / (1 + x[0]), 4),
            gain_u_percent=round(100 * u_gain, 4),
            offset_u_k=round(u_k, 5),
            correlation=round(correlation(covariance), 6),
            scatter_percent=scatter_percent,
            reference=reference,
        )

    @property
    def columns(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """Of the covariance's Cholesky factor: two independent errors, each as a share of P and as K."""
        shared_k = self.correlation * self.offset_u_k
        return (self.gain_u_percent / 100, shared_k), (0.0, self.offset_u_k * math.sqrt(1 - self.correlation**2))


class Stretches(NamedTuple):
    """One array element for each stretch without a gap."""

    heat_kwh: Floats
    volume_m3: Floats
    kwh_per_k: Floats
    register_kwh: Floats
    register_m3: Floats | None
    follows: Bools  # it begins with the reading that the one before ends with


class Fit(NamedTuple):
    x: Floats
    covariance: Floats
    misfit: float  # the residuals over what is expected; the covariance has grown by its square if that is above 1
    scatter: float  # of the stretches' energies about the fit, with the register's steps


def fit(data: Stretches, step_kwh: float, step_m3: float = 0.0) -> Fit:
    """By generalised least squares."""
    heat, volume, count = data.heat_kwh, data.volume_m3, len(data.heat_kwh)
    beside = np.diag(data.follows[1:].astype(float), 1)
    steps = (2 * np.eye(count) - beside - beside.T) / 12
    design, gained = np.column_stack([heat, data.kwh_per_k]), data.register_kwh - heat
    noise = step_kwh**2 * steps + np.diag((SCATTER * heat) ** 2)
    if data.register_m3 is not None:
        both = np.diag(SCATTER**2 * heat * volume / 2)
        noise = np.block([[noise, both], [both, step_m3**2 * steps + np.diag((SCATTER * volume) ** 2 / 2)]])
        design = np.vstack([design, np.column_stack([volume, np.zeros(count)])])
        gained = np.concatenate([gained, data.register_m3 - volume])
    noise += 1e-12 * np.eye(len(noise))  # a stretch in which nothing flowed
    weighted = np.linalg.solve(noise, design)
    covariance = np.linalg.inv(design.T @ weighted + np.linalg.inv(_IGNORANCE))
    x = covariance @ (weighted.T @ gained)
    residuals = gained - design @ x
    misfit = math.sqrt(max(residuals @ np.linalg.solve(noise, residuals), 0) / max(len(gained) - 2, 1))
    scatter = math.sqrt(residuals[:count] @ residuals[:count] / (heat @ heat) * count / max(count - 2, 1))
    return Fit(x, covariance * max(misfit, 1) ** 2, misfit, scatter)


class Weighed(NamedTuple):
    x: Floats  # to apply
    covariance: Floats
    discord: float  # χ² with two degrees of freedom


def weigh(x: Floats, covariance: Floats, ours: tuple[float, float], reference: tuple[float, float]) -> Weighed:
    """Against what was known. `ours` and `reference` are standard uncertainties of γ and β."""
    known = np.diag(ours) ** 2
    inverse = np.linalg.inv(known + covariance + np.diag(reference) ** 2)
    share = known @ inverse
    return Weighed(share @ x, known - share @ known, float(x @ inverse @ x))


def meter_u(flow_limit_percent: float, delta_t_k: float, has_volume: bool) -> tuple[float, float]:
    """Of γ and β, for a meter within the limits of EN 1434. Pair and calculator each have ±0.5 % besides their K."""
    relative, fixed_k = math.hypot(0.005, 0.005), math.hypot(0.09, 0.03)
    if has_volume:
        return flow_limit_percent / 100 / math.sqrt(3), math.hypot(fixed_k, relative * delta_t_k) / math.sqrt(3)
    return math.hypot(flow_limit_percent / 100, relative) / math.sqrt(3), fixed_k / math.sqrt(3)


def correlation(covariance: Floats) -> float:
    product = float(covariance[0, 0] * covariance[1, 1])
    return min(max(float(covariance[0, 1]) / math.sqrt(product), -1.0), 1.0) if product > 0 else 0.0

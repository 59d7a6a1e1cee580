"""Calibration in place: a gain of the flow, an offset of Δt and each side's contact, from an inline meter's registers.

They are in x = (γ, β, e_s, e_r): R_E − E = γ·E + β·K + e_s·K_s − e_r·K_r and R_V − V = γ·V, where K = ∫k·q dτ and
K_side = ∫k·q·(t_side − t_room) dτ. Our E is taken without any correction of the contact.
"""

import math
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from ..spec import Bools, Floats, Spec
from .bayesian_update import Belief, Evidence

SCATTER = 0.003  # of a stretch's energy between two sound meters; our assumption
NEAR_ITS_LOAD = (
    "in_place has no losses of the contact, so it holds only near the load at which it was made; "
    "run `heatclamp calibrate in-place` again"
)
_IGNORANCE = np.diag([100.0, 1e4]) ** 2  # keeps the fit finite where the data cannot tell γ from β
# By each pair of the four values, in their order.
CORRELATIONS = (
    "correlation",
    "gain_supply_correlation",
    "gain_return_correlation",
    "offset_supply_correlation",
    "offset_return_correlation",
    "losses_correlation",
)


class InPlace(Spec):
    """What `calibrate in-place` prints. A table without the losses leaves the contact to `surface`."""

    flow_gain: float = Field(ge=0.5, le=2)
    delta_t_offset_k: float = Field(ge=-10, le=10)  # added
    gain_u_percent: float = Field(ge=0, le=50)
    offset_u_k: float = Field(ge=0, le=10)
    correlation: float = Field(default=0.0, ge=-1, le=1)
    scatter_percent: float | None = Field(default=None, gt=0, le=50)  # measured; replaces both repeatabilities
    reference: str = Field(default="", max_length=200)  # the meter, which `verify` must not judge
    supply_loss_percent: float | None = Field(default=None, ge=-30, le=50)
    return_loss_percent: float | None = Field(default=None, ge=-30, le=50)
    supply_loss_u_percent: float | None = Field(default=None, ge=0, le=50)
    return_loss_u_percent: float | None = Field(default=None, ge=0, le=50)
    gain_supply_correlation: float | None = Field(default=None, ge=-1, le=1)
    gain_return_correlation: float | None = Field(default=None, ge=-1, le=1)
    offset_supply_correlation: float | None = Field(default=None, ge=-1, le=1)
    offset_return_correlation: float | None = Field(default=None, ge=-1, le=1)
    losses_correlation: float | None = Field(default=None, ge=-1, le=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        losses = (
            self.supply_loss_percent,
            self.return_loss_percent,
            self.supply_loss_u_percent,
            self.return_loss_u_percent,
        )
        if None in losses and any(one is not None for one in losses):
            raise ValueError("both losses and their u go together; paste all that `calibrate in-place` prints")
        if np.linalg.eigvalsh(self._correlations()).min() < -1e-4:
            raise ValueError("these correlations contradict each other; paste all that `calibrate in-place` prints")
        return self

    @classmethod
    def of(cls, found: Belief, reference: str = "", scatter_percent: float | None = None) -> Self:
        """From x. The corrections apply one after the other, so each is scaled by those that follow it."""
        gain, (offset_k, supply, return_) = 1 + found.x[0], found.x[1:] / (1 + found.x[0])
        u_gain, u_k, u_supply, u_return = found.u.tolist()
        pairs = zip(CORRELATIONS, combinations(range(4), 2), strict=True)
        return cls(
            flow_gain=round(gain, 5),
            delta_t_offset_k=round(offset_k / (1 + supply), 4),
            gain_u_percent=round(100 * u_gain, 4),
            offset_u_k=round(u_k, 5),
            scatter_percent=scatter_percent,
            reference=reference,
            supply_loss_percent=round(100 * supply / (1 + supply), 3),
            return_loss_percent=round(100 * return_ / (1 + return_), 3),
            supply_loss_u_percent=round(100 * u_supply / (1 + supply), 4),
            return_loss_u_percent=round(100 * u_return / (1 + return_), 4),
            **{name: round(found.correlation(*pair), 6) for name, pair in pairs},
        )

    @property
    def has_losses(self) -> bool:
        return self.supply_loss_percent is not None

    def _correlations(self) -> Floats:
        matrix = np.eye(4)
        for name, (one, other) in zip(CORRELATIONS, combinations(range(4), 2), strict=True):
            matrix[one, other] = matrix[other, one] = getattr(self, name) or 0.0
        return matrix

    @property
    def columns(self) -> list[list[float]]:
        """Of the covariance's Cholesky factor: four independent errors, each with its part in the four values."""
        rest, columns = self._correlations(), []
        losses_u = [(one or 0) / 100 for one in (self.supply_loss_u_percent, self.return_loss_u_percent)]
        u = np.array([self.gain_u_percent / 100, self.offset_u_k, *losses_u])
        # By hand, since numpy refuses a matrix in which one value follows wholly from the others.
        for at in range(4):
            column = np.zeros(4)
            if rest[at, at] > 1e-9:
                column[at] = math.sqrt(rest[at, at])
                column[at + 1 :] = rest[at + 1 :, at] / column[at]
            rest = rest - np.outer(column, column)
            columns.append((u * column).tolist())
        return columns


class Stretches(NamedTuple):
    """One array element for each stretch without a gap."""

    heat_kwh: Floats
    volume_m3: Floats
    kwh_per_k: Floats
    register_kwh: Floats
    register_m3: Floats | None
    follows: Bools  # it begins with the reading that the one before ends with
    supply_kwh: Floats | float = 0.0  # K_s
    return_kwh: Floats | float = 0.0


class Fit(NamedTuple):
    """What the registers say."""

    agreeing: Belief  # γ and β alone, as they would make us agree
    evidence: Evidence  # on all four
    misfit: float  # the residuals over what is expected; each covariance has grown by its square if that is above 1
    scatter: float  # of the stretches' energies about the fit, with the register's steps


def fit(data: Stretches, step_kwh: float, step_m3: float = 0.0) -> Fit:
    """By generalised least squares."""
    design, gained, noise = _equations(data, step_kwh, step_m3)
    root = np.linalg.cholesky(noise)
    white_design, white_gained = np.linalg.solve(root, design), np.linalg.solve(root, gained)

    def misfit_of(x: Floats) -> float:
        residuals = white_gained - white_design[:, : len(x)] @ x
        return math.sqrt(residuals @ residuals / max(len(gained) - len(x), 1))

    two = white_design[:, :2]
    covariance = np.linalg.inv(two.T @ two + np.linalg.inv(_IGNORANCE))
    x = covariance @ (two.T @ white_gained)
    agreeing = Belief(x, covariance * max(misfit_of(x), 1) ** 2)

    # One steady load cannot tell the four apart, so they are not solved for. Four rows keep all that the data say.
    x = np.linalg.lstsq(white_design, white_gained)[0]
    basis, rows = np.linalg.qr(white_design)
    evidence = Evidence(rows, basis.T @ white_gained, np.eye(len(rows)) * max(misfit_of(x), 1) ** 2)
    heat, count = data.heat_kwh, len(data.heat_kwh)
    off_kwh = (gained - design @ x)[:count]
    scatter = math.sqrt(off_kwh @ off_kwh / (heat @ heat) * count / max(count - 4, 1))
    return Fit(agreeing, evidence, misfit_of(x), scatter)


def _equations(data: Stretches, step_kwh: float, step_m3: float) -> tuple[Floats, Floats, Floats]:
    """A row for each stretch and register: the factors of x, what the register gained on us, and their covariance."""
    heat, volume, count = data.heat_kwh, data.volume_m3, len(data.heat_kwh)
    beside = np.diag(data.follows[1:].astype(float), 1)
    steps = (2 * np.eye(count) - beside - beside.T) / 12
    design = np.column_stack(np.broadcast_arrays(heat, data.kwh_per_k, data.supply_kwh, -data.return_kwh))
    gained = data.register_kwh - heat
    noise = step_kwh**2 * steps + np.diag((SCATTER * heat) ** 2)
    if data.register_m3 is not None:
        both = np.diag(SCATTER**2 * heat * volume / 2)
        noise = np.block([[noise, both], [both, step_m3**2 * steps + np.diag((SCATTER * volume) ** 2 / 2)]])
        design = np.vstack([design, np.column_stack([volume, np.zeros((count, 3))])])
        gained = np.concatenate([gained, data.register_m3 - volume])
    return design, gained, noise + 1e-12 * np.eye(len(noise))  # for a stretch in which nothing flowed


def by_reference(evidence: Evidence, reference_u: tuple[float, float]) -> Evidence:
    """With the reference's own errors, which look like a γ and a β."""
    errors = evidence.rows[:, :2] * reference_u
    return evidence._replace(covariance=evidence.covariance + errors @ errors.T)


def meter_u(flow_limit_percent: float, delta_t_k: float, has_volume: bool) -> tuple[float, float]:
    """Of γ and β, for a meter within the limits of EN 1434. Pair and calculator each have ±0.5 % besides their K."""
    relative, fixed_k = math.hypot(0.005, 0.005), math.hypot(0.09, 0.03)
    if has_volume:
        return flow_limit_percent / 100 / math.sqrt(3), math.hypot(fixed_k, relative * delta_t_k) / math.sqrt(3)
    return math.hypot(flow_limit_percent / 100, relative) / math.sqrt(3), fixed_k / math.sqrt(3)

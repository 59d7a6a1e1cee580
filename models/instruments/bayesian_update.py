"""Weighing a measurement against what was known before it."""

from typing import NamedTuple

import numpy as np

from ..spec import Floats


class Belief(NamedTuple):
    """Some values x, and their covariance G."""

    x: Floats
    covariance: Floats

    @classmethod
    def of(cls, x: list[float], u: list[float]) -> "Belief":
        """Independent ones, with their standard uncertainties."""
        return cls(np.array(x, float), np.diag(u) ** 2)

    @property
    def u(self) -> Floats:
        return np.sqrt(np.maximum(self.covariance.diagonal(), 0))

    def correlation(self, one: int, other: int) -> float:
        product = float(self.u[one] * self.u[other])
        return min(max(float(self.covariance[one, other]) / product, -1.0), 1.0) if product > 0 else 0.0


class Evidence(NamedTuple):
    """A measurement y = A·x, with covariance C."""

    rows: Floats
    seen: Floats
    covariance: Floats


def weigh(known: Belief, evidence: Evidence) -> tuple[Belief, float]:
    """H = G·Aᵀ·(A·G·Aᵀ + C)⁻¹, then x + H·(y − A·x) with covariance G − H·A·G. Also the χ² of y − A·x."""
    rows, surprise = evidence.rows, evidence.seen - evidence.rows @ known.x
    inverse = np.linalg.inv(rows @ known.covariance @ rows.T + evidence.covariance)
    share = known.covariance @ rows.T @ inverse
    after = Belief(known.x + share @ surprise, known.covariance - share @ rows @ known.covariance)
    return after, float(surprise @ inverse @ surprise)

"""The Bayesian update of a Gaussian estimate by a linear measurement, as in a Kalman filter.

Calibrations on site use it to weigh what they measure against what was known before.
"""

from typing import NamedTuple

import numpy as np

from ..spec import Floats


class GaussianEstimate(NamedTuple):
    """An estimate of some values x, with their covariance G."""

    x: Floats
    covariance: Floats

    @classmethod
    def from_independent(cls, x: list[float], u: list[float]) -> "GaussianEstimate":
        """Build an estimate of independent values from their standard uncertainties."""
        return cls(np.array(x, float), np.diag(u) ** 2)

    @property
    def u(self) -> Floats:
        """The standard uncertainty of each value."""
        return np.sqrt(np.maximum(self.covariance.diagonal(), 0))

    def correlation(self, i: int, j: int) -> float:
        """Return the correlation of the values at two indices, or 0 if either has no uncertainty."""
        product = float(self.u[i] * self.u[j])
        return min(max(float(self.covariance[i, j]) / product, -1.0), 1.0) if product > 0 else 0.0


class LinearMeasurement(NamedTuple):
    """A measurement y = A·x, with covariance C."""

    design: Floats  # A
    observed: Floats  # y
    covariance: Floats


def update_estimate(prior: GaussianEstimate, measurement: LinearMeasurement) -> tuple[GaussianEstimate, float]:
    """Return the estimate after a measurement, and the χ² of the innovation y − A·x.

    With the gain H = G·Aᵀ·(A·G·Aᵀ + C)⁻¹, the new estimate is x + H·(y − A·x), and its covariance G − H·A·G.
    """
    design, innovation = measurement.design, measurement.observed - measurement.design @ prior.x
    inverse = np.linalg.inv(design @ prior.covariance @ design.T + measurement.covariance)
    gain = prior.covariance @ design.T @ inverse
    posterior = GaussianEstimate(prior.x + gain @ innovation, prior.covariance - gain @ design @ prior.covariance)
    return posterior, float(innovation @ inverse @ innovation)

"""What the lag correction finds at each sample, as the budget reads it. `lag.py` explains the symbols."""

import math
from typing import NamedTuple, Self

import numpy as np

from ..spec import Bools, Floats


class LagNoise(NamedTuple):
    """How undoing the lag passes a reading's noise on.

    The totals need none of this, so each value is computed only when asked for.
    """

    reading_k: Floats | float  # the measured noise of the reading x
    effective_k: Floats | float  # that, or the assumed noise if it is larger
    sensor_s: float
    wall_s: Floats
    window_s: float
    per_s: Floats  # 1/Δτ of the slope
    second_order_s2: Floats  # the factor of the second order

    @property
    def undone_k(self) -> Floats:
        """The noise of z, the temperature with its lag undone."""
        return self.reading_k * noise_gain(self.sensor_s * self.per_s, self.wall_s * self.per_s)

    @property
    def total_k(self) -> Floats:
        """The approximate noise of the whole correction, z − x."""
        m, n = self.sensor_s / self.window_s, self.wall_s / self.window_s
        return self.effective_k * math.sqrt(2) * (m + n + 1.7 * m * n)

    @property
    def remainder_k(self) -> Floats:
        """The noise of `SideLag.remainder_k`."""
        return self.second_order_s2 * (self.effective_k * math.sqrt(6) / self.window_s**2)

    @property
    def per_response_k_s(self) -> Floats:
        """The noise of `SideLag.per_response_k_s`."""
        n = self.wall_s * self.per_s
        return self.effective_k * self.per_s * np.sqrt(2.0 + 6.0 * n * (1.0 + n))


def noise_gain(m: Floats | float, n: Floats | float) -> Floats:
    """Return the noise of z over that of x, where m and n are T_s and T_w over the window."""
    product = m * n
    return np.sqrt((1 + m + n + product) ** 2 + (m + n + 2 * product) ** 2 + product**2)


class SideLag(NamedTuple):
    """How far a surface sensor's reading is behind the water. `lag.py` has the equations."""

    slope_k_s: Floats  # D[x]
    total_k: Floats  # z − x
    wall_k: Floats  # z − y, the wall's part of that
    film_k: Floats  # what a slower film than a turbulent one would add
    remainder_k: Floats  # the second order, which counts where a draw ends before the sensor has settled
    per_response_k_s: Floats  # what each second more of the sensor's response would add
    steps_k: tuple[Floats, Floats]  # between the three readings that z rests on, the latest first
    noise: LagNoise

    @property
    def mean_offset_k(self) -> Floats:
        """The mean of the three readings that z rests on, less x."""
        return -(2 * self.steps_k[0] + self.steps_k[1]) / 3

    @classmethod
    def zero(cls, count: int) -> Self:
        """Return the lag of a sensor in the water, which is zero throughout."""
        zeros = np.zeros(count)
        noise = LagNoise(
            zeros, effective_k=0.0, sensor_s=0.0, wall_s=zeros, window_s=1.0, per_s=zeros, second_order_s2=zeros
        )
        return cls(zeros, zeros, zeros, zeros, zeros, zeros, (zeros, zeros), noise)


class Lags(NamedTuple):
    """The lag of both sides, and at which samples it is undone."""

    supply: SideLag
    return_: SideLag
    is_undone: Bools

"""What `lag.py` finds for each sample, as the budget reads it. The symbols are explained there."""

import math
from typing import NamedTuple, Self

import numpy as np

from ..spec import Bools, Floats


class LagNoise(NamedTuple):
    """How undoing the lag passes a reading's noise on. Totals need none of it, so each is computed when asked for."""

    read_k: Floats  # of the reading x, as measured
    taken_k: Floats | float  # that, or the assumed noise if it is larger
    sensor_s: float
    wall_s: Floats
    window_s: float
    per_s: Floats  # 1/Δτ of the slope
    second_s2: Floats  # the factor of the second order

    @property
    def undone_k(self) -> Floats:
        """Of z."""
        return self.read_k * noise_gain(self.sensor_s * self.per_s, self.wall_s * self.per_s)

    @property
    def whole_k(self) -> Floats:
        """Close to that of z − x."""
        m, n = self.sensor_s / self.window_s, self.wall_s / self.window_s
        return self.taken_k * math.sqrt(2) * (m + n + 1.7 * m * n)

    @property
    def rest_k(self) -> Floats:
        return self.second_s2 * (self.taken_k * math.sqrt(6) / self.window_s**2)

    @property
    def per_response_k_s(self) -> Floats:
        n = self.wall_s * self.per_s
        return self.taken_k * self.per_s * np.sqrt(2 + 6 * n * (1 + n))


def noise_gain(m: Floats | float, n: Floats | float) -> Floats:
    """Of z over x, where m and n are T_s and T_w over the window."""
    both = m * n
    return np.sqrt((1 + m + n + both) ** 2 + (m + n + 2 * both) ** 2 + both**2)


class SideLag(NamedTuple):
    """By how much a surface sensor is behind the water. `lag.py` has the equations."""

    slope_k_s: Floats  # D[x]
    whole_k: Floats  # z − x
    wall_k: Floats
    film_k: Floats  # what a slower film than a turbulent one would add
    rest_k: Floats  # of the second order, which counts where a draw ends before the sensor has settled
    per_response_k_s: Floats  # what each second more of the sensor's response would add
    steps_k: tuple[Floats, Floats]  # between the three readings that z rests on, the latest first
    noise: LagNoise

    @property
    def older_k(self) -> Floats:
        """The mean of those three readings, less x."""
        return -(2 * self.steps_k[0] + self.steps_k[1]) / 3

    @classmethod
    def none(cls, count: int) -> Self:
        """Of a sensor in the water."""
        zeros = np.zeros(count)
        noise = LagNoise(zeros, taken_k=0.0, sensor_s=0.0, wall_s=zeros, window_s=1.0, per_s=zeros, second_s2=zeros)
        return cls(zeros, zeros, zeros, zeros, zeros, zeros, (zeros, zeros), noise)


class Lags(NamedTuple):
    supply: SideLag
    return_: SideLag
    is_undone: Bools

"""The lag of wall, sensor and flow meter: undone where the meter's damping is stated, and in the budget always.

Per side, y = x + T_s·D[x] undoes the sensor and z = y + T_w·D[y] the wall. D is the slope since the latest valid
sample that is at least a window earlier. All sizes are our assumptions.

That amplifies the readings' noise. Heat counts only P > 0, so near Δt = 0 the noise would become heat. It is therefore
measured, and the readings stay as they are while neither Δt nor its correction stands out from it.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..installation import Installation, Side
from ..instruments.surface import FILM_TURBULENT_REYNOLDS, FilmLiquid, nusselt
from ..materials.pipe import Pipe
from ..materials.water import Liquid
from ..samples import Samples
from ..spec import Bools, Floats, Ints
from .lag_results import LagNoise, Lags, SideLag, noise_gain
from .power import Measured, OperatingPoint, without_lag

UNKNOWN_DAMPING_S = 10.0  # a half-width
_WINDOWS_S = (2.0, 3.0, 5.0, 10.0, 20.0, 30.0, 60.0)
_NOISE_K, _MOST_NOISE_K = 0.005, 0.2  # of a reading, and of what is made of it
_SLACK_S = 1e-4  # so that rounding cannot make a sample seem too young
_CLEAR_DELTA_T, _CLEAR_CORRECTION = 3.0, 4.0  # times its noise, from which each stands out
_NOISE_SAMPLES = 128  # that each new figure rests on
_NOISE_WITHIN_S = 10.0  # beyond the window; samples further apart show the load's own changes
_FILM_PER_K = 0.012  # by which it improves as the water warms


class Trail(NamedTuple):
    """A signal at the valid samples that a later slope can still need."""

    times_s: list[float]
    values: list[float]


Past = dict[str, Trail]  # by the signal's name


class Noise(NamedTuple):
    """One sensor's, and the running sums that it is measured by."""

    samples: int = 0
    sum_k: float = 0.0
    sum_before_k: float = 0.0  # when the count was last a multiple of `_NOISE_SAMPLES`
    level_k: float = 0.0  # of the samples up to then


Noises = dict[str, Noise]  # by side


def wall_lag_s(pipe: Pipe, reynolds: Floats, liquid: FilmLiquid) -> Floats:
    """T_w = c·(b² − a²)/(Nu·λ_water) + (c/λ_wall)·(b²/2·ln(b/a) − (b² − a²)/4), with a and b the radii."""
    ring_m2 = (pipe.outside_m**2 - pipe.bore_m**2) / 4
    film_s = pipe.heat_capacity_j_m3k * ring_m2 / (nusselt(reynolds, liquid) * liquid.conductivity_w_mk)
    return film_s + _conduction_s(pipe)


def _conduction_s(pipe: Pipe) -> float:
    inner_m2, outer_m2 = (pipe.bore_m / 2) ** 2, (pipe.outside_m / 2) ** 2
    shape_m2 = outer_m2 / 2 * math.log(pipe.outside_m / pipe.bore_m) - (outer_m2 - inner_m2) / 4
    return pipe.heat_capacity_j_m3k / pipe.conductivity_w_mk * shape_m2


def window_s(sensor_s: float, wall_s: float, noise_k: float) -> float:
    """The shortest that keeps the noise down. Heat counts only P > 0, so large noise would add to it."""
    quiet = (one for one in _WINDOWS_S if noise_k * noise_gain(sensor_s / one, wall_s / one) <= _MOST_NOISE_K)
    return next(quiet, _WINDOWS_S[-1])


class _Plan(NamedTuple):
    """For a sensor on the surface."""

    name: str
    pipe: Pipe
    sensor_s: float
    window_s: float
    noise_k: float  # as assumed
    step_noise_k: float
    through_s: float  # the wall's lag by conduction alone


class Lag:
    """It holds no state of its own."""

    def __init__(self, installation: Installation, measures_noise: bool) -> None:
        self._measures_noise = measures_noise
        self._installation = installation
        self._plans = self._plan("supply", installation.supply_side), self._plan("return", installation.return_side)
        self._creep_m3h = installation.creep_m3h

    def _plan(self, name: str, side: Side) -> _Plan | None:
        if not (side.pipe and side.surface):
            return None
        table, pipe, sensor_s = self._installation.fluid_table, side.pipe, side.surface.response_s
        liquid = Liquid(table.clipped_c(np.array([50.0])), table)
        reynolds = np.maximum(
            0.5 * pipe.bore_m / liquid.kinematic_viscosity_m2_s, FILM_TURBULENT_REYNOLDS
        )  # at 0.5 m/s
        step_noise_k = (side.sensor.step_k or 0) / math.sqrt(12)
        noise_k = math.hypot(_NOISE_K, step_noise_k)
        own_window_s = window_s(sensor_s, wall_lag_s(pipe, reynolds, liquid)[0], noise_k)
        return _Plan(name, pipe, sensor_s, own_window_s, noise_k, step_noise_k, _conduction_s(pipe))

    def apply(
        self, samples: Samples, point: OperatingPoint, valid: Bools, past: Past, noises: Noises
    ) -> tuple[OperatingPoint, Past, Noises]:
        installation, damping_s = self._installation, self._installation.flow_meter.damping_s
        slopes, flow_m3h = _Slopes(samples.time_s, valid, installation.max_gap_s, past), point.flow_m3h
        if damping_s:
            flow_m3h = self._undamped(flow_m3h, damping_s * slopes.of("flow", 2 * _SLACK_S, flow_m3h))
        lags, noises = None, dict(noises)
        if any(self._plans):
            supply, return_ = (
                self._side_lag(plan, side, flow_m3h, slopes, noises) if plan else SideLag.none(len(samples))
                for plan, side in zip(self._plans, point.sides, strict=True)
            )
            lags = Lags(supply, return_, self._is_undone(point, supply, return_))
        if damping_s or (damping_s == 0 and lags):
            read_c = [side.read.t_c for side in point.sides]
            if lags:
                is_undone = lags.is_undone & (flow_m3h > self._creep_m3h)
                read_c = [t_c + np.where(is_undone, one.whole_k, 0) for t_c, one in zip(read_c, lags[:2], strict=True)]
            point = without_lag(installation, samples, point, flow_m3h, read_c)
        flow_slope_m3h_s = slopes.of("flow", UNKNOWN_DAMPING_S, point.forward_m3h) if damping_s is None else None
        return replace(point, lags=lags, flow_slope_m3h_s=flow_slope_m3h_s), slopes.past, noises

    def _is_undone(self, point: OperatingPoint, supply: SideLag, return_: SideLag) -> Bools:
        """Δt is judged by the mean of three readings. The correction's noise cancels in that, so it adds no bias."""
        is_stated = self._installation.flow_meter.damping_s is not None
        if not (is_stated and self._measures_noise):
            return np.full(len(point.delta_t_k), is_stated)
        noise_k = np.hypot(supply.noise.undone_k, return_.noise.undone_k)
        is_clear = np.abs(point.delta_t_k + supply.older_k - return_.older_k) >= _CLEAR_DELTA_T * noise_k
        return is_clear | (np.abs(supply.whole_k - return_.whole_k) >= _CLEAR_CORRECTION * noise_k)

    def _undamped(self, flow_m3h: Floats, more_m3h: Floats) -> Floats:
        """Near standstill it may only lower the reading, and not below 0, so that noise makes no heat."""
        undone_m3h, creep_m3h = flow_m3h + more_m3h, self._creep_m3h
        stands = undone_m3h < np.where(flow_m3h > creep_m3h, creep_m3h, 10 * creep_m3h)
        return np.where(flow_m3h > 0, np.where(stands, np.clip(undone_m3h, 0, flow_m3h), undone_m3h), flow_m3h)

    def _side_lag(self, plan: _Plan, side: Measured, flow_m3h: Floats, slopes: "_Slopes", noises: Noises) -> SideLag:
        """It puts this side's new entry into `noises`."""
        name, pipe, sensor_s, window_s, noise_k, step_noise_k, through_s = plan
        slope_k_s = slopes.of(name, window_s, side.read.t_c)
        sensor_k = sensor_s * slope_k_s
        wall_k_s = slopes.of(f"{name} wall", window_s, side.read.t_c + sensor_k)
        reynolds = pipe.reynolds(flow_m3h, side.read.kinematic_viscosity_m2_s)
        wall_s = wall_lag_s(pipe, np.maximum(reynolds, FILM_TURBULENT_REYNOLDS), side.read)
        is_slow = reynolds < FILM_TURBULENT_REYNOLDS
        extra_s = np.where(is_slow, wall_lag_s(pipe, reynolds, side.read) - wall_s, 0) if is_slow.any() else 0.0
        # What a first-order model leaves: each slope is half a window old, and a thick wall delays as well as smooths.
        second_s2 = (sensor_s + wall_s) * (window_s / 2) + through_s * (wall_s / 3 - through_s / 6)
        # And the film is that of the water, while T_w takes it at the sensor's reading.
        wall_k = wall_s * wall_k_s
        whole_k = sensor_k + wall_k
        warmer_k = _FILM_PER_K * whole_k * (wall_s - through_s) * wall_k_s
        bend_k_s2 = slopes.of(f"{name} slope", window_s, slope_k_s)

        back_s, per_s = slopes.spans(name)
        step_k, step_before_k = slope_k_s * back_s, (slope_k_s - bend_k_s2 * back_s) * back_s
        read_noise_k = np.zeros(len(per_s))
        if self._measures_noise:
            zigzag_k = np.minimum(np.abs(step_k), np.abs(step_before_k))
            zigzag_k *= (step_k * step_before_k < 0) & (back_s <= window_s + _NOISE_WITHIN_S)
            read_noise_k, noises[name] = _measured_noise_k(
                zigzag_k[slopes.kept], slopes.counts, noises.get(name) or Noise()
            )
            read_noise_k = np.maximum(read_noise_k, step_noise_k)
            noise_k = np.maximum(read_noise_k, noise_k)
        return SideLag(
            slope_k_s=slope_k_s,
            whole_k=whole_k,
            wall_k=wall_k,
            film_k=extra_s * wall_k_s,
            rest_k=second_s2 * bend_k_s2 - warmer_k,
            per_response_k_s=slope_k_s + wall_s * bend_k_s2,
            steps_k=(step_k, step_before_k),
            noise=LagNoise(read_noise_k, noise_k, sensor_s, wall_s, window_s, per_s, second_s2),
        )


def _measured_noise_k(zigzag_k: Floats, counts: Ints, before: Noise) -> tuple[Floats, Noise]:
    """σ = √π times the mean by which a reading lies outside both its neighbours. A real change adds next to nothing.

    `zigzag_k` is of the valid samples, and `counts` says for every sample how many of those have come up to it.
    Each sample gets the σ of the last full run of `_NOISE_SAMPLES`, or until there is one, of all so far.
    """
    sums_k = np.concatenate(([before.sum_k], zigzag_k)).cumsum()  # in order, whatever the batches
    begun = before.samples % _NOISE_SAMPLES
    marks_k = np.concatenate(([before.sum_before_k], sums_k[_NOISE_SAMPLES - begun :: _NOISE_SAMPLES]))
    levels_k = np.concatenate(([before.level_k], (marks_k[1:] - marks_k[:-1]) / _NOISE_SAMPLES))
    level_k = levels_k[(begun + counts) // _NOISE_SAMPLES]
    if before.samples < _NOISE_SAMPLES:
        so_far = before.samples + counts
        level_k = np.where(so_far < _NOISE_SAMPLES, sums_k[counts] / np.maximum(so_far, 1), level_k)
    after = Noise(before.samples + len(zigzag_k), float(sums_k[-1]), float(marks_k[-1]), float(levels_k[-1]))
    return math.sqrt(math.pi) * level_k, after


class _Look(NamedTuple):
    """Back from each sample, over one window."""

    earlier: Ints  # the known sample that it looks back to
    back_s: Floats  # Δτ and 1/Δτ; both are 0 where there is no earlier sample, or where a gap lies between
    per_s: Floats
    first: int  # of the known samples that later batches can need
    trail_s: list[float]  # their times


class _Slopes:
    """D for the signals of one batch."""

    def __init__(self, time_s: Floats, valid: Bools, max_gap_s: float, past: Past) -> None:
        self._time_s, self._max_gap_s, self._before = time_s, max_gap_s, past
        self._by_times: dict[tuple[float, ...], _Look] = {}
        self._by_name: dict[str, _Look] = {}
        self.counts = valid.cumsum()
        self.kept = slice(None) if self.counts[-1] == len(valid) else valid
        self.past: Past = {}

    def spans(self, name: str) -> tuple[Floats, Floats]:
        """Δτ and 1/Δτ of a slope that has been asked for."""
        return self._by_name[name].back_s, self._by_name[name].per_s

    def of(self, name: str, window_s: float, values: Floats) -> Floats:
        past_s, past_values = self._before.get(name) or Trail([], [])
        if (key := (window_s, *past_s)) not in self._by_times:  # most signals share theirs
            self._by_times[key] = self._look_back(np.concatenate((past_s, self._time_s[self.kept])), window_s)
        look = self._by_name[name] = self._by_times[key]
        if not look.trail_s:
            return np.zeros(len(values))
        known = np.concatenate((past_values, values[self.kept]))
        self.past[name] = Trail(look.trail_s, known[look.first :].tolist())
        return (values - known[look.earlier]) * look.per_s

    def _look_back(self, known_s: Floats, window_s: float) -> _Look:
        earlier = _last_at_or_before(known_s, self._time_s - (window_s - _SLACK_S))
        if not len(known_s):
            return _Look(earlier, np.zeros(len(earlier)), np.zeros(len(earlier)), 0, [])
        back_s = self._time_s - known_s[earlier]
        per_s = 1 / back_s
        is_lacking = (earlier < 0) | (back_s > window_s + self._max_gap_s)
        back_s[is_lacking] = per_s[is_lacking] = 0
        first = max(int(earlier[-1]), 0)
        return _Look(earlier, back_s, per_s, first, known_s[first:].tolist())


def _last_at_or_before(known_s: Floats, times_s: Floats) -> Ints:
    """The index for each time, or −1. Where steps are even they count on from each other, which spares the search."""
    if len(times_s) < 500 or len(known_s) < 2:
        return known_s.searchsorted(times_s, "right") - 1
    end = int(np.searchsorted(known_s, times_s[-1], "right"))
    found = np.arange(end - len(times_s), end).clip(0, len(known_s) - 2)
    wrong = np.flatnonzero((known_s[found] > times_s) | (known_s[found + 1] <= times_s))
    found[wrong] = np.searchsorted(known_s, times_s[wrong], "right") - 1
    return found

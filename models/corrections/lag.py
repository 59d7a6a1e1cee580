"""The lag of wall, sensor and flow meter. It is undone where the meter's damping is stated, and always in the budget.

On each side, x is the reading. y = x + T_s·D[x] undoes the sensor's lag, and z = y + T_w·D[y] the wall's. D is the
slope since the latest valid sample that is at least a window earlier. All sizes are our assumptions.

That amplifies the readings' noise. Heat counts only P > 0, so near Δt = 0 the noise would become heat. The noise is
therefore measured, and the readings stay as they are while neither Δt nor its correction stands out from it.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import all_true, any_true, prepend, prepend_all
from ..installation import Installation, Side
from ..instruments.surface import FILM_TURBULENT_REYNOLDS, film_conductance_w_mk
from ..materials.pipe import Pipe
from ..materials.water import Liquid
from ..samples import Samples
from ..spec import Bools, Floats, Ints
from .lag_results import LagNoise, Lags, SideLag, noise_gain
from .power import OperatingPoint, SideConditions, recompute_without_lag

UNKNOWN_DAMPING_S = 10.0  # a half-width
_WINDOWS_S = (2.0, 3.0, 5.0, 10.0, 20.0, 30.0, 60.0)
_READING_NOISE_K = 0.005  # as assumed
_MAX_NOISE_K = 0.2  # of the temperature once its lag is undone
_SLACK_S = 1e-4  # so that rounding cannot make a sample seem too young
_SIGNIFICANT_DELTA_T, _SIGNIFICANT_CORRECTION = 3.0, 4.0  # in multiples of its noise, from which each stands out
_NOISE_SAMPLES = 128  # the number of samples that each new measurement of the noise rests on
_NOISE_WITHIN_S = 10.0  # beyond the window; samples further apart show the load's own changes
_FILM_PER_K = 0.012  # the share by which the film improves for each K that the water warms


class Trail(NamedTuple):
    """A signal's values at the valid samples that a later slope may still need."""

    times_s: list[float]
    values: list[float]


Trails = dict[str, Trail]  # by the signal's name


class NoiseState(NamedTuple):
    """One sensor's noise, and the running sums from which it is measured."""

    samples: int = 0
    sum_k: float = 0.0
    sum_before_k: float = 0.0  # the sum when the count was last a multiple of `_NOISE_SAMPLES`
    level_k: float = 0.0  # the mean over the run of samples that ended then


NoiseStates = dict[str, NoiseState]  # by side


def wall_lag_s(pipe: Pipe, film_w_mk: Floats) -> Floats:
    """Return the time constant of the wall, including the film between it and the water.

    T_w = c·(b² − a²)/(Nu·λ_water) + (c/λ_wall)·(b²/2·ln(b/a) − (b² − a²)/4), with a and b the inner and outer radius.
    """
    ring_m2 = (pipe.outside_m**2 - pipe.bore_m**2) / 4
    film_s = pipe.heat_capacity_j_m3k * ring_m2 / film_w_mk
    return film_s + _conduction_s(pipe)


def _wall_lags_s(pipe: Pipe, side: SideConditions, other_flow_m3h: Floats | None) -> tuple[Floats, Floats | float]:
    """Return T_w behind a turbulent film, and what a slower film adds to it.

    The film is that of the steady corrections, unless another flow is given.
    """
    reynolds, film = side.reynolds, side.film_w_mk
    if other_flow_m3h is not None:
        reynolds = pipe.reynolds(other_flow_m3h, side.at_sensor.kinematic_viscosity_m2_s)
        film = film_conductance_w_mk(reynolds, side.at_sensor)
    assert reynolds is not None
    assert film is not None
    wall_s = wall_lag_s(pipe, film)
    if not any_true(reynolds < FILM_TURBULENT_REYNOLDS):
        return wall_s, 0.0
    turbulent_s = wall_lag_s(pipe, film_conductance_w_mk(np.maximum(reynolds, FILM_TURBULENT_REYNOLDS), side.at_sensor))
    return turbulent_s, wall_s - turbulent_s


def _conduction_s(pipe: Pipe) -> float:
    """Return the part of T_w that comes from conduction through the wall."""
    inner_m2, outer_m2 = (pipe.bore_m / 2) ** 2, (pipe.outside_m / 2) ** 2
    shape_m2 = outer_m2 / 2 * math.log(pipe.outside_m / pipe.bore_m) - (outer_m2 - inner_m2) / 4
    return pipe.heat_capacity_j_m3k / pipe.conductivity_w_mk * shape_m2


def choose_window_s(sensor_s: float, wall_s: float, noise_k: float) -> float:
    """Return the shortest window for the slopes that keeps the amplified noise within `_MAX_NOISE_K`.

    Heat counts only P > 0, so large noise would add to it.
    """
    quiet_enough = (
        length_s
        for length_s in _WINDOWS_S
        if noise_k * noise_gain(sensor_s / length_s, wall_s / length_s) <= _MAX_NOISE_K
    )
    return next(quiet_enough, _WINDOWS_S[-1])


class _SideConstants(NamedTuple):
    """What the correction needs of one side whose sensor is on the surface."""

    name: str
    pipe: Pipe
    sensor_s: float  # T_s
    window_s: float
    noise_k: float  # as assumed
    step_noise_k: float  # from the channel's resolution
    conduction_s: float  # the wall's lag by conduction alone


class LagCorrection:
    """The lag correction of one installation. It holds no state of its own."""

    def __init__(self, installation: Installation, measures_noise: bool) -> None:
        self._measures_noise = measures_noise
        self._installation = installation
        self._sides = (
            self._side_constants("supply", installation.supply_side),
            self._side_constants("return", installation.return_side),
        )
        self._creep_m3h = installation.creep_m3h

    def _side_constants(self, name: str, side: Side) -> _SideConstants | None:
        """Choose one side's window and assumed noise. Return None for a sensor in the water."""
        if not (side.pipe and side.surface):
            return None
        table = self._installation.fluid_table
        pipe, sensor_s = side.pipe, side.surface.response_s
        # The window is fixed, so it is chosen for a typical load: 50 °C and 0.5 m/s.
        liquid = Liquid(table.clipped_c(np.array([50.0])), table)
        reynolds = np.maximum(0.5 * pipe.bore_m / liquid.kinematic_viscosity_m2_s, FILM_TURBULENT_REYNOLDS)
        step_noise_k = (side.sensor.step_k or 0) / math.sqrt(12)
        noise_k = math.hypot(_READING_NOISE_K, step_noise_k)
        chosen_window_s = choose_window_s(
            sensor_s, wall_lag_s(pipe, film_conductance_w_mk(reynolds, liquid))[0], noise_k
        )
        return _SideConstants(name, pipe, sensor_s, chosen_window_s, noise_k, step_noise_k, _conduction_s(pipe))

    def apply(
        self, samples: Samples, point: OperatingPoint, valid: Bools, trails: Trails, noises: NoiseStates
    ) -> tuple[OperatingPoint, Trails, NoiseStates]:
        """Find the lag at each sample, and undo it if the flow meter's damping is stated.

        Return the operating point with the lags that the budget needs, and the trails and noises for the next batch.
        """
        installation, damping_s = self._installation, self._installation.flow_meter.damping_s
        slopes = _Slopes(samples.time_s, valid, installation.max_gap_s, trails)
        flow_m3h = point.flow_m3h
        if damping_s:
            flow_m3h = self._undamped(flow_m3h, damping_s * slopes.slope("flow", 2 * _SLACK_S, flow_m3h))
        lags, noises = None, dict(noises)
        if any(self._sides):
            # The steady corrections have seen the flow with its damping, and a mass flow before its last conversion.
            other_flow_m3h = flow_m3h if damping_s or samples.mass_flow_kg_s is not None else None
            supply, return_ = (
                self._side_lag(constants, side, other_flow_m3h, slopes, noises)
                if constants
                else SideLag.zero(len(samples))
                for constants, side in zip(self._sides, point.sides, strict=True)
            )
            lags = Lags(supply, return_, self._is_undone(point, supply, return_))
        if damping_s or (damping_s == 0 and lags):
            read_c = [side.at_sensor.t_c for side in point.sides]
            if lags:
                is_undone = lags.is_undone & (flow_m3h > self._creep_m3h)
                read_c = [t_c + np.where(is_undone, lag.total_k, 0) for t_c, lag in zip(read_c, lags[:2], strict=True)]
            point = recompute_without_lag(installation, samples, point, flow_m3h, read_c)
        flow_slope_m3h_s = slopes.slope("flow", UNKNOWN_DAMPING_S, point.forward_m3h) if damping_s is None else None
        return point._replace(lags=lags, flow_slope_m3h_s=flow_slope_m3h_s), slopes.trails, noises

    def _is_undone(self, point: OperatingPoint, supply: SideLag, return_: SideLag) -> Bools:
        """Return where the lag is undone: wherever Δt or its correction stands out from the noise.

        Δt is judged by the mean of three readings. The correction's noise cancels in that, so the choice adds no bias.
        """
        is_stated = self._installation.flow_meter.damping_s is not None
        if not (is_stated and self._measures_noise):
            return np.full(len(point.delta_t_k), is_stated)
        noise_k = np.hypot(supply.noise.undone_k, return_.noise.undone_k)
        is_significant = (
            np.abs(point.delta_t_k + supply.mean_offset_k - return_.mean_offset_k) >= _SIGNIFICANT_DELTA_T * noise_k
        )
        return is_significant | (np.abs(supply.total_k - return_.total_k) >= _SIGNIFICANT_CORRECTION * noise_k)

    def _undamped(self, flow_m3h: Floats, correction_m3h: Floats) -> Floats:
        """Return the flow with the meter's damping undone.

        Near standstill the correction may only lower the reading, and not below 0, so that noise makes no heat.
        """
        undone_m3h, creep_m3h = flow_m3h + correction_m3h, self._creep_m3h
        is_near_standstill = undone_m3h < np.where(flow_m3h > creep_m3h, creep_m3h, 10 * creep_m3h)
        limited_m3h = np.where(is_near_standstill, np.clip(undone_m3h, 0, flow_m3h), undone_m3h)
        return np.where(flow_m3h > 0, limited_m3h, flow_m3h)

    def _side_lag(
        self,
        constants: _SideConstants,
        side: SideConditions,
        other_flow_m3h: Floats | None,
        slopes: "_Slopes",
        noises: NoiseStates,
    ) -> SideLag:
        """Compute one side's lag and its errors, and put the side's new entry into `noises`."""
        name, pipe, sensor_s, window_s, noise_k, step_noise_k, conduction_s = constants
        slope_k_s = slopes.slope(name, window_s, side.at_sensor.t_c)
        sensor_k = sensor_s * slope_k_s
        wall_k_s = slopes.slope(f"{name} wall", window_s, side.at_sensor.t_c + sensor_k)
        wall_s, extra_s = _wall_lags_s(pipe, side, other_flow_m3h)
        # What a first-order model leaves: each slope is half a window old, and a thick wall delays as well as smooths.
        second_order_s2 = (sensor_s + wall_s) * (window_s / 2) + conduction_s * (wall_s / 3.0 - conduction_s / 6)
        # It also leaves that the film has the water's temperature, while T_w takes it at the sensor's reading.
        wall_k = wall_s * wall_k_s
        total_k = sensor_k + wall_k
        warmer_k = _FILM_PER_K * total_k * (wall_s - conduction_s) * wall_k_s
        curvature_k_s2 = slopes.slope(f"{name} slope", window_s, slope_k_s)

        span_s, per_s = slopes.spans(name)
        step_k, step_before_k = slope_k_s * span_s, (slope_k_s - curvature_k_s2 * span_s) * span_s
        reading_noise_k = 0.0
        if self._measures_noise:
            is_zigzag = (step_k * step_before_k < 0.0) & (span_s <= window_s + _NOISE_WITHIN_S)
            zigzag_k = np.minimum(np.abs(step_k), np.abs(step_before_k)) * is_zigzag
            reading_noise_k, noises[name] = _measure_noise_k(
                zigzag_k[slopes.valid_part], slopes.valid, noises.get(name) or NoiseState()
            )
            reading_noise_k = np.maximum(reading_noise_k, step_noise_k) if step_noise_k else reading_noise_k
            noise_k = np.maximum(reading_noise_k, noise_k)
        return SideLag(
            slope_k_s=slope_k_s,
            total_k=total_k,
            wall_k=wall_k,
            film_k=extra_s * wall_k_s,
            remainder_k=second_order_s2 * curvature_k_s2 - warmer_k,
            per_response_k_s=slope_k_s + wall_s * curvature_k_s2,
            steps_k=(step_k, step_before_k),
            noise=LagNoise(reading_noise_k, noise_k, sensor_s, wall_s, window_s, per_s, second_order_s2),
        )


def _measure_noise_k(zigzag_k: Floats, valid: Bools, before: NoiseState) -> tuple[Floats | float, NoiseState]:
    """Return a sensor's noise σ at each sample, and the sums to carry on.

    σ is √π times the mean by which a reading lies outside both its neighbours, to which a real change adds next to
    nothing. `zigzag_k` has that distance for the valid samples. Each sample gets the σ of the last full run of
    `_NOISE_SAMPLES`, or until there is one, of all samples so far. If that is the same for all, it is one number.
    """
    sums_k = np.add.accumulate(prepend(before.sum_k, zigzag_k))  # in order, whatever the batches
    in_open_run = before.samples % _NOISE_SAMPLES
    has_new_level = before.samples < _NOISE_SAMPLES or in_open_run + len(zigzag_k) >= _NOISE_SAMPLES
    if not has_new_level:
        after = NoiseState(before.samples + len(zigzag_k), float(sums_k[-1]), before.sum_before_k, before.level_k)
        return math.sqrt(math.pi) * before.level_k, after
    run_ends_k = prepend(before.sum_before_k, sums_k[_NOISE_SAMPLES - in_open_run :: _NOISE_SAMPLES])
    levels_k = prepend(before.level_k, (run_ends_k[1:] - run_ends_k[:-1]) / _NOISE_SAMPLES)
    counts = valid.cumsum()
    level_k = levels_k[(in_open_run + counts) // _NOISE_SAMPLES]
    if before.samples < _NOISE_SAMPLES:
        so_far = before.samples + counts
        level_k = np.where(so_far < _NOISE_SAMPLES, sums_k[counts] / np.maximum(so_far, 1), level_k)
    after = NoiseState(before.samples + len(zigzag_k), float(sums_k[-1]), float(run_ends_k[-1]), float(levels_k[-1]))
    return math.sqrt(math.pi) * level_k, after


class _SlopeSpans(NamedTuple):
    """The span from each sample back to the earlier sample from which its slope is taken."""

    earlier: Ints  # the index of that sample among the valid ones, counting the carried ones first
    span_s: Floats  # Δτ and 1/Δτ; both are 0 where there is no earlier sample, or where a gap lies between
    per_s: Floats
    first: int  # the first of those samples that a later batch may need
    trail_s: list[float]  # the times from that one on


class _Slopes:
    """The slopes D of the signals of one batch. `trails` collects the trails for the next batch."""

    def __init__(self, time_s: Floats, valid: Bools, max_gap_s: float, trails: Trails) -> None:
        self._time_s, self._max_gap_s, self._before = time_s, max_gap_s, trails
        self._known_spans: list[tuple[list[float], float, _SlopeSpans]] = []
        self._by_name: dict[str, _SlopeSpans] = {}
        self.valid = valid
        self.valid_part = slice(None) if all_true(valid) else valid
        self.trails: Trails = {}

    def spans(self, name: str) -> tuple[Floats, Floats]:
        """Return Δτ and 1/Δτ of a signal whose slope has been computed."""
        return self._by_name[name].span_s, self._by_name[name].per_s

    def slope(self, name: str, window_s: float, values: Floats) -> Floats:
        """Return a signal's slope at each sample, over at least this window. It is 0 without an earlier sample."""
        past_s, past_values = self._before.get(name) or Trail([], [])
        spans = self._by_name[name] = self._shared_spans(past_s, window_s)
        if not spans.trail_s:
            return np.zeros(len(values))
        valid_values = prepend_all(past_values, values[self.valid_part])
        self.trails[name] = Trail(spans.trail_s, valid_values[spans.first :].tolist())
        return (values - valid_values[spans.earlier]) * spans.per_s

    def _shared_spans(self, past_s: list[float], window_s: float) -> _SlopeSpans:
        """Return the spans for a signal with these earlier times. Most signals have the same, and so share them."""
        for known_past_s, known_window_s, spans in self._known_spans:
            if known_window_s == window_s and known_past_s == past_s:
                return spans
        spans = self._find_spans(prepend_all(past_s, self._time_s[self.valid_part]), window_s)
        self._known_spans.append((past_s, window_s, spans))
        return spans

    def _find_spans(self, valid_s: Floats, window_s: float) -> _SlopeSpans:
        earlier = _last_at_or_before(valid_s, self._time_s - (window_s - _SLACK_S))
        if not len(valid_s):
            return _SlopeSpans(earlier, np.zeros(len(earlier)), np.zeros(len(earlier)), 0, [])
        span_s = self._time_s - valid_s[earlier]
        per_s = 1.0 / span_s
        is_lacking = (earlier < 0) | (span_s > window_s + self._max_gap_s)
        if any_true(is_lacking):
            span_s[is_lacking] = per_s[is_lacking] = 0
        first = max(int(earlier[-1]), 0)
        return _SlopeSpans(earlier, span_s, per_s, first, valid_s[first:].tolist())


def _last_at_or_before(valid_s: Floats, times_s: Floats) -> Ints:
    """Return for each time the index of the last of `valid_s` at or before it, or −1.

    With even steps the indices count on from each other. So in a long batch they are guessed, and only the wrong
    guesses are searched for.
    """
    if len(times_s) < 500 or len(valid_s) < 2:
        return valid_s.searchsorted(times_s, "right") - 1
    end = int(np.searchsorted(valid_s, times_s[-1], "right"))
    indices = np.arange(end - len(times_s), end).clip(0, len(valid_s) - 2)
    wrong = np.flatnonzero((valid_s[indices] > times_s) | (valid_s[indices + 1] <= times_s))
    indices[wrong] = np.searchsorted(valid_s, times_s[wrong], "right") - 1
    return indices

"""The plausibility rules, which flag samples that compute well but should not be taken on trust.

A rule is a function in `_RULES` that yields flags, each with the samples that get it.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import BeforeValidator, PlainSerializer

from ..arrays import any_true, predecessors
from ..corrections.counter_flow import CounterReadings
from ..corrections.power import OperatingPoint, ambient_c
from ..edition import THIRD_EDITION
from ..flags import FLAG_BITS, valid_indices
from ..installation import Installation
from ..instruments.flow import PROFILE_TURBULENT_REYNOLDS
from ..samples import Samples
from ..spec import Bools, Floats, Ints

MIN_DELTA_T_K = 5.0  # the method's stated range begins here
_SWAPPED_DELTA_T_K = -1.0
MAX_CHILLED_RETURN_C = 35.0
_RATE_WINDOW_S = 10.0  # long enough that noise and 0.1 K steps do not look like a change
_SOUND_SPEED_DRIFT_PERCENT = 0.3  # from the deviation at commissioning
_WALL_DELAY_S = 30.0  # the sound speed feels new water at once, and a sensor on the wall within this time
_SAME_TEMPERATURE_K = 2.0  # within this, a sound speed can be compared with the one at commissioning
_COOLED_DOWN_S, _COOLED_DOWN_K = 86_400.0, 5.0  # standing for this long, and this near the room's temperature
_SETTLING_WINDOW_S = _COOLED_DOWN_S / 4
MAX_COOLING_TAU_S = 100 * 3600.0  # the time constant of a large, well insulated pipe is less


class PerChannel(NamedTuple):
    """One number for each of the three main channels."""

    flow: float
    supply: float
    return_: float


class RateAnchors(NamedTuple):
    """The first samples of the last two windows, from which rates of change are taken."""

    time_s: list[float]
    supply_c: list[float]
    return_c: list[float]


# `RateAnchors` are saved as one flat list, one row after the other.
_UNFLATTEN = BeforeValidator(lambda saved: np.reshape(saved, (3, -1)).tolist())
_FLATTEN = PlainSerializer(lambda rows: [value for row in rows for value in row])


@dataclass(frozen=True)
class PlausibilityState:
    """What the plausibility rules carry from one batch to the next. Its size is fixed, and downtime clears it."""

    rate_anchors: Annotated[RateAnchors, _UNFLATTEN, _FLATTEN] | None = None
    last_readings: PerChannel | None = None
    unchanged_since_s: PerChannel | None = None
    standing_since_s: tuple[float] | None = None
    rest_anchors: Annotated[RateAnchors, _UNFLATTEN, _FLATTEN] | None = None  # of Δt, while the water stands
    sound_speed_off_since_s: tuple[float] | None = None
    counter: CounterReadings | None = None  # for `derive_counter_flow`


FlagHits = Iterator[tuple[str, Bools]]  # a flag, and which of the valid samples get it


def screen_plausibility(
    installation: Installation, samples: Samples, point: OperatingPoint, state: PlausibilityState, edition: int
) -> tuple[Ints, PlausibilityState]:
    """Return each sample's flags with those of the plausibility rules added, and the state for the next batch.

    A sample that is void already gets no further flags.
    """
    indices = valid_indices(point.flags)
    if not len(indices):
        return point.flags, state
    selected = slice(None) if len(indices) == len(samples) else indices
    batch = _PlausibilityInput(installation, samples, point, selected, state)
    rules = _RULES if edition >= THIRD_EDITION else (*_RULES, _stuck)
    return add_flag_hits(point.flags, indices, (rule(batch) for rule in rules)), batch.next_state()


def add_flag_hits(flags: Ints, indices: Ints, hits_by_rule: Iterable[FlagHits]) -> Ints:
    """Return a copy of the flags with the rules' hits added. `indices` are those of the samples that the rules saw."""
    flags = flags.copy()
    for hits in hits_by_rule:
        for name, hit in hits:
            if any_true(hit):
                flags[indices[hit]] |= FLAG_BITS[name]
    return flags


class _PlausibilityInput:
    """The samples of a batch that are valid so far, with their rates of change and the time at rest.

    It also holds the fields of the next batch's state, which the rules may change.
    """

    def __init__(
        self,
        installation: Installation,
        samples: Samples,
        point: OperatingPoint,
        selected: Ints | slice,
        before: PlausibilityState,
    ) -> None:
        self.installation = installation
        self.last_readings, self.unchanged_since_s = before.last_readings, before.unchanged_since_s
        self.standing_since_s, self.rest_anchors = before.standing_since_s, before.rest_anchors
        self.sound_speed_off_since_s, self._counter = before.sound_speed_off_since_s, before.counter
        self.samples, self.point, self.selected = samples, point, selected
        self.flow_m3h = point.flow_m3h[selected]
        self.delta_t_k = point.delta_t_k[selected]
        self.supply_c = point.t_supply_sensor_c[selected]
        self.return_c = point.t_return_sensor_c[selected]
        self.flowing = self.flow_m3h > 0.0
        self.time_s = time_s = samples.time_s[selected]

        rate_k_s, self.rate_anchors = _rate_k_s(
            time_s, self.supply_c, self.return_c, before.rate_anchors, _RATE_WINDOW_S
        )
        self.changing = rate_k_s > installation.checks.fast_change_k_min / 60
        self.steady_flow = self.flowing & ~self.changing

        self.standing_s = None
        if installation.has_surface_sensor:
            self.standing_s, self.standing_since_s = _duration_s(time_s, ~self.flowing, before.standing_since_s)

    def next_state(self) -> PlausibilityState:
        """Return the state for the next batch. Call it after all rules have run."""
        return PlausibilityState(
            rate_anchors=self.rate_anchors,
            last_readings=self.last_readings,
            unchanged_since_s=self.unchanged_since_s,
            standing_since_s=self.standing_since_s,
            rest_anchors=self.rest_anchors,
            sound_speed_off_since_s=self.sound_speed_off_since_s,
            counter=self._counter,
        )


def _outside_the_method(batch: _PlausibilityInput) -> FlagHits:
    """Warn of conditions for which the method is not made."""
    yield "reverse_flow", batch.flow_m3h < 0.0
    yield "low_delta_t", batch.flowing & (np.abs(batch.delta_t_k) < MIN_DELTA_T_K)
    if batch.point.reynolds is not None:
        yield "low_reynolds", batch.flowing & (batch.point.reynolds[batch.selected] < PROFILE_TURBULENT_REYNOLDS)
    if batch.installation.has_surface_sensor:
        yield "fast_change", batch.changing


def _swapped(batch: _PlausibilityInput) -> FlagHits:
    """Warn of a return that is hotter than the supply, and too hot for a cooling circuit."""
    is_hot = batch.return_c > MAX_CHILLED_RETURN_C
    yield "swapped", batch.steady_flow & (batch.delta_t_k < _SWAPPED_DELTA_T_K) & is_hot


def _stuck(batch: _PlausibilityInput) -> FlagHits:
    """Flag readings that have not changed for too long. From the third edition on, `liveness.py` does this."""
    installation = batch.installation
    readings = batch.samples.flow_reading[batch.selected], batch.supply_c, batch.return_c
    is_unchanged, since_s = [], []
    for index, values in enumerate(readings):
        last = batch.last_readings[index] if batch.last_readings else np.nan
        repeats = (values == predecessors(values, last)) & batch.flowing
        carried_s = batch.unchanged_since_s and (batch.unchanged_since_s[index],)
        unchanged_s, (began_s,) = _duration_s(batch.time_s, repeats, carried_s)
        is_unchanged.append(unchanged_s > installation.frozen_after_s)
        since_s.append(began_s)
    batch.last_readings = PerChannel(*(float(values[-1]) for values in readings))
    batch.unchanged_since_s = PerChannel(*since_s)
    flow, supply, return_ = is_unchanged
    for sensor, is_stuck in ((installation.supply_sensor, supply), (installation.return_sensor, return_)):
        if not sensor.step_k:
            yield "unchanging", is_stuck
    if batch.samples.volume_m3 is not None:
        return
    if installation.checks.frozen_voids:
        yield "frozen", flow
    elif not installation.flow_meter.step_m3h:
        yield "unchanging", flow


def _second_sensors(batch: _PlausibilityInput) -> FlagHits:
    """Warn of a sensor that disagrees with a second one on the same pipe."""
    pairs = (batch.supply_c, batch.samples.t_supply_check_c), (batch.return_c, batch.samples.t_return_check_c)
    for main_c, second_c in pairs:
        if second_c is not None:
            is_apart = np.abs(main_c - second_c[batch.selected]) > batch.installation.checks.drift_k
            yield "sensor_drift", batch.steady_flow & is_apart


def _sound_speed(batch: _PlausibilityInput) -> FlagHits:
    """Warn of a sound speed that differs from the one at commissioning, if that is given, or else from water's."""
    checks, speed_m_s = batch.installation.checks, batch.samples.sound_speed_m_s
    if speed_m_s is None:
        return
    if checks.sound_speed_baseline:
        baseline_c, baseline_m_s = checks.sound_speed_baseline
        is_comparable = np.abs(batch.point.at_flow_sensor.t_c[batch.selected] - baseline_c) <= _SAME_TEMPERATURE_K
        deviation_percent = 100 * (speed_m_s[batch.selected] / baseline_m_s - 1)
        yield "sound_speed", _lasting(batch, is_comparable & (np.abs(deviation_percent) > checks.sound_speed_percent))
        return
    deviation_percent = sound_speed_deviation_percent(speed_m_s, batch.point)[batch.selected]
    yield "sound_speed", _lasting(batch, np.abs(deviation_percent) > checks.sound_speed_percent)
    if (baseline_percent := checks.sound_speed_baseline_percent) is not None:
        yield (
            "sensor_drift",
            batch.steady_flow & (np.abs(deviation_percent - baseline_percent) > _SOUND_SPEED_DRIFT_PERCENT),
        )


def _lasting(batch: _PlausibilityInput, is_off: Bools) -> Bools:
    """Return where a deviation of the sound speed is not explained by a change that the sensors have yet to follow."""
    is_off = is_off & ~batch.changing
    if not batch.installation.has_surface_sensor:
        return is_off
    off_from_the_start = (float(batch.time_s[0]) - 2 * _WALL_DELAY_S,)
    since_s = batch.sound_speed_off_since_s or off_from_the_start
    off_s, batch.sound_speed_off_since_s = _duration_s(batch.time_s, is_off, since_s)
    return off_s > _WALL_DELAY_S


def _cooled_down(batch: _PlausibilityInput) -> FlagHits:
    """Warn of sensors that disagree once both pipes have the room's temperature and come no closer."""
    installation = batch.installation
    if batch.standing_s is None:
        return
    is_resting = batch.standing_s > _SETTLING_WINDOW_S
    if not any_true(is_resting):
        return
    apart_k = (batch.supply_c - batch.return_c)[is_resting]
    rate_k_s, batch.rest_anchors = _rate_k_s(
        batch.time_s[is_resting], apart_k, apart_k, batch.rest_anchors, _SETTLING_WINDOW_S
    )
    has_cooled = batch.standing_s > _COOLED_DOWN_S
    has_cooled[is_resting] &= rate_k_s < np.abs(apart_k) / MAX_COOLING_TAU_S
    for side, t_c in ((installation.supply_side, batch.supply_c), (installation.return_side, batch.return_c)):
        air_c = np.broadcast_to(ambient_c(side, batch.samples), len(batch.samples))[batch.selected]
        has_cooled &= np.abs(t_c - air_c) < _COOLED_DOWN_K
    yield "sensor_drift", has_cooled & (np.abs(batch.supply_c - batch.return_c) > installation.checks.drift_k)


_RULES = (_outside_the_method, _swapped, _second_sensors, _sound_speed, _cooled_down)


def sound_speed_deviation_percent(sound_speed_m_s: Floats, point: OperatingPoint) -> Floats:
    """Return how far the meter's sound speed lies from IF97's at the water's temperature; NaN for another fluid."""
    return 100.0 * (sound_speed_m_s / point.at_flow_sensor.sound_speed_m_s - 1.0)


def _duration_s(time_s: Floats, holds: Bools, since_s: tuple[float] | None) -> tuple[Floats, tuple[float]]:
    """Return for how long a condition has held without a break, and since when it has at the end.

    That time is a tuple of one, which is how states have always saved it.
    """
    if not any_true(holds):
        return np.zeros(len(holds)), (float(time_s[-1]),)
    began_s = np.maximum.accumulate(np.where(holds, since_s or time_s[0], time_s))
    return time_s - began_s, (float(began_s[-1]),)


def _rate_k_s(
    time_s: Floats, supply_c: Floats, return_c: Floats, anchors: RateAnchors | None, window_s: float
) -> tuple[Floats, RateAnchors]:
    """Return the faster of the two rates of change since the first sample of the previous window, and new anchors.

    Windows lie on a fixed grid in time, so two anchors are all that must be remembered.
    """
    rows = np.concatenate((anchors or np.empty((3, 0)), [time_s, supply_c, return_c]), axis=1)
    window = np.floor(rows[0] / window_s)
    firsts = (window != predecessors(window, np.nan)).nonzero()[0]
    lengths = np.concatenate((firsts[1:], [len(window)])) - firsts
    first_of_previous_window = predecessors(firsts, 0).repeat(lengths)  # for each sample
    change = np.abs(rows - rows.take(first_of_previous_window, axis=1))
    rate_k_s = np.maximum(change[1], change[2]) / np.maximum(change[0], window_s)
    return rate_k_s[-len(time_s) :], RateAnchors(*rows.take(firsts[-2:], axis=1).tolist())

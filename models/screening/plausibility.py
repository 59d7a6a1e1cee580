"""Flags for samples that compute well but should not be taken on trust."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import BeforeValidator, PlainSerializer

from ..corrections.counter_flow import CounterReadings
from ..corrections.power import OperatingPoint, ambient_c
from ..edition import THIRD
from ..flags import BIT, sound_samples
from ..installation import Installation
from ..instruments.flow import PROFILE_TURBULENT_REYNOLDS
from ..samples import Samples
from ..spec import Bools, Floats, Ints

MIN_DELTA_T_K = 5.0  # the method's stated range begins here
_SWAPPED_DELTA_T_K = -1.0
WARMEST_CHILLED_RETURN_C = 35.0
_RATE_WINDOW_S = 10.0  # long enough that noise and 0.1 K steps do not look like a change
_SOUND_SPEED_DRIFT_PERCENT = 0.3
_SAME_TEMPERATURE_K = 2.0
_COOLED_DOWN_S, _COOLED_DOWN_K = 86_400.0, 5.0
_SETTLING_WINDOW_S = _COOLED_DOWN_S / 4
SLOWEST_COOLING_S = 100 * 3600.0  # the time constant of a large, well insulated pipe is less


class PerChannel(NamedTuple):
    flow: float
    supply: float
    return_: float


class Anchors(NamedTuple):
    """The first samples of the last two windows."""

    time_s: list[float]
    supply_c: list[float]
    return_c: list[float]


# As they are saved: one row after the other, in one list.
_UNFLATTEN = BeforeValidator(lambda saved: np.reshape(saved, (3, -1)).tolist())
_FLATTEN = PlainSerializer(lambda rows: [value for row in rows for value in row])


@dataclass(frozen=True)
class Memory:
    """What the rules need of earlier batches. Its size is fixed, and downtime clears it."""

    rate_anchors: Annotated[Anchors, _UNFLATTEN, _FLATTEN] | None = None
    last_readings: PerChannel | None = None
    unchanged_since_s: PerChannel | None = None
    standing_since_s: tuple[float] | None = None
    rest_anchors: Annotated[Anchors, _UNFLATTEN, _FLATTEN] | None = None  # of Δt, while the water stands
    counter: CounterReadings | None = None  # for `with_flow`


Hits = Iterator[tuple[str, Bools]]  # a flag, and the sound samples that get it


def screen(
    installation: Installation, samples: Samples, point: OperatingPoint, memory: Memory, edition: int
) -> tuple[Ints, Memory]:
    """Each sample's flags: those it came with, plus, if none of them voids it, those found here."""
    sound = sound_samples(point.flags)
    if not len(sound):
        return point.flags, memory
    seen = _Seen(installation, samples, point, slice(None) if len(sound) == len(samples) else sound, memory)
    rules = _RULES if edition >= THIRD else (*_RULES, _stuck)
    return with_hits(point.flags, sound, (rule(seen) for rule in rules)), seen.memory


def with_hits(flags: Ints, sound: Ints, found: Iterable[Hits]) -> Ints:
    """A copy. `sound` has the indices of the samples that the rules have seen."""
    flags = flags.copy()
    for hits in found:
        for name, hit in hits:
            if np.count_nonzero(hit):
                flags[sound[hit]] |= BIT[name]
    return flags


class _Seen:
    """The sound samples of a batch, with what a look back in time tells of them."""

    def __init__(
        self, own: Installation, samples: Samples, point: OperatingPoint, kept: Ints | slice, before: Memory
    ) -> None:
        self.installation, self.samples, self.point, self.kept = own, samples, point, kept
        self.flow_m3h = point.flow_m3h[kept]
        self.delta_t_k = point.delta_t_k[kept]
        self.supply_c = point.t_supply_sensor_c[kept]
        self.return_c = point.t_return_sensor_c[kept]
        self.flowing = self.flow_m3h > 0
        self.time_s = time_s = samples.time_s[kept]

        rate_k_s, anchors = _rate_k_s(time_s, self.supply_c, self.return_c, before.rate_anchors, _RATE_WINDOW_S)
        self.changing = rate_k_s > own.checks.fast_change_k_min / 60
        self.steady_flow = self.flowing & ~self.changing

        self.standing_s, standing_since_s = None, before.standing_since_s
        if own.has_surface_sensor:
            (self.standing_s,), (since_s,) = _lasted_s(time_s, ~self.flowing[None], before.standing_since_s)
            standing_since_s = (since_s,)
        self.memory = replace(before, rate_anchors=anchors, standing_since_s=standing_since_s)


def _outside_the_method(seen: _Seen) -> Hits:
    yield "reverse_flow", seen.flow_m3h < 0
    yield "low_delta_t", seen.flowing & (np.abs(seen.delta_t_k) < MIN_DELTA_T_K)
    if seen.point.reynolds is not None:
        yield "low_reynolds", seen.flowing & (seen.point.reynolds[seen.kept] < PROFILE_TURBULENT_REYNOLDS)
    if seen.installation.has_surface_sensor:
        yield "fast_change", seen.changing


def _swapped(seen: _Seen) -> Hits:
    is_hot = seen.return_c > WARMEST_CHILLED_RETURN_C
    yield "swapped", seen.steady_flow & (seen.delta_t_k < _SWAPPED_DELTA_T_K) & is_hot


def _stuck(seen: _Seen) -> Hits:
    """Before the third edition, in place of `liveness.py`."""
    own, before = seen.installation, seen.memory
    readings = np.array([seen.samples.flow_reading[seen.kept], seen.supply_c, seen.return_c])
    repeats = _repeats(readings, before.last_readings) & seen.flowing
    unchanged_s, since_s = _lasted_s(seen.time_s, repeats, before.unchanged_since_s)
    last_readings = PerChannel(*readings[:, -1].tolist())
    seen.memory = replace(before, last_readings=last_readings, unchanged_since_s=PerChannel(*since_s))
    flow, supply, return_ = unchanged_s > (own.checks.frozen_after_s or max(900.0, 5 * own.max_gap_s))
    for sensor, is_stuck in ((own.supply_sensor, supply), (own.return_sensor, return_)):
        if not sensor.step_k:
            yield "unchanging", is_stuck
    if seen.samples.volume_m3 is not None:
        return
    if own.checks.frozen_voids:
        yield "frozen", flow
    elif not own.flow_meter.step_m3h:
        yield "unchanging", flow


def _second_sensors(seen: _Seen) -> Hits:
    pairs = (seen.supply_c, seen.samples.t_supply_check_c), (seen.return_c, seen.samples.t_return_check_c)
    for own_c, second_c in pairs:
        if second_c is not None:
            is_apart = np.abs(own_c - second_c[seen.kept]) > seen.installation.checks.drift_k
            yield "sensor_drift", seen.steady_flow & is_apart


def _sound_speed(seen: _Seen) -> Hits:
    """Against the speed at commissioning if the site file gives that, and else against water's."""
    checks, speed_m_s = seen.installation.checks, seen.samples.sound_speed_m_s
    if speed_m_s is None:
        return
    if checks.sound_speed_baseline:
        at_c, then_m_s = checks.sound_speed_baseline
        is_alike = np.abs(seen.point.at_flow_sensor.t_c[seen.kept] - at_c) <= _SAME_TEMPERATURE_K
        off_percent = 100 * (speed_m_s[seen.kept] / then_m_s - 1)
        yield "sound_speed", ~seen.changing & is_alike & (np.abs(off_percent) > checks.sound_speed_percent)
        return
    off_percent = sound_speed_deviation_percent(speed_m_s, seen.point)[seen.kept]
    yield "sound_speed", ~seen.changing & (np.abs(off_percent) > checks.sound_speed_percent)
    if (then_percent := checks.sound_speed_baseline_percent) is not None:
        yield "sensor_drift", seen.steady_flow & (np.abs(off_percent - then_percent) > _SOUND_SPEED_DRIFT_PERCENT)


def _cooled_down(seen: _Seen) -> Hits:
    """Once both pipes have the room's temperature and come no closer, the two sensors must agree."""
    own = seen.installation
    if seen.standing_s is None or not (rests := seen.standing_s > _SETTLING_WINDOW_S).any():
        return
    apart_k = (seen.supply_c - seen.return_c)[rests]
    rate_k_s, anchors = _rate_k_s(seen.time_s[rests], apart_k, apart_k, seen.memory.rest_anchors, _SETTLING_WINDOW_S)
    seen.memory = replace(seen.memory, rest_anchors=anchors)
    cooled = seen.standing_s > _COOLED_DOWN_S
    cooled[rests] &= rate_k_s < np.abs(apart_k) / SLOWEST_COOLING_S
    for side, t_c in ((own.supply_side, seen.supply_c), (own.return_side, seen.return_c)):
        air_c = np.broadcast_to(ambient_c(side, seen.samples), len(seen.samples))[seen.kept]
        cooled &= np.abs(t_c - air_c) < _COOLED_DOWN_K
    yield "sensor_drift", cooled & (np.abs(seen.supply_c - seen.return_c) > own.checks.drift_k)


_RULES = (_outside_the_method, _swapped, _second_sensors, _sound_speed, _cooled_down)


def sound_speed_deviation_percent(sound_speed_m_s: Floats, point: OperatingPoint) -> Floats:
    """How far the meter's sound speed lies from IF97's at the water's temperature. NaN for another fluid."""
    return 100 * (sound_speed_m_s / point.at_flow_sensor.sound_speed_m_s - 1)


def _lasted_s(time_s: Floats, holds: Bools, since_s: tuple[float, ...] | None) -> tuple[Floats, list[float]]:
    """For how long each row of conditions has held without a break, and since when it has at the end."""
    if not np.count_nonzero(holds):
        return np.zeros(holds.shape), [float(time_s[-1])] * len(holds)
    before_s = np.array(since_s or [time_s[0]] * len(holds))[:, None]
    began_s = np.maximum.accumulate(np.where(holds, before_s, time_s), axis=1)
    return time_s - began_s, began_s[:, -1].tolist()


def _repeats(readings: Floats, last: PerChannel | None) -> Bools:
    repeats = np.empty(readings.shape, bool)
    repeats[:, 0] = readings[:, 0] == (last or np.nan)
    repeats[:, 1:] = readings[:, 1:] == readings[:, :-1]
    return repeats


def _rate_k_s(
    time_s: Floats, supply_c: Floats, return_c: Floats, anchors: Anchors | None, window_s: float
) -> tuple[Floats, Anchors]:
    """The faster of the two rates of change, since the first sample of the previous window.

    Windows lie on a fixed grid in time, so two anchors are all that must be remembered.
    """
    rows = np.concatenate((anchors or np.empty((3, 0)), [time_s, supply_c, return_c]), axis=1)
    window = np.floor(rows[0] / window_s)
    opens = np.concatenate(([True], window[1:] != window[:-1]))
    firsts = opens.nonzero()[0]
    change = np.abs(rows - rows.take(firsts[np.maximum(opens.cumsum() - 2, 0)], axis=1))
    rate_k_s = np.maximum(change[1], change[2]) / np.maximum(change[0], window_s)
    return rate_k_s[-len(time_s) :], Anchors(*rows[:, firsts[-2:]].tolist())

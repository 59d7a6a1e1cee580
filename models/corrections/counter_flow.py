"""A flow from a volume or pulse counter: the volume since its last reading, over the time between them."""

import math
from dataclasses import replace
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import BeforeValidator, PlainSerializer

from ..flags import BIT, VOIDING
from ..installation import Installation
from ..samples import Samples
from ..spec import Floats

_TIMES_BEFORE = 4.0
_SLOWEST_REFRESH_S = 120.0  # an inline meter may renew its register this seldom, and then by all that has flowed


class CounterReading(NamedTuple):
    time_s: float
    volume_m3: float
    changed_s: float  # when the counter was last seen to move
    flow_m3h: float  # over the time that that move took
    earlier_m3: float  # before that move
    fell_from_m3: float  # if it has gone back and not yet passed that again; else no more than `volume_m3`


# The last that was believed, and any odd one since, which may be a glitch or a new start. They are saved as one list.
CounterReadings = Annotated[
    tuple[CounterReading, ...],
    BeforeValidator(lambda saved: np.reshape(saved, (-1, len(CounterReading._fields))).tolist()),
    PlainSerializer(lambda readings: [value for one in readings for value in one]),
]


def with_flow(
    installation: Installation, samples: Samples, last: CounterReadings, most_m3h: float
) -> tuple[Samples, Floats, CounterReadings]:
    """The samples with that flow, and for each the flow that one step of the counter makes."""
    assert samples.volume_m3 is not None
    flags = np.zeros(len(samples), np.int64) if samples.flags is None else samples.flags.copy()
    gains_m3, steps_s = np.full((2, len(samples)), np.nan)
    believed = last[0] if last else None
    odd = last[1] if len(last) > 1 else None
    for index, (time_s, volume_m3) in enumerate(zip(samples.time_s.tolist(), samples.volume_m3.tolist(), strict=True)):
        if not math.isfinite(volume_m3):
            continue
        # A counter that sticks at an odd value is broken. Only one that counts on from there has begun anew.
        for before in filter(None, (believed, odd if odd and odd.volume_m3 != volume_m3 else None)):
            if (gain_m3 := _gain_m3(installation, before, time_s, volume_m3, most_m3h)) is not None:
                gains_m3[index], steps_s[index] = gain_m3, time_s - before.time_s
                believed, odd = _following(before, time_s, volume_m3, gain_m3), None
                break
        else:
            if not flags[index] & VOIDING:
                flags[index] |= BIT["counter_break"]
            believed, odd = _after_a_break(believed, odd, time_s, volume_m3, installation.max_gap_s)
    step_m3h = 3600 * (installation.flow_meter.step_m3 or 0) / steps_s
    samples = replace(samples, flow_m3h=3600 * gains_m3 / steps_s, flags=flags)
    return samples, step_m3h, tuple(one for one in (believed, odd) if one)


def _after_a_break(
    believed: CounterReading | None, odd: CounterReading | None, time_s: float, volume_m3: float, max_gap_s: float
) -> tuple[CounterReading, CounterReading | None]:
    """The two readings to carry on, when this one follows on neither."""
    first = CounterReading(time_s, volume_m3, time_s, 0.0, volume_m3, volume_m3)
    if believed is None or volume_m3 == believed.volume_m3:
        return first, None
    if believed.earlier_m3 <= volume_m3 < believed.volume_m3:
        return believed, None  # that one was too high and is booked, so nothing counts until it is really reached
    before = odd or believed
    if 0 < time_s - before.time_s <= max_gap_s:
        first = _following(before, time_s, volume_m3, max(volume_m3 - before.volume_m3, 0))
    elif volume_m3 > believed.volume_m3:
        return first, None
    return believed, first._replace(fell_from_m3=believed.volume_m3)


def _following(before: CounterReading, time_s: float, volume_m3: float, gain_m3: float) -> CounterReading:
    if volume_m3 == before.volume_m3:
        return before._replace(time_s=time_s)
    fell_from_m3 = before.fell_from_m3 if volume_m3 > before.volume_m3 else volume_m3
    flow_m3h = 3600 * gain_m3 / _filling_s(before, time_s)
    return CounterReading(time_s, volume_m3, time_s, flow_m3h, before.volume_m3, fell_from_m3)


def _filling_s(before: CounterReading, time_s: float) -> float:
    return max(time_s - before.time_s, min(time_s - before.changed_s, _SLOWEST_REFRESH_S))


def _gain_m3(
    installation: Installation, before: CounterReading, time_s: float, volume_m3: float, most_m3h: float
) -> float | None:
    """None if this reading cannot follow on that one."""
    meter = installation.flow_meter
    gain_m3 = volume_m3 - before.volume_m3
    if not 0 < time_s - before.time_s <= installation.max_gap_s:
        return None
    if before.volume_m3 < before.fell_from_m3 <= volume_m3:
        return None  # it may have leapt back to its true value
    limit_m3h = _TIMES_BEFORE * before.flow_m3h
    if gain_m3 < 0:  # a reset looks like a rollover, so that must fit the flow before it
        gain_m3 += meter.rollover_m3 or math.nan
        limit_m3h = min(limit_m3h, 3600 * (meter.rollover_m3 or 0) / 4 / _filling_s(before, time_s))
    else:
        limit_m3h = min(max(limit_m3h, installation.highest_usual_m3h), most_m3h)
    return gain_m3 if 0 <= gain_m3 <= limit_m3h * _filling_s(before, time_s) / 3600 + 2 * (meter.step_m3 or 0) else None

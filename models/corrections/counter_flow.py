"""The flow from a volume or pulse counter: the volume since its last reading, over the time between the two.

A counter can roll over, be reset, or give a single wrong value. So each reading must follow plausibly on the last
accepted one, or on a suspect one that thereby proves to be a new start.
"""

import math
from dataclasses import replace
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import BeforeValidator, PlainSerializer

from ..flags import FLAG_BITS, VOIDING_BITS
from ..installation import Installation
from ..samples import Samples
from ..spec import Floats

_MAX_FLOW_RISE = 4.0  # times the flow before
_MAX_REFRESH_S = 120.0  # an inline meter may renew its register this seldom, and then by all that has flowed


class CounterReading(NamedTuple):
    """A counter's reading, with what the next one is checked against."""

    time_s: float
    volume_m3: float
    changed_s: float  # when the counter was last seen to move
    flow_m3h: float  # the mean over the time that this move took
    earlier_m3: float  # the reading before that move
    # If the counter has gone back and not yet passed its old value again, that value. Otherwise at most `volume_m3`.
    fell_from_m3: float


# The last accepted reading, and any suspect one since, which may be a glitch or a new start.
# They are saved as one flat list.
CounterReadings = Annotated[
    tuple[CounterReading, ...],
    BeforeValidator(lambda saved: np.reshape(saved, (-1, len(CounterReading._fields))).tolist()),
    PlainSerializer(lambda readings: [value for reading in readings for value in reading]),
]


def derive_counter_flow(
    installation: Installation, samples: Samples, carried: CounterReadings, max_m3h: float
) -> tuple[Samples, Floats, CounterReadings]:
    """Derive the flow of each sample from `samples.volume_m3`.

    Return the samples with that flow, the flow that one step of the counter makes at each, and the readings to carry
    into the next batch. A sample whose reading follows on no earlier one gets the flag `counter_break`.
    """
    assert samples.volume_m3 is not None
    flags = np.zeros(len(samples), np.int64) if samples.flags is None else samples.flags.copy()
    gains_m3, steps_s = np.full((2, len(samples)), np.nan)
    accepted = carried[0] if carried else None
    suspect = carried[1] if len(carried) > 1 else None
    for index, (time_s, volume_m3) in enumerate(zip(samples.time_s.tolist(), samples.volume_m3.tolist(), strict=True)):
        if not math.isfinite(volume_m3):
            continue
        # A counter that sticks at a suspect value is broken. Only one that counts on from there has begun anew.
        new_start = suspect if suspect and suspect.volume_m3 != volume_m3 else None
        for before in filter(None, (accepted, new_start)):
            gain_m3 = _gain_m3(installation, before, time_s, volume_m3, max_m3h)
            if gain_m3 is not None:
                gains_m3[index], steps_s[index] = gain_m3, time_s - before.time_s
                accepted, suspect = _next_reading(before, time_s, volume_m3, gain_m3), None
                break
        else:
            if not flags[index] & VOIDING_BITS:
                flags[index] |= FLAG_BITS["counter_break"]
            accepted, suspect = _readings_after_break(accepted, suspect, time_s, volume_m3, installation.max_gap_s)
    step_m3h = 3600 * (installation.flow_meter.step_m3 or 0) / steps_s
    samples = replace(samples, flow_m3h=3600 * gains_m3 / steps_s, flags=flags)
    return samples, step_m3h, tuple(reading for reading in (accepted, suspect) if reading)


def _readings_after_break(
    accepted: CounterReading | None, suspect: CounterReading | None, time_s: float, volume_m3: float, max_gap_s: float
) -> tuple[CounterReading, CounterReading | None]:
    """Return the accepted and the suspect reading to carry on, when this reading follows on neither."""
    current = CounterReading(time_s, volume_m3, time_s, 0.0, volume_m3, volume_m3)
    if accepted is None or volume_m3 == accepted.volume_m3:
        return current, None
    if accepted.earlier_m3 <= volume_m3 < accepted.volume_m3:
        # The accepted reading was too high and is already counted, so nothing counts until it is really reached.
        return accepted, None
    before = suspect or accepted
    if 0 < time_s - before.time_s <= max_gap_s:
        current = _next_reading(before, time_s, volume_m3, max(volume_m3 - before.volume_m3, 0))
    elif volume_m3 > accepted.volume_m3:
        return current, None
    return accepted, current._replace(fell_from_m3=accepted.volume_m3)


def _next_reading(before: CounterReading, time_s: float, volume_m3: float, gain_m3: float) -> CounterReading:
    """Return the `CounterReading` for a value that follows on `before`."""
    if volume_m3 == before.volume_m3:
        return before._replace(time_s=time_s)
    fell_from_m3 = before.fell_from_m3 if volume_m3 > before.volume_m3 else volume_m3
    flow_m3h = 3600 * gain_m3 / _accumulation_s(before, time_s)
    return CounterReading(time_s, volume_m3, time_s, flow_m3h, before.volume_m3, fell_from_m3)


def _accumulation_s(before: CounterReading, time_s: float) -> float:
    """Return the time in which the counter's latest gain may have built up."""
    return max(time_s - before.time_s, min(time_s - before.changed_s, _MAX_REFRESH_S))


def _gain_m3(
    installation: Installation, before: CounterReading, time_s: float, volume_m3: float, max_m3h: float
) -> float | None:
    """Return the volume counted since `before`, or None if this reading cannot follow on it."""
    meter = installation.flow_meter
    gain_m3 = volume_m3 - before.volume_m3
    if not 0 < time_s - before.time_s <= installation.max_gap_s:
        return None
    if before.volume_m3 < before.fell_from_m3 <= volume_m3:
        return None  # it may have leapt back to its true value
    limit_m3h = _MAX_FLOW_RISE * before.flow_m3h
    if gain_m3 < 0:  # a reset looks like a rollover, so a rollover must fit the flow before it
        gain_m3 += meter.rollover_m3 or math.nan
        limit_m3h = min(limit_m3h, 3600 * (meter.rollover_m3 or 0) / 4 / _accumulation_s(before, time_s))
    else:
        limit_m3h = min(max(limit_m3h, installation.highest_usual_m3h), max_m3h)
    limit_m3 = limit_m3h * _accumulation_s(before, time_s) / 3600 + 2 * (meter.step_m3 or 0)
    return gain_m3 if 0 <= gain_m3 <= limit_m3 else None

"""The flow from a volume or pulse counter: the volume since its last reading, over the time between the two.

A counter can roll over, be reset, or give a single wrong value. So each reading must follow plausibly on the last
accepted one, or on a suspect one that thereby proves to be a new start.
"""

import math
from dataclasses import replace
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import BeforeValidator, PlainSerializer

from ..edition import FOURTH_EDITION, THIRD_EDITION
from ..flags import FLAG_BITS, VOIDING_BITS
from ..installation import Installation
from ..samples import Samples
from ..spec import SLOWEST_RENEWAL_S, Floats

_MAX_FLOW_RISE = 4.0  # times the flow before
_USUAL_RENEWAL_S = 120.0  # any inline meter may renew its register this seldom, and then by all that has flowed
_MAX_RENEWAL_RISE = 3.0  # times the time that its last gain took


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
    installation: Installation, samples: Samples, carried: CounterReadings, edition: int
) -> tuple[Samples, Floats, CounterReadings]:
    """Derive the flow of each sample from `samples.volume_m3`.

    Return the samples with that flow, the flow that one step of the counter makes at each, and the readings to carry
    into the next batch. A sample whose reading follows on no earlier one gets the flag `counter_break`.
    """
    assert samples.volume_m3 is not None
    flags = np.zeros(len(samples), np.int64) if samples.flags is None else samples.flags.copy()
    gains_m3, steps_s = np.full((2, len(samples)), np.nan)
    rules = _CounterRules(installation, edition)
    accepted = carried[0] if carried else None
    suspect = carried[1] if len(carried) > 1 else None
    for index, (time_s, volume_m3) in enumerate(zip(samples.time_s.tolist(), samples.volume_m3.tolist(), strict=True)):
        if not math.isfinite(volume_m3):
            continue
        # A counter that sticks at a suspect value is broken. Only one that counts on from there has begun anew.
        new_start = suspect if suspect and suspect.volume_m3 != volume_m3 else None
        for before in filter(None, (accepted, new_start)):
            gain_m3 = rules.gain_m3(before, time_s, volume_m3)
            if gain_m3 is not None:
                gains_m3[index], steps_s[index] = gain_m3, time_s - before.time_s
                accepted, suspect = rules.next_reading(before, time_s, volume_m3, gain_m3), None
                break
        else:
            if not flags[index] & VOIDING_BITS:
                flags[index] |= FLAG_BITS["counter_break"]
            accepted, suspect = rules.readings_after_break(accepted, suspect, time_s, volume_m3)
    step_m3h = 3600 * (installation.flow_meter.step_m3 or 0) / steps_s
    samples = replace(samples, flow_m3h=3600 * gains_m3 / steps_s, flags=flags)
    return samples, step_m3h, tuple(reading for reading in (accepted, suspect) if reading)


class _CounterRules:
    """The rules for which reading of a counter can follow on which, for one installation and edition."""

    def __init__(self, installation: Installation, edition: int) -> None:
        self._meter, self._max_gap_s = installation.flow_meter, installation.max_gap_s
        self._usual_m3h = installation.highest_usual_m3h
        self._max_m3h = installation.highest_possible_m3h if edition >= THIRD_EDITION else math.inf
        self._may_be_slow = edition >= FOURTH_EDITION and self._meter.renewal_s != 0

    def gain_m3(self, before: CounterReading, time_s: float, volume_m3: float) -> float | None:
        """Return the volume counted since `before`, or None if this reading cannot follow on it."""
        meter = self._meter
        gain_m3 = volume_m3 - before.volume_m3
        if not 0 < time_s - before.time_s <= self._max_gap_s:
            return None
        if before.volume_m3 < before.fell_from_m3 <= volume_m3:
            return None  # it may have leapt back to its true value
        accumulation_s = self._accumulation_s(before, time_s)
        limit_m3h = _MAX_FLOW_RISE * before.flow_m3h
        if gain_m3 < 0:  # a reset looks like a rollover, so a rollover must fit the flow before it
            gain_m3 += meter.rollover_m3 or math.nan
            limit_m3h = min(limit_m3h, 3600 * (meter.rollover_m3 or 0) / 4 / accumulation_s)
        else:
            limit_m3h = min(max(limit_m3h, self._usual_m3h), self._max_m3h)
        limit_m3 = limit_m3h * accumulation_s / 3600 + 2 * (meter.step_m3 or 0)
        return gain_m3 if 0 <= gain_m3 <= limit_m3 else None

    def next_reading(self, before: CounterReading, time_s: float, volume_m3: float, gain_m3: float) -> CounterReading:
        """Return the `CounterReading` for a value that follows on `before`."""
        if volume_m3 == before.volume_m3:
            return before._replace(time_s=time_s)
        fell_from_m3 = before.fell_from_m3 if volume_m3 > before.volume_m3 else volume_m3
        flow_m3h = 3600 * gain_m3 / self._accumulation_s(before, time_s)
        return CounterReading(time_s, volume_m3, time_s, flow_m3h, before.volume_m3, fell_from_m3)

    def readings_after_break(
        self, accepted: CounterReading | None, suspect: CounterReading | None, time_s: float, volume_m3: float
    ) -> tuple[CounterReading, CounterReading | None]:
        """Return the accepted and the suspect reading to carry on, when this reading follows on neither."""
        current = CounterReading(time_s, volume_m3, time_s, 0.0, volume_m3, volume_m3)
        if accepted is None or volume_m3 == accepted.volume_m3:
            return current, None
        if accepted.earlier_m3 <= volume_m3 < accepted.volume_m3:
            # The accepted reading was too high and is already counted, so nothing counts until it is really reached.
            return accepted, None
        before = suspect or accepted
        if 0 < time_s - before.time_s <= self._max_gap_s:
            current = self.next_reading(before, time_s, volume_m3, max(volume_m3 - before.volume_m3, 0))
        elif volume_m3 > accepted.volume_m3:
            return current, None
        return accepted, current._replace(fell_from_m3=accepted.volume_m3)

    def _accumulation_s(self, before: CounterReading, time_s: float) -> float:
        """Return the time in which the counter's latest gain may have built up."""
        unmoved_s, renewal_s = time_s - before.changed_s, _USUAL_RENEWAL_S
        if self._may_be_slow:
            slowest_s = max(self._meter.renewal_s or 0, SLOWEST_RENEWAL_S)
            if before.flow_m3h:
                last_gain_s = 3600 * (before.volume_m3 - before.earlier_m3) / before.flow_m3h
                renewal_s = min(max(renewal_s, _MAX_RENEWAL_RISE * last_gain_s), slowest_s)
            else:
                # Its first gain may hold what has flowed since before the first reading.
                unmoved_s, renewal_s = max(unmoved_s, self._meter.renewal_s or 0), slowest_s
        return max(time_s - before.time_s, min(unmoved_s, renewal_s))

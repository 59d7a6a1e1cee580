"""Isolated impossible readings, told from real steps by the sample that follows.

A sample that jumps too far is void, and waits. If the next one has moved the same way, the step was real, and the
sample that waited enters the integral after all. All thresholds are our assumptions.
"""

from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import numpy as np

from ..installation import Installation
from ..spec import EmptyIsNone, Floats, Ints

_QUICK_S = 10.0  # samples further apart may catch a whole tap or burner cycle with a single reading
_TIMES_PEAK_QUICK, _TIMES_PEAK_SLOW = 4.0, 8.0  # a flow this many times the highest so far
_TIMES_BEFORE, _ABOVE_PEAK = 15.0, 1.5  # or this many times the one before, if that is also above the highest
_TAP_M3H = 3.0  # what a house may draw between two slow samples
_JUMP_K, _JUMP_K_S, _LARGEST_JUMP_K = 10.0, 0.1, 30.0
_PEAK_LASTS_S = 3 * 86_400.0  # and up to twice that, so it outlasts a weekend
_CONFIRMING_SHARE = (0.25, 10.0)  # of the jump, by which the next sample must have moved


class Reading(NamedTuple):
    time_s: float
    flow_m3h: float
    supply_c: float
    return_c: float


_TIME, _FLOW, _SUPPLY, _RETURN = range(4)  # places in a Reading


class Lately(NamedTuple):
    """The highest flows of this stretch of `_PEAK_LASTS_S`, and of the last one before it that had samples."""

    number: float
    peak_m3h: float
    earlier_m3h: float


@dataclass(frozen=True)
class Watch:
    """What the screen remembers, also across downtime."""

    believed: Annotated[Reading | None, EmptyIsNone] = None  # the last that counted
    waiting: Annotated[Reading | None, EmptyIsNone] = None
    peak_m3h: float = 0.0
    is_alone: bool = True  # `believed` is the very first, and nothing has confirmed it
    has_jumped: bool = False  # a temperature has really jumped, as that of a sensor in the water can
    lately: Lately | None = None  # None where the peak never fades


class Confirmation(NamedTuple):
    waited: int  # the index of the sample that counts after all; −1 for one of an earlier batch
    by: int
    drops_first: bool  # it was the very first sample that was wrong, so the step from there gives no energy


class Verdicts(NamedTuple):
    jumped: dict[int, str]  # the samples that must wait, by index, each with its flag
    confirmations: list[Confirmation]
    waiting: int | None  # the sample that still waits, counted as in `Confirmation`
    watch: Watch

    def among(self, indices: Ints) -> "Verdicts":
        """For a batch of which only the samples with these indices were screened."""

        def own(index: int) -> int:
            return int(indices[index]) if index >= 0 else index

        confirmations = [Confirmation(own(waited), own(by), drops) for waited, by, drops in self.confirmations]
        waiting = None if self.waiting is None else own(self.waiting)
        return Verdicts({own(index): flag for index, flag in self.jumped.items()}, confirmations, waiting, self.watch)


def screen_spikes(installation: Installation, readings: Floats, watch: Watch, forgets: bool) -> Verdicts:
    """`readings` has a row for each field of `Reading`, and a column for each sample that is otherwise sound."""
    stretches = np.floor(readings[_TIME] / _PEAK_LASTS_S)
    if forgets and watch.lately is None and len(stretches):
        watch = replace(watch, lately=Lately(float(stretches[0]), 0.0, watch.peak_m3h))
    screen = _Screen(installation, watch)
    flow_m3h = np.abs(readings[_FLOW])
    harmless_m3h = 0.0 if watch.is_alone else watch.peak_m3h
    if watch.lately and len(stretches):
        harmless_m3h = min(harmless_m3h, max(watch.lately[1:])) if stretches[-1] == watch.lately.number else 0.0
    harmless_m3h = max(screen.creep_m3h, harmless_m3h)
    # Only these can fail while the sample before them is believed. All others pass without a look.
    rises = (flow_m3h[1:] > _TIMES_PEAK_QUICK * flow_m3h[:-1]) & (flow_m3h[1:] > harmless_m3h)
    moves = (np.abs(readings[_SUPPLY:, 1:] - readings[_SUPPLY:, :-1]) > _JUMP_K).any(axis=0)
    index, count = 0, len(flow_m3h)
    for doubtful in [0, *(np.flatnonzero(rises | moves | (stretches[1:] != stretches[:-1])) + 1).tolist(), count]:
        if index < doubtful:
            screen.believe(Reading(*readings[:, doubtful - 1].tolist()), float(flow_m3h[index:doubtful].max()))
            index = doubtful
        while index < count and (index == doubtful or screen.waiting or screen.is_alone):
            screen.judge(index, Reading(*readings[:, index].tolist()))
            index += 1
    return screen.verdicts()


class _Screen:
    def __init__(self, installation: Installation, watch: Watch) -> None:
        self._installation = installation
        self.creep_m3h = installation.creep_m3h  # standing water says nothing of what can flow
        self._highest_m3h = installation.highest_usual_m3h
        self._believed, self.waiting = watch.believed, watch.waiting
        self._peak_m3h, self.is_alone, self._has_jumped = watch.peak_m3h, watch.is_alone, watch.has_jumped
        self._lately = watch.lately
        self._jumped: dict[int, str] = {}
        self._confirmations: list[Confirmation] = []

    def verdicts(self) -> Verdicts:
        watch = Watch(self._believed, self.waiting, self._peak_m3h, self.is_alone, self._has_jumped, self._lately)
        return Verdicts(self._jumped, self._confirmations, self._waiting_index if self.waiting else None, watch)

    @property
    def _waiting_index(self) -> int:
        return next(reversed(self._jumped), -1)

    def believe(self, reading: Reading, highest_m3h: float) -> None:
        self.is_alone = self._believed is None
        self._believed = reading
        self.waiting = None
        self._peak_m3h = max(self._peak_m3h, highest_m3h)
        if lately := self._lately:
            if (number := reading.time_s // _PEAK_LASTS_S) != lately.number:
                lately = Lately(number, 0.0, lately.peak_m3h)
            self._lately = lately._replace(peak_m3h=max(lately.peak_m3h, highest_m3h))

    def judge(self, index: int, reading: Reading) -> None:
        before, waiting = self._believed, self.waiting
        if before and waiting and self._confirms(before, waiting, reading):
            jumps = self._jumps(before, waiting)
            drops_first = self.is_alone and (jumps != [_FLOW] or abs(before.flow_m3h) > abs(waiting.flow_m3h))
            self._confirmations.append(Confirmation(self._waiting_index, index, drops_first))
            self._has_jumped |= jumps != [_FLOW] and not self._installation.has_surface_sensor
            if drops_first:
                self._peak_m3h = 0.0
                self._lately = self._lately and Lately(self._lately.number, 0.0, 0.0)
            self.believe(reading, abs(reading.flow_m3h))
        elif before and (jumps := self._jumps(before, reading)):
            # Of the first two temperatures either may be the wrong one, so the second is not voided for it.
            is_open = self.is_alone and not waiting and _FLOW not in jumps
            self._jumped[index] = "uneven_start" if is_open else "spike"
            self.waiting = reading
        else:
            self.believe(reading, abs(reading.flow_m3h))

    def _confirms(self, before: Reading, waiting: Reading, following: Reading) -> bool:
        low, high = _CONFIRMING_SHARE
        jumps = self._jumps(before, waiting)
        return (
            bool(jumps)  # none, if the settings have changed meanwhile
            and all(low <= (following[at] - before[at]) / (waiting[at] - before[at]) <= high for at in jumps)
            and set(self._jumps(waiting, following)) <= set(jumps)
        )

    def _jumps(self, before: Reading, now: Reading) -> list[int]:
        """The places in which `now` cannot follow on `before`."""
        step_s, was_m3h, flow_m3h = now.time_s - before.time_s, abs(before.flow_m3h), abs(now.flow_m3h)
        is_first_too_high = (
            self.is_alone
            and was_m3h > _TIMES_BEFORE * flow_m3h
            and self._is_too_high(was_m3h, flow_m3h, flow_m3h, step_s)
        )
        is_too_high = self._is_too_high(flow_m3h, was_m3h, self._peak_m3h, step_s)
        found = [_FLOW] if is_first_too_high or is_too_high or self._is_unusual(flow_m3h, was_m3h, step_s) else []
        allowed_k = _LARGEST_JUMP_K if self._has_jumped else min(_JUMP_K + _JUMP_K_S * step_s, _LARGEST_JUMP_K)
        has_valve_moved = not found and abs(flow_m3h - was_m3h) > max(0.3 * max(flow_m3h, was_m3h), self.creep_m3h)
        for own, other in ((_SUPPLY, _RETURN), (_RETURN, _SUPPLY)):
            jump_k = now[own] - before[own]
            if abs(jump_k) > allowed_k:
                # Between slow samples a real event shows in the flow or in the other pipe as well.
                is_echoed = has_valve_moved or (now[other] - before[other]) / jump_k > 0.1
                if not (step_s > _QUICK_S and is_echoed):
                    found.append(own)
        return found

    def _is_unusual(self, flow_m3h: float, was_m3h: float, step_s: float) -> bool:
        """An old peak excuses a start from rest and a slow sample, but no leap of a flow that is running."""
        if self._lately is None or step_s > _QUICK_S or was_m3h <= self.creep_m3h:
            return False
        return flow_m3h > _TIMES_PEAK_QUICK * max(self._lately[1:])

    def _is_too_high(self, flow_m3h: float, was_m3h: float, peak_m3h: float, step_s: float) -> bool:
        if peak_m3h <= self.creep_m3h:
            return flow_m3h > self._highest_m3h
        is_slow = step_s > _QUICK_S
        if is_slow and flow_m3h <= min(_TAP_M3H, self._highest_m3h):
            return False
        return flow_m3h > (_TIMES_PEAK_SLOW if is_slow else _TIMES_PEAK_QUICK) * peak_m3h or (
            was_m3h > self.creep_m3h and flow_m3h > _TIMES_BEFORE * was_m3h and flow_m3h > _ABOVE_PEAK * peak_m3h
        )

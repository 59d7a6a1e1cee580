"""The screen for spikes: isolated impossible readings, told from real steps by the evidence around them.

A sample that jumps too far is void, and waits for the next one. If that has moved the same way, or if the meter's
register or another channel bears the jump out, it was real, and enters the integral after all. All thresholds are our
assumptions.
"""

from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import numpy as np

from ..arrays import highest
from ..edition import FOURTH_EDITION, THIRD_EDITION
from ..installation import Installation
from ..spec import EmptyIsNone, Floats, Ints

VALVE_MOVE_SHARE = 0.3  # a flow that changes by this share of itself shows that a valve or a pump has acted
_MAX_QUICK_STEP_S = 10.0  # samples further apart may catch a whole tap or burner cycle with a single reading
_TIMES_PEAK_QUICK, _TIMES_PEAK_SLOW = 4.0, 8.0  # a flow has jumped if it is this many times the highest so far,
_TIMES_BEFORE, _ABOVE_PEAK = 15.0, 1.5  # or this many times the one before, if that is also above the highest
_TAP_M3H = 3.0  # what a house may draw between two slow samples
_JUMP_K, _JUMP_K_S = 10.0, 0.1  # a temperature may move by this much, plus this much for each second of the step
_MAX_JUMP_K = 30.0  # however long the step
_PEAK_LASTS_S = 3 * 86_400.0  # a peak is remembered for this long and up to twice that, so it outlasts a weekend
_CONFIRMING_SHARE = (0.25, 10.0)  # the next sample must have moved by between these multiples of the jump
_RESPONSE_K = 1.5  # a draw of water moves a temperature by this much, and the flicker of a whole degree does not


class SpikeReading(NamedTuple):
    """The values of one sample that are screened for spikes."""

    time_s: float
    flow_m3h: float
    supply_c: float
    return_c: float
    register_m3: float = 0.0  # the flow meter's own volume register, or 0 if it was not read


_TIME, _FLOW, _SUPPLY, _RETURN, _REGISTER = range(5)  # positions in a `SpikeReading`


class RecentPeaks(NamedTuple):
    """The highest flows of the present interval of `_PEAK_LASTS_S`, and of the last one before it with samples."""

    number: float  # of the present interval
    peak_m3h: float
    earlier_m3h: float


@dataclass(frozen=True)
class SpikeState:
    """What the screen for spikes carries from one batch to the next, also across downtime."""

    believed: Annotated[SpikeReading | None, EmptyIsNone] = None  # the last reading that was accepted
    waiting: Annotated[SpikeReading | None, EmptyIsNone] = None  # one that jumped, and awaits the next
    peak_m3h: float = 0.0
    is_alone: bool = True  # `believed` is the very first reading, and nothing has confirmed it
    has_jumped: bool = False  # a temperature has really jumped, as that of a sensor in the water can
    lately: RecentPeaks | None = None  # None where the peak never fades


class Confirmation(NamedTuple):
    """The finding that a jump was real, so that the sample which waited counts after all."""

    waiting_index: int  # −1 for a sample of an earlier batch
    confirming_index: int
    drops_first: bool  # it was the very first sample that was wrong, so the step from there gives no energy


class Rejection(NamedTuple):
    """The finding that nothing bears a jump out, so that the sample which waited stays void."""

    deciding_index: int
    before: SpikeReading
    rejected: SpikeReading


class SpikeFindings(NamedTuple):
    """What the screen has found in one batch."""

    jumped: dict[int, str]  # the samples that must wait, by index, each with its flag
    confirmations: list[Confirmation]
    rejections: list[Rejection]
    waiting_index: int | None  # the sample that still waits, counted as in `Confirmation`
    state: SpikeState

    def reindexed(self, indices: Ints) -> "SpikeFindings":
        """Return the findings with the whole batch's indices, if only the samples at `indices` were screened."""

        def in_batch(index: int) -> int:
            return int(indices[index]) if index >= 0 else index

        confirmations = [
            Confirmation(in_batch(waiting_index), in_batch(confirming), drops_first)
            for waiting_index, confirming, drops_first in self.confirmations
        ]
        waiting = None if self.waiting_index is None else in_batch(self.waiting_index)
        rejections = [
            rejection._replace(deciding_index=in_batch(rejection.deciding_index)) for rejection in self.rejections
        ]
        jumped = {in_batch(index): flag for index, flag in self.jumped.items()}
        return SpikeFindings(jumped, confirmations, rejections, waiting, self.state)


def screen_spikes(
    installation: Installation, readings: Floats, state: SpikeState, edition: int, is_counted: bool
) -> SpikeFindings:
    """Find the spikes and the confirmed jumps in a batch.

    `readings` has a row for each field of `SpikeReading`, and a column for each sample that is otherwise valid.
    The flow of a counter comes in jumps and has had its own test, so it serves only as evidence.
    """
    weighs_evidence = edition >= FOURTH_EDITION
    if is_counted and not weighs_evidence:
        readings[_FLOW] = 0.0
    intervals = np.floor(readings[_TIME] / _PEAK_LASTS_S)
    forgets_old_peaks = edition >= THIRD_EDITION
    if forgets_old_peaks and state.lately is None and len(intervals):
        state = replace(state, lately=RecentPeaks(float(intervals[0]), 0.0, state.peak_m3h))
    screen = _SpikeScreen(installation, state, weighs_evidence, is_counted)
    flow_m3h = np.abs(readings[_FLOW])
    harmless_m3h = 0.0 if state.is_alone else state.peak_m3h
    if state.lately and len(intervals):
        harmless_m3h = min(harmless_m3h, max(state.lately[1:])) if intervals[-1] == state.lately.number else 0.0
    harmless_m3h = max(screen.creep_m3h, harmless_m3h)
    # Only these samples can fail while the one before them is accepted. All others are accepted in bulk.
    rises = (flow_m3h[1:] > _TIMES_PEAK_QUICK * flow_m3h[:-1]) & (flow_m3h[1:] > harmless_m3h)
    supply_c, return_c = readings[_SUPPLY], readings[_RETURN]
    moves = np.maximum(np.abs(supply_c[1:] - supply_c[:-1]), np.abs(return_c[1:] - return_c[:-1])) > _JUMP_K
    needs_check = rises | moves | (intervals[1:] != intervals[:-1])
    index, count = 0, len(flow_m3h)
    for doubtful in [0, *(before + 1 for before in needs_check.nonzero()[0].tolist()), count]:
        if index < doubtful:
            screen.accept(SpikeReading(*readings[:, doubtful - 1].tolist()), highest(flow_m3h[index:doubtful]))
            index = doubtful
        while index < count and (index == doubtful or screen.waiting or screen.is_alone):
            screen.judge(index, SpikeReading(*readings[:, index].tolist()))
            index += 1
    return screen.findings()


class _SpikeScreen:
    """The screen's working state while it goes through one batch, sample by sample.

    Without `weighs_evidence`, as in editions 2 and 3, only a next sample that has no jump of its own confirms one.
    """

    def __init__(self, installation: Installation, state: SpikeState, weighs_evidence: bool, is_counted: bool) -> None:
        self._installation, self._weighs_evidence = installation, weighs_evidence
        self._is_counted = is_counted
        self.creep_m3h = installation.creep_m3h  # standing water says nothing of what can flow
        self._highest_m3h = installation.highest_usual_m3h
        self._accepted, self.waiting = state.believed, state.waiting
        self._peak_m3h, self.is_alone, self._has_jumped = state.peak_m3h, state.is_alone, state.has_jumped
        self._recent_peaks = state.lately
        self._jumped: dict[int, str] = {}
        self._confirmations: list[Confirmation] = []
        self._rejections: list[Rejection] = []

    def findings(self) -> SpikeFindings:
        """Return what has been found, with the state for the next batch."""
        state = SpikeState(
            self._accepted, self.waiting, self._peak_m3h, self.is_alone, self._has_jumped, self._recent_peaks
        )
        waiting_index = self._waiting_index if self.waiting else None
        return SpikeFindings(self._jumped, self._confirmations, self._rejections, waiting_index, state)

    @property
    def _waiting_index(self) -> int:
        return next(reversed(self._jumped), -1)

    def accept(self, reading: SpikeReading, highest_m3h: float) -> None:
        """Take this reading as the one that the next is compared with, and update the peaks."""
        self.is_alone = self._accepted is None
        self._accepted = reading
        self.waiting = None
        self._peak_m3h = max(self._peak_m3h, highest_m3h)
        if peaks := self._recent_peaks:
            if (number := reading.time_s // _PEAK_LASTS_S) != peaks.number:
                peaks = RecentPeaks(number, 0.0, peaks.peak_m3h)
            self._recent_peaks = RecentPeaks(peaks.number, max(peaks.peak_m3h, highest_m3h), peaks.earlier_m3h)

    def judge(self, index: int, reading: SpikeReading) -> None:
        """Decide on the reading that waits, if one does. Then accept this one, or let it wait in turn."""
        before, waiting = self._accepted, self.waiting
        if before and waiting:
            if self._confirms(before, waiting, reading):
                self._confirm(index, before, waiting)
                self.accept(reading, abs(reading.flow_m3h))
                return
            if self._weighs_evidence and self._is_borne_out(before, waiting, reading):
                self._confirm(index, before, waiting)
                self.accept(waiting, abs(waiting.flow_m3h))
                before = waiting
            else:
                self._rejections.append(Rejection(index, before, waiting))
        if before and (jumps := self._jumps(before, reading)):
            # Of the first two temperatures either may be the wrong one, so the second is not voided for it.
            is_undecided = self.is_alone and not waiting and _FLOW not in jumps
            self._jumped[index] = "uneven_start" if is_undecided else "spike"
            self.waiting = reading
        else:
            self.accept(reading, abs(reading.flow_m3h))

    def _confirm(self, index: int, before: SpikeReading, waiting: SpikeReading) -> None:
        """Note that the sample at this index has confirmed the one that waits."""
        jumps = self._jumps(before, waiting)
        drops_first = self.is_alone and (jumps != [_FLOW] or abs(before.flow_m3h) > abs(waiting.flow_m3h))
        if self._weighs_evidence and self._has_valve_opened(before, waiting):
            drops_first = False
        self._confirmations.append(Confirmation(self._waiting_index, index, drops_first))
        self._has_jumped |= jumps != [_FLOW] and not self._installation.has_surface_sensor
        if drops_first:
            self._peak_m3h = 0.0
            self._recent_peaks = self._recent_peaks and RecentPeaks(self._recent_peaks.number, 0.0, 0.0)

    def _is_borne_out(self, before: SpikeReading, waiting: SpikeReading, following: SpikeReading) -> bool:
        """Return whether some evidence speaks for each jump of the waiting reading.

        The following reading may have jumps of its own. It is judged for those in turn.
        """

        def has_evidence(field: int) -> bool:
            share = (following[field] - before[field]) / (waiting[field] - before[field])
            if share >= _CONFIRMING_SHARE[0]:
                return True
            if field != _FLOW:
                return False
            is_felt = any(self._is_draw(before, waiting, later) for later in (waiting, following))
            return is_felt or self._is_in_register(before, waiting, following)

        jumps = self._jumps(before, waiting)
        return bool(jumps) and all(map(has_evidence, jumps))

    def _is_draw(self, before: SpikeReading, drawn: SpikeReading, later: SpikeReading) -> bool:
        """Return whether a flow is that of a tap, and a temperature has answered to it by the later reading."""
        response_k = max(abs(later[side] - before[side]) for side in (_SUPPLY, _RETURN))
        return 0 < drawn.flow_m3h <= min(_TAP_M3H, self._highest_m3h) and response_k > _RESPONSE_K

    def _is_in_register(self, before: SpikeReading, waiting: SpikeReading, following: SpikeReading) -> bool:
        """Return whether the meter's own register has counted the water that the waiting reading adds."""
        if not (before.register_m3 and following.register_m3):
            return False
        span_h = (following.time_s - before.time_s) / 3600
        around_m3h = (before.flow_m3h + following.flow_m3h) / 2
        added_m3 = (waiting.flow_m3h - around_m3h) * span_h / 2
        counted_m3 = following.register_m3 - before.register_m3 - around_m3h * span_h
        low, high = _CONFIRMING_SHARE
        is_over_one_step = counted_m3 > (self._installation.checks.register_step_m3 or 0)
        return is_over_one_step and low * added_m3 <= counted_m3 <= high * added_m3

    def _has_valve_opened(self, before: SpikeReading, now: SpikeReading) -> bool:
        """Return whether the flow has risen markedly, which brings other water to a sensor that sits in it."""
        has_risen = now.flow_m3h > abs(before.flow_m3h) and self._is_marked_change(before, now)
        return has_risen and not self._installation.has_surface_sensor

    def _is_marked_change(self, before: SpikeReading, now: SpikeReading) -> bool:
        """Return whether the flow has changed by more than it wavers. A counter's wavers by one of its steps."""
        smaller_m3h, larger_m3h = sorted((abs(before.flow_m3h), abs(now.flow_m3h)))
        wavering_m3h = max(VALVE_MOVE_SHARE * larger_m3h, self.creep_m3h)
        step_s = now.time_s - before.time_s
        is_slow_start_or_stop = step_s > _MAX_QUICK_STEP_S and not smaller_m3h
        if self._is_counted and step_s and not is_slow_start_or_stop:
            wavering_m3h += 3600 * (self._installation.flow_meter.step_m3 or 0) / step_s
        return larger_m3h - smaller_m3h > wavering_m3h

    def _confirms(self, before: SpikeReading, waiting: SpikeReading, following: SpikeReading) -> bool:
        """Return whether the following reading has moved the same way as the waiting one, with no new jump."""
        low, high = _CONFIRMING_SHARE
        jumps = self._jumps(before, waiting)
        return (
            bool(jumps)  # none, if the settings have changed meanwhile
            and all(
                low <= (following[field] - before[field]) / (waiting[field] - before[field]) <= high for field in jumps
            )
            and set(self._jumps(waiting, following)) <= set(jumps)
        )

    def _jumps(self, before: SpikeReading, now: SpikeReading) -> list[int]:
        """Return the positions of the fields in which `now` cannot follow on `before`."""
        step_s = now.time_s - before.time_s
        was_m3h, flow_m3h = abs(before.flow_m3h), abs(now.flow_m3h)
        is_first_too_high = (
            self.is_alone
            and was_m3h > _TIMES_BEFORE * flow_m3h
            and self._is_too_high(was_m3h, flow_m3h, flow_m3h, step_s)
        )
        is_too_high = self._is_too_high(flow_m3h, was_m3h, self._peak_m3h, step_s)
        has_flow_jumped = is_first_too_high or is_too_high or self._is_unusual(flow_m3h, was_m3h, step_s)
        jumps = [_FLOW] if has_flow_jumped and not self._is_counted else []
        allowed_k = _MAX_JUMP_K if self._has_jumped else min(_JUMP_K + _JUMP_K_S * step_s, _MAX_JUMP_K)
        is_flow_believable = not jumps or (self._weighs_evidence and flow_m3h <= _TAP_M3H)
        has_valve_moved = is_flow_believable and self._is_marked_change(before, now)
        if self._weighs_evidence and has_valve_moved and self._has_valve_opened(before, now):
            allowed_k = _MAX_JUMP_K * max(step_s, 1)
        for side, other_side in ((_SUPPLY, _RETURN), (_RETURN, _SUPPLY)):
            jump_k = now[side] - before[side]
            if abs(jump_k) > allowed_k:
                # Between slow samples a real event shows in the flow or in the other pipe as well.
                shows_elsewhere = has_valve_moved or (now[other_side] - before[other_side]) / jump_k > 0.1
                if not (step_s > _MAX_QUICK_STEP_S and shows_elsewhere):
                    jumps.append(side)
        return jumps

    def _is_unusual(self, flow_m3h: float, was_m3h: float, step_s: float) -> bool:
        """Return whether a running flow has leapt far above the recent peaks.

        An old peak excuses a start from rest and a slow sample, but no leap of a flow that is running.
        """
        if self._recent_peaks is None or step_s > _MAX_QUICK_STEP_S or was_m3h <= self.creep_m3h:
            return False
        return flow_m3h > _TIMES_PEAK_QUICK * max(self._recent_peaks[1:])

    def _is_too_high(self, flow_m3h: float, was_m3h: float, peak_m3h: float, step_s: float) -> bool:
        """Return whether a flow is too far above the peak so far, or above the flow before it."""
        if peak_m3h <= self.creep_m3h:
            return flow_m3h > self._highest_m3h
        is_slow = step_s > _MAX_QUICK_STEP_S
        if is_slow and flow_m3h <= min(_TAP_M3H, self._highest_m3h):
            return False
        times_peak = _TIMES_PEAK_SLOW if is_slow else _TIMES_PEAK_QUICK
        if flow_m3h > times_peak * peak_m3h:
            return True
        was_running = was_m3h > self.creep_m3h
        return was_running and flow_m3h > _TIMES_BEFORE * was_m3h and flow_m3h > _ABOVE_PEAK * peak_m3h

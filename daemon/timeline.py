"""Which time a sample gets, on a box whose clock may be unset, behind, ahead or stepped.

A sample's time is its monotonic time plus the timeline's offset. Normally that is the wall clock's offset. When the two
differ, either may be the wrong one, so the wall clock's offset is *pending*: it must hold for a while before the
timeline follows it. Meanwhile time runs on from the last one known, and new samples are

- *doubtful*: flagged `clock_doubtful`, and
- *provisional*, for the first 15 minutes: neither sent nor closed, so that they can still move.

That ends in one of three ways. If the pending offset holds, the timeline follows it and moves the samples. If the wall
clock comes back, the samples keep their times and lose the flag. If neither happens in time, they keep their times and
the flag.

Two rules always hold. A sample that was sent, or that a closed hour rests on, never moves. And no step adds or loses
energy, since that is integrated on the monotonic clock. docs/rules.md tells the operator's side under "The clock".
"""

import math
import time
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import NamedTuple

from ..common.alarms import Alarms
from ..common.log import log
from ..config import DAY_MS, Site
from ..config.alarm_kinds import CLOCK
from ..models.rounding import format_duration
from ..storage.store import MIN_CLOCK_STEP_MS, Store, confirm_provisional_times, first_free_ms, retime_samples
from .clock import MIN_PLAUSIBLE_TIME_MS, Clock

_SMALL_STEP_MS = 10_000  # a time service's usual correction, which is followed at once
# The limits of how long a pending offset must hold before it is followed.
_MIN_WAIT_S = 120.0
_MAX_WAIT_S = 6 * 3600.0
_MAX_PROVISIONAL_S = 900.0  # how long samples stay provisional before they are sent all the same
_TRUSTED_AFTER_S = 7 * 86_400.0  # a step this long after the start does not show that the clock was wrong all along
_MAX_DRIFT = 1e-4  # of a crystal, relative; a step that this explains says nothing about earlier samples
_ASSUMED_DOWNTIME_MS = 1000  # between two runs, where no clock tells
# How long to wait for InfluxDB to answer for samples that are on their way. At a stop there is no next commit to try.
_PAUSE_TIMEOUT_S = 0.1
_PAUSE_TIMEOUT_AT_STOP_S = 5


class PendingClockOffset(NamedTuple):
    """An offset of the wall clock that the timeline does not follow yet."""

    offset_ms: int
    since_s: float  # the monotonic time at which it was first seen
    wait_s: float  # how long it must hold; infinite if it is not to be followed

    def is_due(self, now_s: float, is_stopping: bool = False) -> bool:
        """Return whether it is time to follow it. A daemon that stops skips the wait, if that is the shortest."""
        has_held = now_s - self.since_s >= self.wait_s
        return has_held or (is_stopping and self.wait_s <= _MIN_WAIT_S)


class Timeline:
    """The time axis of the samples in one run of the daemon: the monotonic clock plus `offset_ms`.

    Only the recorder's thread changes it, in `check_clock`.
    """

    def __init__(self, store: Store, site: Site, clock: Clock, alarms: Alarms) -> None:
        """Start on the wall clock. If that is unset or behind the store, go on from the store's last time instead."""
        self._clock = clock
        self._alarms = alarms
        self._began_s = time.monotonic()
        self._offset_since_s = self._began_s  # when the wall clock first showed `offset_ms`
        self._doubtful_since_s = self._began_s
        self._was_synchronised = clock.is_synchronised()
        # A time service has given the present offset, so periods need not wait to close after a gap.
        self.is_verified = self._was_synchronised
        self.offset_ms = clock.measure_offset_ms()
        self._pending: PendingClockOffset | None = None
        self._is_from_clock = True  # false while the offset rests on the store alone, or on an unset clock
        self._written_points: set[str] = set()  # in this run
        self._resolve_earlier_runs(store)

        latest_by_point = {block.point: block for block in store.latest_blocks()}
        site_blocks = [block for name, block in latest_by_point.items() if name in site.points]
        stored_ms = max((block.clock_ms for block in site_blocks or latest_by_point.values()), default=0)
        now_ms = self.now_ms()
        is_behind_store = now_ms < stored_ms - MIN_CLOCK_STEP_MS
        is_unset = now_ms < MIN_PLAUSIBLE_TIME_MS
        if is_behind_store or is_unset:
            wall_offset_ms = self.offset_ms
            self._is_from_clock = False
            self.is_verified = False
            if stored_ms:
                self.offset_ms += stored_ms + _ASSUMED_DOWNTIME_MS - now_ms
            wait_s = self._required_wait_s(store, site, wall_offset_ms, is_step=False)
            self._pending = PendingClockOffset(wall_offset_ms, self._began_s, wait_s)

    def _resolve_earlier_runs(self, store: Store) -> None:
        """Make final, as doubtful, the provisional samples of an earlier run. They can no longer learn their times.

        Those with a plausible time keep it. Those from an unset clock go just before now, if the clock is set now.
        """
        now_ms = self.now_ms()
        with store.transaction():
            for block in store.latest_blocks():
                if not block.provisional:
                    continue
                if block.clock_ms >= MIN_PLAUSIBLE_TIME_MS:
                    confirm_provisional_times(store, block.point, doubtful=True)
                elif now_ms >= MIN_PLAUSIBLE_TIME_MS:
                    shift_ms = now_ms - _ASSUMED_DOWNTIME_MS - block.clock_ms
                    retime_samples(store, block.point, shift_ms, whole_run=False, doubtful=True)

    def now_ms(self) -> int:
        """Return the time that a sample would get now."""
        return int(time.monotonic() * 1000) + self.offset_ms

    @property
    def is_doubtful(self) -> bool:
        """Whether the times of new samples may be wrong, since the wall clock is unset or disagrees with them."""
        return self._pending is not None

    @property
    def is_provisional(self) -> bool:
        """Whether new samples are to be held back. While there is no plausible time, that has no limit."""
        if not self.is_doubtful:
            return False
        is_doubt_recent = time.monotonic() - self._doubtful_since_s < _MAX_PROVISIONAL_S
        return is_doubt_recent or self.now_ms() < MIN_PLAUSIBLE_TIME_MS

    def is_about_to_move(self) -> bool:
        """Return whether stored samples may move at the next commit. Safe to call from any thread."""
        pending = self._pending  # read once, since the recorder's thread may replace it
        wall_offset_ms = self._clock.measure_offset_ms()
        expected_offset_ms = pending.offset_ms if pending else self.offset_ms
        has_stepped = abs(wall_offset_ms - expected_offset_ms) >= MIN_CLOCK_STEP_MS
        return has_stepped or (pending is not None and pending.is_due(time.monotonic()))

    def mark_written(self, points: Iterable[str]) -> None:
        """Note that this run has stored samples of these points. Only their latest run may be moved as a whole."""
        self._written_points.update(points)

    def check_clock(
        self,
        store: Store,
        site: Site,
        pause_uplink: Callable[[float], AbstractContextManager[bool]],
        is_stopping: bool = False,
    ) -> None:
        """Read the wall clock, and give the provisional samples their final times if possible. Call before a commit."""
        now_s = time.monotonic()
        was_doubtful = self._pending is not None
        is_newly_synchronised = not self._was_synchronised and self._clock.is_synchronised()
        pending = self._measure_pending(store, site, now_s, is_newly_synchronised)
        if pending:
            self._pending = pending

        if pending and pending.is_due(now_s, is_stopping):
            # Samples on their way to InfluxDB must not move. If they take long, the next commit tries again.
            with pause_uplink(_PAUSE_TIMEOUT_AT_STOP_S if is_stopping else _PAUSE_TIMEOUT_S) as is_paused:
                if not is_paused:
                    return
                self._follow(store, pending, now_s)
        elif was_doubtful:
            has_clock_come_back = pending is None
            is_wait_over = has_clock_come_back or not self.is_provisional or is_stopping
            if is_wait_over and self.now_ms() >= MIN_PLAUSIBLE_TIME_MS:
                self._keep_times(store, pending)
        if is_newly_synchronised:
            self._was_synchronised = True
            self.is_verified = self._pending is None

    def _measure_pending(
        self, store: Store, site: Site, now_s: float, is_newly_synchronised: bool
    ) -> PendingClockOffset | None:
        """Return the wall clock's offset, or None if it is set and agrees with the timeline.

        Each new step begins the wait again. There is no wait if a time service has just set the clock, or if the site
        file says to trust it.
        """
        wall_offset_ms = self._clock.measure_offset_ms()
        agrees = abs(wall_offset_ms - self.offset_ms) < MIN_CLOCK_STEP_MS
        if agrees and self.now_ms() >= MIN_PLAUSIBLE_TIME_MS:
            return None
        pending = self._pending
        if pending is None:
            self._doubtful_since_s = now_s
        if pending is None or abs(wall_offset_ms - pending.offset_ms) >= MIN_CLOCK_STEP_MS:
            wait_s = self._required_wait_s(store, site, wall_offset_ms, is_step=True)
            pending = PendingClockOffset(wall_offset_ms, now_s, wait_s)
            self.is_verified = False
        is_plausible = now_s * 1000 + wall_offset_ms >= MIN_PLAUSIBLE_TIME_MS
        if is_plausible and (is_newly_synchronised or site.general.trust_clock):
            return pending._replace(wait_s=0)
        return pending

    def _keep_times(self, store: Store, pending: PendingClockOffset | None) -> None:
        """Make the provisional samples final where they are.

        They stay doubtful unless their times came from the wall clock, and that has come back to them.
        """
        remains_doubtful = pending is not None or not self._is_from_clock
        with store.transaction():
            for point in store.points():
                confirm_provisional_times(store, point, doubtful=remains_doubtful)
        self._pending = pending
        if pending is None:
            self._is_from_clock = True

    def _follow(self, store: Store, pending: PendingClockOffset, now_s: float) -> None:
        """Take over the pending offset, and move the provisional samples with it.

        If the old offset was wrong all along, the earlier samples of this run move too, as far as they still may.
        """
        shift_ms = pending.offset_ms - self.offset_ms
        run_time_s = now_s - self._began_s
        is_run_young = run_time_s < _TRUSTED_AFTER_S
        exceeds_drift = abs(shift_ms) > _MAX_DRIFT * 1000 * run_time_s
        was_wrong_all_along = not self._is_from_clock or (is_run_young and exceeds_drift)
        has_moved_any = False
        with store.transaction():
            for point in store.points():
                whole_run = was_wrong_all_along and point in self._written_points
                has_moved_any |= retime_samples(store, point, shift_ms, whole_run, doubtful=False)
        self.offset_ms = pending.offset_ms
        self._pending = None
        self._offset_since_s = pending.since_s
        # Only the first time that a time service gives counts as verified. A later step may be anybody's doing.
        self.is_verified = self._was_synchronised and not self._is_from_clock
        self._is_from_clock = True
        if has_moved_any:
            log.warning("samples not yet sent have moved by %+.1f s, with the clock", shift_ms / 1000)

    def _required_wait_s(self, store: Store, site: Site, wall_offset_ms: int, is_step: bool) -> float:
        """Return how long this offset of the wall clock must hold before it is followed.

        As a rule, that is as long as the present offset has held, so the steadier one wins. `is_step` is false for an
        offset that the wall clock had from the start.
        """
        wall_ms = int(time.monotonic() * 1000) + wall_offset_ms
        ahead_ms = wall_offset_ms - self.offset_ms
        if wall_ms < MIN_PLAUSIBLE_TIME_MS:
            return math.inf
        is_small_step = abs(ahead_ms) <= _SMALL_STEP_MS
        is_first_real_time = ahead_ms > 0 and not self._is_from_clock
        if is_small_step or is_first_real_time:
            return 0.0
        held_s = time.monotonic() - self._offset_since_s
        usual_wait_s = min(max(held_s, _MIN_WAIT_S), _MAX_WAIT_S)
        if ahead_ms > 0:
            return usual_wait_s
        return self._wait_if_behind_s(store, site, wall_ms, -ahead_ms, usual_wait_s if is_step else None)

    def _wait_if_behind_s(
        self, store: Store, site: Site, wall_ms: int, behind_ms: int, usual_wait_s: float | None
    ) -> float:
        """Return the wait for a wall clock that shows an earlier time than the timeline.

        Closed hours speak against such a clock, unless it has only come back from a leap ahead. `usual_wait_s` is None
        if it was behind from the start, so that there is no offset that has held.
        """
        points = [name for name in store.points() if name in site.points]
        is_before_closed_hour = any(_has_closed_hour_after(store, name, wall_ms) for name in points)
        is_back_from_leap = bool(points) and all(_is_in_gap(store, name, wall_ms, site) for name in points)
        is_far_behind = behind_ms >= DAY_MS

        if usual_wait_s is not None:
            contradicts_closed_hours = is_far_behind and is_before_closed_hour and not is_back_from_leap
            return math.inf if contradicts_closed_hours else usual_wait_s
        if is_back_from_leap or self._was_synchronised:
            return _MIN_WAIT_S if is_before_closed_hour else 0.0
        if not is_before_closed_hour and not any(store.last_started_by(name, wall_ms) for name in points):
            return _MAX_PROVISIONAL_S  # all of the store is dated ahead, and it is too young to have closed an hour
        return math.inf if is_far_behind else _MAX_WAIT_S

    def update_alarm(self, is_catching_up: bool) -> None:
        """Raise or clear the clock's alarm.

        `is_catching_up` says that the store dates new samples later than the clock, since that shows a closed time.
        """
        if pending := self._pending:
            ahead_s = (pending.offset_ms - self.offset_ms) / 1000
            if time.monotonic() * 1000 + pending.offset_ms < MIN_PLAUSIBLE_TIME_MS:
                cause = "is not set"
            else:
                side = "ahead of" if ahead_s > 0 else "behind"
                cause = f"is {format_duration(abs(ahead_s))} {side} the last known time, and is not followed yet"
            self._alarms.raise_alarm(CLOCK, f"{cause}. Samples go on from the last known time, and are marked")
        elif is_catching_up:
            cause = (
                "shows a time that is already recorded. Samples go after that, and are marked, until it has caught up"
            )
            self._alarms.raise_alarm(CLOCK, cause, "Check that it is right", message=cause)
        else:
            self._alarms.clear(CLOCK)


def _has_closed_hour_after(store: Store, point: str, time_ms: int) -> bool:
    last_hour = store.periods.latest(point, "hour")
    return last_hour is not None and last_hour.end_ms > time_ms


def _is_in_gap(store: Store, point: str, time_ms: int, site: Site) -> bool:
    """Return whether this time lies after all samples, or between samples with free time before the next one."""
    next_block = store.next_in_time(point, time_ms)
    if next_block is None:
        return True
    if store.last_started_by(point, time_ms) is None:
        return False
    return first_free_ms(store, point, time_ms, site.general.zone) < next_block.start_ms

"""Which time a sample gets, on a box whose clock may be unset, behind, ahead or stepped."""

import math
import time
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import NamedTuple

from ..common.alarms import Alarms
from ..common.log import log
from ..config import DAY_MS, Site
from ..config.alarm_kinds import CLOCK
from ..models.rounding import duration
from ..storage.store import STEP_MS, Store, first_free_ms, release, retime
from .clock import EARLIEST_MS, Clock

_SMALL_STEP_MS = 10_000  # a time service's usual correction, which is followed at once
_SHORTEST_WAIT_S, _LONGEST_WAIT_S = 120.0, 6 * 3600.0  # that a new clock must stand before it is believed
_PATIENCE_S = 900.0  # that samples wait for a clock in doubt before they are sent all the same
_TRUSTED_AFTER_S = 7 * 86_400.0  # a clock that has stood this long is not held to have been wrong all along
_DRIFT = 1e-4  # a step that a crystal's drift explains says nothing about earlier samples


class _Rival(NamedTuple):
    """A reading of the wall clock that the timeline does not follow yet."""

    offset_ms: int
    since_s: float
    wait_s: float  # until it is believed

    def is_believed(self, now_s: float, is_stopping: bool = False) -> bool:
        return now_s - self.since_s >= self.wait_s or (is_stopping and self.wait_s <= _SHORTEST_WAIT_S)


class Timeline:
    """A sample's time is its monotonic time plus `offset_ms`.

    That follows the wall clock only once the clock is believed. Until then time runs on from the last one known, and
    samples are marked as doubtful. They wait for a while, so that they can still move if the clock turns out right.
    """

    def __init__(self, store: Store, site: Site, clock: Clock, alarms: Alarms) -> None:
        self._clock, self._alarms = clock, alarms
        self._began_s = self._believed_s = self._doubted_s = time.monotonic()
        self._was_synchronised = self.is_vouched = clock.is_synchronised()
        self.offset_ms, self._rival = clock.measure_offset_ms(), None
        self._has_time = True  # false while the timeline rests on the store alone
        self._run: set[str] = set()  # the points that this run has written
        self._adopt_waiting(store)

        tails = {tail.point: tail for tail in store.tails()}
        own = [tail for name, tail in tails.items() if name in site.points] or tails.values()
        stored_ms, now_ms = max((tail.clock_ms for tail in own), default=0), self.now_ms()
        if now_ms < max(stored_ms - STEP_MS, EARLIEST_MS):
            wall_ms = self.offset_ms
            self._has_time = self.is_vouched = False
            self.offset_ms += stored_ms + 1000 - now_ms if stored_ms else 0
            self._rival = _Rival(wall_ms, self._began_s, self._wait_s(store, site, wall_ms, is_step=False))

    def _adopt_waiting(self, store: Store) -> None:
        """An earlier run's samples can no longer learn their times. Those with none at all go just before now."""
        now_ms = self.now_ms()
        with store.transaction():
            for tail in store.tails():
                if tail.provisional and tail.clock_ms >= EARLIEST_MS:
                    release(store, tail.point, doubtful=True)
                elif tail.provisional and now_ms >= EARLIEST_MS:
                    retime(store, tail.point, now_ms - 1000 - tail.clock_ms, whole_run=False, doubtful=True)

    def now_ms(self) -> int:
        return int(time.monotonic() * 1000) + self.offset_ms

    @property
    def doubtful(self) -> bool:
        return self._rival is not None

    @property
    def provisional(self) -> bool:
        """Whether new samples are to wait."""
        return self.doubtful and (time.monotonic() - self._doubted_s < _PATIENCE_S or self.now_ms() < EARLIEST_MS)

    def is_about_to_move(self) -> bool:
        """Whether stored samples may move at the next commit. Safe to call from any thread."""
        rival = self._rival
        has_stepped = abs(self._clock.measure_offset_ms() - (rival or self).offset_ms) >= STEP_MS
        return has_stepped or bool(rival and rival.is_believed(time.monotonic()))

    def wrote(self, points: Iterable[str]) -> None:
        self._run.update(points)

    def observe(
        self,
        store: Store,
        site: Site,
        uplink_halted: Callable[[float], AbstractContextManager[bool]],
        is_stopping: bool = False,
    ) -> None:
        """Look at the wall clock, and settle the waiting samples if that has become possible. Call before a commit."""
        now_s = time.monotonic()
        was_waiting = self._rival is not None
        is_newly_set = not self._was_synchronised and self._clock.is_synchronised()
        rival = self._find_rival(store, site, now_s, is_newly_set)
        if rival:
            self._rival = rival

        if rival and rival.is_believed(now_s, is_stopping):
            # Samples on their way to InfluxDB must not move. If that takes long, the next commit will do.
            with uplink_halted(5 if is_stopping else 0.1) as is_halted:
                if not is_halted:
                    return
                self._follow(store, rival, now_s)
        elif was_waiting and (rival is None or not self.provisional or is_stopping) and self.now_ms() >= EARLIEST_MS:
            self._release(store, rival)
        if is_newly_set:
            self._was_synchronised = True
            self.is_vouched = self._rival is None

    def _find_rival(self, store: Store, site: Site, now_s: float, is_newly_set: bool) -> _Rival | None:
        """The wall clock, if it differs from the timeline. After each new step it must stand anew."""
        wall_ms, rival = self._clock.measure_offset_ms(), self._rival
        if abs(wall_ms - self.offset_ms) < STEP_MS and self.now_ms() >= EARLIEST_MS:
            return None
        if rival is None:
            self._doubted_s = now_s
        if rival is None or abs(wall_ms - rival.offset_ms) >= STEP_MS:
            rival = _Rival(wall_ms, now_s, self._wait_s(store, site, wall_ms, is_step=True))
            self.is_vouched = False
        is_plausible = now_s * 1000 + wall_ms >= EARLIEST_MS
        if is_plausible and (is_newly_set or site.general.trust_clock):
            return rival._replace(wait_s=0)
        return rival

    def _release(self, store: Store, rival: _Rival | None) -> None:
        """The waiting samples keep their times."""
        with store.transaction():
            for point in store.points():
                release(store, point, doubtful=rival is not None or not self._has_time)
        self._rival = rival
        if rival is None:
            self._has_time = True

    def _follow(self, store: Store, rival: _Rival, now_s: float) -> None:
        shift_ms, age_s = rival.offset_ms - self.offset_ms, now_s - self._began_s
        was_wrong = not self._has_time or (age_s < _TRUSTED_AFTER_S and abs(shift_ms) > _DRIFT * 1000 * age_s)
        with store.transaction():
            moved = [
                retime(store, point, shift_ms, was_wrong and point in self._run, False) for point in store.points()
            ]
        self.offset_ms = rival.offset_ms
        self._rival = None
        self._believed_s = rival.since_s
        self.is_vouched = self._was_synchronised and not self._has_time  # the first time that a time service gave
        self._has_time = True
        if any(moved):
            log.warning("samples not yet sent have moved by %+.1f s, with the clock", shift_ms / 1000)

    def _wait_s(self, store: Store, site: Site, wall_ms: int, is_step: bool) -> float:
        """How long a clock must stand. The one that has stood longer wins, but none wins against closed books."""
        now_ms, ahead_ms = int(time.monotonic() * 1000) + wall_ms, wall_ms - self.offset_ms
        if now_ms < EARLIEST_MS:
            return math.inf
        if abs(ahead_ms) <= _SMALL_STEP_MS or (ahead_ms > 0 and not self._has_time):
            return 0.0
        stood_s = min(max(time.monotonic() - self._believed_s, _SHORTEST_WAIT_S), _LONGEST_WAIT_S)
        if ahead_ms > 0:
            return stood_s
        return self._wait_behind_s(store, site, now_ms, -ahead_ms, stood_s if is_step else None)

    def _wait_behind_s(self, store: Store, site: Site, now_ms: int, behind_ms: int, stood_s: float | None) -> float:
        """For a clock that shows an earlier time. `stood_s` is None if it did so from the start."""
        points = [name for name in store.points() if name in site.points]
        is_closed = any((last := store.periods.latest(name, "hour")) and last.end_ms > now_ms for name in points)
        is_leap_undone = bool(points) and all(_is_in_a_gap(store, name, now_ms, site) for name in points)
        if stood_s is not None:
            return stood_s if is_leap_undone or behind_ms < DAY_MS or not is_closed else math.inf
        if is_leap_undone or self._was_synchronised:
            return _SHORTEST_WAIT_S if is_closed else 0.0
        if not (is_closed or any(store.begun_by(name, now_ms) for name in points)):
            return _PATIENCE_S  # all of the store is dated ahead, and it is young
        return _LONGEST_WAIT_S if behind_ms < DAY_MS else math.inf

    def report(self, is_catching_up: bool) -> None:
        if rival := self._rival:
            off_s = (rival.offset_ms - self.offset_ms) / 1000
            if time.monotonic() * 1000 + rival.offset_ms < EARLIEST_MS:
                cause = "is not set"
            else:
                side = "ahead of" if off_s > 0 else "behind"
                cause = f"is {duration(abs(off_s))} {side} the last known time, and is not followed yet"
            self._alarms.sound(CLOCK, f"{cause}. Samples go on from the last known time, and are marked")
        elif is_catching_up:
            cause = "shows a time that is already booked. Samples go after that, and are marked, until it has caught up"
            self._alarms.sound(CLOCK, cause, "Check that it is right", message=cause)
        else:
            self._alarms.clear(CLOCK)


def _is_in_a_gap(store: Store, point: str, time_ms: int, site: Site) -> bool:
    """Whether samples lie before this time, and free time between it and the next."""
    following = store.next_in_time(point, time_ms)
    if following is None or store.begun_by(point, time_ms) is None:
        return following is None
    return first_free_ms(store, point, time_ms, site.general.zone) < following.start_ms

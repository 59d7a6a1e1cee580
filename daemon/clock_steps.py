"""Which time a sample gets, on a box whose clock may be unset, behind, or stepped."""

import logging
import time

from .alarms import Alarms, log
from .clock import EARLIEST_MS, STEP_MS, Clock
from .site import DAY_MS
from .store import Store, retime

_PATIENCE_S = 900.0  # with a clock that is behind the store; after that, the store is taken to have been wrong
_TRUSTED_AFTER_MS = 7 * DAY_MS  # a clock that has stood this long is not held to have been wrong all along
_DRIFT = 1e-4  # a step that a crystal's drift explains says nothing about earlier samples


class Timeline:
    """A sample's time is its monotonic time plus `offset_ms`.

    While the wall clock cannot be right, times are provisional: they go on from the last stored sample, and
    wait in the store. When it is set or stepped, the samples of this run that are not yet sent move with it.
    """

    def __init__(self, store: Store, clock: Clock, alarms: Alarms) -> None:
        self._clock, self._alarms = clock, alarms
        self._began_s, self._first_offset_ms = time.monotonic(), clock.offset_ms
        tails = list(filter(None, map(store.latest, store.points())))
        stored_ms, now_ms = max((tail.end_ms for tail in tails), default=0), clock.now_ms()
        self._is_behind = now_ms < stored_ms - STEP_MS
        inherited = any(tail.provisional for tail in tails)
        self.provisional = inherited or self._is_behind or now_ms < EARLIEST_MS
        self.offset_ms = clock.offset_ms
        if self.provisional and tails:
            self.offset_ms += stored_ms + 1000 - now_ms

    def now_ms(self) -> int:
        return int(time.monotonic() * 1000) + self.offset_ms

    def shift_due_ms(self) -> int | None:
        """By how much the times are to change; None if they stay, or if that cannot be known yet."""
        offset_ms = self._clock.measure_offset_ms()
        if time.monotonic() * 1000 + offset_ms < EARLIEST_MS:
            return None
        has_stepped = abs(offset_ms - self._first_offset_ms) >= STEP_MS
        if self.provisional and self._is_behind and not has_stepped and time.monotonic() - self._began_s < _PATIENCE_S:
            return None
        return offset_ms - self.offset_ms if self.provisional or abs(offset_ms - self.offset_ms) >= STEP_MS else None

    def report(self) -> None:
        if self.provisional:
            message = "not set, or behind the stored samples; new ones wait for the right time. Set it, or check NTP"
            self._alarms.sound("clock", message, logging.WARNING)
        elif self._clock.now_ms() < EARLIEST_MS:
            self._alarms.sound("clock", "has gone back before 2025, and is ignored. Set it", logging.WARNING)
        else:
            self._alarms.clear("clock")

    def shift(self, store: Store, shift_ms: int, of_this_run: set[str]) -> set[str]:
        """Follow the clock, in one transaction. Returns the points whose latest samples have moved with it."""
        age_ms = 1000 * (time.monotonic() - self._began_s)
        was_wrong = age_ms < _TRUSTED_AFTER_MS and abs(shift_ms) > _DRIFT * age_ms
        moved = retime(store, shift_ms, of_this_run if was_wrong else set())
        self.offset_ms, self.provisional = self.offset_ms + shift_ms, False
        if moved:
            log.warning("samples not yet sent have moved by %+.1f s, with the clock", shift_ms / 1000)
        return moved

"""Which time a sample gets, on a box whose clock may be unset, behind, or stepped."""

import logging
import time
from dataclasses import replace

from .alarms import Alarms, log
from .clock import STEP_MS, Clock
from .site import DAY_MS
from .store import Entry, Position, Store, append, reopen_periods, resume, shift_references, stretches

EARLIEST_MS = 1_735_689_600_000  # 2025: no clock that shows less has been set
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
        moved = set()
        with store.transaction():
            for point in store.points():
                first = store.block(point, "provisional")
                if first is None and was_wrong and point in of_this_run:
                    first = store.block(point, "restart", last=True)
                if first:
                    before = store.before(first)
                    if _retime(store, point, max(before.end if before else Position(), store.sent(point)[0]), shift_ms):
                        moved.add(point)
            store.db.execute("UPDATE blocks SET provisional = 0 WHERE provisional")
        self.offset_ms, self.provisional = self.offset_ms + shift_ms, False
        if moved:
            log.warning("samples not yet sent have moved by %+.1f s, with the clock", shift_ms / 1000)
        return moved


def _retime(store: Store, point: str, after: Position, shift_ms: int) -> bool:
    """Record the samples after a position again, at their new times, so that hours and downtime come out right."""
    after, state = resume(store, point, after)
    latest, kept = store.latest(point), store.block(point, "id <= ?", after.block, last=True)
    if latest is None or latest.end <= after:
        return False
    if kept and after < kept.end:
        end_ms = kept.start_ms + after.offset_ms
        kept = replace(kept, end_ms=end_ms, settled_ms=min(kept.settled_ms, end_ms), state=state)

    tail, first_ms = kept, None
    ahead_ms = kept.steady_ms - kept.start_ms + shift_ms if kept else 0
    for stretch in stretches(store, point, after, until=latest):
        first_ms = first_ms or int(stretch.time_ms[0])
        before_ms, ahead_ms = ahead_ms, int(stretch.steady_ms[0] - stretch.time_ms[0])
        records = stretch.records.view(f"V{stretch.records.itemsize}").tolist()
        times_ms = (stretch.time_ms + shift_ms).tolist()
        stepped_ms = 0 if stretch.restart else before_ms - ahead_ms
        entry = Entry(stretch.setup, store.setup_id(stretch.setup), times_ms, records, stretch.restart, stepped_ms)
        # `kept` is about to be cut back to what was sent, so nothing may be added to it.
        tail = list(append(store, tail, replace(entry, opens_block=tail is kept)))[-1].block

    old = "SELECT id FROM blocks WHERE point = ?1 AND id > ?2 AND id <= ?3"
    store.db.execute(f"DELETE FROM samples WHERE block IN ({old})", (point, after.block, latest.id))
    store.db.execute(f"DELETE FROM blocks WHERE id IN ({old})", (point, after.block, latest.id))
    store.db.execute("DELETE FROM samples WHERE block = ? AND offset_ms > ?", after)
    if kept:
        store.save(kept)
    if first_ms is not None:
        reopen_periods(store, point, min(first_ms, first_ms + shift_ms))
        shift_references(store, point, first_ms, shift_ms)
    return True

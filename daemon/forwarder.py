"""Copies committed samples and closed periods to InfluxDB, from a position that survives restarts."""

import logging
import random
import sqlite3
import threading
from dataclasses import dataclass, field

from ..models import State
from .alarms import Alarms, log
from .history import recompute, resume, stretches
from .influx import MAX_LINES, Influx, Refusal, Unavailable
from .lines import period_line, sample_lines, tag_set
from .periods import read_periods
from .store import Position, Store

MAX_REJECTED = 100_000  # kept lines; `resend --from` can make the older ones again
_FIRST_WAIT_S, _LONGEST_WAIT_S = 0.5, 60.0
_FEWEST_LINES = 250  # per point and request, when many points have a backlog


@dataclass(frozen=True)
class _Cursor:
    position: Position
    state: State  # after the sample at that position
    time_ms: int = 0


@dataclass
class _Parcel:
    """One request's lines, and what counts as sent once they are."""

    lines: list[str] = field(default_factory=list)
    cursors: dict[str, _Cursor] = field(default_factory=dict)
    period_ids: list[int] = field(default_factory=list)


class Forwarder:
    """Lines are derived anew from the raw samples, so a line that is sent twice is the same both times."""

    def __init__(self, store: Store, influx: Influx, alarms: Alarms) -> None:
        self._store, self._influx, self._alarms = store, influx, alarms
        # Losing the position in a power cut only means sending some lines again.
        store.db.execute("PRAGMA synchronous = NORMAL")
        self._cursors: dict[str, _Cursor] = {}
        self._news = threading.Event()
        self._stopping = threading.Event()
        # A hung server must not keep the process alive.
        self._thread = threading.Thread(target=self._run, name="forwarder", daemon=True)

    def start(self) -> None:
        self._news.set()
        self._thread.start()

    def wake(self) -> None:
        self._news.set()

    def stop(self, grace_s: float) -> None:
        """Send what is left if that goes quickly. The rest waits in the store."""
        self._stopping.set()
        self._news.set()
        self._thread.join(grace_s)

    def _run(self) -> None:
        wait_s = _FIRST_WAIT_S
        while self._news.wait():
            self._news.clear()
            is_last = self._stopping.is_set()
            try:
                self.drain()
                self._alarms.clear("influx")
                wait_s = _FIRST_WAIT_S
            except Exception as error:  # whatever it is, the thread must live to try again
                if not isinstance(error, Unavailable | sqlite3.Error) and "influx" not in self._alarms.active():
                    log.exception("the forwarder failed")
                self._alarms.sound("influx", f"{error}. Samples wait in the local store")
                # Jitter keeps a fleet from returning all at once.
                self._stopping.wait(max(wait_s * random.uniform(0.5, 1), getattr(error, "retry_after_s", 0)))
                wait_s = min(2 * wait_s, _LONGEST_WAIT_S)
                self._news.set()
            if is_last:
                break
        self._influx.close()
        self._store.close()

    def drain(self) -> None:
        """Send until nothing is left. Raises Unavailable."""
        is_full = True
        while is_full:
            with self._store.transaction(write=False):
                parcel, is_full = self._pack()
            if not parcel.lines:
                return
            rejected = []
            if refusal := self._influx.write(parcel.lines):
                self._require_fresh_line(refusal)
                rejected = self._influx.sift(parcel.lines, refusal)
            self._record(parcel, rejected)

    def _pack(self) -> tuple[_Parcel, bool]:
        """The next request, and whether more is waiting."""
        parcel, store = _Parcel(), self._store
        for one in read_periods(store, "NOT sent ORDER BY id LIMIT ?", MAX_LINES // 2):
            latest = store.latest(one.point)
            assert latest
            tags = tag_set(store.setup(latest.setup).site, one.point)
            parcel.lines.append(period_line(tags, one.span, one.start_ms, one.totals))
            parcel.period_ids.append(one.id)
        is_full = len(parcel.lines) == MAX_LINES // 2

        cursors = {point: self._cursor(point) for point in store.points()}
        share = max(MAX_LINES // max(len(cursors), 1), _FEWEST_LINES)
        for point in sorted(cursors, key=lambda point: cursors[point].time_ms):  # oldest first
            room = min(share, MAX_LINES - len(parcel.lines))
            if room <= 0:
                return parcel, True
            tail = store.block(point, "NOT provisional", last=True)  # times that are in doubt stay here
            source = stretches(store, point, cursors[point].position, room, until=tail) if tail else ()
            for stretch, results in recompute(source, cursors[point].state):
                parcel.lines += sample_lines(tag_set(stretch.setup.site, point), stretch.time_ms, results)
                parcel.cursors[point] = _Cursor(stretch.end, results.state, int(stretch.time_ms[-1]))
                room -= len(stretch.time_ms)
                if room <= 0:
                    is_full = True
                    break
        return parcel, is_full

    def _cursor(self, point: str) -> _Cursor:
        position, _ = self._store.sent(point)
        known = self._cursors.get(point)
        if known is None or known.position != position:
            known = self._cursors[point] = _Cursor(*resume(self._store, point, position))
        return known

    def _require_fresh_line(self, refusal: Refusal) -> None:
        """If even the newest sample is refused, the fault is the server's and no line should be set aside."""
        tails = [self._store.block(point, "NOT provisional", last=True) for point in self._store.points()]
        for tail in sorted(filter(None, tails), key=lambda tail: -tail.end_ms)[:3]:
            position, state = resume(self._store, tail.point, Position(tail.id, tail.end.offset_ms - 1))
            for stretch, results in recompute(stretches(self._store, tail.point, position, 1), state):
                tags = tag_set(stretch.setup.site, tail.point)
                if self._influx.write(sample_lines(tags, stretch.time_ms, results)) is None:
                    return
                break
        raise Unavailable(f"{refusal.reason}, even for the newest sample; look for a clash of field types")

    def _record(self, parcel: _Parcel, rejected: list[tuple[str, str]]) -> None:
        db = self._store.db
        with self._store.transaction():
            for point, cursor in parcel.cursors.items():
                totals = cursor.state.totals
                self._store.set_sent(point, cursor.position, totals.samples + totals.invalid_samples)
            db.executemany("UPDATE periods SET sent = 1 WHERE id = ?", [(one,) for one in parcel.period_ids])
            if rejected:
                db.executemany("INSERT INTO rejected (line, reason) VALUES (?, ?)", rejected)
                db.execute("DELETE FROM rejected WHERE id <= last_insert_rowid() - ?", (MAX_REJECTED,))
        self._cursors |= parcel.cursors
        if rejected:
            message = f"{len(rejected)} lines are set aside: {rejected[0][1]}"
            self._alarms.sound("influx rejects", message, logging.WARNING)
        else:
            self._alarms.clear("influx rejects")

"""Sending by command: what InfluxDB has lost or once refused, and periods that have just been corrected."""

import os
import shlex
import time
from collections.abc import Callable, Iterable

from ...config import iso
from ..store import VERSION, Period, Sending, Store, edit_store
from .client import MAX_LINES, Influx
from .connection import Unavailable
from .delivery import MOST_FAILURES, deliver, patiently
from .guard import Conflict, Guard, Holdings, Judge, NotYet
from .line_protocol import period_of_line
from .outbox import Outbox, lines_between
from .periods import hold_back, named, period_lines, sort_out, with_gaps


class Resending:
    """It obeys the guard. Only `backlog` moves the forwarder's position. Its methods raise Unavailable."""

    def __init__(self, influx: Influx, tell: Callable[[str], None], is_patient: bool = True) -> None:
        self._influx, self._tell = influx, tell
        self._most_failures = MOST_FAILURES if is_patient else 1
        self._guard = Guard(influx)
        self.sent = self.rejected = self.held = 0
        self._reason = ""
        self._warnings: list[str] = []
        self._conflict: Conflict | None = None

    @property
    def warnings(self) -> list[str]:
        if not self.held:
            return self._warnings
        text = f"{self.held} hours and days were not sent, since InfluxDB has other figures there"
        parts = [text, self._conflict and str(self._conflict), "See `heatclamp settle`"]
        return [*self._warnings, ". ".join(filter(None, parts))]

    @property
    def refusal(self) -> str | None:
        return f"InfluxDB rejected {self.rejected} lines: {self._reason}" if self.rejected else None

    def period(
        self, store: Store, points: list[str], start_ms: int, end_ms: int, show: Callable[[float], None]
    ) -> None:
        for index, point in enumerate(points):
            if (pruned := store.latest_pruned(point)) and pruned.end_ms >= start_ms:
                self._warnings.append(
                    f"samples of {point} up to {iso(pruned.end_ms)} are pruned; hours and days remain"
                )
            self.periods(store, store.periods.between(point, start_ms, end_ms))
            hours = max(store.count_blocks(point, start_ms, end_ms), 1)
            for done, lines in enumerate(lines_between(store, point, start_ms, end_ms)):
                try:
                    self.send(lines)
                except Unavailable as error:
                    then = f", and then send the points after {point}" if points[index + 1 :] else ""
                    resume = f"--point {shlex.quote(point)} --from {iso(int(lines[0].rpartition(' ')[2]))}"
                    raise Unavailable(f"{error}. Go on with {resume}{then}") from None
                show((index + min(done / hours, 1)) / len(points))

    def backlog(self, store: Store, show: Callable[[float], None]) -> None:
        """In place of the forwarder, so no daemon may run. Hours and days go first, since they matter most."""
        self.periods(store, store.periods.that_are(Sending.WAITING))
        outbox, at_first, is_more = Outbox(store), store.uplink_counts()["backlog"], True
        while is_more:
            parcel = outbox.pack({}, MAX_LINES)
            outbox.sent(parcel, list(self.send(parcel.lines).items()))
            store.save_sent()
            show(min(self.sent / max(at_first, 1), 1))
            is_more = parcel.is_more

    def rejected_lines(self, store: Store) -> None:
        """Those that are accepted now leave the store. An hour or day goes as it now stands, and past the guard."""
        last_id = 0
        while lines := {id_: line for id_, (line, _) in store.uplink.rejected(last_id, MAX_LINES).items()}:
            last_id = max(lines)
            samples = {id_: line for id_, line in lines.items() if not period_of_line(line)}
            periods = {id_: one for id_, line in lines.items() if (one := _period_of(store, line))}
            if lost := len(lines) - len(samples) - len(periods):
                self._warnings.append(f"{lost} lines stay set aside, since the store has lost their hours or days")
            refused_lines = self.send(list(samples.values()))
            refused_ids = self.periods(store, {one.id: one for one in periods.values()}.values())
            done = [id_ for id_, line in samples.items() if line not in refused_lines]
            done += [id_ for id_, one in periods.items() if one.id not in refused_ids]
            with store.transaction():
                store.uplink.forget_rejected(done)

    def has_arrived(self, store: Store) -> bool:
        """Whether the bucket has any of the store's days or hours. If it cannot be read, the store's word counts."""
        own = named(store, (one for point in store.points() for one in store.periods.of(point)))
        if not own or (holdings := self._look(own)) is None:
            return any(one.sending is Sending.SENT for one in own)
        return any(map(Judge(store, holdings).has_arrived, own))

    def corrected_periods(self, store: Store, point: str) -> None:
        periods = store.periods.of(point)
        self.periods(store, (one for one in periods if one.uncorrected and one.sending is Sending.WAITING))

    def periods(self, store: Store, periods: Iterable[Period]) -> set[int]:
        """Returns the ids of those that InfluxDB has refused."""
        if not (own := named(store, periods)):
            return set()
        holdings = self._look(with_gaps(store, own))
        free, conflicts = sort_out(store, own, holdings)
        self.held += len(own) - len(free)
        self._conflict = self._conflict or next(iter(conflicts), None)
        lines = period_lines(store, free, holdings)
        refused_lines = self.send(lines)
        refused_ids = {one.id for one, line in zip(free, lines, strict=True) if line in refused_lines}
        news = [one for one in free if one.sending is not Sending.SENT and one.id not in refused_ids]
        if news or conflicts:
            _keep_note(store, news, conflicts)
        return refused_ids

    def _look(self, periods: list[Period]) -> Holdings | None:
        def look() -> Holdings | None:
            while True:
                try:
                    return self._guard.look(periods)
                except NotYet:
                    time.sleep(1)

        return patiently(look, self._tell, self._most_failures)

    def send(self, lines: list[str]) -> dict[str, str]:
        """Without the guard. Returns the lines that were refused, each with the reason."""
        refused = dict(deliver(self._influx, lines, self._tell, self._most_failures))
        self._reason = next(iter(refused.values()), self._reason)
        self.sent += len(lines) - len(refused)
        self.rejected += len(refused)
        return refused


def _period_of(store: Store, line: str) -> Period | None:
    if not (place := period_of_line(line)):
        return None
    point, span, start_ms = place
    return next(
        (one for one in store.periods.between(point, start_ms, start_ms, span) if one.start_ms == start_ms), None
    )


def _keep_note(store: Store, sent: list[Period], conflicts: list[Conflict]) -> None:
    """Only where that is possible: `resend` upgrades no store, and serves a user who may only read it."""
    if store.version < VERSION or not os.access(store.path, os.W_OK):
        return
    with edit_store(store.path.parent) as writable:
        hold_back(writable, conflicts)
        with writable.transaction():
            writable.uplink.set_sending(sent, Sending.SENT)

"""What InfluxDB has got: how far each point's samples are, periods that are sent or held back, and refused lines."""

import sqlite3
from typing import NamedTuple

from .blocks import Position
from .notes import Notes
from .periods import Period, Sending
from .serialization import checked, checksum, decoding, with_crc

MAX_REJECTED = 100_000  # kept lines; `resend --from` can make the older ones again


class Sent(NamedTuple):
    """The last sample that InfluxDB has answered for."""

    position: Position = Position()
    samples: int = 0  # up to there


class Held(NamedTuple):
    """The periods that are held back. It is kept as a note, since counting them would read every period."""

    periods: int = 0
    found: str = ""  # one of their conflicts, in words
    gravity: int = 0  # of its cause


class NewName(NamedTuple):
    """Periods that were recorded under a twin's name, and go out under one of their own."""

    old: str
    new: str
    first_end_ms: int
    last_start_ms: int


class Uplink:
    def __init__(self, db: sqlite3.Connection, notes: Notes) -> None:
        self._db, self._notes = db, notes
        self.unsaved: dict[str, Sent] = {}  # by point; only this connection knows them yet

    def sent(self, point: str) -> Sent:
        with decoding("the uplink's position"):
            row = self._db.execute("SELECT * FROM uplink WHERE point = ?", (point,)).fetchone()
            stored = Sent(Position(*checked(row)[1:3]), row[3]) if row else Sent()
        return max(stored, self.unsaved.get(point, stored))

    def set_sent(self, point: str, position: Position, count: int) -> None:
        """It only ever moves on: pruning may have passed what the forwarder had under way."""
        self._db.execute(
            "INSERT INTO uplink VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT DO UPDATE "
            "SET block = ?2, offset_ms = ?3, count = ?4, crc = ?5 WHERE (block, offset_ms) < (?2, ?3)",
            with_crc(point, *position, count),
        )

    def sent_ahead(self, point: str) -> Position:
        """The last live sample that has overtaken a backlog."""
        return Position(*self._notes.get(f"ahead {point}", ()))

    def set_sent_ahead(self, point: str, position: Position) -> None:
        self._notes.set(f"ahead {point}", position)

    def set_sending(self, periods: list[Period], sending: Sending) -> None:
        """One that has been corrected meanwhile stays as it is. Call within a transaction."""
        summary = self.held()
        count = summary.periods
        for one in periods:
            row = self._db.execute("SELECT sent FROM periods WHERE id = ? AND crc IS ?", (one.id, one.crc)).fetchone()
            if row is None or (sending is Sending.HELD and row[0] != one.sending):  # a person has settled it meanwhile
                continue
            self._db.execute("UPDATE periods SET sent = ? WHERE id = ?", (sending, one.id))
            if row[0] == Sending.HELD:
                count -= 1
            if sending is Sending.HELD:
                count += 1
        if count != summary.periods:
            self.set_held(summary._replace(periods=count) if count > 0 else Held())

    def held(self) -> Held:
        with decoding("a note"):
            return Held(*self._notes.get("held", ()))

    def set_held(self, summary: Held) -> None:
        self._notes.set("held", summary)

    def new_names(self) -> list[NewName]:
        with decoding("a note"):
            return [NewName(*one) for one in self._notes.get("new names", ())]

    def add_new_name(self, name: NewName) -> None:
        self._notes.set("new names", [*self.new_names(), name])

    def keep_rejected(self, rejected: list[tuple[str, str]]) -> None:
        """Each line comes with the reason."""
        if rejected:
            rows = [(line, reason, checksum(line)) for line, reason in rejected]
            self._db.executemany("INSERT INTO rejected VALUES (NULL, ?, ?, ?)", rows)
            self._db.execute("DELETE FROM rejected WHERE id <= last_insert_rowid() - ?", (MAX_REJECTED,))

    def rejected(self, after_id: int, most: int) -> dict[int, tuple[str, str]]:
        """By id, the line and the reason."""
        with decoding("a rejected line"):
            rows = self._db.execute("SELECT * FROM rejected WHERE id > ? ORDER BY id LIMIT ?", (after_id, most))
            return {id_: (*checked((line, crc)), reason) for id_, line, reason, crc in rows.fetchall()}

    def count_rejected(self) -> int:
        return self._db.execute("SELECT count(*) FROM rejected").fetchone()[0]

    def forget_rejected(self, ids: list[int]) -> None:
        self._db.executemany("DELETE FROM rejected WHERE id = ?", [(one,) for one in ids])

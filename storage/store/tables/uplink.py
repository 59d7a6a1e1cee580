"""What InfluxDB has received: how far each point's samples are sent, which periods are, and the lines it refused."""

import sqlite3
from typing import NamedTuple

from .blocks import Position
from .notes import Notes
from .periods import Period, Sending
from .serialization import checked, checksum, decoding, with_crc

MAX_REJECTED = 100_000  # the most lines that are kept; `resend --from` can make the older ones again


class Sent(NamedTuple):
    """How far a point's samples are sent: InfluxDB has answered for all up to this one. Later progress is greater."""

    position: Position = Position()
    samples: int = 0  # the number of the point's samples up to there


class Held(NamedTuple):
    """A summary of the periods that are held back. It is kept as a note, since counting would read every period."""

    periods: int = 0
    found: str = ""  # one of their conflicts with the bucket, in words
    gravity: int = 0  # of that conflict's cause


class NewName(NamedTuple):
    """A new site name for periods that were recorded under the name of another box. They are sent under the new one.

    It applies to those that end at `first_end_ms` or later, and start at `last_start_ms` or earlier.
    """

    old: str
    new: str
    first_end_ms: int
    last_start_ms: int


class Uplink:
    """The tables `uplink` and `rejected`, the periods' send status, and the notes that go with them."""

    def __init__(self, db: sqlite3.Connection, notes: Notes) -> None:
        self._db = db
        self._notes = notes
        # By point. Only this connection knows it, until `Store.save_sent_progress` writes it.
        self.unsaved: dict[str, Sent] = {}

    def sent(self, point: str) -> Sent:
        """Return how far the point's samples are sent, including this connection's unsaved progress."""
        stored = Sent()
        with decoding("the uplink's position"):
            row = self._db.execute("SELECT * FROM uplink WHERE point = ?", (point,)).fetchone()
            if row:
                _, block_id, offset_ms, count = checked(row)
                stored = Sent(Position(block_id, offset_ms), count)
        return max(stored, self.unsaved.get(point, stored))

    def set_sent(self, point: str, position: Position, count: int) -> None:
        """Store how far the point's samples are sent, unless the stored position is further on.

        It never moves back, because pruning may have passed the samples that the forwarder had under way.
        """
        self._db.execute(
            "INSERT INTO uplink VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT DO UPDATE "
            "SET block = ?2, offset_ms = ?3, count = ?4, crc = ?5 WHERE (block, offset_ms) < (?2, ?3)",
            with_crc(point, *position, count),
        )

    def sent_ahead(self, point: str) -> Position:
        """Return the position of the last live sample that was sent ahead of a backlog."""
        return Position(*self._notes.get(f"ahead {point}", ()))

    def set_sent_ahead(self, point: str, position: Position) -> None:
        """Store the position of the last live sample that was sent ahead of a backlog, so that it is not retimed."""
        self._notes.set(f"ahead {point}", position)

    def set_sending(self, periods: list[Period], new_status: Sending) -> None:
        """Set the send status of periods, and keep the count of held ones in step. Call within a transaction.

        A period that has been corrected since it was read stays as it is, so that its new figures are still sent.
        """
        summary = self.held()
        held_count = summary.periods
        for period in periods:
            query = "SELECT sent FROM periods WHERE id = ? AND crc IS ?"
            row = self._db.execute(query, (period.id, period.crc)).fetchone()
            if row is None:
                continue
            stored_status = row[0]
            if new_status is Sending.HELD and stored_status != period.sending:  # a person has settled it meanwhile
                continue
            self._db.execute("UPDATE periods SET sent = ? WHERE id = ?", (new_status, period.id))
            if stored_status == Sending.HELD:
                held_count -= 1
            if new_status is Sending.HELD:
                held_count += 1
        if held_count != summary.periods:
            self.set_held(summary._replace(periods=held_count) if held_count > 0 else Held())

    def held(self) -> Held:
        """Return the summary of the periods that are held back."""
        with decoding("a note"):
            return Held(*self._notes.get("held", ()))

    def set_held(self, summary: Held) -> None:
        """Store the summary of the periods that are held back."""
        self._notes.set("held", summary)

    def new_names(self) -> list[NewName]:
        """Return the site renames, oldest first."""
        with decoding("a note"):
            return [NewName(*values) for values in self._notes.get("new names", ())]

    def add_new_name(self, rename: NewName) -> None:
        """Store one more site rename."""
        self._notes.set("new names", [*self.new_names(), rename])

    def keep_rejected(self, rejected: list[tuple[str, str]]) -> None:
        """Store lines that InfluxDB has refused, each with the reason. Beyond `MAX_REJECTED`, the oldest go."""
        if rejected:
            rows = [(line, reason, checksum(line)) for line, reason in rejected]
            self._db.executemany("INSERT INTO rejected VALUES (NULL, ?, ?, ?)", rows)
            self._db.execute("DELETE FROM rejected WHERE id <= last_insert_rowid() - ?", (MAX_REJECTED,))

    def rejected(self, after_id: int, limit: int) -> dict[int, tuple[str, str]]:
        """Return the refused lines that follow this id, each with its reason, by id."""
        with decoding("a rejected line"):
            rows = self._db.execute("SELECT * FROM rejected WHERE id > ? ORDER BY id LIMIT ?", (after_id, limit))
            return {line_id: (checked((line, crc))[0], reason) for line_id, line, reason, crc in rows.fetchall()}

    def count_rejected(self) -> int:
        """Return how many refused lines are kept."""
        return self._db.execute("SELECT count(*) FROM rejected").fetchone()[0]

    def forget_rejected(self, line_ids: list[int]) -> None:
        """Delete refused lines by their ids."""
        self._db.executemany("DELETE FROM rejected WHERE id = ?", [(line_id,) for line_id in line_ids])

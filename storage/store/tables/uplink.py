"""What InfluxDB has received: how far each point's samples are sent, which periods are, and the lines it refused."""

import sqlite3
from typing import NamedTuple

from .blocks import SamplePosition
from .notes import NoteTable
from .periods import Period, SendStatus
from .serialization import checksum, detect_corruption, verify_crc, with_crc

MAX_REJECTED_LINES = 100_000  # the most lines that are kept; `resend --from` can make the older ones again
_IS_PERIOD_SQL = "line GLOB 'heat_[hd]*'"  # of heat_hourly or heat_daily


class SentProgress(NamedTuple):
    """How far a point's samples are sent: InfluxDB has answered for all up to this one. Later progress is greater."""

    position: SamplePosition = SamplePosition()
    samples: int = 0  # the number of the point's samples up to there


class HeldSummary(NamedTuple):
    """A summary of the periods that are held back. It is kept as a note, since counting would read every period."""

    period_count: int = 0
    conflict_text: str = ""  # one of their conflicts with the bucket, in words
    severity: int = 0  # of that conflict's cause


class SiteRename(NamedTuple):
    """A new site name for periods that were recorded under the name of another box. They are sent under the new one.

    It applies to those that end at `first_end_ms` or later, and start at `last_start_ms` or earlier.
    """

    old: str
    new: str
    first_end_ms: int
    last_start_ms: int


class UplinkTables:
    """The tables `uplink` and `rejected`, the periods' send status, and the notes that go with them."""

    def __init__(self, db: sqlite3.Connection, notes: NoteTable) -> None:
        self._db = db
        self._notes = notes
        # By point. Only this connection knows it, until `Store.save_sent_progress` writes it.
        self.unsaved: dict[str, SentProgress] = {}

    def sent(self, point: str) -> SentProgress:
        """Return how far the point's samples are sent, including this connection's unsaved progress."""
        stored = SentProgress()
        with detect_corruption("the uplink's position"):
            row = self._db.execute("SELECT * FROM uplink WHERE point = ?", (point,)).fetchone()
            if row:
                _, block_id, offset_ms, count = verify_crc(row)
                stored = SentProgress(SamplePosition(block_id, offset_ms), count)
        return max(stored, self.unsaved.get(point, stored))

    def set_sent(self, point: str, position: SamplePosition, count: int) -> None:
        """Store how far the point's samples are sent, unless the stored position is further on.

        It never moves back, because pruning may have passed the samples that the forwarder had under way.
        """
        self._db.execute(
            "INSERT INTO uplink VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT DO UPDATE "
            "SET block = ?2, offset_ms = ?3, count = ?4, crc = ?5 WHERE (block, offset_ms) < (?2, ?3)",
            with_crc(point, *position, count),
        )

    def destination(self) -> str | None:
        """Return the bucket that the progress is about, with its server's address, or None if no daemon has said."""
        return self._notes.get("destination")

    def set_destination(self, destination: str) -> None:
        """Store the bucket that the daemon sends to."""
        self._notes.set("destination", destination)

    def sent_ahead(self, point: str) -> SamplePosition:
        """Return the position of the last live sample that was sent ahead of a backlog."""
        return SamplePosition(*self._notes.get(f"ahead {point}", ()))

    def set_sent_ahead(self, point: str, position: SamplePosition) -> None:
        """Store the position of the last live sample that was sent ahead of a backlog, so that it is not retimed."""
        self._notes.set(f"ahead {point}", position)

    def set_send_status(self, periods: list[Period], new_status: SendStatus) -> None:
        """Set the send status of periods, and keep the count of held ones in step. Call within a transaction.

        A period that has been corrected since it was read stays as it is, so that its new figures are still sent.
        """
        summary = self.held()
        held_count = summary.period_count
        for period in periods:
            query = "SELECT sent FROM periods WHERE id = ? AND crc IS ?"
            row = self._db.execute(query, (period.id, period.crc)).fetchone()
            if row is None:
                continue
            stored_status = row[0]
            was_settled_meanwhile = stored_status != period.send_status
            if new_status is SendStatus.HELD and was_settled_meanwhile:
                continue
            self._db.execute("UPDATE periods SET sent = ? WHERE id = ?", (new_status, period.id))
            if stored_status == SendStatus.HELD:
                held_count -= 1
            if new_status is SendStatus.HELD:
                held_count += 1
        if held_count != summary.period_count:
            self.set_held(summary._replace(period_count=held_count) if held_count > 0 else HeldSummary())

    def held(self) -> HeldSummary:
        """Return the summary of the periods that are held back."""
        with detect_corruption("a note"):
            return HeldSummary(*self._notes.get("held", ()))

    def set_held(self, summary: HeldSummary) -> None:
        """Store the summary of the periods that are held back."""
        self._notes.set("held", summary)

    def site_renames(self) -> list[SiteRename]:
        """Return the site renames, oldest first."""
        with detect_corruption("a note"):
            return [SiteRename(*values) for values in self._notes.get("new names", ())]

    def add_site_rename(self, rename: SiteRename) -> None:
        """Store one more site rename."""
        self._notes.set("new names", [*self.site_renames(), rename])

    def add_rejected(self, rejected: list[tuple[str, str]]) -> None:
        """Store lines that InfluxDB has refused, each with the reason.

        Beyond `MAX_REJECTED_LINES`, the oldest samples go. Hours and days stay until they are sent or given up.
        """
        if rejected:
            rows = [(line, reason, checksum(line)) for line, reason in rejected]
            self._db.executemany("INSERT INTO rejected VALUES (NULL, ?, ?, ?)", rows)
            query = f"DELETE FROM rejected WHERE id <= last_insert_rowid() - ? AND NOT {_IS_PERIOD_SQL}"
            self._db.execute(query, (MAX_REJECTED_LINES,))

    def rejected(self, after_id: int, limit: int) -> dict[int, tuple[str, str]]:
        """Return the refused lines that follow this id, each with its reason, by id."""
        with detect_corruption("a rejected line"):
            rows = self._db.execute("SELECT * FROM rejected WHERE id > ? ORDER BY id LIMIT ?", (after_id, limit))
            return {line_id: (verify_crc((line, crc))[0], reason) for line_id, line, reason, crc in rows.fetchall()}

    def rejected_periods(self) -> dict[int, tuple[str, str]]:
        """Return the refused lines of hours and days, as `rejected` does."""
        with detect_corruption("a rejected line"):
            rows = self._db.execute(f"SELECT * FROM rejected WHERE {_IS_PERIOD_SQL} ORDER BY id")
            return {line_id: (verify_crc((line, crc))[0], reason) for line_id, line, reason, crc in rows.fetchall()}

    def count_rejected(self) -> int:
        """Return how many refused lines are kept."""
        return self._db.execute("SELECT count(*) FROM rejected").fetchone()[0]

    def delete_rejected(self, line_ids: list[int]) -> None:
        """Delete refused lines by their ids."""
        self._db.executemany("DELETE FROM rejected WHERE id = ?", [(line_id,) for line_id in line_ids])

    def delete_all_rejected(self) -> int:
        """Delete all refused lines, and return how many there were."""
        return self._db.execute("DELETE FROM rejected").rowcount

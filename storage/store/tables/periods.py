"""Closed hours and days, with their totals and figures. They are never pruned."""

import sqlite3
from collections.abc import Iterator
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple, Self

from ....config import DAY_MS, Span
from ....models import Totals
from ....models.operation.figures import Figures
from .schema import UNBOUNDED
from .serialization import (
    Row,
    detect_corruption,
    pack_figures,
    pack_totals,
    unpack_figures,
    unpack_totals,
    verify_crc,
    with_crc,
)

MAX_PERIOD_MS = 2 * DAY_MS  # a safe bound, since a day has more than 24 hours when the clocks go back


class SendStatus(IntEnum):
    """Whether a period has gone to InfluxDB. The values are stored, in the column `sent`."""

    WAITING = 0
    SENT = 1
    HELD = 2  # the bucket has other figures for it, and a person has yet to settle that
    THEIRS_KEPT = 3  # with `settle --keep`, a person has chosen the bucket's figures

    @classmethod
    def from_stored(cls, stored: object) -> "SendStatus":
        """Decode the stored value. It has no checksum, so if it makes no sense the period is simply sent again."""
        return cls(stored) if stored in tuple(cls) else cls.WAITING


class Period(NamedTuple):
    """A closed hour or day of one point, from its start up to but not including its end."""

    id: int  # rises in the order of closing; 0 until it is saved, and negative if it was saved with `is_late`
    point: str
    span: Span
    start_ms: int
    end_ms: int
    totals: Totals  # of this period alone
    running_totals: Totals  # the running totals at its end; the column is `at_end`
    flags: tuple[str, ...] = ()
    site: str | None = None  # the site's name at that time; if None, the blocks' setups tell it
    uncorrected: Totals | None = None  # as it first closed, if it has been corrected since
    figures: Figures | None = None  # None until they are derived, as after a correction
    crc: int | None = None  # as it was read, which shows later whether the row has changed since
    send_status: SendStatus = SendStatus.WAITING

    def as_row(self) -> Row:
        """Encode the period. The send status comes after the checksum, so that it can be updated on its own."""
        row = with_crc(
            *(self.id, self.point, self.span, self.start_ms, self.end_ms),
            pack_totals(self.totals),
            pack_totals(self.running_totals),
            ",".join(self.flags),
            self.site,
            self.uncorrected and pack_totals(self.uncorrected),
            self.figures and pack_figures(self.figures),
        )
        return *row, int(self.send_status)

    @classmethod
    def from_row(cls, row: Row) -> Self:
        """Decode a row, or raise `CorruptStoreError`."""
        with detect_corruption("a closed period"):
            *plain_columns, totals, at_end, flags, site, uncorrected, figures = verify_crc(row[:-1])
            crc, stored_status = row[-2:]
            return cls(
                *plain_columns,
                totals=unpack_totals(totals),
                running_totals=unpack_totals(at_end),
                flags=tuple(flags.split(",")) if flags else (),
                site=site,
                uncorrected=uncorrected and unpack_totals(uncorrected),
                figures=figures and unpack_figures(figures),
                crc=crc,
                send_status=SendStatus.from_stored(stored_status),
            )


class PeriodTable:
    """The `periods` table. A point has at most one hour and one day that end at a given time."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self._decode = self._decode_period

    def remember_decoded(self) -> None:
        """Keep about a year of decoded rows, for a reader that goes through the same periods more than once."""
        self._decode = lru_cache(maxsize=512)(self._decode_period)

    def _select(self, condition: str, *values: int | str) -> Iterator[Period]:
        """Fetch the rows that meet an SQL condition at once, and decode each only when it is asked for."""
        with detect_corruption("a closed period"):
            rows = self._db.execute(f"SELECT * FROM periods WHERE {condition}", values).fetchall()
        return map(self._decode, rows)

    def _decode_period(self, row: Row) -> Period:
        """Decode a row. The reader of old formats overrides this."""
        return Period.from_row(row)

    def between(self, point: str, start_ms: int, end_ms: int, span: Span | None = None) -> Iterator[Period]:
        """Yield the periods that hold any time from `start_ms` to `end_ms`, both included.

        The hours come first and then the days, each in the order of time.
        """
        spans = [span] if span else ["hour", "day"]
        for wanted_span in spans:
            # The upper bound on `end_ms` selects nothing more, but ends the search in the index.
            where = "point = ? AND span = ? AND end_ms > ? AND end_ms <= ? AND start_ms <= ? ORDER BY end_ms"
            yield from self._select(where, point, wanted_span, start_ms, end_ms + MAX_PERIOD_MS, end_ms)

    def starting_at(self, point: str, span: Span, start_ms: int) -> Period | None:
        """Return the hour or day that starts at exactly this time, if there is one."""
        periods = self.between(point, start_ms, start_ms, span)
        return next((period for period in periods if period.start_ms == start_ms), None)

    def without_figures(self, point: str, after_ms: int, limit: int) -> list[Period]:
        """Return the first periods that end after this time and lack their figures. A day comes after its last hour."""
        where = "point = ? AND span = ? AND end_ms > ? AND figures IS NULL ORDER BY end_ms LIMIT ?"
        periods = (period for span in ("hour", "day") for period in self._select(where, point, span, after_ms, limit))
        return sorted(periods, key=lambda period: period.end_ms)[:limit]

    def for_point(self, point: str, since_ms: int = 0) -> Iterator[Period]:
        """Yield all of the point's hours and then its days, or those that end after `since_ms`."""
        return self.between(point, since_ms, UNBOUNDED)

    def latest(self, point: str, span: Span, until_ms: int = UNBOUNDED) -> Period | None:
        """Return the latest period that ends at this time or earlier."""
        where = "point = ? AND span = ? AND end_ms <= ? ORDER BY end_ms DESC LIMIT 1"
        return next(self._select(where, point, span, until_ms), None)

    def last_closed(self, point: str, span: Span) -> Period | None:
        """Return the period that was closed last. After a clock has gone back, that is not the latest in time."""
        where = "id = (SELECT max(id) FROM periods WHERE point = ? AND span = ? AND id > 0)"
        return next(self._select(where, point, span), None)

    def closed_until_ms(self, point: str, time_ms: int) -> int | None:
        """Return the end of the closed day or hour that holds this time, or None if the time is not closed."""
        return max((period.end_ms for period in self.between(point, time_ms, time_ms)), default=None)

    def unsent(self, limit: int) -> list[Period]:
        """Return the first periods, of any point, that wait to be sent."""
        return list(self._select("NOT sent ORDER BY id LIMIT ?", limit))

    def with_status(self, *statuses: SendStatus) -> list[Period]:
        """Return the periods with one of these send statuses. It scans the whole table, so it is for commands only."""
        placeholders = ", ".join("?" * len(statuses))
        return list(self._select(f"sent IN ({placeholders}) ORDER BY end_ms, start_ms DESC", *statuses))

    def after_id(self, period_id: int, limit: int) -> list[Period]:
        """Return the periods of all points that follow this id, in the order of their ids."""
        return list(self._select("id > ? ORDER BY id LIMIT ?", period_id, limit))

    def approximate_count(self) -> int:
        """Return roughly how many periods there are, without the cost of counting them."""
        return self._db.execute("SELECT coalesce(max(id), 0) FROM periods").fetchone()[0]

    def save(self, period: Period, is_late: bool = False) -> None:
        """Store a period, in place of any with the same id or the same end. One whose id is 0 gets a new id.

        `is_late` is for a period that is closed after later ones. It gets a negative id, so `last_closed` ignores it.
        """
        if not period.id:
            free_id_sql = "min(coalesce(min(id), 0), 0) - 1" if is_late else "max(coalesce(max(id), 0), 0) + 1"
            period = period._replace(id=self._db.execute(f"SELECT {free_id_sql} FROM periods").fetchone()[0])
        row = period.as_row()
        self._db.execute(f"INSERT OR REPLACE INTO periods VALUES ({', '.join('?' * len(row))})", row)

    def delete_all(self) -> None:
        """Delete the periods of all points."""
        self._db.execute("DELETE FROM periods")

"""Closed hours and days."""

import sqlite3
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple, Self

from ....config import DAY_MS, Span
from ....models import Totals
from ....models.operation.figures import Figures
from .serialization import Row, checked, decoding, pack_figures, pack_totals, unpack_figures, unpack_totals, with_crc


class Sending(IntEnum):
    """Where a period stands with InfluxDB."""

    WAITING = 0
    SENT = 1
    HELD = 2  # the bucket has another's there, and a person has yet to settle that
    WITHHELD = 3  # a person has chosen to keep the bucket's

    @classmethod
    def of(cls, stored: object) -> "Sending":
        """It has no checksum. If it makes no sense, the period goes out again."""
        return cls(stored) if stored in tuple(cls) else cls.WAITING


class Period(NamedTuple):
    id: int
    point: str
    span: Span
    start_ms: int
    end_ms: int
    totals: Totals
    at_end: Totals  # of all time up to its end
    flags: tuple[str, ...] = ()
    site: str | None = None  # its name then; without it, the blocks tell
    uncorrected: Totals | None = None  # as it first closed, if it has been corrected since
    figures: Figures | None = None  # None until they are derived, as after a correction
    crc: int | None = None  # as read
    sending: Sending = Sending.WAITING

    def as_row(self) -> Row:
        row = with_crc(
            *(self.id, self.point, self.span, self.start_ms, self.end_ms),
            pack_totals(self.totals),
            pack_totals(self.at_end),
            ",".join(self.flags),
            self.site,
            self.uncorrected and pack_totals(self.uncorrected),
            self.figures and pack_figures(self.figures),
        )
        return *row, int(self.sending)

    @classmethod
    def from_row(cls, row: Row) -> Self:
        """Raises Corrupt."""
        with decoding("a closed period"):
            *plain, totals, at_end, flags, site, uncorrected, figures = checked(row[:-1])
            return cls(
                *plain,
                totals=unpack_totals(totals),
                at_end=unpack_totals(at_end),
                flags=tuple(flags.split(",")) if flags else (),
                site=site,
                uncorrected=uncorrected and unpack_totals(uncorrected),
                figures=figures and unpack_figures(figures),
                crc=row[-2],
                sending=Sending.of(row[-1]),
            )


class Periods:
    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    def _where(self, condition: str, *values: int | str) -> Iterator[Period]:
        with decoding("a closed period"):
            rows = self._db.execute(f"SELECT * FROM periods WHERE {condition}", values).fetchall()
        return map(self._decoded, rows)

    def _decoded(self, row: Row) -> Period:
        return Period.from_row(row)

    def between(self, point: str, start_ms: int, end_ms: int, span: Span | None = None) -> Iterator[Period]:
        """The hours and days that touch these times, each kind in the order of time."""
        for own in [span] if span else ["hour", "day"]:
            where = "point = ? AND span = ? AND end_ms > ? AND end_ms <= ? AND start_ms <= ? ORDER BY end_ms"
            yield from self._where(where, point, own, start_ms, end_ms + 2 * DAY_MS, end_ms)

    def without_figures(self, point: str, after_ms: int, most: int) -> list[Period]:
        """Those that end next after this time. A day comes after its last hour."""
        where = "point = ? AND span = ? AND end_ms > ? AND figures IS NULL ORDER BY end_ms LIMIT ?"
        found = (one for span in ("hour", "day") for one in self._where(where, point, span, after_ms, most))
        return sorted(found, key=lambda one: one.end_ms)[:most]

    def of(self, point: str, since_ms: int = 0) -> Iterator[Period]:
        """All its hours and days, or those from a time on."""
        return self.between(point, since_ms, 2**62)

    def latest(self, point: str, span: Span, until_ms: int = 2**62) -> Period | None:
        """The last that ends by this time."""
        where = "point = ? AND span = ? AND end_ms <= ? ORDER BY end_ms DESC LIMIT 1"
        return next(self._where(where, point, span, until_ms), None)

    def last_closed(self, point: str, span: Span) -> Period | None:
        """The one that was closed last, which is not the latest in time after a clock has come back."""
        where = "id = (SELECT max(id) FROM periods WHERE point = ? AND span = ? AND id > 0)"
        return next(self._where(where, point, span), None)

    def closed_until_ms(self, point: str, time_ms: int) -> int | None:
        """The end of the closed hour or day that holds this time."""
        return max((one.end_ms for one in self.between(point, time_ms, time_ms)), default=None)

    def unsent(self, most: int) -> list[Period]:
        return list(self._where("NOT sent ORDER BY id LIMIT ?", most))

    def that_are(self, *states: Sending) -> list[Period]:
        """It reads through all periods, so it is for commands."""
        return list(self._where(f"sent IN ({', '.join('?' * len(states))}) ORDER BY end_ms, start_ms DESC", *states))

    def after(self, period_id: int, most: int) -> list[Period]:
        """Of all points, by id."""
        return list(self._where("id > ? ORDER BY id LIMIT ?", period_id, most))

    def about_how_many(self) -> int:
        return self._db.execute("SELECT coalesce(max(id), 0) FROM periods").fetchone()[0]

    def save(self, period: Period, is_late: bool = False) -> None:
        """As a new one if its id is 0. A late one does not count as the one closed last."""
        if not period.id:
            free = "min(coalesce(min(id), 0), 0) - 1" if is_late else "max(coalesce(max(id), 0), 0) + 1"
            period = period._replace(id=self._db.execute(f"SELECT {free} FROM periods").fetchone()[0])
        row = period.as_row()
        self._db.execute(f"INSERT OR REPLACE INTO periods VALUES ({', '.join('?' * len(row))})", row)

    def drop_all(self) -> None:
        self._db.execute("DELETE FROM periods")

"""The rows of closed hours and days."""

import json
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple, Self

from pydantic_core import from_json

from ...models import Totals
from ...models.operation.figures import Figures
from ..site import DAY_MS, Span
from .blocks import Row
from .checksums import Corrupt, checksum, decoding
from .database import Store

_COLUMNS = "id, point, span, start_ms, end_ms, sent, totals, at_end, crc, more"


class Sending(IntEnum):
    """Where a period stands with InfluxDB."""

    WAITING = 0
    SENT = 1
    HELD = 2  # the bucket has another's there, and a person has yet to settle that
    WITHHELD = 3  # a person has chosen to keep the bucket's


class Period(NamedTuple):
    id: int
    point: str
    span: Span
    start_ms: int
    end_ms: int
    totals: Totals
    at_end: Totals  # of all time up to its end
    flags: tuple[str, ...] = ()
    uncorrected: Totals | None = None  # as it first closed, if it has been corrected since
    sending: Sending = Sending.WAITING
    crc: int | None = None  # as read; None for a row of format 1
    site: str | None = None  # its name then; format 1 leaves that to the blocks
    figures: Figures | None = None  # None until they are derived: in format 1, and after a correction

    def as_row(self) -> Row:
        more: dict[str, object] = {"flags": self.flags} if self.flags else {}
        more |= {"uncorrected": vars(self.uncorrected)} if self.uncorrected else {}
        more |= {"site": self.site} if self.site else {}
        more |= {"figures": self.figures.as_list()} if self.figures else {}
        totals, at_end, rest = (
            json.dumps(one, separators=(",", ":")) for one in (vars(self.totals), vars(self.at_end), more)
        )
        head = self.id, self.point, self.span, self.start_ms, self.end_ms
        return *head, int(self.sending), totals, at_end, checksum(*head, totals, at_end, rest), rest

    @classmethod
    def from_row(cls, row: Row, seal: int | None = None) -> Self:
        """Raises Corrupt. `seal` is the checksum that the migration gave a row of format 1."""
        with decoding("a closed period"):
            id_, point, span, start_ms, end_ms, sent, totals, at_end, crc, rest = row
            own = id_, point, span, start_ms, end_ms, totals, at_end
            if not (seal in (None, checksum(*own)) if crc is rest is None else crc == checksum(*own, rest)):
                raise ValueError
            more, sums = from_json(rest or "{}"), [Totals(**from_json(text)) for text in (totals, at_end)]
            if crc is None:  # adding shows that they are numbers
                sums = [one + Totals() for one in sums]
            if span not in ("hour", "day") or not 0 < end_ms - start_ms <= 2 * DAY_MS:
                raise ValueError
            uncorrected = Totals(**more["uncorrected"]) if "uncorrected" in more else None
            return cls(
                id_,
                point,
                span,
                start_ms,
                end_ms,
                sums[0],
                sums[1],
                tuple(more.get("flags", ())),
                uncorrected,
                Sending(sent) if sent in tuple(Sending) else Sending.WAITING,  # it has no checksum
                crc,
                more.get("site"),
                Figures.from_list(more["figures"]) if "figures" in more else None,
            )

    def follows(self, before: "Period") -> bool:
        """Format 1 began each period with the totals that the last one ended on. That checks its rows."""
        own, chained = self.at_end, before.at_end + self.totals
        return own.count == chained.count and own.is_close(chained) and before.end_ms <= self.start_ms


def read_periods(store: Store, where: str, *values: int | str) -> Iterator[Period]:
    """Only for this package, since the condition is SQL."""
    seal = "CASE WHEN crc IS NULL THEN (SELECT crc FROM seals WHERE seals.id = -periods.id) END"
    with decoding("a closed period"):
        rows = store.db.execute(f"SELECT {_COLUMNS}, {seal} FROM periods WHERE {where}", values).fetchall()
    for row in rows:
        period = Period.from_row(row[:-1], row[-1])
        if period.crc is None:
            _check_chain(store, period)
        yield period


def _check_chain(store: Store, period: Period) -> None:
    query = f"SELECT {_COLUMNS} FROM periods WHERE point = ? AND span = ? AND end_ms = ? AND crc IS NULL"
    with decoding("a closed period"):
        row = store.db.execute(query, (period.point, period.span, period.start_ms)).fetchone()
    if row and not period.follows(Period.from_row(row)):
        raise Corrupt("a closed period is damaged")


def periods_between(store: Store, point: str, start_ms: int, end_ms: int, span: Span | None = None) -> Iterator[Period]:
    """The closed hours and days that touch these times, each kind in the order of time."""
    for own in [span] if span else ["hour", "day"]:
        where = "point = ? AND span = ? AND end_ms > ? AND end_ms <= ? AND start_ms <= ? ORDER BY end_ms"
        yield from read_periods(store, where, point, own, start_ms, end_ms + 2 * DAY_MS, end_ms)


def periods_without_figures(store: Store, point: str, after_ms: int, most: int) -> list[Period]:
    """Those that end next after this time. A day comes after its last hour."""
    where = """point = ? AND span = ? AND end_ms > ? AND NOT instr(coalesce(more, ''), '"figures":[')
        ORDER BY end_ms LIMIT ?"""
    found = (one for span in ("hour", "day") for one in read_periods(store, where, point, span, after_ms, most))
    return sorted(found, key=lambda one: one.end_ms)[:most]


def latest_period(store: Store, point: str, span: Span, until_ms: int = 2**62) -> Period | None:
    """The last that ends by this time."""
    where = "point = ? AND span = ? AND end_ms <= ? ORDER BY end_ms DESC LIMIT 1"
    return next(read_periods(store, where, point, span, until_ms), None)


def last_closed(store: Store, point: str, span: Span) -> Period | None:
    """The one that was closed last, which is not the latest in time after a clock has come back."""
    return next(
        read_periods(store, "id = (SELECT max(id) FROM periods WHERE point = ? AND span = ? AND id > 0)", point, span),
        None,
    )


def closed_until_ms(store: Store, point: str, time_ms: int) -> int | None:
    """The end of the closed hour or day that holds this time."""
    return max((one.end_ms for one in periods_between(store, point, time_ms, time_ms)), default=None)


def save_period(store: Store, period: Period, is_late: bool = False) -> None:
    """As a new one if its id is 0. A late one does not count as the one closed last."""
    if not period.id:
        free = "min(coalesce(min(id), 0), 0) - 1" if is_late else "max(coalesce(max(id), 0), 0) + 1"
        period = period._replace(id=store.db.execute(f"SELECT {free} FROM periods").fetchone()[0])
    store.db.execute(f"INSERT OR REPLACE INTO periods VALUES ({', '.join('?' * 10)})", period.as_row())

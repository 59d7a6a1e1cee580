"""Hourly and daily totals, closed once the samples have passed their end."""

import json
from collections.abc import Iterator
from datetime import tzinfo
from typing import NamedTuple

from ...models import Totals
from ..site import DAY_MS, Span, period
from .database import Store
from .history import totals_at

# Downtime gets its empty periods, but not the years that a wrong clock may jump.
_LONGEST_FILLED_GAP_MS = 400 * DAY_MS
_MOST_AT_ONCE = 1000


class Period(NamedTuple):
    id: int
    point: str
    span: Span
    start_ms: int
    end_ms: int
    totals: Totals


def close_periods(store: Store, point: str, zone: tzinfo) -> int:
    """Write the periods that are complete, and say how many. Call within a transaction."""
    latest = store.block(point, "NOT provisional", last=True)
    if latest is None:
        return 0
    closed = 0
    for span in ("hour", "day"):
        query = "SELECT end_ms, at_end FROM periods WHERE point = ? AND span = ? ORDER BY end_ms DESC LIMIT 1"
        if row := store.db.execute(query, (point, span)).fetchone():
            start_ms, at_start = row[0], Totals(**json.loads(row[1]))
        else:
            earliest_ms = store.db.execute("SELECT min(start_ms) FROM blocks WHERE point = ?", (point,)).fetchone()[0]
            start_ms = period(earliest_ms, span, zone)[0]
            at_start = totals_at(store, point, start_ms)
        for _ in range(_MOST_AT_ONCE):
            end_ms = max(period(start_ms, span, zone)[1], start_ms + 1)
            if end_ms > latest.settled_ms:
                break
            # Each begins with the totals that the last ended on, so periods always add up to the whole.
            at_end = totals_at(store, point, end_ms)
            row = (point, span, start_ms, end_ms, json.dumps(vars(at_end - at_start)), json.dumps(vars(at_end)))
            store.db.execute("INSERT INTO periods VALUES (NULL, ?, ?, ?, ?, 0, ?, ?)", row)
            start_ms, at_start, closed = end_ms, at_end, closed + 1
            if latest.start_ms - start_ms > _LONGEST_FILLED_GAP_MS:
                resumed = store.block(point, "end_ms >= ?", start_ms) or latest
                if resumed.start_ms - start_ms > _LONGEST_FILLED_GAP_MS:
                    start_ms = period(resumed.start_ms, span, zone)[0]
    return closed


def reopen_periods(store: Store, point: str, from_ms: int) -> None:
    """Drop the periods that samples from this time on belong to; they are closed again in due course."""
    store.db.execute("DELETE FROM periods WHERE point = ? AND span IN ('hour', 'day') AND end_ms > ?", (point, from_ms))


def read_periods(store: Store, where: str, *values: int | str) -> Iterator[Period]:
    query = f"SELECT id, point, span, start_ms, end_ms, totals FROM periods WHERE {where}"
    for *keys, totals in store.db.execute(query, values).fetchall():
        yield Period(*keys, totals=Totals(**json.loads(totals)))


def periods_between(store: Store, point: str, start_ms: int, end_ms: int) -> Iterator[Period]:
    """The closed hours and days that touch these times."""
    return read_periods(store, "point = ? AND end_ms > ? AND start_ms <= ?", point, start_ms, end_ms)

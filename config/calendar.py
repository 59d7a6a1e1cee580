"""Hours, days, weeks, months and years in a site's time zone. Times are milliseconds since 1970 UTC."""

from collections.abc import Iterator
from datetime import UTC, datetime, time, timedelta, tzinfo
from functools import lru_cache
from typing import Literal

Span = Literal["hour", "day"]  # the periods that are closed and stored
AnySpan = Literal["hour", "day", "month"]  # those that the rows of a table may be
CalendarSpan = Literal["quarter-hour", "hour", "day", "week", "month", "year"]
HOUR_MS = 3_600_000
DAY_MS = 24 * HOUR_MS
MAX_DAY_MS = 25 * HOUR_MS
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NAIVE_EPOCH = _EPOCH.replace(tzinfo=None)


def to_datetime(time_ms: int, zone: tzinfo = UTC) -> datetime:
    """Convert a time in milliseconds to a datetime in this zone."""
    return (_EPOCH + timedelta(milliseconds=int(time_ms))).astimezone(zone)


def to_epoch_ms(when: datetime) -> int:
    """Convert a datetime that has a zone to milliseconds."""
    return (when - _EPOCH) // timedelta(milliseconds=1)


def format_iso(time_ms: int) -> str:
    """Write a time in ISO 8601 and UTC, as in 2026-01-16T08:30:00.000Z."""
    return (_NAIVE_EPOCH + timedelta(milliseconds=int(time_ms))).isoformat("T", "milliseconds") + "Z"


def utc_offset_ms(time_ms: int, zone: tzinfo) -> int:
    """Return how far a zone's clocks are ahead of UTC at this time."""
    return (to_datetime(time_ms, zone).utcoffset() or timedelta()) // timedelta(milliseconds=1)


@lru_cache(maxsize=2048, typed=True)  # each commit asks again for the hour of every open block
def period_bounds(time_ms: int, span: CalendarSpan, zone: tzinfo) -> tuple[int, int]:
    """Return the start and end of the quarter of an hour, hour, day, week, month or year that holds this time.

    A day may have 23 or 25 hours, and a week begins on Monday.
    """
    if span in ("quarter-hour", "hour"):
        length_ms = HOUR_MS if span == "hour" else HOUR_MS // 4
        start_ms = time_ms - (time_ms + utc_offset_ms(time_ms, zone)) % length_ms
        return start_ms, start_ms + length_ms
    first_day = to_datetime(time_ms, zone).date()
    if span == "year":
        first_day = first_day.replace(month=1, day=1)
        day_after = first_day.replace(year=first_day.year + 1)
    elif span == "week":
        first_day -= timedelta(first_day.weekday())
        day_after = first_day + timedelta(7)
    elif span == "month":
        first_day = first_day.replace(day=1)
        day_after = (first_day + timedelta(31)).replace(day=1)
    else:
        day_after = first_day + timedelta(1)
    start_ms, end_ms = (to_epoch_ms(datetime.combine(day, time(), zone)) for day in (first_day, day_after))
    return start_ms, end_ms


def iter_period_ends(after_ms: int, span: CalendarSpan, zone: tzinfo) -> Iterator[int]:
    """Yield the end of every period from this time on, without end."""
    while True:
        # The maximum keeps it moving where a zone's clocks go back across midnight.
        after_ms = max(period_bounds(after_ms, span, zone)[1], after_ms + 1)
        yield after_ms

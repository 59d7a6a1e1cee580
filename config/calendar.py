"""Hours, days and months in a site's time zone. Times are milliseconds since 1970 UTC."""

from collections.abc import Iterator
from datetime import UTC, datetime, time, timedelta, tzinfo
from functools import lru_cache
from typing import Literal

Span = Literal["hour", "day"]  # what is closed
AnySpan = Literal["hour", "day", "month"]
HOUR_MS = 3_600_000
DAY_MS = 24 * HOUR_MS
LONGEST_DAY_MS = 25 * HOUR_MS
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def moment(time_ms: int, zone: tzinfo = UTC) -> datetime:
    return (_EPOCH + timedelta(milliseconds=int(time_ms))).astimezone(zone)


def milliseconds(when: datetime) -> int:
    return (when - _EPOCH) // timedelta(milliseconds=1)


def iso(time_ms: int) -> str:
    return moment(time_ms).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def utc_offset_ms(time_ms: int, zone: tzinfo) -> int:
    return (moment(time_ms, zone).utcoffset() or timedelta()) // timedelta(milliseconds=1)


@lru_cache(maxsize=2048, typed=True)  # each commit asks again for the hour of every open block
def period(time_ms: int, span: AnySpan, zone: tzinfo) -> tuple[int, int]:
    """Start and end of the hour, day or month that holds this time. A day may have 23 or 25 hours."""
    if span == "hour":
        start_ms = time_ms - (time_ms + utc_offset_ms(time_ms, zone)) % HOUR_MS
        return start_ms, start_ms + HOUR_MS
    first = moment(time_ms, zone).date()
    first = first.replace(day=1) if span == "month" else first
    following = (first + timedelta(31)).replace(day=1) if span == "month" else first + timedelta(1)
    start, end = (milliseconds(datetime.combine(day, time(), zone)) for day in (first, following))
    return start, end


def boundaries(after_ms: int, span: AnySpan, zone: tzinfo) -> Iterator[int]:
    """The end of every period from this time on."""
    while True:
        # The maximum keeps it moving where a zone's clocks go back across midnight.
        after_ms = max(period(after_ms, span, zone)[1], after_ms + 1)
        yield after_ms

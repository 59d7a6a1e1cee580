"""The period that a request to the status page asks for."""

import contextlib
import re
from collections.abc import Mapping
from datetime import date, datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

from ....common.errors import InputError
from ....config import (
    DAY_MS,
    FOREVER_MS,
    HOUR_MS,
    CalendarSpan,
    Window,
    calendar_window,
    parse_period,
    parse_window,
    period_bounds,
    to_datetime,
    to_epoch_ms,
)

# The ranges that the page offers, each with its length where it is counted back from a moment.
RANGES: dict[CalendarSpan, int] = {
    "hour": HOUR_MS,
    "day": DAY_MS,
    "week": 7 * DAY_MS,
    "month": 31 * DAY_MS,
    "year": 365 * DAY_MS,
}
_RANGES_BY_NAME: dict[str, CalendarSpan] = {span: span for span in RANGES}
_MAX_BACK_MS = 1e12  # about 30 years
_YEARS = range(1981, 2999)


class RequestedPeriod(NamedTuple):
    """A period, and the range that it was counted back by, if it was."""

    window: Window
    rolling_range: CalendarSpan | None = None


def requested_period(query: Mapping[str, str], zone: ZoneInfo, now_ms: int) -> RequestedPeriod:
    """Read the period from a request's parameters, or raise InputError.

    It is given by `period`, or by `from` and `to`, as on the command line; or by a `range` of the calendar and a `date`
    within it; or by a `range` that is counted `back` from now or from `until`.
    """
    now = to_datetime(now_ms)
    if query.get("period") and not query.keys() & {"from", "to"}:
        return RequestedPeriod(parse_period(query["period"], zone.key, now))
    if query.keys() & {"period", "from", "to"}:
        start, end = (_with_offset(query.get(key), zone, fold) for fold, key in enumerate(("from", "to")))
        return RequestedPeriod(parse_window(query.get("period") or None, start, end, zone.key, now))
    span = _RANGES_BY_NAME.get(query.get("range", "day"))
    back = query.get("back", "0")
    if span is None or not re.fullmatch("[0-9]{1,6}", back) or int(back) * RANGES[span] > _MAX_BACK_MS:
        raise InputError(f"range is one of {', '.join(RANGES)}, and back counts up to 30 years of them")
    if "date" in query:
        return RequestedPeriod(calendar_window(_parse_date(query["date"]), span, zone))
    until_ms = _parse_until_ms(query["until"], zone) if query.get("until") else FOREVER_MS
    return RequestedPeriod(_counted_back(span, int(back), until_ms, zone, now_ms), span)


def calendar_range(window: Window, zone: ZoneInfo) -> CalendarSpan | None:
    """Return whether a window is a day, a week, a month or a year of the calendar."""
    return next(
        (span for span in RANGES if span != "hour" and period_bounds(window.start_ms, span, zone) == window), None
    )


def _counted_back(span: CalendarSpan, back: int, until_ms: int, zone: ZoneInfo, now_ms: int) -> Window:
    """Return the range that ends now or at `until_ms`, or the one `back` ranges earlier.

    From the end of a day, week, month or year, these are those of the calendar.
    """
    if until_ms <= now_ms and period_bounds(until_ms, span, zone)[0] == until_ms and span != "hour":
        window = Window(until_ms, until_ms)
        for _ in range(back + 1):
            window = Window(*period_bounds(window.start_ms - 1, span, zone))
        return window
    end_ms = min(until_ms - 1, now_ms) - back * RANGES[span]
    if span == "hour":
        return Window(end_ms - HOUR_MS, end_ms)
    rows = "day" if span == "year" else "hour"  # a longer range is cut at their ends, whose totals need no samples
    return Window(*(period_bounds(edge_ms, rows, zone)[1] for edge_ms in (end_ms - RANGES[span], end_ms)))


def _with_offset(text: str | None, zone: ZoneInfo, fold: int) -> str | None:
    """Add the offset to a time from the page's fields or charts. An hour that comes twice is then taken whole."""
    if text and re.fullmatch(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d)?", text):
        with contextlib.suppress(ValueError):
            return datetime.fromisoformat(text).replace(tzinfo=zone, fold=fold).isoformat()
    return text


def _parse_date(text: str) -> date:
    with contextlib.suppress(ValueError):
        if (day := date.fromisoformat(text)).year in _YEARS:
            return day
    raise InputError("date is a day such as 2026-01-16")


def _parse_until_ms(text: str, zone: ZoneInfo) -> int:
    with contextlib.suppress(ValueError):
        if (when := datetime.fromisoformat(text)).year in _YEARS:
            return to_epoch_ms(when if when.tzinfo else when.replace(tzinfo=zone))
    raise InputError("until is a time such as 2026-01-16T00:00")

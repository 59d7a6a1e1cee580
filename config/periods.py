"""The period that a result is asked for, and reading it from what people type.

The command line, the status page and Python all take their periods from here, so that a name means the same to each.
"""

import re
from collections.abc import Iterable
from datetime import UTC, date, datetime, time, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from ..common.errors import InputError
from .calendar import CalendarSpan, format_iso, period_bounds, to_epoch_ms

FOREVER_MS = 2**62
PERIOD_EXAMPLES = "2026, 2026-01, 2026-01-15, today, yesterday, or this- or last- with week, month or year"

_DAYS_BACK = {"today": 0, "heute": 0, "yesterday": 1, "gestern": 1}
_RELATIVE_SPANS: dict[str, CalendarSpan] = {"week": "week", "month": "month", "year": "year"}
_YEARS = range(1901, 3000)


class Window(NamedTuple):
    """The time from a start up to an end, either of which may be open.

    Energy is cut exactly at both. A replay also shows a sample that lies on the end.
    """

    start_ms: int = -FOREVER_MS
    end_ms: int = FOREVER_MS

    @property
    def length_s(self) -> float:
        """The length in seconds."""
        return (self.end_ms - self.start_ms) / 1000

    def overlap(self, other: "Window") -> "Window | None":
        """Return the time that both windows hold, or None if there is none."""
        start_ms, end_ms = max(self.start_ms, other.start_ms), min(self.end_ms, other.end_ms)
        return Window(start_ms, end_ms) if start_ms < end_ms else None

    def contains(self, other: "Window") -> bool:
        """Return whether all of the other window lies within this one."""
        return self.start_ms <= other.start_ms and other.end_ms <= self.end_ms

    def clipped_to(self, bounds: "Window") -> "Window":
        """Return the part of this window that lies within the bounds. It may have no length."""
        start_ms = min(max(self.start_ms, bounds.start_ms), bounds.end_ms)
        return Window(start_ms, max(min(self.end_ms, bounds.end_ms), start_ms))

    def without(self, others: "Iterable[Window]") -> "list[Window]":
        """Return the parts of this window that none of the others holds, in the order of time."""
        parts, position_ms = [], self.start_ms
        for other in (*sorted(others), Window(self.end_ms, self.end_ms)):
            if part := Window(position_ms, other.start_ms).overlap(self):
                parts.append(part)
            position_ms = max(position_ms, other.end_ms)
        return parts

    def closed_by(self, *recorded: "Window | None") -> "Window":
        """Return this window with each open end replaced by that of the recorded times, if there are any."""
        if not any(recorded):
            return self
        first_ms, last_ms = Window.spanning(*filter(None, recorded))
        start_ms = first_ms if self.start_ms == -FOREVER_MS else self.start_ms
        return Window(start_ms, last_ms if self.end_ms == FOREVER_MS else self.end_ms)

    @classmethod
    def spanning(cls, *windows: "Window") -> "Window":
        """Return the shortest window that holds all of these."""
        return cls(min(window.start_ms for window in windows), max(window.end_ms for window in windows))

    def as_dict(self, timezone: str) -> dict[str, str | None]:
        """Return the window as the key `period` of JSON has it. An open end is None."""
        start, end = (None if abs(at_ms) == FOREVER_MS else format_iso(at_ms) for at_ms in self)
        return {"start": start, "end": end, "timezone": timezone}


def parse_window(
    period: str | None, start: str | None, end: str | None, timezone: str, now: datetime | None = None
) -> Window:
    """Return the window of --period, or of --from and --to, in a site's time zone. Raise InputError."""
    if period is not None:
        if start or end:
            raise InputError("--period says both where the period begins and where it ends; leave out --from and --to")
        return parse_period(period, timezone, now)
    start_ms = parse_time_ms("--from", start, timezone, now) if start else -FOREVER_MS
    end_ms = parse_time_ms("--to", end, timezone, now) if end else FOREVER_MS
    if end_ms <= start_ms:
        raise InputError("--to must be later than --from")
    return Window(start_ms, end_ms)


def parse_period(text: str, timezone: str, now: datetime | None = None) -> Window:
    """Return the year, month, week or day of the calendar that a text names. A week begins on Monday."""
    zone = ZoneInfo(timezone)
    today = (now or datetime.now(UTC)).astimezone(zone).date()
    name = text.strip().lower()
    relative = re.fullmatch(r"(this|last)[-_ ](\w+)", name)
    if relative and (span := _RELATIVE_SPANS.get(relative[2])):
        present = calendar_window(today, span, zone)
        return present if relative[1] == "this" else Window(*period_bounds(present.start_ms - 1, span, zone))
    try:
        first_day, span = _parse_date(name, today)
    except ValueError:
        raise InputError(f"--period: cannot read {text}; write {PERIOD_EXAMPLES}") from None
    if first_day.year not in _YEARS:
        raise InputError(f"--period: {text} is too far from now; check the year")
    return calendar_window(first_day, span, zone)


def calendar_window(day: date, span: CalendarSpan, zone: ZoneInfo) -> Window:
    """Return the day, week, month or year that holds a date."""
    noon = datetime.combine(day, time(12), zone)  # some zones have days without a midnight
    return Window(*period_bounds(to_epoch_ms(noon), span, zone))


def parse_time_ms(flag: str, text: str, timezone: str, now: datetime | None = None) -> int:
    """Parse the time given for `flag`, which is in `timezone` unless it has an offset. Raise InputError."""
    zone = ZoneInfo(timezone)
    try:
        parsed = parse_time(text, (now or datetime.now(UTC)).astimezone(zone))
    except ValueError:
        raise InputError(
            f"{flag}: cannot read {text}; write it as 2026-01-15, '15.01.2026 08:00', 2026-01 or yesterday"
        ) from None
    if parsed.year not in _YEARS:
        raise InputError(f"{flag}: {text} is too far from now; check the year")
    if parsed.tzinfo is None:
        parsed = parsed.replace(tzinfo=zone)
        # A midnight that is skipped or repeated still begins its day.
        is_ambiguous = parsed.utcoffset() != parsed.replace(fold=1).utcoffset() and parsed.time() != time()
        if is_ambiguous:
            raise InputError(f"{flag}: {text} falls in a change of {timezone}'s clocks; add its offset, as in +01:00")
    return to_epoch_ms(parsed)


def has_time_of_day(text: str) -> bool:
    """Return whether a typed time has more than a date, or is "now"."""
    return bool(re.search(r"(?i)\S[ T]+\d|^\s*(now|jetzt)\s*$", text))


def parse_time(text: str, now: datetime) -> datetime:
    """Parse a time in ISO or German form, or a word such as now or yesterday. Raise ValueError if it is none.

    The result has a zone only if the text has one, or means now. A day, a month or a year means its start.
    """
    text = text.strip()
    if text.lower() in ("now", "jetzt"):
        return now.astimezone(UTC)
    day, _, time_of_day = text.partition(" ")
    if not re.search(r"\dT\d", day, re.IGNORECASE):
        day = str(_parse_date(day.lower(), now.date())[0])
    time_of_day = re.sub(r"^(?=[0-9]:)", "0", time_of_day.strip())  # 8:00 becomes 08:00
    return datetime.fromisoformat(f"{day} {time_of_day}".strip())


def _parse_date(text: str, today: date) -> tuple[date, CalendarSpan]:
    """Return the first day of the year, month, week or day that a text in lower case names, and which of these it is.

    Raise ValueError if it names none.
    """
    text = text.removesuffix(",")
    if text in _DAYS_BACK:
        return today - timedelta(_DAYS_BACK[text]), "day"
    if re.fullmatch(r"\d{4}", text):
        return date(int(text), 1, 1), "year"
    if month := re.fullmatch(r"(?P<year>\d{4})[-/](?P<month>\d\d?)", text) or re.fullmatch(
        r"(?P<month>\d\d?)[./](?P<year>\d{4})", text
    ):
        return date(int(month["year"]), int(month["month"]), 1), "month"
    if dotted := re.fullmatch(r"(\d\d?)\.(\d\d?)\.(\d{4}|\d\d)", text):
        year = dotted[3] if len(dotted[3]) == 4 else f"20{dotted[3]}"
        return date(int(year), int(dotted[2]), int(dotted[1])), "day"
    is_week = re.fullmatch(r"\d{4}-?w\d\d", text)
    return date.fromisoformat(text.upper()), "week" if is_week else "day"

"""Numbers, durations and times as people type them."""

import math
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import typer

if TYPE_CHECKING:
    from datetime import datetime

_SECONDS = {"d": 86_400, "h": 3600, "min": 60, "m": 60, "sec": 1, "s": 1}
_LENGTH = r"([\d.,]+) ?(d|h|min|m|sec|s) ?"
_DAYS_BACK = {"today": 0, "heute": 0, "yesterday": 1, "gestern": 1}


def decimal(text: str) -> float:
    """With a point or a comma. Raises ValueError with the cause."""
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text.strip()):
        raise ValueError(f"{text} can be read two ways; write {text.replace(',', '')} or {text.replace(',', '.')}")
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        raise ValueError(f"{text} is no number") from None
    if not math.isfinite(value):
        raise ValueError("give a finite number")
    return value


def seconds(text: str) -> float:
    """A number of them, or such as 90s, 10min, 1h30m and 2d."""
    if re.fullmatch(f"({_LENGTH}){{1,4}}", text.strip().lower()):
        return sum(decimal(count) * _SECONDS[unit] for count, unit in re.findall(_LENGTH, text.lower()))
    return decimal(text)


def number(flag: str, metavar: str, help: str, low: float | None = None, high: float | None = None) -> Any:
    """An option. With the metavar S, it is a duration."""
    read: Callable[[str], float] = seconds if metavar == "S" else decimal

    def parse(text: str | float) -> float:
        try:
            value = read(text) if isinstance(text, str) else text
        except ValueError as error:
            raise typer.BadParameter(str(error)) from None
        if low is not None and value < low:
            raise typer.BadParameter(f"give at least {low:g}")
        if high is not None and value > high:
            raise typer.BadParameter(f"give at most {high:g}")
        return value

    return typer.Option(flag, metavar=metavar, help=help, parser=parse)


def when(text: str, now: "datetime") -> "datetime":
    """It has a zone only if the text has one. A day or a month means its start. Raises ValueError."""
    from datetime import UTC, datetime, timedelta

    text = text.strip()
    if text.lower() in ("now", "jetzt"):
        return now.astimezone(UTC)
    day, _, clock = text.partition(" ")
    if day.lower() in _DAYS_BACK:
        day = str(now.date() - timedelta(days=_DAYS_BACK[day.lower()]))
    elif dotted := re.fullmatch(r"(?:(\d\d?)\.)?(\d\d?)\.(\d{4}),?|(\d\d?)\.(\d\d?)\.(\d\d),?", day):
        of_month, month, year = dotted.groups()[:3] if dotted[2] else (dotted[4], dotted[5], f"20{dotted[6]}")
        day = f"{year}-{month:0>2}-{of_month or 1:0>2}"
    elif re.fullmatch(r"\d{4}(-\d\d)?", day):
        day = f"{day}-01-01"[:10]
    return datetime.fromisoformat(f"{day} {re.sub(r'^(?=[0-9]:)', '0', clock.strip())}".strip())

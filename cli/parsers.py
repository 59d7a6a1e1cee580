"""The typer options for numbers and durations, and the parser for times as people type them."""

import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Any

import typer

from ..common.numbers import parse_duration_s, parse_number

_DAYS_BACK = {"today": 0, "heute": 0, "yesterday": 1, "gestern": 1}


def number_option(flag: str, metavar: str, help: str, low: float | None = None, high: float | None = None) -> Any:
    """Return a typer option for a number from `low` to `high`. With the metavar S, it is a duration."""
    parse_text: Callable[[str], float] = parse_duration_s if metavar == "S" else parse_number

    def parse(text: str | float) -> float:
        try:
            value = parse_text(text) if isinstance(text, str) else text
        except ValueError as error:
            raise typer.BadParameter(str(error)) from None
        if low is not None and value < low:
            raise typer.BadParameter(f"give at least {low:g}")
        if high is not None and value > high:
            raise typer.BadParameter(f"give at most {high:g}")
        return value

    return typer.Option(flag, metavar=metavar, help=help, parser=parse)


def parse_time(text: str, now: datetime) -> datetime:
    """Parse a time in ISO or German form, or a word such as now or yesterday. Raise ValueError if it is none.

    The result has a zone only if the text has one, or means now. A day, a month or a year means its start.
    """
    text = text.strip()
    if text.lower() in ("now", "jetzt"):
        return now.astimezone(UTC)
    day, _, time_of_day = text.partition(" ")
    if day.lower() in _DAYS_BACK:
        day = str(now.date() - timedelta(days=_DAYS_BACK[day.lower()]))
    elif dotted := re.fullmatch(r"(?:(\d\d?)\.)?(\d\d?)\.(\d{4}),?|(\d\d?)\.(\d\d?)\.(\d\d),?", day):
        if dotted[2]:  # 15.01.2026 or 01.2026
            day_of_month, month, year = dotted.groups()[:3]
        else:  # 15.01.26
            day_of_month, month, year = dotted[4], dotted[5], f"20{dotted[6]}"
        day = f"{year}-{month:0>2}-{day_of_month or 1:0>2}"
    elif re.fullmatch(r"\d{4}(-\d\d)?", day):
        day = f"{day}-01-01"[:10]
    time_of_day = re.sub(r"^(?=[0-9]:)", "0", time_of_day.strip())  # 8:00 becomes 08:00
    return datetime.fromisoformat(f"{day} {time_of_day}".strip())


def text_option(flag: str, metavar: str, help: str) -> Any:
    """Return a typer option with the given flag, whose value needs no parser of ours."""
    return typer.Option(flag, metavar=metavar, help=help)

"""Which columns of a table hold the time. There may be one clock for all, or one for each channel."""

import re
from itertools import pairwise
from typing import Any

import polars as pl

from ..tables import CLOCK, Table, is_value, parts_of
from .doubts import Candidate, Doubt
from .names import meaning, name_words
from .questions import OpenQuestions, ask

Clock = tuple[int, ...]  # one column; or date, time of day and perhaps AM or PM; or year, month, day, hour, …

_TIME_NAMES = (
    r"time|zeit|date|datum|epoch|elapsed|unix|\b(tid|tijd|czas|cas|temps|tiempo|hora|heure|ora|klokken|aika)\b"
)
_TIME_NAMES += r"|^(ts|t|s|sec|seconds|sekunden|minutes|hours)$|^(ts|t) (s|ms|min|h|d|sec|utc)$"
_DURATIONS = r"transit|lauf|run|up ?time|operat|betrieb|delta|delay"
_FIELDS = ("year|yyyy|yy|yr|jahr", "month|mon|mo|mm|monat", "day|dd|dy|tag", "hour|hh|hr|h|stunde|std")
_FIELDS += ("minute|min|mi|mm|mn", "second|sec|ss|s|sekunde|sek")


def find_clocks(table: Table, given: list[str]) -> list[Clock]:
    cells = [[row[column] for row in table.head if row[column]] for column in range(len(table.labels))]
    kinds = [_kind(own[:50]) for own in cells]
    if named := [column for name in given if (column := _given(table, name)) is not None]:
        return _named_clocks(table, named, kinds, cells)
    starts = _dated(table, kinds, cells)
    if not starts and (fields := _in_fields(table)):
        return [fields]
    if not starts:
        starts = [kinds.index("date")] if "date" in kinds else _by_name(table, cells)
    clocks = [_completed(table, start, kinds, cells) for start in starts]
    if len(clocks) > 1 and not _is_per_channel(clocks, cells):
        clocks = _likeliest(clocks, kinds)
    if not clocks:
        raise _question(table, Doubt.NO_TIME_COLUMN)
    return clocks


def _likeliest(clocks: list[Clock], kinds: list[str]) -> list[Clock]:
    """One of several clocks for the same rows; none if they have only the name of a time."""
    if moments := [clock for clock in clocks if kinds[clock[0]] == "moment"]:
        return moments[:1]
    return clocks[:1] if kinds[clocks[0][0]] else []


def _named_clocks(table: Table, named: list[int], kinds: list[str], cells: list[list[str]]) -> list[Clock]:
    """What --time names: year, month, day and so on; the parts of one clock; or several clocks."""
    if len(named) > 2 and kinds[named[0]] != "date":
        return [tuple(named)]
    starts = [column for column in named if kinds[column] in ("moment", "date")] or named[:1]
    if len(starts) == 1 and len(named) > 1:
        return [_with_half(table, (*starts, *(column for column in named if column not in starts)))]
    return [_completed(table, start, kinds, cells) for start in starts]


def _dated(table: Table, kinds: list[str], cells: list[list[str]]) -> list[int]:
    """The columns with a date whose time of day is in the same cell, or in a column of its own."""
    dated = [column for column, kind in enumerate(kinds) if kind == "moment" or (kind == "date" and "clock" in kinds)]
    # InfluxDB's _start and _stop are the same in every row.
    moving = [column for column in dated if kinds[column] == "date" or len(set(cells[column])) > 1] or dated[-1:]
    return [column for column in moving if table.labels[column] not in ("_start", "_stop")]


def clock_of(column: int, clocks: list[Clock], width: int) -> Clock:
    """Each channel follows its time, unless the table begins with a channel and ends with a time."""
    if clocks[0][0] > 0 and clocks[-1][-1] == width - 1:
        return next((clock for clock in clocks if clock[0] > column), clocks[-1])
    return next((clock for clock in reversed(clocks) if clock[0] < column), clocks[0])


def _given(table: Table, name: str) -> int | None:
    """None if this file lacks it; another of the campaign may have it."""
    if len(found := table.columns_called(name)) > 1:
        raise _question(
            table, Doubt.SEVERAL_TIME_COLUMNS, name=name, numbers=" or ".join(str(one + 1) for one in found)
        )
    return found[0] if found else None


def _kind(cells: list[str]) -> str:
    """A "clock" is a time of day, a "date" has none, and a "moment" has both; "" for anything else."""
    if 2 * sum(
        bool(re.fullmatch(rf"(1899-12-3\d[ T])?{CLOCK}( ?[ap]\.m\.)?", cell, re.IGNORECASE)) for cell in cells
    ) > len(cells):
        return "clock"
    likely = [
        cell
        for cell in cells
        if len(cell) > 5 and not re.fullmatch(r"[-+]?\d*[.,]?\d*|\d+ \d+ \d+|\d{1,3}\.\d{3}.*", cell)
    ]
    if 2 * len(likely) <= len(cells):
        return ""
    parts = parts_of(pl.Series(likely, dtype=pl.String))
    dates = parts["a"].count()
    midnights = (
        sum(bool(re.search(r"[ T]00:00:00$", cell)) for cell in likely)
        + parts["hour"].null_count()
        - parts["a"].null_count()
    )
    return "date" if midnights > 0.8 * len(cells) else "moment" if 2 * dates > len(cells) else ""


def _completed(table: Table, start: int, kinds: list[str], cells: list[list[str]]) -> Clock:
    """A date with its time of day."""
    if kinds[start] != "date":
        return _with_half(table, (start,))
    clocks = [column for column, kind in enumerate(kinds) if kind == "clock"]
    is_daily = 2 * len(set(cells[start])) > len(cells[start])
    if not (clocks or is_daily):
        clocks = [
            column for column in (start + 1, start - 1) if 0 <= column < len(cells) and _is_dotted_clock(cells[column])
        ]
    if clocks:
        return _with_half(table, (start, min(clocks, key=lambda column: abs(column - start - 0.1))))
    if is_daily:
        return (start,)
    raise _question(table, Doubt.DATE_ALONE, name=table.label(start))


def _with_half(table: Table, clock: Clock) -> Clock:
    following = [row[clock[-1] + 1].upper().replace(".", "") for row in table.head if len(row) > clock[-1] + 1]
    return (*clock, clock[-1] + 1) if following and set(following) <= {"AM", "PM"} else clock


def _is_dotted_clock(cells: list[str]) -> bool:
    """11.05, as in Denmark. Unlike a reading, it moves one way."""
    found = [re.fullmatch(r"([01]?\d|2[0-4])[.h]([0-5]\d)(?:\.([0-5]\d))?", cell) for cell in cells]
    times = [[int(part or 0) for part in one.groups()] for one in found if one]
    rises = sum(one < two for one, two in pairwise(times))
    return len(times) > 0.9 * len(cells) and max(rises, sum(one > two for one, two in pairwise(times))) >= 0.8 * (
        len(times) - 1
    )


def _in_fields(table: Table) -> Clock:
    """Year, month, day, hour and what follows, each in a column."""
    columns: list[int] = []
    for pattern in _FIELDS:
        fits = (
            at
            for at, label in enumerate(table.labels)
            if at not in columns and re.fullmatch(f"({pattern})s?", name_words(label))
        )
        if (column := next(fits, None)) is None:
            break
        columns.append(column)
    return tuple(columns) if len(columns) >= 3 else ()


def _by_name(table: Table, cells: list[list[str]]) -> list[int]:
    words = [name_words(label) for label in table.labels]
    return [
        column
        for column, own in enumerate(words)
        if cells[column]
        and re.search(_TIME_NAMES, own)
        and not re.search(_DURATIONS, own)
        and (own.split()[0] in ("ts", "sec", "t", "s") or meaning(own).role not in ("flow", "supply", "return"))
    ]


def _is_per_channel(clocks: list[Clock], cells: list[list[str]]) -> bool:
    """Numbers stand between any two, and each clock moves on from row to row."""
    has_numbers = [2 * sum(map(is_value, own[:20])) > len(own[:20]) for own in cells]
    moments = [list(zip(*(cells[column] for column in clock), strict=False)) for clock in clocks]
    return all(any(has_numbers[max(one) + 1 : min(two)]) for one, two in pairwise(clocks)) and all(
        len(set(own)) > 0.8 * len(own) for own in moments
    )


def _question(table: Table, doubt: Doubt, **facts: Any) -> OpenQuestions:
    first = table.head[0] if table.head else [""] * len(table.labels)
    candidates = tuple(
        Candidate(label, (f"begins with {cell[:40]}",)) for label, cell in zip(table.labels, first, strict=True) if cell
    )
    return OpenQuestions(table.path, [ask(doubt, candidates=candidates, **facts)])

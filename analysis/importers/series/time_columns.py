"""Find the columns of a table that hold the time.

A time may take several columns, which together are one `TimeColumns`. A table has one of these for all its series, or
one for each.
"""

import re
from itertools import pairwise
from typing import Any

import polars as pl

from ..tables import TIME_OF_DAY_PATTERN, DataTable, find_stated_unit, is_value_cell, split_datetimes
from .doubts import AnswerCandidate, Doubt
from .names import interpret_name, name_words
from .questions import OpenQuestions, make_question

# One column; or date, time of day and perhaps AM or PM; or year, month, day, hour and so on.
TimeColumns = tuple[int, ...]

_TIME_NAMES = (
    r"time|zeit|date|datum|epoch|elapsed|unix|\b(tid|tijd|czas|cas|temps|tiempo|hora|heure|ora|klokken|aika)\b"
)
_TIME_NAMES += r"|^(ts|t|s|sec|seconds|sekunden|minutes|hours)$|^(ts|t) (s|ms|min|h|d|sec|utc)$"
_DURATION_NAMES = r"transit|lauf|run|up ?time|operat|betrieb|delta|delay"
_FIELD_NAMES = ("year|yyyy|yy|yr|jahr", "month|mon|mo|mm|monat", "day|dd|dy|tag", "hour|hh|hr|h|stunde|std")
_FIELD_NAMES += ("minute|min|mi|mm|mn", "second|sec|ss|s|sekunde|sek")


def find_time_columns(table: DataTable, given: list[str]) -> list[TimeColumns]:
    """Return a table's sets of time columns, or raise OpenQuestions. `given` holds the names from --time."""
    cells = _head_cells(table)
    kinds = [_cell_kind(column_cells[:50]) for column_cells in cells]
    lookups = [_find_given_column(table, name) for name in given]
    named = [column for column in lookups if column is not None]
    if named:
        return _from_given_columns(table, named, kinds, cells)
    starts = _dated_columns(table, kinds, cells)
    if not starts and (fields := _date_field_columns(table)):
        return [fields]
    if not starts:
        starts = [kinds.index("date")] if "date" in kinds else _columns_named_as_time(table, cells)
    column_sets = [_add_time_of_day(table, start, kinds, cells) for start in starts]
    if len(column_sets) > 1 and not _is_per_channel(column_sets, cells):
        column_sets = _likeliest(column_sets, kinds)
    if not column_sets:
        raise _question_error(table, Doubt.NO_TIME_COLUMN if _possible_time_columns(table) else Doubt.NO_TIME_AT_ALL)
    return column_sets


def has_no_time(table: DataTable) -> bool:
    """Return whether no column is named as a time, looks like one, or counts the rows."""
    cells = _head_cells(table)
    if _date_field_columns(table) or _columns_named_as_time(table, cells):
        return False
    return not any(
        _cell_kind(cells[column][:50]) or _counts_rows(cells[column]) for column in _possible_time_columns(table)
    )


def _head_cells(table: DataTable) -> list[list[str]]:
    return [[row[column] for row in table.head if row[column]] for column in range(len(table.labels))]


def _counts_rows(cells: list[str]) -> bool:
    numbers = [int(cell) for cell in cells if cell.isdecimal()]
    return 2 * sum(after - before == 1 for before, after in pairwise(numbers)) > len(cells)


def _possible_time_columns(table: DataTable) -> list[int]:
    """Return the columns whose names do not say that they hold a flow, a temperature, a volume or a heat."""
    statements = [find_stated_unit(table, column) for column in range(len(table.labels))]
    roles = [interpret_name(stated.bare_name, stated.unit and stated.unit.quantity).role for stated in statements]
    return [column for column, role in enumerate(roles) if role in ("", "other")]


def _likeliest(column_sets: list[TimeColumns], kinds: list[str]) -> list[TimeColumns]:
    """Keep one of several times for the same rows, or none if only their names suggest a time."""
    if datetimes := [column_set for column_set in column_sets if kinds[column_set[0]] == "datetime"]:
        return datetimes[:1]
    return column_sets[:1] if kinds[column_sets[0][0]] else []


def _from_given_columns(
    table: DataTable, named: list[int], kinds: list[str], cells: list[list[str]]
) -> list[TimeColumns]:
    """Group the columns that --time names.

    They are year, month, day and so on; the pieces of one time; or several times.
    """
    if len(named) > 2 and kinds[named[0]] != "date":
        return [tuple(named)]
    starts = [column for column in named if kinds[column] in ("datetime", "date")] or named[:1]
    if len(starts) == 1 and len(named) > 1:
        return [_add_am_pm(table, (*starts, *(column for column in named if column not in starts)))]
    return [_add_time_of_day(table, start, kinds, cells) for start in starts]


def _dated_columns(table: DataTable, kinds: list[str], cells: list[list[str]]) -> list[int]:
    """Return the columns with a date whose time of day is in the same cell, or in a column of its own."""
    dated = [
        column for column, kind in enumerate(kinds) if kind == "datetime" or (kind == "date" and "time of day" in kinds)
    ]
    # InfluxDB's _start and _stop are the same in every row.
    moving = [column for column in dated if kinds[column] == "date" or len(set(cells[column])) > 1] or dated[-1:]
    return [column for column in moving if table.labels[column] not in ("_start", "_stop")]


def time_columns_for(column: int, column_sets: list[TimeColumns], width: int) -> TimeColumns:
    """Return the time columns that belong to a column of values.

    They stand before it, unless the table begins with values and ends with a time.
    """
    if column_sets[0][0] > 0 and column_sets[-1][-1] == width - 1:
        return next((column_set for column_set in column_sets if column_set[0] > column), column_sets[-1])
    return next((column_set for column_set in reversed(column_sets) if column_set[0] < column), column_sets[0])


def _find_given_column(table: DataTable, name: str) -> int | None:
    """Return the column of this name, or None if this file lacks it, since another file may have it."""
    columns = table.find_columns(name)
    if len(columns) > 1:
        numbers = " or ".join(str(column + 1) for column in columns)
        raise _question_error(table, Doubt.SEVERAL_TIME_COLUMNS, name=name, numbers=numbers)
    return columns[0] if columns else None


def _cell_kind(cells: list[str]) -> str:
    """Return what most of these cells hold: "time of day", "date", "datetime" for both, or "" for anything else."""
    # A workbook puts a time of day on its day zero, at the end of 1899.
    time_of_day = rf"(1899-12-3\d[ T])?{TIME_OF_DAY_PATTERN}( ?[ap]\.m\.)?"
    if 2 * sum(bool(re.fullmatch(time_of_day, cell, re.IGNORECASE)) for cell in cells) > len(cells):
        return "time of day"
    possible_dates = [
        cell
        for cell in cells
        if len(cell) > 5 and not re.fullmatch(r"[-+]?\d*[.,]?\d*|\d+ \d+ \d+|\d{1,3}\.\d{3}.*", cell)
    ]
    if 2 * len(possible_dates) <= len(cells):
        return ""
    parts = split_datetimes(pl.Series(possible_dates, dtype=pl.String))
    date_count = parts["a"].count()
    midnight_count = (
        sum(bool(re.search(r"[ T]00:00:00$", cell)) for cell in possible_dates)
        + parts["hour"].null_count()
        - parts["a"].null_count()
    )
    if midnight_count > 0.8 * len(cells):
        return "date"
    return "datetime" if 2 * date_count > len(cells) else ""


def _add_time_of_day(table: DataTable, start: int, kinds: list[str], cells: list[list[str]]) -> TimeColumns:
    """Return the column `start` together with the nearest time of day, if it holds only a date."""
    if kinds[start] != "date":
        return _add_am_pm(table, (start,))
    time_of_day_columns = [column for column, kind in enumerate(kinds) if kind == "time of day"]
    is_daily = 2 * len(set(cells[start])) > len(cells[start])
    if not (time_of_day_columns or is_daily):
        time_of_day_columns = [
            column
            for column in (start + 1, start - 1)
            if 0 <= column < len(cells) and _is_dotted_time_of_day(cells[column])
        ]
    if time_of_day_columns:
        return _add_am_pm(table, (start, min(time_of_day_columns, key=lambda column: abs(column - start - 0.1))))
    if is_daily:
        return (start,)
    raise _question_error(table, Doubt.DATE_ONLY, name=table.label(start))


def _add_am_pm(table: DataTable, column_set: TimeColumns) -> TimeColumns:
    """Add the next column if it holds only AM and PM."""
    following = [
        row[column_set[-1] + 1].upper().replace(".", "") for row in table.head if len(row) > column_set[-1] + 1
    ]
    return (*column_set, column_set[-1] + 1) if following and set(following) <= {"AM", "PM"} else column_set


def _is_dotted_time_of_day(cells: list[str]) -> bool:
    """Return whether the cells are times such as 11.05, as in Denmark. Unlike a reading, these move one way."""
    matches = [re.fullmatch(r"([01]?\d|2[0-4])[.h]([0-5]\d)(?:\.([0-5]\d))?", cell) for cell in cells]
    times = [[int(part or 0) for part in match.groups()] for match in matches if match]
    rises = sum(before < after for before, after in pairwise(times))
    falls = sum(before > after for before, after in pairwise(times))
    return len(times) > 0.9 * len(cells) and max(rises, falls) >= 0.8 * (len(times) - 1)


def _date_field_columns(table: DataTable) -> TimeColumns:
    """Return the columns of year, month, day, hour and so on, if each has its own."""
    columns: list[int] = []
    for pattern in _FIELD_NAMES:
        fits = (
            index
            for index, label in enumerate(table.labels)
            if index not in columns and re.fullmatch(f"({pattern})s?", name_words(label))
        )
        if (column := next(fits, None)) is None:
            break
        columns.append(column)
    return tuple(columns) if len(columns) >= 3 else ()


def _columns_named_as_time(table: DataTable, cells: list[list[str]]) -> list[int]:
    names = [name_words(label) for label in table.labels]
    return [
        column
        for column, name in enumerate(names)
        if cells[column]
        and re.search(_TIME_NAMES, name)
        and not re.search(_DURATION_NAMES, name)
        and (
            name.split()[0] in ("ts", "sec", "t", "s") or interpret_name(name).role not in ("flow", "supply", "return")
        )
    ]


def _is_per_channel(column_sets: list[TimeColumns], cells: list[list[str]]) -> bool:
    """Return whether each series has its own time: numbers stand between any two, and each moves on from row to row."""
    has_numbers = [2 * sum(map(is_value_cell, column_cells[:20])) > len(column_cells[:20]) for column_cells in cells]
    times_by_set = [list(zip(*(cells[column] for column in column_set), strict=False)) for column_set in column_sets]
    has_numbers_between = all(any(has_numbers[max(left) + 1 : min(right)]) for left, right in pairwise(column_sets))
    return has_numbers_between and all(len(set(times)) > 0.8 * len(times) for times in times_by_set)


def _question_error(table: DataTable, doubt: Doubt, **facts: Any) -> OpenQuestions:
    first_row = table.head[0] if table.head else [""] * len(table.labels)
    candidates = tuple(
        AnswerCandidate(table.label(column), (f"begins with {first_row[column][:40]}",))
        for column in _possible_time_columns(table)
        if first_row[column]
    )
    return OpenQuestions(table.path, [make_question(doubt, candidates=candidates, **facts)])

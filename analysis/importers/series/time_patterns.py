"""Read times by a pattern that the user gives, as for strptime.

Loggers often store a time's fields as numbers: 940 is 09:40, and 2400 is the midnight that ends the day.
"""

import re
from collections.abc import Sequence

import polars as pl

from ....config import DAY_MS

_DIGIT_COUNTS = {"%Y": 4, "%y": 2, "%m": 2, "%d": 2, "%j": 3, "%H": 2, "%M": 2, "%S": 2}
_FIELD_RUN = r"(?:%[a-zA-Z])+"  # fields with nothing between them


def has_date(pattern: str) -> bool:
    """Return whether a pattern has any part of a date, and not only a time of day."""
    return bool(re.search(r"%[-_0]?[YyCGgmbBhdejaAwuUWVDxFvcs+]", pattern))


def has_zone(pattern: str) -> bool:
    """Return whether the times of a pattern state their distance from UTC."""
    return bool(re.search("%[:#]*z|%s|%[+]", pattern))


def parse_by_pattern(columns: Sequence[pl.Series], pattern: str) -> pl.Series:
    """Return the time that these columns of text give together, in ms since 1970. Without a date, it is on that day."""
    cells = [column.str.strip_chars() for column in columns]
    pieces = _pieces_by_column(pattern, len(cells))
    is_end_of_day = None
    for index, piece in enumerate(pieces):
        if digit_count := _digit_count(piece):
            cells[index] = _with_leading_zeros(cells[index], digit_count)
        if piece.startswith("%H"):
            is_end_of_day = cells[index].str.contains(r"^24[0:.]*$")
            cells[index] = cells[index].str.replace(r"^24([0:.]*)$", "00${1}")
    text = cells[0]
    for more in cells[1:]:
        text = text + " " + more
    pattern = " ".join(pieces) or pattern
    if not has_date(pattern):
        text, pattern = "1970-01-01 " + text, f"%Y-%m-%d {pattern}"
    if pattern.endswith("%H"):  # polars reads no hour without its minutes
        text, pattern = text + "00", pattern + "%M"
    clock_ms = text.str.to_datetime(pattern, time_unit="ms", strict=False).dt.epoch("ms")
    return clock_ms if is_end_of_day is None else clock_ms + is_end_of_day.cast(pl.Int64) * DAY_MS


def _pieces_by_column(pattern: str, column_count: int) -> list[str]:
    """Return the piece of a pattern that stands for each column, or none if that cannot be told."""
    splits = [pattern], pattern.split(), re.findall(_FIELD_RUN, pattern)
    return next((pieces for pieces in splits if len(pieces) == column_count), [])


def _digit_count(piece: str) -> int:
    """Return the length of a piece that has only digits, and 0 for any other piece."""
    fields = re.findall("%.|.", piece)
    is_number = all(field in _DIGIT_COUNTS for field in fields)
    return sum(_DIGIT_COUNTS[field] for field in fields) if is_number else 0


def _with_leading_zeros(cells: pl.Series, digit_count: int) -> pl.Series:
    """Restore the zeros that a number has lost, and drop its ".0". A cell that is no whole number becomes null."""
    if (cells.str.len_bytes() == digit_count).all() and cells.cast(pl.Int64, strict=False).count() == cells.count():
        return cells  # as in most large logs, which need not wait for the pattern
    return cells.str.extract(r"^(\d+)(?:[.,]00?)?$").str.zfill(digit_count)

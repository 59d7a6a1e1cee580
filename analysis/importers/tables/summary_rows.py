"""Detect summary rows: a minimum, a maximum or a sum that an export or a spreadsheet's user put among the samples."""

import re
from itertools import takewhile
from typing import NamedTuple

import polars as pl

from .header import Row, column_blocks

_MEANS = r"average|avg|mean|mittel(wert)?|durchschnitt|moyenne|gemiddelde?"
_EXTREMES = r"(min|max)(im(um|al))?( ?(value|wert))?"
_SUMS = r"sum(me|ma)?|((sub|grand) ?)?totaa?l|gesamt|zwischensumme|diff(erence|erenz)?|count|anzahl"
_SPREADS = r"delta|range|spanne|median|std\.? ?(dev)?|stdev|standard ?(deviation|abweichung)"
_ALL_BUT_MEANS = f"{_EXTREMES}|{_SUMS}|{_SPREADS}"
_PERIODS = r"daily|weekly|monthly|yearly|annual|overall|tages|wochen|monats|jahres"
_GENERIC_COLUMN_NAME = r"(?i)\d*|unnamed.*|label|row|type?|stat(istics?)?"


def _label_pattern(words: str) -> str:
    return rf"(?i)^\W*(({_PERIODS})\W?)?({words})\W*$"


_ANY_LABEL = _label_pattern(f"{_MEANS}|{_ALL_BUT_MEANS}")


class SummaryLabelColumn(NamedTuple):
    """A column whose cells may label a row as a summary."""

    column: int
    pattern: str  # matches the cells that do

    def summary_mask(self, cells: pl.DataFrame) -> pl.Series:
        """Return for each row whether this column labels it as a summary."""
        return cells[str(self.column)].cast(pl.String).str.contains(self.pattern).fill_null(False)


def find_summary_label_columns(head: list[Row], names: list[str]) -> list[SummaryLabelColumn]:
    """Return the columns that may label summary rows, judging by a table's first rows and its column names.

    A "max" may also be a pump's stage, or a remark on a real sample. So the word alone is not enough.
    """
    label_columns: list[SummaryLabelColumn] = []
    is_leading = True  # this column and all to its left hold only labels, row numbers or nothing
    main_block = next(iter(column_blocks(head)), [])
    for column, cells in enumerate(zip(*head, strict=True)):
        # A "Total" beyond an empty column belongs to the number beside it, and not to the table's row.
        if column not in main_block and any(cells) and _labels_its_neighbour(head, column):
            continue
        other_cells = [cell for cell in cells if not re.match(_ANY_LABEL, cell)]
        is_leading = is_leading and all(re.fullmatch(r"\d{0,6}", cell) for cell in other_cells)
        if not other_cells:
            # Each time may have several rows, one for each statistic. Then the means are the samples.
            if any(re.match(_label_pattern(_MEANS), cell) for cell in cells) and _has_repeated_times(head):
                label_columns.append(SummaryLabelColumn(column, _label_pattern(_ALL_BUT_MEANS)))
        elif 2 * len(other_cells) <= len(cells):
            continue
        elif (
            is_leading
            or _starts_with_labels(cells)
            or (re.match(_ANY_LABEL, cells[0]) and all(map(_is_time, other_cells)))
        ):
            label_columns.append(SummaryLabelColumn(column, _ANY_LABEL))
        elif not any(other_cells) and (
            re.fullmatch(_GENERIC_COLUMN_NAME, names[column]) or _starts_with_labels(cells[::-1])
        ):
            label_columns.append(SummaryLabelColumn(column, _label_pattern(f"{_MEANS}|{_SUMS}|minimum|maximum")))
    return label_columns[:5]


def _labels_its_neighbour(head: list[Row], column: int) -> bool:
    """Return whether the next column has cells, but only in the few rows in which this one has some too."""
    beside = [row[column] for row in head if any(row[column + 1 : column + 2])]
    return 0 < len(beside) < len(head) / 2 and all(beside)


def _starts_with_labels(cells: tuple[str, ...]) -> bool:
    """Return whether the cells begin with several labels that all differ."""
    words = list(takewhile(re.compile(_ANY_LABEL).match, cells))
    return len(set(words)) == len(words) > 1


def _is_time(cell: str) -> bool:
    return bool(re.search(r"\d:\d\d|\d[-./]\d\d?[-./]\d|^\d{9,13}$", cell))


def _has_repeated_times(head: list[Row]) -> bool:
    """Return whether rows share their times. Elapsed time looks like any number, so a row's first number stands in."""
    times = {tuple(filter(_is_time, row)) or next((cell for cell in row if cell[:1].isdigit()), "") for row in head}
    return 1.5 * len(times) < len(head)


def mark_summary_names(names: list[str]) -> list[bool]:
    """Return for each name of a person or a firm whether it labels a summary instead.

    Delta is such a name, and so is Max unless there is a Min too.
    """
    has_minimum = any(re.match(_label_pattern("min"), name) for name in names)
    may_be_name = _label_pattern("delta" if has_minimum else "delta|max")
    return [bool(re.match(_ANY_LABEL, name)) and not re.match(may_be_name, name) for name in names]


def is_summary_row(row: Row, label_columns: list[SummaryLabelColumn]) -> bool:
    """Return whether any of these columns labels the row as a summary."""
    return any(re.match(labels.pattern, row[labels.column]) for labels in label_columns)

"""Rows that are no samples: a minimum, a maximum or a sum, as an export or a spreadsheet's user adds them."""

import re
from itertools import takewhile
from typing import NamedTuple

import polars as pl

from .header import Row

_MEANS = r"average|avg|mean|mittel(wert)?|durchschnitt|moyenne|gemiddelde?"
_EXTREMES = r"(min|max)(im(um|al))?( ?(value|wert))?"
_SUMS = r"sum(me|ma)?|((sub|grand) ?)?totaa?l|gesamt|zwischensumme|diff(erence|erenz)?|count|anzahl"
_SPREADS = r"delta|range|spanne|median|std\.? ?(dev)?|stdev|standard ?(deviation|abweichung)"
_OTHERS = f"{_EXTREMES}|{_SUMS}|{_SPREADS}"
_PERIODS = r"daily|weekly|monthly|yearly|annual|overall|tages|wochen|monats|jahres"
_NO_NAME = r"(?i)\d*|unnamed.*|label|row|type?|stat(istics?)?"  # of a column


def _pattern(words: str) -> str:
    return rf"(?i)^\W*(({_PERIODS})\W?)?({words})\W*$"


_ANY = _pattern(f"{_MEANS}|{_OTHERS}")


class Labels(NamedTuple):
    """A column that may name such rows."""

    column: int
    pattern: str  # of the cells that do

    def marks(self, cells: pl.DataFrame) -> pl.Series:
        return cells[str(self.column)].cast(pl.String).str.contains(self.pattern).fill_null(False)


def find_labels(head: list[Row], names: list[str]) -> list[Labels]:
    """A "max" may also be a pump's stage, or a remark on a real sample. So the word alone is not enough."""
    found, is_left = [], True
    for column, cells in enumerate(zip(*head, strict=True)):
        others = [cell for cell in cells if not re.match(_ANY, cell)]
        is_left = is_left and all(re.fullmatch(r"\d{0,6}", cell) for cell in others)
        if not others:  # each time has a row for its mean, and others
            if any(re.match(_pattern(_MEANS), cell) for cell in cells) and _times_repeat(head):
                found.append(Labels(column, _pattern(_OTHERS)))
        elif 2 * len(others) <= len(cells):
            continue
        elif is_left or _begin_with_labels(cells) or (re.match(_ANY, cells[0]) and all(map(_is_time, others))):
            found.append(Labels(column, _ANY))
        elif not any(others) and (re.fullmatch(_NO_NAME, names[column]) or _begin_with_labels(cells[::-1])):
            found.append(Labels(column, _pattern(f"{_MEANS}|{_SUMS}|minimum|maximum")))
    return found[:5]


def _begin_with_labels(cells: tuple[str, ...]) -> bool:
    """With several, each once."""
    words = list(takewhile(re.compile(_ANY).match, cells))
    return len(set(words)) == len(words) > 1


def _is_time(cell: str) -> bool:
    return bool(re.search(r"\d:\d\d|\d[-./]\d\d?[-./]\d|^\d{9,13}$", cell))


def _times_repeat(head: list[Row]) -> bool:
    """Elapsed time looks like any number, and comes first."""
    times = {tuple(filter(_is_time, row)) or next((cell for cell in row if cell[:1].isdigit()), "") for row in head}
    return 1.5 * len(times) < len(head)


def is_summary(row: Row, labels: list[Labels]) -> bool:
    return any(re.match(one.pattern, row[one.column]) for one in labels)

"""Rows that are no samples: a minimum, a maximum or a sum, as an export or a spreadsheet's user adds them."""

import re
from typing import NamedTuple

import polars as pl

from .header import Row

_MEANS = r"average|avg|mean|mittel(wert)?|durchschnitt|moyenne|gemiddelde?"
_EXTREMES = r"(min|max)(im(um|al))?( ?(value|wert))?"
_SUMS = r"sum(me|ma)?|((sub|grand) ?)?totaa?l|gesamt|zwischensumme|diff(erence|erenz)?|count|anzahl"
_SPREADS = r"delta|range|spanne|median|std\.? ?(dev)?|stdev|standard ?(deviation|abweichung)"
_OTHERS = f"{_EXTREMES}|{_SUMS}|{_SPREADS}"


def _pattern(words: str) -> str:
    return rf"(?i)^\W*({words})\W*$"


_ANY = _pattern(f"{_MEANS}|{_OTHERS}")


class Labels(NamedTuple):
    """A column that may name such rows."""

    column: int
    pattern: str  # of the cells that do

    def marks(self, cells: pl.DataFrame) -> pl.Series:
        return cells[str(self.column)].cast(pl.String).str.contains(self.pattern).fill_null(False)


def find_labels(head: list[Row]) -> list[Labels]:
    """Further right, a lone "max" may be a remark on a real sample, so there it counts only if it heads the rows."""
    found, is_left = [], True
    for column, cells in enumerate(zip(*head, strict=True)):
        words = [cell for cell in cells if re.match(_ANY, cell)]
        is_margin = all(re.match(_ANY, cell) or re.fullmatch(r"\d{0,6}", cell) for cell in cells)
        if len(words) == len(cells):  # each time has a row for its mean, and others
            if any(re.match(_pattern(_MEANS), cell) for cell in words):
                found.append(Labels(column, _pattern(_OTHERS)))
        elif 2 * len(words) < len(cells) and (re.match(_ANY, cells[0]) or (is_left and is_margin)):
            found.append(Labels(column, _ANY))
        elif 2 * len(words) < len(cells) and len(words) == sum(map(bool, cells)):
            found.append(Labels(column, _pattern(f"{_MEANS}|{_SUMS}|minimum|maximum")))
        is_left = is_left and is_margin
    return found[:5]


def is_summary(row: Row, labels: list[Labels]) -> bool:
    return any(re.match(one.pattern, row[one.column]) for one in labels)

"""Numbers as people write them: either decimal mark, thousands marks, a unit in the cell."""

import re
from collections import Counter
from collections.abc import Iterable
from functools import cached_property

import polars as pl

from ....common.errors import InputError
from .table import Table

WITH_UNIT = r"^\s*([-+−]?[\d.,]+(?:[\s'’]\d{3}[\d.,]*)*(?:[eE][-+]?\d+)?)\s?([^\d\s.,:+'’-]\S*)?\s*$"
_OTHER = {".": ",", ",": "."}
_BLANKS = "[ '’]"  # these only ever part thousands; NFKC has made every space a plain one


class UnsureMark(InputError):
    """A column's numbers can be read with either decimal mark."""

    def __init__(self, table: Table, cause: str) -> None:
        super().__init__(f'{table.path}: {cause}; give --decimal "." or --decimal ","')
        self.cause = cause


def _proves(mark: str) -> str:
    """Matches the numbers in which this must be the decimal mark."""
    own, other = re.escape(mark), re.escape(_OTHER[mark])
    no_group_of_three = rf"^[-+]?\d*{own}(\d{{1,2}}|\d{{4,}})$|^[-+]?(0?|\d{{4,}}){own}\d+$|^[-+]?\d*{own}\d+[eE]"
    return rf"{no_group_of_three}|^[-+]?\d+({other}|{_BLANKS})\d{{3}}({own}\d|{other}\d{{3}})"


def _cleaned(cells: pl.Series, suffix: str = "") -> pl.Series:
    cells = cells.str.strip_chars().str.strip_suffix(suffix).str.normalize("NFKC")
    return cells.str.strip_chars().str.replace("−", "-", literal=True).str.replace(r"^\((.+)\)$|^(\d.*)-$", "-$1$2")


def _evidence(cells: pl.Series, is_small: bool = False) -> str | None:
    """The decimal mark that these cells show. 1.234 shows none, unless the values are known to be small."""
    votes = {mark: int(cells.str.contains(_proves(mark)).sum()) for mark in _OTHER}
    if is_small and not any(votes.values()):
        votes = {mark: int(cells.str.contains(rf"^[-+]?\d+\{mark}\d+$").sum()) for mark in _OTHER}
    return max(votes, key=lambda mark: votes[mark]) if any(votes.values()) else None


def cell_unit(cells: Iterable[str]) -> str:
    """The text that follows the number in most of these cells, such as "°C"."""
    found = [re.fullmatch(WITH_UNIT, cell) for cell in cells if cell]
    suffixes = Counter(match[2] or "" for match in found if match)
    return suffixes.most_common(1)[0][0] if suffixes else ""


class Numerals:
    """Reads a table's numeric columns. Each settles its decimal mark when it first shows one."""

    def __init__(self, table: Table, small: Iterable[int] = ()) -> None:
        """Columns in `small` hold values under a thousand."""
        self._table, self._given = table, table.decimal
        self.marks: dict[int, str] = {}
        self._suffixes: dict[int, str] = {}
        self._small = set(small)

    def read(self, column: int, cells: pl.Series) -> pl.Series:
        """As floats; null where a cell is no number under the column's convention."""
        if cells.dtype.is_numeric():
            return cells.cast(pl.Float64)
        if cells.dtype not in (pl.String, pl.Null, pl.Categorical):
            raise InputError(f"{self._table.path}: {self._table.label(column)} holds no numbers; name another column")
        cells = cells.cast(pl.String)
        if column not in self._suffixes:
            self._suffixes[column] = cell_unit(row[column] for row in self._table.head[:50])
        if column not in self.marks and (marked := cells.filter(cells.str.contains("[.,]"))).len():
            self._settle(column, marked)
        mark = self.marks.get(column, ".")

        # The quick way serves nearly every cell. With a decimal comma, a point must not pass for a decimal mark.
        quick = cells if mark == "." else cells.str.replace_many([",", "."], [".", "_"])
        numbers = quick.cast(pl.Float64, strict=False)
        if numbers.null_count() > cells.null_count():
            failed = numbers.is_null().arg_true()
            numbers.scatter(failed, _carefully(_cleaned(cells[failed], self._suffixes[column]), mark))
        return numbers

    def _settle(self, column: int, marked: pl.Series) -> None:
        own = _cleaned(marked.head(2000), self._suffixes[column])
        mark = self._given or _evidence(own, column in self._small) or _evidence(_cleaned(marked)) or self._usual_mark
        doubtful = own.filter(own.str.contains(r"^[-+]?\d+[.,]\d{3}$"))
        if mark is None and doubtful.len():
            place = f"{doubtful[0]} in column {self._table.label(column)}"
            raise UnsureMark(self._table, f"{place} can be read with a decimal or a thousands mark")
        if mark:
            self.marks[column] = mark

    @cached_property
    def _usual_mark(self) -> str | None:
        """What the other columns show, or else what the format implies."""
        table = self._table
        for columns, is_small in ((range(len(table.labels)), False), (self._small, True)):
            cells = pl.Series([row[column] for row in table.head for column in columns], dtype=pl.String)
            if mark := _evidence(_cleaned(cells), is_small):
                return mark
        return "." if table.separator in (",", "") else None


def with_points(cells: pl.DataFrame, is_text: pl.DataFrame, decimal: str | None) -> pl.DataFrame | None:
    """A workbook's true numbers have a point, whatever its text has. Give the numbers among that text one too.

    None if the text does not show its decimal mark.
    """
    texts = _cleaned(pl.concat([cells[name].filter(is_text[name]).alias("") for name in cells.columns]))
    mark = decimal or _evidence(texts)
    if mark is None and texts.str.contains(r"^[-+]?\d+,\d{3}$").any():
        return None
    if mark != ",":
        return cells
    converted = [
        _carefully(_cleaned(column), mark).cast(pl.String).zip_with(is_text[column.name], column) for column in cells
    ]
    return pl.DataFrame([new.fill_null(old).alias(old.name) for new, old in zip(converted, cells, strict=True)])


def _carefully(cells: pl.Series, mark: str) -> pl.Series:
    thousands = f"({re.escape(_OTHER[mark])}|{_BLANKS})"
    is_sound = cells.str.contains(rf"^[-+]?([1-9]\d{{0,2}}({thousands}\d{{3}})+|\d*)(\{mark}\d*)?([eE][-+]?\d+)?$")
    bare = cells.str.replace_all(thousands, "").str.replace(",", ".", literal=True)
    return bare.cast(pl.Float64, strict=False).set(~is_sound.fill_null(False), None)

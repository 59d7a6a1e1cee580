"""Parse numbers as people write them: with either decimal mark, with thousands marks, or with a unit in the cell."""

import re
from collections import Counter
from collections.abc import Iterable
from functools import cached_property

import polars as pl

from ....common.errors import InputError
from .table import DataTable

NUMBER_WITH_UNIT_PATTERN = r"^\s*([-+−]?[\d.,]+(?:[\s'’]\d{3}[\d.,]*)*(?:[eE][-+]?\d+)?)\s?([^\d\s.,:+'’-]\S*)?\s*$"
TWO_WAY_NUMBER_PATTERN = r"^[-+]?\d+[.,]\d{3}$"  # its mark may be for decimals or for thousands
_OTHER_MARK = {".": ",", ",": "."}
_BLANKS = "[ '’]"  # these only ever separate thousands; NFKC has made every space a plain one


class AmbiguousDecimalMark(InputError):
    """A column's numbers can be read with either decimal mark."""

    def __init__(self, table: DataTable, cause: str) -> None:
        super().__init__(f'{table.path}: {cause}; give --decimal "." or --decimal ","')
        self.cause = cause


def _proof_pattern(mark: str) -> str:
    """Return a pattern for the numbers in which `mark` can only be the decimal mark."""
    decimal, thousands = re.escape(mark), re.escape(_OTHER_MARK[mark])
    no_group_of_three = (
        rf"^[-+]?\d*{decimal}(\d{{1,2}}|\d{{4,}})$|^[-+]?(0?|\d{{4,}}){decimal}\d+$|^[-+]?\d*{decimal}\d+[eE]"
    )
    return rf"{no_group_of_three}|^[-+]?\d+({thousands}|{_BLANKS})\d{{3}}({decimal}\d|{thousands}\d{{3}})"


def _clean(cells: pl.Series, suffix: str = "") -> pl.Series:
    """Strip blanks and the suffix, and write a negative number such as "(5)" or "5-" as "-5"."""
    cells = cells.str.strip_chars().str.strip_suffix(suffix).str.normalize("NFKC")
    return cells.str.strip_chars().str.replace("−", "-", literal=True).str.replace(r"^\((.+)\)$|^(\d.*)-$", "-$1$2")


def _detect_mark(cells: pl.Series, is_small: bool = False) -> str | None:
    """Return the decimal mark that these cells show. 1.234 shows none, unless the values are known to be small."""
    votes = {mark: int(cells.str.contains(_proof_pattern(mark)).sum()) for mark in _OTHER_MARK}
    if is_small and not any(votes.values()):
        votes = {mark: int(cells.str.contains(rf"^[-+]?\d+\{mark}\d+$").sum()) for mark in _OTHER_MARK}
    return max(votes, key=lambda mark: votes[mark]) if any(votes.values()) else None


def common_unit_suffix(cells: Iterable[str]) -> str:
    """Return the text that follows the number in most of these cells, such as "°C"."""
    matches = [re.fullmatch(NUMBER_WITH_UNIT_PATTERN, cell) for cell in cells if cell]
    suffixes = Counter(match[2] or "" for match in matches if match)
    return suffixes.most_common(1)[0][0] if suffixes else ""


class NumberParser:
    """A parser for one table's numeric columns. A column's decimal mark is fixed when its cells first show one."""

    def __init__(self, table: DataTable, small_columns: Iterable[int] = ()) -> None:
        """The `small_columns` are known to hold values under a thousand."""
        self._table = table
        self._given_mark = table.decimal_mark
        self.decimal_marks: dict[int, str] = {}  # by column
        self.unproven_columns: set[int] = set()  # nothing in the file shows whether their mark is for thousands
        self._suffixes: dict[int, str] = {}
        self._small_columns = set(small_columns)

    def parse(self, column: int, cells: pl.Series) -> pl.Series:
        """Parse cells of a column as floats, with null where a cell is no number under the column's decimal mark."""
        if cells.dtype.is_numeric():
            return cells.cast(pl.Float64)
        if cells.dtype not in (pl.String, pl.Null, pl.Categorical):
            raise InputError(f"{self._table.path}: {self._table.label(column)} holds no numbers; name another column")
        cells = cells.cast(pl.String)
        if column not in self._suffixes:
            self._suffixes[column] = common_unit_suffix(row[column] for row in self._table.head[:50])
        if column not in self.decimal_marks:
            marked = cells.filter(cells.str.contains("[.,]"))
            if marked.len():
                self._choose_mark(column, marked)
        mark = self.decimal_marks.get(column, ".")

        # A plain cast serves nearly every cell. With a decimal comma, a point must not pass for a decimal mark.
        with_point = cells if mark == "." else cells.str.replace_many([",", "."], [".", "_"])
        numbers = with_point.cast(pl.Float64, strict=False)
        if numbers.null_count() > cells.null_count():
            failed = numbers.is_null().arg_true()
            numbers.scatter(failed, _parse_any_spelling(_clean(cells[failed], self._suffixes[column]), mark))
        return numbers

    def _choose_mark(self, column: int, marked: pl.Series) -> None:
        """Fix a column's decimal mark from its cells that have a mark, or raise AmbiguousDecimalMark."""
        first_cells = _clean(marked.head(2000), self._suffixes[column])
        mark = (
            self._given_mark
            or _detect_mark(first_cells, column in self._small_columns)
            or _detect_mark(_clean(marked))
            or self._usual_mark
        )
        ambiguous = first_cells.filter(first_cells.str.contains(TWO_WAY_NUMBER_PATTERN))
        if mark is None:
            mark = "." if self._table.separator in (",", "") else None  # as the format implies
            if ambiguous.len() and (mark is None or "," in ambiguous[0]):
                self.unproven_columns.add(column)
        if mark is None and ambiguous.len():
            place = f"{ambiguous[0]} in column {self._table.label(column)}"
            raise AmbiguousDecimalMark(self._table, f"{place} can be read with a decimal or a thousands mark")
        if mark:
            self.decimal_marks[column] = mark

    @cached_property
    def _usual_mark(self) -> str | None:
        """The decimal mark that the other columns show, if any."""
        table = self._table
        for columns, is_small in ((range(len(table.labels)), False), (self._small_columns, True)):
            cells = pl.Series([row[column] for row in table.head for column in columns], dtype=pl.String)
            if mark := _detect_mark(_clean(cells), is_small):
                return mark
        return None


def normalise_decimal_marks(cells: pl.DataFrame, is_text: pl.DataFrame, decimal: str | None) -> pl.DataFrame | None:
    """Give the numbers that a workbook holds as text a decimal point, which its true numbers have already.

    Return None if the text could be read with either decimal mark.
    """
    texts = _clean(pl.concat([cells[name].filter(is_text[name]).alias("") for name in cells.columns]))
    mark = decimal or _detect_mark(texts)
    if mark is None and texts.str.contains(r"^[-+]?\d+,\d{3}$").any():
        return None
    if mark != ",":
        return cells
    converted = [
        _parse_any_spelling(_clean(column), mark).cast(pl.String).zip_with(is_text[column.name], column)
        for column in cells
    ]
    return pl.DataFrame([new.fill_null(old).alias(old.name) for new, old in zip(converted, cells, strict=True)])


def _parse_any_spelling(cells: pl.Series, mark: str) -> pl.Series:
    """Parse numbers that may have thousands marks, with null where the digits are not grouped in threes."""
    thousands = f"({re.escape(_OTHER_MARK[mark])}|{_BLANKS})"
    is_valid = cells.str.contains(rf"^[-+]?([1-9]\d{{0,2}}({thousands}\d{{3}})+|\d*)(\{mark}\d*)?([eE][-+]?\d+)?$")
    without_thousands = cells.str.replace_all(thousands, "").str.replace(",", ".", literal=True)
    return without_thousands.cast(pl.Float64, strict=False).set(~is_valid.fill_null(False), None)

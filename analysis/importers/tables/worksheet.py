"""A strict reader for small tables in which every cell counts, such as the results of a calibration."""

import math
import re
from itertools import compress
from pathlib import Path

import polars as pl

from ....common.errors import InputError
from ....common.log import log
from .formats import open_table
from .number_parser import NumberParser
from .summary_rows import mark_summary_names
from .table import FORMAT_OPTIONS, normalise_name

MAX_ROWS = 20_000


class Worksheet:
    """A small table, held in memory. What cannot be read is refused with its line number, and never skipped."""

    def __init__(
        self, path: Path, sheet: str | None = None, decimal: str | None = None, encoding: str | None = None
    ) -> None:
        self.path = path
        self.table = open_table(path, sheet, decimal, encoding)
        for option, value in (("sheet", sheet), ("encoding", encoding)):
            if value and option not in self.table.usable_options:
                cause = f"--{option} has no effect, since it is only for {FORMAT_OPTIONS[option]}"
                raise InputError(f"{path}: {cause}; leave it out")
        if self.table.encoding_note:
            log.warning("%s: is not UTF-8; %s", path, self.table.encoding_note)
        # Columns whose values are known to be under a thousand, so that 9.451 shows the decimal mark.
        self.small_columns: list[int] = []
        columns = list(range(len(self.table.labels)))
        frames: list[pl.DataFrame] = []
        for frame in self.table.frames(columns):
            text = pl.col(map(str, columns)).cast(pl.String).str.strip_chars().fill_null("")
            frames.append(frame.with_columns(text).filter(pl.any_horizontal(pl.col(map(str, columns)) != "")))
            if sum(map(len, frames)) > MAX_ROWS:
                raise InputError(f"{path}: has over {MAX_ROWS} rows; is it the right file?")
        if line := self.table.truncated_line:
            raise self.line_error(line, "the file breaks off here; complete the line, and end it with a line break")
        if skipped_rows := self.table.layout.skipped_rows:
            raise self.line_error(skipped_rows[0] + 1, "has no numbers; correct it or remove it")
        self._cells = pl.concat(frames)
        self.line_numbers: list[int] = self._cells["line"].to_list()
        if self._cells["spill"].any():
            line = self._cells.filter("spill")["line"][0]
            raise self.line_error(line, "has more cells than the header; with decimal commas, part cells by semicolons")

    def drop_summary_rows(self, name_column: int) -> None:
        """Leave out the rows that this column of names labels as a total, a mean or the like, and warn of each."""
        names = self.optional_texts(name_column)
        is_summary = mark_summary_names(names)
        for line, name in compress(zip(self.line_numbers, names, strict=True), is_summary):
            log.warning(
                '%s: line %d: "%s" is taken as a summary, and left out; if not, rename it', self.path, line, name
            )
        self._cells = self._cells.filter(~pl.Series(is_summary, dtype=pl.Boolean))
        self.line_numbers = self._cells["line"].to_list()

    def line_error(self, line: int, cause: str) -> InputError:
        """Return the error to raise for a line of this file."""
        return InputError(f"{self.path}: line {line}: {cause}")

    def find_all(self, pattern: str) -> list[int]:
        """Return the columns whose name, in lower case without punctuation or a bracketed unit, fits the pattern."""
        names = (normalise_name(re.sub(r"[\[(].*", "", label)) for label in self.table.labels)
        return [column for column, name in enumerate(names) if re.fullmatch(pattern, name)]

    def find(self, name: str, pattern: str) -> int | None:
        """Return the one column that fits the pattern, or None.

        Of several, only one called exactly `name` is accepted.
        """
        columns = self.find_all(pattern)
        columns = [column for column in columns if self.table.label(column) == name] or columns
        if len(columns) > 1:
            raise InputError(
                f"{self.path}: several columns could be {name}; keep one; {self.table.missing_column_hint()}"
            )
        return columns[0] if columns else None

    def require(self, name: str, pattern: str) -> int:
        """Return the one column that fits the pattern, and raise InputError if there is none."""
        if (column := self.find(name, pattern)) is None:
            raise InputError(
                f"{self.path}: has no column {name}; add it to the header; {self.table.missing_column_hint()}"
            )
        return column

    def optional_texts(self, column: int) -> list[str]:
        """Return a column's cells, which may be empty."""
        return self._cells[str(column)].to_list()

    def texts(self, column: int) -> list[str]:
        """Return a column's cells, and raise InputError if one is empty."""
        texts = self.optional_texts(column)
        if "" in texts:
            raise self.line_error(
                self.line_numbers[texts.index("")], f"{self.table.label(column)} is empty; fill it in"
            )
        return texts

    def optional_numbers(self, column: int | None) -> list[float | None]:
        """Return a column's numbers, with None for an empty cell, or for every row if the column is None."""
        if column is None:
            return [None] * len(self.line_numbers)
        cells = self._cells[str(column)]
        numbers = NumberParser(self.table, self.small_columns).parse(column, cells).to_list()
        for line, cell, number in zip(self.line_numbers, cells, numbers, strict=True):
            if cell and (number is None or not (number == 0 or 1e-30 < abs(number) < 1e30) or math.isnan(number)):
                raise self.line_error(line, f'{self.table.label(column)} "{cell[:30]}" is no usable number; correct it')
        return numbers

    def numbers(self, column: int) -> list[float]:
        """Return a column's numbers, and raise InputError if a cell is empty."""
        self.texts(column)  # refuses empty cells
        return [number or 0.0 for number in self.optional_numbers(column)]

"""A small table in which every cell counts: what cannot be read is refused, not skipped."""

import math
import re
from pathlib import Path

import polars as pl

from ....common.errors import InputError
from .formats import open_table
from .number_parser import Numerals
from .table import plain

MAX_ROWS = 20_000


class Worksheet:
    def __init__(
        self, path: Path, sheet: str | None = None, decimal: str | None = None, encoding: str | None = None
    ) -> None:
        self.path, self.table = path, open_table(path, sheet, decimal, encoding)
        self.small: list[int] = []  # columns known to be under a thousand, whose 9.451 settles the decimal mark
        columns, frames = list(range(len(self.table.labels))), []
        for frame in self.table.frames(columns):
            text = pl.col(map(str, columns)).cast(pl.String).str.strip_chars().fill_null("")
            frames.append(frame.with_columns(text).filter(pl.any_horizontal(pl.col(map(str, columns)) != "")))
            if sum(map(len, frames)) > MAX_ROWS:
                raise InputError(f"{path}: has over {MAX_ROWS} rows; is it the right file?")
        if line := self.table.cut_line:
            raise self.refusal(line, "the file breaks off here; complete the line, and end it with a line break")
        if passed := self.table.layout.passed_over:
            raise self.refusal(passed[0] + 1, "has no numbers; correct it or remove it")
        self._cells = pl.concat(frames)
        self.lines: list[int] = self._cells["line"].to_list()
        if self._cells["spill"].any():
            line = self._cells.filter("spill")["line"][0]
            raise self.refusal(line, "has more cells than the header; with decimal commas, part cells by semicolons")

    def refusal(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.path}: line {line}: {cause}")

    def find_all(self, pattern: str) -> list[int]:
        """The columns whose name, in lower case and without punctuation or a bracketed unit, fits the pattern."""
        names = (plain(re.sub(r"[\[(].*", "", label)) for label in self.table.labels)
        return [column for column, name in enumerate(names) if re.fullmatch(pattern, name)]

    def find(self, name: str, pattern: str) -> int | None:
        found = self.find_all(pattern)
        found = [column for column in found if self.table.label(column) == name] or found
        if len(found) > 1:
            raise InputError(f"{self.path}: several columns could be {name}; keep one; {self.table.listing()}")
        return found[0] if found else None

    def require(self, name: str, pattern: str) -> int:
        if (column := self.find(name, pattern)) is None:
            raise InputError(f"{self.path}: has no column {name}; add it to the header; {self.table.listing()}")
        return column

    def optional_texts(self, column: int) -> list[str]:
        return self._cells[str(column)].to_list()

    def texts(self, column: int) -> list[str]:
        texts = self.optional_texts(column)
        if "" in texts:
            raise self.refusal(self.lines[texts.index("")], f"{self.table.label(column)} is empty; fill it in")
        return texts

    def optional_numbers(self, column: int | None) -> list[float | None]:
        """None for an empty cell."""
        if column is None:
            return [None] * len(self.lines)
        cells = self._cells[str(column)]
        numbers = Numerals(self.table, self.small).read(column, cells).to_list()
        for line, cell, number in zip(self.lines, cells, numbers, strict=True):
            if cell and (number is None or not (number == 0 or 1e-30 < abs(number) < 1e30) or math.isnan(number)):
                raise self.refusal(line, f'{self.table.label(column)} "{cell[:30]}" is no usable number; correct it')
        return numbers

    def numbers(self, column: int) -> list[float]:
        self.texts(column)
        return [number or 0.0 for number in self.optional_numbers(column)]

"""A user's table as named columns of cells, whatever its format."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

import polars as pl

from ....common.errors import InputError
from .header import SPACES, Layout, Row, find_layout
from .input_files import NoTable
from .summary_rows import Labels, find_labels, is_summary

MAX_COLUMNS = 5000
HEAD_ROWS = 400
GARBLED = "the header looks garbled; give --encoding, such as cp1250, cp1251, cp850, gbk or shift_jis"


class Table(ABC):
    path: Path
    layout: Layout
    head: list[Row]  # the first rows of data, as text
    preamble = ""  # the text above the header
    description = ""  # how it is being read
    is_garbled = False  # its header looks as if it were in another encoding
    twins: Sequence[str] = ()  # a workbook's other sheets with as many columns
    separator = ""
    decimal: str | None = None  # the mark, if it is known beforehand
    share_read = 0.0
    cut_line: int | None = None  # a last line that breaks off, and is left out
    summary_rows = 0  # that the last pass has left out
    _labels: Sequence[Labels] = ()

    def frames(self, columns: list[int]) -> Iterator[pl.DataFrame]:
        """The columns by their index as a string, `line`, and `spill` for rows with cells beyond the header."""
        more, count = [one.column for one in self._labels if one.column not in columns], 0
        for frame in self._frames(sorted([*columns, *more]) if more else columns):
            samples = self._samples(frame)
            self.summary_rows = count = count + len(frame) - len(samples)
            yield samples.drop(map(str, more))

    def first_rows(self, count: int) -> pl.DataFrame:
        """As `frames` gives them, with all columns. There may be fewer if the rows are very long."""
        return self._samples(self._first_rows(count))

    def _samples(self, frame: pl.DataFrame) -> pl.DataFrame:
        for labels in self._labels:
            frame = frame.filter(~labels.marks(frame))
        return frame

    @abstractmethod
    def _frames(self, columns: list[int]) -> Iterator[pl.DataFrame]:
        """With every row."""

    def _first_rows(self, count: int) -> pl.DataFrame:
        return next((frame.head(count) for frame in self._frames(list(range(len(self.labels))))), self._no_rows())

    def _no_rows(self) -> pl.DataFrame:
        cells = dict.fromkeys(map(str, range(len(self.labels))), pl.String)
        return pl.DataFrame(schema=cells | {"line": pl.Int64, "spill": pl.Boolean})

    def rest(self) -> None:
        """Free what memory can be freed, while other files are read."""
        self.head = self.head[:50]

    def _settle(self, rows: list[Row]) -> None:
        if max(map(len, rows), default=0) > MAX_COLUMNS:
            raise InputError(f"{self.path}: has over {MAX_COLUMNS} columns; export only those needed")
        layout = find_layout(rows, self.separator == SPACES)
        if layout is None:
            raise NoTable(f"{self.path}: no rows of numbers in its first {HEAD_ROWS} lines; is it the right file?")
        width = len(layout.names)
        self.layout, self.head = layout, [(row + [""] * width)[:width] for row in rows[layout.start :] if any(row)]
        self._labels = find_labels(self.head, layout.names)
        self.head = [row for row in self.head if not is_summary(row, self._labels)]
        self.preamble = " ".join(cell for row in rows[: layout.header] for cell in row if cell)[:5000]
        self.description += f", data from line {layout.start + 1}" + ("" if layout.has_header else ", no header")

    def label(self, column: int) -> str:
        """A column's name, with the group above it where that is needed to tell it from another."""
        name = self.layout.names[column]
        return f"{self.layout.groups[column]} {name}".strip() if self.layout.names.count(name) > 1 else name

    @cached_property
    def labels(self) -> list[str]:
        return [self.label(column) for column in range(len(self.layout.names))]

    def column_list(self) -> str:
        return f"the columns are {listed(self.labels)}"

    def listing(self) -> str:
        """For a message that a column is missing."""
        return f"{self.column_list()}; {GARBLED}" if self.is_garbled else self.column_list()

    def columns_called(self, wanted: str) -> list[int]:
        """By name, or else by number."""
        is_number = wanted.isdecimal() and 0 < int(wanted) <= len(self.labels)
        return matching(wanted, self.labels) or ([int(wanted) - 1] if is_number else [])


def listed(names: Sequence[str]) -> str:
    shown = ", ".join(name[:60] for name in names[:60])
    return f"{shown}, …" if len(names) > 60 else shown


def plain(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def matching(wanted: str, names: Sequence[str]) -> list[int]:
    """The places of this name. Case, punctuation and a unit in brackets matter only to break a tie."""
    for simplify in (str.strip, plain, lambda name: plain(re.sub(r"[\[(].*", "", name))):
        found = [place for place, name in enumerate(names) if simplify(name) == simplify(wanted)]
        if found and simplify(wanted):
            return found
    return []

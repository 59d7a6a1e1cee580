"""The base class of all table formats, and the matching of column names against what a user typed."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

import polars as pl

from ....common.errors import InputError
from .header import BLANK_SEPARATOR, Row, TableLayout, find_layout
from .input_files import NoTableError
from .summary_rows import SummaryLabelColumn, find_summary_label_columns, is_summary_row

MAX_COLUMNS = 5000
HEAD_ROWS = 400
FORMAT_OPTIONS = {"sheet": "workbooks", "encoding": "text files"}  # the options that only these formats have


class DataTable(ABC):
    """A user's table as named columns of cells, whatever its format. Only its first rows are held here."""

    path: Path
    layout: TableLayout
    head: list[Row]  # the first rows of data, as text
    preamble = ""  # the text above the header
    description = ""  # how it is being read, in words for the user
    encoding_note = ""  # which encoding was taken, if it was not given and is not UTF-8
    similar_sheets: Sequence[str] = ()  # a workbook's other sheets with as many columns
    usable_options: Sequence[str] = ()  # those of FORMAT_OPTIONS that its format has
    added_columns: Sequence[int] = ()  # those that are not in the file
    separator = ""
    decimal_mark: str | None = None  # the decimal mark, if it is known beforehand
    share_read = 0.0  # the progress of the current pass, from 0 to 1
    truncated_line: int | None = None  # a last line that breaks off, and is left out
    summary_row_count = 0  # how many the last pass has left out
    _summary_labels: Sequence[SummaryLabelColumn] = ()

    def frames(self, columns: list[int]) -> Iterator[pl.DataFrame]:
        """Read the whole table in frames, leaving out summary rows.

        A frame has the wanted columns, each named by its index as a string. It also has `line`, the line number, and
        `spill`, which is true for rows with more cells than the header.
        """
        extra_columns = [labels.column for labels in self._summary_labels if labels.column not in columns]
        summary_count = 0
        for frame in self._frames(sorted([*columns, *extra_columns]) if extra_columns else columns):
            samples = self._without_summaries(frame)
            summary_count += len(frame) - len(samples)
            self.summary_row_count = summary_count
            yield samples.drop(map(str, extra_columns))

    def first_rows(self, count: int) -> pl.DataFrame:
        """Return the first rows as `frames` would, with all columns. There may be fewer if the rows are very long."""
        return self._without_summaries(self._first_rows(count))

    def _without_summaries(self, frame: pl.DataFrame) -> pl.DataFrame:
        for labels in self._summary_labels:
            frame = frame.filter(~labels.summary_mask(frame))
        return frame

    @abstractmethod
    def _frames(self, columns: list[int]) -> Iterator[pl.DataFrame]:
        """Read the table as `frames` does, but including summary rows."""

    def _first_rows(self, count: int) -> pl.DataFrame:
        return next((frame.head(count) for frame in self._frames(list(range(len(self.labels))))), self._empty_frame())

    def _empty_frame(self) -> pl.DataFrame:
        cells = dict.fromkeys(map(str, range(len(self.labels))), pl.String)
        return pl.DataFrame(schema=cells | {"line": pl.Int64, "spill": pl.Boolean})

    def free_memory(self) -> None:
        """Free what memory can be freed while other files are read."""
        self.head = self.head[:50]

    def _detect_layout(self, rows: list[Row]) -> None:
        """Find the header in the file's first rows, and set `layout`, `head` and `preamble`."""
        if max(map(len, rows), default=0) > MAX_COLUMNS:
            raise InputError(f"{self.path}: has over {MAX_COLUMNS} columns; export only those needed")
        layout = find_layout(rows, self.separator == BLANK_SEPARATOR)
        if layout is None:
            raise NoTableError(f"{self.path}: no rows of numbers in its first {HEAD_ROWS} lines; is it the right file?")
        width = len(layout.names)
        self.layout = layout
        self.head = [(row + [""] * width)[:width] for row in rows[layout.data_start :] if any(row)]
        self._summary_labels = find_summary_label_columns(self.head, layout.names)
        self.head = [row for row in self.head if not is_summary_row(row, self._summary_labels)]
        title_rows = rows[: layout.header_index if layout.has_header else layout.data_start]
        self.preamble = " ".join(cell for row in title_rows for cell in row if cell)[:5000]
        self.description += f", data from line {layout.data_start + 1}" + ("" if layout.has_header else ", no header")

    def label(self, column: int) -> str:
        """Return a column's name, with the group above it where that is needed to tell it from another."""
        name = self.layout.names[column]
        return f"{self.layout.groups[column]} {name}".strip() if self.layout.names.count(name) > 1 else name

    @cached_property
    def labels(self) -> list[str]:
        """The label of every column."""
        return [self.label(column) for column in range(len(self.layout.names))]

    def describe_columns(self) -> str:
        """Return a phrase that lists the columns."""
        return f"the columns are {join_names(self.labels)}"

    def missing_column_hint(self) -> str:
        """Return the end of a message about a missing column: the columns, and the encoding if it was a guess."""
        return f"{self.describe_columns()}; {self.encoding_note}" if self.encoding_note else self.describe_columns()

    def find_columns(self, wanted: str) -> list[int]:
        """Return the columns that have this name, or else the one that has this number, counted from 1."""
        is_number = wanted.isdecimal() and 0 < int(wanted) <= len(self.labels)
        return match_names(wanted, self.labels) or ([int(wanted) - 1] if is_number else [])


def join_names(names: Sequence[str]) -> str:
    """Join names for a message, cutting off long names and long lists."""
    shown = ", ".join(name[:60] for name in names[:60])
    return f"{shown}, …" if len(names) > 60 else shown


def normalise_name(name: str) -> str:
    """Return a name in lower case, without blanks and punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())


def match_names(wanted: str, names: Sequence[str]) -> list[int]:
    """Return the indexes of the names that match.

    Case, punctuation and a unit in brackets matter only to break a tie.
    """
    for simplify in (str.strip, normalise_name, lambda name: normalise_name(re.sub(r"[\[(].*", "", name))):
        indexes = [index for index, name in enumerate(names) if simplify(name) == simplify(wanted)]
        if indexes and simplify(wanted):
            return indexes
    return []

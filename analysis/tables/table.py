"""A user's table as named columns of cells, whatever its format."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from ...daemon.errors import InputError
from .header import SPACES, Layout, Row, find_layout

MAX_COLUMNS = 5000
HEAD_ROWS = 400


class Table(ABC):
    path: Path
    layout: Layout
    head: list[Row]  # the first rows of data, as text
    description: str  # how it is being read
    separator = ""
    decimal: str | None = None  # the mark, if it is known beforehand
    share_read = 0.0
    cut_line: int | None = None  # a last line that breaks off, and is left out

    @abstractmethod
    def frames(self, columns: list[int]) -> Iterator[pl.DataFrame]:
        """The columns by their index as a string, `line`, and `spill` for rows with cells beyond the header."""

    def _settle(self, rows: list[Row]) -> None:
        if max(map(len, rows), default=0) > MAX_COLUMNS:
            raise InputError(f"{self.path}: has over {MAX_COLUMNS} columns; export only those needed")
        layout = find_layout(rows, self.separator == SPACES)
        if layout is None:
            raise InputError(f"{self.path}: no rows of numbers in its first {HEAD_ROWS} lines; is it the right file?")
        width = len(layout.names)
        self.layout, self.head = layout, [(row + [""] * width)[:width] for row in rows[layout.start :] if any(row)]
        self.description += f", data from line {layout.start + 1}" + ("" if layout.has_header else ", no header")

    def label(self, column: int) -> str:
        """A column's name, with the group above it where that is needed to tell it from another."""
        name = self.layout.names[column]
        return f"{self.layout.groups[column]} {name}".strip() if self.layout.names.count(name) > 1 else name

    @property
    def labels(self) -> list[str]:
        return [self.label(column) for column in range(len(self.layout.names))]

    def listing(self) -> str:
        labels = [label[:60] for label in self.labels]
        return f"the columns are {', '.join(labels[:60])}{', …' if len(labels) > 60 else ''}"

    def matches(self, wanted: str) -> list[int]:
        """The columns of this name. Case, punctuation and a unit in brackets matter only to break a tie."""
        for simplify in (str.strip, plain, lambda name: plain(re.sub(r"[\[(].*", "", name))):
            found = [column for column, label in enumerate(self.labels) if simplify(label) == simplify(wanted)]
            if found and simplify(wanted):
                return found
        return []

    def column(self, wanted: str, flag: str) -> int:
        """By name, or by number from 1."""
        found = self.matches(wanted)
        if not found and wanted.isdecimal() and 0 < int(wanted) <= len(self.labels):
            return int(wanted) - 1
        if len(found) > 1:
            numbers = " or ".join(str(column + 1) for column in found)
            raise InputError(f"{self.path}: several columns are called {wanted}; give {flag} {numbers}")
        if not found:
            raise InputError(f"{self.path}: has no column {wanted}; check {flag}: {self.listing()}")
        return found[0]


def plain(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())

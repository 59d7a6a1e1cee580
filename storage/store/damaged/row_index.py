"""An index of the rows on a file's pages. A page does not name its table, so a row is known by its columns' types."""

import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from functools import cache
from typing import NamedTuple

from ..connection import ProgressCallback
from ..tables.serialization import Row
from .file_pages import FilePages

_TYPE_LETTERS = {type(None): "n", int: "i", str: "t", bytes: "b"}
_PAGES_PER_PROGRESS = 5000


class RowShape(NamedTuple):
    """The column types of one kind of row. SQLite stores a row's id apart, so its column shows as NULL."""

    kind: str
    types: str  # a regular expression over one letter for each column: n for NULL, i integer, t text, b blob
    block_column: int | None = None  # the column with a block's id, for rows that are looked up by it


class RowIndex:
    """The rows of a file, by kind. A row is of the first shape that it matches.

    The file is scanned once. To save memory, the index notes only which pages hold each kind, and reads them again.
    """

    def __init__(self, pages: FilePages, shapes: tuple[RowShape, ...], progress: ProgressCallback) -> None:
        @cache
        def shape_of(column_types: tuple[type, ...]) -> RowShape | None:
            letters = "".join(_TYPE_LETTERS[column_type] for column_type in column_types)
            return next((shape for shape in shapes if re.fullmatch(shape.types, letters)), None)

        self._pages = pages
        self._shape_of = shape_of
        self._counts = Counter[RowShape]()
        # By kind and block id. With None for the id, all pages that hold the kind.
        self._page_numbers: dict[tuple[str, int | None], array[int]] = defaultdict(lambda: array("I"))
        for number in pages.used_page_numbers():
            if number % _PAGES_PER_PROGRESS == 0:
                progress(f"salvaging the store: page {number} of {pages.count}")
            keys = set()
            for shape, row in self._rows_on_page(number):
                self._counts[shape] += 1
                keys.add((shape.kind, None))
                if shape.block_column is not None:
                    keys.add((shape.kind, row[shape.block_column]))
            for key in keys:
                self._page_numbers[key].append(number)

    def _rows_on_page(self, number: int) -> Iterator[tuple[RowShape, Row]]:
        """Yield the page's rows that have a known shape, with the rowid put back into its column."""
        for row_id, values in self._pages.rows(number):
            if shape := self._shape_of(tuple(map(type, values))):
                row = [row_id, *values[1:]] if values[0] is None else values
                yield shape, row

    def count(self, shapes: Iterable[RowShape]) -> int:
        """Return how many rows have one of these shapes."""
        return sum(self._counts[shape] for shape in shapes)

    def of_kind(self, kind: str, block_id: int | None = None) -> Iterator[Row]:
        """Yield all rows of a kind, or those of one block. Their checksums are not verified."""
        for number in self._page_numbers.get((kind, block_id), ()):
            for shape, row in self._rows_on_page(number):
                if shape.kind == kind and (block_id is None or row[shape.block_column or 0] == block_id):
                    yield row

    def block_ids(self, kind: str) -> set[int]:
        """Return the ids of the blocks that have rows of this kind."""
        return {block_id for row_kind, block_id in self._page_numbers if row_kind == kind and block_id is not None}

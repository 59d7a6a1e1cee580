"""The rows on a file's pages, each known by the types of its columns."""

import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from functools import cache
from typing import NamedTuple

from ..connection import Progress
from ..tables.serialization import Row
from .file_pages import FilePages

_LETTERS = {type(None): "n", int: "i", str: "t", bytes: "b"}


class Shape(NamedTuple):
    """Of one kind of row. A row's id is stored apart, and shows as NULL in its place."""

    kind: str
    types: str  # a pattern of n, i, t and b, for NULL, integer, text and blob
    block_at: int | None = None  # the column with a block's id, for rows that are looked up by it


class LooseRows:
    """It goes through the file once, and notes only on which pages each kind lies."""

    def __init__(self, pages: FilePages, shapes: tuple[Shape, ...], progress: Progress) -> None:
        @cache
        def shape_of(types: tuple[type, ...]) -> Shape | None:
            letters = "".join(_LETTERS[one] for one in types)
            return next((shape for shape in shapes if re.fullmatch(shape.types, letters)), None)

        self._pages, self._shape_of = pages, shape_of
        self._counts = Counter[Shape]()
        self._numbers: dict[tuple[str, int | None], array[int]] = defaultdict(lambda: array("I"))
        for number in pages.in_use():
            if not number % 5000:
                progress(f"salvaging the store: page {number} of {pages.count}")
            keys = set()
            for shape, row in self._on_page(number):
                self._counts[shape] += 1
                keys.add((shape.kind, None))
                if shape.block_at is not None:
                    keys.add((shape.kind, row[shape.block_at]))
            for key in keys:
                self._numbers[key].append(number)

    def _on_page(self, number: int) -> Iterator[tuple[Shape, Row]]:
        for row_id, values in self._pages.rows(number):
            if shape := self._shape_of(tuple(map(type, values))):
                yield shape, [row_id, *values[1:]] if values[0] is None else values

    def count(self, shapes: Iterable[Shape]) -> int:
        return sum(self._counts[shape] for shape in shapes)

    def of(self, kind: str, block_id: int | None = None) -> Iterator[Row]:
        """All of a kind, or those of one block. They are not checked."""
        for number in self._numbers.get((kind, block_id), ()):
            for shape, row in self._on_page(number):
                if shape.kind == kind and (block_id is None or row[shape.block_at or 0] == block_id):
                    yield row

    def block_ids(self, kind: str) -> set[int]:
        return {block_id for own, block_id in self._numbers if own == kind and block_id is not None}

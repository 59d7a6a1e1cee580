"""Give a table that has no time a last column that numbers its rows."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import polars as pl

from .header import MISSING_VALUE_WORDS
from .table import DataTable

_NAME = "row number"


class NumberedTable(DataTable):
    """Another table, with a column that counts its rows of readings from 0.

    A row of failed readings counts too. An empty row, a repeated header or a footer gets no number.
    """

    def __init__(self, table: DataTable) -> None:
        self._table = table
        self.number_column = len(table.labels)
        self.added_columns = (self.number_column,)
        layout = table.layout
        self.layout = replace(
            layout,
            names=[*layout.names, _NAME],
            groups=[*layout.groups, ""],
            units=[*layout.units, ""],
            note_rows=tuple([*row, ""] for row in layout.note_rows),
        )
        self.head = [[*row, str(number)] for number, row in enumerate(table.head)]
        self.path, self.preamble, self.description = table.path, table.preamble, table.description
        self.separator, self.decimal_mark = table.separator, table.decimal_mark
        self.encoding_note, self.similar_sheets = table.encoding_note, table.similar_sheets
        self.usable_options = table.usable_options

    def frames(self, columns: list[int]) -> Iterator[pl.DataFrame]:
        """Read the whole table in frames, as the other table does."""
        return self._frames(columns)

    def _frames(self, columns: list[int]) -> Iterator[pl.DataFrame]:
        table = self._table
        for frame in self._numbered(table.frames(list(range(self.number_column)))):
            self.share_read, self.summary_row_count = table.share_read, table.summary_row_count
            yield frame.select(*map(str, columns), "line", "spill")
        self.truncated_line = table.truncated_line

    def _first_rows(self, count: int) -> pl.DataFrame:
        return next(self._numbered([self._table.first_rows(count)]))

    def _numbered(self, frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        cells = pl.col(map(str, range(self.number_column))).cast(pl.String).str.strip_chars().str.to_lowercase()
        is_reading = cells.str.contains(r"^\W*\d") | cells.is_in(sorted(MISSING_VALUE_WORDS))
        is_counted = pl.any_horizontal(is_reading.fill_null(False))
        count = 0
        for frame in frames:
            number = pl.when(is_counted).then(is_counted.cast(pl.Int64).cum_sum() + (count - 1))
            numbered = frame.with_columns(number.alias(str(self.number_column)))
            count += numbered[str(self.number_column)].count()
            yield numbered.select(*map(str, range(self.number_column + 1)), "line", "spill")

    def free_memory(self) -> None:
        super().free_memory()
        self._table.free_memory()

"""The part of a series that lies in one file: where its rows are, and how its cells become numbers."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import polars as pl

from ....models.spec import Floats
from ..tables import NUMBER_WITH_UNIT_PATTERN, DataTable, NumberParser, ScaledUnit, UnitStatement, parse_unit
from .names import NameMeaning, interpret_name
from .timestamps import TimestampParser

_BAD_QUALITY = r"(?i)^\W*(bad|invalid|fault|error|fail|offline|down|ungültig|fehler)"
RowFilter = tuple[tuple[int, str], ...]  # pairs of a column and a text; selects the rows that match all of them


@dataclass(eq=False)
class SeriesPart:
    """One series within one file. Parts compare by identity, so they can be a dict's keys."""

    table: DataTable
    column: int
    label: str
    stated: UnitStatement
    time_parser: TimestampParser | None  # None while the time is in doubt
    row_filter: RowFilter = ()
    meter: str = ""  # its name, if a column gives one
    unit_column: int | None = None
    quality_column: int | None = None
    has_cell_units: bool = False  # as in "61.2 °C"
    is_mark_unproven: bool = False  # its values may be a thousand times too large or too small
    # The preview, which ends after some thousand rows.
    time_ms: Floats = field(default_factory=lambda: np.empty(0))
    values: Floats = field(default_factory=lambda: np.empty(0))  # in the stated unit; NaN where a row has none
    first_cells: pl.Series = field(default_factory=pl.Series)
    row_units: tuple[ScaledUnit, ...] = ()  # the units that rows state for themselves, if any

    @cached_property
    def meaning(self) -> NameMeaning:
        """What its name means. The column's group counts too, if the name has no role or other columns share it."""
        quantity = self.stated.unit and self.stated.unit.quantity
        name = " ".join([self.stated.bare_name, *self.stated.remarks])
        with_group = interpret_name(f"{self.table.layout.groups[self.column]} {name}", quantity)
        is_shared = self.table.layout.names.count(self.table.layout.names[self.column]) > 1
        return with_group if is_shared or not interpret_name(name, quantity).role else interpret_name(name, quantity)

    @property
    def rows_key(self) -> tuple[object, ...]:
        """A key that is equal for parts that share their rows and times."""
        return self.table, self.time_parser, self.row_filter

    @property
    def columns(self) -> list[int]:
        """The columns that are needed to read its values."""
        return [column for column in (self.column, self.unit_column, self.quality_column) if column is not None]

    def select_rows(self, cells: pl.DataFrame) -> pl.DataFrame:
        """Return the rows of a frame that belong to this part."""
        return cells.filter(key_text(column) == text for column, text in self.row_filter) if self.row_filter else cells

    def parse_values(self, cells: pl.DataFrame, number_parser: NumberParser) -> pl.Series:
        """Parse its values, with null where the file marks them as bad.

        A row that states another unit is converted to the usual one, or is null if it cannot be.
        """
        value_cells, usual_unit = cells[str(self.column)], self.stated.unit
        numbers = number_parser.parse(
            self.column, value_cells.str.extract(NUMBER_WITH_UNIT_PATTERN, 1) if self.has_cell_units else value_cells
        )
        if self.quality_column is not None:
            is_bad = cells[str(self.quality_column)].cast(pl.String).str.contains(_BAD_QUALITY).fill_null(False)
            numbers = numbers.set(is_bad, None)
        if usual_unit is None or (self.unit_column is None and not self.has_cell_units):
            return numbers
        texts = self.unit_texts(cells)
        for text in texts.drop_nulls().unique().head(100):
            if not text:
                continue
            unit = parse_unit(text)
            if unit and unit.times(self.stated.factor).is_equivalent(usual_unit):
                continue
            if unit and unit.quantity == usual_unit.quantity:
                converted = (numbers * unit.scale + (unit.offset - usual_unit.offset)) / usual_unit.scale
            else:
                converted = numbers.clear(len(numbers))
            numbers = converted.zip_with(texts.eq_missing(text), numbers)
        return numbers

    def unit_texts(self, cells: pl.DataFrame) -> pl.Series:
        """Return each row's own unit as text, from the unit column or from behind the number."""
        if self.unit_column is None:
            return cells[str(self.column)].cast(pl.String).str.extract(NUMBER_WITH_UNIT_PATTERN, 2)
        return cells[str(self.unit_column)].cast(pl.String).str.strip_chars()


def key_text(column: int) -> pl.Expr:
    """Return an expression for the cleaned text of a column that names a meter or a series.

    A leading apostrophe is dropped, since heatclamp's own export puts one before a name that looks like a formula.
    """
    return (
        pl.col(str(column))
        .cast(pl.String)
        .str.strip_chars()
        .str.strip_prefix("'")
        .str.replace_all("\xa0", " ", literal=True)
        .fill_null("")
    )

"""One series within one file: where its rows are, and how its cells become numbers."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import polars as pl

from ....models.spec import Floats
from ..tables import WITH_UNIT, Numerals, Scale, Stated, Table, read_unit
from .names import Meaning, meaning
from .timestamps import Timestamps

_BAD = r"(?i)^\W*(bad|invalid|fault|error|fail|offline|down|ungültig|fehler)"
Where = tuple[tuple[int, str], ...]  # the rows that have these cells in these columns


@dataclass(eq=False)
class Part:
    table: Table
    column: int
    label: str
    stated: Stated
    clock: Timestamps | None  # None while the time is in doubt
    where: Where = ()
    meter: str = ""
    unit_column: int | None = None
    quality_column: int | None = None
    has_cell_units: bool = False
    # A first look, which ends after some thousand rows.
    time_ms: Floats = field(default_factory=lambda: np.empty(0))
    values: Floats = field(default_factory=lambda: np.empty(0))  # in the stated unit; NaN where a row has none
    first_cells: pl.Series = field(default_factory=pl.Series)
    row_units: tuple[Scale, ...] = ()  # where rows state their own

    @cached_property
    def meaning(self) -> Meaning:
        """Without a role in its own name, the group above it may have one."""
        quantity = self.stated.unit and self.stated.unit.quantity
        name = " ".join([self.stated.name, *self.stated.remarks])
        grouped = meaning(f"{self.table.layout.groups[self.column]} {name}", quantity)
        is_shared = self.table.layout.names.count(self.table.layout.names[self.column]) > 1
        return grouped if is_shared or not meaning(name, quantity).role else meaning(name, quantity)

    @property
    def rows(self) -> tuple[object, ...]:
        """Equal for parts that share their rows and times."""
        return self.table, self.clock, self.where

    @property
    def columns(self) -> list[int]:
        return [one for one in (self.column, self.unit_column, self.quality_column) if one is not None]

    def selected(self, cells: pl.DataFrame) -> pl.DataFrame:
        return cells.filter(key_text(column) == text for column, text in self.where) if self.where else cells

    def numbers(self, cells: pl.DataFrame, numerals: Numerals) -> pl.Series:
        """Null where the file marks them as bad. A row with a unit of its own is converted to the usual one."""
        own, usual = cells[str(self.column)], self.stated.unit
        numbers = numerals.read(self.column, own.str.extract(WITH_UNIT, 1) if self.has_cell_units else own)
        if self.quality_column is not None:
            numbers = numbers.set(
                cells[str(self.quality_column)].cast(pl.String).str.contains(_BAD).fill_null(False), None
            )
        if usual is None or (self.unit_column is None and not self.has_cell_units):
            return numbers
        texts = self.unit_texts(cells)
        for text in texts.drop_nulls().unique().head(100):
            if text and not ((unit := read_unit(text)) and unit.times(self.stated.factor).is_like(usual)):
                is_same = unit and unit.quantity == usual.quantity
                others = (
                    (numbers * unit.scale + (unit.offset - usual.offset)) / usual.scale
                    if unit and is_same
                    else numbers.clear(len(numbers))
                )
                numbers = others.zip_with(texts.eq_missing(text), numbers)
        return numbers

    def unit_texts(self, cells: pl.DataFrame) -> pl.Series:
        if self.unit_column is None:
            return cells[str(self.column)].cast(pl.String).str.extract(WITH_UNIT, 2)
        return cells[str(self.unit_column)].cast(pl.String).str.strip_chars()


def key_text(column: int) -> pl.Expr:
    """Our own export marks a name that looks like a formula with an apostrophe."""
    return (
        pl.col(str(column))
        .cast(pl.String)
        .str.strip_chars()
        .str.strip_prefix("'")
        .str.replace_all("\xa0", " ", literal=True)
        .fill_null("")
    )

"""A table for a spreadsheet, and the options for writing it. `table_files.py` writes it as CSV or as a workbook.

`export`, `fleet` and the page's downloads all go through here. It needs no polars, which the daemon does not load.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, Literal, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from ..common.errors import InputError
from ..common.toml_files import suggest_choices
from ..devices.units import UNITS
from .translations import Language

# A time is in milliseconds, and a date is text in ISO form. A value that is not known is None, or NaN in an array.
ColumnKind = Literal["time", "date", "text", "number", "count", "boolean"]
EnergyUnit = Literal["kWh", "MWh", "GJ"]
Batch = Mapping[str, Any]  # by name, a list or an array for each column

MAX_DECIMALS = 12
_ROWS_PER_BATCH = 2000


class Table(NamedTuple):
    """Columns of known kinds, and their rows in batches, so that a table of any length takes little memory."""

    kinds: Mapping[str, ColumnKind]  # by name, in the order of the columns
    batches: Iterable[Batch]

    @classmethod
    def from_rows(cls, kinds: Mapping[str, ColumnKind], rows: Iterable[Mapping[str, Any]]) -> "Table":
        """Make a table of rows that each have their values by the columns' names."""

        def batches() -> Iterator[Batch]:
            remaining = iter(rows)
            while chunk := list(islice(remaining, _ROWS_PER_BATCH)):
                yield {name: [row[name] for row in chunk] for name in kinds}

        return cls(kinds, batches())


@dataclass(frozen=True)
class TableFormat:
    """How a table is written. Each option is independent of the others."""

    language: Language = "en"  # of the spreadsheet that is to open it: its separators, and how it writes dates
    zone: ZoneInfo | None = None  # for local times; None gives UTC
    unit: EnergyUnit = "kWh"
    decimals: int | None = None  # None keeps every digit
    columns: Sequence[str] = ()  # none gives all
    booleans: tuple[str, str] = ("false", "true")  # as CSV spells them

    def apply(self, table: Table) -> Table:
        """Return the table with the chosen columns, in the chosen unit, and rounded. Numbers become arrays.

        Raises InputError for a column that the table lacks.
        """
        new_names = {name: self._name_in_unit(name) for name in self._chosen_columns(table)}

        def convert(name: str, values: Any) -> Any:
            if table.kinds[name] not in ("number", "time"):
                return values
            numbers = np.asarray(values, float)
            if new_names[name] != name:
                numbers = numbers / UNITS[self.unit].scale
            is_rounded = self.decimals is not None and table.kinds[name] == "number"
            return numbers.round(self.decimals or 0) + 0.0 if is_rounded else numbers  # adding 0 turns −0 into 0

        batches = ({new: convert(old, batch[old]) for old, new in new_names.items()} for batch in table.batches)
        return Table({new: table.kinds[old] for old, new in new_names.items()}, batches)

    def _name_in_unit(self, name: str) -> str:
        return f"{name.removesuffix('kwh')}{self.unit.lower()}" if name.endswith("_kwh") else name

    def _chosen_columns(self, table: Table) -> list[str]:
        """Return the table's names of the chosen columns. An energy may be named in kWh or in the chosen unit."""
        in_unit = {self._name_in_unit(name): name for name in table.kinds}
        chosen = []
        for text in self.columns:
            name = in_unit.get(text.lower(), text.lower())
            if name not in table.kinds:
                raise InputError(f"--columns: there is no column {text}; {suggest_choices(text, in_unit)}")
            chosen.append(name)
        return chosen or list(table.kinds)


def split_column_names(texts: Iterable[str]) -> list[str]:
    """Return the names in some lists of columns, which may be separated by commas, semicolons or spaces."""
    return [name for text in texts for name in text.replace(",", " ").replace(";", " ").split()]

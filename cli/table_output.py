"""The flags that say how a table is written, and writing it to the file that `-o` names."""

import sys
from pathlib import Path
from typing import Annotated
from zoneinfo import ZoneInfo

import typer

from ..common.errors import InputError
from ..common.files import atomic_write
from ..ui import MAX_DECIMALS, EnergyUnit, Language, Table, TableFormat, split_column_names, write_csv, write_xlsx
from .parsers import text_option

PARQUET_SUFFIXES = (".parquet", ".pq")
TABLE_SUFFIXES = (".csv", ".xlsx", *PARQUET_SUFFIXES)

LocalTimeOption = Annotated[bool, typer.Option("--local-time", help="Write times in the site's zone, and not in UTC.")]
GermanOption = Annotated[bool, typer.Option("--german", help="Short for --lang de --local-time.")]
UnitOption = Annotated[EnergyUnit, typer.Option("--unit", case_sensitive=False, help="Of a table's energies.")]
DecimalsOption = Annotated[
    int | None,
    typer.Option("--decimals", min=0, max=MAX_DECIMALS, metavar="N", help="Round a table's numbers. Default: not."),
]
ColumnsOption = Annotated[
    list[str] | None, text_option("--columns", "NAMES", "Only these, in this order, as in start,heat_kwh.")
]


def table_format(
    language: Language | None,
    is_german: bool,
    is_local_time: bool,
    timezone: str,
    unit: EnergyUnit,
    decimals: int | None,
    columns: list[str] | None,
) -> TableFormat:
    """Return the format that the flags give."""
    if is_german and language == "en":
        raise InputError("--german is short for --lang de --local-time; leave out it or --lang en")
    names = split_column_names(columns or ())
    if columns and not names:
        raise InputError("--columns: name at least one, as in start,heat_kwh")
    zone = ZoneInfo(timezone) if is_local_time or is_german else None
    return TableFormat("de" if is_german else language or "en", zone, unit, decimals, names)


def write_table(table: Table, form: TableFormat, path: Path | None) -> int:
    """Write a table in the format that the file's name asks for, or as CSV to stdout. Return the number of its rows."""
    if path is None:
        return write_csv(table, form, sys.stdout.buffer)
    suffix = path.suffix.lower()
    if suffix in PARQUET_SUFFIXES:
        if form.language != "en":
            raise InputError("--german and --lang are for CSV and workbooks; leave it out for Parquet")
        from ..analysis.exports import write_parquet_table  # loads polars

        return write_parquet_table(table, form, path)
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        return (write_xlsx if suffix == ".xlsx" else write_csv)(table, form, file)

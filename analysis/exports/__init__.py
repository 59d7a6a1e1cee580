"""Exports of a store as CSV or Parquet, and reading a raw export back.

The functions named `*_rows` yield polars frames of samples, periods, reference readings or raw records, and
`write_csv` and `write_parquet` stream those into a file. `RawExport` opens a raw export as a `Recording`.
"""

from .raw import RawExport, raw_rows, read_raw_header
from .tabular import convert_energy_unit, period_rows, reference_rows, sample_rows, write_csv, write_parquet

__all__ = [
    "RawExport",
    "convert_energy_unit",
    "period_rows",
    "raw_rows",
    "read_raw_header",
    "reference_rows",
    "sample_rows",
    "write_csv",
    "write_parquet",
]

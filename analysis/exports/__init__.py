"""Exports that need a store's raw data, Parquet files, and reading a raw export back.

The tables are written by `ui/table_files.py`, or here as Parquet. A raw export is a stored format, and so has no
options: `write_raw_export` writes it, and `RawExport` opens it as a `Recording`.
"""

from .raw import RawExport, read_raw_header, write_raw_export
from .tabular import TableKind, all_tracks, reference_table, result_table, table_frames, write_parquet_table

__all__ = [
    "RawExport",
    "TableKind",
    "all_tracks",
    "read_raw_header",
    "reference_table",
    "result_table",
    "table_frames",
    "write_parquet_table",
    "write_raw_export",
]

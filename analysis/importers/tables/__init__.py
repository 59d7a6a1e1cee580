"""Open a user's file as a table, by detecting its format, encoding, separator, header rows, units, numbers and dates.

`InputFiles` lists the files in folders and zip files, and `open_table` opens one as a `DataTable`, whose cells are
mostly still text. `NumberParser` and `parse_datetimes` convert the cells, and `find_stated_unit` gives a column's
`ScaledUnit`. `Worksheet` is a strict reader for small tables, such as calibration data. This package knows nothing of
what the columns mean.
"""

from .dates import DATE_ORDERS, ZONE_OFFSETS_H, parse_datetimes, possible_date_orders, split_datetimes
from .formats import open_table
from .header import MISSING_VALUE_WORDS, TIME_OF_DAY_PATTERN, is_value_cell
from .input_files import InputFile, InputFiles, NoTableError, read_magic_bytes
from .number_parser import (
    NUMBER_WITH_UNIT_PATTERN,
    TWO_WAY_NUMBER_PATTERN,
    AmbiguousDecimalMark,
    NumberParser,
    common_unit_suffix,
)
from .numbered_table import NumberedTable
from .stated_units import UnitStatement, describe_stated_unit, find_stated_unit, parse_stated_unit
from .table import FORMAT_OPTIONS, DataTable, join_names, match_names, normalise_name
from .text_file import TextFile
from .unit_parser import ScaledUnit, parse_unit
from .worksheet import Worksheet

__all__ = [
    "DATE_ORDERS",
    "FORMAT_OPTIONS",
    "MISSING_VALUE_WORDS",
    "NUMBER_WITH_UNIT_PATTERN",
    "TIME_OF_DAY_PATTERN",
    "TWO_WAY_NUMBER_PATTERN",
    "ZONE_OFFSETS_H",
    "AmbiguousDecimalMark",
    "DataTable",
    "InputFile",
    "InputFiles",
    "NoTableError",
    "NumberParser",
    "NumberedTable",
    "ScaledUnit",
    "TextFile",
    "UnitStatement",
    "Worksheet",
    "common_unit_suffix",
    "describe_stated_unit",
    "find_stated_unit",
    "is_value_cell",
    "join_names",
    "match_names",
    "normalise_name",
    "open_table",
    "parse_datetimes",
    "parse_stated_unit",
    "parse_unit",
    "possible_date_orders",
    "read_magic_bytes",
    "split_datetimes",
]

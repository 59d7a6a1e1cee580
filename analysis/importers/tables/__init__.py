"""Open a user's file as a table, by detecting its format, encoding, separator, header rows, units, numbers and dates.

`InputFiles` lists the files in folders and zip files, and `open_table` opens one as a `DataTable`, whose cells are
mostly still text. `NumberParser` and `parse_datetimes` convert the cells, and `find_stated_unit` gives a column's
`ScaledUnit`. `Worksheet` is a strict reader for small tables, such as calibration data. This package knows nothing of
what the columns mean.
"""

from .dates import DATE_ORDERS, ZONE_OFFSETS_H, split_datetimes, possible_date_orders, parse_datetimes
from .formats import open_table
from .header import MISSING_VALUE_WORDS, TIME_OF_DAY_PATTERN, is_value_cell
from .input_files import InputFiles, InputFile, NoTableError, read_magic_bytes
from .number_parser import NUMBER_WITH_UNIT_PATTERN, NumberParser, AmbiguousDecimalMark, common_unit_suffix
from .stated_units import UnitStatement, find_stated_unit, parse_stated_unit, describe_stated_unit
from .table import DataTable, join_names, match_names, normalise_name
from .text_file import TextFile
from .unit_parser import ScaledUnit, parse_unit
from .worksheet import Worksheet

__all__ = [
    "MISSING_VALUE_WORDS",
    "TIME_OF_DAY_PATTERN",
    "DATE_ORDERS",
    "NUMBER_WITH_UNIT_PATTERN",
    "ZONE_OFFSETS_H",
    "InputFiles",
    "InputFile",
    "NoTableError",
    "NumberParser",
    "ScaledUnit",
    "UnitStatement",
    "DataTable",
    "TextFile",
    "AmbiguousDecimalMark",
    "Worksheet",
    "common_unit_suffix",
    "is_value_cell",
    "join_names",
    "read_magic_bytes",
    "match_names",
    "open_table",
    "split_datetimes",
    "normalise_name",
    "possible_date_orders",
    "parse_datetimes",
    "parse_unit",
    "find_stated_unit",
    "parse_stated_unit",
    "describe_stated_unit",
]

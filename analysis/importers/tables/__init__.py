"""Open a user's file as a table, by detecting its format, encoding, separator, header rows, units, numbers and dates.

`InputFiles` lists the files in folders and zip files, and `open_table` opens one as a `DataTable`, whose cells are
mostly still text. `NumberParser` and `parse_datetimes` convert the cells, and `find_stated_unit` gives a column's
`ScaledUnit`. `Worksheet` is a strict reader for small tables, such as calibration data. This package knows nothing of
what the columns mean.
"""

from .dates import ORDERS, ZONE_HOURS, parts_of, possible_orders, read_moments
from .formats import open_table
from .header import ABSENT, CLOCK, is_value
from .input_files import Campaign, File, NoTable, magic
from .number_parser import WITH_UNIT, Numerals, UnsureMark, cell_unit
from .stated_units import Stated, stated, stated_in, stated_unit
from .table import Table, listed, matching, plain
from .text_file import TextFile
from .unit_parser import Scale, read_unit
from .worksheet import Worksheet

__all__ = [
    "ABSENT",
    "CLOCK",
    "ORDERS",
    "WITH_UNIT",
    "ZONE_HOURS",
    "Campaign",
    "File",
    "NoTable",
    "Numerals",
    "Scale",
    "Stated",
    "Table",
    "TextFile",
    "UnsureMark",
    "Worksheet",
    "cell_unit",
    "is_value",
    "listed",
    "magic",
    "matching",
    "open_table",
    "parts_of",
    "plain",
    "possible_orders",
    "read_moments",
    "read_unit",
    "stated",
    "stated_in",
    "stated_unit",
]

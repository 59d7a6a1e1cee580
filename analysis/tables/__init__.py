"""Any user's file as a table: encoding, separator, header rows, units, numbers and dates.

It knows nothing of what the columns mean.
"""

from .dates import MOMENT, ORDERS, possible_orders, read_moments
from .formats import Table, magic, open_table, plain
from .header import CLOCK, DATE
from .numerals import Numerals, cell_unit
from .text_file import TextFile
from .worksheet import Worksheet

__all__ = [
    "CLOCK",
    "DATE",
    "MOMENT",
    "ORDERS",
    "Numerals",
    "Table",
    "TextFile",
    "Worksheet",
    "cell_unit",
    "magic",
    "open_table",
    "plain",
    "possible_orders",
    "read_moments",
]

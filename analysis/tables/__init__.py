"""Any user's file as a table: encoding, separator, header rows, units, numbers and dates.

It knows nothing of what the columns mean.
"""

from .dates import MOMENT, ORDERS, possible_orders, read_moments
from .formats import magic, open_table
from .header import CLOCK, DATE
from .numerals import Numerals
from .table import Table, plain
from .text_file import TextFile
from .units import spelt_unit, stated_unit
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
    "magic",
    "open_table",
    "plain",
    "possible_orders",
    "read_moments",
    "spelt_unit",
    "stated_unit",
]

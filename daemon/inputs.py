"""The helpers for users' input that `devices` defines, for the folders that may not import it."""

from ..devices.documents import InputError, Table, choices, explain, read_toml, text_encoding
from ..devices.units import STANDARD_UNIT, UNITS, unit_name

__all__ = [
    "STANDARD_UNIT",
    "UNITS",
    "InputError",
    "Table",
    "choices",
    "explain",
    "read_toml",
    "text_encoding",
    "unit_name",
]

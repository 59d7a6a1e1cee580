"""Helpers for users' TOML files and units. `devices` defines them, and `analysis` may not import that."""

from ..devices.profile import SIGNALS
from ..devices.toml_files import Table, choices, explain, read_toml, text_encoding, toml_key, toml_text
from ..devices.units import STANDARD_UNIT, UNITS, unit_name

__all__ = [
    "SIGNALS",
    "STANDARD_UNIT",
    "UNITS",
    "Table",
    "choices",
    "explain",
    "read_toml",
    "text_encoding",
    "toml_key",
    "toml_text",
    "unit_name",
]

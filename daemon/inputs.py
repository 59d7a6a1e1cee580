"""The two errors that end a command with a message, and the helpers for users' input that `devices` defines.

Folders that may not import `devices` take them from here.
"""

from ..devices.profile import SIGNALS
from ..devices.toml_files import InputError, Table, choices, explain, read_toml, text_encoding, toml_key, toml_text
from ..devices.units import STANDARD_UNIT, UNITS, unit_name

__all__ = [
    "SIGNALS",
    "STANDARD_UNIT",
    "UNITS",
    "Failure",
    "InputError",
    "Table",
    "choices",
    "explain",
    "read_toml",
    "text_encoding",
    "toml_key",
    "toml_text",
    "unit_name",
]


class Failure(Exception):
    """The input was sound, but the work could not be done."""

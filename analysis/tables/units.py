"""The unit that a table states for a column."""

import re

from ...daemon.inputs import unit_name
from .numerals import cell_unit
from .table import Table

_WORDS_FOR_UNITS = {
    "m3h": "m3/h", "m3ph": "m3/h", "cbm/h": "m3/h", "cmh": "m3/h", "m3s": "m3/s", "lh": "l/h", "lph": "l/h",
    "l/sec": "l/s", "lmin": "l/min", "lpm": "l/min", "ls": "l/s", "lps": "l/s", "kgs": "kg/s", "kgh": "kg/h",
    "th": "t/h", "gal/min": "gpm", "celsius": "C", "gradc": "C", "oc": "C", "℃": "C", "kelvin": "K",
    "fahrenheit": "F", "ohms": "ohm", "\ufffdc": "C",
}  # fmt: skip


def spelt_unit(text: str) -> str | None:
    text = re.sub(r"[ _]per[ _]|_", "/", text.strip().lower().replace("³", "3"))
    return unit_name(text) or _WORDS_FOR_UNITS.get(text.replace(" ", "")) or None


def stated_unit(table: Table, column: int) -> tuple[str | None, str]:
    """The unit that the file gives for a column, if it is a known one, and the text that it has in that place."""
    name = table.layout.names[column]
    bracketed = re.findall(r"[\[(]([^\])]*)[\])]", name)[::-1]
    places = [*bracketed, table.layout.units[column], cell_unit(row[column] for row in table.head)]
    # Or at the name's end, after "_", "/", " in " or a blank. The longest first: "l/min" is not "min".
    endings = [name[mark.end() :] for mark in re.finditer(r"[_/ ,]+", name)]
    # Or anywhere in it, if it can be nothing else.
    endings += re.findall(r"(?i)(?:°|deg) ?[cfk]\b|\b(?:m[3³]|l|kg)/(?:h|s|sec|min)\b|\bgpm\b", name)
    endings += re.findall(r"(?<=[a-z])[FK]$", name)
    for text in places + endings:
        if (unit := spelt_unit(text)) and (text in places or unit not in ("s", "l", "V", "W")):
            return unit, text
    return None, next((text for text in places if text.strip(" -") and text != "unit"), "")

"""The unit that a table states for a column: in its name, in a row of its own, or in its cells."""

import re
from typing import NamedTuple

from .number_parser import cell_unit
from .table import Table
from .unit_parser import Scale, read_unit

_BRACKETS = r"\[[^\]]*\]|\{[^}]*\}|\((?:[^()]|\([^()]*\))*\)"
_UNMISTAKABLE = (
    r"(?i)(?:°|deg(?:rees?)?|grad)[ _]?[cfk]\b|[℃℉]|\b(?:m[3³]|l|kg)/(?:h|s|sec|min)\b|\bgpm\b|(?-i:(?<=[a-z])[FK]$)"
)
_NOT_AT_THE_END = ("s", "l", "V", "W", "a", "m", "ms", "rf", "rh")  # T_s is no time
_TENS = r"(?:0[.,]0*1|10+)"
_SCALED = (
    rf"(?i)(?:(?<![a-z])x|(?<=[cfk])x|[*×/÷]|div|by) ?{_TENS}(?!\d)|(?<![\d.]){_TENS} ?[x*×](?![a-z])"
    r"|(?<![\d.])0[.,_]0*1(?!\d)"
    r"|tenth|hundredth|zehntel|hundertstel|(?<![a-z])(?:raw|scaled|deci|centi|milli)(?![a-z])"
)


class Stated(NamedTuple):
    unit: Scale | None = None  # if all that the file says of it is understood
    doubt: str = ""  # else what is not: a factor that could multiply or divide, or two units
    name: str = ""  # the column's, without the unit
    remarks: tuple[str, ...] = ()  # what stands where a unit might, and is no known one
    factor: float = 1.0  # from a row of divisors; it is part of `unit`


def stated(table: Table, column: int) -> Stated:
    layout = table.layout
    cells = [layout.units[column], *(row[column] for row in layout.notes)]
    in_cells = cell_unit(row[column] for row in table.head[:50])
    found = stated_in(layout.names[column], [*cells, in_cells])
    if not (found.unit or found.remarks) and layout.groups[column]:
        found = found._replace(unit=stated_in(layout.groups[column], []).unit if layout.has_own_group(column) else None)
    factor, doubt = layout.factor(column)
    unit = None if doubt else found.unit and found.unit.times(factor)
    return found._replace(unit=unit, doubt=found.doubt or doubt, factor=factor)


def stated_in(name: str, beside: list[str]) -> Stated:
    """`beside` holds what else the file has in the place of a unit."""
    units, remarks, rest = _in_brackets(name, beside)
    if ending := _in_name(rest.strip(), is_needed=not units):
        unit, rest, spelling = ending
        units.append(unit)
        remarks = tuple(one for one in remarks if spelling not in one)
    if len({unit.quantity for unit in units}) > 1:  # as in "Vorlauf (A) [°C]"
        units = [unit for unit in units if unit.name not in _NOT_AT_THE_END] or units
    rest = " ".join(rest.split())
    scaled = re.search(_SCALED, " ".join([rest, *remarks]))
    if scaled or (ending and re.search(r"[ _]10+$", rest)):
        return Stated(None, f'"{scaled[0] if scaled else name}" may be a factor', re.sub(_SCALED, "", rest), remarks)
    if others := [unit for unit in units if not unit.is_like(units[0])]:
        return Stated(None, f"it says both {units[0]} and {others[0]}", rest, remarks)
    return Stated(_imperial_if_named(units[0], rest) if units else None, "", rest, remarks)


def _in_brackets(name: str, beside: list[str]) -> tuple[list[Scale], tuple[str, ...], str]:
    """The units in the name's brackets and beside it, what else stands there, and the name without those units."""
    units, remarks = [], []
    rest = name
    for text in (*re.findall(_BRACKETS, name), *beside):
        inner = text[1:-1] if re.fullmatch(_BRACKETS, text) else text
        if unit := read_unit(inner):
            units.append(unit)
            rest = rest if text in beside else rest.replace(text, " ")
        elif inner.strip(" -") and inner.lower() not in ("unit", "einheit"):
            remarks.append(inner)
    return units, tuple(remarks), rest


def _imperial_if_named(unit: Scale, name: str) -> Scale | None:
    """As in "Imperial flow [gpm]"."""
    if re.match("gal|gpm", unit.name) and re.search(r"(?i)(?<![a-z])(imp|imperial|uk)(?![a-z])", name):
        imperial = read_unit(f"imp {unit.name}")
        return imperial and imperial.times(unit.factor)
    return unit


def _in_name(name: str, is_needed: bool) -> tuple[Scale, str, str] | None:
    """The unit, the name without it, and its spelling. The longest ending first: "l/min" is not "min"."""
    for mark in re.finditer(r"[_/ ,]+", name) if is_needed else ():
        unit = read_unit(text := name[mark.end() :])
        # A whole number before the unit is more often a channel's than a factor.
        if unit and unit.name not in _NOT_AT_THE_END and (unit.factor < 1 or not text[0].isdigit()):
            return unit, name[: mark.start()], text
    for found in re.finditer(_UNMISTAKABLE, name):
        if (unit := read_unit(found[0])) and (is_needed or len(found[0]) > 1):
            return unit, f"{name[: found.start()]} {name[found.end() :]}", found[0]
    return None


def stated_unit(table: Table, column: int) -> tuple[str | None, str]:
    """The unit's name if it is a known one, and the text that the file has in that place."""
    found = stated(table, column)
    return (str(found.unit), str(found.unit)) if found.unit else (None, next(iter(found.remarks), found.doubt))

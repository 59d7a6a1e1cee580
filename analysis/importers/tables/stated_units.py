"""Find the unit that a table states for a column: in the column's name, in a row of units, or in its cells."""

import re
from typing import NamedTuple

from .number_parser import common_unit_suffix
from .table import DataTable
from .unit_parser import ScaledUnit, parse_unit

_BRACKETS = r"\[[^\]]*\]|\{[^}]*\}|\((?:[^()]|\([^()]*\))*\)"
# Units that count as such even in the middle of a name, without brackets.
_UNMISTAKABLE_UNIT = (
    r"(?i)(?:°|deg(?:rees?)?|grad)[ _]?[cfk]\b|[℃℉]|\b(?:m[3³]|l|kg)/(?:h|s|sec|min)\b|\bgpm\b|(?-i:(?<=[a-z])[FK]$)"
)
# At the end of a name, these more often mean something else: T_s is not in seconds.
_AMBIGUOUS_UNITS = ("s", "l", "V", "W", "a", "m", "ms", "rf", "rh")
_POWER_OF_TEN = r"(?:0[.,]0*1|10+)"
_SCALING_HINT = (
    rf"(?i)(?:(?<![a-z])x|(?<=[cfk])x|[*×/÷]|div|by) ?{_POWER_OF_TEN}(?!\d)|(?<![\d.]){_POWER_OF_TEN} ?[x*×](?![a-z])"
    r"|(?<![\d.])0[.,_]0*1(?!\d)"
    r"|tenth|hundredth|zehntel|hundertstel|(?<![a-z])(?:raw|scaled|deci|centi|milli)(?![a-z])"
)


class UnitStatement(NamedTuple):
    """What a file says about the unit of one column."""

    unit: ScaledUnit | None = None  # set only if all that the file says about it is understood
    doubt: str = ""  # otherwise what is unclear: a factor that could multiply or divide, or two different units
    bare_name: str = ""  # the column's name without the unit
    remarks: tuple[str, ...] = ()  # texts that stand where a unit might, but are no known unit
    factor: float = 1.0  # from a row of divisors; already included in `unit`


def find_stated_unit(table: DataTable, column: int) -> UnitStatement:
    """Return what the header rows and the cells of a table say about a column's unit."""
    layout = table.layout
    header_cells = [layout.units[column], *(row[column] for row in layout.note_rows)]
    cell_suffix = common_unit_suffix(row[column] for row in table.head[:50])
    result = parse_stated_unit(layout.names[column], [*header_cells, cell_suffix])
    if not (result.unit or result.remarks) and layout.groups[column]:
        group_unit = parse_stated_unit(layout.groups[column], []).unit if layout.has_own_group(column) else None
        result = result._replace(unit=group_unit)
    factor, doubt = layout.factor(column)
    unit = None if doubt else result.unit and result.unit.times(factor)
    return result._replace(unit=unit, doubt=result.doubt or doubt, factor=factor)


def parse_stated_unit(name: str, unit_cells: list[str]) -> UnitStatement:
    """Parse the unit from a column's name and `unit_cells`, the other texts that stand in the place of a unit."""
    units, remarks, bare_name = _units_in_brackets(name, unit_cells)
    unbracketed = _unit_without_brackets(bare_name.strip(), is_needed=not units)
    if unbracketed:
        unit, bare_name, spelling = unbracketed
        units.append(unit)
        remarks = tuple(remark for remark in remarks if spelling not in remark)
    if len({unit.quantity for unit in units}) > 1:  # as in "Vorlauf (A) [°C]"
        units = [unit for unit in units if unit.name not in _AMBIGUOUS_UNITS] or units
    bare_name = " ".join(bare_name.split())

    hint = re.search(_SCALING_HINT, " ".join([bare_name, *remarks]))
    if hint or (unbracketed and re.search(r"[ _]10+$", bare_name)):
        doubt = f'"{hint[0] if hint else name}" may be a factor'
        return UnitStatement(None, doubt, re.sub(_SCALING_HINT, "", bare_name), remarks)
    if conflicting := [unit for unit in units if not unit.is_equivalent(units[0])]:
        return UnitStatement(None, f"it says both {units[0]} and {conflicting[0]}", bare_name, remarks)
    return UnitStatement(_imperial_if_named(units[0], bare_name) if units else None, "", bare_name, remarks)


def _units_in_brackets(name: str, unit_cells: list[str]) -> tuple[list[ScaledUnit], tuple[str, ...], str]:
    """Return the units in the name's brackets and in `unit_cells`, the other texts there, and the bare name."""
    units: list[ScaledUnit] = []
    remarks: list[str] = []
    bare_name = name
    for text in (*re.findall(_BRACKETS, name), *unit_cells):
        inner = text[1:-1] if re.fullmatch(_BRACKETS, text) else text
        if unit := parse_unit(inner):
            units.append(unit)
            bare_name = bare_name if text in unit_cells else bare_name.replace(text, " ")
        elif inner.strip(" -") and inner.lower() not in ("unit", "einheit"):
            remarks.append(inner)
    return units, tuple(remarks), bare_name


def _imperial_if_named(unit: ScaledUnit, name: str) -> ScaledUnit | None:
    """Turn gallons into imperial ones if the column's name says so, as in "Imperial flow [gpm]"."""
    if re.match("gal|gpm", unit.name) and re.search(r"(?i)(?<![a-z])(imp|imperial|uk)(?![a-z])", name):
        imperial = parse_unit(f"imp {unit.name}")
        return imperial and imperial.times(unit.factor)
    return unit


def _unit_without_brackets(name: str, is_needed: bool) -> tuple[ScaledUnit, str, str] | None:
    """Find a unit among the words of a name. Return the unit, the name without it, and its spelling.

    If no other unit was found (`is_needed`), any ending of the name may be one. The longest ending is tried first,
    since "l/min" is not "min". Otherwise only unmistakable spellings count.
    """
    if is_needed:
        for separator in re.finditer(r"[_/ ,]+", name):
            ending = name[separator.end() :]
            unit = parse_unit(ending)
            # A whole number before the unit is more often a channel's number than a factor.
            if unit and unit.name not in _AMBIGUOUS_UNITS and (unit.factor < 1 or not ending[0].isdigit()):
                return unit, name[: separator.start()], ending
    for match in re.finditer(_UNMISTAKABLE_UNIT, name):
        if (unit := parse_unit(match[0])) and (is_needed or len(match[0]) > 1):
            return unit, f"{name[: match.start()]} {name[match.end() :]}", match[0]
    return None


def describe_stated_unit(table: DataTable, column: int) -> tuple[str | None, str]:
    """Return the name of a column's unit, or None if it is unknown, and a text that describes what the file states."""
    result = find_stated_unit(table, column)
    return (str(result.unit), str(result.unit)) if result.unit else (None, next(iter(result.remarks), result.doubt))

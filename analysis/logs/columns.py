"""Which column of a log is which, and in what unit, going by English and German headers."""

import re

from ...daemon.errors import InputError
from ...daemon.inputs import UNITS
from ..tables import CLOCK, DATE, Table, spelt_unit, stated_unit

FLOW_QUANTITIES = ("flow", "mass flow")
TEMPERATURE_QUANTITIES = ("temperature", "resistance")

_TEMPERATURE = r"(t|temp\w*)"
_NAMES = {
    "--flow": r"flow|durchflu|volumenstrom|massenstrom|\b([mv] ?dot|q|qv|qm)\b",
    "--supply": rf"supply|vorlauf|inlet|zulauf|eintritt|\b(t?vl|tv|hot)\b|"
    rf"\bflow ?{_TEMPERATURE}\b|\b{_TEMPERATURE} ?(flow|in|sup|s)\b",
    "--return": rf"return|r(ü|ue|u)cklauf|outlet|ablauf|austritt|\b(t?rl|tr|cold)\b|\b{_TEMPERATURE} ?(out|ret|r)\b",
}
_NOT_A_READING = r"set ?point|soll|status|state|quality|alarm|pressure|druck|valve|ventil|"
_NOT_A_READING += r"luft|total|counter|z(ä|ae)hler|\b(min|max|u95|sp|air|sum)\b"
_TIME_NAMES = r"time|zeit|date|datum|epoch|elapsed|unix|^(ts|t|s|sec|seconds|sekunden|minutes|hours)\b"


def name_words(name: str) -> str:
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"[\[(].*", "", name) or name)
    return re.sub(r"[\W_]+", " ", name).strip().lower()


def find_time(table: Table, given: list[str]) -> list[int]:
    """One column, or the date's and then the time of day's; after those, perhaps one of AM and PM."""
    if len(given) > 2:
        raise InputError("--time: give it once, or twice for a date and a time of day in two columns")
    kinds = [_time_kind([row[column] for row in table.head if row[column]]) for column in range(len(table.labels))]
    if given:
        columns = sorted((table.column(name, "--time") for name in given), key=lambda column: kinds[column] == "clock")
    else:
        columns = [column for column, kind in enumerate(kinds) if kind == "moment"][:1]
        columns = columns or [column for column, kind in enumerate(kinds) if kind == "date"][:1]
        named = [column for column, label in enumerate(table.labels) if re.search(_TIME_NAMES, name_words(label))]
        columns = columns or [
            column for column in named if not re.search("|".join(_NAMES.values()), name_words(table.label(column)))
        ]
        if len(columns) != 1:
            raise InputError(
                f"{table.path}: cannot tell which column is the time; give --time COLUMN; {table.listing()}"
            )
    if len(columns) == 1 and kinds[columns[0]] == "date" and "clock" in kinds:
        columns.append(
            min(
                (column for column, kind in enumerate(kinds) if kind == "clock"),
                key=lambda column: abs(column - columns[0]),
            )
        )
    following = [row[columns[-1] + 1].upper() for row in table.head if len(row) > columns[-1] + 1]
    return [*columns, columns[-1] + 1] if following and set(following) <= {"AM", "PM"} else columns


def _time_kind(cells: list[str]) -> str:
    patterns = {
        "clock": rf"(1899-12-3\d[ T])?{CLOCK}",
        "date": rf"(?!\d+ \d+ \d)(?!\d{{1,3}}\.\d{{3}}){DATE}([ T]00:00:00)?",
        "moment": rf"{DATE}[T ,_-]+{CLOCK}",
    }
    cells = cells[:50]
    for kind, pattern in patterns.items():
        fits = sum(bool(re.fullmatch(pattern, cell, re.IGNORECASE)) for cell in cells)
        if fits > (0.8 if kind == "date" else 0.5) * len(cells):
            return kind
    return ""


def find_reading(table: Table, flag: str, given: str | None, taken: list[int]) -> int:
    """The column for --flow, --supply or --return. It guesses only where one alone fits."""
    if given is not None:
        return table.column(given, flag)
    quantities = FLOW_QUANTITIES if flag == "--flow" else TEMPERATURE_QUANTITIES
    for with_group in (False, True):
        fitting = []
        for column, name in enumerate(table.layout.names):
            words = name_words(f"{table.layout.groups[column]} {name}" if with_group else name)
            unit, _ = stated_unit(table, column)
            if column in taken or (unit and UNITS[unit].quantity not in quantities):
                continue
            if flag == "--flow":
                fits = bool(unit) or (
                    re.search(_NAMES[flag], words) and not re.search(rf"\b{_TEMPERATURE}\b|flowt", words)
                )
            else:
                fits = re.search(_NAMES[flag], words)
            is_reading = not re.search(_NOT_A_READING, re.sub(r"\bl (per )?min\b", "", words))
            if fits and is_reading and any(row[column] for row in table.head):
                fitting.append(column)
        if len(fitting) == 1:
            return fitting[0]
        if fitting:
            break
    cause = (
        f"{' or '.join(table.label(column) for column in fitting)} could each be" if fitting else "no column looks like"
    )
    raise InputError(f"{table.path}: {cause} the {flag[2:]}; give {flag} COLUMN; {table.listing()}")


def find_unit(
    table: Table, column: int, flag: str, given: str | None, quantities: tuple[str, ...], default: str | None = None
) -> str:
    allowed = [name for name, unit in UNITS.items() if unit.quantity in quantities]
    if given is not None:
        if (unit := spelt_unit(given)) not in allowed or unit is None:
            raise InputError(f"{flag}: unknown unit {given}; choose from {', '.join(allowed)}")
        return unit
    unit, text = stated_unit(table, column)
    if unit is not None and unit in allowed:
        return unit
    if default and not (unit or text):
        return default
    cause = f'"{text}" is no unit of {quantities[0]}' if text else "the file does not give its unit"
    raise InputError(
        f"{table.path}: column {table.label(column)}: {cause}; give {flag} with one of {', '.join(allowed)}; "
        f"{table.listing()}"
    )

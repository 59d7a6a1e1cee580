"""Find where a billing export has its meters, times and registers."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

import polars as pl

from ....common.errors import InputError
from ..series import (
    AnswerCandidate,
    Doubt,
    OpenQuestions,
    TimeColumns,
    find_time_columns,
    flag_for_field,
    make_question,
    name_words,
)
from ..tables import (
    DataTable,
    ScaledUnit,
    find_stated_unit,
    is_value_cell,
    parse_stated_unit,
    parse_unit,
    split_datetimes,
)

# What the columns are called, in the spelling of `name_words`. Of the patterns of one role, an earlier one wins.
_METER_NAMES = (
    r"serial|serien|fabri[kc]|^(meter|z\w{1,2}hler|device|ger\w{1,2}t\w?|wmz|m\w{1,2}ler) ?(no|nr|id|num\w*)$",
    r"^(meter|z\w{1,2}hler|device|wmz|id|no|nr|number|nummer)$",
    r"(meter|z\w{1,2}hler|station|messstelle|installation|anlagen?) ?(no|nr|id|num\w*)\b",
)
_STATION_NAMES = (r"\bname\b|bezeichnung", r"station$|^(customer|kunde|site|building|objekt)$", r"add?ress|anschrift")
_REGISTER_NAMES = {"energy": r"energ|heat|w\w{1,2}rme|arbeit", "volume": r"volum|water|wasser"}
_READING_NAMES = r"reading|register|stand$|value|wert"
_UNIT_NAMES = r"^(unit|einheit|uom)$"
_NOT_THE_REGISTER = r"cool|k\w{1,2}lte|tarif|consum|verbrauch|diff|delta|previous|\balt\b"
_USUAL_UNITS = {"energy": ("kWh", "MWh", "GJ"), "volume": ("m3", "l")}


@dataclass(frozen=True)
class BillingOptions:
    """The flags for a billing export. A value of None leaves the decision to what the file shows."""

    time: list[str] = field(default_factory=list)
    time_format: str | None = None
    meter_column: str | None = None
    name_column: str | None = None
    energy: str | None = None
    energy_unit: str | None = None
    volume: str | None = None
    volume_unit: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    billing_accuracy: float | None = None


class RegisterColumn(NamedTuple):
    """A column that holds a register."""

    column: int
    unit: ScaledUnit | None  # None if `unit_column` has it for each row
    unit_column: int | None = None


class LongLayout(NamedTuple):
    """An export with a row for each reading."""

    time: TimeColumns
    meter: int
    name: int | None
    energy: RegisterColumn
    volume: RegisterColumn | None


class MeterColumnsLayout(NamedTuple):
    """An export with a row for each time, and a column for each register."""

    time: TimeColumns
    registers: dict[str, dict[str, RegisterColumn]]  # by the meter's number, and by "energy" or "volume"
    header_line: int  # the line of the header if it passes for data, and else 0


class DateColumnsLayout(NamedTuple):
    """An export with a row for each meter, and a column of energy registers for each time."""

    dates: dict[int, str]  # by column
    meter: int
    name: int | None
    unit: ScaledUnit
    header_line: int


Layout = LongLayout | MeterColumnsLayout | DateColumnsLayout


def find_billing_layout(table: DataTable, options: BillingOptions) -> Layout:
    """Return the layout of an export, or raise OpenQuestions or InputError."""
    if not table.head:
        raise InputError(f"{table.path}: has no readings; export it again")
    # A header of meters' numbers or of dates looks like a row of data.
    first_row = table.head[0]
    dates = {column: cell for column, cell in enumerate(first_row) if _is_date(cell)}
    has_dates_below = any(_is_date(row[column]) for row in table.head[1:5] for column in dates)
    if len(dates) > 1 and not has_dates_below:
        _refuse_flags(table, options, "a column for each date", "time", "energy", "volume", "volume_unit")
        return _date_columns_layout(table, options, dates)
    time = _time_columns(table, options)
    is_header_data = not any(map(str.isdecimal, first_row[time[0]])) and any(map(is_value_cell, first_row))
    header = first_row if is_header_data else table.labels
    others = {column: text for column, text in enumerate(header) if column not in time}
    meter = _named_column(table, others, options.meter_column, "meter_column", _METER_NAMES)
    if meter is None and not _repeats_times(table, time):
        _refuse_flags(table, options, "a column for each meter", "name_column", "energy", "volume")
        return _meter_columns_layout(table, options, time, others, _first_line(table) if is_header_data else 0)
    others.pop(-1 if meter is None else meter, None)
    name = _named_column(table, others, options.name_column, "name_column", _STATION_NAMES)
    if meter is None and name is None:
        raise _column_question(table, "meter_column", "the meter's number", others)
    if meter is None:
        meter, name = name, None
    assert meter is not None
    others = {column: text for column, text in others.items() if column not in (meter, name)}
    volume = _register_column(table, others, "volume", options.volume, options.volume_unit)
    others.pop(volume.column if volume else -1, None)
    energy = _register_column(table, others, "energy", options.energy, options.energy_unit)
    if energy is None:
        raise _column_question(table, "energy", "the energy register", others)
    return LongLayout(time, meter, name, energy, volume)


def _refuse_flags(table: DataTable, options: BillingOptions, layout: str, *names: str) -> None:
    """Raise InputError if any of these flags is given, since it has no effect on this layout."""
    if given := [name for name in names if getattr(options, name)]:
        raise InputError(f"{table.path}: has {layout}, so {flag_for_field(given[0])} has no effect; leave it out")


def _is_date(cell: str) -> bool:
    may_be_date = len(cell) > 5 and not re.fullmatch(r"[-+]?\d*[.,]?\d*|\d{1,3}([., ]\d{3})+([.,]\d*)?", cell)
    return may_be_date and split_datetimes(pl.Series([cell]))["a"][0] is not None


def _first_line(table: DataTable) -> int:
    return table.layout.data_start + 1


def _time_columns(table: DataTable, options: BillingOptions) -> TimeColumns:
    """Return the columns of the time. Unlike in a log, a date may stand alone although many rows share it."""
    if missing := [name for name in options.time if not table.find_columns(name)]:
        raise InputError(f"{table.path}: has no column {missing[0]}; check --time: {table.missing_column_hint()}")
    last_row = table.head[-1]
    dated = [column for column, cell in enumerate(last_row) if _is_date(cell)]
    if len(dated) > 1 and not options.time:
        raise _column_question(table, "time", "the time of the reading", {each: table.label(each) for each in dated})
    try:
        return find_time_columns(table, options.time)[0]
    except OpenQuestions as doubt:
        if doubt.questions[0].doubt is not Doubt.DATE_ONLY or not dated:
            raise
        return (table.find_columns(options.time[0])[0] if options.time else dated[0],)


def _repeats_times(table: DataTable, time: TimeColumns) -> bool:
    times = [tuple(row[column] for column in time) for row in table.head]
    return 3 * len(set(times)) < 2 * len(times)


def _named_column(
    table: DataTable, names: dict[int, str], given: str | None, flag_field: str, patterns: tuple[str, ...]
) -> int | None:
    """Return the column that a flag names, or else the first whose name fits the patterns."""
    if given is None:
        fitting = (column for pattern in patterns for column in names if re.search(pattern, name_words(names[column])))
        return next(fitting, None)
    by_text = [column for column, text in names.items() if text.casefold() == given.casefold()]
    if not (columns := table.find_columns(given) or by_text):
        flag = flag_for_field(flag_field)
        raise InputError(f"{table.path}: has no column {given}; check {flag}: {table.missing_column_hint()}")
    return columns[0]


def _register_column(
    table: DataTable, names: dict[int, str], quantity: str, given: str | None, given_unit: str | None
) -> RegisterColumn | None:
    """Return the column of the energy or the volume, by a flag, by its unit or by its name. None if there is none."""
    units = {column: find_stated_unit(table, column).unit or parse_unit(text) for column, text in names.items()}
    if given:
        columns = [_named_column(table, names, given, quantity, ()) or 0]
    else:
        columns = [column for column, unit in units.items() if unit and unit.quantity == quantity]
        for pattern in (_REGISTER_NAMES[quantity], *([_READING_NAMES] if quantity == "energy" else [])):
            named = (column for column, text in names.items() if re.search(pattern, name_words(text)))
            columns = columns or [each for each in named if not units[each] and not _holds_units(table, each)]
        if len(columns) > 1:
            columns = [each for each in columns if not re.search(_NOT_THE_REGISTER, name_words(names[each]))] or columns
    if len(columns) > 1:
        raise _column_question(table, quantity, f"the {quantity} register", {each: names[each] for each in columns})
    if not columns:
        return None
    column = columns[0]
    stated = units.get(column) or find_stated_unit(table, column).unit
    if not (given_unit or stated):
        unit_names = (each for each in names if re.search(_UNIT_NAMES, name_words(names[each])))
        unit_columns = [each for each in (column + 1, *unit_names) if each in names and _holds_units(table, each)]
        if unit_columns:
            return RegisterColumn(column, None, unit_columns[0])
    return RegisterColumn(column, _unit(table, quantity, table.label(column), given_unit, stated))


def _holds_units(table: DataTable, column: int) -> bool:
    return any(parse_unit(row[column]) for row in table.head[:20])


def _unit(table: DataTable, quantity: str, label: str, given: str | None, stated: ScaledUnit | None) -> ScaledUnit:
    """Return the unit that a flag gives or the file states, or raise the question."""
    unit = parse_unit(given) if given else stated
    if unit and unit.quantity == quantity:
        return unit
    if given:
        raise InputError(f"--{quantity}-unit: is no unit of {quantity}; give {' or '.join(_USUAL_UNITS[quantity])}")
    candidates = map(AnswerCandidate, _USUAL_UNITS[quantity])
    question = make_question(Doubt.REGISTER_UNIT, field=f"{quantity}_unit", candidates=candidates, name=label)
    raise OpenQuestions(table.path, [question])


def _unit_beside_header(table: DataTable, header: list[str]) -> ScaledUnit | None:
    """Return the one unit of energy that a title or the other cells of the header name, if they do."""
    words = re.findall(r"(?i)\b(?:[kmg]wh|[mg]j|gcal)\b", " ".join([table.preamble, *header]))
    return parse_unit(words[0]) if len({word.lower() for word in words}) == 1 else None


def _meter_columns_layout(
    table: DataTable, options: BillingOptions, time: TimeColumns, names: dict[int, str], header_line: int
) -> MeterColumnsLayout:
    registers: dict[str, dict[str, RegisterColumn]] = {}
    common_unit = _unit_beside_header(table, [table.head[0][time[0]], table.label(time[0])])
    unit_row = table.head[1] if header_line and len(table.head) > 1 else [""] * len(table.labels)
    for column, text in names.items():
        if not any(row[column] for row in table.head) and text == str(column + 1):
            continue  # an empty column, as after a last separator
        unit_cells = [unit_row[column]] if parse_unit(unit_row[column]) else []
        stated = parse_stated_unit(text, unit_cells) if header_line else find_stated_unit(table, column)
        if stated.unit and stated.unit.quantity not in _USUAL_UNITS:
            continue
        is_volume = stated.unit.quantity == "volume" if stated.unit else re.search(r"(?i)volum", text)
        quantity, given = ("volume", options.volume_unit) if is_volume else ("energy", options.energy_unit)
        bare_name = f"{'' if header_line else table.layout.groups[column]} {stated.bare_name}"
        number = re.sub(r"(?i)(?<![^\W_])(energ\w+|heat|volumen?|reading)(?![^\W_])", "", bare_name).strip(" _-:")
        if not number or quantity in registers.setdefault(number, {}):
            raise _column_question(table, "meter_column", "the meter's number", names)
        unit = _unit(table, quantity, text, given, stated.unit or common_unit)
        registers[number][quantity] = RegisterColumn(column, unit)
    return MeterColumnsLayout(time, {key: each for key, each in registers.items() if "energy" in each}, header_line)


def _date_columns_layout(table: DataTable, options: BillingOptions, dates: dict[int, str]) -> DateColumnsLayout:
    names = {column: text for column, text in enumerate(table.head[0]) if column not in dates}
    meter = _named_column(table, names, options.meter_column, "meter_column", _METER_NAMES)
    if meter is None:
        raise _column_question(table, "meter_column", "the meter's number", names)
    others = {column: text for column, text in names.items() if column != meter}
    name = _named_column(table, others, options.name_column, "name_column", _STATION_NAMES)
    row_units = [row[column] for row in table.head[1:] for column in others if column != name]
    stated = _unit_beside_header(table, [*names.values(), *row_units])
    unit = _unit(table, "energy", next(iter(dates.values())), options.energy_unit, stated)
    return DateColumnsLayout(dates, meter, name, unit, _first_line(table))


def _column_question(table: DataTable, flag_field: str, what: str, names: dict[int, str]) -> OpenQuestions:
    candidates = [
        AnswerCandidate(text, (f"holds {table.head[-1][column][:40]}",)) for column, text in names.items() if text
    ]
    question = make_question(Doubt.BILLING_COLUMN, field=flag_field, candidates=candidates, what=what)
    return OpenQuestions(table.path, [question], encoding_note=table.encoding_note)

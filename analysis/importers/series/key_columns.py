"""Find a table's key columns: those that say which meter a row is of, in a long file which series, and in what unit."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import permutations
from typing import NamedTuple

import polars as pl

from ..tables import DataTable, find_stated_unit, is_value_cell, parse_unit
from .names import interpret_name, name_words
from .options import LogOptions
from .part import key_text
from .vocabulary import WEATHER_NAMES

MAX_UNSURE_METERS = 200  # a column with more different cells names no meters, unless its own name says so
_VALUE_NAMES = ("value", "wert", "messwert", "val", "state", "reading", "mean", "y")
_SERIES_NAMES = (
    "entity|statistic|field|tag( ?name)?|sensor|variable|parameter|metric|series|signal|data ?point|datenpunkt|item"
    "|topic|key"
    "|name|channel|kanal|measurement|messgrosse|quantity|point"
)
_METER_NAMES = (
    r"point|((heat|flow) )?meter|(warme)?zahler|(sub)?station|site|building|house|gebaude|haus|anlage"
    r"|mess(stelle|punkt)"
)
_DEVICE_NAMES = r"device|gerat|serial|seriennummer|address|adresse|add?r|slave|unit|channel|kanal|location|host|id|name"
_ID_SUFFIX = r"( ?(id|name|no|nr|number|nummer))?"
_UNIT_NAMES = r"(.* )?(units?|einheit|uom|unit of measurement)"
_QUALITY_NAMES = r"status|qualit|flag"
_NON_KEY_NAMES = r"status|quality|flag|result|comment|note|remark|bemerkung|mode|state"


class KeyColumns(NamedTuple):
    """A table's key columns, by their indexes."""

    meter: int | None = None
    is_meter_sure: bool = False  # by its name; otherwise it counts only if its groups overlap in time
    names: tuple[int, ...] = ()  # in a long file; the first is the series' own name
    value: int | None = None  # the column of values; set only in a long file
    units: dict[int, int] = {}  # noqa: RUF012 (never changed) from a value column to its unit column
    qualities: dict[int, int] = {}  # noqa: RUF012 (as above) from a value column to its quality column

    @property
    def columns(self) -> list[int]:
        """The columns whose cells together identify a series."""
        return [*([] if self.meter is None else [self.meter]), *self.names]


def find_key_columns(
    table: DataTable, rows: pl.DataFrame, time_columns: set[int], time_ms: pl.Series, options: LogOptions
) -> KeyColumns:
    """Find the key columns from a table's first `rows`."""
    columns = _classify_columns(table, rows, time_columns)
    given_meter = next(iter(table.find_columns(options.meter_column)), None) if options.meter_column else None
    has_channels = any(
        interpret_name(columns.words[column]).role in ("flow", "supply", "return") for column in columns.numeric
    )
    has_channels = has_channels or any(re.fullmatch(WEATHER_NAMES, columns.words[column]) for column in columns.numeric)
    if not has_channels and (long_keys := _long_file_keys(columns, given_meter, rows)):
        if long_keys.meter is not None:
            return long_keys
        # Where the user names the series, each name already includes what tells its meter from the others.
        are_series_named = (options.flow or options.supply or options.return_) and not options.meter
        by_name = None if are_series_named else _with_meter_among_names(long_keys, rows)
        return by_name or _with_meter_among_others(long_keys, columns, rows, time_ms)
    wide_keys = KeyColumns(
        units=_pair_with_value_columns(columns.units, columns.numeric),
        qualities=_pair_with_value_columns(columns.qualities, columns.numeric),
    )
    if given_meter is not None:
        return wide_keys._replace(meter=given_meter, is_meter_sure=True)
    if best := min(_meter_columns(table, columns, rows, time_ms), default=None):
        return wide_keys._replace(meter=best.column, is_meter_sure=not best.is_unsure)
    return wide_keys


class _ClassifiedColumns(NamedTuple):
    """A table's columns other than its time, sorted by what their cells hold."""

    words: dict[int, str]  # each column's name, as `name_words` gives it
    numeric: list[int]
    keys: list[int]  # with text that may name a meter or a series
    units: list[int]
    qualities: list[int]


def _classify_columns(table: DataTable, rows: pl.DataFrame, time_columns: set[int]) -> _ClassifiedColumns:
    words = {column: name_words(label) for column, label in enumerate(table.labels) if column not in time_columns}
    columns = _ClassifiedColumns(words, numeric=[], keys=[], units=[], qualities=[])
    sampled_rows = rows.gather_every(len(rows) // 50 + 1).cast(pl.String)
    for column, name in words.items():
        cells = [cell.strip() for cell in sampled_rows[str(column)] if cell and cell.strip()]
        if 2 * sum(map(is_value_cell, cells)) > len(cells):
            columns.numeric.append(column)
            continue
        if re.search(_QUALITY_NAMES, name):
            columns.qualities.append(column)
        if _holds_units(name, cells):
            columns.units.append(column)
        elif cells and not re.search(_NON_KEY_NAMES, name):
            columns.keys.append(column)
    return columns


def _holds_units(name: str, cells: list[str]) -> bool:
    """Return whether the cells are units.

    Single letters such as A and C may as well name meters, so they count only under the name "unit".
    """
    units = [cell for cell in cells if parse_unit(cell)]
    if not units or (len(units) < len(cells) and not re.fullmatch(_UNIT_NAMES, name)):
        return False
    return "unit" in name or any(len(cell) > 1 for cell in units)


def _pair_with_value_columns(columns: list[int], numeric: list[int]) -> dict[int, int]:
    """Map value columns to those of `columns` that stand one or two places after them."""
    return {max(before): column for column in columns if (before := {column - 2, column - 1}.intersection(numeric))}


class _MeterColumn(NamedTuple):
    """A column that may name the meter. The likeliest sorts first."""

    leaves_rows_together: bool
    is_unsure: bool
    is_constant: bool
    column: int


def _meter_columns(
    table: DataTable, columns: _ClassifiedColumns, rows: pl.DataFrame, time_ms: pl.Series
) -> Iterator[_MeterColumn]:
    """Yield the columns that may name the meter."""
    words = columns.words
    has_stalls = bool((time_ms.diff() <= 0).any())
    text_columns = [
        column
        for column in columns.keys
        if _is_called(_METER_NAMES, words[column]) or not find_stated_unit(table, column).unit
    ]
    number_columns = [column for column in columns.numeric if interpret_name(words[column]).role in ("", "other")]
    for column in text_columns + number_columns:
        is_text = column in text_columns
        is_named = _is_called(f"{_METER_NAMES}|{_DEVICE_NAMES}", words[column])
        if not (is_text or is_named or has_stalls):
            continue
        # Above a column of numbers, "Zähler" is more often a register than a meter's name.
        is_sure = is_text and _is_called(_METER_NAMES, words[column])
        key = rows[str(column)].filter(time_ms.is_not_null()) if time_ms.count() else rows[str(column)]
        separates_rows = _can_separate_rows(key, time_ms.drop_nulls(), is_text)
        if is_sure or separates_rows or (is_named and _has_repeats(key)):
            yield _MeterColumn(not separates_rows, not is_sure, key.n_unique() == 1, column)


def _has_repeats(cells: pl.Series) -> bool:
    return cells.n_unique() <= max(len(cells) / 2, 1)


def _is_called(pattern: str, words: str) -> bool:
    return bool(re.fullmatch(f"({pattern}){_ID_SUFFIX}", words))


def _long_file_keys(columns: _ClassifiedColumns, meter: int | None, rows: pl.DataFrame) -> KeyColumns | None:
    """Return the key columns if this is a long file, with one column of values.

    `meter` is the column that the user has named.
    """
    words = columns.words
    keys = [column for column in columns.keys if column != meter]
    named = [
        column
        for name in _SERIES_NAMES.split("|")
        for column in sorted(keys + columns.numeric)
        if _is_called(name, words[column])
    ]
    if (value := _value_column(columns, named)) is None:
        return None
    repeating = [column for column in keys if _has_repeats(rows[str(column)])]
    names = [column for column in dict.fromkeys(named + repeating) if column != value]
    if not names:
        return None
    # In InfluxDB's exports, _field may just say "value" while a tag has the name. Such a column goes last.
    names.sort(key=lambda column: str(rows[str(column)][len(rows) // 2]).lower() in _VALUE_NAMES)
    if meter is None:
        meter = next((column for column in names[1:] if _is_called(_METER_NAMES + "|device|host", words[column])), None)
    return KeyColumns(
        meter=meter,
        is_meter_sure=True,
        names=tuple(column for column in names if column != meter),
        value=value,
        units={value: columns.units[0]} if columns.units else {},
        qualities={value: columns.qualities[0]} if columns.qualities else {},
    )


def _with_meter_among_names(keys: KeyColumns, rows: pl.DataFrame) -> KeyColumns | None:
    """Return a long file's keys with a column of names as the meter, if several of its cells have the same flow."""
    for name_column, meter in permutations(keys.names[:5], 2):
        pairs = rows.select(key_text(name_column), key_text(meter)).unique().head(20 * MAX_UNSURE_METERS)
        meter_counts = Counter(name for name, _ in pairs.rows() if interpret_name(name).role == "flow")
        # A cell such as "setpoint" or "max" tells of the same meter's flow.
        names_meters = all(interpret_name(cell).role == "" for cell in pairs[str(meter)].unique())
        if names_meters and max(meter_counts.values(), default=0) > 1:
            others = (column for column in keys.names if column not in (name_column, meter))
            return keys._replace(meter=meter, names=(name_column, *others))
    return None


def _with_meter_among_others(
    keys: KeyColumns, columns: _ClassifiedColumns, rows: pl.DataFrame, time_ms: pl.Series
) -> KeyColumns:
    """Return a long file's keys with the column of numbers that may name the meter, if there is one.

    That is one that tells apart the rows of a series that share a time but differ, or else one named as a device.
    """
    readings = rows.with_columns(time_ms=time_ms).drop_nulls("time_ms")
    identity = ["time_ms", *map(str, keys.names)]

    def count_clashes(*more: str) -> int:
        return readings.n_unique([*identity, *more, str(keys.value)]) - readings.n_unique([*identity, *more])

    candidates = [
        column
        for column in columns.numeric
        if column not in (keys.value, *keys.names) and rows[str(column)].n_unique() <= MAX_UNSURE_METERS
    ]
    named = [column for column in candidates if _is_called(f"{_METER_NAMES}|{_DEVICE_NAMES}", columns.words[column])]
    clash_count = count_clashes()
    separating = [
        column
        for column in dict.fromkeys(named + candidates)
        if clash_count > len(readings) / 20 and count_clashes(str(column)) <= clash_count / 10
    ]
    return keys._replace(meter=next(iter(separating + named), None), is_meter_sure=False)


def _value_column(columns: _ClassifiedColumns, named: list[int]) -> int | None:
    """Return the column that is called "value" or the like, or else the only one with readings."""
    if by_name := [column for name in _VALUE_NAMES for column, words in columns.words.items() if words == name]:
        return by_name[0]
    readings = [
        column
        for column in columns.numeric
        if column not in named and interpret_name(columns.words[column]).role != "other"
    ]
    readings = [column for column in readings if not _is_called(_DEVICE_NAMES, columns.words[column])] or readings
    return readings[0] if len(readings) == 1 else None


def _can_separate_rows(key: pl.Series, time_ms: pl.Series, is_text: bool) -> bool:
    """Return whether a column separates the rows of several meters.

    Unlike a status, a meter's name changes with every row, or where the time stands still or goes back.
    """
    if len(key) != len(time_ms) or len(key) < 4 or not 1 < key.n_unique() <= min(len(key) / 2, MAX_UNSURE_METERS):
        return False
    changes = key.ne_missing(key.shift()).slice(1)
    steps_ms = time_ms.diff().slice(1)
    stalls = steps_ms <= 0 if (steps_ms > 0).sum() >= (steps_ms < 0).sum() else steps_ms >= 0
    if is_text and changes.sum() >= 0.9 * len(changes):
        return True
    if not stalls.any() or (changes & stalls).sum() < 0.9 * int(stalls.sum()):
        return False
    # A coarse reading also changes where the time stands still, but meters have about equally many rows.
    counts = key.unique_counts().to_numpy()
    return (changes & stalls).sum() >= 0.4 * int(changes.sum()) and (is_text or counts.min() >= 0.8 * counts.max())

"""Columns that say whose a row is: of which meter, in a long file of which series, and in what unit."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import polars as pl

from ..tables import Table, is_value, read_unit, stated
from .names import meaning, name_words
from .vocabulary import WEATHER

_VALUES = ("value", "wert", "messwert", "val", "state", "reading", "mean", "y")
_SERIES = (
    "entity|statistic|field|tag( ?name)?|sensor|variable|parameter|metric|series|signal|data ?point|datenpunkt|item"
    "|topic|key"
    "|name|channel|kanal|measurement|messgrosse|quantity|point"
)
_METERS = (
    r"point|((heat|flow) )?meter|(warme)?zahler|(sub)?station|site|building|house|gebaude|haus|anlage"
    r"|mess(stelle|punkt)"
)
_DEVICES = r"device|gerat|serial|seriennummer|address|adresse|slave|unit|channel|kanal|location|host|id|name"
_SUFFIX = r"( ?(id|name|no|nr|number|nummer))?"
_UNITS = r"(.* )?(units?|einheit|uom|unit of measurement)"
_QUALITIES = r"status|qualit|flag"
_NO_KEYS = r"status|quality|flag|result|comment|note|remark|bemerkung|mode|state"


class Keys(NamedTuple):
    meter: int | None = None
    is_meter_sure: bool = False  # by its name; else only rows that share their time show that it is one
    names: tuple[int, ...] = ()  # in a long file; the first is the series' own name
    value: int | None = None
    units: dict[int, int] = {}  # noqa: RUF012 (never changed) from a column to that of its unit
    qualities: dict[int, int] = {}  # noqa: RUF012 (as above) and to that which says whether its values are good

    @property
    def columns(self) -> list[int]:
        return [*([] if self.meter is None else [self.meter]), *self.names]


def find_keys(table: Table, rows: pl.DataFrame, times: set[int], time_ms: pl.Series, meter_column: str | None) -> Keys:
    """`rows` are the first of the table, and `times` the columns of its clocks."""
    columns = _classified(table, rows, times)
    given = None if meter_column is None else next(iter(table.columns_called(meter_column)), None)
    has_channels = any(meaning(columns.words[one]).role in ("flow", "supply", "return") for one in columns.numeric)
    has_channels = has_channels or any(re.fullmatch(WEATHER, columns.words[one]) for one in columns.numeric)
    if not has_channels and (long := _long(columns, given, rows)):
        return long
    wide = Keys(units=_beside(columns.units, columns.numeric), qualities=_beside(columns.qualities, columns.numeric))
    if given is not None:
        return wide._replace(meter=given, is_meter_sure=True)
    if best := min(_meter_columns(table, columns, rows, time_ms), default=None):
        return wide._replace(meter=best.column, is_meter_sure=not best.is_unsure)
    return wide


class _Columns(NamedTuple):
    """A table's columns other than its time, by what their cells are."""

    words: dict[int, str]  # of each name
    numeric: list[int]
    keys: list[int]  # of text that may name a meter or a series
    units: list[int]
    qualities: list[int]


def _classified(table: Table, rows: pl.DataFrame, times: set[int]) -> _Columns:
    words = {column: name_words(label) for column, label in enumerate(table.labels) if column not in times}
    found = _Columns(words, numeric=[], keys=[], units=[], qualities=[])
    some = rows.gather_every(len(rows) // 50 + 1).cast(pl.String)
    for column, name in words.items():
        cells = [cell.strip() for cell in some[str(column)] if cell and cell.strip()]
        if 2 * sum(map(is_value, cells)) > len(cells):
            found.numeric.append(column)
            continue
        if re.search(_QUALITIES, name):
            found.qualities.append(column)
        if _holds_units(name, cells):
            found.units.append(column)
        elif cells and not re.search(_NO_KEYS, name):
            found.keys.append(column)
    return found


def _holds_units(name: str, cells: list[str]) -> bool:
    """Single letters such as A and C may as well name meters, so they count only under the name "unit"."""
    units = [cell for cell in cells if read_unit(cell)]
    if not units or (len(units) < len(cells) and not re.fullmatch(_UNITS, name)):
        return False
    return "unit" in name or any(len(cell) > 1 for cell in units)


def _beside(columns: list[int], numeric: list[int]) -> dict[int, int]:
    """Each of these belongs to the column of values that stands one or two before it."""
    return {max(before): column for column in columns if (before := {column - 2, column - 1}.intersection(numeric))}


class _MeterColumn(NamedTuple):
    """A column that may name the meter. The likeliest sorts first."""

    leaves_rows_together: bool
    is_unsure: bool
    is_constant: bool
    column: int


def _meter_columns(table: Table, columns: _Columns, rows: pl.DataFrame, time_ms: pl.Series) -> Iterator[_MeterColumn]:
    words = columns.words
    has_stalls = bool((time_ms.diff() <= 0).any())
    texts = [column for column in columns.keys if _is(_METERS, words[column]) or not stated(table, column).unit]
    numbers = [column for column in columns.numeric if meaning(words[column]).role in ("", "other")]
    for column in texts + numbers:
        is_text = column in texts
        is_named = _is(f"{_METERS}|{_DEVICES}", words[column])
        if not (is_text or is_named or has_stalls):
            continue
        # Over numbers, Zähler is more often a register than a meter's name.
        is_sure = is_text and _is(_METERS, words[column])
        key = rows[str(column)].filter(time_ms.is_not_null()) if time_ms.count() else rows[str(column)]
        parts_rows = _parts_rows(key, time_ms.drop_nulls(), is_text)
        if is_sure or parts_rows or (is_named and _repeats(key)):
            yield _MeterColumn(not parts_rows, not is_sure, key.n_unique() == 1, column)


def _repeats(cells: pl.Series) -> bool:
    return cells.n_unique() <= max(len(cells) / 2, 1)


def _is(pattern: str, words: str) -> bool:
    return bool(re.fullmatch(f"({pattern}){_SUFFIX}", words))


def _long(columns: _Columns, meter: int | None, rows: pl.DataFrame) -> Keys | None:
    """Those of a long file, which has one column of values. `meter` is the column that the user has named."""
    words = columns.words
    keys = [column for column in columns.keys if column != meter]
    named = [
        column for name in _SERIES.split("|") for column in sorted(keys + columns.numeric) if _is(name, words[column])
    ]
    if (value := _value_column(columns, named)) is None:
        return None
    repeating = [column for column in keys if _repeats(rows[str(column)])]
    if not (names := [column for column in dict.fromkeys(named + repeating) if column != value]):
        return None
    # InfluxDB's _field is "value" where a tag has the name.
    names.sort(key=lambda column: str(rows[str(column)][len(rows) // 2]).lower() in _VALUES)
    if meter is None:
        meter = next((one for one in names[1:] if _is(_METERS + "|device|host", words[one])), None)
    return Keys(
        meter=meter,
        is_meter_sure=True,
        names=tuple(one for one in names if one != meter),
        value=value,
        units={value: columns.units[0]} if columns.units else {},
        qualities={value: columns.qualities[0]} if columns.qualities else {},
    )


def _value_column(columns: _Columns, named: list[int]) -> int | None:
    """It is called "value" or the like, or is the only reading."""
    if called := [column for name in _VALUES for column, own in columns.words.items() if own == name]:
        return called[0]
    readings = [one for one in columns.numeric if one not in named and meaning(columns.words[one]).role != "other"]
    return readings[0] if len(readings) == 1 else None


def _parts_rows(key: pl.Series, time_ms: pl.Series, is_text: bool) -> bool:
    """Unlike a status, a meter's name changes with every row, or where the time stands still or goes back."""
    if len(key) != len(time_ms) or len(key) < 4 or not 1 < key.n_unique() <= min(len(key) / 2, 200):
        return False
    changes, steps_ms = key.ne_missing(key.shift()).slice(1), time_ms.diff().slice(1)
    stalls = steps_ms <= 0 if (steps_ms > 0).sum() >= (steps_ms < 0).sum() else steps_ms >= 0
    if is_text and changes.sum() >= 0.9 * len(changes):
        return True
    if not stalls.any() or (changes & stalls).sum() < 0.9 * int(stalls.sum()):
        return False
    # A coarse reading also changes where the time stands still, but each meter has its own share of all times.
    counts = key.unique_counts().to_numpy()
    return (changes & stalls).sum() >= 0.4 * int(changes.sum()) and (is_text or counts.min() >= 0.8 * counts.max())

"""Read the rows of a billing export into arrays, in any of its layouts."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from ....common.errors import InputError
from ....models.spec import Floats, Ints
from ..series import Doubt, OpenQuestions, TimeColumns, TimestampParser, key_text, make_question
from ..tables import AmbiguousDecimalMark, DataTable, NumberParser, parse_datetimes, parse_unit, possible_date_orders
from .layout import BillingOptions, DateColumnsLayout, Layout, LongLayout, MeterColumnsLayout, RegisterColumn

MAX_READINGS = 50_000_000
MAX_METERS = 50_000


class Readings(NamedTuple):
    """Readings in the order of the file. A register that a row lacks is NaN."""

    meter: Ints  # an index into `numbers` of the reader
    time_ms: Ints
    energy_kwh: Floats
    volume_m3: Floats | None


class ReadingsReader:
    """One pass through an export. Afterwards, its attributes tell what the file held."""

    def __init__(
        self, table: DataTable, layout: Layout, options: BillingOptions, zone: str, is_zone_given: bool
    ) -> None:
        self._table, self._layout, self._options = table, layout, options
        self._zone, self._is_zone_given = zone, is_zone_given
        self._numbers = NumberParser(table)
        self.indexes: dict[str, int] = {}  # by the meter's number
        self.names: dict[int, str] = {}  # by index
        self.unit_scales: dict[str, dict[int, float]] = defaultdict(dict)  # by quantity and index
        self.unreadable_count = 0  # rows with a register but no meter or time
        self.first_unreadable_line = 0
        self.has_local_times = False

    def read(self) -> Iterator[Readings]:
        """Yield the readings in parts. Raises OpenQuestions, or InputError past the limits."""
        layout = self._layout
        if isinstance(layout, LongLayout):
            parts = self._read_long(layout)
        elif isinstance(layout, MeterColumnsLayout):
            parts = self._read_meter_columns(layout)
        else:
            parts = self._read_date_columns(layout)
        count = 0
        try:
            for part in parts:
                count += len(part.time_ms)
                # The share of the file that is read tells its size long before its end.
                if count > MAX_READINGS * min(1.1 * self._table.share_read or 1, 1) or len(self.indexes) > MAX_METERS:
                    limits = f"{MAX_READINGS:,} readings or {MAX_METERS:,} meters"
                    raise InputError(f"{self._table.path}: has over {limits}; export daily readings, or fewer of them")
                yield part
        except AmbiguousDecimalMark as doubt:
            raise OpenQuestions(self._table.path, [make_question(Doubt.DECIMAL_MARK, reason=doubt.cause)]) from None

    def _read_long(self, layout: LongLayout) -> Iterator[Readings]:
        registers = list(filter(None, (layout.energy, layout.volume)))
        columns = {*layout.time, layout.meter, layout.name}
        columns |= {column for register in registers for column in (register.column, register.unit_column)}
        parser = self._time_parser(layout.time)
        for frame in self._table.frames(sorted(column for column in columns if column is not None)):
            if not len(frame):
                continue
            meter, time_ms = self._meter_indexes(frame, layout.meter, layout.name), self._times_ms(parser, frame)
            energy_kwh = self._register(frame, layout.energy, "energy", meter)
            volume_m3 = layout.volume and self._register(frame, layout.volume, "volume", meter)
            is_usable = self._usable_rows(frame, (meter >= 0) & np.isfinite(time_ms), np.isfinite(energy_kwh))
            if not is_usable.all():
                meter, time_ms, energy_kwh = meter[is_usable], time_ms[is_usable], energy_kwh[is_usable]
                volume_m3 = None if volume_m3 is None else volume_m3[is_usable]
            yield Readings(meter, time_ms.astype(np.int64), energy_kwh, volume_m3)

    def _read_meter_columns(self, layout: MeterColumnsLayout) -> Iterator[Readings]:
        self.indexes = {number: index for index, number in enumerate(layout.registers)}
        columns = [register.column for registers in layout.registers.values() for register in registers.values()]
        has_volume = len(columns) > len(layout.registers)
        parser = self._time_parser(layout.time)
        for whole_frame in self._table.frames(sorted([*layout.time, *columns])):
            frame = whole_frame.filter(pl.col("line") > layout.header_line)
            if not len(frame) or not columns:
                continue
            time_ms = self._times_ms(parser, frame)
            energy_kwh, volume_m3 = np.full((2, len(self.indexes), len(frame)), np.nan)
            for index, registers in enumerate(layout.registers.values()):
                for quantity, register in registers.items():
                    values = self._register(frame, register, quantity, np.array([index]))
                    (energy_kwh if quantity == "energy" else volume_m3)[index] = values
            has_energy = np.isfinite(energy_kwh)
            is_usable = has_energy & self._usable_rows(frame, np.isfinite(time_ms), has_energy.sum(axis=0) > 0)
            meter, row = np.nonzero(is_usable)
            volumes_m3 = volume_m3[is_usable] if has_volume else None
            yield Readings(meter, time_ms[row].astype(np.int64), energy_kwh[is_usable], volumes_m3)

    def _read_date_columns(self, layout: DateColumnsLayout) -> Iterator[Readings]:
        time_ms = self._header_times_ms(list(layout.dates.values()))
        columns = {layout.meter, layout.name, *layout.dates}
        for whole_frame in self._table.frames(sorted(column for column in columns if column is not None)):
            frame = whole_frame.filter(pl.col("line") > layout.header_line)
            if not len(frame):
                continue
            meter = self._meter_indexes(frame, layout.meter, layout.name)
            registers = (RegisterColumn(column, layout.unit) for column in layout.dates)
            energy_kwh = np.array([self._register(frame, register, "energy", meter) for register in registers])
            has_energy = np.isfinite(energy_kwh) & np.isfinite(time_ms)[:, None]
            is_usable = has_energy & self._usable_rows(frame, meter >= 0, has_energy.sum(axis=0) > 0)
            date, row = np.nonzero(is_usable)
            yield Readings(meter[row], time_ms[date].astype(np.int64), energy_kwh[is_usable], None)

    def _usable_rows(self, frame: pl.DataFrame, is_placed: np.ndarray, has_energy: np.ndarray) -> np.ndarray:
        """Return which rows have a register and a place for it. Count those that have only the first."""
        is_lost = has_energy & ~is_placed
        if is_lost.any():
            self.unreadable_count += int(is_lost.sum())
            self.first_unreadable_line = self.first_unreadable_line or frame["line"][int(is_lost.argmax())]
        return is_placed & has_energy

    def _meter_indexes(self, frame: pl.DataFrame, meter: int, name: int | None) -> Ints:
        """Return each row's meter as an index, or -1. Only the different cells are cleaned and looked up."""
        cells = frame[str(meter)].cast(pl.String).fill_null("")
        first_rows = cells.arg_unique()
        keys = frame[first_rows].select(number=key_text(meter), name=pl.lit("") if name is None else key_text(name))
        indexes = []
        for text, station in keys.iter_rows():
            index = self.indexes.setdefault(_plain_number(text), len(self.indexes)) if text else -1
            self.names[index] = self.names.get(index) or station
            indexes.append(index)
        return np.array(indexes)[cells.cast(pl.Enum(cells[first_rows])).to_physical().to_numpy()]

    def _register(self, frame: pl.DataFrame, register: RegisterColumn, quantity: str, meter: Ints) -> Floats:
        """Return a register's values in kWh or m³, and note the unit that each meter shows it in."""
        values = self._numbers.parse(register.column, frame[str(register.column)]).to_numpy()
        if frame["spill"].any():
            values = np.where(frame["spill"].to_numpy(), np.nan, values)
        if register.unit:
            self.unit_scales[quantity][-1] = register.unit.scale
            if len(meter) == 1:
                self.unit_scales[quantity][int(meter[0])] = register.unit.scale
            return values * register.unit.scale
        texts = frame[str(register.unit_column)].cast(pl.String).fill_null("")
        units = {text: parse_unit(text) for text in texts.unique()}
        known = {text: unit.scale for text, unit in units.items() if unit and unit.quantity == quantity}
        scales = texts.replace_strict(known, default=np.nan, return_dtype=pl.Float64).to_numpy()
        has_unit = np.isfinite(scales)
        indexes, first_rows = np.unique(meter[has_unit], return_index=True)
        self.unit_scales[quantity] |= dict(zip(indexes.tolist(), scales[has_unit][first_rows].tolist(), strict=True))
        return values * scales

    def _time_parser(self, columns: TimeColumns) -> TimestampParser:
        """Return a parser that leaves local times as they are written, since the rows are in no order of time."""
        parser = TimestampParser(self._table, columns, self._options.time_format, "UTC", self._is_zone_given)
        if parser.spans_by_order_ms:
            raise OpenQuestions(self._table.path, [parser.order_question()])
        if parser.is_elapsed:
            label = self._table.label(columns[0])
            raise InputError(f"{self._table.path}: column {label} holds no dates; name those that do with --time")
        return parser

    def _times_ms(self, parser: TimestampParser, frame: pl.DataFrame) -> Floats:
        """Return each row's time, or NaN."""
        time_ms = parser.parse(frame)
        return self._to_utc_ms(time_ms) if parser.needs_zone else time_ms.cast(pl.Float64).to_numpy()

    def _to_utc_ms(self, clock_ms: pl.Series) -> Floats:
        """Convert local times. Both readings of the hour that autumn repeats get the first, which loses no heat."""
        self.has_local_times = True
        if self._zone != "UTC":
            local = clock_ms.cast(pl.Datetime("ms"))
            clock_ms = local.dt.replace_time_zone(self._zone, ambiguous="earliest", non_existent="null").dt.epoch("ms")
        return clock_ms.cast(pl.Float64).to_numpy()

    def _header_times_ms(self, dates: list[str]) -> Floats:
        """Return the times of a header of dates, or raise InputError if they can be read in two ways."""
        given = self._options.time_format
        parsed = {order: parse_datetimes(pl.Series(dates), order) for order in possible_date_orders(dates[0])}
        orders = [order for order, times in parsed.items() if not times["clock_ms"].null_count()]
        orders = [given] if given in orders else orders
        if len({tuple(parsed[order]["clock_ms"]) for order in orders}) != 1:
            cause = f'the header does not show which is the day and which the month in "{dates[-1]}"'
            raise InputError(f"{self._table.path}: {cause}; give --time-format dmy or mdy")
        clock_ms, offset_ms = parsed[orders[0]].select("clock_ms", "offset_ms")
        return (
            self._to_utc_ms(clock_ms) if offset_ms.null_count() else (clock_ms - offset_ms).cast(pl.Float64).to_numpy()
        )


def _plain_number(text: str) -> str:
    """Return a meter's number without what a spreadsheet may have added: marks for thousands, or a decimal zero."""
    if formatted := re.fullmatch(r"(\d{1,3}(?:[.,'\s]\d{3}){2,})|(\d+)\.0", text):
        return re.sub(r"\D", "", formatted[1] or formatted[2])
    return text

"""Another logger's file as a recording."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

import polars as pl

from ...daemon.errors import InputError
from ...daemon.inputs import UNITS, choices
from ...daemon.site import COLUMNS, Setup
from ...daemon.store import Mark
from ...models import Fluid, Installation, Meter, Results, Samples, State, Totals
from ...models.meter import BATCH_SAMPLES
from ...models.rounding import duration
from ...models.spec import Floats, Ints
from ..recordings import OutOfOrder, Recording, Track, Window
from ..tables import Numerals, open_table, plain, stated_unit
from .columns import FLOW_QUANTITIES, TEMPERATURE_QUANTITIES, find_reading, find_time, find_unit
from .odd_rows import OddRows, without_repeats, without_sentinels
from .ordering import as_they_come, one_ahead, sorted_on_disk
from .timestamps import Timestamps
from .value_checks import ValueChecks

_GAP_STEPS = 5
_ROWS_FOR_STEP = 10_000  # at least; the typical step is their median
REGISTER, VOLUME_REGISTER = "register_kwh", "register_m3"
_REGISTERS = REGISTER, VOLUME_REGISTER


@dataclass(frozen=True)
class LogOptions:
    """The command line's flags. None leaves it to the file."""

    time: list[str] = field(default_factory=list)
    flow: str | None = None
    flow_unit: str | None = None
    supply: str | None = None
    return_: str | None = None
    ambient: str | None = None
    temperature_unit: str | None = None
    reference: str | None = None
    reference_unit: str | None = None
    timezone: str | None = None
    time_format: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    max_gap_s: float | None = None
    flow_sensor_in: str | None = None
    fluid: Fluid | None = None
    reference_volume: str | None = None
    reference_volume_unit: str | None = None


@dataclass(frozen=True)
class LogBatch:
    time_ms: Ints
    samples: Samples
    meter: Meter
    setup: Setup | None
    register_kwh: Floats | None
    register_m3: Floats | None = None

    @property
    def installation(self) -> Installation:
        return self.meter.installation

    def compute(self, state: State) -> Results:
        return self.meter.compute(self.samples, state)

    def marks(self, before: Totals) -> list[Mark]:
        return []


class ForeignLog(Recording):
    def __init__(self, path: Path, options: LogOptions, setup: Setup | None = None) -> None:
        """With a setup, its corrections and budget apply."""
        super().__init__(path)
        self._options, self._setup = options, setup
        self._table = table = open_table(path, options.sheet, options.decimal)
        self.timezone = options.timezone or (setup.timezone if setup else "UTC")
        self._time_columns = find_time(table, options.time)
        self._point_column = next((column for column, name in enumerate(table.labels) if name == "point"), None)
        self._conflicts: list[str] = []
        self.readings: dict[str, tuple[int, str]] = {}  # by the name in `Samples`: column and unit
        self._find_readings()
        small = [column for column, unit in self.readings.values() if UNITS[unit].quantity == "temperature"]
        self._numerals = Numerals(table, small)
        self._timestamps = Timestamps(
            table, self._time_columns, self._numerals, options.time_format, self.timezone, bool(options.timezone)
        )

    def _find_readings(self) -> None:
        table, options = self._table, self._options
        wanted = [
            ("flow", options.flow, "--flow-unit", options.flow_unit, FLOW_QUANTITIES, None),
            ("supply", options.supply, "--temperature-unit", options.temperature_unit, TEMPERATURE_QUANTITIES, "C"),
            ("return", options.return_, "--temperature-unit", options.temperature_unit, TEMPERATURE_QUANTITIES, "C"),
        ]
        named = [table.column(given, f"--{role}") for role, given, *_ in wanted if given is not None]
        taken = list(self._time_columns)
        for role, given, unit_flag, given_unit, quantities, default in wanted:
            column = find_reading(table, f"--{role}", given, taken + named)
            if column in taken:
                raise InputError(f"{self.path}: column {table.label(column)} has two roles; check --{role}")
            taken.append(column)
            unit = find_unit(table, column, unit_flag, given_unit, quantities, default)
            if (stated := stated_unit(table, column)[0]) not in (None, unit):
                self._conflicts.append(f"column {table.label(column)} says {stated}, but {unit_flag} says {unit}")
            if role == "supply" and not (stated or given_unit) and self.readings.get("flow_m3h", (0, ""))[1] == "gpm":
                self._conflicts.append(
                    "the flow is in gpm, and the temperatures are taken as °C; see --temperature-unit"
                )
            self.readings[COLUMNS[role][UNITS[unit].quantity]] = column, unit
        if options.ambient:
            column = table.column(options.ambient, "--ambient")
            given_unit = None if options.temperature_unit == "ohm" else options.temperature_unit
            unit = find_unit(table, column, "--temperature-unit", given_unit, ("temperature",), "C")
            self.readings["t_ambient_c"] = column, unit
        elif self._setup and self._setup.settings.ambient_channel:
            raise InputError(
                f"{self.path}: the point's ambient_c is a channel; give --ambient COLUMN; {table.listing()}"
            )
        if options.reference:
            column = table.column(options.reference, "--reference")
            self.register_name = table.label(column)[:200]
            self.readings[REGISTER] = (
                column,
                find_unit(table, column, "--reference-unit", options.reference_unit, ("energy",)),
            )
        if options.reference_volume:
            column, given_unit = (
                table.column(options.reference_volume, "--reference-volume"),
                options.reference_volume_unit,
            )
            unit = find_unit(table, column, "--reference-volume-unit", given_unit, ("volume",))
            self.readings[VOLUME_REGISTER] = column, unit

    def tracks(self, point: str | None, window: Window) -> Iterator[Track]:
        """Reading the track may raise OutOfOrder. Asked again, it then sorts."""
        name, site = (self._setup.name, self._setup.site) if self._setup else (point or self.path.name, "")
        yield Track(name, site, self.timezone, self._batches(point), window)

    def _batches(self, point: str | None) -> Iterator[LogBatch]:
        odd_rows = OddRows()
        self._timestamps.rewind()
        order = sorted_on_disk if self.needs_sorting else as_they_come
        frames = one_ahead(without_repeats(order(self._frames(point, odd_rows)), odd_rows))
        try:
            first = next(frames, None)
            while first is not None and len(first) < _ROWS_FOR_STEP and (more := next(frames, None)) is not None:
                first = pl.concat([first, more])
            if first is None:
                raise InputError(f"{self.path}: no row has a time that can be read; check --time and --time-format")
            checks = ValueChecks(first, self.readings, self._installation(1))
            meter = Meter(self._installation(checks.step_s))
            for frame in chain([first], frames):
                self._describe(meter.installation, checks, odd_rows)
                columns: dict[str, Any] = {name: frame[name].to_numpy() for name in self.readings}
                registers, time_ms = [columns.pop(name, None) for name in _REGISTERS], frame["time_ms"].to_numpy()
                samples = Samples(time_ms / 1000, **columns)
                for start in range(0, len(frame), BATCH_SAMPLES):
                    part = slice(start, start + BATCH_SAMPLES)
                    yield LogBatch(
                        time_ms[part],
                        samples[part],
                        meter,
                        self._setup,
                        *(None if values is None else values[part] for values in registers),
                    )
            self._describe(meter.installation, checks, odd_rows)
        except OutOfOrder:
            self.needs_sorting = True
            raise

    def _frames(self, point: str | None, odd_rows: OddRows) -> Iterator[pl.DataFrame]:
        """In the file's order: `time_ms`, `line`, and the readings in their standard units."""
        used = sorted({*self._time_columns, *(column for column, _ in self.readings.values())})
        wanted = used if self._point_column is None else sorted({*used, self._point_column})
        for cells in self._table.frames(wanted):
            self.share_read = self._table.share_read
            if self._point_column is not None:
                cells = self._of_one_point(cells, point, odd_rows)
            if not len(cells):
                continue
            frame = pl.DataFrame({"time_ms": self._timestamps.read(cells), "line": cells["line"]})
            for name, (column, unit) in self.readings.items():
                numbers = self._numerals.read(column, cells[str(column)])
                if name not in (*_REGISTERS, "t_ambient_c"):
                    numbers = without_sentinels(numbers, UNITS[unit].quantity in FLOW_QUANTITIES)
                if UNITS[unit][1:] != (1, 0):
                    numbers = numbers * UNITS[unit].scale + UNITS[unit].offset
                # Cells beyond the header mean that something has shifted, so none of the row is trusted.
                frame.insert_column(frame.width, numbers.set(cells["spill"], None).alias(name))
            needed = [name for name in self.readings if name not in _REGISTERS]
            is_bad = frame.select(
                ~pl.all_horizontal(pl.col("time_ms", *needed).is_finite().fill_null(False))
            ).to_series()
            if is_bad.any():
                text = pl.col(map(str, used)).cast(pl.String).str.strip_chars().fill_null("")
                odd_rows.note_unreadable(
                    self._but_headers(cells.filter(is_bad).filter(pl.any_horizontal(text != "")), used)
                )
                frame = frame.drop_nulls("time_ms")
            odd_rows.note_spikes(frame[needed[0]], frame["line"])
            odd_rows.note_steps(frame["time_ms"])
            yield frame

    def _but_headers(self, unreadable: pl.DataFrame, used: list[int]) -> pl.Series:
        """Their lines, less those that repeat the header. A header that differs would change what the rows mean."""
        layout = self._table.layout
        names = [name for name in layout.names if layout.has_header and not name.isdecimal()]
        cells = pl.col(map(str, used)).cast(pl.String).str.strip_chars().str.strip_prefix("\ufeff")
        headers = unreadable.filter(pl.any_horizontal(cells.is_in(names)))
        for line, *own in headers.select("line", cells).unique(list(map(str, used))).sort("line").iter_rows():
            if [plain(cell or "") for cell in own] != [plain(layout.names[column]) for column in used]:
                raise InputError(f"{self.path}: line {line} is another header, and differs; split the file there")
        return unreadable.join(headers, "line", "anti", maintain_order="left")["line"]

    def _of_one_point(self, cells: pl.DataFrame, point: str | None, odd_rows: OddRows) -> pl.DataFrame:
        """heatclamp's own export of samples may hold several points, one after the other."""
        names = cells[str(self._point_column)].cast(pl.String).str.strip_prefix("'")
        odd_rows.points |= dict.fromkeys(names.unique(maintain_order=True).drop_nulls().head(100))
        if point is None and len(odd_rows.points) > 1:
            raise InputError(f"{self.path}: holds several points; give --point: {choices('', odd_rows.points)}")
        return cells if point is None else cells.filter(names == point)

    def _installation(self, step_s: float) -> Installation:
        changes: dict[str, Any] = {"max_gap_s": self._options.max_gap_s or _GAP_STEPS * step_s}
        if self._options.flow_sensor_in:
            changes["flow_sensor_in"] = self._options.flow_sensor_in
        if self._options.fluid:
            changes["fluid"] = self._options.fluid
        if self._setup is None:
            return Installation(**changes)
        point = self._setup.settings
        kept = {name: getattr(point, name) for name in point.model_fields_set & Installation.model_fields.keys()}
        # A log has flows and not transit times, and may rightly repeat a rounded value.
        changes |= {
            "flow_meter": point.flow_meter.replace(transit=None),
            "checks": point.checks.replace(frozen_voids=False),
        }
        return Installation(**kept | changes)

    def _describe(self, installation: Installation, checks: ValueChecks, odd_rows: OddRows) -> None:
        table, roles = self._table, ("flow", "supply", "return")
        others = ["ambient"] * bool(self._options.ambient) + ["reference"] * bool(self._options.reference)
        others += ["reference volume"] * bool(self._options.reference_volume)
        self.assumed = [
            table.description + (", decimal comma" if "," in list(self._numerals.marks.values()) else ""),
            f"time: {' + '.join(map(table.label, self._time_columns))} ({self._timestamps.description})",
            *(
                f"{role}: {table.label(column)} ({unit})"
                for role, (column, unit) in zip((*roles, *others), self.readings.values(), strict=True)
            ),
            f"a typical step of {duration(checks.step_s)}, and a gap limit of {duration(installation.max_gap_s)}",
            f"flow sensor in the {installation.flow_sensor_in}; "
            + (
                f"corrections and budget of point {self._setup.name}"
                if self._setup
                else "water temperatures; default budget"
            ),
        ]
        self.assumed += [f"fluid: {installation.fluid}"] * (not installation.is_water)
        is_newest_first = odd_rows.steps["back"] > odd_rows.steps["forward"]
        self.assumed += ["rows newest first"] * is_newest_first
        self.warnings = self._conflicts + checks.warnings + odd_rows.warnings(is_newest_first)
        if above := [index + 1 for index in table.layout.passed_over if index < table.layout.header]:
            self.warnings.append(
                f"{len(above)} rows above the header, from line {above[0]}, look like data and are left out"
            )
        if table.cut_line:
            self.warnings.append(f"the file is cut off in line {table.cut_line}, which is left out")
        if (
            self._timestamps.is_local
            and self.timezone == "UTC"
            and odd_rows.has_clock_change
            and not self._options.timezone
        ):
            self.warnings.append("the time jumps by an hour; if it is local time with daylight saving, give --timezone")

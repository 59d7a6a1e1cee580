"""An inline meter's registers, paired with our totals at the same moments.

The readings may be typed, be columns of another logger's file, or come from the point's reference meter in the store.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from ...common.errors import InputError
from ...common.rollover import CounterFormat
from ...config import DeviceIdentity, Window, format_iso
from ...devices.units import UNITS, unit_name
from ...models import Results, Totals
from ...models.rounding import decimal_places, decimal_step
from ...models.spec import Bools
from ...storage.accounting import ShownValue, TotalsFinder, describe_identity_change
from ...storage.store import TimedTotals
from ..importers.logs import ForeignLog, LogBatch
from ..recordings import Recording, ReplayBatch, ReplayObserver, ReplayOutcome, StoreRecording, Track, replay
from .bridging import bridged_totals

RegisterSeries = tuple[list[tuple[int, float]], float]  # (time_ms, value) pairs, and the register's step
_READING_INTERVAL_MS = 300_000
_READINGS_PER_DOUBLING = 4000  # after each so many readings, the interval doubles


class PairedReading(NamedTuple):
    """A reading of the register, and our totals at that moment."""

    time_ms: int
    register_kwh: float
    totals: Totals
    unwrapped_kwh: float = 0.0  # the part of `register_kwh` that was added for rollovers
    bridged_s: float = 0.0  # how far outside the recording it lies; `totals` has an estimate for that time

    @property
    def shown_kwh(self) -> float:
        """The reading as the meter showed it."""
        return self.register_kwh - self.unwrapped_kwh


class Rollover(NamedTuple):
    """A place where a register has run through its range, and has begun again."""

    register: Literal["energy", "volume"]
    time_ms: int  # of the first reading after it
    range: float  # in kWh or m³


class MeterDisplay(NamedTuple):
    """How the meter shows its register."""

    unit: str = "kWh"
    min_decimals: int = 0  # the fewest decimal places to show

    @property
    def unit_kwh(self) -> float:
        """The size of the display's unit in kWh."""
        return UNITS[self.unit].scale

    def format(self, kwh: float, step_kwh: float) -> str:
        """Format an energy in the display's unit, with the digits of the register's step.

        A step that was converted from another unit has no last digit, and gets two significant ones.
        """
        step = step_kwh / self.unit_kwh
        places = max(decimal_places(step), 0) if step else 3
        while places and math.isclose(round(step, places - 1), step):
            places -= 1
        return f"{kwh / self.unit_kwh:.{max(places, self.min_decimals)}f} {self.unit}"


class TypedReadings(NamedTuple):
    """The readings that a person has taken from the meter's display."""

    energy: RegisterSeries
    volume: RegisterSeries | None
    display: MeterDisplay

    @classmethod
    def of(cls, shown: Mapping[int, tuple[ShownValue, ShownValue | None]]) -> "TypedReadings":
        """Gather energies and volumes, given by time. A register's step is the finest that was typed for it."""

        def series(values: dict[int, ShownValue]) -> RegisterSeries:
            readings = sorted((time_ms, value.standard) for time_ms, value in values.items())
            return readings, min(value.step for value in values.values())

        energies = {time_ms: energy for time_ms, (energy, _) in shown.items()}
        volumes = {time_ms: volume for time_ms, (_, volume) in shown.items() if volume}
        finest = min(energies.values(), key=lambda energy: energy.step)
        return cls(
            series(energies), series(volumes) if len(volumes) > 1 else None, MeterDisplay(finest.unit, finest.decimals)
        )

    @property
    def window(self) -> Window:
        """The time from the first reading to the last."""
        return Window(self.energy[0][0][0], self.energy[0][-1][0])


class MeterRegisters(NamedTuple):
    """The readings of an inline meter's energy register, and of its volume register if that is known."""

    name: str
    boundary_readings: list[PairedReading]  # at least those on both sides of each gap
    readings: list[PairedReading]  # spread over the whole time
    volumes_m3: dict[int, float]  # by time; empty without a volume register
    step_kwh: float
    step_m3: float
    energy_format: CounterFormat
    volume_format: CounterFormat
    cooling_registers: "MeterRegisters | None" = None  # if the meter counts cooling in a register of its own
    rollovers: tuple[Rollover, ...] = ()  # which `unwrap_registers` has added to the readings

    def for_kind(self, kind: str) -> "MeterRegisters":
        """Return the registers that count "heat" or "cooling"."""
        return self.cooling_registers if kind == "cooling" and self.cooling_registers else self


def replay_with_registers(
    recording: Recording,
    track: Track,
    observers: Sequence[ReplayObserver],
    on_progress: Callable[[], None],
    typed_readings: TypedReadings | None = None,
) -> tuple[ReplayOutcome, MeterRegisters]:
    """Replay the track, and pair the inline meter's readings with our totals.

    Unless they are typed, the readings come from a log's columns or from the point's reference meter.
    """
    energy_readings, volume_readings = (
        typed_readings[:2] if typed_readings else _separately_timed_readings(recording, track)
    )
    if energy_readings:
        cooling_readings = None if typed_readings else _cooling_readings(recording, track)
        return _replay_with_readings(
            recording,
            track,
            observers,
            on_progress,
            (energy_readings, volume_readings, cooling_readings),
            bool(typed_readings),
        )
    if not (isinstance(recording, ForeignLog) and "reference" in recording.channels):
        raise InputError(
            f"{recording.name}: has no readings of an inline meter; give --reference COLUMN for a log, "
            "or log the meter as the point's reference. For verify, two of --reading or of `heatclamp reading` do too"
        )
    if volume_readings:
        raise InputError("--reference-volume must be read at the same times as --reference; leave it out")
    scales = {role: channel.unit.scale for role, channel in recording.channels.items()}
    column, logged = RegisterColumnObserver(scales["reference"]), RegisterSampler(scales.get("reference volume"))
    outcome = replay(track, [column, logged, *observers], on_progress)
    # Registers that are fetched less often than the rows are as coarse as what they gain in between.
    totals = outcome.totals
    step_m3 = max(logged.step_m3, column.held_kwh * totals.volume_m3 / (totals.heat_kwh + totals.cooling_kwh or 1))
    return outcome, MeterRegisters(
        register_name(recording, track.name),
        column.readings,
        logged.readings,
        logged.volumes_m3,
        column.resolution_kwh,
        step_m3,
        CounterFormat([column.digit_kwh]),
        CounterFormat([logged.step_m3]),
    )


def _replay_with_readings(
    recording: Recording,
    track: Track,
    observers: Sequence[ReplayObserver],
    on_progress: Callable[[], None],
    readings: tuple[RegisterSeries, RegisterSeries | None, RegisterSeries | None],
    is_typed: bool,
) -> tuple[ReplayOutcome, MeterRegisters]:
    """Replay the track beside readings that have times of their own: of the energy, the volume and the cooling."""
    energy_readings, volume_readings, cooling_readings = readings
    matchers = [RegisterMatcher(track, *series) for series in (energy_readings, cooling_readings) if series]
    changes = DeviceChangeObserver()
    outcome = replay(track, [*matchers, changes, *observers], on_progress)
    changes.require_none_between(matchers[0].with_bridged() if is_typed else matchers[0].paired_readings)
    volumes_m3, step_m3 = volume_readings or ([], 0.0)

    name = register_name(recording, track.name)
    volume_format = _counter_format(recording, track, "volume_m3", step_m3)

    def registers_of(matcher: RegisterMatcher, key: str) -> MeterRegisters:
        paired, step_kwh = matcher.with_bridged() if is_typed else matcher.paired_readings, matcher.resolution_kwh
        energy_format = _counter_format(recording, track, key, step_kwh)
        return MeterRegisters(name, paired, paired, dict(volumes_m3), step_kwh, step_m3, energy_format, volume_format)

    heat, *cooling = map(registers_of, matchers, ("energy_kwh", "cooling_kwh"))
    return outcome, heat._replace(cooling_registers=cooling[0] if cooling else None)


def _counter_format(recording: Recording, track: Track, key: str, step: float) -> CounterFormat:
    """Return where a register may roll over: by the step of its readings, and by the reference meter's profile."""
    setup = recording.latest_setup(track.name) if isinstance(recording, StoreRecording) else None
    if setup and setup.reference:
        channels = setup.also_logged | dict(zip(("energy_kwh", "volume_m3"), setup.reference_channels, strict=False))
        if channel := channels.get(key):
            profile = setup.profiles[setup.reference[0]]
            unit_size, stated_range = UNITS[profile.all_channels[channel].unit].scale, profile.rollover(channel)
            return CounterFormat([step, unit_size], [stated_range] if stated_range else [])
    return CounterFormat([step])


def _cooling_readings(recording: Recording, track: Track) -> RegisterSeries | None:
    """Return the stored readings of the reference meter's cooling register, unless they are all zero."""
    if not isinstance(recording, StoreRecording):
        return None
    readings = recording.store.references.readings(track.name, *track.window, key="cooling_kwh")
    return readings if any(kwh for _, kwh in readings[0]) else None


def _separately_timed_readings(
    recording: Recording, track: Track
) -> tuple[RegisterSeries | None, RegisterSeries | None]:
    """Return the readings of energy and of volume that were not taken at the times of our samples."""
    if isinstance(recording, ForeignLog):
        energy_readings = recording.separate_register_readings("reference", track.window)
        return energy_readings, recording.separate_register_readings("reference volume", track.window)
    if isinstance(recording, StoreRecording):
        energy_readings = recording.store.references.readings(track.name, *track.window)
        if energy_readings[0]:
            return energy_readings, recording.store.references.readings(track.name, *track.window, key="volume_m3")
    return None, None


def register_name(recording: Recording, point: str) -> str:
    """Return the register's name as `in_place.reference` has it: the log's column, or the point's channel."""
    if isinstance(recording, StoreRecording):
        return ".".join(recording.latest_setup(point).reference or ())
    return recording.register_name


def meter_display(recording: Recording, point: str, given_unit: str | None) -> MeterDisplay:
    """Return the meter's display, in the unit that the user gives or in which the register was read."""
    name = unit_name(given_unit or "")
    if isinstance(recording, ForeignLog) and "reference" in recording.channels:
        name = unit_name(recording.channels["reference"].unit.name)
    elif isinstance(recording, StoreRecording) and not name:
        setup = recording.latest_setup(point)
        if setup.reference:
            name = setup.profiles[setup.reference[0]].all_channels[setup.reference[1]].unit
    return MeterDisplay(name) if name and UNITS[name].quantity == "energy" else MeterDisplay()


class DeviceChangeObserver:
    """A replay observer that notes where a device of the point was exchanged or set up anew."""

    def __init__(self) -> None:
        self._identities: dict[str, DeviceIdentity] = {}
        self._last_ms = 0
        self._changes: list[tuple[int, int, str]] = []  # the times of the samples before and after, and a text

    def observe(self, batch: ReplayBatch, results: Results, inside: Bools) -> None:
        """Note each device whose identity differs from that in the batch before."""
        for device, identity in batch.setup.identities.items() if batch.setup else ():
            before = self._identities.get(device, {})
            if text := describe_identity_change(before, identity):
                self._changes.append(
                    (self._last_ms, int(batch.time_ms[0]), f"the device {device} has changed ({text})")
                )
            self._identities[device] = before | identity
        self._last_ms = int(batch.time_ms[-1])

    def require_none_between(self, readings: list[PairedReading]) -> None:
        """Raise InputError if a device changed between the first reading and the last."""
        for before_ms, after_ms, text in self._changes:
            if readings and readings[0].time_ms <= before_ms < readings[-1].time_ms:
                ends = format_iso(before_ms // 1000 * 1000), format_iso(-(-after_ms // 1000) * 1000)
                raise InputError(
                    f"between the readings, {text}, and no comparison can span that; "
                    f"keep to the time before, as with --to {ends[0]}, or after, as with --from {ends[1]}"
                )


class RegisterColumnObserver:
    """A replay observer for a log's energy column. It keeps the first and last readings, and those around each gap."""

    def __init__(self, kwh_per_unit: float) -> None:
        self._kwh_per_unit = kwh_per_unit
        self._step = 1000.0
        self.held_kwh = 0.0  # the most energy that passed while the register stood still
        self.readings: list[PairedReading] = []

    @property
    def digit_kwh(self) -> float:
        """What the register's last digit is worth."""
        return self._step * self._kwh_per_unit

    @property
    def resolution_kwh(self) -> float:
        """The register's effective step.

        One fetched less often than the rows is as coarse as what it gains in between.
        """
        return max(self.digit_kwh, self.held_kwh)

    def observe(self, batch: ReplayBatch, results: Results, inside: Bools) -> None:
        """Take the register's readings that a comparison needs from a batch of a log."""
        assert isinstance(batch, LogBatch)
        register_kwh = batch.register_kwh
        assert register_kwh is not None
        usable = np.flatnonzero(inside & results.valid & np.isfinite(register_kwh) & (register_kwh != 0))
        if not len(usable):
            return
        self._step = decimal_step(register_kwh[usable] / self._kwh_per_unit, self._step)
        breaks = (np.diff(results.running.column("missing_s")[usable]) > 0) | (np.diff(register_kwh[usable]) < 0)
        # The energy that passed from one change of the register to the next, where it stood still for some rows.
        heat_kwh = (results.running.column("heat_kwh") + results.running.column("cooling_kwh"))[usable]
        moves = np.diff(register_kwh[usable]) != 0
        edges = np.flatnonzero(np.concatenate(([True], moves)))
        held_kwh = np.diff(heat_kwh[edges])
        held_kwh = held_kwh[(np.diff(edges) > 1) & (held_kwh > 2 * self._step * self._kwh_per_unit)]
        self.held_kwh = max(self.held_kwh, float(held_kwh.max(initial=0)))
        for index in usable[np.concatenate(([True], breaks)) | np.concatenate((breaks, [True]))]:
            self.readings.append(
                PairedReading(int(batch.time_ms[index]), float(register_kwh[index]), results.running[index])
            )


class RegisterMatcher:
    """A replay observer that finds our totals at the times of separately taken readings."""

    def __init__(self, track: Track, readings: list[tuple[int, float]], resolution_kwh: float) -> None:
        self._readings, self.resolution_kwh = sorted(readings), resolution_kwh
        self._finder = TotalsFinder([time_ms for time_ms, _ in self._readings], track.initial_totals)
        self._first = track.initial_totals

    def observe(self, batch: ReplayBatch, results: Results, inside: Bools) -> None:
        """Note our totals at the times of the readings that this batch passes."""
        self._first = self._first or TimedTotals(int(batch.time_ms[0]), results.before)
        self._finder.feed(batch, results)

    @property
    def paired_readings(self) -> list[PairedReading]:
        """The readings that lie within the recording, each with our totals at its time."""
        pairs = zip(self._readings, self._finder.collected, strict=False)
        first_ms = self._first.time_ms if self._first else 0
        return [PairedReading(at_ms, kwh, mark.totals) for (at_ms, kwh), mark in pairs if at_ms >= first_ms]

    def with_bridged(self) -> list[PairedReading]:
        """Return the paired readings, and the nearest one before and after the recording if that can be bridged."""
        readings, first, last = self.paired_readings, self._first, self._finder.latest
        if not (first and last):
            return readings
        before = [reading for reading in self._readings if reading[0] < first.time_ms]
        after = [reading for reading in self._readings if reading[0] > last.time_ms]
        is_needed = len(readings) < 2
        for time_ms, kwh in (*before[-1:], *after[:1]):
            if totals := bridged_totals(first, last, time_ms, is_needed):
                outside_ms = max(first.time_ms - time_ms, time_ms - last.time_ms)
                readings.append(PairedReading(time_ms, kwh, totals, bridged_s=outside_ms / 1000))
        return sorted(readings, key=lambda reading: reading.time_ms)


class RegisterSampler:
    """A replay observer that notes a log's registers every few minutes, and on both sides of each gap.

    The interval grows in a long recording, to bound the memory.
    """

    def __init__(self, m3_per_unit: float | None) -> None:
        self.readings: list[PairedReading] = []
        self.volumes_m3: dict[int, float] = {}  # by time
        self._m3_per_unit, self._step = m3_per_unit, 1000.0

    @property
    def step_m3(self) -> float:
        """The step of the volume register, or 0 without one."""
        return self._step * (self._m3_per_unit or 0)

    def observe(self, batch: ReplayBatch, results: Results, inside: Bools) -> None:
        """Take readings of the registers from a batch of a log."""
        assert isinstance(batch, LogBatch)
        registers = np.array([column for column in (batch.register_kwh, batch.register_m3) if column is not None])
        usable = np.flatnonzero(inside & results.valid & (np.isfinite(registers) & (registers != 0)).all(axis=0))
        if not len(usable):
            return
        if self._m3_per_unit:
            self._step = decimal_step(registers[1, usable] / self._m3_per_unit, self._step)
        breaks = np.diff(results.running.column("missing_s")[usable]) > 0
        interval_ms = _READING_INTERVAL_MS << (len(self.readings) // _READINGS_PER_DOUBLING)
        is_due = np.diff(batch.time_ms[usable] // interval_ms) > 0
        for index in usable[np.append(True, breaks | is_due) | np.append(breaks, True)]:
            self.readings.append(
                PairedReading(int(batch.time_ms[index]), float(registers[0, index]), results.running[index])
            )
            if self._m3_per_unit:
                self.volumes_m3[int(batch.time_ms[index])] = float(registers[1, index])

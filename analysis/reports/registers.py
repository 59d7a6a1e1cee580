"""An inline meter's registers beside our totals, wherever their readings come from."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...common.errors import InputError
from ...config import Identity, iso
from ...devices.units import UNITS, unit_name
from ...models import Results, Totals
from ...models.rounding import decimal_step, decimals
from ...models.spec import Bools
from ...storage.accounting import MarkFinder, in_words
from ..importers.logs import ForeignLog, LogBatch
from ..recordings import Batch, Observer, Outcome, OwnStore, Recording, Track, replay

Readings = tuple[list[tuple[int, float]], float]  # times with values, and the register's step
_NOTE_EVERY_MS, _NOTES_AT_ONE_PACE = 300_000, 4000


class Anchor(NamedTuple):
    """A reading of the register, and our totals at that moment."""

    time_ms: int
    register_kwh: float
    totals: Totals


class Display(NamedTuple):
    """How the meter shows its register."""

    unit: str = "kWh"
    places: int = 0  # at least

    @property
    def unit_kwh(self) -> float:
        return UNITS[self.unit].scale

    def text(self, kwh: float, step_kwh: float) -> str:
        """With the digits of the step. One that was converted from another unit has no last digit, and gets two."""
        step = step_kwh / self.unit_kwh
        places = max(decimals(step), 0) if step else 3
        while places and math.isclose(round(step, places - 1), step):
            places -= 1
        return f"{kwh / self.unit_kwh:.{max(places, self.places)}f} {self.unit}"


class Registers(NamedTuple):
    name: str
    ends: list[Anchor]  # at least those on both sides of each gap
    anchors: list[Anchor]  # all along
    volumes_m3: dict[int, float]  # by time; empty without a volume register
    step_kwh: float
    step_m3: float
    of_cooling: "Registers | None" = None  # where the meter counts that apart

    def counting(self, kind: str) -> "Registers":
        return self.of_cooling if kind == "cooling" and self.of_cooling else self


def with_registers(
    recording: Recording,
    track: Track,
    observers: Sequence[Observer],
    tick: Callable[[], None],
    typed: Readings | None = None,
) -> tuple[Outcome, Registers]:
    """Replay the track. Unless they are typed, the readings are a log's columns or the point's reference."""
    name = register_name(recording, track.name)
    kwh, m3 = (typed, None) if typed else _at_their_own_times(recording, track)
    if kwh:
        return _with_readings(name, track, observers, tick, (kwh, m3, None if typed else _of_cooling(recording, track)))
    if not (isinstance(recording, ForeignLog) and "reference" in recording.channels):
        raise InputError(
            f"{recording.name}: has no readings of an inline meter; give --reference COLUMN for a log, "
            "or log the meter as the point's reference. For verify, two of --reading do too"
        )
    if m3:
        raise InputError("--reference-volume must be read at the same times as --reference; leave it out")
    scales = {role: channel.unit.scale for role, channel in recording.channels.items()}
    column, logged = RegisterColumn(scales["reference"]), LoggedRegisters(scales.get("reference volume"))
    outcome = replay(track, [column, logged, *observers], tick)
    # Registers that are fetched less often than the rows are as coarse as what they gain in between.
    totals = outcome.totals
    step_m3 = max(logged.step_m3, column.held_kwh * totals.volume_m3 / (totals.heat_kwh + totals.cooling_kwh or 1))
    return outcome, Registers(name, column.anchors, logged.anchors, logged.volumes_m3, column.resolution_kwh, step_m3)


def _with_readings(
    name: str,
    track: Track,
    observers: Sequence[Observer],
    tick: Callable[[], None],
    readings: tuple[Readings, Readings | None, Readings | None],
) -> tuple[Outcome, Registers]:
    """`readings` are of the energy, the volume and the cooling."""
    kwh, m3, cooling_kwh = readings
    noted, changes = [RegisterReadings(track, *one) for one in (kwh, cooling_kwh) if one], DeviceChanges()
    outcome = replay(track, [*noted, changes, *observers], tick)
    changes.refuse_between(noted[0].anchors)
    volumes_m3, step_m3 = m3 or ([], 0.0)
    heat, *cooling = (
        Registers(name, anchors := one.anchors, anchors, dict(volumes_m3), one.resolution_kwh, step_m3) for one in noted
    )
    return outcome, heat._replace(of_cooling=cooling[0] if cooling else None)


def _of_cooling(recording: Recording, track: Track) -> Readings | None:
    if not isinstance(recording, OwnStore):
        return None
    readings = recording.store.references.readings(track.name, *track.window, key="cooling_kwh")
    return readings if any(kwh for _, kwh in readings[0]) else None


def _at_their_own_times(recording: Recording, track: Track) -> tuple[Readings | None, Readings | None]:
    if isinstance(recording, ForeignLog):
        return recording.own_readings("reference", track.window), recording.own_readings(
            "reference volume", track.window
        )
    if isinstance(recording, OwnStore) and (kwh := recording.store.references.readings(track.name, *track.window))[0]:
        return kwh, recording.store.references.readings(track.name, *track.window, key="volume_m3")
    return None, None


def register_name(recording: Recording, point: str) -> str:
    """As `in_place.reference` has it: the log's column, or the point's channel."""
    if isinstance(recording, OwnStore):
        return ".".join(recording.store.setups[recording.latest[point].setup].reference or ())
    return recording.register_name


def display_of(recording: Recording, point: str, given: str | None) -> Display:
    """The unit that the user gives, or that in which the register was read."""
    name = unit_name(given or "")
    if isinstance(recording, ForeignLog) and "reference" in recording.channels:
        name = unit_name(recording.channels["reference"].unit.name)
    elif isinstance(recording, OwnStore) and not name:
        setup = recording.store.setups[recording.latest[point].setup]
        if setup.reference:
            name = setup.profiles[setup.reference[0]].measured[setup.reference[1]].unit
    return Display(name) if name and UNITS[name].quantity == "energy" else Display()


class DeviceChanges:
    """An observer that notes where a device of the point was exchanged, or set up anew."""

    def __init__(self) -> None:
        self._known: dict[str, Identity] = {}
        self._last_ms = 0
        self._changes: list[tuple[int, int, str]] = []  # the samples on both its sides, and what it was

    def see(self, batch: Batch, results: Results, inside: Bools) -> None:
        for device, identity in batch.setup.identities.items() if batch.setup else ():
            before = self._known.get(device, {})
            if text := in_words(before, identity):
                self._changes.append(
                    (self._last_ms, int(batch.time_ms[0]), f"the device {device} has changed ({text})")
                )
            self._known[device] = before | identity
        self._last_ms = int(batch.time_ms[-1])

    def refuse_between(self, anchors: list[Anchor]) -> None:
        for before_ms, after_ms, text in self._changes:
            if anchors and anchors[0].time_ms <= before_ms < anchors[-1].time_ms:
                ends = iso(before_ms // 1000 * 1000), iso(-(-after_ms // 1000) * 1000)
                raise InputError(
                    f"between the readings, {text}, and no comparison can span that; "
                    f"keep to the time before, as with --to {ends[0]}, or after, as with --from {ends[1]}"
                )


class RegisterColumn:
    """An observer that keeps the readings on both sides of each of our gaps, and the first and the last."""

    def __init__(self, kwh_per_unit: float) -> None:
        self._kwh_per_unit = kwh_per_unit
        self._step = 1000.0
        self.held_kwh = 0.0
        self.anchors: list[Anchor] = []

    @property
    def resolution_kwh(self) -> float:
        """A register that is fetched less often than the rows is as coarse as what it gains in between."""
        return max(self._step * self._kwh_per_unit, self.held_kwh)

    def see(self, batch: Batch, results: Results, inside: Bools) -> None:
        assert isinstance(batch, LogBatch)
        register_kwh = batch.register_kwh
        assert register_kwh is not None
        read = np.flatnonzero(inside & results.valid & np.isfinite(register_kwh) & (register_kwh != 0))
        if not len(read):
            return
        self._step = decimal_step(register_kwh[read] / self._kwh_per_unit, self._step)
        breaks = (np.diff(results.running.column("missing_s")[read]) > 0) | (np.diff(register_kwh[read]) < 0)
        # The most heat that has passed while it stood still, with the row after.
        heat_kwh = (results.running.column("heat_kwh") + results.running.column("cooling_kwh"))[read]
        moves = np.diff(register_kwh[read]) != 0
        held_kwh = np.diff(heat_kwh[edges := np.flatnonzero(np.concatenate(([True], moves)))])
        held_kwh = held_kwh[(np.diff(edges) > 1) & (held_kwh > 2 * self._step * self._kwh_per_unit)]
        self.held_kwh = max(self.held_kwh, float(held_kwh.max(initial=0)))
        for index in read[np.concatenate(([True], breaks)) | np.concatenate((breaks, [True]))]:
            self.anchors.append(Anchor(int(batch.time_ms[index]), float(register_kwh[index]), results.running[index]))


class RegisterReadings:
    """An observer for readings taken at times of their own."""

    def __init__(self, track: Track, readings: list[tuple[int, float]], resolution_kwh: float) -> None:
        self._readings, self.resolution_kwh = sorted(readings), resolution_kwh
        self._finder = MarkFinder([time_ms for time_ms, _ in self._readings], track.mark)
        self._first_ms = track.mark and track.mark.time_ms

    def see(self, batch: Batch, results: Results, inside: Bools) -> None:
        self._first_ms = int(batch.time_ms[0]) if self._first_ms is None else self._first_ms
        self._finder.feed(batch, results)

    @property
    def anchors(self) -> list[Anchor]:
        """Of the readings that lie within the recording."""
        pairs = zip(self._readings, self._finder.marks, strict=False)
        return [Anchor(at_ms, kwh, mark.totals) for (at_ms, kwh), mark in pairs if at_ms >= (self._first_ms or 0)]


class LoggedRegisters:
    """An observer. It notes a log's registers every few minutes, later more seldom, and on both sides of each gap."""

    def __init__(self, m3_per_unit: float | None) -> None:
        self.anchors: list[Anchor] = []
        self.volumes_m3: dict[int, float] = {}  # by time
        self._m3_per_unit, self._step = m3_per_unit, 1000.0

    @property
    def step_m3(self) -> float:
        return self._step * (self._m3_per_unit or 0)

    def see(self, batch: Batch, results: Results, inside: Bools) -> None:
        assert isinstance(batch, LogBatch)
        registers = np.array([one for one in (batch.register_kwh, batch.register_m3) if one is not None])
        read = np.flatnonzero(inside & results.valid & (np.isfinite(registers) & (registers != 0)).all(axis=0))
        if not len(read):
            return
        if self._m3_per_unit:
            self._step = decimal_step(registers[1, read] / self._m3_per_unit, self._step)
        breaks = np.diff(results.running.column("missing_s")[read]) > 0
        is_due = np.diff(batch.time_ms[read] // (_NOTE_EVERY_MS << len(self.anchors) // _NOTES_AT_ONE_PACE)) > 0
        for index in read[np.append(True, breaks | is_due) | np.append(breaks, True)]:
            self.anchors.append(Anchor(int(batch.time_ms[index]), float(registers[0, index]), results.running[index]))
            if self._m3_per_unit:
                self.volumes_m3[int(batch.time_ms[index])] = float(registers[1, index])

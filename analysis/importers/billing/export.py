"""Turn a billing export's readings into the records of its meters."""

from collections import defaultdict
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from ....common.errors import InputError
from ....config import period_bounds
from ....models.operation.billed_heat import DEFAULT_ACCURACY_PERCENT, BillingNetwork, BillingRecord
from ....models.operation.registers import Register, judge_register
from ....models.rounding import decimal_step
from ....models.spec import Floats, Ints
from ....storage.ledger import BillingSource
from ..tables import FORMAT_OPTIONS, open_table
from .layout import BillingOptions, find_billing_layout
from .readings import Readings, ReadingsReader

_MAX_FALLING_SHARE = 0.25  # of the steps; a consumption falls in about half of them
_MAX_CONFLICTING_SHARE = 0.25  # of the readings
_MIN_STEPS_TO_JUDGE = 12
_VALUES_SAMPLED = 20  # of each meter, to find the last digit
_MAX_MONTHLY_READINGS = 240


class _MeterReadings(NamedTuple):
    """The readings of one meter, at rising times."""

    key: int  # its index in the reader
    time_ms: Ints
    energy_kwh: Floats
    volume_m3: Floats | None


def read_billing_export(path: Path, options: BillingOptions, zone: str, is_zone_given: bool = True) -> BillingSource:
    """Read an export, or raise OpenQuestions or InputError. Times without a zone of their own are in `zone`."""
    table = open_table(path, options.sheet, options.decimal, options.encoding)
    for name, formats in FORMAT_OPTIONS.items():
        if getattr(options, name) and name not in table.usable_options:
            raise InputError(f"{path}: --{name} is for {formats}; leave it out")
    reader = ReadingsReader(table, find_billing_layout(table, options), options, zone, is_zone_given)
    meters = _by_meter(path, list(reader.read()))
    if not any(len(meter.time_ms) > 1 for meter in meters):
        raise InputError(f"{path}: has no meter with two readings; export the registers at both ends of the period")
    _require_registers(path, meters)

    warnings = []
    if reader.unreadable_count:
        place = f"first in line {reader.first_unreadable_line}"
        warnings.append(f"{path}: {reader.unreadable_count} rows have no readable meter or time, {place}")
    if table.truncated_line:
        warnings.append(f"{path}: line {table.truncated_line} breaks off, and is left out")
    if reader.has_local_times and zone == "UTC" and not is_zone_given:
        warnings.append(f"{path}: its times have no zone, and are taken as UTC; if they are local, give --timezone")
    if _is_read_at_month_ends(meters, ZoneInfo(zone)):
        meters = [meter._replace(time_ms=_next_midnights_ms(meter.time_ms, ZoneInfo(zone))) for meter in meters]
        warnings.append(f"{path}: all dates are last days of months, so the readings count for the ends of those days")

    records = _records(reader, _join_exchanged(meters, reader.names))
    records += _records_without_readings(reader, meters, records)
    accuracy_percent = DEFAULT_ACCURACY_PERCENT if options.billing_accuracy is None else options.billing_accuracy
    return BillingSource(str(path), BillingNetwork(records, accuracy_percent), zone, warnings)


def _by_meter(path: Path, parts: list[Readings]) -> list[_MeterReadings]:
    """Sort the readings by meter and time, emptying `parts`. Of a meter's readings at one time, the first stands."""
    if not parts:
        return []
    meter = np.concatenate([part.meter.astype(np.uint16) for part in parts])
    order = np.argsort(meter, kind="stable")
    ends = np.cumsum(np.bincount(meter))
    times, energies = [part.time_ms for part in parts], [part.energy_kwh for part in parts]
    volumes = [part.volume_m3 for part in parts if part.volume_m3 is not None]
    parts.clear()

    def in_order(pieces: list[np.ndarray]) -> np.ndarray:
        """Join and empty the pieces of one column, so that the file is in memory little more than once."""
        joined = np.concatenate(pieces)
        pieces.clear()
        return joined[order]

    all_times_ms, all_energies_kwh = in_order(times), in_order(energies)
    all_volumes_m3 = in_order(volumes) if volumes else None
    meters, conflict_count = [], 0
    for index, (start, end) in enumerate(pairwise([0, *ends])):
        rows: slice | Ints = slice(start, end)
        if not (np.diff(all_times_ms[rows]) > 0).all():
            _, first, which = np.unique(all_times_ms[rows], return_index=True, return_inverse=True)
            conflict_count += int(np.count_nonzero(all_energies_kwh[rows] != all_energies_kwh[start + first][which]))
            rows = start + first
        if end > start:
            volume_m3 = None if all_volumes_m3 is None else all_volumes_m3[rows]
            meters.append(_MeterReadings(index, all_times_ms[rows], all_energies_kwh[rows], volume_m3))
    if conflict_count > _MAX_CONFLICTING_SHARE * len(meter):
        cause = "many meters have several different readings at one time"
        raise InputError(f"{path}: {cause}; export one register for each meter, or check --meter-column and --time")
    return meters


def _require_registers(path: Path, meters: list[_MeterReadings]) -> None:
    """Raise InputError if the energies fall so often that they must be consumptions."""
    steps = np.concatenate([np.diff(meter.energy_kwh[:_VALUES_SAMPLED]) for meter in meters])
    if len(steps) >= _MIN_STEPS_TO_JUDGE and np.mean(steps < 0) > _MAX_FALLING_SHARE:
        cause = "its energies often fall, so they look like consumptions and not like registers"
        raise InputError(f"{path}: {cause}; export the meters' readings, or name their column with --energy")


def _is_read_at_month_ends(meters: list[_MeterReadings], zone: ZoneInfo) -> bool:
    """Return whether every reading is dated at the start of a month's last day."""
    if any(len(meter.time_ms) > _MAX_MONTHLY_READINGS for meter in meters):
        return False
    all_ms = np.unique(np.concatenate([meter.time_ms for meter in meters]))
    return all(
        period_bounds(time_ms, "day", zone) == (time_ms, period_bounds(time_ms, "month", zone)[1])
        for time_ms in all_ms.tolist()
    )


def _next_midnights_ms(time_ms: Ints, zone: ZoneInfo) -> Ints:
    return np.array([period_bounds(at_ms, "day", zone)[1] for at_ms in time_ms.tolist()], np.int64)


def _join_exchanged(meters: list[_MeterReadings], names: dict[int, str]) -> list[list[_MeterReadings]]:
    """Group the meters that have one station's name and follow each other in time."""
    by_station: dict[str | int, list[list[_MeterReadings]]] = defaultdict(list)
    for meter in sorted(meters, key=lambda meter: meter.time_ms[0]):
        chains = by_station[names.get(meter.key) or meter.key]
        if chain := next((chain for chain in chains if chain[-1].time_ms[-1] <= meter.time_ms[0]), None):
            chain.append(meter)
        else:
            chains.append([meter])
    return [chain for chains in by_station.values() for chain in chains]


def _records(reader: ReadingsReader, chains: list[list[_MeterReadings]]) -> list[BillingRecord]:
    """Judge each meter's registers, and join those of a station's successive meters."""
    numbers = list(reader.indexes)
    meters = [meter for chain in chains for meter in chain]
    energies = _judge(meters, [meter.energy_kwh for meter in meters], reader.unit_scales["energy"])
    volumes = _judge(meters, [meter.volume_m3 for meter in meters], reader.unit_scales["volume"])
    records = []
    for chain in chains:
        *earlier, last = indexes = [meter.key for meter in chain]
        volume = [volumes[index] for index in indexes if index in volumes]
        energy_kwh = Register.joined([energies[index] for index in indexes])
        volume_m3 = Register.joined(volume) if volume else None
        earlier_numbers = tuple(numbers[index] for index in earlier)
        records.append(BillingRecord(numbers[last], reader.names.get(last, ""), energy_kwh, volume_m3, earlier_numbers))
    return records


def _records_without_readings(
    reader: ReadingsReader, meters: list[_MeterReadings], records: list[BillingRecord]
) -> list[BillingRecord]:
    """Return a record for each meter that is listed with no reading at all, unless its station has another meter."""
    read_keys, stations = {meter.key for meter in meters}, {record.name for record in records} - {""}
    first_ms = min(meter.time_ms[0] for meter in meters)
    unread = judge_register(np.array([first_ms]), np.array([np.nan]), step=0.0)
    return [
        BillingRecord(number, reader.names.get(key, ""), unread)
        for number, key in reader.indexes.items()
        if key not in read_keys and reader.names.get(key) not in stations
    ]


def _judge(meters: list[_MeterReadings], values: list[Floats | None], scales: dict[int, float]) -> dict[int, Register]:
    """Return one register of each meter that has it, by index. All that show one unit share their last digit."""
    readings, samples = {}, defaultdict(list)
    for meter, shown in zip(meters, values, strict=True):
        if shown is None or not (is_read := np.isfinite(shown)).any():
            continue
        index = meter.key
        scale = scales.get(index) or scales[-1]
        time_ms, shown = (meter.time_ms, shown) if is_read.all() else (meter.time_ms[is_read], shown[is_read])
        readings[index] = time_ms, shown, scale
        samples[scale].append(shown[:: len(shown) // _VALUES_SAMPLED + 1] / scale)
    steps = {scale: scale * decimal_step(np.concatenate(sampled)) for scale, sampled in samples.items()}
    return {
        index: judge_register(at_ms, shown, steps[scale], scale) for index, (at_ms, shown, scale) in readings.items()
    }

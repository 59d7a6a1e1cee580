"""The town of `demo --days`: a plant and five stations, with their site file, past and billing meters."""

import json
from collections import deque
from collections.abc import Callable, Iterable
from itertools import count, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..config import DAY_MS, HOUR_MS, PointSetup, Records, Site, Window
from ..models import Pipe
from ..models.spec import Floats
from ..simulators.billing_town import write_billing_export
from ..simulators.device import encode_channel, idle_raw_values
from ..simulators.heat_network import network_load
from ..simulators.live_plant import READING_OF_COLUMN, LivePlant
from ..simulators.loads import Load, station_load
from ..simulators.plant import Plant, PlantTrace
from ..simulators.rig import Rig
from ..storage.accounting import FigureCollector, TotalsFinder, close_complete_periods
from ..storage.ledger import Ledger, PointSelection
from ..storage.store import AppendedSamples, NewSamples, Period, Segment, Store, append_samples, create_store
from .simulate import empty_rig

_STEP_S = 60
_WEAK_QUALITY = 48  # the signal quality to which the school's meter falls


class _Station(NamedTuple):
    """A consumer of the demo's town: the scale of its load, its return temperature and its contract."""

    size: float
    t_return_c: float
    capacity_kw: float


STATIONS = {
    "flats 2": _Station(0.9, 41, 420),
    "flats 10": _Station(1.0, 61, 470),  # cools badly
    "school": _Station(0.7, 39, 310),  # its couplant is drying out
    "swimming pool": _Station(1.2, 36, 450),  # draws more than was agreed
    "town hall": _Station(0.5, 43, 240),  # was without power for some hours
}
PLANT = "plant"
LOSS_KW = 80.0  # of the network
_POINT_TABLES = """
[devices."clamp {name}"]
bus = "field"
profile = "tuf2000"
unit = {unit}

[points."{name}"]
max_gap_s = 300
flow = "clamp {name}.flow"
supply = "clamp {name}.r_supply"
return = "clamp {name}.r_return"
outdoor = "weather.t1"
"""
_CONTRACT_LINE = "contract = {{ capacity_kw = {}, target_delta_t_k = 35, design_outdoor_c = -12 }}\n"


def town_tables(instruments: str) -> str:
    """Return the town's devices, points and balance as TOML. `instruments` holds the keys that every point has."""
    points = (
        _POINT_TABLES.format(name=name, unit=unit) + _CONTRACT_LINE.format(details.capacity_kw) + instruments
        for unit, (name, details) in enumerate(STATIONS.items(), 1)
    )
    plant = _POINT_TABLES.format(name=PLANT, unit=10) + instruments.replace(
        "51.0, wall_mm = 2.3", "114.3, wall_mm = 3.6"
    )
    weather = '\n[devices.weather]\nbus = "field"\nprofile = "pta8d08"\nunit = 20\n'
    balance = f'\n[balances."network loss"]\nadd = ["{PLANT}"]\nsubtract = {json.dumps(list(STATIONS))}\n'
    return weather + "".join(points) + plant + balance


def _loads(site: Site) -> dict[str, Load]:
    def pipe(name: str) -> Pipe:
        surveyed = site.points[name].settings.pipe
        assert surveyed
        return surveyed

    loads = {
        name: station_load(details.size, details.t_return_c, shift_h=index / 3)
        for index, (name, details) in enumerate(STATIONS.items())
    }
    stations = [(load, pipe(name)) for name, load in loads.items()]
    return loads | {PLANT: network_load(stations, pipe(PLANT), LOSS_KW, site.points[PLANT].settings.pressure_bar)}


def records_from_trace(setup: PointSetup, trace: PlantTrace) -> Records:
    """Return a plant's trace as the raw records that polling would give."""
    records = np.zeros(len(trace.time_s), setup.record_type)
    for device, names in setup.fields.items():
        frames = idle_raw_values(setup.profiles[device])
        for column, (source, channel) in setup.sources.items():
            if source == device:
                frames |= encode_channel(setup.profiles[device], channel, trace.readings[READING_OF_COLUMN[column]])
        for name in names:
            records[f"{device}.{name}"]["raw"] = frames[name]
    return records


def _close_hours(
    store: Store, setup: PointSetup, appended: Iterable[AppendedSamples], records: Records, start_ms: int
) -> None:
    """Close the hours from the results as they are appended.

    The daemon's way replays each hour, which would take three times as long.
    """
    finder = TotalsFinder(count(start_ms, HOUR_MS))
    collector = FigureCollector(start_ms, 2**62, setup.zone)
    figures = {}
    first_row = 0
    for batch in appended:
        end_row = first_row + len(batch.time_ms)
        segment = Segment(setup, batch.time_ms, batch.time_ms, records[first_row:end_row], restart=False)
        finder.feed(segment, batch.results)
        figures |= collector.add_batch(segment, batch.results)
        first_row = end_row
    figures |= collector.finish()
    for start, end in pairwise(finder.collected):
        totals = end.totals - start.totals
        if totals.count:
            times_ms = start.time_ms, end.time_ms
            hour_figures = figures[start.time_ms]
            hour = Period(0, setup.name, "hour", *times_ms, totals, end.totals, site=setup.site, figures=hour_figures)
            store.periods.save(hour)


def fill_town_store(
    site: Site, days: int, seed: int, now_ms: Callable[[], int], show_progress: Callable[[float], None]
) -> Rig:
    """Record the days up to now, as far as the store lacks them. Return a rig whose plants go on from there."""
    origin_ms = (now_ms() // DAY_MS - days) * DAY_MS
    plants = {}
    loads = _loads(site)

    def record(index: int, name: str) -> None:
        setup = site.points[name]
        last_block = store.latest_block(name)
        plants[name] = Plant(setup.settings, loads[name], seed=seed + index)
        first_ms = max(origin_ms, last_block.end_ms + 1000 * _STEP_S if last_block else 0)
        times_ms = np.arange(first_ms, now_ms(), 1000 * _STEP_S)
        if not len(times_ms):
            return
        time_s = (times_ms - origin_ms) / 1000
        records = records_from_trace(setup, plants[name].advance(time_s))
        if name == "school":
            records[f"clamp {name}.quality"]["raw"] = np.interp(time_s / 86_400, [0, days], [85, _WEAK_QUALITY])
        has_power = (np.abs(time_s / 86_400 - 0.85 * days) > 0.2) | (name != "town hall")
        rows = [row.tobytes() for row in records[has_power]]
        entry = NewSamples(setup, store.setups.get_or_add(setup), times_ms[has_power].tolist(), rows)
        appended = append_samples(store, last_block, entry)
        if last_block:
            deque(appended, maxlen=0)  # the samples are stored as the generator is consumed
        else:
            _close_hours(store, setup, appended, records[has_power], first_ms)

    with create_store(site.state_dir) as store, store.transaction():
        for index, name in enumerate(loads):
            record(index, name)
            while close_complete_periods(store, site, is_clock_verified=True):
                pass
            show_progress((index + 1) / len(loads))
    rig = empty_rig(site)
    rig.devices["clamp school"].faults.raw["quality"] = _WEAK_QUALITY
    for index, (name, plant) in enumerate(plants.items()):
        rig.connect(name, LivePlant(plant, (now_ms() - origin_ms) / 1000, index), site.points[name].sources)
    return rig


def write_town_billing(site: Site, seed: int) -> Path | None:
    """Write the hourly export of the stations' billing meters beside the store, and return its path.

    Their truth is taken from what the boxes have recorded, with the mean for an hour that one of them lacks.
    """
    with Ledger(site=site) as ledger:
        hours = [list(ledger.rows(PointSelection(name), Window(), "hour"))[:-1] for name in STATIONS]
    if not (count := min(map(len, hours))):
        return None
    time_ms = np.array([hours[0][0].start_ms, *(hour.end_ms for hour in hours[0][:count])])
    is_measured = np.array([[not hour.totals.missing_s for hour in rows[:count]] for rows in hours])

    def amounts(name: str) -> Floats:
        values = np.array([[getattr(hour.totals, name) for hour in rows[:count]] for rows in hours])
        return np.where(is_measured, values, values.mean(axis=1, keepdims=True))

    path, rng = site.state_dir / "billing.csv", np.random.default_rng(seed)
    write_billing_export(path, list(STATIONS), time_ms, amounts("heat_kwh"), amounts("volume_m3"), rng, dead_share=0.05)
    return path

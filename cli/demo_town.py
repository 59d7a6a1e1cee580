"""The plant and the stations of `heatclamp demo --days`, and their past."""

import json
from collections import deque
from collections.abc import Callable, Iterable
from itertools import count, pairwise
from typing import NamedTuple

import numpy as np

from ..config import DAY_MS, HOUR_MS, Records, Setup, Site
from ..models import Pipe
from ..simulators.device import encode, resting_frames
from ..simulators.heat_network import feeding
from ..simulators.live_plant import READING_OF_COLUMN, LivePlant
from ..simulators.loads import Load, station
from ..simulators.plant import Plant, Trace
from ..simulators.rig import Rig
from ..storage.accounting import Gatherer, MarkFinder, close_books
from ..storage.store import Appended, Entry, Period, Store, Stretch, append, create_store
from .simulate import empty_rig

_STEP_S = 60
_WEAK_QUALITY = 48


class _Station(NamedTuple):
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
PLANT, LOSS_KW = "plant", 80.0
_POINT = """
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
_CONTRACT = "contract = {{ capacity_kw = {}, target_delta_t_k = 35, design_outdoor_c = -12 }}\n"


def tables(instruments: str) -> str:
    """Of the site file. `instruments` are the keys that every point has."""
    points = (
        _POINT.format(name=name, unit=unit) + _CONTRACT.format(one.capacity_kw) + instruments
        for unit, (name, one) in enumerate(STATIONS.items(), 1)
    )
    plant = _POINT.format(name=PLANT, unit=10) + instruments.replace("51.0, wall_mm = 2.3", "114.3, wall_mm = 3.6")
    weather = '\n[devices.weather]\nbus = "field"\nprofile = "pta8d08"\nunit = 20\n'
    balance = f'\n[balances."network loss"]\nadd = ["{PLANT}"]\nsubtract = {json.dumps(list(STATIONS))}\n'
    return weather + "".join(points) + plant + balance


def _loads(site: Site) -> dict[str, Load]:
    def pipe(name: str) -> Pipe:
        own = site.points[name].settings.pipe
        assert own
        return own

    loads = {name: station(*one[:2], shift_h=index / 3) for index, (name, one) in enumerate(STATIONS.items())}
    stations = [(load, pipe(name)) for name, load in loads.items()]
    return loads | {PLANT: feeding(stations, pipe(PLANT), LOSS_KW, site.points[PLANT].settings.pressure_bar)}


def records_of(setup: Setup, trace: Trace) -> Records:
    """As polling would give them."""
    records = np.zeros(len(trace.time_s), setup.record_type)
    for device, names in setup.fields.items():
        frames = resting_frames(setup.profiles[device])
        for column, (source, channel) in setup.sources.items():
            if source == device:
                frames |= encode(setup.profiles[device], channel, trace.readings[READING_OF_COLUMN[column]])
        for name in names:
            records[f"{device}.{name}"]["raw"] = frames[name]
    return records


def _close_hours(store: Store, setup: Setup, appended: Iterable[Appended], records: Records, start_ms: int) -> None:
    """From the results as they come. The daemon's way replays each hour, which would take three times as long."""
    finder, gatherer = MarkFinder(count(start_ms, HOUR_MS)), Gatherer(start_ms, 2**62, setup.zone)
    figures, done = {}, 0
    for one in appended:
        own, done = slice(done, done + len(one.time_ms)), done + len(one.time_ms)
        finder.feed(stretch := Stretch(setup, one.time_ms, one.time_ms, records[own], restart=False), one.results)
        figures |= gatherer.see(stretch, one.results)
    figures |= gatherer.finish()
    for start, end in pairwise(finder.marks):
        if (totals := end.totals - start.totals).count:
            times_ms, own = (start.time_ms, end.time_ms), figures[start.time_ms]
            store.periods.save(
                Period(0, setup.name, "hour", *times_ms, totals, end.totals, site=setup.site, figures=own)
            )


def fill(site: Site, days: int, seed: int, now: Callable[[], int], show: Callable[[float], None]) -> Rig:
    """Record the days up to now, as far as the store lacks them. Returns the plants, ready to go on from there."""
    origin_ms, plants = (now() // DAY_MS - days) * DAY_MS, {}
    loads = _loads(site)

    def record(index: int, name: str) -> None:
        setup, tail = site.points[name], store.latest(name)
        plants[name] = Plant(setup.settings, loads[name], seed=seed + index)
        first_ms = max(origin_ms, tail.end_ms + 1000 * _STEP_S if tail else 0)
        if not len(times_ms := np.arange(first_ms, now(), 1000 * _STEP_S)):
            return
        time_s = (times_ms - origin_ms) / 1000
        records = records_of(setup, plants[name].advance(time_s))
        if name == "school":
            records[f"clamp {name}.quality"]["raw"] = np.interp(time_s / 86_400, [0, days], [85, _WEAK_QUALITY])
        kept = (np.abs(time_s / 86_400 - 0.85 * days) > 0.2) | (name != "town hall")
        entry = Entry(
            setup, store.setups.id_of(setup), times_ms[kept].tolist(), [one.tobytes() for one in records[kept]]
        )
        appended = append(store, tail, entry)
        if tail:
            deque(appended, maxlen=0)
        else:
            _close_hours(store, setup, appended, records[kept], first_ms)

    with create_store(site.state_dir) as store, store.transaction():
        for index, name in enumerate(loads):
            record(index, name)
            while close_books(store, site, is_vouched=True):
                pass
            show((index + 1) / len(loads))
    rig = empty_rig(site)
    rig.devices["clamp school"].faults.raw["quality"] = _WEAK_QUALITY
    for index, (name, plant) in enumerate(plants.items()):
        rig.connect(name, LivePlant(plant, (now() - origin_ms) / 1000, index), site.points[name].sources)
    return rig

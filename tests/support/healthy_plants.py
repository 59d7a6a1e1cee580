"""The corpus of healthy plants: every load, metered by kits of every kind, with all checks and with none.

Whatever the checks cost here is real heat, and any alarm that speaks of a fault is a false one.
"""

import contextlib
import csv
from collections import Counter
from datetime import datetime
from functools import cache
from itertools import product
from typing import NamedTuple
from unittest import mock

import numpy as np

from heatclamp.cli.demo_town import records_from_trace
from heatclamp.config import load_site
from heatclamp.daemon.point_alarms import alarm_bits
from heatclamp.devices.device_info import DeviceInfo
from heatclamp.models import Meter, State, flag_names
from heatclamp.models.screening.spikes import SpikeFindings, SpikeState
from heatclamp.simulators import loads
from heatclamp.simulators.loads import DAY_S, Demand
from heatclamp.simulators.plant import Plant

from prerequisites import reference_data

# These describe the load, and say nothing against the instruments.
LOAD_FLAGS = {"low_delta_t", "low_reynolds", "fast_change"}
OUTAGE_S = 5 * 3600, 5.5 * 3600  # each day, the daemon is down while the morning's setpoint is reached

PROFILES = {
    "pulses.toml": 'volume = { address = 0, type = "u32", scale = 10, unit = "l" }',
    "floats.toml": """flow = { address = 0, unit = "m3/h", counter = "volume" }
volume = { address = 2, unit = "m3" }
t_supply = { address = 4, unit = "C" }
t_return = { address = 6, unit = "C" }""",
    "bare.toml": """flow = { address = 0, unit = "m3/h" }
t_supply = { address = 4, type = "i16", scale = 0.1, unit = "C" }
t_return = { address = 5, type = "i16", scale = 0.1, unit = "C" }""",
}
WHOLE_DEGREES = {"flow": 0.01, "t_supply": 1, "t_return": 1, "volume": 0.01, "heat": 1}
TENTHS = {"flow": 0.1, "t_supply": 0.1, "t_return": 0.1, "volume": 1, "heat": 10}
HUNDREDTHS = {"flow": 0.001, "t_supply": 0.01, "t_return": 0.01, "volume": 0.01, "heat": 1}


class Kit(NamedTuple):
    """The devices `a` and `b`, and how `a` gives its values."""

    profile: str
    channels: tuple = ("a.flow", "a.t_supply", "a.t_return")
    steps: dict = {}  # noqa: RUF012
    reports_steps: bool = False  # otherwise, it sends its rounded values as floats
    may_be_slow: bool = True
    second_profile: str = "pta8d08"


KITS = {
    "clamp-on": Kit("tuf2000", ("a.flow", "a.r_supply", "a.r_return"), may_be_slow=False),
    "clamp-on and tenths": Kit("tuf2000", ("a.flow", "b.t1", "b.t2"), may_be_slow=False),
    "pulses and tenths": Kit("pulses.toml", ("a.volume", "b.t1", "b.t2"), may_be_slow=False),
    "inline, whole degrees": Kit("mbus", steps=WHOLE_DEGREES, reports_steps=True),
    "inline, tenths": Kit("mbus", steps=TENTHS, reports_steps=True),
    "inline, floats": Kit("mbus"),
    "inline, tenths as floats": Kit("mbus", steps=TENTHS),
    "inline, hundredths as floats": Kit("mbus", steps=HUNDREDTHS),
    "inline counter": Kit("mbus", ("a.volume", "a.t_supply", "a.t_return"), WHOLE_DEGREES, reports_steps=True),
    "inline floats and own sensors": Kit("mbus", ("a.flow", "b.r_supply", "b.r_return"), second_profile="tuf2000"),
    "gateway, floats": Kit("floats.toml"),
    "gateway, tenths as floats": Kit("floats.toml", steps=TENTHS),
    "gateway without a register": Kit("bare.toml"),
}


def draws_on_a_cooled_pipe(length_s, idle_share):
    """Return a draw every 17 minutes. The supply rises with a time constant of 3 s, and then cools to the room."""

    def load(time_s):
        cycle_s = (time_s - 100) % 1021
        is_drawn = cycle_s < length_s
        warmth = (1 - np.exp(-np.minimum(cycle_s, length_s) / 3)) * np.exp(-np.maximum(cycle_s - length_s, 0) / 120)
        return Demand(np.where(is_drawn, 0.12, idle_share), 22 + 48 * warmth, 21 + 4 * warmth)

    return load


def held_supply(time_s):
    """Return a winter day whose supply a controller holds at exactly 85 °C."""
    return loads.district_day(time_s)._replace(t_supply_c=np.full(len(time_s), 85.0))


def night_setback(time_s):
    """Return a pump with one speed, and a supply that rises from 70 to 85 °C within the daily outage."""
    supply_c = np.interp(time_s % DAY_S / 3600, [5.1, 5.4, 22, 22.3], [70, 85, 85, 70])
    return Demand(np.full(len(time_s), 0.4), supply_c, 45 + (supply_c - 70) / 3)


def holiday(time_s):
    """Return a day of draws, and then four days of standstill."""
    flow_share, supply_c, return_c = draws_on_a_cooled_pipe(40, 0)(time_s)
    is_away = time_s % (5 * DAY_S) > 84 * 1021 + 99
    return Demand(np.where(is_away, 0, flow_share), np.where(is_away, 22, supply_c), np.where(is_away, 21, return_c))


def ice_storage(time_s):
    """Return chilled water that whole degrees round to 0 °C."""
    wave = np.sin(2 * np.pi * time_s / DAY_S)
    return Demand(0.5 + 0.2 * wave, 1.3 + wave, 10 + 2 * wave)


def _seconds(text, pattern=None):
    return (datetime.strptime(text, pattern) if pattern else datetime.fromisoformat(text)).timestamp()  # noqa: DTZ007


# By name: the file, how its time is read, its columns of time, flow, supply and return, and m³/h per unit of its flow.
RECORDINGS = {
    "substation": (
        *("recordings/predist_substation.csv", _seconds),
        *(("ts", "p_net_meter_flow", "p_net_supply_temperature", "p_net_return_temperature"), 0.001),
    ),
    "borehole": (
        *("recordings/borehole_us_dates.csv", lambda text: _seconds(text, "%m/%d/%Y %I:%M:%S %p")),
        *(("Date/Time", "mdot [kg/s]", "Exp. Inlet [C]", "Exp. Outlet [C]"), 3.6),
    ),
    "heat pump": (
        *("recordings/heat_pump_hourly_means.csv", _seconds),
        *(("timestamp", "heatpump_flowrate", "heatpump_flowT", "heatpump_returnT"), 0.06),
    ),
    "hot front": ("liege/151204_1.csv", float, ("elapsed_s", "mass_flow_kg_s", "inlet_water_c", "outlet_water_c"), 3.6),
}


@cache
def read_recording(name):
    """Return the time, the flow in m³/h, the supply and the return of a reference recording's complete rows."""
    path, read_time, (time_column, *columns), m3h_per_unit = RECORDINGS[name]
    with reference_data(path).open() as file:
        rows = [row for row in csv.DictReader(file) if all(row[column] for column in columns)]
    flow, supply_c, return_c = (np.array([float(row[column]) for row in rows]) for column in columns)
    time_s = np.array([read_time(row[time_column]) for row in rows])
    return time_s - time_s[0], flow * m3h_per_unit, supply_c, return_c


def recorded_load(name):
    """Return a load that plays a reference recording forwards and backwards, scaled to the pipe."""

    def load(time_s):
        at_s, flow_m3h, supply_c, return_c = read_recording(name)
        position_s = at_s[-1] - np.abs(time_s % (2 * at_s[-1]) - at_s[-1])
        columns = (0.5 * flow_m3h / flow_m3h.max(), supply_c, return_c)
        return Demand(*(np.interp(position_s, at_s, values) for values in columns))

    return load


LOADS = loads.LOADS | {
    "taps": loads.taps(count=1100, seed=1),  # for a whole week, so that no midnight makes the standing water jump
    "cooled pipe": draws_on_a_cooled_pipe(40, 0),
    "short draws and a bypass": draws_on_a_cooled_pipe(8, 0.012),
    "held supply": held_supply,
    "night setback": night_setback,
    "holiday": holiday,
    "ice storage": ice_storage,
    **{name: recorded_load(name) for name in ("substation", "borehole")},
}


class Case(NamedTuple):
    """One healthy plant."""

    kit: str
    load: str
    is_on_the_wall: bool
    step_s: int
    renewal_s: int = 0  # the device `a` measures only this often


def all_cases():
    """Return the corpus. Only sensors of their own can sit on the wall, and only inline meters can be slow."""
    cases = []
    for (name, kit), load in product(KITS.items(), LOADS):
        has_own_sensors = not kit.may_be_slow or kit.channels[1].startswith("b.")
        mountings = (False, True) if has_own_sensors else (False,)
        paces = [(10, 0), (60, 0), (10, 120), (10, 1800), (60, 3600)] if kit.may_be_slow else [(1, 0), (10, 0), (60, 0)]
        cases += [Case(name, load, is_on_the_wall, *pace) for is_on_the_wall, pace in product(mountings, paces)]
    return cases


class Outcome(NamedTuple):
    """What the checks have done to one case."""

    cost_percent: float  # of the heat and the cooling without any check; negative if they have added some
    alarms: dict  # by flag that speaks of a fault, in how many batches it has raised its alarm


@contextlib.contextmanager
def no_checks():
    """Turn off every rule that voids a reading which is a possible number."""

    def plain_gain_m3(rules, before, time_s, volume_m3):
        return volume_m3 - before.volume_m3 if time_s - before.time_s <= rules._max_gap_s else None

    with (
        mock.patch("heatclamp.models.meter.screen_liveness", lambda _, samples, point, *rest: (point.flags, None)),
        mock.patch.object(Meter, "_flag_spikes", return_value=SpikeFindings({}, [], [], None, SpikeState())),
        mock.patch("heatclamp.models.corrections.counter_flow._CounterRules.gain_m3", plain_gain_m3),
    ):
        yield


def measure_checks(meter, batches):
    """Compute batches with all checks and with none. The daemon has restarted before each."""

    def compute(used_meter):
        state, alarms = State(), Counter()
        for samples in batches:
            results = used_meter.compute(samples, state.interrupted())
            state = results.state
            results.flags[0] = 0  # a counter's first reading gives no flow, which the daemon knows
            alarms.update(set(flag_names(alarm_bits(results))) - LOAD_FLAGS)
        return state.totals.heat_kwh + state.totals.cooling_kwh, dict(alarms)

    checked_kwh, alarms = compute(meter)
    with no_checks():
        unchecked_kwh, _ = compute(meter)
    return Outcome(100 * (1 - checked_kwh / unchecked_kwh) if unchecked_kwh else -100 * checked_kwh, alarms)


def meter_case(folder, case, days=7, edition=None):
    """Meter a case through its devices' profiles, and return its `Outcome`."""
    kit = KITS[case.kit]
    setup = _load_setup(folder, kit, case)
    time_s = np.arange(0, days * DAY_S, case.step_s, dtype=float)
    records = records_from_trace(setup, Plant(setup.settings, LOADS[case.load]).advance(time_s))
    # The meter's own rhythm has begun before the recording.
    renewed_s = time_s - (time_s + 0.8 * case.renewal_s) % case.renewal_s if case.renewal_s else time_s
    for name in setup.fields["a"]:
        raw = records[f"a.{name}"]["raw"]
        if name in ("volume", "heat"):
            raw += 5000
        if step := kit.steps.get(name):
            raw[:] = np.round(raw / step) * step
        if kit.profile == "mbus" and not kit.reports_steps:
            raw[:] = raw.astype(np.float32)
        raw[:] = raw[np.searchsorted(time_s, renewed_s)]
    is_running = (time_s % DAY_S < OUTAGE_S[0]) | (time_s % DAY_S >= OUTAGE_S[1])
    runs = np.split(np.flatnonzero(is_running), np.flatnonzero(np.diff(time_s[is_running]) > case.step_s) + 1)
    batches = [setup.decode_samples(time_s[run], records[run]) for run in runs]
    return measure_checks(Meter(setup.installation, edition) if edition else setup.meter, batches)


def _load_setup(folder, kit, case):
    folder.mkdir(parents=True, exist_ok=True)
    for name, channels in PROFILES.items():
        (folder / name).write_text(f'name = "{name}"\n[channels]\n{channels}')
    text = '[site]\nname = "healthy"\n[buses.field]\nurl = "tcp://127.0.0.1:1"\n'
    text += '[buses.other]\nurl = "tcp://127.0.0.1:2"\n'
    for name, bus, profile in (("a", "field", kit.profile), ("b", "other", kit.second_profile)):
        text += f'[devices.{name}]\nbus = "{bus}"\nprofile = "{profile}"\n'
    flow, supply, return_ = kit.channels
    text += f'[points.p]\ninterval_s = {case.step_s}\nflow = "{flow}"\nsupply = "{supply}"\nreturn = "{return_}"\n'
    text += "pipe = { outer_diameter_mm = 51.0, wall_mm = 2.3 }\n"
    (folder / "site.toml").write_text(text + ('surface.mounting = "foil"' if case.is_on_the_wall else ""))
    setup = load_site(folder / "site.toml").point(None)
    return setup.with_device_info({"a": DeviceInfo(kit.steps)}) if kit.reports_steps else setup

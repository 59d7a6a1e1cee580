"""Healthy plants, metered by kits of every kind. Any flag that speaks of a fault is a false one."""

from collections import Counter

import numpy as np

from heatclamp.cli.demo_town import records_from_trace
from heatclamp.config import load_site
from heatclamp.devices.device_info import DeviceInfo
from heatclamp.models import State, flag_names
from heatclamp.simulators.loads import LOADS
from heatclamp.simulators.plant import Plant

# These describe the load, and say nothing against the instruments.
LOAD_FLAGS = {"low_delta_t", "low_reynolds", "fast_change"}
PULSE_PROFILE = """name = "pulses"
[channels]
volume = { address = 0, type = "u32", scale = 10, unit = "l" }
"""
# By name: the two devices' profiles; the flow, supply and return channels; whether the sensors are on the wall; and
# the resolutions that the first device reports.
KITS = {
    "clamp-on": ("tuf2000", "tuf2000", "a.flow", "a.r_supply", "a.r_return", True, {}),
    "sensors in tenths": ("tuf2000", "pta8d08", "a.flow", "b.t1", "b.t2", True, {}),
    "inline, whole degrees": (
        *("mbus", "mbus", "a.flow", "a.t_supply", "a.t_return", False),
        {"flow": 0.01, "t_supply": 1, "t_return": 1, "volume": 0.01, "heat": 1},
    ),
    "pulses and tenths": ("pulses.toml", "pta8d08", "a.volume", "b.t1", "b.t2", False, {}),
}


def count_false_flags(folder, kit, load, step_s, days=7):
    """Meter a healthy plant with one of `KITS`, and return for each false flag how many samples have it."""
    first_profile, second_profile, flow, supply, return_, is_on_the_wall, steps = KITS[kit]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "pulses.toml").write_text(PULSE_PROFILE)
    text = '[site]\nname = "calm"\n[buses.field]\nurl = "tcp://127.0.0.1:1"\n'
    for unit, (name, profile) in enumerate((("a", first_profile), ("b", second_profile)), 1):
        text += f'[devices.{name}]\nbus = "field"\nprofile = "{profile}"\nunit = {unit}\n'
    text += f'[points.p]\ninterval_s = {step_s}\nflow = "{flow}"\nsupply = "{supply}"\nreturn = "{return_}"\n'
    text += "pipe = { outer_diameter_mm = 51.0, wall_mm = 2.3 }\n"
    (folder / "site.toml").write_text(text + ('surface.mounting = "foil"' if is_on_the_wall else ""))
    setup = load_site(folder / "site.toml").point(None).with_device_info({"a": DeviceInfo(steps)})
    plant, state, counts = Plant(setup.settings, LOADS[load]), State(), Counter()
    for time_s in np.array_split(np.arange(0, days * 86_400, step_s, dtype=float), 4 * days // step_s + 1):
        records = records_from_trace(setup, plant.advance(time_s))
        for name, step in steps.items():
            records[f"a.{name}"]["raw"] = np.round(records[f"a.{name}"]["raw"] / step) * step
        results = setup.meter.compute(setup.decode_samples(time_s, records), state)
        state, flags = results.state, results.flags[time_s > 0]  # a counter's first reading gives no flow
        for bits, count in zip(*np.unique(flags, return_counts=True), strict=True):
            counts.update(dict.fromkeys(set(flag_names(int(bits))) - LOAD_FLAGS, int(count)))
    return dict(counts)

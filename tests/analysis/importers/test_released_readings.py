"""Plain logs in many spellings, read by both releases and by today's code."""

import json
import os
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from logs import MINUTES, csv_text, flow_m3h, format_minute, power_kw, return_c, run_json, supply_c
from prerequisites import run_release, unpack_release

COUNT = int(os.environ.get("PLAIN_LOGS", 40))
FLOWS = [
    "Flow",
    "flow rate",
    "Durchfluss",
    "Volumenstrom",
    "Q",
    "Flow 1",
    "FT101 Flow",
    "V_dot",
    "Debiet",
    "Clamp",
    "CH1 Flow",
]
FLOWS += ["Primary flow", "hm1_flow", "Waterflow", "DHW flow", "Flow A", "HK1 Durchfluss"]
PAIRS = [
    ("Supply", "Return"),
    ("Vorlauf", "Rücklauf"),
    ("T_in", "T_out"),
    ("Inlet", "Outlet"),
    ("Hot", "Cold"),
    ("TV", "TR"),
]
PAIRS += [("Temp 1 supply", "Temp 2 return"), ("Flow temp", "Return temp"), ("T_VL", "T_RL"), ("Zulauf", "Ablauf")]
PAIRS += [("Boiler supply", "Radiator return"), ("CH2 Supply", "CH3 Return"), ("t_sup", "t_ret"), ("T_s", "T_r")]
PAIRS += [("HK1 Vorlauf", "HK1 Rücklauf"), ("Aanvoer", "Retour"), ("Supply A", "Return B"), ("Eintritt", "Austritt")]
FLOW_UNITS = {"m3/h": 1, "m³/h": 1, "l/h": 1000, "l/min": 1000 / 60, "l/s": 1000 / 3600, "m3h": 1, "gpm": 4.402868}
TEMPERATURE_UNITS = {"": (1, 0), "°C": (1, 0), "degC": (1, 0), "°F": (1.8, 32), "K": (1, 273.15)}
SHAPES = ["{} [{}]", "{} ({})", "{}_{}", "{} in {}"]
TIMES = ["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p"]
# Heating, a floor, a chiller and a cooling tower: what is added to the usual supply and return.
PLANTS = [(0, 0), (0, 0), (-46, -22), (-69, -33), (-46, -9)]
EXTRA_COLUMNS = {
    "Outdoor [°C]": 4.0,
    "Pressure [bar]": 4.2,
    "Status": "OK",
    "Signal": 81.0,
    "Power [W]": 63.0,
    "Setpoint": 70.0,
}
REPLAY_ALL = """
import json, pathlib
from typer.testing import CliRunner
from heatclamp.cli.main import app
paths = pathlib.Path(sys.argv[1]).iterdir()
done = {path.name: CliRunner().invoke(app, ["replay", str(path), "--json"]) for path in paths}
print(json.dumps({name: json.loads(one.stdout) for name, one in done.items() if one.exit_code == 0}))
"""


def plain_log(rng):
    """Its text, and its heat less its cooling. It has one flow and two temperatures."""
    (flow_unit, factor), (unit, (gain, zero)) = (
        rng.choice(list(units.items())) for units in (FLOW_UNITS, TEMPERATURE_UNITS)
    )
    shape, (supply, return_), (supply_k, return_k) = rng.choice(SHAPES), rng.choice(PAIRS), rng.choice(PLANTS)
    if flow_unit == "gpm" and not unit:
        unit = "°C"  # or it would take luck

    def kw(minute):
        return float(power_kw(flow_m3h(minute), supply_c(minute) + supply_k, return_c(minute) + return_k))

    def label(name, unit):
        return shape.format(rng.choice([str, str, str.lower, str.upper])(name), unit) if unit else name

    columns = [
        (label(rng.choice(FLOWS), flow_unit), lambda at: factor * flow_m3h(at)),
        (label(supply, unit), lambda at: gain * (supply_c(at) + supply_k) + zero),
        (label(return_, unit), lambda at: gain * (return_c(at) + return_k) + zero),
        *rng.sample(
            [*EXTRA_COLUMNS.items(), ("Heat power [kW]", kw), ("Electric [kW]", lambda at: kw(at) / 3.1)],
            rng.randrange(3),
        ),
    ]
    rng.shuffle(columns)
    spelling = rng.choice(TIMES)
    text = csv_text(dict(columns), time=lambda at: format_minute(at, spelling), separator=rng.choice(",;\t"))
    return text, float(np.trapezoid([kw(at) for at in MINUTES], MINUTES)) / 60


def is_right(result, kwh):
    return isinstance(result, dict) and result["heat_kwh"] - result["cooling_kwh"] == pytest.approx(kwh, rel=1e-3)


@pytest.mark.long
def test_what_a_release_read_rightly_is_still_read_and_nothing_is_read_wrongly(tmp_path):
    (logs := tmp_path / "logs").mkdir()
    truths = {}
    for seed in range(COUNT):
        text, truths[f"{seed}.csv"] = plain_log(random.Random(seed))
        (logs / f"{seed}.csv").write_text(text, "utf-8")

    def read_by(commit):
        (tmp_path / commit).mkdir()
        results = json.loads(run_release(unpack_release(commit, tmp_path / commit), REPLAY_ALL, logs))
        return {name for name, result in results.items() if is_right(result, truths[name])}

    with ThreadPoolExecutor() as threads:
        released = threads.map(read_by, ["1621f8d", "5daca93"])
        today = {name: run_json(f"replay {logs / name}") for name in truths}
        first, second = released
    right = {name for name, result in today.items() if is_right(result, truths[name])}
    wrong = {name for name, result in today.items() if isinstance(result, dict)} - right
    print(f"of {COUNT}, right in 0.1: {len(first)}, in 0.2: {len(second)}, today: {len(right)}")
    lost = {
        (logs / name).read_text("utf-8").splitlines()[0]: str(today[name])[:300]
        for name in (first | second) - right | wrong
    }
    assert lost == {}, json.dumps(lost, indent=1, ensure_ascii=False)
    assert min(len(first), len(second)) > COUNT / 3, json.dumps(lost, indent=1, ensure_ascii=False)

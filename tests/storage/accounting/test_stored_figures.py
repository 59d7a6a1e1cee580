"""Figures from the store, against the simulator's truth, across the end of summer time and a gap."""

import csv
import shutil
from datetime import datetime

import numpy as np
import pytest

from heatclamp.common.alarms import Alarms
from heatclamp.config import HOUR_MS, format_iso, load_site, to_epoch_ms
from heatclamp.models.operation.figures import FIGURE_NAMES
from heatclamp.simulators.loads import station_load
from heatclamp.simulators.plant import InstrumentErrors, Plant
from heatclamp.storage.accounting import close_complete_periods
from heatclamp.storage.store import create_store, prune_store

from logs import run_json
from prerequisites import reference_data
from scenarios import run_forwarder
from sites import JANUARY_MS, PREDIST_FLAGS, export_rows, fill_store, influx_table, invoke, invoke_json, make_site

START_MS = to_epoch_ms(datetime.fromisoformat("2025-10-25T00:00+02:00"))
DAY = "--from", "2025-10-26", "--to", "2025-10-27"  # of 25 hours, in which three are missing
POINT = 'max_gap_s = 200\noutdoor = "air.t1"\ncontract = { capacity_kw = 420, target_delta_t_k = 45 }'
AIR = '[devices.air]\nbus = "field"\nprofile = "mv110_8a"\nunit = 9\n'


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    site = make_site(tmp_path_factory.mktemp("autumn"), site='timezone = "Europe/Vienna"', point=POINT, more=AIR)
    site.path.write_text(site.path.read_text().replace("surface = { ambient_c = 25 }", ""))
    site = load_site(site.path)
    plant = Plant(
        site.points["p1"].settings, station_load(1, 45), InstrumentErrors(flow_noise_percent=0, temperature_noise_k=0)
    )
    traces = [
        fill_store(site, 3600 * hours, 60, START_MS + at * HOUR_MS, plant=plant) for at, hours in ((0, 35), (38, 13))
    ]
    with create_store(site.state_dir) as store, store.transaction():
        close_complete_periods(store, site, is_clock_verified=True)
    return site, traces


@pytest.fixture
def site(recorded, tmp_path):
    shutil.copytree(recorded[0].path.parent, tmp_path, dirs_exist_ok=True)
    return load_site(tmp_path / "site.toml")


@pytest.fixture(scope="module")
def truth(recorded):
    """Of that day, from a row for each of its quarters."""
    rows = []
    for trace in recorded[1]:
        values = [trace.power_kw, trace.flow_m3h, trace.flow_m3h * trace.t_supply_c, trace.flow_m3h * trace.t_return_c]
        for at in range(0, len(trace.time_s) - 1, 15):
            if 24 <= ((start_ms := JANUARY_MS + 1000 * trace.time_s[at]) - START_MS) / HOUR_MS < 49:
                means = (np.trapezoid(column[at : at + 16]) / 15 for column in [*values, trace.readings["t_outdoor"]])
                rows.append([start_ms, *means])
    start_ms, kw, m3h, supply, return_, outdoor_c = np.transpose(rows)
    hourly_kw = kw.reshape(22, 4).mean(axis=1)
    return {
        "t_supply_mean_c": supply.sum() / m3h.sum(),
        "t_return_mean_c": return_.sum() / m3h.sum(),
        "m3_per_mwh": 1000 * m3h.sum() / kw.sum(),
        "peak_15min_kw": kw.max(),
        "peak_15min_time": format_iso(start_ms[kw.argmax()]),
        "peak_60min_kw": hourly_kw.max(),
        "peak_60min_time": format_iso(start_ms[4 * hourly_kw.argmax()]),
        "peak_flow_15min_m3h": m3h.max(),
        "hours_above_capacity": int((hourly_kw > 420).sum()),
        "excess_volume_m3": (m3h.sum() - (supply - return_).sum() / 45) / 4,
        "t_outdoor_mean_c": outdoor_c.mean(),
    }


def agrees(row, truth):
    expected = {
        name: value if isinstance(value, str) else pytest.approx(value, rel=2e-4, abs=2e-3)
        for name, value in truth.items()
    }
    assert {name: type(value)(row[name]) for name, value in truth.items()} == expected
    return True


def test_every_output_gives_the_same_true_figures(site, truth, influxd, database, tmp_path):
    assert 0 < truth["hours_above_capacity"] < 22
    assert agrees(export_rows(site, "daily")[1], truth)
    assert agrees(export_rows(site, "monthly", *DAY)[0], truth)
    assert agrees(invoke_json("replay", site.state_dir, *DAY), truth)
    assert agrees(
        invoke_json("report", "-c", site.path, *DAY, "--totals-only", "-o", tmp_path / "r.html")["points"]["p1"], truth
    )
    site.path.write_text(site.path.read_text() + influx_table(influxd.url, database))
    run_forwarder(load_site(site.path))
    assert agrees(influxd.query("SELECT * FROM heat_daily", database)[1], truth)

    whole, status = invoke_json("replay", site.state_dir), invoke_json("status", "-c", site.path)["points"]["p1"]
    assert agrees(status, {name: whole[name] for name in FIGURE_NAMES})
    assert status["since"] == format_iso(START_MS)
    assert status["today"]["t_return_mean_c"] is None
    hours = export_rows(site, "hourly", *DAY)
    assert [at for at, row in enumerate(hours) if not row["t_return_mean_c"]] == [11, 12, 13]
    assert [row["peak_60min_u95_kw"][:8] for row in hours[:11]] == [row["heat_u95_kwh"][:8] for row in hours[:11]]


def test_they_outlive_pruning_and_a_later_contract_applies_to_them(site, truth):
    site.path.write_text(site.path.read_text().replace("[site]", "[site]\nkeep_days = 0.01"))
    with create_store(site.state_dir) as store:
        while prune_store(store, load_site(site.path), JANUARY_MS, Alarms()):
            pass
        assert store.latest_pruned("p1").end_ms > START_MS + 49 * HOUR_MS
    assert agrees(export_rows(site, "daily")[1], truth)
    assert export_rows(site, "hourly", "--from", "2025-10-26 08:30")[0]["t_return_mean_c"] == ""  # half a pruned hour
    site.path.write_text(site.path.read_text().replace("capacity_kw = 420", "capacity_kw = 1"))
    assert export_rows(site, "daily")[1]["hours_above_capacity"] == "22"


def test_a_correction_renews_them(site, truth):
    site.path.write_text(site.path.read_text().replace("max_gap_s", "return_sensor.offset_k = 2\nmax_gap_s"))
    invoke("correct", "-c", site.path, *DAY, "--reason", "bath", "--apply")
    days = export_rows(site, "daily")
    assert float(days[1]["t_return_mean_c"]) == pytest.approx(truth["t_return_mean_c"] - 2, abs=0.01)
    assert float(days[1]["peak_60min_kw"]) > 1.04 * truth["peak_60min_kw"]


def test_months_are_cut_in_local_time(tmp_path):
    site = make_site(tmp_path, site='timezone = "Europe/Vienna"')
    fill_store(site, 4 * 3600, 60, to_epoch_ms(datetime.fromisoformat("2026-01-31T21:00+01:00")), "steady")
    months = list(csv.DictReader(invoke("export", "-c", site.path, "--what", "monthly").stdout.splitlines()))
    assert [float(row["heat_kwh"]) for row in months] == pytest.approx([3 * 515.18, 515.18], rel=2e-3)
    assert months[1]["start"] == "2026-01-31T23:00:00.000Z"


def test_the_predist_substation():
    result = invoke_json("replay", reference_data("recordings/predist_substation.csv"), *PREDIST_FLAGS)
    assert result["t_supply_mean_c"] == pytest.approx(96.142, abs=6e-4)
    assert result["t_return_mean_c"] == pytest.approx(56.398, abs=6e-4)
    assert round(result["m3_per_mwh"], 2) == 21.93
    assert result["signature"]["refusal"] == "too few days"


@pytest.mark.parametrize("name", ["Außentemperatur", "Outdoor setpoint temp", "weather.csv"])
def test_an_outdoor_column_gives_the_signature(tmp_path, name):
    """100 kW at 5 °C, and 10 kW more for each kelvin colder. A hole in the weather costs no heat."""
    hours = np.arange(14 * 24 + 1)
    air_c, times = 5 - hours // 24 * 1.0, np.datetime64("2026-01-01T00:00") + 60 * hours
    heat = [f"{at},{(150 - 10 * t_c) / 34.346:.4f},90,60" for at, t_c in zip(times, air_c, strict=True)]
    air = [f"{-50 if hour == 100 else t_c}" * (hour != 30) for hour, t_c in enumerate(air_c)]
    is_apart, header = name.endswith(".csv"), "time,flow [m3/h],supply,return"
    rows = heat if is_apart else [f"{row},{t_c}" for row, t_c in zip(heat, air, strict=True)]
    (tmp_path / "heat.csv").write_text("\n".join([header + f",{name}" * (not is_apart), *rows]))
    if is_apart:
        (tmp_path / name).write_text(
            "\n".join(["time,air", *(f"{at},{t_c}" for at, t_c in zip(times, air, strict=True))])
        )
    result = run_json(f"replay {tmp_path} --design-outdoor -12" + " --outdoor air" * is_apart)
    assert result["invalid_samples"] == 0
    assert [warning for warning in result["warnings"] if "left out" in warning] == []
    if "setpoint" in name:
        assert result["signature"]["refusal"] == "no outdoor temperature"
    else:
        assert result["signature"]["design_kw"] == pytest.approx(270, rel=0.01)
        assert result["signature"]["balance_c"] == pytest.approx(15, rel=0.01)

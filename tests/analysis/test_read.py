"""`read` and the other public names of `heatclamp.analysis`, beside the commands that answer the same questions."""

import pickle
import subprocess
import sys
import warnings
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest

from heatclamp.analysis import InputError, OpenQuestions, budget, load_installation, read
from heatclamp.models import HeatWarning, heat

from prerequisites import ROOT, reference_data
from sites import fill_store, invoke, invoke_json, make_site

EXAMPLE = ROOT / "examples/recording.csv"
KW = 515.18  # of 15 m³/h at 90/60 °C
PREDIST = {"flow": "p_net_meter_flow", "flow_unit": "l/h"}
PREDIST |= {"supply": "p_net_supply_temperature", "return_": "p_net_return_temperature"}
pytestmark = pytest.mark.filterwarnings("ignore::heatclamp.models.HeatWarning")


def as_flags(keywords):
    return [word for name, value in keywords.items() for word in (f"--{name.strip('_').replace('_', '-')}", value)]


def steady_frame(hours=2, start=datetime(2026, 1, 15, 23)):
    times = [start + timedelta(minutes=minute) for minute in range(60 * hours + 1)]
    return pl.DataFrame({"time": times, "flow [m3/h]": 15.0, "supply": 90, "return": 60})


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("predist_substation.csv", PREDIST),
        ("predist_substation.csv", PREDIST | {"timezone": "Europe/Berlin", "fluid": "propylene_glycol:30mass"}),
        (
            "borehole_us_dates.csv",
            {"flow": "mdot [kg/s]", "supply": "Exp. Inlet [C]", "return_": "Exp. Outlet [C]", "time_format": "mdy"},
        ),
        (
            "heat_pump_hourly_means.csv",
            {
                "flow": "heatpump_flowrate",
                "flow_unit": "l/min",
                "supply": "heatpump_flowT",
                "return_": "heatpump_returnT",
            },
        ),
    ],
)
def test_the_reference_recordings_give_the_figures_of_the_commands(tmp_path, name, keywords):
    path = reference_data(f"recordings/{name}")
    data, replayed = read(path, **keywords), invoke_json("replay", path, *as_flags(keywords))
    totals = data.totals().as_dict()
    assert totals == {key: pytest.approx(replayed[key], rel=1e-12) for key in totals}
    invoke("export", path, *as_flags(keywords), "--what", "daily", "--local-time", "-o", tmp_path / "days.parquet")
    days = data.daily()
    assert days.equals(pl.read_parquet(tmp_path / "days.parquet"))
    assert days["heat_kwh"].sum() == pytest.approx(totals["heat_kwh"])


def test_all_tables_add_up_to_the_totals():
    data = read(EXAMPLE, timezone="Europe/Vienna", start=datetime(2026, 1, 15, 8, 10), end=date(2026, 1, 16))
    kwh = data.totals().heat_kwh
    frames = data.quarter_hourly(), data.hourly(), data.daily(), data.monthly()
    assert [len(frame) for frame in frames] == [64, 16, 1, 1]
    assert [frame["heat_kwh"].sum() for frame in frames] == pytest.approx([kwh] * 4)
    assert data.samples()["time"][0].isoformat() == "2026-01-15T08:10:00+01:00"


@pytest.mark.parametrize(
    "kind", ["polars", "lazy", "pandas", "pandas index", "pandas text", "pandas zone", "polars zone"]
)
def test_a_data_frame_is_a_source(kind):
    frame = steady_frame()
    as_pandas = pd.DataFrame(frame.to_dict(as_series=False))
    source = {
        "polars": frame,
        "lazy": frame.lazy(),
        "pandas": as_pandas.astype({"supply": "Int64"}),
        "pandas index": as_pandas.set_index("time").rename_axis(None),
        "pandas text": as_pandas.astype(str),
        "pandas zone": as_pandas.set_index("time").tz_localize("Europe/Vienna"),
        "polars zone": frame.with_columns(pl.col("time").dt.replace_time_zone("Europe/Vienna")),
    }[kind]
    data = pickle.loads(pickle.dumps(read(source)))
    assert data.timezone == ("Europe/Vienna" if "zone" in kind else "UTC")
    assert data.daily()["heat_kwh"].to_list() == pytest.approx([KW, KW], rel=1e-4)


def test_rows_out_of_order_are_sorted_and_flags_reach_their_hour():
    frame = steady_frame().with_columns(pl.when(pl.int_range(121) == 70).then(None).otherwise("supply").alias("supply"))
    hours = read(frame.sample(fraction=1, shuffle=True, seed=1)).hourly()
    assert hours["flags"].str.contains("not_a_number").to_list() == [False, True]


def test_a_question_lists_its_candidates_and_survives_a_pickle():
    frame = steady_frame().rename({"flow [m3/h]": "flow"})
    with pytest.raises(OpenQuestions) as raised:
        read(frame)
    doubt = pickle.loads(pickle.dumps(raised.value))
    assert "m3/h" in doubt.candidates["flow_unit"]
    assert str(doubt) == str(raised.value)
    assert "flow_unit" in raised.value.__notes__[0]


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"time_zone": "UTC"}, TypeError, "no keyword time_zone.*timezone"),
        ({"flow_counts": "each"}, ValueError, "flow_counts"),
        ({"max_gap": -1}, ValueError, "max_gap_s"),
        ({"sheet": "a"}, InputError, "has no effect"),
        ({"period": "soon"}, InputError, "cannot read soon"),
        ({"site": "north"}, InputError, "--site is for"),
    ],
)
def test_a_keyword_is_obeyed_or_refused(keywords, error, message):
    with pytest.raises(error, match=message):
        read(EXAMPLE, **keywords)


def test_a_zero_or_a_doubt_is_not_silent():
    with pytest.raises(InputError, match="no samples in that period"):
        read(EXAMPLE, period=2020).totals()
    with pytest.warns(HeatWarning, match="swap supply and return"):
        read(steady_frame(), supply="return", return_="supply").totals()
    with warnings.catch_warnings(action="error"):
        read(steady_frame()).totals()


def test_a_store_is_read_as_recorded_or_with_other_settings(tmp_path):
    site = make_site(tmp_path, points=2, interval_s=60)
    fill_store(site, 7200, step_s=60, load="steady")
    fill_store(site, 3600, step_s=60, load="steady", point="p2")
    both = read(site.path)
    assert both.hourly()["point"].to_list() == ["p1", "p1", "p2"]
    with pytest.raises(InputError, match=r"several points.*p1.*p2"):
        both.totals()
    statement = invoke_json("statement", "-c", site.path, "--point", "p1", "-o", tmp_path / "s.html")
    assert read(site.state_dir, point="p1").totals().heat_u95_kwh == statement["heat_u95_kwh"]
    invoke("export", "-c", site.path, "--what", "quarter-hourly", "--point", "p2", "-o", tmp_path / "profile.csv")
    assert pl.read_csv(tmp_path / "profile.csv")["power_kw"].to_list() == pytest.approx([KW] * 4, rel=3e-3)
    with pytest.raises(InputError, match="--flow-unit has no effect"):
        read(site.state_dir, flow_unit="l/h")

    site.path.write_text(site.path.read_text().replace("ambient_c = 25", 'ambient_c = 25, mounting = "bare"'))
    replayed = invoke_json("replay", site.state_dir, "-c", site.path, "--point", "p1")
    recomputed = read(site.state_dir, config=site.path, point="p1")
    assert recomputed.totals().heat_kwh == replayed["heat_kwh"] > 1.04 * statement["heat_kwh"]
    assert recomputed.daily()["heat_kwh"].sum() == pytest.approx(replayed["heat_kwh"])
    assert read(site.path, point="p1").totals().heat_kwh == statement["heat_kwh"]


def test_the_budget_and_the_meter_check_are_those_of_the_commands(tmp_path):
    site = make_site(tmp_path, point="straight_run_d = 12")
    installation = load_installation(site.path)
    by_command = invoke_json("budget", "-c", site.path, "--flow", 10, "--supply", 80, "--delta-t", 25)
    result = pickle.loads(pickle.dumps(budget(installation, 10, 80, 55)))
    assert vars(result) == by_command
    assert "hydraulic" in str(result)
    assert heat(np.arange(0, 3601, 300), 15, 90, 60, installation).missing_s == 0

    check = pickle.loads(pickle.dumps(read(EXAMPLE, reference="Zähler").check_meter(qp_m3h=15, in_service=True)))
    by_command = invoke_json("verify", EXAMPLE, "--reference", "Zähler", "--qp", 15, "--in-service")
    assert (check.error_percent, check.limit_percent) == (by_command["error_percent"], by_command["limit_percent"])
    assert str(check).startswith("The meter is within its limit. The meter counted")


def test_pandas_stays_optional():
    code = "import sys; sys.modules['pandas'] = None\n"
    code += "from heatclamp.analysis import read; print(read(sys.argv[1]).daily())"
    assert "heat_kwh" in subprocess.check_output([sys.executable, "-c", code, EXAMPLE], text=True)

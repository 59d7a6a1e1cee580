import csv
import io
import os
import pty
import subprocess

import polars as pl
import pytest

from heatclamp.config import load_site
from heatclamp.models.integration.totals import TOTAL_NAMES
from heatclamp.simulators.loads import LOADS
from heatclamp.simulators.plant import InstrumentErrors, Plant

from prerequisites import ROOT, reference_data
from servers import wait_for
from sites import (
    HEATCLAMP,
    JANUARY_MS,
    PREDIST_FLAGS,
    fill_store,
    heatclamp,
    influx_table,
    invoke,
    invoke_json,
    latest_block,
    make_site,
    run_in_background,
    run_simulator,
    stored_samples,
)


def totals(result):
    return {name: result[name] for name in (*TOTAL_NAMES, "samples")}


@pytest.mark.parametrize(
    ("name", "flags", "expected"),
    [
        ("predist_substation.csv", PREDIST_FLAGS, {"samples": 72, "heat_kwh": 1284.37}),
        ("borehole_us_dates.csv", ["--max-gap", 600], {"samples": 8000, "heat_kwh": 98.157}),
        (
            "heat_pump_hourly_means.csv",
            ["--flow-unit", "l/min", "--max-gap", 5400],
            {"samples": 1999, "heat_kwh": 5996.07, "cooling_kwh": 64.81, "missing_s": 7200},
        ),
    ],
)
def test_real_recordings(name, flags, expected):
    result = invoke_json("replay", reference_data(f"recordings/{name}"), *flags)
    assert {key: result[key] for key in expected} == pytest.approx(expected, rel=2e-4)
    assert any("coarse" in warning for warning in result["warnings"]) == ("hourly" in name)
    assert result["start"].startswith("2014-03-01") == ("borehole" in name)


def test_live_run_then_store_then_export(tmp_path):
    site = make_site(tmp_path, points=2)
    fill_store(site, 100)  # an earlier run, so that there is downtime
    with run_simulator(site), run_in_background("run", "-c", site.path):
        wait_for(lambda: latest_block(site, "p2"))
        running = invoke_json("replay", site.state_dir)
        assert [point["agrees"] for point in running["points"].values()] == [True, True]
    status = invoke_json("status", "-c", site.path)["points"]
    before = {path: path.read_bytes() for path in site.state_dir.iterdir()}
    for name in ("raw.csv", "raw.parquet"):
        invoke("export", "-c", site.path, "--what", "raw", "-o", tmp_path / name)
    site.path.unlink()
    for source in (site.state_dir, tmp_path / "raw.csv", tmp_path / "raw.parquet"):
        replayed = invoke_json("replay", source)["points"]
        assert {name: totals(point) for name, point in replayed.items()} == {
            name: totals(point) for name, point in status.items()
        }
    assert {path: path.read_bytes() for path in site.state_dir.iterdir()} == before


def test_a_window_of_a_store_and_of_its_export(tmp_path):
    site = make_site(tmp_path, site='timezone = "Europe/Vienna"')
    fill_store(
        site,
        5 * 3600,
        step_s=7,
        plant=Plant(site.points["p1"].settings, LOADS["steady"], InstrumentErrors(0, 0, 0, 1e-4, 0)),
    )
    window = ["--from", "2026-01-15 02:30", "--to", "2026-01-15T03:00Z"]
    result = invoke_json("replay", site.state_dir, *window)
    assert result["heat_kwh"] == pytest.approx(1.5 * 515.180, rel=2e-5)
    assert result["agrees"] is True
    assert result["start"] == "2026-01-15T01:30:04.000Z"
    assert result["samples"] == 771
    invoke("export", "-c", site.path, "--what", "raw", "-o", tmp_path / "raw.csv", *window)
    assert totals(invoke_json("replay", tmp_path / "raw.csv")) == totals(result)
    assert "no samples in that period" in heatclamp("replay", site.state_dir, "--from", "2027-01-01", code=2).stderr


def test_new_settings_show_old_against_new(tmp_path):
    site = make_site(tmp_path)
    trace = fill_store(
        site, 3600, plant=Plant(site.points["p1"].settings, LOADS["steady"], InstrumentErrors(supply_k=0.3))
    )
    calibrated = make_site(tmp_path / "after", point="supply_sensor.offset_k = 0.3")
    result = invoke_json("replay", site.state_dir, "-c", calibrated.path)
    assert result["heat_kwh"] == pytest.approx(trace.heat_kwh[-1], rel=2e-4)
    assert result["stored"]["heat_kwh"] == pytest.approx(1.01 * trace.heat_kwh[-1], rel=2e-4)
    assert "(-0.99" in heatclamp("replay", site.state_dir, "-c", calibrated.path).stdout

    calibrated.path.write_text(calibrated.path.read_text().replace("r_supply", "t_supply"))
    assert (
        "clamp1.t_supply, which was not recorded"
        in heatclamp("replay", site.state_dir, "-c", calibrated.path, code=2).stderr
    )
    assert "--max-gap is for other loggers' files" in heatclamp("replay", site.state_dir, "--max-gap", 5, code=2).stderr


def test_a_changed_or_cut_off_export_is_noticed(tmp_path):
    fill_store(site := make_site(tmp_path), 50)
    text = heatclamp("export", "-c", site.path, "--what", "raw").stdout
    lines = text.splitlines(keepends=True)
    for damaged, code in (("".join(lines[:-5]), 1), (text[:-40], 2), (text[:500], 2), ("".join(lines + lines[-3:]), 2)):
        (tmp_path / "raw.csv").write_text(damaged)
        heatclamp("replay", tmp_path / "raw.csv", code=code)


def test_a_points_corrections_apply_to_another_loggers_file(tmp_path):
    site = make_site(tmp_path)
    site.path.write_text(site.path.read_text().replace("25 }", "25, paste_conductivity_w_mk = 350 }"))
    (log := tmp_path / "log.csv").write_text("s,flow_m3h,supply,return\n0,1.5,90,60\n1800,1.5,90,60\n3600,1.5,90,60\n")
    assert invoke_json("replay", log, "-c", site.path)["heat_kwh"] == pytest.approx(51.576, abs=5e-4)
    assert invoke_json("replay", log, "--flow-sensor-in", "supply")["heat_kwh"] == pytest.approx(50.5827, abs=5e-5)


def test_a_revision_goes_to_influxdb_under_its_own_tag(tmp_path, influxd, database):
    fill_store(make_site(tmp_path), 4000, step_s=10)
    site = make_site(tmp_path, point="supply_sensor.offset_k = 0.3", more=influx_table(influxd.url, database))
    result = invoke_json("replay", site.state_dir, "-c", site.path, "--revision", "after bath")
    sent = influxd.query("SELECT * FROM heat", database)
    assert {row["revision"] for row in sent} == {"after bath"}
    assert len(sent) == 401
    assert sent[-1]["heat_kwh"] == pytest.approx(result["heat_kwh"])
    hours = influxd.query("SELECT * FROM heat_hourly WHERE revision = 'after bath'", database)
    assert [row["time"] for row in hours] == [JANUARY_MS]  # the second is not whole
    assert hours[0]["heat_kwh"] == pytest.approx(sent[360]["heat_kwh"])


def test_exports_of_samples_and_totals(tmp_path):
    name = "=cmd|x"
    site = make_site(tmp_path, site='timezone = "Europe/Vienna"')
    site.path.write_text(site.path.read_text().replace("points.p1", f'points."{name}"'))
    fill_store(site := load_site(site.path), 26 * 3600, step_s=30, point=name)
    stored = latest_block(site, name).totals

    invoke("export", "-c", site.path, "-o", tmp_path / "samples.parquet", "--unit", "gj")
    samples = pl.read_parquet(tmp_path / "samples.parquet")
    assert samples["power_kw"].to_list() == [row["power_kw"] for row in stored_samples(site, name)]
    assert samples["heat_gj"][-1] == pytest.approx(0.0036 * stored.heat_kwh)
    assert samples["point"][0] == name

    hours = list(csv.DictReader(io.StringIO(heatclamp("export", "-c", site.path, "--what", "hourly").stdout)))
    assert len(hours) == 26
    assert hours[1]["start"] == "2026-01-15T01:00:00.000Z"
    assert hours[1]["point"] == f"'{name}"
    assert sum(float(hour["heat_kwh"]) for hour in hours) == pytest.approx(stored.heat_kwh)
    assert sum(int(hour["samples"]) for hour in hours) == stored.samples

    invoke("export", "-c", site.path, "--what", "daily", "--unit", "MWh", "--german", "-o", tmp_path / "days.csv")
    days = list(csv.DictReader((tmp_path / "days.csv").read_text("utf-8-sig").splitlines(), delimiter=";"))
    assert [day["start"] for day in days] == ["15.01.2026 01:00:00", "16.01.2026 00:00:00"]
    assert sum(float(day["heat_mwh"].replace(",", ".")) for day in days) == pytest.approx(stored.heat_kwh / 1000)

    for flags in ([], ["--german"]):
        invoke("export", "-c", site.path, "-o", tmp_path / "samples.csv", *flags)
        again = invoke_json("replay", tmp_path / "samples.csv", "--timezone", "Europe/Vienna")
        assert again["heat_kwh"] == pytest.approx(stored.heat_kwh)
        assert again["start"] == "2026-01-15T00:00:00.000Z"


def test_no_output_replaces_an_input_or_the_store(tmp_path):
    fill_store(site := make_site(tmp_path), 5)
    for target in (site.path, site.state_dir / "heatclamp.sqlite", tmp_path / "nowhere/x.csv"):
        heatclamp("export", "-c", site.path, "-o", target, code=2)
        heatclamp("report", "-c", site.path, "-o", target, code=2)
    assert latest_block(load_site(site.path)).cumulative_count == 6


def test_a_recording_plays_back_over_the_wire(tmp_path):
    site = make_site(tmp_path)
    lines = [f"{second},{15 if second % 120 < 60 else 7.5},90,60" for second in range(0, 6000, 10)]
    (log := tmp_path / "log.csv").write_text("\n".join(["elapsed,flow_m3h,supply,return", *lines, ""]))
    with run_simulator(site, "--play", log, "--speed", 100):
        heatclamp("run", "-c", site.path, "--duration", 2.5)
    assert {(row["flow_m3h"], round(row["delta_t_k"])) for row in stored_samples(site)} == {(15, 30), (7.5, 30)}
    assert "Serving" in heatclamp("simulate", "-c", site.path, "--play", site.state_dir, "--speed", 10).stdout  # ends


def test_a_terminal_gets_a_progress_bar_and_a_pipe_does_not():
    command = [HEATCLAMP, "replay", ROOT / "examples/recording.csv"]
    master, slave = pty.openpty()
    subprocess.run(command, stdout=subprocess.PIPE, stderr=slave, check=True, env=os.environ | {"TERM": "xterm"})
    assert b"Reading recording.csv" in os.read(master, 4096)
    assert heatclamp(*command[1:]).stderr == ""

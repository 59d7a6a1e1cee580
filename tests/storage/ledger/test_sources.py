"""Sources that overlap, interleave or lack lines. Every point meters 515.18 kW, from 2026-01-15 00:00 UTC on."""

import csv
import os
import resource
import shutil

import pytest

from heatclamp.analysis import stored_totals
from heatclamp.config import HOUR_MS, to_datetime
from heatclamp.simulators.loads import LOADS
from heatclamp.simulators.plant import Plant

from browser import document_text
from prerequisites import ROOT
from scenarios import close_past_periods, run_forwarder
from sites import JANUARY_MS, fill_store, heatclamp, heatclamp_json, influx_table, invoke, invoke_json, make_site

KW = 515.18


def box(folder, *runs_h, name="test", point="", more=""):
    """Record the runs, each from one hour to another. The meter's counter goes on between them."""
    site = make_site(folder, name=name, interval_s=300, point=point, more=more)
    plant = Plant(site.points["p1"].settings, LOADS["steady"])
    for from_h, to_h in runs_h:
        fill_store(site, round((to_h - from_h) * 3600), 300, JANUARY_MS + round(from_h * HOUR_MS), plant=plant)
    close_past_periods(site)
    if site.influx:
        run_forwarder(site)
    return site


def only_row(*arguments):
    (row,) = invoke_json("fleet", *arguments)["points"]
    return row


def assert_measured(row, hours, missing_h=0):
    assert row["heat_kwh"] == pytest.approx(hours * KW, rel=2e-3)
    assert row["measured_s"] == pytest.approx(hours * 3600, abs=0.01)
    assert row["missing_s"] == pytest.approx(missing_h * 3600, abs=0.01)


@pytest.mark.parametrize(
    ("first", "second", "hours", "missing_h"),
    [
        ([(0, 10), (30, 40)], [(10, 30)], 40, 0),
        ([(0, 10.25), (30.5, 40)], [(10.75, 30.25)], 39.25, 0.75),
        ([(0, 10.25), (10.75, 20)], [(5, 15)], 20, 0),
        ([(0, 10), (20, 30), (40, 50)], [(5, 22), (28, 45)], 50, 0),
        ([(0, 10)], [(10.5, 20)], 19.5, 0.5),
    ],
)
def test_cards_that_take_turns_count_each_moment_once(tmp_path, first, second, hours, missing_h):
    stores = [box(tmp_path / "a", *first).state_dir, box(tmp_path / "b", *second).state_dir]
    for sources in (stores, stores[::-1]):
        row = only_row(*sources)
        assert_measured(row, hours, missing_h)
        assert row["estimated_kwh"] <= 1.01 * missing_h * KW + 0.01
    rows = list(csv.DictReader(invoke("export", *stores, "--what", "hourly").stdout.splitlines()))
    assert [row["start"][11:] for row in rows] == [
        f"{hour % 24:02}:00:00.000Z" for hour in range(round(hours + missing_h))
    ]
    assert sum(float(row["heat_kwh"]) for row in rows) == pytest.approx(hours * KW, rel=2e-3)
    samples = list(csv.DictReader(invoke("export", *stores).stdout.splitlines()))
    assert [row["time"] for row in samples] == sorted(row["time"] for row in samples)
    assert len(samples) == pytest.approx(12 * hours, abs=6)


def test_a_kit_that_comes_back_has_both_stays_in_every_document(tmp_path):
    for name, run_h in (("dairy", (0, 10)), ("school", (12, 20)), ("dairy", (24, 30))):
        site = box(tmp_path, run_h, name=name)
    rows = {row["site"]: row for row in invoke_json("fleet", "-c", site.path)["points"]}
    statement = invoke_json("statement", "-c", site.path, "-o", tmp_path / "s.html")
    report = invoke_json("report", "-c", site.path, "-o", tmp_path / "r.html")
    for answer in (rows["dairy"], statement, report["points"]["p1"]):
        assert_measured(answer, 16, 14)
    assert "2026-01-15 10:00:00 2026-01-16 00:00:00 14.0 h" in document_text(tmp_path / "r.html")
    assert "since another site lies in between" in invoke("replay", site.state_dir, "--site", "dairy").stdout


def test_a_gap_across_midnight_has_one_estimate_everywhere(tmp_path, influxd, database):
    site = box(tmp_path, (0, 18), (30, 49), more=influx_table(influxd.url, database))
    for day in (15, 16):
        flags = "-c", site.path, "--period", f"2026-01-{day}"
        start, end = (to_datetime(JANUARY_MS + 24 * HOUR_MS * (day + offset)) for offset in (-15, -14))
        estimates_kwh = {
            "stores": only_row(*flags)["estimated_kwh"],
            "bucket": only_row(*flags, "--influx")["estimated_kwh"],
            "replay": invoke_json("replay", site.state_dir, *flags[2:])["estimated_kwh"],
            "python": stored_totals(site.state_dir, "p1", start, end).estimated_kwh,
        }
        assert estimates_kwh == dict.fromkeys(estimates_kwh, pytest.approx(6 * KW, rel=5e-3))
    invoke("export", "-c", site.path, "--what", "raw", "-o", tmp_path / "raw.csv")
    for source in ([site.state_dir, "-c", site.path], [tmp_path / "raw.csv"]):
        warnings = invoke_json("replay", *source, "--period", "2026-01-15")["warnings"]
        assert [line for line in warnings if "counts any estimate for it where it ends" in line]


@pytest.mark.parametrize("settlement", [[], ["--keep", "--apply"]])
def test_the_hours_of_a_day_on_which_the_card_died_count(tmp_path, influxd, database, settlement):
    uplink = influx_table(influxd.url, database)
    box(tmp_path / "old", (0, 36), more=uplink)
    site = box(tmp_path / "new", (38, 73), more=uplink)
    invoke("settle", "-c", site.path, *settlement)
    assert len(influxd.query("SELECT heat_kwh FROM heat_daily", database)) == 2
    assert_measured(only_row("--influx", "-c", site.path), 71, 2)
    assert_measured(only_row("--influx", "-c", site.path, "--period", "2026-01-16"), 22, 2)


def test_hours_count_where_their_days_line_has_less(tmp_path, influxd, database):
    """With a guard that is off, the second card's day overwrites nothing but stands beside the first card's hours."""
    uplink = influx_table(influxd.url, database)
    site = box(tmp_path / "new", (38, 73), more=uplink)
    influxd.query(f"CREATE DATABASE {database}_old")
    box(tmp_path / "old", (24, 36), more=influx_table(influxd.url, f"{database}_old"))
    influxd.query(f"SELECT * INTO {database}..heat_hourly FROM heat_hourly GROUP BY *", f"{database}_old")
    assert_measured(only_row("--influx", "-c", site.path), 47, 2)
    rows = list(csv.DictReader(invoke("export", "--influx", "-c", site.path, "--what", "daily").stdout.splitlines()))
    assert [float(row["heat_kwh"]) for row in rows] == pytest.approx([22 * KW, 24 * KW, KW], rel=2e-3)


def test_a_day_stands_in_for_its_absent_hours_or_the_bucket_says_so(tmp_path, influxd, database):
    site = box(tmp_path, (0, 49), more=influx_table(influxd.url, database))
    influxd.query(
        "DELETE FROM heat_hourly WHERE time >= '2026-01-15T10:00:00Z' AND time < '2026-01-15T14:00:00Z'", database
    )
    bucket = "--influx", "-c", site.path, "--to", "2026-01-16 06:00", "--from"
    assert_measured(only_row(*bucket, "2026-01-15 08:00"), 22)
    result = invoke_json("fleet", *bucket, "2026-01-15 12:00")
    assert_measured(result["points"][0], 16, 2)
    assert result["warnings"] == [
        "the bucket lacks hours of test/p1 in a day that the period cuts, so they count as missing"
    ]
    assert_measured(only_row(site.state_dir, *bucket, "2026-01-15 12:00"), 18)


def test_an_overdue_calibration_is_one_state(tmp_path, influxd, database):
    site = box(tmp_path, (0, 49), point="flow_meter.due = 2026-01-15", more=influx_table(influxd.url, database))
    for day, state in (("2026-01-15", "ok"), ("2026-01-16", "calibration overdue")):
        flags = "-c", site.path, "--period", day
        assert only_row(*flags)["period_state"] == state
        assert only_row(*flags, "--influx")["period_state"] == state
        assert invoke_json("report", *flags, "-o", tmp_path / "r.html")["points"]["p1"]["period_state"] == state
    present = invoke_json("status", "-c", site.path)["points"]["p1"]["state"]
    assert present.endswith(", calibration overdue")
    assert only_row("-c", site.path)["state"] == present
    assert f"State: {present}" in invoke("status", "-c", site.path).stdout


@pytest.mark.long
def test_a_week_with_a_gap_is_a_week_for_a_balance(tmp_path):
    stores = [box(tmp_path / name, (96, 150), (153, 265), name=name).state_dir for name in "ab"]
    result = invoke_json("balance", *stores, "--add", "a/p1", "--subtract", "b/p1", "--period", "2026-W04")
    assert result["hours"] == 165
    assert "less than a week" not in " ".join(result["notes"])


@pytest.mark.long
def test_a_thousand_sources_fit_under_a_limit_of_256_open_files(tmp_path):
    """Each of ten sites is there as state directories, backups and archives."""
    sources = []
    for number in range(10):
        site = box(tmp_path / f"box{number}", (0, 3), name=f"site{number}")
        for index in range(34):
            sources.append(shutil.copytree(site.state_dir, tmp_path / f"state-{number}-{index}"))
        invoke("backup", "-c", site.path, "-o", backup := tmp_path / f"{number}.sqlite")
        invoke("finish", "-c", site.path, "-o", archive := tmp_path / f"{number}.zip")
        for path in (backup, archive):
            for index in range(33):
                os.link(path, copy := path.with_stem(f"{number}-{index}"))
                sources.append(copy)
    assert len(sources) == 1000

    def limit_open_files():
        resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))

    rows = heatclamp_json("fleet", *sources, preexec_fn=limit_open_files)["points"]
    assert [row["heat_kwh"] for row in rows] == pytest.approx([3 * KW] * 10, rel=2e-3)


def test_a_silent_point_of_the_site_file_is_silent_in_a_fleet_too(tmp_path):
    site = make_site(tmp_path, points=2, interval_s=300)
    fill_store(site, 72 * 3600, 300, load="steady")
    fill_store(site, 24 * 3600, 300, load="steady", point="p2")
    rows = invoke_json("fleet", "-c", site.path, "--period", "2026-01-17")["points"]
    assert {row["point"]: row["state"].startswith("silent") for row in rows} == {"p1": True, "p2": True}


def test_a_source_in_another_time_zone_does_not_move_a_sites_day(tmp_path):
    stores = []
    for name, zone, hours in (("north", "Europe/Berlin", 72), ("india", "Asia/Kolkata", 30)):
        site = make_site(tmp_path / name, name=name, interval_s=300, site=f'timezone = "{zone}"')
        fill_store(site, hours * 3600, 300, load="steady")
        stores.append(site.state_dir)
    statement = invoke_json("statement", *stores, "--period", "2026-01-16", "-o", tmp_path / "s.html")
    assert statement["period"] == {
        "start": "2026-01-15T23:00:00.000Z",
        "end": "2026-01-16T23:00:00.000Z",
        "timezone": "Europe/Berlin",
    }
    refusal = heatclamp("export", *stores, "--what", "daily", "--period", "2026-01-16", code=2).stderr
    assert "choose one with --site" in refusal


def test_a_store_that_ends_in_a_gap_keeps_the_buckets_estimate(tmp_path, influxd, database):
    site = box(tmp_path / "whole", (0, 18), (30, 49), more=influx_table(influxd.url, database))
    flags = "--influx", "-c", site.path, "--period", "2026-01-15"
    copy = box(tmp_path / "copy", (0, 18))
    assert only_row(*flags, copy.state_dir)["estimated_kwh"] == pytest.approx(6 * KW, rel=5e-3)
    stand_in = box(tmp_path / "stand-in", (20.25, 20.75))
    warnings = invoke_json("fleet", *flags, stand_in.state_dir)["warnings"]
    assert [line for line in warnings if "is left out of each hour that a store has partly measured" in line]


def test_the_suggested_correction_spans_the_whole_period(tmp_path):
    box(tmp_path, (0.04, 72))
    site = make_site(tmp_path, interval_s=300, point="flow_meter.curve = [[1, 5]]")
    statement = invoke_json("statement", "-c", site.path, "--period", "2026-01-16", "-o", tmp_path / "s.html")
    (change,) = statement["settings"]["changes"]
    assert (change["start"], change["end"]) == ("2026-01-16T00:00:00.000Z", "2026-01-17T00:00:00.000Z")


def test_a_site_file_without_a_customer_does_not_hide_the_archives(tmp_path):
    archive, site = ROOT / "tests/fixtures/v3/archive.zip", make_site(tmp_path, name="dairy")
    invoke("export", archive, "-c", site.path, "--what", "billing", "--period", "2026-01", "-o", tmp_path / "month.csv")
    assert "Example Dairy" in (tmp_path / "month.csv").read_text()

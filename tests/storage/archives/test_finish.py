"""A kit that moves: `finish`, its archive, and a new name without it."""

import csv
import json
import resource
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from typer.testing import CliRunner

from heatclamp.analysis import stored_totals
from heatclamp.cli.main import app
from heatclamp.common.alarms import Alarms
from heatclamp.common.errors import Failure, InputError
from heatclamp.config import HOUR_MS, load_site, lock_state_dir
from heatclamp.simulators.loads import constant_load
from heatclamp.simulators.plant import Plant
from heatclamp.storage.store import create_store, prune_store

from box import HOUR_KWH, SAMPLES_PER_DAY, SimulatedBox
from browser import document_text
from scenarios import close_past_periods, run_forwarder
from servers import free_port
from sites import (
    JANUARY_MS,
    export_rows,
    fill_store,
    heatclamp,
    influx_table,
    invoke,
    invoke_json,
    latest_block,
    make_site,
)

VIENNA = 'timezone = "Europe/Vienna"'
CUSTOMER = '[customer]\nname = "Huber <Dairy>"\n'


def record_hours(site, from_h, to_h, load=1):
    fill_store(
        site, round((to_h - from_h) * 3600), 60, JANUARY_MS + round(from_h * HOUR_MS), constant_load(load, 90, 60)
    )
    close_past_periods(site)


def edit_site(site, old, new):
    site.path.write_text(site.path.read_text().replace(old, new))
    return load_site(site.path)


def in_bucket(influxd, database, span):
    rows = influxd.query(f"SELECT sum(heat_kwh) FROM heat_{span} GROUP BY site", database)
    return {row["site"]: row["sum"] for row in rows}


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """From 00:00 to 12:30 UTC. The box has gone."""
    folder = tmp_path_factory.mktemp("archive")
    record_hours(site := make_site(folder / "box", name="dairy", site=VIENNA, more=CUSTOMER), 0, 12.5)
    invoke("finish", "-c", site.path, "-o", folder / "dairy.zip")
    shutil.rmtree(folder / "box")
    return folder / "dairy.zip"


def test_two_campaigns_on_one_box_reach_influxdb_apart(tmp_path, influxd, database):
    offline = f"http://127.0.0.1:{free_port()}"
    site = make_site(tmp_path, name="dairy", site=VIENNA, more=influx_table(offline, database))
    record_hours(site, 0, 35.5)
    dairy = invoke_json("finish", "-c", site.path, "-o", tmp_path / "dairy.zip")
    assert dairy["sent"] == 0
    assert dairy["unsent"] > 2000
    assert latest_block(site) is None

    site = edit_site(edit_site(site, "dairy", "school"), offline, influxd.url)
    record_hours(site, 37.25, 50.25, load=0.5)
    run_forwarder(site)
    school = invoke_json("finish", "-c", site.path, "-o", tmp_path / "school.zip")
    assert school["unsent"] == 0
    assert in_bucket(influxd, database, "daily").keys() == {"school"}

    assert invoke_json("resend", tmp_path / "dairy.zip", "-c", site.path)["held"] == 0
    totals = {result["site"]: result["points"]["p1"]["heat_kwh"] for result in (dairy, school)}
    assert totals == pytest.approx({"dairy": 35.5 * HOUR_KWH, "school": 6.5 * HOUR_KWH}, rel=2e-3)
    for span in ("daily", "hourly"):
        assert in_bucket(influxd, database, span) == pytest.approx(totals, rel=1e-9)
    counts = influxd.query("SELECT count(power_kw) FROM heat GROUP BY site", database)
    assert {row["site"]: row["count"] for row in counts} == {"dairy": 2131, "school": 781}


KILL_AT_EACH_STEP_SCRIPT = """
import os, shutil, signal, sys
from pathlib import Path
from heatclamp.config import load_site
from heatclamp.storage.archives import finish_campaign

def run(folder, steps):
    def count(event, arguments):
        nonlocal steps
        if event in ("os.remove", "os.rename", "sqlite3.connect", "open") and str(folder) in str(arguments[0]):
            if (steps := steps - 1) < 0:
                os.kill(os.getpid(), signal.SIGKILL)

    site = load_site(folder / "site.toml")
    sys.addaudithook(count)
    finish_campaign(site, folder / "a.zip", 1_800_000_000_000, True, print, lambda _: None)
    os._exit(0)

box = Path(sys.argv[1])
for steps in range(200):
    folder = shutil.copytree(box, box.with_name(f"killed-{steps}"))
    if not (child := os.fork()):
        run(folder, steps)
    if (status := os.waitpid(child, 0)[1]) != signal.SIGKILL:
        sys.exit(status)
"""


@pytest.mark.long
def test_a_kill_before_any_step_loses_nothing(tmp_path):
    record_hours(site := make_site(tmp_path / "box"), 0, 2.5)
    before = latest_block(site).totals
    subprocess.run([sys.executable, "-c", KILL_AT_EACH_STEP_SCRIPT, tmp_path / "box"], check=True)
    folders = list(tmp_path.glob("killed-*"))
    assert len(folders) > 20
    for folder in folders:
        result = invoke_json("finish", "-c", folder / "site.toml", "-o", folder / "a.zip")
        assert result["points"]["p1"]["heat_kwh"] == stored_totals(folder / "a.zip", "p1").heat_kwh == before.heat_kwh
        assert not [*folder.glob(".a.zip*"), *folder.glob("state/*.sqlite*")]


def test_a_full_disk_leaves_the_store_as_it_was(tmp_path):
    record_hours(site := make_site(tmp_path), 0, 30)
    before, limit_bytes = latest_block(site).totals, (site.state_dir / "heatclamp.sqlite").stat().st_size - 4096

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit_bytes, limit_bytes))

    result = heatclamp("finish", "-c", site.path, "-o", tmp_path / "a.zip", code=1, preexec_fn=limit)
    assert result.stderr.count("\n") == 1
    assert latest_block(site).totals == before
    assert list(tmp_path.glob("*a.zip*")) == []
    assert (
        invoke_json("finish", "-c", site.path, "-o", tmp_path / "a.zip")["points"]["p1"]["heat_kwh"] == before.heat_kwh
    )


def test_what_finish_refuses(tmp_path, archive):
    site = make_site(tmp_path)
    with pytest.raises(InputError, match="nothing to finish"):
        invoke("finish", "-c", site.path, "-o", tmp_path / "a.zip")
    record_hours(site, 0, 1)
    with lock_state_dir(site.state_dir), pytest.raises(Failure, match="the daemon is running; stop it first"):
        invoke("finish", "-c", site.path, "-o", tmp_path / "a.zip")
    other = shutil.copy(archive, tmp_path / "other.zip")
    with pytest.raises(InputError, match="never replaces a file"):
        invoke("finish", "-c", site.path, "-o", other)
    assert latest_block(site).totals.samples == 61
    assert other.read_bytes() == archive.read_bytes()


def test_the_archive_has_the_site_file_without_its_secrets(tmp_path, monkeypatch):
    secrets = influx_table("http://127.0.0.1:1", api="v2", more='org = "o"\ntoken = "hush-1" # hush-2')
    secrets += '[mqtt]\nurl = "mqtt://127.0.0.1:1"\nusername = "u"\n'
    monkeypatch.setenv("HEATCLAMP_MQTT__PASSWORD", "hush-3")
    record_hours(site := make_site(tmp_path, point="contract.capacity_kw = 400", more=secrets + CUSTOMER), 0, 1)
    invoke("finish", "-c", site.path, "-o", tmp_path / "a.zip", "--no-send")
    with zipfile.ZipFile(tmp_path / "a.zip") as file:
        assert [name for name in file.namelist() if b"hush" in file.read(name)] == []
        file.extractall(tmp_path / "unpacked")
    monkeypatch.delenv("HEATCLAMP_MQTT__PASSWORD")
    archived_site = load_site(tmp_path / "unpacked/site.toml")
    assert archived_site.points["p1"].settings == site.points["p1"].settings
    assert archived_site.customer == site.customer


def test_an_archive_is_a_source_without_a_site_file(archive, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    replayed = invoke_json("replay", archive)
    assert replayed["heat_kwh"] == pytest.approx(12.5 * HOUR_KWH, rel=2e-3)
    assert replayed["agrees"] is True
    assert invoke_json("report", archive)["points"]["p1"]["heat_kwh"] == pytest.approx(replayed["heat_kwh"])
    assert invoke_json("statement", archive)["heat_kwh"] == pytest.approx(replayed["heat_kwh"])
    readings = "--reading", "2026-01-15 02:00=1000", "--reading", "2026-01-15 12:00=6152", "--reference-unit", "kWh"
    assert invoke_json("verify", archive, *readings, "--report", "protocol.html")["error_percent"] == pytest.approx(
        0, abs=0.1
    )
    for name in ("report", "statement", "protocol"):
        assert "Huber <Dairy>" in document_text(tmp_path / f"{name}.html")
    (day,) = csv.DictReader(invoke("export", archive, "--what", "daily").stdout.splitlines())
    assert day["site"] == "dairy"
    assert day["local_date"] == "2026-01-15"
    assert float(day["heat_kwh"]) == replayed["heat_kwh"]


def repacked(archive, target, change):
    with zipfile.ZipFile(archive) as old, zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as new:
        for name, data in change({name: old.read(name) for name in old.namelist()}).items():
            new.writestr(name, data)
    return target


@pytest.mark.parametrize("name", ["heatclamp.sqlite", "site.toml", "manifest.json"])
def test_a_changed_or_missing_file_fails_by_name(archive, tmp_path, name):
    def changed(files):
        return files | {name: files[name].replace(b"dairy", b"diary").replace(b'"samples": 7', b'"samples": 8')}

    for change in (
        changed,
        lambda files: {other_name: data for other_name, data in files.items() if other_name != name},
    ):
        with pytest.raises(InputError, match=f"a.zip: {name} (is missing|is not the file|was changed)"):
            invoke("replay", repacked(archive, tmp_path / "a.zip", change))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda files: files | {"heatclamp.sqlite": bytes(2**27 + 2**26)}, "which is too much"),
        (lambda files: files | dict.fromkeys(map(str, range(2001)), b""), "has over 2000 files"),
        (lambda files: files | {"manifest.json": b"[" * 100_000}, "manifest.json was changed"),
        (lambda files: files | {"manifest.json": json.dumps({"format": 99})}, "a newer heatclamp"),
    ],
)
def test_the_limits_on_zips_hold(archive, tmp_path, change, cause):
    with pytest.raises(InputError, match=cause):
        invoke("export", repacked(archive, tmp_path / "a.zip", change))


def test_an_archive_that_is_cut_off_or_packed_again(archive, tmp_path):
    (tmp_path / "cut.zip").write_bytes(archive.read_bytes()[:-300])
    with pytest.raises(InputError, match="damaged, cut off"):
        invoke("replay", tmp_path / "cut.zip")
    repacked_zip = repacked(
        archive, tmp_path / "a.zip", lambda files: {f"../x/{name}": data for name, data in files.items()}
    )
    assert invoke_json("replay", repacked_zip)["agrees"]


def test_an_offset_moves_all_times_and_documents_say_so(archive, tmp_path, influxd, database):
    """It then runs from 18:00 on the 18th to 06:30 on the 19th, in Vienna."""
    shifted, before = ("--offset", "+3d17h"), archive.read_bytes()
    replayed = invoke_json("replay", archive, *shifted, "--to", "2026-01-19", "--report", tmp_path / "r.html")
    assert replayed["start"] == "2026-01-18T17:00:00.000Z"
    assert replayed["heat_kwh"] == pytest.approx(6 * HOUR_KWH, rel=2e-3)
    stated = invoke_json("statement", archive, *shifted, "--from", "2026-01-19", "-o", tmp_path / "s.html")
    assert stated["heat_kwh"] == pytest.approx(6.5 * HOUR_KWH, rel=2e-3)
    for name in ("r.html", "s.html"):
        assert "shifted by +3 d 17 h" in document_text(tmp_path / name)
    invoke("resend", archive, *shifted, "-c", make_site(tmp_path, more=influx_table(influxd.url, database)).path)
    days = [row["heat_kwh"] for row in influxd.query("SELECT heat_kwh FROM heat_daily", database)]
    assert days == pytest.approx([replayed["heat_kwh"], stated["heat_kwh"]])
    assert archive.read_bytes() == before


def test_what_an_archive_has_against_the_bucket_can_be_settled(archive, tmp_path, influxd, database):
    site = make_site(tmp_path, name="dairy", site=VIENNA, more=influx_table(influxd.url, database))
    record_hours(site, 0, 3.1, load=0.5)
    run_forwarder(site)
    assert invoke_json("resend", archive, "-c", site.path)["held"] >= 3
    invoke("settle", archive, "-c", site.path, "--replace", "--apply")
    for span in ("hourly", "daily"):
        assert in_bucket(influxd, database, span)["dairy"] == pytest.approx(stored_totals(archive, "p1").heat_kwh)


@pytest.fixture
def moved(tmp_path):
    """At the dairy until 10:30 UTC, and from 12:15 at the school, with half the load. The counter has run on."""
    site = make_site(tmp_path, name="dairy", site=VIENNA, point='counter = "clamp1.volume"', more=CUSTOMER)

    def load(time_s):
        share, *temperatures = constant_load(1, 90, 60)(time_s)
        return share * np.where(time_s > 11 * 3600, 0.5, 1), *temperatures

    plant = Plant(site.points["p1"].settings, load)
    fill_store(site, 10.5 * 3600, 60, plant=plant)
    site = edit_site(edit_site(site, "dairy", "school"), "Huber <Dairy>", "The School")
    fill_store(site, 18 * 3600, 60, JANUARY_MS + round(12.25 * HOUR_MS), plant=plant)
    close_past_periods(site)
    return site


def test_a_new_name_without_finish_keeps_each_sites_heat_apart(moved):
    days = [
        (row["site"], float(row["heat_kwh"]) / HOUR_KWH) for row in export_rows(moved, "daily") if row["samples"] != "0"
    ]
    expected = [("dairy", 10.5), ("school", 5.375), ("school", 3.625)]
    assert days == [(site, pytest.approx(hours, rel=2e-3)) for site, hours in expected]
    assert latest_block(moved).totals.heat_kwh == pytest.approx(19.5 * HOUR_KWH, rel=2e-3)


@pytest.mark.parametrize("command", ["report", "statement"])
@pytest.mark.parametrize(
    ("flags", "site", "hours"),
    [
        ([], "school", 9),
        (["--from", "2026-01-15", "--to", "2026-01-16"], "school", 5.375),
        (["--to", "2026-01-15 12:00"], "dairy", 10.5),
        (["--site", "dairy"], "dairy", 10.5),
        (["--site", "dairy", "--site", "school"], "school", 19.5),
    ],
)
def test_a_document_is_of_one_site(moved, tmp_path, command, flags, site, hours):
    result = invoke_json(command, "-c", moved.path, "-o", tmp_path / "d.html", *flags)
    values, text = result.get("points", {"p1": result})["p1"], document_text(tmp_path / "d.html")
    assert values["heat_kwh"] == pytest.approx(hours * HOUR_KWH, rel=2e-3)
    assert values["estimated_kwh"] == pytest.approx(0, rel=2e-3)
    assert result["site"] == site
    assert site in text
    assert ("The School" in text) == (site == "school")


def test_a_replay_of_two_sites_says_so(moved):
    assert "adds up the sites dairy and school" in invoke_json("replay", moved.state_dir)["warnings"][0]
    assert invoke_json("replay", moved.state_dir, "--site", "dairy")["heat_kwh"] == pytest.approx(
        10.5 * HOUR_KWH, rel=2e-3
    )
    with pytest.raises(InputError, match="has no site diary; check --site: did you mean dairy"):
        invoke("report", "-c", moved.path, "--site", "diary")


def test_the_daemon_closes_the_old_sites_day_and_suggests_finish(tmp_path, caplog):
    with SimulatedBox(tmp_path) as box:
        box.run_samples(33)
        box.site_name = "south"
        box.reload()
        box.run_samples(3)
        assert list(box.bucket_values("heat_daily").values()) == [pytest.approx(32 / 6 * HOUR_KWH, rel=1e-4)]
        assert caplog.text.count("run `heatclamp finish` first") == 1


def test_a_state_directory_that_was_moved_away_is_sent_whole(tmp_path):
    with SimulatedBox(tmp_path) as box:
        box.run_samples(SAMPLES_PER_DAY + 9)
        box.stop(is_clean=True)
        invoke("resend", "-c", box.site.path)
        assert (
            sum(box.bucket_values("heat_daily").values()) < 0.95 * box.ledger_kwh
        )  # its daemon will go on with the day
        box.site.state_dir.rename(tmp_path / "old")
        invoke("resend", "-c", edit_site(box.site, "[site]", '[site]\nstate_dir = "old"').path)
        for span in ("heat_daily", "heat_hourly"):
            assert sum(box.bucket_values(span).values()) == pytest.approx(box.ledger_kwh, rel=1e-4)


@pytest.mark.parametrize(("has_service", "has_battery"), [(False, False), (True, False), (False, True)])
def test_a_clock_that_nothing_vouches_for_is_named(tmp_path, monkeypatch, has_service, has_battery):
    monkeypatch.setattr("heatclamp.daemon.clock.Clock.has_time_service", lambda _: has_service)
    monkeypatch.setattr("heatclamp.daemon.clock.Clock.has_battery", lambda _: has_battery)
    is_doubtful = not (has_service or has_battery)
    with SimulatedBox(tmp_path) as box:
        box.run_samples(20)
        box.stop(is_clean=True)
    for flags in ([], ["--offset", "2h"]):
        invoke("statement", "-c", box.site.path, "-o", tmp_path / "s.html", *flags)
        assert ("may be too early" in document_text(tmp_path / "s.html")) == (is_doubtful and not flags)
    findings = json.loads(CliRunner().invoke(app, ["check", "-c", str(box.site.path), "--json"]).stdout)["findings"]
    assert [finding["level"] for finding in findings if finding["subject"] == "clock"] == [
        "warning" if is_doubtful else "ok"
    ]


def test_a_restore_keeps_the_doubt_about_the_clock_and_the_stores_start(tmp_path, monkeypatch):
    monkeypatch.setattr("heatclamp.daemon.clock.Clock.has_time_service", lambda _: False)
    monkeypatch.setattr("heatclamp.daemon.clock.Clock.has_battery", lambda _: False)
    with SimulatedBox(tmp_path) as box:
        box.run_samples(20)
        started_ms = box.daemon.snapshot().started_ms
        assert JANUARY_MS <= started_ms < box.true_ms
        box.stop(is_clean=True)
        invoke("backup", "-c", box.site.path, "-o", tmp_path / "backup.sqlite")
        invoke("restore", "-c", box.site.path, tmp_path / "backup.sqlite", "--replace")
        box.run_samples(0)
        assert box.daemon.snapshot().started_ms == started_ms
    invoke("statement", "-c", box.site.path, "-o", tmp_path / "s.html")
    assert "may be too early" in document_text(tmp_path / "s.html")


def test_the_next_customers_settings_judge_no_meter(archive, tmp_path):
    other = make_site(tmp_path, name="school")
    readings = "--reading", "2026-01-15 02:00=1000", "--reading", "2026-01-15 12:00=6152", "--reference-unit", "kWh"
    with pytest.raises(InputError, match="has the settings of school; leave out -c"):
        invoke("verify", archive, *readings, "-c", other.path)
    assert "computed with the settings of school" in invoke_json("replay", archive, "-c", other.path)["warnings"][0]


def test_a_raw_export_knows_its_sites_and_its_offset(moved, tmp_path):
    export, report = ("export", "-c", moved.path, "--what", "raw", "-o", tmp_path / "raw.csv"), tmp_path / "r.html"
    invoke(*export)
    with pytest.raises(InputError, match="holds the sites dairy and school; export one"):
        invoke("replay", tmp_path / "raw.csv", "--report", report)
    invoke(*export, "--site", "school", "--offset", "1d")
    assert invoke_json("replay", tmp_path / "raw.csv", "--report", report)["heat_kwh"] == pytest.approx(
        9 * HOUR_KWH, rel=2e-3
    )
    assert "shifted by +1 d" in document_text(report)


def test_a_time_without_the_site_that_is_asked_for(moved):
    with pytest.raises(InputError, match="has nothing of school"):
        invoke(
            "statement", "-c", moved.path, "--site", "school", "--from", "2026-01-15 12:00", "--to", "2026-01-15 13:00"
        )


def test_a_renamed_point_at_a_new_site_begins_its_statement_at_0(tmp_path):
    with SimulatedBox(tmp_path) as box:
        box.run_samples(20)
        box.site_name, box.point_names = "south", ["p0", "p1"]
        box.reload()
        box.run_samples(7)
    result = invoke_json("statement", "-c", box.site.path, "-o", tmp_path / "s.html")
    assert result["at_start"]["heat_kwh"] == pytest.approx(0, rel=1e-4)
    assert result["at_end"]["heat_kwh"] == pytest.approx(HOUR_KWH, rel=1e-4)


@pytest.mark.parametrize(("offset", "start", "end"), [("24h", "01:00", "05:00"), ("1470min", "01:30", "05:30")])
def test_an_offset_keeps_the_hours_of_pruned_time(tmp_path, offset, start, end):
    fill_store(site := make_site(tmp_path, site="keep_days = 0.01"), 50 * 3600, 60)
    close_past_periods(site)
    with create_store(site.state_dir) as store:
        while prune_store(store, site, JANUARY_MS + 50 * HOUR_MS, Alarms()):
            pass
        assert store.latest_pruned("p1").end_ms > JANUARY_MS + 30 * HOUR_MS
    command = "statement", "-c", site.path, "-o", tmp_path / "s.html"
    plain = invoke_json(*command, "--from", "2026-01-15 01:00", "--to", "2026-01-15 05:00")
    shifted = invoke_json(*command, "--offset", offset, "--from", f"2026-01-16 {start}", "--to", f"2026-01-16 {end}")
    for name in ("heat_kwh", "t_return_mean_c", "peak_60min_kw"):
        assert shifted[name] == pytest.approx(plain[name], rel=1e-9)


@pytest.mark.parametrize("is_corrected", [False, True])
def test_an_archive_that_has_arrived_is_not_sent_again_at_other_times(tmp_path, influxd, database, is_corrected):
    record_hours(site := make_site(tmp_path, more=influx_table(influxd.url, database)), 0, 2.5)
    run_forwarder(site)
    if is_corrected:  # while the box is offline, so the bucket keeps the first figures
        site.path.write_text(site.path.read_text().partition("[influx]")[0] + "supply_sensor.offset_k = 1")
        invoke("correct", "-c", site.path, "--from", "2026-01-15", "--reason", "offset", "--apply")
    invoke("finish", "-c", site.path, "-o", tmp_path / "a.zip", "--no-send")
    office = make_site(tmp_path / "office", more=influx_table(influxd.url, database))
    with pytest.raises(InputError, match="would count twice"):
        invoke("resend", tmp_path / "a.zip", "-c", office.path, "--offset", "3d")

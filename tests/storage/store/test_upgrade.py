"""Upgrades, with the release that had each format as the writer."""

import itertools
import json
import os
import shutil
import socket
import sqlite3
import struct
import subprocess
import sys
import time
from contextlib import closing

import pytest

from heatclamp.analysis import stored_totals
from heatclamp.common.alarms import Alarms
from heatclamp.config import HOUR_MS, load_site
from heatclamp.daemon.clock import Clock
from heatclamp.daemon.housekeeping import Housekeeping
from heatclamp.daemon.recorder import Recorder
from heatclamp.storage.recovery import StoreConnections
from heatclamp.storage.store import FORMAT_VERSION, read_header, read_store, upgrade_space_shortage
from heatclamp.storage.store.file_swap import old_stores

from prerequisites import RELEASE_0_1, RELEASE_0_2, RELEASE_0_3, ROOT, run_release
from scenarios import close_past_periods, drain_backlog, run_forwarder
from servers import ScriptedServer
from sites import (
    export_rows,
    fill_store,
    heatclamp,
    influx_table,
    invoke,
    invoke_json,
    latest_block,
    make_site,
    metering,
    stored_samples,
    wait_for_samples,
    wait_until,
)
from upgrades import compare_after_upgrade

# Thirty hours with a spike, which that release books; then the lines that it would send, and its totals.
WRITE_STORE_SCRIPT = """
import json, struct, sys
from pathlib import Path
import heatclamp.daemon.outbox as outbox, heatclamp.daemon.periods as periods, sites
plain = sites.simulated_records
def with_spike(*arguments):
    trace, rows = plain(*arguments)
    rows[500] = struct.pack("<f", 4.5 * struct.unpack_from("<f", rows[500])[0]) + rows[500][4:]
    return trace, rows
sites.simulated_records = with_spike
sites.fill(site := sites.load_site(Path(sys.argv[1])), 30 * 3600, step_s=10, load="steady")
with sites.Store.create(site.state_dir) as store:
    with store.transaction():
        periods.close_periods(store, "p1", site.general.zone)
    lines = [line for part in outbox.lines_between(store, "p1", 0, 2**62) for line in part]
    print(json.dumps([lines, store.latest("p1").state.totals.as_dict()]))
"""


ADD_SAMPLES_SCRIPT = """
import pathlib, sites
sites.fill(sites.load_site(pathlib.Path(sys.argv[1])), 600, 10, sites.JANUARY_MS + 31 * 3_600_000, "steady")
"""
# The daemon starts, the samples are made up, and all that they complete is closed and sent.
METER_AND_SEND_SCRIPT = """
import contextlib, dataclasses, pathlib, sites
from heatclamp.daemon import books, influx, service
site, start_ms = sites.load_site(pathlib.Path(sys.argv[1])), int(sys.argv[2])
site.state_dir.mkdir(exist_ok=True)
daemon = service.Daemon(site)
with contextlib.closing(daemon._connections):
    store = daemon._recorder.store()
    sites.fill(site, int(sys.argv[3]), 60, start_ms, "steady")
    with store.transaction():
        books.close_books(store, site, is_vouched=True)
    snapshot = dataclasses.replace(daemon.snapshot(), are_times_firm=True)
    influx.Forwarder(daemon._connections, influx.Influx(site.influx), daemon.alarms, lambda: snapshot).drain()
"""


@pytest.fixture(scope="module")
def written(tmp_path_factory, releases):
    site = make_site(tmp_path_factory.mktemp("written"))
    return site.state_dir, json.loads(run_release(releases[RELEASE_0_1], WRITE_STORE_SCRIPT, site.path))


@pytest.fixture
def old(tmp_path, written):
    """The site, the server, and the lines and totals as that release has them."""
    folder, (lines, totals) = written
    with ScriptedServer() as server:
        site = make_site(tmp_path, more=influx_table(server.url))
        shutil.copytree(folder, site.state_dir)
        yield site, server, lines, totals


def version(site):
    with closing(sqlite3.connect(site.state_dir / "heatclamp.sqlite")) as db:
        return db.execute("PRAGMA user_version").fetchone()[0]


def test_it_replays_to_its_totals_and_its_samples_go_out_as_they_would_have(old):
    site, server, lines, totals = old
    days = export_rows(site, "daily")
    assert version(site) == 1  # reading changes nothing
    run_forwarder(site)
    assert version(site) == FORMAT_VERSION
    assert export_rows(site, "daily") == days
    assert [line for line in server.accepted if line.startswith("heat,")] == lines
    assert latest_block(site).totals.as_dict() == totals
    as_recorded = invoke_json("replay", site.state_dir)
    assert as_recorded["agrees"] is True
    assert "spike" not in as_recorded["flags"]
    assert invoke_json("replay", site.state_dir, "-c", site.path)["flags"]["spike"] == 1


KILL_AT_STEP_SCRIPT = """
import os, pathlib, sys
from heatclamp.storage import store
steps = int(sys.argv[2])
def step(*_):
    global steps
    if (steps := steps - 1) < 0:
        os.kill(os.getpid(), 9)
sys.addaudithook(lambda event, _: event in ("os.rename", "sqlite3.connect") and step())
store.create_store(pathlib.Path(sys.argv[1]), step)
"""


@pytest.mark.long
def test_a_kill_at_any_step_leaves_a_whole_store_and_the_way_back(old, tmp_path):
    site, _, _, totals = old
    shutil.copytree(site.state_dir, original := tmp_path / "original")
    for steps in itertools.count(1):
        code = subprocess.run(
            [sys.executable, "-c", KILL_AT_STEP_SCRIPT, site.state_dir, str(steps)], check=False
        ).returncode
        with closing(StoreConnections(site.state_dir, alarms := Alarms())) as connections:
            assert connections.store(site, 0).latest_block("p1").totals.as_dict() == totals
        (kept,) = old_stores(site.state_dir)
        assert alarms.active() == {}
        assert len(stored_samples(site)) == 30 * 360 + 1
        assert kept.name[:8] == "format1-"
        assert stored_totals(kept, "p1").as_dict() == totals
        assert read_header(kept).is_backup  # which keeps the old release from sending the time in between
        if code != -9:
            break
        shutil.rmtree(site.state_dir)
        shutil.copytree(original, site.state_dir)
    assert code == 0
    assert steps > 8


def test_systemd_hears_of_the_progress(old):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(address := f"\0heatclamp-{os.getpid()}")
        heatclamp("run", "-c", old[0].path, "--duration", 0, env=os.environ | {"NOTIFY_SOCKET": "@" + address[1:]})
        messages = [systemd.recv(4096).decode() for _ in range(3)]
    assert messages[0] == "READY=1"  # the polling does not wait for it
    assert "upgrading the store" in messages[2]
    assert "EXTEND_TIMEOUT_USEC=" in messages[2]


def test_a_flipped_bit_in_an_old_sample_is_not_sent(old):
    site, server, lines, totals = old
    with closing(sqlite3.connect(site.state_dir / "heatclamp.sqlite")) as db, db:
        where = "WHERE block = 5 AND offset_ms = 100000"
        (record,) = db.execute(f"SELECT record FROM samples {where}").fetchone()
        db.execute(f"UPDATE samples SET record = ? {where}", [struct.pack("<f", 30) + record[4:]])
    drain_backlog(site)
    sent = {line.split()[-1] for line in server.accepted if line.startswith("heat,")}
    assert [index for index, line in enumerate(lines) if line.split()[-1] not in sent] == [4 * 360 + 10]
    assert latest_block(site).totals.heat_kwh == totals["heat_kwh"]


def test_its_periods_get_their_figures_before_their_samples_go(old):
    site, _, _, totals = old
    with closing(sqlite3.connect(site.state_dir / "heatclamp.sqlite")) as db, db:  # as that release prunes
        db.execute("DELETE FROM samples WHERE block <= 4")
        db.execute("UPDATE blocks SET pruned = 1 WHERE id <= 4")
    before = export_rows(site, "hourly")
    assert [row["t_return_mean_c"] for row in before[:4]] == [""] * 4
    assert export_rows(site, "daily")[0]["peak_60min_kw"] == ""
    assert [float(row["t_return_mean_c"]) for row in before[4:]] == pytest.approx([60] * 26, abs=0.05)

    site.path.write_text(site.path.read_text().replace("[site]", "[site]\nkeep_days = 0.3").partition("[influx]")[0])
    connections = StoreConnections(site.state_dir, Alarms())
    housekeeping = Housekeeping(Recorder(load_site(site.path), connections, Clock(), Alarms()), Alarms())
    with closing(connections):
        housekeeping.prune()
        housekeeping.add_missing_figures(60)
    with read_store(site.state_dir) as store:
        assert store.latest_pruned("p1").id > 20
        assert [period.figures is None for period in store.periods.between("p1", 0, 2**61)] == [True] * 4 + [False] * 27
    assert export_rows(site, "hourly") == before
    assert latest_block(site).totals.as_dict() == totals


@pytest.mark.long
@pytest.mark.parametrize(
    ("commit", "old_format", "seed"), [(RELEASE_0_2, 2, 0), (RELEASE_0_2, 2, 1), (RELEASE_0_3, 3, 0)]
)
def test_a_box_that_an_old_release_has_put_through_random_faults(tmp_path, releases, commit, old_format, seed):
    assert compare_after_upgrade(tmp_path, releases[commit], old_format, seed) >= {
        "corrected",
        "damaged",
        "renamed",
        "backlog",
    }


@pytest.mark.long
def test_a_store_that_release_0_2_has_taken_over_from_0_1(old, releases):
    site, server, lines, totals = old
    run_release(releases[RELEASE_0_2], ADD_SAMPLES_SCRIPT, site.path)
    days = export_rows(site, "daily")
    run_forwarder(site)
    assert version(site) == FORMAT_VERSION
    assert export_rows(site, "daily") == days
    assert invoke_json("replay", site.state_dir)["agrees"] is True
    assert [line for line in server.accepted if line.startswith("heat,")][: len(lines)] == lines
    assert latest_block(site).totals.samples == totals["samples"] + 61


def test_an_old_backup_fills_the_holes_of_an_upgraded_store(old, tmp_path):
    site, *_ = old
    invoke("backup", "-c", site.path, "-o", backup := tmp_path / "backup.sqlite")
    run_forwarder(site)
    rows = stored_samples(site)
    with closing(sqlite3.connect(site.state_dir / "heatclamp.sqlite")) as db, db:
        db.execute("UPDATE samples SET data = x'00' WHERE id IN (20, 21, 40)")
    assert invoke_json("restore", "-c", site.path, backup)["gone"] == []
    assert stored_samples(site) == rows


@pytest.mark.parametrize("fixture", ["v1", "v2"])
def test_an_old_backup_restores_into_an_empty_folder(tmp_path, fixture):
    shutil.copytree(ROOT / "tests/fixtures" / fixture, tmp_path, dirs_exist_ok=True)
    site, backup = load_site(tmp_path / "site.toml"), tmp_path / "heatclamp.sqlite"
    assert [event["kind"] for event in invoke_json("restore", "-c", site.path, backup)["gone"]] == ["restored"]
    restored, backed_up = invoke_json("replay", site.state_dir), invoke_json("replay", backup)
    assert version(site) == FORMAT_VERSION
    assert restored["agrees"] is True
    assert restored["heat_kwh"] == backed_up["heat_kwh"]
    assert restored["samples"] == 62
    assert invoke_json("verify", "-c", site.path)["reference_kwh"] == 258


async def test_on_a_full_disk_the_old_store_stays_and_samples_wait_until_there_is_room(old, monkeypatch):
    site, _, _, totals = old
    usage, before = shutil.disk_usage(site.state_dir), (site.state_dir / "heatclamp.sqlite").read_bytes()
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=100_000))
    assert "free 2 MiB more" in upgrade_space_shortage(site.state_dir)
    async with metering(site) as (_, daemon):
        await wait_until(lambda: "free 2 MiB more" in daemon.alarms.active().get("store", ""))
        await wait_until(lambda: daemon.health()["buffered"] > 10)
        assert invoke_json("status", "-c", site.path)["points"]["p1"]["heat_kwh"] == totals["heat_kwh"]
        assert (site.state_dir / "heatclamp.sqlite").read_bytes() == before
        monkeypatch.undo()
        await wait_until(lambda: "store" not in daemon.alarms.active())
        await wait_for_samples(site, 1)
    assert latest_block(site).cumulative_count - 30 * 360 - 1 >= daemon.poll_stats.polls - 1
    assert sum(path.stat().st_size for path in site.state_dir.glob("heatclamp.sqlite*")) < 2**20


@pytest.mark.long
def test_the_way_back_to_0_2_spoils_nothing_in_influxdb(tmp_path, releases, influxd, database):
    """The steps are those of docs/upgrade.md. Each release meters 30 hours, with an hour between them."""
    site = make_site(tmp_path, more=influx_table(influxd.url, database))
    start_ms = (int(time.time() * 1000) // HOUR_MS - 63) * HOUR_MS + 1_200_000

    def bucket_contents():
        return {
            (name, row["time"]): row["heat_kwh"]
            for name in ("heat", "heat_hourly", "heat_daily")
            for row in influxd.query(f"SELECT heat_kwh FROM {name}", database)
        }

    run_release(releases[RELEASE_0_2], METER_AND_SEND_SCRIPT, site.path, start_ms, 30 * 3600)
    fill_store(site, 32 * 3600, 60, start_ms + 30 * HOUR_MS + 60_000, "steady")
    close_past_periods(site)
    assert run_forwarder(site) == {}
    before, (kept,) = bucket_contents(), old_stores(site.state_dir)

    site.state_dir.rename(newer := tmp_path / "state-0.3")
    site.state_dir.mkdir()
    (newer / kept.name).rename(site.state_dir / "heatclamp.sqlite")
    run_release(releases[RELEASE_0_2], METER_AND_SEND_SCRIPT, site.path, int(time.time() * 1000) + 60_000, 26 * 3600)
    after = bucket_contents()
    assert {key: after[key] for key in before} == before
    assert sum(name == "heat_hourly" for name, _ in after.keys() - before.keys()) >= 25


def test_the_old_store_counts_as_a_backup_although_it_was_being_read_at_the_upgrade(old):
    site, *_ = old
    with closing(StoreConnections(site.state_dir, Alarms())) as connections, read_store(site.state_dir) as reader:
        reader.latest_block("p1")
        connections.store(site, 0)
        (kept,) = old_stores(site.state_dir)
        assert not read_header(kept).is_backup
    assert read_header(kept).is_backup
    assert list(site.state_dir.glob("format*")) == [kept]


def test_an_old_backup_does_not_undo_what_the_upgrade_has_joined(old, tmp_path):
    site, *_ = old
    with closing(sqlite3.connect(site.state_dir / "heatclamp.sqlite")) as db, db:
        db.execute("DELETE FROM samples WHERE block <= 9")
        db.execute("UPDATE blocks SET pruned = 1 WHERE id <= 9")
    invoke("backup", "-c", site.path, "-o", backup := tmp_path / "backup.sqlite")
    run_forwarder(site)
    with closing(sqlite3.connect(site.state_dir / "heatclamp.sqlite")) as db, db:
        db.execute("UPDATE samples SET data = x'00' WHERE id = 20")
    assert invoke_json("restore", "-c", site.path, backup)["gone"] == []
    with read_store(site.state_dir) as store:
        assert store.first_block("p1").id == 9
        assert len(store.monotonic_runs("p1")) == 1

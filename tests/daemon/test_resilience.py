"""Kills, signals, systemd, and disks that fail."""

import os
import resource
import signal
import socket
import sqlite3
import subprocess
import time
from pathlib import Path

import pytest

from heatclamp.common.alarms import Alarms
from heatclamp.common.errors import Failure
from heatclamp.config import DAY_MS, HOUR_MS
from heatclamp.daemon import acquisition
from heatclamp.daemon.service import Daemon
from heatclamp.storage.store import create_store, prune_store

from scenarios import kill_repeatedly, run_fleet
from servers import wait_for
from sites import (
    JANUARY_MS,
    export_rows,
    fill_store,
    flip_bit,
    heatclamp,
    heatclamp_json,
    influx_table,
    latest_block,
    make_site,
    metering,
    run_in_background,
    run_simulator,
    stored_samples,
    wait_for_samples,
    wait_until,
)


@pytest.mark.long
def test_kills_at_random_moments(tmp_path, influxd, database):
    assert kill_repeatedly(tmp_path, influxd, database, kills=8) > 0


@pytest.mark.long
def test_a_fleet_shares_one_influxdb(tmp_path, influxd, database):
    run_fleet(tmp_path, influxd, database, boxes=3)


def test_sigterm_loses_nothing_and_systemd_is_told(tmp_path):
    site = make_site(tmp_path)
    site.path.write_text(site.path.read_text().replace("commit_interval_s = 0.2", "commit_interval_s = 3600"))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd, run_simulator(site):
        systemd.bind(f"\0{(name := f'heatclamp-test-{os.getpid()}')}")
        systemd.settimeout(60)
        with run_in_background(
            "run", "-c", site.path, env=os.environ | {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "300000"}
        ) as daemon:
            assert [systemd.recv(99) for _ in range(12)] == [b"READY=1"] + [b"WATCHDOG=1"] * 11
            assert latest_block(site) is None
            daemon.terminate()
            assert daemon.wait(60) == 0
        while systemd.recv(99) != b"STOPPING=1":
            pass
    assert latest_block(site).totals.samples >= 5


def test_sighup_reloads_and_a_wrong_file_changes_nothing(tmp_path):
    site = make_site(tmp_path)
    text = site.path.read_text()
    with run_simulator(site), run_in_background("run", "-c", site.path, stderr=subprocess.PIPE) as daemon:
        assert "metering" in daemon.stderr.readline()
        wait_for(lambda: latest_block(site))
        site.path.write_text(text + "intervall_s = 1")
        daemon.send_signal(signal.SIGHUP)
        assert "not reloaded, the old settings stay" in daemon.stderr.readline()
        count = latest_block(site).cumulative_count
        wait_for(lambda: latest_block(site).cumulative_count > count + 5)
        site.path.write_text(text + "supply_sensor.offset_k = 10")
        daemon.send_signal(signal.SIGHUP)
        wait_for(lambda: latest_block(site).latest_values["sample"]["t_supply_c"] < 81)
    assert [round(stored_samples(site)[index]["t_supply_c"]) for index in (0, -1)] == [90, 80]
    assert latest_block(site).totals.missing_s == 0
    assert heatclamp_json("replay", site.state_dir)["agrees"]


def test_a_sighup_during_the_start_is_a_reload_once_that_is_possible(tmp_path):
    def is_sighup_blocked():
        blocked = Path(f"/proc/{daemon.pid}/status").read_text().partition("SigBlk:")[2].split()[0]
        return int(blocked, 16) == 1 << (signal.SIGHUP - 1)

    with run_in_background("run", "-c", make_site(tmp_path).path, "--duration", 1, stderr=subprocess.PIPE) as daemon:
        while not is_sighup_blocked():
            assert daemon.poll() is None
        daemon.send_signal(signal.SIGHUP)
        assert daemon.stderr.read().count("metering") == 2
        assert daemon.wait() == 0


def test_a_full_disk_is_ridden_out(tmp_path):
    site = make_site(tmp_path)
    with run_simulator(site), run_in_background("run", "-c", site.path, stderr=subprocess.PIPE) as daemon:
        daemon.stderr.readline()
        wait_for(lambda: latest_block(site))
        resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
        assert "store: cannot write" in daemon.stderr.readline()
        time.sleep(1)
        resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        assert "store: mended" in daemon.stderr.readline()
    totals = latest_block(site).totals
    assert totals.missing_s == 0
    assert totals.samples > 20
    assert heatclamp_json("replay", site.state_dir)["agrees"]


@pytest.fixture
def remount(tmp_path):
    """Gives a function that remounts the state directory."""
    (folder := tmp_path / "state").mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4m", "test", folder], capture_output=True).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    yield lambda option: subprocess.run(["mount", "-o", f"remount,{option}", folder], check=True)
    subprocess.run(["umount", "--lazy", folder], check=True)


async def test_starting_on_a_read_only_disk_with_a_bounded_buffer(tmp_path, remount, monkeypatch):
    monkeypatch.setattr(acquisition, "BUFFER_SAMPLES", 1)  # which leaves ten commits' worth and ten: 50
    fill_store(site := make_site(tmp_path, point="max_gap_s = 0.5"), 10, step_s=0.1)
    remount("ro")
    with pytest.raises(Failure, match="could not be stored"):
        await Daemon(site).run(0.3)
    async with metering(site) as (_, daemon):
        await wait_until(lambda: daemon.health()["dropped"] > 15)
        assert daemon.health()["buffered"] == 50
        await wait_until(lambda: "new samples are lost" in daemon.alarms.active()["store"])
        remount("rw")
        await wait_for_samples(site, 55)
        await wait_until(lambda: "store" not in daemon.alarms.active())
    rows = stored_samples(site)
    assert rows[151]["missing_s"] > rows[150]["missing_s"] == rows[101]["missing_s"]  # what was dropped is missing


def overwrite(path, offset, size=4096):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(b"\xa5" * size)


def garble_state(path):
    with sqlite3.connect(path) as db:
        for block_id, totals in db.execute("SELECT id, totals FROM all_blocks").fetchall():
            for table in ("blocks", "open_blocks"):
                db.execute(f"UPDATE {table} SET totals = ? WHERE id = ?", (flip_bit(totals, -2), block_id))
    db.close()


DAMAGE = {
    "header": lambda path: overwrite(path, 0),
    "pages": lambda path: overwrite(path, 4096, 40 * 4096),
    "cut off": lambda path: os.truncate(path, 6000),
    "empty": lambda path: os.truncate(path, 0),
    "content": garble_state,
}


@pytest.mark.parametrize("damage", DAMAGE)
async def test_a_corrupt_store_is_set_aside_and_the_totals_go_on(tmp_path, damage):
    fill_store(site := make_site(tmp_path), 3000, start_ms=int(time.time() * 1000) - 3 * HOUR_MS, load="steady")
    await Daemon(site).run(0)
    before = latest_block(site).totals
    DAMAGE[damage](path := site.state_dir / "heatclamp.sqlite")
    damaged = path.read_bytes()
    async with metering(site) as (_, daemon):
        await wait_until(lambda: "corrupt store" in daemon.alarms.active())
        await wait_for_samples(site, 3)
    (corrupt_file,) = site.state_dir.glob("corrupt-*.sqlite")
    assert corrupt_file.read_bytes() == damaged
    assert corrupt_file.name in daemon.alarms.active()["corrupt store"]
    after = latest_block(site).totals
    assert before.heat_kwh < after.heat_kwh < before.heat_kwh + 10
    assert after.heat_u95_kwh == pytest.approx(before.heat_u95_kwh, rel=0.03)
    hours_kwh = [float(hour["heat_kwh"]) for hour in export_rows(site, "hourly")]
    assert sum(hours_kwh) == pytest.approx(after.heat_kwh)
    assert hours_kwh[-1] < 10  # the present hour does not get the past
    assert heatclamp_json("replay", site.state_dir)["agrees"]


async def test_corruption_that_only_the_forwarder_meets(tmp_path, influxd, database):
    fill_store(site := make_site(tmp_path, more=influx_table(influxd.url, database)), 3000, load="steady")
    with create_store(site.state_dir) as store:
        store.db.execute("UPDATE samples SET data = x'00' WHERE first = 60")
    async with metering(site) as (_, daemon):
        await wait_until(lambda: "corrupt store" in daemon.alarms.active())
        await wait_until(lambda: influxd.query("SELECT * FROM heat", database))
    assert (
        influxd.query("SELECT last(heat_kwh) FROM heat", database)[0]["last"]
        == latest_block(site).totals.heat_kwh
        > 429
    )


def test_a_sample_takes_under_30_bytes(tmp_path):
    fill_store(site := make_site(tmp_path), 86_400)
    assert (site.state_dir / "heatclamp.sqlite").stat().st_size / 86_400 < 30


def prune_all(site, now_ms):
    alarms = Alarms()
    with create_store(site.state_dir) as store:
        while prune_store(store, site, now_ms, alarms):
            pass
        return store.find_block("p1", "NOT pruned").start_ms, alarms.active()


async def test_pruning_by_age_keeps_the_totals(tmp_path):
    site = make_site(tmp_path, site="keep_days = 1")
    fill_store(site, 3 * 86_400, step_s=20)
    before = heatclamp_json("report", "-c", site.path, "-o", tmp_path / "r.html", "--to", "2026-01-16 12:00")["points"][
        "p1"
    ]
    first_ms, alarms = prune_all(site, JANUARY_MS + 3 * DAY_MS)
    assert first_ms == JANUARY_MS + 2 * DAY_MS
    assert alarms == {}
    after = heatclamp_json("report", "-c", site.path, "-o", tmp_path / "r.html", "--to", "2026-01-16 12:00")["points"][
        "p1"
    ]
    assert after["heat_kwh"] == pytest.approx(before["heat_kwh"], rel=1e-4)
    assert after["heat_u95_kwh"] == pytest.approx(before["heat_u95_kwh"], rel=1e-4)
    replayed = heatclamp_json("replay", site.state_dir)
    assert replayed["agrees"] is True
    assert replayed["samples"] == 4321
    assert "pruned" in replayed["warnings"][0]


def test_pruning_by_size_takes_unsent_data_last_and_loudly(tmp_path):
    def site_with(mib):
        return make_site(
            tmp_path, site=f"keep_days = 0.01\nmax_store_mib = {mib}", more=influx_table("http://127.0.0.1:1")
        )

    fill_store(site := site_with(100), 12 * 3600, step_s=0.25)
    with create_store(site.state_dir) as store:
        sent = store.find_block("p1", "id = 3")
        store.uplink.set_sent("p1", sent.end, sent.cumulative_count)
    first_ms, alarms = prune_all(site, JANUARY_MS + DAY_MS)
    assert first_ms == JANUARY_MS + 3 * HOUR_MS  # old, but not yet sent
    assert alarms == {}
    first_ms, alarms = prune_all(site := site_with(1), JANUARY_MS + DAY_MS)
    assert JANUARY_MS + 7 * HOUR_MS < first_ms < JANUARY_MS + 11 * HOUR_MS
    assert "exist nowhere else" in alarms["pruning"]
    assert (site.state_dir / "heatclamp.sqlite").stat().st_size <= 2**20
    assert heatclamp_json("status", "-c", site.path)["backlog"] == (JANUARY_MS + 12 * HOUR_MS - first_ms) // 250 + 1


def test_a_backup_while_the_daemon_runs(tmp_path):
    fill_store(site := make_site(tmp_path), 3600)
    with run_simulator(site), run_in_background("run", "-c", site.path):
        wait_for(lambda: latest_block(site).cumulative_count > 3605)
        copy = heatclamp_json("backup", "-c", site.path, "-o", tmp_path)["file"]
    replayed = heatclamp_json("replay", copy)
    assert replayed["agrees"] is True
    assert replayed["samples"] > 3605
    assert "never replaces" in heatclamp("backup", "-c", site.path, "-o", copy, code=2).stderr


async def test_totals_outlive_the_loss_of_the_stores_file(tmp_path):
    fill_store(site := make_site(tmp_path), 100)
    await Daemon(site).run(0)
    before = latest_block(site).totals
    (site.state_dir / "heatclamp.sqlite").unlink()
    await (daemon := Daemon(site)).run(0)
    assert latest_block(site).totals.heat_kwh == before.heat_kwh
    assert "it was gone" in daemon.alarms.active()["corrupt store"]


def test_a_clock_far_ahead_prunes_nothing(tmp_path):
    fill_store(site := make_site(tmp_path), 10 * 3600, step_s=30)
    first_ms, alarms = prune_all(site, JANUARY_MS + 1000 * DAY_MS)
    assert first_ms == JANUARY_MS
    assert alarms == {}

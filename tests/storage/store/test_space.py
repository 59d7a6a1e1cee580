"""What the store writes and keeps, and what it says of its space."""

import os
import shutil
from contextlib import closing
from datetime import timedelta

import numpy as np
import pytest

from heatclamp.analysis import stored_totals
from heatclamp.common.alarms import Alarms
from heatclamp.config import DAY_MS, HOUR_MS, load_site, to_datetime
from heatclamp.daemon.service import Daemon
from heatclamp.simulators.loads import LOADS
from heatclamp.simulators.plant import Plant
from heatclamp.storage.accounting import Account, read_status
from heatclamp.storage.store import NewSamples, append_samples, create_store, estimate_space, prune_store, read_store
from heatclamp.storage.store.file_swap import old_stores

from box import HOUR_KWH, SAMPLES_PER_DAY, SimulatedBox
from prerequisites import ROOT
from scenarios import close_past_periods
from sites import (
    JANUARY_MS,
    export_rows,
    fill_store,
    heatclamp,
    heatclamp_json,
    influx_table,
    invoke,
    invoke_json,
    make_site,
    simulated_records,
    stored_samples,
)


def prune_all(site, now_ms=JANUARY_MS + 999 * DAY_MS):
    with create_store(site.state_dir) as store:
        while prune_store(store, site, now_ms, Alarms()):
            pass
        return store.sizes_bytes()[1]


def test_a_commit_of_ten_points_writes_about_three_pages(tmp_path):
    """450 MB a day are six pages a commit. Each sync takes one more, and all else that is written two."""
    (site := make_site(tmp_path, 10, interval_s=1)).state_dir.mkdir()
    records = {
        name: simulated_records(setup, Plant(setup.settings, LOADS["day"], seed=seed), range(320))[1]
        for seed, (name, setup) in enumerate(site.points.items())
    }
    with create_store(site.state_dir) as store:
        store.db.execute("PRAGMA wal_autocheckpoint = 0")
        blocks = dict.fromkeys(site.points)
        for start in range(0, 320, 5):
            if start == 10:  # once the table `recent` has its rows
                store.db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            times_ms = (JANUARY_MS + 1000 * np.arange(start, start + 5)).tolist()
            with store.transaction():
                for name, setup in site.points.items():
                    new_samples = NewSamples(
                        setup, store.setups.get_or_add(setup), times_ms, records[name][start : start + 5]
                    )
                    blocks[name] = next(append_samples(store, blocks[name], new_samples)).block
        pages = store.db.execute("PRAGMA wal_checkpoint").fetchone()[1]
    assert pages / 62 < 3.2


def test_the_uplinks_position_is_saved_now_and_then_but_before_any_sample_moves(tmp_path):
    with SimulatedBox(tmp_path) as box:
        box.run_samples(3, step_ms=1000)
        backlogs = []
        for _ in range(8):
            box.run_samples(1, step_ms=1000)
            backlogs.append(read_status(box.site)["backlog"])
        assert sorted(backlogs) == [0, 0, 1, 1, 2, 2, 3, 3]
        while not read_status(box.site)["backlog"]:
            box.run_samples(1, step_ms=1000)
        box.clock_error_ms = 5000
        box.run_samples(2, step_ms=1000)
        box.stop(is_clean=True)
        assert len(box.sample_times) == box.ledger_rows
        assert read_status(box.site)["backlog"] == 0


@pytest.mark.long
def test_what_outlives_pruning_takes_under_1_kb_an_hour_and_gives_the_same_hours(tmp_path):
    site = make_site(tmp_path, site="keep_days = 0.01", point="max_gap_s = 900")
    sizes = []
    for start_ms in (JANUARY_MS, JANUARY_MS + 4 * DAY_MS + 600_000):
        fill_store(site, 4 * 86_400, 600, start_ms, restart=False)
        close_past_periods(site)
        hours = export_rows(site, "hourly")
        sizes.append(prune_all(site))
        assert export_rows(site, "hourly")[:-2] == hours[:-2]
    assert (sizes[1] - sizes[0]) / 96 < 1000


@pytest.mark.parametrize("has_leapt", [False, True])
def test_within_a_pruned_day_each_hour_keeps_its_own_heat(tmp_path, has_leapt):
    with SimulatedBox(tmp_path, keep_days=0.1) as box:
        box.flow_m3h = lambda: box.rng.uniform(14.9999, 15.0001) / (2 if box.true_ms > JANUARY_MS + 36 * HOUR_MS else 1)
        box.run_samples(6)
        for error_ms in (10 * HOUR_MS, 0) if has_leapt else ():
            box.stop(is_clean=True, for_ms=1000)
            box.clock_error_ms = error_ms
            box.run_samples(20)
        for _ in range(8):  # it prunes a little at a time
            box.run_samples(SAMPLES_PER_DAY // 4)
            box.forward()
        box.stop(is_clean=True)
    with read_store(box.path) as store:
        block = store.next_in_time("p0", JANUARY_MS + 30 * HOUR_MS)
        assert block.pruned
        assert block.end_ms > JANUARY_MS + 41 * HOUR_MS
        assert len(store.monotonic_runs("p0")) == 1 + has_leapt
    for hour, share in ((30, 1), (40, 0.5)):
        start = to_datetime(JANUARY_MS + hour * HOUR_MS + 900_000)
        totals = stored_totals(box.path, "p0", start, start + timedelta(minutes=30))
        assert totals.heat_kwh == pytest.approx(share * HOUR_KWH / 2, rel=1e-4)


def test_pruning_keeps_a_reading_of_the_reference_meter_for_each_hour(tmp_path):
    fill_store(site := make_site(tmp_path, site="keep_days = 0.01"), 3 * 3600, 60)
    with create_store(site.state_dir) as store:
        store.references.add("p1", 1, [(JANUARY_MS + minute * 60_000, b"x") for minute in range(10, 181, 10)])
    prune_all(site)
    with read_store(site.state_dir) as store:
        assert [(row[1] - JANUARY_MS) // 60_000 for row in store.references.raw_readings("p1", 0, 2**61)] == [
            10,
            60,
            120,
            180,
        ]


def test_the_days_that_the_space_holds_are_those_that_pruning_leaves(tmp_path):
    fill_store(site := make_site(tmp_path, interval_s=1, site="max_store_mib = 2"), 2 * 86_400)
    prune_all(site, JANUARY_MS)
    with read_store(site.state_dir) as store:
        kept_days = (store.latest_block("p1").end_ms - store.latest_pruned("p1").end_ms) / DAY_MS
        assert estimate_space(site, store).raw_days == pytest.approx(kept_days, rel=0.2)
    assert f"holds about {read_status(site)['raw_days']} days" in invoke("status", "-c", site.path).stdout


async def test_a_backlog_is_warned_of_well_before_it_is_at_risk(tmp_path):
    site = make_site(tmp_path, interval_s=1, site="max_store_mib = 1", more=influx_table("http://127.0.0.1:1"))
    fill_store(site, 4 * 3600)
    assert read_status(site)["alarms"] == {}
    fill_store(site, 6 * 3600, start_ms=JANUARY_MS + 4 * HOUR_MS + 1000, restart=False)
    assert "over half" in read_status(site)["alarms"]["store filling"]
    daemon = Daemon(site)
    with closing(daemon._connections):
        daemon._housekeeping.prune()
    assert list(daemon.alarms.active()) == ["store filling"]
    assert "unsent ones take over half" in " ".join(heatclamp("check", "-c", site.path, code=1).stdout.split())


def test_on_a_full_disk_the_store_from_before_the_upgrade_goes_before_any_sample(tmp_path, monkeypatch):
    shutil.copy(ROOT / "tests/fixtures/v2/site.toml", tmp_path)
    (site := load_site(tmp_path / "site.toml")).state_dir.mkdir()
    shutil.copy(ROOT / "tests/fixtures/v2/heatclamp.sqlite", site.state_dir)
    prune_all(site, JANUARY_MS)
    (kept,) = old_stores(site.state_dir)
    usage = shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=0) if kept.exists() else usage)
    prune_all(site, JANUARY_MS)
    with read_store(site.state_dir) as store:
        assert not kept.exists()
        assert store.latest_pruned("dryer") is None


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root, to give a folder to another user")
async def test_a_store_that_root_has_put_in_place_is_named_as_the_cause(tmp_path):
    fill_store(site := make_site(tmp_path), 10)
    shutil.chown(site.state_dir, "nobody")
    message = (
        f"heatclamp.sqlite belongs to root, so nobody cannot write to it; run `sudo chown -R nobody: {site.state_dir}`"
    )
    assert read_status(site)["alarms"] == {"store": message}
    assert ["failure", "store", message] in [
        list(finding.values()) for finding in heatclamp_json("check", "-c", site.path, code=1)["findings"]
    ]

    def refused():
        raise PermissionError

    await (daemon := Daemon(site))._write(refused)
    assert daemon.alarms.active()["store"].startswith(message)
    shutil.chown(site.state_dir / "heatclamp.sqlite", "nobody")
    assert read_status(site)["alarms"] == {}


def test_a_reader_is_not_misled_by_a_block_that_is_pruned_under_it(tmp_path, monkeypatch):
    fill_store(site := make_site(tmp_path, site="keep_days = 0.01"), 2 * 3600 + 60, 60, load="steady")
    with read_store(site.state_dir) as store:
        read = store.samples.read
        monkeypatch.setattr(store.samples, "read", lambda *arguments: (read(*arguments), prune_all(site))[0])
        totals = Account(store, store.latest_block("p1")).totals_at(JANUARY_MS + 1_800_000)
    assert totals.heat_kwh == pytest.approx(HOUR_KWH / 2, rel=0.01)


@pytest.mark.parametrize(("free_bytes", "count"), [(2**20, 4 * 3600 + 1), (150_000, 3600 + 1)])
def test_a_salvage_on_a_tight_disk_takes_what_fits_and_says_what_does_not(tmp_path, monkeypatch, free_bytes, count):
    fill_store(site := make_site(tmp_path), 4 * 3600)
    with create_store(site.state_dir) as store:
        store.db.execute("UPDATE checkpoints SET crc = 1 WHERE block = 1")
    usage = shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=free_bytes))
    gone = invoke_json("restore", "-c", site.path)["gone"]
    assert len(stored_samples(site)) == count
    assert any("no room" in event["text"] for event in gone) == (count < 4 * 3600)

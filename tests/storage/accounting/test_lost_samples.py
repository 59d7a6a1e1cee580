"""Totals beside samples that are pruned or lost. The box meters 515.18 kW with 15 m³/h, every ten minutes."""

import shutil
import sqlite3
from contextlib import closing
from unittest import mock

import pytest

from heatclamp.config import HOUR_MS, format_iso
from heatclamp.storage.accounting import Account, figures_between, read_status
from heatclamp.storage.recovery import restore_store
from heatclamp.storage.store import read_store

from box import HOUR_KWH, INTERVAL_MS, SimulatedBox
from sites import JANUARY_MS, export_rows, invoke


def damage_store(box, change, *values):
    """The daemon finds the damage when it starts again."""
    box.stop(is_clean=True, for_ms=1000)
    with closing(sqlite3.connect(box.path)) as db, db:
        assert db.execute(f"UPDATE {change}", values).rowcount
    box.run_samples(1)


def correct_by_a_quarter(box, start_ms, end_ms):
    box.error_percent = 25
    box.write_site()
    invoke(
        "correct",
        "-c",
        box.site.path,
        "--from",
        format_iso(start_ms),
        "--to",
        format_iso(end_ms),
        "--reason",
        "high",
        "--apply",
    )


def hours_of_heat(box):
    return [float(row["heat_kwh"]) / HOUR_KWH for row in export_rows(box.site, "hourly")]


def figures_from_samples(box, start_ms, end_ms):
    with read_store(box.site.state_dir) as store:
        return figures_between(Account(store, store.latest_block("p0")), start_ms, end_ms, ())


@pytest.fixture
def pruned(tmp_path):
    """Nine hours, of which the last five or so still have their samples."""
    with SimulatedBox(tmp_path, keep_days=0.2) as box:
        for _ in range(9):  # it prunes a little at a time
            box.run_samples(6)
        yield box


@pytest.fixture
def with_lost_samples(tmp_path):
    """Five hours, without the samples from 02:20 to 02:40."""
    with SimulatedBox(tmp_path) as box:
        with mock.patch("heatclamp.storage.store.tables.samples.MAX_CHUNK_SAMPLES", 1):
            box.run_samples(30)
        time_ms = "last_ms + (SELECT start_ms FROM blocks WHERE id = block)"
        hole_ms = JANUARY_MS + 14 * INTERVAL_MS, JANUARY_MS + 16 * INTERVAL_MS
        damage_store(box, f"samples SET data = zeroblob(15) WHERE {time_ms} BETWEEN ? AND ?", *hole_ms)
        yield box


def test_figures_may_begin_anywhere_between_two_samples(tmp_path):
    with SimulatedBox(tmp_path) as box:
        box.run_samples(24)
        starts_ms = [JANUARY_MS + HOUR_MS + step * INTERVAL_MS + 200_000 for step in range(7)]
        volumes_m3 = [figures_from_samples(box, at_ms, at_ms + HOUR_MS).volume_m3 for at_ms in starts_ms]
    assert volumes_m3 == pytest.approx([15] * 7, rel=1e-4)


def test_two_lost_hours_are_made_again_although_older_samples_are_pruned(pruned):
    assert pruned.recorder.store().latest_pruned("p0")
    lost_ms = JANUARY_MS + 6 * HOUR_MS, JANUARY_MS + 7 * HOUR_MS
    damage_store(pruned, "periods SET totals = '' WHERE span = 'hour' AND start_ms IN (?, ?)", *lost_ms)
    assert "corrupt store" in pruned.daemon.alarms.active()
    assert read_status(pruned.site)["points"]["p0"]["events"] == []
    assert hours_of_heat(pruned)[6:8] == pytest.approx([1, 1], rel=1e-5)


def test_figures_count_nothing_for_the_time_of_lost_samples(with_lost_samples):
    figures = figures_from_samples(with_lost_samples, JANUARY_MS + 2 * HOUR_MS, JANUARY_MS + 3 * HOUR_MS)
    assert figures.volume_m3 == pytest.approx(15 * 20 / 60, rel=1e-4)  # 02:00 to 02:10, and 02:50 to 03:00
    assert figures.power_60min is None


def test_a_correction_leaves_the_energy_of_lost_samples_as_it_was(with_lost_samples):
    correct_by_a_quarter(with_lost_samples, JANUARY_MS + HOUR_MS, JANUARY_MS + 4 * HOUR_MS)
    assert hours_of_heat(with_lost_samples)[1:5] == pytest.approx([0.8, 40 / 60 + 0.8 * 20 / 60, 0.8, 1], rel=1e-4)


def test_the_time_between_a_backup_and_its_restore_is_exported_hour_by_hour(tmp_path):
    with SimulatedBox(tmp_path) as box:
        box.run_samples(9)
        invoke("backup", "-c", box.site.path, "-o", backup := tmp_path / "backup.sqlite")
        box.stop(is_clean=False, for_ms=4 * HOUR_MS)
        shutil.rmtree(box.site.state_dir)
        restore_store(box.site, backup, False, box.true_ms, lambda _: None)
        box.run_samples(6)
        rows = export_rows(box.site, "hourly")
    assert [float(row["missing_s"]) for row in rows[2:5]] == pytest.approx([3600] * 3)
    assert [row["flags"] for row in rows[2:5]] == ["restored"] * 3

"""Damage costs only what was damaged. Each box has three days at 515.18 kW that InfluxDB has not had yet."""

import sqlite3
from contextlib import closing

import pytest

from heatclamp.config import HOUR_MS, format_iso
from heatclamp.storage.accounting import read_status
from heatclamp.storage.store import read_store

from box import HOUR_KWH, SAMPLES_PER_DAY, SimulatedBox
from sites import JANUARY_MS, export_rows, flip_bit, heatclamp, invoke, invoke_json, stored_samples

COUNT = 3 * SAMPLES_PER_DAY * 5


@pytest.fixture
def box(tmp_path):
    with SimulatedBox(tmp_path) as box:
        box.flow_m3h = lambda: box.rng.uniform(14.998, 15.002)
        box.influx_response = lambda lines: (503, {}, "")
        for _ in range(5):
            box.run_samples(COUNT // 5, commits=False, step_ms=120_000)
            box.run_samples(0)
        box.stop(is_clean=True, for_ms=1000)
        box.influx_response = None
        yield box


def sql(box, query, *values):
    with closing(sqlite3.connect(box.path)) as db, db:
        return db.execute(query, values).fetchall()


def overwrite(box, offset, data):
    with box.path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


def offset_of_samples(box, block):
    ((data,),) = sql(box, "SELECT data FROM samples WHERE block = ?", block)
    return box.path.read_bytes().index(data)


def damage_page_of_samples(box, block):
    overwrite(box, offset_of_samples(box, block) // 4096 * 4096, b"\xa5" * 4096)


def flip_a_bit(box, offset):
    overwrite(box, offset, flip_bit(box.path.read_bytes()[offset : offset + 1], 0))


def events(box):
    return read_status(box.site)["points"]["p0"]["events"]


def assert_accounts_are_complete(box):
    days = [float(row["heat_kwh"]) for row in export_rows(box.site, "daily")]
    assert days[1:3] == pytest.approx([24 * HOUR_KWH] * 2, rel=1e-4)
    assert list(box.bucket_values("heat_daily").values()) == pytest.approx(days[:3])
    assert read_status(box.site)["points"]["p0"]["heat_kwh"] == pytest.approx(box.ledger_kwh, rel=1e-4)
    assert "corrupt store" in box.daemon.alarms.active()
    assert invoke_json("replay", box.site.state_dir)["agrees"]


@pytest.mark.parametrize("keep_days", [400, 1])
def test_a_bad_page_costs_only_its_samples_and_their_times_are_told(box, keep_days):
    times_ms = {row["time_ms"] for row in stored_samples(box.site, "p0")}
    damage_page_of_samples(box, 30)
    box.keep_days = keep_days
    box.write_site()
    box.run_samples(1)
    gone_ms = sorted(times_ms - {at_ms for _, at_ms in box.sample_times})
    assert 0 < len(gone_ms) <= 4096 / 4  # each has four bytes that do not compress
    (event,) = read_status(box.site)["points"]["p0"]["events"]
    assert event["start"] == format_iso(gone_ms[0] - 120_000)
    assert event["end"] == format_iso(gone_ms[-1] + 120_000)
    box.run_samples(1)
    assert_accounts_are_complete(box)


def test_a_flipped_bit_in_a_sample_fails_the_backup_and_is_repaired(box):
    flip_a_bit(box, offset_of_samples(box, 30) + 40)
    failed = heatclamp("backup", "-c", box.site.path, "-o", box.folder / "backup.sqlite", code=1)
    assert "is damaged" in failed.stderr
    assert not (box.folder / "backup.sqlite").exists()
    box.run_samples(1)
    powers_kw = list(box.bucket_values("heat", "power_kw").values())
    assert powers_kw == pytest.approx([HOUR_KWH] * (COUNT + 1), rel=2e-4)
    assert events(box) == []
    assert_accounts_are_complete(box)


@pytest.mark.long
@pytest.mark.parametrize("offset", [0, 16, 18, 19, 20, 21, 47, 59, 62, 63, 69])
def test_a_flipped_bit_in_the_header_loses_nothing(box, offset):
    overwrite(box, offset, bytes([box.path.read_bytes()[offset] ^ 4 << (offset == 47)]))
    box.run_samples(1)
    assert len(box.sample_times) == COUNT + 1
    assert_accounts_are_complete(box)


@pytest.mark.parametrize(
    "change",
    [
        "periods SET totals = substr(totals, 2) WHERE id = 9",
        "periods SET totals = at_end WHERE span = 'day'",
        "checkpoints SET state = substr(state, 2) WHERE block IN (9, 10)",
        "periods SET end_ms = end_ms + 4096 WHERE id = 9",
        "setups SET json = replace(json, '99.0', '98.0')",
        "blocks SET start_ms = start_ms + 64 WHERE id = 9",
        "open_blocks SET id = 999",
    ],
)
def test_a_damaged_row_is_made_again(box, change):
    sql(box, f"UPDATE {change}")
    box.run_samples(1)
    assert list(box.bucket_values("heat_hourly").values())[1:72] == pytest.approx([HOUR_KWH] * 71, rel=1e-4)
    assert_accounts_are_complete(box)


def test_files_that_are_deleted_under_the_daemon_are_written_again_by_the_next_commit(box):
    box.run_samples(1)
    for path in box.site.state_dir.iterdir():
        path.unlink()
    box.run_samples(1)
    assert "deleted" in box.daemon.alarms.active()["corrupt store"]
    box.stop(is_clean=False)
    assert invoke_json("replay", box.site.state_dir)["samples"] == COUNT + 2


def test_restore_fills_the_holes_from_a_backup_and_keeps_what_is_newer(box):
    invoke("backup", "-c", box.site.path, "-o", backup := box.folder / "backup.sqlite")
    box.run_samples(SAMPLES_PER_DAY)
    box.stop(is_clean=True)
    damage_page_of_samples(box, 30)
    assert invoke_json("restore", "-c", box.site.path, backup)["gone"] == []
    result = invoke_json("replay", box.site.state_dir)
    assert result["agrees"] is True
    assert result["samples"] == COUNT + SAMPLES_PER_DAY


def test_restore_fills_the_holes_that_a_salvage_has_left(box):
    invoke("backup", "-c", box.site.path, "-o", backup := box.folder / "backup.sqlite")
    before = stored_samples(box.site, "p0")
    damage_page_of_samples(box, 30)
    box.run_samples(1)
    box.stop(is_clean=True)
    assert len(stored_samples(box.site, "p0")) < COUNT
    invoke("restore", "-c", box.site.path, backup)
    assert stored_samples(box.site, "p0")[:COUNT] == before
    assert invoke_json("replay", box.site.state_dir)["agrees"]


@pytest.mark.parametrize("first", [2, 4])
def test_after_a_kill_damage_to_the_newest_samples_leaves_their_energy_in_the_totals(tmp_path, first):
    with SimulatedBox(tmp_path) as box:
        for _ in range(5):
            box.run_samples(1, step_ms=60_000)
        box.stop(is_clean=False, for_ms=1000)
        sql(box, "UPDATE recent SET data = zeroblob(20) WHERE block AND first = ?", first)
        kwh = box.ledger_kwh
        box.run_samples(1)
        assert box.ledger_kwh == kwh
        assert len(stored_samples(box.site, "p0")) == 5
        assert len(events(box)) == 1
        assert read_status(box.site)["points"]["p0"]["heat_kwh"] == pytest.approx(4 / 60 * HOUR_KWH, rel=1e-4)
        assert invoke_json("replay", box.site.state_dir)["agrees"]


def test_without_the_checkpoint_after_the_pruned_blocks_all_samples_and_totals_stay(box):
    box.keep_days = 1
    box.write_site()
    for _ in range(3):
        box.run_samples(1)
    box.stop(is_clean=True, for_ms=1000)
    count = len(stored_samples(box.site, "p0"))
    sql(box, "UPDATE checkpoints SET state = x'00' WHERE block IN (SELECT id FROM blocks WHERE pruned)")
    box.run_samples(0)
    assert [event["text"][:24] for event in events(box)] == ["a checkpoint was damaged"]
    assert len(stored_samples(box.site, "p0")) >= count - 30  # an hour more may be pruned
    assert_accounts_are_complete(box)


def test_a_backup_does_not_undo_what_pruning_has_joined(box):
    invoke("backup", "-c", box.site.path, "-o", backup := box.folder / "backup.sqlite")
    box.keep_days = 1
    box.write_site()
    for _ in range(3):
        box.run_samples(1)
    box.stop(is_clean=True, for_ms=1000)
    hours = export_rows(box.site, "hourly")
    damage_page_of_samples(box, 65)
    invoke("restore", "-c", box.site.path, backup)
    with read_store(box.path) as store:
        assert len(store.monotonic_runs("p0")) == 1
        assert store.first_block("p0").span_ms > 20 * HOUR_MS
    assert export_rows(box.site, "hourly") == hours


@pytest.mark.parametrize(
    ("lost_hour", "loses_blocks"), [(2, False), (3, False), (4, False), (2, True), (3, True), (5, True)]
)
def test_a_lost_hour_never_goes_out_under_the_sites_other_name(tmp_path, lost_hour, loses_blocks):
    with SimulatedBox(tmp_path) as box:
        box.run_samples(21)
        box.site_name = "south"  # in the middle of hour 3
        box.reload()
        box.run_samples(27)
        box.stop(is_clean=True, for_ms=1000)
        sent, start_ms = set(box.bucket_values("heat_hourly")), JANUARY_MS + lost_hour * HOUR_MS
        sql(box, "UPDATE periods SET totals = '' WHERE span = 'hour' AND start_ms = ?", start_ms)
        if loses_blocks:
            for table, key in (("samples", "block"), ("recent", "block"), ("checkpoints", "block"), ("blocks", "id")):
                within = "SELECT id FROM blocks WHERE start_ms >= ?1 AND start_ms < ?1 + 3600000"
                sql(box, f"DELETE FROM {table} WHERE {key} IN ({within})", start_ms)
        box.accepted_lines.clear()
        box.run_samples(1)
        resent = {key for key in box.bucket_values("heat_hourly") if key[1] == start_ms}
        assert resent <= sent
        assert resent or loses_blocks

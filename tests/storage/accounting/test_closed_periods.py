"""No clock, name or restore may change a closed hour or day. The box meters 515.18 kW throughout."""

import shutil
import sqlite3
from contextlib import closing

import pytest

from heatclamp.config import DAY_MS, HOUR_MS
from heatclamp.storage.accounting import read_status
from heatclamp.storage.recovery import restore_store

from box import HOUR_KWH, SAMPLES_PER_DAY, SimulatedBox
from random_faults import run_random_faults
from sites import export_rows, heatclamp, invoke, invoke_json


@pytest.fixture
def box(tmp_path):
    """After four days, of which three are whole."""
    with SimulatedBox(tmp_path) as box:
        box.run_samples(4 * SAMPLES_PER_DAY)
        assert list(box.bucket_values("heat_daily").values())[1:] == pytest.approx([24 * HOUR_KWH] * 3, rel=1e-5)
        yield box


def closed_periods(box):
    days = {row["start"]: float(row["heat_kwh"]) for row in export_rows(box.site, "daily")[:4]}
    return days, box.bucket_values("heat_daily"), box.bucket_values("heat_hourly")


def assert_unchanged_and_whole(box, before):
    for old, new in zip(before, closed_periods(box), strict=True):
        assert old == {key: new[key] for key in old}
    assert read_status(box.site)["points"]["p0"]["heat_kwh"] == pytest.approx(box.ledger_kwh, rel=1e-5)
    for what in ("hourly", "daily"):
        assert sum(float(row["heat_kwh"]) for row in export_rows(box.site, what)) == pytest.approx(box.ledger_kwh, 1e-5)


@pytest.mark.long
@pytest.mark.parametrize("error_ms", [-3 * DAY_MS, -HOUR_MS, 3 * DAY_MS, 3650 * DAY_MS])
def test_a_clock_that_is_wrong_for_three_seconds_leaves_no_trace(box, error_ms):
    before, box.clock_error_ms = closed_periods(box), error_ms
    box.run_samples(3, step_ms=1000)
    assert "clock" in box.daemon.alarms.active()
    box.clock_error_ms = 0
    box.run_samples(SAMPLES_PER_DAY)
    assert_unchanged_and_whole(box, before)
    assert list(box.bucket_values("heat_daily").values())[1:] == pytest.approx([24 * HOUR_KWH] * 4, rel=1e-5)
    assert "clock" not in box.daemon.alarms.active()


def test_a_boot_with_an_old_date_books_after_the_last_known_time_and_keeps_its_alarm(box):
    before, last_ms = closed_periods(box), box.true_ms
    box.stop(is_clean=True, for_ms=HOUR_MS)
    box.clock_error_ms, box.boot_ms = -3 * DAY_MS, box.true_ms
    sent = len(box.accepted_lines)
    box.run_samples(40, step_ms=30_000)
    assert "behind the last known time" in box.daemon.alarms.active()["clock"]
    samples = [(text, at_ms) for head, text, at_ms in box.accepted_lines[sent:] if head.startswith("heat,")]
    assert len(samples) == 40
    assert all("clock_doubtful" in text and at_ms > last_ms for text, at_ms in samples)
    box.clock_error_ms = 0
    box.run_samples(SAMPLES_PER_DAY)
    assert_unchanged_and_whole(box, before)
    assert "clock_doubtful" in export_rows(box.site, "daily")[4]["flags"]
    assert "clock" not in box.daemon.alarms.active()


@pytest.mark.long
@pytest.mark.parametrize("hours_ahead", [1, 12])
def test_a_clock_that_leaps_and_comes_back_does_not_lock_the_true_time_out(box, hours_ahead):
    before, box.clock_error_ms = closed_periods(box), 365 * DAY_MS
    box.run_samples(6 * hours_ahead)
    box.clock_error_ms = 0
    box.run_samples(3 * SAMPLES_PER_DAY)
    box.stop(is_clean=True)
    assert_unchanged_and_whole(box, before)
    yesterday_ms = box.true_ms // DAY_MS * DAY_MS - DAY_MS - HOUR_MS  # midnight in Vienna
    assert box.bucket_values("heat_daily")["point=p0,site=north", yesterday_ms] == pytest.approx(
        24 * HOUR_KWH, rel=1e-5
    )


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_restored_backup_overwrites_nothing_that_is_newer(box, by_hand):
    invoke("backup", "-c", box.site.path, "-o", backup := box.folder / "backup.sqlite")
    box.run_samples(3 * SAMPLES_PER_DAY + 30)
    box.stop(is_clean=False, for_ms=HOUR_MS)
    days, hours = box.bucket_values("heat_daily"), box.bucket_values("heat_hourly")
    shutil.rmtree(box.site.state_dir)
    if by_hand:
        box.site.state_dir.mkdir()
        shutil.copy(backup, box.path)
    else:
        restore_store(box.site, backup, False, box.true_ms, lambda _: None)
    box.run_samples(2 * SAMPLES_PER_DAY)
    assert days.items() < box.bucket_values("heat_daily").items()
    assert hours.items() < box.bucket_values("heat_hourly").items()
    assert min(box.bucket_values("heat_hourly").values()) > 0
    assert "the total went back" in " ".join(invoke("status", "-c", box.site.path).stdout.split())


def test_restore_keeps_a_sound_store_unless_it_is_told_to_replace_it(box):
    invoke("backup", "-c", box.site.path, "-o", backup := box.folder / "backup.sqlite")
    backed_up_kwh = box.ledger_kwh
    box.run_samples(SAMPLES_PER_DAY)
    box.stop(is_clean=True)
    assert not invoke_json("restore", "-c", box.site.path, backup)["changed"]
    assert "is no backup" in heatclamp("restore", "-c", box.site.path, box.folder / "none", code=2).stderr
    heatclamp("restore", "-c", box.site.path, box.site.path, code=2)
    assert read_status(box.site)["points"]["p0"]["heat_kwh"] == pytest.approx(box.ledger_kwh, rel=1e-5)
    result = invoke_json("restore", "-c", box.site.path, backup, "--replace")
    assert "the total went back" in result["gone"][0]["text"]
    kept_as = result["kept_as"]
    assert read_status(box.site)["points"]["p0"]["heat_kwh"] == pytest.approx(backed_up_kwh, rel=1e-5)
    assert invoke_json("replay", box.site.state_dir / kept_as)["heat_kwh"] == pytest.approx(box.ledger_kwh, 1e-5)


def test_a_renamed_point_closes_its_last_day_and_hands_its_totals_on(box):
    box.point_names.append("dryer")
    box.reload()
    box.last_kw = None
    box.run_samples(2 * SAMPLES_PER_DAY)
    old_days = [kwh for (tags, _), kwh in box.bucket_values("heat_daily").items() if "p0" in tags]
    points = read_status(box.site)["points"]
    assert len(old_days) == 5
    assert sum(old_days) == pytest.approx(points["p0"]["heat_kwh"])
    assert points["dryer"]["heat_kwh"] == pytest.approx(box.ledger_kwh, rel=1e-5)
    assert (
        sum(box.bucket_values("heat_daily").values()) < box.ledger_kwh
    )  # what is taken over is in no day of the new name


def test_periods_keep_the_name_that_the_site_had(box):
    box.site_name = "south"
    box.reload()
    box.run_samples(2 * SAMPLES_PER_DAY)
    box.stop(is_clean=True)
    days = box.bucket_values("heat_daily")
    invoke("resend", "-c", box.site.path)
    assert box.bucket_values("heat_daily") == days
    assert [tags[-5:] for tags, _ in days] == ["north"] * 5 + ["south"] * 2  # the fifth ends at the change


# A replacement in the bucket; a damaged view; bytes that pass for text; periods lost ahead of the clock, within a
# restore, and with their name.
@pytest.mark.long
@pytest.mark.parametrize("seed", [5, 123, 395, 147, 252, 364])
def test_faults_at_random(tmp_path, seed):
    assert run_random_faults(tmp_path / "box", seed, 25).total() == 25


def test_a_period_whose_row_and_setup_are_lost_does_not_come_back_under_the_sites_new_name(box):
    box.site_name, box.error_percent = "south", 5
    box.reload()
    box.run_samples(SAMPLES_PER_DAY)
    box.stop(is_clean=True, for_ms=1000)
    days, hours = box.bucket_values("heat_daily"), box.bucket_values("heat_hourly")
    lost_ms = list(days)[1][1]
    with closing(sqlite3.connect(box.path)) as db, db:
        db.execute("UPDATE setups SET json = 'x' WHERE json LIKE '%north%'")
        db.execute("DELETE FROM periods WHERE end_ms = ?", (lost_ms + DAY_MS,))
    box.run_samples(1)
    assert "corrupt store" in box.daemon.alarms.active()
    assert box.bucket_values("heat_daily").keys() == days.keys()
    assert all(at_ms > lost_ms + DAY_MS for _, at_ms in box.bucket_values("heat_hourly").keys() - hours.keys())

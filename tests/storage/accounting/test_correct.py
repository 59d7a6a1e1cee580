"""A flow meter that turns out to read 5 % high, so that the true heat is the recorded one over 1.05."""

import pytest

from heatclamp.config import HOUR_MS

from box import HOUR_KWH, SAMPLES_PER_DAY, SimulatedBox
from sites import JANUARY_MS, export_rows, heatclamp, invoke, invoke_json

WHEN = "--from", "2026-01-16 12:00", "--to", "2026-01-18", "--reason", "<b>reads</b> high"
DAYS_H = [24, 12 + 12 / 1.05, 24 / 1.05, 24]  # from the 15th, as hours at the recorded power
DAYS_H[0] -= 7 / 6  # recording began at 01:10 in Vienna


@pytest.fixture
def box(tmp_path):
    with SimulatedBox(tmp_path) as box:
        box.run_samples(4 * SAMPLES_PER_DAY)
        box.error_percent = 5
        box.write_site()
        yield box


def days_h(box):
    return [float(row["heat_kwh"]) / HOUR_KWH for row in export_rows(box.site, "daily")[:4]]


def output_text(result):
    return " ".join((result.stdout + result.stderr).split())


def test_old_figures_say_that_the_settings_have_changed(box):
    site, report = ("-c", box.site.path), box.folder / "report.html"
    assert "flow_meter.curve" in output_text(invoke("status", *site))
    assert "flow_meter.curve" in output_text(invoke("export", *site, "--what", "daily"))
    invoke("report", *site, "-o", report)
    assert "flow_meter.curve" in report.read_text()


def test_nothing_changes_without_apply(box):
    before = days_h(box)
    preview = invoke_json("correct", "-c", box.site.path, *WHEN)
    assert [preview[when]["heat_kwh"] / HOUR_KWH for when in ("before", "after")] == pytest.approx(
        [36, 36 / 1.05], 1e-5
    )
    assert days_h(box) == before


@pytest.mark.parametrize("is_running", [True, False])
def test_a_correction_shows_everywhere_and_keeps_the_old_figures(box, is_running):
    if not is_running:
        box.stop(is_clean=True)
    site, report = ("-c", box.site.path), box.folder / "report.html"
    invoke("correct", *site, *WHEN, "--apply")
    box.error_percent = 0  # as the daemon still has it
    box.run_samples(int(is_running))

    assert days_h(box) == pytest.approx(DAYS_H, rel=1e-5)
    assert [kwh / HOUR_KWH for kwh in box.bucket_values("heat_daily").values()] == pytest.approx(DAYS_H, rel=1e-5)
    hours = box.bucket_values("heat_hourly")
    noon = [hours["point=p0,site=north", JANUARY_MS + hour * HOUR_MS] / HOUR_KWH for hour in (34, 35)]
    assert noon == pytest.approx([1, 1 / 1.05], rel=1e-5)
    old_kwh = box.bucket_values("heat_daily", "heat_uncorrected_kwh")
    assert list(old_kwh.values()) == pytest.approx([24 * HOUR_KWH] * 2, rel=1e-5)
    assert [row["flags"] for row in export_rows(box.site, "daily")[:4]] == ["", "corrected", "corrected", ""]

    point = invoke_json("status", *site)["points"]["p0"]
    assert point["heat_kwh"] == pytest.approx(box.ledger_kwh - HOUR_KWH * (36 - 36 / 1.05), rel=1e-5)
    (event,) = point["events"]
    assert event["text"] == WHEN[-1]
    assert event["before"]["heat_kwh"] == pytest.approx(36 * HOUR_KWH, rel=1e-5)
    invoke("report", *site, "-o", report)
    assert "&lt;b&gt;reads&lt;/b&gt; high" in report.read_text()
    assert invoke_json("replay", box.site.state_dir)["agrees"]


def test_a_correction_can_be_taken_back(box):
    before = days_h(box)
    for box.error_percent in (5, 0):
        box.write_site()
        invoke("correct", "-c", box.site.path, *WHEN, "--apply")
    assert days_h(box) == pytest.approx(before, rel=1e-9)


def test_pruned_time_is_refused(box):
    box.keep_days = 1
    box.reload()
    for _ in range(20):  # it prunes a little at a time
        box.run_samples(1)
    assert "pruned" in heatclamp("correct", "-c", box.site.path, *WHEN, "--apply", code=2).stderr


def test_a_revision_files_only_whole_periods(box):
    invoke("replay", box.site.state_dir, "-c", box.site.path, "--revision", "r", "--from", "2026-01-16 12:30")
    for span, hours in (("daily", 24), ("hourly", 1)):
        revised_kwh = [kwh for (tags, _), kwh in box.bucket_values(f"heat_{span}").items() if "revision" in tags]
        assert revised_kwh == pytest.approx([hours * HOUR_KWH / 1.05] * (2 if span == "daily" else 60), rel=1e-5)

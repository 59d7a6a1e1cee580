"""What status says of today and of the latest sample. The box meters 515.18 kW at 90/60 °C."""

import time

import pytest

from heatclamp.config import HOUR_MS, load_site
from heatclamp.storage.accounting import read_status
from heatclamp.storage.ledger import point_problems, read_summaries

from box import HOUR_KWH, SimulatedBox
from sites import JANUARY_MS, fill_store, make_site


def test_today_begins_at_local_midnight_and_the_month_before_that(tmp_path):
    with SimulatedBox(tmp_path) as box:
        box.true_ms = box.boot_ms = JANUARY_MS + 21 * HOUR_MS - 600_000  # the first sample is at 22:00 in Vienna
        box.run_samples(31)
        summary = read_summaries(box.site, box.true_ms)["p0"]
    assert summary.today.values["heat_kwh"] == pytest.approx(3 * HOUR_KWH, rel=1e-5)
    assert summary.this_month.values["heat_kwh"] == pytest.approx(5 * HOUR_KWH, rel=1e-5)


def test_todays_figures_outlive_the_samples_of_its_closed_hours(tmp_path):
    with SimulatedBox(tmp_path, keep_days=0.05) as box:
        for _ in range(8):  # it prunes a little at a time
            box.run_samples(6)
        assert box.recorder.store().latest_pruned("p0").end_ms > JANUARY_MS + 3 * HOUR_MS
        today = read_summaries(box.site, box.true_ms)["p0"].today.values
    assert today["t_return_mean_c"] == pytest.approx(60, rel=1e-4)
    assert today["peak_60min_kw"] == pytest.approx(HOUR_KWH, rel=1e-4)


@pytest.mark.parametrize(("age_s", "is_old"), [(1740, False), (1810, True)])
def test_a_sample_is_old_after_three_intervals_two_commits_and_five_seconds(tmp_path, age_s, is_old):
    site = make_site(tmp_path, interval_s=600)
    fill_store(site, 600, 600, round(1000 * (time.time() - age_s - 600)), "steady")
    assert read_status(site)["points"]["p1"]["is_old"] == is_old


def test_a_point_with_a_contract_is_judged_before_its_month_is_known(tmp_path):
    site = make_site(tmp_path, interval_s=600, point="contract.target_delta_t_k = 45")
    fill_store(site, 600, 600, round(1000 * (time.time() - 600)), "steady")
    assert point_problems(site, read_status(site), "p1", None, round(1000 * time.time())) == []


def test_nothing_is_taken_for_granted_once_every_premise_is_stated(tmp_path):
    stated = 'straight_run_d = 60\nflow_meter.accuracy_percent = 0\nsupply_sensor.tolerance = "A"\n'
    path = make_site(tmp_path, point=stated + 'return_sensor.tolerance = "A"\nflow_meter.zero_stability_m_s = 0').path
    text = path.read_text().replace("wall_mm = 2.3", 'wall_mm = 2.3, wall_tolerance_mm = 0.05, inside = "clean"')
    path.write_text(text.replace("ambient_c = 25", 'mounting = "foil"'))
    point = read_status(load_site(path))["points"]["p1"]
    assert point["assumed"] == []
    assert point["cautious_u95_percent"] is None

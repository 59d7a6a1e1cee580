"""Corrections that follow each other. The box meters 515.18 kW at 90/60 °C from ten past midnight, UTC."""

from datetime import UTC, datetime, timedelta
from itertools import pairwise
from unittest import mock

import pytest

from heatclamp.analysis import stored_totals
from heatclamp.config import HOUR_MS, load_site
from heatclamp.storage.accounting import apply_correction, backfill_figures, plan_correction
from heatclamp.storage.store import SendStatus, create_store

from box import HOUR_KWH, SimulatedBox
from sites import JANUARY_MS, export_rows


@pytest.fixture
def box(tmp_path):
    with SimulatedBox(tmp_path) as box:
        box.run_samples(30)
        box.stop(is_clean=True)
        yield box


def correct(box, from_h, to_h, error_percent=0, return_offset_k=0):
    box.error_percent = error_percent
    box.write_site()
    text = box.site.path.read_text().replace("interval_s", f"return_sensor.offset_k = {return_offset_k}\ninterval_s")
    box.site.path.write_text(text)
    start_ms, end_ms = (JANUARY_MS + round(hours * HOUR_MS) for hours in (from_h, to_h))
    with create_store(box.site.state_dir) as store:
        correction = plan_correction(store, load_site(box.site.path).point(None), start_ms, end_ms, lambda _: None)
        apply_correction(store, correction, "found in the bath", box.true_ms)


def hours_of_heat(box, from_h, to_h):
    """The heat between two times, as hours at the recorded power."""
    start, end = (datetime(2026, 1, 15, tzinfo=UTC) + timedelta(hours=hours) for hours in (from_h, to_h))
    return stored_totals(box.site.state_dir, "p0", start, end).heat_kwh / HOUR_KWH


def test_a_correction_between_two_samples_begins_and_ends_on_the_minute(box):
    correct(box, 1.4, 3.6, error_percent=25)
    hours = [hours_of_heat(box, *span) for span in pairwise([1, 1.4, 1.5, 3.5, 3.6, 4])]
    assert hours == pytest.approx([0.4, 0.1 / 1.25, 2 / 1.25, 0.1 / 1.25, 0.4], rel=1e-4)


def test_a_later_correction_replaces_an_earlier_one_only_where_they_overlap(box):
    correct(box, 1.4, 2.6, error_percent=25)
    correct(box, 1.75, 3.6, error_percent=100)
    hours = [hours_of_heat(box, *span) for span in pairwise([1, 1.4, 1.6, 1.75, 2.6, 3.6, 4])]
    assert hours == pytest.approx([0.4, 0.2 / 1.25, 0.15 / 1.25, 0.85 / 2, 1 / 2, 0.4], rel=1e-4)


def test_a_months_uncorrected_heat_is_what_its_days_first_closed_with(box):
    box.run_samples(3, step_ms=8 * HOUR_MS)  # gaps, which close the day and add no heat
    box.run_samples(4)
    box.stop(is_clean=True)
    correct(box, 1, 2, error_percent=25)
    (month,) = export_rows(box.site, "monthly")
    assert float(month["heat_uncorrected_kwh"]) - float(month["heat_kwh"]) == pytest.approx(0.2 * HOUR_KWH, rel=1e-4)


def test_the_uncorrected_heat_stays_what_the_hour_first_closed_with(box):
    correct(box, 1, 2, error_percent=5)
    correct(box, 1, 2, error_percent=10)
    hour = export_rows(box.site, "hourly")[1]
    assert float(hour["heat_kwh"]) == pytest.approx(HOUR_KWH / 1.1, rel=1e-5)
    assert float(hour["heat_uncorrected_kwh"]) == pytest.approx(HOUR_KWH, rel=1e-5)


def test_figures_that_a_correction_has_overtaken_are_not_kept(box):
    correct(box, 1, 3, return_offset_k=2)
    with create_store(box.site.state_dir) as store:
        transaction = store.transaction

        def after_another_correction():
            correct(box, 1, 3, return_offset_k=5)
            return transaction()

        # The command runs in a process of its own, so it can come between the reckoning and the writing.
        with mock.patch.object(store, "transaction", after_another_correction):
            next(backfill_figures(store, "p0", 0), None)
    assert float(export_rows(box.site, "hourly")[1]["t_return_mean_c"]) == pytest.approx(55)


def test_an_hour_that_is_sent_while_its_figures_are_renewed_stays_sent(box):
    def the_hour():
        return next(store.periods.between("p0", JANUARY_MS + HOUR_MS, JANUARY_MS + HOUR_MS, "hour"))

    def after_sending():
        with transaction():
            store.periods.save(the_hour()._replace(send_status=SendStatus.SENT))
        return transaction()

    correct(box, 1, 3, return_offset_k=2)
    with create_store(box.site.state_dir) as store:
        transaction = store.transaction
        with mock.patch.object(store, "transaction", after_sending):
            next(backfill_figures(store, "p0", 0))
        assert the_hour().send_status is SendStatus.SENT
        assert the_hour().figures.t_return_mean_c == pytest.approx(58)

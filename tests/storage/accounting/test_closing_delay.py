"""After a gap the clock may have leapt, so the open hour waits. The times are those of docs/rules.md."""

import pytest

from heatclamp.config import DAY_MS, HOUR_MS

from box import HOUR_KWH, SimulatedBox
from sites import JANUARY_MS

MINUTE_MS = 60_000


@pytest.fixture
def box(tmp_path):
    """It has metered until half past one."""
    with SimulatedBox(tmp_path) as box:
        box.run_samples(9)
        yield box


def open_hour_kwh(box):
    """What InfluxDB has for the hour from one o'clock."""
    return box.bucket_values("heat_hourly").get(("point=p0,site=north", JANUARY_MS + HOUR_MS))


@pytest.mark.parametrize(("gap_ms", "wait_min"), [(HOUR_MS, 30), (47 * HOUR_MS, 30), (49 * HOUR_MS, 120)])
def test_the_open_hour_waits_until_the_time_after_a_gap_has_stood(box, gap_ms, wait_min):
    box.stop(is_clean=True, for_ms=gap_ms)
    box.run_samples(wait_min // 4, step_ms=4 * MINUTE_MS)
    assert open_hour_kwh(box) is None
    box.run_samples(2, step_ms=4 * MINUTE_MS)
    assert open_hour_kwh(box) == pytest.approx(HOUR_KWH / 2, rel=1e-5)


@pytest.mark.parametrize(("gap_ms", "closes"), [(HOUR_MS, True), (3 * DAY_MS, False)])
def test_a_daemon_that_stops_closes_the_open_hour_only_after_a_short_gap(box, gap_ms, closes):
    box.stop(is_clean=True, for_ms=gap_ms)
    box.run_samples(2)
    box.stop(is_clean=True)
    assert (open_hour_kwh(box) is not None) == closes

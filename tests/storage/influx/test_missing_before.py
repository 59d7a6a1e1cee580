"""The missing time before a day's line, where the bucket's day before the gap does not have 24 hours."""

import re
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from heatclamp.config import HOUR_MS, to_epoch_ms
from heatclamp.storage.influx import period_lines, with_site_names
from heatclamp.storage.influx.guard import RemotePeriod
from heatclamp.storage.store import read_store

from scenarios import close_past_periods
from sites import fill_store, make_site


def midnight_ms(day):
    return to_epoch_ms(datetime.fromisoformat(day).replace(tzinfo=ZoneInfo("Europe/Berlin")))


def missing_before_h(folder, last_day, next_day, in_bucket):
    """Record a little of two days with the box off between them, and return what the second one's line says."""
    site = make_site(folder, site='timezone = "Europe/Berlin"', point="max_gap_s = 900\ncounter = false")
    fill_store(site, 3600, 600, midnight_ms(last_day) + 10 * HOUR_MS)
    fill_store(site, 2 * 3600, 600, midnight_ms(next_day) + 23 * HOUR_MS)
    close_past_periods(site)
    with read_store(site.state_dir) as store:
        days = with_site_names(store, [store.periods.latest("p1", "day")])
        (line,) = period_lines(store, days, {("test", "p1"): [in_bucket]})
    return float(re.search(r"missing_before_s=([\d.]+)", line)[1]) / 3600


@pytest.mark.parametrize("length_ms", [23 * HOUR_MS, None], ids=["stated", "from an early release"])
def test_a_day_off_after_the_clocks_went_forward_has_24_hours(tmp_path, length_ms):
    short_day = RemotePeriod("day", midnight_ms("2026-03-29"), {}, length_ms)
    assert missing_before_h(tmp_path, "2026-03-29", "2026-03-31", short_day) == 24


@pytest.mark.parametrize("length_ms", [25 * HOUR_MS, None], ids=["stated", "from an early release"])
def test_nothing_is_missing_where_another_store_has_sent_the_day_of_25_hours(tmp_path, length_ms):
    long_day = RemotePeriod("day", midnight_ms("2026-10-25"), {}, length_ms)
    assert missing_before_h(tmp_path, "2026-10-24", "2026-10-26", long_day) == 0

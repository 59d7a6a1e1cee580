"""The box is off for 36 hours over the end of January, while 515.18 kW flow and the meter's counter runs."""

import pytest

from heatclamp.common.alarms import Alarms
from heatclamp.config import DAY_MS, HOUR_MS
from heatclamp.simulators.loads import LOADS
from heatclamp.simulators.plant import Plant
from heatclamp.storage.store import create_store, prune_store, read_store

from scenarios import close_past_periods
from sites import JANUARY_MS, export_rows, fill_store, invoke_json, latest_block, make_site

FEBRUARY_MS, KW = JANUARY_MS + 17 * DAY_MS, 515.18


@pytest.fixture(params=["open", "closed", "pruned", "counted in the next hour"])
def site(tmp_path, request):
    site = make_site(tmp_path, site="keep_days = 0.01", point="max_gap_s = 90")
    plant, late_ms = Plant(site.points["p1"].settings, LOADS["steady"]), 1_770_000 if "next" in request.param else 0
    fill_store(
        site, 2 * 3600, 60, FEBRUARY_MS - 28 * HOUR_MS + 1_800_000, plant=plant
    )  # to 25.5 h before the month ends
    fill_store(site, 4 * 3600, 60, FEBRUARY_MS + 10 * HOUR_MS + 1_800_000 + late_ms, plant=plant)
    if request.param != "open":
        close_past_periods(site)
    with create_store(site.state_dir) as store:
        while request.param == "pruned" and prune_store(store, site, FEBRUARY_MS + 9 * DAY_MS, Alarms()):
            pass
    return site


@pytest.mark.parametrize("what", ["hourly", "daily", "monthly"])
def test_each_period_gets_the_estimate_of_its_own_missing_time(site, what):
    rows = export_rows(site, what)
    for row in rows:
        assert float(row["estimated_kwh"]) == pytest.approx(KW * float(row["missing_s"]) / 3600, rel=0.01, abs=1e-6)
        assert "estimate_shared" in row["flags"] or not float(row["missing_s"])
    for name in ("estimated_kwh", "estimated_u95_kwh"):
        assert sum(float(row[name]) for row in rows) == pytest.approx(getattr(latest_block(site).totals, name))


def test_a_report_of_january_has_its_share_and_says_so(site, tmp_path):
    page = tmp_path / "january.html"
    point = invoke_json("report", "-c", site.path, "--to", "2026-02-01", "-o", page)["points"]["p1"]
    assert point["estimated_kwh"] == pytest.approx(25.5 * KW, rel=0.01)
    assert "shared out" in page.read_text()
    with read_store(site.state_dir) as store:  # the periods stay as they closed
        assert sum(bool(period.totals.estimated_kwh) for period in store.periods.between("p1", 0, 2**61, "hour")) <= 2

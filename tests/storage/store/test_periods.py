from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from heatclamp.analysis import stored_totals
from heatclamp.config import HOUR_MS, period_bounds, to_datetime, to_epoch_ms
from heatclamp.daemon.service import Daemon
from heatclamp.simulators.loads import LOADS
from heatclamp.simulators.plant import InstrumentErrors, Plant
from heatclamp.storage.accounting import close_complete_periods
from heatclamp.storage.store import create_store

from sites import JANUARY_MS, export_rows, fill_store, influx_table, latest_block, make_site, stored_samples


def ms(text):
    return to_epoch_ms(datetime.fromisoformat(text))


def steady_plant(site):
    """515.180 kW, without noise, from sensors that need no correction."""
    return Plant(
        site.points["p1"].settings, LOADS["steady"], InstrumentErrors(flow_noise_percent=1e-4, temperature_noise_k=1e-4)
    )


def closed_periods(site, span):
    with create_store(site.state_dir) as store, store.transaction():
        close_complete_periods(store, site, is_stopping=True)
        return list(store.periods.between("p1", 0, 2**61, span))


@pytest.mark.parametrize(
    ("zone", "span", "inside", "start", "hours"),
    [
        ("Europe/Vienna", "day", "2026-03-29T12:00Z", "2026-03-28T23:00Z", 23),
        ("Europe/Vienna", "day", "2026-10-25T22:30Z", "2026-10-24T22:00Z", 25),
        ("Europe/Vienna", "hour", "2026-10-25T01:30Z", "2026-10-25T01:00Z", 1),
        ("Asia/Kathmandu", "hour", "2026-01-01T00:00Z", "2025-12-31T23:15Z", 1),
        ("America/Santiago", "day", "2026-09-06T12:00Z", "2026-09-06T04:00Z", 23),  # a day with no midnight
    ],
)
def test_the_calendar(zone, span, inside, start, hours):
    assert period_bounds(ms(inside), span, ZoneInfo(zone)) == (ms(start), ms(start) + hours * HOUR_MS)


@pytest.mark.parametrize(("start", "hours"), [("2026-03-28T23:00Z", 23), ("2026-10-24T22:00Z", 25)])
async def test_days_across_daylight_saving_reach_the_store_and_influxdb(tmp_path, influxd, database, start, hours):
    site = make_site(tmp_path, site='timezone = "Europe/Vienna"', more=influx_table(influxd.url, database))
    fill_store(site, 30 * 3600, step_s=47, start_ms=ms(start) - HOUR_MS - 11_000, plant=steady_plant(site))
    await Daemon(site).run(0)

    day = closed_periods(site, "day")[1]
    assert day.start_ms == ms(start)
    assert day.totals.heat_kwh == pytest.approx(515.180 * hours, rel=2e-5)
    assert day.totals.heat_u95_kwh == pytest.approx(0.02031 * 515.180 * hours, rel=1e-3)
    within = f"WHERE time >= {day.start_ms}ms AND time < {day.end_ms}ms"
    (sent,) = influxd.query(f"SELECT * FROM heat_daily {within}", database)
    assert sent["time"] == day.start_ms
    assert sent["heat_kwh"] == day.totals.heat_kwh
    assert sent["point"] == "p1"
    assert sent["heat_u95_kwh"] == pytest.approx(day.totals.heat_u95_kwh, rel=1e-12)
    hourly = influxd.query(f"SELECT heat_kwh, samples FROM heat_hourly {within}", database)
    assert [row["heat_kwh"] for row in hourly] == pytest.approx([515.180] * hours, rel=2e-5)
    assert sum(row["samples"] for row in hourly) == sum(
        day.start_ms <= row["time_ms"] < day.end_ms for row in stored_samples(site)
    )


def test_downtime_is_shared_out_over_its_hours(tmp_path):
    site = make_site(tmp_path)
    fill_store(site, 1800, step_s=10, plant=steady_plant(site))
    assert closed_periods(site, "hour") == []
    fill_store(site, 2700, step_s=10, start_ms=JANUARY_MS + 2 * HOUR_MS + 900_000, plant=steady_plant(site))
    hours = [period.totals for period in closed_periods(site, "hour")]
    assert [totals.missing_s for totals in hours] == pytest.approx([1800, 900])
    assert [totals.heat_kwh for totals in hours] == pytest.approx([515.180 / 2, 515.180 * 0.75], rel=2e-5)
    assert sum(totals.heat_u95_kwh for totals in hours) == pytest.approx(latest_block(site).totals.heat_u95_kwh)
    rows = export_rows(site, "hourly")  # which has the hour without samples too
    assert [float(row["missing_s"]) for row in rows] == pytest.approx([1800, 3600, 900])


@pytest.mark.parametrize(("start_s", "end_s"), [(0, 14_400), (1234.5, 1300), (3599, 3601), (5000, 12_345), (-50, 20)])
def test_heat_between_any_two_times(tmp_path, start_s, end_s):
    site = make_site(tmp_path)
    fill_store(site, 14_400, step_s=9, plant=steady_plant(site))
    totals = stored_totals(site.state_dir, "p1", *(to_datetime(JANUARY_MS + 1000 * at_s) for at_s in (start_s, end_s)))
    assert totals.heat_kwh == pytest.approx(515.180 * (end_s - max(start_s, 0)) / 3600, rel=3e-5)
    assert totals.heat_u95_kwh == pytest.approx(0.02031 * totals.heat_kwh, rel=1e-3)

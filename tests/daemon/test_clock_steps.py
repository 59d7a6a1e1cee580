"""The wall clock is the real one plus an error that each test sets."""

import time

import numpy as np
import pytest

from heatclamp.cli.simulate import simulated_rig
from heatclamp.config import HOUR_MS
from heatclamp.daemon import timeline
from heatclamp.daemon.clock import Clock
from heatclamp.storage.accounting import read_status
from heatclamp.storage.store import read_store

from scenarios import assert_influx_holds_the_store
from servers import ScriptedServer
from sites import (
    daemon_running,
    export_rows,
    fill_store,
    heatclamp_json,
    influx_table,
    latest_block,
    make_site,
    metering,
    stored_samples,
    wait_for_samples,
    wait_until,
)

YEAR_S = 365 * 86_400


class WrongClock(Clock):
    def __init__(self, error_s):
        self.error_s = error_s
        super().__init__(lambda: time.time() + self.error_s)


def in_1970():
    return WrongClock(20 - time.time())


async def run_with_steps(site, clock, *errors_s):
    """Some samples under the clock as it is, and some after each step. Returns the true start and end in ms."""
    start_ms = time.time() * 1000
    async with metering(site, clock=clock):
        for error_s in (clock.error_s, *errors_s):
            clock.error_s = error_s
            await wait_for_samples(site, 10)
    return start_ms, time.time() * 1000


def assert_right_times_and_energy(rows, start_ms, end_ms):
    times_ms = np.array([row["time_ms"] for row in rows])
    assert start_ms < times_ms[0] < times_ms[-1] < end_ms
    assert (np.diff(times_ms) > 0).all()
    metered_s = (times_ms[-1] - times_ms[0]) / 1000 - (rows[-1]["missing_s"] - rows[0]["missing_s"])
    assert rows[-1]["heat_kwh"] - rows[0]["heat_kwh"] == pytest.approx(515.18 * metered_s / 3600, rel=0.005)


async def test_a_boot_in_1970(tmp_path, influxd, database):
    site, clock = make_site(tmp_path, more=influx_table(influxd.url, database)), in_1970()
    start_ms = time.time() * 1000
    async with metering(site, clock=clock) as (_, daemon):
        await wait_for_samples(site, 15)
        assert influxd.query("SELECT * FROM heat", database) == []
        assert "clock" in daemon.alarms.active()
        clock.error_s = 0
        await wait_for_samples(site, 15)
        assert daemon.alarms.active() == {}
    assert_right_times_and_energy(stored_samples(site), start_ms, time.time() * 1000)
    assert latest_block(site).totals.missing_s == 0
    assert_influx_holds_the_store(site, influxd, database)


@pytest.mark.parametrize(
    "clock",
    [in_1970, lambda: WrongClock(-7000), lambda: WrongClock(-3 * 3600), lambda: WrongClock(YEAR_S)],
    ids=["1970", "as at the power cut", "behind the store", "ahead"],
)
async def test_downtime_comes_out_right_once_the_clock_is_set(tmp_path, clock):
    site = make_site(tmp_path)
    fill_store(site, 100, start_ms=(cut_ms := int(time.time() * 1000) - 2 * HOUR_MS) - 100_000)
    span_ms = await run_with_steps(site, clock(), 0)
    rows = stored_samples(site)
    assert_right_times_and_energy(rows[101:], *span_ms)
    assert rows[100]["time_ms"] == cut_ms
    assert rows[101]["heat_kwh"] == rows[100]["heat_kwh"]
    assert rows[-1]["missing_s"] == pytest.approx((rows[101]["time_ms"] - cut_ms) / 1000, abs=1e-3)
    assert heatclamp_json("replay", site.state_dir)["agrees"]
    hours = export_rows(site, "hourly")
    assert 3 <= len(hours) <= 4
    assert sum(float(hour["heat_kwh"]) for hour in hours) == pytest.approx(rows[-1]["heat_kwh"])


async def test_a_run_that_never_learnt_the_time_is_placed_before_the_next(tmp_path):
    site = make_site(tmp_path)
    await run_with_steps(site, in_1970())
    count = latest_block(site).cumulative_count
    start_ms, end_ms = await run_with_steps(site, WrongClock(0))
    rows = stored_samples(site)
    assert_right_times_and_energy(rows[count:], start_ms, end_ms)
    assert_right_times_and_energy(rows[:count], start_ms - 600_000, rows[count]["time_ms"])


@pytest.mark.parametrize("steps_s", [(3600, 0), (-3600, 0), (20 * YEAR_S, 0), (-56 * YEAR_S,), (-2, 0)])
async def test_steps_there_and_back_leave_no_trace(tmp_path, steps_s):
    site = make_site(tmp_path)
    span_ms = await run_with_steps(site, WrongClock(0), *steps_s)
    assert_right_times_and_energy(stored_samples(site), *span_ms)
    assert latest_block(site).totals.missing_s == 0
    assert heatclamp_json("replay", site.state_dir)["agrees"]


@pytest.mark.parametrize("step_s", [-1, -3600, 3600])
async def test_a_step_after_samples_were_sent_overwrites_none(tmp_path, influxd, database, step_s):
    site, clock = make_site(tmp_path, interval_s=0.02, more=influx_table(influxd.url, database)), WrongClock(0)
    began_s = time.monotonic()
    async with metering(site, clock=clock):
        await wait_for_samples(site, 60)
        await wait_until(lambda: read_status(site)["backlog"] < 40)
        clock.error_s = step_s  # a multiple of the interval, so new samples fall on the times of old ones
        await wait_for_samples(site, 80)
    rows = stored_samples(site)
    assert_influx_holds_the_store(site, influxd, database)
    assert rows[-1]["missing_s"] == 0
    assert 515.18 * 2.5 / 3600 < rows[-1]["heat_kwh"] < 515.18 * (time.monotonic() - began_s) / 3600
    assert heatclamp_json("replay", site.state_dir)["agrees"]


async def test_a_store_from_the_future_does_not_hold_samples_back_for_ever(tmp_path, monkeypatch):
    monkeypatch.setattr(timeline, "_MAX_PROVISIONAL_S", 0.5)
    fill_store(site := make_site(tmp_path), 10, start_ms=int(1000 * (time.time() + YEAR_S)))
    span_ms = await run_with_steps(site, WrongClock(0), 0, 0)
    assert_right_times_and_energy(stored_samples(site)[11:], *span_ms)
    assert not latest_block(site).provisional


async def test_steps_there_and_back_during_an_outage_lose_nothing(tmp_path):
    with ScriptedServer() as server:
        site, clock = make_site(tmp_path, more=influx_table(server.url)), WrongClock(0)
        clock.measure_offset_ms = lambda true_ms=clock.offset_ms: true_ms + 1000 * clock.error_s  # to the very ms
        start_ms = time.time() * 1000
        async with metering(site, clock=clock) as (_, daemon):
            await wait_until(lambda: any(line.startswith("heat,") for line in server.accepted))
            server.script = lambda lines: (503, {}, "")
            for clock.error_s in (0, 3600, 0):
                await wait_for_samples(site, 10)
    assert len(stored_samples(site)) == latest_block(site).cumulative_count == daemon.poll_stats.polls
    assert_right_times_and_energy(stored_samples(site), start_ms, time.time() * 1000)


async def test_nothing_is_sent_while_timesyncd_has_yet_to_set_the_clock(tmp_path, monkeypatch):
    monkeypatch.setattr("heatclamp.daemon.clock._TIMESYNCD", tmp_path)
    monkeypatch.setattr("heatclamp.daemon.clock._SYNC_WAIT_S", float("inf"))
    with ScriptedServer() as server:
        async with metering(site := make_site(tmp_path, more=influx_table(server.url))):
            await wait_for_samples(site, 10)
            assert server.requests == []
            (tmp_path / "synchronized").touch()
            await wait_until(lambda: server.accepted)


async def test_a_devices_change_moves_with_its_samples(tmp_path):
    site, clock, start_ms = make_site(tmp_path), in_1970(), time.time() * 1000
    async with simulated_rig(site, "steady") as rig, daemon_running(site, clock=clock):
        await wait_for_samples(site, 3)
        rig.devices["clamp1"].faults.raw["scale_factor"] = 1.1
        rig.devices["clamp1"].faults.silent = True
        await wait_for_samples(site, 2, kind="invalid_samples")
        rig.devices["clamp1"].faults.silent = False
        await wait_for_samples(site, 5)
        clock.error_s = 0
        await wait_for_samples(site, 15)
    with read_store(site.state_dir) as store:
        (change,) = store.journal.events()
    assert start_ms < change.start_ms < time.time() * 1000

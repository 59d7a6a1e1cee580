"""Scenarios of several steps that tests share.

The tests run the hard ones briefly, and benchmarks/soak.py at length.
"""

import asyncio
import contextlib
import random
import subprocess
import time
from dataclasses import replace
from itertools import pairwise

import pytest

from heatclamp.common.alarms import Alarms
from heatclamp.config import HOUR_MS, format_iso
from heatclamp.daemon.outputs.influx.forwarder import Forwarder
from heatclamp.daemon.outputs.web import WebServer
from heatclamp.daemon.service import Daemon
from heatclamp.simulators.loads import constant_load
from heatclamp.storage.accounting import close_complete_periods, read_status
from heatclamp.storage.influx import InfluxClient, InfluxUnavailable
from heatclamp.storage.recovery import StoreConnections
from heatclamp.storage.store import create_store

from servers import wait_for
from sites import (
    JANUARY_MS,
    fill_store,
    heatclamp,
    heatclamp_json,
    influx_table,
    latest_block,
    make_site,
    run_in_background,
    run_simulator,
    stored_samples,
)


def run_forwarder(site, attempts=1):
    """Run the forwarder alone until InfluxDB has everything. Return its alarms, or raise `InfluxUnavailable`."""
    connections, alarms = StoreConnections(site.state_dir, Alarms()), Alarms()
    connections.store(site, JANUARY_MS)
    snapshot = replace(Daemon(site).snapshot(), are_times_final=True)
    forwarder = Forwarder(connections, InfluxClient(site.influx), alarms, lambda: snapshot)
    with contextlib.closing(connections):
        for _ in range(attempts - 1):
            with contextlib.suppress(InfluxUnavailable):
                forwarder.drain()
        forwarder.drain()
        forwarder.period_sender.monitor_bucket()
    return alarms.active()


def close_past_periods(site):
    """Close all hours and days that the samples have passed."""
    with create_store(site.state_dir) as store, store.transaction():
        close_complete_periods(store, site, is_clock_verified=True)


def drain_backlog(site):
    """Run the daemon until InfluxDB has everything."""

    async def run():
        daemon = Daemon(site)
        task = asyncio.create_task(daemon.run())
        while read_status(site)["backlog"] > 50 and not task.done():
            await asyncio.sleep(0.1)
        daemon.stop()
        await task

    asyncio.run(run())
    assert read_status(site)["backlog"] == 0


def assert_influx_holds_the_store(site, influxd, database):
    """Assert that InfluxDB has every stored sample with the same totals, and no other."""
    sent = influxd.query(f"SELECT heat_kwh, missing_s FROM heat WHERE site = '{site.general.name}'", database)
    stored = sorted((row["time_ms"], row["heat_kwh"], row["missing_s"]) for row in stored_samples(site))
    assert [(row["time"], row["heat_kwh"], row["missing_s"]) for row in sent] == stored


def kill_repeatedly(folder, influxd, database, kills):
    """Kill a running daemon so many times, and check that its totals hold.

    Return the longest stretch of recording that a kill has cost, in seconds.
    """
    site = make_site(folder, more=influx_table(influxd.url, database))
    rng = random.Random(0)
    killed_ms = []
    with run_simulator(site):
        for number in range(kills):
            with run_in_background("run", "-c", site.path, stderr=subprocess.PIPE) as daemon:
                if number % 4 == 0:  # while it starts, makes the store, or recovers it
                    time.sleep(rng.uniform(0.5, 1.5))
                else:
                    daemon.stderr.readline()
                    time.sleep(rng.uniform(0.3, 1.0))
                daemon.kill()
                if number % 4 != 0:
                    killed_ms.append(time.time() * 1000)
        drain_backlog(site)

    rows, totals = stored_samples(site), latest_block(site).totals
    assert heatclamp_json("replay", site.state_dir)["agrees"]
    assert_influx_holds_the_store(site, influxd, database)
    # All time is either metered at the plant's 515.18 kW or shown as missing, and none twice.
    valid_ms = [row["time_ms"] for row in rows if not row["flags"]]
    metered_s = (valid_ms[-1] - valid_ms[0]) / 1000 - totals.missing_s
    assert totals.heat_kwh == pytest.approx(515.18 * metered_s / 3600, rel=0.005)
    gaps_ms = [
        (before["time_ms"], after["time_ms"])
        for before, after in pairwise(rows)
        if after["missing_s"] > before["missing_s"]
    ]
    costs_s = [
        (at_ms - start_ms) / 1000 for start_ms, end_ms in gaps_ms for at_ms in killed_ms if start_ms <= at_ms < end_ms
    ]
    assert len(costs_s) >= kills // 3
    return max(costs_s)


def run_fleet(folder, influxd, database, boxes):
    """Run so many boxes against one bucket, and check that `fleet` reads the same from it as from their stores.

    Each box has the last 27 hours in its store, which its daemon must close and send.
    """
    sites = [
        make_site(folder / str(n), name=f"box{n}", interval_s=0.25, more=influx_table(influxd.url, database))
        for n in range(boxes)
    ]
    hour_ms = int(time.time() - 60) // 3600 * HOUR_MS
    for number, site in enumerate(sites):
        fill_store(site, 27 * 3600 + 30, 30, hour_ms - 27 * HOUR_MS, constant_load(0.3 + number / 30, 85, 40 + number))
    with contextlib.ExitStack() as stack:
        for number, site in enumerate(sites):
            stack.enter_context(run_simulator(site, "--seed", number))
        for site in sites:
            stack.enter_context(run_in_background("run", "-c", site.path, stderr=subprocess.DEVNULL))
        wait_for(
            lambda: all((block := latest_block(site)) and block.cumulative_count > 27 * 120 + 14 for site in sites),
            timeout_s=300,
        )
    for site in sites:
        assert heatclamp_json("status", "-c", site.path)["backlog"] == 0
        assert_influx_holds_the_store(site, influxd, database)
    assert len({latest_block(site).totals.heat_kwh for site in sites}) == boxes
    heatclamp("replay", sites[0].state_dir)
    period = "--from", format_iso(hour_ms - 26 * HOUR_MS), "--to", format_iso(hour_ms)
    stored = heatclamp_json("fleet", *(site.state_dir for site in sites), *period)["points"]
    in_bucket = heatclamp_json("fleet", "--influx", "-c", sites[0].path, *period)["points"]
    assert len(in_bucket) == boxes
    assert {row["state"] for row in in_bucket} == {"ok"}
    assert [without_live_keys(row) for row in in_bucket] == [
        pytest.approx(without_live_keys(row), abs=1e-6) for row in stored
    ]


def without_live_keys(row):
    """Return a row of `fleet --json` without the keys that describe the present moment."""
    return {
        name: value
        for name, value in row.items()
        if name not in ("last_heard", "release", "needs_attention", "alarms", "alarm_count", "state")
    }


@contextlib.contextmanager
def serving_page(site, wall_clock=time.time):
    """Serve the site's status page without polling anything, and yield its address."""
    daemon = Daemon(site)
    server = WebServer(site.web, lambda: replace(daemon.snapshot(), now_ms=round(1000 * wall_clock())), Alarms())
    server.start()
    try:
        yield server.url
    finally:
        server.stop()

"""Samples reach real databases, read back by query."""

import time

import numpy as np
import pytest

from heatclamp.config import InfluxSettings, load_site
from heatclamp.models import Installation, Meter
from heatclamp.models.edition import FIRST_EDITION
from heatclamp.models.integration.totals import TOTAL_NAMES
from heatclamp.models.meter import SAMPLE_NAMES
from heatclamp.storage.accounting import read_status
from heatclamp.storage.influx import InfluxClient, sample_lines

from cases import make_samples
from servers import Influxd, VictoriaMetrics, wait_for
from sites import influx_table, latest_block, make_site, metering, stored_samples, wait_for_samples, wait_until


async def test_simulator_to_influxd_gives_the_stores_totals_within_u_of_the_truth(tmp_path, influxd, database):
    site = make_site(tmp_path, more=influx_table(influxd.url, database))
    async with metering(site, "day") as (rig, _):
        await wait_for_samples(site, 10)
        rig.devices["clamp1"].faults.raw = {"errors": 4}
        await wait_for_samples(site, 2, kind="invalid_samples")
        rig.devices["clamp1"].faults.raw = {}
        await wait_for_samples(site, 10)

    sent = influxd.query("SELECT * FROM heat WHERE site = 'test' AND point = 'p1'", database)
    assert set(sent[0]) == {"time", "site", "point", "flags", *SAMPLE_NAMES, *TOTAL_NAMES}
    for sent_row, stored_row in zip(sent, stored_samples(site), strict=True):
        assert sent_row["time"] == stored_row["time_ms"]
        assert sent_row["flags"] == ",".join(stored_row["flags"])
        assert sent_row["power_kw"] == (None if stored_row["flags"] else stored_row["power_kw"])
    totals = latest_block(site).totals
    assert {name: sent[-1][name] for name in TOTAL_NAMES} == pytest.approx(
        {name: getattr(totals, name) for name in TOTAL_NAMES}, rel=1e-14
    )
    true_kwh = rig.plants["p1"].true_heat_kwh(sent[0]["time"], sent[-1]["time"])
    assert abs(sent[-1]["heat_kwh"] - true_kwh) < sent[-1]["heat_u95_kwh"] < 0.025 * true_kwh
    assert abs(sent[-1]["time"] / 1000 - time.time()) < 600
    assert {row["fieldType"] for row in influxd.query("SHOW FIELD KEYS FROM heat", database)} == {"float", "string"}
    assert read_status(site)["backlog"] == 0


async def test_the_v2_route_into_victoria_metrics(tmp_path):
    victoria = VictoriaMetrics(tmp_path / "vm").start()
    try:
        site = make_site(tmp_path, more=influx_table(victoria.url, api="v2", more='org = "utility"'))
        async with metering(site):
            await wait_for_samples(site, 10)
        rows = stored_samples(site)
        wait_for(lambda: sum(len(exported["values"]) for exported in victoria.export("heat_heat_kwh")) == len(rows))
        (series,) = victoria.export("heat_heat_kwh")
    finally:
        victoria.stop()
    assert series["metric"]["site"] == "test"
    assert series["metric"]["point"] == "p1"
    assert series["timestamps"] == [row["time_ms"] for row in rows]
    assert series["values"] == pytest.approx([row["heat_kwh"] for row in rows], rel=1e-9)


async def test_an_outage_and_a_restart_lose_nothing(tmp_path):
    server = Influxd(tmp_path / "influxd").start()
    try:
        server.query("CREATE DATABASE heat")
        site = make_site(tmp_path, more=influx_table(server.url))
        async with metering(site) as (_, daemon):
            await wait_until(lambda: server.query("SELECT * FROM heat", "heat"))
            server.stop()
            await wait_for_samples(site, 20)
            await wait_until(lambda: "influx" in daemon.alarms.active())
        assert read_status(site)["backlog"] >= 20
        async with metering(site) as (_, daemon):
            await wait_for_samples(site, 5)
            server.start()
            await wait_until(lambda: "influx" not in daemon.alarms.active())
        sent = server.query("SELECT heat_kwh FROM heat", "heat")
    finally:
        server.stop()
    assert [(row["time"], row["heat_kwh"]) for row in sent] == [
        (row["time_ms"], row["heat_kwh"]) for row in stored_samples(site)
    ]


async def test_names_stay_text(tmp_path, influxd, database):
    name = 'Süd, Haus=2 "x" power_kw=1 #'
    site = make_site(tmp_path, name="a b,c=d", more=influx_table(influxd.url, database))
    site.path.write_text(site.path.read_text().replace("[points.p1]", f"[points.'{name}']"))
    async with metering(site := load_site(site.path)):
        await wait_for_samples(site, 2, name)
    assert {(row["site"], row["point"]) for row in influxd.query("SELECT * FROM heat", database)} == {("a b,c=d", name)}


def test_floats_of_any_size_arrive_exactly_and_as_floats(influxd, database):
    readings = make_samples(
        flow_m3h=[0, 1e-300, 1e-7, 15, 999_999], t_supply_c=[60, 90, 60.00001, 90, 200], t_return_c=60
    )
    results = Meter(Installation(), FIRST_EDITION).compute(readings)  # which takes no reading for a spike
    influx = InfluxClient(InfluxSettings(url=influxd.url, api="v1", bucket=database))
    assert influx.write(sample_lines("", 1000 * np.arange(5), results)) is None
    sent = influxd.query("SELECT * FROM heat", database)
    for name, column in (results.columns | results.running.columns()).items():
        assert [row[name] for row in sent] == column.tolist()

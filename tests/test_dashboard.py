"""The Grafana dashboard's queries, against a real InfluxDB."""

import json
import re
import time

import pytest

from heatclamp.config import DAY_MS, HOUR_MS, load_site
from heatclamp.models import FLAGS

from prerequisites import ROOT, not_through
from scenarios import close_past_periods, drain_backlog, run_forwarder
from servers import fetch
from sites import fill_store, influx_table, invoke, make_site, stored_samples

DASHBOARD = json.loads((ROOT / "deploy/grafana/dashboard.json").read_text())
QUERIES = {panel["title"]: panel["targets"][0]["query"] for panel in DASHBOARD["panels"]}
QUERIES |= {variable["name"]: variable["query"] for variable in DASHBOARD["templating"]["list"][1:]}
POWER, STATIONS = "Power with its uncertainty (k = 2)", "All stations, by closed hours"
START_MS = int(time.time() - 60 * 3600) // 3600 * HOUR_MS


@pytest.fixture
def site(tmp_path, influxd, database):
    return make_site(tmp_path, more=influx_table(influxd.url, database))


@pytest.fixture
def run_query(influxd, database):
    def run_query(title, site="test", point="p1"):
        query = QUERIES[title].replace("$timeFilter", "time > now() - 4d").replace("$__interval", "1h")
        for name, value in {"site": site, "point": point}.items():
            query = query.replace(f"${{{name}:regex}}", re.sub(r"[\\^$*+?.()|[\]{}/]", r"\\\g<0>", value))
        return influxd.query(query, database)

    return run_query


def test_every_query_returns_the_data_whatever_the_names(tmp_path, influxd, database, run_query):
    names = {"site": "A/B [old] $1", "point": "12 Main St (rear)"}
    target = "contract.target_delta_t_k = 35"
    site = make_site(tmp_path, name=names["site"], point=target, more=influx_table(influxd.url, database))
    site.path.write_text(site.path.read_text().replace("[points.p1]", f"[points.'{names['point']}']"))
    fill_store(
        site := load_site(site.path), 49 * 3600, step_s=30, start_ms=START_MS, load="dryer", point=names["point"]
    )
    drain_backlog(site)
    # InfluxDB 3 takes any comparison with a tag that was never written for false.
    assert not any("revision" in query.partition("GROUP BY")[0] for query in QUERIES.values())
    assert sum('"revision"' in query for query in QUERIES.values()) == 11
    for title in QUERIES:
        assert None not in (run_query(title, **names)[0] | {"flags": ""}).values(), title
    band = run_query(POWER, **names)[5]
    hour = [row for row in stored_samples(site, names["point"]) if 0 <= row["time_ms"] - band["time"] < HOUR_MS]
    u95_kw = sum(row["power_u95_kw"] for row in hour) / len(hour)
    assert band["high"] - band["power"] == pytest.approx(u95_kw)
    assert band["power"] - band["low"] == pytest.approx(u95_kw)


def test_41_hours_off_show_as_41_and_get_no_line(site, run_query, influxd, database):
    fill_store(site, 9000, 60, START_MS)
    fill_store(site, 9000, 60, START_MS + 9_000_000 + 41 * HOUR_MS)
    close_past_periods(site)
    run_forwarder(site)
    assert run_query(STATIONS)[0]["hours missing"] == pytest.approx(41)
    assert [row["heat_kwh"] > 0 for row in query_hours(influxd, database)] == [True] * 6
    invoke("replay", site.state_dir, "-c", site.path, "--revision", "again")
    assert [row["hours missing"] for row in run_query(STATIONS)] == pytest.approx([41, 41])


def query_hours(influxd, database):
    return influxd.query("SELECT heat_kwh FROM heat_hourly", database)


def test_a_sample_that_a_correction_has_voided_leaves_the_means(site, run_query, influxd, database):
    fill_store(site, 1800, 60, START_MS, "steady")
    run_forwarder(site)
    assert run_query(POWER)[0]["power"] == pytest.approx(515.18, rel=0.01)
    site.path.write_text(site.path.read_text().replace("surface =", "supply_sensor.r0_ohm = 50\nsurface ="))
    invoke("correct", "-c", site.path, "--from", "2020-01-01", "--reason", "it was open", "--apply")
    invoke("resend", "-c", site.path)
    assert influxd.query("SELECT count(power_kw) FROM heat", database)[0]["count"] == 31  # InfluxDB has merged them
    assert [run_query(title) for title in (POWER, "Water temperatures", "Flow")] == [[]] * 3


def test_the_filter_names_every_flag_that_voids():
    pattern = f"!~ /(^|,)({'|'.join(name for name, flag in FLAGS.items() if flag.voids)})(,|$)/"
    assert [title for title, query in QUERIES.items() if "mean(" in query and pattern not in query] == []
    assert pattern in (ROOT / "docs/influxdb.md").read_text()


def test_no_line_is_drawn_across_an_outage():
    for panel in DASHBOARD["panels"]:
        custom = panel["fieldConfig"]["defaults"].get("custom", {})
        if panel["type"] == "timeseries" and "drawStyle" not in custom:
            assert HOUR_MS < custom["insertNulls"] < 2 * HOUR_MS


@not_through("3.6", "3.10", reason="it cannot delete")
def test_a_boot_five_years_ahead_fools_no_total_and_the_alarm_says_how_to_delete(
    tmp_path, influxd, database, run_query
):
    site = make_site(tmp_path, name="O'Hare", more=influx_table(influxd.url, database))
    fill_store(site, 7000, 60, START_MS)
    fill_store(site, 4000, 60, START_MS + 5 * 365 * DAY_MS)
    close_past_periods(site)
    fill_store(site, 600, 60, START_MS + 4 * HOUR_MS)
    foreign = f"forecast,site=O'Hare kw=1 {START_MS + 9 * 365 * DAY_MS}"
    fetch(f"{influxd.url}/write?db={database}&precision=ms", foreign.encode())
    alarm = run_forwarder(site)["influx future"]
    total_kwh = stored_samples(site)[-1]["heat_kwh"]
    assert run_query("Totals since the start", site="O'Hare")[0]["heat"] == total_kwh
    assert influxd.query("SELECT last(heat_kwh) FROM heat", database)[0]["last"] != total_kwh

    influxd.query(alarm[alarm.index("DELETE") :], database)
    assert influxd.query("SELECT last(heat_kwh) FROM heat", database)[0]["last"] == total_kwh
    assert len(query_hours(influxd, database)) == 2
    assert len(influxd.query("SELECT * FROM forecast", database)) == 1
    assert run_forwarder(site) == {}

"""Many boxes from their stores and from a real InfluxDB, and the balances between them."""

import asyncio
import csv
import json
import re
import shutil
import time
from datetime import datetime
from importlib.metadata import version
from urllib.parse import parse_qs, urlsplit

import pytest

from heatclamp.common.errors import Failure, InputError
from heatclamp.config import HOUR_MS, format_iso, load_site
from heatclamp.simulators.loads import constant_load
from heatclamp.simulators.plant import InstrumentErrors, Plant

from browser import document_text, open_page
from prerequisites import RELEASE_0_1, RELEASE_0_2, not_through, run_release
from scenarios import close_past_periods, run_forwarder, without_live_keys
from servers import Influxd, ScriptedServer, fetch
from sites import (
    JANUARY_MS,
    daemon_running,
    fill_store,
    heatclamp,
    influx_table,
    invoke,
    invoke_json,
    latest_block,
    make_site,
    wait_until,
)

AWKWARD_NAME = "=<b>Süd</b>, 'x' $site"
EXAMPLE_SITE = """[site]
name = "{name}"
timezone = "{zone}"
[buses.field]
url = "tcp://127.0.0.1:1"
[devices.meter]
bus = "field"
profile = "three.toml"
[points.{point}]
interval_s = 600
flow = "meter.flow"
supply = "meter.t_supply"
return = "meter.t_return"
flow_meter = {{ accuracy_percent = 2, damping_s = 0 }}
{more}
"""
PROFILE = """name = "three floats"
[channels]
flow = { address = 0, unit = "m3/h" }
t_supply = { address = 2, unit = "C" }
t_return = { address = 4, unit = "C" }
"""
CONTRACT = "contract = { capacity_kw = 340, target_delta_t_k = 35 }\n"
DAY = "--from", "2026-01-16", "--to", "2026-01-17"
LOSS = "--add", "plant", "--subtract", "a/p", "--subtract", "b/p", "--subtract", f"{AWKWARD_NAME}/p"


def box(folder, name, point="p", zone="Europe/Vienna", more=""):
    folder.mkdir(parents=True)
    (folder / "three.toml").write_text(PROFILE)
    (folder / "site.toml").write_text(EXAMPLE_SITE.format_map(locals()))
    return load_site(folder / "site.toml")


def record(site, from_h, to_h, flow_m3h=10, supply_c=82, return_c=52):
    """The noise is too small to matter, and only keeps the flow from counting as frozen."""
    (point,) = site.points
    plant = Plant(
        site.points[point].settings,
        constant_load(flow_m3h / 15, supply_c, return_c),
        InstrumentErrors(0, 0, 0, 1e-4, 0),
    )
    fill_store(site, round((to_h - from_h) * 3600), 600, JANUARY_MS + round(from_h * HOUR_MS), point=point, plant=plant)
    close_past_periods(site)


@pytest.fixture(scope="module")
def town(tmp_path_factory, influxd):
    """The worked example for 100 hours. The box b began late and was off for a while, and one box is in London."""
    influxd.query("CREATE DATABASE town")
    folder, uplink = tmp_path_factory.mktemp("town"), influx_table(influxd.url, "town")
    balance = f'[balances.loss]\nadd = "plant"\nsubtract = ["a/p", "b/p", "{AWKWARD_NAME}/p"]\n'
    sites = [box(folder / "plant", "works", "plant", more=uplink + balance)]
    sites += [box(folder / name, name, more=CONTRACT + uplink) for name in "ab"]
    sites.append(box(folder / "odd", AWKWARD_NAME, zone="Europe/London", more=CONTRACT + uplink))
    record(sites[0], 0, 100, 30, 85, 50)
    for site, from_h, to_h in ((sites[1], 0, 100), (sites[2], 2.5, 50.5), (sites[2], 60.5, 100), (sites[3], 0, 100)):
        record(site, from_h, to_h)
    for site in sites:
        run_forwarder(site)
    invoke("replay", sites[1].state_dir, "-c", sites[1].path, "--revision", "other")
    return sites


@pytest.fixture(params=["stores", "bucket"])
def sources(town, request):
    arguments = ["--influx"] if request.param == "bucket" else [site.state_dir for site in town]
    return *arguments, "-c", town[0].path


def test_the_worked_example(sources):
    result = invoke_json("balance", *sources, *LOSS, *DAY)
    assert result["heat_kwh"] == pytest.approx(4163.42, abs=0.1)
    assert result["heat_u95_kwh"] == pytest.approx(841.11, abs=0.1)
    assert result["share_measured"] == 1
    assert result["is_significant"] is True
    assert "stored heat" in result["notes"][-1]
    assert [part["heat_kwh"] for part in result["parts"]] == pytest.approx([28_959.24, *[8265.27] * 3], abs=0.1)
    assert sum(term["share"] for term in result["budget"]) == pytest.approx(1)
    assert invoke_json("fleet", *sources, *DAY)["balances"]["loss"]["heat_kwh"] == result["heat_kwh"]


def test_a_gap_or_a_late_start_is_no_loss(sources):
    result = invoke_json("balance", *sources)
    assert result["hours"] == 47 + 39
    assert result["share_measured"] == pytest.approx(0.86)
    assert result["heat_kwh"] == pytest.approx(86 / 24 * 4163.42, abs=0.5)


def test_a_point_less_itself_is_exactly_0(sources):
    result = invoke_json("balance", *sources, "--add", "a/p", "--subtract", "a/p")
    assert result["heat_kwh"] == 0
    assert result["heat_u95_kwh"] == 0
    assert result["budget"] == []


def test_a_difference_within_its_uncertainty_says_so(sources):
    output = invoke("balance", *sources, "--add", "a/p", "--subtract", "b/p", *DAY).stdout
    assert "smaller than its ±" in output
    assert "have the flow meters calibrated" in output


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--add", "plnat"], "no point plnat in that period; did you mean plant"),
        (["--add", "p"], "several sites have a point p; write"),
        (["--add", "plant", "--from", "2026-03"], "no point plant in that period"),
        (["--add", "plant", "--from", "2026-01-16 08:10", "--to", "2026-01-16 08:50"], "that period"),
        (["--subtract", "plant"], "give --add"),
        (["--name", "los"], "did you mean loss"),
    ],
)
def test_bad_input(sources, flags, cause):
    with pytest.raises(InputError, match=cause):
        invoke("balance", *sources, *flags)


@pytest.mark.parametrize(
    "period",
    [
        [],
        DAY,
        ["--from", "2026-01-15 07:00", "--to", "2026-01-18 19:00"],
        ["--from", "2026-01", "--to", "2026-02"],
        ["--from", "2026-01-17 02:00", "--to", "2026-01-17 16:00"],
    ],
)
def test_the_bucket_agrees_with_the_stores(town, period):
    from_stores = invoke_json("fleet", *(site.state_dir for site in town), "-c", town[0].path, *period)
    from_bucket = invoke_json("fleet", "--influx", "-c", town[0].path, *period)
    for store_row, bucket_row in zip(
        *(sorted(result["points"], key=lambda row: row["site"]) for result in (from_stores, from_bucket)), strict=True
    ):
        assert bucket_row.pop("samples") == pytest.approx(
            store_row.pop("samples"), abs=1
        )  # the one at the very end is in no hour yet
        assert without_live_keys(bucket_row) == pytest.approx(without_live_keys(store_row), abs=0.01)


def test_trouble_comes_first_and_the_ranking_says_what_mending_brings(tmp_path):
    """10 m³/h come back at 62 °C, and 10 at 42 °C. With the first as 5.71 m³/h at 47 °C, the mean is 43.82 °C."""
    now_h = int(time.time() - JANUARY_MS / 1000) // 600 / 6
    good, poor, silent = (
        box(tmp_path / name, name, more=CONTRACT.replace("340", "999")) for name in ("good", "poor", "silent")
    )
    record(good, now_h - 10, now_h, return_c=42)
    record(poor, now_h - 10, now_h, return_c=62)
    record(silent, now_h - 90, now_h - 80)
    result = invoke_json(
        "fleet",
        *(site.state_dir for site in (good, poor, silent)),
        "--from",
        format_iso(JANUARY_MS + round((now_h - 10) * HOUR_MS)),
    )
    states = [(row["site"], row["state"][:14]) for row in result["points"]]
    assert states == [("silent", "silent for 3.3"), ("poor", "Δt below targe"), ("good", "ok")]
    (rank,) = result["ranking"]
    assert rank["site"] == "poor"
    assert rank["excess_volume_m3"] == pytest.approx(42.857, abs=0.01)
    assert rank["return_fall_k"] == pytest.approx(8.18, abs=0.01)


def test_a_store_its_backup_and_an_archive_count_once(town, tmp_path):
    site = load_site(shutil.copytree(town[1].path.parent, tmp_path / "a") / "site.toml")
    invoke("backup", "-c", site.path, "-o", tmp_path / "early.sqlite")
    invoke("finish", "-c", site.path, "-o", tmp_path / "a.zip", "--no-send")
    record(site, 100.5, 124.5)
    (row,) = invoke_json("fleet", tmp_path / "early.sqlite", site.state_dir, tmp_path / "a.zip")["points"]
    assert row["heat_kwh"] == pytest.approx(124 / 24 * 8265.27, abs=0.5)


def test_time_zones(town, tmp_path):
    stores = [site.state_dir for site in town]
    with pytest.raises(InputError, match=r"Europe/London and Europe/Vienna.*give --timezone"):
        invoke("fleet", *stores, *DAY)
    assert invoke_json("balance", *stores, *LOSS, *DAY, "--timezone", "UTC")["hours"] == 24
    record(delhi := box(tmp_path / "delhi", "delhi", zone="Asia/Kolkata"), 0, 10)
    with pytest.raises(InputError, match="differ by part of an hour"):
        invoke("balance", stores[0], delhi.state_dir, "--add", "plant", "--subtract", "p")


def test_a_corrected_period_counts_once_and_without_its_old_terms(tmp_path, influxd, database):
    record(site := box(tmp_path / "a", "a", more=influx_table(influxd.url, database)), 0, 50)
    run_forwarder(site)
    site.path.write_text(
        site.path.read_text().replace("accuracy_percent = 2", "accuracy_percent = 0, curve = [[0, 5], [99, 5]]")
    )
    invoke("correct", "-c", site.path, "--from", "2026-01", "--reason", "calibrated", "--apply")
    run_forwarder(load_site(site.path))
    (from_stores,), (from_bucket,) = (
        invoke_json("fleet", "-c", site.path, *DAY, *flag)["points"] for flag in ([], ["--influx"])
    )
    assert from_bucket["heat_kwh"] == pytest.approx(8265.27 / 1.05, abs=0.1)
    assert from_bucket["heat_u95_kwh"] == pytest.approx(from_stores["heat_u95_kwh"], abs=0.1)


OLD_BOX = """
from pathlib import Path
from sites import fill, make_site, influx_table, heatclamp
from scenarios import drain
site = make_site(Path(sys.argv[1]), name=sys.argv[2], more=influx_table(sys.argv[3], sys.argv[4]))
fill(site, 50 * 3600, 30, 1_768_435_200_000 + 1_800_000, "steady")
drain(site)
"""


@pytest.mark.long
def test_periods_of_earlier_releases_are_on_the_safe_side_and_marked(tmp_path, influxd, database, releases):
    for name, commit in (("one", RELEASE_0_1), ("two", RELEASE_0_2)):
        run_release(releases[commit], OLD_BOX, tmp_path / name, name, influxd.url, database)
    period, stores = (
        ("--from", "2026-01-15", "--to", "2026-01-17"),
        [tmp_path / name / "state" for name in ("one", "two")],
    )
    bucket = "--influx", "-c", tmp_path / "two/site.toml"
    from_stores, from_bucket = (
        sorted(invoke_json("fleet", *source, *period)["points"], key=lambda row: row["site"])
        for source in (stores, bucket)
    )
    for store_row, bucket_row in zip(from_stores, from_bucket, strict=True):
        assert bucket_row["heat_kwh"] == pytest.approx(store_row["heat_kwh"])
        assert store_row["has_safe_u95"] is False
        assert bucket_row["has_safe_u95"] is True
        assert store_row["heat_u95_kwh"] - 1e-6 <= bucket_row["heat_u95_kwh"] < 1.01 * store_row["heat_u95_kwh"]
    assert [row["t_return_mean_c"] for row in from_bucket] == [None, pytest.approx(from_stores[1]["t_return_mean_c"])]
    exact, conservative = (
        invoke_json("balance", *source, *period, "--add", "one/p1", "--add", "two/p1") for source in (stores, bucket)
    )
    assert conservative["hours"] == 47
    assert conservative["has_safe_u95"] is True
    assert conservative["heat_u95_kwh"] > exact["heat_u95_kwh"]


def fleet_command_via(server, tmp_path):
    return "fleet", "--influx", "-c", box(tmp_path / "office", "office", more=influx_table(server.url, "town")).path


@not_through("3.6", reason="it steps into queries whose parameters are bound")
def test_a_span_is_split_only_when_the_server_refuses_it(town, influxd, tmp_path):
    period, refuses = ("--from", "2026-01-14", "--to", "2026-01-20"), False

    def answer(route):
        times = json.loads(parse_qs(urlsplit(route).query)["params"][0])
        first, last = (datetime.fromisoformat(times[key]) for key in ("start", "end"))
        if (
            refuses
            and (last - first).days >= 2
            and first.isoformat() < "2026-01-20"
            and last.isoformat() > "2026-01-14"
        ):
            return 500, {}, "Query would exceed file limit of 432 parquet files"
        return 200, {}, fetch(influxd.url + route)

    with ScriptedServer(on_query=answer) as server:
        command = *fleet_command_via(server, tmp_path), *period
        whole, count = invoke_json(*command)["points"], len(server.queries)
        assert [route for route in server.queries if "Süd" in parse_qs(urlsplit(route).query)["q"][0]] == []
        refuses = True
        split = invoke_json(*command)["points"]
    assert len(server.queries) > 2 * count
    assert [without_live_keys(row) for row in split] == [pytest.approx(without_live_keys(row)) for row in whole]


@pytest.mark.parametrize(
    "corrupt",
    [
        lambda text: text[: len(text) * 2 // 3],
        lambda text: text.partition("\n")[0],
        lambda text: '{"results":[{"series":[],"partial":true}]}',
    ],
)
@not_through("3.6", reason="it steps into queries whose parameters are bound")
def test_a_cut_reply_is_never_taken_as_whole(town, influxd, tmp_path, corrupt):
    def answer(route):
        text = fetch(influxd.url + route)
        text = text if isinstance(text, str) else text.decode()
        return 200, {}, (corrupt(text) if "sum%28" in route else text).encode()

    with ScriptedServer(on_query=answer) as server, pytest.raises(Failure, match="only a part of a query's result"):
        invoke(*fleet_command_via(server, tmp_path), *DAY)


def test_a_limit_on_rows_drops_no_station_and_a_token_must_read(tmp_path):
    class Limited(Influxd):
        def command(self):
            command = super().command()
            command[-1].write_text(command[-1].read_text() + "max-row-limit = 3\n")
            return command

    server = Limited(tmp_path / "influxd", has_logins=True).start()
    try:
        for statement in (
            "CREATE DATABASE heat",
            "CREATE USER box WITH PASSWORD 's3cret'",
            "GRANT WRITE ON heat TO box",
        ):
            server.query(statement)
        lines = "\n".join(f"heat_daily,site=s{n},point=p heat_kwh=1,heat_u95_kwh=0.1 {JANUARY_MS}" for n in range(9))
        fetch(f"{server.url}/write?db=heat&precision=ms&u=root&p=root", lines.encode())
        site = box(tmp_path / "office", "office", more=influx_table(server.url, more='token = "box:s3cret"'))
        with pytest.raises(Failure, match="give the token the right to read"):
            invoke("fleet", "--influx", "-c", site.path)
        server.query("GRANT ALL ON heat TO box")
        assert len(invoke_json("fleet", "--influx", "-c", site.path)["points"]) == 9
    finally:
        server.stop()


def test_names_stay_text_in_a_spreadsheet(sources, tmp_path):
    invoke("fleet", *sources, *DAY, "-o", tmp_path / "fleet.csv")
    rows = {row["site"]: row for row in csv.DictReader((tmp_path / "fleet.csv").read_text().splitlines())}
    assert float(rows[f"'{AWKWARD_NAME}"]["heat_kwh"]) == pytest.approx(8265.27, abs=0.1)


@pytest.mark.long
def test_the_page_sorts_and_filters_1000_rows_on_a_phone(tmp_path, influxd, database):
    now_ms, fields = (
        round(1000 * time.time()),
        "length_s=86400,measured_s=86400,volume_m3=100,means_volume_m3=100,supply_c_m3=8000,target_delta_t_k=30",
    )
    lines = [
        f"heat_daily,site=<i>box{n // 5}</i>,point=p{n % 5} "
        f"heat_kwh={1000 + n},return_c_m3={4000 + n * 1.1},{fields} {JANUARY_MS}"
        for n in range(1000)
    ]
    lines += [f"heatclamp,site=<i>box{n}</i> alarms={int(n == 7) * 2}i {now_ms}" for n in range(200) if n != 150]
    fetch(f"{influxd.url}/write?db={database}&precision=ms", "\n".join(lines).encode())
    site = box(tmp_path / "office", "office", zone="UTC", more=influx_table(influxd.url, database))
    invoke(
        "fleet",
        "--influx",
        "-c",
        site.path,
        "--from",
        "2026-01-15",
        "--to",
        "2026-01-16",
        "-o",
        tmp_path / "fleet.html",
    )
    with open_page((tmp_path / "fleet.html").as_uri(), width=390) as page:

        def visible_rows():
            return page.eval_on_selector_all(
                "#stations tbody tr:not([hidden])",
                "rows => rows.map(row => [0, 1, 2].map(at => row.cells[at].textContent))",
            )

        rows = visible_rows()
        assert len(rows) == 1000
        assert rows[0][0] == "<i>box150</i>"
        assert rows[0][2][:6] == "silent"
        assert rows[5] == ["<i>box7</i>", "p0", "2 alarms"]
        assert page.evaluate("document.documentElement.scrollWidth") == 390
        page.click("text=Energy")
        assert visible_rows()[0][:2] == ["<i>box199</i>", "p4"]
        page.fill("#words", "box19 P3")
        assert len(visible_rows()) == 11
        page.check("#troubled")
        assert len(visible_rows()) == 10


async def test_a_balance_of_the_site_file_is_on_the_page_and_in_reports(tmp_path):
    more = '[balances."<loss>"]\nadd = ["p1"]\nsubtract = ["p2"]\n[web]\nlisten = "127.0.0.1:0"'
    site, hour_ms = make_site(tmp_path, points=2, more=more), int(time.time() - 120) // 3600 * HOUR_MS
    for point, share in (("p1", 1), ("p2", 0.8)):
        fill_store(site, 3660, 30, hour_ms - HOUR_MS, constant_load(share, 90, 60), point)
    close_past_periods(site)
    result = invoke_json("report", "-c", site.path, "--lang", "de", "-o", tmp_path / "r.html")
    assert result["balances"]["<loss>"]["heat_kwh"] == pytest.approx(103.04, abs=1)
    assert "Bilanzen <loss>: 103 ± 13 kWh" in document_text(tmp_path / "r.html")
    async with daemon_running(site) as daemon:
        url = await wait_until(lambda: daemon.web.url)
        balances = await wait_until(lambda: json.loads(fetch(url + "api/status"))["balances"])
    is_last_month = time.gmtime(hour_ms / 1000 - 3600).tm_mon != time.gmtime().tm_mon
    assert is_last_month or balances["<loss>"]["text"] == "103 ± 13 kWh"


def test_a_balance_names_only_points_that_exist(tmp_path):
    with pytest.raises(InputError, match=r"balances\.loss\.subtract: there is no point p3"):
        make_site(tmp_path, points=2, more='[balances.loss]\nadd = ["p1"]\nsubtract = ["p3"]')


def test_a_point_that_was_removed_is_no_loss_and_not_silent(tmp_path, influxd, database):
    site_a, site_b = (box(tmp_path / name, name, more=influx_table(influxd.url, database)) for name in "ab")
    record(site_a, 0, 80)
    record(site_b, 0, 36.5)
    site_b.path.write_text(site_b.path.read_text().replace("points.p", "points.q"))
    record(site_b := load_site(site_b.path), 37, 80)
    for site in (site_a, site_b):
        run_forwarder(site)
    for source in (["--influx"], [site_a.state_dir, site_b.state_dir]):
        result = invoke_json("balance", *source, "-c", site_a.path, "--add", "a/p", "--subtract", "b/p")
        assert result["hours"] == 36
        assert result["heat_kwh"] == pytest.approx(0, abs=0.1)
        rows = invoke_json("fleet", *source, "-c", site_a.path, "--from", "2026-01-17")["points"]
        assert [(row["site"], row["point"]) for row in rows] == [("a", "p"), ("b", "q")]


def test_time_that_the_bucket_lacks_is_missing_also_without_a_start(tmp_path, influxd, database):
    record(site := box(tmp_path / "a", "a", more=influx_table(influxd.url, database)), 0, 95)
    run_forwarder(site)
    influxd.query("DELETE FROM heat_daily WHERE time = '2026-01-15T23:00:00Z'", database)
    influxd.query(
        "DELETE FROM heat_hourly WHERE time >= '2026-01-15T23:00:00Z' AND time < '2026-01-16T23:00:00Z'", database
    )
    assert invoke_json("fleet", "--influx", "-c", site.path)["points"][0]["share_measured"] == pytest.approx(
        0.75, abs=0.01
    )


def test_a_box_that_was_off_for_the_whole_period_keeps_its_row(tmp_path, influxd, database):
    site_a, site_b = (box(tmp_path / name, name, more=influx_table(influxd.url, database)) for name in "ab")
    now_h = int(time.time() - JANUARY_MS / 1000) // 3600
    for site, from_h, to_h in ((site_a, -90, 0), (site_b, -90, -80), (site_b, -10, 0)):
        record(site, now_h + from_h, now_h + to_h)
        run_forwarder(site)
    period = (
        "--from",
        format_iso(JANUARY_MS + (now_h - 60) * HOUR_MS),
        "--to",
        format_iso(JANUARY_MS + (now_h - 40) * HOUR_MS),
    )
    for source in (["--influx"], [site_a.state_dir, site_b.state_dir]):
        rows = invoke_json("fleet", *source, "-c", site_a.path, *period)["points"]
        assert {row["site"]: row["share_measured"] for row in rows} == {"a": 1, "b": 0}


def test_hours_that_the_period_cuts_are_not_missing_from_the_bucket(town):
    result = invoke_json(
        "fleet", "--influx", "-c", town[0].path, "--from", "2026-01-16 08:20", "--to", "2026-01-16 12:30"
    )
    assert {(row["period_s"], row["share_measured"]) for row in result["points"]} == {(3 * 3600, 1)}
    assert "cuts are left out" in result["warnings"][0]


def test_an_old_first_hour_is_not_taken_for_whole_beside_another_short_one(tmp_path, influxd, database):
    lines = [
        f"heat_hourly,site=a,point=p heat_kwh={samples},heat_u95_kwh=1,samples={samples}i,missing_s={missing_s} "
        f"{JANUARY_MS + hour * HOUR_MS}"
        for hour, (samples, missing_s) in enumerate([(60, 0), (30, 2700), (120, 0), (120, 0)])
    ]
    fetch(f"{influxd.url}/write?db={database}&precision=ms", "\n".join(lines).encode())
    site = box(tmp_path / "office", "office", more=influx_table(influxd.url, database))
    assert invoke_json("balance", "--influx", "-c", site.path, "--add", "p")["heat_kwh"] == 240


def test_a_corrected_store_goes_before_its_backup_in_any_order(tmp_path):
    record(site := box(tmp_path / "a", "a"), 0, 50)
    invoke("backup", "-c", site.path, "-o", tmp_path / "before.sqlite")
    site.path.write_text(site.path.read_text().replace("accuracy_percent = 2", "curve = [[0, 5], [99, 5]]"))
    invoke("correct", "-c", site.path, "--from", "2026-01", "--reason", "calibrated", "--apply")
    invoke("backup", "-c", site.path, "-o", tmp_path / "after.sqlite")
    for names in (["before", "after"], ["after", "before"]):
        result = invoke_json("fleet", *(tmp_path / f"{name}.sqlite" for name in names), *DAY)
        assert result["points"][0]["heat_kwh"] == pytest.approx(8265.27 / 1.05, abs=0.1)
        assert result["warnings"][0].endswith(f"from {tmp_path / 'after.sqlite'}")


@pytest.mark.parametrize(
    ("wrong", "state", "note"),
    [
        ({"supply_c": 52, "return_c": 82}, "sensors probably swapped", "shows cooling"),
        ({"flow_m3h": -10}, "reverse flow", "flowed backwards"),
    ],
)
def test_a_station_that_is_set_up_wrongly_is_neither_ok_nor_a_plain_loss(tmp_path, wrong, state, note):
    record(plant := box(tmp_path / "a", "a"), 0, 50, 12)
    record(station := box(tmp_path / "b", "b"), 0, 50, **wrong)
    stores = plant.state_dir, station.state_dir
    states = {row["site"]: row["state"] for row in invoke_json("fleet", *stores)["points"]}
    assert state in states["b"]
    assert state not in states["a"]
    notes = invoke_json("balance", *stores, "--add", "a/p", "--subtract", "b/p")["notes"]
    assert [line for line in notes if note in line and "b/p" in line]


def test_the_remedy_names_the_site_too(sources):
    notes = invoke_json("balance", *sources, "--add", "a/p", "--subtract", "b/p", *DAY)["notes"]
    assert [line for line in notes if re.search("first that of [ab]/p", line)]


def test_names_from_the_bucket_do_not_steer_the_terminal(tmp_path, influxd, database):
    line = f"heat_hourly,site=a\x1b[2J\x9b,point=p heat_kwh=1,length_s=3600,measured_s=3600 {JANUARY_MS}"
    fetch(f"{influxd.url}/write?db={database}&precision=ms", line.encode())
    bucket = "--influx", "-c", box(tmp_path / "office", "office", more=influx_table(influxd.url, database)).path
    for command, code in ((["fleet"], 0), (["balance", "--add", "p"], 0), (["balance", "--add", "q"], 2)):
        process = heatclamp(*command, *bucket, code=code)
        assert "a?[2J?" in process.stdout + process.stderr


@pytest.mark.parametrize("reply", ['{"results":[]}', '{"results":[{"statement_id":0}]}'])
@not_through("3.6", reason="it steps into queries whose parameters are bound")
def test_a_reply_without_the_sums_is_not_taken_for_no_heat(town, influxd, tmp_path, reply):
    def answer(route):
        return 200, {}, reply.encode() if "sum%28" in route else fetch(influxd.url + route)

    with ScriptedServer(on_query=answer) as server, pytest.raises(Failure, match=r"something else|gave no sum"):
        invoke(*fleet_command_via(server, tmp_path), *DAY)


def write_billing(path, kw_by_meter):
    """Hourly readings for the town's 100 hours."""
    rows = (
        f"{meter},{format_iso(JANUARY_MS + hour * HOUR_MS)},{1000 + kw * hour:.1f}\n"
        for meter, kw in kw_by_meter.items()
        for hour in range(101)
    )
    path.write_text("serial,name,time,energy_kwh\n" + "".join(rows))
    return path


def test_a_station_with_a_box_and_a_billing_meter_counts_once(sources, tmp_path):
    """The meter 2 is a's by its name, and 3 is b's by the file of customers. Both read 300 kW, and the boxes 344.4."""
    billing = write_billing(tmp_path / "billing.csv", {"1,mill": 100, "2,A": 300, "3,bakery": 300})
    (tmp_path / "customers.toml").write_text('[points."b/p"]\nserial = "003"\n')
    more = "--billing", billing, "--customer", tmp_path / "customers.toml", *DAY
    by_meters = invoke_json("balance", *sources, "--add", "plant", *more)
    assert by_meters["heat_kwh"] == pytest.approx(28_959 - 24 * 700, abs=1)
    by_boxes = invoke_json("balance", *sources, *LOSS, *more)
    assert by_boxes["heat_kwh"] == pytest.approx(4163.42 - 2400, abs=0.1)
    assert any(f"no billing meter is known for {AWKWARD_NAME}/p" in warning for warning in by_boxes["warnings"])
    points = invoke_json("fleet", *sources, *more)["points"]
    assert [point["point"] for point in points if point["source"] == "billing meter"] == ["1"]


def test_a_gap_of_the_added_box_is_no_loss(sources, tmp_path):
    billing = write_billing(tmp_path / "billing.csv", {"1,mill": 8265.2 / 24})
    result = invoke_json("balance", *sources, "--add", "b/p", "--billing", billing)
    assert result["share_measured"] < 0.9
    assert result["heat_kwh"] == pytest.approx(0, abs=3)


def test_one_row_for_each_point_is_fit_for_billing(sources, tmp_path):
    (tmp_path / "customers.toml").write_text('[points."a/p"]\nname = "Mill"\nnumber = "0042"\nserial = 7\n')
    output = heatclamp("export", *sources, "--what", "billing", *DAY, "--customer", tmp_path / "customers.toml").stdout
    rows = {row["site"]: row for row in csv.DictReader(output.splitlines())}
    assert len(rows) == 4
    assert [rows["a"][name] for name in ("customer", "customer_number", "meter_number")] == ["Mill", "0042", "7"]
    hours_before = (datetime.fromisoformat("2026-01-16T00:00+01:00").timestamp() - JANUARY_MS / 1000) / 3600
    names = "register_start_kwh", "register_end_kwh", "heat_kwh", "heat_u95_kwh", "estimated_kwh", "share_measured"
    expected = [8265.2 * hours_before / 24, 8265.2 * (hours_before / 24 + 1), 8265.2, 254, 0, 1]
    assert [float(rows["a"][name]) for name in names] == pytest.approx(expected, abs=0.6)


def test_a_statement_for_every_point_in_one_call(town, tmp_path):
    folders = [site.state_dir for site in town]
    written = invoke_json("statement", *folders, "--all", *DAY, "-o", tmp_path / "day.html")["statements"]
    names = ["day-a-p.html", "day-b-Süd-b-x-site-p.html", "day-b-p.html", "day-works-plant.html"]
    assert sorted(path.name for path in tmp_path.iterdir()) == names
    alone = invoke_json("statement", town[2].state_dir, *DAY, "-o", tmp_path / "day-b-p.html")
    assert alone == next(each for each in written if each["file"] == alone["file"])


def test_a_finished_campaign_is_not_silent(tmp_path, influxd):
    influxd.query("CREATE DATABASE finished")
    site = box(tmp_path / "a", "a", more=influx_table(influxd.url, "finished"))
    start_h = (time.time() * 1000 - JANUARY_MS) // HOUR_MS - 30
    record(site, start_h, start_h + 5.5)
    run_forwarder(site)
    last_sample = format_iso(latest_block(site, "p").end_ms)
    in_bucket = "--influx", "-c", site.path
    assert "a/p: silent for" in heatclamp("fleet", site.state_dir, "--check", code=1).stderr

    invoke("finish", "-c", site.path, "-o", tmp_path / "a.zip")
    for source in (in_bucket, [tmp_path / "a.zip"], [tmp_path / "a.zip", *in_bucket]):
        (point,) = invoke_json("fleet", *source, "--check")["points"]
        assert (point["state"], point["release"]) == ("finished", version("heatclamp"))
        assert point["last_heard"][:19] == last_sample[:19]


async def test_a_running_box_tells_its_release(tmp_path):
    site, release = make_site(tmp_path, more='[web]\nlisten = "127.0.0.1:0"\n'), version("heatclamp")
    async with daemon_running(site) as daemon:
        url = await wait_until(lambda: daemon.web.url)
        await wait_until(lambda: json.loads(fetch(url + "api/status"))["points"])
        assert json.loads(await asyncio.to_thread(fetch, url + "api/status"))["release"] == release
        assert f'heatclamp_release_info{{release="{release}",' in await asyncio.to_thread(fetch, url + "metrics")
    assert invoke_json("fleet", site.state_dir)["points"][0]["release"] == release

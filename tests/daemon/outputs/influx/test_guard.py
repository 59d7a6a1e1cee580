"""No box spoils what a real InfluxDB holds, and a person settles what is held back."""

import asyncio
import json
import shutil
import sqlite3
import threading
import time
from contextlib import closing
from datetime import datetime, timedelta
from urllib.parse import parse_qs, urlsplit

import pytest

from heatclamp.config import DAY_MS, HOUR_MS, load_site
from heatclamp.daemon.outputs.influx.bucket_check import check_bucket
from heatclamp.simulators.loads import constant_load
from heatclamp.storage.accounting import read_status
from heatclamp.storage.recovery import restore_store

from prerequisites import RELEASE_0_1, RELEASE_0_2, run_release
from scenarios import close_past_periods, run_forwarder
from servers import Influxd, VictoriaMetrics, fetch, make_relay
from sites import (
    JANUARY_MS,
    fill_store,
    heatclamp,
    influx_table,
    invoke,
    invoke_json,
    latest_block,
    make_site,
    metering,
    wait_for_samples,
    wait_until,
)

HOUR_KWH = 515.18  # the worked value, at 15 m³/h and 90/60 °C
NAME = "Süd, 'x' $point"


def record_hours(site, from_h, to_h, load=1):
    fill_store(
        site, round((to_h - from_h) * 3600), 60, JANUARY_MS + round(from_h * HOUR_MS), constant_load(load, 90, 60)
    )
    close_past_periods(site)


def edit_site(site, old, new):
    site.path.write_text(site.path.read_text().replace(old, new))
    return load_site(site.path)


def image_of(site, name="image"):
    return load_site(shutil.copytree(site.path.parent, site.path.parent.with_name(name)) / "site.toml")


def settle(site, *flags):
    return invoke_json("settle", "-c", site.path, *flags)


@pytest.fixture
def server(influxd, database):
    with make_relay(influxd, database) as server:
        yield server


@pytest.fixture
def new_box(tmp_path, server, database):
    def new_box(folder="box", **options):
        return make_site(tmp_path / folder, name=NAME, more=influx_table(server.url, database), **options)

    return new_box


@pytest.fixture
def bucket_periods(influxd, database):
    def bucket_periods(span, site=NAME):
        """Each period's heat in hours at full load, by its start in hours."""
        rows = influxd.query(f"SELECT heat_kwh FROM heat_{span} GROUP BY site, revision", database)
        site_rows = (row for row in rows if row["site"] == site and not row["revision"])
        return {(row["time"] - JANUARY_MS) // HOUR_MS: round(row["heat_kwh"] / HOUR_KWH, 1) for row in site_rows}

    return bucket_periods


@pytest.fixture
def old_image(new_box):
    """Made at 04:30. The card died at 03:30 the next day, and the image has run from 06:00 on."""
    record_hours(box := new_box(), 0, 4.5)
    run_forwarder(box)
    image = image_of(box)
    record_hours(box, 4.52, 27.5)
    run_forwarder(box)
    record_hours(image, 30, 32.5)
    return image


def test_an_old_image_leaves_the_only_copy_alone(old_image, bucket_periods, influxd, database):
    alarms = run_forwarder(old_image)
    assert "old image" in alarms["influx conflict"]
    assert alarms.keys() == {"influx conflict"}
    assert bucket_periods("daily") == {0: 24}
    assert bucket_periods("hourly") == dict.fromkeys([*range(27), 30, 31], 1)
    assert (
        influxd.query("SELECT last(heat_kwh) FROM heat", database)[0]["last"] == latest_block(old_image).totals.heat_kwh
    )
    assert read_status(old_image)["held"] == 2
    assert run_forwarder(old_image) == alarms  # after a restart too
    (missing,) = influxd.query("SELECT sum(missing_s) + sum(missing_before_s) AS s FROM heat_hourly", database)
    assert missing["s"] == pytest.approx(3 * 3600, abs=100)  # the bucket has the rest of the image's gap

    assert invoke_json("resend", "-c", old_image.path)["held"] == 2
    invoke("correct", "-c", old_image.path, "--from", "2026-01-15", "--reason", "a try", "--apply")
    assert bucket_periods("daily") == {0: 24}
    assert bucket_periods("hourly")[4] == 1


def test_a_resend_before_the_daemon_has_looked_obeys_the_guard_too(old_image, bucket_periods):
    assert "old image" in invoke("resend", "-c", old_image.path).output
    assert bucket_periods("daily") == {0: 24}
    assert read_status(old_image)["held"] == 2


def test_keeping_the_buckets_periods(old_image, bucket_periods):
    run_forwarder(old_image)
    assert "--replace" in invoke("settle", "-c", old_image.path).output
    assert "--keep or --replace" in heatclamp("settle", "-c", old_image.path, "--apply", code=2).stderr
    preview = settle(old_image, "--keep")
    assert [period["span"] for period in preview["periods"]] == ["hour", "day"]
    assert [period["cause"] for period in preview["periods"]] == ["old_image", "old_image"]
    assert read_status(old_image)["held"] == 2
    settle(old_image, "--keep", "--apply")
    invoke("resend", "-c", old_image.path)
    assert run_forwarder(old_image) == {}
    assert bucket_periods("daily") == {0: 24}
    assert settle(old_image)["periods"] == []
    settle(old_image, "--replace", "--from", "2026-01-15", "--apply")  # a change of mind
    assert bucket_periods("daily") == {0: 4.5}


def test_replacing_them_leaves_none_of_their_fields_and_no_revision_is_touched(
    old_image, bucket_periods, influxd, database
):
    tags = "point=p1,site=" + NAME.replace(",", r"\,").replace(" ", r"\ ")
    lines = f'heat_daily,{tags} flags="damaged" {JANUARY_MS}\nheat_daily,{tags},revision=r heat_kwh=7 {JANUARY_MS}'
    fetch(f"{influxd.url}/write?db={database}&precision=ms", lines.encode())
    run_forwarder(old_image)
    assert "2 of the bucket's are deleted" in invoke("settle", "-c", old_image.path, "--replace").output
    assert bucket_periods("daily") == {0: 24}
    assert settle(old_image, "--replace", "--apply")["warnings"] == []
    assert run_forwarder(old_image) == {}
    assert bucket_periods("daily") == {0: 4.5}
    assert bucket_periods("hourly")[4] == 0.5
    assert bucket_periods("hourly")[5] == 1
    rows = influxd.query("SELECT heat_kwh, flags FROM heat_daily GROUP BY revision", database)
    assert [(row["revision"], row["flags"]) for row in rows] == [("", None), ("r", None)]


def test_a_server_that_cannot_delete_is_written_over_with_a_warning(old_image, server, bucket_periods):
    relay = server.on_query
    server.on_query = lambda route: (400, {}, "not implemented") if "DELETE" in route else relay(route)
    assert "could not be deleted" in settle(old_image, "--replace", "--apply")["warnings"][0]
    assert bucket_periods("daily") == {0: 4.5}


def test_nothing_is_deleted_while_ours_cannot_be_written(old_image, server, bucket_periods):
    server.script = lambda lines: (403, {}, "")
    heatclamp("settle", "-c", old_image.path, "--replace", "--apply", code=1)
    assert bucket_periods("daily") == {0: 24}


def test_settling_while_the_daemon_looks_leaves_no_alarm(old_image, server, bucket_periods):
    relay = server.on_query

    def settled_meanwhile(route):
        server.on_query, answer = relay, relay(route)
        settle(old_image, "--replace", "--apply")
        return answer

    server.on_query = settled_meanwhile
    assert run_forwarder(old_image) == {}
    assert bucket_periods("daily") == {0: 4.5}


def test_an_image_does_not_undo_a_correction_of_the_uncertainty_alone(new_box):
    record_hours(box := new_box(), 0, 1.5)
    run_forwarder(box)
    image, box = image_of(box), new_box(point="flow_meter.accuracy_percent = 5")
    invoke("correct", "-c", box.path, "--from", "2026-01-15", "--reason", "its data sheet", "--apply")
    assert invoke_json("resend", "-c", image.path)["held"] == 1


def test_a_restore_does_not_hide_a_fresh_install(new_box, tmp_path):
    record_hours(old := new_box("old"), 0, 12.2)
    run_forwarder(old)
    record_hours(fresh := new_box("fresh"), 12.5, 14)
    invoke("backup", "-c", fresh.path, "-o", tmp_path / "backup.sqlite")
    shutil.rmtree(fresh.state_dir)
    restore_store(fresh, tmp_path / "backup.sqlite", False, JANUARY_MS + 15 * HOUR_MS, lambda _: None)
    record_hours(fresh, 16, 25)
    assert "fresh install" in run_forwarder(fresh)["influx conflict"]


def test_a_twin_that_came_first_takes_its_hours_along(new_box, bucket_periods):
    record_hours(first := new_box(), 0, 2)
    twin = image_of(first)
    record_hours(twin, 2.02, 5.5, load=0.5)
    record_hours(first, 2.02, 5.5)
    run_forwarder(twin)
    run_forwarder(first)
    twin = edit_site(twin, NAME, "second")
    assert "--from" in invoke("settle", "-c", twin.path).output
    settle(twin, "--from", "2026-01-15 02:00", "--apply")
    settle(first, "--replace", "--apply")
    assert bucket_periods("hourly") == dict.fromkeys(range(5), 1)
    assert bucket_periods("hourly", "second") == dict.fromkeys(range(2, 5), 0.5)
    assert invoke_json("resend", "-c", twin.path)["held"] == 0


def test_what_is_no_longer_in_the_way_holds_nothing_back(old_image, bucket_periods, influxd, database):
    run_forwarder(old_image)
    influxd.query("DROP SERIES FROM heat_hourly, heat_daily", database)
    assert settle(old_image, "--apply")["sent"] == 2
    assert run_forwarder(old_image) == {}
    assert bucket_periods("daily") == {0: 4.5}


def test_a_fresh_install_at_midday_sends_no_half_day(new_box, bucket_periods):
    record_hours(old := new_box("old"), 0, 12.2)
    run_forwarder(old)
    record_hours(fresh := new_box("fresh"), 12.5, 49)
    assert "fresh install" in run_forwarder(fresh)["influx conflict"]
    assert bucket_periods("daily") == {24: 24}
    assert bucket_periods("hourly") == dict.fromkeys(range(49), 1) | {12: 0.5}


def test_a_day_of_another_time_zone_that_overlaps_ours_is_in_the_way(new_box, bucket_periods, influxd, database):
    record_hours(old := new_box("old", site='timezone = "Europe/Vienna"'), 0, 23.1)
    run_forwarder(old)
    influxd.query("DROP MEASUREMENT heat_hourly", database)
    record_hours(fresh := new_box("fresh"), 23.5, 49)
    assert "influx conflict" in run_forwarder(fresh)
    assert bucket_periods("daily") == {-1: 23, 24: 24}
    settle(fresh, "--replace", "--apply")
    assert bucket_periods("daily") == {0: 0.5, 24: 24}


def test_earlier_periods_other_points_and_revisions_are_no_concern(new_box, bucket_periods):
    record_hours(old := new_box("old"), 0, 24.1)
    run_forwarder(old)
    record_hours(other := new_box("other", points=2), 25, 49, load=0.7)
    invoke("replay", other.state_dir, "-c", other.path, "--revision", "r")
    shutil.rmtree(other.state_dir)
    fill_store(other, 86_400, 60, JANUARY_MS + 25 * HOUR_MS, point="p2")
    close_past_periods(other)
    run_forwarder(other)
    record_hours(fresh := new_box("fresh"), 25, 49)
    assert run_forwarder(fresh) == {}
    assert read_status(fresh)["held"] == 0


def test_corrections_a_repeat_and_a_salvage_raise_no_alarm(new_box, server, bucket_periods):
    record_hours(box := new_box(), 0, 25)
    run_forwarder(box)
    with closing(sqlite3.connect(box.state_dir / "heatclamp.sqlite")) as db, db:  # as after a power cut
        db.execute("UPDATE periods SET sent = 0")
    assert run_forwarder(box) == {}
    online = server.script
    for error_percent in (20, -20, 50):  # the bucket gets the first, and never sees the second
        server.script = (lambda lines: (503, {}, "")) if error_percent < 0 else online
        box = new_box(point=f"flow_meter.curve = [[0, {error_percent}], [99, {error_percent}]]")
        invoke("correct", "-c", box.path, "--from", "2026-01-15", "--reason", "a try", "--apply")
    assert run_forwarder(box) == {}
    assert bucket_periods("daily") == {0: 16}
    with closing(sqlite3.connect(box.state_dir / "heatclamp.sqlite")) as db, db:
        db.execute("UPDATE periods SET crc = 1 WHERE id % 3 = 1")
    invoke("restore", "-c", box.path)
    assert run_forwarder(box) == {}
    assert invoke_json("resend", "-c", box.path)["held"] == 0
    assert bucket_periods("daily") == {0: 16}


def test_a_restored_backup_raises_no_alarm_for_the_hours_that_it_has_lost(new_box, bucket_periods, tmp_path):
    record_hours(box := new_box(), 0, 4.5)
    invoke("backup", "-c", box.path, "-o", tmp_path / "backup.sqlite")
    record_hours(box, 4.52, 12.1)
    run_forwarder(box)
    shutil.rmtree(box.state_dir)
    restore_store(box, tmp_path / "backup.sqlite", False, JANUARY_MS + 13 * HOUR_MS, lambda _: None)
    record_hours(box, 14, 25)
    assert run_forwarder(box) == {}
    assert bucket_periods("daily") == {0: 14.5}
    assert bucket_periods("hourly")[4] == 1


@pytest.mark.long
@pytest.mark.parametrize("commit", [RELEASE_0_1, RELEASE_0_2])
def test_what_an_earlier_release_has_sent_is_ours(tmp_path, releases, commit, influxd, database, bucket_periods):
    box = make_site(tmp_path, name=NAME, more=influx_table(influxd.url, database))
    writer = """
import pathlib, scenarios, sites
site = sites.load_site(pathlib.Path(sys.argv[1]))
for start_h in (0, 7):
    sites.fill(site, 9000, 60, sites.JANUARY_MS + start_h * 3_600_000, "steady")
sites.fill(site, 9000, 60, sites.JANUARY_MS + 24 * 3_600_000, "steady")
scenarios.drain(site)
"""
    run_release(releases[commit], writer, box.path)
    before = bucket_periods("hourly")
    assert before[1] == 1
    assert bucket_periods("daily")[0] == 5
    assert run_forwarder(box) == {}
    assert invoke_json("resend", "-c", box.path)["held"] == 0
    assert bucket_periods("hourly") == before


def test_a_twin_gets_a_name_of_its_own(new_box, bucket_periods):
    record_hours(first := new_box(), 0, 2)
    twin = image_of(first)
    record_hours(first, 2.02, 24.5)
    record_hours(twin, 2.02, 25.5, load=0.5)
    run_forwarder(first)
    assert "likely cause is a twin" in run_forwarder(twin)["influx conflict"]
    assert bucket_periods("daily") == {0: 24}
    assert set(bucket_periods("hourly").values()) == {1, 0.5}  # the hour from 24:00 was free
    assert "influx twin" in run_forwarder(first)

    twin = edit_site(twin, NAME, "second")
    assert settle(twin)["action"] == "rename"
    assert bucket_periods("daily", "second") == {}
    settle(twin, "--apply")
    record_hours(twin, 25.52, 27, load=0.5)
    assert run_forwarder(twin) == {}
    # The hour and the day in which the name changed have closed there.
    assert bucket_periods("daily", "second") == pytest.approx({0: 13, 24: 0.75}, abs=0.06)
    assert bucket_periods("hourly", "second") == dict.fromkeys(range(2, 27), 0.5) | {25: pytest.approx(0.25, abs=0.06)}
    assert invoke_json("resend", "-c", twin.path)["held"] == 0
    assert bucket_periods("daily") == {0: 24}


async def test_twins_notice_each_other_before_any_hour_closes(new_box):
    first, twin = new_box("first"), new_box("twin")

    async def warnings(site):
        findings = await asyncio.to_thread(list, check_bucket(site, site.influx))
        return [text for level, text in findings if level != "ok"]

    async with metering(first) as (_, first_daemon):
        await wait_for_samples(first, 20)
        assert await warnings(first) == []
        assert "something else is writing" in (await warnings(twin))[0]
        async with metering(twin) as (_, twin_daemon):
            await wait_until(
                lambda: all("influx twin" in daemon.alarms.active() for daemon in (first_daemon, twin_daemon))
            )


def test_twins_that_write_in_the_same_moment_cost_one_period_and_raise_the_alarm(new_box, server, bucket_periods):
    first, twin, relay = new_box("first"), new_box("twin"), server.script
    record_hours(first, 0, 1.1)
    record_hours(twin, 0, 1.1, load=0.5)

    def in_the_same_moment(lines):
        if lines[0].startswith("heat_hourly"):
            server.script = relay
            run_forwarder(twin)
            assert bucket_periods("hourly") == {0: 0.5}
            relay(lines)
            relay([line for line in server.accepted if line.startswith("heat_hourly")])
            return 204, {}, ""
        return relay(lines)

    server.script = in_the_same_moment
    assert run_forwarder(first).keys() == {"influx conflict", "influx twin"}
    assert bucket_periods("hourly") == {0: 0.5}
    assert read_status(first)["held"] == 1


def test_a_period_that_was_rejected_goes_past_the_guard_when_it_is_sent_again(new_box, server, bucket_periods):
    relay = server.script
    server.script = lambda lines: (422, {}, "no") if "heat_hourly" in "".join(lines) else relay(lines)
    record_hours(box := new_box(), 0, 2.1)
    run_forwarder(box)
    server.script = relay
    record_hours(other := new_box("other"), 0, 1.1, load=0.5)
    run_forwarder(other)
    assert invoke_json("resend", "-c", box.path, "--rejected")["held"] == 1
    assert bucket_periods("hourly") == {0: 0.5, 1: 1}
    assert read_status(box)["rejected"] == 0


def test_a_backlog_takes_few_queries_and_names_are_bound(new_box, server):
    box = new_box(points=22, interval_s=3600)
    for point in box.points:
        fill_store(box, 4 * 3600, 3600, point=point)
    close_past_periods(box)
    run_forwarder(box)
    statements = [parse_qs(urlsplit(route).query)["q"][0] for route in server.queries]
    assert sum("heat_hourly, heat_daily\n" in statement for statement in statements) == 2
    assert not any("Süd" in statement or "p1" in statement for statement in statements)


@pytest.mark.parametrize("how", ["refused", "partial", "cut"])
def test_a_span_that_is_too_wide_is_split_and_never_taken_as_whole(old_image, server, bucket_periods, how):
    relay, empty = server.on_query, '{"results":[{"statement_id":0'
    answers = {
        "refused": (500, {}, "Query would exceed file limit of 432 parquet files"),
        "partial": (200, {}, empty + ',"series":[{"name":"heat_daily","columns":["time"],"partial":true}]}]}'),
        "cut": (200, {}, empty),
    }

    def refuse_wide_spans(route):
        params = json.loads(parse_qs(urlsplit(route).query)["params"][0])
        start, end = (datetime.fromisoformat(params.get(key, "2026-01-01")) for key in ("start", "end"))
        return answers[how] if end - start > timedelta(hours=12) else relay(route)

    server.on_query = refuse_wide_spans
    assert "influx conflict" in run_forwarder(old_image)
    assert bucket_periods("daily") == {0: 24}


@pytest.mark.parametrize("answer", [(503, {}, ""), (200, {}, '{"results":[{"error":"max-concurrent-queries limit"}]}')])
def test_a_server_that_is_busy_is_waited_for(old_image, server, bucket_periods, answer):
    server.on_query = lambda route: answer
    assert run_forwarder(old_image) == {}
    assert bucket_periods("daily") == {0: 24}
    assert 30 not in bucket_periods("hourly")


@pytest.mark.parametrize("answer", [(200, {}, "<html>"), (401, {}, ""), (404, {}, ""), (503, {}, "")])
def test_an_outage_does_not_turn_the_guard_off(old_image, server, bucket_periods, answer):
    """The server comes back in the worst moment: just after a query has failed."""
    relay = server.on_query

    def fail_once(route):
        server.on_query = relay
        return answer

    server.on_query = fail_once
    run_forwarder(old_image)
    assert "influx conflict" in run_forwarder(old_image)
    assert bucket_periods("daily") == {0: 24}


def test_the_bucket_is_read_again_after_a_write_has_failed(new_box, server, bucket_periods):
    record_hours(box := new_box(), 0, 1.1)
    record_hours(other := new_box("other"), 0, 1.1, load=0.5)
    relay = server.script

    def busy(lines):
        if not lines[0].startswith("heat_hourly"):
            return relay(lines)
        server.script = relay
        run_forwarder(other)
        return 429, {}, ""

    server.script = busy
    assert "influx conflict" in run_forwarder(box, attempts=2)
    assert bucket_periods("hourly") == {0: 0.5}


def test_a_token_that_may_only_write(tmp_path):
    server = Influxd(tmp_path / "influxd", has_logins=True).start()
    try:
        for statement in (
            "CREATE DATABASE heat",
            "CREATE USER box WITH PASSWORD 's3cret'",
            "GRANT WRITE ON heat TO box",
        ):
            server.query(statement)
        record_hours(box := make_site(tmp_path, more=influx_table(server.url, more='token = "box:s3cret"')), 0, 2.1)
        assert run_forwarder(box) == {}
        assert len(server.query("SELECT heat_kwh FROM heat_hourly", "heat")) == 2
        level, text = list(check_bucket(box, box.influx))[-1]
        assert level == "warning"
        assert "guard is off" in text
        assert "GRANT ALL" in text
        server.query("GRANT ALL ON heat TO box")
        assert "guard is on" in list(check_bucket(box, box.influx))[-1][1]
    finally:
        server.stop()


def test_a_server_without_influxql(tmp_path):
    victoria = VictoriaMetrics(tmp_path / "vm").start()
    try:
        record_hours(box := make_site(tmp_path, more=influx_table(victoria.url, api="v2")), 0, 2.1)
        assert run_forwarder(box) == {}
        assert "guard is off" in list(check_bucket(box, box.influx))[-1][1]
    finally:
        victoria.stop()


def test_what_is_held_back_stays_so_when_the_guard_goes_off(old_image, server, bucket_periods):
    run_forwarder(old_image)
    server.on_query = lambda route: (403, {}, "")
    invoke("correct", "-c", old_image.path, "--from", "2026-01-15", "--reason", "a try", "--apply")
    assert invoke_json("resend", "-c", old_image.path)["held"] == 2
    assert "influx conflict" in run_forwarder(old_image)
    assert bucket_periods("daily") == {0: 24}
    assert "unseen" in heatclamp("settle", "-c", old_image.path, "--replace", "--apply", code=1).stderr
    settle(old_image, "--keep", "--apply")
    assert run_forwarder(old_image) == {}


async def test_a_query_that_hangs_holds_up_no_sample_and_the_hours_follow(
    tmp_path, server, database, bucket_periods, monkeypatch
):
    monkeypatch.setattr("heatclamp.storage.influx.queries._GLITCH_RETRY_FOR_S", 0.1)
    is_asked, released = threading.Event(), threading.Event()
    server.on_query = lambda route: is_asked.set() or (released.wait(120) and (504, {}, ""))
    record_hours(
        box := make_site(tmp_path, name=NAME, more=influx_table(server.url, database, more="timeout_s = 100")), 0, 2.1
    )
    async with metering(box) as (_, daemon):
        await wait_until(is_asked.is_set)
        since_ms = 1000 * time.time()
        await wait_until(lambda: server.accepted and int(server.accepted[-1].split()[-1]) > since_ms + 500)
        assert bucket_periods("hourly") == {}
        released.set()
        await wait_until(lambda: bucket_periods("hourly"))
        assert daemon.alarms.active() == {}


def test_check_tells_of_a_box_that_was_writing_earlier_today(new_box):
    fill_store(old := new_box("old"), 600, 60, int(1000 * time.time()) - DAY_MS // 4)
    run_forwarder(old)
    fresh = new_box("fresh")
    assert [level for level, _ in check_bucket(old, old.influx)] == ["ok", "ok"]
    assert "something else was writing" in list(check_bucket(fresh, fresh.influx))[1][1]

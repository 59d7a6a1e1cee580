"""Where the releases of InfluxDB differ, and what `resend` may change. The proxy says where each was read."""

import hashlib
import shutil
import time

import pytest
from influx_proxy import VERSIONS, InfluxProxy

from heatclamp.config import HOUR_MS
from heatclamp.daemon.outputs.influx.bucket_check import check_bucket
from heatclamp.simulators.loads import constant_load
from heatclamp.storage.accounting import read_status
from heatclamp.storage.influx import quote

from scenarios import close_past_periods, run_forwarder
from servers import ScriptedServer, fetch
from sites import (
    JANUARY_MS,
    fill_store,
    heatclamp,
    influx_table,
    invoke,
    invoke_json,
    make_site,
    metering,
    wait_for_samples,
    wait_until,
)

KW = 515.18


def box(folder, url, bucket, hours=0.0, load=1, api="v2"):
    site = make_site(folder, interval_s=300, more=influx_table(url, bucket, api, 'org = "utility"'))
    if hours:
        fill_store(site, round(hours * 3600), 300, load=constant_load(load, 90, 60))
        close_past_periods(site)
    return site


def hourly(influxd, database, source="heat_hourly"):
    return [round(row["heat_kwh"] / KW, 1) for row in influxd.query(f"SELECT heat_kwh FROM {source}", database)]


def check_text(site):
    return " | ".join(f"{level}: {text}" for level, text in check_bucket(site, site.influx))


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("api", ["v1", "v2"])
def test_a_bucket_with_a_slash_is_read_where_it_is_written(tmp_path, influxd, database, version, api):
    with InfluxProxy(influxd, version) as proxy:
        proxy.create_bucket(bucket := f"{database}/raw")
        run_forwarder(box(tmp_path / "other", proxy.url, database, 3.5, 0.5, api))
        site = box(tmp_path / "ours", proxy.url, bucket, 3.5, api=api)
        assert run_forwarder(site) == {}
        (row,) = invoke_json("fleet", "--influx", "-c", site.path, "--period", "2026-01-15")["points"]
        assert row["heat_kwh"] == pytest.approx(3 * KW, rel=2e-3)
        assert "the guard is on" in check_text(site)


@pytest.mark.parametrize(
    ("version", "cause"), [("2.7", "may delete in the bucket"), ("1.8", "also delete their copies")]
)
def test_nothing_is_deleted_in_another_bucket(tmp_path, influxd, database, version, cause):
    with InfluxProxy(influxd, version) as proxy:
        proxy.create_bucket(bucket := f"{database}/raw")
        for name, target in (("default", database), ("first", bucket)):
            run_forwarder(box(tmp_path / name, proxy.url, target, 3.5))
        run_forwarder(site := box(tmp_path / "second", proxy.url, bucket, 3.5, 0.5))
        assert cause in heatclamp("settle", "-c", site.path, "--replace", "--apply", code=1).stderr
        assert ("will refuse" in check_text(site)) == (version == "2.7")
    assert not [statement for statement in proxy.statements if statement.startswith("DELETE")]
    assert hourly(influxd, database) == [1] * 3
    assert read_status(site)["held"] == 3


def test_1_x_deletes_in_a_policy_of_which_no_other_has_a_copy(tmp_path, influxd, database):
    with InfluxProxy(influxd, "1.8") as proxy:
        proxy.create_bucket(bucket := f"{database}/raw")
        run_forwarder(box(tmp_path / "first", proxy.url, bucket, 3.5))
        site = box(tmp_path / "second", proxy.url, bucket, 3.5, 0.5)
        assert invoke_json("settle", "-c", site.path, "--replace", "--apply")["warnings"] == []
    assert hourly(influxd, database, "raw.heat_hourly") == [0.5] * 3


def test_a_mapping_to_another_bucket_is_named_and_nothing_is_deleted_there(tmp_path, influxd, database):
    with InfluxProxy(influxd, "2.7") as proxy:
        proxy.create_bucket(other := f"{database}x")
        run_forwarder(box(tmp_path / "other", proxy.url, other, 3.5))
        proxy.mappings[database] = other
        site = box(tmp_path / "ours", proxy.url, database, 3.5, 0.5)
        assert "read another bucket" in check_text(site)
        assert invoke_json("settle", "-c", site.path, "--replace", "--apply")["sent"] == 0
    assert hourly(influxd, other) == [1] * 3


def test_2_x_deletes_every_period_though_it_gives_no_result(tmp_path, influxd, database):
    with InfluxProxy(influxd, "2.7") as proxy:
        run_forwarder(box(tmp_path / "first", proxy.url, database, 5.5))
        marks = (f"heat_hourly,point=p1,site=test theirs=1 {JANUARY_MS + hour * HOUR_MS}" for hour in range(5))
        fetch(f"{influxd.url}/write?db={database}&precision=ms", "\n".join(marks).encode())
        site = box(tmp_path / "second", proxy.url, database, 5.5, 0.5)
        assert invoke_json("settle", "-c", site.path, "--replace", "--apply")["warnings"] == []
    assert influxd.query("SELECT theirs FROM heat_hourly", database) == []
    assert hourly(influxd, database) == [0.5] * 5


def test_a_period_whose_old_line_stays_is_neither_sent_nor_replaced(tmp_path, influxd, database):
    with InfluxProxy(influxd, "3.10", keeps_first_duplicate=True) as proxy:
        run_forwarder(first := box(tmp_path / "first", proxy.url, database, 3.5))
        run_forwarder(second := box(tmp_path / "second", proxy.url, database, 3.5, 0.5))
        result = invoke_json("settle", "-c", second.path, "--replace", "--apply")
        assert result["sent"] == 0
        assert "3 hours and 0 days are not replaced" in result["warnings"][1]
        assert read_status(second)["held"] == 3

        first.path.write_text(first.path.read_text().replace("surface =", "flow_meter.curve = [[1, 25]]\nsurface ="))
        warnings = invoke_json("correct", "-c", first.path, "--period", "2026", "--reason", "r", "--apply")["warnings"]
        assert "still gives its old figures" in warnings[-1]
        assert "3 hours and days are set aside" in run_forwarder(first)["influx rejects"]


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("api", ["v1", "v2"])
def test_the_token_is_sent_in_a_form_that_the_server_takes(tmp_path, influxd, database, monkeypatch, version, api):
    token = "box:two words" if version == "1.8" else "apiv3_s3cret=="
    with InfluxProxy(influxd, version, token) as proxy:
        monkeypatch.setenv("HEATCLAMP_INFLUX__TOKEN", token)
        text = check_text(box(tmp_path, proxy.url, database, api=api))
        assert f"it is InfluxDB {VERSIONS[version][0].removeprefix('v')}" in text
        assert "the guard is on" in text
        monkeypatch.setenv("HEATCLAMP_INFLUX__TOKEN", f"{token}x")
        assert "check the token" in check_text(box(tmp_path, proxy.url, database, api=api))


@pytest.mark.parametrize("body", ["", " \n", "{}", '{"results":[]}'])
def test_an_empty_answer_from_something_else_is_not_believed(tmp_path, body):
    with ScriptedServer(on_query=lambda _: (200, {}, body)) as portal:
        site = box(tmp_path, portal.url, "heat")
        assert "the guard is off" in check_text(site)
        assert "something else" in heatclamp("fleet", "--influx", "-c", site.path, code=1).stderr


@pytest.mark.parametrize("name", ["a' OR site != '", "back\\", "two\nlines", "$start", '"; DROP DATABASE x; --'])
def test_a_quoted_name_stays_text(influxd, database, name):
    fetch(f"{influxd.url}/write?db={database}", b'm text="other" 1')
    escaped = name.replace("\\", "\\\\").replace('"', '\\"')
    fetch(f"{influxd.url}/write?db={database}", f'm text="{escaped}" 2'.encode())
    literal = quote(name, "'")
    assert [row["text"] for row in influxd.query(f"SELECT text FROM m WHERE text = {literal}", database)] == [name]


def test_a_server_that_asks_to_try_again_at_once_is_tried_again(tmp_path):
    answers = iter([(503, {"Retry-After": "0"}, "")])
    with ScriptedServer(lambda _: next(answers, (204, {}, ""))) as server:
        assert invoke_json("resend", "-c", box(tmp_path, server.url, "heat", 0.5).path)["sent"] == 7


def test_a_backup_with_an_unsent_hour_is_sent_and_stays_as_it_is(tmp_path, influxd, database):
    site = box(tmp_path / "box", influxd.url, database, 2.5, api="v1")
    (tmp_path / "usb").mkdir()
    invoke("backup", "-c", site.path, "-o", backup := tmp_path / "usb/january.sqlite")
    digest = hashlib.sha256(backup.read_bytes()).digest()
    assert invoke_json("resend", backup, "-c", site.path)["sent"] == 31 + 2
    assert hashlib.sha256(backup.read_bytes()).digest() == digest
    assert list(backup.parent.iterdir()) == [backup]


@pytest.mark.parametrize("has_daemon_run", [False, True])
@pytest.mark.parametrize("names_the_store", [False, True])
def test_sending_to_a_second_bucket_leaves_the_boxs_own_progress(
    tmp_path, influxd, database, has_daemon_run, names_the_store
):
    site = box(tmp_path, influxd.url, database, 0.5, api="v1")
    if has_daemon_run:
        run_forwarder(site)
    fill_store(site, 7200, 300, JANUARY_MS + 2_100_000, "steady", restart=False)
    close_past_periods(site)
    influxd.query(f"CREATE DATABASE {database}x")
    (second := tmp_path / "second.toml").write_text(site.path.read_text().replace(database, f"{database}x"))
    invoke("resend", *[site.state_dir] * names_the_store, "-c", second)
    run_forwarder(site)
    assert hourly(influxd, database) == hourly(influxd, f"{database}x") == [1, 1]


def test_settling_in_a_second_bucket_leaves_the_boxs_own_progress(tmp_path, influxd, database):
    run_forwarder(site := box(tmp_path / "box", influxd.url, database, 0.5, 0.5, "v1"))
    fill_store(site, 7200, 300, JANUARY_MS + 2_100_000, constant_load(0.5, 90, 60), restart=False)
    close_past_periods(site)
    influxd.query(f"CREATE DATABASE {database}x")
    run_forwarder(box(tmp_path / "other", influxd.url, f"{database}x", 2.5, api="v1"))
    (second := site.path.with_name("second.toml")).write_text(site.path.read_text().replace(database, f"{database}x"))
    assert invoke_json("settle", "-c", second, "--replace", "--apply")["sent"] == 2
    run_forwarder(site)
    assert hourly(influxd, database) == hourly(influxd, f"{database}x") == [0.5, 0.5]


async def test_only_a_directory_that_was_moved_for_good_is_sent_with_its_open_day(tmp_path, influxd, database):
    zone = "Etc/GMT+12" if time.gmtime().tm_hour in (23, 0) else "UTC"  # so that no day ends during the test
    site = make_site(tmp_path / "box", site=f'timezone = "{zone}"')
    async with metering(site):
        await wait_for_samples(site, 5)
        invoke("backup", "-c", site.path, "-o", tmp_path / "copy.sqlite")
    (tmp_path / "copy").mkdir()
    shutil.move(tmp_path / "copy.sqlite", tmp_path / "copy/heatclamp.sqlite")
    shutil.move(site.state_dir, tmp_path / "moved")
    office = box(tmp_path / "office", influxd.url, database, api="v1")
    (warning,) = invoke_json("resend", tmp_path / "copy", "-c", office.path)["warnings"]
    assert "its open hour and day are not sent" in warning
    assert hourly(influxd, database, "heat_daily") == []
    assert invoke_json("resend", tmp_path / "moved", "-c", office.path)["warnings"] == []
    assert len(hourly(influxd, database, "heat_daily")) == 1


@pytest.mark.parametrize("flags", [["--rejected"], ["--period", "2026-01-15"], ["--rejected", "--discard"]])
async def test_the_alarm_for_a_refused_day_stands_until_it_is_sent_or_given_up(tmp_path, influxd, database, flags):
    fetch(f"{influxd.url}/write?db={database}&precision=ms", f'heat_daily,site=x heat_kwh="a" {JANUARY_MS}'.encode())
    site = make_site(tmp_path, more=influx_table(influxd.url, database))
    fill_store(site, 25 * 3600, 30, load="steady")
    close_past_periods(site)
    assert "influx rejects" in run_forwarder(site)
    async with metering(site) as (_, daemon):
        await wait_until(lambda: "influx rejects" in daemon.alarms.active())  # after a restart too
        count = influxd.query("SELECT count(heat_kwh) FROM heat", database)[0]["count"]
        await wait_until(lambda: influxd.query("SELECT count(heat_kwh) FROM heat", database)[0]["count"] > count + 10)
        assert "hours and days are set aside" in daemon.alarms.active()["influx rejects"]
        influxd.query("DROP MEASUREMENT heat_daily", database)
        heatclamp("resend", "-c", site.path, *flags)
        await wait_until(lambda: "influx rejects" not in daemon.alarms.active())
    first_days = influxd.query(f"SELECT heat_kwh FROM heat_daily WHERE time = {JANUARY_MS}ms", database)
    assert len(first_days) == ("--discard" not in flags)

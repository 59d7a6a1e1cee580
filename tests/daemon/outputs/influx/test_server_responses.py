"""Every answer that an InfluxDB can give."""

import base64
import contextlib
import logging
import socket
import threading

import pytest

from heatclamp.config import InfluxSettings
from heatclamp.storage.accounting import read_status
from heatclamp.storage.influx import InfluxClient, InfluxUnavailable
from heatclamp.storage.influx.outbox import sample_lines_between
from heatclamp.storage.store import read_store

from scenarios import assert_influx_holds_the_store, drain_backlog, run_forwarder
from servers import ScriptedServer, fetch, make_private_ca
from sites import (
    JANUARY_MS,
    fill_store,
    heatclamp,
    heatclamp_json,
    influx_table,
    make_site,
    metering,
    wait_for_samples,
    wait_until,
)

OK = 204, {}, ""


def site_with_backlog(tmp_path, server, seconds=999, api="v2", more='token = "user:s3cret"'):
    fill_store(site := make_site(tmp_path, more=influx_table(server.url, api=api, more=more)), seconds)
    return site


def seconds_sent(server):
    return [(int(line.split()[-1]) - JANUARY_MS) // 1000 for line in server.accepted if line.startswith("heat,")]


def backlog(site):
    return read_status(site)["backlog"]


def rejected(site):
    return read_status(site)["rejected"]


@pytest.mark.parametrize(
    ("api", "route", "login"),
    [
        ("v2", "/api/v2/write?org=&bucket=heat&precision=ms", "Token user:s3cret"),
        ("v1", "/write?db=heat&precision=ms", f"Basic {base64.b64encode(b'user:s3cret').decode()}"),
    ],
)
def test_a_backlog_goes_oldest_first_in_bounded_compressed_requests(tmp_path, api, route, login):
    with ScriptedServer() as server:
        run_forwarder(site_with_backlog(tmp_path, server, 12_000, api))
    assert seconds_sent(server) == list(range(12_001))
    assert max(len(lines) for _, _, lines in server.requests) == 5000
    assert {path for path, _, _ in server.requests} == {route}
    assert {headers["Authorization"] for _, headers, _ in server.requests} == {login}
    assert {headers["Content-Encoding"] for _, headers, _ in server.requests} == {"gzip"}


@pytest.mark.parametrize("status", [200, 302, 401, 403, 404, 429, 500, 503])
def test_these_answers_keep_everything(tmp_path, status):
    with ScriptedServer(lambda lines: (status, {"Retry-After": "7"}, "you sent Token user:s3cret")) as server:
        site = site_with_backlog(tmp_path, server)
        with pytest.raises(InfluxUnavailable) as error:
            run_forwarder(site)
        assert backlog(site) == 1000
        assert rejected(site) == 0
        server.script = lambda lines: OK
        run_forwarder(site)
    assert str(status) in str(error.value)
    assert "s3cret" not in str(error.value)
    assert error.value.retry_after_s == (0 if status == 200 else 7)
    assert seconds_sent(server) == list(range(1000))


def test_a_request_that_is_too_large_is_halved(tmp_path):
    with ScriptedServer(lambda lines: (413, {}, "") if len(lines) > 130 else OK) as server:
        run_forwarder(site_with_backlog(tmp_path, server))
    assert seconds_sent(server) == list(range(1000))
    assert len(server.requests) < 15


@pytest.mark.parametrize("status", [400, 422])
def test_bad_lines_are_found_kept_and_can_be_sent_again(tmp_path, status):
    bad = {str(JANUARY_MS + 1000 * second) for second in (0, 500, 501)}
    with ScriptedServer(
        lambda lines: (status, {}, "bad") if any(line.split()[-1] in bad for line in lines) else OK
    ) as server:
        run_forwarder(site := site_with_backlog(tmp_path, server))
        assert backlog(site) == 0
        assert rejected(site) == 3
        assert set(range(1000)) - set(seconds_sent(server)) == {0, 500, 501}
        bad.remove(str(JANUARY_MS))
        assert heatclamp_json("resend", "-c", site.path, "--rejected", code=1)["sent"] == 1
        bad.clear()
        heatclamp("resend", "-c", site.path, "--rejected")
    assert backlog(site) == 0
    assert rejected(site) == 0
    assert set(seconds_sent(server)) == set(range(1000))


def test_a_real_clash_of_field_types_holds_everything(tmp_path, influxd, database):
    fetch(f"{influxd.url}/write?db={database}&precision=ms", f"heat power_kw=1i {JANUARY_MS}".encode())
    fill_store(site := make_site(tmp_path, more=influx_table(influxd.url, database)), 999)
    with pytest.raises(InfluxUnavailable, match="even for the newest sample"):
        run_forwarder(site)
    assert backlog(site) == 1000
    assert rejected(site) == 0


async def test_lines_beyond_a_real_retention_policy_are_set_aside(tmp_path, influxd, database):
    influxd.query(f"ALTER RETENTION POLICY autogen ON {database} DURATION 1d SHARD DURATION 1h")
    fill_store(site := make_site(tmp_path, more=influx_table(influxd.url, database)), 2999)
    async with metering(site):
        await wait_until(lambda: influxd.query("SELECT * FROM heat", database) and rejected(site) >= 3000)
    assert backlog(site) == 0


async def test_a_server_that_hangs_delays_nothing(tmp_path, caplog):
    released = threading.Event()
    caplog.set_level(logging.INFO, "heatclamp")
    with ScriptedServer(lambda lines: released.wait(120) and OK) as server:
        site = make_site(tmp_path, more=influx_table(server.url, more="timeout_s = 0.5"))
        async with metering(site) as (_, daemon):
            await wait_until(lambda: len(server.requests) >= 3)
            await wait_for_samples(site, 10)
            released.set()
            await wait_until(lambda: "influx" not in daemon.alarms.active())
    assert backlog(site) == 0
    assert rejected(site) == 0
    assert [record.levelname for record in caplog.records if record.message.startswith("influx")] == ["ERROR", "INFO"]


def test_tls_with_a_private_ca(tmp_path):
    context = make_private_ca(tmp_path)
    with ScriptedServer(tls=context) as server:
        with pytest.raises(InfluxUnavailable, match=r"influx\.ca_file"):
            run_forwarder(site_with_backlog(tmp_path, server, 9))
        run_forwarder(make_site(tmp_path, more=influx_table(server.url, more='ca_file = "ca.pem"')))
    assert seconds_sent(server) == list(range(10))


def test_resend_refills_a_lost_database_with_the_same_values(tmp_path, influxd, database):
    fill_store(
        site := make_site(tmp_path, more=influx_table(influxd.url, database)), 3 * 3600, step_s=10, start_ms=JANUARY_MS
    )
    drain_backlog(site)
    first = {name: influxd.query(f"SELECT * FROM {name}", database) for name in ("heat", "heat_hourly")}
    influxd.query(f"DROP DATABASE {database}")
    influxd.query(f"CREATE DATABASE {database}")
    heatclamp("resend", "-c", site.path, "--from", "2026-01-15 01:30", "--to", "2026-01-15 01:40")
    assert influxd.query("SELECT * FROM heat", database) == first["heat"][540:601]
    heatclamp("resend", "-c", site.path)
    assert influxd.query("SELECT * FROM heat_hourly", database)[:3] == first["heat_hourly"][:3]
    assert_influx_holds_the_store(site, influxd, database)


async def test_no_secret_is_stored_or_logged(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    with ScriptedServer(lambda lines: (401, {}, "bad token s3cret")) as server:
        async with metering(site := site_with_backlog(tmp_path, server, 5, more='token = "s3cret"')) as (_, daemon):
            await wait_until(lambda: "influx" in daemon.alarms.active())
            await wait_for_samples(site, 8)
    assert "401" in caplog.text
    assert "s3cret" not in caplog.text
    assert not any(b"s3cret" in path.read_bytes() for path in site.state_dir.iterdir())


async def test_lines_from_the_last_commit_are_those_that_the_store_gives(tmp_path):
    with ScriptedServer() as server:
        async with metering(site := make_site(tmp_path, more=influx_table(server.url))):
            await wait_for_samples(site, 30)
    with read_store(site.state_dir) as store:
        derived = [line for lines in sample_lines_between(store, "p1", 0, 2**62) for line in lines]
    assert [line for line in server.accepted if line.startswith("heat,")] == derived


@pytest.mark.parametrize("name", ["box17.example.org", "the org", "organization"])
@pytest.mark.parametrize("status", [400, 422])
def test_a_refusal_that_quotes_our_names_sets_those_lines_aside(tmp_path, name, status):
    def answer(lines):
        old = [line for line in lines if int(line.split()[-1]) < JANUARY_MS + 3000]
        return (status, {}, f"point {old[0].partition(' flow')[0]} is beyond the retention policy") if old else OK

    with ScriptedServer(answer) as server:
        fill_store(site := make_site(tmp_path, name=name, more=influx_table(server.url, api="v2")), 19)
        run_forwarder(site)
    assert backlog(site) == 0
    assert rejected(site) == 3
    assert set(seconds_sent(server)) == set(range(3, 20))


@pytest.mark.parametrize("api", ["v1", "v2"])
def test_requests_go_through_influxdb_client(tmp_path, api):
    with ScriptedServer() as server:
        run_forwarder(site_with_backlog(tmp_path, server, 9, api))
    assert {headers["User-Agent"].partition("/")[0] for _, headers, _ in server.requests} == {"influxdb-client-python"}


def test_an_answer_without_end_is_cut_off():
    def send_endless_response():
        with listener.accept()[0] as client, contextlib.suppress(OSError):
            client.sendall(b"HTTP/1.1 502 Bad Gateway\r\n\r\n")
            for _ in range(2**12):
                sent.append(client.send(b"x" * 2**16))

    sent = []
    with socket.create_server(("127.0.0.1", 0)) as listener:
        (server := threading.Thread(target=send_endless_response)).start()
        with pytest.raises(InfluxUnavailable, match="502"):
            InfluxClient(InfluxSettings(url=f"http://127.0.0.1:{listener.getsockname()[1]}", bucket="b")).write(
                ["m v=1"]
            )
        server.join()
    assert sum(sent) < 2**26

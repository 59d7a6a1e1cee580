"""The uplink gets through whatever a link or a server does, and old lines do not hold up live ones."""

import time

import pytest

from heatclamp.common.errors import InputError
from heatclamp.storage.accounting import read_status
from heatclamp.storage.influx import InfluxUnavailable

from scenarios import run_forwarder
from servers import ScriptedServer, free_port
from sites import JANUARY_MS, fill_store, heatclamp, influx_table, make_site, metering, wait_until

OK = 204, {}, ""


def site_with_backlog(tmp_path, url, count, more="", api="v2"):
    fill_store(site := make_site(tmp_path, more=influx_table(url, api=api, more=more)), count - 1)
    return site


def sample_seconds(lines):
    return [(int(line.split()[-1]) - JANUARY_MS) // 1000 for line in lines if line.startswith("heat,")]


async def test_a_slow_link_gets_smaller_requests(tmp_path):
    with ScriptedServer(lambda lines: time.sleep(len(lines) / 2000) or OK) as server:
        async with metering(site := site_with_backlog(tmp_path, server.url, 5000, "timeout_s = 1")):
            await wait_until(lambda: read_status(site)["backlog"] < 100)
    assert set(sample_seconds(server.accepted)) >= set(range(5000))


def test_the_size_grows_back_after_a_413(tmp_path):
    with ScriptedServer(lambda lines: (413, {}, "") if len(server.requests) < 12 else OK) as server:
        run_forwarder(site_with_backlog(tmp_path, server.url, 20_000))
    assert sample_seconds(server.accepted) == list(range(20_000))
    assert len(server.requests) < 60


@pytest.mark.parametrize(
    ("status", "text"),
    [
        (400, "data is outside of the retention period"),
        (413, ""),
        (500, "partial write: points beyond retention policy"),
        (201, "partial write has occurred"),
    ],
)
def test_lines_beyond_retention_are_found_by_halving_and_a_429_keeps_the_progress(tmp_path, status, text):
    def answer(lines):
        if len(server.requests) % 10 == 0:
            return 429, {}, ""
        return (status, {}, text) if min(sample_seconds(lines), default=2**62) < 7777 else OK

    with ScriptedServer(answer) as server:
        run_forwarder(site := site_with_backlog(tmp_path, server.url, 12_000), attempts=20)
    assert set(sample_seconds(server.accepted)) == set(range(7777, 12_000))
    assert read_status(site)["backlog"] == 0
    assert read_status(site)["rejected"] == 7777
    assert len(server.requests) < 120
    assert sum(len(lines) for _, _, lines in server.requests) < 3 * 12_000


async def test_live_samples_overtake_a_long_backlog(tmp_path, monkeypatch):
    monkeypatch.setattr("heatclamp.daemon.outputs.influx.forwarder._OVERTAKE_AFTER_S", 0.2)
    with ScriptedServer(lambda lines: (413, {}, "") if len(lines) > 50 else time.sleep(0.05) or OK) as server:
        async with metering(site_with_backlog(tmp_path, server.url, 30_000)):
            await wait_until(lambda: max(sample_seconds(server.accepted), default=0) > 30_000)
            assert len(server.accepted) < 15_000


@pytest.mark.parametrize("command", ["resend", "replay"])
def test_a_command_waits_when_it_is_told_to(tmp_path, command):
    with ScriptedServer(lambda lines: (429, {"Retry-After": "1"}, "") if len(server.requests) == 2 else OK) as server:
        site = site_with_backlog(tmp_path, server.url, 8000)
        more = [site.state_dir, "--revision", "r"] * (command == "replay")
        assert "429" in heatclamp(command, *more, "-c", site.path).stderr
    assert sample_seconds(server.accepted) == list(range(8000))


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ((400, {}, '{"code":"invalid","message":"Please provide either orgID or org"}'), "set influx.org"),
        ((502, {}, b"Ung\xfcltiges Gateway"), "502 .Ung.ltiges Gateway"),
        ((308, {"Location": "https://new.example/api/v2/write?x=1"}, ""), "moved to https://new.example.; if"),
    ],
)
def test_the_true_cause_is_named(tmp_path, answer, cause):
    with ScriptedServer(lambda lines: answer) as server, pytest.raises(InfluxUnavailable, match=cause):
        run_forwarder(site := site_with_backlog(tmp_path, server.url, 10))
    assert read_status(site)["backlog"] == 10
    assert read_status(site)["rejected"] == 0


def test_a_proxy_with_a_login(tmp_path):
    url = f"http://127.0.0.1:{free_port()}"  # where nothing listens
    with ScriptedServer() as proxy:
        run_forwarder(site_with_backlog(tmp_path, url, 10, f'proxy = "{proxy.url.replace("//", "//me:s3cret@")}"'))
    path, headers, _ = proxy.requests[0]
    assert path.partition("?")[0] == f"{url}/api/v2/write"
    assert headers["Proxy-Authorization"] == "Basic bWU6czNjcmV0"
    assert sample_seconds(proxy.accepted) == list(range(10))
    with pytest.raises(InputError, match=r"influx\.proxy") as error:
        make_site(tmp_path, more=influx_table(url, more='proxy = "socks5://me:s3cret@host"'))
    assert "s3cret" not in str(error.value)

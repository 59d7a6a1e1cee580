import asyncio
import base64
import contextlib
import json
import re
import socket
import subprocess
from urllib.error import HTTPError

import pytest
from prometheus_client.parser import text_string_to_metric_families

from heatclamp.config import load_site

from browser import open_page
from servers import fetch, free_port, wait_for
from sites import (
    heatclamp,
    latest_block,
    make_site,
    metering,
    run_in_background,
    run_simulator,
    wait_for_samples,
    wait_until,
)

WEB = '[web]\nlisten = "127.0.0.1:0"\n'
NAME = '<img src=x> "Süd"'


async def get(daemon, path, data=None, **headers):
    try:
        return await asyncio.to_thread(fetch, daemon.web.url + path, data, headers)
    except HTTPError as error:
        return error.code


def rename_point(site):
    site.path.write_text(site.path.read_text().replace("points.p1", f"points.'{NAME}'"))
    return load_site(site.path)


async def test_status_health_and_metrics(tmp_path):
    site = rename_point(make_site(tmp_path, 2, bus="timeout_s = 0.3", more=WEB))
    async with metering(site) as (rig, daemon):
        rig.devices["clamp2"].faults.silent = True
        await wait_for_samples(site, 3, NAME)
        await wait_until(daemon.alarms.active)
        status = json.loads(await get(daemon, "api/status"))
        families = text_string_to_metric_families(await get(daemon, "metrics"))
        health = json.loads(await get(daemon, "healthz"))
        assert await get(daemon, "api/status", b"x") == 405
        assert await get(daemon, "../site.toml") == await get(daemon, "api/point?name=nobody") == 404
        assert await get(daemon, "api/status", Host="elsewhere.example") == 403
    assert status["points"][NAME]["last"]["power_kw"] == pytest.approx(515.18, rel=0.02)
    assert status["devices"]["clamp1"] is None
    assert "no reply" in status["devices"]["clamp2"]
    assert health["status"] == "degraded"
    assert list(health["alarms"]) == ["device clamp2"]
    metrics = {
        (sample.name, sample.labels.get("point") or sample.labels.get("device")): sample.value
        for family in families
        for sample in family.samples
    }
    assert metrics["heatclamp_power_kw", NAME] == pytest.approx(515.18, rel=0.02)
    assert metrics["heatclamp_heat_kwh_total", NAME] > metrics["heatclamp_heat_u95_kwh", NAME] > 0
    assert metrics["heatclamp_device_up", "clamp1"] == 1
    assert metrics["heatclamp_device_up", "clamp2"] == 0


async def test_metrics_hold_no_value_once_a_poll_is_invalid(tmp_path):
    async with metering(site := make_site(tmp_path, bus="timeout_s = 0.3", more=WEB)) as (rig, daemon):
        await wait_for_samples(site, 2)
        rig.devices["clamp1"].faults.silent = True
        await wait_for_samples(site, 2, kind="invalid_samples")
        text = await get(daemon, "metrics")
    assert "heatclamp_power_kw" not in text
    assert "heatclamp_heat_kwh_total" in text


async def test_a_token_guards_every_route(tmp_path):
    basic = f"Basic {base64.b64encode(b'anyone:s3cret').decode()}"
    async with metering(site := make_site(tmp_path, more=WEB + 'token = "s3cret"')) as (_, daemon):
        await wait_for_samples(site, 1)
        for path in (
            "",
            "api/status",
            "api/point?name=p1",
            "api/history.csv?name=p1",
            "healthz",
            "metrics",
            "status.js",
        ):
            assert await get(daemon, path) == await get(daemon, path, Authorization="Bearer s3crét") == 401
            for login in ("Bearer s3cret", basic):
                assert "s3cret" not in await get(daemon, path, Authorization=login)


def test_another_address_needs_a_token(tmp_path):
    site = make_site(tmp_path, more='[web]\nlisten = "0.0.0.0:8750"')
    assert "needs a token" in heatclamp("run", "-c", site.path, "--duration", 0, code=2).stderr


async def test_a_port_that_is_taken_does_not_stop_the_metering(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as other:
        site = make_site(tmp_path, more=f'[web]\nlisten = "127.0.0.1:{other.getsockname()[1]}"')
        async with metering(site) as (_, daemon):
            await wait_for_samples(site, 3)
    assert "cannot listen" in daemon.alarms.active()["status page"]


async def test_slow_and_flooding_clients_get_their_ration_and_polling_goes_on(tmp_path):
    async with metering(site := make_site(tmp_path, more=WEB)) as (_, daemon):
        address, served, loop = ("127.0.0.1", int(daemon.web.url.split(":")[-1][:-1])), 0, asyncio.get_running_loop()

        async def flood():
            nonlocal served
            for _ in range(10):
                reader, writer = await asyncio.open_connection(*address)
                writer.write(b"GET /api/status HTTP/1.1\r\nHost: localhost\r\n\r\n" * 20)
                with contextlib.suppress(ConnectionError):
                    answers = (await reader.read()).count(b"200 OK")
                    served += answers
                writer.close()

        with contextlib.ExitStack() as slow:
            for request in (b"GET / HT", b"GET /plotly.js HTTP/1.1\r\nHost: localhost\r\n\r\n", b"\0\xff" * 99) * 10:
                slow.enter_context(socket.create_connection(address)).sendall(request)
            began_s, polls = loop.time(), daemon.poll_stats.polls
            await asyncio.gather(*(flood() for _ in range(10)), wait_for_samples(site, 20))
        assert 0 < served <= min(100, 50 * (loop.time() - began_s))
        assert daemon.poll_stats.polls - polls >= 20


@pytest.mark.parametrize("width", [1280, 375], ids=["desktop", "phone"])
@pytest.mark.long
def test_the_page_in_a_browser(tmp_path, width):
    site = rename_point(make_site(tmp_path, more=f'[web]\nlisten = "127.0.0.1:{(port := free_port())}"'))
    with (
        run_simulator(site) as simulator,
        run_in_background("run", "-c", site.path, stderr=subprocess.DEVNULL) as daemon,
    ):
        wait_for(lambda: latest_block(site, NAME))
        with open_page(f"http://127.0.0.1:{port}/", width) as page:
            page.wait_for_selector(".chart path.js-fill", state="attached")
            page.wait_for_selector("#budget .bar")
            assert page.inner_text("section h2") == NAME
            assert page.locator("img").count() == 0
            # One sample's U scatters with the sensors' noise, so the page may first show another.
            page.locator(".result", has_text=re.compile(r"5\d\d ± 1[01] kW$")).first.wait_for()
            assert page.inner_text("#summary") == "All is well"
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            if width == 375:
                simulator.terminate()
                page.wait_for_selector("text=These values are old")
                page.wait_for_selector(".flags >> text=cannot be opened")
                page.wait_for_selector("#health >> text=connection refused")
            else:
                assert page.problems == []
                daemon.terminate()
                page.wait_for_selector("text=No answer from the daemon")
                page.goto("about:blank")
                page.problems.clear()  # the browser logs each request that fails

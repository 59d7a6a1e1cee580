"""The page's views of the past, and the page and the report with thirty points."""

import asyncio
import contextlib
import csv
import gzip
import json
import time
import urllib.request

import pytest

from heatclamp.daemon.alarms import Alarms
from heatclamp.daemon.books import close_books
from heatclamp.daemon.service import Daemon
from heatclamp.daemon.site import DAY_MS, HOUR_MS, iso
from heatclamp.daemon.store import create_store
from heatclamp.daemon.web import WebServer
from heatclamp.simulators.loads import constant

from browser import opened
from servers import fetch
from sites import exported, fill, heatclamp_json, invoke, invoke_json, make_site, metering, more_samples, until

WEB = '[web]\nlisten = "127.0.0.1:0"\n'


@contextlib.asynccontextmanager
async def serving(site):
    server = WebServer(site.web, Daemon(site).snapshot, Alarms())
    server.start()
    yield server.url
    server.stop()


async def test_ranges_show_a_gap_and_download_as_the_export_has_them(tmp_path):
    site = make_site(tmp_path, interval_s=60, more=WEB)
    start_ms = int(time.time()) // 3600 * HOUR_MS - 30 * HOUR_MS
    for at, hours in ((0, 10), (13, 17)):
        fill(site, 3600 * hours, 60, start_ms + at * HOUR_MS, "steady")
    with create_store(site.state_dir) as store, store.transaction():
        close_books(store, site, is_vouched=True)
    gap = [iso(start_ms + hours * HOUR_MS)[:-1].replace("T", " ") for hours in (10, 13)]
    async with serving(site) as url:
        for name, source in (("day", "samples"), ("week", "hours"), ("month", "hours"), ("year", "days")):
            view = json.loads(await asyncio.to_thread(fetch, f"{url}api/history?name=p1&range={name}"))
            drawn_kw = [kw for run in view["runs"] for kw in run["power_kw"]]
            assert (view["source"], drawn_kw) == (source, pytest.approx([515.18] * len(drawn_kw), rel=0.02))
            assert set(view["quality"]["quality"]) - {None} == {85}
            assert sum(view["daily"]["heat_kwh"]) == pytest.approx(27 * 515.18, rel=2e-3)
            if name != "year":
                assert (view["gaps"][0], len(view["runs"])) == (gap, 2)
        text = await asyncio.to_thread(fetch, f"{url}api/history.csv?name=p1&range=week")
        samples = await asyncio.to_thread(fetch, f"{url}api/history.csv?name=p1&range=hour&back=2")
        assert json.loads(await asyncio.to_thread(fetch, f"{url}api/history?name=p1&range=year&back=3"))["runs"] == []
        for query in ("range=decade", "back=-1", "range=year&back=999"):
            with pytest.raises(OSError, match="400"):
                await asyncio.to_thread(fetch, f"{url}api/history?name=p1&{query}")

        def script(**headers):
            request = urllib.request.Request(f"{url}plotly.js", headers={"Accept-Encoding": "gzip", **headers})
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as answer:
                return answer.headers, answer.read()

        headers, body = await asyncio.to_thread(script)
        assert len(gzip.decompress(body)) > 3 * len(body)
        with pytest.raises(OSError, match="304"):
            await asyncio.to_thread(script, **{"If-None-Match": headers["ETag"]})

    def plain(rows):
        return [{name: cell[:8] for name, cell in row.items()} for row in rows][:29]

    assert plain(csv.DictReader(text.splitlines())) == plain(exported(site, "hourly"))
    assert len(samples.splitlines()) in (61, 62)


async def test_with_thirty_points_trouble_comes_first_and_the_keyboard_leads_to_it(tmp_path):
    site = make_site(tmp_path, 30, interval_s=1, bus="timeout_s = 0.2", more=WEB)

    def look(url):
        with opened("about:blank", 375) as page:
            page.unroute("**/*")
            page.route("**/plotly.js*", lambda route: held.append(route))
            page.emulate_media(color_scheme="dark")
            page.goto(url, wait_until="domcontentloaded")
            page.wait_for_selector("#overview tbody tr:first-child >> text=no reply")
            assert page.locator("#overview tbody a").all_inner_texts()[:4] == ["p17", "p1", "p2", "p3"]
            assert page.evaluate("[document.documentElement.scrollWidth, document.body.scrollHeight < 2000]") == [
                375,
                True,
            ]
            assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(20, 24, 30)"
            for key in ("Tab", "Tab", "Enter"):
                page.keyboard.press(key)
            page.wait_for_selector("#periods >> text=Mean return")
            assert (page.evaluate("document.activeElement.textContent"), page.evaluate("!window.Plotly")) == (
                "p1",
                True,
            )
            held[0].continue_()
            page.wait_for_selector("#power path.js-fill", state="attached")

    held = []
    async with metering(site) as (rig, daemon):
        rig.devices["clamp17"].faults.silent = True
        await more_samples(site, 2)
        await until(lambda: "device clamp17" in daemon.alarms.active())
        await asyncio.to_thread(look, daemon.web.url)


def test_a_report_of_thirty_points_is_a_table_that_unfolds_and_speaks_german(tmp_path):
    site = make_site(tmp_path, 30, point="contract.target_delta_t_k = 25")
    for number in range(1, 31):
        fill(site, 3600, 60, load=constant(1, 90, 75 if number == 17 else 60), point=f"p{number}")
    done = invoke("report", "-c", site.path, "-o", report := tmp_path / "bericht.html", "--lang", "de")
    assert [line.split()[0] for line in done.stdout.splitlines()[1:4]] == ["p17", "p1", "p2"]
    with opened(report.as_uri()) as page:
        assert page.inner_text("#overview tbody tr").split("\t")[:2] == ["p17", "Spreizung unter Soll"]
        assert page.evaluate("document.body.scrollHeight") < 2500
        assert page.is_visible("text=Bei 30 dieser Messstellen setzt das ±")
        page.click("#overview >> text=p17")
        page.wait_for_selector("#power-0 path.js-line", state="attached")
        page.emulate_media(media="print")
        assert page.is_visible("#daily-0 .bars .point")
        text = page.inner_text("#point-0")
    assert "Rücklauf im Mittel\t75,0 °C" in text
    assert [word for word in text.split() if "_" in word and not word.startswith("clamp")] == []


def test_the_demo_fills_days_whose_books_replay(tmp_path):
    points = heatclamp_json("demo", "--days", 1, "--duration", 1, "--state-dir", tmp_path)["points"]
    assert min(points, key=lambda name: points[name]["delta_t_mean_k"]) == "flats 10"
    replayed = invoke_json("replay", tmp_path, "--point", "town hall")
    assert (replayed["agrees"], replayed["missing_s"] > DAY_MS / 3000) == (True, True)
    for name in ("t_return_mean_c", "peak_15min_kw", "peak_60min_u95_kw"):
        assert points["town hall"][name] == pytest.approx(replayed[name], rel=1e-6)

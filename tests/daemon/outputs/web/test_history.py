"""The page's views of the past, and the page and the report with thirty points."""

import asyncio
import csv
import gzip
import json
import re
import time
import urllib.request

import pytest

from heatclamp.config import DAY_MS, HOUR_MS, format_iso, to_datetime
from heatclamp.simulators.loads import constant_load
from heatclamp.storage.accounting import close_complete_periods
from heatclamp.storage.store import create_store

from browser import open_page
from scenarios import serving_page
from servers import fetch
from sites import (
    export_rows,
    fill_store,
    heatclamp_json,
    invoke,
    invoke_json,
    make_site,
    metering,
    wait_for_samples,
    wait_until,
)

WEB = '[web]\nlisten = "127.0.0.1:0"\n'


async def test_ranges_show_a_gap_and_download_as_the_export_has_them(tmp_path):
    site = make_site(tmp_path, interval_s=60, more=WEB)
    start_ms = int(time.time()) // 3600 * HOUR_MS - 30 * HOUR_MS
    for at, hours in ((0, 10), (13, 17)):
        fill_store(site, 3600 * hours, 60, start_ms + at * HOUR_MS, "steady")
    with create_store(site.state_dir) as store, store.transaction():
        close_complete_periods(store, site, is_clock_verified=True)
    gap = [format_iso(start_ms + hours * HOUR_MS)[:-1].replace("T", " ") for hours in (10, 13)]
    with serving_page(site) as url:
        for name, source in (("day", "samples"), ("week", "hours"), ("month", "hours"), ("year", "days")):
            view = json.loads(await asyncio.to_thread(fetch, f"{url}api/history?name=p1&range={name}"))
            drawn_kw = [kw for run in view["runs"] for kw in run["power_kw"]]
            assert view["source"] == source
            assert drawn_kw == pytest.approx([515.18] * len(drawn_kw), rel=0.02)
            assert set(view["quality"]["quality"]) - {None} == {85}
            assert sum(view["bars"]["heat_kwh"]) == pytest.approx(view["summary"]["heat_kwh"], rel=1e-5)
            assert view["summary"]["heat_kwh"] == pytest.approx((20 if name == "day" else 27) * 515.18, rel=2e-3)
            if name != "year":
                assert view["gaps"][0] == gap
                assert len(view["runs"]) == 2
        text = await asyncio.to_thread(fetch, f"{url}api/history.csv?name=p1&range=week")
        samples = await asyncio.to_thread(fetch, f"{url}api/history.csv?name=p1&range=hour&back=2")
        assert json.loads(await asyncio.to_thread(fetch, f"{url}api/history?name=p1&range=year&back=3"))["runs"] == []
        for query in ("range=decade", "back=-1", "range=year&back=999"):
            with pytest.raises(OSError, match="400"):
                await asyncio.to_thread(fetch, f"{url}api/history?name=p1&{query}")

        def fetch_script(**headers):
            request = urllib.request.Request(f"{url}plotly.js", headers={"Accept-Encoding": "gzip", **headers})
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as answer:
                return answer.headers, answer.read()

        headers, body = await asyncio.to_thread(fetch_script)
        assert len(gzip.decompress(body)) > 3 * len(body)
        with pytest.raises(OSError, match="304"):
            await asyncio.to_thread(fetch_script, **{"If-None-Match": headers["ETag"]})

    def truncated(rows):
        return [{name: cell[:8] for name, cell in row.items()} for row in rows][:29]

    assert truncated(csv.DictReader(text.splitlines())) == truncated(export_rows(site, "hourly"))
    sample_rows = list(csv.DictReader(samples.splitlines()))
    assert len(sample_rows) in (60, 61)
    assert float(sample_rows[-1]["heat_kwh"]) - float(sample_rows[0]["heat_kwh"]) == pytest.approx(515.18, rel=0.02)


@pytest.mark.long
async def test_with_thirty_points_trouble_comes_first_and_the_keyboard_leads_to_it(tmp_path):
    site = make_site(tmp_path, 30, interval_s=1, bus="timeout_s = 0.2", more=WEB)

    def check_page(url):
        with open_page("about:blank", 375) as page:
            page.unroute("**/*")
            page.route("**/plotly.js*", lambda route: held_routes.append(route))
            page.emulate_media(color_scheme="dark")
            page.goto(url, wait_until="domcontentloaded")
            page.wait_for_selector("#overview tbody tr:first-child >> text=no reply")
            assert page.locator("#overview tbody a").all_inner_texts()[:4] == ["p17", "p1", "p2", "p3"]
            assert page.evaluate("document.documentElement.scrollWidth") == 375
            assert page.evaluate("document.body.scrollHeight") < 2400
            assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(20, 24, 30)"
            page.focus("#overview tbody a")
            for key in ("Tab", "Enter"):
                page.keyboard.press(key)
            page.wait_for_selector("#periods >> text=Mean return")
            assert page.evaluate("document.activeElement.textContent") == "p1"
            assert page.evaluate("!window.Plotly")
            held_routes[0].continue_()
            page.wait_for_selector("#power path.js-fill", state="attached")

    held_routes = []
    async with metering(site) as (rig, daemon):
        rig.devices["clamp17"].faults.silent = True
        await wait_for_samples(site, 2)
        await wait_until(lambda: "device clamp17" in daemon.alarms.active())
        await asyncio.to_thread(check_page, daemon.web.url)


@pytest.mark.long
def test_a_report_of_thirty_points_is_a_table_that_unfolds_and_speaks_german(tmp_path):
    site = make_site(tmp_path, 30, point="contract.target_delta_t_k = 25")
    for number in range(1, 31):
        fill_store(site, 3600, 60, load=constant_load(1, 90, 75 if number == 17 else 60), point=f"p{number}")
    result = invoke("report", "-c", site.path, "-o", report := tmp_path / "bericht.html", "--lang", "de")
    assert [line.split()[0] for line in result.stdout.splitlines()[1:4]] == ["p17", "p1", "p2"]
    with open_page(report.as_uri()) as page:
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


def test_the_demo_fills_days_whose_totals_replay(tmp_path):
    points = heatclamp_json("demo", "--days", 1, "--duration", 1, "--state-dir", tmp_path)["points"]
    assert min(points, key=lambda name: points[name]["delta_t_mean_k"]) == "flats 10"
    replayed = invoke_json("replay", tmp_path, "--point", "town hall")
    assert replayed["agrees"] is True
    assert replayed["missing_s"] > DAY_MS / 3000
    for name in ("t_return_mean_c", "peak_15min_kw", "peak_60min_u95_kw"):
        assert points["town hall"][name] == pytest.approx(replayed[name], rel=1e-6)


@pytest.mark.long
async def test_on_a_phone_in_german_with_a_date_zoom_sorting_and_lost_hours(tmp_path):
    weather = '[devices.weather]\nbus = "field"\nprofile = "pta8d08"\nunit = 20\n[web]\nlisten = "127.0.0.1:0"'
    keys = 'outdoor = "weather.t1"\nmax_gap_s = 300\ncontract = { capacity_kw = 900, target_delta_t_k = 20 }'
    hour = time.gmtime().tm_hour  # in this zone it is between 12:00 and 13:00
    site = make_site(tmp_path, points=2, site=f'timezone = "Etc/GMT{hour - 12:+d}"', point=keys, more=weather)
    now_ms = round(1000 * time.time())
    for point, off_h in (("p1", 0.02), ("p2", 10)):
        fill_store(site, round((72 - off_h) * 3600), 60, now_ms - 72 * HOUR_MS, "steady", point)
    day = f"{to_datetime(now_ms - 48 * HOUR_MS, site.general.zone):%Y-%m-%d}"

    def check_page(url):
        with open_page(url, width=390, locale="de-AT", has_touch=True, is_mobile=True) as page:

            def first_point():
                return page.inner_text("#overview tbody a")

            page.wait_for_selector("text=10,0 h fehlen heute")
            assert first_point() == "p2"
            page.tap("#overview >> text=Messstelle")
            page.wait_for_timeout(2500)  # a refresh must keep the order
            assert first_point() == "p1"
            page.tap("#overview tbody a")
            page.wait_for_selector("#signal >> [aria-valuenow]")
            page.fill("#date", day)
            page.wait_for_selector(f"#shown >> text={day[8:]}.{day[5:7]}.{day[:4]} 00:00 bis")
            page.tap("#closer")
            page.wait_for_selector("#shown >> text=/06:00 bis .* 18:00/")
            page.wait_for_selector("#outdoor path.js-line", state="attached")
            lines = page.evaluate("['power', 'delta'].map(id => byId(id).layout.shapes.at(-1).y0)")
            assert lines == [900, 20]
            assert page.evaluate("byId('delta').data[0].y[0]") == pytest.approx(30, abs=0.1)
            assert page.evaluate("byId('power').layout.yaxis.range[1]") > 900
            assert page.evaluate("document.documentElement.scrollWidth") == 390
            assert re.findall(r"\b(the|and|of|Mean|Heat)\b", page.inner_text("main")) == []

    async with metering(site) as (_, daemon):
        await wait_for_samples(site, 3, "p2")
        await asyncio.to_thread(check_page, await wait_until(lambda: daemon.web.url))

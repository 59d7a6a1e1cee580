"""The page shows any period. Two points in Berlin have metered from 20 October to 3 December 2026."""

import csv
import json
import re
import time
from datetime import UTC, datetime
from unittest import mock

import pytest

from heatclamp.config import HOUR_MS, to_epoch_ms
from heatclamp.simulators.loads import constant_load

from browser import document_text, open_page
from scenarios import close_past_periods, serving_page
from servers import fetch, wait_for
from sites import fill_store, invoke, make_site
from spreadsheet import open_in_calc

pytestmark = pytest.mark.long  # the store takes seconds to fill

KW = 515.18
START_MS = to_epoch_ms(datetime(2026, 10, 20, tzinfo=UTC))
NOW_S = datetime(2026, 12, 3, 15, tzinfo=UTC).timestamp()
PHONE = {"width": 390, "locale": "de-DE", "has_touch": True, "is_mobile": True}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    keys = "contract = { capacity_kw = 900, target_delta_t_k = 20 }"
    site = make_site(
        tmp_path_factory.mktemp("page"),
        2,
        interval_s=900,
        site='timezone = "Europe/Berlin"',
        point=keys,
        more='[web]\nlisten = "127.0.0.1:0"',
    )
    fill_store(site, NOW_S - START_MS / 1000, 900, START_MS, "steady")
    fill_store(site, 48 * 3600, 900, round(1000 * NOW_S) - 48 * HOUR_MS, constant_load(0.5, 90, 60), "p2")
    close_past_periods(site)
    return site


@pytest.fixture
def clock():
    """The daemon's clock, just after the last sample. A test may move it on."""
    clock = mock.Mock(offset_s=NOW_S + 60 - time.time())
    clock.side_effect = lambda: time.time() + clock.offset_s
    return clock


@pytest.fixture
def url(site, clock):
    with serving_page(site, clock) as url:
        yield url


@pytest.mark.parametrize(
    ("query", "hours", "bars"),
    [
        ("range=month&date=2026-11-30", 720, 30),
        ("range=month&until=2026-12-01T00:00", 720, 30),
        ("period=last-month", 720, 30),
        ("range=day&date=2026-10-25", 25, 25),
        ("range=day&until=2026-10-27T00:00&back=1", 25, 25),
        ("range=week&date=2026-11-04", 168, 7),
        ("from=2026-10-25T02:00&to=2026-10-25T02:30", 1.5, 2),
    ],
)
def test_periods_are_those_of_the_calendar(url, query, hours, bars):
    view = json.loads(fetch(f"{url}api/history?name=p1&{query}"))
    assert view["summary"]["period_s"] == 3600 * hours
    assert view["summary"]["heat_kwh"] == pytest.approx(hours * KW, rel=2e-3)
    assert len(view["bars"]["heat_kwh"]) == bars


@pytest.mark.parametrize(
    "query",
    [
        "period=soon",
        "from=2026-11-02&to=2026-11-01",
        "range=day&date=0001-01-01",
        "what=all",
        "unit=BTU",
        "decimals=-1",
        "columns=x",
    ],
)
def test_a_bad_download_is_refused(url, query):
    with pytest.raises(OSError, match="400"):
        fetch(f"{url}api/history.csv?name=p1&{query}")


def test_totals_from_before_a_pause_are_fresh_or_marked(url, clock):
    def status():
        return json.loads(fetch(f"{url}api/status"))

    wait_for(lambda: "today" in status()["points"]["p1"])
    clock.offset_s += 24 * 3600
    time.sleep(0.6)  # the status is cached for less, and the totals for longer
    later = status()
    assert (later["points"]["p1"]["today"]["heat_kwh"] == 0) != (later["old_figures_s"] is not None)
    wait_for(lambda: status()["old_figures_s"] is None)
    assert status()["points"]["p1"]["today"]["heat_kwh"] == 0


def drag(page, from_share, to_share, with_finger):
    page.locator("#flow").scroll_into_view_if_needed()
    box = page.locator("#flow .nsewdrag").bounding_box()
    xs = [box["x"] + box["width"] * (from_share + (to_share - from_share) * step / 6) for step in range(7)]
    y = box["y"] + box["height"] / 2
    if with_finger:
        touch = page.context.new_cdp_session(page)
        for kind, x in zip(["touchStart", *["touchMove"] * 6], xs, strict=True):
            touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [{"x": x, "y": y}]})
        touch.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    else:
        page.mouse.move(xs[0], y)
        page.mouse.down()
        page.mouse.move(xs[-1], y, steps=6)
        page.mouse.up()


def save(page, link, folder):
    with page.expect_download() as download:
        page.click(link)
    download.value.save_as(path := folder / download.value.suggested_filename)
    return path


def broken_texts(page):
    """Return each word or figure that is split over two lines."""
    return page.evaluate(
        r"""() => {
        const walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT), broken = [];
        while (walker.nextNode()) {
          const node = walker.currentNode, range = document.createRange();
          for (const {0: text, index} of node.data.matchAll(/[\d.,]+ ± [\d.,]+ \S+|\p{L}+/gu)) {
            range.setStart(node, index);
            range.setEnd(node, index + text.length);
            const isFigureInTable = text.includes("±") && node.parentElement.closest("td");
            const lines = new Set([...range.getClientRects()].map(rect => Math.round(rect.top)));
            if ((isFigureInTable || !text.includes("±")) && lines.size > 1) broken.push(text);
          }
        }
        return broken;
      }"""
    )


@pytest.mark.parametrize("device", [{"width": 1200}, PHONE])
def test_a_month_is_the_statements_and_a_dragged_morning_is_its_downloads(site, url, tmp_path, device):
    language = "de" if device is PHONE else "en"
    invoke(
        "statement",
        "-c",
        site.path,
        "--point",
        "p1",
        "--period",
        "2026-11",
        "--lang",
        language,
        "-o",
        tmp_path / "s.html",
    )
    with open_page(f"{url}#name=p1", **device) as page:

        def shown(pattern):
            page.wait_for_selector(f"#shown >> text=/{pattern}/")
            return page.inner_text("#heat")

        shown("00:00 .* (2026-12-04|04.12.2026) 00:00")
        page.click("#earlier")
        shown("(2026-12-02|02.12.2026) 00:00 .* (2026-12-03|03.12.2026) 00:00")
        assert page.input_value("#date") == "2026-12-02"
        page.click("[data-range=month]")
        page.click("#earlier")
        month = shown("^(2026-11-01|01.11.2026) 00:00 .* (2026-12-01|01.12.2026) 00:00")
        assert f" {month} " in document_text(tmp_path / "s.html")
        assert page.locator("#heat").bounding_box()["y"] < page.locator("#power").bounding_box()["y"]

        page.fill("#from", "2026-11-10T00:00")
        page.fill("#to", "2026-11-11T00:00")
        shown("(2026-11-11|11.11.2026) 00:00")
        page.wait_for_function("byId('flow').layout?.xaxis.range[0].startsWith('2026-11-10')")
        drag(page, 6 / 24, 11.5 / 24, device is PHONE)
        morning = shown("06:00 .* 11:30")
        assert page.evaluate("location.hash") == "#name=p1&from=2026-11-10T06%3A00&to=2026-11-10T11%3A30"
        ranges = page.evaluate("['power', 'temperature', 'daily'].map(id => byId(id).layout.xaxis.range.join())")
        assert [re.findall(r"\d\d:\d\d(?!\.)", text.replace(":00.000", "")) for text in ranges] == [
            ["06:00", "11:30"]
        ] * 3
        page.reload()
        assert shown("06:00 .* 11:30") == morning
        files = [save(page, link, tmp_path) for link in ("#csv", "#xlsx")]
        assert page.evaluate("document.documentElement.scrollWidth") == device["width"]
        page.click("#more")
        assert broken_texts(page) == []

    assert files[0].name == "p1-2026-11-10-0600-to-2026-11-10-1130-hourly.csv"
    plain_rows = language == "en" and list(csv.DictReader(files[0].read_text().splitlines()))
    for rows in (plain_rows or open_in_calc(files[0]), open_in_calc(files[1])):
        total_kwh = sum(float(row["heat_kwh"]) for row in rows)
        assert total_kwh == pytest.approx(5.5 * KW, rel=2e-3)
        assert morning.startswith(f"{total_kwh:.0f} ± ")


def test_an_empty_period_and_a_lost_link_show_nothing_stale(url):
    with open_page(f"{url}#name=p1&range=month&date=2026-08-01") as page:
        page.wait_for_selector("#heat >> text=Nothing was recorded then")
        assert not page.is_visible("#power")
        assert "0 kWh" not in page.inner_text("#past")
        page.click("[data-range=year]")
        page.wait_for_selector("#power path.js-line", state="attached")
        assert page.inner_text(".state") == "State: ok"
        last_figure = page.inner_text("#heat")

        page.route("**/api/**", lambda route: route.abort())
        page.evaluate("location.hash = '#name=p2&range=year'")
        page.wait_for_selector("#offline:visible")
        assert page.inner_text("#point h2") == "p2"
        assert last_figure not in page.inner_text("main")
        assert not page.is_visible("#power")
        assert page.inner_text("#budget") == ""
        assert page.inner_text(".state") == "State: not known"
        assert page.locator("main .good:visible").count() == 0
        page.problems.clear()  # the failed requests


@pytest.mark.parametrize("width", [390, 1000])
def test_the_fleets_page_speaks_german_and_keeps_its_filter_after_back(site, tmp_path, width):
    invoke(
        "fleet",
        "-c",
        site.path,
        "--period",
        "2026-12-02",
        "--target-delta-t",
        40,
        "--lang",
        "de",
        "-o",
        tmp_path / "f.html",
    )
    with open_page((tmp_path / "f.html").as_uri(), width) as page:
        assert re.findall(r"\b(the|and|of|All|Site|silent)\b", page.inner_text("body")) == []
        assert broken_texts(page) == []
        page.fill("#words", "p2")
        page.goto("about:blank")
        page.go_back()
        page.wait_for_selector("#count >> text=1 von 2")
        assert page.locator("#stations tbody tr:visible").count() == 1

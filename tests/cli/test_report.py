import hashlib

import numpy as np
import pytest

from heatclamp.config import load_site
from heatclamp.simulators.loads import Demand, constant_load, district_day

from browser import open_page
from prerequisites import ROOT
from sites import JANUARY_MS, fill_store, heatclamp, heatclamp_json, latest_block, make_site


def test_the_report_draws_its_charts_with_no_network(tmp_path):
    source, report = ROOT / "examples/recording.csv", tmp_path / "report.html"
    heatclamp("replay", source, "-c", ROOT / "examples/site.toml", "--report", report)
    with open_page(report.as_uri()) as page:
        for chart in ("power", "temperature", "flow", "duration"):
            page.wait_for_selector(f"#{chart}-0 path.js-line", state="attached")
        assert page.locator("#daily-0 .bars .point").count() == 3
        assert page.locator("#power-0 path.js-fill").count() == 1
        hours = page.evaluate("document.getElementById('duration-0').data[0].x.at(-1)")
        text = page.inner_text("body")
    assert hours == pytest.approx(71)
    for expected in ("2026-01-17 01:00:00", "60.3 × 2.9 mm", "Disturbed flow", "heatclamp 0."):
        assert expected in text
    assert hashlib.sha256(source.read_bytes()).hexdigest() in text


@pytest.mark.long
def test_a_year_stays_light_keeps_its_peak_and_names_stay_text(tmp_path):
    def with_a_spike(time_s):
        share, supply_c, return_c = district_day(time_s)
        return Demand(np.where(time_s == 600 * 30_001, 2.0, share), supply_c, return_c)

    name = "</script><img src=x onerror=alert(1)>"
    site = make_site(tmp_path, name="<b>Nord</b>", point=f'max_gap_s = 20000\nbudget.extra."{name}".percent = 1')
    site.path.write_text(site.path.read_text().replace("points.p1", f'points."{name}"'))
    trace = fill_store(
        site := load_site(site.path), 365 * 86_400, step_s=600 * 19, point=name, start_ms=JANUARY_MS, load=with_a_spike
    )
    fill_store(site, 86_400, step_s=1, point=name, start_ms=JANUARY_MS + 366 * 86_400_000)
    result = heatclamp_json("report", "-c", site.path, "-o", report := tmp_path / "year.html")
    assert result["points"][name]["heat_kwh"] == latest_block(site, name).totals.heat_kwh
    assert report.stat().st_size < 5.5e6  # of which the charting script is 4.8e6
    with open_page(report.as_uri()) as page:
        page.wait_for_selector("#power-0 path.js-line", state="attached")
        drawn_kw = page.evaluate("document.getElementById('power-0').data[1].y.filter(y => y !== null)")
        assert page.locator("img, b").count() == 0
        assert page.inner_text("h2") == name
    assert len(drawn_kw) <= 2000
    assert max(drawn_kw) == pytest.approx(trace.power_kw.max(), rel=0.02)
    assert max(drawn_kw) > 1000


def test_a_chillers_charts_set_its_load_against_its_capacity(tmp_path):
    site = make_site(tmp_path, point="max_gap_s = 1800\ncontract.capacity_kw = 120")
    fill_store(site, 3600, 600, JANUARY_MS, constant_load(1, 6, 12))
    fill_store(site, 3 * 3600, 600, JANUARY_MS + 7_200_000, constant_load(0.5, 6, 12))
    heatclamp("report", "-c", site.path, "-o", tmp_path / "r.html")
    with open_page((tmp_path / "r.html").as_uri()) as page:
        page.wait_for_selector("#duration-0 path.js-line", state="attached")
        lines_kw = [
            page.evaluate(f"document.getElementById('{chart}-0').layout.shapes[0].y0")
            for chart in ("power", "duration")
        ]
        load = page.evaluate("document.getElementById('duration-0').data[0]")
        label, chart = (
            page.locator(selector).bounding_box() for selector in ("#power-0 .shape-label-text", "#power-0 .nsewdrag")
        )
        assert label["y"] + label["height"] <= chart["y"] + chart["height"]
        assert page.inner_text("h1") == "Cooling report"
    full_kw = 15 * 6 * 4.2 / 3.6
    assert lines_kw == [-120, 120]
    assert np.interp([0.5, 3], load["x"], load["y"]) == pytest.approx([full_kw, full_kw / 2], rel=0.03)

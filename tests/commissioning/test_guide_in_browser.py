"""The guide in a real browser at a phone's width, with a daemon and a simulated plant room."""

import contextlib
import itertools
import subprocess

import pytest

from heatclamp.config import load_site
from heatclamp.config.daemon_requests import request_standby

from browser import open_page
from fitter import PHONE, Fitter
from servers import free_port, wait_for
from setup_guide import plant_room, run_guide
from sites import heatclamp, invoke, latest_block, run_in_background, stored_samples
from two_customers import check_documents, register_kwh, visit_two_customers

MARKUP = '<img src=x onerror=alert(1)> "Süd" & {{7*7}}'
TOKEN = "a-token-that-is-long-enough"
pytestmark = pytest.mark.long


@pytest.fixture
def room(tmp_path):
    with plant_room(tmp_path / "truth") as room:
        yield room


@pytest.fixture
def kit(tmp_path):
    """The site file of a box as the installer leaves it, with its daemon standing by."""
    invoke("init", "--name", "new", "-o", path := tmp_path / "site.toml")
    path.write_text(
        path.read_text()
        .replace(":8750", ":0")
        .replace("\ninterval_s = 1", "\ninterval_s = 0.2")
        .replace("[site]", "[site]\ncommit_interval_s = 0.5")
    )
    request_standby(tmp_path / "state", "new")
    (tmp_path / "token").write_text(TOKEN)
    with run_in_background("run", "-c", path, stderr=subprocess.PIPE) as daemon:
        assert "standing by" in daemon.stderr.readline()
        yield path
        assert daemon.poll() is None


def permanent_guide(path, port=0):
    return run_guide(path, "--token-file", path.with_name("token"), "--listen", f"127.0.0.1:{port}", token=TOKEN)


def test_two_customers_in_a_row(tmp_path, room, kit):
    with permanent_guide(kit) as guide:
        counts = visit_two_customers(guide.link, room, tmp_path)
    assert counts["leaving, read by eye"] == (6, 1)
    assert len(list((tmp_path / "state/archives").glob("*.zip"))) == 2


def test_from_an_empty_folder_to_the_true_heat(tmp_path, room):
    path = tmp_path / "site.toml"
    with run_guide(path) as guide, open_page(guide.link, **PHONE) as page:
        fitter = Fitter(page, "plain")
        fitter.tap_text("task start")
        page.wait_for_timeout(500)
        page.locator("#next").wait_for()
        for _ in range(2):  # a double tap is one step
            page.touchscreen.tap(250, 730)
            page.wait_for_timeout(150)
        fitter.expect("screen meter")
        fitter.tap("#back")
        fitter.describe_point(MARKUP, room[0])
        fitter.tap_text("billing none")
        fitter.next("narrow")
        fitter.next("names")
        fitter.tap("#zone")
        fitter.type("point", MARKUP)
        fitter.next("influx")
        fitter.next("review")
        fitter.next("written")
        fitter.expect_text("heatclamp run -c")
        assert guide.process.wait(30) == 0
    path.write_text(path.read_text().replace(":8750", ":0"))
    heatclamp("run", "-c", path, "--duration", 3.5)
    site = load_site(path)
    rows = stored_samples(site, MARKUP)
    true_kwh = 515.18 * (rows[-1]["time_ms"] - rows[0]["time_ms"]) / 3.6e6
    assert latest_block(site, MARKUP).totals.heat_kwh == pytest.approx(true_kwh, rel=0.01)
    assert site.general.timezone == "Europe/Vienna"
    assert site.customer.name == MARKUP
    assert not list(tmp_path.glob(".*"))


def cut_link_around_each_step(page):
    """Lose each tap's request on its way to the box, and then the reply to its repeat."""
    fates = itertools.cycle(["request lost", "reply lost", "arrives"])

    def pass_or_cut(route):
        fate = next(fates)
        if fate == "reply lost":
            route.fetch()
        route.fallback() if fate == "arrives" else route.abort()

    page.route("**/api/next*", pass_or_cut)
    page.evaluate(
        "{ const wait = setTimeout; window.setTimeout = (then, ms) => wait(then, ms == RETRY_MS ? 50 : ms); null; }"
    )


def test_a_bad_day_in_german(tmp_path, room, kit):
    """A silent meter, a poor signal, swapped sensors, a wrong clock, a link that breaks, and a kill in `finish`."""
    (url, _, rig), port = room, free_port()
    faults = rig.devices["clamp1"].faults
    with contextlib.ExitStack() as stack:
        guide = stack.enter_context(permanent_guide(kit, port))
        page = stack.enter_context(open_page(guide.link, **PHONE, locale="de-AT"))
        fitter = Fitter(page, "bad", "de")
        cut_link_around_each_step(page)
        fitter.tap_text("task start")
        fitter.type("customer", "Molkerei Süd")
        fitter.next("meter")
        faults.silent = True
        fitter.type("url", url)
        fitter.tap("#next")
        fitter.expect("searching")
        fitter.expect("no answer")
        faults.silent = False
        fitter.tap("#next")
        fitter.expect("is flow meter")
        fitter.next("pipe")
        fitter.tap("#next")
        fitter.expect("wrong needed")
        page.select_option("#size", label="DN 50: 60,3 × 2,9 mm")
        fitter.next("sensors")
        fitter.tap_text("choice foil")
        fitter.next("live")
        fitter.expect_text("auf innen 46,4 mm eingestellt, das Rohr hat 54,5 mm")
        fitter.tap("#back")
        fitter.expect("screen sensors")
        fitter.tap("#back")
        fitter.type("outer_diameter_mm", 51.0)

        # The link is down while he types, and the phone then loads the page anew.
        page.route("**/api/*", lambda route: route.abort())
        fitter.type("wall_mm", 2.3)
        fitter.expect("guide gone")
        page.reload()
        page.unroute("**/api/*")
        assert page.input_value("#wall_mm") == "2,3"
        page.unroute("**/api/next*")
        cut_link_around_each_step(page)

        fitter.next("sensors")
        faults.raw |= {"quality": 31}
        fitter.next("live")
        fitter.expect_text("Koppelmittel erneuern")
        assert page.get_attribute("[role=meter]", "aria-valuenow") == "31"
        faults.raw = {"r_supply": 123.24, "r_return": 134.71}
        fitter.expect_text("wohl vertauscht")
        faults.raw = {}
        fitter.expect("all well")
        fitter.next("billing")
        fitter.next("narrow")
        faults.raw = {"r_supply": 123.26, "r_return": 123.24}
        before, after = fitter.calibrate("pair_zero")
        assert after < before
        faults.raw = {}
        page.evaluate("{ window.trueNow = Date.now; Date.now = () => trueNow() + 3 * 86400e3; }")
        fitter.next("names")
        fitter.expect_text("geht 3,0 d gegen das Telefon nach")
        page.evaluate("{ Date.now = trueNow; touchedAt = Date.now(); }")
        fitter.tap("#back")
        fitter.expect("screen narrow")
        fitter.write(lambda: register_kwh(rig))

        site = load_site(kit)
        assert len(list(tmp_path.glob("*.old"))) == 1
        assert site.point(None).settings.pipe.diameter_tolerance_mm != 0.603  # that of the size he chose at first
        assert site.point(None).settings.supply_sensor.offset_k == pytest.approx(0.02 / 0.383, rel=0.05)
        fitter.tap("#next")
        fitter.tap_text("task end")
        fitter.type("energy main", round(register_kwh(rig), 3))
        fitter.next("verdict")
        fitter.expect("leave kit on")
        sample_count = len(stored_samples(site, "main"))
        fitter.tap("#next")
        archives = site.state_dir / "archives"
        wait_for(lambda: page.wait_for_timeout(1) or list(archives.glob("*")), "the archive to be begun")
        guide.process.kill()
        guide.process.wait()
        assert not list(archives.glob("*.protocol.html"))
        fitter.expect("guide gone")
        stack.enter_context(permanent_guide(kit, port))
        fitter.expect("screen finished")
        files = fitter.download_all(tmp_path)
        page.problems[:] = [problem for problem in page.problems if "net::ERR_" not in problem]
    assert check_documents(files, rig, "Molkerei Süd")["samples"] >= sample_count
    assert len(list(archives.iterdir())) == 3

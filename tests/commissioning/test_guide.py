"""The guide in a real browser at a phone's width, and each of its guards."""

import json
import os
import re
import signal
import socket
import tomllib
from pathlib import Path

import pytest

from heatclamp.common.errors import InputError
from heatclamp.config import load_site

from browser import open_page
from prerequisites import ROOT
from servers import ScriptedServer, wait_for
from setup_guide import run_guide, simulate_in_thread
from sites import fill_store, heatclamp, invoke, latest_block, make_site, stored_samples

MARKUP = '<img src=x onerror=alert(1)> "Süd" & {{7*7}}'
MINIMAL_ANSWERS = {"url": "tcp://127.0.0.1:1", "outer_diameter_mm": "60,3", "wall_mm": "2.9"}
STEPS = ("check", "search", "progress", "stop", "live", "clock", "influx", "budget", "save")
PHONE = {"width": 390, "height": 760, "has_touch": True, "is_mobile": True, "timezone_id": "Europe/Vienna"}


class Fitter:
    """Counts what a person does. With SCREENS set to a folder, it keeps a picture of each screen."""

    def __init__(self, page, name):
        self.page, self.name, self.taps, self.typed, self.shots = page, name, 0, 0, 0

    def tap(self, selector):
        self.page.locator(selector).filter(visible=True).tap()
        self.taps += 1

    def type(self, field, text):
        self.page.fill(f"#{field}", text)
        self.typed += 1

    def expect_text(self, text):
        self.page.get_by_text(text).filter(visible=True).first.wait_for()
        assert self.page.evaluate("document.documentElement.scrollWidth") == 390
        if folder := os.environ.get("SCREENS"):
            self.shots += 1
            self.page.wait_for_timeout(400)
            self.page.screenshot(path=Path(folder, f"{self.name}-{self.shots:02}.png"))

    def next(self, text):
        self.tap("#next")
        self.expect_text(text)


@pytest.fixture
def room(tmp_path):
    site = make_site(tmp_path / "truth")
    with simulate_in_thread(site) as rig:
        yield site.buses["field"].url, rig


def test_from_an_empty_folder_to_the_true_heat(tmp_path, room, influxd, database):
    url, path = room[0], tmp_path / "site.toml"
    with run_guide(path) as box, open_page(box.link, **PHONE) as page:
        fitter = Fitter(page, "plain")
        fitter.expect_text("Find the flow meter")
        fitter.type("url", url.removeprefix("tcp://"))
        fitter.next("TUF-2000 family, unit 1")
        fitter.next("The pipe")
        fitter.type("outer_diameter_mm", "51")
        fitter.type("wall_mm", "2,3")
        fitter.next("How the sensors sit")
        fitter.tap("text=Thin foil on paste")
        fitter.next("All is well")
        assert float(page.inner_text("[data-reading=flow]").split()[0]) == pytest.approx(15, rel=0.02)
        fitter.next("clock agrees")
        fitter.tap("#zone")
        fitter.next("Leave it empty")
        fitter.next("What would lower it most")
        page.get_by_text("Calibrate in place").wait_for()
        fitter.next("heatclamp run -c")
        assert fitter.taps == 10
        assert fitter.typed == 3
        assert box.process.wait(30) == 0
    path.write_text(path.read_text().replace(":8750", ":0"))
    heatclamp("run", "-c", path, "--duration", 3.5)
    site, rows = load_site(path), stored_samples(load_site(path), "main")
    true_kwh = 515.18 * (rows[-1]["time_ms"] - rows[0]["time_ms"]) / 3.6e6
    assert latest_block(site, "main").totals.heat_kwh == pytest.approx(true_kwh, rel=0.01)
    assert site.general.timezone == "Europe/Vienna"


@pytest.mark.long
def test_a_bad_day_in_german(tmp_path, room, influxd, database):
    """A silent meter, a poor signal, swapped sensors, a wrong clock, and markup as a name."""
    (url, rig), path = room, tmp_path / "site.toml"
    faults = rig.devices["clamp1"].faults
    with run_guide(path) as box, open_page(box.link, **PHONE, locale="de-AT") as page:
        fitter = Fitter(page, "bad")
        page.evaluate("{ const now = Date.now; Date.now = () => now() + 3 * 86400e3; touchedAt = Date.now(); }")
        faults.silent = True
        fitter.type("url", url)
        fitter.next("Die Suche läuft")
        fitter.expect_text("Kein Gerät antwortet")
        faults.silent = False
        fitter.next("Adresse 1")
        fitter.next("Das Rohr")
        fitter.next("Diese Angabe ist nötig")
        page.select_option("#size", label="DN 50: 60,3 × 2,9 mm")
        fitter.next("Wie die Fühler")
        fitter.next("auf innen 46,4 mm eingestellt, das Rohr hat 54,5 mm")
        fitter.tap("#back")
        fitter.tap("#back")
        fitter.type("outer_diameter_mm", "51")
        fitter.type("wall_mm", "2,3")
        fitter.next("Wie die Fühler")
        faults.raw |= {"quality": 31}
        fitter.next("Koppelmittel erneuern")
        assert page.get_attribute("[role=meter]", "aria-valuenow") == "31"
        faults.silent = True
        fitter.expect_text("Ein Gerät antwortet nicht")
        faults.silent, faults.raw = False, {"r_supply": 123.24, "r_return": 134.71}
        fitter.expect_text("wohl vertauscht")
        fitter.tap("text=in der Datei tauschen")
        fitter.expect_text("Alles in Ordnung")
        fitter.next("geht 3 d gegen das Telefon nach")
        fitter.type("name", MARKUP)
        fitter.type("point", MARKUP)
        fitter.expect_text("Namen und Uhrzeit")
        fitter.next("Leer lassen")
        fitter.type("influx_url", influxd.url)
        page.select_option("#api", "v1")
        fitter.tap("#test")
        fitter.expect_text("nimmt unsere Daten nicht an")
        fitter.type("bucket", database)
        fitter.type("token", "user:hush")
        fitter.tap("#test")
        fitter.expect_text("nimmt unsere Daten an.")
        fitter.next("Die Uhr des Geräts ging falsch")
        assert re.findall(r"\b(the|and|with)\b", page.inner_text("#save")) == []
        fitter.next("HEATCLAMP_INFLUX__TOKEN")
    site = load_site(path)
    assert site.general.name == MARKUP
    assert site.point(MARKUP).settings.supply == "clamp.r_return"
    assert "hush" not in path.read_text()


def test_the_same_answers_give_the_same_file_on_the_terminal_and_on_the_phone(tmp_path):
    answers = {"name": "Süd", "url": "tcp://127.0.0.1:1", "framing": "rtu", "profile": "fst030"}
    answers |= {"temperature_profile": "mv110_8a", "outer_diameter_mm": "54", "wall_mm": "1,5", "straight_run_d": "25"}
    answers |= {
        "influx_url": "http://127.0.0.1:2",
        "tolerance": "a",
        "accuracy_percent": "1",
        "wall_tolerance_mm": "0.1",
    }
    answers |= {"mounting": "paste", "damping_s": "0", "material": "stainless steel", "flow_sensor_in": "supply"}
    answers |= {"insulation_mm": "30", "ambient_c": "12", "unit": "7", "temperature_unit": "8", "point": "oven"}
    answers |= {"timezone": "Europe/Vienna", "api": "v2", "org": "works", "bucket": "warm"}
    typed_answers = answers | {"mounting": "probe\nyes\nyes"}
    module = typed_answers.pop("temperature_profile")  # the terminal does not ask where the meter has inputs
    typed = "\n".join(typed_answers.values())
    heatclamp("init", "--ask", "--temperature-profile", module, "-o", tmp_path / "terminal.toml", input=typed + "\n")
    with run_guide(tmp_path / "phone.toml") as box:
        box.post_step("save", **answers)
    assert (tmp_path / "phone.toml").read_text() == (tmp_path / "terminal.toml").read_text()
    site = load_site(tmp_path / "phone.toml")
    settings = site.points["oven"].settings
    assert settings.pipe.material == "stainless_steel"
    assert settings.surface.ambient_c == 12
    assert settings.surface.insulation_mm == 30
    assert site.devices["clamp"].unit == 7
    assert site.general.timezone == "Europe/Vienna"


def test_the_line_that_probe_offers_makes_no_immersed_sensors(tmp_path, room):
    line = re.search(r"Next: heatclamp (.*)", heatclamp("probe", room[0], "--units", "1").stdout)[1].replace("'", "")
    assert "give --outer-diameter and --wall" in heatclamp(*line.split(), cwd=tmp_path, input="", code=2).stderr
    heatclamp(*line.split(), cwd=tmp_path, input="\n\nDN 50\n")
    settings = load_site(tmp_path / "site.toml").point(None).settings
    assert settings.pipe.wall_mm == 2.9
    assert settings.surface.mounting == "bare"


EXISTING = """# Ours.
[site]
name = "north"  # stays
[influx]
url = "{influx}"
bucket = "heat"
token = "hush-1"
[web]
token = "hush-2"
[buses.rs485]
url = "tcp://127.0.0.1:1"
[devices.meter]
bus = "rs485"
profile = "tuf2000"
[points.oven]
flow = "meter.flow"
supply = "meter.r_supply"
return = "meter.r_return"
pipe = {{ circumference_mm = 189.4, wall_mm = 2.9 }}
supply_sensor.offset_k = 0.1
contract.capacity_kw = 400
[balances.all]
add = ["oven"]
"""


@pytest.fixture
def existing(tmp_path):
    with ScriptedServer() as influx:
        (path := tmp_path / "site.toml").write_text(EXISTING.format(influx=influx.url))
        path.chmod(0o640)
        yield path, influx


def test_a_file_that_is_there_keeps_all_else_and_its_old_self(existing):
    path, before = existing[0], existing[0].read_text()
    inode = path.stat().st_ino
    with run_guide(path) as box:
        box.post_step("save", wall_mm="3.2")
    assert path.read_text() == before.replace("2.9", "3.2")
    (backup,) = path.parent.glob("*.old")
    assert backup.read_text() == before
    assert {file.stat().st_mode & 0o777 for file in (path, backup)} == {0o640}
    assert path.stat().st_ino != inode
    assert len(list(path.parent.iterdir())) == 2


def test_a_bucket_whose_address_is_in_the_environment_stays(existing, monkeypatch):
    path, influx = existing
    path.write_text(before := path.read_text().replace(f'url = "{influx.url}"\n', ""))
    monkeypatch.setenv("HEATCLAMP_INFLUX__URL", influx.url)
    with run_guide(path) as box:
        box.post_step("save", wall_mm="3.2")
    assert path.read_text() == before.replace("2.9", "3.2")


def test_larger_changes_to_a_file(existing):
    path = existing[0]
    fill_store(load_site(path), 5, point="oven")
    changes = {
        "point": "dryer",
        "outer_diameter_mm": "76.1",
        "mounting": "paste",
        "is_swapped": "true",
        "influx_url": "",
    }
    with run_guide(path) as box:
        assert "problems" not in box.post_step("save", **changes, profile="fst030", temperature_profile="pta8d08")
    site = load_site(path)
    settings = site.points["dryer"].settings
    assert settings.renamed_from == "oven"
    assert site.balances["all"].add == ["dryer"]
    assert settings.contract.capacity_kw == 400
    assert site.influx is None
    assert settings.pipe.outside_m == pytest.approx(0.0761)
    assert settings.surface.mounting == "paste"
    assert settings.surface.ambient_c == 20
    assert settings.supply == "temperatures.t2"
    assert settings.return_sensor.offset_k == 0.1
    assert site.devices["temperatures"].bus == "rs485"


@pytest.mark.parametrize("made_by", ["installer", "examples/site.toml", "examples/minimal.toml"])
def test_the_usual_files_get_cautious_premises_and_lose_nothing(tmp_path, made_by):
    path = tmp_path / "site.toml"
    if made_by == "installer":
        heatclamp("init", "--state-dir", tmp_path / "store", "-o", path, input="")
    else:
        path.write_text((ROOT / made_by).read_text())
    before, comments = load_site(path), re.findall("# .*", path.read_text())
    with run_guide(path) as box:
        assert "problems" not in box.post_step(
            "save", **MINIMAL_ANSWERS, mounting="dry", influx_url="http://127.0.0.1:2", point="new"
        )
    site = load_site(path)
    settings = site.points["new"].settings
    assert site.general == before.general
    assert settings.surface.mounting == "dry"
    assert settings.pipe.wall_mm == 2.9
    assert site.influx.bucket == "heat"
    assert made_by != "installer" or settings.pipe.wall_tolerance_mm == 0.4
    assert [comment for comment in comments if comment.replace(".main", ".new") not in path.read_text()] == []


def test_a_file_that_was_changed_meanwhile_stays(existing):
    with run_guide(existing[0]) as box:
        existing[0].write_text(text := existing[0].read_text() + "# newer\n")
        assert "changed meanwhile" in box.post_step("save", wall_mm="3")["problems"][""]
    assert existing[0].read_text() == text


@pytest.fixture(scope="module")
def box(tmp_path_factory):
    path = tmp_path_factory.mktemp("guide") / "site.toml"
    with run_guide(path) as guide:
        yield guide
    assert list(path.parent.iterdir()) == []


@pytest.mark.parametrize("token", ["", "wrong", "ü"])
def test_without_the_token_every_route_is_refused(box, token):
    headers, body = {"Authorization": f"Bearer {token}"}, json.dumps(MINIMAL_ANSWERS).encode()
    statuses = {box.request(f"/api/{step}", body, headers)[0] for step in STEPS}
    assert statuses | {box.request(route, None, headers)[0] for route in ("/", "/?token=", "/site.toml")} == {403}


@pytest.mark.parametrize(
    "headers", [{"Origin": "http://127.0.0.1:1"}, {"Origin": "null"}, {"Sec-Fetch-Site": "cross-site"}]
)
def test_other_origins_are_refused_even_with_the_token(box, headers):
    assert box.request(f"/api/save?token={box.token}", json.dumps(MINIMAL_ANSWERS).encode(), headers)[0] == 403
    assert box.request(f"/api/clock?token={box.token}", b"{}", {"Origin": box.url})[0] == 200


@pytest.mark.parametrize("body", [b"[1]", b'{"url": 1}', b"[" * 9999, b'{"name": "\\ud800"}', b"\xff", b" " * 99_999])
def test_a_malformed_request(box, body):
    assert box.request(f"/api/save?token={box.token}", body)[0] in (400, 413)


@pytest.mark.parametrize("step", ["search", "live", "save"])
def test_it_opens_only_serial_ports_and_addresses(box, tmp_path, step):
    (plain := tmp_path / "file").write_text("")
    for url in ("/dev/null", "serial:///dev/tty", f"serial://{plain}", f"sysfs://{tmp_path}", "file:///etc", "tcp://:"):
        assert "neither a serial port" in box.post_step(step, **MINIMAL_ANSWERS | {"url": url})["problems"]["url"], url


def test_it_reads_no_file_as_a_profile(box):
    assert (
        "no choice"
        in box.post_step("check", **MINIMAL_ANSWERS, profile=str(ROOT / "devices/profiles/tuf2000.toml"))["problems"][
            "profile"
        ]
    )


def test_it_only_reads_from_a_device_and_only_once_it_is_asked(tmp_path, room):
    url, rig = room
    invoke("init", "--url", url, "-o", tmp_path / "site.toml")
    with run_guide(tmp_path / "site.toml") as box:
        box.request(f"/?token={box.token}")
        assert not rig.devices["clamp1"].requests
        assert box.post_step("live", outer_diameter_mm="51", wall_mm="2.3")["level"] == "good"
    assert set(rig.devices["clamp1"].requests) <= {3, 4}


def test_no_secret_is_shown_and_the_stored_token_goes_nowhere_new(existing):
    path, influx = existing
    with run_guide(path) as box, ScriptedServer() as other:
        replies = [
            box.request(f"/?token={box.token}")[1],
            box.post_step("influx"),
            box.post_step("influx", influx_url=other.url),
        ]
        replies += [
            box.post_step("influx", influx_url=other.url, token="hush-3"),
            box.post_step("budget"),
            box.post_step("save", token="hush-3"),
        ]
        replies.append(box.process.stdout.read())
        assert {headers["Authorization"] for _, headers, _ in influx.requests} == {"Token hush-1"}
        assert {headers.get("Authorization") for _, headers, _ in other.requests} == {None, "Token hush-3"}
    assert "hush" not in str(replies)
    assert tomllib.loads(path.read_text())["influx"]["token"] == "hush-1"


def test_by_default_only_this_machine_reaches_it_and_each_token_is_fresh(tmp_path, box):
    with socket.create_server(("127.0.0.1", 8751)):
        assert "cannot listen on 127.0.0.1:8751" in heatclamp("setup", "--idle", 1, cwd=tmp_path, code=1).stderr
    with run_guide(tmp_path / "site.toml") as other:
        assert other.token != box.token
        assert len(box.token) >= 20
        assert sum(set(line) <= set("█▀▄ ") for line in other.printed.splitlines()) > 15  # the QR code
    with pytest.raises(InputError, match="write an address"):
        invoke("setup", "--listen", "8751", "-o", tmp_path / "site.toml")


def test_it_ends_after_silence_which_strangers_do_not_break(tmp_path):
    with run_guide(tmp_path / "site.toml", "--idle", 1) as box:
        with pytest.raises(OSError):  # noqa: PT011, PT012
            for _ in range(30_000):
                box.request("/")
        assert box.process.wait(30) == 1
        assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(("is_saved", "last"), [(True, "enable --now"), (False, "start")])
def test_the_service_is_stopped_meanwhile_and_runs_again(tmp_path, is_saved, last):
    (script := tmp_path / "systemctl").write_text(f'#!/bin/sh\necho "$*" >> {tmp_path}/calls\n')
    script.chmod(0o755)
    with run_guide(tmp_path / "site.toml", "--service", env=os.environ | {"PATH": str(tmp_path)}) as box:
        box.process.send_signal(signal.SIGHUP)
        box.post_step("save" if is_saved else "check", **MINIMAL_ANSWERS)
        if is_saved:
            box.process.wait(30)
    calls = (tmp_path / "calls").read_text().replace(" --quiet heatclamp", "").splitlines()
    assert calls == ["is-active", "stop", last]


def test_a_file_whose_tables_lie_apart_and_whose_sides_differ(existing):
    path = existing[0]
    more = '[points.oven.supply_surface]\nmounting = "foil"\n[points.oven.return_surface]\nmounting = "bare"\n'
    text = path.read_text().replace('["oven"]', '["north/oven"]').replace("2.9 }", "2.9, wall_tolerance_mm = 0.362 }")
    path.write_text(text + more)
    changes = {"is_reversed": "true", "tolerance": "A", "mounting": "paste", "ambient_c": "5", "wall_mm": "5.6"}
    with run_guide(path) as box:
        assert "problems" not in box.post_step(
            "save", **changes, name="south", point="kiln", temperature_profile="pta8d08"
        )
    settings = (site := load_site(path)).points["kiln"].settings
    assert settings.flow_meter.reversed
    assert settings.return_sensor.tolerance == "A"
    assert settings.pipe.wall_tolerance_mm == 0.7
    assert {
        (side.surface.mounting, side.surface.ambient_c) for side in (settings.supply_side, settings.return_side)
    } == {("paste", 5)}
    assert site.balances["all"].add == ["south/kiln"]
    assert settings.supply == "temperatures.t1"


def test_a_meter_on_a_serial_port_is_found_and_watched(tmp_path):
    site = make_site(tmp_path / "truth", url=f"serial://{tmp_path}/tty?baud=9600", bus='framing = "ascii"')
    with simulate_in_thread(site), run_guide(tmp_path / "site.toml") as box:
        box.post_step("search", url=f"{tmp_path}/tty")
        (device,) = wait_for(lambda: box.post_step("progress")["devices"])
        answers = {field: str(value) for field, value in device["answers"].items()}
        live = box.post_step("live", **answers, outer_diameter_mm="51", wall_mm="2.3", mounting="foil")
    assert answers["framing"] == "ascii"
    assert live["level"] == "good"
    assert live["supply"] == "90.0 °C"

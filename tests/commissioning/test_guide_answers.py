"""What the guide's answers do to a site file, and what its screens say of that."""

import codecs
import random
import re
import time
import tomllib
from types import SimpleNamespace

import pytest

from heatclamp.commissioning.guide import bus_session
from heatclamp.common.errors import InputError
from heatclamp.config import load_site
from heatclamp.config.key_paths import flatten_keys

from prerequisites import ROOT
from servers import ScriptedServer
from setup_guide import local_guide, plant_room, simulate_in_thread
from sites import fill_store, heatclamp, invoke, make_site

NEW_POINT = {"url": "tcp://127.0.0.1:1", "outer_diameter_mm": "60,3", "wall_mm": "2.9", "mounting": "dry"}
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
PIPE_LINE = "pipe = { circumference_mm = 189.4, wall_mm = 2.9 }\n"


@pytest.fixture
def influx():
    with ScriptedServer() as server:
        yield server


@pytest.fixture
def path(tmp_path, influx):
    (path := tmp_path / "site.toml").write_text(EXISTING.format(influx=influx.url))
    path.chmod(0o640)
    return path


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(text := path.read_text().replace(old, new))
    return text


def change(path, task="change oven", **answers):
    with local_guide(path) as phone:
        shown = phone.write(task, **answers)
        phone.act("next")
        phone.act("next")
    return shown


def test_a_file_that_is_there_keeps_all_else_and_its_old_self(path):
    before = path.read_text()
    shown = change(path, wall_mm="3.2")
    assert "Wall thickness in mm 2.9 3.2" in shown
    assert path.read_text() == before.replace("2.9", "3.2")
    (backup,) = path.parent.glob("*.old")
    assert backup.read_text() == before
    assert {file.stat().st_mode & 0o777 for file in (path, backup)} == {0o640}
    assert len(list(path.parent.iterdir())) == 2


def test_what_it_cannot_edit_is_named_without_the_secrets(path):
    shown = change(path).partition("not editable here")[2]
    assert "supply_sensor.offset_k 0.1" in shown
    assert "balances.all.add" in shown
    assert "hush" not in shown


def random_site_text(rng):
    """Return a site file with the point oven, in one of many layouts, and the tables that have its wall."""

    def maybe(text):
        return rng.choice(["", text])

    def table(name, keys):
        keys = [key for key in keys if key]
        inline, dotted = f"{name} = {{ {', '.join(keys)} }}\n", "".join(f"{name}.{key}\n" for key in keys)
        with_header = f"[points.oven.{name}]  # {name}\n" + "".join(f"{key}\n" for key in keys)
        return rng.choice([(inline, ""), (dotted, ""), ("", with_header)])

    size = rng.choice(["outer_diameter_mm = 60.3", "circumference_mm = 189.4", "oval_axes_mm = [60, 61]"])
    pipe = [size, "wall_mm = 2.9", maybe('material = "Stainless Steel"'), maybe("wall_tolerance_mm = 0.1")]
    pipes = rng.choice([[], ["pipe"], ["supply_pipe", "return_pipe"], ["pipe", "return_pipe"]])
    surfaces = rng.choice([[], ["surface"], ["supply_surface"], ["surface", "return_surface"]]) if pipes else []
    tables = [table(name, pipe) for name in pipes]
    for name in surfaces:
        contact = rng.choice(['mounting = "Paste"', "contact_percent = 2", "loss_percent = 1", ""])
        tables.append(
            table(name, [f"ambient_c = {rng.choice([12, 20])}", contact, "loss_u_percent = 0.2" * ("loss" in contact)])
        )
    if rng.random() < 0.5:
        tables.append(table("flow_meter", ["accuracy_percent = 1", maybe("damping_s = 5"), maybe("reversed = true")]))
    if rng.random() < 0.5:
        tables.append(table("billing_meter", ["qp_m3h = 15", maybe("in_service = true"), maybe("accuracy_class = 3")]))
    text = (
        '[site]\nname = "Süd"\n'
        + maybe('timezone = "europe/vienna"\n')
        + maybe('[customer]\nname = "Dairy"\nserial = 4711\n')
    )
    text += maybe('[influx]\nurl = "http://127.0.0.1:2/"\napi = "V1"\nbucket = "b"\n')
    text += '\n[buses.a]\nurl   =   "tcp://127.0.0.1:1"  # gateway\n' + maybe('framing = "RTU"\n')
    text += '[devices.m]\nbus = "a"\nprofile = "tuf2000"\n' + maybe("unit = 3\n") + maybe('order = "CDAB"\n')
    text += '[devices.inline]\nbus = "a"\nprofile = "mbus"\n[devices.n]\nbus = "a"\nprofile = "tuf2000"\nunit = 9\n'
    text += maybe('[points.other]\nflow = "n.flow"\nsupply = "n.r_supply"\nreturn = "n.r_return"\n')
    text += '[points.oven]\nflow = "m.flow"\nsupply = "m.r_supply"\nreturn = "m.r_return"\n'
    text += maybe('reference = "inline.heat"\n') + maybe("straight_run_d = 25\n") + maybe('flow_sensor_in = "Supply"\n')
    text += (
        maybe('supply_sensor.tolerance = "A"\n')
        + "".join(keys for keys, _ in tables)
        + "".join(own for _, own in tables)
    )
    return text, pipes


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.long
def test_no_answer_changes_no_byte_and_one_answer_only_its_own_key(tmp_path, seed):
    rng, path = random.Random(seed), tmp_path / "site.toml"
    text, pipes = random_site_text(rng)
    line_end, mark = rng.choice(["\n", "\r\n"]), rng.choice([b"", codecs.BOM_UTF8])
    path.write_bytes(before := mark + text.replace("\n", line_end).encode())
    assert "Nothing changes" in change(path)
    assert path.read_bytes() == before

    point = "points", "oven"
    changes = [
        ({"straight_run_d": "31"}, {(*point, "straight_run_d"): 31}),
        ({"unit": "4"}, {("devices", "m", "unit"): 4}),
        ({"damping_s": "2"}, {(*point, "flow_meter", "damping_s"): 2}),
        ({"capacity": "250"}, {(*point, "contract", "capacity_kw"): 250}),
        ({"address": "Mill Lane"}, {("customer", "address"): "Mill Lane"}),
        *[({"wall_mm": "3,1"}, {(*point, name, "wall_mm"): 3.1 for name in pipes})] * (3 * bool(pipes)),
    ]
    answers, keys = rng.choice(changes)
    change(path, **answers)
    after = path.read_bytes()
    assert (
        dict(flatten_keys(tomllib.loads(after.decode("utf-8-sig")))) == dict(flatten_keys(tomllib.loads(text))) | keys
    )
    assert len(set(before.split(b"\n")) - set(after.split(b"\n"))) <= len(keys)


@pytest.mark.long
def test_the_same_answers_give_the_same_file_on_the_terminal_and_on_the_phone(tmp_path):
    answers = {"name": "Süd", "url": "tcp://127.0.0.1:1", "framing": "rtu", "profile": "fst030"}
    answers |= {"temperature_profile": "mv110_8a", "outer_diameter_mm": "54", "wall_mm": "1,5", "straight_run_d": "25"}
    answers |= {"influx_url": "http://127.0.0.1:2", "tolerance": "a", "accuracy_percent": "1"}
    answers |= {"wall_tolerance_mm": "0.1"}
    answers |= {"mounting": "paste", "damping_s": "0", "material": "stainless steel", "flow_sensor_in": "supply"}
    answers |= {"insulation_mm": "30", "ambient_c": "12", "unit": "7", "temperature_unit": "8", "point": "oven"}
    answers |= {"timezone": "Europe/Vienna", "api": "v2", "org": "works", "bucket": "warm"}
    typed_answers = answers | {"mounting": "probe\nyes\nyes"}
    module = typed_answers.pop("temperature_profile")  # the terminal does not ask where the meter has inputs
    typed = "\n".join(typed_answers.values())
    heatclamp("init", "--ask", "--temperature-profile", module, "-o", tmp_path / "terminal.toml", input=typed + "\n")
    change(tmp_path / "phone.toml", "start", **answers)
    assert (tmp_path / "phone.toml").read_text() == (tmp_path / "terminal.toml").read_text()
    site = load_site(tmp_path / "phone.toml")
    settings = site.points["oven"].settings
    assert settings.pipe.material == "stainless_steel"
    assert settings.surface.ambient_c == 12
    assert settings.surface.insulation_mm == 30
    assert site.devices["clamp"].unit == 7
    assert site.general.timezone == "Europe/Vienna"


def test_a_bucket_whose_address_is_in_the_environment_stays(path, influx, monkeypatch):
    before = edit(path, f'url = "{influx.url}"\n', "")
    monkeypatch.setenv("HEATCLAMP_INFLUX__URL", influx.url)
    assert "influx.url" in change(path, wall_mm="3.2").partition("not editable here")[2]
    assert path.read_text() == before.replace("2.9", "3.2")


def test_larger_changes_to_a_file(path):
    fill_store(load_site(path), 5, point="oven")
    changes = {"point": "dryer", "outer_diameter_mm": "76.1", "mounting": "paste", "is_swapped": "true"}
    change(path, **changes, influx_url="", profile="fst030", temperature_profile="pta8d08")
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
        invoke("init", "--name", "new", "--state-dir", tmp_path / "store", "-o", path)
    else:
        path.write_text((ROOT / made_by).read_text())
    before, comments = load_site(path), re.findall("# .*", path.read_text())
    with local_guide(path) as phone:
        task = re.search('data-argument="(change[^"]*|start)"', phone.html)[1]
    change(path, task, **NEW_POINT, influx_url="http://127.0.0.1:2", point="new", name=before.general.name)
    site = load_site(path)
    settings = site.points["new"].settings
    assert site.general == before.general
    assert settings.surface.mounting == "dry"
    assert settings.pipe.wall_mm == 2.9
    assert site.influx.bucket == "heat"
    assert made_by != "installer" or settings.pipe.wall_tolerance_mm == 0.4
    assert [comment for comment in comments if comment.replace(".main", ".new") not in path.read_text()] == []


def test_a_file_whose_tables_lie_apart_and_whose_sides_differ(path):
    more = '[points.oven.supply_surface]\nmounting = "foil"\n[points.oven.return_surface]\nmounting = "bare"\n'
    text = path.read_text().replace('["oven"]', '["north/oven"]').replace("2.9 }", "2.9, wall_tolerance_mm = 0.362 }")
    path.write_text(text + more)
    changes = {"is_reversed": "true", "tolerance": "A", "mounting": "paste", "ambient_c": "5", "wall_mm": "5.6"}
    change(path, **changes, name="south", point="kiln", temperature_profile="pta8d08")
    settings = (site := load_site(path)).points["kiln"].settings
    assert settings.flow_meter.reversed
    assert settings.return_sensor.tolerance == "A"
    assert settings.pipe.wall_tolerance_mm == 0.7
    sides = settings.supply_side, settings.return_side
    assert {(side.surface.mounting, side.surface.ambient_c) for side in sides} == {("paste", 5)}
    assert site.balances["all"].add == ["south/kiln"]
    assert settings.supply == "temperatures.t1"


def test_a_file_that_was_changed_meanwhile_is_shown_again_before_it_is_written(path):
    with local_guide(path) as phone:
        phone.act("begin", "change oven")
        phone.go_to("review", wall_mm="3")
        text = edit(path, "capacity_kw = 400", "capacity_kw = 500")
        assert "changed meanwhile" in phone.act("next")
        assert path.read_text() == text
        phone.act("next")
    assert path.read_text() == text.replace("2.9", "3.0")


@pytest.mark.parametrize("url", ["tcp://127.0.0.1:2", "tcp://127.0.0.1:3"])
def test_only_the_one_point_moves_to_another_gateway(tmp_path, url):
    spare = '[buses.spare]\nurl = "tcp://127.0.0.1:3"\n'
    path = make_site(tmp_path, points=2, url="tcp://127.0.0.1:1", bus="timeout_s = 3", more=spare).path
    change(path, "change p2", url=url, framing="rtu")
    site = load_site(path)
    first, second = (site.devices[name] for name in ("clamp1", "clamp2"))
    assert (site.buses[first.bus].url, site.buses[first.bus].modbus_framing) == ("tcp://127.0.0.1:1", "tcp")
    assert (site.buses[second.bus].url, site.buses[second.bus].modbus_framing) == (url, "rtu")


def test_sensors_in_the_water_stay_there(path):
    edit(path, PIPE_LINE, "")
    with local_guide(path) as phone:
        phone.act("begin", "change oven")
        phone.go_to("sensors")
        assert re.search('value="immersed" checked', phone.html)
        assert "need the pipe's size" in phone.act("next", mounting="paste")
        phone.act("back", mounting="immersed")
        phone.go_to("done", outer_diameter_mm="60.3", wall_mm="2.9")
    assert not load_site(path).point(None).settings.surfaces


def test_of_two_different_pipes_that_with_the_transducers_is_changed(path):
    edit(path, PIPE_LINE, "supply_pipe = { outer_diameter_mm = 76.1, wall_mm = 2.9 }\nreturn_" + PIPE_LINE)
    change(path, wall_mm="3.2")
    settings = load_site(path).point(None).settings
    assert (settings.supply_pipe.wall_mm, settings.return_pipe.wall_mm, settings.pipe) == (2.9, 3.2, None)


def test_a_premise_that_the_file_leaves_out_is_shown_as_it_is_in_force(path):
    with local_guide(path) as phone:
        phone.act("begin", "change oven")
        phone.go_to("pipe")
        placeholders = dict(re.findall(r'<input id="(\w+)".*? placeholder="([^"]*)"', phone.html))
        assert placeholders["straight_run_d"] == "not stated: counts as 60"
        assert placeholders["wall_tolerance_mm"] == "not stated: counts as 0.05"
        assert placeholders["accuracy_percent"] == "not stated: counts as 0"
        assert "counts as New, without rust" in phone.text
        assert "With cautious values it is" in phone.go_to("narrow")


def test_bare_sensors_have_no_insulation(tmp_path):
    change(tmp_path / "phone.toml", "start", **NEW_POINT | {"mounting": "bare"})
    invoke("init", "--outer-diameter", 60.3, "--wall", 2.9, "--mounting", "bare", "-o", tmp_path / "terminal.toml")
    assert {load_site(path).point(None).settings.surface.insulation_mm for path in tmp_path.glob("*.toml")} == {0}
    with pytest.raises(InputError, match="--wall-tolerance: That is too much"):
        invoke("init", "--outer-diameter", 60.3, "--wall", 2.9, "--wall-tolerance", 40, "-o", tmp_path / "x.toml")


@pytest.mark.parametrize(
    ("screen", "field", "text", "message"),
    [
        ("customer", "capacity", "viel", "viel ist keine Zahl"),
        ("meter", "url", "/dev/null", "weder eine serielle"),
        ("meter", "url", "sysfs:///sys", "weder eine serielle"),
        ("meter", "url", "file:///etc", "weder eine serielle"),
        ("meter", "url", "serial:///dev/tty", "weder eine serielle"),
        ("meter", "url", "tcp://:", "weder eine serielle"),
        ("meter", "unit", "300", "hier nicht möglich"),
        ("meter", "profile", str(ROOT / "devices/profiles/tuf2000.toml"), "nicht zur Wahl"),
        ("pipe", "wall_mm", "40", "keinen Querschnitt"),
        ("pipe", "wall_tolerance_mm", "40", "höchstens 2,9 mm"),
        ("names", "name", "a\\b", "Ein Name hat"),
        ("names", "timezone", "Wien", "Zeitzone ist unbekannt"),
        ("influx", "influx_url", "influx:8086", "Nötig ist eine Adresse"),
        ("influx", "token", "Paßwort", "Ein Token hat"),
    ],
)
def test_a_wrong_answer_gets_a_german_message_at_its_field(path, screen, field, text, message):
    with local_guide(path, "de") as phone:
        phone.act("begin", "change oven")
        phone.go_to(screen)
        phone.act("next", by_hand="true", **{field: text})
        assert phone.screen == screen
        assert message in phone.html.partition(f'name="{field}"')[2].partition("</div>")[0]
        assert len(phone.problems) == 1


@pytest.mark.long
def test_a_search_for_the_billing_meter_leaves_the_clamp_on(tmp_path):
    with plant_room(tmp_path / "truth") as (url, billing_url, _):
        path = make_site(tmp_path, url=url).path
        with local_guide(path) as phone:
            phone.act("begin", "change p1")
            phone.go_to("meter")
            phone.act("next", url=billing_url)
            assert "Use it as the flow meter" not in phone.wait()
            assert "The flow meter stays" in phone.act("billing_meter", "0")
            phone.act("search")
            assert "Found" in phone.wait()
            assert "Found" not in phone.act("keep", url="127.0.0.1:1")
            phone.go_to("done", url=url)
            phone.act("next")
    site = load_site(path)
    setup = site.points["p1"]
    assert site.buses[site.devices["clamp1"].bus].url == url
    assert setup.settings.flow == "clamp1.flow"
    billing = site.devices[setup.reference[0]]
    assert (site.buses[billing.bus].url, billing.profile, billing.unit) == (billing_url, "mbus", 5)

    change(path, "change p1", meter_address="6")
    assert load_site(path).devices[setup.reference[0]].unit == 6
    change(path, "change p1", billing="none")
    assert list(load_site(path).devices) == ["clamp1"]


@pytest.mark.long
def test_a_point_is_added_on_the_bus_that_is_there(tmp_path):
    with plant_room(tmp_path / "truth", points=2) as (url, _, rig):
        path = make_site(tmp_path, url=url).path
        before = path.read_text()
        with local_guide(path) as phone:
            phone.act("begin", "add")
            assert not rig.devices["clamp2"].requests
            phone.act("next", url=url)
            assert "The point p1 has this one" in phone.wait()
            phone.go_to("live", outer_diameter_mm="51", wall_mm="2.3", mounting="foil")
            assert "All is well" in phone.act("poll")
            phone.go_to("done", point="dryer", billing="none")
        assert set(rig.devices["clamp2"].requests) <= {3, 4}
    site = load_site(path)
    assert list(site.buses) == ["field"]
    assert site.devices["clamp_dryer"].unit == 2
    assert site.points["dryer"].settings.pipe.inside == "corroded"
    assert set(before.splitlines()) <= set(path.read_text().splitlines())


@pytest.mark.long
def test_a_meter_on_a_serial_port_is_found_and_watched(tmp_path):
    site = make_site(tmp_path / "truth", url=f"serial://{tmp_path}/tty?baud=9600", bus='framing = "ascii"')
    with simulate_in_thread(site), local_guide(tmp_path / "site.toml") as phone:
        phone.act("begin", "start")
        phone.act("next")
        phone.act("next", url=f"{tmp_path}/tty")
        assert "This is the flow meter" in phone.wait()
        assert '<option value="ascii" selected>' in phone.html
        phone.go_to("live", outer_diameter_mm="51", wall_mm="2.3", mounting="foil")
        assert "Supply 90.0 °C" in phone.act("poll")


@pytest.mark.long
def test_the_contact_is_measured_as_the_command_does(tmp_path, monkeypatch):
    path = make_site(tmp_path, url="tcp://127.0.0.1:1", interval_s=1).path
    start_ms = 1000 * (int(time.time()) - 250)

    def daemon_that_has_run(site):
        async def run(_):
            fill_store(site, 240, start_ms=start_ms, load="steady")

        return SimpleNamespace(run=run, stop=lambda: None, poll_stats=SimpleNamespace(polls=240))

    monkeypatch.setattr(bus_session, "Daemon", daemon_that_has_run)
    fill_store(load_site(path), 240, start_ms=start_ms, load="steady")
    water = "--supply-water", 91.2, "--return-water", 60.6, "--thermometer", "probe"
    (by_command := tmp_path / "command.toml").write_text(path.read_text())
    invoke("calibrate", "contact", "-c", by_command, *water, "--apply")
    with local_guide(path, "de") as phone:
        phone.act("begin", "change p1")
        phone.go_to("narrow")
        phone.act("calibrate", "contact")
        phone.act("record")
        assert "erklärt kein Kontakt" in phone.act("evaluate", supply_water="60", thermometer="probe")
        before, after = re.findall(r"her: ± (\S+)", phone.act("evaluate", supply_water="91,2", return_water="60,6"))
        assert float(after.replace(",", ".")) < float(before.replace(",", "."))
        phone.go_to("done")
    assert load_site(path).point(None).settings == load_site(by_command).point(None).settings
    assert load_site(path).point(None).settings.supply_surface.loss_percent == pytest.approx(100 * 1.2 / 66.2, abs=0.3)


@pytest.mark.long
def test_a_typed_token_reaches_the_daemon_and_no_screen_or_other_server(path, influx):
    with local_guide(path, "de") as phone, ScriptedServer() as other:
        phone.act("begin", "change oven")
        phone.go_to("influx")
        shown = [phone.html]
        for answers in ({}, {"influx_url": other.url}, {"token": "hush-3"}):
            phone.act("test", **answers)
            assert "nimmt unsere Daten an" in phone.wait()
            shown.append(phone.html)
        assert "unsere Daten" not in phone.act("keep", bucket="other")
        assert {headers["Authorization"] for _, headers, _ in influx.requests} == {"Token hush-1"}
        assert {headers.get("Authorization") for _, headers, _ in other.requests} == {None, "Token hush-3"}
        other.script = lambda _: (401, {}, "no")
        phone.act("test")
        assert "Das Token wird abgelehnt" in phone.wait()
        assert path.with_name(".site.toml.visit").stat().st_mode & 0o777 == 0o600
        phone.go_to("review")
        shown.append(phone.html)
        phone.act("next")
    assert "hush" not in str(shown)
    assert load_site(path, for_daemon=True).influx.token.get_secret_value() == "hush-3"
    assert [file.name for file in path.parent.iterdir() if "hush-3" in file.read_text()] == ["influx.token"]
    assert path.with_name("influx.token").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    "answers", [{"profile": "fluxus", "temperature_profile": "pta8d08"}, {"is_other_flow_meter": "true"}]
)
def test_another_flow_meter_inherits_no_calibration(path, answers):
    known = 'serial = "F-1", accuracy_percent = 0, zero_offset_m3h = 0.1, curve = [[1, 3], [9, 3]], damping_s = 2'
    edit(path, PIPE_LINE, f"{PIPE_LINE}flow_meter = {{ {known} }}\n")
    change(path, **answers)
    meter = load_site(path).point(None).settings.flow_meter
    assert (meter.serial, meter.curve, meter.zero_offset_m3h, meter.accuracy_percent) == (None, (), 0, 2)
    assert meter.damping_s == 2


@pytest.mark.long
def test_a_kit_of_several_points_moves_as_one_and_keeps_only_those_in_use(tmp_path):
    path = make_site(tmp_path, points=3, url="tcp://127.0.0.1:1").path
    with local_guide(path) as phone:
        phone.act("begin", "start")
        assert "has that already" in phone.act("next", **{"name p2": "p1"})
        phone.act("next", **{"uses p1": "", "name p2": "oven", "name p3": "dryer"})
        phone.go_to("first_reading", **NEW_POINT | {"url": "tcp://127.0.0.1:2"})
        assert 'name="energy oven"' in phone.html
        assert 'name="energy dryer"' in phone.html
    site = load_site(path)
    assert (list(site.points), list(site.devices)) == (["oven", "dryer"], ["clamp2", "clamp3"])
    assert [bus.url for bus in site.buses.values()] == ["tcp://127.0.0.1:2"]


@pytest.mark.long
def test_points_share_a_temperature_module(path):
    change(path, temperature_profile="pta8d08")
    change(path, "add", **NEW_POINT, unit="3", temperature_profile="pta8d08", billing="none")
    added = load_site(path).points["point2"].settings
    assert (added.supply, added.return_) == ("temperatures.t3", "temperatures.t4")
    assert "also changes these points, which share a device or a bus: point2" in change(path, temperature_unit="9")


def test_the_bore_that_the_meter_was_set_to_goes_with_its_pipe(path):
    edit(path, PIPE_LINE, f"{PIPE_LINE}flow_meter.inner_diameter_mm = 54\n")
    change(path, outer_diameter_mm="61")
    assert load_site(path).point(None).settings.flow_meter.inner_diameter_mm == 54
    change(path, outer_diameter_mm="114.3")
    assert load_site(path).point(None).settings.flow_meter.inner_diameter_mm is None

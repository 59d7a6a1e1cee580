import pytest

from heatclamp.common.errors import InputError
from heatclamp.config import load_site, setup_from_json, setup_to_json

from prerequisites import ROOT, reference_data

MINIMAL = (ROOT / "examples/minimal.toml").read_text().partition("straight_run_d")[0]  # without its premises
FULL = (ROOT / "examples/site.toml").read_text()


@pytest.fixture
def load(tmp_path):
    def write_and_load(text):
        (tmp_path / "site.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_site(tmp_path / "site.toml")

    return write_and_load


def test_the_designs_example_loads_as_it_is():
    site = load_site(path := reference_data("../site.example.toml"))
    assert site.state_dir == path.parent / "state"
    assert site.points["dryer"].installation.supply_side.surface.paste_conductivity_w_mk == 350
    assert site.points["dryer"].sources["r_return_ohm"] == ("clamp", "r_return")


def test_a_minimal_file_is_short(load):
    assert len([line for line in MINIMAL.splitlines() if line and not line.startswith("#")]) <= 15
    site = load(MINIMAL)
    assert site.influx is None
    assert site.web is None
    assert site.buses["field"].modbus_framing == "tcp"


def test_the_stored_settings_come_back_whole(load):
    setup = load(FULL).points["dryer"]
    again = setup_from_json(setup_to_json(setup))
    assert again.installation.model_dump() == setup.installation.model_dump()
    assert again.record_type == setup.record_type
    assert again.sources == setup.sources
    assert setup_to_json(again) == setup_to_json(setup)


def test_a_slow_point_gets_a_longer_gap_limit(load):
    assert load(MINIMAL + "interval_s = 300").point(None).settings.max_gap_s == 900


@pytest.mark.parametrize(
    ("added", "expected"),
    [
        ("intervall_s = 2", "points.dryer.intervall_s: unknown key; did you mean interval_s?"),
        ("interval_s = 0", "points.dryer.interval_s: must be greater than or equal to 0.02"),
        ("interval_s = nan", "points.dryer.interval_s: must be a finite number"),
        ('interval_s = "fast"', "points.dryer.interval_s: must be a valid number"),
        ("interval_s = 1,5", "write decimals with a point"),
        ("max_gap_s = 1", "points.dryer: max_gap_s must be longer than interval_s"),
        ('flow_sensor_in = "inlet"', "points.dryer.flow_sensor_in: must be 'supply' or 'return'"),
        ("pipe = 50", "points.dryer.pipe: must be a table"),
        ("pipe = { outer_diameter_mm = 51, wall_mm = 26 }", "points.dryer.pipe: wall_mm = 26 leaves no bore"),
        ("pipe = { outer_diameter_mm = 51 }", "points.dryer.pipe.wall_mm: missing"),
        ("pipe = { outer_diameter_mm = 51, circumference_mm = 160, wall_mm = 2 }", "give exactly one of"),
        ('pipe = { outer_diameter_mm = 51, wall_mm = 2, material = "wood" }', "pipe.material: must be 'steel'"),
        ("surface = {}", "points.dryer: the supply sensor's surface correction needs a pipe"),
        ("surface = { ambient_c = 500 }", "points.dryer.surface.ambient_c: must be less than or equal to 100"),
        ("flow_meter = { zero_stability_m_s = 0.01 }", "flow_meter.zero_stability_m_s needs the surveyed pipe"),
        ("flow_meter = { curve = [[1, 0.5], [1, 0.6]] }", "points.dryer.flow_meter.curve: the curve lists one value"),
        ("flow_meter = { curve = [[1, -100]] }", "points.dryer.flow_meter.curve.1.2: must be greater"),
        ("supply_sensor = { a = 3.9083 }", "points.dryer.supply_sensor.a: must be less than"),
        ("budget = { hydralic = { percent = 1 } }", "budget.hydralic: unknown key; did you mean hydraulic?"),
        ("budget = { hydraulic = { percent = -1 } }", "budget.hydraulic.percent: must be greater"),
        ("budget = { hydraulic = {} }", "budget.hydraulic: give the term's size"),
        ("budget.extra.area = { percent = 1 }", "extra.area is a built-in term"),
        ('supply_check = "clamp.flow"', "points.dryer.supply_check: clamp.flow is a flow, not a temperature"),
        ("[influxdb]", "influxdb: unknown table; did you mean influx?"),
        ('[influx]\nurl = "localhost:8086"\nbucket = "b"', "influx.url: not a web address"),
        ('[influx]\nurl = "http://127.0.0.1"', "influx.bucket: missing"),
        ('[web]\nlisten = "8750"', "web.listen: write address and port"),
        ('[devices.two]\nbus = "field"\nprofile = "tuf2000"', "devices.two.unit: clamp is unit 1 on that bus too"),
        ("x = " + "[" * 5000, "nested more than 32 deep"),
    ],
)
def test_an_impossible_setting_is_refused_by_name(load, tmp_path, added, expected):
    with pytest.raises(InputError) as refusal:
        load(MINIMAL + added)
    assert str(refusal.value).startswith(str(tmp_path / "site.toml"))
    assert expected in str(refusal.value)


@pytest.mark.parametrize(
    ("pasted", "remedy"),
    [
        ("[points.dryer]\ninterval_s = 2", r"already has the table \[points.dryer\]"),
        ("pipe.wall_mm = 2\n[points.dryer.pipe]\nwall_mm = 3", r"already has the table \[points.dryer.pipe\]"),
        ("interval_s = 2\ninterval_s = 3\n", "delete the line with the old value"),
    ],
)
def test_lines_pasted_at_the_end_that_repeat_earlier_ones(load, pasted, remedy):
    with pytest.raises(InputError, match=remedy):
        load(MINIMAL + pasted)


@pytest.mark.parametrize(
    ("right", "wrong", "expected"),
    [
        ("clamp.flow", "clamp.flwo", "points.dryer.flow: clamp has no channel flwo; did you mean flow?"),
        ("clamp.flow", "clamp.t_supply", "flow: clamp.t_supply is a temperature, not a flow; choose from flow"),
        ("clamp.flow", "clamp.upstream_time", "points.dryer.flow: clamp.upstream_time is a time, but no transit"),
        ("clamp.flow", "clamp.transit_difference", "points.dryer.flow_meter.transit: belongs with"),
        ("clamp.flow", "clmap.flow", "there is no device clmap; did you mean clamp?"),
        ("clamp.flow", "flow", "write DEVICE.CHANNEL"),
        ("clamp.t_return", "clamp.t_supply", "supply and return name the same channel"),
        ("return =", "retrun =", "points.dryer.retrun: unknown key; did you mean return?"),
        ('"tuf2000"', '"tuf200"', "devices.clamp.profile: tuf200 is neither a shipped profile nor a file that"),
        ('bus = "field"', 'bus = "feld"', "devices.clamp.bus: there is no bus feld; did you mean field?"),
        ("tcp://127.0.0.1:5020", "/dev/ttyUSB0", "buses.field.url: not a bus address"),
        ("tcp://127.0.0.1:5020", "tcp://127.0.0.1:99999", "buses.field.url: not a bus address"),
        ("tcp://127.0.0.1:5020", "serial:///dev/x?baud=fast", "buses.field.url: baud must be"),
        ("tcp://127.0.0.1:5020", "serial:///dev/x?parity=E", "buses.field.url: unknown option parity"),
        ("[points.dryer]", '[points."a\\nb"]', "a name has 1 to 100 characters"),
        ('"north-plant"', '"north\\\\"', "site.name: a name has"),
        ('"north-plant"', "“north”", "replace the typographic quotes"),
        (
            '"north-plant"',
            '"n"\ntimezone = "Europe/Vienne"',
            "site.timezone: unknown time zone; did you mean Europe/Vienna",
        ),
    ],
)
def test_a_wrong_name_is_refused_with_a_remedy(load, right, wrong, expected):
    assert right in MINIMAL
    with pytest.raises(InputError) as refusal:
        load(MINIMAL.replace(right, wrong))
    assert expected in str(refusal.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_as_editors_save_them(load, encoding, newline):
    text = MINIMAL.replace("north-plant", "Süd").replace("\n", newline)
    assert load(text.encode(encoding)).general.name == "Süd"


def test_the_environment_overrides_the_file(load, monkeypatch):
    monkeypatch.setenv("HEATCLAMP_POINTS__DRYER__INTERVAL_S", "2")
    monkeypatch.setenv("HEATCLAMP_INFLUX__TOKEN", "s3cret")
    assert load(MINIMAL).influx is None
    site = load(MINIMAL + '[influx]\nurl = "http://127.0.0.1:8086"\nbucket = "b"')
    assert site.point(None).settings.interval_s == 2
    assert site.influx.token.get_secret_value() == "s3cret"
    assert "s3cret" not in repr(site)
    monkeypatch.setenv("HEATCLAMP_SITE__NAEM", "x")
    with pytest.raises(InputError, match="set by the variable HEATCLAMP_SITE__NAEM"):
        load(MINIMAL)


def test_the_token_as_a_systemd_credential(load, monkeypatch, tmp_path):
    (tmp_path / "influx_token").write_text("s3cret\n")
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    site = load(MINIMAL + '[influx]\nurl = "http://127.0.0.1:8086"\nbucket = "b"')
    assert site.influx.token.get_secret_value() == "s3cret"


@pytest.mark.parametrize(
    "line", ['url = "http://me:s3cret@127.0.0.1"', 'url = "http://127.0.0.1"\ntoken = "s3cret\\nx"']
)
def test_a_refusal_does_not_repeat_a_secret(load, line):
    with pytest.raises(InputError) as refusal:
        load(MINIMAL + f'[influx]\nbucket = "b"\n{line}')
    assert "s3cret" not in str(refusal.value)


def test_a_mistake_in_the_file_is_not_blamed_on_a_variable(load, monkeypatch):
    monkeypatch.setenv("HEATCLAMP_SITE__KEEP_DAYS", "-1")
    with pytest.raises(InputError, match=r"site\.timezon: unknown key; did you mean timezone\?$"):
        load(MINIMAL.replace("[site]", '[site]\ntimezon = "UTC"'))

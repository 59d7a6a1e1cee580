import asyncio
import re
import subprocess
from types import SimpleNamespace

import pytest
import serial

from heatclamp.cli.simulate import simulated_rig
from heatclamp.config import load_site
from heatclamp.daemon.recorder import recommended_commit_interval_s
from heatclamp.devices.profile import load_profile, shipped_profiles

from prerequisites import find_program
from servers import ScriptedServer, free_port
from sites import (
    daemon_running,
    heatclamp,
    heatclamp_json,
    influx_table,
    invoke_json,
    latest_block,
    make_site,
    run_simulator,
    stored_samples,
    wait_for_samples,
    wait_until,
)


def site_with(folder, profile, url=None, bus="", device=""):
    """A site that uses this profile for all that it can give, and a TUF-2000 for the rest."""
    flow, temperatures = {
        "fluxus": ("flow", ("t_fluid", "t_auxiliary")),
        "mv110_8a": (None, ("t1", "t2")),
        "pta8d08": (None, ("t1", "t2")),
        "waveshare_8ch": ("q", ("hot", "cold")),
    }.get(profile, ("flow", ("t_supply", "t_return")))
    more = f'[buses.own]\nurl = "{url or f"serial://{folder}/tty?baud=115200"}"\n{bus}\n'
    more += f'[devices.own]\nbus = "own"\nprofile = "{profile}"\nunit = 3\n{device}\n'
    if profile == "waveshare_8ch":
        more += 'analog.q = { input = "in1", signal = "4-20 mA", range = [0, 500], unit = "l/min" }\n'
        more += 'analog.hot = { input = "in2", signal = "4-20mA", range = [0, 150], unit = "C" }\n'
        more += 'analog.cold = { input = "in3", signal = "0-20mA", range = [32, 212], unit = "F" }\n'
    text = make_site(folder, more=more).path.read_text()
    for old, new in zip(("flow", "r_supply", "r_return"), (flow, *(temperatures or (None, None))), strict=True):
        text = text.replace(f"clamp1.{old}", f"own.{new}") if new else text
    (folder / "site.toml").write_text(text)
    return load_site(folder / "site.toml")


async def run(*arguments, **options):
    return await asyncio.to_thread(heatclamp_json, *arguments, **options)


def texts(result, level):
    return " | ".join(
        f"{finding['subject']}: {finding['text']}" for finding in result["findings"] if finding["level"] == level
    )


READING = {
    "modbus": {3, 4},
    "fuji": {"DQH", "DV", "DI+", "DI-", "AI1", "AI2", "BA1", "BA2", "DL", "DC"},
    "mbus": {0x40, 0x7B},
    "kmp": {0x10},
}


@pytest.mark.parametrize("profile", [name for name in shipped_profiles() if load_profile(name).protocol != "sysfs"])
async def test_every_profile_is_simulated_checked_logged_and_never_written_to(tmp_path, profile):
    site = site_with(tmp_path, profile, device="mains_powered = true")
    site.path.write_text(site.path.read_text().replace("interval_s = 0.05", "interval_s = 5"))
    async with simulated_rig(site, "steady") as rig:
        result = await run("check", "-c", site.path)
        async with daemon_running(site):
            await wait_for_samples(site, 5)
        device = rig.devices["own"]
        if device.profile.protocol == "modbus":
            probe = await run("probe", tmp_path / "tty", "--units", "3,4", "--baud", 115_200, "--timeout", 0.5)
            assert [
                (entry["unit"], entry["framing"], entry["guesses"][0]["profile"]) for entry in probe["devices"]
            ] == [(3, "rtu", profile)]
    warnings = [
        finding["text"] for finding in result["findings"] if finding["level"] != "ok" and finding["subject"] != "clock"
    ]
    assert ["State them in" in warnings[0], "calibrate contact" in warnings[1], len(warnings)] == [True, True, 2]
    assert [result["points"]["p1"]["power_kw"], stored_samples(site)[-1]["power_kw"]] == pytest.approx(
        [515.18] * 2, rel=0.015
    )
    assert device.requests
    assert set(device.requests) <= READING[device.profile.protocol]


@pytest.mark.parametrize(
    ("microamps", "is_valid"), [(0, False), (3600, False), (3800, True), (20_500, True), (21_000, False)]
)
async def test_namur_ne_43(tmp_path, microamps, is_valid):
    site = site_with(tmp_path, "waveshare_8ch")
    async with simulated_rig(site, "steady") as rig:
        rig.devices["own"].faults.raw = {"in2": microamps}
        async with daemon_running(site):
            await wait_until(lambda: latest_block(site))
    flags = stored_samples(site)[-1]["flags"]
    assert ("sensor_fault" in flags) != is_valid  # 3.8 mA is a measurement, though of ice
    assert site.points["p1"].installation.supply_sensor.step_k == pytest.approx(150 * 4.88 / 16_000)


async def test_probe_finds_framing_units_and_word_order(tmp_path):
    url = f"tcp://127.0.0.1:{free_port()}"
    site = site_with(
        tmp_path,
        "tuf2000",
        url,
        'framing = "ascii"',
        'order = "ABCD"\n[devices.pt]\nbus = "own"\nprofile = "pta8d08"\nunit = 5',
    )
    async with simulated_rig(site, "steady"):
        devices = (await run("probe", url, "--units", "1-5", "--timeout", 0.15))["devices"]
    assert [(device["unit"], device["framing"]) for device in devices] == [(3, "ascii"), (5, "ascii")]
    assert devices[0]["guesses"][0]["profile"] == "tuf2000"
    assert devices[0]["guesses"][0]["order"] == "ABCD"
    assert devices[1]["guesses"] == []  # all its inputs read 0
    assert "connection refused" in heatclamp("probe", url, code=1).stderr


async def test_check_names_the_likely_remedy(tmp_path):
    with ScriptedServer(lambda lines: (401, {}, "no")) as influx:
        site = make_site(tmp_path, 3, bus="timeout_s = 0.5", interval_s=0.1, more=influx_table(influx.url))
        async with simulated_rig(site, "steady") as rig:
            rig.devices["clamp1"].faults.silent = True
            rig.devices["clamp2"].faults.raw = {"inner_diameter": 48, "sound_speed": 1610, "quality": 40}
            rig.devices["clamp3"].faults.delay_s = 0.06
            result = await run("check", "-c", site.path, code=1)
    failures, warnings = texts(result, "failure"), texts(result, "warning")
    assert re.search("device clamp1: no reply.*Check its power", failures)
    assert re.search("bus field: .*Raise interval_s", failures)
    assert re.search("influx: .*401.*check the token", failures)
    assert "flow is +7.0 % off" in warnings
    assert "inner_diameter_mm = 48.00" in warnings
    assert "1610.0 m/s, is +3.4" in warnings
    assert "weak_signal" in warnings
    assert "expect U = 2.0 %" in texts(result, "ok")
    assert result["devices"]["clamp3"]["volume_exponent"] == {"raw": 3, "value": 0, "flags": [], "unit": ""}


def test_check_says_who_holds_the_port_and_that_influxdb_accepts_us(tmp_path, influxd, database):
    site = make_site(tmp_path, url=f"serial://{tmp_path}/tty", more=influx_table(influxd.url, database))
    with run_simulator(site), serial.Serial(str(tmp_path / "tty"), exclusive=True):
        output = heatclamp("check", "-c", site.path, code=1).stdout
    assert "if it is the heatclamp daemon, stop that first" in output
    assert "accepts our writes" in output
    assert influxd.query("SELECT * FROM heat", database) == []


def test_init_from_flags_to_a_trusted_reading(tmp_path):
    flags = [
        "--url",
        f"tcp://127.0.0.1:{free_port()}",
        "--name",
        'Süd "2"',
        "--point",
        "a.b",
        "--outer-diameter",
        51,
        "--wall",
        2.3,
    ]
    heatclamp("init", *flags, "--profile", "fst030", "--temperature-profile", "mv110_8a", cwd=tmp_path)
    site = load_site(tmp_path / "site.toml")
    with run_simulator(site):
        assert re.search(r"point a\.b: .* is 5[012]\d ± (9\d|100) kW", heatclamp("check", "-c", site.path).stdout)
    assert site.general.name == 'Süd "2"'
    assert "--force" in heatclamp("init", *flags, cwd=tmp_path, code=2).stderr
    assert (
        "leaves no bore"
        in heatclamp("init", "--outer-diameter", 5, "--wall", 9, "--force", cwd=tmp_path, code=2).stderr
    )
    assert load_site(site.path).general.name == 'Süd "2"'


def test_init_from_questions(tmp_path):
    heatclamp("init", cwd=tmp_path, input="north\nserial:///dev/ttyUSB0\nASCII\n\nwide\n60,3\n2,9\n25\n\n")
    site = load_site(tmp_path / "site.toml")
    point = site.point(None).settings
    assert site.buses["field"].framing == "ascii"
    assert point.pipe.bore_m == pytest.approx(0.0545)
    assert point.straight_run_d == 25
    heatclamp("init", "-o", "bare.toml", cwd=tmp_path, input="")
    assert load_site(tmp_path / "bare.toml").point(None).settings.pipe is None


@pytest.mark.parametrize("transport", ["tcp", "pty"])
def test_mbpoll_sees_the_same_values(tmp_path, transport):
    site = make_site(tmp_path, url=f"serial://{tmp_path}/tty" if transport == "pty" else None, interval_s=5)
    address = site.buses["field"].address
    target = (
        ["-m", "rtu", "-b", "9600", "-P", "none", address.path]
        if transport == "pty"
        else ["-p", str(address.port), "127.0.0.1"]
    )

    def mbpoll(address, kind):  # its floats are low word first, like the TUF's
        command = [find_program("mbpoll"), "-1", "-0", "-o", "10", "-r", str(address), "-t", kind, *target]
        return float(
            re.search(rf"\[{address}\]:\s+(\S+)", subprocess.run(command, capture_output=True, text=True).stdout)[1]
        )

    with run_simulator(site):
        mbpoll_values = [mbpoll(0, "4:float"), mbpoll(76, "4:float"), mbpoll(220, "4:float"), mbpoll(91, "4")]
        channels = heatclamp_json("check", "-c", site.path)["devices"]["clamp1"]
    expected = [pytest.approx(15, rel=0.015), pytest.approx(134.69, abs=0.02), pytest.approx(46.4), 85]
    assert mbpoll_values == expected
    assert [channels[name]["raw"] for name in ("flow", "r_supply", "inner_diameter", "quality")] == expected


@pytest.mark.parametrize(
    ("points", "interval_s", "expected_s"), [(350, 1, None), (351, 1, 10), (1000, 1, 15), (1000, 60, None)]
)
def test_the_recommended_commit_interval_keeps_to_70_points_a_second(points, interval_s, expected_s):
    setup = SimpleNamespace(settings=SimpleNamespace(interval_s=interval_s))
    assert recommended_commit_interval_s(SimpleNamespace(points=dict.fromkeys(range(points), setup))) == expected_s


@pytest.mark.parametrize(("commit_interval_s", "is_advised"), [(5, True), (15, False)])
async def test_check_advises_a_longer_commit_interval(tmp_path, monkeypatch, commit_interval_s, is_advised):
    monkeypatch.setattr("heatclamp.daemon.recorder._MAX_POINT_COMMITS_PER_S", 0.21)  # as if 3 points were 1,000
    path = make_site(tmp_path, 3, interval_s=1).path
    path.write_text(path.read_text().replace("commit_interval_s = 0.2", f"commit_interval_s = {commit_interval_s}"))
    async with simulated_rig(load_site(path), "steady"):
        result = await asyncio.to_thread(invoke_json, "check", "-c", path)
    assert ("Set site.commit_interval_s = 15" in texts(result, "warning")) == is_advised

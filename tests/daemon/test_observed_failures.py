"""What is said of a failing device follows from what it has done, through real sockets and ptys."""

import logging

import pytest

from heatclamp.cli.simulate import simulated_rig
from heatclamp.commissioning.checkup import check_site
from heatclamp.config import load_site
from heatclamp.daemon.acquisition import BusSet

from browser import document_text
from servers import free_port
from sites import (
    daemon_running,
    heatclamp,
    invoke,
    invoke_json,
    latest_block,
    make_site,
    metering,
    stored_samples,
    wait_for_samples,
    wait_until,
)


async def findings(site):
    return " | ".join(f"{level} {subject}: {text}" for level, subject, text in (await check_site(site)).findings)


def inline_site(folder, profile="mbus", device="", interval_s=0.05, port=None):
    text = (
        f'[site]\nname = "t"\ncommit_interval_s = 0.1\n[buses.field]\nurl = "tcp://127.0.0.1:{port or free_port()}"\n'
    )
    text += f'[devices.m]\nbus = "field"\nprofile = "{profile}"\n{device}\n[points.p1]\ninterval_s = {interval_s}\n'
    (folder / "site.toml").write_text(text + 'flow = "m.flow"\nsupply = "m.t_supply"\nreturn = "m.t_return"\n')
    return load_site(folder / "site.toml")


@pytest.mark.parametrize("code", [4, 5, 6])
async def test_a_busy_meter_is_asked_again_within_the_poll(tmp_path, code):
    site = make_site(tmp_path, bus="quiet_s = 0.001")
    async with metering(site) as (rig, daemon):
        faults = rig.devices["clamp1"].faults
        faults.next_exceptions = [0, 0, 0, 0, code] * 10
        await wait_until(lambda: not faults.next_exceptions)
        assert daemon.alarms.active() == {}
    assert not any(row["flags"] for row in stored_samples(site))


@pytest.mark.parametrize(("code", "name"), [(4, "device failure"), (6, "busy")])
async def test_an_exception_that_stays_is_named_and_the_profile_is_not_blamed(tmp_path, code, name):
    site = make_site(tmp_path, bus="quiet_s = 0.001")
    async with metering(site) as (rig, daemon):
        rig.devices["clamp1"].faults.exception = code
        await wait_until(lambda: {"device clamp1: complaint", "point p1: refused"} <= daemon.alarms.active().keys())
        for text in (" ".join(daemon.alarms.active().values()), await findings(site)):
            assert f"exception {code} ({name})" in text
            assert "profile" not in text
        rig.devices["clamp1"].faults.exception = None
        await wait_until(lambda: not daemon.alarms.active())


async def test_a_needed_register_that_is_refused_points_to_the_profile(tmp_path):
    async with simulated_rig(site := make_site(tmp_path), "steady") as rig:
        rig.devices["clamp1"].faults.refused_registers = range(76, 78)
        assert "refuses registers 76 to 77 (illegal address). Check that the profile" in await findings(site)


@pytest.mark.parametrize(
    ("on", "stated", "true"),
    [("tcp", "tcp", "rtu"), ("tcp", "rtu", "tcp"), ("tcp", "tcp", "ascii"), ("pty", "rtu", "ascii")],
)
async def test_check_names_the_framing_that_works(tmp_path, on, stated, true):
    url = f"tcp://127.0.0.1:{free_port()}" if on == "tcp" else f"serial://{tmp_path}/tty?baud=115200"
    async with simulated_rig(make_site(tmp_path / "true", url=url, bus=f'framing = "{true}"'), "steady"):
        text = await findings(make_site(tmp_path, url=url, bus=f'timeout_s = 0.2\nframing = "{stated}"'))
    assert f'It answers with framing = "{true}"; set that in buses.field' in text
    assert "M63" not in text


async def test_a_hint_shows_only_where_it_can_apply(tmp_path):
    site = make_site(tmp_path, url=f"serial://{tmp_path}/tty?baud=115200", bus="timeout_s = 0.1")
    async with simulated_rig(site, "steady") as rig:
        faults = rig.devices["clamp1"].faults
        faults.silent = True
        assert "M63" not in await findings(site)  # it has tried ASCII
        async with daemon_running(site) as daemon:
            assert "M63" in await wait_until(lambda: daemon.alarms.active().get("device clamp1"))
            faults.silent = False
            await wait_until(lambda: not daemon.alarms.active())
            faults.silent = True
            assert "M63" not in await wait_until(lambda: daemon.alarms.active().get("device clamp1"))


async def test_behind_a_gateway_that_converts_the_meter_may_still_speak_ascii(tmp_path):
    async with simulated_rig(site := make_site(tmp_path, bus="timeout_s = 0.1"), "steady") as rig:
        rig.devices["clamp1"].faults.exception = 0x0B
        assert "M63" in await findings(site)


@pytest.mark.parametrize("profile", ["mbus", "kamstrup_kmp"])
async def test_a_meter_on_a_battery_is_not_read_every_second_without_a_warning(tmp_path, caplog, profile):
    warning = "it is read every 0.05 s, which can drain a battery"
    async with metering(site := inline_site(tmp_path, profile)):
        pass
    assert [record.levelno for record in caplog.records if warning in record.getMessage()] == [logging.WARNING]
    async with simulated_rig(site, "steady"):
        assert f"warning device m: {warning}" in await findings(site)
    for keys in ({"device": "mains_powered = true"}, {"interval_s": 60}):
        async with simulated_rig(site := inline_site(tmp_path, profile, **keys), "steady"):
            assert "drain" not in await findings(site)

    heatclamp("init", "--profile", profile, "--immersed", "-o", tmp_path / "new.toml")
    assert load_site(tmp_path / "new.toml").point(None).settings.interval_s == 300


@pytest.mark.parametrize(
    ("record", "named"),
    [
        ("tariff = 1", "tariff = 1"),
        ("tariff = 1", 'key = "energy", tariff = 1'),
        ("tariff = 5, subunit = 2", 'key = "energy", tariff = 5, subunit = 2'),
    ],
)
async def test_cooling_in_a_tariff_is_listed_and_can_be_read(tmp_path, record, named):
    port = free_port()
    (tmp_path / "true").mkdir()
    as_built = inline_site(tmp_path / "true", device=f'channels.cooling = {{ key = "energy", {record} }}', port=port)
    async with simulated_rig(as_built, "steady") as rig:
        rig.devices["m"].faults.raw = {"cooling": 4711}
        text = await findings(inline_site(tmp_path, port=port))
        assert f"registers that are not read: energy, {record.replace(' =', '')} (4711000 Wh)" in text
        assert f'channels.cooling = {{ key = "energy", {record} }}' in text
        checkup = await check_site(inline_site(tmp_path, device=f"channels.cooling = {{ {named} }}", port=port))
    assert checkup.channels["m"]["cooling"].value == pytest.approx(4711)
    assert not [finding for finding in checkup.findings if "not read" in finding.text]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("channels.flow = { tariff = 1 }", "tariff and subunit are only for M-Bus"),
        ("channels.flow = { adress = 1 }", "address"),
        ("channels.flow = 3", "channels.flow"),
    ],
)
def test_a_wrong_override_of_a_channel_is_named(tmp_path, keys, message):
    site = make_site(tmp_path)
    site.path.write_text(site.path.read_text().replace("[devices.clamp1]", f"[devices.clamp1]\n{keys}"))
    assert message in heatclamp("status", "-c", site.path, code=2).stderr


@pytest.mark.parametrize(("bit", "flag", "is_valid"), [(9, "meter_status", True), (10, "device_error", False)])
async def test_a_tuf_2000_that_reports_a_fault_of_its_memory(tmp_path, bit, flag, is_valid):
    async with metering(site := make_site(tmp_path)) as (rig, daemon):
        await wait_for_samples(site, 1)
        rig.devices["clamp1"].faults.raw = {"errors": 1 << bit}
        await wait_until(lambda: latest_block(site).latest_values["flags"] == [flag])
        assert "device clamp1: complaint" in daemon.alarms.active()
    assert (stored_samples(site)[-1]["power_kw"] > 0) == is_valid


async def test_a_u1000_is_read_in_one_request(tmp_path):
    async with simulated_rig(site := inline_site(tmp_path, "u1000_hm"), "steady") as rig:
        buses = BusSet(site)
        assert not (await buses.make_device("m", site.polled_channels()["m"]).read()).error
        buses.close()
    assert rig.devices["m"].requests.total() == 1


async def test_status_and_report_say_how_long_each_flag_has_voided(tmp_path):
    async with metering(site := make_site(tmp_path)) as (rig, _):
        await wait_for_samples(site, 3)
        rig.devices["clamp1"].faults.raw = {"errors": 4}
        await wait_until(lambda: latest_block(site).totals.invalid_samples > 8)
        rig.devices["clamp1"].faults.raw = {}
        await wait_until(lambda: not latest_block(site).latest_values["flags"])
    status = invoke_json("status", "-c", site.path)["points"]["p1"]
    assert list(status["voided_s"]) == ["poor_signal"]
    assert status["voided_s"]["poor_signal"] > 0.04 * status["invalid_samples"]
    assert "as poor_signal" in invoke("status", "-c", site.path).stdout
    for flags in ([], ["--totals-only"]):
        report = invoke_json("report", "-c", site.path, *flags, "-o", tmp_path / "r.html")["points"]["p1"]
        assert report["voided_s"] == status["voided_s"]
        assert "Readings left out" in document_text(tmp_path / "r.html")

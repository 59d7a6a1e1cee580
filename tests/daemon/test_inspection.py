"""What `check` knows, the daemon knows: who a device is, and what it says of itself. Through sockets and folders."""

import asyncio
import os
import struct
import threading
import time
from dataclasses import replace

import pytest

from heatclamp.cli.simulate import simulated_rig
from heatclamp.commissioning.checkup import check_site
from heatclamp.config import HOUR_MS, format_iso, load_site
from heatclamp.devices import kmp, mbus
from heatclamp.devices.quantity_drivers import pack_field
from heatclamp.simulators.loads import constant_load
from heatclamp.storage.store import create_store, read_store

from logs import run_json
from prerequisites import ROOT, reference_data
from servers import free_port
from sites import (
    JANUARY_MS,
    daemon_running,
    fill_store,
    invoke,
    invoke_json,
    latest_block,
    make_site,
    metering,
    stored_samples,
    wait_for_samples,
    wait_until,
)

CHANGED, BORE = "device clamp1: changed", "point p1: other_bore"
HEAD = "08 01 72 78563412 2D2C 01 04 00 {:02X} 0000"


def edit_site(site, old, new):
    assert old in site.path.read_text()
    site.path.write_text(site.path.read_text().replace(old, new))
    return load_site(site.path)


def inline_site(folder, profile, device="", point=""):
    """Its one meter gives the flow and both temperatures."""
    text = f'[site]\nname = "t"\ncommit_interval_s = 0.1\n[buses.field]\nurl = "tcp://127.0.0.1:{free_port()}"\n'
    text += f'timeout_s = 0.2\n[devices.m]\nbus = "field"\nprofile = "{profile}"\n{device}\n[points.p1]\n'
    text += f'interval_s = 0.05\nflow = "m.flow"\nsupply = "m.t_supply"\nreturn = "m.t_return"\n{point}\n'
    (folder / "site.toml").write_text(text)
    return load_site(folder / "site.toml")


def inject_fault(rig, name):
    """As `simulate --fault`, but sooner."""
    rig.apply_fault_preset(name)
    for device in rig.devices.values():
        fault = device.faults.delayed_fault
        device.faults.delayed_fault = fault._replace(after_s=fault.after_s / 8, silent_s=fault.silent_s / 6)


def journal(site):
    with read_store(site.state_dir) as store:
        return [event.text for event in store.journal.events()]


async def findings(site):
    return " | ".join(f"{level} {subject}: {text}" for level, subject, text in (await check_site(site)).findings)


async def test_a_meter_that_comes_back_with_another_bore(tmp_path):
    site = make_site(tmp_path, bus="timeout_s = 0.2")
    async with simulated_rig(site, "steady") as rig:
        async with daemon_running(site) as daemon:
            await wait_for_samples(site, 3)
            assert daemon.alarms.active() == {}
            inject_fault(rig, "other-bore")
            await wait_until(lambda: CHANGED in daemon.alarms.active())
            assert "46.4 and is 69.6" in daemon.alarms.active()[CHANGED]
            assert "+125.0 % off" in daemon.alarms.active()[BORE]
        high = [row["flags"] for row in stored_samples(site) if row["power_kw"] > 600]
        assert high
        assert all({"other_bore", "device_changed"} <= set(flags) for flags in high)
        assert "it has changed: its inner_diameter was 46.4 and is 69.6" in await findings(site)

        async with daemon_running(site) as daemon:  # a restart accepts nothing, and nor does a look
            assert "Nothing was changed" in invoke("accept", "-c", site.path).stdout
            await wait_for_samples(site, 6)
            assert CHANGED in daemon.alarms.active()
            accepted = invoke_json("accept", "-c", site.path, "clamp1", "--apply")
            assert accepted["devices"]["clamp1"]["now"]["inner_diameter"] == "69.6"
            await wait_until(lambda: CHANGED not in daemon.alarms.active())
            await wait_for_samples(site, 6)
            assert BORE in daemon.alarms.active()  # the survey still says otherwise
        assert stored_samples(site)[-1]["flags"] == ("other_bore",)
    assert journal(site) == ["the device clamp1 has changed: its inner_diameter was 46.4 and is 69.6"]
    assert invoke_json("replay", site.state_dir)["heat_kwh"] == pytest.approx(latest_block(site).totals.heat_kwh)


async def test_to_state_the_new_bore_is_to_accept_it(tmp_path):
    async with metering(site := make_site(tmp_path, bus="timeout_s = 0.2")) as (rig, daemon):
        inject_fault(rig, "other-bore")
        await wait_until(lambda: CHANGED in daemon.alarms.active())
        edit_site(site, "[points.p1]", "[points.p1]\nflow_meter.inner_diameter_mm = 69.6")
        daemon.reload()
        await wait_until(lambda: not daemon.alarms.active())
    assert stored_samples(site)[-1]["power_kw"] == pytest.approx(515.18, rel=0.02)


@pytest.mark.parametrize("profile", ["tuf2000", "mbus", "kamstrup_kmp"])
async def test_an_exchanged_meter_is_an_event_and_no_gap_is_estimated_across_it(tmp_path, profile):
    site = inline_site(tmp_path, profile, point='counter = "m.volume"\nmax_gap_s = 0.3')
    async with metering(site) as (rig, daemon):
        await wait_for_samples(site, 6)
        inject_fault(rig, "exchanged")
        assert "its serial was" in await wait_until(lambda: daemon.alarms.active().get("device m: changed"))
        await wait_for_samples(site, 6)
    totals = latest_block(site).totals
    assert len(journal(site)) == 1
    assert totals.missing_s > 0.3
    assert totals.estimated_kwh == 0


async def test_a_setting_that_changes_with_no_silence_is_seen_at_the_next_look(tmp_path):
    (tmp_path / "own.toml").write_text(
        (ROOT / "devices/profiles/tuf2000.toml").read_text().replace("s = 60,", "s = 0.3,")
    )
    async with metering(site := inline_site(tmp_path, "own.toml")) as (rig, daemon):
        await wait_for_samples(site, 2)
        rig.devices["m"].faults.raw["scale_factor"] = 1.1
        assert "scale_factor was 1 and is 1.1" in await wait_until(
            lambda: daemon.alarms.active().get("device m: changed")
        )
        rig.devices["m"].faults.raw.clear()
        await wait_until(lambda: not daemon.alarms.active())
    assert len(journal(site)) == 2


async def test_a_new_survey_does_not_accept_another_meter(tmp_path):
    async with metering(site := make_site(tmp_path, bus="timeout_s = 0.2")) as (rig, daemon):
        inject_fault(rig, "exchanged")
        await wait_until(lambda: CHANGED in daemon.alarms.active())
        edit_site(site, "[points.p1]", "[points.p1]\nflow_meter.inner_diameter_mm = 46.4")
        daemon.reload()
        await wait_for_samples(site, 20)
        assert "its serial was" in daemon.alarms.active()[CHANGED]


async def test_a_spare_that_tells_no_serial_does_not_pass_for_the_old_meter(tmp_path):
    async with simulated_rig(site := make_site(tmp_path), "steady") as rig:
        async with daemon_running(site):
            await wait_for_samples(site, 3)
        rig.devices["clamp1"].faults.refused_registers = range(200, 2000)
        async with daemon_running(site) as daemon:
            assert "and is unknown" in await wait_until(lambda: daemon.alarms.active().get(CHANGED))


async def test_where_polls_lie_far_apart_each_asks_for_all_settings_that_are_due(tmp_path, monkeypatch):
    monkeypatch.setattr("heatclamp.devices.modbus_driver._MAX_POSTPONE_S", 0.1)
    profile = (ROOT / "devices/profiles/tuf2000.toml").read_text()
    (tmp_path / "own.toml").write_text(profile.replace("s = 60,", "s = 0.01,").replace("s = 600,", "s = 0.02,"))
    async with metering(site := inline_site(tmp_path, "own.toml")) as (rig, daemon):
        await wait_for_samples(site, 2)
        rig.devices["m"].faults.raw["serial"] = 4711
        assert "its serial was" in await wait_until(lambda: daemon.alarms.active().get("device m: changed"))


async def test_a_unit_that_is_silent_on_all_its_settings_misses_no_poll(tmp_path):
    async with simulated_rig(site := make_site(tmp_path, interval_s=1.5), "steady") as rig:
        rig.devices["clamp1"].faults.refused_registers = range(200, 2000)
        rig.devices["clamp1"].faults.garble = lambda reply: b"" if reply[7] & 0x80 else reply
        async with daemon_running(site) as daemon:
            await wait_for_samples(site, 2)
    assert daemon.poll_stats.missed == 0
    assert daemon.alarms.active() == {}
    assert latest_block(site).totals.invalid_samples == 0


async def test_an_overdue_calibration_and_a_slow_bus_are_alarms(tmp_path, monkeypatch):
    monkeypatch.setattr("heatclamp.daemon.inspection.inspector.CHECK_INTERVAL_S", 0.5)
    async with simulated_rig(site := make_site(tmp_path, point="flow_meter.due = 2020-01-01"), "steady") as rig:
        rig.devices["clamp1"].faults.delay_s = 0.04
        async with daemon_running(site) as daemon:
            await wait_until(lambda: daemon.alarms.active().keys() == {"bus field", "point p1: overdue"})
            edit_site(edit_site(site, "2020", "2120"), "interval_s = 0.05", "interval_s = 0.4")
            daemon.reload()
            await wait_until(lambda: not daemon.alarms.active())


@pytest.mark.parametrize(
    ("profile", "faults", "message"),
    [
        ("mbus", {"status": 0x03}, "reports an abnormal condition"),
        ("mbus", {"status": 0x04}, "reports a low battery"),
        ("kamstrup_kmp", {"raw": {"info_code": 4096}}, "its info_code is 4096"),
        ("kamstrup_kmp", {"raw": {"info_bits": 2}}, "its info_bits is 2"),
        ("tuf2000", {"raw": {"volume_unit": 7}}, "unknown code 7"),
    ],
)
async def test_a_complaint_is_told_by_check_and_by_the_daemon_and_voids_nothing(tmp_path, profile, faults, message):
    async with simulated_rig(site := inline_site(tmp_path, profile), "steady") as rig:
        vars(rig.devices["m"].faults).update(faults)
        assert message in await findings(site)
        async with daemon_running(site) as daemon:
            await wait_for_samples(site, 2)
            assert message in daemon.alarms.active().pop("device m: complaint")


@pytest.mark.parametrize(("status", "is_valid"), [(0x10, True), (0x18, False)])
async def test_a_status_may_be_accepted(tmp_path, status, is_valid):
    async with simulated_rig(site := inline_site(tmp_path, "mbus"), "steady") as rig:
        rig.devices["m"].faults.status = status
        assert "set accept_status" in await findings(site)
        async with daemon_running(edit_site(site, "[points", 'accept_status = "Temporary"\n[points')) as daemon:
            await wait_for_samples(site, 3, kind="samples" if is_valid else "invalid_samples")
            assert (daemon.alarms.active() == {}) == is_valid
    assert stored_samples(site)[-1]["flags"] == (("meter_status",) if is_valid else ("device_error",))


@pytest.mark.parametrize(
    ("fault", "profile", "point", "flag"),
    [
        ("hangs", "mbus", "", "frozen"),
        ("hangs", "kamstrup_kmp", "", "frozen"),
        ("hangs-at-zero", "tuf2000", "", "unchanging"),
        ("too-fast", "tuf2000", "", "flow_out_of_range"),
        ("power-on", "mbus", "", "sensor_fault"),
        ("no-pulses", "mbus", "counter", "hot_without_flow"),
    ],
)
async def test_a_rehearsed_fault_is_an_alarm(tmp_path, fault, profile, point, flag):
    keys = "checks.frozen_after_s = 0.5\npipe = { outer_diameter_mm = 51.0, wall_mm = 2.3 }"
    site = inline_site(tmp_path, profile, point=keys)
    site = edit_site(site, "m.flow", "m.volume") if point else site
    async with simulated_rig(site, "steady") as rig:
        inject_fault(rig, fault)
        async with daemon_running(site) as daemon:
            await wait_until(lambda: f"point p1: {flag}" in daemon.alarms.active())
        assert not point or f"warning point p1: {flag}" in await findings(site)


def telegram(records, status=0):
    return mbus.find_reply(1, mbus.long_frame(bytes.fromhex(HEAD.format(status) + records))).values


def test_a_combined_meters_cooling_register():
    values = mbus.find_reply(254, bytes.fromhex(reference_data("mbus_combined/EDC.hex").read_text())).values
    # The values are those that libmbus gives.
    assert values["energy"][:2] == (35_000, "Wh")
    assert values["cooling"][:2] == (465_000, "Wh")


@pytest.mark.parametrize(
    ("first", "expected_wh"),
    [
        ("04 83 7D 07000000", 7000),  # times 1000
        ("04 86 75 07000000", 700),  # times 10^−1
        ("04 86 BB 7D 07000000", 7e6),  # of heat alone, times 1000
        ("04 86 00 07000000", 7000),  # no error
        ("04 86 18 07000000", None),  # a data error
        ("0C 06 DDDDDDDD", None),
        ("34 06 07000000", None),  # the value during an error
        ("04 86 22 07000000", 9000),  # per hour, which is another quantity
    ],
)
def test_an_energy_is_scaled_and_no_other_record_takes_its_place(first, expected_wh):
    energy = telegram(f"{first} 04 06 09000000").get("energy")
    assert (energy and energy.value) == pytest.approx(expected_wh)


def test_kmp_gives_watts():
    assert kmp.find_reply([80], kmp.build_frame(kmp.REPLY, bytes.fromhex("3F10 0050 15 02 00 0BB8")))[80][:2] == (
        3000,
        "W",
    )


def with_reference(folder, load, *hours):
    """Each hour has the serial number of the inline meter, and its heat and cooling at the start and the end."""
    more = '[devices.m]\nbus = "field"\nprofile = "mbus"\nunit = 9'
    site = make_site(folder, interval_s=30, point='reference = "m.heat"', more=more)
    base_setup = site.point(None)
    for hour, (serial, *readings) in enumerate(hours):
        setup = site.points["p1"] = replace(base_setup, identities={"m": {"serial": serial}})
        fill_store(site, 3570, 30, JANUARY_MS + hour * HOUR_MS, load, restart=False)
        channels, rows = setup.profiles["m"].channels, []
        for at_ms, (heat, cooling) in zip((0, 3_570_000), readings, strict=True):
            registers = {"heat": heat, "cooling": cooling}
            record = b"".join(pack_field(channels[name], registers.get(name, 0)) for name in setup.reference_fields)
            rows.append((JANUARY_MS + hour * HOUR_MS + at_ms, record))
        with create_store(site.state_dir) as store, store.transaction():
            store.references.add("p1", store.setups.get_or_add(setup), rows)
    return site


def test_verify_takes_the_cooling_register_for_cooling(tmp_path):
    site = with_reference(tmp_path, constant_load(1, 6, 12), ("1", (35, 465), (35, 569)))
    result = run_json(f"verify -c {site.path}")
    assert result["kind"] == "cooling"
    assert result["reference_kwh"] == 104
    assert abs(result["error_percent"]) < 2


@pytest.mark.parametrize("command", ["verify", "calibrate in-place"])
def test_no_verdict_spans_an_exchange(tmp_path, command):
    site = with_reference(tmp_path, "steady", ("1", (100, 0), (611, 0)), ("2", (700, 0), (1211, 0)))
    refusal = run_json(f"{command} -c {site.path} --qp 15")
    assert "its serial was 1 and is 2" in refusal
    before, after = format_iso(JANUARY_MS + 3_570_000), format_iso(JANUARY_MS + HOUR_MS)
    for part in (f"--to {before}", f"--from {after}"):
        assert part in refusal
        assert run_json(f"verify -c {site.path} {part}")["reference_kwh"] == 511


SYSFS_TABLES = """[buses.box]
url = "sysfs://{folder}/sys"
[devices.back]
bus = "box"
profile = "{profile}"
{keys}
"""


def with_sensor(folder, profile, keys, channel):
    site = make_site(folder, more=SYSFS_TABLES.format(folder=folder, profile=profile, keys=keys))
    return edit_site(site, "clamp1.r_return", f"back.{channel}")


def write_hwmon_chips(folder, **names):
    for folder_name, name in names.items():
        (folder / "sys" / folder_name).mkdir(parents=True, exist_ok=True)
        (folder / "sys" / folder_name / "name").write_text(f"{name}\n")
        (folder / "sys" / folder_name / "temp1_input").write_text("60000" if name == "tmp117" else "55000")


@pytest.mark.parametrize("other_chip", ["cpu_thermal", "lm75"])
async def test_hwmon_is_numbered_anew(tmp_path, other_chip):
    site = with_sensor(tmp_path, "hwmon", 'path = "hwmon1"', "t1")
    async with simulated_rig(make_site(tmp_path / "flow", url=site.buses["field"].url), "steady"):
        write_hwmon_chips(tmp_path, hwmon0=other_chip, hwmon1="tmp117")
        async with daemon_running(site):
            await wait_for_samples(site, 2)
        write_hwmon_chips(tmp_path, hwmon0="tmp117", hwmon1=other_chip)
        async with daemon_running(site) as daemon:
            await wait_for_samples(site, 2, kind="invalid_samples")
            alarm = await wait_until(lambda: daemon.alarms.active().get("device back: changed"), "the alarm")
            assert f"its chip was tmp117 and is {other_chip}" in alarm
        assert "failure point p1: other_sensor" in await findings(site)
        async with daemon_running(edit_site(site, '"hwmon1"', '"hwmon*"\nkernel_name = "tmp117"')) as daemon:
            await wait_for_samples(site, 2)
            await wait_until(lambda: not daemon.alarms.active())
    assert {round(row["t_return_c"]) for row in stored_samples(site) if not row["flags"]} == {60}


async def test_check_shows_the_mains_filter(tmp_path):
    site = with_sensor(tmp_path, "max31865", 'path = "spi"\nreference_ohm = 430', "r")
    async with simulated_rig(site, "steady") as rig:
        assert "mains_filter" not in await findings(site)
        rig.devices["back"].faults.raw["mains_filter"] = 60
        await asyncio.sleep(0.2)
        assert "warning device back: its mains_filter is 60" in await findings(site)
    assert 'ATTR{in_filter_notch_center_frequency}="50"' in (ROOT / "deploy/99-heatclamp.rules").read_text()


def serve_slow_thermometer(path, seconds, t_c):
    """A DS18B20's file, which answers only when its conversion is over."""
    path.parent.mkdir(parents=True)
    os.mkfifo(path)
    scratchpad = (struct.pack("<h", 16 * t_c) + bytes([0x4B, 0x46, 0x7F, 0xFF, 0x10, 0x10, 0])).hex(" ")

    def serve():
        while True:
            with path.open("w") as file:
                time.sleep(seconds)
                file.write(f"{scratchpad} : crc=00 YES\n{scratchpad} t={1000 * t_c}\n")
            time.sleep(0.05)

    threading.Thread(target=serve, daemon=True).start()


async def test_four_slow_thermometers_meter_with_default_settings(tmp_path):
    site = make_site(tmp_path, 2, interval_s=1, more=f'[buses.box]\nurl = "sysfs://{tmp_path}/sys"\n')
    flow_site = make_site(tmp_path / "flow", 2, url=site.buses["field"].url)
    for n, (point, side) in enumerate((point, side) for point in "12" for side in ("supply", "return")):
        serve_slow_thermometer(
            tmp_path / f"sys/28-00000000000{n}/w1_slave", 1.5 if n == 3 else 0.85, 60 if n % 2 else 90
        )
        device = f'[devices.t{n}]\nbus = "box"\nprofile = "w1_therm"\npath = "28-00000000000{n}"\n'
        site.path.write_text(site.path.read_text() + device)
        site = edit_site(site, f"clamp{point}.r_{side}", f"t{n}.t")
    async with simulated_rig(flow_site, "steady"), daemon_running(site):
        await wait_for_samples(site, 2, "p2")
    assert [latest_block(site, point).totals.invalid_samples for point in site.points] == [0, 0]

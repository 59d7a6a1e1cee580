"""Gateways and meters as they are found in cabinets, through real sockets and ptys."""

import asyncio
import contextlib
import fcntl
import math
import re
import struct

import numpy as np
import pytest

from heatclamp.cli.simulate import empty_rig, simulated_rig
from heatclamp.commissioning.checkup import check_site
from heatclamp.config import load_site
from heatclamp.daemon.acquisition import BusSet
from heatclamp.devices import fuji, kmp, mbus
from heatclamp.devices.channel_values import decode_channels
from heatclamp.devices.link import BusSettings, Link, rfc2217
from heatclamp.devices.probe import DeviceSearch
from heatclamp.devices.readings import ReadError
from heatclamp.models import Samples
from heatclamp.simulators.playback import Playback

from servers import free_port
from sites import daemon_running, export_rows, invoke_json, stored_samples, wait_for_samples, wait_until

TRUE_VALUES = {"flow": 15, "t_supply": 90, "t_return": 60}
EQUAL_LENGTH_PROFILE = """name = "Requests of one length"
max_skip = 0
[channels]
flow = { address = 0, unit = "m3/h" }
t_supply = { address = 100, unit = "C" }
t_return = { address = 200, unit = "C" }
more = { address = 202, unit = "C" }
"""


def site_with_devices(folder, *devices, on="tcp", bus="", point=""):
    """Each device is its profile and further keys. It is called d1, d2, …, and so is its point."""
    (folder / "equal.toml").write_text(EQUAL_LENGTH_PROFILE)
    url = {"tcp": f"tcp://127.0.0.1:{free_port()}", "pty": f"serial://{folder}/tty?baud=115200"}.get(on, on)
    text = f'[site]\nname = "t"\ncommit_interval_s = 0.1\n[buses.field]\nurl = "{url}"\n{bus}\n'
    for n, (profile, _, keys) in enumerate((device.partition(" ") for device in devices), 1):
        unit = "" if "unit" in keys else f"unit = {n}"
        text += f'[devices.d{n}]\nbus = "field"\nprofile = "{profile}"\n{unit}\n{keys}\n[points.d{n}]\n'
        text += f'flow = "d{n}.flow"\nsupply = "d{n}.t_supply"\nreturn = "d{n}.t_return"\n{point}\n'
    (folder / "site.toml").write_text(text)
    return load_site(folder / "site.toml")


@contextlib.asynccontextmanager
async def polling(site, *faults):
    """Gives the rig, and a function that polls each device once and says which gave values. Those must be right."""
    async with simulated_rig(site, "steady") as rig:
        buses = BusSet(site)
        devices = [buses.make_device(name, names) for name, names in site.polled_channels().items()]
        for name in faults:
            rig.apply_fault_preset(name)

        async def poll():
            readings = [(device, await device.read()) for device in devices]
            poll.errors += [str(reading.error) for _, reading in readings if reading.error]
            for device, reading in readings:
                values = {
                    name: channel.value
                    for name, channel in decode_channels(device.profile, reading.fields, list(TRUE_VALUES)).items()
                }
                assert values == (dict.fromkeys(TRUE_VALUES) if reading.error else pytest.approx(TRUE_VALUES, rel=0.02))
            return [not reading.error for _, reading in readings]

        poll.errors = []
        with contextlib.closing(buses):
            yield rig, poll


async def findings(site):
    return " | ".join(f"{level} {subject}: {text}" for level, subject, text in (await check_site(site)).findings)


@pytest.mark.parametrize("framing", ["tcp", "rtu"])
@pytest.mark.parametrize("faults", ["closes", "resets", "deaf", "closes deaf", "stray-byte"])
async def test_a_gateways_habits_cost_no_sample(tmp_path, faults, framing):
    async with polling(
        site_with_devices(tmp_path, "equal.toml", bus=f'framing = "{framing}"\ntimeout_s = 0.3'), *faults.split()
    ) as (_, poll):
        for wait_s in (0, 0.55 * (faults == "resets"), 0):
            await asyncio.sleep(wait_s)
            assert await poll() == [True]


async def test_a_dead_unit_does_not_cost_the_only_slot(tmp_path):
    async with polling(site_with_devices(tmp_path, "tuf2000", "tuf2000", bus="timeout_s = 0.2"), "one-slot") as (
        rig,
        poll,
    ):
        rig.devices["d1"].faults.silent = True
        assert [await poll() for _ in range(10)] == [[False, True]] * 10
    assert rig.buses["field"].connections == 1


async def test_a_connection_that_is_dead_is_replaced(tmp_path):
    async with polling(site_with_devices(tmp_path, "tuf2000", bus="timeout_s = 0.2")) as (rig, poll):
        await poll()
        rig.devices["d1"].faults.silent = True
        for _ in range(4):
            await poll()
    assert rig.buses["field"].connections == 2


@pytest.mark.parametrize(
    ("faults", "advice"), [({"needs_gap_s": 0.04}, "request_gap_s = 0.05"), ({"delay_s": 0.25}, "timeout_s = 0.[4-9]")]
)
async def test_check_names_the_key_that_helps(tmp_path, faults, advice):
    async with simulated_rig(site := site_with_devices(tmp_path, "tuf2000", bus="timeout_s = 0.15"), "steady") as rig:
        vars(rig.devices["d1"].faults).update(faults)
        (key,) = re.findall(f"It answers with ({advice}); set that in buses.field", await findings(site))
    async with polling(site_with_devices(tmp_path, "tuf2000", bus=key)) as (rig, poll):
        vars(rig.devices["d1"].faults).update(faults)
        assert await poll() == [True]


@pytest.mark.parametrize("profile", ["tuf2000", "equal.toml", "tfx_ultra", "d116"])
async def test_a_lost_reply_costs_one_sample_though_halves_are_ignored(tmp_path, profile):
    async with polling(site_with_devices(tmp_path, profile, on="pty", bus="timeout_s = 0.2"), "whole-values") as (
        rig,
        poll,
    ):
        for _ in range(3):
            assert await poll() == [True]
            rig.devices["d1"].faults.lost_replies = [True]
            assert await poll() == [False]


@pytest.mark.parametrize("framing", ["rtu", "ascii"])
async def test_a_second_masters_reply_is_not_believed(tmp_path, framing):
    site = site_with_devices(tmp_path, "tfx_ultra", on="pty", bus=f'framing = "{framing}"\nquiet_s = 0.01')
    async with polling(site, "second-master") as (_, poll):
        succeeded = [(await poll())[0] for _ in range(15)]
    assert 0 < sum(succeeded) < 15
    assert all("another master asks it for registers" in error for error in poll.errors)


async def test_a_foreign_request_just_before_ours_voids_the_read(tmp_path):
    async with polling(site_with_devices(tmp_path, "equal.toml", on="pty")) as (rig, poll):
        rig.devices["d1"].faults.garble = lambda reply: reply + bytes.fromhex("01 03 00 04 00 02 85 CA")
        await poll()
        rig.devices["d1"].faults.garble, rig.buses["field"].faults.piece_bytes = lambda reply: reply, 9
        assert await poll() == [True]
        rig.devices["d1"].faults.garble = lambda reply: reply + bytes.fromhex("01 03 00 04 00 02 85 CA")
        rig.buses["field"].faults.piece_gap_s = 0
        assert await poll() == [False]
    assert ["registers 4 to 5" in error for error in poll.errors] == [True, True]


async def test_the_frame_gap_at_a_high_baud_rate(tmp_path):
    async with simulated_rig(site := site_with_devices(tmp_path, "tuf2000", on="pty"), "steady"):
        link = Link(site.buses["field"])
        await link.exchange(1, bytes.fromhex("01 03 00 04 00 02 85 CA"), lambda received: received)
        assert link._free_at - link._last_byte_at >= 0.00175
        link.close()


@pytest.mark.parametrize(
    ("unit", "message"), [(0, "warning device d1: replies as unit 0"), (7, "as unit 7 when asked as unit 1")]
)
async def test_a_gateway_that_replies_under_another_number(tmp_path, unit, message):
    async with simulated_rig(site := site_with_devices(tmp_path, "tuf2000", bus="timeout_s = 0.1"), "steady") as rig:
        rig.buses["field"].faults.reply_unit = unit
        text = await findings(site)
    assert message in text
    assert ("failure device d1" in text) == (unit == 7)
    assert "d1: replies" in text


async def test_a_reply_is_awaited_while_its_bytes_arrive(tmp_path):
    async with polling(site_with_devices(tmp_path, "tuf2000", bus='framing = "rtu"\ntimeout_s = 0.2'), "trickle") as (
        rig,
        poll,
    ):
        rig.buses["field"].faults.piece_bytes = 3
        assert await poll() == [True]


@pytest.mark.parametrize("profile", ["mbus", "kamstrup_kmp"])
async def test_whole_degrees_are_in_the_budget(tmp_path, profile):
    """Two roundings of ±0.5 K are 2/√6 K of the 4 K, beside the 2.6 % that there are without them."""
    async with simulated_rig(site := site_with_devices(tmp_path, profile, point="interval_s = 0.05"), "steady") as rig:
        rig.apply_fault_preset("whole-degrees")
        rig.devices["d1"].faults.raw = {"t_supply": 54.2, "t_return": 49.9}
        checked = (await check_site(site)).samples["d1"]
        async with daemon_running(site):
            await wait_for_samples(site, 3, "d1")
    replayed, budget = invoke_json("replay", site.state_dir, "-c", site.path), invoke_json("budget", "-c", site.path)
    shares = [sample["power_u95_kw"] / sample["power_kw"] for sample in (checked, stored_samples(site, "d1")[-1])]
    shares += [replayed["heat_u95_kwh"] / replayed["heat_kwh"], budget["u95_percent"] / 100]
    assert shares == pytest.approx([0.206] * 4, abs=0.002)


@pytest.mark.parametrize(("status", "message"), [(0x08, "a permanent error"), (0x10, "a temporary error")])
async def test_a_meter_in_error_measures_nothing_but_keeps_its_register(tmp_path, status, message):
    async with simulated_rig(site := site_with_devices(tmp_path, "mbus"), "steady") as rig:
        rig.devices["d1"].faults.status = status
        checkup = await check_site(site)
    channels = checkup.channels["d1"]
    assert checkup.samples == {}
    assert channels["flow"].flags == ["device_error"]
    assert channels["heat"].flags == ["meter_error"]
    assert channels["heat"].value is not None
    assert ("warning", "device d1", f"reports {message}") in checkup.findings


def test_units_and_spellings_of_the_other_protocols():
    head = bytes.fromhex("08 01 72 78563412 2D2C 01 04 00 00 0000")
    values = mbus.find_reply(1, mbus.long_frame(head + bytes.fromhex("04 FB0D E70C0000"))).values
    assert values == {"energy": (3303, "Mcal", 1)}
    assert mbus.selection_frame("1449100110570106").hex(" ") == "68 0b 0b 68 73 fd 52 01 10 49 14 10 57 01 06 9e 16"
    reply = kmp.build_frame(kmp.REPLY, bytes.fromhex("3F10 003C 0B 02 00 0CE7 0059 26 02 42 0BB8"))
    assert [quantity[:2] for quantity in kmp.find_reply([60, 89], reply).values()] == [(3303, "Mcal"), (30, "K")]
    lines = [b"+1.500000E+01m3/h   ", b"S=645,647 Q=78", b"R"]
    values = fuji.find_reply(["DQH", "DL", "DC"], b"".join(fuji.with_checksum(line) + b"\r\n" for line in lines))
    assert [quantity[:2] for quantity in values.values()] == [(15, "m3/h"), (78, None), (0, None)]


async def test_check_names_a_unit_code_that_it_does_not_know(tmp_path):
    async with simulated_rig(
        site := site_with_devices(tmp_path, "tuf2000", "kamstrup_kmp", bus="timeout_s = 0.1"), "steady"
    ) as rig:
        rig.devices["d1"].faults.raw = {"volume_unit": 7}
        rig.devices["d2"].faults.garble = lambda _: kmp.build_frame(kmp.REPLY, bytes.fromhex("3F10 004A 0D 01 00 05"))
        text = await findings(site)
        rig.devices["d1"].faults.raw = {"volume_unit": 6, "volume": 10, "volume_fraction": 0}
        assert (await check_site(site)).channels["d1"]["volume"].value == pytest.approx(1.589873)
    assert "volume has no value, since the meter's unit has the unknown code 7" in text
    assert "gives flow in code 0x0D" in text


@pytest.mark.parametrize(("keys", "is_valid"), [("", False), ("signal_cutoff = 0.5", True)])
async def test_a_tfx_under_its_cutoff(tmp_path, keys, is_valid):
    async with simulated_rig(site := site_with_devices(tmp_path, f"tfx_ultra {keys}"), "steady") as rig:
        rig.devices["d1"].faults.raw = {"signal": 1, "flow": 0}
        assert bool((await check_site(site)).samples) == is_valid


async def test_mbus_by_secondary_address_over_several_telegrams_with_lost_frames(tmp_path):
    site = site_with_devices(
        tmp_path,
        "mbus unit = 0\nsecondary = 6855817",
        'mbus unit = 0\nsecondary = "06855818"',
        on="pty",
        bus="timeout_s = 0.15",
    )
    async with polling(site, "telegrams", "stray-byte") as (rig, poll):
        rig.devices["d1"].faults.lost_replies = [False, False, True]
        rig.devices["d2"].faults.lost_replies = [True]
        assert [await poll() for _ in range(2)] == [[True, True]] * 2
    assert set(rig.devices["d1"].requests) == {0x73, 0x7B, 0x5B, 0x40}  # selecting, two ways to ask, and resetting


async def test_an_optical_port_is_woken(tmp_path):
    async with simulated_rig(
        site := site_with_devices(
            tmp_path, "mbus wake = true", on=f"serial://{tmp_path}/tty?baud=2400&format=8E1", bus="timeout_s = 0.1"
        ),
        "steady",
    ):
        buses = BusSet(site)
        without_wake = BusSet(site_with_devices(tmp_path, "mbus", on=site.buses["field"].url, bus="timeout_s = 0.1"))
        assert (await without_wake.make_device("d1", ["flow"]).read()).error
        without_wake.close()
        assert not (await buses.make_device("d1", ["flow"]).read()).error
        buses.close()


async def test_a_failed_read_of_a_reference_is_soon_repeated_and_all_of_it_is_logged(tmp_path):
    site = site_with_devices(tmp_path, "tuf2000", bus="timeout_s = 0.1", point="interval_s = 0.1")
    more = 'reference = "m.heat"\nreference_interval_s = 86400\n[devices.m]\nbus = "field"\nprofile = "mbus"\nunit = 9'
    site.path.write_text(site.path.read_text() + more)
    async with simulated_rig(site := load_site(site.path), "steady") as rig:
        rig.devices["m"].faults.lost_replies = [True, True]
        async with daemon_running(site):
            await wait_until(lambda: rig.devices["m"].requests[mbus.REQUEST_DATA])
            await wait_for_samples(site, 3, "d1")
    failed, read = export_rows(site, "reference")
    assert failed["energy_kwh"] == ""
    assert float(read["t_return_c"]) == pytest.approx(60, abs=0.1)
    assert float(read["energy_kwh"]) / float(read["volume_m3"]) == pytest.approx(515.18 / 15, rel=0.01)


@pytest.mark.parametrize("scheme", ["pty", "rfc2217"])
async def test_devices_with_their_own_baud_rates_and_framings_share_a_port(tmp_path, scheme):
    url = f"rfc2217://127.0.0.1:{free_port()}?baud=115200" if scheme == "rfc2217" else "pty"
    devices = "tuf2000", 'd116 baud = 19200\nframing = "ascii"', 'mbus baud = 9600\nformat = "8e1"'
    async with polling(site := site_with_devices(tmp_path, *devices, on=url)) as (_, poll):
        assert [await poll() for _ in range(2)] == [[True] * 3] * 2
    async with simulated_rig(site, "steady"):
        wrong_baud = BusSet(
            site_with_devices(tmp_path, "tuf2000 baud = 19200", on=site.buses["field"].url, bus="timeout_s = 0.05")
        )
        assert (await wrong_baud.make_device("d1", ["flow"]).read()).error
        wrong_baud.close()


async def test_a_plain_gateway_is_told_from_one_with_rfc_2217(tmp_path):
    async with simulated_rig(site := site_with_devices(tmp_path, "tuf2000"), "steady"):
        with pytest.raises(ReadError, match="does not confirm 9600 baud"):
            await Link(BusSettings(url=site.buses["field"].url.replace("tcp", "rfc2217"))).open()


def test_telnet_commands_are_parted_from_data_however_it_is_cut():
    stream = b"a\xff\xff\xff\xfa\x2c\x65\x00\x00\x25\x80\xff\xf0b\xff\xfd\x01\xff\xf1c"
    for cut in range(len(stream)):
        telnet = rfc2217.TelnetDecoder()
        data, answer = map(b"".join, zip(telnet.feed(stream[:cut]), telnet.feed(stream[cut:]), strict=True))
        assert data == b"a\xffbc"
        assert answer == b"\xff\xfc\x01"
        assert telnet.baud == 9600


async def test_rs485_is_asked_of_the_kernel(tmp_path, monkeypatch):
    """No pty has that mode, so the kernel's answer is real only in the refusal."""
    async with simulated_rig(
        site := site_with_devices(tmp_path, "tuf2000", on=f"serial://{tmp_path}/tty?rs485=1"), "steady"
    ):
        assert "its driver has no RS-485 mode" in await findings(site)
        real_ioctl, set_to = fcntl.ioctl, []

        def ioctl(fd, request, *more):
            set_to.extend(more * (request == 0x542F))
            return (
                struct.pack("8I", 4, 1, 2, *[0] * 5) if request in (0x542E, 0x542F) else real_ioctl(fd, request, *more)
            )

        monkeypatch.setattr(fcntl, "ioctl", ioctl)
        assert "failure" not in await findings(site)
    assert set_to == [struct.pack("8I", 5, 1, 2, *[0] * 5)]


async def probe_site(site, *faults, units=(1, 2), bauds=()):
    async with simulated_rig(site, "steady") as rig:
        for name in faults:
            rig.apply_fault_preset(name)
        return await DeviceSearch(site.buses["field"].url, bauds, 0.1).run(units, lambda _: None), rig


async def test_probe_keeps_to_one_connection_and_tries_unit_255(tmp_path):
    (device,), rig = await probe_site(site_with_devices(tmp_path, "tuf2000 unit = 255"), "one-slot")
    assert device.unit == 255
    assert device.guesses[0].profile == "tuf2000"
    assert rig.buses["field"].connections == 1


@pytest.mark.parametrize(("kind", "value"), [("f32", 50.0), ("f32", 12.5), ("u16", 230), ("u16", 5000)])
async def test_probe_suggests_nothing_for_a_stranger(tmp_path, kind, value):
    size = 2 if kind == "f32" else 1
    channels = "".join(
        f'r{at} = {{ address = {at}, type = "{kind}", typical = {value + at / 100} }}\n' for at in range(0, 800, size)
    )
    (tmp_path / "other.toml").write_text(
        EQUAL_LENGTH_PROFILE.replace("address = ", "address = 40").replace("400,", "40000,") + channels
    )
    (device,), _ = await probe_site(site_with_devices(tmp_path, "other.toml"))
    assert device.guesses == []


async def test_probe_finds_inline_meters(tmp_path):
    meters = 'mbus unit = 0\nsecondary = "16855817"', 'mbus unit = 0\nsecondary = "17000001"'
    devices, _ = await probe_site(site_with_devices(tmp_path, *meters, on="pty"), units=[1], bauds=[115_200])
    assert [device.secondary[:8] for device in devices] == ["16855817", "17000001"]
    assert [round(device.guesses[0].values["flow"]) for device in devices] == [15, 15]
    (device,), _ = await probe_site(site_with_devices(tmp_path, "kamstrup_kmp", on="pty"), units=[1], bauds=[115_200])
    assert device.protocol == "kmp"
    assert device.url.partition("?")[2] == "baud=115200&format=8N2"


@pytest.mark.parametrize("profile", ["tuf2000", "tuf2000_text", "mbus", "d116"])
async def test_a_playback_serves_no_zero_for_what_is_missing(tmp_path, profile):
    site, ones = site_with_devices(tmp_path, profile), np.ones(2)
    samples = Samples(
        np.array([0, 59.0]), 15 * ones, t_supply_c=90 * ones, t_return_c=60 * ones, sound_speed_m_s=math.nan * ones
    )
    rig = empty_rig(site)
    rig.play(Playback(iter([(samples, 60)]), site.points["d1"].settings, 1), site.points["d1"].sources)
    async with rig:
        names = ["volume", "flow"] + ["sound_speed", "velocity"] * (profile == "tuf2000")
        buses = BusSet(site)
        device = buses.make_device(
            "d1", list(dict.fromkeys(need for name in names for need in site.profiles["d1"].required_channels(name)))
        )
        channels = decode_channels(device.profile, (await device.read()).fields, names)
        buses.close()
    assert {name: channel.value for name, channel in channels.items()} == dict.fromkeys(names) | {"flow": 15}

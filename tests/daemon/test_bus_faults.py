"""What goes wrong on real buses, injected in the simulator."""

import asyncio
import math
import random
import time

import pytest

from heatclamp.cli.simulate import simulated_rig
from heatclamp.config import load_site
from heatclamp.daemon.acquisition import BusSet
from heatclamp.daemon.clock import Clock
from heatclamp.devices.channel_values import decode_channels

from sites import daemon_running, latest_block, make_site, metering, stored_samples, wait_for_samples, wait_until


def pty_url(tmp_path):
    return f"serial://{tmp_path}/tty?baud=115200"


def edit_site(site, *pairs):
    text = site.path.read_text()
    for old, new in pairs:
        text = text.replace(old, new)
    site.path.write_text(text)
    return load_site(site.path)


def assert_no_wrong_value(site, point="p1"):
    valid = [row for row in stored_samples(site, point) if not math.isnan(row["power_kw"])]
    assert len(valid) >= 5
    assert [row["power_kw"] for row in valid] == pytest.approx([515.18] * len(valid), rel=0.02)


EQUAL_LENGTH_PROFILE = """
name = "Three requests of the same length, whose replies cannot be told apart"
max_skip = 0
[channels]
flow = { address = 0, unit = "m3/h" }
t_supply = { address = 100, unit = "C" }
t_return = { address = 200, unit = "C" }
"""


@pytest.mark.parametrize(
    ("profile", "transport", "framing"),
    [
        ("equal.toml", "pty", "rtu"),
        ("equal.toml", "pty", "ascii"),
        ("equal.toml", "socket", "rtu"),
        ("equal.toml", "socket", "tcp"),
        ("tuf2000_text", "pty", "rtu"),
    ],
)
async def test_with_late_replies_not_one_value_is_misfiled(tmp_path, profile, transport, framing):
    (tmp_path / "equal.toml").write_text(EQUAL_LENGTH_PROFILE)
    bus = f'framing = "{framing}"\ntimeout_s = 0.03\nquiet_s = 0'
    site = make_site(tmp_path, 2, pty_url(tmp_path) if transport == "pty" else None, bus=bus)
    site = edit_site(site, ("tuf2000", profile), (".r_", ".t_"))
    rng, names, succeeded, failed = random.Random(1), ["flow", "t_supply", "t_return"], 0, 0
    async with simulated_rig(site, "steady") as rig:
        buses = BusSet(site)
        devices = [buses.make_device(name, site.polled_channels()[name]) for name in rig.devices]
        for device in devices:
            device._back_off = lambda error: None  # it would only spare the test its cases
        for number, device in enumerate(rig.devices.values(), 1):
            device.faults.raw = {name: 10 * number + place for place, name in enumerate(names)}
            device.faults.late_s = [rng.choice([0.035, 0.05, 0.08]) * (rng.random() < 0.12) for _ in range(400)]
        for _ in range(80):
            for number, device in enumerate(devices, 1):
                reading = await device.read()
                values = [channel.value for channel in decode_channels(device.profile, reading.fields, names).values()]
                assert values == ([None] * 3 if reading.error else [10 * number + place for place in range(3)])
                succeeded, failed = succeeded + (not reading.error), failed + bool(reading.error)
        buses.close()
    assert min(succeeded, failed) >= 8


@pytest.mark.long
async def test_one_dead_unit_of_ten_costs_the_others_under_five_percent(tmp_path):
    """The timeout is as long as the interval, as with the defaults."""
    site = make_site(tmp_path, 10, pty_url(tmp_path), interval_s=0.1, bus="timeout_s = 0.1\nquiet_s = 0.005")
    async with metering(site) as (rig, daemon):
        dead = rig.devices["clamp4"]
        await wait_for_samples(site, 1, "p10")
        dead.faults.silent, requests_before, polls = True, dead.requests.total(), daemon.poll_stats.polls
        began_s = time.monotonic()
        await wait_until(lambda: daemon.poll_stats.polls - polls >= 3000, timeout_s=120)
        # Each try of the dead unit takes one timeout, so it costs each of the others one poll at most.
        # A stall of this machine makes the others time out too, and among silent units none backs off.
        stall_count = latest_block(site, "p5").totals.invalid_samples
        tries = dead.requests.total() - requests_before - stall_count
        assert tries <= 0.05 * (time.monotonic() - began_s) / 0.1
        dead.faults.silent = False
        await wait_for_samples(site, 3, "p4")
    assert_no_wrong_value(site, "p5")


async def test_a_dead_unit_is_asked_after_the_others_that_are_due(tmp_path):
    """Only its first timeout delays them. The second follows at the next tick, since back-off begins after that."""
    site = make_site(tmp_path, 3, interval_s=1, bus="timeout_s = 0.2")
    async with metering(site) as (rig, _):
        await wait_for_samples(site, 1, "p3")
        rig.devices["clamp1"].faults.silent = True
        await wait_until(lambda: latest_block(site, "p1").totals.invalid_samples >= 2)
    second_failure_ms = [row["time_ms"] for row in stored_samples(site, "p1") if "no_reply" in row["flags"]][1]
    for name in ("p2", "p3"):
        times_ms = [row["time_ms"] for row in stored_samples(site, name)]
        assert min(times_ms, key=lambda time_ms: abs(time_ms - second_failure_ms)) <= second_failure_ms


async def test_a_port_that_vanishes_and_returns(tmp_path):
    site = make_site(tmp_path, url=pty_url(tmp_path))
    async with metering(site) as (rig, daemon):
        await wait_for_samples(site, 3)
        rig.buses["field"].close()
        await wait_until(lambda: latest_block(site).latest_values["flags"] == ["link_down"])
        await wait_until(lambda: "no such port" in daemon.alarms.active()["device clamp1"])
        await rig.buses["field"].open()
        await wait_for_samples(site, 3)
    assert_no_wrong_value(site)


@pytest.mark.parametrize("delay_s", [0, 0.01], ids=["joined", "apart"])
@pytest.mark.parametrize(("profile", "framing"), [("tuf2000", "rtu"), ("tuf2000", "ascii"), ("tuf2000_text", "rtu")])
async def test_an_adapter_that_echoes(tmp_path, profile, framing, delay_s):
    site = edit_site(
        make_site(tmp_path, url=pty_url(tmp_path), bus=f'echo = true\nframing = "{framing}"'), ("tuf2000", profile)
    )
    async with metering(site) as (rig, _):
        assert rig.buses["field"].faults.echo
        rig.devices["clamp1"].faults.delay_s = delay_s
        await wait_for_samples(site, 8)
    assert latest_block(site).totals.invalid_samples == 0
    assert_no_wrong_value(site)


@pytest.mark.parametrize("code", [0x0A, 0x0B])
async def test_a_gateway_that_cannot_reach_one_unit(tmp_path, code):
    site = make_site(tmp_path, points=2)
    async with simulated_rig(site, "steady") as rig:
        rig.devices["clamp1"].faults.exception = code
        async with daemon_running(site) as daemon:
            await wait_for_samples(site, 10, "p2")
    assert {row["flags"] for row in stored_samples(site)} == {("no_reply",)}
    assert latest_block(site, "p2").totals.invalid_samples == 0
    assert "gateway" in daemon.alarms.active()["device clamp1"]


@pytest.mark.parametrize("framing", ["tcp", "rtu", "ascii"])
async def test_a_serial_server_that_splits_replies(tmp_path, framing):
    site = make_site(tmp_path, bus=f'framing = "{framing}"\ntimeout_s = 5')
    async with metering(site) as (rig, _):
        rig.buses["field"].faults.piece_bytes = 5
        await wait_for_samples(site, 8)
    assert latest_block(site).totals.invalid_samples == 0
    assert_no_wrong_value(site)


@pytest.mark.parametrize(("pause_s", "all_answer"), [(0, False), (0.4, True)])
async def test_a_unit_that_needs_a_pause_after_another(tmp_path, pause_s, all_answer):
    site = make_site(tmp_path, 2, pty_url(tmp_path), bus=f"pause_s = {pause_s}\ntimeout_s = 0.5")
    async with simulated_rig(site, "steady") as rig:
        rig.devices["clamp2"].faults.deaf_after_other_s = 0.3
        buses = BusSet(site)
        errors = [(await buses.make_device(name, ["flow"]).read()).error for name in rig.devices]
        buses.close()
    assert (errors == [None, None]) == all_answer


async def test_a_frozen_flow_is_invalid(tmp_path):
    site = make_site(tmp_path, point="checks.frozen_after_s = 0.5")
    async with metering(site) as (rig, _):
        await wait_for_samples(site, 15)
        rig.devices["clamp1"].faults.raw = {"flow": 15.0}
        await wait_until(lambda: latest_block(site).latest_values["flags"] == ["frozen"])
    assert not any(row["flags"] for row in stored_samples(site)[:15])


async def test_fresh_and_stale_are_never_paired(tmp_path):
    more = f'[buses.other]\nurl = "{pty_url(tmp_path)}"\ntimeout_s = 0.6\n'
    more += '[devices.pt]\nbus = "other"\nprofile = "mv110_8a"\n'
    more += '[devices.dead]\nbus = "other"\nprofile = "tuf2000"\nunit = 2\n'
    more += '[points.dead]\nflow = "dead.flow"\nsupply = "dead.t_supply"\nreturn = "dead.t_return"\n'
    site = make_site(tmp_path, point="max_skew_s = 0.25", more=more)
    site = edit_site(site, ("clamp1.r_supply", "pt.t1"), ("clamp1.r_return", "pt.t2"))
    async with metering(site) as (rig, _):
        await wait_for_samples(site, 5)
        rig.devices["dead"].faults.silent = True  # it holds the thermometers' bus while the flow is read at once
        await wait_until(lambda: latest_block(site).totals.invalid_samples)
        rig.devices["pt"].faults.silent = True
        await wait_until(lambda: latest_block(site).latest_values["flags"] == ["no_reply"])
    assert ("stale",) in {row["flags"] for row in stored_samples(site)}
    assert math.isnan(stored_samples(site)[-1]["power_kw"])


@pytest.mark.parametrize("profile", ["tuf2000", "tuf2000_text"])
async def test_garbage_and_floods_harm_nothing(tmp_path, profile):
    site = edit_site(
        make_site(tmp_path, url=pty_url(tmp_path), interval_s=0.02, bus="timeout_s = 0.05\nquiet_s = 0"),
        ("tuf2000", profile),
    )
    rng = random.Random(2)
    corruptions = [
        lambda reply: rng.randbytes(len(reply)),
        lambda reply: reply[:-3],
        lambda reply: reply[1:],
        lambda _: b"\1\3" * 5000,
    ]
    async with metering(site) as (rig, _):
        rig.devices["clamp1"].faults.garble = lambda reply: (
            rng.choice(corruptions)(reply) if rng.random() < 0.2 else reply
        )
        await wait_for_samples(site, 15, kind="invalid_samples")
        rig.devices["clamp1"].faults.garble = None
        await asyncio.sleep(0.3)
        await wait_for_samples(site, 5)
    assert ("bad_reply",) in {row["flags"] for row in stored_samples(site)}
    assert_no_wrong_value(site)


async def test_a_device_with_holes_in_its_map_is_read_around_them(tmp_path):
    site = make_site(tmp_path)
    async with simulated_rig(site, "steady") as rig:
        rig.devices["clamp1"].faults.refused_registers = range(72, 76)
        async with daemon_running(site):
            await wait_for_samples(site, 6)
    assert {row["flags"] for row in stored_samples(site)} == {()}


async def test_slow_registers_are_read_seldom(tmp_path):
    async with metering(site := make_site(tmp_path)) as (rig, daemon):
        await wait_for_samples(site, 20)
    assert rig.devices["clamp1"].requests.total() <= 2 * daemon.poll_stats.polls + 5


async def test_the_meters_counter_bridges_the_daemons_downtime(tmp_path):
    """Plant and clock skip five minutes, beside which a busy machine's delays are nothing."""
    site = make_site(tmp_path)
    async with simulated_rig(site, "steady") as rig:
        for skipped_s in (0, 300):
            rig.plants["p1"]._began_s -= skipped_s
            async with daemon_running(site, clock=Clock(lambda by_s=skipped_s: time.time() + by_s)):
                await wait_for_samples(site, 4)
    totals = latest_block(site).totals
    assert totals.missing_s >= 300
    assert totals.estimated_kwh == pytest.approx(515.18 * totals.missing_s / 3600, rel=0.02)


def equal_length_site(tmp_path, **options):
    (tmp_path / "equal.toml").write_text(EQUAL_LENGTH_PROFILE)
    return edit_site(make_site(tmp_path, url=pty_url(tmp_path), **options), ("tuf2000", "equal.toml"), (".r_", ".t_"))


async def test_a_reload_in_mid_request_misfiles_nothing(tmp_path):
    async with metering(site := equal_length_site(tmp_path, interval_s=0.02)) as (rig, daemon):
        rig.devices["clamp1"].faults.delay_s = 0.05
        for _ in range(8):
            daemon.reload()
            await wait_for_samples(site, 1)
    assert_no_wrong_value(site)


async def test_busy_does_not_show_that_a_late_reply_is_out_of_the_way(tmp_path):
    site = equal_length_site(tmp_path, bus="timeout_s = 0.2\nquiet_s = 0")
    async with simulated_rig(site, "steady") as rig:
        buses, faults = BusSet(site), rig.devices["clamp1"].faults
        device = buses.make_device("clamp1", ["flow", "t_supply"])
        faults.silent = True
        await device.read()
        faults.silent, faults.exception, requests_before = False, 6, rig.devices["clamp1"].requests.total()
        assert (await device.read()).error
        assert (
            rig.devices["clamp1"].requests.total() == requests_before + 4
        )  # the probe and its repeats, and no real request
        buses.close()

"""The daemon against the simulator, over sockets and pseudo-terminals."""

import logging
import math

import numpy as np
import pytest

from heatclamp.cli.simulate import simulated_rig
from heatclamp.config import load_site

from servers import free_port
from sites import daemon_running, latest_block, make_site, metering, stored_samples, wait_for_samples, wait_until


@pytest.mark.parametrize("framing", ["tcp", "rtu", "ascii"])
@pytest.mark.parametrize("transport", ["socket", "pty"])
async def test_every_framing_on_every_transport(tmp_path, transport, framing):
    url = f"serial://{tmp_path}/tty?baud=115200&format=8E1" if transport == "pty" else None
    site = make_site(tmp_path, url=url, bus=f'framing = "{framing}"')
    async with metering(site) as (rig, _):
        await wait_for_samples(site, 10)
    rows = stored_samples(site)
    assert {row["flags"] for row in rows} == {()}
    true_kwh = rig.plants["p1"].true_heat_kwh(rows[0]["time_ms"], rows[-1]["time_ms"])
    assert rows[-1]["heat_kwh"] == pytest.approx(true_kwh, rel=0.005)
    assert np.mean([row["power_kw"] for row in rows]) == pytest.approx(515.180, rel=0.005)


async def test_polls_keep_to_the_wall_clock_grid_though_each_takes_time(tmp_path):
    site = make_site(tmp_path, interval_s=0.2)
    async with metering(site) as (rig, _):
        rig.devices["clamp1"].faults.delay_s = 0.015  # a loop that slept between polls would drift by this
        await wait_for_samples(site, 14)
    assert np.median([(row["time_ms"] + 2) % 200 for row in stored_samples(site)]) < 30


@pytest.mark.parametrize(
    ("fault", "value", "flag"),
    [
        ("silent", True, "no_reply"),
        ("exception", 4, "refused"),
        ("raw", {"errors": 1 << 3}, "empty_pipe"),
        ("raw", {"errors": 1 << 12}, "sensor_fault"),
        ("raw", {"flow": math.nan}, "not_a_number"),
        ("raw", {"r_return": math.inf}, "not_a_number"),
        ("raw", {"r_supply": 0}, "not_liquid"),
        ("raw", {"flow": 3e30}, "flow_out_of_range"),
    ],
)
async def test_a_failing_device_gives_gaps_with_a_reason_and_others_go_on(tmp_path, caplog, fault, value, flag):
    site = make_site(tmp_path, points=2, bus="timeout_s = 0.1")
    caplog.set_level(logging.INFO, "heatclamp")
    async with metering(site) as (rig, _):
        faults = rig.devices["clamp1"].faults
        healthy = getattr(faults, fault)
        await wait_for_samples(site, 2)
        setattr(faults, fault, value)
        await wait_for_samples(site, 6, kind="invalid_samples")
        await wait_for_samples(site, 6, "p2")
        setattr(faults, fault, healthy)
        await wait_for_samples(site, 12)
    failed = [row for row in stored_samples(site) if flag in row["flags"]]
    assert len(failed) >= 6
    assert all(math.isnan(row["power_kw"]) for row in failed)
    assert min(row["power_kw"] for row in stored_samples(site) if not row["flags"]) > 500
    subject = "device clamp1" if fault == "silent" else f"point p1: {flag}"
    assert [record.levelname for record in caplog.records if record.message.startswith(subject)] == ["ERROR", "INFO"]


async def test_a_silent_bus_holds_up_no_other(tmp_path):
    more = f"""
        [buses.slow]
        url = "tcp://127.0.0.1:{free_port()}"
        timeout_s = 60
        [devices.mute]
        bus = "slow"
        profile = "tuf2000"
        [points.mute]
        interval_s = 0.05
        flow = "mute.flow"
        supply = "mute.t_supply"
        return = "mute.t_return"
    """
    site = make_site(tmp_path, more=more)
    async with simulated_rig(site, "steady") as rig:
        rig.devices["mute"].faults.silent = True
        async with daemon_running(site):
            await wait_for_samples(site, 20)
        assert rig.devices["mute"].requests.total() == 1  # and never a second while the first is open


async def test_a_module_that_serves_two_points_is_read_once_for_both(tmp_path):
    site = make_site(tmp_path, points=2, more='[devices.pt]\nbus = "field"\nprofile = "mv110_8a"\nunit = 9')
    text = site.path.read_text()
    for number, channel in enumerate(["clamp1.r_supply", "clamp1.r_return", "clamp2.r_supply", "clamp2.r_return"], 1):
        text = text.replace(channel, f"pt.t{number}")
    site.path.write_text(text.replace("interval_s = 0.05", "interval_s = 0.2"))
    async with metering(site := load_site(site.path)) as (rig, daemon):
        await wait_for_samples(site, 8, "p2")
        rig.devices["pt"].faults.raw = {"status4": 0xF00D}
        await wait_for_samples(site, 1, "p2", "invalid_samples")
    assert rig.devices["pt"].requests.total() <= 0.7 * daemon.poll_stats.polls
    assert stored_samples(site, "p2")[-1]["flags"] == ("sensor_fault",)
    assert stored_samples(site, "p1")[-1]["power_kw"] == pytest.approx(515.18, rel=0.015)


async def test_flow_from_raw_transit_times(tmp_path):
    transit = "flow_meter.transit = { wedge_sound_speed_m_s = 2680, wedge_angle_deg = 41, delay_us = 21.5 }"
    site = make_site(tmp_path)
    site.path.write_text(site.path.read_text().replace("clamp1.flow", "clamp1.transit_difference") + transit)
    async with metering(site := load_site(site.path)):
        await wait_for_samples(site, 10)
    assert np.mean([row["flow_m3h"] for row in stored_samples(site)]) == pytest.approx(15, rel=0.005)


async def test_a_restart_goes_on_from_the_totals_and_shows_the_downtime(tmp_path):
    site = make_site(tmp_path)
    async with metering(site):
        await wait_for_samples(site, 5)
    before = latest_block(site)
    async with daemon_running(site):  # the meter is absent at the start
        await wait_until(lambda: latest_block(site).latest_values["flags"] == ["link_down"])
        assert latest_block(site).totals.heat_kwh == before.totals.heat_kwh > 0
        async with simulated_rig(site, "steady"):
            await wait_for_samples(site, 5)
    resumed = [row for row in stored_samples(site)[before.cumulative_count :] if not row["flags"]]
    assert resumed[0]["heat_kwh"] == before.totals.heat_kwh < resumed[-1]["heat_kwh"]
    assert resumed[0]["missing_s"] == pytest.approx((resumed[0]["time_ms"] - before.end_ms) / 1000, abs=1e-5)
    assert stored_samples(site)[-1]["heat_kwh"] == latest_block(site).totals.heat_kwh


async def test_an_overloaded_bus_serves_all_points_alike_though_one_is_also_on_another_bus(tmp_path):
    more = (
        f'[buses.second]\nurl = "tcp://127.0.0.1:{free_port()}"\n[devices.air]\nbus = "second"\nprofile = "pta8d08"\n'
    )
    path = make_site(tmp_path, points=5, interval_s=0.02, more=more).path
    path.write_text(path.read_text().replace("[points.p5]", '[points.p5]\noutdoor = "air.t1"'))
    async with metering(site := load_site(path)) as (rig, _):
        for number in range(1, 6):
            rig.devices[f"clamp{number}"].faults.delay_s = 0.02
        await wait_for_samples(site, 15, "p5")
    counts = [latest_block(site, name).totals.count for name in site.points]
    assert min(counts) > 0.7 * max(counts)

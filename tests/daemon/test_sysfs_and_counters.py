"""Sensors that Linux shows as files, in a folder that stands in for /sys; and a counter as the flow."""

import math
import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from heatclamp.cli.simulate import simulated_rig
from heatclamp.commissioning.checkup import check_site
from heatclamp.common.errors import InputError
from heatclamp.config import load_site
from heatclamp.devices.bus import Bus, Device
from heatclamp.devices.channel_values import decode_channels
from heatclamp.devices.link import BusSettings
from heatclamp.devices.profile import load_profile, shipped_profiles
from heatclamp.devices.units import UNITS
from heatclamp.models import Installation, Meter, Samples, State, flag_names

from logs import power_kw
from sites import (
    daemon_running,
    fill_store,
    invoke_json,
    latest_block,
    make_site,
    metering,
    stored_samples,
    wait_for_samples,
    wait_until,
)

EXAMPLES = [
    (profile, example)
    for profile in map(load_profile, shipped_profiles())
    for example in profile.examples
    if example.files
]


@pytest.mark.parametrize(("profile", "example"), EXAMPLES)
async def test_every_example_of_the_kernels_files(tmp_path, profile, example):
    for name, text in example.files.items():
        (tmp_path / name).write_text(text + "\n" * bool(text))
    names = list(example.values | example.flags)
    needs = list(dict.fromkeys(need for name in names for need in profile.required_channels(name)))
    device = Device(Bus(BusSettings(url=f"sysfs://{tmp_path}")), 1, profile, needs)
    channels = decode_channels(device.profile, (await device.read()).fields, names)
    assert {
        name: channels[name].value / UNITS[profile.channels[name].unit].scale for name in example.values
    } == pytest.approx(example.values)
    assert {name: tuple(channels[name].flags) for name in example.flags} == example.flags


def sysfs_site(folder, profile="max31865", channel="r", keys="reference_ohm = 430", point=""):
    """p1 has its thermometers on the box, and p2 has not."""
    more = f'[buses.box]\nurl = "sysfs://{folder}/sys"\ntimeout_s = 0.3\n'
    for side in ("supply", "return"):
        more += f'[devices.{side}]\nbus = "box"\nprofile = "{profile}"\npath = "{side}/iio:device*"\n{keys}\n'
    text = make_site(folder, 2, point=point, more=more).path.read_text()
    (folder / "site.toml").write_text(
        text.replace("clamp1.r_supply", f"supply.{channel}").replace("clamp1.r_return", f"return.{channel}")
    )
    return load_site(folder / "site.toml")


@pytest.mark.parametrize("sensors", [(), ("hwmon", "t2", ""), ("w1_therm", "t", ""), ("iio", "t", "")], ids=str)
async def test_each_kind_is_simulated_and_logged(tmp_path, sensors):
    async with metering(site := sysfs_site(tmp_path, *sensors)):
        await wait_for_samples(site, 4)
    assert stored_samples(site)[-1]["power_kw"] == pytest.approx(515.18, rel=0.015)


async def test_a_max31865_gives_ohms_to_which_calibration_applies_and_a_hang_stops_nothing_else(tmp_path):
    site = sysfs_site(tmp_path, point="supply_sensor.lead_ohm = 0.5")
    site.path.write_text(site.path.read_text().replace("surface = { ambient_c = 25 }", ""))
    for side, raw in (("supply", 10_303), ("return", 9392)):  # 135.20 and 123.25 Ω; IEC 60751 has 134.71 and 123.24
        (folder := tmp_path / "sys" / side / "iio:device3").mkdir(parents=True)
        (folder / "in_temp_raw").write_text(f"{raw}\n")
    site = load_site(site.path)
    rig = simulated_rig(site, "steady")
    del rig.buses["box"]
    async with rig, daemon_running(site) as daemon:
        await wait_for_samples(site, 2)
        assert [stored_samples(site)[-1][name] for name in ("t_supply_c", "t_return_c")] == pytest.approx(
            [90, 60], abs=0.03
        )
        os.mkfifo(folder / "hangs")
        (folder / "hangs").replace(folder / "in_temp_raw")
        await wait_until(lambda: latest_block(site).latest_values["flags"] == ["no_reply"])
        await wait_for_samples(site, 10, "p2")
        assert "the kernel gives no value" in daemon.alarms.active()["device return"]
        (folder.with_name("iio:device4")).mkdir()
    assert latest_block(site, "p2").totals.invalid_samples == 0
    assert "fits 2 folders" in str((await check_site(site)).findings)


@pytest.mark.parametrize(
    ("keys", "message"),
    [("", "devices.supply.reference_ohm: missing"), ("reference_ohm = 430\nbaud = 9600", "baud: is only for a serial")],
)
def test_a_key_that_is_missing_or_does_not_fit(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        sysfs_site(tmp_path, keys=keys)


KWH_M3 = float(power_kw(1, 90, 60))
PULSES = Installation(flow_meter={"step_m3": 0.01, "rollover_m3": 655.36})


def compute_from_counter(time_s, volume_m3, cuts=()):
    ones, state = np.ones(len(time_s)), State()
    samples = Samples(
        np.asarray(time_s, float), volume_m3=np.asarray(volume_m3, float), t_supply_c=90 * ones, t_return_c=60 * ones
    )
    for start, stop in zip([0, *cuts], [*cuts, len(ones)], strict=True):
        state = (results := Meter(PULSES).compute(samples[start:stop], state)).state
    return results


@given(st.integers(0, 1000), st.sets(st.integers(1, 199), max_size=4))
def test_every_pulse_counts_once_across_a_rollover_uneven_steps_and_lost_readings(seed, cuts):
    rng = np.random.default_rng(seed)
    time_s, pulses = rng.uniform(0.5, 9, 200).cumsum(), 65_500 + (rng.random(200) < 0.4).cumsum()
    volume_m3 = np.where((rng.random(200) < 0.05) & (np.arange(200) % 199 > 1), np.nan, pulses % 65_536 / 100)
    totals = compute_from_counter(time_s, volume_m3, sorted(cuts)).state.totals
    true_m3 = (pulses[-1] - pulses[1]) / 100  # the first step has no flow at its start
    assert totals.volume_m3 == pytest.approx(true_m3, rel=1e-5)
    assert totals.heat_kwh == pytest.approx(true_m3 * KWH_M3, rel=1e-5)


@pytest.mark.parametrize("seconds", [10, 10_000])
def test_the_step_weighs_on_each_sample_but_only_once_on_a_period(seconds):
    time_s = np.arange(0, seconds + 6, 5.0)
    results = compute_from_counter(time_s, np.floor(time_s * 15 / 36) / 100)
    assert results.state.totals.budget_kwh("heat")["counter_step"] == pytest.approx(0.01 * KWH_M3 / 6**0.5, rel=1e-4)
    assert results.running.columns()["heat_u95_kwh"][-1] == pytest.approx(results.state.totals.heat_u95_kwh)
    assert results.contributions_kw[-1, -1] == pytest.approx(7.2 * KWH_M3 / 6**0.5, rel=1e-4)


@pytest.mark.parametrize(
    "odd_m3", [[0, 300.3], [0, 0.1], [500, 300.3], [math.nan, 0.1]], ids=["glitch", "reset", "leap", "swap"]
)
def test_a_counter_that_leaps_or_goes_back_gives_no_heat_for_that(odd_m3):
    results = compute_from_counter(10 * np.arange(7), [299.9, 300, 300.1, *odd_m3, odd_m3[1] + 0.1, odd_m3[1] + 0.2])
    assert results.state.totals.volume_m3 == pytest.approx(0.5)
    assert "counter_break" in flag_names(int(np.bitwise_or.reduce(results.flags[1:])))


@pytest.mark.parametrize(
    ("volume_m3", "true_m3"),
    [
        ([0.01, 0.02, 0.03, 0, 0.05, 0.06], 0.04),  # a young counter reads 0 once
        ([655.02, 655.03, 655.04, 0, 0.01, 0.02], 0.04),  # a reset just below the rollover
        (np.arange(98) // 32 * 0.8, 2.4),  # a register that is renewed every 32 s
    ],
)
def test_counters_that_mislead(volume_m3, true_m3):
    step_s = 1 if len(volume_m3) > 9 else 10
    assert compute_from_counter(step_s * np.arange(len(volume_m3)), volume_m3).state.totals.volume_m3 == pytest.approx(
        true_m3
    )


def steady_m3(start_m3, wrong):
    """3.6 m³/h for 1,000 s. `wrong` turns the true value into the reading, at the polls that it names."""
    true_m3 = start_m3 + np.arange(101) / 100
    return [wrong[at](m3) if at in wrong else m3 for at, m3 in enumerate(true_m3)]


@pytest.mark.parametrize("cuts", [(), (21, 22, 23, 30)])
@pytest.mark.parametrize(
    "volume_m3",
    [
        steady_m3(500, dict.fromkeys([20, 21], lambda m3: m3 - 0.3)),
        steady_m3(500, dict.fromkeys(range(20, 40), lambda m3: m3 - 0.3)),
        steady_m3(0.1, dict.fromkeys([20, 21], lambda _: 0)),
        steady_m3(500, {20: lambda m3: m3 + 0.3}),
        steady_m3(500, {20: lambda m3: m3 + 0.02}),
    ],
    ids=["low twice", "low for long", "0 twice", "high", "a little high"],
)
def test_a_counter_that_comes_back_from_a_wrong_value_counts_nothing_twice(volume_m3, cuts):
    assert compute_from_counter(10 * np.arange(101), volume_m3, cuts).state.totals.volume_m3 == pytest.approx(
        0.99, abs=0.025
    )


@pytest.mark.parametrize("start_m3", [0.1, 500])
@pytest.mark.parametrize("lost", [{}, dict.fromkeys(range(12, 20), lambda _: math.nan)], ids=["at once", "after a gap"])
def test_a_counter_that_sticks_at_0_is_a_gap_and_not_standing_water(start_m3, lost):
    results = compute_from_counter(
        10 * np.arange(101), steady_m3(start_m3, lost | dict.fromkeys(range(20, 40), lambda _: 0))
    )
    totals = results.state.totals
    assert results.columns["flow_m3h"][results.valid] == pytest.approx(3.6)
    assert totals.volume_m3 + totals.missing_s / 1000 == pytest.approx(1)
    assert totals.missing_s < 320


async def test_a_pulse_module_as_the_flow(tmp_path):
    (tmp_path / "pulses.toml").write_text(
        'name = "P"\n[channels]\ncount = { address = 0, type = "u16", scale = 0.1, unit = "l" }'
    )
    site = make_site(
        tmp_path, interval_s=0.5, more='[devices.pulses]\nbus = "field"\nprofile = "pulses.toml"\nunit = 2'
    )
    site.path.write_text(site.path.read_text().replace("clamp1.flow", "pulses.count"))
    async with simulated_rig(site := load_site(site.path), "steady"):
        assert (await check_site(site)).samples["p1"]["flow_m3h"] == pytest.approx(15, rel=0.25)
    trace = fill_store(site, 4 * 3600, step_s=10, load="dryer")  # it runs over at every 6.5536 m³
    result = invoke_json("replay", site.state_dir)
    assert result["agrees"] is True
    assert result["flags"]["counter_break"] == 1
    assert result["volume_m3"] > 30
    assert (
        abs(result["heat_kwh"] - (trace.heat_kwh[-1] - trace.heat_kwh[1]))
        < result["heat_u95_kwh"]
        < 0.04 * result["heat_kwh"]
    )

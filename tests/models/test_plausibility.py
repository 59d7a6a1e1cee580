import numpy as np
import pytest
from CoolProp.CoolProp import PropsSI

from heatclamp.models import Checks, Installation, Meter, Sensor, State, flag_names
from heatclamp.simulators.loads import LOADS
from heatclamp.simulators.plant import InstrumentErrors, Plant

from cases import PIPE, STANDARD, compute, flags_of

SOUND_M_S = PropsSI("A", "T", 333.15, "P", 16e5, "IF97::Water")


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({}, set()),
        ({"sound_speed_m_s": SOUND_M_S * 1.019}, set()),
        ({"sound_speed_m_s": SOUND_M_S * 1.021}, {"sound_speed"}),
        ({"sound_speed_m_s": SOUND_M_S * 0.979}, {"sound_speed"}),
        ({"sound_speed_m_s": np.nan}, set()),
        ({"t_return_c": 85.1}, {"low_delta_t"}),
        ({"t_return_c": 85}, set()),
        ({"t_return_c": 89, "flow_m3h": 0}, set()),
        ({"flow_m3h": 0.24}, {"low_reynolds"}),
        ({"flow_m3h": 0.26}, set()),
        ({"t_supply_c": 60, "t_return_c": 90}, {"swapped"}),
        ({"t_supply_c": 6, "t_return_c": 14}, set()),  # chilled water
        ({"t_supply_check_c": 90.4, "t_return_check_c": 59.6}, set()),
        ({"t_return_check_c": 59.4}, {"sensor_drift"}),
    ],
)
def test_warnings_leave_the_sample_valid(columns, expected):
    results = compute(Installation(pipe=PIPE), **columns)
    assert flags_of(results) == [expected]
    assert results.valid.tolist() == [True]


def test_a_sound_speed_that_leaves_its_baseline_suggests_drift():
    installation = Installation(checks=Checks(sound_speed_baseline_percent=0.8))
    results = compute(installation, sound_speed_m_s=SOUND_M_S * np.array([1.008, 1.010, 1.012]))
    assert flags_of(results) == [set(), set(), {"sensor_drift"}]


def test_sensors_that_disagree_on_cold_pipes_suggest_drift():
    def after(hours, supply_c):
        return flags_of(compute(STANDARD, [0, hours * 3600], flow_m3h=0, t_supply_c=supply_c, t_return_c=25))[-1]

    assert after(25, 25.8) == {"sensor_drift"}
    assert after(23, 25.8) == after(25, 25.2) == after(25, 60) == set()  # too soon; agree; a hot main nearby


@pytest.mark.parametrize(("k_per_min", "expected"), [(2.5, set()), (3.5, {"fast_change"}), (-3.5, {"fast_change"})])
def test_fast_change(k_per_min, expected):
    return_c = 60 + k_per_min * np.arange(60) / 60
    assert flags_of(compute(STANDARD, t_return_c=return_c))[-1] == expected
    assert flags_of(compute(Installation(), t_return_c=return_c))[-1] == set()  # sensors in the water


def test_a_coarse_channels_steps_are_no_fast_change():
    return_c = np.round(np.random.default_rng(0).normal(60, 0.06, 500), 1)
    assert not compute(STANDARD, np.arange(500) / 10, t_return_c=return_c).flags.any()


def test_frozen_values():
    time_s, alive = np.arange(0, 1200, 50), np.random.default_rng(0).normal(0, 0.01, 24)
    live = {"t_supply_c": 90 + alive, "t_return_c": 60 + alive}
    voiding = Installation(checks={"frozen_voids": True})

    frozen = compute(voiding, time_s, **live)
    assert frozen.valid.tolist() == (time_s <= 900).tolist()
    assert flags_of(frozen)[-1] == {"frozen"}
    assert frozen.state.totals.missing_s == 250
    assert flags_of(compute(voiding, time_s, flow_m3h=0, **live))[-1] == set()
    assert flags_of(compute(None, time_s, **live))[-1] == {"unchanging"}

    stuck_sensor = live | {"flow_m3h": 15 + alive, "t_supply_c": 90}
    assert flags_of(compute(voiding, time_s, **stuck_sensor))[-1] == {"unchanging"}
    assert flags_of(compute(Installation(supply_sensor=Sensor(step_k=0.1)), time_s, **stuck_sensor))[-1] == set()


def flags_in(built, surveyed, hours, flaws=None):
    plant, meter = Plant(built, LOADS["day"], flaws), Meter(surveyed.replace(checks={"frozen_voids": True}))
    state, bits = State(), 0
    for hour in range(hours):
        results = meter.compute(plant.advance(3600.0 * hour + np.arange(3600)).samples(), state)
        state, bits = results.state, bits | int(np.bitwise_or.reduce(results.flags))
    return flag_names(bits)


def test_a_correct_installation_raises_no_flag_in_a_week():
    assert flags_in(STANDARD, STANDARD, 7 * 24, InstrumentErrors(flow_percent=0.5, supply_k=0.02)) == ()


def test_a_wrong_wall_thickness_raises_the_sound_speed_flag():
    entered = PIPE.replace(wall_mm=3.0)  # for 2.3: a bore of 45.0 for 46.4 mm, so the meter's path is 3 % short
    built = STANDARD.replace(flow_meter={"inner_diameter_mm": entered.bore_m * 1000})
    assert flags_in(built, STANDARD.replace(pipe=entered), 1) == ("sound_speed",)

"""A channel that has stopped measuring is noticed, and a plant that is steady or at rest is left alone."""

import json
import math
from itertools import pairwise

import numpy as np
import pytest

from heatclamp.models import Installation, Meter, Samples, State, flag_names
from heatclamp.models.edition import SECOND_EDITION, THIRD_EDITION

from cases import PIPE

M3H_PER_M_S = 3600 * math.pi / 4 * 0.0464**2  # in the standard pipe
DAY_S = 86_400
TENTHS = {"supply_sensor": {"step_k": 0.1}, "return_sensor": {"step_k": 0.1}}
FINE = Installation(pipe=PIPE, checks={"frozen_voids": True})
COARSE = Installation(pipe=PIPE, flow_meter={"step_m3h": 0.1}, **TENTHS)
INLINE = COARSE.replace(checks={"register_step_m3": 0.01, "register_step_kwh": 1})
PULSES = Installation(pipe=PIPE, flow_meter={"step_m3": 0.01})
NOISE = np.random.default_rng(0).normal(size=(4, 200_000))


def fluctuating(time_s, value, by, row=0):
    return value + by * NOISE[row, : len(time_s)]


def plant(time_s, **columns):
    """15 m³/h at 90/60 °C, wavering, but for these columns."""
    usual = {"t_supply_c": fluctuating(time_s, 90, 0.01), "t_return_c": fluctuating(time_s, 60, 0.01, 1)}
    if "volume_m3" not in columns:
        usual["flow_m3h"] = fluctuating(time_s, 15, 0.03, 2)
    return Samples(time_s, **{name: values + 0 * time_s for name, values in (usual | columns).items()})


def flags(installation, samples):
    """By flag, the times of its first and its last sample. Cut in pieces and saved in between, it must be the same."""
    meter = Meter(installation)
    whole, state, pieces = meter.compute(samples), State(), []
    cuts = np.unique([0, 1, 2, *np.random.default_rng(1).integers(len(samples), size=25), len(samples)])
    for start, stop in pairwise(cuts):
        results = meter.compute(samples[start:stop], state)
        state = State.from_dict(json.loads(json.dumps(results.state.as_dict())))
        pieces += results.flags.tolist()
    assert pieces == whole.flags.tolist()
    assert state.signs == whole.state.signs
    assert state.watch == whole.state.watch
    spans = {}
    for time_s, bits in zip(samples.time_s.tolist(), pieces, strict=True):
        for name in set(flag_names(bits)) - {"counter_break", "low_delta_t", "low_reynolds"}:
            spans[name] = spans.get(name, (time_s,))[0], time_s
    return spans


def frozen_between(values, time_s, start_s, end_s=math.inf):
    return np.where((time_s > start_s) & (time_s < end_s), values[np.searchsorted(time_s, start_s)], values)


def inline(time_s, flow_m3h=15.0):
    """A heat meter's telegrams, at 34.345 kWh for each m³."""
    passed_m3 = flow_m3h * time_s / 3600
    registers = {"own_m3": np.floor(100 * passed_m3) / 100 + 500, "own_kwh": np.floor(34.345 * passed_m3) + 9000}
    return {"flow_m3h": flow_m3h, "t_supply_c": 90.0, "t_return_c": 60.0, **registers}


@pytest.mark.parametrize("registers", [["own_m3"], ["own_kwh"], ["own_m3", "own_kwh"]])
def test_a_repeated_telegram_is_void_after_two_minutes(registers):
    time_s = np.arange(0, 3000.0, 10)
    registers_read = {
        name: values for name, values in inline(time_s).items() if name in registers or not name.startswith("own")
    }
    assert flags(INLINE, plant(time_s, **registers_read)) == {}
    registers_read |= {name: frozen_between(registers_read[name], time_s, 600, 1000) for name in registers}
    assert flags(INLINE, plant(time_s, **registers_read))["frozen"] == (730, 990)


def test_a_trickle_may_take_long_for_one_step_of_the_registers():
    time_s = np.arange(0, DAY_S, 60.0)
    assert flags(INLINE, plant(time_s, **inline(time_s, 0.015))) == {}


@pytest.mark.parametrize("renewal_s", [900, 3600])
def test_a_slow_meter_is_believed_until_it_outlasts_its_own_pace(renewal_s):
    time_s = np.arange(0, DAY_S, 10.0)
    assert flags(INLINE, plant(time_s, **inline(time_s // renewal_s * renewal_s))) == {}
    hangs_at_noon = np.minimum(time_s // renewal_s * renewal_s, 43_200)
    first_void_s, _ = flags(INLINE, plant(time_s, **inline(hangs_at_noon)))["frozen"]
    assert first_void_s == 43_200 + min(3 * renewal_s, 7260) + 10


def test_a_telegram_that_repeats_from_the_very_start_is_void_after_two_hours():
    time_s = np.arange(0, 9000.0, 10)
    assert flags(INLINE, plant(time_s, **inline(0 * time_s)))["frozen"] == (7270, 8990)


def test_edition_3_keeps_its_rules():
    time_s = np.arange(0, 3600.0, 10)
    results = Meter(INLINE, THIRD_EDITION).compute(plant(time_s, **inline(time_s // 900 * 900)))
    assert time_s[~results.valid].tolist() == list(range(130, 900, 10))


SLOW_FLOATS = FINE.replace(flow_meter={"renewal_s": 7200})


@pytest.mark.parametrize(("counted_share", "flag"), [(1, "unchanging"), (0.8, "frozen"), (1.2, "frozen")])
def test_a_fine_flow_that_sticks_is_void_unless_the_register_counts_it(counted_share, flag):
    time_s = np.arange(0, 3000.0, 10)
    flow_m3h = frozen_between(fluctuating(time_s, 15, 0.03), time_s, 600)
    own_m3 = 500 + np.cumsum(flow_m3h * np.where(time_s > 600, counted_share, 1)) / 360
    assert flags(SLOW_FLOATS, plant(time_s, flow_m3h=flow_m3h, own_m3=own_m3)) == {flag: (1510, 2990)}


@pytest.mark.parametrize(("decimals", "expected"), [(1, {}), (3, {"frozen": (1510, 2990)})])
def test_a_rounded_float_may_stand_still_unless_it_used_to_waver(decimals, expected):
    time_s = np.arange(0, 3000.0, 10)
    flow_m3h = frozen_between(np.round(fluctuating(time_s, 15.01, 0.03), decimals), time_s, 600)
    assert flags(SLOW_FLOATS, plant(time_s, flow_m3h=flow_m3h)) == expected


@pytest.mark.parametrize(
    ("factor", "flow_m3h"), [(0, None), (3.6, None), (1 / 60, None), (1, 0.0)], ids=["off", "l/s", "l/min", "held at 0"]
)
def test_a_flow_that_its_own_register_contradicts_is_flagged(factor, flow_m3h):
    time_s = np.arange(0, 1500.0, 5)
    more = {} if flow_m3h is None else {"flow_m3h": flow_m3h}
    assert flags(FINE, plant(time_s, own_m3=500 + 15 * time_s / 3600)) == {}
    assert flags(FINE, plant(time_s, own_m3=500 + factor * 15 * time_s / 3600, **more)) == {
        "register_differs": (600, 1495)
    }


def test_a_register_that_is_turned_off_and_reads_0_says_nothing():
    assert flags(FINE, plant(np.arange(0, 1500.0, 5), own_m3=0.0)) == {}


@pytest.mark.parametrize("hung", [{"t_supply_c": 89.987, "t_return_c": 60.0}, {"sound_speed_m_s": 1553.127}])
def test_a_meter_that_hangs_at_zero_flow_is_flagged(hung):
    assert flags(FINE, plant(np.arange(0, 1500.0, 5), flow_m3h=0.0, **hung)) == {"unchanging": (905, 1495)}


@pytest.mark.parametrize("installation", [FINE, COARSE], ids=["fine", "coarse"])
@pytest.mark.parametrize("cooling_h", [1, 10, 50])
def test_a_pump_at_rest_for_a_week_is_left_alone(installation, cooling_h):
    time_s = np.arange(0, 7 * DAY_S, 60.0)
    left = np.exp(-time_s / 3600 / cooling_h)
    temperatures = {"t_supply_c": np.round(21 + 69 * left, 1), "t_return_c": np.round(21 + 39 * left, 1)}
    if installation is FINE:
        temperatures = {name: fluctuating(time_s, values, 0.005) for name, values in temperatures.items()}
    assert flags(installation, plant(time_s, flow_m3h=0.0, **temperatures)) == {}


def test_tenths_that_come_as_floats_may_rest_in_a_cellar():
    tenths = {"t_supply_c": float(np.float32(14.3)), "t_return_c": float(np.float32(14.1))}
    assert flags(FINE, plant(np.arange(0, 3000.0, 5), flow_m3h=0.0, **tenths)) == {}


def test_pipes_that_stay_hot_without_flow():
    time_s = np.arange(0, 9000.0, 10)
    assert flags(PULSES, plant(time_s, volume_m3=0.0)) == {"hot_without_flow": (70, 8990)}  # it has never counted
    assert flags(PULSES, plant(time_s, volume_m3=77.0)) == {"hot_without_flow": (7220, 8990)}
    assert flags(PULSES, plant(time_s, volume_m3=time_s // 1800 / 100))["hot_without_flow"][1] < 1800
    assert flags(COARSE, plant(time_s, flow_m3h=0.0)) == {"hot_without_flow": (7210, 8990)}
    assert flags(FINE, plant(time_s, flow_m3h=0.0, sound_speed_m_s=fluctuating(time_s, 1553, 0.1))) == {}
    assert flags(PULSES, plant(time_s, volume_m3=0.0, t_return_c=25.0)) == {}  # the supply is near the main


def test_a_coarse_sensor_is_stuck_only_if_the_other_pipe_swings():
    time_s = np.arange(0, 2 * DAY_S, 60.0)
    oscillating = np.round(8 * np.sin(time_s / 3000), 1)
    assert flags(COARSE, plant(time_s, flow_m3h=15.0, t_supply_c=90.0, t_return_c=60.0)) == {}
    assert flags(COARSE, plant(time_s, t_supply_c=90 + oscillating, t_return_c=60.0))["unchanging"][0] < 2400
    assert flags(COARSE, plant(time_s, t_supply_c=90.0, t_return_c=60 + oscillating)) == {
        "steady_supply": (DAY_S + 60, time_s[-1])
    }


@pytest.mark.parametrize(
    ("column", "value"), [("t_supply_c", 85), ("t_return_c", 85), ("t_supply_c", 97.7), ("t_return_c", 0)]
)
def test_a_power_on_value_is_void_for_as_long_as_it_stands(column, value):
    time_s = np.arange(100.0)
    columns = {"t_supply_c": 70 + 0 * time_s, "t_return_c": 40 + 0 * time_s}
    columns[column][20:60] = value
    assert flags(COARSE, plant(time_s, **columns)) == {"sensor_fault": (20, 59)}


def test_water_may_really_have_85_degrees():
    time_s = np.arange(100.0)
    for supply_c in (85.0, np.minimum(80 + np.round(time_s / 5, 1), 85)):
        assert flags(COARSE, plant(time_s, t_supply_c=supply_c)) == {}
    starts = {"t_supply_c": np.where(time_s < 50, 78.0, 85), "flow_m3h": np.where(time_s < 50, 0.0, 15)}
    assert flags(COARSE, plant(time_s, **starts)) == {}


def test_a_cleared_float_is_not_confirmed_by_its_repetition():
    time_s = np.arange(100.0)
    samples = plant(time_s, t_return_c=np.where(time_s < 20, 60, 0.0))
    assert flags(FINE, samples) == {"spike": (20, 20), "sensor_fault": (21, 99)}


def test_a_restart_does_not_thaw_a_frozen_flow():
    meter, samples = Meter(FINE), plant(np.arange(0, 1200.0, 10), flow_m3h=15.01)
    state = meter.compute(samples[:100]).state.interrupted()
    assert not meter.compute(samples[100:], state).valid.any()


def test_what_no_pipe_can_carry_is_never_believed_and_raises_no_peak():
    time_s = np.arange(60.0)
    flow_m3h = fluctuating(time_s, M3H_PER_M_S, 0.01)
    flow_m3h[10:12], flow_m3h[40] = 36 * M3H_PER_M_S, 5 * M3H_PER_M_S
    samples = plant(time_s, flow_m3h=flow_m3h)
    assert flags(FINE, samples) == {"flow_out_of_range": (10, 11), "spike": (40, 40)}
    assert Meter(FINE, SECOND_EDITION).compute(samples).valid[[11, 40]].all()  # stored samples keep their edition


def test_nor_is_it_from_a_counter():
    time_s = np.arange(60.0)
    gains_m3 = np.where((time_s >= 10) & (time_s < 15), 36, 1) * M3H_PER_M_S / 3600
    samples = plant(time_s, volume_m3=100 + gains_m3.cumsum())
    totals = Meter(PULSES).compute(samples).state.totals
    assert totals.volume_m3 < 70 * M3H_PER_M_S / 3600


@pytest.mark.parametrize(("days", "is_believed"), [(2.9, True), (6.1, False)])
def test_a_peak_fades(days, is_believed):
    time_s = np.arange(0, days * DAY_S, 10)
    flow_m3h = fluctuating(time_s, 3, 0.01)
    flow_m3h[5:9] = flow_m3h[-3] = 30
    assert (flags(FINE, plant(time_s, flow_m3h=flow_m3h)).get("spike")[1] < 100) == is_believed


def test_a_flow_that_has_only_just_risen_does_not_make_its_registers_overdue():
    time_s = np.arange(0, 1250.0, 10)  # three steps take 270 s at the new flow
    registers_read = inline(np.minimum(time_s, 0), 0.015) | {"flow_m3h": np.where(time_s < 1000, 0.015, 0.4)}
    assert "frozen" not in flags(INLINE, plant(time_s, **registers_read))


def test_a_small_jump_to_a_power_on_value_is_doubted_if_it_stays():
    time_s = np.arange(0, 3000.0, 10)
    stays = np.where(time_s < 500, np.round(fluctuating(time_s, 82, 0.1), 1), 85.0)
    assert flags(COARSE, plant(time_s, t_supply_c=stays)) == {"unchanging": (1410, 2990)}
    moves_on = np.where(time_s < 800, stays, 85.1)
    assert flags(COARSE, plant(time_s, t_supply_c=moves_on)) == {}


@pytest.mark.parametrize(
    ("fault_values_c", "return_rise_k", "expected"),
    [
        (None, 5, {}),
        (None, 0, {"unchanging": (5100, 5990)}),
        ((), 0, {}),
        ((97.7,), 0, {}),
        ((85,), 5, {}),
        ((85,), 0, {"sensor_fault": (2000, 5990)}),
    ],
)
def test_after_a_gap_only_a_chip_is_distrusted_for_its_power_on_value(fault_values_c, return_rise_k, expected):
    sensor = {"step_k": 0.1, "fault_values_c": fault_values_c}
    time_s = np.append(np.arange(0, 1000.0, 10), np.arange(2000, 6000.0, 10))
    is_after = time_s >= 2000
    supply_c = np.where(is_after, 85, np.round(fluctuating(time_s, 70, 0.1), 1))
    samples = plant(
        time_s, t_supply_c=supply_c, t_return_c=np.round(fluctuating(time_s, 45, 0.1, 1), 1) + return_rise_k * is_after
    )
    assert flags(COARSE.replace(supply_sensor=sensor), samples) == expected


def test_whole_degrees_may_round_chilled_water_to_0():
    installation = COARSE.replace(supply_sensor={"step_k": 1}, return_sensor={"step_k": 1})
    time_s = np.arange(100.0)
    assert flags(installation, plant(time_s, t_supply_c=1.0 * (time_s < 50), t_return_c=10.0)) == {}
    assert flags(installation, plant(time_s, t_supply_c=7.0 * (time_s < 50), t_return_c=12.0)) == {
        "sensor_fault": (50, 99)
    }
    assert flags(installation, plant(time_s, t_supply_c=80.0, t_return_c=0.0)) == {"sensor_fault": (0, 99)}

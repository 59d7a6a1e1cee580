"""Ten samples a minute apart, an hour's gap, and ten more, at 15 m³/h and 90/60 °C."""

import math

import numpy as np
import pytest

from heatclamp.models import Installation
from heatclamp.models.flags import FLAG_BITS

from cases import PIPE, compute

TIME_S = np.concatenate((np.arange(10), 69 + np.arange(10))) * 60.0
COUNTER_M3 = 5000 + TIME_S / 240


def compute_totals(counter_m3=COUNTER_M3, installation=None, **columns):
    return compute(installation, TIME_S, counter_m3=counter_m3, **columns).state.totals


def counter_with(index, value):
    counter_m3 = COUNTER_M3.copy()
    counter_m3[index] = value
    return counter_m3


def test_the_gap_is_estimated_in_its_own_register_and_stays_missing():
    totals = compute_totals()
    assert totals.estimated_kwh == pytest.approx(515.180)
    assert totals.heat_kwh == pytest.approx(0.3 * 515.180)
    assert totals.missing_s == pytest.approx(3600)
    assert totals.estimated_u95_kwh == pytest.approx(515.180 / math.sqrt(3))


def test_it_follows_the_counter_and_both_neighbours():
    totals = compute_totals(COUNTER_M3 - 7.5 * (TIME_S > 600), t_return_c=np.repeat([60, 85], 10))
    assert totals.estimated_kwh == pytest.approx((515.180 + 84.7965) / 4)


def test_the_counter_gets_the_area_correction():
    installation = Installation(pipe=PIPE, flow_meter={"inner_diameter_mm": 50})
    assert compute_totals(installation=installation).estimated_kwh == pytest.approx(515.180 * 0.861184)


@pytest.mark.parametrize("index", [8, 9, 10, 11, slice(7, 10), slice(10, 13)])
@pytest.mark.parametrize("glitch", [0, 5025, 4990, 1e9, math.nan])
def test_a_glitch_beside_the_gap_changes_nothing(index, glitch):
    assert compute_totals(counter_with(index, glitch)).estimated_kwh == pytest.approx(515.180)


@pytest.mark.parametrize("jump_m3", [-5010, -1e7, 16, 1e6], ids=["reset", "rollover", "too fast", "jump"])
def test_a_counter_that_cannot_be_right_gives_no_estimate(jump_m3):
    assert compute_totals(COUNTER_M3 + jump_m3 * (TIME_S > 600)).estimated_kwh == 0


@pytest.mark.parametrize(("flag", "minutes"), [("no_reply", 61), ("sensor_fault", 61), ("poor_signal", 0)])
def test_a_meter_without_signal_counts_on_blindly_and_proves_nothing(flag, minutes):
    totals = compute_totals(flags=(TIME_S == 540) * FLAG_BITS[flag])
    assert totals.estimated_kwh == pytest.approx(515.180 * minutes / 60)

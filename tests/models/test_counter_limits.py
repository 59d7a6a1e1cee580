"""What "A counter as the flow" in docs/devices.md believes, and what it takes for a break."""

import math

import pytest

from heatclamp.models import Installation

from cases import PIPE, compute, flags_of


def compute_from_counter(time_s, volume_m3, **site):
    return compute(Installation(**site), time_s, flow_m3h=None, volume_m3=volume_m3)


def test_a_counter_that_stands_still_through_a_gap_then_shows_standing_water():
    results = compute_from_counter([0, 10, 20, 500, 510, 520], [7, 7.01, 7.02, 7.02, 7.02, 7.02])
    assert "counter_break" in flags_of(results)[3]
    assert results.columns["flow_m3h"][4:].tolist() == [0, 0]


@pytest.mark.parametrize(("pipe", "limit_m3h"), [(PIPE, 6 * 3600 * math.pi / 4 * 0.0464**2), (None, 200)])
@pytest.mark.parametrize(("share", "is_break"), [(0.98, False), (1.02, True)])
def test_a_sudden_rise_is_believed_up_to_six_metres_a_second(pipe, limit_m3h, share, is_break):
    results = compute_from_counter([0, 10, 20], [7, 7.01, 7.01 + share * limit_m3h / 360], pipe=pipe)
    assert ("counter_break" in flags_of(results)[2]) == is_break


@pytest.mark.parametrize(("times", "is_break"), [(3.9, False), (4.1, True)])
def test_a_lower_reading_is_a_rollover_up_to_four_times_the_flow_before(times, is_break):
    results = compute_from_counter([0, 10, 20], [99.8, 99.9, 0.1 * times - 0.1], flow_meter={"rollover_m3": 100})
    assert ("counter_break" in flags_of(results)[2]) == is_break

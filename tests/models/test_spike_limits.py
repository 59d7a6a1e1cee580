"""Just inside and just outside each limit of the screen for spikes, which docs/rules.md sums up."""

import math

import numpy as np
import pytest

from heatclamp.models import Installation

from cases import PIPE, compute, flags_of

M3H_PER_M_S = 3600 * math.pi / 4 * 0.0464**2  # in the standard pipe


def is_spike(step_s, column, before, value, pipe=None):
    """Whether a single reading after these is void."""
    values = [*before, value, before[-1]]
    results = compute(Installation(max_gap_s=900, pipe=pipe), step_s * np.arange(len(values)), **{column: values})
    return "spike" in flags_of(results)[-2]


FLOWS = {
    "4 times the highest": (10, [5, 5], 20),
    "8 times with slower samples": (11, [5, 5], 40),
    "and then over 3 m³/h": (11, [0.1, 0.1], 3),
    "15 times the last": (1, [5, 5, 0.8], 12),
    "and 1.5 times the highest": (1, [5, 5, 0.1], 7.5),
    "not after a standstill": (1, [5, 5, 0], 20),
    "before any flow": (1, [0, 0], 200),
}


@pytest.mark.parametrize("case", FLOWS)
def test_the_limits_of_a_flow(case):
    step_s, before, limit_m3h = FLOWS[case]
    assert not is_spike(step_s, "flow_m3h", before, 0.98 * limit_m3h)
    assert is_spike(step_s, "flow_m3h", before, 1.02 * limit_m3h)


def test_the_first_flow_in_a_known_pipe_is_believed_up_to_six_metres_a_second():
    assert not is_spike(1, "flow_m3h", [0, 0], 5.9 * M3H_PER_M_S, PIPE)
    assert is_spike(1, "flow_m3h", [0, 0], 6.1 * M3H_PER_M_S, PIPE)


@pytest.mark.parametrize(("step_s", "limit_k"), [(1, 10.1), (60, 16), (600, 30)])
@pytest.mark.parametrize(("column", "t_c", "sign"), [("t_supply_c", 90, 1), ("t_return_c", 60, -1)])
def test_the_limits_of_a_temperature(step_s, limit_k, column, t_c, sign):
    assert not is_spike(step_s, column, [t_c, t_c], t_c + sign * (limit_k - 0.05))
    assert is_spike(step_s, column, [t_c, t_c], t_c + sign * (limit_k + 0.05))


def test_a_wrong_first_flow_does_not_count_as_the_highest_so_far():
    results = compute(flow_m3h=[3000, 5, 5, 5, 100, 5])
    assert "spike" in flags_of(results)[4]
    assert results.state.totals.volume_m3 == pytest.approx(4 * 5 / 3600)


def test_a_pump_that_starts_just_after_the_first_sample_loses_no_volume():
    flow_m3h = [0.7, 15, 15, 15]
    assert compute(flow_m3h=flow_m3h).state.totals.volume_m3 == pytest.approx(np.trapezoid(flow_m3h) / 3600)


@pytest.mark.parametrize(("pipe", "limit_m3h"), [(PIPE, 12 * M3H_PER_M_S), (None, 1e6)])
def test_a_flow_that_no_pipe_can_carry_is_void_even_if_it_lasts(pipe, limit_m3h):
    for share, flags in ((0.99, set()), (1.01, {"flow_out_of_range"})):
        assert flags_of(compute(Installation(pipe=pipe), flow_m3h=[share * limit_m3h] * 3)) == [flags] * 3

"""Terms away from the published case, each worked out from the manual."""

import math

import numpy as np
import pytest

from heatclamp.models import Installation, Meter, State
from heatclamp.models.assessment.load_case import Assessment
from heatclamp.models.assessment.monte_carlo import run_monte_carlo
from heatclamp.models.edition import FIRST_EDITION

from cases import PIPE, make_samples


@pytest.mark.parametrize("key", ["surface", "supply_surface", "return_surface"])
@pytest.mark.parametrize(("flow_m3h", "share"), [(1.5, 0.3), (0.2, 1)], ids=["turbulent", "below Re 10000"])
def test_the_first_editions_mounting_is_a_share_of_the_correction_to_delta_t(key, flow_m3h, share):
    bare = Installation(pipe=PIPE, **{key: {"insulation_mm": 0}})
    results = Meter(bare, FIRST_EDITION).compute(make_samples(flow_m3h=flow_m3h))
    sample, u_kw = results.sample(0), results.contributions_kw[results.terms.index("mounting"), 0]
    u_k = share * abs(sample["delta_t_k"] - 30) / math.sqrt(3)
    assert u_kw / sample["power_kw"] == pytest.approx(u_k / sample["delta_t_k"])


def test_the_trials_spread_as_two_sensors_of_class_b_do():
    class_b = {"tolerance": "B"}
    case = Assessment(Installation(supply_sensor=class_b, return_sensor=class_b), 15, 90, 85)
    pair = math.hypot(0.3 + 0.005 * 90, 0.3 + 0.005 * 85) / math.sqrt(3) / 5
    others = math.sqrt(0.01175**2 - 0.006**2)  # the published budget without its calibrated pair
    assert run_monte_carlo(case, 20_000).u_kw == pytest.approx(84.7965 * math.hypot(pair, others), rel=0.02)


def test_a_moment_of_cooling_has_its_sampling_term_when_samples_come_one_by_one():
    series = make_samples(60 * np.arange(6), t_supply_c=[90, 90, 85, 90, 90, 90], t_return_c=90)
    meter, state = Meter(Installation()), State()
    for at in range(6):
        state = meter.compute(series[at : at + 1], state).state
    # With d = −P/2, P, −P/2 and steps of a minute, √Q is the energy of that one sample.
    assert state.totals.budget_kwh("cooling")["sampling"] == pytest.approx(state.totals.cooling_kwh)
    assert state.totals.cooling_kwh == pytest.approx(84.7965 / 60, rel=0.005)

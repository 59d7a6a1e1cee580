import numpy as np
import pytest

from heatclamp.models import Installation, Meter, Samples, State
from heatclamp.models.operation.limits import LimitMonitor, Limits

from logs import power_kw


def broken_after(limits, *stages):
    """Each stage is minutes, flow and return temperature, under a supply of 90 °C. A sample comes every 10 s."""
    monitor, meter, state, start_s, broken = (
        LimitMonitor(Limits(**limits), Installation(), set()),
        Meter(Installation()),
        State(),
        0,
        [],
    )
    for minutes, flow_m3h, return_c in stages:
        time_s, start_s = start_s + np.arange(0.0, 60 * minutes, 10), start_s + 60 * minutes
        flow, supply, return_ = (np.full(len(time_s), float(value)) for value in (flow_m3h, 90, return_c))
        state = (results := meter.compute(Samples(time_s, flow, t_supply_c=supply, t_return_c=return_), state)).state
        monitor.update((900_000 + 1000 * time_s).astype(int), results)
        broken.append(bool(monitor.broken_limits(0)))
    return broken


@pytest.mark.parametrize("limits", [{"t_return_max_c": 55}, {"delta_t_min_k": 35}])
def test_a_temperature_limit_holds_has_hysteresis_and_ignores_standing_water(limits):
    stages = {
        (9, 10, 56): False,
        (1, 10, 54.5): False,  # which begins the count anew
        (9, 10, 57): False,
        (2, 10, 58): True,
        (30, 10, 54.5): True,
        (9, 10, 53): True,
        (2, 10, 52): False,
        (60, 0, 60): False,
        (11, 10, 60): True,
        (11, 0.01, 60): False,
    }
    assert broken_after(limits, *stages) == list(stages.values())


def test_the_power_of_a_quarter_of_an_hour():
    limits = {"power_15min_max_kw": float(power_kw(10, 90, 60))}
    stages = {
        (5, 20, 60): False,
        (10, 4, 60): False,
        (7, 20, 60): False,
        (8, 10, 60): True,
        (16, 9.7, 60): True,
        (15, 9, 60): False,
    }
    assert broken_after(limits, *stages) == list(stages.values())

"""Does the stated interval hold the truth as often as it claims? Run with -s to see the figures."""

import numpy as np
import pytest

from heatclamp.models import Installation, Meter, Surface
from heatclamp.simulators.loads import DAY_S, Demand, constant_load, district_day
from heatclamp.simulators.plant import InstrumentErrors, Plant

from cases import PIPE, STANDARD

SURVEYED = Installation(pipe=PIPE, surface=Surface(), max_gap_s=300)
TIME_S = np.arange(0, DAY_S + 1, 120)


def low_delta_t_day(time_s):
    share, supply_c, _ = district_day(time_s)
    return Demand(share, supply_c - 30, supply_c - 33 - 4 * share)  # Δt from 4 to 6.5 K


def simulate_installation(load, seed):
    """One installation, its errors drawn once from the published distributions and built into the plant."""
    random = np.random.default_rng(seed)

    def within(half_width):
        return random.uniform(-half_width, half_width)

    built = SURVEYED.replace(
        # The pipe is not quite as surveyed, and the meter was set up with the survey's bore.
        pipe=PIPE.replace(outer_diameter_mm=51 + within(0.05), wall_mm=2.3 + within(0.05)),
        flow_meter={"inner_diameter_mm": 46.4},
        surface=Surface(paste_conductivity_w_mk=3 / (1 + within(0.3)), insulation_mm=18 * (1 + within(0.3))),
    )
    # Profile bias, temperature compensation, repeatability, reproducibility; and the calculator's two.
    flow_percent = within(1) + within(0.1) + random.normal(0, 0.5) + within(0.5) + within(0.1) + within(0.15)
    # An error of the pair that is relative to Δt is a wrong slope of both sensors.
    slope = 1 + (random.normal(0, 0.5) + within(0.2) + random.normal(0, 0.00341)) / 100
    sensor = {"a": 3.9083e-3 * slope, "b": -5.775e-7 * slope}
    flaws = InstrumentErrors(flow_percent=flow_percent, supply_k=random.normal(0, 0.03))
    # The plant's nominal flow goes with its true bore, which changes the truth and the readings alike.
    return Plant(built.replace(supply_sensor=sensor, return_sensor=sensor), load, flaws, seed)


def coverage_percent(load):
    """With the errors taken as persistent, and with samples added in quadrature."""
    meter, hits = Meter(SURVEYED), []
    for seed in range(1000):
        trace = simulate_installation(load, seed).advance(TIME_S)
        results = meter.compute(trace.samples())
        totals = results.state.totals
        error_kwh = abs(totals.heat_kwh - trace.heat_kwh[-1])
        in_quadrature_kwh = np.linalg.norm(results.columns["power_u95_kw"] * 120 / 3600)
        hits.append((error_kwh <= totals.heat_u95_kwh, error_kwh <= in_quadrature_kwh))
    return 100 * np.mean(hits, axis=0)


@pytest.mark.long
@pytest.mark.parametrize("load", [district_day, low_delta_t_day])
def test_the_interval_holds_the_truth_and_quadrature_would_not(load):
    stated, in_quadrature = coverage_percent(load)
    print(f"{load.__name__}: {stated:.1f} % covered, {in_quadrature:.1f} % in quadrature")
    assert 93 <= stated <= 97.5
    assert in_quadrature < 20


@pytest.mark.parametrize(("flow_m3h", "insulation_mm"), [(1.5, 0), (1.5, 5), (0.75, 3), (0.09, 3)])
def test_the_correction_removes_most_of_the_error_on_a_poorly_insulated_pipe(flow_m3h, insulation_mm):
    poor = STANDARD.replace(surface=Surface(insulation_mm=insulation_mm))
    trace = Plant(poor, constant_load(flow_m3h / 15, 90, 60)).advance(np.arange(600.0))
    corrected, uncorrected = (
        Meter(installation).compute(trace.samples()).columns["delta_t_k"].mean() - 30
        for installation in (poor, Installation(pipe=PIPE))
    )
    print(f"{flow_m3h} m³/h, {insulation_mm} mm: {uncorrected:+.3f} K becomes {corrected:+.3f} K")
    assert uncorrected < -0.05
    assert abs(corrected) < 0.2 * abs(uncorrected)

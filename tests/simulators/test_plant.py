import numpy as np
import pytest

from heatclamp.models import Installation, Meter, Pipe, Surface
from heatclamp.simulators.loads import LOADS
from heatclamp.simulators.plant import InstrumentErrors, Plant
from heatclamp.simulators.thermal import SurfaceSensor, first_order_lag

from cases import PIPE, STANDARD
from prerequisites import reference_data

QUIET = InstrumentErrors(flow_noise_percent=0, temperature_noise_k=0)


def test_the_truth_is_the_worked_value():
    trace = Plant(STANDARD, LOADS["steady"], QUIET).advance(np.arange(3601.0))
    assert trace.heat_kwh[-1] == pytest.approx(515.180, abs=1e-3)
    # The worked surface errors, 0.020 and 0.011 K, come from a separate implementation.
    assert trace.readings["t_supply"][-1] == pytest.approx(89.980, abs=1e-3)
    assert trace.readings["t_return"][-1] == pytest.approx(59.989, abs=1e-3)


def test_a_lag_follows_a_ramp_as_theory_says():
    time_s = np.cumsum(np.random.default_rng(0).uniform(0.1, 9, 300))
    lagged = first_order_lag(np.concatenate(([0], time_s)), np.diff(time_s, prepend=0) / 20, 0)
    assert lagged == pytest.approx(time_s - 20 * (1 - np.exp(-time_s / 20)), abs=1e-9)


def test_the_wall_lags_about_as_a_real_one():
    """A hot-water step measured in Liège. Their wall sensor sat 2.5 K low, so compare the time to half way."""
    time_s, flow_kg_s, _, _, wall_c, water_c = np.loadtxt(
        reference_data("recordings/pipe_step_response.txt"), skiprows=2, delimiter=",", max_rows=36
    ).T
    sensor = SurfaceSensor(Pipe(outer_diameter_mm=60.3, wall_mm=3.91), Surface(ambient_c=18, insulation_mm=13), 3)
    simulated_c = sensor.read_c(np.diff(time_s, prepend=0), water_c, flow_kg_s, np.full(len(time_s), 18.0))

    def half_way_s(t_c):
        return np.interp((t_c[0] + t_c[-1]) / 2, t_c, time_s)

    real_lag_s = half_way_s(wall_c) - half_way_s(water_c)
    assert half_way_s(simulated_c) - half_way_s(water_c) == pytest.approx(real_lag_s, rel=0.6)


def test_a_seed_fixes_the_noise_however_the_run_is_cut():
    def run(seed, *cuts):
        plant = Plant(STANDARD, LOADS["dryer"], seed=seed)
        return np.concatenate([plant.advance(part).readings["r_return"] for part in np.split(np.arange(600.0), cuts)])

    assert run(1, 7, 300) == pytest.approx(run(1), abs=1e-9)
    assert np.std(run(1) - run(2)) == pytest.approx(0.005 * 0.384 * np.sqrt(2), rel=0.15)


@pytest.mark.parametrize("load", LOADS)
@pytest.mark.parametrize("installation", [Installation(pipe=PIPE), STANDARD])
def test_a_day_of_each_load_is_measured_within_u(load, installation):
    is_on_and_off = load in ("taps", "heat-pump")  # where the lag, which is left in here, is most of U
    trace = Plant(installation, LOADS[load]).advance(np.arange(0, 86_400.0, 2))
    totals = Meter(installation).compute(trace.samples()).state.totals
    assert totals.heat_kwh == pytest.approx(trace.heat_kwh[-1], abs=totals.heat_u95_kwh / (1 if is_on_and_off else 4))

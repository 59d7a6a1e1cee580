import json

import numpy as np
import pytest

from heatclamp.models import Installation, Meter, Pipe, State
from heatclamp.models.corrections.lag import choose_window_s, wall_lag_s
from heatclamp.models.instruments.surface import film_conductance_w_mk
from heatclamp.models.materials.water import Water
from heatclamp.simulators.loads import constant_load, taps
from heatclamp.simulators.plant import InstrumentErrors, Plant

from cases import compute, flags_of, make_samples
from installation_families import PIPES, stated_installation
from prerequisites import reference_data

STEEL = Pipe(outer_diameter_mm=60.3, wall_mm=2.9)
UNDAMPED = Installation(pipe=STEEL, surface={}, flow_meter={"damping_s": 0})


@pytest.mark.parametrize(
    ("pipe", "flow_m3h", "t_c", "lag_s"), [(STEEL, 15, 60, 1.6015), (PIPES["PEX"], 0.9, 40, 27.235)]
)
def test_the_worked_lag_of_a_wall(pipe, flow_m3h, t_c, lag_s):
    water = Water([t_c])
    assert wall_lag_s(
        pipe, film_conductance_w_mk(pipe.reynolds(flow_m3h, water.kinematic_viscosity_m2_s), water)
    ) == pytest.approx(lag_s, 1e-4)


def test_the_worked_windows():
    assert choose_window_s(4, 5.4, 0.005) == 2
    assert choose_window_s(4, 27.2, 0.035) == 20


def test_a_ramp_is_undone_only_where_the_damping_is_stated():
    ramp = {"t_return_c": 60 + 0.1 * np.arange(-20, 1)}
    assert compute(UNDAMPED, **ramp).point.t_return_sensor_c[-1] == pytest.approx(60.5601, abs=6e-5)
    left_in = compute(UNDAMPED.replace(flow_meter={}), **ramp)
    u_k = dict(zip(left_in.terms, left_in.contributions_kw[:, -1] / left_in.point.kw_per_k[-1], strict=True))
    assert left_in.point.t_return_sensor_c[-1] == 60
    expected_k = {"lag_left_in": -0.5601, "lag_return": 2.6, "lag_wall": -0.3 * 0.16015, "lag_supply": 0}
    assert {name: u_k[name] * np.sqrt(3) for name in expected_k} == pytest.approx(expected_k, abs=1e-4)


def test_a_damped_ramp_of_flow_is_undone():
    results = compute(Installation(flow_meter={"damping_s": 10}), flow_m3h=10 + 0.1 * np.arange(5))
    assert results.columns["flow_m3h"] == pytest.approx([10, 11.1, 11.2, 11.3, 11.4])


def error_percent(site, built):
    trace = Plant(built, taps(30, 600, 3), InstrumentErrors(shells=10)).advance(np.arange(0, 1800, 0.1))
    totals = Meter(site).compute(trace.samples()[3::10]).state.totals
    return 100 * (totals.heat_kwh / trace.heat_kwh[-1] - 1), 100 * totals.heat_u95_kwh / totals.heat_kwh


@pytest.mark.parametrize(("pipe", "damping_s"), [("steel", 0), ("steel", 10), ("copper", 0)])
def test_draws_of_30_s_come_near_the_truth_with_damping_stated_and_stay_within_u_without(pipe, damping_s):
    built = stated_installation(pipe, damping_s)
    assert abs(error_percent(built, built)[0]) < 1.5
    error, u95 = error_percent(stated_installation(pipe, None), built)
    assert 1.5 < abs(error) < u95


@pytest.mark.parametrize("damping_s", [None, 0, 10])
@pytest.mark.parametrize("size", [1, 7, 500])
def test_any_cut_into_batches_gives_the_same_bits(damping_s, size):
    site, random = stated_installation("PEX", damping_s, "B", max_gap_s=20), np.random.default_rng(1)
    time_s = np.cumsum(random.choice([0.5, 1, 1, 1.003, 2, 40], 700, p=[0.2, 0.3, 0.2, 0.2, 0.09, 0.01]))
    readings = Plant(site, taps(30, 100, 12)).advance(time_s).samples()
    readings.flow_m3h[random.integers(700, size=20)] = np.nan
    readings.r_supply_ohm[random.integers(700, size=5)] = 150  # spikes
    readings.r_return_ohm[300:500] += 20  # and some cooling
    whole, state, parts = Meter(site).compute(readings), State(), []
    for start in range(0, 700, size):
        parts.append(Meter(site).compute(readings[start : start + size], state))
        state = State.from_dict(json.loads(json.dumps(parts[-1].state.as_dict())))
    assert state.totals == whole.state.totals
    assert min(state.totals.heat_sampling_kwh2, state.totals.cooling_sampling_kwh2) > 0
    for name, column in whole.columns.items():
        np.testing.assert_array_equal(np.concatenate([part.columns[name] for part in parts]), column)


@pytest.mark.parametrize("damping_s", [None, 0, 10])
@pytest.mark.parametrize(("pipe", "return_c"), [("steel", 60), ("steel", 85), ("PEX", 85)])
def test_in_steady_flow_the_new_terms_raise_u_by_under_a_tenth(damping_s, pipe, return_c):
    site = Installation(pipe=PIPES[pipe], surface={}, flow_meter={"damping_s": damping_s})
    results = Meter(site).compute(Plant(site, constant_load(0.5, 90, return_c)).advance(np.arange(600.0)).samples())
    first_u95_kw = results.columns["power_u95_kw"][0]  # it has no slope
    assert results.state.totals.heat_u95_kwh < 1.1 * first_u95_kw * 599 / 3600


def test_an_overshoot_voids_nothing():
    falling_c = np.maximum(20 - 3 * np.arange(12), 0.5)
    results = compute(UNDAMPED.replace(pressure_bar=1), t_supply_c=119.5 - falling_c - 20, t_return_c=falling_c)
    assert results.valid.all()
    assert results.columns["t_return_c"].min() == pytest.approx(0, 1e-3)
    assert results.columns["t_supply_c"].max() == pytest.approx(99.6, 1e-3)


def test_noise_and_a_fading_reading_make_no_heat_at_standstill():
    site, time_s = UNDAMPED.replace(flow_meter={"damping_s": 10}), np.arange(2000.0)
    noise = np.random.default_rng(0).standard_normal((2, 2000))
    standing = {"flow_m3h": 0.02 * noise[0], "t_return_c": 60 + 0.02 * noise[1]}
    as_read = compute(site.replace(flow_meter={}), **standing).state.totals
    assert compute(site, **standing).state.totals.heat_kwh <= as_read.heat_kwh
    fading = compute(site, flow_m3h=15 * np.exp(-time_s / 10))
    assert fading.columns["power_kw"][1:].max() == 0
    assert not any("reverse_flow" in flags for flags in flags_of(fading))


@pytest.mark.parametrize(
    ("powers_kw", "u_kwh"), [([0, 0, 60, 0, 0], 1), ([0, 0, 60, 60, 60], 0.57735), ([10, 20, 30, 40, 50], 0)]
)
@pytest.mark.parametrize("of", ["heat", "cooling"])
def test_the_worked_values_of_coarse_sampling(powers_kw, u_kwh, of):
    water = {"t_supply_c": 90, "t_return_c": 60} if of == "heat" else {"t_supply_c": 60, "t_return_c": 90}
    flow_m3h = np.array(powers_kw) / (515.180 if of == "heat" else 505.827) * 15
    running = compute(None, 60 * np.arange(5), flow_m3h=flow_m3h, **water).running
    totals = running[4] - running[0]
    assert totals.budget_kwh(of).get("sampling", 0) == pytest.approx(u_kwh, abs=1e-5)
    others_kwh2 = sum(s_j**2 for s_j in getattr(totals, f"{of}_terms_kwh").values())
    assert running.columns()[f"{of}_u95_kwh"][4] == pytest.approx(2 * np.sqrt(others_kwh2 + u_kwh**2), rel=1e-4)


def test_a_gap_is_no_coarse_step():
    assert compute(None, [0, 60, 400, 460], flow_m3h=[1, 1, 3, 3]).state.totals.heat_sampling_kwh2 == 0


@pytest.mark.parametrize("columns", [(4, 5), (2, 3)], ids=["inlet", "outlet"])
def test_on_a_real_step_the_compensation_comes_closer_to_the_water(columns):
    """Measured in Liège. Each wall sensor's steady error is taken out first, since its mounting is not known."""
    table = np.loadtxt(reference_data("recordings/pipe_step_response.txt"), skiprows=2, delimiter=",")
    time_s, flow_kg_s, wall_c, water_c = table[:, [0, 1, *columns]].T
    hot = water_c > water_c.max() - 1
    share = np.median((wall_c[hot] - wall_c[0]) / (water_c[hot] - water_c[0]))
    read = make_samples(
        time_s, flow_m3h=3.6 * flow_kg_s, t_supply_c=water_c[0] + (wall_c - wall_c[0]) / share, t_return_c=10
    )
    site = Installation(pipe={"outer_diameter_mm": 60.3, "wall_mm": 3.91}, surface={"ambient_c": 18})
    before_k, after_k = (
        np.sqrt(np.nanmean((Meter(installation).compute(read).columns["t_supply_c"] - water_c) ** 2))
        for installation in (site, site.replace(flow_meter={"damping_s": 0}))
    )
    print(f"{100 * (1 - share):.1f} % low when steady; rms error {before_k:.2f} K becomes {after_k:.2f} K")
    assert after_k < 0.85 * before_k

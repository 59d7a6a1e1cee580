"""The formulas of the lag as docs/uncertainty.md has them, written out here with CoolProp's water."""

import math
from typing import NamedTuple

import numpy as np
import pytest
from CoolProp.CoolProp import PropsSI

from heatclamp.models import Installation

from cases import compute


class Wall(NamedTuple):
    material: str
    outer_mm: float
    wall_mm: float
    capacity_j_m3k: float
    conductivity_w_mk: float

    @property
    def radii_m(self):
        return (self.outer_mm / 2 - self.wall_mm) / 1000, self.outer_mm / 2000

    def flow_m3h(self, velocity_m_s):
        return 3600 * math.pi * self.radii_m[0] ** 2 * velocity_m_s

    def site(self, **more):
        pipe = {"outer_diameter_mm": self.outer_mm, "wall_mm": self.wall_mm, "material": self.material}
        return Installation(pipe=pipe, **{"surface": {}} | more)

    def conduction_s(self):
        a, b = self.radii_m
        return self.capacity_j_m3k / self.conductivity_w_mk * (b**2 / 2 * math.log(b / a) - (b**2 - a**2) / 4)

    def lag_s(self, velocity_m_s, t_c):
        a, b = self.radii_m
        density, viscosity, conductivity, prandtl = (
            PropsSI(name, "T", t_c + 273.15, "P", 16e5, "IF97::Water") for name in ("D", "V", "L", "Prandtl")
        )
        reynolds = np.maximum(velocity_m_s * 2 * a * density / viscosity, 1e4)
        friction = (1.8 * np.log10(reynolds) - 1.5) ** -2
        nusselt = friction / 8 * reynolds * prandtl / (1 + 12.7 * np.sqrt(friction / 8) * (prandtl ** (2 / 3) - 1))
        return self.capacity_j_m3k * (b**2 - a**2) / (nusselt * conductivity) + self.conduction_s()


STEEL = Wall("steel", 60.3, 2.9, 3.7e6, 50)
PEX = Wall("pex", 32, 2.9, 2.1e6, 0.38)


def term_kw(results, name):
    return results.contributions_kw[results.terms.index(name)]


def slope(values, window_s):
    """D, for a sample a second."""
    return np.concatenate((np.zeros(window_s), (values[window_s:] - values[:-window_s]) / window_s))


def quiet_window_s(sensor_s, wall_s, step_k):
    noise_k = math.sqrt(0.005**2 + step_k**2 / 12)
    for window_s in (2, 3, 5, 10, 20, 30):
        # z is a weighted sum of three readings, each with noise of its own.
        weights = np.convolve(*([1 + lag_s / window_s, -lag_s / window_s] for lag_s in (sensor_s, wall_s)))
        if noise_k * np.linalg.norm(weights) <= 0.2:
            return window_s
    return 60


@pytest.mark.parametrize("wall", [STEEL, PEX], ids=["steel", "PEX"])
@pytest.mark.parametrize("step_k", [0, 0.03, 0.1, 0.25])
def test_the_window_is_the_shortest_that_keeps_the_noise_under_a_fifth_of_a_kelvin(wall, step_k):
    supply_c = np.where(np.arange(190) < 65, 80, 81)
    for sensor_s in (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48):
        site = wall.site(surface={"response_s": sensor_s}, supply_sensor={"step_k": step_k})
        results = compute(site, flow_m3h=wall.flow_m3h(1), t_supply_c=supply_c)
        seen_for_s = np.count_nonzero(term_kw(results, "lag_supply"))  # a jump stays in the bend for two windows
        assert seen_for_s == 2 * quiet_window_s(sensor_s, wall.lag_s(0.5, 50), step_k), sensor_s


@pytest.mark.parametrize("wall", [STEEL, PEX], ids=["steel", "PEX"])
def test_the_terms_of_the_lag_on_a_temperature_that_bends(wall):
    x_c = 70 + 5 * np.sin(np.arange(60) / 8)
    results = compute(wall.site(), flow_m3h=wall.flow_m3h(1), t_supply_c=x_c, t_return_c=40)
    window_s, wall_s, through_s = quiet_window_s(4, wall.lag_s(0.5, 50), 0), wall.lag_s(1, x_c), wall.conduction_s()
    y_c = x_c + 4 * slope(x_c, window_s)
    z_c = y_c + wall_s * slope(y_c, window_s)
    bend_s2 = (4 + wall_s) * window_s / 2 + through_s * (wall_s / 3 - through_s / 6)
    warming_k = 0.012 * (z_c - x_c) * (wall_s - through_s) * slope(y_c, window_s)
    expected_k = {
        "lag_supply": 26 * (slope(x_c, window_s) + wall_s * slope(slope(x_c, window_s), window_s)) / math.sqrt(3),
        "lag_wall": 0.3 * (z_c - y_c) / math.sqrt(3),
        "lag_left_in": (z_c - x_c) / math.sqrt(3),
        "lag_remainder": bend_s2 * slope(slope(x_c, window_s), window_s) - warming_k,
    }
    kw_per_k = results.columns["power_kw"] / results.columns["delta_t_k"]
    for name, u_k in expected_k.items():
        assert term_kw(results, name) / kw_per_k == pytest.approx(u_k, rel=1e-3, abs=1e-4), name


@pytest.mark.parametrize(("velocity_m_s", "is_undone"), [(0.019, False), (0.021, True)])
def test_the_temperatures_stay_as_read_below_two_centimetres_a_second(velocity_m_s, is_undone):
    ramp = {"flow_m3h": STEEL.flow_m3h(velocity_m_s), "t_supply_c": 80 + 0.1 * np.arange(20)}
    as_read, stated = (compute(STEEL.site(flow_meter={"damping_s": damping_s}), **ramp) for damping_s in (None, 0))
    gain_k = stated.columns["t_supply_c"][-1] - as_read.columns["t_supply_c"][-1]
    assert gain_k > 0.4 if is_undone else gain_k == 0  # the sensor's 4 s alone make 0.4 K


def test_a_term_that_rests_on_a_slope_counts_in_u_beyond_three_times_its_noise():
    site, flow_m3h = STEEL.site(surface={"response_s": 4}), STEEL.flow_m3h(1)
    noise_k = np.random.default_rng(0).normal(0, 0.005, (2, 4000))
    noisy = compute(site, flow_m3h=flow_m3h, t_supply_c=80 + noise_k[0], t_return_c=70 + noise_k[1])
    noise_kw = term_kw(noisy, "lag_left_in").std()

    ramp = compute(site, flow_m3h=flow_m3h, t_supply_c=80 + 0.1 * np.arange(-20, 1), t_return_c=70)
    assert term_kw(ramp, "lag_left_in")[-1] > 5 * noise_kw
    left_out_kw2 = (ramp.contributions_kw[:, -1] ** 2).sum() - (ramp.columns["power_u95_kw"][-1] / 2) ** 2
    both_kw = math.hypot(noise_kw, term_kw(noisy, "lag_supply").std())
    assert math.sqrt(left_out_kw2) == pytest.approx(3 * both_kw, rel=0.1)

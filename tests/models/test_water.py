import numpy as np
import pytest
from CoolProp.CoolProp import PropsSI

from heatclamp.models import Installation
from heatclamp.models.materials.water import Water, heat_coefficient_kwh_m3k

from cases import compute, compute_one, flags_of

# True energy of 100 l in Wh by EN 1434, from the Kamstrup MULTICAL 302 technical description:
# supply, return, flow sensor in supply, flow sensor in return.
PUBLISHED = [
    (42, 40, 230.11, 230.29),
    (43, 40, 345.02, 345.43),
    (53, 50, 343.62, 344.11),
    (50, 40, 1146.70, 1151.55),
    (70, 50, 2272.03, 2295.86),
    (80, 60, 2261.08, 2287.57),
    (160, 40, 12793.12, 13988.44),
    (160, 20, 14900.00, 16390.83),
]


def coolprop(key, t_c, bar=16):
    return PropsSI(key, "T", np.asarray(t_c) + 273.15, "P", bar * 1e5, "IF97::Water")


@pytest.mark.parametrize("side", ["supply", "return"])
@pytest.mark.parametrize(("supply_c", "return_c", "in_supply_wh", "in_return_wh"), PUBLISHED)
def test_published_heat_coefficients(supply_c, return_c, in_supply_wh, in_return_wh, side):
    sample = compute_one(Installation(flow_sensor_in=side), flow_m3h=0.1, t_supply_c=supply_c, t_return_c=return_c)
    assert sample["power_kw"] * 1000 == pytest.approx(in_supply_wh if side == "supply" else in_return_wh, abs=0.01)


@pytest.mark.parametrize(
    ("return_c", "side", "power_kw", "last_digit"),
    [(85, "return", 84.7965, 1e-4), (60, "return", 515.180, 1e-3), (60, "supply", 505.827, 1e-3)],
)
def test_worked_powers(return_c, side, power_kw, last_digit):
    sample = compute_one(Installation(flow_sensor_in=side), t_return_c=return_c)
    assert sample["power_kw"] == pytest.approx(power_kw, abs=last_digit / 2)


@pytest.mark.parametrize(("bar", "top_c"), [(16, 180), (25, 180), (3, 130)])
def test_properties_agree_with_coolprop(bar, top_c):
    t_c = np.concatenate(([1, top_c], np.random.default_rng(1).uniform(1, top_c, 3000)))
    water = Water(t_c, bar)
    assert water.density_kg_m3 == pytest.approx(coolprop("D", t_c, bar), rel=1e-6)
    assert water.enthalpy_kj_kg == pytest.approx(coolprop("H", t_c, bar) / 1000, rel=1e-6)
    assert water.heat_capacity_kj_kgk == pytest.approx(coolprop("C", t_c, bar) / 1000, rel=1e-6)
    assert water.sound_speed_m_s == pytest.approx(coolprop("A", t_c, bar), rel=1e-6)
    assert water.kinematic_viscosity_m2_s == pytest.approx(coolprop("V", t_c, bar) / coolprop("D", t_c, bar), rel=1e-6)
    # seuif97 leaves out the conductivity's critical enhancement, which sets in near 157 °C.
    for part, tolerance in ((t_c < 155, 1e-6), (t_c >= 155, 1.5e-3)):
        assert water.conductivity_w_mk[part] == pytest.approx(coolprop("L", t_c, bar)[part], rel=tolerance)
        assert water.prandtl[part] == pytest.approx(coolprop("Prandtl", t_c, bar)[part], rel=tolerance)


@pytest.mark.parametrize("delta_t_k", [0, 1e-9, 1e-5, -1e-3])
def test_coefficient_at_no_temperature_difference_is_density_times_heat_capacity(delta_t_k):
    supply, return_ = Water([70.3 + delta_t_k]), Water([70.3])
    expected = coolprop("D", 70.3) * coolprop("C", 70.3) / 3.6e6
    assert heat_coefficient_kwh_m3k(supply, return_, return_) == pytest.approx([expected], rel=1e-5)


def test_mass_flow_gives_mass_times_enthalpy():
    expected_kw = 2.5 * (coolprop("H", 90.0) - coolprop("H", 60.0)) / 1000
    assert compute_one(flow_m3h=None, mass_flow_kg_s=2.5)["power_kw"] == pytest.approx(expected_kw, rel=1e-9)


def test_ice_and_steam_are_invalid():
    results = compute(t_supply_c=[-0.1, 0, 201.3, 201.4, 900], t_return_c=20)  # it boils at 201.38 °C
    assert results.valid.tolist() == [False, True, True, False, False]
    assert flags_of(results)[3] == {"not_liquid"}
    assert not compute(Installation(pressure_bar=1), t_supply_c=100).valid[0]

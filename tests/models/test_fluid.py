import numpy as np
import pytest
from CoolProp.CoolProp import PropsSI

from heatclamp.models import Fluid, Installation
from heatclamp.models.materials.water import Liquid

from cases import PIPE, compute, flags_of, terms_percent, u95_percent


def glycol(kind="propylene", **share):
    return Installation(fluid={"kind": f"{kind}_glycol", **(share or {"mass_percent": 30})})


@pytest.mark.parametrize(
    ("kind", "expected"), [("propylene", [1.09207, 1.10112, 1.10891]), ("ethylene", [1.06583, 1.07801, 1.08913])]
)
def test_the_worked_heat_coefficients(kind, expected):
    point = compute(glycol(kind), t_supply_c=[6, 35, 80], t_return_c=[12, 30, 60]).point
    assert point.heat_coefficient_kwh_m3k == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(("kind", "name"), [("propylene", "MPG"), ("ethylene", "MEG")])
@pytest.mark.parametrize("percent", [10, 35, 60])
def test_against_coolprop(kind, name, percent):
    table, theirs = glycol(kind, mass_percent=percent).fluid_table, f"INCOMP::{name}[{percent / 100}]"
    assert table.lowest_c == pytest.approx(PropsSI("T_freeze", "T", 300, "P", 2e5, theirs) - 273.15, abs=0.3)
    ours = Liquid(np.linspace(table.lowest_c + 0.5, 99.9, 40), table)
    for key, values in {
        "D": ours.density_kg_m3,
        "C": 1000 * ours.heat_capacity_kj_kgk,
        "L": ours.conductivity_w_mk,
        "V": ours.kinematic_viscosity_m2_s * ours.density_kg_m3,
    }.items():
        assert values == pytest.approx(PropsSI(key, "T", ours.t_c + 273.15, "P", 16e5, theirs), rel=1e-5)


def test_the_worked_budget():
    at = {"t_supply_c": 35, "t_return_c": 30}
    terms = terms_percent(glycol(), **at)
    assert terms["concentration"] == pytest.approx(0.44, abs=0.006)
    assert terms["fluid_data"] == pytest.approx(1.7, abs=0.006)
    assert u95_percent(glycol(), **at) == pytest.approx(2 * (1.6**2 - 1 + 1.7**2) ** 0.5, abs=0.02)
    water, brine = (
        compute(installation.replace(pipe=PIPE), t_return_c=35).point.reynolds[0]
        for installation in (Installation(), glycol())
    )
    assert water / brine == pytest.approx(2.5, abs=0.05)


def test_brine_is_valid_down_to_its_freezing_point_and_void_beyond_its_data():
    results = compute(glycol(), t_supply_c=[0, 0, 100.5], t_return_c=[-12.5, -13.5, -5], sound_speed_m_s=1700)
    assert flags_of(results) == [set(), {"fluid_range"}, {"fluid_range"}]  # it freezes at −12.8 °C


def test_a_share_by_volume():
    # ASHRAE's table pairs 30 % of ethylene glycol by mass with 27.7 % by volume.
    assert glycol("ethylene", volume_percent=27.7).fluid.glycol_percent == pytest.approx(30, abs=0.1)


def test_a_makers_table():
    installation = Installation(fluid={"table": [[-20, 1200, 3.0, 9, 0.5], [140, 1040, 3.4, 0.5, 0.6]]})
    power_kw = compute(installation, t_supply_c=140, t_return_c=100).columns["power_kw"]
    assert power_kw == pytest.approx(15 * 1080 * 3.35 * 40 / 3600, rel=1e-6)


def test_a_change_of_the_sound_speed_from_its_baseline_at_the_same_temperature():
    installation = glycol().replace(checks={"sound_speed_baseline": [30, 1650]})
    flags = [
        flags_of(compute(installation, t_return_c=t_c, sound_speed_m_s=m_s))[0]
        for t_c, m_s in ((31, 1600), (31, 1660), (45, 1600))
    ]
    assert flags == [{"sound_speed"}, set(), set()]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"kind": "propylene_glycol"}, "exactly one of mass_percent"),
        ({"kind": "propylene_glycol", "mass_percent": 0.3}, "write 30"),
        ({"kind": "ethylene_glycol", "volume_percent": 59}, "ends at 60"),
        ({"kind": "water", "mass_percent": 30}, "no concentration"),
        ({"table": [[0, 1040, 3800, 5, 0.4], [50, 1020, 3900, 1, 0.5]]}, "3800 is no heat capacity"),
        ({"table": [[0, 1040, 3.8, 5, 0.4]]}, "two or more rows"),
    ],
)
def test_what_is_impossible_is_refused(given, cause):
    with pytest.raises(ValueError, match=cause):
        Fluid(**given)

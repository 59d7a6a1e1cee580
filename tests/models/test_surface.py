from types import SimpleNamespace

import numpy as np
import pytest
from ht.conv_internal import laminar_Q_const, turbulent_Gnielinski

from heatclamp.models import Installation, Pipe, Surface
from heatclamp.models.instruments.surface import film_conductance_w_mk, nusselt, surface_error
from heatclamp.models.materials.water import Water

from cases import PIPE, STANDARD, SURFACE, compute, compute_one, flags_of

FIXED_WATER = SimpleNamespace(conductivity_w_mk=0.67, prandtl=2.2, prandtl_to_two_thirds=2.2 ** (2 / 3))


def error_percent(share, surface=SURFACE):
    return (
        100
        * surface_error(
            PIPE, surface, film_conductance_w_mk(PIPE.reynolds(np.array([15.0 * share]), 5e-7), FIXED_WATER)
        )[0]
    )


@pytest.mark.parametrize(
    ("share", "expected"), [(2, 0.0255), (1, 0.0367), (0.5, 0.0563), (0.1, 0.177), (0.02, 0.906), (0.01, 3.84)]
)
def test_standard_case(share, expected):
    assert float(f"{error_percent(share):.3g}") == expected


def test_standard_case_without_insulation_and_with_poor_paste():
    assert round(error_percent(1, SURFACE.replace(insulation_mm=0)), 3) == 0.192
    assert round(error_percent(1, SURFACE.replace(paste_conductivity_w_mk=1)), 3) == 0.152


@pytest.mark.parametrize(
    ("flow_m3h", "supply_c", "return_c", "power_kw"), [(15, 90.020, 60.011, 515.32), (1.5, 90.088, 60.054, 51.576)]
)
def test_worked_water_temperatures(flow_m3h, supply_c, return_c, power_kw):
    sample = compute_one(STANDARD, flow_m3h=flow_m3h)
    assert sample["t_supply_c"] == pytest.approx(supply_c, abs=5e-4)
    assert sample["t_return_c"] == pytest.approx(return_c, abs=5e-4)
    assert float(f"{sample['power_kw']:.5g}") == power_kw


@pytest.mark.parametrize("t_c", [20.0, 60.0, 130.0])
@pytest.mark.parametrize("reynolds", [1e4, 5e4, 3e5, 1e6])
def test_film_coefficient_against_ht(reynolds, t_c):
    water = Water([t_c])
    # ht has the form of 1976, with Re − 1000 where the later one has Re. That factor apart, they are the same.
    theirs = turbulent_Gnielinski(reynolds, water.prandtl[0], fd=(1.8 * np.log10(reynolds) - 1.5) ** -2)
    assert nusselt(np.array([reynolds]), water)[0] == pytest.approx(theirs * reynolds / (reynolds - 1000), rel=1e-6)


def test_film_coefficient_in_laminar_flow_against_ht():
    assert nusselt(np.array([0.0, 2300.0]), Water([60, 60])) == pytest.approx(laminar_Q_const(), rel=1e-4)


def test_each_side_has_its_own_pipe_and_insulation():
    wide, bare = Pipe(outer_diameter_mm=88.9, wall_mm=3.2, material="Stainless steel"), {"insulation_mm": 0}
    mixed = compute_one(STANDARD.replace(supply_pipe=wide, return_surface=bare))
    assert mixed["t_supply_c"] == compute_one(STANDARD.replace(pipe=wide))["t_supply_c"] > 90.05
    assert mixed["t_return_c"] == compute_one(STANDARD.replace(surface=SURFACE.replace(**bare)))["t_return_c"] > 60.05


def test_a_material_named_for_one_side_beats_the_conductivity_given_for_both():
    both = Installation(pipe=PIPE, surface={"insulation_conductivity_w_mk": 0.1}, return_surface={"insulation": "pur"})
    assert both.supply_side.surface.insulation_w_mk == 0.1
    assert both.return_side.surface.insulation_w_mk == 0.028


def test_one_sensor_may_be_in_the_water():
    sample = compute_one(Installation(pipe=PIPE, supply_surface=SURFACE))
    assert sample["t_supply_c"] == pytest.approx(90.020, abs=5e-4)
    assert sample["t_return_c"] == pytest.approx(60, abs=5e-4)


def test_a_live_ambient_temperature():
    live = STANDARD.replace(surface=SURFACE.replace(ambient_c="room.t1"))
    results = compute(live, t_ambient_c=[25, 90, np.nan, 850])
    assert results.columns["t_supply_c"][:2] == pytest.approx([90.020, 90], abs=5e-4)
    assert flags_of(results)[2:] == [{"not_a_number"}, {"sensor_fault"}]


def test_the_default_paste_is_not_the_published_one():
    assert compute_one(STANDARD.replace(surface=Surface()))["t_supply_c"] > compute_one(STANDARD)["t_supply_c"] + 0.02

import math

import pytest
from GTC import type_b, uncertainty, ureal, value

from heatclamp.models import FlowMeter, Installation, Pipe, Sensor
from heatclamp.models.uncertainty.budget import budget_terms

from cases import PIPE, STANDARD, compute, compute_one, terms_percent, u95_percent

ROOT_3 = math.sqrt(3)
PUBLISHED_AT_5_K = {
    "integration": 0.104,
    "mounting": 0.006,
    "pair_drift": 0.00341,
    "pair_calibration": 0.60,
    "pair_repeatability": 0.50,
    "pair_reproducibility": 0.115,
    "hydraulic": 0.577,
    "area": 0.278,
    "temperature_compensation": 0.058,
    "flow_repeatability": 0.50,
    "flow_reproducibility": 0.289,
}


def test_the_published_reference_case():
    assert terms_percent(t_return_c=85) == pytest.approx(PUBLISHED_AT_5_K | {"flow_damping": 0}, abs=5e-4)
    assert round(u95_percent(t_return_c=85), 2) == 2.35


@pytest.mark.parametrize(
    ("delta_t_k", "straight_run_d", "expected"),
    [(2, 60, 4.282), (5, 60, 2.351), (10, 60, 2.109), (30, 60, 2.031), (5, 20, 3.087), (30, 20, 2.851)],
)
@pytest.mark.parametrize("pipe", [None, PIPE])
def test_worked_operating_points(delta_t_k, straight_run_d, expected, pipe):
    installation = Installation(straight_run_d=straight_run_d, pipe=pipe)
    assert u95_percent(installation, t_return_c=90 - delta_t_k) == pytest.approx(expected, abs=6e-4)


@pytest.mark.parametrize(("delta_t_k", "outside_mm", "wall_mm"), [(5, 51, 2.3), (2, 33.7, 2.6), (40, 114.3, 3.6)])
def test_against_gtc(delta_t_k, outside_mm, wall_mm):
    """The measurement as a model with uncertain inputs, which GTC differentiates by itself."""

    def within(percent):
        return ureal(1, type_b.uniform(percent / 100))

    bore_mm = ureal(outside_mm, type_b.uniform(0.05)) - 2 * ureal(wall_mm, type_b.uniform(0.05))
    flow = bore_mm**2 * within(1) * within(0.1) * ureal(1, 0.005) * within(0.5)
    delta_t = ureal(delta_t_k, 0.03) + ureal(0, max(0.025, 0.005 * delta_t_k))
    power = flow * delta_t * within(0.2) * ureal(1, 6e-5) * ureal(1, 3.41e-5) * within(0.1) * within(0.15)

    installation = Installation(pipe=Pipe(outer_diameter_mm=outside_mm, wall_mm=wall_mm))
    ours = u95_percent(installation, t_return_c=90 - delta_t_k)
    assert ours == pytest.approx(200 * uncertainty(power) / value(power), rel=1e-9)


@pytest.mark.parametrize(
    ("straight_run_d", "half_width"), [(30, 1), (29.9, 2), (20, 2), (15, 3.5), (10, 5), (9, 8), (8, 11), (0, 11)]
)
def test_hydraulic(straight_run_d, half_width):
    assert terms_percent(Installation(straight_run_d=straight_run_d))["hydraulic"] == pytest.approx(half_width / ROOT_3)


# At 60 °C in this pipe, Re is 16,080 for each m³/h.
@pytest.mark.parametrize(
    ("flow_m3h", "half_width"), [(0.1, 20), (0.13, 20), (0.24, 20), (0.26, 2), (0.6, 2), (0.63, 0)]
)
def test_profile(flow_m3h, half_width):
    assert terms_percent(Installation(pipe=PIPE), flow_m3h=flow_m3h)["profile"] == pytest.approx(half_width / ROOT_3)


def test_mounting_grows_with_each_sides_correction():
    # The worked case at 1.5 m³/h: 90.088 and 60.054 °C.
    expected_percent = 30 * math.hypot(0.088, 0.054) / 30.034 / ROOT_3
    assert terms_percent(STANDARD, flow_m3h=1.5)["mounting"] == pytest.approx(expected_percent, rel=0.01)
    slow = compute_one(STANDARD, flow_m3h=0.3)
    whole_k = math.hypot(slow["t_supply_c"] - 90, slow["t_return_c"] - 60)
    assert terms_percent(STANDARD, flow_m3h=0.3)["mounting"] == pytest.approx(
        100 * whole_k / slow["delta_t_k"] / ROOT_3
    )


@pytest.mark.parametrize(
    ("return_c", "contact_percent", "u_k", "expected_percent"),
    [(85, 0.15, 0.0812, 4), (60, 0.15, 0.0682, 2.06), (85, 0, 0.0121, 2.4)],
)
def test_the_worked_values_of_mounting_with_contact(return_c, contact_percent, u_k, expected_percent):
    pipe, surface = {"outer_diameter_mm": 60.3, "wall_mm": 2.9}, {"ambient_c": 22, "contact_percent": contact_percent}
    results = compute(installation := Installation(pipe=pipe, surface=surface), t_return_c=return_c)
    assert results.contributions_kw[1, 0] / results.point.kw_per_k[0] == pytest.approx(u_k, abs=6e-5)
    assert u95_percent(installation, t_return_c=return_c) == pytest.approx(expected_percent, abs=0.02)


def test_zero_stability_and_resolution():
    coarse = Sensor(step_k=0.1)
    installation = Installation(
        pipe=PIPE, supply_sensor=coarse, return_sensor=coarse, flow_meter=FlowMeter(zero_stability_m_s=0.01)
    )
    terms = terms_percent(installation, t_return_c=85)
    assert terms["zero_stability"] == pytest.approx(100 * 0.01 / 2.4641 / ROOT_3, rel=1e-4)  # 15 m³/h is 2.4641 m/s
    assert terms["resolution"] == pytest.approx(100 * 0.1 / math.sqrt(6) / 5)


@pytest.mark.parametrize(
    ("stated", "u_percent"),
    [
        ({"percent": 0.4}, 0.4),
        ({"percent": 0.4, "k": 2}, 0.2),
        ({"percent": 0.6, "distribution": "rectangular"}, 0.6 / ROOT_3),
        ({"percent": 0.6, "distribution": "Triangular"}, 0.6 / math.sqrt(6)),
        ({"percent": 0.6, "distribution": "U-shaped"}, 0.6 / math.sqrt(2)),
        ({"kelvin": 0.15}, 0.5),
        ({"flow_m3h": 0.15}, 1.0),
        ({"percent": 0.2, "kelvin": 0.15}, 0.5),
    ],
)
def test_every_term_can_be_restated_and_more_added(stated, u_percent):
    names = [term.name for term in budget_terms(STANDARD) if not term.source.needs_time]
    assert len(names) == 16
    restated = Installation(
        pipe=PIPE, flow_meter={"damping_s": 0}, budget=dict.fromkeys(names, stated) | {"extra": {"glycol": stated}}
    )
    assert terms_percent(restated) == pytest.approx(dict.fromkeys([*names, "glycol"], u_percent))
    assert {term.size.origin for term in budget_terms(restated)} == {"site"}


def test_a_term_can_be_turned_off():
    installation = Installation(budget={"hydraulic": {"percent": 0}})
    assert u95_percent(installation, t_return_c=85) == pytest.approx(2 * math.sqrt(1.1755**2 - 1 / 3), abs=1e-3)


def test_no_flow_and_no_temperature_difference_stay_finite():
    columns = compute(Installation(), flow_m3h=[0, 15], t_supply_c=[90, 60]).columns
    assert columns["power_kw"].tolist() == [0, 0]
    # Only the terms in kelvin remain: 0.03 and 0.025 K, at 17.1 kW/K.
    assert columns["power_u95_kw"] == pytest.approx([0, 2 * math.hypot(0.03, 0.025) * 17.13], rel=1e-3)

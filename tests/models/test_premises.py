import math

import numpy as np
import pytest

from heatclamp.models import InPlace, Installation
from heatclamp.models.assessment.premises import Premises, unstated_premises
from heatclamp.models.instruments.bayesian_update import GaussianEstimate, LinearMeasurement, update_estimate
from heatclamp.models.instruments.in_place import (
    RegisterIntervals,
    add_reference_error,
    fit_registers,
    reference_meter_u,
)

from cases import STANDARD, terms_percent, u95_percent

CLASS_B = {"supply_sensor": {"tolerance": "b"}, "return_sensor": {"tolerance": "Class B"}}
UNCALIBRATED = Installation(**CLASS_B, flow_meter={"accuracy_percent": 2})
ALL_PREMISES = [
    "supply_sensor.tolerance",
    "return_sensor.tolerance",
    "flow_meter.accuracy_percent",
    "surface.contact_percent",
]
ALL_PREMISES += ["straight_run_d", "pipe.wall_tolerance_mm", "pipe.inside", "flow_meter.zero_stability_m_s"]


def test_the_worked_values_for_instruments_off_the_shelf():
    assert terms_percent(UNCALIBRATED)["pair_calibration"] * 30 / 100 == pytest.approx(0.555, abs=6e-4)
    assert u95_percent(UNCALIBRATED) == pytest.approx(4.8, abs=0.04)
    caution = Premises(Installation(straight_run_d=60)).caution((15, 90, 60))
    assert caution.u95_percent == pytest.approx(4.8, abs=0.006)


def test_a_common_zero_leaves_only_the_slopes():
    zeroed = UNCALIBRATED.replace(supply_sensor={"tolerance": "B", "zeroed_at_c": 60, "zeroed_u_k": 0.02})
    assert terms_percent(zeroed)["pair_calibration"] * 30 / 100 == pytest.approx(math.hypot(0.02, 0.15 / math.sqrt(3)))


@pytest.mark.parametrize(
    ("changes", "stated"),
    [
        ({}, []),
        ({"straight_run_d": 60}, ALL_PREMISES[4:5]),
        ({"surface": {"contact_percent": 0.99}}, []),
        ({"surface": {"contact_percent": 1}}, ALL_PREMISES[3:4]),
        ({"surface": {"loss_percent": 3, "loss_u_percent": 0.2}}, ALL_PREMISES[3:4]),
        (
            {"supply_sensor": {"certificate": "7"}, "flow_meter": {"certificate": "8"}},
            [ALL_PREMISES[0], ALL_PREMISES[2]],
        ),
        (
            {"budget": {"pair_calibration": {"kelvin": 0.1}, "area": {"percent": 1}}},
            [*ALL_PREMISES[:2], ALL_PREMISES[5]],
        ),
        ({"budget": {"extra": {"flow_calibration": {"percent": 1}}}}, ALL_PREMISES[2:3]),
        ({"surface": {"mounting": "foil"}, "pipe": STANDARD.pipe.replace(wall_tolerance_mm=0.05)}, ALL_PREMISES[3:6:2]),
        ({"pipe": STANDARD.pipe.replace(inside="Clean"), "flow_meter": {"zero_stability_m_s": 0}}, ALL_PREMISES[6:]),
        ({"pipe": STANDARD.pipe.replace(material="copper")}, ["pipe.inside"]),
        ({"pipe": STANDARD.pipe.replace(material="cast_iron")}, []),
        (
            {"in_place": {"flow_gain": 1, "delta_t_offset_k": 0, "gain_u_percent": 1, "offset_u_k": 0}},
            ALL_PREMISES[:3] + ALL_PREMISES[4:7],
        ),
    ],
)
def test_what_counts_as_stating(changes, stated):
    assert [premise.key for premise in unstated_premises(STANDARD.replace(**changes))] == [
        key for key in ALL_PREMISES if key not in stated
    ]


def test_the_worked_fit():
    heat_kwh, kwh_per_k = np.array([1000.0, 2000, 3000, 4000]), np.full(4, 100.0)
    data = RegisterIntervals(
        heat_kwh, kwh_per_k, kwh_per_k, 1.02 * (heat_kwh + 0.1 * kwh_per_k), None, np.ones(4, bool)
    )
    fit = fit_registers(data, step_kwh=1).gain_and_offset
    assert fit.x == pytest.approx([0.02, 0.102])
    assert fit.u == pytest.approx([0.003085, 0.0519], rel=1e-3)
    assert fit.correlation(0, 1) == pytest.approx(-0.873, abs=6e-4)


def updated_estimate(measured, ours, reference):
    """Gain and offset alone, as for sensors in the water."""
    evidence = LinearMeasurement(np.eye(2, 4), np.array(measured), np.zeros((2, 2)))
    return update_estimate(
        GaussianEstimate.from_independent([0] * 4, [*ours, 0, 0]), add_reference_error(evidence, reference)
    )[0]


def test_the_worked_weighing():
    assert reference_meter_u(2.04, 30, has_volume=False) == pytest.approx((0.0125, 0.055), rel=6e-3)
    assert reference_meter_u(2.04, 30, has_volume=True) == pytest.approx((0.0118, 0.134), rel=6e-3)
    estimate = updated_estimate([0.02, 0], (0.0065, 0.03), (0.0125, 0.055))
    assert [estimate.x[0], *estimate.u[:2]] == pytest.approx([0.00426, 0.00577, 0.0263], rel=2e-3)


@pytest.mark.parametrize(
    ("ours", "reference", "scatter_percent", "expected_percent"),
    [
        ((0.0065, 0.03), (0.0118, 0.134), None, 1.93),
        ((0.0132, 0.555), (0.0118, 0.134), None, 2.50),
        ((0.0132, 0.555), (0.0015, 0.01), None, 1.58),
        ((0.0132, 0.555), (0.0015, 0.01), 0.2, 0.82),
    ],
)
def test_the_worked_u_after_a_calibration_in_place(ours, reference, scatter_percent, expected_percent):
    installation = UNCALIBRATED.replace(
        in_place=InPlace.of(updated_estimate([0, 0], ours, reference), scatter_percent=scatter_percent)
    )
    assert u95_percent(installation) == pytest.approx(expected_percent, abs=0.02)

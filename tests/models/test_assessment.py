import math

import pytest

from heatclamp.models import Installation, Sensor
from heatclamp.models.assessment.load_case import REFERENCE_INSTALLATION, Assessment
from heatclamp.models.assessment.monte_carlo import run_monte_carlo
from heatclamp.models.rounding import format_with_u95

from cases import PIPE

COARSE = Sensor(step_k=0.1)


def test_the_reference_case():
    case = Assessment()
    assert case.power_kw == pytest.approx(84.7965, abs=6e-4)
    assert case.percent(case.u95_kw) == pytest.approx(2.351, abs=6e-4)
    assert sum(line.share for line in case.lines) == pytest.approx(1)


def test_monte_carlo_agrees_in_the_reference_case():
    case = Assessment()
    spread = run_monte_carlo(case, 200_000, seed=1)
    assert spread.u95_kw == pytest.approx(case.u95_kw, rel=0.03)
    assert spread.mean_kw == pytest.approx(84.7965, rel=0.005)
    assert spread.u_kw == pytest.approx(84.7965 * 0.011755, rel=0.005)
    assert (
        run_monte_carlo(case, 2000, seed=1)
        == run_monte_carlo(case, 2000, seed=1)
        != run_monte_carlo(case, 2000, seed=2)
    )


@pytest.mark.parametrize(
    ("distribution", "half_width_of_95_percent"),
    [
        ("normal", 2),
        ("rectangular", 0.9545),
        ("triangular", 1 - math.sqrt(0.0455)),
        ("u_shaped", math.sin(0.9545 * math.pi / 2)),
    ],
)
def test_monte_carlo_shows_the_shape_of_a_dominant_term(distribution, half_width_of_95_percent):
    off = {line.term.name: {"percent": 0} for line in Assessment().lines}
    case = Assessment(Installation(budget=off | {"hydraulic": {"percent": 10, "distribution": distribution}}))
    assert case.percent(run_monte_carlo(case, 100_000).u95_kw) == pytest.approx(10 * half_width_of_95_percent, rel=0.01)


def test_monte_carlo_draws_the_survey_and_the_steps_themselves():
    rough = PIPE.replace(wall_tolerance_mm=0.3, diameter_tolerance_mm=0.5)
    case = Assessment(Installation(pipe=rough, supply_sensor=COARSE, return_sensor=COARSE), 15, 90, 87)
    assert run_monte_carlo(case, 100_000).u_kw == pytest.approx(case.u95_kw / 2, rel=0.01)


@pytest.mark.parametrize(
    ("case", "word"),
    [
        (Assessment(), "Calibrate the sensor pair"),
        (Assessment(t_return_c=60), "second path"),
        (Assessment(REFERENCE_INSTALLATION.replace(straight_run_d=20)), "30 D"),
        (Assessment(REFERENCE_INSTALLATION.replace(supply_sensor=COARSE, return_sensor=COARSE)), "finer resolution"),
        (Assessment(REFERENCE_INSTALLATION.replace(pipe=PIPE.replace(wall_tolerance_mm=0.4))), "Survey"),
        (
            Assessment(REFERENCE_INSTALLATION.replace(surface={"insulation_mm": 0, "paste_conductivity_w_mk": 0.1})),
            "Insulate",
        ),
        (Assessment(flow_m3h=0.15), "narrower pipe"),
        (Assessment(REFERENCE_INSTALLATION.replace(budget={"extra": {"glycol": {"percent": 3}}})), "glycol"),
    ],
)
def test_the_best_improvement(case, word):
    assert word in next(
        improvement.change for improvement in case.improvements() if "in place" not in improvement.change
    )


def test_an_improvement_says_by_how_much():
    assert Assessment(REFERENCE_INSTALLATION.replace(straight_run_d=20), is_published=True).improvements()[
        0
    ].u95_percent == pytest.approx(2.351, abs=6e-4)


@pytest.mark.parametrize(
    ("value", "u95", "text"),
    [
        (599.977, 12.3, "600 ± 12"),
        (84.7965, 1.9935, "84.8 ± 2.0"),
        (128_437.2, 2609, "128400 ± 2600"),
        (1.23456, 0.0996, "1.23 ± 0.10"),
        (-0.001, 1.3, "0.0 ± 1.3"),
        (0, 0, "0"),
    ],
)
def test_rounding_as_the_gum_asks(value, u95, text):
    assert format_with_u95(value, u95) == text

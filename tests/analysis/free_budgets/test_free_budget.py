import subprocess
import sys

import pytest

from heatclamp.analysis.free_budgets import evaluate_budget_file
from heatclamp.common.errors import InputError

from prerequisites import ROOT
from sites import heatclamp

EXAMPLES = ROOT / "examples/calibration"
TWO_INPUTS = "a = { value = 3, u = 0.3 }\nb = { value = 4, u = 0.4 }"


@pytest.fixture
def evaluate(tmp_path):
    def of(inputs, results, more=""):
        (tmp_path / "budget.toml").write_text(f"[inputs]\n{inputs}\n[results]\n{results}\n{more}")
        return evaluate_budget_file(tmp_path / "budget.toml")

    return of


def correlations(**pairs):
    return "".join(f'[[correlations]]\nbetween = ["{pair[0]}", "{pair[1]}"]\nr = {r}\n' for pair, r in pairs.items())


def test_the_chained_voltages():
    results = evaluate_budget_file(EXAMPLES / "chained_voltages.toml")["results"].values()
    assert [float(f"{result['u'] / result['value']:.3g}") for result in results] == [70.8e-6, 117e-6, 600e-6, 8.19e-3]
    assert "V_1mV = 0.001000 ± 0.000016 V" in heatclamp("budget", EXAMPLES / "chained_voltages.toml").stdout


def test_the_pitot_tube():
    budget = evaluate_budget_file(EXAMPLES / "pitot.toml")
    assert budget["results"]["rho"]["value"] == pytest.approx(1.19880, abs=5e-5)
    assert budget["value"] == pytest.approx(10.0050, abs=5e-5)
    assert round(budget["u95_percent"] / 2, 2) == 0.46
    assert {term["name"]: term["sensitivity"] for term in budget["terms"]}["xi"] == pytest.approx(budget["value"] / 2)


@pytest.mark.parametrize(
    ("stated", "u", "dof", "k"),
    [
        ("value = 10, expanded = 0.6, k = 3", 0.2, None, 2),
        ("value = 10, half_width = 0.03, relative = true", 0.3 / 3**0.5, None, 2),
        ('value = 10, half_width = 0.6, distribution = "Triangular"', 0.6 / 6**0.5, None, 2),
        ("readings = [8, 9, 10, 11, 12]", 0.5**0.5, 4, 2.87),  # the GUM's table G.2
        ('readings = [8, 9, 10, 11, 12], of = "single"', 2.5**0.5, 4, 2.87),
        ("value = 10", 0, None, 2),
    ],
)
def test_kinds_of_input(evaluate, stated, u, dof, k):
    result = evaluate(f"x = {{ {stated} }}", 'y = "x"')
    assert result["value"] == pytest.approx(10)
    assert result["u"] == pytest.approx(u)
    assert result["dof"] == pytest.approx(dof)
    assert result["k"] == pytest.approx(k, abs=0.005)


def test_effective_degrees_of_freedom(evaluate):
    """The GUM's example G.4.1."""
    inputs = "a = { value = 1, u = 0.0025, dof = 9 }\nb = { value = 1, u = 0.0057, dof = 4 }\n"
    inputs += "c = { value = 1, u = 0.0082, dof = 14 }"
    result = evaluate(inputs, 'y = "a * b * c"')
    assert result["u"] == pytest.approx(0.0103, rel=2e-3)
    assert result["dof"] == pytest.approx(19.0, rel=2e-3)


@pytest.mark.parametrize(("r", "u"), [(0, 0.5), (1, 0.7), (-1, 0.1), (0.5, 0.37**0.5)])
def test_stated_correlation(evaluate, r, u):
    result = evaluate(TWO_INPUTS, 'y = "a + b"', correlations(ab=r))
    assert result["u"] == pytest.approx(u)
    assert sum(term["share"] for term in result["terms"]) == pytest.approx(1)


def test_reuse_correlates_and_order_does_not_matter(evaluate):
    results = evaluate(TWO_INPUTS, 'z = "y - a"\ny = "a + b"\nc = "2^-1 * pi"')["results"]
    assert results["z"]["u"] == pytest.approx(0.4)
    assert results["c"]["value"] == pytest.approx(1.5707963)
    assert results["c"]["u95"] == pytest.approx(0)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("a + c", "c is no input or result"),
        ("a + y", "depends on itself (y → y)"),
        ("open('x', 'w')", "may hold only"),
        ("a.x", "may hold only"),
        ("[a][0]", "may hold only"),
        ("(lambda: 1)()", "may hold only"),
        ("sqrt(x=a)", "may hold only"),
        ("a if b else a", "may hold only"),
        ("1j", "may hold only"),
        ("1,5 * a", "may hold only"),
        ("a # + b", "cannot be read"),
        ("(" * 900 + "a" + ")" * 900, "cannot be read"),
        ("-" * 500 + "a", "more than 100 deep"),
        ("a+" * 1500 + "a", "longer than 2000"),
        ("9^9^9^9", "no finite real value"),
        ("a / (b - b)", "no finite real value"),
        ("sqrt(-a)", "no finite real value"),
        ("(-a)^0.5", "no finite real value"),
        ("exp(a * 1e5)", "no finite real value"),
    ],
    ids=lambda text: text[:20],
)
def test_a_formula_is_arithmetic_only(evaluate, formula, expected):
    with pytest.raises(InputError, match=r"budget\.toml: results\.y: ") as refusal:
        evaluate(TWO_INPUTS, f'y = "{formula}"')
    assert expected in str(refusal.value)


@pytest.mark.parametrize(
    ("inputs", "more", "expected"),
    [
        (
            TWO_INPUTS + "\nc = { value = 1, u = 1 }",
            correlations(ab=0.9, bc=0.9, ac=-0.9),
            "not positive semi-definite",
        ),
        (TWO_INPUTS, correlations(ab=1.5), "correlations.1.r: must be less than or equal to 1"),
        (TWO_INPUTS, correlations(ax=0.5), "correlations.1.between: there is no input x"),
        (TWO_INPUTS, correlations(ab=0.5, ba=0.4), "correlations.2.between"),
        (TWO_INPUTS + "\nc = { readings = [1, 2] }", correlations(ac=0.5), "give both the same dof"),
        ("a = { value = 1, u = -1 }", "", "inputs.a.u: must be greater"),
        ("a = { value = 1, u = 1, half_width = 1 }", "", "inputs.a: has both"),
        ("a = { value = 1, u = 1, k = 2 }", "", "inputs.a: k belongs with expanded"),
        ("a = { readings = [1] }", "", "inputs.a.readings"),
        (TWO_INPUTS + "\nlambda = { value = 1 }", "", "inputs.lambda: a formula cannot use this name"),
    ],
)
def test_bad_budgets(evaluate, inputs, more, expected):
    with pytest.raises(InputError) as refusal:
        evaluate(inputs, 'y = "a"', more)
    assert expected in str(refusal.value)


def test_without_gtc_it_says_how_to_install_it():
    script = "import sys; sys.modules['GTC'] = None; from heatclamp.cli.main import main; main()"
    process = subprocess.run(
        [sys.executable, "-c", script, "budget", EXAMPLES / "pitot.toml"], capture_output=True, text=True
    )
    assert process.returncode == 1
    assert "'.[lab]'" in process.stderr
    assert process.stderr.count("\n") == 1

"""Evaluation of a budget file with GTC, which carries every input's influence through the arithmetic."""

import math
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
from pydantic import ValidationError

from ...common.errors import Failure, InputError
from ...common.toml_files import explain_validation_error, read_toml, suggest_choices
from ...models.assessment.monte_carlo import COVERAGE_PROBABILITY
from .budget_file import BudgetFile
from .formula import CONSTANTS, FUNCTIONS, Formula

try:
    import GTC
except ImportError:
    raise Failure(
        "budget files need GTC; in heatclamp's checkout, run: pip install -c constraints.txt '.[lab]'"
    ) from None

_COVERAGE_PERCENT: Any = 100 * COVERAGE_PROBABILITY


class InputShare(TypedDict):
    """One input's line in the budget of a result."""

    name: str
    u_percent: float | None
    share: float
    u: float
    distribution: str
    value: float
    input_u: float
    sensitivity: float
    dof: float | None


class EvaluatedResult(TypedDict):
    """One result with its uncertainty and its budget, as `--json` prints it."""

    name: str
    value: float
    unit: str
    u: float
    dof: float | None
    k: float
    u95: float
    u95_percent: float | None
    terms: list[InputShare]


class EvaluatedFile(EvaluatedResult):
    """All results of a file under `results`, with the last one repeated at the top level."""

    title: str
    results: dict[str, EvaluatedResult]


def evaluate_budget_file(path: Path) -> EvaluatedFile:
    """Read a budget file and evaluate all its results. Raise InputError if it is invalid."""
    try:
        file = BudgetFile.model_validate(read_toml(path))
    except ValidationError as error:
        raise explain_validation_error(path, BudgetFile, error) from None
    try:
        correlation = _correlation_matrix(file)
        inputs = _uncertain_inputs(file, correlation)
        values = _evaluate_formulas(file, inputs)
        results = {name: _describe_result(file, name, values[name], inputs, correlation) for name in file.results}
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return EvaluatedFile(**results[next(reversed(results))], title=file.title, results=results)


def _correlation_matrix(file: BudgetFile) -> np.ndarray:
    """Return the inputs' correlation matrix, after checking that the stated coefficients are possible."""
    position = {name: index for index, name in enumerate(file.inputs)}
    matrix = np.eye(len(file.inputs))
    used_pairs = {frozenset([name]) for name in position}  # so that an input paired with itself is refused too
    for number, correlation in enumerate(file.correlations, 1):
        for name in correlation.between:
            if name not in position:
                raise InputError(
                    f"correlations.{number}.between: there is no input {name}; {suggest_choices(name, position)}"
                )
        if frozenset(correlation.between) in used_pairs:
            raise InputError(f"correlations.{number}.between: name two different inputs, and each pair only once")
        used_pairs.add(frozenset(correlation.between))
        first, second = (position[name] for name in correlation.between)
        matrix[first, second] = matrix[second, first] = correlation.r
    if np.linalg.eigvalsh(matrix)[0] < -1e-9:
        raise InputError(
            "correlations: no inputs can be correlated like this (not positive semi-definite); check each r"
        )
    return matrix


def _uncertain_inputs(file: BudgetFile, correlation: np.ndarray) -> dict[str, Any]:
    """Return the inputs as GTC's uncertain numbers, with their correlations set."""
    names = list(file.inputs)
    estimates = [quantity.estimate() for quantity in file.inputs.values()]
    is_uncertain = np.array([u > 0 for _, u, _ in estimates])
    pairs = np.argwhere(np.triu(correlation, 1) * np.outer(is_uncertain, is_uncertain)).tolist()
    inputs = {name: GTC.ureal(*estimate) for name, estimate in zip(names, estimates, strict=True)}
    # GTC takes correlated inputs as one ensemble with common degrees of freedom.
    for first, second in pairs:
        if estimates[first][2] != estimates[second][2]:
            raise InputError(
                f"correlations: {names[first]} and {names[second]} differ in their degrees of freedom; "
                "give both the same dof"
            )
    linked = sorted({index for pair in pairs for index in pair})
    for dof in {estimates[index][2] for index in linked}:
        group = [index for index in linked if estimates[index][2] == dof]
        members = GTC.multiple_ureal([estimates[i][0] for i in group], [estimates[i][1] for i in group], dof)
        inputs.update(zip((names[index] for index in group), members, strict=True))
    for first, second in pairs:
        GTC.set_correlation(float(correlation[first, second]), inputs[names[first]], inputs[names[second]])
    return inputs


def _evaluate_formulas(file: BudgetFile, inputs: dict[str, Any]) -> dict[str, Any]:
    """Evaluate the formulas in the order of their dependencies. Return all values by name, the inputs included."""
    formulas: dict[str, Formula] = {}
    values: dict[str, Any] = CONSTANTS | inputs
    for name, measurand in file.results.items():
        if name in inputs:
            raise InputError(f"results.{name}: an input has that name too; rename one")
        try:
            formulas[name] = Formula(measurand.formula)
        except ValueError as error:
            raise InputError(f"results.{name}: the formula {error}") from None
        for used in formulas[name].names:
            if used not in values and used not in file.results:
                raise InputError(
                    f"results.{name}: {used} is no input or result; {suggest_choices(used, [*inputs, *file.results])}"
                )
    try:
        order = list(
            TopologicalSorter(
                {name: set(formula.names) & set(formulas) for name, formula in formulas.items()}
            ).static_order()
        )
    except CycleError as error:
        raise InputError(
            f"results.{error.args[1][0]}: depends on itself ({' → '.join(error.args[1])}); break the cycle"
        ) from None
    functions = {name: getattr(GTC, "magnitude" if name == "abs" else name) for name in FUNCTIONS}
    for name in order:
        try:
            values[name] = formulas[name].evaluate(values, functions)
            if not (math.isfinite(GTC.value(values[name])) and math.isfinite(GTC.uncertainty(values[name]) ** 2)):
                raise ValueError
        except (ArithmeticError, ValueError, TypeError, AssertionError):
            raise InputError(
                f"results.{name}: has no finite real value or slope here; "
                "look for a division by 0, or a root or logarithm of 0 or less"
            ) from None
    return values


def _describe_result(
    file: BudgetFile, name: str, result: Any, inputs: dict[str, Any], correlation: np.ndarray
) -> EvaluatedResult:
    """Return a result with its expanded uncertainty, and each input's contribution to it."""
    value, u = float(GTC.value(result)), float(GTC.uncertainty(result))
    try:
        dof = float(GTC.dof(result)) if u else math.inf
    except ArithmeticError:
        raise InputError(f"results.{name}: its uncertainty is too large or small to handle; change the units") from None
    k = file.k or (float(GTC.reporting.k_factor(dof, _COVERAGE_PERCENT)) if 1 <= dof < 1e5 else 2.0)
    components = np.array(
        [float(GTC.reporting.u_component(result, quantity)) if u else 0.0 for quantity in inputs.values()]
    )
    # With correlation, each input also gets half of what it adds together with others, so a share can be negative.
    shares = components * (correlation @ components) / u**2 if u**2 else 0 * components

    def percent(amount: float) -> float | None:
        return 100 * amount / abs(value) if abs(value) > 1e-200 else None

    terms: list[InputShare] = [
        {
            "name": key,
            "u_percent": percent(abs(component)),
            "share": share,
            "u": abs(component),
            "distribution": file.inputs[key].distribution_name,
            "value": quantity.x,
            "input_u": quantity.u,
            "sensitivity": component / quantity.u,
            "dof": quantity.df if math.isfinite(quantity.df) else None,
        }
        for (key, quantity), component, share in zip(inputs.items(), components.tolist(), shares.tolist(), strict=True)
        if component
    ]
    return {
        "name": name,
        "value": value,
        "unit": file.results[name].unit,
        "u": u,
        "dof": dof if math.isfinite(dof) else None,
        "k": k,
        "u95": k * u,
        "u95_percent": percent(k * u),
        "terms": terms,
    }

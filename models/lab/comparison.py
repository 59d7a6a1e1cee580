"""The evaluation of a comparison at one point: a weighted mean, and the consistent set of results behind it."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

ConsistencyRule = Literal["chi2", "en"]


class ParticipantResult(NamedTuple):
    """One participant's value, with its expanded uncertainty."""

    value: float
    u95: float


@dataclass(frozen=True)
class ComparisonEvaluation:
    """The reference value of a comparison, and how each result agrees with it.

    The field names are those of `compare --json`.
    """

    reference: float
    reference_u95: float
    chi2: float  # of the results that remain
    chi2_limit: float
    excluded: list[str]  # in the order of their exclusion
    en: dict[str, float]
    consistent: bool  # false if even the last two disagree


def evaluate_comparison(results: dict[str, ParticipantResult], rule: ConsistencyRule) -> ComparisonEvaluation:
    """Drop the worst result, one at a time, until the rest agree. It needs two results or more.

    The rule `chi2` (Cox's procedure A) drops while χ² exceeds its 95 % point, and `en` while any |En| exceeds 1.
    """
    remaining, excluded = dict(results), []
    while True:
        weights = {name: result.u95**-2 for name, result in remaining.items()}
        total_weight = math.fsum(weights.values())
        reference = math.fsum(weight * remaining[name].value for name, weight in weights.items()) / total_weight
        chi2 = {name: 4 * weight * (remaining[name].value - reference) ** 2 for name, weight in weights.items()}
        en = {}
        for name, (value, u95) in results.items():
            if name in remaining:
                # Equal to (x − x_ref)/√(U² − U_ref²), without the loss of digits when one result dominates.
                others = {other: weight for other, weight in weights.items() if other != name}
                others_weight = math.fsum(others.values())
                mean = math.fsum(weight * remaining[other].value for other, weight in others.items()) / others_weight
                en[name] = (value - mean) / math.sqrt(u95**2 + 1 / others_weight)
            else:
                en[name] = (value - reference) / math.sqrt(u95**2 + 1 / total_weight)
        limit = chi2_95(len(remaining) - 1)
        badness = chi2 if rule == "chi2" else {name: abs(en[name]) for name in remaining}
        consistent = sum(chi2.values()) <= limit if rule == "chi2" else max(badness.values()) <= 1
        if consistent or len(remaining) == 2:
            return ComparisonEvaluation(
                reference, total_weight**-0.5, sum(chi2.values()), limit, excluded, en, consistent
            )
        excluded.append(max(badness, key=lambda name: badness[name]))
        del remaining[excluded[-1]]


def chi2_95(degrees: int) -> float:
    """Return the 95 % point of χ², by bisection on the series of the incomplete gamma function."""

    def probability(x: float) -> float:
        shape, half = degrees / 2, x / 2
        term = total = math.exp(shape * math.log(half) - half - math.lgamma(shape + 1))
        while term > 1e-17 * total:
            shape += 1
            term *= half / shape
            total += term
        return total

    low, high = float(degrees), degrees + 5 * math.sqrt(2 * degrees)
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if probability(middle) < 0.95 else (low, middle)
    return low

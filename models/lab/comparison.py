"""Evaluating a comparison at one point: a weighted mean, and the consistent set of results behind it."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

Rule = Literal["chi2", "en"]


class Result(NamedTuple):
    value: float
    u95: float


@dataclass(frozen=True)
class Evaluation:
    """The field names are those of `compare --json`."""

    reference: float
    reference_u95: float
    chi2: float  # of the results that remain
    chi2_limit: float
    excluded: list[str]  # in the order of their exclusion
    en: dict[str, float]
    consistent: bool  # false if even the last two disagree


def evaluate(results: dict[str, Result], rule: Rule) -> Evaluation:
    """Drop the worst result, one at a time, until the rest agree. Needs two results or more.

    chi2 (Cox's procedure A): while χ² exceeds its 95 % point. en: while any |En| exceeds 1.
    """
    kept, excluded = dict(results), []
    while True:
        weights = {name: result.u95**-2 for name, result in kept.items()}
        total = math.fsum(weights.values())
        reference = math.fsum(weight * kept[name].value for name, weight in weights.items()) / total
        chi2 = {name: 4 * weight * (kept[name].value - reference) ** 2 for name, weight in weights.items()}
        en = {}
        for name, (value, u95) in results.items():
            if name in kept:
                # Equal to (x − x_ref)/√(U² − U_ref²), without the loss of digits when one result dominates.
                others = {other: weight for other, weight in weights.items() if other != name}
                rest = math.fsum(others.values())
                mean = math.fsum(weight * kept[other].value for other, weight in others.items()) / rest
                en[name] = (value - mean) / math.sqrt(u95**2 + 1 / rest)
            else:
                en[name] = (value - reference) / math.sqrt(u95**2 + 1 / total)
        limit = chi2_95(len(kept) - 1)
        badness = chi2 if rule == "chi2" else {name: abs(en[name]) for name in kept}
        consistent = sum(chi2.values()) <= limit if rule == "chi2" else max(badness.values()) <= 1
        if consistent or len(kept) == 2:
            return Evaluation(reference, total**-0.5, sum(chi2.values()), limit, excluded, en, consistent)
        excluded.append(max(badness, key=lambda name: badness[name]))
        del kept[excluded[-1]]


def chi2_95(degrees: int) -> float:
    """The 95 % point of χ², by bisection on the series of the incomplete gamma function."""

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

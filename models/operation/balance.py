"""Sums and differences of points, Y = Σ c_i·E_i, with their uncertainty.

    u²(Y) = Σ_j Σ_i Σ_k r_jik·(c_i·S_ij)·(c_k·S_kj) + Σ_i c_i²·Q_i

S_ij is point i's sum of term j, and Q_i its variance from sampling. r is 1 for i = k. How far an error is shared
between two points is our assumption, and stands in `shared` of each term's `ErrorSource`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..integration.totals import COUNTER_STEP_TERM, Totals
from ..spec import Floats
from ..uncertainty import flow_terms
from ..uncertainty.budget import COVERAGE_FACTOR, SOURCES
from ..uncertainty.term import ErrorSource

WITHOUT_TERMS = "without_terms"  # in a budget, the part from hours whose terms are not known
_SAME_MAKE_CORRELATION = 0.5
_SOURCES = {source.name: source for source in (*SOURCES, flow_terms.COUNTER)}


class Kit(NamedTuple):
    """The instruments and the fluid of a point, which tell what errors it shares with another point."""

    flow_meter_make: str = ""  # empty if it is not known
    fluid: str = ""
    flow_channel: str = ""  # these three are names within its site
    supply_channel: str = ""
    return_channel: str = ""


class BalanceItem(NamedTuple):
    """What one point has measured with one kit, and its coefficient in the balance.

    If a point is named more than once, its coefficients must be added up beforehand.
    """

    site: str
    point: str
    coefficient: float
    kit: Kit
    totals: Totals
    without_terms_u95_kwh: float = 0.0  # the sum of U over the hours whose terms are not known


class BalanceSum(NamedTuple):
    """The result of a balance, with its uncertainty."""

    kwh: float  # cooling counts as negative
    u95_kwh: float
    budget_kwh: dict[str, float]  # the standard uncertainty from each term, the largest first


def sum_balance(items: Sequence[BalanceItem]) -> BalanceSum:
    """Return the sum of the items' energies times their coefficients, with the errors that they share."""
    kwh = sum(item.coefficient * (item.totals.heat_kwh - item.totals.cooling_kwh) for item in items)
    coefficients = np.array([item.coefficient for item in items])
    correlations = _Correlations(items)
    variances_kwh2 = {}
    for term in dict.fromkeys(term for item in items for term in item.totals.terms):
        sums_kwh = coefficients * [_signed_sum_kwh(item.totals, term) for item in items]
        # Neither 0 nor 1 is safe for both sums and differences, so an r that is not known takes the larger result.
        variances_kwh2[term] = max(float(sums_kwh @ r @ sums_kwh) for r in correlations.bounds(_SOURCES.get(term)))
    sampling_kwh2 = [max(item.totals.heat_sampling_kwh2 + item.totals.cooling_sampling_kwh2, 0) for item in items]
    variances_kwh2["sampling"] = variances_kwh2.get("sampling", 0) + float(coefficients**2 @ sampling_kwh2)
    variances_kwh2[WITHOUT_TERMS] = _without_terms_kwh2(items)
    ordered = sorted(variances_kwh2.items(), key=lambda term: -term[1])
    budget_kwh = {term: math.sqrt(kwh2) for term, kwh2 in ordered if kwh2 > 0}
    return BalanceSum(kwh + 0.0, COVERAGE_FACTOR * math.hypot(*budget_kwh.values()), budget_kwh)


def term_acts_on(term: str) -> str:
    """Return what the term with this name acts on. A site's own term acts on the power."""
    return _SOURCES[term].acts_on if term in _SOURCES else "power"


def _signed_sum_kwh(totals: Totals, term: str) -> float:
    """Return a term's sum for the net energy, heat less cooling.

    A wrong factor scales heat and cooling alike, so its error has the energy's sign. An offset moves both the same
    way.
    """
    heat_kwh, cooling_kwh = totals.heat_terms_kwh.get(term, 0.0), totals.cooling_terms_kwh.get(term, 0.0)
    if term == COUNTER_STEP_TERM:
        return (heat_kwh + cooling_kwh) / totals.volume_m3 if totals.volume_m3 > 1e-9 else 0.0
    source = _SOURCES.get(term)
    is_factor = source and (source.acts_on == "flow" or source.shared in ("always", "fluid"))
    return heat_kwh - cooling_kwh if is_factor else heat_kwh + cooling_kwh


def _without_terms_kwh2(items: Sequence[BalanceItem]) -> float:
    """Return the variance that the hours without known terms add, as the worst that r from 0 to 1 allows.

    In that case all items that are added have one error, and all that are subtracted have another.
    """
    variance_kwh2 = 0.0
    for sign in (1, -1):
        side = [item for item in items if sign * item.coefficient > 0]
        unknown_kwh = sum(abs(item.coefficient) * item.without_terms_u95_kwh for item in side)
        known_kwh = sum(
            abs(item.coefficient) * (item.totals.heat_u95_kwh + item.totals.cooling_u95_kwh) for item in side
        )
        variance_kwh2 += ((unknown_kwh + known_kwh) ** 2 - known_kwh**2) / COVERAGE_FACTOR**2
    return variance_kwh2


class _Correlations:
    """The matrices of r between the items of a balance."""

    def __init__(self, items: Sequence[BalanceItem]) -> None:
        def alike(names: Sequence[str], others: Sequence[str] | None = None) -> Floats:
            """Return a matrix with 1 where two names are the same. An empty name is like no other."""
            rows, columns = np.array(names, str)[:, None], np.array(others or names, str)
            return ((rows == columns) & (rows != "")).astype(float)

        def channels(field: str) -> list[str]:
            return [getattr(item.kit, field) and f"{item.site}\n{getattr(item.kit, field)}" for item in items]

        supplies, returns = channels("supply_channel"), channels("return_channel")
        makes = [item.kit.flow_meter_make for item in items]
        self._point = alike([f"{item.site}\n{item.point}" for item in items])
        self._flow_meter = alike(channels("flow_channel"))
        self._pair = alike(supplies) * alike(returns)
        crossed = alike(supplies, returns)
        self._any_sensor = np.maximum.reduce([alike(supplies), alike(returns), crossed, crossed.T])
        self._fluid = alike([item.kit.fluid for item in items])
        self._make = alike(makes)
        is_unknown = np.array([not make for make in makes], float)
        self._maybe_make = np.maximum(self._make, np.maximum.outer(is_unknown, is_unknown))

    def bounds(self, source: ErrorSource | None) -> list[Floats]:
        """Return the lowest and the highest matrix that r can be. Without a source, it is a site's own term."""
        if source is None or source.shared in ("always", "not known"):
            highest = np.ones_like(self._point)
            lowest = highest if source and source.shared == "always" else 0 * highest
        elif source.shared == "fluid":
            lowest = highest = self._fluid
        elif source.shared == "make":
            lowest, highest = (
                np.maximum(_SAME_MAKE_CORRELATION * makes, self._flow_meter) for makes in (self._make, self._maybe_make)
            )
        elif source.acts_on == "flow":
            lowest = highest = self._flow_meter
        elif source.acts_on == "delta_t":
            lowest, highest = self._pair, self._any_sensor
        else:
            lowest, highest = self._flow_meter * self._pair, np.maximum(self._flow_meter, self._any_sensor)
        return [np.maximum(r, self._point) for r in (lowest, highest)]

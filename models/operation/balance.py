"""Sums and differences of points, Y = Σ c_i·E_i, with their uncertainty.

    u²(Y) = Σ_j Σ_i Σ_k r_jik·(c_i·S_ij)·(c_k·S_kj) + Σ_i c_i²·Q_i

S_ij is point i's sum of term j, and Q_i its variance from sampling. r is 1 for i = k. How far an error is shared
between two points is our assumption, and stands in each term's entry.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..integration.totals import COUNTER_STEP, Totals
from ..spec import Floats
from ..uncertainty import flow_terms
from ..uncertainty.budget import COVERAGE_FACTOR, SOURCES
from ..uncertainty.term import Source

WITHOUT_TERMS = "without_terms"
_OF_ONE_MAKE = 0.5
_SOURCES = {source.name: source for source in (*SOURCES, flow_terms.COUNTER)}


class Kit(NamedTuple):
    """What tells which errors a point shares with another."""

    flow_meter_make: str = ""  # empty if it is not known
    fluid: str = ""
    flow_channel: str = ""  # these three are names within its site
    supply_channel: str = ""
    return_channel: str = ""


class Share(NamedTuple):
    """What one point has measured with one kit. A point's coefficients are collected beforehand."""

    site: str
    point: str
    coefficient: float
    kit: Kit
    totals: Totals
    without_terms_u95_kwh: float = 0.0  # the sum of U over the hours whose terms are not known


class Sum(NamedTuple):
    kwh: float  # cooling counts as negative
    u95_kwh: float
    budget_kwh: dict[str, float]  # the standard uncertainty from each term, the largest first


def combined(shares: Sequence[Share]) -> Sum:
    kwh = sum(one.coefficient * (one.totals.heat_kwh - one.totals.cooling_kwh) for one in shares)
    coefficients, sharing = np.array([one.coefficient for one in shares]), _Sharing(shares)
    variances_kwh2 = {}
    for term in dict.fromkeys(term for one in shares for term in one.totals.terms):
        sums_kwh = coefficients * [_signed_sum_kwh(one.totals, term) for one in shares]
        # Neither 0 nor 1 is safe for both sums and differences, so an r that is not known takes the larger result.
        variances_kwh2[term] = max(float(sums_kwh @ r @ sums_kwh) for r in sharing.of(_SOURCES.get(term)))
    sampling_kwh2 = [max(one.totals.heat_sampling_kwh2 + one.totals.cooling_sampling_kwh2, 0) for one in shares]
    variances_kwh2["sampling"] = variances_kwh2.get("sampling", 0) + float(coefficients**2 @ sampling_kwh2)
    variances_kwh2[WITHOUT_TERMS] = _without_terms_kwh2(shares)
    ordered = sorted(variances_kwh2.items(), key=lambda term: -term[1])
    budget_kwh = {term: math.sqrt(kwh2) for term, kwh2 in ordered if kwh2 > 0}
    return Sum(kwh + 0.0, COVERAGE_FACTOR * math.hypot(*budget_kwh.values()), budget_kwh)


def acts_on(term: str) -> str:
    return _SOURCES[term].acts_on if term in _SOURCES else "power"


def _signed_sum_kwh(totals: Totals, term: str) -> float:
    """A wrong factor scales heat and cooling alike, so there it has the energy's sign. An offset moves both one way."""
    heat_kwh, cooling_kwh = totals.heat_terms_kwh.get(term, 0.0), totals.cooling_terms_kwh.get(term, 0.0)
    if term == COUNTER_STEP:
        return (heat_kwh + cooling_kwh) / totals.volume_m3 if totals.volume_m3 > 1e-9 else 0.0
    source = _SOURCES.get(term)
    is_factor = source and (source.acts_on == "flow" or source.shared in ("always", "fluid"))
    return heat_kwh - cooling_kwh if is_factor else heat_kwh + cooling_kwh


def _without_terms_kwh2(shares: Sequence[Share]) -> float:
    """The worst that r from 0 to 1 allows: the errors of all that is added are one, and so are those of the rest."""
    more_kwh2 = 0.0
    for sign in (1, -1):
        side = [one for one in shares if sign * one.coefficient > 0]
        unknown_kwh = sum(abs(one.coefficient) * one.without_terms_u95_kwh for one in side)
        known_kwh = sum(abs(one.coefficient) * (one.totals.heat_u95_kwh + one.totals.cooling_u95_kwh) for one in side)
        more_kwh2 += ((unknown_kwh + known_kwh) ** 2 - known_kwh**2) / COVERAGE_FACTOR**2
    return more_kwh2


class _Sharing:
    """The matrices of r between the shares."""

    def __init__(self, shares: Sequence[Share]) -> None:
        def alike(names: Sequence[str], others: Sequence[str] | None = None) -> Floats:
            """1 where two have the same name. An empty name is like no other."""
            rows, columns = np.array(names, str)[:, None], np.array(others or names, str)
            return ((rows == columns) & (rows != "")).astype(float)

        def channels(field: str) -> list[str]:
            return [getattr(one.kit, field) and f"{one.site}\n{getattr(one.kit, field)}" for one in shares]

        supplies, returns = channels("supply_channel"), channels("return_channel")
        makes = [one.kit.flow_meter_make for one in shares]
        self._point = alike([f"{one.site}\n{one.point}" for one in shares])
        self._flow_meter = alike(channels("flow_channel"))
        self._pair = alike(supplies) * alike(returns)
        crossed = alike(supplies, returns)
        self._any_sensor = np.maximum.reduce([alike(supplies), alike(returns), crossed, crossed.T])
        self._fluid = alike([one.kit.fluid for one in shares])
        self._make = alike(makes)
        is_unknown = np.array([not make for make in makes], float)
        self._maybe_make = np.maximum(self._make, np.maximum.outer(is_unknown, is_unknown))

    def of(self, source: Source | None) -> list[Floats]:
        """The least and the most that r can be. Without a source, it is a site's own term."""
        if source is None or source.shared in ("always", "not known"):
            most = np.ones_like(self._point)
            least = most if source and source.shared == "always" else 0 * most
        elif source.shared == "fluid":
            least = most = self._fluid
        elif source.shared == "make":
            least, most = (np.maximum(_OF_ONE_MAKE * one, self._flow_meter) for one in (self._make, self._maybe_make))
        elif source.acts_on == "flow":
            least = most = self._flow_meter
        elif source.acts_on == "delta_t":
            least, most = self._pair, self._any_sensor
        else:
            least, most = self._flow_meter * self._pair, np.maximum(self._flow_meter, self._any_sensor)
        return [np.maximum(r, self._point) for r in (least, most)]

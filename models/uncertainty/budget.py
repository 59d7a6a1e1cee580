"""The uncertainty budget of the power: which terms an installation has, and their values at each sample."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from ..corrections.power import OperatingPoint
from ..edition import CURRENT_EDITION
from ..installation import Installation
from ..spec import Floats
from ..stated_terms import Stated
from . import flow_terms, pair_terms, power_terms, transient_terms
from .term import ErrorSource, Load, Remedy, Term, TermSize

COVERAGE_FACTOR = 2.0
# In the order in which they are summed and shown. Another order would round stored totals differently.
SOURCES = (
    power_terms.INTEGRATION,
    *pair_terms.SOURCES,
    *flow_terms.SOURCES,
    power_terms.RESOLUTION,
    flow_terms.CALIBRATION,
    *transient_terms.SOURCES,
    *power_terms.SOURCES,
)
TERM_TITLES = {source.name: source.title for source in (*SOURCES, flow_terms.COUNTER)}


def applicable_sources(installation: Installation, edition: int = CURRENT_EDITION) -> list[ErrorSource]:
    """Return the edition's sources, without those that a calibration in place replaces, and then the site's own."""
    replaced = {"gain", "offset"} if installation.in_place else set()
    if installation.in_place and installation.in_place.has_losses:
        replaced.add("losses")
    if installation.in_place and installation.in_place.scatter_percent:
        replaced.add("scatter")
    built_in = [
        source
        for source in SOURCES
        if source.since_edition <= edition <= source.until_edition
        and source.replaced_by not in replaced
        and source.name not in installation.budget.extra
    ]
    return built_in + [_extra_source(name, stated) for name, stated in installation.budget.extra.items()]


def budget_terms(installation: Installation, edition: int = CURRENT_EDITION, is_counted: bool = False) -> list[Term]:
    """Return the installation's terms, each with its default size or with the one that the site file states.

    `is_counted` says that a volume counter gives the flow, which adds a term.
    """
    terms = []
    for source in applicable_sources(installation, edition):
        if size := source.size(installation):
            stated = installation.budget.stated(source.name)
            terms.append(Term(source, _stated_size(stated) if stated else size))
    if is_counted and (size := flow_terms.COUNTER.size(installation)):
        terms.append(Term(flow_terms.COUNTER, size))
    return terms


def _extra_source(name: str, stated: Stated) -> ErrorSource:
    """Build the source for a term that the site file adds under `budget.extra`."""

    def remedies(installation: Installation, _: Load) -> Iterator[Remedy]:
        sizes = stated.model_dump(include={"percent", "kelvin", "flow_m3h"}, exclude_none=True)
        halved = stated.replace(**{unit: size / 2 for unit, size in sizes.items()})
        budget = installation.budget.replace(extra=installation.budget.extra | {name: halved})
        yield Remedy(f"Halve your own term {name}", installation.replace(budget=budget))

    return ErrorSource(name, name, "power", lambda _: _stated_size(stated), remedies=remedies)


def _stated_size(stated: Stated) -> TermSize:
    """Convert a size from the site file to standard uncertainties, with its basis in words."""
    sizes = {"%": stated.percent, "K": stated.kelvin, "m³/h": stated.flow_m3h}
    text = ", ".join(f"{size:g} {unit}" for unit, size in sizes.items() if size is not None)
    if stated.distribution != "normal":
        basis = f"±{text}"
    elif stated.k == 1:
        basis = f"u = {text}"
    else:
        basis = f"U = {text} (k = {stated.k:g})"
    percent, kelvin, flow_m3h = ((size or 0) / stated.divisor for size in sizes.values())
    return TermSize(stated.distribution, "site", basis, percent, kelvin, flow_m3h)


def terms_replaced_by(value: str) -> list[str]:
    """Return the names of the terms that this result of a calibration in place replaces."""
    return [
        source.name for source in SOURCES if source.replaced_by == value and source.until_edition == CURRENT_EDITION
    ]


class TermList(tuple[Term, ...]):
    """Terms in order, with what is the same for every batch worked out once."""

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The terms' names."""
        return tuple(term.name for term in self)

    @cached_property
    def shares(self) -> Floats:
        """Each term's `percent` as a share of the power, in a column."""
        return np.array([size.percent / 100 for _, size in self])[:, None]

    @cached_property
    def varying(self) -> list[tuple[int, TermSize]]:
        """The rows and sizes of the terms that are more than a share of the power."""
        return [(row, size) for row, (_, size) in enumerate(self) if size.kelvin or size.flow_m3h or size.formula]


def contributions_kw(terms: Sequence[Term], point: OperatingPoint, is_for_totals: bool = False) -> Floats:
    """Return u_j of every term (rows) and sample (columns).

    It is in kW, so that it stays finite at Δt = 0 and q = 0. With `is_for_totals`, it is what the totals add up, which
    for most terms is the same.
    """
    terms = terms if isinstance(terms, TermList) else TermList(terms)
    u_kw = terms.shares * np.abs(point.power_kw)
    for row, size in terms.varying:
        if size.flow_m3h:
            kw_per_m3h = point.heat_coefficient_kwh_m3k * np.abs(point.delta_t_k)
            u_kw[row] = np.maximum(u_kw[row], np.hypot(size.kelvin * point.kw_per_k, size.flow_m3h * kw_per_m3h))
        elif size.kelvin:
            u_kw[row] = np.maximum(u_kw[row], size.kelvin * point.kw_per_k)
        if size.summand and is_for_totals:
            u_kw[row] = size.summand(point)
        elif size.formula and size.is_signed:
            u_kw[row] = size.formula(point)
        elif size.formula:
            u_kw[row] = np.maximum(u_kw[row], size.formula(point))
    return u_kw


def expanded_uncertainty(contributions: Floats, variance: Floats | float = 0.0) -> Floats:
    """Return U = 2·√(Σ u_j² + variance), summed over the first axis. The terms are independent of each other."""
    # Summed strictly in order: numpy's own sum would round differently for a batch of one.
    if 0 < contributions.size < 1000:  # in a small batch, the number of numpy calls is what costs
        return COVERAGE_FACTOR * np.sqrt(np.add.accumulate(contributions * contributions)[-1] + variance)
    squares = sum((row * row for row in contributions), np.zeros(contributions.shape[1:]))
    return COVERAGE_FACTOR * np.sqrt(squares + variance)

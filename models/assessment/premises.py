"""What the published budget takes for granted, and what U would be without taking it.

An unstated key keeps the published premise, so the cautious U is shown beside the other.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..corrections.power import operating_point
from ..installation import Installation
from ..instruments.in_place import NO_LOSSES_WARNING
from ..meter import SampleValues
from ..uncertainty.budget import applicable_sources, budget_terms, contributions_kw, expanded_uncertainty
from ..uncertainty.pair_terms import CONTACT_KEY
from ..uncertainty.term import ErrorSource, Premise, Term
from .load_case import Assessment, steady_samples, typical_load, without_corrections


def unstated_premises(installation: Installation) -> list[Premise]:
    """Return the premises that the site file leaves open, those about instruments first.

    A certificate, a term restated under `budget` and a calibration in place each settle a premise.
    """
    premises = (premise for source in _default_sources(installation) for premise in source.premises(installation))
    return sorted(premises, key=lambda premise: premise.is_about_mounting)


def _default_sources(installation: Installation) -> list[ErrorSource]:
    """Return the sources whose size the site file does not restate."""
    return [source for source in applicable_sources(installation) if not installation.budget.stated(source.name)]


class PremiseTerms(NamedTuple):
    """The term that rests on an unstated premise, as it is and with the cautious value."""

    key: str
    stated: Term
    cautious: Term


def premise_terms(installation: Installation) -> Iterator[PremiseTerms]:
    """Yield the term of each unstated premise, in both sizes."""
    for source in _default_sources(installation):
        for premise in source.premises(installation):
            stated, cautious = source.size(installation), source.size(premise.put_in(installation))
            if stated and cautious:
                yield PremiseTerms(premise.key, Term(source, stated), Term(source, cautious))


def with_cautious_values(installation: Installation, premises: list[Premise] | None = None) -> Installation:
    """Return the installation with cautious values for these premises, or by default for all that are unstated."""
    premises = unstated_premises(installation) if premises is None else premises
    for premise in premises:
        installation = premise.put_in(installation)
    return installation


def contact_advice(case: Assessment) -> Iterator[str]:
    """Yield advice to run `calibrate contact` where that would take a quarter off U.

    A contact that is not stated is taken to be poor. A calibration in place without losses yields a warning instead.
    """
    installation = case.installation
    if installation.in_place:
        if not installation.in_place.has_losses:
            yield NO_LOSSES_WARNING
        return
    contact_premises = [premise for premise in unstated_premises(installation) if premise.key == CONTACT_KEY]
    before = replace(case, installation=with_cautious_values(installation, contact_premises), is_published=False)
    if case.is_published:
        return
    measured = before.after_contact_calibration()
    if not measured:
        return
    after = replace(before, installation=measured)
    if after.u95_kw < 0.75 * before.u95_kw and before.percent(before.u95_kw):
        verb = "may be" if contact_premises else "is"
        yield (
            f"U {verb} {before.percent(before.u95_kw):.1f} %, much of it from the sensors' contact. "
            f"Measuring that with `heatclamp calibrate contact` would bring it to {after.percent(after.u95_kw):.1f} %"
        )


class Caution(NamedTuple):
    """The warning that a U rests on premises, with their keys and the U that cautious values would give."""

    keys: list[str]
    u95_percent: float  # with the cautious values
    text: str


class Premises:
    """The unstated premises of one installation, and what they mean for U.

    It is quick enough to be asked for every point whenever the page refreshes.
    """

    def __init__(self, installation: Installation, only_key: str | None = None) -> None:
        self._installation = installation
        self.unstated = [premise for premise in unstated_premises(installation) if only_key in (None, premise.key)]

    @cached_property
    def _budgets(self) -> tuple[Installation, list[Term], list[Term]]:
        """The installation without its corrections, its own terms, and its terms with the cautious values."""
        installation = self._installation
        return (
            without_corrections(installation),
            budget_terms(installation),
            budget_terms(with_cautious_values(installation, self.unstated)),
        )

    def caution_for_sample(self, sample: SampleValues | None) -> Caution | None:
        """Return the caution at a sample's load, or at a typical load if there is no sample with power."""
        if not (sample and sample["power_kw"]):
            return self.caution()
        load = sample["flow_m3h"], sample["t_supply_c"], sample["t_return_c"]
        return self.caution(load, 100 * sample["power_u95_kw"] / abs(sample["power_kw"]))

    def caution(
        self, load: tuple[float, float, float] | None = None, u95_percent: float | None = None
    ) -> Caution | None:
        """Return the caution at a flow and two temperatures, or by default at a typical load.

        `u95_percent` is the U that is shown for that load, if it is known. Return None if nothing is unstated.
        """
        if not self.unstated:
            return None
        ideal, stated_terms, cautious_terms = self._budgets
        point = operating_point(ideal, steady_samples(*np.array([load or typical_load(ideal)], float).T))
        is_usable = abs(point.power_kw[0]) > 1e-9 and not point.flags[0]
        if load and not is_usable:
            return self.caution()
        stated_percent, cautious_percent = (
            100 * float(expanded_uncertainty(contributions_kw(terms, point))[0] / abs(point.power_kw[0]))
            for terms in (stated_terms, cautious_terms)
        )
        shown_percent = u95_percent or stated_percent
        percent = math.sqrt(max(shown_percent**2 + cautious_percent**2 - stated_percent**2, 0))
        keys = [premise.key for premise in self.unstated]
        where = "" if load else f" at {point.t_supply_c[0]:.0f}/{point.t_return_c[0]:.0f} °C"
        named = (
            f"{premise.key} (or {premise.other_key})" if premise.other_key else premise.key for premise in self.unstated
        )
        text = f"U = {shown_percent:.1f} %{where} takes for granted what is not stated: {', '.join(named)}"
        return Caution(keys, percent, f"{text}. With cautious values for these, U = {percent:.1f} %")

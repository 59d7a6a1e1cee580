"""What the published budget takes for granted, and what U would be without taking it.

An unstated key keeps the published premise, so the cautious U is shown beside the other.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from ..corrections.power import operating_point
from ..installation import Installation
from ..instruments.in_place import NEAR_ITS_LOAD
from ..meter import SampleValues
from ..uncertainty.budget import budget_terms, contributions_kw, expanded, sources_of
from ..uncertainty.pair_terms import CONTACT_KEY
from ..uncertainty.term import Premise, Term
from .load_case import Assessment, readings, typical_point, without_corrections

AnyInstallation = TypeVar("AnyInstallation", bound=Installation)


def unstated(own: Installation) -> list[Premise]:
    """The instruments first. A certificate, a term restated under `budget` and a calibration in place all state one."""
    open_sources = (source for source in sources_of(own) if not own.budget.stated(source.name))
    found = (premise for source in open_sources for premise in source.premises(own))
    return sorted(found, key=lambda premise: premise.is_of_mounting)


def cautious(own: AnyInstallation, premises: list[Premise] | None = None) -> AnyInstallation:
    premises = unstated(own) if premises is None else premises
    return own.replace(**{key: value for one in premises for key, value in one.changes.items()})


def contact_advice(case: Assessment) -> Iterator[str]:
    """Points to `calibrate contact` where that would take a quarter off U. A contact that is not stated is poor."""
    own = case.installation
    if own.in_place:
        if not own.in_place.has_losses:
            yield NEAR_ITS_LOAD
        return
    unknown = [one for one in unstated(own) if one.key == CONTACT_KEY]
    before = replace(case, installation=cautious(own, unknown), is_published=False)
    if case.is_published or not (measured := before.against_a_probe()):
        return
    after = replace(before, installation=measured)
    if after.u95_kw < 0.75 * before.u95_kw and before.percent(before.u95_kw):
        may = "may be" if unknown else "is"
        yield (
            f"U {may} {before.percent(before.u95_kw):.1f} %, much of it from the sensors' contact. Measuring that with "
            f"`heatclamp calibrate contact` would bring it to {after.percent(after.u95_kw):.1f} %"
        )


class Caution(NamedTuple):
    keys: list[str]
    u95_percent: float  # with the cautious values
    text: str


class Premises:
    """Quick enough to be asked for every point whenever the page refreshes."""

    def __init__(self, installation: Installation, only_key: str | None = None) -> None:
        self._installation = installation
        self.unstated = [one for one in unstated(installation) if only_key in (None, one.key)]

    @cached_property
    def _parts(self) -> tuple[Installation, list[Term], list[Term]]:
        own = self._installation
        return without_corrections(own), budget_terms(own), budget_terms(cautious(own, self.unstated))

    def of_sample(self, sample: SampleValues | None) -> Caution | None:
        if not (sample and sample["power_kw"]):
            return self.caution()
        at = sample["flow_m3h"], sample["t_supply_c"], sample["t_return_c"]
        return self.caution(at, 100 * sample["power_u95_kw"] / abs(sample["power_kw"]))

    def caution(self, at: tuple[float, float, float] | None = None, u95_percent: float | None = None) -> Caution | None:
        """At a flow and two temperatures, or else a typical point. `u95_percent` is what is shown for it, if known."""
        if not self.unstated:
            return None
        bare, own_terms, cautious_terms = self._parts
        point = operating_point(bare, readings(*np.array([at or typical_point(bare)], float).T))
        if at and not (abs(point.power_kw[0]) > 1e-9 and not point.flags[0]):
            return self.caution()
        now, then = (
            100 * float(expanded(contributions_kw(terms, point))[0] / abs(point.power_kw[0]))
            for terms in (own_terms, cautious_terms)
        )
        shown = u95_percent or now
        percent, keys = math.sqrt(max(shown**2 + then**2 - now**2, 0)), [one.key for one in self.unstated]
        where = "" if at else f" at {point.t_supply_c[0]:.0f}/{point.t_return_c[0]:.0f} °C"
        named = (f"{one.key} (or {one.other_key})" if one.other_key else one.key for one in self.unstated)
        text = f"U = {shown:.1f} %{where} takes for granted what is not stated: {', '.join(named)}"
        return Caution(keys, percent, f"{text}. With cautious values for these, U = {percent:.1f} %")

"""What the published budget takes for granted, and what U would be without taking it.

An unstated key keeps the published premise, so the cautious U is shown beside the other.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..corrections.power import operating_point
from ..installation import Installation
from ..meter import SampleValues
from ..uncertainty.budget import budget_terms, contributions_kw, expanded
from ..uncertainty.term import Term
from .case import readings, typical_point, without_corrections

CAUTIOUS_TOLERANCE, CAUTIOUS_ACCURACY_PERCENT, CAUTIOUS_CONTACT_PERCENT = "B", 2.0, 0.15
CAUTIOUS_RUN_D, CAUTIOUS_WALL_SHARE = 10.0, 0.125

AnyInstallation = TypeVar("AnyInstallation", bound=Installation)


class Premise(NamedTuple):
    key: str
    published: str
    cautious: str
    changes: dict[str, Any]  # to the installation, that put the cautious value in


def unstated(own: Installation) -> list[Premise]:
    """A certificate, a term restated under `budget` and a calibration in place all count as stating."""

    def is_open(term: str) -> bool:
        return not (own.budget.restates(term) or (own.in_place and term != "mounting"))

    found = []
    for key, sensor in (("supply_sensor", own.supply_sensor), ("return_sensor", own.return_sensor)):
        is_known = sensor.tolerance or sensor.certificate or own.supply_sensor.zeroed_at_c is not None
        if is_open("pair_calibration") and not is_known:
            changes = {key: sensor.replace(tolerance=CAUTIOUS_TOLERANCE)}
            found.append(Premise(f"{key}.tolerance", "calibrated", CAUTIOUS_TOLERANCE, changes))
    meter = own.flow_meter
    if is_open("flow_calibration") and meter.accuracy_percent is None and not meter.certificate:
        changes = {"flow_meter": meter.replace(accuracy_percent=CAUTIOUS_ACCURACY_PERCENT)}
        found.append(Premise("flow_meter.accuracy_percent", "0", f"{CAUTIOUS_ACCURACY_PERCENT:g}", changes))
    surfaces = {
        key: side.surface.replace(contact_percent=CAUTIOUS_CONTACT_PERCENT)
        for key, side in (("supply_surface", own.supply_side), ("return_surface", own.return_side))
        if side.surface and side.surface.contact_percent is None
    }
    if is_open("mounting") and surfaces:
        found.append(Premise("surface.contact_percent", "0", f"{CAUTIOUS_CONTACT_PERCENT:g}", surfaces))
    if is_open("hydraulic") and "straight_run_d" not in own.model_fields_set:
        found.append(Premise("straight_run_d", "60", f"{CAUTIOUS_RUN_D:g}", {"straight_run_d": CAUTIOUS_RUN_D}))
    if is_open("area") and (pipe := own.flow_pipe) and "wall_tolerance_mm" not in pipe.model_fields_set:
        wall_mm = min(CAUTIOUS_WALL_SHARE * pipe.wall_mm, 50)
        changes = {f"{own.flow_sensor_in}_pipe": pipe.replace(wall_tolerance_mm=wall_mm)}
        found.append(Premise("pipe.wall_tolerance_mm", "0.05", f"{wall_mm:.2g}", changes))
    return found


def cautious(own: AnyInstallation, premises: list[Premise] | None = None) -> AnyInstallation:
    premises = unstated(own) if premises is None else premises
    return own.replace(**{key: value for one in premises for key, value in one.changes.items()})


class Caution(NamedTuple):
    keys: list[str]
    u95_percent: float  # with the cautious values
    text: str


class Premises:
    """Quick enough to be asked for every point whenever the page refreshes."""

    def __init__(self, installation: Installation) -> None:
        self._installation, self.unstated = installation, unstated(installation)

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
        text = f"U = {shown:.1f} %{where} takes for granted what is not stated: {', '.join(keys)}"
        return Caution(keys, percent, f"{text}. With cautious values for these, U = {percent:.1f} %")

"""The budget at one chosen operating point, and what would improve it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..corrections.power import OperatingPoint, operating_point
from ..edition import CURRENT, FIRST
from ..flags import FLAGS, VOIDING, flag_names
from ..installation import Installation
from ..instruments.flow import FlowMeter
from ..instruments.in_place import InPlace, meter_u, weigh
from ..instruments.pt100 import A, B
from ..instruments.surface import Surface
from ..integration.totals import Totals
from ..matter.pipe import Pipe
from ..samples import Samples
from ..stated import Stated
from ..uncertainty.budget import budget_terms, contributions_kw, expanded
from ..uncertainty.field_terms import GAIN_TERMS, OFFSET_TERM
from ..uncertainty.term import Term

# Adunka's and Enzinger's standard case.
REFERENCE = Installation(pipe=Pipe(outer_diameter_mm=51, wall_mm=2.3), surface=Surface(paste_conductivity_w_mk=350))
REFERENCE_FLOW_M3H, REFERENCE_SUPPLY_C, REFERENCE_DELTA_T_K = 15.0, 90.0, 5.0
_ROOM_C = 25.0  # stands in for a live ambient channel


class Line(NamedTuple):
    """A row of a budget."""

    term: Term
    u_kw: float
    share: float  # of the variance


class Improvement(NamedTuple):
    change: str
    u95_percent: float  # after that change alone
    before_percent: float
    of: str = "power"


@dataclass(frozen=True)
class Assessment:
    """Flow and temperatures are the water's own, as they are after all corrections."""

    installation: Installation = REFERENCE
    flow_m3h: float = REFERENCE_FLOW_M3H
    t_supply_c: float = REFERENCE_SUPPLY_C
    t_return_c: float = REFERENCE_SUPPLY_C - REFERENCE_DELTA_T_K
    is_published: bool = False  # the budget is the publication's own, as it always is for `REFERENCE`

    @cached_property
    def calibrated(self) -> Installation:
        return without_corrections(self.installation)

    @cached_property
    def point(self) -> OperatingPoint:
        """Raises ValueError where the water would not be liquid or the flow not possible."""
        wanted_c = np.array([[self.t_supply_c], [self.t_return_c]], dtype=float)
        read_c = wanted_c
        for _ in range(12):  # find what surface sensors would read; each round gains a digit or more
            point = operating_point(self.calibrated, readings(np.array([self.flow_m3h], float), *read_c))
            if voids := flag_names(int(point.flags[0]) & VOIDING):
                raise ValueError(FLAGS[voids[0]].meaning.lower())
            read_c = read_c + (wanted_c - [point.t_supply_c, point.t_return_c])
        return operating_point(self.calibrated, readings(np.array([self.flow_m3h], float), *read_c))

    @property
    def _edition(self) -> int:
        return FIRST if self.is_published or self.installation is REFERENCE else CURRENT

    @property
    def power_kw(self) -> float:
        return float(self.point.power_kw[0])

    @cached_property
    def lines(self) -> list[Line]:
        """Without the terms that only a changing load has."""
        terms = [term for term in budget_terms(self.installation, self._edition) if not term.needs_time]
        u_kw = np.abs(contributions_kw(terms, self.point)[:, 0]).tolist()
        variance = sum(u * u for u in u_kw)
        return [Line(term, u, u * u / variance if variance else 0.0) for term, u in zip(terms, u_kw, strict=True)]

    @property
    def u95_kw(self) -> float:
        return float(expanded(np.array([line.u_kw for line in self.lines])))

    def percent(self, kw: float) -> float | None:
        """None where there is no power to relate to."""
        return 100 * kw / abs(self.power_kw) if abs(self.power_kw) > 1e-9 else None

    def improvements(self) -> list[Improvement]:
        """Changes on site that lower U by a hundredth of a point or more, the best first."""
        now = self.percent(self.u95_kw)
        if now is None:
            return []
        found = []
        for change, installation in self._changes().items():
            then = replace(self, installation=installation, is_published=self._edition == FIRST)
            if (percent := then.percent(then.u95_kw) or 0.0) <= now - 0.01:
                found.append(Improvement(change, percent, now))
        return sorted(found, key=lambda improvement: improvement.u95_percent)

    def _changes(self) -> dict[str, Installation]:
        """What a crew could do. How much each achieves is our assumption."""
        own = self.installation

        def restated(**terms: Stated) -> Installation:
            return own.replace(budget=own.budget.replace(**terms))

        none = Stated(percent=0)
        changes = {
            "Calibrate the sensor pair to u = 0.01 K": restated(pair_calibration=Stated(kelvin=0.01)),
            "Read the temperatures and the flow with a finer resolution": restated(resolution=none),
            "Measure on a narrower pipe, where Re stays above 10⁴": restated(profile=none),
            "Zero the flow meter at standstill, to half its stated zero stability": own.replace(
                flow_meter=own.flow_meter.replace(zero_stability_m_s=own.flow_meter.zero_stability_m_s / 2)
            ),
        }
        if own.straight_run_d < 30:
            changes["Move the flow sensor to 30 D or more of straight pipe"] = own.replace(straight_run_d=30)
        else:
            changes["Measure the flow on a second path at right angles, to halve the hydraulic term"] = restated(
                hydraulic=Stated(percent=0.5, distribution="rectangular")
            )
        if pipe := own.flow_pipe:
            finer = pipe.replace(
                diameter_tolerance_mm=pipe.diameter_tolerance_mm / 2, wall_tolerance_mm=pipe.wall_tolerance_mm / 2
            )
            changes["Survey diameter and wall twice as finely"] = own.replace(**{f"{own.flow_sensor_in}_pipe": finer})
        sides = {"supply_surface": own.supply_side.surface, "return_surface": own.return_side.surface}
        thicker = {key: one.replace(insulation_mm=max(one.insulation_mm, 50)) for key, one in sides.items() if one}
        changes["Insulate the pipe at the sensors with 50 mm"] = own.replace(**thicker)
        changes |= self._field_changes()
        for name, term in own.budget.extra.items():
            sizes = term.model_dump(include={"percent", "kelvin", "flow_m3h"}, exclude_none=True)
            halved = term.replace(**{unit: size / 2 for unit, size in sizes.items()})
            changes[f"Halve your own term {name}"] = own.replace(
                budget=own.budget.replace(extra=own.budget.extra | {name: halved})
            )
        return changes

    def _field_changes(self) -> dict[str, Installation]:
        own, changes = self.installation, {}
        if {own.supply_sensor.tolerance, own.return_sensor.tolerance} - {None, "calibrated"}:
            zeroed = own.supply_sensor.replace(zeroed_at_c=self.t_return_c)
            changes["Zero the pair with flow but no load (calibrate zero)"] = own.replace(supply_sensor=zeroed)
        if (own.flow_meter.accuracy_percent or 0) > 0.5:
            meter = own.flow_meter.replace(accuracy_percent=0.5)
            changes["Have the flow meter calibrated to ±0.5 %"] = own.replace(flow_meter=meter)
        if own.fluid and own.fluid.tolerance_percent > 1:
            fluid = own.fluid.replace(tolerance_percent=1)
            changes["Measure the fluid's concentration to ±1 point"] = own.replace(fluid=fluid)
        sides = {"supply_surface": own.supply_side.surface, "return_surface": own.return_side.surface}
        if loose := {key: one.replace(contact_percent=0) for key, one in sides.items() if one and one.contact_percent}:
            changes["Check the sensors' contact against thermometers in the water"] = own.replace(**loose)
        if own.in_place is None and self._edition > FIRST:
            shares, delta_t_k = (
                {term.name: u / abs(self.power_kw) for term, u, _ in self.lines},
                self.point.delta_t_k[0],
            )
            gain = math.hypot(*(shares.get(name, 0) for name in GAIN_TERMS))
            ours = gain, shares.get(OFFSET_TERM, 0) * abs(delta_t_k)
            result = weigh(np.zeros(2), np.zeros((2, 2)), ours, meter_u(2.04, abs(delta_t_k), has_volume=True))
            in_place = InPlace.of(result.x, result.covariance)
            changes["Calibrate in place against a class 2 meter (calibrate in-place)"] = own.replace(in_place=in_place)
        return changes


# What removes terms that only a recording shows.
_REMEDIES = {
    "Set the flow meter's damping to 0, and state flow_meter.damping_s": ("lag_left_in", "flow_damping"),
    "Put the sensors in the water, where no wall delays them": (
        "lag_supply", "lag_return", "lag_wall", "lag_film", "lag_remainder", "lag_left_in"
    ),
    "Poll more often than the load changes (interval_s)": ("sampling",),
}  # fmt: skip


def improvements_of(recorded: Totals) -> list[Improvement]:
    """As `Assessment.improvements`, for the energy of a period."""
    of = "cooling" if recorded.cooling_kwh > recorded.heat_kwh else "heat"
    terms, kwh = recorded.budget_kwh(of), getattr(recorded, f"{of}_kwh")

    def percent(without: tuple[str, ...]) -> float:
        return 200 * math.hypot(*(u_kwh for name, u_kwh in terms.items() if name not in without)) / kwh

    found = [Improvement(change, percent(names), percent(()), "energy") for change, names in _REMEDIES.items() if kwh]
    return [one for one in found if one.u95_percent <= one.before_percent - 0.01]


def without_corrections(own: Installation) -> Installation:
    """As if its instruments read true. The budget is the same."""
    neutral = {"r0_ohm": 100, "a": A, "b": B, "lead_ohm": 0, "offset_k": 0, "curve": ()}
    kept = {"step_m3h", "zero_stability_m_s", "accuracy_percent", "damping_s"}
    return own.replace(
        supply_sensor=own.supply_sensor.replace(**neutral),
        return_sensor=own.return_sensor.replace(**neutral),
        flow_meter=FlowMeter(**own.flow_meter.model_dump(include=kept)),
        in_place=own.in_place and own.in_place.replace(flow_gain=1, delta_t_offset_k=0),
    )


def typical_point(installation: Installation) -> tuple[float, float, float]:
    """A flow and two temperatures, for when there is no sample: 90/60 °C, if the fluid allows."""
    table = installation.fluid_table
    span_k = table.highest_c - table.lowest_c
    supply_c = min(max(90.0, table.lowest_c + 0.6 * min(span_k, 100)), table.highest_c - 0.05 * min(span_k, 100))
    return nominal_flow_m3h(installation), supply_c, supply_c - min(30.0, span_k / 2)


def readings(flow_m3h: np.ndarray, t_supply_c: np.ndarray, t_return_c: np.ndarray) -> Samples:
    """Samples that stand for operating points and have no time."""
    return Samples(
        np.zeros(len(flow_m3h)),
        flow_m3h=flow_m3h,
        t_supply_c=t_supply_c,
        t_return_c=t_return_c,
        t_ambient_c=np.full(len(flow_m3h), _ROOM_C),
    )


def nominal_flow_m3h(installation: Installation) -> float:
    """The flow that has the reference case's velocity in this pipe."""
    assert REFERENCE.pipe
    return REFERENCE_FLOW_M3H * (installation.flow_pipe or REFERENCE.pipe).area_m2 / REFERENCE.pipe.area_m2

"""The budget at one chosen operating point, and what would improve it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .budget import Term, budget_terms, contributions_kw, expanded
from .flags import FLAGS, VOIDING, flag_names
from .flow import FlowMeter
from .installation import Installation
from .pipe import Pipe
from .power import OperatingPoint, operating_point
from .pt100 import Sensor
from .samples import Samples
from .surface import Surface
from .terms import Stated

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


@dataclass(frozen=True)
class Assessment:
    """Flow and temperatures are the water's own, as they are after all corrections."""

    installation: Installation = REFERENCE
    flow_m3h: float = REFERENCE_FLOW_M3H
    t_supply_c: float = REFERENCE_SUPPLY_C
    t_return_c: float = REFERENCE_SUPPLY_C - REFERENCE_DELTA_T_K

    @cached_property
    def calibrated(self) -> Installation:
        """The installation as if its instruments needed no correction. The budget is the same."""
        own = self.installation
        return own.replace(
            supply_sensor=Sensor(step_k=own.supply_sensor.step_k),
            return_sensor=Sensor(step_k=own.return_sensor.step_k),
            flow_meter=FlowMeter(
                step_m3h=own.flow_meter.step_m3h, zero_stability_m_s=own.flow_meter.zero_stability_m_s
            ),
        )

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
    def power_kw(self) -> float:
        return float(self.point.power_kw[0])

    @cached_property
    def lines(self) -> list[Line]:
        terms = budget_terms(self.installation)
        u_kw = contributions_kw(terms, self.point)[:, 0].tolist()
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
            then = Assessment(installation, self.flow_m3h, self.t_supply_c, self.t_return_c)
            if (percent := then.percent(then.u95_kw) or 0.0) <= now - 0.01:
                found.append(Improvement(change, percent))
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
        for name, term in own.budget.extra.items():
            sizes = term.model_dump(include={"percent", "kelvin", "flow_m3h"}, exclude_none=True)
            halved = term.replace(**{unit: size / 2 for unit, size in sizes.items()})
            changes[f"Halve your own term {name}"] = own.replace(
                budget=own.budget.replace(extra=own.budget.extra | {name: halved})
            )
        return changes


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

"""The budget at one chosen operating point, and what would improve it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..corrections.power import OperatingPoint, operating_point
from ..edition import CURRENT, FIRST
from ..flags import FLAGS, VOIDING, flag_names
from ..installation import Installation
from ..instruments.bayesian_update import Belief, Evidence, weigh
from ..instruments.flow import FlowMeter
from ..instruments.in_place import InPlace, by_reference, meter_u
from ..instruments.pt100 import A, B
from ..instruments.surface import Surface
from ..integration.totals import Totals
from ..materials.pipe import Pipe
from ..samples import Samples
from ..uncertainty.budget import SOURCES, budget_terms, contributions_kw, expanded, replaced_in_place, sources_of
from ..uncertainty.term import ROOT_3, Load, Remedy, Term
from .contact_calibration import (
    LEAST_ABOVE_ROOM_K,
    THERMOMETERS,
    Wall,
    expected_contact,
    measured_contact,
    sensor_u,
    with_contact,
)

# Adunka's and Enzinger's standard case.
REFERENCE = Installation(pipe=Pipe(outer_diameter_mm=51, wall_mm=2.3), surface=Surface(paste_conductivity_w_mk=350))
REFERENCE_FLOW_M3H, REFERENCE_SUPPLY_C, REFERENCE_DELTA_T_K = 15.0, 90.0, 5.0
MEASURE_CONTACT = "Measure the sensors' contact against a probe in the water (calibrate contact)"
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
        terms = [term for term in budget_terms(self.installation, self._edition) if not term.source.needs_time]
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
        for change, after in self._remedies():
            then = replace(self, installation=after, is_published=self._edition == FIRST)
            if (percent := then.percent(then.u95_kw) or 0.0) <= now - 0.01:
                found.append(Improvement(change, percent, now))
        return sorted(found, key=lambda improvement: improvement.u95_percent)

    def _remedies(self) -> Iterator[Remedy]:
        own, load = self.installation, Load(self.flow_m3h, self.t_supply_c, self.t_return_c)
        for source in sources_of(own, self._edition):
            yield from source.remedies(own, load)
        if own.in_place is None and self._edition > FIRST:
            if measured := self.against_a_probe():
                yield Remedy(MEASURE_CONTACT, measured)
            calibrated = own.replace(in_place=self._against_class_2())
            yield Remedy("Calibrate in place against a class 2 meter (calibrate in-place)", calibrated)

    def against_a_probe(self) -> Installation | None:
        """What measuring the contact would give at this load."""
        own, walls = self.installation, {}
        for index, (side, seen) in enumerate(zip((own.supply_side, own.return_side), self.point.sides, strict=True)):
            room_c, water_c = float(np.mean(seen.ambient_c)), float(seen.liquid.t_c[0])
            if side.surface and side.surface.loss_percent is None and abs(water_c - room_c) >= LEAST_ABOVE_ROOM_K:
                t_c = water_c - expected_contact(side.surface).loss * (water_c - room_c)
                walls[index] = Wall(t_c, room_c, water_c, scatter_k=0.0)
        if not walls:
            return None
        return with_contact(own, walls, measured_contact(own, walls, THERMOMETERS["probe"]).losses, None)

    def _against_class_2(self) -> InPlace:
        """What a calibration in place would give at this load, with no scatter."""
        known, delta_t_k = self.before_in_place(), float(self.point.delta_t_k[0])
        supply_k, return_k = (np.nan_to_num(one.liquid.t_c - one.ambient_c).item() for one in self.point.sides)
        rows = np.array([[1, 0, 0, 0], [delta_t_k, 1, supply_k, -return_k]])
        evidence = Evidence(rows, rows @ known.x, np.zeros((2, 2)))
        return InPlace.of(weigh(known, by_reference(evidence, meter_u(2.04, abs(delta_t_k), has_volume=True)))[0])

    def before_in_place(self) -> Belief:
        """What is known of the four values that a calibration in place fits.

        A surface sensor's error at the room's temperature is an offset, and its growth from there looks like a loss.
        """
        own, u_kw = self.installation, {term.name: u_kw for term, u_kw, _ in self.lines}
        gain_kw, offset_kw = (
            math.hypot(*(u_kw.get(name, 0) for name in replaced_in_place(value))) for value in ("gain", "offset")
        )
        x, u, offsets_k = [0.0] * 4, [gain_kw / abs(self.power_kw), offset_kw / self.point.kw_per_k[0], 0.0, 0.0], []
        for index, (side, seen) in enumerate(zip((own.supply_side, own.return_side), self.point.sides, strict=True)):
            at_c = seen.ambient_c if side.surface else seen.liquid.t_c
            offset_k, slope = sensor_u(own, index, float(np.mean(at_c)))
            offsets_k.append(offset_k)
            if side.surface:
                loss, half_width = expected_contact(side.surface)
                model = np.nan_to_num((seen.liquid.t_c - seen.read.t_c) / (seen.liquid.t_c - seen.ambient_c)).item()
                x[2 + index] = loss / (1 - loss)
                u[2 + index] = math.hypot(half_width / (1 - loss), model - own.losses[index], slope * ROOT_3) / ROOT_3
        if own.has_surface_sensor and not own.budget.stated("pair_calibration"):
            u[1] = math.hypot(*offsets_k)
        return Belief.of(x, u)


def improvements_of(recorded: Totals) -> list[Improvement]:
    """As `Assessment.improvements`, for the energy of a period and the terms that only a recording shows."""
    of = "cooling" if recorded.is_cooling else "heat"
    terms, kwh = recorded.budget_kwh(of), getattr(recorded, f"{of}_kwh")
    if not kwh:
        return []

    def percent(after: str | None) -> float:
        cured = {source.name for source in SOURCES if after in source.cures}
        return 200 * math.hypot(*(u_kwh for name, u_kwh in terms.items() if name not in cured)) / kwh

    cures = dict.fromkeys(cure for source in SOURCES for cure in source.cures)
    found = [Improvement(cure, percent(cure), percent(None), "energy") for cure in cures]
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


def typical_point(installation: Installation) -> Load:
    """A flow and two temperatures, for when there is no sample: 90/60 °C, if the fluid allows."""
    table = installation.fluid_table
    span_k = table.highest_c - table.lowest_c
    supply_c = min(max(90.0, table.lowest_c + 0.6 * min(span_k, 100)), table.highest_c - 0.05 * min(span_k, 100))
    return Load(nominal_flow_m3h(installation), supply_c, supply_c - min(30.0, span_k / 2))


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

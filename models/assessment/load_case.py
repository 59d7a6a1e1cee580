"""The budget of an installation at one chosen load, and the changes on site that would improve it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..corrections.power import OperatingPoint, operating_point
from ..edition import CURRENT_EDITION, FIRST_EDITION
from ..flags import FLAGS, VOIDING_BITS, flag_names
from ..installation import Installation
from ..instruments.bayesian_update import GaussianEstimate, LinearMeasurement, update_estimate
from ..instruments.flow import FlowMeter
from ..instruments.in_place import InPlace, add_reference_error, reference_meter_u
from ..instruments.pt100 import A, B
from ..instruments.surface import Surface
from ..integration.totals import Totals
from ..materials.pipe import Pipe
from ..samples import Samples
from ..uncertainty.budget import (
    SOURCES,
    applicable_sources,
    budget_terms,
    contributions_kw,
    expanded_uncertainty,
    terms_replaced_by,
)
from ..uncertainty.term import ROOT_3, Load, Remedy, Term
from .contact_calibration import (
    MIN_ABOVE_ROOM_K,
    THERMOMETERS,
    ContactReading,
    estimate_contact,
    expected_contact,
    sensor_uncertainty,
    with_measured_contact,
    without_pair_zero,
)

# Adunka's and Enzinger's standard case.
REFERENCE_INSTALLATION = Installation(
    pipe=Pipe(outer_diameter_mm=51, wall_mm=2.3), surface=Surface(paste_conductivity_w_mk=350)
)
REFERENCE_FLOW_M3H, REFERENCE_SUPPLY_C, REFERENCE_DELTA_T_K = 15.0, 90.0, 5.0
MEASURE_CONTACT_REMEDY = "Measure the sensors' contact against a probe in the water (calibrate contact)"
_CLASS_2_FLOW_LIMIT_PERCENT = 2.04  # at half the meter's q_p
_ROOM_C = 25.0  # stands in for a live ambient channel


class BudgetLine(NamedTuple):
    """A row of a budget: a term, and what it contributes."""

    term: Term
    u_kw: float
    share: float  # of the variance


class Improvement(NamedTuple):
    """A change on site, and the U that it would lead to. The field names are keys of JSON output."""

    change: str
    u95_percent: float  # after that change alone
    before_percent: float
    of: str = "power"  # what U is of: "power" or "energy"


@dataclass(frozen=True)
class Assessment:
    """The budget of one installation at one steady load. The defaults are the published reference case.

    Flow and temperatures are the water's own, as they are after all corrections.
    """

    installation: Installation = REFERENCE_INSTALLATION
    flow_m3h: float = REFERENCE_FLOW_M3H
    t_supply_c: float = REFERENCE_SUPPLY_C
    t_return_c: float = REFERENCE_SUPPLY_C - REFERENCE_DELTA_T_K
    is_published: bool = False  # the budget is the publication's own, as it always is for `REFERENCE_INSTALLATION`

    @cached_property
    def ideal_installation(self) -> Installation:
        """The installation as if its instruments read true."""
        return without_corrections(self.installation)

    @cached_property
    def point(self) -> OperatingPoint:
        """The operating point at this load.

        Raises ValueError where the water would not be liquid or the flow not possible.
        """
        wanted_c = np.array([[self.t_supply_c], [self.t_return_c]], dtype=float)
        read_c = wanted_c
        for _ in range(12):  # find what surface sensors would read; each round gains a digit or more
            point = operating_point(self.ideal_installation, steady_samples(np.array([self.flow_m3h], float), *read_c))
            if voids := flag_names(int(point.flags[0]) & VOIDING_BITS):
                raise ValueError(FLAGS[voids[0]].meaning.lower())
            read_c = read_c + (wanted_c - [point.t_supply_c, point.t_return_c])
        return operating_point(self.ideal_installation, steady_samples(np.array([self.flow_m3h], float), *read_c))

    @property
    def _edition(self) -> int:
        return FIRST_EDITION if self.is_published or self.installation is REFERENCE_INSTALLATION else CURRENT_EDITION

    @property
    def power_kw(self) -> float:
        """The power at this load."""
        return float(self.point.power_kw[0])

    @cached_property
    def lines(self) -> list[BudgetLine]:
        """The rows of the budget, without the terms that only a changing load has."""
        terms = [term for term in budget_terms(self.installation) if not term.source.needs_time]
        if self._edition == FIRST_EDITION:
            # The publication gives no size for a short run or a slow flow, so only its mounting is taken as it stands.
            published = {term.name: term for term in budget_terms(self.installation, FIRST_EDITION)}
            terms = [
                published[term.name] if term.name == "mounting" else term for term in terms if term.name in published
            ]
        u_kw = np.abs(contributions_kw(terms, self.point)[:, 0]).tolist()
        variance = sum(u * u for u in u_kw)
        return [BudgetLine(term, u, u * u / variance if variance else 0.0) for term, u in zip(terms, u_kw, strict=True)]

    @property
    def u95_kw(self) -> float:
        """The power's expanded uncertainty."""
        return float(expanded_uncertainty(np.array([line.u_kw for line in self.lines])))

    def percent(self, kw: float) -> float | None:
        """Return a power as a percentage of this load's, or None if this load has no power."""
        return 100 * kw / abs(self.power_kw) if abs(self.power_kw) > 1e-9 else None

    def improvements(self) -> list[Improvement]:
        """Return the changes on site that lower U by a hundredth of a point or more, the best first."""
        present_percent = self.percent(self.u95_kw)
        if present_percent is None:
            return []
        improvements = []
        for change, after, _ in self.remedies():
            changed = replace(self, installation=after, is_published=self._edition == FIRST_EDITION)
            if (percent := changed.percent(changed.u95_kw) or 0.0) <= present_percent - 0.01:
                improvements.append(Improvement(change, percent, present_percent))
        return sorted(improvements, key=lambda improvement: improvement.u95_percent)

    def remedies(self) -> Iterator[Remedy]:
        """Yield every term's remedies, and the calibrations on site that have not been made and can be."""
        installation = self.installation
        load = Load(self.flow_m3h, self.t_supply_c, self.t_return_c)
        refused_steps = ("flow_zero", "pair_zero") if installation.in_place else ()  # it holds both offsets already
        for source in applicable_sources(installation, self._edition):
            yield from (
                remedy for remedy in source.remedies(installation, load) if remedy.site_step not in refused_steps
            )
        if installation.in_place is None and self._edition > FIRST_EDITION:
            if measured := self.after_contact_calibration():
                yield Remedy(MEASURE_CONTACT_REMEDY, measured, "contact")
            if self.power_kw > 0:  # a calibration in place compares registers of heat
                calibrated = installation.replace(in_place=self._simulate_in_place())
                yield Remedy("Calibrate in place against a class 2 meter (calibrate in-place)", calibrated)

    def after_contact_calibration(self) -> Installation | None:
        """Return the installation as it would be after measuring the contact at this load.

        Return None if no side's contact is left that could be measured.
        """
        installation = without_pair_zero(self.installation)
        contact_readings = {}
        for index, (side, conditions) in enumerate(
            zip((installation.supply_side, installation.return_side), self.point.sides, strict=True)
        ):
            room_c, water_c = float(np.mean(conditions.ambient_c)), float(conditions.liquid.t_c[0])
            if side.surface and side.surface.loss_percent is None and abs(water_c - room_c) >= MIN_ABOVE_ROOM_K:
                t_c = water_c - expected_contact(side.surface).loss * (water_c - room_c)
                contact_readings[index] = ContactReading(t_c, room_c, water_c, scatter_k=0.0)
        if not contact_readings:
            return None
        losses = estimate_contact(installation, contact_readings, THERMOMETERS["probe"]).losses
        return with_measured_contact(installation, contact_readings, losses, None)

    def _simulate_in_place(self) -> InPlace:
        """Return what a calibration in place against a class 2 meter would give at this load, with no scatter."""
        prior = self.in_place_prior()
        delta_t_k = float(self.point.delta_t_k[0])
        supply_k, return_k = (np.nan_to_num(side.liquid.t_c - side.ambient_c).item() for side in self.point.sides)
        design = np.array([[1, 0, 0, 0], [delta_t_k, 1, supply_k, -return_k]])
        measurement = LinearMeasurement(design, design @ prior.x, np.zeros((2, 2)))
        reference_u = reference_meter_u(_CLASS_2_FLOW_LIMIT_PERCENT, abs(delta_t_k), has_volume=True)
        posterior, _ = update_estimate(prior, add_reference_error(measurement, reference_u))
        return InPlace.of(posterior)

    def in_place_prior(self) -> GaussianEstimate:
        """Return what is known, before a calibration in place, of the four values that it fits.

        A surface sensor's error at the room's temperature is an offset, and its growth from there looks like a loss.
        """
        installation = self.installation
        u_kw = {term.name: u_kw for term, u_kw, _ in self.lines}
        gain_kw, offset_kw = (
            math.hypot(*(u_kw.get(name, 0) for name in terms_replaced_by(value))) for value in ("gain", "offset")
        )
        x = [0.0] * 4
        u = [gain_kw / abs(self.power_kw), offset_kw / self.point.kw_per_k[0], 0.0, 0.0]
        offsets_k = []
        for index, (side, conditions) in enumerate(
            zip((installation.supply_side, installation.return_side), self.point.sides, strict=True)
        ):
            at_c = conditions.ambient_c if side.surface else conditions.liquid.t_c
            offset_k, slope = sensor_uncertainty(installation, index, float(np.mean(at_c)))
            offsets_k.append(offset_k)
            if side.surface:
                loss, half_width = expected_contact(side.surface)
                water_c = conditions.liquid.t_c
                model = np.nan_to_num((water_c - conditions.at_sensor.t_c) / (water_c - conditions.ambient_c)).item()
                x[2 + index] = loss / (1 - loss)
                u[2 + index] = (
                    math.hypot(half_width / (1 - loss), model - installation.losses[index], slope * ROOT_3) / ROOT_3
                )
        if installation.has_surface_sensor and not installation.budget.stated("pair_calibration"):
            u[1] = math.hypot(*offsets_k)
        return GaussianEstimate.from_independent(x, u)


def energy_improvements(recorded: Totals) -> list[Improvement]:
    """Return the changes that would lower the U of a period's energy.

    Unlike `Assessment.improvements`, it covers the terms that only a recording shows.
    """
    kind = "cooling" if recorded.is_cooling else "heat"
    terms, kwh = recorded.budget_kwh(kind), getattr(recorded, f"{kind}_kwh")
    if not kwh:
        return []

    def percent(after: str | None) -> float:
        removed = {source.name for source in SOURCES if after in source.removed_by}
        return 200 * math.hypot(*(u_kwh for name, u_kwh in terms.items() if name not in removed)) / kwh

    changes = dict.fromkeys(change for source in SOURCES for change in source.removed_by)
    improvements = [Improvement(change, percent(change), percent(None), "energy") for change in changes]
    return [improvement for improvement in improvements if improvement.u95_percent <= improvement.before_percent - 0.01]


def without_corrections(installation: Installation) -> Installation:
    """Return the installation as if its instruments read true. Its budget stays the same."""
    neutral = {"r0_ohm": 100, "a": A, "b": B, "lead_ohm": 0, "offset_k": 0, "curve": ()}
    budget_keys = {"step_m3h", "zero_stability_m_s", "accuracy_percent", "damping_s"}
    in_place = installation.in_place
    # A measured loss follows its sensor's calibration, and must stay as it is when that is taken away.
    surfaces = {
        key: surface.replace(loss_sensor_k=0)
        for key, surface in installation.surfaces.items()
        if surface.loss_sensor_k is not None
    }
    return installation.replace(
        supply_sensor=installation.supply_sensor.replace(**neutral),
        return_sensor=installation.return_sensor.replace(**neutral),
        flow_meter=FlowMeter(**installation.flow_meter.model_dump(include=budget_keys, exclude_unset=True)),
        in_place=in_place and in_place.replace(flow_gain=1, delta_t_offset_k=0, sensor_curves=None),
        **surfaces,
    )


def typical_load(installation: Installation) -> Load:
    """Return a load for when there is no sample: the nominal flow at 90/60 °C, if the fluid allows."""
    table = installation.fluid_table
    span_k = table.highest_c - table.lowest_c
    supply_c = min(max(90.0, table.lowest_c + 0.6 * min(span_k, 100)), table.highest_c - 0.05 * min(span_k, 100))
    return Load(nominal_flow_m3h(installation), supply_c, supply_c - min(30.0, span_k / 2))


def steady_samples(flow_m3h: np.ndarray, t_supply_c: np.ndarray, t_return_c: np.ndarray) -> Samples:
    """Build samples that stand for steady loads and have no time."""
    return Samples(
        np.zeros(len(flow_m3h)),
        flow_m3h=flow_m3h,
        t_supply_c=t_supply_c,
        t_return_c=t_return_c,
        t_ambient_c=np.full(len(flow_m3h), _ROOM_C),
    )


def nominal_flow_m3h(installation: Installation) -> float:
    """Return the flow that has the reference case's velocity in this pipe."""
    assert REFERENCE_INSTALLATION.pipe
    return (
        REFERENCE_FLOW_M3H
        * (installation.flow_pipe or REFERENCE_INSTALLATION.pipe).area_m2
        / REFERENCE_INSTALLATION.pipe.area_m2
    )

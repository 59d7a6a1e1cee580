"""The check of an inline meter: its register's gain against our heat, and the verdict on its error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Literal, NamedTuple, TypedDict

import numpy as np

from ...common.errors import InputError
from ...config import format_iso
from ...models import Totals
from ...models.lab import conformity
from ...models.lab.conformity import IN_SERVICE_FACTOR, Verdict
from ...models.rounding import format_with_u95
from ...models.uncertainty.term import ROOT_3
from ...storage.store import TimedTotals
from ...ui import Phrase, phrase
from ..recordings import ReplayOutcome
from .bridging import BRIDGED_TERM, bridged_totals
from .meter_check_observers import EnergyKind, LoadProfile, MeterCheckObservers
from .meter_verdict import (
    MAX_LAMINAR_PERCENT,
    BindingPremise,
    Judgement,
    MeterDeviation,
    OurUncertainty,
    best_step,
    judge_fairly,
)
from .misreadings import MisreadingCause, find_misreading
from .registers import MeterDisplay, MeterRegisters, PairedReading
from .rollovers import rollover_remarks

UndecidedBy = Literal["laminar", "own temperatures", "settings"] | BindingPremise | MisreadingCause
ReadingInterval = tuple[PairedReading, PairedReading]
TYPED_TIME_TOLERANCE_S = 60.0  # the ± of a time that somebody noted down by hand
_MAX_PARTS, _MIN_STEPS_PER_PART = 24, 100
_KWH_PER_M3K = 1.15  # near enough for the Δt at which a part's limit is shown


class Nameplate(NamedTuple):
    """What is known of the inline meter, mostly from its nameplate."""

    qp_m3h: float | None = None
    accuracy_class: int = 2
    is_in_service: bool = False
    is_other_meter: bool = False  # it is not the meter that the point was calibrated against
    display: MeterDisplay = MeterDisplay()


class ComponentDeviation(MeterDeviation):
    """The error of the meter's flow sensor, or that of its Δt and calculator, with a verdict of its own."""

    verdict: Verdict


class PartDeviation(MeterDeviation):
    """The meter's error in one part of the period."""

    start: str
    end: str
    flow_m3h: float  # the mean


class LeftOut(TypedDict):
    """A time between two readings that holds a gap of ours, and so counts for neither meter."""

    start: str
    end: str
    reference_kwh: float  # what the register gained in it
    heat_kwh: float  # what we measured of it


class UnwrappedRollover(TypedDict):
    """A rollover of one of the meter's registers."""

    register: Literal["energy", "volume"]
    time: str  # of the first reading after it
    range: float  # at which the register rolls over, in kWh or m³


class OtherSettingsResult(TypedDict):
    """The result that the site file's present settings give, where those differ from the recorded ones."""

    file: str
    heat_kwh: float
    heat_u95_kwh: float
    error_percent: float
    error_u95_percent: float
    verdict: Verdict
    recorded_verdict: Verdict  # which the recorded settings give by themselves


class NotIndependentError(InputError):
    """The point was calibrated in place against the meter that it is to judge."""


@dataclass(frozen=True)
class MeterCheckResult:
    """The result of a meter check. The field names are those of `verify --json`."""

    start: str
    end: str
    heat_kwh: float  # ours, over the intervals compared; for a cooling meter, the cooling
    heat_u95_kwh: float
    reference_kwh: float
    resolution_kwh: float
    error_percent: float  # of the inline meter, relative to our heat
    error_u95_percent: float
    en: float
    limit_percent: float
    verdict: Verdict
    too_short: bool
    qp_m3h: float
    accuracy_class: int
    kind: EnergyKind
    in_service: bool  # the limit is twice that of a new meter
    other_limit_percent: float  # the one that was not used
    other_verdict: Verdict
    first_reading_kwh: float  # both as the meter showed them
    last_reading_kwh: float
    flow: ComponentDeviation | None  # `flow` and `delta_t` need the volume register
    delta_t: ComponentDeviation | None
    parts: list[PartDeviation]  # of the period, one after the other
    flow_mean_m3h: float  # ours, in the time compared
    t_supply_mean_c: float | None
    t_return_mean_c: float | None
    estimated_kwh: float  # the part of `heat_kwh` that is estimated for gaps
    left_out: list[LeftOut]  # between the first reading and the last
    rollovers: list[UnwrappedRollover]
    bridged_s: float  # between the recording's ends and readings that lie outside it
    bridged_kwh: float  # the part of `heat_kwh` that is estimated for that time
    laminar_percent: float  # of the energy
    error_range_percent: tuple[float, float]  # the error less and plus the ± that the verdict was judged with
    could_overturn: list[str]  # the unstated premises whose cautious values would leave the verdict open
    next_step: str  # "none", "test meter", a cause of `undecided_by`, or the step that would narrow the ± most
    next_step_u95_percent: float | None = None  # the ± after a step that narrows it
    recomputed: OtherSettingsResult | None = None
    undecided_by: UndecidedBy | None = None  # what has made the verdict inconclusive
    warnings: list[Phrase] = field(default_factory=list)

    @property
    def headline(self) -> str:
        """The key of the verdict's headline among the translations."""
        has_part_alone_failed = self.failed_components and self.verdict != "does not conform"
        return f"headline {self.verdict} but a part" if has_part_alone_failed else f"headline {self.verdict}"

    @property
    def level(self) -> Literal["good", "warn", "bad"]:
        """How the verdict is coloured."""
        if self.verdict == "does not conform":
            return "bad"
        return "good" if self.next_step == "none" else "warn"

    @property
    def failed_components(self) -> dict[str, ComponentDeviation]:
        """The parts of the meter that are beyond their own limits, by name."""
        components = {"flow": self.flow, "delta_t": self.delta_t}
        return {name: part for name, part in components.items() if part and _has_failed(part)}


def verify_meter(
    outcome: ReplayOutcome,
    registers: MeterRegisters,
    observers: MeterCheckObservers,
    nameplate: Nameplate,
    time_tolerance_s: float = 0.0,
) -> MeterCheckResult:
    """Compare the register's gain with our energy, and judge the meter.

    `time_tolerance_s` is the ± of the readings' times. No verdict is given if the difference looks like a
    misreading, if the flow was laminar, or if our temperatures were calibrated against this very meter.
    """
    if len(registers.boundary_readings) < 2:
        remedy = "record for longer, or check the readings' times and zone"
        raise InputError(phrase("too few readings"), remedy)
    warnings = list(rollover_remarks(registers, nameplate.display))
    load, figures = observers.load, observers.figures()
    intervals = _comparable_intervals(registers.boundary_readings, warnings)
    kind = load.kind
    ours = _our_totals(intervals)
    reference_kwh = sum(last.register_kwh - first.register_kwh for first, last in intervals)
    span_s = sum(last.time_ms - first.time_ms for first, last in intervals) / 1000
    kwh, u95_kwh = _energy_with_u95(ours, kind)
    if kwh <= 0 or not load.kwh:
        raise InputError(phrase(f"no {kind} between"), "choose another period")
    qp_m3h = nameplate.qp_m3h or load.peak_m3h
    limit_factor = IN_SERVICE_FACTOR if nameplate.is_in_service else 1
    limits = load.flow_limit_percent(qp_m3h, nameplate.accuracy_class), load.temperature_limit_percent()
    limit_percent = sum(limits) * limit_factor
    other_limit_percent = sum(limits) * IN_SERVICE_FACTOR / limit_factor
    if nameplate.qp_m3h is None:
        warnings.append(phrase("qp assumed", qp=f"{qp_m3h:.3g}"))

    mean_kw = kwh / (span_s - ours.missing_s) * 3600
    if ours.missing_s:
        ends_ms = intervals[0][0].time_ms, intervals[-1][1].time_ms
        gap_fill = observers.gaps.estimate_between(*ends_ms, ours.missing_s, mean_kw, is_heat=kind == "heat")
        kwh, u95_kwh = kwh + gap_fill.kwh, math.hypot(u95_kwh, gap_fill.u95_kwh)
        warnings.append(gap_fill.explanation)
    bridged_s = intervals[0][0].bridged_s + intervals[-1][1].bridged_s
    bridged_kwh = ROOT_3 * abs(ours.budget_kwh(kind).get(BRIDGED_TERM, 0))
    if bridged_s:
        estimate = format_with_u95(bridged_kwh, 2 * bridged_kwh / ROOT_3, "kWh")
        warnings.append(phrase("bridged", length_s=bridged_s, heat=estimate))
    # Each end of each interval is off by up to half a step of the register, and by the error in its time.
    reading_percent = _reading_u95_percent(
        math.hypot(registers.step_kwh, 2 * mean_kw * time_tolerance_s / 3600), len(intervals), kwh
    )

    error = _deviation(reference_kwh / kwh, 100 * u95_kwh / kwh, reading_percent, limit_percent)
    error_percent, u95_percent = error["error_percent"], error["error_u95_percent"]
    too_short = reading_percent > limit_percent / 3
    if too_short:
        needed_s = span_s * reading_percent / (limit_percent / 3)
        warnings.append(
            phrase("too short", percent=f"{reading_percent:.{0 if reading_percent >= 10 else 1}f}", length_s=needed_s)
        )
    volumes_m3 = [registers.volumes_m3[at.time_ms] for at in registers.readings if at.time_ms in registers.volumes_m3]
    if any(after < before for before, after in pairwise(volumes_m3)):
        warnings.append(phrase("volume goes back"))
        registers = registers._replace(volumes_m3={})
    parts = _split_into_parts(registers, kind)
    growth_percent = observers.premises.growth_percent()
    flow, delta_t = _flow_and_delta_t_deviations(
        registers,
        parts or _whole_time(registers),
        kind,
        (limits[0] * limit_factor, limits[1] * limit_factor),
        growth_percent,
        time_tolerance_s,
    )
    if flow and not _is_within_factor_two(flow) and _is_within_factor_two(error):
        warnings.append(phrase("volume misread", factor=f"{1 + flow['error_percent'] / 100:.3g}"))
        flow = delta_t = None

    uncertainty = _our_uncertainty(ours, kind, growth_percent)
    judgement = judge_fairly(error, uncertainty, "energy")
    is_beyond_limit = conformity.judge_error(error_percent, u95_percent, limit_percent) == "does not conform"
    is_far_off = is_beyond_limit or not (too_short or _is_within_factor_two(error))
    misread = (
        find_misreading(reference_kwh, ours, kind, kwh, registers.readings, nameplate.display) if is_far_off else None
    )
    if misread:
        verdicts = _Verdicts("inconclusive", "inconclusive", misread.cause, [misread.explanation])
        flow, delta_t = _without_verdict(flow), _without_verdict(delta_t)
    elif load.laminar_percent > MAX_LAMINAR_PERCENT:
        cause = phrase("laminar", percent=f"{load.laminar_percent:.0f}")
        verdicts = _Verdicts("inconclusive", "inconclusive", "laminar", [cause])
        flow, delta_t = _without_verdict(flow), _without_verdict(delta_t)
    elif _depends_on_this_meter(outcome, registers.name, nameplate):
        verdicts, delta_t = _judge_by_flow_alone(flow), None
    else:
        other = judge_fairly({**error, "limit_percent": other_limit_percent}, uncertainty, "energy")
        verdicts = _Verdicts(
            judgement.verdict,
            other.verdict,
            judgement.undecided_by,
            _premise_warnings(judgement),
            judgement.could_overturn,
        )

    narrowing = None
    if verdicts.verdict == "does not conform" or _has_failed(flow) or _has_failed(delta_t):
        next_step = "test meter"
    elif verdicts.verdict == "conforms":
        next_step = "none"
    elif verdicts.undecided_by:
        next_step = verdicts.undecided_by
    else:
        narrowing = best_step(error, reading_percent, uncertainty, outcome.installations[-1][1], outcome.mean_load())
        next_step = narrowing.name if narrowing else "repeat"
    return MeterCheckResult(
        start=format_iso(intervals[0][0].time_ms),
        end=format_iso(intervals[-1][1].time_ms),
        heat_kwh=kwh,
        heat_u95_kwh=u95_kwh,
        reference_kwh=reference_kwh,
        resolution_kwh=registers.step_kwh,
        error_percent=error_percent,
        error_u95_percent=u95_percent,
        en=error_percent / math.hypot(u95_percent, limit_percent),
        limit_percent=limit_percent,
        verdict=verdicts.verdict,
        too_short=too_short,
        qp_m3h=qp_m3h,
        accuracy_class=nameplate.accuracy_class,
        kind=kind,
        in_service=nameplate.is_in_service,
        other_limit_percent=other_limit_percent,
        other_verdict=verdicts.other_verdict,
        first_reading_kwh=intervals[0][0].shown_kwh,
        last_reading_kwh=intervals[-1][1].shown_kwh,
        flow=flow,
        delta_t=delta_t,
        parts=[
            _part_deviation(part, registers.step_kwh, load, nameplate._replace(qp_m3h=qp_m3h))
            for part in parts
            if _is_long_enough(part, registers, kind)
        ],
        flow_mean_m3h=3600 * ours.volume_m3 / (span_s - ours.missing_s),
        t_supply_mean_c=figures.t_supply_mean_c,
        t_return_mean_c=figures.t_return_mean_c,
        estimated_kwh=kwh - _energy_with_u95(ours, kind)[0],
        left_out=[_left_out(before[1], after[0], kind) for before, after in pairwise(intervals)],
        rollovers=[
            UnwrappedRollover(register=rollover.register, time=format_iso(rollover.time_ms), range=rollover.range)
            for rollover in registers.rollovers
        ],
        bridged_s=bridged_s,
        bridged_kwh=bridged_kwh,
        laminar_percent=load.laminar_percent,
        error_range_percent=(error_percent - judgement.u95_percent, error_percent + judgement.u95_percent),
        could_overturn=list(verdicts.could_overturn),
        next_step=next_step,
        next_step_u95_percent=narrowing and narrowing.u95_percent,
        undecided_by=verdicts.undecided_by,
        warnings=verdicts.warnings + warnings,
    )


def with_recomputed(recorded: MeterCheckResult, recomputed: MeterCheckResult, site_file: str) -> MeterCheckResult:
    """Return the result as recorded, beside that of other settings. If their verdicts differ, it has none."""
    other = OtherSettingsResult(
        file=site_file,
        heat_kwh=recomputed.heat_kwh,
        heat_u95_kwh=recomputed.heat_u95_kwh,
        error_percent=recomputed.error_percent,
        error_u95_percent=recomputed.error_u95_percent,
        verdict=recomputed.verdict,
        recorded_verdict=recorded.verdict,
    )
    result = replace(
        recorded,
        recomputed=other,
        other_verdict=recorded.other_verdict if recomputed.other_verdict == recorded.other_verdict else "inconclusive",
        flow=_where_agreed(recorded.flow, recomputed.flow),
        delta_t=_where_agreed(recorded.delta_t, recomputed.delta_t),
    )
    if recomputed.verdict != recorded.verdict:
        result = replace(
            result,
            verdict="inconclusive",
            other_verdict="inconclusive",
            undecided_by="settings",
            could_overturn=[],
            warnings=[warning for warning in recorded.warnings if not warning.key.endswith(" verdict")],
        )
    is_advice_in_doubt = result.undecided_by == "settings" or recorded.failed_components != recomputed.failed_components
    if is_advice_in_doubt and result.verdict != "does not conform" and not result.failed_components:
        return replace(result, next_step="settings", next_step_u95_percent=None)
    return result


def _where_agreed(recorded: ComponentDeviation | None, other: ComponentDeviation | None) -> ComponentDeviation | None:
    """Return a part's result as recorded, but without its verdict if other settings give another."""
    return recorded if recorded and other and recorded["verdict"] == other["verdict"] else _without_verdict(recorded)


def _without_verdict(component: ComponentDeviation | None) -> ComponentDeviation | None:
    return component and {**component, "verdict": "inconclusive"}


def _has_failed(component: ComponentDeviation | None) -> bool:
    return component is not None and component["verdict"] == "does not conform"


def _is_within_factor_two(deviation: MeterDeviation) -> bool:
    return -50 < deviation["error_percent"] < 100


def _left_out(first: PairedReading, last: PairedReading, kind: EnergyKind) -> LeftOut:
    return LeftOut(
        start=format_iso(first.time_ms),
        end=format_iso(last.time_ms),
        reference_kwh=last.register_kwh - first.register_kwh,
        heat_kwh=_energy_with_u95(last.totals - first.totals, kind)[0],
    )


def _deviation(ratio: float, ours_percent: float, reading_percent: float, limit_percent: float) -> MeterDeviation:
    """Return the meter's error from the ratio of its register's gain R to our energy E.

    e = R/E − 1, so U(e) = √((R/E · U(E)/E)² + (U(R)/E)²). Both uncertainties are given in % of E.
    """
    u95_percent = math.hypot(ratio * ours_percent, reading_percent)
    return MeterDeviation(error_percent=100 * (ratio - 1), error_u95_percent=u95_percent, limit_percent=limit_percent)


class _Verdicts(NamedTuple):
    """The verdicts under both limits, with their reasons."""

    verdict: Verdict
    other_verdict: Verdict
    undecided_by: UndecidedBy | None
    warnings: list[Phrase]
    could_overturn: Sequence[str] = ()


def _premise_warnings(judgement: Judgement) -> list[Phrase]:
    """Return the warning about the unstated premises that have left a verdict open, or that could overturn it."""
    if judgement.undecided_by:
        return [phrase(f"poor {judgement.undecided_by}", percent=f"{judgement.u95_percent:.1f}")]
    if not judgement.could_overturn:
        return []
    premises = [phrase(f"premise {key}") for key in judgement.could_overturn]
    return [phrase("cautious verdict", premises=premises, percent=f"{judgement.cautious_u95_percent:.1f}")]


def _judge_by_flow_alone(flow: ComponentDeviation | None) -> _Verdicts:
    """Judge a meter whose temperatures we cannot check. Only a failing flow sensor then gives a verdict."""
    warnings = [phrase("own temperatures")]
    if flow:
        warnings.append(phrase("flow verdict", verdict=phrase(flow["verdict"])))
    if _has_failed(flow):
        return _Verdicts("does not conform", "inconclusive", None, warnings)
    return _Verdicts("inconclusive", "inconclusive", "own temperatures", warnings)


def _our_uncertainty(ours: Totals, kind: EnergyKind, growth_percent: dict[tuple[str, str], float]) -> OurUncertainty:
    kwh, _ = _energy_with_u95(ours, kind)
    return OurUncertainty({name: 100 * u_kwh / kwh for name, u_kwh in ours.budget_kwh(kind).items()}, growth_percent)


def _depends_on_this_meter(outcome: ReplayOutcome, name: str, nameplate: Nameplate) -> bool:
    """Return whether a sensor's contact was, or may have been, measured against this meter's own temperatures."""
    references = {
        surface.loss_reference
        for _, installation in outcome.installations
        for surface in installation.surfaces.values()
        if surface.loss_reference
    }
    return name in references or (bool(references) and not nameplate.is_other_meter)


def require_independent(outcome: ReplayOutcome, name: str | None, is_other_meter: bool) -> None:
    """Raise InputError if the point was calibrated in place against this meter, since the two would always agree."""
    for _, installation in outcome.installations:
        calibration = installation.in_place
        if calibration and (calibration.reference == name or not is_other_meter):
            remedy = "judge it by a copy of the site file without in_place, given with -c"
            if calibration.reference != name:
                remedy += ". If this is another meter, add --other-meter"
            raise NotIndependentError(
                f"the point was calibrated in place against {calibration.reference or 'an inline meter'}, "
                f"so it cannot judge that meter; {remedy}"
            )


def _energy_with_u95(totals: Totals, kind: EnergyKind) -> tuple[float, float]:
    return (totals.heat_kwh, totals.heat_u95_kwh) if kind == "heat" else (totals.cooling_kwh, totals.cooling_u95_kwh)


def _our_totals(intervals: list[ReadingInterval]) -> Totals:
    """Return the sum of our totals over the intervals."""
    return sum((last.totals - first.totals for first, last in intervals), Totals())


def _reading_u95_percent(step: float, interval_count: int, gain: float) -> float:
    """Return U of a register's gain, in percent, from its step: a rectangular error at both ends of each interval."""
    return 100 * 2 * step / math.sqrt(12) * math.sqrt(2 * interval_count) / gain


def _comparable_intervals(readings: list[PairedReading], warnings: list[Phrase]) -> list[ReadingInterval]:
    """Return the intervals that we measured without a gap, or the whole time if there are none.

    Time that is left out is reported in `warnings`.
    """
    intervals: list[ReadingInterval] = []
    left_out_s = 0.0
    for start, end in pairwise(readings):
        if end.register_kwh < start.register_kwh:
            raise InputError(
                f"the register goes back from {start.shown_kwh:.10g} to {end.shown_kwh:.10g} kWh at "
                f"{format_iso(end.time_ms)}, and what was measured in that time does not show a rollover; if the meter "
                "was reset or exchanged, compare only before or after that time, and else check the readings"
            )
        if end.totals.missing_s > start.totals.missing_s:
            left_out_s += (end.time_ms - start.time_ms) / 1000
        elif intervals and intervals[-1][1] is start:
            intervals[-1] = intervals[-1][0], end
        else:
            intervals.append((start, end))
    if intervals and left_out_s:
        warnings.append(phrase("gaps left out", length_s=left_out_s))
    return intervals or [(readings[0], readings[-1])]


def _split_into_parts(registers: MeterRegisters, kind: EnergyKind) -> list[ReadingInterval]:
    """Split the period into parts of about equal length and without a gap.

    Each part grows until the register's step no longer dominates its error.
    """
    volumes_m3 = registers.volumes_m3
    readings = [reading for reading in registers.readings if not volumes_m3 or reading.time_ms in volumes_m3]
    min_length_ms = (readings[-1].time_ms - readings[0].time_ms) / _MAX_PARTS if readings else 0
    parts: list[ReadingInterval] = []

    def is_complete(part: ReadingInterval) -> bool:
        return part[1].time_ms - part[0].time_ms >= min_length_ms and _is_long_enough(part, registers, kind)

    for start, end in pairwise(readings):
        if end.totals.missing_s != start.totals.missing_s:
            continue
        adjoins_last = bool(parts) and parts[-1][1] is start
        if adjoins_last and not is_complete(parts[-1]):
            parts[-1] = parts[-1][0], end
        else:
            parts.append((start, end))
    return parts


def _whole_time(registers: MeterRegisters) -> list[ReadingInterval]:
    """Return the time between the first and the last reading of the volume, with our gaps bridged if they are short.

    It serves where no two readings are without a gap between them, as with two that were typed.
    """
    readings = [reading for reading in registers.readings if reading.time_ms in registers.volumes_m3]
    if len(readings) < 2:
        return []
    first, last = (TimedTotals(reading.time_ms, reading.totals) for reading in (readings[0], readings[-1]))
    missing_ms = round(1000 * (last.totals.missing_s - first.totals.missing_s))
    totals = bridged_totals(first, last, last.time_ms + missing_ms, is_needed=True)
    return [(readings[0], readings[-1]._replace(totals=totals))] if totals else []


def _is_long_enough(part: ReadingInterval, registers: MeterRegisters, kind: EnergyKind) -> bool:
    """Return whether a part has some volume, and enough energy to be many steps of the register."""
    first_kwh, last_kwh = (getattr(reading.totals, f"{kind}_kwh") for reading in part)
    return (
        last_kwh - first_kwh > _MIN_STEPS_PER_PART * registers.step_kwh
        and part[1].totals.volume_m3 > part[0].totals.volume_m3
    )


def _part_deviation(part: ReadingInterval, step_kwh: float, load: LoadProfile, nameplate: Nameplate) -> PartDeviation:
    """Return the meter's error in one part, with the limit at that part's mean load."""
    first, last = part
    ours = _our_totals([part])
    kwh, u95_kwh = _energy_with_u95(ours, load.kind)
    flow_m3h = ours.volume_m3 / (last.time_ms - first.time_ms) * 3.6e6
    limit_percent = conformity.flow_limit_percent(np.array(flow_m3h), nameplate.qp_m3h or 0, nameplate.accuracy_class)
    limit_percent += conformity.temperature_limit_percent(
        np.array(kwh / ours.volume_m3 / _KWH_PER_M3K), load.min_delta_t_k
    )
    error = _deviation(
        (last.register_kwh - first.register_kwh) / kwh,
        100 * u95_kwh / kwh,
        _reading_u95_percent(step_kwh, 1, kwh),
        float(limit_percent) * (IN_SERVICE_FACTOR if nameplate.is_in_service else 1),
    )
    return PartDeviation(start=format_iso(first.time_ms), end=format_iso(last.time_ms), flow_m3h=flow_m3h, **error)


def _flow_and_delta_t_deviations(
    registers: MeterRegisters,
    parts: list[ReadingInterval],
    kind: EnergyKind,
    limits: tuple[float, float],
    growth_percent: dict[tuple[str, str], float],
    time_tolerance_s: float,
) -> tuple[ComponentDeviation | None, ComponentDeviation | None]:
    """Split the meter's error into that of its flow sensor and that of its Δt, and judge each.

    This needs a volume register. The error of the volume is the flow sensor's. What remains of the energy's error is
    that of Δt and the calculator.
    """
    ours, volumes_m3 = _our_totals(parts), registers.volumes_m3
    register_m3 = sum(volumes_m3[last.time_ms] - volumes_m3[first.time_ms] for first, last in parts if volumes_m3)
    kwh, _ = _energy_with_u95(ours, kind)
    if not (register_m3 > 0 and ours.volume_m3 and kwh):
        return None, None
    volume_ratio = register_m3 / ours.volume_m3
    energy_ratio = sum(last.register_kwh - first.register_kwh for first, last in parts) / kwh
    run_count = 1 + sum(previous[1] is not part[0] for previous, part in pairwise(parts))
    readings_percent = (
        _reading_u95_percent(registers.step_m3, run_count, ours.volume_m3),
        _reading_u95_percent(registers.step_kwh, run_count, kwh),
    )
    uncertainty = _our_uncertainty(ours, kind, growth_percent)
    pair_u95_percent = math.hypot(uncertainty.u95_percent("delta_t"), readings_percent[0] / volume_ratio)
    # Both registers are read at one moment, so an error in that time leaves their ratio alone.
    span_s = sum(last.time_ms - first.time_ms for first, last in parts) / 1000
    volume_percent = math.hypot(readings_percent[0], _reading_u95_percent(2 * time_tolerance_s, run_count, span_s))
    flow = _deviation(volume_ratio, uncertainty.u95_percent("flow"), volume_percent, limits[0])
    delta_t = _deviation(energy_ratio / volume_ratio, pair_u95_percent, readings_percent[1] / volume_ratio, limits[1])
    return (
        ComponentDeviation(**flow, verdict=judge_fairly(flow, uncertainty, "flow").verdict),
        ComponentDeviation(**delta_t, verdict=judge_fairly(delta_t, uncertainty, "delta_t").verdict),
    )

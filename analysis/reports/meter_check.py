"""Our heat against the register of an inline meter."""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal, NamedTuple, TypedDict

import numpy as np

from ...common.errors import InputError
from ...config import iso
from ...models import Meter, Results, Totals
from ...models.assessment.premises import Caution
from ...models.lab import conformity
from ...models.lab.conformity import IN_SERVICE, Verdict
from ...models.operation.figures import Figures
from ...models.spec import Bools
from ...models.uncertainty.pair_terms import CONTACT_KEY
from ...ui import Phrase, phrase
from ..recordings import Batch, Observer, Outcome, PeriodFigures, Track
from .gap_estimates import EstimatedGaps
from .misreadings import Cause, misreading
from .registers import Anchor, Display, Registers

Kind = Literal["heat", "cooling"]
Undecided = Literal["contact", "own temperatures"] | Cause
Stretch = tuple[Anchor, Anchor]
TYPED_TIME_S = 60.0  # ± of a time that somebody noted down
_FLOW_BINS_M3H = np.geomspace(1e-4, 1e6, 4001)
_MOST_PARTS, _STEPS_A_PART = 24, 100
_KWH_PER_M3K = 1.15  # near enough for the Δt at which a part's limit is shown


class LoadSeen:
    """An observer that weights the meter's permissible error by the heat, or the cooling, at each load."""

    def __init__(self, min_delta_t_k: float, kind: Kind) -> None:
        self.min_delta_t_k = min_delta_t_k
        self.kind: Kind = kind
        self.peak_m3h = 0.0
        self._kwh_by_flow = np.zeros(len(_FLOW_BINS_M3H))
        self._temperature_sum = 0.0
        self._last_kwh: float | None = None

    def see(self, batch: Batch, results: Results, inside: Bools) -> None:
        kwh = results.running.column(f"{self.kind}_kwh")
        added_kwh = np.diff(kwh, prepend=kwh[0] if self._last_kwh is None else self._last_kwh)
        self._last_kwh = float(kwh[-1])
        used = inside & results.valid & (results.point.power_kw * (1 if self.kind == "heat" else -1) > 0)
        flow_m3h, added_kwh = results.point.flow_m3h[used], added_kwh[used]
        self.peak_m3h = max(self.peak_m3h, float(flow_m3h.max(initial=0)))
        bins = np.searchsorted(_FLOW_BINS_M3H[:-1], flow_m3h)
        self._kwh_by_flow += np.bincount(bins, added_kwh, len(_FLOW_BINS_M3H))
        limits = conformity.temperature_limit_percent(results.point.delta_t_k[used], self.min_delta_t_k)
        self._temperature_sum += float(limits @ added_kwh)

    @property
    def kwh(self) -> float:
        return float(self._kwh_by_flow.sum())

    def flow_limit_percent(self, qp_m3h: float, accuracy_class: int) -> float:
        return (
            float(conformity.flow_limit_percent(_FLOW_BINS_M3H, qp_m3h, accuracy_class) @ self._kwh_by_flow) / self.kwh
        )

    def temperature_limit_percent(self) -> float:
        return self._temperature_sum / self.kwh


class Seen:
    """All that a check needs of a replay, beside the registers."""

    def __init__(self, track: Track, min_delta_t_k: float, kind: Kind | None) -> None:
        self._loads = [LoadSeen(min_delta_t_k, one) for one in ("heat", "cooling") if kind in (None, one)]
        self._days = PeriodFigures(track)
        self.gaps = EstimatedGaps()
        self.observers: list[Observer] = [*self._loads, self._days, self.gaps]

    @property
    def load(self) -> LoadSeen:
        return max(self._loads, key=lambda one: one.kwh)

    def figures(self) -> Figures:
        return Figures.joined(self._days.by_start().values())


class Plate(NamedTuple):
    """What is known of the inline meter."""

    qp_m3h: float | None = None
    accuracy_class: int = 2
    is_in_service: bool = False
    is_other_meter: bool = False  # than the one that the point was calibrated against
    display: Display = Display()


class Error(TypedDict):
    """Of the inline meter, relative to what we measured."""

    error_percent: float
    error_u95_percent: float
    limit_percent: float


class Part(Error):
    start: str
    end: str
    flow_m3h: float  # the mean


@dataclass(frozen=True)
class Verification:
    """The field names are those of `verify --json`."""

    start: str
    end: str
    heat_kwh: float  # ours, over the stretches compared; for a cooling meter, the cooling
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
    kind: Kind
    in_service: bool  # the limit is twice that of a new meter
    other_limit_percent: float  # the one that was not used
    other_verdict: Verdict
    first_reading_kwh: float
    last_reading_kwh: float
    flow: Error | None  # these two where the volume register is known
    delta_t: Error | None
    parts: list[Part]  # of the period, one after the other
    flow_mean_m3h: float  # ours, in the time compared
    t_supply_mean_c: float | None
    t_return_mean_c: float | None
    undecided_by: Undecided | None = None  # what has made the verdict inconclusive
    warnings: list[Phrase] = field(default_factory=list)


def verify(outcome: Outcome, registers: Registers, seen: Seen, plate: Plate, time_s: float = 0.0) -> Verification:
    """`time_s` is the ± of the readings' times."""
    if len(registers.ends) < 2:
        remedy = "record for longer, or check the readings' times and zone"
        raise InputError(f"fewer than two readings of the register lie within the recording; {remedy}")
    warnings: list[Phrase] = []
    load, figures = seen.load, seen.figures()
    stretches, kind = _comparable(registers.ends, warnings), load.kind
    ours = _between(stretches)
    reference_kwh = sum(last.register_kwh - first.register_kwh for first, last in stretches)
    span_s = sum(last.time_ms - first.time_ms for first, last in stretches) / 1000
    kwh, u95_kwh = _energy(ours, kind)
    if kwh <= 0 or not load.kwh:
        raise InputError(
            f"no {kind} was measured between the readings, so there is nothing to compare; choose another period"
        )
    qp_m3h, times = plate.qp_m3h or load.peak_m3h, IN_SERVICE if plate.is_in_service else 1
    limits = load.flow_limit_percent(qp_m3h, plate.accuracy_class), load.temperature_limit_percent()
    limit_percent, other_percent = sum(limits) * times, sum(limits) * IN_SERVICE / times
    if plate.qp_m3h is None:
        warnings.append(phrase("qp assumed", qp=f"{qp_m3h:.3g}"))

    mean_kw = kwh / (span_s - ours.missing_s) * 3600
    if ours.missing_s:
        ends_ms = stretches[0][0].time_ms, stretches[-1][1].time_ms
        filling = seen.gaps.filling(*ends_ms, ours.missing_s, mean_kw, is_heat=kind == "heat")
        kwh, u95_kwh = kwh + filling.kwh, math.hypot(u95_kwh, filling.u95_kwh)
        warnings.append(filling.words)
    # Each end of each stretch is off by up to half a step of the register, and by the error in its time.
    reading_percent = _reading_percent(math.hypot(registers.step_kwh, 2 * mean_kw * time_s / 3600), len(stretches), kwh)

    error = _error(reference_kwh / kwh, 100 * u95_kwh / kwh, reading_percent, limit_percent)
    error_percent, u95_percent = error["error_percent"], error["error_u95_percent"]
    if too_short := reading_percent > limit_percent / 3:
        warnings.append(
            phrase(
                "too short", percent=f"{reading_percent:.2g}", length_s=span_s * reading_percent / (limit_percent / 3)
            )
        )
    parts = _parts(registers, kind)
    flow, delta_t = _apart(outcome, registers, parts, kind, (limits[0] * times, limits[1] * times))
    is_far_off = _verdict(error) == "does not conform" or not (too_short or 0.5 < reference_kwh / kwh < 2)
    if is_far_off and (found := misreading(reference_kwh, ours, kind, kwh, registers.anchors, plate.display)):
        judged = _Judged("inconclusive", "inconclusive", found.cause, [found.words])
    elif _rests_on_the_meter(outcome, registers.name, plate):
        judged, delta_t = _by_flow_alone(flow), None
    else:
        judged = _judged(error, other_percent, outcome, 100 * u95_kwh / kwh)
    return Verification(
        start=iso(stretches[0][0].time_ms),
        end=iso(stretches[-1][1].time_ms),
        heat_kwh=kwh,
        heat_u95_kwh=u95_kwh,
        reference_kwh=reference_kwh,
        resolution_kwh=registers.step_kwh,
        error_percent=error_percent,
        error_u95_percent=u95_percent,
        en=error_percent / math.hypot(u95_percent, limit_percent),
        limit_percent=limit_percent,
        verdict=judged.verdict,
        too_short=too_short,
        qp_m3h=qp_m3h,
        accuracy_class=plate.accuracy_class,
        kind=kind,
        in_service=plate.is_in_service,
        other_limit_percent=other_percent,
        other_verdict=judged.other_verdict,
        first_reading_kwh=stretches[0][0].register_kwh,
        last_reading_kwh=stretches[-1][1].register_kwh,
        flow=flow,
        delta_t=delta_t,
        parts=[
            _part(one, registers.step_kwh, load, plate._replace(qp_m3h=qp_m3h))
            for one in parts
            if _is_telling(one, registers, kind)
        ],
        flow_mean_m3h=3600 * ours.volume_m3 / (span_s - ours.missing_s),
        t_supply_mean_c=figures.t_supply_mean_c,
        t_return_mean_c=figures.t_return_mean_c,
        undecided_by=judged.undecided_by,
        warnings=judged.warnings + warnings,
    )


def _error(ratio: float, ours_percent: float, reading_percent: float, limit_percent: float) -> Error:
    """e = R/E − 1, so U(e) = √((R/E · U(E)/E)² + (U(R)/E)²). Both uncertainties are given in % of E."""
    u95_percent = math.hypot(ratio * ours_percent, reading_percent)
    return Error(error_percent=100 * (ratio - 1), error_u95_percent=u95_percent, limit_percent=limit_percent)


class _Judged(NamedTuple):
    verdict: Verdict
    other_verdict: Verdict
    undecided_by: Undecided | None
    warnings: list[Phrase]


def _judged(error: Error, other_percent: float, outcome: Outcome, ours_percent: float) -> _Judged:
    """A verdict must survive a poor contact. The other premises that are not stated only bring a warning."""

    def with_caution(caution: Caution | None) -> Error:
        more = max(caution.u95_percent**2 - ours_percent**2, 0) if caution else 0
        wider, ratio = error.copy(), 1 + error["error_percent"] / 100
        wider["error_u95_percent"] = math.sqrt(error["error_u95_percent"] ** 2 + ratio**2 * more)
        return wider

    poor, cautious = with_caution(outcome.caution(CONTACT_KEY)), with_caution(outcome.caution())
    verdict, warnings = _verdict(poor), []
    if is_undecided := verdict != _verdict(error):
        warnings.append(phrase("poor contact", percent=f"{poor['error_u95_percent']:.1f}"))
    if _verdict(cautious) != verdict:
        percent = f"{cautious['error_u95_percent']:.1f}"
        warnings.append(phrase("cautious verdict", percent=percent, verdict=phrase(_verdict(cautious))))
    other_verdict = conformity.verdict(poor["error_percent"], poor["error_u95_percent"], other_percent)
    return _Judged(verdict, other_verdict, "contact" if is_undecided else None, warnings)


def _by_flow_alone(flow: Error | None) -> _Judged:
    warnings = [phrase("own temperatures")]
    if flow:
        warnings.append(phrase("flow verdict", verdict=phrase(_verdict(flow))))
    if flow and _verdict(flow) == "does not conform":
        return _Judged("does not conform", "inconclusive", None, warnings)
    return _Judged("inconclusive", "inconclusive", "own temperatures", warnings)


def _verdict(error: Error) -> Verdict:
    return conformity.verdict(error["error_percent"], error["error_u95_percent"], error["limit_percent"])


def _rests_on_the_meter(outcome: Outcome, name: str, plate: Plate) -> bool:
    """Whether a contact was measured against this meter's own temperatures."""
    references = {one.loss_reference for _, own in outcome.installations for one in own.surfaces.values()} - {None}
    return name in references or (bool(references) and not plate.is_other_meter)


def require_independent(outcome: Outcome, name: str | None, is_other_meter: bool) -> None:
    """A meter always agrees with what was calibrated against it."""
    for _, installation in outcome.installations:
        if (own := installation.in_place) and (own.reference == name or not is_other_meter):
            remedy = "judge it by a site file without in_place, given as in `verify STATE_DIR -c SITE`"
            if own.reference != name:
                remedy += ". If this is another meter, add --other-meter"
            raise InputError(
                f"the point was calibrated in place against {own.reference or 'an inline meter'}, "
                f"so it cannot judge that meter; {remedy}"
            )


def _energy(totals: Totals, kind: Kind) -> tuple[float, float]:
    return (totals.heat_kwh, totals.heat_u95_kwh) if kind == "heat" else (totals.cooling_kwh, totals.cooling_u95_kwh)


def _between(stretches: list[Stretch]) -> Totals:
    return sum((last.totals - first.totals for first, last in stretches), Totals())


def _reading_percent(step: float, stretch_count: int, gain: float) -> float:
    return 100 * 2 * step / math.sqrt(12) * math.sqrt(2 * stretch_count) / gain


def _comparable(anchors: list[Anchor], warnings: list[Phrase]) -> list[Stretch]:
    """The stretches that we measured without a gap; if there is none, the whole."""
    stretches: list[Stretch] = []
    left_out_s = 0.0
    for one, two in pairwise(anchors):
        if two.register_kwh < one.register_kwh:
            raise InputError(
                f"the register goes back from {one.register_kwh:.10g} to {two.register_kwh:.10g} kWh at "
                f"{iso(two.time_ms)}; check that it is a register, or compare only before or after that time"
            )
        if two.totals.missing_s > one.totals.missing_s:
            left_out_s += (two.time_ms - one.time_ms) / 1000
        elif stretches and stretches[-1][1] is one:
            stretches[-1] = stretches[-1][0], two
        else:
            stretches.append((one, two))
    if stretches and left_out_s:
        warnings.append(phrase("gaps left out", length_s=left_out_s))
    return stretches or [(anchors[0], anchors[-1])]


def _parts(registers: Registers, kind: Kind) -> list[Stretch]:
    """Of about equal length, without a gap, and long enough that the register's step does not rule them."""
    anchors = [one for one in registers.anchors if not registers.volumes_m3 or one.time_ms in registers.volumes_m3]
    least_ms = (anchors[-1].time_ms - anchors[0].time_ms) / _MOST_PARTS if anchors else 0
    parts: list[Stretch] = []
    for one, two in pairwise(anchors):
        if two.totals.missing_s == one.totals.missing_s:
            is_open = (
                parts
                and parts[-1][1] is one
                and (one.time_ms - parts[-1][0].time_ms < least_ms or not _is_telling(parts[-1], registers, kind))
            )
            parts.append((parts.pop()[0] if is_open else one, two))
    return parts


def _is_telling(part: Stretch, registers: Registers, kind: Kind) -> bool:
    first, last = (getattr(one.totals, f"{kind}_kwh") for one in part)
    return last - first > _STEPS_A_PART * registers.step_kwh and part[1].totals.volume_m3 > part[0].totals.volume_m3


def _part(part: Stretch, step_kwh: float, load: LoadSeen, plate: Plate) -> Part:
    """Its limit is that at its mean load."""
    (first, last), ours = part, _between([part])
    kwh, u95_kwh = _energy(ours, load.kind)
    flow_m3h = ours.volume_m3 / (last.time_ms - first.time_ms) * 3.6e6
    limit_percent = conformity.flow_limit_percent(np.array(flow_m3h), plate.qp_m3h or 0, plate.accuracy_class)
    limit_percent += conformity.temperature_limit_percent(
        np.array(kwh / ours.volume_m3 / _KWH_PER_M3K), load.min_delta_t_k
    )
    error = _error(
        (last.register_kwh - first.register_kwh) / kwh,
        100 * u95_kwh / kwh,
        _reading_percent(step_kwh, 1, kwh),
        float(limit_percent) * (IN_SERVICE if plate.is_in_service else 1),
    )
    return Part(start=iso(first.time_ms), end=iso(last.time_ms), flow_m3h=flow_m3h, **error)


def _apart(
    outcome: Outcome, registers: Registers, parts: list[Stretch], kind: Kind, limits: tuple[float, float]
) -> tuple[Error | None, Error | None]:
    """The volume's error is the flow sensor's. What remains of the energy's is that of Δt and the calculator."""
    ours, volumes_m3 = _between(parts), registers.volumes_m3
    register_m3 = sum(volumes_m3[last.time_ms] - volumes_m3[first.time_ms] for first, last in parts if volumes_m3)
    if not (register_m3 > 0 and ours.volume_m3 and (kwh := _energy(ours, kind)[0])):
        return None, None
    of_volume = register_m3 / ours.volume_m3
    of_energy = sum(last.register_kwh - first.register_kwh for first, last in parts) / kwh
    count = 1 + sum(one[1] is not two[0] for one, two in pairwise(parts))
    readings_percent = (
        _reading_percent(registers.step_m3, count, ours.volume_m3),
        _reading_percent(registers.step_kwh, count, kwh),
    )
    acts_on = {source.name: source.acts_on for source, _ in Meter(outcome.installations[-1][1]).terms}

    def u95_percent(without: str) -> float:
        """A term of the power as a whole counts for both."""
        return 200 * math.hypot(*(u for name, u in ours.budget_kwh(kind).items() if acts_on.get(name) != without)) / kwh

    of_pair_percent = math.hypot(u95_percent("flow"), readings_percent[0] / of_volume)
    return (
        _error(of_volume, u95_percent("delta_t"), readings_percent[0], limits[0]),
        _error(of_energy / of_volume, of_pair_percent, readings_percent[1] / of_volume, limits[1]),
    )

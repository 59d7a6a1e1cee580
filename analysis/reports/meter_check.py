"""Our heat against the register of an inline meter."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...daemon.books import Marker
from ...daemon.errors import InputError
from ...daemon.site import iso
from ...models import Results, Totals, conformity
from ...models.premises import Caution
from ...models.rounding import decimal_step, duration
from ...models.spec import Bools, Floats
from ..recordings import Batch, Outcome, OwnStore, Recording, Track

_FLOW_BINS_M3H = np.geomspace(1e-4, 1e6, 4001)
TYPED_TIME_S = 60.0  # ± of a time that somebody noted down


class Anchor(NamedTuple):
    """A reading of the register, and our totals at that moment."""

    time_ms: int
    register_kwh: float
    totals: Totals


class RegisterColumn:
    """An observer that keeps the readings on both sides of each of our gaps, and the first and the last."""

    def __init__(self, kwh_per_unit: float) -> None:
        self._kwh_per_unit = kwh_per_unit
        self._step = 1000.0
        self.held_kwh = 0.0
        self.anchors: list[Anchor] = []

    @property
    def resolution_kwh(self) -> float:
        """A register that is fetched less often than the rows is as coarse as what it gains in between."""
        return max(self._step * self._kwh_per_unit, self.held_kwh)

    def see(self, batch: Batch, results: Results, inside: Bools) -> None:
        register_kwh: Floats = getattr(batch, "register_kwh")  # noqa: B009 (only a log's batches have it)
        read = np.flatnonzero(inside & results.valid & np.isfinite(register_kwh) & (register_kwh != 0))
        if not len(read):
            return
        self._step = decimal_step(register_kwh[read] / self._kwh_per_unit, self._step)
        breaks = (np.diff(results.running.column("missing_s")[read]) > 0) | (np.diff(register_kwh[read]) < 0)
        # The most heat that has passed while it stood still, with the row after.
        heat_kwh, moves = results.running.column("heat_kwh")[read], np.diff(register_kwh[read]) != 0
        held_kwh = np.diff(heat_kwh[edges := np.flatnonzero(np.concatenate(([True], moves)))])
        held_kwh = held_kwh[(np.diff(edges) > 1) & (held_kwh > 2 * self._step * self._kwh_per_unit)]
        self.held_kwh = max(self.held_kwh, float(held_kwh.max(initial=0)))
        for index in read[np.concatenate(([True], breaks)) | np.concatenate((breaks, [True]))]:
            self.anchors.append(Anchor(int(batch.time_ms[index]), float(register_kwh[index]), results.running[index]))


class RegisterReadings:
    """An observer for readings taken at times of their own."""

    def __init__(self, track: Track, readings: list[tuple[int, float]], resolution_kwh: float) -> None:
        self._readings, self.resolution_kwh = sorted(readings), resolution_kwh
        self._marker = Marker([time_ms for time_ms, _ in self._readings], track.mark)
        self._first_ms = track.mark and track.mark.time_ms

    def see(self, batch: Batch, results: Results, inside: Bools) -> None:
        self._first_ms = int(batch.time_ms[0]) if self._first_ms is None else self._first_ms
        self._marker.feed(batch, results)

    @property
    def anchors(self) -> list[Anchor]:
        """Of the readings that lie within the recording."""
        pairs = zip(self._readings, self._marker.marks, strict=False)
        return [Anchor(at_ms, kwh, mark.totals) for (at_ms, kwh), mark in pairs if at_ms >= (self._first_ms or 0)]


class LoadSeen:
    """An observer that weights the meter's permissible error by the heat that passed at each load."""

    def __init__(self, min_delta_t_k: float) -> None:
        self.min_delta_t_k = min_delta_t_k
        self.peak_m3h = 0.0
        self._kwh_by_flow = np.zeros(len(_FLOW_BINS_M3H))
        self._temperature_sum = 0.0
        self._last_kwh: float | None = None

    def see(self, batch: Batch, results: Results, inside: Bools) -> None:
        heat_kwh = results.running.column("heat_kwh")
        added_kwh = np.diff(heat_kwh, prepend=heat_kwh[0] if self._last_kwh is None else self._last_kwh)
        self._last_kwh = float(heat_kwh[-1])
        used = inside & results.valid & (results.point.power_kw > 0)
        flow_m3h, added_kwh = results.point.flow_m3h[used], added_kwh[used]
        self.peak_m3h = max(self.peak_m3h, float(flow_m3h.max(initial=0)))
        bins = np.searchsorted(_FLOW_BINS_M3H[:-1], flow_m3h)
        self._kwh_by_flow += np.bincount(bins, added_kwh, len(_FLOW_BINS_M3H))
        limits = conformity.temperature_limit_percent(results.point.delta_t_k[used], self.min_delta_t_k)
        self._temperature_sum += float(limits @ added_kwh)

    def flow_limit_percent(self, qp_m3h: float, accuracy_class: int) -> float:
        limits = conformity.flow_limit_percent(_FLOW_BINS_M3H, qp_m3h, accuracy_class)
        return float(limits @ self._kwh_by_flow / self._kwh_by_flow.sum())

    def limit_percent(self, qp_m3h: float, accuracy_class: int) -> float:
        if not self._kwh_by_flow.sum():
            raise InputError(
                "no heat passed between the readings, so there is nothing to compare; choose another period"
            )
        return self.flow_limit_percent(qp_m3h, accuracy_class) + float(self._temperature_sum / self._kwh_by_flow.sum())


@dataclass(frozen=True)
class Verification:
    """The field names are those of `verify --json`."""

    start: str
    end: str
    heat_kwh: float  # ours, over the stretches compared
    heat_u95_kwh: float
    reference_kwh: float
    resolution_kwh: float
    error_percent: float  # of the inline meter, relative to our heat
    error_u95_percent: float
    en: float
    limit_percent: float
    verdict: conformity.Verdict
    too_short: bool
    qp_m3h: float
    accuracy_class: int
    warnings: list[str]


def verify(
    anchors: list[Anchor],
    resolution_kwh: float,
    load: LoadSeen,
    qp_m3h: float | None = None,
    accuracy_class: int = 2,
    time_s: float = 0.0,
) -> Verification:
    """`time_s` is the ± of the readings' times."""
    if len(anchors) < 2:
        raise InputError("fewer than two readings of the register lie within the recording; check their times and zone")
    warnings: list[str] = []
    stretches = _comparable(anchors, warnings)
    ours = sum((last.totals - first.totals for first, last in stretches), Totals())
    reference_kwh = sum(last.register_kwh - first.register_kwh for first, last in stretches)
    span_s = sum(last.time_ms - first.time_ms for first, last in stretches) / 1000
    limit_percent = load.limit_percent(qp_m3h or load.peak_m3h, accuracy_class)
    if ours.heat_kwh <= 0:
        raise InputError("no heat was measured between the readings; choose another period")
    if qp_m3h is None:
        warnings.append(f"the meter's q_p is taken as the highest flow seen, {load.peak_m3h:.3g} m³/h; give --qp")

    mean_kw = ours.heat_kwh / (span_s - ours.missing_s) * 3600
    gap_kwh = mean_kw * ours.missing_s / 3600
    if gap_kwh:
        warnings.append(
            f"our {duration(ours.missing_s)} of gaps count as {gap_kwh:.3g} kWh ± 100 %, from the mean power"
        )
    heat_kwh, heat_u95_kwh = ours.heat_kwh + gap_kwh, math.hypot(ours.heat_u95_kwh, 2 * gap_kwh / math.sqrt(3))
    # Each end of each stretch is off by up to half a step of the register, and by the error in its time.
    u_end_kwh = math.hypot(resolution_kwh / 2, mean_kw * time_s / 3600) / math.sqrt(3)
    reading_percent = 100 * 2 * u_end_kwh * math.sqrt(2 * len(stretches)) / heat_kwh

    error_percent = 100 * (reference_kwh / heat_kwh - 1)
    u95_percent = math.hypot(100 * heat_u95_kwh / heat_kwh, reading_percent)
    if too_short := reading_percent > limit_percent / 3:
        needed_s = span_s * reading_percent / (limit_percent / 3)
        warnings.append(
            f"the period is too short to tell: reading the register alone is uncertain by {reading_percent:.2g} %. "
            f"Compare over {duration(needed_s)} or more"
        )
    if not 0.5 < reference_kwh / heat_kwh < 2:
        warnings.append("the two differ by more than a factor of two; check --reference-unit and the flow's unit")
    return Verification(
        start=iso(stretches[0][0].time_ms),
        end=iso(stretches[-1][1].time_ms),
        heat_kwh=heat_kwh,
        heat_u95_kwh=heat_u95_kwh,
        reference_kwh=reference_kwh,
        resolution_kwh=resolution_kwh,
        error_percent=error_percent,
        error_u95_percent=u95_percent,
        en=error_percent / math.hypot(u95_percent, limit_percent),
        limit_percent=limit_percent,
        verdict=conformity.verdict(error_percent, u95_percent, limit_percent),
        too_short=too_short,
        qp_m3h=qp_m3h or load.peak_m3h,
        accuracy_class=accuracy_class,
        warnings=warnings,
    )


def with_caution(check: Verification, caution: Caution | None) -> Verification:
    """Warn if the verdict rests on premises that are not stated."""
    if caution is None:
        return check
    own_percent = 100 * check.heat_u95_kwh / check.heat_kwh
    u95_percent = math.sqrt(check.error_u95_percent**2 + max(caution.u95_percent**2 - own_percent**2, 0))
    if (verdict := conformity.verdict(check.error_percent, u95_percent, check.limit_percent)) == check.verdict:
        return check
    text = f"with cautious values for what is not stated, the ± is {u95_percent:.1f} % and the verdict is {verdict}"
    return replace(check, warnings=[text, *check.warnings])


def register_name(recording: Recording, point: str) -> str:
    """As `in_place.reference` has it: the log's column, or the point's channel."""
    if isinstance(recording, OwnStore):
        return ".".join(recording.store.setup(recording.latest[point].setup).reference or ())
    return recording.register_name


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


def _comparable(anchors: list[Anchor], warnings: list[str]) -> list[tuple[Anchor, Anchor]]:
    """The stretches that we measured without a gap; if there is none, the whole."""
    stretches: list[tuple[Anchor, Anchor]] = []
    left_out_s = 0.0
    for one, two in pairwise(anchors):
        if two.register_kwh < one.register_kwh:
            raise InputError(
                f"the register goes back from {one.register_kwh:.10g} to {two.register_kwh:.10g} kWh at "
                f"{iso(two.time_ms)}; check that it is a register, or leave that time out with --from or --to"
            )
        if two.totals.missing_s > one.totals.missing_s:
            left_out_s += (two.time_ms - one.time_ms) / 1000
        elif stretches and stretches[-1][1] is one:
            stretches[-1] = stretches[-1][0], two
        else:
            stretches.append((one, two))
    if stretches and left_out_s:
        warnings.append(f"{duration(left_out_s)} around our gaps are left out on both sides of the comparison")
    return stretches or [(anchors[0], anchors[-1])]

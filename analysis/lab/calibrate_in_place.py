"""`calibrate in-place`: our heat and volume against an inline meter's registers."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import TypedDict

import numpy as np

from ...daemon.errors import InputError
from ...daemon.inputs import toml_key, toml_text
from ...daemon.site import HOUR_MS, Setup, iso
from ...daemon.store import Stretch
from ...models import InPlace, Meter, Stated, Totals
from ...models.assessment.case import Assessment
from ...models.assessment.premises import AnyInstallation, cautious
from ...models.instruments.in_place import Fit, Stretches, correlation, fit, meter_u, weigh
from ...models.rounding import duration
from ...models.uncertainty.budget import replaced_in_place
from ..logs import LogBatch
from ..recordings import Batch, Outcome, Recording, Track, Window
from ..reports import Anchor, LoadSeen, Registers, with_registers

_PER_KELVIN = "one kelvin"  # a term whose sum is K = ∫k·q dτ
_STRETCH_MS, _FEWEST_STRETCHES, _MOST_STRETCHES = 6 * HOUR_MS, 4, 400
_SCATTER_MS, _LEAST_SCATTER_PERCENT = 72 * HOUR_MS, 0.2
_INSEPARABLE, _DISCORD, _MISFIT = 0.99, 11.8, 3.0  # a χ² of 11.8 comes by chance 3 times in 1,000


def uncalibrated(track: Track) -> Track:
    """Without an earlier calibration in place, and with cautious values for what is not stated."""

    @cache
    def bare_meter(meter: Meter) -> Meter:
        return Meter(_bare(meter.installation))

    @cache
    def bare_setup(setup: Setup) -> Setup:
        return replace(setup, settings=_bare(setup.settings))

    def batches() -> Iterator[Batch]:
        for batch in track.batches:
            assert isinstance(batch, LogBatch | Stretch)
            if isinstance(batch, LogBatch):
                yield replace(batch, meter=bare_meter(batch.meter))
            else:
                yield batch.revised(bare_setup(batch.setup))

    return replace(track, batches=batches())


def _bare(own: AnyInstallation) -> AnyInstallation:
    budget = own.budget.model_copy(update={"extra": own.budget.extra | {_PER_KELVIN: Stated(kelvin=1)}})
    return cautious(own.replace(in_place=None, budget=budget))


@dataclass(frozen=True)
class Reference:
    """What is known of the inline meter."""

    accuracy_class: int = 2
    qp_m3h: float | None = None
    is_old: bool = False
    u95: tuple[float, float] | None = None  # in percent and K, from its own calibration

    def u(self, load: LoadSeen, delta_t_k: float, has_volume: bool) -> tuple[float, float]:
        if self.u95:
            return self.u95[0] / 200, self.u95[1] / 2
        limit_percent = load.flow_limit_percent(self.qp_m3h or load.peak_m3h, self.accuracy_class)
        gain, offset_k = meter_u(limit_percent, delta_t_k, has_volume)
        return (2 * gain, 2 * offset_k) if self.is_old else (gain, offset_k)


class Fitted(TypedDict):
    gain_percent: float
    gain_u_percent: float
    offset_k: float
    offset_u_k: float
    correlation: float


class Calibrated(TypedDict):
    """As `calibrate in-place --json` gives it."""

    start: str
    end: str
    stretches: int
    heat_kwh: float
    reference_kwh: float
    has_volume: bool
    is_separable: bool
    fitted: Fitted  # what would make us agree with the reference
    in_place: dict[str, object]  # what is applied
    delta_t_k: float  # the mean, at which these are
    u95_before_percent: float
    u95_after_percent: float
    site_lines: str
    warnings: list[str]


def calibrate_recording(
    recording: Recording,
    point: str | None,
    window: Window,
    reference: Reference,
    uses_scatter: bool,
    tick: Callable[[], None],
) -> Calibrated:
    track, load = uncalibrated(next(recording.tracks(recording.one_point(point), window))), LoadSeen(3, "heat")
    outcome, registers = with_registers(recording, track, [load], tick)
    recording.conclude()
    result = calibrate(outcome, registers, load, reference, uses_scatter)
    result["warnings"] += recording.warnings
    return result


def calibrate(
    outcome: Outcome, registers: Registers, load: LoadSeen, reference: Reference, uses_scatter: bool
) -> Calibrated:
    """`outcome` is that of the `uncalibrated` track."""
    pairs = _cut(registers)
    parts = [two.totals - one.totals for one, two in pairs]
    ours, data = sum(parts, Totals()), _stretches(pairs, parts, registers.volumes_m3)
    weight, *sums = outcome.load_sums[0].tolist()
    if not (ours.heat_kwh > ours.cooling_kwh and weight):
        raise InputError("little or no heat was measured between the readings; choose another period")
    _require_alike(data)
    kwh_per_k, has_volume = float(data.kwh_per_k.sum()), data.register_m3 is not None
    span_ms, delta_t_k = sum(two.time_ms - one.time_ms for one, two in pairs), ours.heat_kwh / kwh_per_k
    if uses_scatter and (span_ms < _SCATTER_MS or len(pairs) < 10):
        raise InputError(f"--use-scatter needs three days, and there are {duration(span_ms / 1000)}; leave it out")

    found, terms = fit(data, registers.step_kwh, registers.step_m3), ours.budget_kwh("heat")
    gain = math.hypot(*(terms.get(name, 0) for name in replaced_in_place("gain"))) / ours.heat_kwh
    known = gain, math.hypot(*(terms.get(name, 0) for name in replaced_in_place("offset"))) / kwh_per_k
    weighed = weigh(found.x, found.covariance, known, reference.u(load, delta_t_k, has_volume))
    scatter_percent = round(max(100 * found.scatter, _LEAST_SCATTER_PERCENT), 2) if uses_scatter else None
    if abs(weighed.x[0]) > 0.4 or abs(weighed.x[1]) > 5:
        raise InputError("the two differ too much for a calibration; run `heatclamp check`, and check the units")
    in_place = InPlace.of(weighed.x, weighed.covariance, registers.name, scatter_percent)

    own = outcome.installations[-1][1]
    extra = {name: term for name, term in own.budget.extra.items() if name != _PER_KELVIN}
    own, at = own.replace(budget=own.budget.model_copy(update={"extra": extra})), [one / weight for one in sums]
    before, after = (Assessment(own.replace(in_place=one), *at) for one in (None, in_place))
    table, (u_gain, u_k) = in_place.model_dump(exclude_none=True), np.sqrt(found.covariance.diagonal()).tolist()
    lines = (f"{key} = {toml_text(value) if isinstance(value, str) else value}" for key, value in table.items())
    return Calibrated(
        start=iso(pairs[0][0].time_ms),
        end=iso(pairs[-1][1].time_ms),
        stretches=len(pairs),
        heat_kwh=ours.heat_kwh,
        reference_kwh=float(data.register_kwh.sum()),
        has_volume=has_volume,
        is_separable=abs(correlation(found.covariance)) < _INSEPARABLE,
        fitted=Fitted(
            gain_percent=100 * float(found.x[0]),
            gain_u_percent=100 * u_gain,
            offset_k=float(found.x[1]),
            offset_u_k=u_k,
            correlation=correlation(found.covariance),
        ),
        in_place=table,
        delta_t_k=delta_t_k,
        u95_before_percent=before.percent(before.u95_kw) or 0.0,
        u95_after_percent=after.percent(after.u95_kw) or 0.0,
        site_lines="\n".join([f"[points.{toml_key(outcome.track.name)}.in_place]", *lines]),
        warnings=list(_warnings(found, weighed.discord, has_volume, span_ms)),
    )


def _cut(registers: Registers) -> list[tuple[Anchor, Anchor]]:
    """Into stretches of about six hours. None holds a gap, or a step back of a register."""
    volumes_m3 = registers.volumes_m3
    anchors = [one for one in registers.anchors if not volumes_m3 or one.time_ms in volumes_m3]
    span_ms = anchors[-1].time_ms - anchors[0].time_ms if anchors else 0
    length_ms = max(min(_STRETCH_MS, span_ms // _FEWEST_STRETCHES), span_ms // _MOST_STRETCHES)
    pairs: list[tuple[Anchor, Anchor]] = []
    for one, two in pairwise(anchors):
        goes_back = two.register_kwh < one.register_kwh or volumes_m3.get(two.time_ms, 0) < volumes_m3.get(
            one.time_ms, 0
        )
        if goes_back or two.totals.missing_s > one.totals.missing_s:
            continue
        is_open = pairs and pairs[-1][1] is one and one.time_ms - pairs[-1][0].time_ms < length_ms
        pairs.append((pairs.pop()[0] if is_open else one, two))
    if not pairs:
        raise InputError("no two readings of the register lie within the recording without a gap between; record more")
    longest = set(
        sorted(range(len(pairs)), key=lambda at: pairs[at][0].time_ms - pairs[at][1].time_ms)[: 2 * _MOST_STRETCHES]
    )
    return [pair for at, pair in enumerate(pairs) if at in longest]


def _stretches(pairs: list[tuple[Anchor, Anchor]], parts: list[Totals], volumes_m3: dict[int, float]) -> Stretches:
    gains_m3 = [volumes_m3[two.time_ms] - volumes_m3[one.time_ms] for one, two in pairs if volumes_m3]
    return Stretches(
        heat_kwh=np.array([part.heat_kwh for part in parts]),
        volume_m3=np.array([part.volume_m3 for part in parts]),
        kwh_per_k=np.array([part.heat_terms_kwh.get(_PER_KELVIN, 0.0) for part in parts]),
        register_kwh=np.array([two.register_kwh - one.register_kwh for one, two in pairs]),
        register_m3=np.array(gains_m3) if gains_m3 else None,
        follows=np.array([False, *(one[1] is two[0] for one, two in pairwise(pairs))]),
    )


def _require_alike(data: Stretches) -> None:
    for ours, theirs, unit, flag in (
        (data.heat_kwh, data.register_kwh, "kWh", "--reference-unit"),
        (data.volume_m3, data.register_m3, "m³", "--reference-volume-unit"),
    ):
        if theirs is not None and not 0.6 < theirs.sum() / ours.sum() < 1.6:
            raise InputError(
                f"the register gained {theirs.sum():.6g} {unit} where we measured {ours.sum():.6g}, which is no matter "
                f"of calibration; check {flag} and the flow's unit, or record for longer"
            )


def _warnings(found: Fit, discord: float, has_volume: bool, span_ms: int) -> Iterator[str]:
    if abs(correlation(found.covariance)) >= _INSEPARABLE:
        remedy = "record for longer" if has_volume else "add the meter's volume register"
        yield f"the data cannot separate gain from offset, so U is smallest near this Δt; {remedy}"
    if discord > _DISCORD:
        yield "the two differ by more than both their uncertainties allow; find the fault before you use these lines"
    if found.misfit > _MISFIT:
        yield f"the stretches scatter {found.misfit:.0f} times too much; one gain and offset do not fit"
    if span_ms < 24 * HOUR_MS:
        yield f"it rests on only {duration(span_ms / 1000)}; a week shows more of the load"

"""`calibrate in-place`: our heat and volume against an inline meter's registers."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import TypedDict

import numpy as np

from ...common.errors import InputError
from ...common.toml_files import toml_key
from ...config import HOUR_MS, iso
from ...models import InPlace, Totals
from ...models.assessment.contact_calibration import THERMOMETERS, sensor_u
from ...models.assessment.load_case import Assessment
from ...models.assessment.premises import cautious, unstated
from ...models.instruments.bayesian_update import Belief, Evidence, weigh
from ...models.instruments.in_place import Fit, Stretches, by_reference, fit, meter_u
from ...models.rounding import duration
from ...models.uncertainty.pair_terms import CONTACT_KEY
from ..recordings import OwnStore, Recording, Track, Window
from ..reports import Anchor, LoadSeen, Registers, with_registers
from .site_changes import revised, table_lines
from .wall_temperatures import Walls, Water, meters_water

_STRETCH_MS, _FEWEST_STRETCHES, _MOST_STRETCHES = 6 * HOUR_MS, 4, 400
_SCATTER_MS, _LEAST_SCATTER_PERCENT = 72 * HOUR_MS, 0.2
_INSEPARABLE, _DISCORD, _MISFIT = 0.99, 16.3, 3.0  # with four degrees of freedom, that χ² comes 3 times in 1,000
# It corrects nothing, not even the contact. The sums of its terms are K, K_s and −K_r, the last two in hundredths.
_PROBE = InPlace(
    flow_gain=1,
    delta_t_offset_k=0,
    gain_u_percent=0,
    offset_u_k=1,
    supply_loss_percent=0,
    return_loss_percent=0,
    supply_loss_u_percent=1,
    return_loss_u_percent=1,
)
# For each group of premises: its keys, and how much wider the four values would be without it.
_PREMISES = {
    "the sensors' contact (surface.mounting)": [0, 0, 0.1, 0.1],
    "the sensors' tolerance": [0, 1, 0, 0],
    "the flow (flow_meter.accuracy_percent, straight_run_d and the pipe)": [0.1, 0, 0, 0],
}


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
    has_temperatures: bool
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
    track = next(recording.tracks(recording.one_point(point), window))
    track = revised(track, lambda own: own.replace(in_place=_PROBE))
    load, walls = LoadSeen(3, "heat"), Walls()
    outcome, registers = with_registers(recording, track, [load, walls], tick)
    recording.conclude()
    pairs = _cut(registers)
    data = _stretches(pairs, [two.totals - one.totals for one, two in pairs], registers.volumes_m3)
    if outcome.totals.cooling_kwh >= data.heat_kwh.sum() or (at := outcome.mean_load()) is None:
        raise InputError("little or no heat was measured between the readings; choose another period")
    _require_alike(data)
    has_volume, delta_t_k = data.register_m3 is not None, float(data.heat_kwh.sum() / data.kwh_per_k.sum())
    span_ms = sum(two.time_ms - one.time_ms for one, two in pairs)
    if uses_scatter and (span_ms < _SCATTER_MS or len(pairs) < 10):
        raise InputError(f"--use-scatter needs three days, and there are {duration(span_ms / 1000)}; leave it out")

    found, own = fit(data, registers.step_kwh, registers.step_m3), walls.installation.replace(in_place=None)
    before = Assessment(cautious(own), *at)
    # A contact that is not stated is taken as bare, which is nearer the truth than ±10 %.
    known = Assessment(cautious(own, [one for one in unstated(own) if one.key != CONTACT_KEY]), *at).before_in_place()
    evidence = [by_reference(found.evidence, reference.u(load, delta_t_k, has_volume))]
    if temperatures := _temperatures(recording, track, walls):
        evidence.append(temperatures)
    scatter_percent = round(max(100 * found.scatter, _LEAST_SCATTER_PERCENT), 2) if uses_scatter else None
    in_place = InPlace.of(_weighed(known, evidence), registers.name, scatter_percent)
    after = Assessment(own.replace(in_place=in_place), *at)
    table, agreeing = in_place.model_dump(exclude_none=True), found.agreeing
    return Calibrated(
        start=iso(pairs[0][0].time_ms),
        end=iso(pairs[-1][1].time_ms),
        stretches=len(pairs),
        heat_kwh=float(data.heat_kwh.sum()),
        reference_kwh=float(data.register_kwh.sum()),
        has_volume=has_volume,
        has_temperatures=temperatures is not None,
        is_separable=abs(agreeing.correlation(0, 1)) < _INSEPARABLE,
        fitted=Fitted(
            gain_percent=100 * float(agreeing.x[0]),
            gain_u_percent=100 * float(agreeing.u[0]),
            offset_k=float(agreeing.x[1]),
            offset_u_k=float(agreeing.u[1]),
            correlation=agreeing.correlation(0, 1),
        ),
        in_place=table,
        delta_t_k=delta_t_k,
        u95_before_percent=before.percent(before.u95_kw) or 0.0,
        u95_after_percent=after.percent(after.u95_kw) or 0.0,
        site_lines=table_lines(f"points.{toml_key(track.name)}.in_place", table),
        warnings=[*_warnings(found, has_volume, span_ms), *recording.warnings],
    )


def _temperatures(recording: Recording, track: Track, walls: Walls) -> Evidence | None:
    """The mean of the meter's two temperatures, where they are logged. Their difference is in its energy already."""
    own = walls.installation
    if not (own.supply_side.surface and own.return_side.surface):
        return None
    waters = [meters_water(recording, track, index) or Water() for index in (0, 1)]
    if isinstance(recording, OwnStore) and not all(water.readings for water in waters):
        return None  # a second channel of the samples may be on the surface too
    try:
        both = [walls.wall(index, water) for index, water in enumerate(waters)]
    except InputError:  # there are none, or none from a steady time
        return None
    sensors_k = [sensor_u(own, index, wall.room_c)[0] for index, wall in enumerate(both)]
    u_k = math.hypot(THERMOMETERS["meter"].common_k, *(u_k / 2 for u_k in sensors_k), *(one.scatter_k for one in both))
    rows = np.array([[0, 0, *((wall.t_c - wall.room_c) / 2 for wall in both)]])
    return Evidence(rows, np.array([sum(wall.water_c - wall.t_c for wall in both) / 2]), np.array([[u_k**2]]))


def _weighed(known: Belief, evidence: list[Evidence]) -> Belief:
    """Raises InputError if the data contradict what the site file states."""

    def weighed(belief: Belief) -> tuple[Belief, float]:
        discord = 0.0
        for one in evidence:
            belief, more = weigh(belief, one)
            discord += more
        return belief, discord

    found, discord = weighed(known)
    if discord <= _DISCORD and abs(found.x[0]) < 0.4 and abs(found.x[1]) < 5:
        return found
    doubted = []
    for premise, wider in _PREMISES.items():
        more = np.diag(np.where(known.u > 0, wider, 0)) ** 2
        if weighed(known._replace(covariance=known.covariance + more))[1] <= _DISCORD:
            doubted.append(premise)
    suspects = ", or ".join([*doubted, "the inline meter itself"])
    raise InputError(
        f"the two differ by more than their uncertainties allow, so there are no lines for the site file. In doubt is "
        f"{suspects}; mend that or state it more cautiously, and run `heatclamp check`"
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
        kwh_per_k=np.array([part.heat_terms_kwh.get("in_place_offset", 0.0) for part in parts]),
        supply_kwh=100 * np.array([part.heat_terms_kwh.get("in_place_supply_loss", 0.0) for part in parts]),
        return_kwh=-100 * np.array([part.heat_terms_kwh.get("in_place_return_loss", 0.0) for part in parts]),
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


def _warnings(found: Fit, has_volume: bool, span_ms: int) -> Iterator[str]:
    if abs(found.agreeing.correlation(0, 1)) >= _INSEPARABLE:
        remedy = "record for longer" if has_volume else "add the meter's volume register"
        yield f"the data cannot separate gain from offset, so U is smallest near this Δt; {remedy}"
    if found.misfit > _MISFIT:
        yield f"the stretches scatter {found.misfit:.0f} times too much; gain, offset and contact do not explain that"
    if span_ms < 24 * HOUR_MS:
        yield f"it rests on only {duration(span_ms / 1000)}; a week shows more of the load"

"""E = ∫P dτ by trapezoids over the valid samples."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..corrections.power import OperatingPoint
from ..screening.spikes import Confirmation
from ..spec import Bools, Floats
from .totals import ROW, SUMS, RunningTotals, Totals

_MISSING = ROW["missing_s"]
_POWERS = {"heat_kwh": ROW["heat_sampling_kwh2"], "cooling_kwh": ROW["cooling_sampling_kwh2"]}


@dataclass(frozen=True)
class Edge:
    """Where the integral ends: at the last valid sample."""

    time_s: float | None = None  # before any valid sample, the time of the very first one
    per_hour: Totals = field(default_factory=Totals)  # the integrands there
    missing_s: float = 0.0  # without the gap that may have opened since
    broken: bool = True  # no trapezoid may start here, however short: the logger was down
    waiting: tuple[float, Totals] | None = None  # time and integrands of a later sample that awaits confirmation
    last_step: tuple[float, ...] = ()  # unless it was a gap: its length, and the heat and cooling power before it


def integrate(
    time_s: Floats,
    valid: Bools,
    point: OperatingPoint,
    u_kw: Floats,
    terms: tuple[str, ...],
    max_gap_s: float | Floats,
    totals: Totals,
    edge: Edge,
    confirmations: Sequence[Confirmation] = (),
    waiting: int | None = None,
    has_sampling: bool = True,
    is_counted: bool = False,
) -> tuple[RunningTotals, Bools, Edge]:
    """Carry `totals` on through a batch of at least one sample.

    A step between valid samples of up to `max_gap_s` is a trapezoid; a longer one is missing time. Sums run
    strictly in order from the carried value, so that the cut into batches cannot change their rounding.

    `confirmations` and `waiting` are the verdicts on spikes. A sample that waited shows in the totals from the one
    that confirms it.

    A flow that `is_counted` is the mean of the step before it, so each step is a rectangle at its last sample.

    Also returns which samples are settled. An invalid one is not while a trapezoid may yet span it.
    """
    all_valid = bool(valid.all())
    kept = slice(None) if all_valid else valid.copy()
    earlier = [(float(time_s[0]) if edge.time_s is None else edge.time_s, edge.per_hour)]
    for one in confirmations:
        if one.waited >= 0:
            kept[one.waited] = True  # pyright: ignore[reportIndexIssue] (that sample is void, so this is the array)
        elif edge.waiting:
            earlier.append(edge.waiting)
    # A term that an earlier site file had keeps its sum.
    all_terms = tuple(dict.fromkeys(terms + totals.terms + edge.per_hour.terms + earlier[-1][1].terms))

    knots_s = np.concatenate(([at_s for at_s, _ in earlier], time_s[kept]))
    steps_s = knots_s[1:] - knots_s[:-1]
    if isinstance(max_gap_s, np.ndarray):
        is_gap = steps_s > np.concatenate((max_gap_s[: len(earlier) - 1], max_gap_s[kept]))
    else:
        is_gap = steps_s > max_gap_s
    is_gap[:1] |= edge.broken
    if any(one.drops_first for one in confirmations):
        is_gap[int(edge.broken)] = True

    at_earlier, start = np.array([one.vector(all_terms) for _, one in earlier]), totals.vector(all_terms)
    start[_MISSING] = edge.missing_s
    integrands = _integrands(point, u_kw, kept, len(all_terms))
    # Whatever still grew at the edge has half a trapezoid to come.
    rows = sorted({*integrands, *at_earlier.nonzero()[1].tolist()})
    per_hour = np.empty((len(rows), len(knots_s)))
    per_hour[:, : len(earlier)] = at_earlier[:, rows].T
    for line, row in enumerate(rows):
        per_hour[line, len(earlier) :] = integrands.get(row, 0.0)
    at_edge = at_earlier[0]
    at_edge[rows] = per_hour[:, -1]

    gains, last_step = {_MISSING: steps_s * is_gap}, ()
    if has_sampling:
        powers_kw = [per_hour[rows.index(ROW[name])] if ROW[name] in rows else None for name in _POWERS]
        hides_nothing = is_gap | (steps_s == 0)  # two samples at one time give a jump exactly
        variances, last_step = _sampling_kwh2(np.where(hides_nothing, np.nan, steps_s), powers_kw, edge.last_step)
        gains = variances | gains
    moving = len(rows)
    rows += gains
    sums = np.empty((len(rows), len(knots_s)))
    # Flat, the addition is one pass through memory. What spills over into each first column is set below.
    flat = per_hour.ravel()
    np.add(flat[1:], flat[1:] if is_counted else flat[:-1], out=sums[:moving].ravel()[1:])
    sums[:moving, 1:] *= np.where(is_gap, 0.0, steps_s / 7200)
    sums[moving:, 1:] = list(gains.values())
    sums[:, 0] = start[rows]
    sums.cumsum(axis=1, out=sums)

    new_edge = Edge(
        time_s=float(knots_s[-1]),
        per_hour=Totals.from_vector(all_terms, at_edge),
        missing_s=float(sums[-1, -1]),
        broken=edge.broken and not len(steps_s),
        waiting=None if waiting is None else edge.waiting if waiting < 0 else _one(time_s, point, u_kw, terms, waiting),
        last_step=last_step,
    )
    if all_valid:
        return RunningTotals(all_terms, start, rows, sums[:, len(earlier) :]), valid, new_edge

    # An invalid sample shows the totals of the last valid one, plus the gap once that is certain.
    knot = valid.cumsum()
    for one in confirmations:
        knot[one.by :] += one.waited >= 0 or edge.waiting is not None
    running = RunningTotals(all_terms, start, rows, sums.take(knot, axis=1))
    open_s = time_s - knots_s[knot]
    is_lost = (open_s > max_gap_s) | ((knot == 0) & edge.broken)
    running.column("missing_s")[:] += open_s * is_lost
    return running, valid | is_lost, new_edge


def _sampling_kwh2(
    steps_s: Floats, powers_kw: list[Floats | None], last_step: tuple[float, ...]
) -> tuple[dict[int, Floats], tuple[float, ...]]:
    """(2/3)·((a + b)/2·d)² for each step b, where d is how far the sample before it lies from its neighbours' line.

    Gaps are NaN. Returns that by row of the totals, and the `last_step` for the next batch.
    """
    before_s, *before_kw = last_step or (np.nan, 0.0, 0.0)
    a_s, b_s, gains, last_kw = np.append(before_s, steps_s)[:-1], steps_s, {}, []
    for row, own_kw, first_kw in zip(_POWERS.values(), powers_kw, before_kw, strict=True):
        if own_kw is None and not first_kw:
            last_kw.append(0.0)
            continue
        kw = np.append(first_kw, np.zeros(len(steps_s) + 1) if own_kw is None else own_kw)
        off_kwh = (b_s * (kw[1:-1] - kw[:-2]) + a_s * (kw[1:-1] - kw[2:])) / 7200
        gains[row] = np.fmax(2 / 3 * off_kwh * off_kwh, 0)  # which turns NaN into 0
        last_kw.append(float(kw[-2]))
    last_s = float(steps_s[-1]) if len(steps_s) else before_s
    return gains, () if np.isnan(last_s) else (last_s, *last_kw)


def _one(
    time_s: Floats, point: OperatingPoint, u_kw: Floats, terms: tuple[str, ...], index: int
) -> tuple[float, Totals]:
    vector = Totals().vector(terms)
    for row, values in _integrands(point, u_kw, slice(index, index + 1), len(terms)).items():
        vector[row] = values[0]
    return float(time_s[index]), Totals.from_vector(terms, vector)


def _integrands(point: OperatingPoint, u_kw: Floats, kept: Bools | slice, term_count: int) -> dict[int, Floats]:
    """By row of the totals' vector, the growth per hour at the kept samples. Rows of zeros may be left out."""
    power_kw, flow_m3h, u_kw = point.power_kw[kept], point.flow_m3h[kept], u_kw[:, kept]
    rows = {ROW["heat_kwh"]: np.maximum(power_kw, 0), ROW["volume_m3"]: point.forward_m3h[kept]}
    if (flow_m3h < 0).any():
        rows[ROW["reverse_volume_m3"]] = np.maximum(-flow_m3h, 0)
    if (cools := point.delta_t_k[kept] < 0).any():
        rows[ROW["cooling_kwh"]] = np.maximum(-power_kw, 0)
        rows.update(enumerate(u_kw * cools, len(SUMS) + term_count))
        u_kw = u_kw * ~cools
    rows.update(enumerate(u_kw, len(SUMS)))
    return rows

"""E = ∫P dτ by trapezoids over the valid samples."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Annotated, NamedTuple

import numpy as np

from ..corrections.power import OperatingPoint
from ..screening.spikes import Confirmation
from ..spec import Bools, EmptyIsNone, Floats
from .totals import ROW, SUMS, RunningTotals, Totals

_MISSING = ROW["missing_s"]
_POWERS = {"heat_kwh": ROW["heat_sampling_kwh2"], "cooling_kwh": ROW["cooling_sampling_kwh2"]}


class Knot(NamedTuple):
    """A sample as the integral sees it."""

    time_s: float
    per_hour: Totals  # the integrands there


class Step(NamedTuple):
    length_s: float
    heat_kw: float  # at its start
    cooling_kw: float


@dataclass(frozen=True)
class Edge:
    """Where the integral ends: at the last valid sample."""

    time_s: float | None = None  # before any valid sample, the time of the very first one
    per_hour: Totals = field(default_factory=Totals)  # the integrands there
    missing_s: float = 0.0  # without the gap that may have opened since
    broken: bool = True  # no trapezoid may start here, however short: the logger was down
    waiting: Knot | None = None  # a later sample that awaits confirmation
    last_step: Annotated[Step | None, EmptyIsNone] = None  # unless it was a gap


class Batch(NamedTuple):
    """At least one sample, ready to be integrated."""

    time_s: Floats
    valid: Bools
    point: OperatingPoint
    u_kw: Floats  # a row for each of `terms`
    terms: tuple[str, ...]
    max_gap_s: float | Floats
    confirmations: Sequence[Confirmation]  # a sample that waited shows in the totals from the one that confirms it
    waiting: int | None
    is_counted: bool  # the flow is the mean of the step before, so each step is a rectangle at its last sample

    def knot(self, index: int) -> Knot:
        vector = Totals().vector(self.terms)
        for row, values in _integrands(self, slice(index, index + 1), len(self.terms)).items():
            vector[row] = values[0]
        return Knot(float(self.time_s[index]), Totals.from_vector(self.terms, vector))


def integrate(batch: Batch, totals: Totals, edge: Edge, has_sampling: bool) -> tuple[RunningTotals, Bools, Edge]:
    """Carry `totals` on through the batch.

    A step between valid samples of up to `max_gap_s` is a trapezoid; a longer one is missing time. Sums run
    strictly in order from the carried value, so that the cut into batches cannot change their rounding.

    Also returns which samples are settled. An invalid one is not while a trapezoid may yet span it.
    """
    earlier, kept = _knots(batch, edge)
    # A term that an earlier site file had keeps its sum.
    terms = tuple(dict.fromkeys(chain(batch.terms, totals.terms, *(one.per_hour.terms for one in earlier))))
    knots_s = np.concatenate(([one.time_s for one in earlier], batch.time_s[kept]))
    steps_s = knots_s[1:] - knots_s[:-1]
    is_gap = _gaps(batch, edge, steps_s, len(earlier), kept)

    at_earlier = np.array([one.per_hour.vector(terms) for one in earlier])
    rows, per_hour = _per_hour(at_earlier, _integrands(batch, kept, len(terms)), len(knots_s))
    at_edge = at_earlier[0]
    at_edge[rows] = per_hour[:, -1]

    gains, last_step = {_MISSING: steps_s * is_gap}, None
    if has_sampling:
        powers_kw = [per_hour[rows.index(ROW[name])] if ROW[name] in rows else None for name in _POWERS]
        hides_nothing = is_gap | (steps_s == 0)  # two samples at one time give a jump exactly
        variances, last_step = _sampling_kwh2(np.where(hides_nothing, np.nan, steps_s), powers_kw, edge.last_step)
        gains = variances | gains
    moving = len(rows)
    rows += gains
    start = totals.vector(terms)
    start[_MISSING] = edge.missing_s
    sums = np.empty((len(rows), len(knots_s)))
    # Flat, the addition is one pass through memory. What spills over into each first column is set below.
    flat = per_hour.ravel()
    np.add(flat[1:], flat[1:] if batch.is_counted else flat[:-1], out=sums[:moving].ravel()[1:])
    sums[:moving, 1:] *= np.where(is_gap, 0.0, steps_s / 7200)
    sums[moving:, 1:] = list(gains.values())
    sums[:, 0] = start[rows]
    sums.cumsum(axis=1, out=sums)

    new_edge = Edge(
        time_s=float(knots_s[-1]),
        per_hour=Totals.from_vector(terms, at_edge),
        missing_s=float(sums[-1, -1]),
        broken=edge.broken and not len(steps_s),
        waiting=_waiting(batch, edge),
        last_step=last_step,
    )
    if isinstance(kept, slice):
        return RunningTotals(terms, start, rows, sums[:, len(earlier) :]), batch.valid, new_edge

    # An invalid sample shows the totals of the last valid one, plus the gap once that is certain.
    knot = batch.valid.cumsum()
    for one in batch.confirmations:
        if one.waited >= 0 or edge.waiting:
            knot[one.by :] += 1
    running = RunningTotals(terms, start, rows, sums.take(knot, axis=1))
    open_s = batch.time_s - knots_s[knot]
    is_lost = (open_s > batch.max_gap_s) | ((knot == 0) & edge.broken)
    running.column("missing_s")[is_lost] += open_s[is_lost]
    return running, batch.valid | is_lost, new_edge


def _knots(batch: Batch, edge: Edge) -> tuple[list[Knot], Bools | slice]:
    """What the trapezoids join: knots from earlier batches, and then these samples. A slice stands for all."""
    earlier = [Knot(float(batch.time_s[0]) if edge.time_s is None else edge.time_s, edge.per_hour)]
    if edge.waiting and any(one.waited < 0 for one in batch.confirmations):
        earlier.append(edge.waiting)
    if batch.valid.all():
        return earlier, slice(None)
    kept = batch.valid.copy()
    kept[[one.waited for one in batch.confirmations if one.waited >= 0]] = True
    return earlier, kept


def _gaps(batch: Batch, edge: Edge, steps_s: Floats, earlier_count: int, kept: Bools | slice) -> Bools:
    longest_s = batch.max_gap_s
    if isinstance(longest_s, np.ndarray):
        longest_s = np.concatenate((longest_s[: earlier_count - 1], longest_s[kept]))
    is_gap = steps_s > longest_s
    is_gap[:1] |= edge.broken
    if any(one.drops_first for one in batch.confirmations):
        is_gap[1 if edge.broken else 0] = True
    return is_gap


def _per_hour(at_earlier: Floats, integrands: dict[int, Floats], knot_count: int) -> tuple[list[int], Floats]:
    """The rows of the totals that grow, and their integrands at every knot."""
    # Whatever still grew at the edge has half a trapezoid to come.
    rows = sorted({*integrands, *at_earlier.nonzero()[1].tolist()})
    per_hour = np.empty((len(rows), knot_count))
    per_hour[:, : len(at_earlier)] = at_earlier[:, rows].T
    for line, row in enumerate(rows):
        per_hour[line, len(at_earlier) :] = integrands.get(row, 0.0)
    return rows, per_hour


def _waiting(batch: Batch, edge: Edge) -> Knot | None:
    if batch.waiting is None:
        return None
    return edge.waiting if batch.waiting < 0 else batch.knot(batch.waiting)


def _sampling_kwh2(
    steps_s: Floats, powers_kw: list[Floats | None], last_step: Step | None
) -> tuple[dict[int, Floats], Step | None]:
    """(2/3)·((a + b)/2·d)² for each step b, where d is how far the sample before it lies from its neighbours' line.

    Gaps are NaN. Returns that by row of the totals, and the `last_step` for the next batch.
    """
    before_s, *before_kw = last_step or Step(np.nan, 0.0, 0.0)
    a_s, b_s = np.concatenate(([before_s], steps_s))[:-1], steps_s
    gains, last_kw = {}, []
    for row, own_kw, first_kw in zip(_POWERS.values(), powers_kw, before_kw, strict=True):
        if own_kw is None and not first_kw:
            last_kw.append(0.0)
            continue
        kw = np.concatenate(([first_kw], np.zeros(len(steps_s) + 1) if own_kw is None else own_kw))
        off_kwh = (b_s * (kw[1:-1] - kw[:-2]) + a_s * (kw[1:-1] - kw[2:])) / 7200
        gains[row] = np.fmax(2 / 3 * off_kwh * off_kwh, 0)  # which turns NaN into 0
        last_kw.append(float(kw[-2]))
    last_s = float(steps_s[-1]) if len(steps_s) else before_s
    return gains, None if math.isnan(last_s) else Step(last_s, *last_kw)


def _integrands(batch: Batch, kept: Bools | slice, term_count: int) -> dict[int, Floats]:
    """By row of the totals' vector, the growth per hour at the kept samples. Rows of zeros may be left out."""
    point = batch.point
    power_kw, flow_m3h, u_kw = point.power_kw[kept], point.flow_m3h[kept], batch.u_kw[:, kept]
    rows = {ROW["heat_kwh"]: np.maximum(power_kw, 0), ROW["volume_m3"]: point.forward_m3h[kept]}
    if (flow_m3h < 0).any():
        rows[ROW["reverse_volume_m3"]] = np.maximum(-flow_m3h, 0)
    if (cools := point.delta_t_k[kept] < 0).any():
        rows[ROW["cooling_kwh"]] = np.maximum(-power_kw, 0)
        rows |= _but_zeros(u_kw * cools, len(SUMS) + term_count)
        u_kw = u_kw * ~cools
    return rows | _but_zeros(u_kw, len(SUMS))


def _but_zeros(table: Floats, first_row: int) -> dict[int, Floats]:
    """Many terms are 0 most of the time, and summing a row is the dearest step of all."""
    return {first_row + line: table[line] for line in np.nonzero(table.any(axis=1))[0].tolist()}

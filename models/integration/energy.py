"""The integral E = ∫P dτ, by trapezoids over the valid samples.

Volumes and the terms of the uncertainty are integrated alongside, as further rows of one table. A knot is a sample at
which trapezoids meet.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Annotated, NamedTuple

import numpy as np

from ..arrays import all_true, any_true, predecessors, prepend
from ..corrections.power import OperatingPoint
from ..screening.spikes import Confirmation
from ..spec import Bools, EmptyIsNone, Floats
from .totals import SUM_NAMES, SUM_ROWS, RunningTotals, Totals

_MISSING_ROW = SUM_ROWS["missing_s"]
_SAMPLING_ROWS = {"heat_kwh": SUM_ROWS["heat_sampling_kwh2"], "cooling_kwh": SUM_ROWS["cooling_sampling_kwh2"]}


class Knot(NamedTuple):
    """A sample as the integral sees it: its time, and how fast each total grows there."""

    time_s: float
    per_hour: Totals  # the integrands there


class IntegrationStep(NamedTuple):
    """A step between two knots. The last one is carried on for the next batch's sampling variance."""

    length_s: float
    heat_kw: float  # at its start
    cooling_kw: float


@dataclass(frozen=True)
class IntegralEdge:
    """Where the integral ends, which is at the last valid sample. The next batch goes on from here."""

    time_s: float | None = None  # before any valid sample, the time of the very first one
    per_hour: Totals = field(default_factory=Totals)  # the integrands there
    missing_s: float = 0.0  # without the gap that may have opened since
    broken: bool = True  # no trapezoid may start here, however short: the logger was down
    waiting: Knot | None = None  # a later sample that awaits confirmation
    last_step: Annotated[IntegrationStep | None, EmptyIsNone] = None  # None if it was a gap


class IntegrationBatch(NamedTuple):
    """A batch of at least one sample, ready to be integrated."""

    time_s: Floats
    valid: Bools
    point: OperatingPoint
    u_kw: Floats  # a row for each of `terms`
    terms: tuple[str, ...]
    max_gap_s: float | Floats
    confirmations: Sequence[Confirmation]  # a sample that waited shows in the totals from the one that confirms it
    waiting_index: int | None  # the sample that still awaits confirmation; −1 for one of an earlier batch
    is_counted: bool  # the flow is the mean of the step before, so each step is a rectangle at its last sample
    added_terms: tuple[str, ...] = ()  # terms that are not integrated, but that the caller will add to
    bridging_kwh2: Floats | None = None  # more variance of the step up to each sample; a row each for heat and cooling

    def knot(self, index: int) -> Knot:
        """Return the sample at this index as a knot."""
        vector = Totals().vector(self.terms)
        for row, values in _integrands(self, slice(index, index + 1), len(self.terms)).items():
            vector[row] = values[0]
        return Knot(float(self.time_s[index]), Totals.from_vector(self.terms, vector))


def integrate(
    batch: IntegrationBatch, totals: Totals, edge: IntegralEdge, has_sampling: bool
) -> tuple[RunningTotals, Bools, IntegralEdge]:
    """Carry `totals` on through the batch.

    A step between valid samples of up to `max_gap_s` is a trapezoid; a longer one is missing time. Sums run
    strictly in order from the carried value, so that the cut into batches cannot change their rounding.

    Return the totals at each sample, which samples are settled, and the state for the next batch. An invalid sample
    is not settled while a trapezoid may yet span it.
    """
    earlier, selected = _select_knots(batch, edge)
    # A term that an earlier site file had keeps its sum.
    earlier_terms = chain(totals.terms, *(knot.per_hour.terms for knot in earlier))
    terms = tuple(dict.fromkeys(chain(batch.terms, earlier_terms, batch.added_terms)))
    knots_s = np.concatenate(([knot.time_s for knot in earlier], batch.time_s[selected]))
    steps_s = knots_s[1:] - knots_s[:-1]
    is_gap = _find_gaps(batch, edge, steps_s, len(earlier), selected)

    at_earlier = np.array([knot.per_hour.vector(terms) for knot in earlier])
    integrand_rows, per_hour = _integrand_table(at_earlier, _integrands(batch, selected, len(terms)), len(knots_s))

    # These rows grow by a whole amount in each step, and not by a trapezoid. Missing time stays the last of them.
    gains = {_MISSING_ROW: steps_s * is_gap}
    last_step = None
    if has_sampling:
        powers_kw = [
            per_hour[integrand_rows.index(SUM_ROWS[name])] if SUM_ROWS[name] in integrand_rows else None
            for name in _SAMPLING_ROWS
        ]
        is_exact = is_gap | (steps_s == 0.0)  # two samples at one time give a jump exactly
        variances, last_step = _sampling_kwh2(np.where(is_exact, np.nan, steps_s), powers_kw, edge.last_step)
        if batch.bridging_kwh2 is not None:
            earlier_steps = np.zeros(len(earlier) - 1)
            for row, added in zip(_SAMPLING_ROWS.values(), batch.bridging_kwh2[:, selected], strict=True):
                variances[row] = variances.get(row, 0.0) + np.concatenate((earlier_steps, added))
        gains = variances | gains
    integrand_count = len(integrand_rows)
    rows = np.array([*integrand_rows, *gains])
    at_edge = at_earlier[0]
    at_edge[rows[:integrand_count]] = per_hour[:, -1]
    start = totals.vector(terms)
    start[_MISSING_ROW] = edge.missing_s
    sums = np.empty((len(rows), len(knots_s)))
    # Adding the flattened table is one pass through memory. What spills into each row's first column is overwritten
    # below.
    flat = per_hour.ravel()
    np.add(flat[1:], flat[1:] if batch.is_counted else flat[:-1], out=sums[:integrand_count].ravel()[1:])
    sums[:integrand_count, 1:] *= np.where(is_gap, 0.0, steps_s / 7200.0)
    for line, gain in enumerate(gains.values(), integrand_count):
        sums[line, 1:] = gain
    sums[:, 0] = start[rows]
    np.add.accumulate(sums, axis=1, out=sums)

    new_edge = IntegralEdge(
        time_s=float(knots_s[-1]),
        per_hour=Totals.from_vector(terms, at_edge),
        missing_s=float(sums[-1, -1]),
        broken=edge.broken and not len(steps_s),
        waiting=_waiting_knot(batch, edge),
        last_step=last_step,
    )
    if isinstance(selected, slice):
        return RunningTotals(terms, start, rows, sums[:, len(earlier) :]), batch.valid, new_edge

    # An invalid sample shows the totals of the last valid one, plus the gap once that is certain.
    last_knot = batch.valid.cumsum()
    for confirmation in batch.confirmations:
        if confirmation.waiting_index >= 0 or edge.waiting:
            last_knot[confirmation.confirming_index :] += 1
    running = RunningTotals(terms, start, rows, sums.take(last_knot, axis=1))
    open_s = batch.time_s - knots_s[last_knot]
    is_lost = (open_s > batch.max_gap_s) | ((last_knot == 0) & edge.broken)
    running.column("missing_s")[is_lost] += open_s[is_lost]
    return running, batch.valid | is_lost, new_edge


def _select_knots(batch: IntegrationBatch, edge: IntegralEdge) -> tuple[list[Knot], Bools | slice]:
    """Return what the trapezoids join: the knots from earlier batches, and a selection of this batch's samples.

    If all samples are selected, the selection is a slice.
    """
    earlier = [Knot(float(batch.time_s[0]) if edge.time_s is None else edge.time_s, edge.per_hour)]
    if edge.waiting and any(confirmation.waiting_index < 0 for confirmation in batch.confirmations):
        earlier.append(edge.waiting)
    if all_true(batch.valid):
        return earlier, slice(None)
    selected = batch.valid.copy()
    selected[
        [confirmation.waiting_index for confirmation in batch.confirmations if confirmation.waiting_index >= 0]
    ] = True
    return earlier, selected


def _find_gaps(
    batch: IntegrationBatch, edge: IntegralEdge, steps_s: Floats, earlier_count: int, selected: Bools | slice
) -> Bools:
    """Return for each step between two knots whether it is missing time."""
    longest_s = batch.max_gap_s
    if isinstance(longest_s, np.ndarray):
        longest_s = np.concatenate((longest_s[: earlier_count - 1], longest_s[selected]))
    is_gap = steps_s > longest_s
    if edge.broken:
        is_gap[:1] = True
    if any(confirmation.drops_first for confirmation in batch.confirmations):
        is_gap[1 if edge.broken else 0] = True
    return is_gap


def _integrand_table(at_earlier: Floats, integrands: dict[int, Floats], knot_count: int) -> tuple[list[int], Floats]:
    """Return the rows of the totals that grow, and their integrands at every knot."""
    # Whatever still grew at the edge has half a trapezoid to come.
    rows = sorted({*integrands, *at_earlier.nonzero()[1].tolist()})
    per_hour = np.empty((len(rows), knot_count))
    per_hour[:, : len(at_earlier)] = at_earlier.take(rows, axis=1).T
    in_batch = per_hour[:, len(at_earlier) :]
    for line, row in enumerate(rows):
        in_batch[line] = integrands.get(row, 0.0)
    return rows, per_hour


def _waiting_knot(batch: IntegrationBatch, edge: IntegralEdge) -> Knot | None:
    """Return the sample that still awaits confirmation after this batch, if there is one."""
    if batch.waiting_index is None:
        return None
    return edge.waiting if batch.waiting_index < 0 else batch.knot(batch.waiting_index)


def _sampling_kwh2(
    steps_s: Floats, powers_kw: list[Floats | None], last_step: IntegrationStep | None
) -> tuple[dict[int, Floats], IntegrationStep | None]:
    """Return each step's variance from coarse sampling, by row of the totals, and the last step for the next batch.

    For a step b after a step a, it is (2/3)·((a + b)/2·d)², where d is how far the sample between them lies from the
    line through its neighbours. Gaps are NaN in `steps_s`.
    """
    before_s, *before_kw = last_step or IntegrationStep(np.nan, 0.0, 0.0)
    a_s, b_s = predecessors(steps_s, before_s), steps_s
    gains, last_kw = {}, []
    for row, knots_kw, first_kw in zip(_SAMPLING_ROWS.values(), powers_kw, before_kw, strict=True):
        if knots_kw is None and not first_kw:
            last_kw.append(0.0)
            continue
        kw = prepend(first_kw, np.zeros(len(steps_s) + 1) if knots_kw is None else knots_kw)
        deviation_kwh = (b_s * (kw[1:-1] - kw[:-2]) + a_s * (kw[1:-1] - kw[2:])) / 7200.0
        gains[row] = np.fmax(2 / 3 * deviation_kwh * deviation_kwh, 0.0)  # which turns NaN into 0
        last_kw.append(float(kw[-2]))
    last_s = float(steps_s[-1]) if len(steps_s) else before_s
    return gains, None if math.isnan(last_s) else IntegrationStep(last_s, *last_kw)


def _integrands(batch: IntegrationBatch, selected: Bools | slice, term_count: int) -> dict[int, Floats]:
    """Return the growth per hour at the selected samples, by row of the totals. Rows of zeros may be left out."""
    point = batch.point
    power_kw, flow_m3h, u_kw = point.power_kw[selected], point.flow_m3h[selected], batch.u_kw[:, selected]
    rows = {SUM_ROWS["heat_kwh"]: np.maximum(power_kw, 0.0), SUM_ROWS["volume_m3"]: point.forward_m3h[selected]}
    if any_true(flow_m3h < 0.0):
        rows[SUM_ROWS["reverse_volume_m3"]] = np.maximum(-flow_m3h, 0)
    is_cooling = point.delta_t_k[selected] < 0.0
    if any_true(is_cooling):
        rows[SUM_ROWS["cooling_kwh"]] = np.maximum(-power_kw, 0)
        rows |= _nonzero_rows(u_kw * is_cooling, len(SUM_NAMES) + term_count)
        u_kw = u_kw * ~is_cooling
    return rows | _nonzero_rows(u_kw, len(SUM_NAMES))


def _nonzero_rows(table: Floats, first_row: int) -> dict[int, Floats]:
    """Return the table's lines that are not all zero, numbered from `first_row`.

    Many terms are 0 most of the time, and summing a row is the most expensive step of all.
    """
    if not table.size:
        return {}
    ends = table[:, -1].tolist()  # nearly always, these settle it
    return {first_row + line: table[line] for line, end in enumerate(ends) if end or any_true(table[line] != 0.0)}

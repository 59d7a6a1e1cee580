"""The `Figures` of each hour of the clock, collected from results as they pass by.

As for the totals, a step between two samples is shared out in proportion to time.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..flags import FLAG_BITS
from ..integration.totals import SUM_NAMES, SUM_ROWS, Totals, scale_counter_term
from ..meter import Results
from ..spec import Floats, Ints
from ..uncertainty.budget import expanded_uncertainty
from ..uncertainty.term import ErrorSource
from .figures import MIN_COVERED_SHARE, SUMMED_FIELDS, Figures, Peak

_QUARTER_MS, _HOUR_MS = 900_000, 3_600_000
MAX_STEP_IN_WINDOWS = 1.1  # a window shows no peak if the samples are further apart than this many of its lengths
_MIN_SAMPLES = 9.5  # in a window; with fewer, its peak is marked as coarse
_MIN_KWH_M3 = 5.7  # as at a Δt of 5 K
_HOURS_AT_ONCE = 1000
_MAX_OUTDOOR_JUMP_K = 10.0  # the air changes by no more than this at once, and by as much again in an hour
# The table has these rows, which the totals lack, and then a vector of totals. The last two are the time in which
# samples were close enough to show a peak.
_EXTRA_ROWS = (*(name for name in SUMMED_FIELDS if name not in SUM_ROWS), "fine_15min_s", "fine_60min_s")
_ROW = {name: row for row, name in enumerate((*_EXTRA_ROWS, *SUM_NAMES))}


class _LastSample(NamedTuple):
    """The last sample up to which everything has been counted."""

    time_ms: int
    flow_m3h: float = 0.0
    t_supply_c: float = 0.0
    t_return_c: float = 0.0
    t_outdoor_c: float = np.nan


class _HourTable(NamedTuple):
    """The sums of some hours, by quarter, with what is needed to turn them into figures."""

    start_ms: Ints
    table: Floats  # by row, hour and quarter
    terms: tuple[str, ...]
    acts_on: dict[str, str]  # by term: "flow", "delta_t" or the "changes" of either
    is_counted: bool  # a counter gives the flow, so nothing between two samples is missed


class HourlyFigures:
    """Collects the figures of each hour from consecutive batches. Call `feed` for each, and then `finish`."""

    def __init__(self, start_ms: int, end_ms: int, utc_offset_ms: Callable[[int], int]) -> None:
        """Count only the time between these two. `utc_offset_ms` gives the local clock's offset at a time."""
        self._start_ms, self._end_ms, self._utc_offset_ms = start_ms, end_ms, utc_offset_ms
        self._last: _LastSample | None = None
        self._open: _HourTable | None = None

    def resume(self, time_ms: int, last: Mapping[str, Any] | None) -> None:
        """Go on from totals that were settled at this time. `last` is the latest valid sample."""
        self._last = _LastSample(time_ms, *(last[name] for name in _LastSample._fields[1:4] if last))

    def forget_if_older_than(self, time_ms: int) -> None:
        """Forget the last sample if it is older than this, so that nothing is shared out over lost samples' time."""
        self._last = self._last if self._last and self._last.time_ms >= time_ms else None

    def feed(
        self, time_ms: Ints, results: Results, t_outdoor_c: Floats | None = None, quality: Floats | None = None
    ) -> Iterator[tuple[int, Figures]]:
        """Take in a batch's results, and yield the hours that are over, each with its start.

        After a clock has come back, an hour may come twice.
        """
        settled = np.flatnonzero(results.settled)
        if not len(settled):
            return
        selected = slice(None) if len(settled) == len(time_ms) else settled
        if self._last is None or self._last.time_ms > time_ms[settled[0]]:
            self._last = _LastSample(int(time_ms[settled[0]]))
        knots_ms = np.append(self._last.time_ms, time_ms[selected])
        sums = self._extra_sums(knots_ms, results, selected, t_outdoor_c)
        if quality is not None:
            for name, values in (("quality_sum", np.nan_to_num(quality)), ("quality_count", np.isfinite(quality))):
                sums[name] = np.append(0.0, values.cumsum()[selected])

        first_ms, last_ms = max(int(knots_ms[0]), self._start_ms), min(int(knots_ms[-1]), self._end_ms)
        if first_ms >= last_ms:
            return
        edges_ms = np.arange(first_ms - (first_ms + self._utc_offset_ms(first_ms)) % _HOUR_MS, last_ms, _HOUR_MS)
        has_knot = np.diff(np.searchsorted(knots_ms, np.append(edges_ms, edges_ms[-1] + _HOUR_MS))) > 0
        is_spanned = np.diff(np.interp([edges_ms, edges_ms + _HOUR_MS], knots_ms, sums["measured_s"]), axis=0)[0] > 0
        hours_ms = edges_ms[has_knot | is_spanned]
        for first_hour in range(0, len(hours_ms), _HOURS_AT_ONCE):
            starts_ms = hours_ms[first_hour : first_hour + _HOURS_AT_ONCE]
            quarters_ms = starts_ms[:, None] + _QUARTER_MS * np.arange(5)
            cuts_ms = np.clip(quarters_ms, first_ms, last_ms)
            table = np.diff(_sums_at(cuts_ms.ravel(), knots_ms, sums, results, settled).reshape(-1, *cuts_ms.shape))
            # A window that reaches beyond the time asked for shows no peak.
            is_inside = (quarters_ms >= self._start_ms) & (quarters_ms <= self._end_ms)
            table[_ROW["fine_15min_s"]] *= is_inside[:, :-1] & is_inside[:, 1:]
            table[_ROW["fine_60min_s"]] *= is_inside.all(axis=1, keepdims=True)
            acts_on = {source.name: _acts_on(source) for source, _ in results.budget}
            is_counted = results.point.counter_step_m3h is not None
            yield from self._add_hours(_HourTable(starts_ms, table, results.running.terms, acts_on, is_counted))

    def finish(self) -> Iterator[tuple[int, Figures]]:
        """Yield the hour that is still open."""
        if hours := self._open:
            self._open = None
            yield from _hour_figures(hours)

    def _extra_sums(
        self, knots_ms: Ints, results: Results, selected: Ints | slice, t_outdoor_c: Floats | None
    ) -> dict[str, Floats]:
        """Return the running sums of `_EXTRA_ROWS` by name, from the last sample before the batch up to each knot."""
        assert self._last
        point, valid = results.point, results.valid[selected]
        before = self._last
        flow_m3h, supply_c, return_c = (
            np.append(first, values[selected] if valid.all() else np.where(valid, values[selected], 0.0))
            for first, values in zip(
                (max(before.flow_m3h, 0), *before[2:4]),
                (point.forward_m3h, point.t_supply_c, point.t_return_c),
                strict=True,
            )
        )
        step_m3, missing_s = (
            np.diff(results.running.column(name)[selected], prepend=getattr(results.before, name))
            for name in ("volume_m3", "missing_s")
        )
        step_s = np.diff(knots_ms) / 1000
        gains = {"measured_s": np.where(missing_s > 1e-6, 0.0, step_s)}

        # The trapezoid of q·t: the step's volume, shared between its ends as their flows are.
        both_m3h = flow_m3h[:-1] + flow_m3h[1:]
        first_m3 = step_m3 * np.divide(flow_m3h[:-1], both_m3h, out=np.zeros(len(step_s)), where=both_m3h > 0)
        for name, t_c in (("supply_c_m3", supply_c), ("return_c_m3", return_c)):
            gains[name] = first_m3 * t_c[:-1] + (step_m3 - first_m3) * t_c[1:]

        # While a clock catches up, its hours hold more than an hour's energy.
        is_timed = results.flags[selected] & FLAG_BITS["clock_doubtful"] == 0
        for name, window_s in (("fine_15min_s", 900), ("fine_60min_s", 3600)):
            is_fine = is_timed & (step_s <= MAX_STEP_IN_WINDOWS * window_s)
            if not is_fine.all():
                gains[name] = gains["measured_s"] * is_fine

        last_c = np.nan
        if t_outdoor_c is not None:
            air_c = np.append(before.t_outdoor_c, t_outdoor_c[selected])
            air_c[~((air_c >= -70) & (air_c <= 60))] = np.nan
            mean_c = (np.fmin(air_c[:-1], air_c[1:]) + np.fmax(air_c[:-1], air_c[1:])) / 2
            mean_c[np.abs(np.diff(air_c)) > _MAX_OUTDOOR_JUMP_K * (1 + step_s / 3600)] = np.nan
            gains["outdoor_s"] = gains["measured_s"] * np.isfinite(mean_c)
            gains["outdoor_c_s"] = gains["outdoor_s"] * np.nan_to_num(mean_c)
            last_c = air_c[-1]
        self._last = _LastSample(int(knots_ms[-1]), flow_m3h[-1], supply_c[-1], return_c[-1], last_c)
        sums = {name: np.append(0.0, values.cumsum()) for name, values in gains.items()}
        return dict.fromkeys(_EXTRA_ROWS[-2:], sums["measured_s"]) | sums

    def _add_hours(self, hours: _HourTable) -> Iterator[tuple[int, Figures]]:
        """Join these hours to the open one, yield those that are over, and keep the last one open."""
        before = self._open
        start_ms, table = hours.start_ms, hours.table
        if before and before.start_ms[0] == start_ms[0]:
            carried = before.table[:, 0]
            table[: len(_EXTRA_ROWS), 0] += carried[: len(_EXTRA_ROWS)]
            for quarter, vector in enumerate(carried[len(_EXTRA_ROWS) :].T):  # other settings may have had other terms
                has_same_terms = before.terms == hours.terms
                aligned = vector if has_same_terms else Totals.from_vector(before.terms, vector).vector(hours.terms)
                table[len(_EXTRA_ROWS) :, 0, quarter] += aligned
        else:
            yield from self.finish()
        self._open = hours._replace(start_ms=start_ms[-1:], table=table[:, -1:])
        if len(start_ms) > 1:
            yield from _hour_figures(hours._replace(start_ms=start_ms[:-1], table=table[:, :-1]))


def _acts_on(source: ErrorSource) -> str:
    """Return what a term's error belongs to, for the uncertainty of a flow's peak."""
    if source.acts_on != "power":
        return source.acts_on
    return "changes" if source.needs_time else "flow"


def _sums_at(times_ms: Ints, knots_ms: Ints, extra_sums: dict[str, Floats], results: Results, settled: Ints) -> Floats:
    """Return every row of the table at these times, interpolated between the knots."""
    after = np.searchsorted(knots_ms, times_ms).clip(1, len(knots_ms) - 1)
    knots = np.concatenate((after - 1, after))
    totals = results.running.vectors(settled[knots - 1])
    totals[:, knots == 0] = results.before.vector(results.running.terms)[:, None]
    rows = [extra_sums[name][knots] if name in extra_sums else np.zeros(len(knots)) for name in _EXTRA_ROWS]
    earlier, later = np.split(np.vstack((*rows, totals)), 2, axis=1)
    share = (times_ms - knots_ms[after - 1]) / np.maximum(knots_ms[after] - knots_ms[after - 1], 1)
    return earlier + share * (later - earlier)


def _hour_figures(hours: _HourTable) -> Iterator[tuple[int, Figures]]:
    """Yield the start and the figures of each hour in the table."""
    by_hour = hours.table.sum(axis=2, keepdims=True)
    power_15min, flow_15min = _peaks(hours, hours.table, "fine_15min_s", _QUARTER_MS)
    power_60min, flow_60min = _peaks(hours, by_hour, "fine_60min_s", _HOUR_MS)
    sums = by_hour[[_ROW[name] for name in SUMMED_FIELDS], :, 0].T.tolist()
    for start_ms, hour_sums, *peaks in zip(
        hours.start_ms.tolist(), sums, power_15min, power_60min, flow_15min, flow_60min, strict=True
    ):
        yield start_ms, Figures.from_values(hour_sums, peaks, (peaks[1].value,) if peaks[1] else ())


@np.errstate(all="ignore")  # a window without time does not count
def _peaks(hours: _HourTable, table: Floats, fine_row: str, window_ms: int) -> list[list[Peak | None]]:
    """Return each hour's highest window, for power and for flow. A mean is over the time that was measured."""
    heat_kwh, cooling_kwh, volume_m3 = (table[_ROW[name]] for name in ("heat_kwh", "cooling_kwh", "volume_m3"))
    kwh = heat_kwh - cooling_kwh
    measured_h = table[_ROW["measured_s"]] / 3600
    # Where a window has both heat and cooling, their errors are taken to add.
    terms_kwh = np.add(*np.split(table[len(_ROW) : len(_ROW) + 2 * len(hours.terms)], 2))
    scale_counter_term(hours.terms, terms_kwh, volume_m3)
    sampling_kwh2 = (table[_ROW["heat_sampling_kwh2"]] + table[_ROW["cooling_sampling_kwh2"]]).clip(0)
    is_coarse = (table[_ROW["samples"]] < _MIN_SAMPLES) & (not hours.is_counted)

    # The flow's relative error is taken from the energy's. Where Δt is small, what the temperatures add to that would
    # swamp it, and so would their changes between coarse samples.
    has_large_delta_t = heat_kwh + cooling_kwh >= _MIN_KWH_M3 * volume_m3
    acts_on = np.array([hours.acts_on.get(name, "flow") for name in hours.terms], str)[:, None, None]
    is_of_flow = (acts_on == "flow") | ((acts_on == "changes") & (has_large_delta_t | hours.is_counted))
    share = expanded_uncertainty(terms_kwh * is_of_flow, sampling_kwh2 * (has_large_delta_t & ~is_coarse)) / (
        heat_kwh + cooling_kwh
    )
    u95_m3 = np.where(volume_m3 > 0, volume_m3 * share, 0)

    is_covered = table[_ROW[fine_row]] >= MIN_COVERED_SHARE * window_ms / 1000 - 1e-6
    hour_indices = np.arange(len(hours.start_ms))
    peaks = []
    for amount, u95 in ((kwh, expanded_uncertainty(terms_kwh, sampling_kwh2)), (volume_m3, u95_m3)):
        best = np.where(is_covered, np.abs(amount / measured_h), -1).argmax(axis=1)
        columns = (
            values[hour_indices, best].tolist()
            for values in (is_covered, amount / measured_h, u95 / measured_h, is_coarse)
        )
        peaks.append(
            [
                Peak(mean, u95 if u95 < np.inf else None, start_ms, coarse) if has_peak else None
                for has_peak, mean, u95, coarse, start_ms in zip(
                    *columns, (hours.start_ms + window_ms * best).tolist(), strict=True
                )
            ]
        )
    return peaks

"""The figures of each hour of the clock, gathered from results as they pass by.

As for the totals, a step between two samples is shared out in proportion to time.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..flags import BIT
from ..integration.totals import ROW, SUMS, Totals, per_volume
from ..meter import Results
from ..spec import Floats, Ints
from ..uncertainty.budget import expanded
from ..uncertainty.term import Source
from .figures import LEAST_SHARE, SUMMED, Figures, Peak

_QUARTER_MS, _HOUR_MS = 900_000, 3_600_000
_COARSEST = 1.1  # a window says nothing of its own if the samples are further apart than this many of its lengths
_FEWEST_SAMPLES = 9.5  # in a window; with fewer, its peak is marked as coarse
_LEAST_KWH_M3 = 5.7  # as at a Δt of 5 K
_HOURS_AT_ONCE = 1000
_WEATHER_K = 10.0  # the air changes by no more than this at once, and by as much again in an hour
# The table has these rows, and then a vector of totals. The last two are the time that can show a peak.
_OWN = (*(name for name in SUMMED if name not in ROW), "fine_15min_s", "fine_60min_s")
_ROW = {name: row for row, name in enumerate((*_OWN, *SUMS))}


class _Knot(NamedTuple):
    """The last sample up to which all is counted."""

    time_ms: int
    flow_m3h: float = 0.0
    t_supply_c: float = 0.0
    t_return_c: float = 0.0
    t_outdoor_c: float = np.nan


class _Hours(NamedTuple):
    start_ms: Ints
    table: Floats  # by row, hour and quarter
    terms: tuple[str, ...]
    acts_on: dict[str, str]  # by term: "flow", "delta_t" or the "changes" of either
    is_counted: bool  # a counter gives the flow, so nothing between two samples is missed


class HourlyFigures:
    def __init__(self, start_ms: int, end_ms: int, utc_offset_ms: Callable[[int], int]) -> None:
        """Only the time between these two counts."""
        self._start_ms, self._end_ms, self._utc_offset_ms = start_ms, end_ms, utc_offset_ms
        self._knot: _Knot | None = None
        self._open: _Hours | None = None

    def resume(self, time_ms: int, last: Mapping[str, Any] | None) -> None:
        """From totals that were settled at this time. `last` is the latest valid sample."""
        self._knot = _Knot(time_ms, *(last[name] for name in _Knot._fields[1:4] if last))

    def forget_unless_after(self, time_ms: int) -> None:
        """Where samples are lost, nothing is shared out over their time."""
        self._knot = self._knot if self._knot and self._knot.time_ms >= time_ms else None

    def feed(
        self, time_ms: Ints, results: Results, t_outdoor_c: Floats | None = None, quality: Floats | None = None
    ) -> Iterator[tuple[int, Figures]]:
        """Gives the hours that are over, each with its start. After a clock has come back, one may come twice."""
        settled = np.flatnonzero(results.settled)
        if not len(settled):
            return
        kept = slice(None) if len(settled) == len(time_ms) else settled
        if self._knot is None or self._knot.time_ms > time_ms[settled[0]]:
            self._knot = _Knot(int(time_ms[settled[0]]))
        knots_ms = np.append(self._knot.time_ms, time_ms[kept])
        sums = self._own_sums(knots_ms, results, kept, t_outdoor_c)
        if quality is not None:
            for name, values in (("quality_sum", np.nan_to_num(quality)), ("quality_count", np.isfinite(quality))):
                sums[name] = np.append(0.0, values.cumsum()[kept])

        first_ms, last_ms = max(int(knots_ms[0]), self._start_ms), min(int(knots_ms[-1]), self._end_ms)
        if first_ms >= last_ms:
            return
        edges_ms = np.arange(first_ms - (first_ms + self._utc_offset_ms(first_ms)) % _HOUR_MS, last_ms, _HOUR_MS)
        has_knot = np.diff(np.searchsorted(knots_ms, np.append(edges_ms, edges_ms[-1] + _HOUR_MS))) > 0
        is_spanned = np.diff(np.interp([edges_ms, edges_ms + _HOUR_MS], knots_ms, sums["measured_s"]), axis=0)[0] > 0
        hours_ms = edges_ms[has_knot | is_spanned]
        for at in range(0, len(hours_ms), _HOURS_AT_ONCE):
            starts_ms = hours_ms[at : at + _HOURS_AT_ONCE]
            quarters_ms = starts_ms[:, None] + _QUARTER_MS * np.arange(5)
            cuts_ms = np.clip(quarters_ms, first_ms, last_ms)
            table = np.diff(_sums_at(cuts_ms.ravel(), knots_ms, sums, results, settled).reshape(-1, *cuts_ms.shape))
            # A window that reaches beyond the time asked for shows no peak.
            is_inside = (quarters_ms >= self._start_ms) & (quarters_ms <= self._end_ms)
            table[_ROW["fine_15min_s"]] *= is_inside[:, :-1] & is_inside[:, 1:]
            table[_ROW["fine_60min_s"]] *= is_inside.all(axis=1, keepdims=True)
            acts_on = {source.name: _acts_on(source) for source, _ in results.budget}
            is_counted = results.point.counter_step_m3h is not None
            yield from self._take(_Hours(starts_ms, table, results.running.terms, acts_on, is_counted))

    def finish(self) -> Iterator[tuple[int, Figures]]:
        """The hour that was still open."""
        if hours := self._open:
            self._open = None
            yield from _figures(hours)

    def _own_sums(
        self, knots_ms: Ints, results: Results, kept: Ints | slice, t_outdoor_c: Floats | None
    ) -> dict[str, Floats]:
        """By name, from the knot before the batch up to each knot."""
        assert self._knot
        point, valid, before = results.point, results.valid[kept], self._knot
        flow_m3h, supply_c, return_c = (
            np.append(first, values[kept] if valid.all() else np.where(valid, values[kept], 0.0))
            for first, values in zip(
                (max(before.flow_m3h, 0), *before[2:4]),
                (point.forward_m3h, point.t_supply_c, point.t_return_c),
                strict=True,
            )
        )
        step_m3, missing_s = (
            np.diff(results.running.column(name)[kept], prepend=getattr(results.before, name))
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
        is_timed = results.flags[kept] & BIT["clock_doubtful"] == 0
        for name, window_s in (("fine_15min_s", 900), ("fine_60min_s", 3600)):
            if not (is_fine := is_timed & (step_s <= _COARSEST * window_s)).all():
                gains[name] = gains["measured_s"] * is_fine

        last_c = np.nan
        if t_outdoor_c is not None:
            air_c = np.append(before.t_outdoor_c, t_outdoor_c[kept])
            air_c[~((air_c >= -70) & (air_c <= 60))] = np.nan
            mean_c = (np.fmin(air_c[:-1], air_c[1:]) + np.fmax(air_c[:-1], air_c[1:])) / 2
            mean_c[np.abs(np.diff(air_c)) > _WEATHER_K * (1 + step_s / 3600)] = np.nan
            gains["outdoor_s"] = gains["measured_s"] * np.isfinite(mean_c)
            gains["outdoor_c_s"], last_c = gains["outdoor_s"] * np.nan_to_num(mean_c), air_c[-1]
        self._knot = _Knot(int(knots_ms[-1]), flow_m3h[-1], supply_c[-1], return_c[-1], last_c)
        sums = {name: np.append(0.0, values.cumsum()) for name, values in gains.items()}
        return dict.fromkeys(_OWN[-2:], sums["measured_s"]) | sums

    def _take(self, hours: _Hours) -> Iterator[tuple[int, Figures]]:
        before, (start_ms, table) = self._open, hours[:2]
        if before and before.start_ms[0] == start_ms[0]:
            carried = before.table[:, 0]
            table[: len(_OWN), 0] += carried[: len(_OWN)]
            for quarter, vector in enumerate(carried[len(_OWN) :].T):  # other settings may have had other terms
                is_same = before.terms == hours.terms
                own = vector if is_same else Totals.from_vector(before.terms, vector).vector(hours.terms)
                table[len(_OWN) :, 0, quarter] += own
        else:
            yield from self.finish()
        self._open = hours._replace(start_ms=start_ms[-1:], table=table[:, -1:])
        if len(start_ms) > 1:
            yield from _figures(hours._replace(start_ms=start_ms[:-1], table=table[:, :-1]))


def _acts_on(source: Source) -> str:
    if source.acts_on != "power":
        return source.acts_on
    return "changes" if source.needs_time else "flow"


def _sums_at(times_ms: Ints, knots_ms: Ints, own: dict[str, Floats], results: Results, settled: Ints) -> Floats:
    """Every row of the table at these times."""
    after = np.searchsorted(knots_ms, times_ms).clip(1, len(knots_ms) - 1)
    knots = np.concatenate((after - 1, after))
    totals = results.running.vectors(settled[knots - 1])
    totals[:, knots == 0] = results.before.vector(results.running.terms)[:, None]
    rows = [own[name][knots] if name in own else np.zeros(len(knots)) for name in _OWN]
    earlier, later = np.split(np.vstack((*rows, totals)), 2, axis=1)
    share = (times_ms - knots_ms[after - 1]) / np.maximum(knots_ms[after] - knots_ms[after - 1], 1)
    return earlier + share * (later - earlier)


def _figures(hours: _Hours) -> Iterator[tuple[int, Figures]]:
    whole = hours.table.sum(axis=2, keepdims=True)
    power_15min, flow_15min = _peaks(hours, hours.table, "fine_15min_s", _QUARTER_MS)
    power_60min, flow_60min = _peaks(hours, whole, "fine_60min_s", _HOUR_MS)
    sums = whole[[_ROW[name] for name in SUMMED], :, 0].T.tolist()
    for start_ms, own, *peaks in zip(
        hours.start_ms.tolist(), sums, power_15min, power_60min, flow_15min, flow_60min, strict=True
    ):
        yield start_ms, Figures.of(own, peaks, (peaks[1].value,) if peaks[1] else ())


@np.errstate(all="ignore")  # a window without time does not count
def _peaks(hours: _Hours, table: Floats, fine: str, window_ms: int) -> list[list[Peak | None]]:
    """For power and for flow, each hour's highest window. A mean is over the time that was measured."""
    heat_kwh, cooling_kwh, volume_m3 = (table[_ROW[name]] for name in ("heat_kwh", "cooling_kwh", "volume_m3"))
    kwh, measured_h = heat_kwh - cooling_kwh, table[_ROW["measured_s"]] / 3600
    # Where a window has both, their errors are taken to add.
    terms_kwh = np.add(*np.split(table[len(_ROW) :], 2))
    per_volume(hours.terms, terms_kwh, volume_m3)
    sampling_kwh2 = (table[_ROW["heat_sampling_kwh2"]] + table[_ROW["cooling_sampling_kwh2"]]).clip(0)
    is_coarse = (table[_ROW["samples"]] < _FEWEST_SAMPLES) & (not hours.is_counted)

    # The flow's relative error is taken from the energy's. Where Δt is small, what the temperatures add to that would
    # swamp it, and so would their changes between coarse samples.
    is_telling = heat_kwh + cooling_kwh >= _LEAST_KWH_M3 * volume_m3
    acts_on = np.array([hours.acts_on.get(name, "flow") for name in hours.terms], str)[:, None, None]
    is_of_flow = (acts_on == "flow") | ((acts_on == "changes") & (is_telling | hours.is_counted))
    share = expanded(terms_kwh * is_of_flow, sampling_kwh2 * (is_telling & ~is_coarse)) / (heat_kwh + cooling_kwh)
    u95_m3 = np.where(volume_m3 > 0, volume_m3 * share, 0)

    counts, each = table[_ROW[fine]] >= LEAST_SHARE * window_ms / 1000 - 1e-6, np.arange(len(hours.start_ms))
    found = []
    for amount, u95 in ((kwh, expanded(terms_kwh, sampling_kwh2)), (volume_m3, u95_m3)):
        best = np.where(counts, np.abs(amount / measured_h), -1).argmax(axis=1)
        columns = (values[each, best].tolist() for values in (counts, amount / measured_h, u95 / measured_h, is_coarse))
        found.append(
            [
                Peak(mean, u95 if u95 < np.inf else None, start_ms, coarse) if is_whole else None
                for is_whole, mean, u95, coarse, start_ms in zip(
                    *columns, (hours.start_ms + window_ms * best).tolist(), strict=True
                )
            ]
        )
    return found

"""A point's past for the status page, as chart data and as CSV.

An hour and a day are drawn from the raw samples. Longer ranges, and those whose samples are pruned, are drawn from
closed periods.
"""

import csv
import io
import math
from collections.abc import Iterator
from itertools import groupby, pairwise
from typing import Any, NamedTuple, TypedDict

import numpy as np

from ....config import DAY_MS, HOUR_MS, Site, Span, format_iso, period_bounds
from ....models import Results, flag_names
from ....models.meter import SAMPLE_NAMES
from ....models.spec import Bools
from ....storage.accounting import (
    PERIOD_COLUMNS,
    Account,
    Slice,
    figures_between,
    is_time_column,
    period_values,
    read_slices,
)
from ....storage.store import Segment, results_between
from ....ui import ChartRun, ChartSeries, PeriodRow, Translator, chart_time, escape_csv_formula, period_table


class HistoryRange(NamedTuple):
    """A length of time that the page offers."""

    length_ms: int
    span: Span  # of the periods that stand in for samples
    csv_rows: str  # what a row of its CSV is


RANGES = {
    "hour": HistoryRange(HOUR_MS, "hour", "samples"),
    "day": HistoryRange(DAY_MS, "hour", "hours"),
    "week": HistoryRange(7 * DAY_MS, "hour", "hours"),
    "month": HistoryRange(31 * DAY_MS, "hour", "hours"),
    "year": HistoryRange(365 * DAY_MS, "day", "days"),
}
Curve = dict[str, list[Any]]  # times and values, with None in its gaps
# The chart's runs, the curves of `_MEAN_CURVES`, and the start and end of each gap.
_ChartData = tuple[list[ChartRun], dict[str, Curve], list[tuple[int, int]]]
# By curve, the attribute that has its values: in a segment of samples, and in the figures of a period.
_MEAN_CURVES = {"quality": ("signal_quality", "signal_quality"), "outdoor": ("t_outdoor_c", "t_outdoor_mean_c")}
_MAX_SAMPLES = 200_000  # that are replayed for a chart
_BUCKETS = 500
_GAP_SHARE = 0.05  # a period is shaded as a gap if more than this of its time is missing


class HistoryResponse(TypedDict):
    """The JSON of `/api/history`. Times are the site's, as its clocks show them."""

    start: str
    end: str
    source: str  # samples, hours or days
    csv_rows: str
    runs: list[ChartRun]
    quality: Curve
    outdoor: Curve
    gaps: list[tuple[str, str]]
    daily: dict[str, list[Any]]
    rows: list[PeriodRow]  # the totals and figures, as text
    capacity_kw: float | None
    target_delta_t_k: float | None
    weak_below: float | None  # the signal quality under which the signal is weak


class HistoryView:
    """One range of one point's past."""

    def __init__(
        self, account: Account, site: Site, range_name: str, back: int, now_ms: int, until_ms: int | None = None
    ) -> None:
        """Choose the range of this name that ends now or at `until_ms`, or the one `back` ranges earlier."""
        self._account = account
        self._site = site
        self._range = RANGES[range_name]
        self._zone = site.general.zone
        self._now_ms = now_ms
        self.end_ms = min(until_ms or now_ms, now_ms) - back * self._range.length_ms
        self.start_ms = self.end_ms - self._range.length_ms
        if range_name != "hour":  # a longer range is cut at the ends of periods, whose totals need no samples
            self.start_ms = period_bounds(self.start_ms, self._range.span, self._zone)[1]
            self.end_ms = period_bounds(self.end_ms, self._range.span, self._zone)[1]

    def history(self, t: Translator | None = None) -> HistoryResponse:
        """Return the charts and the table of the range, with its texts in the language of `t`."""
        account = self._account
        contract = self._site.contract(account.point)
        setup = self._site.points[account.point]
        pruned = account.latest_pruned
        is_short = self._range.length_ms <= min(DAY_MS, 1000 * setup.settings.interval_s * _MAX_SAMPLES)
        is_pruned = pruned and pruned.end_ms >= self.start_ms
        uses_samples = is_short and not is_pruned
        slices = [] if uses_samples else self._slices(self._range.span)
        runs, means, gaps_ms = self._chart_from_samples() if uses_samples else self._chart_from_periods(slices)
        days = slices if self._range.span == "day" else self._days()
        energies = ("heat_kwh", "heat_u95_kwh", "cooling_kwh", "cooling_u95_kwh")
        daily: dict[str, list[Any]] = {name: [_rounded(getattr(day.totals, name)) for day in days] for name in energies}
        totals = account.booked_totals_at(self.end_ms) - account.booked_totals_at(self.start_ms)
        figures = figures_between(account, self.start_ms, self.end_ms)
        return HistoryResponse(
            start=self._local_time(self.start_ms),
            end=self._local_time(min(self.end_ms, self._now_ms)),
            source="samples" if uses_samples else f"{self._range.span}s",
            csv_rows=self._range.csv_rows,
            runs=runs,
            quality=means["quality"],
            outdoor=means["outdoor"],
            gaps=[(self._local_time(start_ms), self._local_time(end_ms)) for start_ms, end_ms in gaps_ms],
            daily=daily | {"day": [self._local_time(day.start_ms)[:10] for day in days]},
            rows=period_table([period_values(totals, figures, contract)], self._zone, t or Translator("en")),
            capacity_kw=contract and contract.capacity_kw,
            target_delta_t_k=contract and contract.target_delta_t_k,
            weak_below=setup.signal_rule and setup.signal_rule.below,
        )

    def csv(self) -> str:
        """Return the range as CSV, with the columns of `heatclamp export`."""
        point = self._account.point
        point_cell = escape_csv_formula(point)
        if self._range.csv_rows == "samples":
            header = ["time", "point", *SAMPLE_NAMES, "flags"]
            rows = self._sample_rows(point_cell)
        else:
            header = list(PERIOD_COLUMNS)
            contract = self._site.contract(point)
            slices = (
                part._replace(site=escape_csv_formula(part.site or "")) for part in self._slices(self._range.span)
            )
            rows = (_csv_cells(part.as_row(point_cell, contract, self._zone)) for part in slices)
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows([header, *rows])
        return text.getvalue()

    def _local_time(self, time_ms: int) -> str:
        return chart_time(time_ms, self._zone)

    def _slices(self, span: Span) -> list[Slice]:
        return list(read_slices(self._account, span, self.start_ms, self.end_ms))

    def _days(self) -> list[Slice]:
        """Return the days for the chart of daily energy: whole ones, and at least a week of them."""
        start_ms = period_bounds(min(self.start_ms, self.end_ms - 7 * DAY_MS), "day", self._zone)[1]
        end_ms = period_bounds(self.end_ms - 1, "day", self._zone)[1]
        return list(read_slices(self._account, "day", start_ms, end_ms))

    def _segments(self) -> Iterator[tuple[Segment, Results, Bools]]:
        """Yield each segment of samples with its results, and with which of its samples lie in the range."""
        account = self._account
        segments = results_between(account.store, account.point, self.start_ms, self.end_ms, account.latest)
        for segment, results in segments:
            yield segment, results, (segment.time_ms >= self.start_ms) & (segment.time_ms <= self.end_ms)

    def _sample_rows(self, point_cell: str) -> Iterator[list[Any]]:
        for segment, results, in_range in self._segments():
            columns = (segment.time_ms, results.flags, *results.columns.values())
            for time_ms, flags, *values in zip(*(column[in_range].tolist() for column in columns), strict=True):
                cells = (None if math.isnan(value) else value for value in values)
                yield [format_iso(time_ms), point_cell, *cells, ",".join(flag_names(flags))]

    def _chart_from_samples(self) -> _ChartData:
        """Replay the range's samples, and reduce them to about `_BUCKETS` values for each curve."""
        settings = self._site.points[self._account.point].settings
        bucket_ms = max((self.end_ms - self.start_ms) / _BUCKETS, 1000 * settings.interval_s)
        max_gap_ms = 1000 * settings.max_gap_s
        chart = ChartSeries(_BUCKETS)
        sums = {name: np.zeros((2, _BUCKETS + 1)) for name in _MEAN_CURVES}  # each bucket's sum, and its count
        gaps_ms: list[tuple[int, int]] = []
        last_valid_ms = max(self.start_ms, self._account.start_ms)
        last_missing_s = None
        for segment, results, in_range in self._segments():
            chart.add(segment.time_ms, results, in_range)
            for name, (column, _) in _MEAN_CURVES.items():
                if (values := getattr(segment, column)) is not None:
                    usable = in_range & np.isfinite(values)
                    buckets = ((segment.time_ms[usable] - self.start_ms) // bucket_ms).astype(int)
                    sums[name] += [np.bincount(buckets, weights, _BUCKETS + 1) for weights in (values[usable], None)]
            valid = in_range & results.valid
            if valid.any():
                # There is a gap wherever the missing time has grown between two valid samples.
                time_ms = np.append(last_valid_ms, segment.time_ms[valid])
                missing_s = results.running.column("missing_s")[valid]
                is_gap = np.diff(missing_s, prepend=missing_s[0] if last_missing_s is None else last_missing_s) > 0
                is_gap[0] |= last_missing_s is None and time_ms[1] - last_valid_ms > max_gap_ms
                gaps_ms += zip(time_ms[:-1][is_gap].tolist(), time_ms[1:][is_gap].tolist(), strict=True)
                last_valid_ms, last_missing_s = int(time_ms[-1]), missing_s[-1]
        end_ms = min(self.end_ms, self._now_ms)
        if end_ms - last_valid_ms > max_gap_ms + 1000 * self._site.general.commit_interval_s:
            gaps_ms.append((last_valid_ms, end_ms))
        means = {}
        for name, (total, count) in sums.items():
            filled = np.flatnonzero(count).tolist()
            pairs = [(round(self.start_ms + bucket_ms * bucket), total[bucket] / count[bucket]) for bucket in filled]
            means[name] = self._curve(name, pairs, max(2 * bucket_ms, max_gap_ms))
        return chart.series(self._zone), means, _merge_gaps(gaps_ms, bucket_ms)

    def _chart_from_periods(self, slices: list[Slice]) -> _ChartData:
        """Draw each period's means over the time that was measured, at the middle of the period."""
        groups = groupby(slices, lambda part: _measured_hours(part) > 0)
        runs = [self._chart_run(list(group)) for is_measured, group in groups if is_measured]
        gaps_ms = [
            (part.start_ms, part.end_ms)
            for part in slices
            if 1000 * part.totals.missing_s > _GAP_SHARE * (part.end_ms - part.start_ms)
        ]
        last_ms = max(self._account.end_ms, self.start_ms)
        end_ms = min(self.end_ms, self._now_ms)
        if end_ms - last_ms > HOUR_MS:
            gaps_ms.append((last_ms, end_ms))
        means = {}
        for name, (_, figure) in _MEAN_CURVES.items():
            all_pairs = ((_middle_ms(part), getattr(part.figures, figure)) for part in slices)
            pairs = [(time_ms, value) for time_ms, value in all_pairs if value is not None]
            means[name] = self._curve(name, pairs, 1.5 * (DAY_MS if self._range.span == "day" else HOUR_MS))
        return runs, means, _merge_gaps(gaps_ms, 0)

    def _chart_run(self, slices: list[Slice]) -> ChartRun:
        power_kw = [(part.totals.heat_kwh - part.totals.cooling_kwh) / _measured_hours(part) for part in slices]
        u95_kw = [(part.totals.heat_u95_kwh + part.totals.cooling_u95_kwh) / _measured_hours(part) for part in slices]
        curves: dict[str, Any] = {
            "power_kw": power_kw,
            "flow_m3h": [part.totals.volume_m3 / _measured_hours(part) for part in slices],
            "t_supply_c": [part.figures.t_supply_mean_c for part in slices],
            "t_return_c": [part.figures.t_return_mean_c for part in slices],
            "delta_t_k": [part.figures.delta_t_mean_k for part in slices],
            "band_low": np.subtract(power_kw, u95_kw),
            "band_high": np.add(power_kw, u95_kw),
        }
        curves = {name: list(map(_rounded, values)) for name, values in curves.items()}
        return ChartRun(time=[self._local_time(_middle_ms(part)) for part in slices], **curves)

    def _curve(self, name: str, pairs: list[tuple[int, float]], max_step_ms: float) -> Curve:
        """Make a curve of times and values, and break it with a None wherever a step is longer than `max_step_ms`."""
        with_breaks: list[tuple[int, float | None]] = list(pairs[:1])
        for (previous_ms, _), (time_ms, value) in pairwise(pairs):
            if time_ms - previous_ms > max_step_ms:
                with_breaks.append((previous_ms, None))
            with_breaks.append((time_ms, value))
        times = [self._local_time(time_ms) for time_ms, _ in with_breaks]
        return {"time": times, name: [_rounded(value) for _, value in with_breaks]}


def _measured_hours(part: Slice) -> float:
    """Return the hours that were measured. A period that was pruned before it got its figures has only its totals."""
    if part.figures.measured_s or not (part.totals.samples or part.totals.volume_m3):
        return part.figures.measured_s / 3600
    return max((part.end_ms - part.start_ms) / 1000 - part.totals.missing_s, 0) / 3600


def _middle_ms(part: Slice) -> int:
    return (part.start_ms + part.end_ms) // 2


def _rounded(value: float | None) -> float | None:
    """Round to six significant digits, which keeps the JSON short."""
    return None if value is None else float(f"{value:.6g}")


def _merge_gaps(gaps_ms: list[tuple[int, int]], max_distance_ms: float) -> list[tuple[int, int]]:
    merged: list[tuple[int, int]] = []
    for start_ms, end_ms in sorted(gaps_ms):
        if merged and start_ms - merged[-1][1] <= max_distance_ms:
            merged[-1] = merged[-1][0], end_ms
        else:
            merged.append((start_ms, end_ms))
    return merged


def _csv_cells(row: dict[str, Any]) -> list[Any]:
    cells = (format_iso(value) if value is not None and is_time_column(name) else value for name, value in row.items())
    return [str(cell).lower() if isinstance(cell, bool) else cell for cell in cells]

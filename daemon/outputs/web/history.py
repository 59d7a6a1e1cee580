"""A point's past for the status page: the figures and the charts of any period.

Up to a day is drawn from the raw samples. Longer periods, and those whose samples are pruned, are drawn from the
ledger's hours or days.
"""

from collections.abc import Iterator
from itertools import groupby, pairwise
from typing import Any, TypedDict

import numpy as np

from ....config import DAY_MS, HOUR_MS, MAX_DAY_MS, AnySpan, Site, Span, Window
from ....models import Results
from ....models.spec import Bools
from ....storage.accounting import Slice, merge_slices
from ....storage.ledger import Ledger, PointSelection, SettingsBasis, choose_site, find_problems
from ....storage.store import Segment, results_between
from ....ui import (
    ChartRun,
    ChartSeries,
    PeriodRow,
    Translator,
    basis_phrase,
    chart_time,
    coverage_phrase,
    format_main_energy,
    period_table,
    settings_change_phrases,
    state_text,
    summary_as_dict,
)
from .periods import RequestedPeriod, calendar_range

Curve = dict[str, list[Any]]  # times and values, with None in its gaps
# The chart's runs, the curves of `_MEAN_CURVES`, and the start and end of each gap.
_ChartData = tuple[list[ChartRun], dict[str, Curve], list[tuple[int, int]]]
# By curve, the attribute that has its values: in a segment of samples, and in the figures of a period.
_MEAN_CURVES = {"quality": ("signal_quality", "signal_quality"), "outdoor": ("t_outdoor_c", "t_outdoor_mean_c")}
MAX_SAMPLES = 200_000  # that are replayed for a chart or a download
_MAX_HOURLY_MS = 35 * DAY_MS  # a longer period is drawn from days
_MAX_HOURLY_BARS_MS = 2 * MAX_DAY_MS
_MAX_DAILY_BARS_MS = 400 * DAY_MS
_BUCKETS = 500
_GAP_SHARE = 0.05  # a period is shaded as a gap if more than this of its time is missing


class HistoryResponse(TypedDict):
    """The JSON of `/api/history`. Times are the site's, as its clocks show them, except in `period` and `summary`."""

    period: dict[str, str | None]
    settings: dict[str, Any]
    summary: dict[str, object]  # the totals, figures and state, as the commands' JSON has them
    start: str
    end: str
    range: str | None  # the day, week, month or year of the calendar that the period is, if it is one
    is_recorded: bool  # whether anything was recorded in it
    source: str  # of the curves: samples, hours or days
    rows_of_download: str
    has_sample_download: bool
    runs: list[ChartRun]
    quality: Curve
    outdoor: Curve
    gaps: list[tuple[str, str]]
    bars: dict[str, Any]  # the energy of each hour, day or month
    text: dict[str, Any]  # the heat, the time measured, the state and any notes, as the page writes them
    rows: list[PeriodRow]  # the totals and figures, as text
    capacity_kw: float | None
    target_delta_t_k: float | None
    weak_below: float | None  # the signal quality under which the signal is weak


class HistoryView:
    """One period of one point's past, as the ledger of the site's store has it."""

    def __init__(self, ledger: Ledger, site: Site, point: str, requested: RequestedPeriod) -> None:
        self.ledger = ledger
        self.zone = site.general.zone
        self._site = site
        self._rolling_range = requested.rolling_range
        self._choice = choose_site(ledger, requested.window, point=point)
        # A range that is counted back has the rows of every site name, as `export` has without --site.
        self.selection = PointSelection(point, None if requested.rolling_range else self._choice.names)
        self.summary = ledger.summary(self.selection, requested.window)
        self.window = requested.window.closed_by(self.summary.recorded or _at_one_end(requested.window, ledger.now_ms))
        self._length_ms = self.window.end_ms - self.window.start_ms
        self._span: Span = "hour" if self._length_ms <= _MAX_HOURLY_MS else "day"

    @property
    def default_rows(self) -> str:
        """What the rows of a download are, unless it says."""
        return "samples" if self._rolling_range == "hour" else self._period_rows

    @property
    def _period_rows(self) -> str:
        return "hourly" if self._span == "hour" else "daily"

    def history(self, t: Translator) -> HistoryResponse:
        """Return the figures and the charts, with their texts in the language of `t`."""
        summary, setup = self.summary, self._site.points[self.selection.point]
        has_samples = self._has_samples()
        uses_samples = has_samples and self._length_ms <= MAX_DAY_MS
        bar_span = self._bar_span()
        slices = self._slices(self._span) if not uses_samples or bar_span == self._span else []
        if summary.recorded is None:
            runs, means, gaps_ms = [], {name: {"time": [], name: []} for name in _MEAN_CURVES}, []
        else:
            runs, means, gaps_ms = self._chart_from_samples() if uses_samples else self._chart_from_periods(slices)
        basis = SettingsBasis(changes=self.ledger.settings_changes(self.selection, self.window))
        return HistoryResponse(
            period=self.window.as_dict(self.zone.key),
            settings=basis.as_dict(),
            summary=summary_as_dict(summary),
            start=self._local_time(self.window.start_ms),
            end=self._local_time(self.window.end_ms),
            range=calendar_range(self.window, self.zone),
            is_recorded=summary.recorded is not None,
            source="samples" if uses_samples else f"{self._span}s",
            rows_of_download=self._period_rows,
            has_sample_download=has_samples,
            runs=runs,
            quality=means["quality"],
            outdoor=means["outdoor"],
            gaps=[(self._local_time(start_ms), self._local_time(end_ms)) for start_ms, end_ms in gaps_ms],
            bars=self._bars(bar_span, slices),
            text=self._texts(basis, t),
            rows=period_table([summary.values], self.zone, t),
            capacity_kw=summary.contract.capacity_kw,
            target_delta_t_k=summary.contract.target_delta_t_k,
            weak_below=setup.signal_rule and setup.signal_rule.below,
        )

    def _texts(self, basis: SettingsBasis, t: Translator) -> dict[str, Any]:
        summary = self.summary
        problems = find_problems(summary)
        notes = [t.translate(sentence) for sentence in (basis_phrase(basis), *settings_change_phrases(basis))]
        if self.selection.sites and (self._choice.remarks or summary.name.site != self._site.general.name):
            notes.append(t("page only site", site_name=summary.name.site))
        return {
            "energy": t.localize_numbers(format_main_energy(summary.values, cooling_label=t("page cooling"))),
            "measured": f"{t('time measured')}: {t.translate(coverage_phrase(summary))}.",
            "state": state_text(problems, t) if problems else None,
            "notes": notes,
            "commands": [change.command for change in basis.changes if change.command],
        }

    def _bar_span(self) -> AnySpan:
        if self._length_ms <= _MAX_HOURLY_BARS_MS:
            return "hour"
        return "day" if self._length_ms <= _MAX_DAILY_BARS_MS else "month"

    def _bars(self, span: AnySpan, slices: list[Slice]) -> dict[str, Any]:
        """Return the energy of each hour, day or month. `slices` are those that the curves were drawn from, if any."""
        if span != self._span:
            slices = list(merge_slices(slices if self._span == "day" else self._slices("day"), span, self.zone))
        energies = ("heat_kwh", "heat_u95_kwh", "cooling_kwh", "cooling_u95_kwh", "estimated_kwh")
        return {
            "span": span,
            "start": [self._local_time(part.start_ms) for part in slices],
            "length_ms": [part.end_ms - part.start_ms for part in slices],
            **{name: [_rounded(getattr(part.totals, name)) for part in slices] for name in energies},
        }

    @property
    def _recorded(self) -> Window:
        assert self.summary.recorded
        return self.summary.recorded

    def _local_time(self, time_ms: int) -> str:
        return chart_time(time_ms, self.zone)

    def _slices(self, span: Span) -> list[Slice]:
        return list(self.ledger.rows(self.selection, self.window, span))

    def _has_samples(self) -> bool:
        """Return whether all raw samples of the period are left, and are few enough to replay."""
        pieces = self.ledger.stored_pieces(self.selection, self.window)
        is_pruned = any(
            (pruned := reader.account.latest_pruned) and pruned.end_ms >= part.start_ms for reader, part in pieces
        )
        return not is_pruned and self.summary.totals.count <= MAX_SAMPLES

    def segments(self) -> Iterator[tuple[Segment, Results, Bools]]:
        """Yield each segment of samples with its results, and with which of its samples lie in the period."""
        for reader, part in self.ledger.stored_pieces(self.selection, self.window):
            account, end_ms = reader.account, min(part.end_ms, reader.bounds.end_ms - 1)
            for segment, results in results_between(account.store, reader.point, part.start_ms, end_ms, account.latest):
                yield segment, results, (segment.time_ms >= part.start_ms) & (segment.time_ms <= end_ms)

    def _chart_from_samples(self) -> _ChartData:
        """Replay the period's samples, and reduce them to about `_BUCKETS` values for each curve."""
        settings = self._site.points[self.selection.point].settings
        bucket_ms = max(self._length_ms / _BUCKETS, 1000 * settings.interval_s)
        max_gap_ms = 1000 * settings.max_gap_s
        chart = ChartSeries(_BUCKETS)
        sums = {name: np.zeros((2, _BUCKETS + 1)) for name in _MEAN_CURVES}  # each bucket's sum, and its count
        gaps_ms: list[tuple[int, int]] = []
        last_valid_ms = self._recorded.start_ms
        last_missing_s = None
        for segment, results, in_range in self.segments():
            chart.add(segment.time_ms, results, in_range)
            for name, (column, _) in _MEAN_CURVES.items():
                if (values := getattr(segment, column)) is not None:
                    usable = in_range & np.isfinite(values)
                    buckets = ((segment.time_ms[usable] - self.window.start_ms) // bucket_ms).astype(int)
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
        end_ms = self.summary.period.end_ms
        if end_ms - last_valid_ms > max_gap_ms + 1000 * self._site.general.commit_interval_s:
            gaps_ms.append((last_valid_ms, end_ms))
        means = {}
        for name, (total, count) in sums.items():
            filled = np.flatnonzero(count).tolist()
            pairs = [
                (round(self.window.start_ms + bucket_ms * bucket), total[bucket] / count[bucket]) for bucket in filled
            ]
            means[name] = self._curve(name, pairs, max(2 * bucket_ms, max_gap_ms))
        return chart.series(self.zone), means, _merge_gaps(gaps_ms, bucket_ms)

    def _chart_from_periods(self, slices: list[Slice]) -> _ChartData:
        """Draw each period's means over the time that was measured, at the middle of the period."""
        groups = groupby(slices, lambda part: _measured_hours(part) > 0)
        runs = [self._chart_run(list(group)) for is_measured, group in groups if is_measured]
        gaps_ms = [
            (part.start_ms, part.end_ms)
            for part in slices
            if 1000 * part.totals.missing_s > _GAP_SHARE * (part.end_ms - part.start_ms)
        ]
        last_ms = self._recorded.end_ms
        end_ms = self.summary.period.end_ms
        if end_ms - last_ms > HOUR_MS:
            gaps_ms.append((last_ms, end_ms))
        means = {}
        for name, (_, figure) in _MEAN_CURVES.items():
            all_pairs = ((_middle_ms(part), getattr(part.figures, figure)) for part in slices)
            pairs = [(time_ms, value) for time_ms, value in all_pairs if value is not None]
            means[name] = self._curve(name, pairs, 1.5 * (DAY_MS if self._span == "day" else HOUR_MS))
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


def _at_one_end(window: Window, now_ms: int) -> Window:
    """Return a moment to close a window with in which nothing was recorded: now, or else its nearer end."""
    return Window(now_ms, now_ms).clipped_to(window)


def _measured_hours(part: Slice) -> float:
    """Return the hours that were measured. A period that was pruned before it got its figures has only its totals."""
    if part.figures.measured_s or not (part.totals.samples or part.totals.volume_m3):
        return part.figures.measured_s / 3600
    return part.measured_s / 3600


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

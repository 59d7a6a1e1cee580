"""A point's past for the page: an hour and a day from raw samples, and longer times from closed periods."""

import csv
import io
import math
from collections.abc import Iterator
from itertools import groupby, pairwise
from typing import Any, NamedTuple, TypedDict

import numpy as np

from ....config import DAY_MS, HOUR_MS, Site, Span, iso, period
from ....models import Results, flag_names
from ....models.meter import SAMPLE_NAMES
from ....models.spec import Bools
from ....storage.accounting import (
    PERIOD_COLUMNS,
    Account,
    Slice,
    figures_between,
    is_time,
    period_values,
    stored_slices,
)
from ....storage.store import Stretch, results_between
from ....ui import ChartRun, ChartSeries, PeriodRow, Words, as_text, chart_time, period_table


class Range(NamedTuple):
    length_ms: int
    span: Span  # of the periods that stand in for samples
    csv_rows: str


RANGES = {
    "hour": Range(HOUR_MS, "hour", "samples"),
    "day": Range(DAY_MS, "hour", "hours"),
    "week": Range(7 * DAY_MS, "hour", "hours"),
    "month": Range(31 * DAY_MS, "hour", "hours"),
    "year": Range(365 * DAY_MS, "day", "days"),
}
Curve = dict[str, list[Any]]  # one run, with None in its gaps
# By curve, the names of its values in a stretch of samples, and in the figures of a period.
_MEANS = {"quality": ("signal_quality", "signal_quality"), "outdoor": ("t_outdoor_c", "t_outdoor_mean_c")}
_MOST_SAMPLES = 200_000  # that are replayed for a chart
_BUCKETS = 500
_SHADED_SHARE = 0.05  # of a period's time that is missing


class History(TypedDict):
    """Times are the site's, as its clocks show them."""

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
    weak_below: float | None  # of the signal


class View:
    def __init__(
        self, account: Account, site: Site, name: str, back: int, now_ms: int, until_ms: int | None = None
    ) -> None:
        """The range of this name that ends now or at `until_ms`, or `back` of them earlier."""
        self._account, self._site, self._range, self._zone = account, site, RANGES[name], site.general.zone
        # Beyond an hour, it is cut at whole periods, which need no samples.
        end_ms = min(until_ms or now_ms, now_ms) - back * self._range.length_ms
        start_ms = end_ms - self._range.length_ms
        if name != "hour":
            start_ms, end_ms = (period(at_ms, self._range.span, self._zone)[1] for at_ms in (start_ms, end_ms))
        self.start_ms, self.end_ms, self._now_ms = start_ms, end_ms, now_ms

    def history(self, t: Words | None = None) -> History:
        account, contract = self._account, self._site.contract(self._account.point)
        interval_s, pruned = self._site.points[account.point].settings.interval_s, account.latest_pruned
        has_samples = self._range.length_ms <= min(DAY_MS, 1000 * interval_s * _MOST_SAMPLES)
        has_samples = has_samples and not (pruned and pruned.end_ms >= self.start_ms)
        slices = [] if has_samples else self._slices(self._range.span)
        runs, means, gaps_ms = self._of_samples() if has_samples else self._of_periods(slices)
        days = slices if self._range.span == "day" else self._days()
        energies = ("heat_kwh", "heat_u95_kwh", "cooling_kwh", "cooling_u95_kwh")
        daily: dict[str, list[Any]] = {name: [_short(getattr(day.totals, name)) for day in days] for name in energies}
        totals = account.booked_at(self.end_ms) - account.booked_at(self.start_ms)
        figures = figures_between(account, self.start_ms, self.end_ms)
        return History(
            start=self._time(self.start_ms),
            end=self._time(min(self.end_ms, self._now_ms)),
            source="samples" if has_samples else f"{self._range.span}s",
            csv_rows=self._range.csv_rows,
            runs=runs,
            quality=means["quality"],
            outdoor=means["outdoor"],
            gaps=[(self._time(start_ms), self._time(end_ms)) for start_ms, end_ms in gaps_ms],
            daily=daily | {"day": [self._time(day.start_ms)[:10] for day in days]},
            rows=period_table([period_values(totals, figures, contract)], self._zone, t or Words("en")),
            capacity_kw=contract and contract.capacity_kw,
            target_delta_t_k=contract and contract.target_delta_t_k,
            weak_below=(rule := self._site.points[account.point].signal_rule) and rule.below,
        )

    def csv(self) -> str:
        """With the columns of `heatclamp export`."""
        point, text = self._account.point, io.StringIO()
        name = as_text(point)
        if self._range.csv_rows == "samples":
            header, rows = ["time", "point", *SAMPLE_NAMES, "flags"], self._sample_rows(name)
        else:
            header, contract = list(PERIOD_COLUMNS), self._site.contract(point)
            slices = (one._replace(site=as_text(one.site or "")) for one in self._slices(self._range.span))
            rows = (_cells(one.row(name, contract, self._zone)) for one in slices)
        csv.writer(text, lineterminator="\n").writerows([header, *rows])
        return text.getvalue()

    def _time(self, time_ms: int) -> str:
        return chart_time(time_ms, self._zone)

    def _slices(self, span: Span) -> list[Slice]:
        return list(stored_slices(self._account, span, self.start_ms, self.end_ms))

    def _days(self) -> list[Slice]:
        """Whole ones, and at least a week of them."""
        start_ms = period(min(self.start_ms, self.end_ms - 7 * DAY_MS), "day", self._zone)[1]
        return list(stored_slices(self._account, "day", start_ms, period(self.end_ms - 1, "day", self._zone)[1]))

    def _results(self) -> Iterator[tuple[Stretch, Results, Bools]]:
        account = self._account
        for stretch, results in results_between(
            account.store, account.point, self.start_ms, self.end_ms, account.latest
        ):
            yield stretch, results, (stretch.time_ms >= self.start_ms) & (stretch.time_ms <= self.end_ms)

    def _sample_rows(self, name: str) -> Iterator[list[Any]]:
        for stretch, results, inside in self._results():
            columns = (stretch.time_ms, results.flags, *results.columns.values())
            for time_ms, flags, *values in zip(*(one[inside].tolist() for one in columns), strict=True):
                yield [
                    iso(time_ms),
                    name,
                    *(None if math.isnan(one) else one for one in values),
                    ",".join(flag_names(flags)),
                ]

    def _of_samples(self) -> tuple[list[ChartRun], dict[str, Curve], list[tuple[int, int]]]:
        chart, sums, gaps_ms = ChartSeries(_BUCKETS), {name: np.zeros((2, _BUCKETS + 1)) for name in _MEANS}, []
        interval_ms = 1000 * self._site.points[self._account.point].settings.interval_s
        width_ms = max((self.end_ms - self.start_ms) / _BUCKETS, interval_ms)
        last_ms = max(self.start_ms, self._account.start_ms)
        limit_ms = 1000 * self._site.points[self._account.point].settings.max_gap_s
        last_missing_s = None
        for stretch, results, inside in self._results():
            chart.add(stretch.time_ms, results, inside)
            for name, (column, _) in _MEANS.items():
                if (values := getattr(stretch, column)) is not None:
                    known = inside & np.isfinite(values)
                    buckets = ((stretch.time_ms[known] - self.start_ms) // width_ms).astype(int)
                    sums[name] += [np.bincount(buckets, weights, _BUCKETS + 1) for weights in (values[known], None)]
            if (kept := inside & results.valid).any():
                time_ms = np.append(last_ms, stretch.time_ms[kept])
                missing_s = results.running.column("missing_s")[kept]
                is_gap = np.diff(missing_s, prepend=missing_s[0] if last_missing_s is None else last_missing_s) > 0
                is_gap[0] |= last_missing_s is None and time_ms[1] - last_ms > limit_ms
                gaps_ms += zip(time_ms[:-1][is_gap].tolist(), time_ms[1:][is_gap].tolist(), strict=True)
                last_ms, last_missing_s = int(time_ms[-1]), missing_s[-1]
        if (
            end_ms := min(self.end_ms, self._now_ms)
        ) - last_ms > limit_ms + 1000 * self._site.general.commit_interval_s:
            gaps_ms.append((last_ms, end_ms))
        means = {}
        for name, (total, count) in sums.items():
            points = [
                (round(self.start_ms + width_ms * at), total[at] / count[at]) for at in np.flatnonzero(count).tolist()
            ]
            means[name] = self._curve(name, points, max(2 * width_ms, limit_ms))
        return chart.series(self._zone), means, _merged(gaps_ms, width_ms)

    def _of_periods(self, slices: list[Slice]) -> tuple[list[ChartRun], dict[str, Curve], list[tuple[int, int]]]:
        """Means over the time that was measured, each at the middle of its period."""
        runs = [self._run(list(own)) for has_data, own in groupby(slices, lambda one: _hours(one) > 0) if has_data]
        gaps_ms = [
            one[:2] for one in slices if 1000 * one.totals.missing_s > _SHADED_SHARE * (one.end_ms - one.start_ms)
        ]
        last_ms, end_ms = max(self._account.end_ms, self.start_ms), min(self.end_ms, self._now_ms)
        if end_ms - last_ms > HOUR_MS:
            gaps_ms.append((last_ms, end_ms))
        means = {}
        for name, (_, figure) in _MEANS.items():
            points = [(_middle_ms(one), value) for one in slices if (value := getattr(one.figures, figure)) is not None]
            means[name] = self._curve(name, points, 1.5 * (DAY_MS if self._range.span == "day" else HOUR_MS))
        return runs, means, _merged(gaps_ms, 0)

    def _run(self, slices: list[Slice]) -> ChartRun:
        power_kw = [(one.totals.heat_kwh - one.totals.cooling_kwh) / _hours(one) for one in slices]
        u95_kw = [(one.totals.heat_u95_kwh + one.totals.cooling_u95_kwh) / _hours(one) for one in slices]
        curves: dict[str, Any] = {
            "power_kw": power_kw,
            "flow_m3h": [one.totals.volume_m3 / _hours(one) for one in slices],
            "t_supply_c": [one.figures.t_supply_mean_c for one in slices],
            "t_return_c": [one.figures.t_return_mean_c for one in slices],
            "delta_t_k": [one.figures.delta_t_mean_k for one in slices],
            "band_low": np.subtract(power_kw, u95_kw),
            "band_high": np.add(power_kw, u95_kw),
        }
        curves = {name: list(map(_short, values)) for name, values in curves.items()}
        return ChartRun(time=[self._time(_middle_ms(one)) for one in slices], **curves)

    def _curve(self, name: str, points: list[tuple[int, float]], gap_ms: float) -> Curve:
        broken: list[tuple[int, float | None]] = list(points[:1])
        for (before_ms, _), point in pairwise(points):
            broken += [(before_ms, None), point] if point[0] - before_ms > gap_ms else [point]
        return {"time": [self._time(at_ms) for at_ms, _ in broken], name: [_short(value) for _, value in broken]}


def _hours(one: Slice) -> float:
    """That were measured. A period that was pruned before it got its figures has only its totals."""
    if one.figures.measured_s or not (one.totals.samples or one.totals.volume_m3):
        return one.figures.measured_s / 3600
    return max((one.end_ms - one.start_ms) / 1000 - one.totals.missing_s, 0) / 3600


def _middle_ms(one: Slice) -> int:
    return (one.start_ms + one.end_ms) // 2


def _short(value: float | None) -> float | None:
    return None if value is None else float(f"{value:.6g}")


def _merged(gaps_ms: list[tuple[int, int]], near_ms: float) -> list[tuple[int, int]]:
    merged: list[tuple[int, int]] = []
    for start_ms, end_ms in sorted(gaps_ms):
        is_near = merged and start_ms - merged[-1][1] <= near_ms
        merged.append((merged.pop()[0] if is_near else start_ms, end_ms))
    return merged


def _cells(row: dict[str, Any]) -> list[Any]:
    cells = (iso(value) if value is not None and is_time(name) else value for name, value in row.items())
    return [str(cell).lower() if isinstance(cell, bool) else cell for cell in cells]

"""A fleet read from InfluxDB alone. The server adds up the whole days, and hours fill in at the ends of the period."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial
from itertools import chain
from typing import TypeVar

from pydantic import ValidationError

from ...config import DAY_MS, HOUR_MS, MAX_DAY_MS, Span, to_epoch_ms
from ...models import Totals
from ...models.operation.balance import Kit
from ...models.operation.figures import PEAK_NAMES, Contract, Peak
from ...storage.balances import BalanceHour, PointName, is_fully_measured
from ...storage.influx import (
    PERIOD_MEASUREMENT,
    InfluxConnection,
    QueryFailed,
    QueryRow,
    figures_from_fields,
    totals_from_fields,
)
from ..recordings import FOREVER_MS, Window
from .bucket_queries import (
    SELECT_LINES,
    SELECT_SUMS,
    Sums,
    add_sums,
    aggregate_sums,
    has_term_sums,
    line_sums,
    numeric_field,
    period_end_ms,
    query_by_point,
    run_in_parallel,
)
from .station import SILENT_AFTER_S, Fleet, Station

_EARLIEST_MS = 946_684_800_000  # the year 2000
_LATEST_QUERY_MS = 2**43  # the year 2248, since InfluxDB's times end in 2262
_RETIRED_AFTER_MS = 3 * HOUR_MS  # a point that is this far behind the others of its box is no longer polled
_LOOKBACK_MS = 31 * DAY_MS  # a box that fell silent this long before the period still has its row
_MAX_CLOCK_AHEAD_MS = 300_000  # how far ahead a box's clock may be
_MAX_POINTS_BY_NAME = 100  # for more points, one query for all is quicker than queries by name
_DURATION_FIELDS = ("measured_s", "missing_s", "missing_before_s")
_SELECT_LATEST = "last(heat_kwh), length_s, timezone, capacity_kw, target_delta_t_k"

Value = TypeVar("Value")


@dataclass
class _PointTally:
    """What has been added up for one point so far."""

    sums: Sums = field(default_factory=dict)
    peaks: dict[str, Peak] = field(default_factory=dict)
    first_ms: int = FOREVER_MS  # the start and the end of the periods that were added
    last_ms: int = -FOREVER_MS
    first_hour_end_ms: int = FOREVER_MS
    latest: QueryRow = field(default_factory=dict)  # the last period's line, for the time zone and the contract


class BucketFleet(Fleet):
    """The fleet of all points in an InfluxDB bucket. Its methods raise QueryFailed."""

    def __init__(self, connection: InfluxConnection, now_ms: int) -> None:
        super().__init__(now_ms)
        self._connection = connection

    def _bounded_window(self, window: Window) -> Window:
        """Give the window finite ends.

        Lines from a clock that was years ahead are left out, unless they are asked for.
        """
        end_ms = self.now_ms + _MAX_CLOCK_AHEAD_MS if window.end_ms == FOREVER_MS else window.end_ms
        return Window(max(window.start_ms, _EARLIEST_MS), min(end_ms, _LATEST_QUERY_MS))

    def names(self, window: Window) -> set[PointName]:
        return {
            name
            for name, _ in query_by_point(
                self._connection, "last(heat_kwh)", "heat_hourly", *self._bounded_window(window)
            )
        }

    def hours(self, name: PointName, window: Window) -> Iterator[BalanceHour]:
        start_ms, end_ms = self._bounded_window(window)
        rows = [
            row
            for _, row in query_by_point(
                self._connection, SELECT_LINES, "heat_hourly", start_ms - HOUR_MS, end_ms + 1, [name]
            )
        ]
        starts_ms = {row["time"] for row in rows}
        for row in rows:
            hour_start_ms, hour_end_ms = row["time"], period_end_ms(row, "hour")
            sums = line_sums(row, "hour")
            if hour_start_ms < start_ms or hour_end_ms > end_ms:
                continue
            unmeasured_s = (hour_end_ms - hour_start_ms) / 1000 - sums.get("measured_s", 0)
            # An old line does not say that its point began within the hour, but then it has too few samples.
            is_first = not has_term_sums(row) and hour_start_ms - HOUR_MS not in starts_ms
            has_begun_late = is_first and (numeric_field(row, "samples") or 0) < _samples_per_full_hour(
                rows, hour_end_ms
            )
            kit = Kit(*(str(row.get(key) or "") for key in Kit._fields))
            u95_kwh = sums.get("heat_u95_kwh", 0) + sums.get("cooling_u95_kwh", 0)
            flags = str(row.get("flags") or "").split(",")
            is_measured = is_fully_measured(unmeasured_s, flags) and not has_begun_late
            yield BalanceHour((hour_start_ms, hour_end_ms), is_measured, totals_from_fields(sums), kit, u95_kwh)

    def stations(self, window: Window) -> list[Station]:
        start_ms, end_ms = self._bounded_window(window)
        heard_ms, health_by_site = self._last_heard(min(start_ms, self.now_ms) - _LOOKBACK_MS)
        tallies: dict[PointName, _PointTally] = {}
        # A day that begins within the last 25 hours may reach beyond the end. If the last one does, it is left out.
        last_days_ms = max(end_ms - MAX_DAY_MS + 1, start_ms)
        self._add_periods(tallies, "day", start_ms, last_days_ms)
        last_days = self._query_periods(_SELECT_LATEST, "day", last_days_ms, end_ms)
        ends_ms = {name: row["time"] if period_end_ms(row, "day") > end_ms else end_ms for name, row in last_days}
        for until_ms, names in _group_by_value(ends_ms).items():
            self._add_periods(tallies, "day", last_days_ms, until_ms, names)
        for (first_ms, until_ms), names in self._uncovered_edges(tallies, heard_ms, start_ms, end_ms).items():
            # At the window's end, only the hours that also end within it count.
            begin_before_ms = until_ms - HOUR_MS + 1 if until_ms == end_ms else until_ms
            self._add_periods(tallies, "hour", first_ms, begin_before_ms, names)
        if end_ms > self.now_ms - self.now_ms % HOUR_MS:
            self.warnings.append("the bucket has only closed hours, so the present hour is not counted")
        if window.start_ms == -FOREVER_MS:
            for name, row in self._query_periods("first(heat_kwh)", "hour", start_ms, end_ms, tallies):
                tallies[name].first_hour_end_ms = min(tallies[name].first_hour_end_ms, row["time"] + HOUR_MS)
        absent = heard_ms.keys() - tallies.keys()
        earlier = dict(self._query_periods("last(heat_kwh)", "hour", max(start_ms - _LOOKBACK_MS, 0), start_ms, absent))
        site_heard_ms = {name.site: heard_ms[name] for name in sorted(heard_ms, key=lambda name: heard_ms[name])}

        def is_expected(name: PointName) -> bool:
            """Return whether a point without data gets a row: not if it began later, or its box went on without it."""
            is_retired = heard_ms[name] < site_heard_ms[name.site] - _RETIRED_AFTER_MS
            return not is_retired and (name in earlier or heard_ms[name] < end_ms or end_ms >= self.now_ms)

        return [
            self._build_station(
                name, tallies.get(name, _PointTally()), window, heard_ms.get(name, 0), health_by_site.get(name.site)
            )
            for name in {*tallies, *heard_ms}
            if name in tallies or is_expected(name)
        ]

    def _query_periods(
        self, select: str, span: Span, start_ms: int, end_ms: int, names: Collection[PointName] | None = None
    ) -> Iterator[tuple[PointName, QueryRow]]:
        """Query the hours or days of the named points, or of all points if `names` is None."""
        if names is not None and not names:
            return iter(())
        by_name = names if names is not None and len(names) <= _MAX_POINTS_BY_NAME else None
        rows = query_by_point(self._connection, select, PERIOD_MEASUREMENT[span], start_ms, end_ms, by_name)
        return ((name, row) for name, row in rows if name.point and (names is None or name in names))

    def _last_heard(self, since_ms: int) -> tuple[dict[PointName, int], dict[str, QueryRow]]:
        """Return the time of each point's last line, and each site's last health line."""
        times_ms = max(since_ms, _EARLIEST_MS), self.now_ms + _MAX_CLOCK_AHEAD_MS
        health_by_site = {
            name.site: row for name, row in query_by_point(self._connection, "last(alarms)", "heatclamp", *times_ms)
        }
        heard_ms: dict[PointName, int] = {}
        for measurement, length_ms in (("heat_hourly", HOUR_MS), ("heat", 0)):
            for name, row in query_by_point(self._connection, "last(heat_kwh)", measurement, *times_ms):
                line_end_ms = min(row["time"] + length_ms, self.now_ms)
                heard_ms[name] = max(line_end_ms, heard_ms.get(name, 0))
        return heard_ms, health_by_site

    def _uncovered_edges(
        self, tallies: dict[PointName, _PointTally], heard: Collection[PointName], start_ms: int, end_ms: int
    ) -> dict[tuple[int, int], set[PointName]]:
        """Return the times before each point's first day and after its last, which hours must fill.

        The points are grouped by these times, since most share them. A point without a day needs the whole window.
        """
        before = {name: (start_ms, tally.first_ms) for name, tally in tallies.items()}
        after = {name: (tally.last_ms, end_ms) for name, tally in tallies.items()}
        edges = _group_by_value(before)
        for times_ms, names in _group_by_value(dict.fromkeys(heard, (start_ms, end_ms)) | after).items():
            edges.setdefault(times_ms, set()).update(names)
        return edges

    def _add_periods(
        self,
        tallies: dict[PointName, _PointTally],
        span: Span,
        start_ms: int,
        end_ms: int,
        names: Collection[PointName] | None = None,
    ) -> None:
        """Add to the tallies the periods that begin within this time."""

        def query_all(*queries: tuple[str, Collection[PointName] | None]) -> list[list[tuple[PointName, QueryRow]]]:
            return run_in_parallel(
                [partial(self._query_periods, select, span, start_ms, end_ms, points) for select, points in queries]
            )

        # Lines without `length_s` are from an earlier release, and the server cannot add those up.
        legacy_counts: dict[PointName, float] = {}
        line_counts, term_line_counts = query_all(("count(heat_kwh)", names), ("count(length_s)", names))
        for sign, rows in ((1, line_counts), (-1, term_line_counts)):
            for name, row in rows:
                legacy_counts[name] = legacy_counts.get(name, 0) + sign * (numeric_field(row, "count") or 0)
        present = {name for name, _ in line_counts}
        legacy = {name for name in legacy_counts if legacy_counts[name] > 0}
        for name in present:
            tallies.setdefault(name, _PointTally())
        first_rows, last_rows, *sum_rows = query_all(
            ("first(heat_kwh)", present),
            (_SELECT_LATEST, present),
            *((select, present - legacy) for select in SELECT_SUMS),
        )
        for name, row in first_rows:
            tallies[name].first_ms = min(tallies[name].first_ms, row["time"])
        for name, row in last_rows:
            if (last_ms := period_end_ms(row, span)) > tallies[name].last_ms:
                tallies[name].last_ms, tallies[name].latest = last_ms, row
        without_sum = present - legacy
        for name, row in chain(*sum_rows):
            row_sums = aggregate_sums(row)
            add_sums(tallies[name].sums, row_sums)
            if "heat_kwh" in row_sums:
                without_sum.discard(name)
        if without_sum:
            raise QueryFailed(f"InfluxDB has lines of {min(without_sum)}, but gave no sum of them; try again")
        # The means of such lines must be weighted, and their U kept apart, so they are fetched one by one.
        for site_points in _group_by_value({name: name.site for name in legacy}).values():
            for name, row in self._query_periods(SELECT_LINES, span, start_ms, end_ms, site_points):
                add_sums(tallies[name].sums, line_sums(row, span))
        cooling_points = {name for name in present if tallies[name].sums.get("cooling_kwh")}
        peaks = [(key, _select_peak("max", key), present) for key in PEAK_NAMES]
        peaks += [
            (key, _select_peak("min", key), cooling_points) for key, (_, unit) in PEAK_NAMES.items() if unit == "kw"
        ]
        for (key, *_), rows in zip(peaks, query_all(*(query[1:] for query in peaks)), strict=True):
            for name, row in rows:
                _update_peak(tallies[name].peaks, key, row)

    def _clip_to_closed_hours(self, window: Window, offset_ms: int) -> Window:
        """Clip the window to closed hours, since the bucket has no others.

        The point's hours begin `offset_ms` after those of UTC.
        """
        start_ms, end_ms = window
        if start_ms != -FOREVER_MS:
            start_ms += (offset_ms - start_ms) % HOUR_MS
        if end_ms != FOREVER_MS:
            end_ms = min(end_ms, self.now_ms)
            end_ms -= (end_ms - offset_ms) % HOUR_MS
        is_past_end_cut = end_ms < window.end_ms <= self.now_ms
        if start_ms != window.start_ms or is_past_end_cut:
            self.warnings.append("the bucket has only whole hours, so those that --from or --to cuts are left out")
        return Window(start_ms, end_ms)

    def _build_station(
        self, name: PointName, tally: _PointTally, window: Window, heard_ms: int, health: QueryRow | None
    ) -> Station:
        """Build a point's station from its tally and from its box's last health line."""
        sums, zone = tally.sums, tally.latest.get("timezone")
        station = Station(
            name,
            str(zone) if zone else None,
            totals_from_fields(sums),
            replace(figures_from_fields(sums), **tally.peaks),
        )
        with suppress(ValidationError):
            station.contract = Contract(
                **{key: numeric_field(tally.latest, key) for key in ("capacity_kw", "target_delta_t_k")}
            )
        station.measured_s = sums.get("measured_s", 0)
        station.alarm_count = round(numeric_field(health, "last") or 0) if health else None
        if sums:
            # Without a start, the period begins with the point's first sample, which its first day does not tell.
            recorded_ms = round(1000 * sum(sums.get(key, 0) for key in _DURATION_FIELDS))
            first_ms = min(tally.last_ms - recorded_ms, tally.first_hour_end_ms)
            closed = self._clip_to_closed_hours(window, tally.last_ms % HOUR_MS)
            station.period_s = max(self.period_s(closed, first_ms, tally.last_ms), station.measured_s)
            # Hours without a line show only in the next one, which may also tell of time before the period.
            lineless_s = min(
                sums.get("missing_before_s", 0), station.period_s - station.measured_s - station.totals.missing_s
            )
            station.totals += Totals(missing_s=max(lineless_s, 0))
        station.without_terms_u95_kwh = sums.get("heat_u95_kwh", 0), sums.get("cooling_u95_kwh", 0)
        station.stored_figures = {
            key: round(sums[key]) for key in ("hours_above_capacity", "hours_judged") if key in sums
        }
        if "excess_volume_m3" in sums:  # from old lines, which do not state their target Δt
            station.stored_figures["excess_volume_m3"] = sums["excess_volume_m3"]
        station.last_heard_ms = max(heard_ms, health["time"] if health else 0, min(tally.last_ms, self.now_ms))
        if (silent_s := (self.now_ms - station.last_heard_ms) / 1000) > SILENT_AFTER_S:
            station.silent_s = silent_s
        return station


def _samples_per_full_hour(rows: list[QueryRow], since_ms: int) -> float:
    """Return the sample count of the first hour from `since_ms` on that misses no time, or infinity."""
    full_hours = (row for row in rows if row["time"] >= since_ms and not numeric_field(row, "missing_s"))
    return next((numeric_field(row, "samples") or 0 for row in full_hours), float("inf"))


def _group_by_value(values: dict[PointName, Value]) -> dict[Value, set[PointName]]:
    """Group the names that have the same value."""
    groups: dict[Value, set[PointName]] = {}
    for name, value in values.items():
        groups.setdefault(value, set()).add(name)
    return groups


def _select_peak(function: str, key: str) -> str:
    """Return the SELECT clause for a peak's maximum or minimum, with the uncertainty and time that belong to it."""
    figure, unit = PEAK_NAMES[key]
    companions = f"{figure}_u95_{unit} AS u95, {figure}_time AS since, {figure}_is_coarse AS coarse"
    return f"{function}({figure}_{unit}) AS peak, {companions}"


def _update_peak(peaks: dict[str, Peak], key: str, row: QueryRow) -> None:
    """Keep the row's peak under `key` if its magnitude is greater than that of the peak so far."""
    value = numeric_field(row, "peak")
    start_ms = row["time"]  # the period's start stands in if the peak's own time cannot be read
    with suppress(ValueError, OverflowError):
        start_ms = to_epoch_ms(datetime.fromisoformat(str(row.get("since"))))
    if value is not None and (key not in peaks or abs(value) > abs(peaks[key].value)):
        is_coarse = row.get("coarse")
        peaks[key] = Peak(
            value, numeric_field(row, "u95"), start_ms, is_coarse if isinstance(is_coarse, bool) else None
        )

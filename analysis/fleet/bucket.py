"""A fleet read from InfluxDB alone. The server adds up the whole days, and hours fill in at the ends of the period."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial
from itertools import chain
from typing import TypeVar

from pydantic import ValidationError

from ...config import DAY_MS, HOUR_MS, LONGEST_DAY_MS, Span, milliseconds
from ...models import Totals
from ...models.operation.balance import Kit
from ...models.operation.figures import PEAKS, Contract, Peak
from ...storage.balances import Hour, Name, is_whole
from ...storage.influx import PERIOD_MEASUREMENT, Connection, Row, Unreadable, figures_in, totals_in
from ..recordings import FOREVER_MS, Window
from .bucket_queries import LINES, SUMS, Sums, add_to, ask, at_once, end_ms_of, has_terms, number, of_aggregate, of_line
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
class _Tally:
    """What has been added up for one point so far."""

    sums: Sums = field(default_factory=dict)
    peaks: dict[str, Peak] = field(default_factory=dict)
    first_ms: int = FOREVER_MS  # the start and the end of the periods that were added
    last_ms: int = -FOREVER_MS
    first_hour_end_ms: int = FOREVER_MS
    latest: Row = field(default_factory=dict)  # the last period's line, for the time zone and the contract


class BucketFleet(Fleet):
    """The fleet of all points in an InfluxDB bucket. Its methods raise QueryFailed."""

    def __init__(self, connection: Connection, now_ms: int) -> None:
        super().__init__(now_ms)
        self._connection = connection

    def _bounded_window(self, window: Window) -> Window:
        """Give the window finite ends.

        Lines from a clock that was years ahead are left out, unless they are asked for.
        """
        end_ms = self.now_ms + _MAX_CLOCK_AHEAD_MS if window.end_ms == FOREVER_MS else window.end_ms
        return Window(max(window.start_ms, _EARLIEST_MS), min(end_ms, _LATEST_QUERY_MS))

    def names(self, window: Window) -> set[Name]:
        return {
            name for name, _ in ask(self._connection, "last(heat_kwh)", "heat_hourly", *self._bounded_window(window))
        }

    def hours(self, name: Name, window: Window) -> Iterator[Hour]:
        start_ms, end_ms = self._bounded_window(window)
        rows = [row for _, row in ask(self._connection, LINES, "heat_hourly", start_ms - HOUR_MS, end_ms + 1, [name])]
        starts_ms = {row["time"] for row in rows}
        for row in rows:
            hour_start_ms, hour_end_ms = row["time"], end_ms_of(row, "hour")
            sums = of_line(row, "hour")
            if hour_start_ms < start_ms or hour_end_ms > end_ms:
                continue
            unmeasured_s = (hour_end_ms - hour_start_ms) / 1000 - sums.get("measured_s", 0)
            # An old line does not say that its point began within the hour, but then it has too few samples.
            is_first = not has_terms(row) and hour_start_ms - HOUR_MS not in starts_ms
            has_begun_late = is_first and (number(row, "samples") or 0) < _samples_per_full_hour(rows, hour_end_ms)
            kit = Kit(*(str(row.get(key) or "") for key in Kit._fields))
            u95_kwh = sums.get("heat_u95_kwh", 0) + sums.get("cooling_u95_kwh", 0)
            flags = str(row.get("flags") or "").split(",")
            is_measured = is_whole(unmeasured_s, flags) and not has_begun_late
            yield Hour((hour_start_ms, hour_end_ms), is_measured, totals_in(sums), kit, u95_kwh)

    def stations(self, window: Window) -> list[Station]:
        start_ms, end_ms = self._bounded_window(window)
        heard_ms, health_by_site = self._last_heard(min(start_ms, self.now_ms) - _LOOKBACK_MS)
        tallies: dict[Name, _Tally] = {}
        # A day that begins within the last 25 hours may reach beyond the end. If the last one does, it is left out.
        last_days_ms = max(end_ms - LONGEST_DAY_MS + 1, start_ms)
        self._add_periods(tallies, "day", start_ms, last_days_ms)
        last_days = self._query_periods(_SELECT_LATEST, "day", last_days_ms, end_ms)
        ends_ms = {name: row["time"] if end_ms_of(row, "day") > end_ms else end_ms for name, row in last_days}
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

        def is_expected(name: Name) -> bool:
            """Return whether a point without data gets a row: not if it began later, or its box went on without it."""
            is_retired = heard_ms[name] < site_heard_ms[name.site] - _RETIRED_AFTER_MS
            return not is_retired and (name in earlier or heard_ms[name] < end_ms or end_ms >= self.now_ms)

        return [
            self._build_station(
                name, tallies.get(name, _Tally()), window, heard_ms.get(name, 0), health_by_site.get(name.site)
            )
            for name in {*tallies, *heard_ms}
            if name in tallies or is_expected(name)
        ]

    def _query_periods(
        self, select: str, span: Span, start_ms: int, end_ms: int, names: Collection[Name] | None = None
    ) -> Iterator[tuple[Name, Row]]:
        """Query the hours or days of the named points, or of all points if `names` is None."""
        if names is not None and not names:
            return iter(())
        by_name = names if names is not None and len(names) <= _MAX_POINTS_BY_NAME else None
        rows = ask(self._connection, select, PERIOD_MEASUREMENT[span], start_ms, end_ms, by_name)
        return ((name, row) for name, row in rows if name.point and (names is None or name in names))

    def _last_heard(self, since_ms: int) -> tuple[dict[Name, int], dict[str, Row]]:
        """Return the time of each point's last line, and each site's last health line."""
        times_ms = max(since_ms, _EARLIEST_MS), self.now_ms + _MAX_CLOCK_AHEAD_MS
        health_by_site = {name.site: row for name, row in ask(self._connection, "last(alarms)", "heatclamp", *times_ms)}
        heard_ms: dict[Name, int] = {}
        for measurement, length_ms in (("heat_hourly", HOUR_MS), ("heat", 0)):
            for name, row in ask(self._connection, "last(heat_kwh)", measurement, *times_ms):
                line_end_ms = min(row["time"] + length_ms, self.now_ms)
                heard_ms[name] = max(line_end_ms, heard_ms.get(name, 0))
        return heard_ms, health_by_site

    def _uncovered_edges(
        self, tallies: dict[Name, _Tally], heard: Collection[Name], start_ms: int, end_ms: int
    ) -> dict[tuple[int, int], set[Name]]:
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
        self, tallies: dict[Name, _Tally], span: Span, start_ms: int, end_ms: int, names: Collection[Name] | None = None
    ) -> None:
        """Add to the tallies the periods that begin within this time."""

        def query_all(*queries: tuple[str, Collection[Name] | None]) -> list[list[tuple[Name, Row]]]:
            return at_once(
                [partial(self._query_periods, select, span, start_ms, end_ms, points) for select, points in queries]
            )

        # Lines without `length_s` are from an earlier release, and the server cannot add those up.
        legacy_counts: dict[Name, float] = {}
        line_counts, term_line_counts = query_all(("count(heat_kwh)", names), ("count(length_s)", names))
        for sign, rows in ((1, line_counts), (-1, term_line_counts)):
            for name, row in rows:
                legacy_counts[name] = legacy_counts.get(name, 0) + sign * (number(row, "count") or 0)
        present = {name for name, _ in line_counts}
        legacy = {name for name in legacy_counts if legacy_counts[name] > 0}
        for name in present:
            tallies.setdefault(name, _Tally())
        first_rows, last_rows, *sum_rows = query_all(
            ("first(heat_kwh)", present), (_SELECT_LATEST, present), *((select, present - legacy) for select in SUMS)
        )
        for name, row in first_rows:
            tallies[name].first_ms = min(tallies[name].first_ms, row["time"])
        for name, row in last_rows:
            if (last_ms := end_ms_of(row, span)) > tallies[name].last_ms:
                tallies[name].last_ms, tallies[name].latest = last_ms, row
        without_sum = present - legacy
        for name, row in chain(*sum_rows):
            row_sums = of_aggregate(row)
            add_to(tallies[name].sums, row_sums)
            if "heat_kwh" in row_sums:
                without_sum.discard(name)
        if without_sum:
            raise Unreadable(f"InfluxDB has lines of {min(without_sum)}, but gave no sum of them; try again")
        # The means of such lines must be weighted, and their U kept apart, so they are fetched one by one.
        for site_points in _group_by_value({name: name.site for name in legacy}).values():
            for name, row in self._query_periods(LINES, span, start_ms, end_ms, site_points):
                add_to(tallies[name].sums, of_line(row, span))
        cooling_points = {name for name in present if tallies[name].sums.get("cooling_kwh")}
        peaks = [(key, _select_peak("max", key), present) for key in PEAKS]
        peaks += [(key, _select_peak("min", key), cooling_points) for key, (_, unit) in PEAKS.items() if unit == "kw"]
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

    def _build_station(self, name: Name, tally: _Tally, window: Window, heard_ms: int, health: Row | None) -> Station:
        """Build a point's station from its tally and from its box's last health line."""
        sums, zone = tally.sums, tally.latest.get("timezone")
        station = Station(name, str(zone) if zone else None, totals_in(sums), replace(figures_in(sums), **tally.peaks))
        with suppress(ValidationError):
            station.contract = Contract(
                **{key: number(tally.latest, key) for key in ("capacity_kw", "target_delta_t_k")}
            )
        station.measured_s = sums.get("measured_s", 0)
        station.alarm_count = round(number(health, "last") or 0) if health else None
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
        station.as_filed = {key: round(sums[key]) for key in ("hours_above_capacity", "hours_judged") if key in sums}
        if "excess_volume_m3" in sums:  # from old lines, which do not state their target Δt
            station.as_filed["excess_volume_m3"] = sums["excess_volume_m3"]
        station.last_heard_ms = max(heard_ms, health["time"] if health else 0, min(tally.last_ms, self.now_ms))
        if (silent_s := (self.now_ms - station.last_heard_ms) / 1000) > SILENT_AFTER_S:
            station.silent_s = silent_s
        return station


def _samples_per_full_hour(rows: list[Row], since_ms: int) -> float:
    """Return the sample count of the first hour from `since_ms` on that misses no time, or infinity."""
    full_hours = (row for row in rows if row["time"] >= since_ms and not number(row, "missing_s"))
    return next((number(row, "samples") or 0 for row in full_hours), float("inf"))


def _group_by_value(values: dict[Name, Value]) -> dict[Value, set[Name]]:
    """Group the names that have the same value."""
    groups: dict[Value, set[Name]] = {}
    for name, value in values.items():
        groups.setdefault(value, set()).add(name)
    return groups


def _select_peak(function: str, key: str) -> str:
    """Return the SELECT clause for a peak's maximum or minimum, with the uncertainty and time that belong to it."""
    figure, unit = PEAKS[key]
    companions = f"{figure}_u95_{unit} AS u95, {figure}_time AS since, {figure}_is_coarse AS coarse"
    return f"{function}({figure}_{unit}) AS peak, {companions}"


def _update_peak(peaks: dict[str, Peak], key: str, row: Row) -> None:
    """Keep the row's peak under `key` if its magnitude is greater than that of the peak so far."""
    value = number(row, "peak")
    start_ms = row["time"]  # the period's start stands in if the peak's own time cannot be read
    with suppress(ValueError, OverflowError):
        start_ms = milliseconds(datetime.fromisoformat(str(row.get("since"))))
    if value is not None and (key not in peaks or abs(value) > abs(peaks[key].value)):
        is_coarse = row.get("coarse")
        peaks[key] = Peak(value, number(row, "u95"), start_ms, is_coarse if isinstance(is_coarse, bool) else None)

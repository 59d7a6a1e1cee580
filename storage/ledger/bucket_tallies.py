"""Adding up a period for all points of a bucket at once.

The server adds up the days that lie within the period. Hours are fetched only for what those days leave open: at the
period's ends, where a day has no line, and where a day's hours have measured more than its line says.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import tzinfo
from functools import partial
from typing import Any

from ...config import DAY_MS, HOUR_MS, MAX_DAY_MS, Window
from ...models.operation.figures import PEAK_NAMES
from ..balances import PointName
from ..influx import SUM_GROUPS, InfluxConnection, QueryFailed
from .bucket_lines import TOLERANCE_S, Tally, counted_lines, fetch_lines, has_term_sums, line_window, measured_s
from .bucket_queries import group_by_value, query_by_point, run_in_parallel, total_by_point

_LISTED_AT_ONCE_MS = 35 * DAY_MS  # bounds the memory that a list of all points' days takes


@dataclass
class DayCoverage:
    """Which time of a period one point's days cover."""

    window: Window
    runs: list[Window] = field(default_factory=list)  # of the days that lie within the period
    # Those of them that lack an hour or more, with the time that they measured. Another store may have sent such hours.
    incomplete: dict[Window, float] = field(default_factory=dict)
    cut: list[Window] = field(default_factory=list)  # the days that reach beyond an end of the period
    measured_s: float = 0.0  # by the days of `runs`
    has_old_lines: bool = False  # without term sums, so the server cannot add them up

    def add_day(self, day: Window, day_measured_s: float, has_terms: bool) -> None:
        """Note the next day in the order of time."""
        if not self.window.contains(day):
            self.cut += [day] if day.overlap(self.window) else []
            return
        self.measured_s += day_measured_s
        self.has_old_lines |= not has_terms
        if has_terms and day.length_s - day_measured_s > HOUR_MS / 1000 - TOLERANCE_S:
            self.incomplete[day] = day_measured_s
        if self.runs and day.start_ms <= self.runs[-1].end_ms:
            day = Window(self.runs.pop().start_ms, day.end_ms)
        self.runs.append(day)

    def holes(self) -> list[Window]:
        """Return the times that the days within the period leave open, each widened to the days or hours it cuts."""
        holes = []
        for hole in self.window.without(self.runs):
            if hole.start_ms == self.window.start_ms:
                hole = hole._replace(start_ms=hole.start_ms - HOUR_MS + 1)
            holes.append(Window.spanning(hole, *(day for day in self.cut if day.overlap(hole))))
        return holes


def tally_points(
    connection: InfluxConnection,
    recorded: Mapping[PointName, Window],
    window: Window,
    zone: tzinfo,
    warn: Callable[[PointName], None],
) -> dict[PointName, Tally]:
    """Return each point's tally of a window. `warn` is called for a point whose day cannot be cut for lack of hours."""
    listing = partial(_list_days, connection, recorded, window, zone)
    queries: list[Callable[[], Any]] = [listing, partial(_sum_whole_days, connection, recorded, window, zone)]
    coverages, tallies = run_in_parallel(queries)
    for name, coverage in coverages.items():
        if coverage.has_old_lines or not coverage.runs:
            tallies[name] = Tally()
        elif "heat_kwh" in tallies[name].sums:
            tallies[name].sums["measured_s"] = coverage.measured_s
        else:
            raise QueryFailed(f"InfluxDB has lines of {name}, but gave no sum of them; try again")
    with_old_lines = ((name, name.site) for name, coverage in coverages.items() if coverage.has_old_lines)
    for names in group_by_value(with_old_lines).values():
        for name, days in fetch_lines(connection, "day", window, names, zone).items():
            for day in filter(lambda day: window.contains(day.window), days):
                tallies[name].add(day.tally)

    open_times = [
        (name, hole)
        for name, coverage in coverages.items()
        for hole in coverage.holes()
        if hole.overlap(recorded[name])
    ]
    for times, names in group_by_value([*open_times, *_days_behind_their_hours(connection, coverages)]).items():
        hours = fetch_lines(connection, "hour", times, names, zone)
        with_day = {name for name in names if coverages[name].cut or times in coverages[name].incomplete}
        days = fetch_lines(connection, "day", times, with_day, zone)
        for name in names:
            own_days, is_wanted = days.get(name, []), partial(is_within, window, recorded[name])
            for day in filter(lambda day: window.contains(day.window), own_days):  # the server has counted it
                tallies[name].add(day.tally, -1)
            for line in counted_lines(own_days, hours[name], is_wanted, False, partial(warn, name)):
                tallies[name].add(line.tally)
    return tallies


def is_within(window: Window, recorded: Window, line: Window) -> bool:
    """Return whether all that a line has recorded lies within a window."""
    return bool(line.overlap(window)) and window.contains(line.clipped_to(recorded))


def _list_days(
    connection: InfluxConnection, recorded: Mapping[PointName, Window], window: Window, zone: tzinfo
) -> dict[PointName, DayCoverage]:
    """Fetch the times of all days that touch a window."""
    coverages = {name: DayCoverage(window) for name in recorded}
    if not recorded:
        return coverages
    first_ms, last_ms = window.clipped_to(Window.spanning(*recorded.values()))
    for start_ms in range(first_ms - MAX_DAY_MS, last_ms, _LISTED_AT_ONCE_MS):
        times = Window(start_ms, min(start_ms + _LISTED_AT_ONCE_MS, window.end_ms))
        rows = query_by_point(connection, "heat_kwh, length_s, measured_s", "heat_daily", times, recorded)
        for name, row in sorted(rows, key=lambda named: named[1]["time"]):
            day = line_window(row, "day", zone)
            coverages[name].add_day(day, measured_s(row, day.length_s), has_term_sums(row))
    return coverages


def _sum_whole_days(
    connection: InfluxConnection, recorded: Mapping[PointName, Window], window: Window, zone: tzinfo
) -> dict[PointName, Tally]:
    """Have the server add up the days that lie within a window, and find their peaks."""
    tallies = {name: Tally() for name in recorded}

    def add_to_tallies(selects: list[str], times: Window, names: set[PointName]) -> None:
        queries = [partial(query_by_point, connection, select, "heat_daily", times, names) for select in selects]
        for rows in run_in_parallel(queries):
            for name, row in rows:
                tallies[name].add_row(row)

    # A point's last day may reach beyond the end, and must then stay out of the sum.
    ends_ms = dict.fromkeys(recorded, window.end_ms)
    last_days = Window(window.end_ms - MAX_DAY_MS).clipped_to(window)
    for name, row in query_by_point(connection, "heat_kwh, length_s", "heat_daily", last_days, recorded):
        if line_window(row, "day", zone).end_ms > window.end_ms:
            ends_ms[name] = min(ends_ms[name], row["time"])
    for end_ms, names in group_by_value(ends_ms.items()).items():
        times = Window(window.start_ms, end_ms)
        sums = [f"sum(/^({pattern})$/)" for pattern in SUM_GROUPS]
        add_to_tallies([*sums, *(_select_peak("max", key) for key in PEAK_NAMES)], times, names)
        lowest_powers = [_select_peak("min", key) for key, (_, unit) in PEAK_NAMES.items() if unit == "kw"]
        add_to_tallies(lowest_powers, times, {name for name in names if tallies[name].sums.get("cooling_kwh")})
    return tallies


def _select_peak(function: str, key: str) -> str:
    """Return the SELECT clause for a peak's maximum or minimum, with the uncertainty and time that belong to it."""
    figure, unit = PEAK_NAMES[key]
    return f"{function}({figure}_{unit}) AS {figure}_{unit}, {figure}_u95_{unit}, {figure}_time, {figure}_is_coarse"


def _days_behind_their_hours(
    connection: InfluxConnection, coverages: Mapping[PointName, DayCoverage]
) -> list[tuple[PointName, Window]]:
    """Return the incomplete days whose hours have measured more than they."""
    groups = group_by_value((name, day) for name, coverage in coverages.items() for day in coverage.incomplete)
    queries = [
        partial(query_by_point, connection, "sum(measured_s) AS hours_s", "heat_hourly", day, names)
        for day, names in groups.items()
    ]
    return [
        (name, day)
        for day, rows in zip(groups, run_in_parallel(queries), strict=True)
        for name, hours_s in total_by_point(rows, "hours_s").items()
        if hours_s > coverages[name].incomplete[day] + TOLERANCE_S
    ]

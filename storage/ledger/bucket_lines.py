"""The lines of hours and days in InfluxDB as plain sums, and choosing among them so that each hour counts once.

A day's line and its hours' lines usually say the same. But either may be absent, as when a card has died at noon or a
line was refused, and a day may have been closed by a store that knew only a part of it.
"""

import re
from bisect import bisect_left
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime, tzinfo
from typing import NamedTuple

from ...config import DAY_MS, HOUR_MS, Span, Window, to_epoch_ms
from ...models.operation.figures import PEAK_NAMES, Peak
from ..accounting import Slice
from ..balances import PointName
from ..influx import (
    ADDITIVE_FIELD_PATTERN,
    PERIOD_MEASUREMENT,
    InfluxConnection,
    QueryRow,
    assumed_end_ms,
    figures_from_fields,
    totals_from_fields,
)
from .bucket_queries import numeric_field, query_by_point

Sums = dict[str, float]

# Earlier releases wrote no term sums. For their lines, these fields give what sums can be had.
_LEGACY_FIELDS = (
    *("heat_u95_kwh", "cooling_u95_kwh", "excess_volume_m3"),
    *("t_supply_mean_c", "t_return_mean_c", "t_outdoor_mean_c"),
)
_SUMS_PATTERN = "|".join((ADDITIVE_FIELD_PATTERN, *_LEGACY_FIELDS, "length_s", "flags"))
SELECT_WITH_KIT = f"/^({_SUMS_PATTERN}|fluid|flow_meter_make|.*_channel)$/"
_SELECT_WITH_PEAKS = f"/^({_SUMS_PATTERN}|peak_.*)$/"
SELECT_TIMES = "length_s, measured_s, missing_s"
_PLAIN_SUMS = ("heat_u95_kwh", "cooling_u95_kwh", "excess_volume_m3")
COUNTS_OF_HOURS = ("hours_above_capacity", "hours_judged")
_IS_ADDITIVE = re.compile(ADDITIVE_FIELD_PATTERN).fullmatch
TOLERANCE_S = 1.0  # of a comparison between measured times


@dataclass
class Tally:
    """The sums and the peaks of any number of lines."""

    sums: Sums = field(default_factory=dict)
    peaks: dict[str, Peak] = field(default_factory=dict)  # by field of `Figures`
    flags: set[str] = field(default_factory=set)

    @classmethod
    def of_line(cls, row: QueryRow, length_s: float) -> "Tally":
        """Read a line. For one without term sums, derive what sums its means give."""
        tally = cls(flags=set(filter(None, str(row.get("flags") or "").split(","))))
        tally.add_row(row)
        if has_term_sums(row):
            return tally
        sums = tally.sums
        sums |= {name: value for name in _PLAIN_SUMS if (value := numeric_field(row, name)) is not None}
        sums["measured_s"] = measured_s(row, length_s)
        supply_c, return_c, outdoor_c = (numeric_field(row, name) for name in _LEGACY_FIELDS[3:])
        if supply_c is not None and return_c is not None:
            sums["means_volume_m3"] = volume_m3 = sums.get("volume_m3", 0)
            sums |= {"supply_c_m3": volume_m3 * supply_c, "return_c_m3": volume_m3 * return_c}
        if outdoor_c is not None:
            sums |= {"outdoor_s": sums["measured_s"], "outdoor_c_s": sums["measured_s"] * outdoor_c}
        return tally

    @property
    def measured_s(self) -> float:
        """The time that was measured."""
        return self.sums.get("measured_s", 0.0)

    def add_row(self, row: QueryRow) -> None:
        """Add a line, or an aggregate of lines. InfluxDB 1.x and 2.x call the columns of that sum_FIELD."""
        for column in row:
            name = column.removeprefix("sum_")
            if _IS_ADDITIVE(name) and (value := numeric_field(row, column)) is not None:
                self.sums[name] = self.sums.get(name, 0.0) + value
        self._keep_highest((key, _read_peak(row, key)) for key in PEAK_NAMES)

    def add(self, other: "Tally", sign: int = 1) -> None:
        """Add another tally, or take its sums away. A peak that was measured stays in either case."""
        for name, value in other.sums.items():
            self.sums[name] = self.sums.get(name, 0.0) + sign * value
        if sign > 0:
            self._keep_highest(other.peaks.items())
            self.flags |= other.flags

    def _keep_highest(self, peaks: Iterable[tuple[str, Peak | None]]) -> None:
        for key, peak in peaks:
            if peak and (key not in self.peaks or abs(peak.value) > abs(self.peaks[key].value)):
                self.peaks[key] = peak

    def as_slice(self, window: Window, site: str) -> Slice:
        """Return the tally as the slice of a window, in which all time that it has not measured is missing."""
        totals = totals_from_fields(self.sums | {"missing_s": max(round(window.length_s - self.measured_s, 6), 0)})
        figures = replace(figures_from_fields(self.sums), **self.peaks).if_covering(totals.volume_m3)
        plain_sums: dict[str, float] = {name: self.sums[name] for name in _PLAIN_SUMS if name in self.sums}
        plain_sums |= {name: round(self.sums[name]) for name in COUNTS_OF_HOURS if name in self.sums}
        return Slice(*window, totals, tuple(sorted(self.flags)), None, figures, site, plain_sums)


class Line(NamedTuple):
    """An hour or a day of one point in the bucket."""

    window: Window
    tally: Tally
    has_term_sums: bool = True


def _read_peak(row: QueryRow, key: str) -> Peak | None:
    figure, unit = PEAK_NAMES[key]
    if (value := numeric_field(row, f"{figure}_{unit}")) is None:
        return None
    start_ms = row["time"]  # the period's start stands in if the peak's own time cannot be read
    with suppress(ValueError, OverflowError, TypeError):
        start_ms = to_epoch_ms(datetime.fromisoformat(str(row.get(f"{figure}_time"))))
    is_coarse = row.get(f"{figure}_is_coarse")
    u95 = numeric_field(row, f"{figure}_u95_{unit}")
    return Peak(value, u95, start_ms, is_coarse if isinstance(is_coarse, bool) else None)


def has_term_sums(row: QueryRow) -> bool:
    """Return whether a line has the sums of the uncertainty terms, which came together with `length_s`."""
    return numeric_field(row, "length_s") is not None


def line_window(row: QueryRow, span: Span, zone: tzinfo) -> Window:
    """Return the period of a line. `zone` is needed only for one that does not state its length."""
    start_ms = row["time"]
    if length_s := numeric_field(row, "length_s"):
        return Window(start_ms, start_ms + round(1000 * min(abs(length_s), 2 * DAY_MS / 1000)))
    return Window(start_ms, assumed_end_ms(span, start_ms, zone))


def measured_s(row: QueryRow, length_s: float) -> float:
    """Return the time that a line has measured. One that does not state it counts as recorded for its whole length."""
    if has_term_sums(row):
        return numeric_field(row, "measured_s") or 0.0
    return max(length_s - (numeric_field(row, "missing_s") or 0), 0)


def fetch_lines(
    connection: InfluxConnection, span: Span, window: Window, names: Collection[PointName], zone: tzinfo
) -> dict[PointName, list[Line]]:
    """Return by point the hours or days that begin in a window, in the order of time."""
    lines: dict[PointName, list[Line]] = {name: [] for name in names}
    for name, row in query_by_point(connection, _SELECT_WITH_PEAKS, PERIOD_MEASUREMENT[span], window, names):
        period = line_window(row, span, zone)
        lines[name].append(Line(period, Tally.of_line(row, period.length_s), has_term_sums(row)))
    return {name: sorted(of_point, key=lambda line: line.window) for name, of_point in lines.items()}


def counted_lines(
    days: list[Line],
    hours: list[Line],
    is_wanted: Callable[[Window], bool],
    prefers_hours: bool,
    warn: Callable[[], None],
) -> list[Line]:
    """Return the lines that count, in the order of time and without an overlap.

    A day that is wanted whole counts, unless its hours have measured more or are preferred. Otherwise its hours count.
    If the day has measured more than they, the difference takes the place of the absent ones; and if that is not wanted
    whole either, `warn` is called.
    """
    starts_ms = [hour.window.start_ms for hour in hours]
    counted: list[Line] = []
    next_hour = 0
    for day in days:
        first, stop = (max(bisect_left(starts_ms, edge_ms), next_hour) for edge_ms in day.window)
        counted += hours[next_hour:first]
        own_hours, next_hour = hours[first:stop], stop
        surplus_s = day.tally.measured_s - sum(hour.tally.measured_s for hour in own_hours)
        if is_wanted(day.window) and not prefers_hours and (surplus_s > -TOLERANCE_S or not day.has_term_sums):
            counted.append(day)
        elif surplus_s > TOLERANCE_S and day.has_term_sums:
            counted += _with_remainder(day, own_hours, is_wanted, warn)
        else:
            counted += own_hours
    return [line for line in (*counted, *hours[next_hour:]) if is_wanted(line.window)]


def _with_remainder(
    day: Line, hours: list[Line], is_wanted: Callable[[Window], bool], warn: Callable[[], None]
) -> list[Line]:
    """Return a day's hours, with one line from the first absent hour to the last that has the rest of the day."""
    absent = day.window.without(hour.window for hour in hours)
    if not absent:  # the hours are another store's, which has measured less
        return [day] if is_wanted(day.window) else hours
    rest = Line(Window.spanning(*absent), Tally())
    if not is_wanted(rest.window):
        if any(is_wanted(Window(at_ms, at_ms + HOUR_MS)) for hole in absent for at_ms in range(*hole, HOUR_MS)):
            warn()
        return hours
    others = [hour for hour in hours if not hour.window.overlap(rest.window)]
    rest.tally.add(day.tally)
    for hour in others:
        rest.tally.add(hour.tally, -1)
    rest.tally.peaks = {
        key: peak for key, peak in day.tally.peaks.items() if rest.window.start_ms <= peak.start_ms < rest.window.end_ms
    }
    return sorted([*others, rest], key=lambda line: line.window)

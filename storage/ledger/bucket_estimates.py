"""Sharing out the estimates of long gaps from the hours in InfluxDB, in the same way as from a store."""

from bisect import bisect_right
from collections.abc import Mapping
from datetime import tzinfo

from ...config import DAY_MS, HOUR_MS, Window
from ...models import Totals
from ..accounting import GapEstimates
from ..balances import PointName
from ..influx import InfluxConnection, QueryRow
from .bucket_lines import SELECT_TIMES, line_window, measured_s
from .bucket_queries import numeric_field, query_by_point, total_by_point

GAP_LOOKBACK_MS = 400 * DAY_MS  # how far back the start of a gap is looked for
_MARGIN_MS = 2 * HOUR_MS  # an estimate may be booked in the hour after the one in which its gap ends


class _HourlyTotals:
    """A point's running totals at the edges of its hours in the bucket, counted from the first of these lines."""

    def __init__(self, rows: list[QueryRow], zone: tzinfo) -> None:
        self.start_ms = rows[0]["time"]
        self._ends_ms = [self.start_ms]
        self._running = [Totals()]  # with minus the time measured as `missing_s`
        for row in rows:
            hour = line_window(row, "hour", zone)
            gain = Totals(
                estimated_kwh=numeric_field(row, "estimated_kwh") or 0,
                estimated_u95_kwh=numeric_field(row, "estimated_u95_kwh") or 0,
                missing_s=-measured_s(row, hour.length_s),
                samples=round(numeric_field(row, "samples") or 0),
            )
            self._ends_ms.append(hour.end_ms)
            self._running.append(self._running[-1] + gain)
        self.end_ms = self._ends_ms[-1]

    def booked_totals_at(self, time_ms: int) -> Totals:
        """Return the totals of the hours that have ended by this time. Time without a line is missing."""
        time_ms = min(max(time_ms, self.start_ms), self.end_ms)
        elapsed = Totals(missing_s=(time_ms - self.start_ms) / 1000)
        return self._running[bisect_right(self._ends_ms, time_ms) - 1] + elapsed


def find_gap_estimates(
    connection: InfluxConnection, recorded: Mapping[PointName, Window], window: Window, zone: tzinfo
) -> dict[PointName, GapEstimates]:
    """Return the estimates of those points that may have a long gap in or at a window, which may have no length."""
    nearby = Window(window.start_ms - _MARGIN_MS, window.end_ms + HOUR_MS)
    names = {
        name for name, times in recorded.items() if times.start_ms < window.end_ms and window.start_ms < times.end_ms
    }
    with_samples = query_by_point(connection, "count(samples) AS hours", "heat_hourly", nearby, names, "samples > 0")
    names -= {name for name, hours in total_by_point(with_samples, "hours").items() if hours >= nearby.length_s / 3600}
    later = Window(nearby.start_ms, max((recorded[name].end_ms for name in names), default=0))
    with_estimates = query_by_point(
        connection, "count(estimated_kwh)", "heat_hourly", later, names, "estimated_kwh > 0"
    )
    rows = {name: _hours_around(connection, name, recorded[name], nearby) for name, _ in with_estimates}
    running = {name: _HourlyTotals(hours, zone) for name, hours in rows.items() if hours}
    return {
        name: GapEstimates(totals.booked_totals_at, Window(totals.start_ms, totals.end_ms), zone)
        for name, totals in running.items()
    }


def _hours_around(connection: InfluxConnection, name: PointName, recorded: Window, nearby: Window) -> list[QueryRow]:
    """Return the point's hours from the last one with samples before a window to the first ones after it."""

    def times_ms(selector: str, window: Window) -> list[int]:
        rows = query_by_point(connection, f"{selector}(samples)", "heat_hourly", window, [name], "samples > 0")
        return [row["time"] for _, row in rows]

    start_ms = max(
        times_ms("last", Window(max(nearby.start_ms - GAP_LOOKBACK_MS, 0), nearby.start_ms)), default=nearby.start_ms
    )
    end_ms = min(times_ms("first", Window(nearby.end_ms, recorded.end_ms)), default=nearby.end_ms) + _MARGIN_MS
    select = f"samples, estimated_kwh, estimated_u95_kwh, {SELECT_TIMES}"
    rows = query_by_point(connection, select, "heat_hourly", Window(start_ms, end_ms), [name])
    return sorted((row for _, row in rows), key=lambda row: row["time"])

"""InfluxDB as a source of the ledger: which points a bucket has around a period, and when each was last heard."""

from collections.abc import Iterator
from datetime import tzinfo
from functools import partial

from ...config import DAY_MS, FOREVER_MS, HOUR_MS, Site, Span, Window
from ..balances import PointName
from ..influx import PERIOD_MEASUREMENT, InfluxConnection, QueryRow
from .bucket_estimates import GAP_LOOKBACK_MS
from .bucket_lines import SELECT_TIMES, line_window, measured_s
from .bucket_queries import NamedRows, numeric_field, query_by_point, run_in_parallel
from .bucket_reader import BucketPeriod, BucketReader
from .state import SILENT_AFTER_S, LiveState

_TIMEOUT_S = 300  # enough to query a year of days
_EARLIEST_MS = 946_684_800_000  # the year 2000
_LATEST_MS = 2**43  # the year 2248, since InfluxDB's times end in 2262
_MAX_CLOCK_AHEAD_MS = 300_000  # how far ahead a box's clock may be
_RETIRED_AFTER_MS = 3 * HOUR_MS  # a point that is this far behind the others of its box is no longer polled
_SILENT_LOOKBACK_MS = 31 * DAY_MS  # a box that fell silent this long before the period still has its row
_RECENT_MS = 2 * DAY_MS
_SELECT_HEALTH = 'last(alarms), "release", finished'
_SELECT_FIRST = f"first(heat_kwh), {SELECT_TIMES}"
_SELECT_LAST = f"last(heat_kwh), {SELECT_TIMES}, timezone, capacity_kw, target_delta_t_k, calibration_due"

_Lines = list[tuple[Span, QueryRow]]


class BucketSource:
    """The bucket that a site file names. What it cannot tell is appended to `warnings`."""

    def __init__(self, site: Site, now_ms: int, warnings: list[str]) -> None:
        assert site.influx
        settings = site.influx.model_copy(update={"timeout_s": max(site.influx.timeout_s, _TIMEOUT_S)})
        self._connection = InfluxConnection(settings)
        self._site = site
        self._now_ms = now_ms
        self._warnings = warnings
        self._readers: dict[Window, dict[PointName, BucketReader]] = {}

    def close(self) -> None:
        """Close the connection."""
        self._connection.close()

    def readers(self, window: Window) -> dict[PointName, BucketReader]:
        """Return a reader for each point that has lines in or before a window, or that was heard of since."""
        if window not in self._readers:
            self._readers[window] = self._find_readers(window)
        return self._readers[window]

    def _find_readers(self, requested: Window) -> dict[PointName, BucketReader]:
        # Lines from a clock that was years ahead are left out, unless they are asked for.
        end_ms = self._now_ms + _MAX_CLOCK_AHEAD_MS if requested.end_ms == FOREVER_MS else requested.end_ms
        window = Window(requested.start_ms, end_ms).clipped_to(Window(_EARLIEST_MS, _LATEST_MS))
        silent_since_ms = max(min(window.start_ms, self._now_ms) - _SILENT_LOOKBACK_MS, _EARLIEST_MS)
        health_rows, hour_rows, sample_rows = self._last_heard(silent_since_ms)
        searched = Window(max(window.start_ms - GAP_LOOKBACK_MS, _EARLIEST_MS), window.end_ms)
        first_lines = self._first_lines(searched, window.start_ms, {name for name, _ in hour_rows})
        last_lines = self._last_lines(searched, set(first_lines))

        zone = self._site.general.zone
        recorded = {name: _recorded(first_lines[name], lines, zone) for name, lines in last_lines.items()}
        heard_ms = {name: times.end_ms for name, times in recorded.items()}
        for name, row in hour_rows:
            if name in recorded and row["time"] >= window.end_ms:
                recorded[name] = recorded[name]._replace(end_ms=row["time"] + HOUR_MS)
        for name, row in hour_rows:  # a campaign's last hour is cut short
            last_hour: _Lines = [("hour", row)]
            heard_ms[name] = max(_recorded(last_hour, last_hour, zone).end_ms, heard_ms.get(name, 0))
        for name, row in sample_rows:
            heard_ms[name] = max(row["time"], heard_ms.get(name, 0))
        for name, time_ms in heard_ms.items():
            recorded.setdefault(name, Window(time_ms, time_ms))

        period = BucketPeriod(self._connection, self._site, window, recorded, self._now_ms, self._warnings)
        states = dict(self._live_states(heard_ms, health_rows, silent_since_ms))
        return {
            name: BucketReader(period, name, _latest_row(last_lines.get(name, []), zone), states[name])
            for name in recorded
            if name.point
        }

    def _lines_by_point(self, select: str, window: Window, names: set[PointName] | None) -> dict[PointName, _Lines]:
        """Ask for one line among the hours and one among the days of each point."""
        queries = [
            partial(query_by_point, self._connection, select, measurement, window, names)
            for measurement in PERIOD_MEASUREMENT.values()
        ]
        lines: dict[PointName, _Lines] = {}
        for span, rows in zip(PERIOD_MEASUREMENT, run_in_parallel(queries), strict=True):
            for name, row in rows:
                lines.setdefault(name, []).append((span, row))
        return lines

    def _first_lines(self, window: Window, period_start_ms: int, heard: set[PointName]) -> dict[PointName, _Lines]:
        """Return each point's first lines in a window, or any that show it to have begun before the period.

        Most points have such a line just before the period, and only the others need the costly search of the rest.
        """
        near_ms = max(period_start_ms - _RECENT_MS, window.start_ms)
        lines = self._lines_by_point(_SELECT_FIRST, Window(near_ms, window.end_ms), None)
        have_begun = {name for name in lines if any(row["time"] < period_start_ms for _, row in lines[name])}
        others = (heard | lines.keys()) - have_begun
        return lines | self._lines_by_point(_SELECT_FIRST, Window(window.start_ms, near_ms), others)

    def _last_lines(self, window: Window, names: set[PointName]) -> dict[PointName, _Lines]:
        """Return each point's last lines in a window. Most lie near its end, where they are far cheaper to find."""
        recent_ms = max(min(window.end_ms, self._now_ms) - _RECENT_MS, window.start_ms)
        lines = self._lines_by_point(_SELECT_LAST, Window(recent_ms, window.end_ms), names)
        return lines | self._lines_by_point(_SELECT_LAST, Window(window.start_ms, recent_ms), names - lines.keys())

    def _last_heard(self, since_ms: int) -> list[NamedRows]:
        """Return each site's last health line, and each point's last hour and last sample."""
        window = Window(since_ms, self._now_ms + _MAX_CLOCK_AHEAD_MS)
        selects = {
            "heatclamp": _SELECT_HEALTH,
            "heat_hourly": f"last(heat_kwh), {SELECT_TIMES}",
            "heat": "last(heat_kwh)",
        }
        return run_in_parallel(
            [partial(query_by_point, self._connection, select, name, window) for name, select in selects.items()]
        )

    def _live_states(
        self, heard_ms: dict[PointName, int], health_rows: NamedRows, silent_since_ms: int
    ) -> Iterator[tuple[PointName, LiveState]]:
        """Yield each point's present state, from the time of its last line and from its box's last health line."""
        health_by_site = {name.site: row for name, row in sorted(health_rows, key=lambda named: named[1]["time"])}
        site_heard_ms = {name.site: heard_ms[name] for name in sorted(heard_ms, key=lambda name: heard_ms[name])}
        for name, point_heard_ms in heard_ms.items():
            is_retired = point_heard_ms < site_heard_ms[name.site] - _RETIRED_AFTER_MS
            health = None if is_retired else health_by_site.get(name.site)
            release = str(health["release"]) if health and health.get("release") else None
            if health and numeric_field(health, "finished") and point_heard_ms <= health["time"] + _MAX_CLOCK_AHEAD_MS:
                yield name, LiveState(point_heard_ms, release=release, is_finished=True)
                continue
            last_heard_ms = max(min(point_heard_ms, self._now_ms), health["time"] if health else 0)
            unheard_s = (self._now_ms - last_heard_ms) / 1000
            is_silent = unheard_s > SILENT_AFTER_S and not is_retired and last_heard_ms >= silent_since_ms
            alarm_count = round(numeric_field(health, "last") or 0) if health else None
            yield (
                name,
                LiveState(last_heard_ms, unheard_s if is_silent else 0.0, alarm_count=alarm_count, release=release),
            )


def _recorded(first_lines: _Lines, last_lines: _Lines, zone: tzinfo) -> Window:
    """Return the time from a point's first sample to its last, as far as its first and last lines tell."""

    def with_recorded_ms(lines: _Lines) -> Iterator[tuple[Window, int]]:
        for span, row in lines:
            line = line_window(row, span, zone)
            recorded_s = measured_s(row, line.length_s) + (numeric_field(row, "missing_s") or 0)
            yield line, round(1000 * min(max(recorded_s, 0), line.length_s))

    start_ms, first_ms = min((line.end_ms - length_ms, length_ms) for line, length_ms in with_recorded_ms(first_lines))
    end_ms = max(line.start_ms + length_ms for line, length_ms in with_recorded_ms(last_lines))
    return Window(start_ms, max(end_ms, start_ms + first_ms))


def _latest_row(lines: _Lines, zone: tzinfo) -> QueryRow:
    """Return the line that ends last, or an empty row if there is none."""
    return max(lines, key=lambda line: line_window(line[1], line[0], zone).end_ms)[1] if lines else {}

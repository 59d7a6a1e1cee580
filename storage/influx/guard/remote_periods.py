"""Reading the hours and days that the bucket already holds, and what to do when it cannot be read."""

import time
from collections.abc import Iterator
from datetime import tzinfo
from itertools import groupby
from typing import NamedTuple

from ....common.log import log
from ....config import DAY_MS, HOUR_MS, MAX_DAY_MS, Span, period_bounds
from ...store import Period
from ..client import InfluxClient
from ..line_protocol import PERIOD_MEASUREMENT, probe_line
from ..queries import QueryFailed, QueryRow, query_rows_between

# The fields that tell one store's period from another's.
COMPARED_FIELDS = ("heat_kwh", "heat_u95_kwh", "cooling_kwh", "cooling_u95_kwh", "volume_m3", "samples")
_POINTS_PER_QUERY = 20
_TIME_PER_QUERY_MS = 30 * DAY_MS
_PAUSE_FACTOR = 10  # times what a failed read took, so that queries which hang take a tenth of the time at most
_SPAN_OF_MEASUREMENT: dict[str, Span] = {name: span for span, name in PERIOD_MEASUREMENT.items()}


class RemotePeriod(NamedTuple):
    """An hour or day in the bucket."""

    span: Span
    start_ms: int
    values: QueryRow  # of the `COMPARED_FIELDS`
    length_ms: int | None = None  # a line from an early release does not state it

    @property
    def stated_end_ms(self) -> int | None:
        """The period's end by the length that its line states, or None. `assumed_end_ms` serves in that case."""
        return self.start_ms + self.length_ms if self.length_ms else None


def assumed_end_ms(span: Span, start_ms: int, zone: tzinfo) -> int:
    """Return the end of a line that states no length. A day is one of this zone's calendar, or else has 24 hours."""
    calendar_start_ms, calendar_end_ms = period_bounds(start_ms, span, zone)
    if calendar_start_ms == start_ms:
        return calendar_end_ms
    return start_ms + (HOUR_MS if span == "hour" else DAY_MS)


RemotePeriods = dict[tuple[str | None, str], list[RemotePeriod]]  # by site and point, in the order of time


class GuardNotReady(Exception):
    """The bucket cannot be read, but that may pass. The periods should wait."""


class OverwriteGuard:
    """The reader of the bucket before periods go out.

    If the bucket takes writes but answers no query, the guard turns off, and periods go out unchecked. It turns on
    again with the first query that works.
    """

    def __init__(self, influx: InfluxClient) -> None:
        self._influx = influx
        self.off_reason: str | None = None
        self._failing_since_s: float | None = None
        self._paused_until_s = 0.0

    def read_bucket(self, periods: list[Period]) -> RemotePeriods | None:
        """Return what the bucket holds in and around these periods, or None if the guard is off.

        Raises InfluxUnavailable and GuardNotReady.
        """
        if time.monotonic() >= self._paused_until_s:
            began_s = time.monotonic()
            try:
                remote_periods = self._read_or_rule_out_outage(periods)
            except QueryFailed as error:
                self._pause_or_turn_off(error, began_s)
            else:
                self.off_reason = self._failing_since_s = None
                return remote_periods
        if self.off_reason is None:
            raise GuardNotReady
        return None

    def _read_or_rule_out_outage(self, periods: list[Period]) -> RemotePeriods:
        """Read the bucket. Raise QueryFailed only if a write works, and otherwise InfluxUnavailable.

        An outage fails queries too, and must not turn the guard off.
        """
        try:
            return read_remote_periods(self._influx, periods)
        except QueryFailed as error:
            failure = error
        # If the write raises, the time stays cleared, so that an outage does not count as time of failing queries.
        failing_since_s = self._failing_since_s
        self._failing_since_s = None
        self._influx.write([probe_line(periods[0].site or "")])
        self._failing_since_s = failing_since_s
        if self.off_reason or failure.retry_after_s:
            raise failure
        return read_remote_periods(self._influx, periods)  # an outage may have ended just before the write

    def _pause_or_turn_off(self, error: QueryFailed, began_s: float) -> None:
        """Wait a little while the failure may still pass, and turn the guard off after that."""
        now_s = time.monotonic()
        self._failing_since_s = self._failing_since_s or began_s
        if self.off_reason is None:
            may_still_pass = now_s - self._failing_since_s < error.retry_for_s
            if may_still_pass:
                self._paused_until_s = now_s + min(max(error.retry_after_s, 1), error.retry_for_s)
                return
            log.warning("the bucket's guard is off, so hours and days go out unchecked: %s", error)
        self.off_reason = str(error)
        if error.retry_for_s:
            self._paused_until_s = now_s + _PAUSE_FACTOR * (now_s - began_s)


def read_remote_periods(influx: InfluxClient, periods: list[Period], bucket: str | None = None) -> RemotePeriods:
    """Return the hours and days of our bucket, or of another, that may overlap these periods. Raises QueryFailed."""
    by_point: dict[tuple[str | None, str], dict[tuple[Span, int], RemotePeriod]] = {}  # queries may overlap
    for site, points, start_ms, end_ms in _plan_queries(periods):
        point_parameters = {f"point{number}": point for number, point in enumerate(points)}
        any_point = " OR ".join(f"point = ${name}" for name in point_parameters)
        statement = f"""SELECT {", ".join(COMPARED_FIELDS)}, length_s FROM {", ".join(_SPAN_OF_MEASUREMENT)}
            WHERE site = $site AND ({any_point}) AND time >= $start AND time < $end
            GROUP BY point, revision"""
        parameters = {"site": site, **point_parameters}
        earliest_ms = start_ms - MAX_DAY_MS  # a day that began before may reach into them
        for row in query_rows_between(influx.connection, statement, parameters, earliest_ms, end_ms, bucket):
            if span := _SPAN_OF_MEASUREMENT.get(row["measurement"]):
                by_start = by_point.setdefault((site, row.get("point", "")), {})
                values, length_s = {name: row.get(name) for name in COMPARED_FIELDS}, row.get("length_s")
                is_length_known = isinstance(length_s, int | float) and 0 < length_s <= MAX_DAY_MS / 1000
                length_ms = round(1000 * row["length_s"]) if is_length_known else None
                by_start[span, row["time"]] = RemotePeriod(span, row["time"], values, length_ms)
    return {key: sorted(by_start.values(), key=lambda remote: remote.start_ms) for key, by_start in by_point.items()}


def _plan_queries(periods: list[Period]) -> Iterator[tuple[str, list[str], int, int]]:
    """Yield the site, the points, the start and the end for each query, so that none is too large."""

    def site_and_window(period: Period) -> tuple[str, int]:
        return period.site or "", period.start_ms // _TIME_PER_QUERY_MS

    for (site, _), grouped in groupby(sorted(periods, key=site_and_window), site_and_window):
        group = list(grouped)
        points = sorted({period.point for period in group})
        start_ms = min(period.start_ms for period in group)
        end_ms = max(period.end_ms for period in group)
        for first in range(0, len(points), _POINTS_PER_QUERY):
            yield site, points[first : first + _POINTS_PER_QUERY], start_ms, end_ms

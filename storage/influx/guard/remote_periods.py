"""Looking at what the bucket holds before hours and days go out."""

import time
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

from ....common.log import log
from ....config import DAY_MS, LONGEST_DAY_MS, Span
from ...store import Period
from ..client import Influx
from ..line_protocol import PERIOD_MEASUREMENT, probe_line
from ..queries import Row, Unreadable, rows_between

# What tells one period from another.
COMPARED = ("heat_kwh", "heat_u95_kwh", "cooling_kwh", "cooling_u95_kwh", "volume_m3", "samples")
_POINTS_AT_ONCE = 20
_SPAN_AT_ONCE_MS = 30 * DAY_MS
_REST_PER_FAILED_S = 10  # so that queries which hang take a tenth of the time at most
_SPAN_OF: dict[str, Span] = {name: span for span, name in PERIOD_MEASUREMENT.items()}


class Filed(NamedTuple):
    """An hour or day in the bucket."""

    span: Span
    start_ms: int
    values: Row


Holdings = dict[tuple[str | None, str], list[Filed]]  # by site and point, in the order of time


class NotYet(Exception):
    """The bucket cannot be read, but that may pass. The periods wait."""


class Guard:
    """It is off while the bucket takes writes and answers no query."""

    def __init__(self, influx: Influx) -> None:
        self._influx = influx
        self.why_off: str | None = None
        self._failing_since_s: float | None = None
        self._rests_until_s = 0.0

    def look(self, periods: list[Period]) -> Holdings | None:
        """What lies in and around their places; None if the guard is off. Raises Unavailable and NotYet."""
        if time.monotonic() >= self._rests_until_s:
            began_s = time.monotonic()
            try:
                holdings = self._read_or_prove_blind(periods)
            except Unreadable as error:
                self._failed(error, began_s)
            else:
                self.why_off = self._failing_since_s = None
                return holdings
        if self.why_off is None:
            raise NotYet
        return None

    def _read_or_prove_blind(self, periods: list[Period]) -> Holdings:
        """An outage fails queries too. So they count as impossible only if one fails just after a write has worked."""
        try:
            return read_holdings(self._influx, periods)
        except Unreadable as error:
            failure = error
        since_s, self._failing_since_s = self._failing_since_s, None  # an outage uses up no patience
        self._influx.write([probe_line(periods[0].site or "")])
        self._failing_since_s = since_s
        if self.why_off or failure.retry_after_s:
            raise failure
        return read_holdings(self._influx, periods)

    def _failed(self, error: Unreadable, began_s: float) -> None:
        now_s = time.monotonic()
        self._failing_since_s = self._failing_since_s or began_s
        if self.why_off is None and now_s - self._failing_since_s < error.patience_s:
            self._rests_until_s = now_s + min(max(error.retry_after_s, 1), error.patience_s)
            return
        if self.why_off is None:
            log.warning("the bucket's guard is off, so hours and days go out unchecked: %s", error)
        self.why_off = str(error)
        if error.patience_s:
            self._rests_until_s = now_s + _REST_PER_FAILED_S * (now_s - began_s)


def read_holdings(influx: Influx, periods: list[Period]) -> Holdings:
    """Raises Unreadable."""
    found: dict[tuple[str | None, str], dict[tuple[Span, int], Filed]] = {}
    for site, points, start_ms, end_ms in _batches(periods):
        names = {f"point{number}": point for number, point in enumerate(points)}
        statement = f"""SELECT {", ".join(COMPARED)} FROM {", ".join(_SPAN_OF)} WHERE site = $site
            AND ({" OR ".join(f"point = ${name}" for name in names)}) AND time >= $start AND time < $end
            GROUP BY point, revision"""
        parameters = {"site": site, **names}
        for row in rows_between(influx.connection, statement, parameters, start_ms - LONGEST_DAY_MS, end_ms):
            if span := _SPAN_OF.get(row["measurement"]):
                own = found.setdefault((site, row.get("point", "")), {})
                own[span, row["time"]] = Filed(span, row["time"], {name: row.get(name) for name in COMPARED})
    return {names: sorted(own.values(), key=lambda one: one.start_ms) for names, own in found.items()}


def _batches(periods: list[Period]) -> Iterator[tuple[str, list[str], int, int]]:
    """For each query: the site, the points, and the times."""

    def stretch(one: Period) -> tuple[str, int]:
        return one.site or "", one.start_ms // _SPAN_AT_ONCE_MS

    for (site, _), group in groupby(sorted(periods, key=stretch), stretch):
        own = list(group)
        points = sorted({one.point for one in own})
        start_ms, end_ms = min(one.start_ms for one in own), max(one.end_ms for one in own)
        for first in range(0, len(points), _POINTS_AT_ONCE):
            yield site, points[first : first + _POINTS_AT_ONCE], start_ms, end_ms

"""Sending by command: what InfluxDB has lost or once refused, and periods that have just been corrected."""

import shlex
from collections.abc import Callable

from ..site import iso
from ..store import Store, forget_rejected, mark_sent, periods_between, rejected_lines
from .client import MAX_LINES, Influx
from .connection import Unavailable
from .delivery import deliver
from .outbox import lines_between, period_lines


class Resending:
    """It leaves the forwarder's position alone. Its methods raise Unavailable."""

    def __init__(self, influx: Influx, tell: Callable[[str], None]) -> None:
        self._influx, self._tell = influx, tell
        self.sent = self.rejected = 0
        self.reason = ""
        self.warnings: list[str] = []

    def period(
        self, store: Store, points: list[str], start_ms: int, end_ms: int, show: Callable[[float], None]
    ) -> None:
        for index, point in enumerate(points):
            if (pruned := store.latest_pruned(point)) and pruned.end_ms >= start_ms:
                self.warnings.append(f"samples of {point} up to {iso(pruned.end_ms)} are pruned; hours and days remain")
            self._send(period_lines(store, periods_between(store, point, start_ms, end_ms)))
            hours = max(store.count_blocks(point, start_ms, end_ms), 1)
            for done, lines in enumerate(lines_between(store, point, start_ms, end_ms)):
                try:
                    self._send(lines)
                except Unavailable as error:
                    then = f", and then send the points after {point}" if points[index + 1 :] else ""
                    resume = f"--point {shlex.quote(point)} --from {iso(int(lines[0].rpartition(' ')[2]))}"
                    raise Unavailable(f"{error}. Go on with {resume}{then}") from None
                show((index + min(done / hours, 1)) / len(points))

    def rejected_lines(self, store: Store) -> None:
        """Those that are accepted now leave the store."""
        last_id = 0
        while lines := rejected_lines(store, last_id, MAX_LINES):
            refused, last_id = self._send(list(lines.values())), max(lines)
            with store.transaction():
                forget_rejected(store, [id_ for id_, line in lines.items() if line not in refused])

    def corrected_periods(self, store: Store, point: str) -> None:
        periods = [one for one in periods_between(store, point, 0, 2**61) if one.uncorrected and not one.is_sent]
        refused = self._send(lines := period_lines(store, periods))
        with store.transaction():
            mark_sent(store, [one for one, line in zip(periods, lines, strict=True) if line not in refused])

    def _send(self, lines: list[str]) -> dict[str, str]:
        refused = dict(deliver(self._influx, lines, self._tell))
        self.reason = next(iter(refused.values()), self.reason)
        self.sent, self.rejected = self.sent + len(lines) - len(refused), self.rejected + len(refused)
        return refused

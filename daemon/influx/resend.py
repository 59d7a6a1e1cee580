"""Sending again what InfluxDB has lost or once refused."""

from collections.abc import Callable

from ..site import iso
from ..store import Store, forget_rejected, periods_between, rejected_lines
from .client import MAX_LINES, Influx
from .outbox import lines_between, period_lines


class Resending:
    """It leaves the forwarder's position alone. Its methods raise Unavailable."""

    def __init__(self, influx: Influx) -> None:
        self._influx = influx
        self.sent = self.rejected = 0
        self.reason = ""
        self.warnings: list[str] = []

    def period(
        self, store: Store, points: list[str], start_ms: int, end_ms: int, show: Callable[[float], None]
    ) -> None:
        for index, point in enumerate(points):
            if (pruned := store.latest_pruned(point)) and pruned.end_ms >= start_ms:
                self.warnings.append(f"samples of {point} up to {iso(pruned.end_ms)} are pruned; hours and days remain")
            hours = store.count_blocks(point, start_ms, end_ms)
            for done, lines in enumerate(lines_between(store, point, start_ms, end_ms)):
                self._send(lines)
                show((index + min(done / hours, 1)) / len(points))
            closed = periods_between(store, point, start_ms, end_ms)
            self._send(period_lines(store, closed))

    def rejected_lines(self, store: Store) -> None:
        """Those that are accepted now leave the store."""
        last_id = 0
        while lines := rejected_lines(store, last_id, MAX_LINES):
            refused, last_id = self._send(list(lines.values())), max(lines)
            with store.transaction():
                forget_rejected(store, [id_ for id_, line in lines.items() if line not in refused])

    def _send(self, lines: list[str]) -> dict[str, str]:
        refused: dict[str, str] = {}
        for start in range(0, len(lines), MAX_LINES):
            if refusal := self._influx.write(part := lines[start : start + MAX_LINES]):
                refused.update(self._influx.sift(part, refusal))
                self.reason = refusal.reason
        self.sent, self.rejected = self.sent + len(lines) - len(refused), self.rejected + len(refused)
        return refused

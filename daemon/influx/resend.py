"""Sending again what InfluxDB has lost or once refused."""

from collections.abc import Callable

from ..site import iso
from ..store import Store, read_periods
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
            if pruned := store.block(point, "pruned AND end_ms >= ?", start_ms, last=True):
                self.warnings.append(f"samples of {point} up to {iso(pruned.end_ms)} are pruned; hours and days remain")
            hours = store.db.execute(
                "SELECT count(*) FROM blocks WHERE point = ? AND end_ms >= ? AND start_ms <= ?",
                (point, start_ms, end_ms),
            ).fetchone()[0]
            for done, lines in enumerate(lines_between(store, point, start_ms, end_ms)):
                self._send(lines)
                show((index + min(done / hours, 1)) / len(points))
            closed = read_periods(store, "point = ? AND end_ms > ? AND start_ms <= ?", point, start_ms, end_ms)
            self._send(period_lines(store, closed))

    def rejected_lines(self, store: Store) -> None:
        """Those that are accepted now leave the store."""
        query, last_id = "SELECT id, line FROM rejected WHERE id > ? ORDER BY id LIMIT ?", 0
        while rows := store.db.execute(query, (last_id, MAX_LINES)).fetchall():
            refused, last_id = self._send([line for _, line in rows]), rows[-1][0]
            with store.transaction():
                store.db.executemany(
                    "DELETE FROM rejected WHERE id = ?", [row[:1] for row in rows if row[1] not in refused]
                )

    def _send(self, lines: list[str]) -> dict[str, str]:
        refused: dict[str, str] = {}
        for start in range(0, len(lines), MAX_LINES):
            if refusal := self._influx.write(part := lines[start : start + MAX_LINES]):
                refused.update(self._influx.sift(part, refusal))
                self.reason = refusal.reason
        self.sent, self.rejected = self.sent + len(lines) - len(refused), self.rejected + len(refused)
        return refused

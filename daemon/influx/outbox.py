"""What is still to go to InfluxDB, as lines.

They are derived anew from the raw samples, so a line that is sent twice is the same both times.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ...models import State
from ..store import (
    Appended,
    Period,
    Position,
    Store,
    keep_rejected,
    mark_sent,
    recompute,
    results_between,
    resume,
    stretches,
    unsent_periods,
)
from .client import MAX_LINES
from .line_protocol import period_line, sample_lines, tag_set

_FEWEST_LINES = 250  # per point and request, when many points have a backlog


class _Cursor(NamedTuple):
    position: Position
    state: State  # after the sample at that position
    time_ms: int = 0


@dataclass
class Parcel:
    """One request's lines, and what counts as sent once they are."""

    lines: list[str] = field(default_factory=list)
    cursors: dict[str, _Cursor] = field(default_factory=dict)
    periods: list[Period] = field(default_factory=list)
    is_more: bool = False


class Outbox:
    def __init__(self, store: Store) -> None:
        self.store = store
        self._cursors: dict[str, _Cursor] = {}

    def pack(self, fresh: Mapping[str, Appended]) -> Parcel:
        """The oldest of what waits."""
        store = self.store
        with store.transaction(write=False):
            periods = unsent_periods(store, MAX_LINES // 2)
            parcel = Parcel(period_lines(store, periods), periods=periods)
            parcel.is_more = len(periods) == MAX_LINES // 2
            cursors = {point: self._cursor(point) for point in store.points()}
            share = max(MAX_LINES // max(len(cursors), 1), _FEWEST_LINES)
            for point in sorted(cursors, key=lambda point: cursors[point].time_ms):
                self._add(parcel, point, cursors[point], fresh.get(point), min(share, MAX_LINES - len(parcel.lines)))
        return parcel

    def _add(self, parcel: Parcel, point: str, cursor: _Cursor, fresh: Appended | None, room: int) -> None:
        if fresh and fresh.after == cursor.position and not fresh.block.provisional and len(fresh.time_ms) <= room:
            tags = tag_set(self.store.setup(fresh.block.setup).site, point)
            parcel.lines += sample_lines(tags, fresh.time_ms, fresh.results)
            parcel.cursors[point] = _Cursor(fresh.block.end, fresh.block.state, fresh.block.end_ms)
            parcel.is_more |= self.store.end_ms(point) != fresh.block.end_ms
            return
        tail = self.store.latest_firm(point)  # times that are in doubt stay here
        if tail is None or tail.end <= cursor.position:
            return
        source = stretches(self.store, point, cursor.position, room, until=tail, most=room)
        for stretch, results in recompute(source, cursor.state):
            parcel.lines += sample_lines(tag_set(stretch.setup.site, point), stretch.time_ms, results)
            cursor = parcel.cursors[point] = _Cursor(stretch.end, results.state, int(stretch.time_ms[-1]))
        parcel.is_more |= cursor.position < tail.end

    def _cursor(self, point: str) -> _Cursor:
        position, _ = self.store.sent(point)
        known = self._cursors.get(point)
        if known is None or known.position != position:
            known = self._cursors[point] = _Cursor(*resume(self.store, point, position))
        return known

    def sent(self, parcel: Parcel, rejected: list[tuple[str, str]]) -> None:
        """`rejected` are its lines that InfluxDB will not have, each with the reason."""
        with self.store.transaction():
            for point, (position, state, _) in parcel.cursors.items():
                self.store.set_sent(point, position, state.totals.samples + state.totals.invalid_samples)
            mark_sent(self.store, parcel.periods)
            keep_rejected(self.store, rejected)
        self._cursors |= parcel.cursors


def period_lines(store: Store, periods: Iterable[Period]) -> list[str]:
    tags: dict[str, str] = {}
    lines = []
    for one in periods:
        if one.point not in tags and (latest := store.latest(one.point)):
            tags[one.point] = tag_set(store.setup(latest.setup).site, one.point)
        lines.append(period_line(tags[one.point], one.span, one.start_ms, one.totals))
    return lines


def lines_between(store: Store, point: str, start_ms: int, end_ms: int) -> Iterator[list[str]]:
    """The point's samples within these times, in batches, just as they were first sent."""
    if tail := store.latest_firm(point):
        for stretch, results in results_between(store, point, start_ms, end_ms, tail):
            lines = sample_lines(tag_set(stretch.setup.site, point), stretch.time_ms, results)
            yield [
                line for line, at_ms in zip(lines, stretch.time_ms.tolist(), strict=True) if start_ms <= at_ms <= end_ms
            ]


def newest_lines(store: Store, count: int) -> Iterator[str]:
    """The last sample of each of the points that were read last."""
    tails = filter(None, (store.latest_firm(point) for point in store.points()))
    for tail in sorted(tails, key=lambda tail: -tail.end_ms)[:count]:
        for lines in lines_between(store, tail.point, tail.end_ms, tail.end_ms):
            yield from lines

"""The samples that are still to go to InfluxDB, as lines.

They are derived anew from the raw samples, so a line that is sent twice is the same both times.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ...models import State
from ..store import Appended, Block, Computed, Position, Sent, Store, replay, results_between, resume, state_after
from .line_protocol import sample_lines, tag_set

_POINT_LINES = 250  # at least, for each point in a parcel, when many points have a backlog
_SAVED_EVERY = 4  # parcels, while it keeps up; saving each would wear the disk by a fifth more


class _Cursor(NamedTuple):
    position: Position
    state: State  # after the sample at that position
    time_ms: int = 0


@dataclass
class _Lane:
    """Samples of a point that go out in order. A backlog is one lane, and the live samples that overtake it another."""

    cursor: _Cursor
    until: Block | None = None  # where the next lane began


@dataclass
class Parcel:
    """Lines, and what counts as sent once they are."""

    edit_stamp: str
    lines: list[str] = field(default_factory=list)
    moves: list[tuple[str, _Lane, _Cursor]] = field(default_factory=list)
    is_more: bool = False


class Outbox:
    """The store keeps only how far each point's first lane has got. After a kill, what had overtaken it goes again."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self._edit_stamp = ""
        self._lanes: dict[str, list[_Lane]] = {}
        self._parcels = 0

    @property
    def is_overtaken(self) -> bool:
        return any(len(lanes) > 1 for lanes in self._lanes.values())

    def pack(self, fresh: Mapping[str, Appended], most: int, is_live: bool = False) -> Parcel:
        """The oldest of what waits, or else the live samples that overtake it."""
        store = self.store
        with store.transaction(write=False):
            if self._edit_stamp != (edit_stamp := store.edit_stamp):
                self._edit_stamp, self._lanes = edit_stamp, {}
            parcel = Parcel(edit_stamp)
            own = {point: self._lanes_of(point) for point in store.points()}
            lanes = {point: one[-1 if is_live else 0] for point, one in own.items() if len(one) > is_live}
            share = max(most // max(len(lanes), 1), _POINT_LINES)
            for point in sorted(lanes, key=lambda point: lanes[point].cursor.time_ms):
                self._add(parcel, point, lanes[point], fresh.get(point), min(share, most - len(parcel.lines)))
        return parcel

    def overtake(self) -> None:
        """From now on, new samples do not wait for those that are there."""
        with self.store.transaction(write=False):
            for point, lanes in self._lanes.items() if self.store.edit_stamp == self._edit_stamp else ():
                tail, live = self.store.latest_firm(point), lanes[-1]
                is_late = tail and tail.count - live.cursor.state.totals.count > _POINT_LINES
                if tail and (is_late or len(lanes) == 1):
                    if len(lanes) > 1 and (until := lanes[-2].until) and live.cursor.position == until.end:
                        lanes.pop()  # it never began
                    lanes[-1].until = tail
                    lanes.append(_Lane(_Cursor(tail.end, state_after(self.store, tail), tail.end_ms)))

    def _add(self, parcel: Parcel, point: str, lane: _Lane, fresh: Appended | None, room: int) -> None:
        """From the last commit's results where those come next, which spares computing them again."""
        cursor = lane.cursor
        is_next = fresh and fresh.after == cursor.position and fresh.results.before == cursor.state.totals
        if fresh and is_next and not (lane.until or fresh.block.provisional) and len(fresh.time_ms) <= room:
            tags = tag_set(self.store.setups[fresh.block.setup].site, point)
            parcel.lines += sample_lines(tags, fresh.time_ms, fresh.results)
            parcel.moves.append((point, lane, _Cursor(fresh.block.end, fresh.results.state, fresh.block.end_ms)))
            parcel.is_more |= self.store.end_ms(point) != fresh.block.end_ms
            return
        is_at_the_end = fresh and not lane.until and fresh.block.end == cursor.position
        if not (is_at_the_end and self.store.end_ms(point) == cursor.time_ms):  # else no block need be read
            self._add_stored(parcel, point, lane, room)

    def _add_stored(self, parcel: Parcel, point: str, lane: _Lane, room: int) -> None:
        cursor = lane.cursor
        tail = lane.until or self.store.latest_firm(point)
        if tail is None or tail.end <= cursor.position:
            return
        steps = replay(self.store, point, cursor.position, tail, state=cursor.state, most=room) if room > 0 else ()
        for step in steps:
            if isinstance(step, Computed):
                stretch, results = step
                parcel.lines += sample_lines(tag_set(stretch.setup.site, point), stretch.time_ms, results)
                cursor = _Cursor(stretch.end, results.state, int(stretch.time_ms[-1]))
            elif isinstance(step, Block):  # past any samples that are lost, and any break at its end
                cursor = _Cursor(step.end, state_after(self.store, step), step.end_ms)
        if cursor is not lane.cursor:
            parcel.moves.append((point, lane, cursor))
        parcel.is_more |= cursor.position < tail.end or bool(lane.until)

    def _lanes_of(self, point: str) -> list[_Lane]:
        position, lanes = self.store.uplink.sent(point)[0], self._lanes.get(point)
        while lanes and lanes[0].until and lanes[0].cursor.position >= lanes[0].until.end:
            lanes.pop(0)
        if lanes is None or lanes[0].cursor.position < position:  # pruning has passed it
            lanes = self._lanes[point] = [_Lane(_Cursor(*resume(self.store, point, position)))]
        return lanes

    def under_way(self, parcel: Parcel) -> None:
        """Some of its lines have arrived, so its samples must keep their times."""
        with self.store.transaction():
            self._pin(parcel.moves)

    def sent(self, parcel: Parcel, rejected: list[tuple[str, str]]) -> None:
        """`rejected` are its lines that InfluxDB will not have, each with the reason."""
        ahead = [move for move in parcel.moves if len(self._lanes.get(move[0], ())) > 1]
        if ahead or rejected:
            with self.store.transaction():
                self._pin(ahead)
                self.store.uplink.keep_rejected(rejected)
        for point, lane, cursor in parcel.moves:
            lane.cursor = cursor
            lanes = self._lanes.get(point, [lane])
            first = next(one.cursor for one in lanes if not (one.until and one.cursor.position >= one.until.end))
            self.store.uplink.unsaved[point] = Sent(first.position, first.state.totals.count)
        if not (self._parcels % _SAVED_EVERY and parcel.moves) or parcel.is_more:
            self.store.save_sent()
        self._parcels = self._parcels + 1 if parcel.moves and not parcel.is_more else 0

    def _pin(self, moves: list[tuple[str, _Lane, _Cursor]]) -> None:
        for point, _, cursor in moves:
            self.store.uplink.set_sent_ahead(point, max(cursor.position, self.store.uplink.sent_ahead(point)))


def lines_between(store: Store, point: str, start_ms: int, end_ms: int) -> Iterator[list[str]]:
    """The point's samples within these times, in batches."""
    if tail := store.latest_firm(point):
        for stretch, results in results_between(store, point, start_ms, end_ms, tail):
            lines = sample_lines(tag_set(stretch.setup.site, point), stretch.time_ms, results)
            yield [
                line for line, at_ms in zip(lines, stretch.time_ms.tolist(), strict=True) if start_ms <= at_ms <= end_ms
            ]


def newest_lines(store: Store, count: int) -> Iterator[str]:
    """The last sample of each of the points that were read last."""
    tails = filter(None, map(store.latest_firm, store.points()))
    for tail in sorted(tails, key=lambda tail: -tail.end_ms)[:count]:
        for lines in lines_between(store, tail.point, tail.end_ms, tail.end_ms):
            yield from lines

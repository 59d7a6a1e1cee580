"""The samples that are still to go to InfluxDB, as batches of lines.

They are derived anew from the raw samples, so a line that is sent twice is the same both times.

A point's samples go out in order, in a lane. With a long backlog, a second lane is opened at the newest sample, so that
live values overtake the old ones. The first lane then ends where the second began.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ...models import State
from ..store import (
    AppendedSamples,
    Block,
    ComputedSegment,
    SamplePosition,
    SentProgress,
    Store,
    replay_history,
    results_between,
    resume_from,
    state_after,
)
from .line_protocol import sample_lines, tag_set

_MIN_LINES_PER_POINT = 250  # in a batch, when many points have a backlog
_SAVE_EVERY_BATCHES = 4  # while there is no backlog; saving after each would wear the disk by a fifth more


class _Cursor(NamedTuple):
    """The last sample that has gone out in a lane."""

    position: SamplePosition
    state: State  # of the computation after that sample
    time_ms: int = 0


@dataclass
class _Lane:
    """A run of one point's samples that go out in order."""

    cursor: _Cursor
    until: Block | None = None  # the next lane began at this block's end

    @property
    def is_finished(self) -> bool:
        return self.until is not None and self.cursor.position >= self.until.end


class _Advance(NamedTuple):
    """Where a lane's cursor moves to once a batch is sent."""

    point: str
    lane: _Lane
    cursor: _Cursor


@dataclass
class Batch:
    """Lines to send, and how far the lanes advance once they are sent."""

    edit_stamp: str  # the store's, when the lines were derived
    lines: list[str] = field(default_factory=list)
    advances: list[_Advance] = field(default_factory=list)
    has_more: bool = False  # further samples were waiting


class Outbox:
    """The unsent samples of a store.

    The store keeps only how far each point's first lane has got. After a kill, what had overtaken it goes out again.
    """

    def __init__(self, store: Store) -> None:
        self.store = store
        self._edit_stamp = ""
        self._lanes: dict[str, list[_Lane]] = {}  # by point, oldest first
        self._batches_in_a_row = 0  # that left no backlog

    @property
    def has_live_lane(self) -> bool:
        """Whether any point's live samples are going out ahead of a backlog."""
        return any(len(lanes) > 1 for lanes in self._lanes.values())

    def next_batch(self, last_commits: Mapping[str, AppendedSamples], max_lines: int, is_live: bool = False) -> Batch:
        """Return a batch of the oldest unsent samples, or with `is_live` of those that overtake them.

        `last_commits` has each point's latest results, which need not be computed again if they come next.
        """
        store = self.store
        with store.transaction(write=False):
            edit_stamp = store.edit_stamp
            if edit_stamp != self._edit_stamp:  # the past was edited, so the cursors no longer hold
                self._edit_stamp = edit_stamp
                self._lanes = {}
            batch = Batch(edit_stamp)
            chosen: dict[str, _Lane] = {}
            for point in store.points():
                lanes = self._open_lanes(point)
                if not is_live:
                    chosen[point] = lanes[0]
                elif len(lanes) > 1:
                    chosen[point] = lanes[-1]
            lines_per_point = max(max_lines // max(len(chosen), 1), _MIN_LINES_PER_POINT)
            for point in sorted(chosen, key=lambda point: chosen[point].cursor.time_ms):
                room = min(lines_per_point, max_lines - len(batch.lines))
                self._add_samples(batch, point, chosen[point], last_commits.get(point), room)
        return batch

    def open_live_lanes(self) -> None:
        """Let new samples overtake those that wait, by opening a lane at each point's newest sample.

        A point that has a live lane gets another only if that one has fallen behind too.
        """
        with self.store.transaction(write=False):
            if self.store.edit_stamp != self._edit_stamp:
                return
            for point, lanes in self._lanes.items():
                last_block = self.store.latest_non_provisional(point)
                if last_block is None:
                    continue
                if len(lanes) > 1:
                    live, previous = lanes[-1], lanes[-2]
                    unsent_count = last_block.cumulative_count - live.cursor.state.totals.count
                    if unsent_count <= _MIN_LINES_PER_POINT:
                        continue
                    if previous.until and live.cursor.position == previous.until.end:
                        lanes.pop()  # it never began
                lanes[-1].until = last_block
                lanes.append(_Lane(self._cursor_after(last_block)))

    def _cursor_after(self, block: Block) -> _Cursor:
        return _Cursor(block.end, state_after(self.store, block), block.end_ms)

    def _add_samples(self, batch: Batch, point: str, lane: _Lane, commit: AppendedSamples | None, room: int) -> None:
        """Add up to `room` of a lane's samples, from the last commit's results where possible."""
        cursor = lane.cursor
        if commit and not lane.until:
            comes_next = commit.previous_position == cursor.position and commit.results.before == cursor.state.totals
            if comes_next and not commit.block.provisional and len(commit.time_ms) <= room:
                self._add_commit(batch, point, lane, commit)
                return
            is_commit_sent = commit.block.end == cursor.position
            if is_commit_sent and self.store.latest_end_ms(point) == cursor.time_ms:
                return  # nothing waits, so no block need be read
        self._add_stored(batch, point, lane, room)

    def _add_commit(self, batch: Batch, point: str, lane: _Lane, commit: AppendedSamples) -> None:
        block = commit.block
        tags = tag_set(self.store.setups[block.setup_id].site, point)
        batch.lines += sample_lines(tags, commit.time_ms, commit.results)
        batch.advances.append(_Advance(point, lane, _Cursor(block.end, commit.results.state, block.end_ms)))
        if self.store.latest_end_ms(point) != block.end_ms:
            batch.has_more = True

    def _add_stored(self, batch: Batch, point: str, lane: _Lane, room: int) -> None:
        cursor = lane.cursor
        last_block = lane.until or self.store.latest_non_provisional(point)
        if last_block is None or last_block.end <= cursor.position:
            return
        if room > 0:
            for item in replay_history(self.store, point, cursor.position, last_block, state=cursor.state, limit=room):
                if isinstance(item, ComputedSegment):
                    segment, results = item.segment, item.results
                    batch.lines += sample_lines(tag_set(segment.setup.site, point), segment.time_ms, results)
                    cursor = _Cursor(segment.end, results.state, int(segment.time_ms[-1]))
                elif isinstance(item, Block):  # go past any lost samples, and any discontinuity at its end
                    cursor = self._cursor_after(item)
        if cursor is not lane.cursor:
            batch.advances.append(_Advance(point, lane, cursor))
        if cursor.position < last_block.end or lane.until:
            batch.has_more = True

    def _open_lanes(self, point: str) -> list[_Lane]:
        """Return a point's unfinished lanes. If there are none yet, begin one where the store's record says."""
        stored_position = self.store.uplink.sent(point)[0]
        lanes = self._lanes.get(point)
        while lanes and lanes[0].is_finished:
            lanes.pop(0)
        if lanes is None or lanes[0].cursor.position < stored_position:  # or pruning has passed the lane
            lanes = self._lanes[point] = [_Lane(_Cursor(*resume_from(self.store, point, stored_position)))]
        return lanes

    def mark_partly_sent(self, batch: Batch) -> None:
        """Record that some of a batch's lines have arrived, so that its samples keep their times."""
        with self.store.transaction():
            self._pin_times(batch.advances)

    def mark_sent(self, batch: Batch, rejected: list[tuple[str, str]]) -> None:
        """Advance the lanes past a batch, and set aside its `rejected` lines, each with the reason."""
        with_live_lane = [advance for advance in batch.advances if len(self._lanes.get(advance.point, ())) > 1]
        if with_live_lane or rejected:
            with self.store.transaction():
                self._pin_times(with_live_lane)
                self.store.uplink.add_rejected(rejected)
        for point, advanced_lane, cursor in batch.advances:
            advanced_lane.cursor = cursor
            lanes = self._lanes.get(point, [advanced_lane])
            oldest = next(lane.cursor for lane in lanes if not lane.is_finished)
            self.store.uplink.unsaved[point] = SentProgress(oldest.position, oldest.state.totals.count)
        is_keeping_up = bool(batch.advances) and not batch.has_more
        if not is_keeping_up or self._batches_in_a_row % _SAVE_EVERY_BATCHES == 0:
            self.store.save_sent_progress()
        self._batches_in_a_row = self._batches_in_a_row + 1 if is_keeping_up else 0

    def _pin_times(self, advances: list[_Advance]) -> None:
        """Record that InfluxDB may have samples up to here, so that no step of the clock moves them any more."""
        for point, _, cursor in advances:
            self.store.uplink.set_sent_ahead(point, max(cursor.position, self.store.uplink.sent_ahead(point)))


def sample_lines_between(store: Store, point: str, start_ms: int, end_ms: int) -> Iterator[list[str]]:
    """Yield the lines of a point's samples from `start_ms` to `end_ms` inclusive, in batches."""
    last_block = store.latest_non_provisional(point)
    if last_block is None:
        return
    for segment, results in results_between(store, point, start_ms, end_ms, last_block):
        lines = sample_lines(tag_set(segment.setup.site, point), segment.time_ms, results)
        times_ms = segment.time_ms.tolist()
        yield [line for line, time_ms in zip(lines, times_ms, strict=True) if start_ms <= time_ms <= end_ms]


def newest_sample_lines(store: Store, count: int) -> Iterator[str]:
    """Yield the line of the last sample of each of the `count` points that were read last."""
    last_blocks = filter(None, map(store.latest_non_provisional, store.points()))
    for block in sorted(last_blocks, key=lambda block: -block.end_ms)[:count]:
        for lines in sample_lines_between(store, block.point, block.end_ms, block.end_ms):
            yield from lines

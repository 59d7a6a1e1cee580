"""Reading a point's history in the order of recording, and computing its results and states again along the way.

`walk_history` is the one reader of samples, and `replay_history` adds their results. A reader need not hold a
transaction, so the daemon may append to a block, or prune it, between any two queries here.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...config import HOUR_MS, PointSetup, format_iso
from ...models import Results, State
from .database import Store
from .segments import HistoryItem, Segment, compute_end_state, iter_segments, split_into_items
from .tables.blocks import MAX_BLOCK_MS, Block, Discontinuity, SamplePosition
from .tables.schema import UNBOUNDED
from .tables.serialization import CorruptStoreError

_SMALL_BATCH_SAMPLES = 64
_BEFORE_ALL = SamplePosition()


class ComputedSegment(NamedTuple):
    """A segment with its results."""

    segment: Segment
    results: Results


def walk_history(
    store: Store, point: str, after: SamplePosition = _BEFORE_ALL, until: Block | None = None, limit: int = UNBOUNDED
) -> Iterator[HistoryItem]:
    """Yield all that was recorded after a position, in order, up to `limit` samples.

    Each block gives its segments and discontinuities, and then the block itself, unless the limit ends the walk within
    it. With `until`, the walk stops at the end that that block had when it was read, though the daemon goes on writing.
    Missing samples raise `CorruptStoreError`, unless a salvage has accounted for them.
    """
    remaining = limit
    for block in _blocks_after(store, point, after, until):
        if block.pruned:
            yield block
            continue
        after_ms = after.offset_ms if block.id == after.block_id else -1
        offsets_ms, records = store.samples.read(block, after_ms, remaining)
        items = split_into_items(store.setups, block, offsets_ms, records, after_ms)
        remaining -= len(records)

        last_read_ms = int(offsets_ms[-1]) if len(records) else after_ms
        is_end_reached = last_read_ms >= block.span_ms
        if not is_end_reached and not remaining:
            yield from [item for item in items if item.offset_ms <= last_read_ms]
            return

        lacks_last_samples = not is_end_reached and not block.end_discontinuity
        has_too_few_samples = after_ms < 0 and len(records) < block.sample_count
        if lacks_last_samples or has_too_few_samples:
            if store.find_block(point, "id = ? AND NOT pruned", block.id):
                raise CorruptStoreError(f"samples of {point} in the hour from {format_iso(block.start_ms)} are gone")
            yield replace(block, pruned=True)  # it was pruned between reading its row and reading its samples
            continue

        yield from items
        yield block
        if not remaining:
            return


def _blocks_after(store: Store, point: str, after: SamplePosition, until: Block | None) -> Iterator[Block]:
    """Yield the blocks that end after a position. `until` comes last, as it is given and not as it is stored now."""
    if until is None or after.block_id < until.id:
        last_id = until.id - 1 if until else UNBOUNDED
        yield from (block for block in store.blocks(point, after.block_id, last_id) if block.end > after)
    if until and until.end > after:
        yield until


def replay_history(
    store: Store,
    point: str,
    after: SamplePosition = _BEFORE_ALL,
    until: Block | None = None,
    *,
    state: State | None = None,
    limit: int = UNBOUNDED,
    small_batches_from_ms: int = UNBOUNDED,
) -> Iterator[ComputedSegment | Discontinuity | Block]:
    """Yield what `walk_history` does, with each segment computed. A block whose samples were computed has its state.

    `state` is the state at the position `after`, if the caller has it; otherwise it is computed from a checkpoint.
    From `small_batches_from_ms` on, only a few samples are computed at a time, for a reader that is about to stop.
    """
    for item in walk_history(store, point, after, until, limit):
        if isinstance(item, Discontinuity):
            state = item.state
            yield item
        elif isinstance(item, Segment):
            if state is None:
                resumed_at, state = resume_from(store, point, after)
                if resumed_at >= item.start:  # the segment has been pruned since its samples were read
                    state = None
                    continue
            first_split = int(np.searchsorted(item.time_ms, small_batches_from_ms)) + _SMALL_BATCH_SAMPLES
            for part in item.split_at(range(first_split, len(item.time_ms), _SMALL_BATCH_SAMPLES)):
                results = part.compute(state)
                state = results.state
                yield ComputedSegment(part, results)
        else:
            after = item.end
            if state and not item.pruned:
                # Continue from the stored totals. If they were ever shifted, they round differently from a replay.
                state = state.with_totals(item.totals)
                yield replace(item, state=state)
            else:
                state = None
                yield item


def state_after(store: Store, block: Block) -> State:
    """Return the state at a block's end. That is its checkpoint; the open block has none, and is replayed."""
    if state := block.state or store.checkpoint(block):
        return state
    *_, replayed = replay_history(store, block.point, SamplePosition(block.id), block)
    assert isinstance(replayed, Block)
    # With neither a checkpoint nor samples, all that is known is the totals.
    return replayed.state or State(totals=block.totals).cut_off(block.steady_end_ms / 1000)


def state_before(store: Store, block: Block) -> State:
    """Return the state at a block's start: that after the block before, or a fresh one with the opening totals."""
    if previous := store.previous_block(block):
        return state_after(store, previous)
    return State().plus(block.opening.totals) if block.opening else State()


def resume_from(store: Store, point: str, position: SamplePosition) -> tuple[SamplePosition, State]:
    """Return the position from which a computation can continue, and the state there.

    That is the given position, unless the samples after it are pruned. Then it is the end of the last pruned block.
    """
    block = store.find_block(point, "id >= ? AND NOT pruned", position.block_id)
    if block is None:
        latest = store.latest_block(point)
        return (latest.end, state_after(store, latest)) if latest else (SamplePosition(), State())
    if position >= block.end:
        return position, state_after(store, block)

    state = state_before(store, block)
    is_before_block = position.block_id < block.id or position.offset_ms < 0
    if is_before_block:
        previous = store.previous_block(block)
        return (previous.end if previous else SamplePosition()), state

    offsets_ms, records = store.samples.read(block)
    count = np.searchsorted(offsets_ms, position.offset_ms, "right")
    items = split_into_items(store.setups, block, offsets_ms[:count], records[:count])
    return position, compute_end_state((item for item in items if item.offset_ms <= position.offset_ms), state)


def results_between(store: Store, point: str, start_ms: int, end_ms: int, until: Block) -> Iterator[ComputedSegment]:
    """Yield the results of every block up to `until` that has samples within these times.

    Blocks come whole, and so do any that were recorded between them. The caller picks the samples that it wants.
    """
    where = "start_ms > ? AND end_ms >= ? AND start_ms <= ? AND NOT pruned"
    first = store.find_block(point, where, start_ms - HOUR_MS, start_ms, end_ms)
    last = until if until.start_ms <= end_ms else store.last_started_by(point, end_ms, range(until.id))
    if first and last:
        yield from (
            item
            for item in replay_history(store, point, SamplePosition(first.id), last)
            if isinstance(item, ComputedSegment)
        )


def setups_between(store: Store, point: str, start_ms: int, end_ms: int) -> Iterator[tuple[int, int, PointSetup]]:
    """Yield the start, the end and the setup that the totals rest on, for each block that overlaps these times.

    A block whose setup a correction changes comes in several parts.
    """
    query = """SELECT id, setup, start_ms, end_ms, corrections IS NOT NULL FROM all_blocks
        WHERE point = ? AND start_ms > ? AND start_ms <= ? ORDER BY id"""
    rows = store.db.execute(query, (point, start_ms - MAX_BLOCK_MS, end_ms)).fetchall()
    for block_id, recorded_id, block_start_ms, block_end_ms, is_corrected in rows:
        setup_ids = {block_start_ms: recorded_id}  # by the time from which each is in force
        block = store.find_block(point, "id = ?", block_id) if is_corrected else None
        if block:
            for offset_ms, setup_id in sorted(block.corrections.items()):
                setup_ids[block_start_ms + offset_ms // block.slew_factor] = setup_id
        part_ends_ms = [*(next_start_ms - 1 for next_start_ms in list(setup_ids)[1:]), block_end_ms]
        for (from_ms, setup_id), to_ms in zip(setup_ids.items(), part_ends_ms, strict=True):
            is_empty = from_ms > to_ms
            overlaps = from_ms <= end_ms and to_ms >= start_ms
            if overlaps and not is_empty:
                yield from_ms, to_ms, store.setups.for_records(setup_id, recorded_id)


def read_discontinuities(store: Store, point: str) -> dict[int, Discontinuity]:
    """Return the discontinuities as `iter_segments` gives them, by the steady time of the sample after each."""
    discontinuities: dict[int, Discontinuity] = {}
    block_id = 0
    while block := store.find_block(point, "id > ? AND NOT pruned AND breaks IS NOT NULL", block_id):
        block_id = block.id
        for segment in iter_segments(walk_history(store, point, SamplePosition(block_id))):
            if segment.discontinuity:
                # The first walk to reach it began earlier, so it has merged all that lie before this sample.
                discontinuities.setdefault(int(segment.steady_ms[0]), segment.discontinuity)
            if segment.start.block_id > block_id:  # this segment has carried any discontinuity at the block's end
                break
    return discontinuities


def last_raw_sample_ms(store: Store, latest: Block) -> int | None:
    """Return the time of the last raw sample that is left. After damage, that may be before the latest block's end."""
    block = latest
    while block and not block.pruned:
        offsets_ms, _ = store.samples.read(block)
        if len(offsets_ms):
            return block.start_ms + int(offsets_ms[-1]) // block.slew_factor
        block = store.previous_block(block)
    return None

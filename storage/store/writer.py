"""Appending a point's samples to the store, together with the totals that include them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import tzinfo
from typing import NamedTuple

import numpy as np

from ...config import Setup, period
from ...models import Results, State, Totals
from ...models.meter import BATCH_SAMPLES
from ...models.spec import Ints
from .database import Store
from .history import state_after
from .sample_times import SLOWNESS, Place, place, undo_downtime
from .segments import Stretch
from .tables.blocks import Block, Break, Latest, Mark, Position


@dataclass(frozen=True)
class Entry:
    """New samples of one point, in order, and how they join the ones before."""

    setup: Setup
    setup_id: int
    times_ms: list[int]  # by a clock that does not step between them
    records: list[bytes]
    restart: bool = False  # the daemon was down in between
    step_ms: int | None = None  # the true time since the sample before, if that is known
    provisional: bool = False  # their times may yet move, so they are neither sent nor closed
    doubtful: bool = False


class Appended(NamedTuple):
    """Samples that have gone into one block."""

    after: Position  # of the sample before them
    block: Block  # as it now stands
    time_ms: Ints
    results: Results


def append(store: Store, tail: Block | None, entry: Entry) -> Iterator[Appended]:
    """Write the entry after the point's last block.

    Call within a transaction: that is what keeps samples and totals together.
    """
    clock_ms, start = np.array(entry.times_ms, np.int64), 0
    all_records = np.frombuffer(b"".join(entry.records), entry.setup.record_type)
    while start < len(clock_ms):
        first_ms, restart = int(clock_ms[start]), entry.restart and not start
        step_ms = first_ms - int(clock_ms[start - 1]) if start else entry.step_ms
        after = tail.end if tail else Position()
        if tail is None:
            block, offset_ms = _opened(store, None, entry, Place(first_ms), first_ms, restart), 0
        else:
            step_ms = max(first_ms - tail.clock_ms if step_ms is None else step_ms, 1)
            block, offset_ms = _block_for(store, tail, entry, first_ms, step_ms, restart)
        offsets_ms = _offsets_ms(block, offset_ms, clock_ms[start : start + BATCH_SAMPLES], entry.setup.zone)
        records = all_records[start : start + len(offsets_ms)]
        start += len(records)

        time_ms, steady_ms = block.start_ms + offsets_ms // block.slowness, block.steady_ms + offsets_ms
        stretch = Stretch(entry.setup, time_ms, steady_ms, records, restart, doubtful=block.doubtful)
        results = stretch.compute(state_after(store, block))

        tail = block.extended(time_ms, results, int(offsets_ms[-1]), int(clock_ms[start - 1]))
        store.save_open(tail)
        store.samples.add(tail, offsets_ms, records)
        yield Appended(after, tail, time_ms, results)


def _block_for(
    store: Store, tail: Block, entry: Entry, clock_ms: int, step_ms: int, restart: bool
) -> tuple[Block, int]:
    """The block that a sample goes into, and its offset there."""
    may_grow = (tail.setup, tail.provisional) == (entry.setup_id, entry.provisional)
    may_grow = may_grow and not (restart or tail.pruned or tail.is_edited)
    hour_end_ms = period(tail.start_ms, "hour", entry.setup.zone)[1]
    is_in_step = tail.slowness == 1 and tail.end_ms + step_ms == clock_ms < hour_end_ms
    if may_grow and is_in_step and tail.doubtful == entry.doubtful:
        return tail, tail.span_ms + step_ms

    at = place(store, tail, clock_ms, step_ms, entry.setup.zone)
    if may_grow and at.is_displaced and tail.slowness > 1 and tail.end_ms < at.time_ms < hour_end_ms:
        offset_ms = tail.span_ms + max(step_ms, SLOWNESS)
        if tail.start_ms + offset_ms // SLOWNESS < hour_end_ms:
            return tail, offset_ms
    return _next_block(store, tail, entry, at, clock_ms, step_ms, restart), 0


def _next_block(
    store: Store, tail: Block, entry: Entry, at: Place, clock_ms: int, step_ms: int, restart: bool
) -> Block:
    """It finishes the tail first."""
    store.save(tail := replace(tail, state=state_after(store, tail)))
    store.samples.pack_recent(tail)
    if at.time_ms < tail.reached_ms and (later := store.next_in_time(tail.point, at.time_ms)):
        if restart and at.time_ms < tail.end_ms and (before := store.before(later)):
            # What was recorded under the clock that leapt lies within this downtime.
            step_ms = max(clock_ms - before.end_ms - (tail.steady_end_ms - later.steady_ms), 1)
        if undo_downtime(store, later):
            tail = store.latest(tail.point) or tail
    block = _opened(store, tail, entry, at, tail.steady_end_ms + step_ms, restart)
    skipped = at.time_ms > tail.end_ms < tail.reached_ms and store.next_in_time(tail.point, tail.end_ms + 1)
    if at.time_ms - tail.end_ms > step_ms + STEP_MS or (skipped and skipped.start_ms < at.time_ms):
        # The time in between did not pass here, so none of this step's energy is shared out over it.
        return block.with_break(Break(0, state_after(store, block), (Mark(at.time_ms, tail.totals),), Totals()))
    return block


def _offsets_ms(block: Block, first_ms: int, clock_ms: Ints, zone: tzinfo) -> Ints:
    """Of as many of these samples as the block can take. No two get the same time, which is their key in InfluxDB."""
    apart_ms = block.slowness * np.arange(len(clock_ms))
    offsets_ms = np.maximum.accumulate(first_ms + clock_ms - clock_ms[0] - apart_ms) + apart_ms
    time_ms = block.start_ms + offsets_ms // block.slowness
    fits = time_ms < period(block.start_ms, "hour", zone)[1]
    if block.slowness > 1:
        fits &= time_ms >= clock_ms
    return offsets_ms if fits.all() else offsets_ms[: max(int(fits.argmin()), 1)]


def _opened(store: Store, tail: Block | None, entry: Entry, at: Place, steady_ms: int, restart: bool) -> Block:
    state = state_after(store, tail) if tail else State()
    return Block(
        id=store.next_block_id(),
        point=entry.setup.name,
        setup=entry.setup_id,
        start_ms=at.time_ms,
        end_ms=at.time_ms,
        settled_ms=min(tail.settled_ms, at.time_ms) if tail else at.time_ms,
        steady_ms=steady_ms,
        restart=restart,
        provisional=entry.provisional,
        pruned=False,
        last={**tail.last, "reached_ms": tail.reached_ms} if tail else Latest(sample=None, flags=[], reached_ms=-1),
        totals=state.totals,
        state=state,
        span_ms=0,
        clock_ms=at.time_ms,
        rows=0,
        slowness=SLOWNESS if at.is_displaced else 1,
        doubtful=entry.doubtful or at.is_displaced,
    )


STEP_MS = 500  # NTP slews both clocks alike, so a smaller difference is only jitter in reading them

"""Appending a point's samples to the store, together with the totals that include them.

Samples go into the point's latest block for as long as they continue it. A new block begins with each hour, and after
a restart, a change of settings, a step of the clock, or a change in how far the clock is trusted.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import tzinfo
from typing import NamedTuple

import numpy as np

from ...config import PointSetup, period_bounds
from ...models import Results, State, Totals
from ...models.arrays import all_true
from ...models.meter import BATCH_SAMPLES
from ...models.spec import Ints
from .database import Store
from .history import state_after
from .sample_times import SLEW_FACTOR, AssignedTime, assign_time, undo_downtime
from .segments import Segment
from .tables.blocks import Block, Discontinuity, LatestValues, SamplePosition, TimedTotals

# The least disagreement between the wall clock and steady time that counts as a step of the clock. NTP slews both
# alike, so a smaller one is only jitter in reading them.
MIN_CLOCK_STEP_MS = 500


@dataclass(frozen=True)
class NewSamples:
    """New samples of one point, in order, and how they join the ones before."""

    setup: PointSetup
    setup_id: int
    times_ms: list[int]  # by a clock that does not step between them
    records: list[bytes]  # they are simply joined, so an element may hold several records
    restart: bool = False  # the daemon was down before the first of them
    step_ms: int | None = None  # the true time from the sample before to the first of them, if that is known
    provisional: bool = False  # their times may yet move, so they are neither sent nor closed
    doubtful: bool = False  # their times may be wrong


class AppendedSamples(NamedTuple):
    """Samples that have just gone into one block, with their results."""

    previous_position: SamplePosition  # of the sample before them
    block: Block  # as it now stands, with its state
    time_ms: Ints
    results: Results


def append_samples(store: Store, latest: Block | None, new: NewSamples) -> Iterator[AppendedSamples]:
    """Write new samples after the point's latest block, and yield what went into each block.

    It is a generator, so nothing is written until it is consumed. Consume it within a transaction: that is what keeps
    samples and totals together. Pass the block from the last result as `latest`, whose state then saves a replay.
    """
    clock_times_ms = np.array(new.times_ms, np.int64)
    all_records = np.frombuffer(b"".join(new.records), new.setup.record_type)
    start = 0
    while start < len(clock_times_ms):
        clock_ms = int(clock_times_ms[start])
        restart = new.restart and start == 0
        if latest is None:
            previous_position = SamplePosition()
            block = _new_block(store, None, new, AssignedTime(clock_ms), steady_ms=clock_ms, restart=restart)
            first_offset_ms = 0
        else:
            previous_position = latest.end
            if start > 0:
                step_ms = clock_ms - int(clock_times_ms[start - 1])
            elif new.step_ms is not None:
                step_ms = new.step_ms
            else:
                step_ms = clock_ms - latest.clock_ms
            step_ms = max(step_ms, 1)  # steady time always rises
            block, first_offset_ms = _choose_block(store, latest, new, clock_ms, step_ms, restart)

        candidates_ms = clock_times_ms[start : start + BATCH_SAMPLES]
        offsets_ms = _offsets_that_fit(block, first_offset_ms, candidates_ms, new.setup.zone)
        records = all_records[start : start + len(offsets_ms)]
        start += len(records)

        time_ms = block.start_ms + offsets_ms // block.slew_factor
        steady_ms = block.steady_ms + offsets_ms
        segment = Segment(new.setup, time_ms, steady_ms, records, restart, doubtful=block.doubtful)
        results = segment.compute(state_after(store, block))

        latest = block.extended(time_ms, results, int(offsets_ms[-1]), int(clock_times_ms[start - 1]))
        store.save_open_block(latest)
        store.samples.add(latest, offsets_ms, records)
        yield AppendedSamples(previous_position, latest, time_ms, results)


def _choose_block(
    store: Store, latest: Block, new: NewSamples, clock_ms: int, step_ms: int, restart: bool
) -> tuple[Block, int]:
    """Return the block that a sample goes into, which is the latest or a new one, and its offset there."""
    is_same_kind = latest.setup_id == new.setup_id and latest.provisional == new.provisional
    may_grow = is_same_kind and not (restart or latest.pruned or latest.is_edited)
    hour_end_ms = period_bounds(latest.start_ms, "hour", new.setup.zone)[1]

    # The usual case: the block follows the clock, which has advanced just as steady time has.
    follows_clock = latest.slew_factor == 1 and latest.end_ms + step_ms == clock_ms
    if may_grow and follows_clock and clock_ms < hour_end_ms and latest.doubtful == new.doubtful:
        return latest, latest.span_ms + step_ms

    # A block of displaced samples goes on while the clock is still behind it.
    assigned = assign_time(store, latest, clock_ms, step_ms, new.setup.zone)
    is_still_slewing = assigned.is_displaced and latest.slew_factor > 1
    if may_grow and is_still_slewing and latest.end_ms < assigned.time_ms < hour_end_ms:
        offset_ms = latest.span_ms + max(step_ms, SLEW_FACTOR)  # so that its time advances by a millisecond at least
        if latest.start_ms + offset_ms // SLEW_FACTOR < hour_end_ms:
            return latest, offset_ms

    return _start_next_block(store, latest, new, assigned, clock_ms, step_ms, restart), 0


def _start_next_block(
    store: Store, latest: Block, new: NewSamples, assigned: AssignedTime, clock_ms: int, step_ms: int, restart: bool
) -> Block:
    """Finish the latest block, and return the empty one that follows it."""
    latest = replace(latest, state=state_after(store, latest))
    store.save_block(latest)
    store.samples.compact_recent(latest)

    # A clock that was ahead leaves blocks that are later in time than the new one.
    is_backdated = assigned.time_ms < latest.reached_ms
    later = store.next_in_time(latest.point, assigned.time_ms) if is_backdated else None
    if later:
        came_back_while_down = restart and assigned.time_ms < latest.end_ms
        before_leap = store.previous_block(later) if came_back_while_down else None
        if before_leap:
            # No clock has measured this downtime. It is the time since the last sample before the leap, less what was
            # recorded under the clock that had leapt.
            recorded_ms = latest.steady_end_ms - later.steady_ms
            step_ms = max(clock_ms - before_leap.end_ms - recorded_ms, 1)
        if undo_downtime(store, later):
            latest = store.latest_block(latest.point) or latest  # its totals have changed

    block = _new_block(store, latest, new, assigned, latest.steady_end_ms + step_ms, restart)
    if _has_leapt_forward(store, latest, assigned.time_ms, step_ms):
        # The time in between did not pass here. Stating that the totals were unchanged up to the new block keeps
        # this step's energy from being shared out over that time.
        unchanged = TimedTotals(assigned.time_ms, latest.totals)
        return block.with_discontinuity(Discontinuity(0, state_after(store, block), (unchanged,), Totals()))
    return block


def _has_leapt_forward(store: Store, latest: Block, time_ms: int, step_ms: int) -> bool:
    """Tell whether a sample's time has advanced by more than its step, or has jumped over samples dated ahead."""
    is_forward = time_ms > latest.end_ms
    has_samples_ahead = latest.reached_ms > latest.end_ms
    if is_forward and has_samples_ahead:
        next_block = store.next_in_time(latest.point, latest.end_ms + 1)
        if next_block and next_block.start_ms < time_ms:
            return True
    return time_ms - latest.end_ms > step_ms + MIN_CLOCK_STEP_MS


def _offsets_that_fit(block: Block, first_offset_ms: int, clock_ms: Ints, zone: tzinfo) -> Ints:
    """Return the offsets of as many of these samples as the block can take, which is at least the first."""
    # No two samples may get the same time, which is their key in InfluxDB. So their offsets must lie `slew_factor`
    # apart. Taking that spacing out, making the rest non-decreasing and putting it back delays only those that need it.
    spacing_ms = np.arange(0, block.slew_factor * len(clock_ms), block.slew_factor)
    offsets_ms = np.maximum.accumulate(clock_ms + (first_offset_ms - int(clock_ms[0])) - spacing_ms) + spacing_ms
    hour_end_ms = period_bounds(block.start_ms, "hour", zone)[1]
    fits = offsets_ms < (hour_end_ms - block.start_ms) * block.slew_factor
    if block.slew_factor > 1:  # slewing ends when the clock has caught up
        fits &= block.start_ms + offsets_ms // block.slew_factor >= clock_ms
    if all_true(fits):
        return offsets_ms
    first_misfit = int(fits.argmin())
    return offsets_ms[: max(first_misfit, 1)]


def _new_block(
    store: Store, previous: Block | None, new: NewSamples, assigned: AssignedTime, steady_ms: int, restart: bool
) -> Block:
    """Return a block with no samples yet, which continues from the end of the previous one. It is not saved."""
    if previous:
        state = state_after(store, previous)
        settled_ms = min(previous.settled_ms, assigned.time_ms)
        latest_values: LatestValues = {**previous.latest_values, "reached_ms": previous.reached_ms}
    else:
        state = State()
        settled_ms = assigned.time_ms
        latest_values = LatestValues(sample=None, flags=[], reached_ms=-1)
    return Block(
        id=store.next_block_id(),
        point=new.setup.name,
        setup_id=new.setup_id,
        start_ms=assigned.time_ms,
        end_ms=assigned.time_ms,
        settled_ms=settled_ms,
        steady_ms=steady_ms,
        restart=restart,
        provisional=new.provisional,
        pruned=False,
        latest_values=latest_values,
        totals=state.totals,
        state=state,
        span_ms=0,
        clock_ms=assigned.time_ms,
        sample_count=0,
        slew_factor=SLEW_FACTOR if assigned.is_displaced else 1,
        doubtful=new.doubtful or assigned.is_displaced,
    )

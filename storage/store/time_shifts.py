"""Changes to stored history after the fact: new times once the clock is known, and totals carried over at a rename.

Samples that were recorded under an untrusted clock are provisional. In the end they are either moved to their right
times by `retime_samples`, or left where they are by `confirm_provisional_times`. A sample never moves once it has been
sent, a closed period rests on it, or its block has been edited or pruned.
"""

from dataclasses import replace

import numpy as np

from ...models import State, Totals
from .database import Store
from .history import ComputedSegment, replay_history, resume_from, walk_history
from .segments import Segment
from .tables.blocks import Block, SamplePosition, TimedTotals
from .tables.periods import Period, SendStatus
from .tables.schema import UNBOUNDED
from .writer import NewSamples, append_samples


def retime_samples(store: Store, point: str, shift_ms: int, whole_run: bool, doubtful: bool) -> bool:
    """Move the point's provisional samples to the times that a clock corrected by `shift_ms` gives them.

    With `whole_run`, move all samples since the daemon's last start, as far as they may still move. They are deleted
    and appended again, so that blocks, hours and downtime come out as if the clock had been right. Afterwards none is
    provisional. Return whether any have moved. Call within a transaction.
    """
    latest = store.latest_block(point)
    first = _first_block_to_move(store, point, whole_run)
    if not (latest and first):
        return False

    previous = store.previous_block(first)
    last_staying = max(previous.end if previous else SamplePosition(), _last_immovable(store, first))
    last_staying, state = resume_from(store, point, last_staying)
    for block in store.blocks(point, first.id, last_staying.block_id):
        store.save_block(replace(block, provisional=False))
    moving_blocks = {
        block.id: block for block in store.blocks(point, last_staying.block_id) if block.end > last_staying
    }
    if not moving_blocks:
        return False

    segments = [item for item in walk_history(store, point, last_staying) if isinstance(item, Segment)]
    opening = next(iter(moving_blocks.values())).opening
    for block in moving_blocks.values():
        if block.id == last_staying.block_id:
            _truncate_block(store, block, last_staying.offset_ms, state)
        else:
            store.delete_block(block)

    utc_minus_steady_ms = latest.clock_ms + shift_ms - latest.steady_end_ms
    with_setup_ids = [(moving_blocks[segment.start.block_id].setup_id, segment) for segment in segments]
    _append_again(store, point, with_setup_ids, utc_minus_steady_ms, doubtful)
    has_moved_everything = last_staying.block_id == 0
    if opening and has_moved_everything:  # the opening totals were deleted with the first block
        carry_over_totals(store, point, opening.totals)
    if segments:
        moved_from_ms = int(segments[0].time_ms[0])
        store.references.shift(point, moved_from_ms, shift_ms)
        store.journal.shift(point, shift_ms, changes_from_ms=moved_from_ms)
    store.renew_edit_stamp()
    return True


def _first_block_to_move(store: Store, point: str, whole_run: bool) -> Block | None:
    candidates = [store.find_block(point, "provisional")]
    if whole_run:
        candidates.append(store.latest_restart(point))
    return min(filter(None, candidates), key=lambda block: block.id, default=None)


def _last_immovable(store: Store, first: Block) -> SamplePosition:
    """Return the position of the last sample that may not move, given that moving would begin with this block."""
    point = first.point
    immovable = [store.uplink.sent(point).position, store.uplink.sent_ahead(point)]
    immovable += [block.end for block in store.blocks(point, first.id) if block.is_edited or block.pruned]
    if not first.provisional:  # no period closes on provisional samples
        last_confirmed = store.latest_non_provisional(point)
        if last_confirmed:
            immovable.append(_last_closed_sample(store, first, last_confirmed))
    return max(immovable)


def _last_closed_sample(store: Store, first: Block, last_confirmed: Block) -> SamplePosition:
    """Return the position of the last sample that a closed hour rests on, if that is in `first` or later.

    Otherwise return the default position. `last_confirmed` is the last block that is not provisional.
    """
    point = first.point
    previous = store.previous_block(first)
    if store.periods.closed_until_ms(point, last_confirmed.end_ms):  # as it is once a point has left the site
        return last_confirmed.end
    hour = store.periods.latest(point, "hour", last_confirmed.end_ms)
    if hour is None:
        return SamplePosition()

    block_at_hour_end = store.last_started_by(point, hour.end_ms, range(first.id, UNBOUNDED))
    if previous:
        # When a site is renamed, the hour closes just after the last sample under the old name.
        was_closed_by_rename = first.restart and hour.end_ms == previous.end_ms + 1
        rests_on_earlier_blocks = block_at_hour_end is None and hour.end_ms <= previous.settled_ms
        if was_closed_by_rename or rests_on_earlier_blocks:
            return SamplePosition()

    # The step across the end of the hour is shared with that hour, so the sample that ends the step stays too.
    replay_from = SamplePosition((block_at_hour_end or first).id)
    for item in replay_history(store, point, replay_from, small_batches_from_ms=hour.end_ms):
        if isinstance(item, ComputedSegment):
            settled_after_hour = np.flatnonzero(item.results.settled & (item.segment.time_ms >= hour.end_ms))
            if len(settled_after_hour):
                return item.segment[: settled_after_hour[0] + 1].end
    return last_confirmed.end


def _truncate_block(store: Store, block: Block, offset_ms: int, state: State) -> None:
    """Delete the block's samples after an offset. `state` is the state after the sample there."""
    offsets_ms, records = store.samples.read(block)
    is_kept = offsets_ms <= offset_ms
    end_ms = block.start_ms + offset_ms // block.slew_factor
    block = replace(
        block.with_end_state(state),
        end_ms=end_ms,
        settled_ms=min(block.settled_ms, end_ms),
        span_ms=offset_ms,
        clock_ms=block.clock_ms - (block.span_ms - offset_ms),
        sample_count=int(is_kept.sum()),
    )
    store.save_block(block)
    store.samples.replace(block, offsets_ms[is_kept], records[is_kept])


def _append_again(
    store: Store, point: str, segments: list[tuple[int, Segment]], utc_minus_steady_ms: int, doubtful: bool
) -> None:
    """Append segments, each given with its setup's id, at times that follow from their steady times."""
    latest = store.latest_block(point)
    previous_steady_ms = latest.steady_end_ms if latest else None
    for setup_id, segment in segments:
        # Downtime was only ever known from the clock, so the corrected clock decides it anew.
        step_ms = None
        if not segment.restart and previous_steady_ms is not None:
            step_ms = int(segment.steady_ms[0]) - previous_steady_ms
        times_ms = (segment.steady_ms + utc_minus_steady_ms).tolist()
        records = [segment.records.tobytes()]
        new = NewSamples(segment.setup, setup_id, times_ms, records, segment.restart, step_ms, doubtful=doubtful)
        *_, appended = append_samples(store, latest, new)
        latest = appended.block
        previous_steady_ms = int(segment.steady_ms[-1])


def confirm_provisional_times(store: Store, point: str, doubtful: bool) -> None:
    """Let the point's provisional samples keep the times they have, flagged as doubtful or not."""
    latest = store.latest_block(point)
    if not (latest and latest.provisional):  # provisional blocks come last, so there is no need to search
        return
    while block := store.find_block(point, "provisional"):
        flags = [flag for flag in block.latest_values["flags"] if doubtful or flag != "clock_doubtful"]
        is_doubtful = doubtful or block.slew_factor > 1  # displaced samples are not at the clock's time in any case
        store.save_block(
            replace(
                block, provisional=False, doubtful=is_doubtful, latest_values={**block.latest_values, "flags": flags}
            )
        )
        store.renew_edit_stamp()


def shift_all_times(store: Store, shift_ms: int) -> None:
    """Add `shift_ms` to every time in a store. Use it only on a copy.

    The closed periods then no longer fit the clock, and are deleted. Hours whose samples are pruned cannot be derived
    again, so those are kept and shifted.
    """
    pruned_hours: list[Period] = []
    for point in store.points():
        if last_pruned := store.latest_pruned(point):
            pruned_hours += store.periods.between(point, 0, last_pruned.end_ms, "hour")
        for block in store.blocks(point):
            store.save_block(_shifted_block(block, shift_ms))
        store.references.shift(point, 0, shift_ms)
        store.journal.shift(point, shift_ms)
    store.periods.delete_all()
    for hour in pruned_hours:
        shifted = hour._replace(
            start_ms=hour.start_ms + shift_ms,
            end_ms=hour.end_ms + shift_ms,
            figures=hour.figures and hour.figures.shifted(shift_ms),
            send_status=SendStatus.WAITING,
        )
        store.periods.save(shifted)


def _shifted_block(block: Block, shift_ms: int) -> Block:
    """Return the block with its UTC times shifted. Steady time stays, so its checkpoint and samples still fit."""

    def shifted(timed: TimedTotals) -> TimedTotals:
        return timed._replace(time_ms=timed.time_ms + shift_ms)

    latest_values = block.latest_values.copy()
    if latest_values["reached_ms"] > 0:
        latest_values["reached_ms"] += shift_ms
    discontinuities = tuple(
        discontinuity._replace(known_totals=tuple(map(shifted, discontinuity.known_totals)))
        for discontinuity in block.discontinuities
    )
    return replace(
        block,
        start_ms=block.start_ms + shift_ms,
        end_ms=block.end_ms + shift_ms,
        settled_ms=block.settled_ms + shift_ms,
        clock_ms=block.clock_ms + shift_ms,
        latest_values=latest_values,
        discontinuities=discontinuities,
        opening=block.opening and shifted(block.opening),
    )


def carry_over_totals(store: Store, point: str, totals: Totals) -> None:
    """Let the point's running totals begin with these, and not with 0. The point must have a block.

    The counts of samples are not carried over, since they have to match the point's own samples.
    """
    totals = totals.with_counts_of(Totals())
    opening = store.opening_totals(point)
    store.shift_totals(point, 0, totals)
    first = store.first_block(point)
    assert first
    assert opening
    store.save_block(replace(first, opening=opening.plus(totals)))
    for period in list(store.periods.for_point(point)):
        store.periods.save(period._replace(running_totals=period.running_totals + totals))

"""The computation behind a correction: the same samples under the settings in force and under new ones, side by side.

Both computations start a block before the corrected range, so that the new one has warmed up when the range begins.
Their difference at each edge of a period is the correction. The new results are then spliced into the old blocks:

- At the range's start, the running totals keep their value. A discontinuity there holds the new computation's state.
- Within the range, the blocks name the new setup, and hold its totals.
- At the range's end, a discontinuity goes back to the old computation's state, with its totals moved by the change.

So a replay of the corrected blocks gives the totals that they hold, and no period outside the range changes.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from ...common.errors import InputError
from ...config import PointSetup, format_iso
from ...models import Results, State, Totals
from ..store import Block, Discontinuity, SamplePosition, Segment, TimedTotals, state_before, walk_history
from .account import Account
from .totals_finder import TotalsFinder

NEW_SETUP_ID = -1  # stands for the new setup, which has no id until it is stored


@dataclass(frozen=True)
class RecomputedPass:
    """The result of a correction within one pass."""

    old_blocks: list[Block]  # those that it touches, as they were read
    new_blocks: list[Block]  # the same, corrected; their `corrections` still name NEW_SETUP_ID
    change: Totals  # of all running totals after the range
    edge_changes: dict[int, Totals]  # of the running totals at each edge of a period, by time


def recompute_pass(
    account: Account, pass_ids: range, setup: PointSetup, edges_ms: list[int], show_progress: Callable[[float], None]
) -> RecomputedPass | None:
    """Recompute one pass under `setup`, from the first of the edges to the last. None if it has no samples there."""
    store = account.store
    first, last = account.end_blocks(pass_ids)
    start_ms, end_ms = edges_ms[0], edges_ms[-1]
    start_block = _start_block(account, pass_ids, start_ms)
    previous = store.previous_block(start_block)
    state = state_before(store, start_block)
    start = (
        previous.settled_totals
        if previous and previous.id in pass_ids
        else TimedTotals(start_block.start_ms, state.totals)
    )

    recomputation = _Recomputation(setup, edges_ms, start, state)
    items: list[Segment | Discontinuity] = []  # of the block that is being read, which itself comes after them
    for item in walk_history(store, first.point, SamplePosition(start_block.id), last):
        if not isinstance(item, Block):
            items.append(item)
            continue
        recomputation.add_block(item, items)
        items = []
        share_done = (item.end_ms - start_ms) / (end_ms - start_ms)
        show_progress(min(max(share_done, 0), 1))
        # The step across the range's end is settled only by a later sample, which may be in the next block.
        if recomputation.is_done and item.end_ms >= end_ms:
            break
    return recomputation.splice(has_samples_before=start_ms > first.start_ms, has_samples_after=end_ms <= last.end_ms)


def _start_block(account: Account, pass_ids: range, start_ms: int) -> Block:
    """Return the block to start from: if its samples are there, the one before the range, to warm up on."""
    store = account.store
    first, last = account.end_blocks(pass_ids)
    block = store.last_started_by(first.point, start_ms, pass_ids) or first
    previous = store.previous_block(block)
    if previous and previous.id in pass_ids and not previous.pruned:
        block = previous
    if block.pruned and account.latest_pruned:
        block = next(store.blocks(first.point, account.latest_pruned.id + 1, last.id), last)
    return block


class _Computation:
    """One computation through the samples, which collects its totals at the edges."""

    def __init__(self, edges_ms: list[int], start: TimedTotals, state: State) -> None:
        self.finder = TotalsFinder(edges_ms, start)
        self.state = state

    def apply_discontinuity(self, discontinuity: Discontinuity | None) -> None:
        if discontinuity:
            self.state = discontinuity.state
            self.finder.feed_totals(*discontinuity.known_totals)

    def compute(self, segment: Segment) -> Results:
        results = segment.compute(self.state)
        self.finder.feed(segment, results)
        self.state = results.state
        return results


class _Recomputation:
    """The old and the new computation of one pass. Add its blocks in order, then call `splice`."""

    def __init__(self, setup: PointSetup, edges_ms: list[int], start: TimedTotals, state: State) -> None:
        self._setup = setup
        self._start_ms = edges_ms[0]
        self._end_ms = edges_ms[-1]
        self._old = _Computation(edges_ms, start, state)
        self._new = _Computation(edges_ms, start, state)
        self._old_blocks: list[Block] = []  # those that have anything inside the range
        self._new_blocks: list[Block] = []  # the same, with only what lies inside, and the new computation's totals
        # By a setup in force: the new one, for the layout of its records.
        self._adapted_setups: dict[PointSetup, PointSetup] = {}
        self._entry_totals: tuple[Totals, Totals] | None = None  # old and new, before the first sample inside
        self._old_exit_state = state  # after the last item inside
        self._new_exit_state = state
        self._exit_offset_ms = 0  # the offset in its block that follows that item

    @property
    def is_done(self) -> bool:
        return self._old.finder.is_done and self._new.finder.is_done

    def add_block(self, block: Block, items: list[Segment | Discontinuity]) -> None:
        """Run a block's segments and discontinuities through both computations."""
        new_block = None
        for item, is_inside in self._split_at_range_ends(block, items):
            if is_inside:
                if new_block is None:
                    new_block = replace(block, discontinuities=(), corrections={item.offset_ms: NEW_SETUP_ID})
                new_block = self._add_inside(new_block, item)
            elif isinstance(item, Discontinuity):
                self._old.apply_discontinuity(item)
                self._new.apply_discontinuity(item.rebased_on(self._new.state))
            else:
                self._old.compute(item)
                self._new.compute(self._with_new_setup(item, is_required=False))
        if new_block:
            self._old_blocks.append(block)
            settled_ms = (self._new.finder.latest or block.settled_totals).time_ms
            self._new_blocks.append(replace(new_block.with_end_state(self._new_exit_state), settled_ms=settled_ms))

    def _split_at_range_ends(
        self, block: Block, items: list[Segment | Discontinuity]
    ) -> Iterator[tuple[Segment | Discontinuity, bool]]:
        """Yield the items, with segments split at the range's ends, each with whether it is inside the range.

        A discontinuity goes with the sample just after it, or else with the one before.
        """
        parts: list[Segment | Discontinuity] = []
        for item in items:
            if isinstance(item, Discontinuity):
                parts.append(item)
            else:
                parts += item.split_at(np.searchsorted(item.time_ms, [self._start_ms, self._end_ms]).tolist())
        time_ms = block.start_ms
        for part, next_part in zip_longest(parts, parts[1:]):
            dated_by = next_part if isinstance(part, Discontinuity) else part
            if isinstance(dated_by, Segment):
                time_ms = int(dated_by.time_ms[0])
            yield part, self._start_ms <= time_ms < self._end_ms

    def _add_inside(self, new_block: Block, item: Segment | Discontinuity) -> Block:
        """Run an item inside the range through both computations, and return the new block with it."""
        if isinstance(item, Discontinuity):
            self._old.apply_discontinuity(item)
            rebased = item.rebased_on(self._new.state)  # None at the edge of an earlier correction, which is dropped
            self._new.apply_discontinuity(rebased)
            if rebased:
                new_block = new_block.with_discontinuity(rebased)
        if self._entry_totals is None:
            self._entry_totals = self._old.state.totals, self._new.state.totals
            if not new_block.discontinuities:
                # A replay must go on from the new computation's state here.
                new_block = new_block.with_discontinuity(Discontinuity(item.offset_ms, self._new.state))
        self._exit_offset_ms = item.offset_ms
        if isinstance(item, Segment):
            self._old.compute(item)
            results = self._new.compute(self._with_new_setup(item, is_required=True))
            new_block = replace(new_block, latest_values=new_block.latest_values_after(item.time_ms, results))
            self._exit_offset_ms = item.end.offset_ms + 1
        self._old_exit_state = self._old.state
        self._new_exit_state = self._new.state
        return new_block

    def _with_new_setup(self, segment: Segment, is_required: bool) -> Segment:
        """Return the segment under the new setup.

        If that cannot read its records, raise InputError; or, unless `is_required`, return the segment as it is.
        """
        try:
            if segment.setup not in self._adapted_setups:
                self._adapted_setups[segment.setup] = self._setup.for_records_of(segment.setup)
        except InputError as error:
            if is_required:
                when = format_iso(int(segment.time_ms[0]))
                raise InputError(f"at {when}, {error}; give another --from or --to") from None
            return segment
        return segment.with_setup(self._adapted_setups[segment.setup])

    def splice(self, has_samples_before: bool, has_samples_after: bool) -> RecomputedPass | None:
        """Fit the new results in between the old ones before and after the range. None if no sample was inside.

        The running totals keep their value at the range's start, and all that follows the range keeps its differences.
        """
        if self._entry_totals is None:
            return None
        old_at_edges = self._old.finder.finish(self._old.state.totals)
        new_at_edges = self._new.finder.finish(self._new.state.totals)

        # The two have drifted apart while warming up. `alignment` makes them equal at the range's start. Counts are not
        # interpolated, so they are taken at the first sample inside.
        old_entry, new_entry = self._entry_totals
        alignment = (old_at_edges[0].totals - new_at_edges[0].totals).with_counts_of(old_entry - new_entry)
        edge_changes = {}
        for old, new in zip(old_at_edges, new_at_edges, strict=True):
            difference = new.totals + alignment - old.totals
            # A correction may make samples valid or invalid, but never changes their number.
            edge_changes[old.time_ms] = replace(difference, invalid_samples=-difference.samples)
        exit_change = self._new_exit_state.totals + alignment - self._old_exit_state.totals
        change = edge_changes[self._end_ms].with_counts_of(exit_change)

        spliced = [block.plus(alignment) for block in self._new_blocks]
        spliced[0] = _splice_start(spliced[0], self._old_blocks[0], old_at_edges[0] if has_samples_before else None)
        closing = Discontinuity(
            self._exit_offset_ms, self._old_exit_state, (old_at_edges[-1],) if has_samples_after else ()
        )
        spliced[-1] = _splice_end(spliced[-1], self._old_blocks[-1].plus(change), closing.plus(change))
        return RecomputedPass(self._old_blocks, spliced, change, edge_changes)


def _splice_start(new: Block, old: Block, start: TimedTotals | None) -> Block:
    """Give the first corrected block back the discontinuities and corrections that it had before the range.

    `start` holds the totals at the range's start. The opening discontinuity pins them, so that the step across that
    time is shared out as it was.
    """
    opening = new.discontinuities[0]
    if start:
        replaced = old.discontinuity_at(opening.offset_ms)
        old_known_totals = replaced.known_totals if replaced else ()
        earlier = [timed for timed in old_known_totals if timed.time_ms < start.time_ms]
        later = [timed for timed in opening.known_totals if timed.time_ms > start.time_ms]
        opening = opening._replace(known_totals=(*earlier, start, *later))
    before_range = [
        discontinuity for discontinuity in old.discontinuities if discontinuity.offset_ms < opening.offset_ms
    ]
    earlier_corrections = {
        offset_ms: setup_id for offset_ms, setup_id in old.corrections.items() if offset_ms < opening.offset_ms
    }
    return replace(
        new,
        discontinuities=(*before_range, opening, *new.discontinuities[1:]),
        corrections=earlier_corrections | new.corrections,
    )


def _splice_end(new: Block, old: Block, closing: Discontinuity) -> Block:
    """Give the last corrected block back what it had after the range, including the setup that was in force there.

    `closing` is the discontinuity at the range's end. Both it and `old` have been moved by the change.
    """
    exit_ms = closing.offset_ms
    # A block has at most one discontinuity at each offset.
    if preceding := new.discontinuity_at(exit_ms):
        closing = preceding.merged_with(closing)
    elif following := old.discontinuity_at(exit_ms):
        closing = closing.merged_with(following)
    before_exit = [discontinuity for discontinuity in new.discontinuities if discontinuity.offset_ms < exit_ms]
    after_exit = [discontinuity for discontinuity in old.discontinuities if discontinuity.offset_ms > exit_ms]
    later_corrections = {offset_ms: setup_id for offset_ms, setup_id in old.corrections.items() if offset_ms > exit_ms}
    is_last_sample_corrected = exit_ms > old.span_ms
    return replace(
        old,
        discontinuities=(*before_exit, closing, *after_exit),
        corrections=new.corrections | {exit_ms: old.setup_id_at(exit_ms)} | later_corrections,
        latest_values=new.latest_values if is_last_sample_corrected else old.latest_values,
    )

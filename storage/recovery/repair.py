"""Fitting one point's salvaged blocks, samples and checkpoints together again.

The blocks are repaired in the order of recording, each from the state that the one before ends in. Any of a block's
three parts may be lost:

- Its samples. Its row still has the totals, so the energy stays, and `HoleBridger` accounts for it.
- Its checkpoint. That is computed again from its samples.
- Its row. If the index still has its start, the block is *rebuilt* from its samples. Its totals are then worked out
  here, and only the next stored block can confirm them. If it cannot be rebuilt, it is dropped, and its energy is
  carried by a discontinuity in the next stored block.

The stored totals of a block always win over what is computed here.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...config import HOUR_MS
from ...models import State, Totals
from ..store import (
    Block,
    Discontinuity,
    JournalEvent,
    LatestValues,
    RecoveredRows,
    RecoveredSamples,
    Store,
    TimedTotals,
    state_after,
)
from .holes import HoleBridger, loss_event

_STATE_LOST = (
    "a checkpoint was damaged. The samples and the totals stay, but single values of this time may differ a little"
)
_ROUNDING_KWH = 1e-6
_MAX_POLL_JITTER_MS = 900  # a block that starts further than this from when its poll was due follows a restart


@dataclass(frozen=True)
class PointSources:
    """All that is left of one point, beside the rows of its blocks."""

    sources: list[RecoveredRows]
    lost_starts_ms: dict[int, int]  # by id, the start of each block whose row is lost, as far as the index knows them
    setup_ids: list[int]  # of the point's setups
    unreadable_ids: set[int]  # the blocks whose setup is lost, so that their samples cannot be decoded
    opening: TimedTotals | None  # this and the next are from the totals snapshot, or from the daemon's memory
    latest_block: Block | None  # the latest block, with its state

    def end_state(self, block: Block) -> State | None:
        """Return the state at the block's end, if the snapshot or any source still has it."""
        saved = self.latest_block
        if saved and saved.state and saved.id == block.id and saved.totals == block.totals:
            return saved.state
        return next(filter(None, (source.checkpoint(block) for source in self.sources)), None)


def repair_point(store: Store, point: str, evidence: PointSources) -> list[JournalEvent]:
    """Give each of the point's blocks in the new store its samples and its checkpoint. Return what is lost."""
    return _PointRepair(store, point, evidence).run()


class _PointRepair:
    """One pass through a point's blocks, which saves each as it is repaired."""

    def __init__(self, store: Store, point: str, evidence: PointSources) -> None:
        self._store = store
        self._point = point
        self._evidence = evidence
        self._losses: list[JournalEvent] = []
        self._previous: Block | None = None  # the last block that is done
        self._is_previous_state_exact = True  # false if its checkpoint was lost and its samples could not replace that
        self._rebuilt_since_ms: int | None = None  # if the blocks just before were rebuilt, the start of the first
        self._dropped_starts_ms: list[int] = []  # of the blocks that could not be rebuilt

    def run(self) -> list[JournalEvent]:
        """Repair all blocks, and return what is lost."""
        lost_starts_ms = self._evidence.lost_starts_ms
        stored_ids = [block.id for block in self._store.blocks(self._point)]
        follows_dropped_block = False  # then the totals at its start are unknown, and no block can be rebuilt
        for block_id in sorted({*stored_ids, *lost_starts_ms}):
            if block_id not in lost_starts_ms:
                self._repair_block(self._load_block(block_id), may_grow=block_id == stored_ids[-1])
                self._rebuilt_since_ms = None
                follows_dropped_block = False
                continue

            block = None if follows_dropped_block else self._rebuild_block(block_id)
            if block is None:
                self._dropped_starts_ms.append(lost_starts_ms[block_id])
                follows_dropped_block = True
                continue

            # A rebuilt block has no stored totals to check the earlier ones against, so they are not in question yet.
            rebuilt_since_ms = self._rebuilt_since_ms or block.start_ms
            self._rebuilt_since_ms = None
            self._repair_block(block, may_grow=True)
            self._rebuilt_since_ms = rebuilt_since_ms
        self._report_remaining_losses()
        return _merge_adjacent(self._losses)

    def _report_loss(self, start_ms: int, end_ms: int, is_blind: bool = False) -> None:
        self._losses.append(loss_event(self._point, start_ms, end_ms, is_blind))

    def _report_remaining_losses(self) -> None:
        """Report the losses that no later block has brought to light."""
        store = self._store
        last = self._previous
        if last and self._rebuilt_since_ms is not None and self._has_guessed_downtime():
            # No later totals confirm the guess.
            self._report_loss(self._rebuilt_since_ms - 1, last.end_ms, is_blind=True)

        # Under a clock that has gone back, a dropped block need not lie between its neighbours in time.
        if store.latest_pruned(self._point) is None:
            reported = self._losses.copy()
            for start_ms in self._dropped_starts_ms:
                if not any(event.start_ms <= start_ms <= event.end_ms for event in reported):
                    self._report_loss(start_ms, start_ms + HOUR_MS)

        # The last block remembers a later time than its own, which a clock that was ahead had reached.
        if last and last.reached_ms > last.end_ms:
            is_that_block_gone = store.next_in_time(self._point, last.reached_ms) is None
            if is_that_block_gone:
                self._report_loss(last.end_ms, last.reached_ms)

    def _has_guessed_downtime(self) -> bool:
        """Tell whether any of the blocks just rebuilt was taken to follow a restart, other than the point's first."""
        since_ms = self._rebuilt_since_ms or 0
        block = self._previous
        while block and block.start_ms >= since_ms:
            if block.restart:
                return self._store.previous_block(block) is not None
            block = self._store.previous_block(block)
        return False

    def _load_block(self, block_id: int) -> Block:
        """Return a block whose row has survived, with its checkpoint if that has too."""
        block = next(self._store.blocks(self._point, block_id))
        if self._previous is None and not block.opening:
            block = replace(block, opening=self._find_opening(block.start_ms))
        if block.pruned:
            following = next(self._store.blocks(self._point, block_id + 1), None)
            if following and following.pruned:  # only the last pruned block needs a checkpoint
                return block
        return replace(block, state=self._evidence.end_state(block))

    def _find_opening(self, first_start_ms: int) -> TimedTotals | None:
        """Return the point's opening totals, from the snapshot or else from its earliest closed period.

        Return None if they say no more than the first block that is left: that the totals begin there, at 0.
        """
        opening = self._evidence.opening
        if opening is None:
            periods = self._store.periods
            earliest = min(periods.for_point(self._point), key=lambda period: period.start_ms, default=None)
            if earliest is None:
                return None
            # A period starts before its first sample. So only one that has ended by then shows that blocks are lost.
            has_earlier_period = earliest.end_ms <= first_start_ms or periods.latest(
                self._point, "hour", first_start_ms
            )
            opening_ms = earliest.start_ms if has_earlier_period else first_start_ms
            opening = TimedTotals(opening_ms, earliest.running_totals - earliest.totals)
        began_earlier = opening.time_ms < first_start_ms
        has_carried_over_totals = opening.totals.heat_kwh > _ROUNDING_KWH
        return opening if began_earlier or has_carried_over_totals else None

    def _start_state(self, opening: TimedTotals | None) -> State:
        """Return the state that the next block starts from."""
        if self._previous:
            return state_after(self._store, self._previous)
        return State().plus(opening.totals) if opening else State()

    def _samples_by_source(self, block_id: int, setup_id: int) -> list[RecoveredSamples]:
        """Return the block's samples from each source that has any. If none has, return one empty set."""
        dtype = self._store.setups[setup_id].record_type
        by_source: list[RecoveredSamples] = []
        if block_id not in self._evidence.unreadable_ids:
            for source in self._evidence.sources:
                samples = source.samples(block_id, setup_id, dtype)
                if len(samples):
                    by_source.append(samples)
        return by_source or [RecoveredSamples(np.zeros(0, np.int64), np.zeros(0, dtype), np.zeros(0, np.int64))]

    def _rebuild_block(self, block_id: int) -> Block | None:
        """Return an empty block in place of one whose row is lost, or None if too little is known of it.

        The totals at its start must be known, the clock must not have stepped, and its samples must show their setup.
        """
        previous = self._previous
        start_ms = self._evidence.lost_starts_ms[block_id]
        opening = None if previous else self._find_opening(start_ms)
        following = next(self._store.blocks(self._point, block_id), None)
        if opening and opening.time_ms < start_ms:  # blocks before it are lost too
            return None
        if previous and (previous.slew_factor > 1 or start_ms <= previous.end_ms):  # the clock had gone back
            return None

        # Its steady time is known only if that keeps the same distance from UTC before it and after it.
        steady_minus_utc_ms = previous.steady_end_ms - previous.end_ms if previous else 0
        max_span_ms = HOUR_MS
        if following:
            has_clock_stepped = following.steady_ms - following.start_ms != steady_minus_utc_ms
            if has_clock_stepped or following.slew_factor > 1:
                return None
            max_span_ms = min(HOUR_MS, following.start_ms - start_ms)

        setup_id = self._infer_setup_id(block_id, max_span_ms)
        if setup_id is None:
            return None
        return self._empty_block(block_id, setup_id, steady_minus_utc_ms, opening)

    def _infer_setup_id(self, block_id: int, max_span_ms: int) -> int | None:
        """Return the id of the setup that a block's samples were recorded with.

        Return None if that cannot be told, or if the samples span more time than the block can have had.
        """
        setup_ids = self._evidence.setup_ids
        previous_setup_id = self._previous.setup_id if self._previous else None
        likeliest_first = sorted(setup_ids, key=lambda setup_id: setup_id != previous_setup_id)
        for setup_id in likeliest_first:
            samples = self._samples_by_source(block_id, setup_id)[0]
            # Samples without checksums fit any setup with records of their size, so there must be no other candidate.
            is_newest_and_in_force = setup_id == previous_setup_id and setup_id == max(setup_ids)
            is_certain = samples.has_checksums or len(setup_ids) == 1 or is_newest_and_in_force
            if len(samples) and is_certain:
                return setup_id if samples.offsets_ms[-1] < max_span_ms else None
        return None

    def _empty_block(
        self, block_id: int, setup_id: int, steady_minus_utc_ms: int, opening: TimedTotals | None
    ) -> Block:
        """Return a block that ends just before its first sample, so that `_extend_block` adds them all."""
        previous = self._previous
        start_ms = self._evidence.lost_starts_ms[block_id]
        state = self._start_state(opening)
        interval_ms = 1000 * self._store.setups[setup_id].settings.interval_s
        if previous:
            off_schedule_ms = abs(start_ms - previous.end_ms - interval_ms)
            restart = off_schedule_ms > min(interval_ms / 2, _MAX_POLL_JITTER_MS)
            latest_values: LatestValues = {**previous.latest_values, "reached_ms": previous.reached_ms}
        else:
            restart = True
            latest_values = LatestValues(sample=None, flags=[], reached_ms=-1)
        return Block(
            id=block_id,
            point=self._point,
            setup_id=setup_id,
            start_ms=start_ms,
            steady_ms=start_ms + steady_minus_utc_ms,
            restart=restart,
            provisional=bool(previous and previous.provisional),
            pruned=False,
            doubtful=bool(previous and previous.doubtful),
            slew_factor=1,
            end_ms=start_ms,
            settled_ms=previous.settled_ms if previous else start_ms,
            span_ms=-1,
            clock_ms=start_ms - 1,
            sample_count=0,
            totals=state.totals,
            latest_values=latest_values,
            opening=opening,
            state=state,
        )

    def _repair_block(self, block: Block, may_grow: bool) -> None:
        """Save a block with its samples and its checkpoint.

        `may_grow` is for a block whose row may know fewer samples than there are: a rebuilt one, or the last.
        """
        is_state_exact = block.state is not None
        if not block.pruned:
            start = self._start_state(block.opening)
            block, samples = self._merge_samples(block, start)
            if may_grow:
                block, samples = self._extend_block(block, start, samples)
            block, is_whole = self._store_samples(block, start, samples[samples.offsets_ms <= block.span_ms])
            is_state_exact = is_state_exact or is_whole
        self._store.save_block(block)
        self._previous = block
        self._is_previous_state_exact = is_state_exact

    def _merge_samples(self, block: Block, start: State) -> tuple[Block, RecoveredSamples]:
        """Merge the block's samples from all sources that number them alike.

        A backup numbers them differently if an earlier salvage has left holes in the block. It is then used only if it
        fills all of those, and the block is returned without them.
        """
        first, *others = self._samples_by_source(block.id, block.setup_id)
        numbered_alike = union = first
        for samples in others:
            if numbered_alike.has_same_indexes(samples):
                numbered_alike = numbered_alike.merged_with(samples)
            union = union.merged_with(samples)
        union = union[union.offsets_ms <= block.span_ms]

        has_gained_samples = len(union) > min(len(numbered_alike), block.sample_count)
        is_complete = len(union) == block.cumulative_count - start.totals.count
        if has_gained_samples and is_complete:
            without_holes = tuple(
                discontinuity for discontinuity in block.discontinuities if not _lost_count(discontinuity)
            )
            whole_block = replace(block, discontinuities=without_holes, sample_count=len(union))
            union = replace(union, indexes=np.arange(len(union)))
            if union.reproduces_totals(self._store.setups, whole_block, start):
                return whole_block, union
        return block, numbered_alike

    def _extend_block(self, block: Block, start: State, samples: RecoveredSamples) -> tuple[Block, RecoveredSamples]:
        """Extend the block by any samples beyond the end that its row knows, as when the row is the snapshot's.

        No stored totals cover those samples. So the energy of any that are missing among them is lost, and they become
        an ordinary gap.
        """
        within = samples[samples.offsets_ms <= block.span_ms]
        beyond = samples[samples.offsets_ms > block.span_ms]
        if not len(beyond) or block.is_edited:
            return block, samples
        is_rebuilt = block.span_ms < 0
        if not beyond.has_checksums and not is_rebuilt:  # without a checksum, such an offset may itself be the damage
            return block, samples

        setups = self._store.setups
        state = within.end_state(setups, block, start)
        segment = beyond.as_segment(setups, block)
        times_ms = [block.end_ms, *segment.time_ms.tolist()]
        follows_hole = np.diff(beyond.indexes, prepend=block.sample_count - 1) > 1
        for index in np.flatnonzero(follows_hole):
            self._report_loss(times_ms[index], times_ms[index + 1])

        span_ms = int(beyond.offsets_ms[-1])
        clock_ms = block.clock_ms + span_ms - block.span_ms
        extended = block.extended(segment.time_ms, segment.compute(state), span_ms, clock_ms)
        renumbered = np.concatenate((within.indexes, block.sample_count + np.arange(len(beyond))))
        return extended, replace(samples, indexes=renumbered)

    def _store_samples(self, block: Block, start: State, recovered: RecoveredSamples) -> tuple[Block, bool]:
        """Store the block's samples, and make a replay of them give its totals.

        Return the block with its end state, and whether it is whole, so that this took no new discontinuity.
        """
        store = self._store
        rebuilt_since_ms = self._rebuilt_since_ms
        is_start_exact = self._is_previous_state_exact and rebuilt_since_ms is None
        # Three counts are compared: what the totals have gained since the previous block, less the holes that are
        # known already; what the block itself had; and what is left of that.
        expected_count = block.cumulative_count - start.totals.count - sum(map(_lost_count, block.discontinuities))
        samples, original_count, are_unaltered = recovered.match_to_block(store.setups, block, start, expected_count)
        block = replace(block, sample_count=len(samples))
        store.samples.replace(block, samples.offsets_ms, samples.records)
        follows_previous = original_count == expected_count
        has_all_samples = are_unaltered and follows_previous and len(samples) == original_count
        if has_all_samples and (is_start_exact or samples.reproduces_totals(store.setups, block, start)):
            return replace(block, state=samples.end_state(store.setups, block, start)), True

        if rebuilt_since_ms is not None and (has_all_samples or self._has_guessed_downtime()):
            # This block's totals contradict those of the rebuilt blocks, or cannot confirm a guess in them.
            self._report_loss(rebuilt_since_ms - 1, block.start_ms, is_blind=True)
        if self._previous and not self._is_previous_state_exact and len(samples) and follows_previous:
            self._losses.append(loss_event(block.point, self._previous.end_ms, block.end_ms)._replace(text=_STATE_LOST))
        # Too few expected samples mean lost blocks too, unless the count before was only that of rebuilt blocks.
        has_lost_blocks = expected_count > original_count or (
            expected_count < original_count and rebuilt_since_ms is None
        )
        return self._bridge_holes(block, start, samples, original_count, has_lost_blocks, is_start_exact), False

    def _bridge_holes(
        self,
        block: Block,
        start: State,
        samples: RecoveredSamples,
        original_count: int,
        has_lost_blocks: bool,
        is_start_exact: bool,
    ) -> Block:
        """Return the block with a discontinuity at each hole. `has_lost_blocks` says that some are lost before it."""
        since_ms = self._previous.end_ms if self._previous else (block.opening or block.settled_totals).time_ms
        bridger = HoleBridger(self._store, block, start, min(since_ms, block.start_ms), has_lost_blocks)
        block = bridger.bridge(samples, original_count, is_start_exact)
        self._losses += bridger.losses
        has_lost_its_beginning = has_lost_blocks and not self._previous and not block.opening
        if not has_lost_its_beginning:
            return block
        # Nothing tells when the earlier energy was used, so the point's totals open with it.
        first = block.discontinuities[0]
        opening = TimedTotals(first.known_totals[-1].time_ms, first.state.totals)
        return replace(block, opening=opening).with_discontinuity(
            Discontinuity(first.offset_ms, first.state, (opening,), Totals())
        )


def _lost_count(discontinuity: Discontinuity) -> int:
    """Return how many samples were lost at a discontinuity, which is 0 unless it is a hole."""
    return discontinuity.unsampled_totals.count if discontinuity.unsampled_totals else 0


def _merge_adjacent(losses: list[JournalEvent]) -> list[JournalEvent]:
    """Merge the losses that adjoin, so that a hole which runs from one block into the next is one loss."""
    merged: list[JournalEvent] = []
    for event in losses:
        if merged and merged[-1].text == event.text and merged[-1].end_ms == event.start_ms:
            merged[-1] = event._replace(start_ms=merged[-1].start_ms)
        else:
            merged.append(event)
    return merged

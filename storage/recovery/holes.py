"""Bridging the holes that lost samples leave in a block.

A block's totals have a checksum of their own. So where samples are lost, their energy is not: a discontinuity at the
hole carries the difference, and the samples after it replay to the totals that they had.
"""

from dataclasses import replace
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from ...models import State, Totals
from ..store import Block, Discontinuity, JournalEvent, RecoveredSamples, Segment, Store, TimedTotals

_SAMPLES_LOST = "the raw samples between these times were damaged and are gone; their energy stays in the totals"
_BLOCKS_LOST = (
    "the raw samples between these times are gone, with any hours and days that were damaged; the totals go on"
)


def loss_event(point: str, start_ms: int, end_ms: int, is_blind: bool = False) -> JournalEvent:
    """Return the event for a hole, from the last intact sample before it to the first after it.

    `is_blind` says that whole blocks are gone, so that nothing is known of when the energy was used.
    """
    return JournalEvent(
        "damaged", point, start_ms, end_ms, end_ms, _BLOCKS_LOST if is_blind else _SAMPLES_LOST, is_blind
    )


class _PendingHole(NamedTuple):
    """A hole whose share of the missing totals is not known yet."""

    start_ms: int
    discontinuity: Discontinuity  # as if the hole had added nothing; its one `TimedTotals` is at the hole's end


class HoleBridger:
    """The work of putting a discontinuity at each hole of one block.

    The true totals are known at certain *anchors*: the discontinuities that the block has already, and its end. The
    samples that are left are computed in order, as if the holes added nothing. At each anchor, what they fall short by
    is shared out among the holes since the anchor before, in proportion to their lengths.
    """

    def __init__(self, store: Store, block: Block, start: State, since_ms: int, has_lost_blocks: bool) -> None:
        """`start` is the state at `since_ms`. With `has_lost_blocks`, whole blocks are lost from then to this one."""
        self.losses: list[JournalEvent] = []
        self._store = store
        self._block = block  # it gains the new discontinuities
        self._has_lost_blocks = has_lost_blocks
        self._start_totals = start.totals
        self._anchors = block.discontinuities
        self._pending: list[_PendingHole] = []
        # How far the computation has come: its state, and the time and offset of its last sample.
        self._state = start
        self._last_ms = since_ms
        self._last_offset_ms = -1

    def bridge(self, samples: RecoveredSamples, original_count: int, is_start_exact: bool) -> Block:
        """Return the block with its new discontinuities and its end state, and add each hole to `losses`.

        `samples` are what is left of `original_count`. Without `is_start_exact`, the state that the block starts from
        is in doubt. Its start is then treated as a hole, though no loss is reported.
        """
        block = self._block
        follows_hole = np.diff(samples.indexes, prepend=-1) > 1
        edge_offsets_ms = [*(anchor.offset_ms for anchor in block.discontinuities), *block.corrections]
        edge_indexes = np.searchsorted(samples.offsets_ms, edge_offsets_ms)
        bounds = sorted({0, len(samples), *np.flatnonzero(follows_hole).tolist(), *edge_indexes.tolist()})
        for start, stop in pairwise(bounds):
            segment = samples[start:stop].as_segment(self._store.setups, block)
            is_first = start == 0
            follows_lost_blocks = is_first and self._has_lost_blocks
            follows_loss = bool(follows_hole[start]) or follows_lost_blocks
            if follows_loss:
                self.losses.append(loss_event(block.point, self._last_ms, int(segment.time_ms[0]), follows_lost_blocks))
            has_doubtful_start = is_first and not is_start_exact
            self._compute_segment(segment, is_after_hole=follows_loss or has_doubtful_start)

        ends_in_hole = self._ends_in_new_hole(samples, original_count)
        if ends_in_hole and (original_count or self._has_lost_blocks):
            is_blind = self._has_lost_blocks and not len(samples)
            self.losses.append(loss_event(block.point, self._last_ms, block.end_ms, is_blind))
        return self._finish_block(ends_in_hole)

    def _ends_in_new_hole(self, samples: RecoveredSamples, original_count: int) -> bool:
        """Tell whether the block's last samples are missing, beyond what an earlier salvage has accounted for."""
        if not len(samples):
            return True
        if self._last_offset_ms >= self._block.span_ms:
            return False
        has_lost_more = bool(samples.indexes[-1] < original_count - 1)
        return has_lost_more or not self._block.end_discontinuity

    def _compute_segment(self, segment: Segment, is_after_hole: bool) -> None:
        """Advance over any anchors and any hole before a segment, and then over the segment."""
        offset_ms = segment.offset_ms
        anchor_offset_ms = self._pass_anchors(offset_ms, is_after_hole)
        if is_after_hole and anchor_offset_ms != offset_ms:  # otherwise that anchor has taken up the hole
            self._state = self._state.cut_off(int(segment.steady_ms[0]) / 1000)
            start_ms = self._last_ms if anchor_offset_ms is None else self._time_ms(anchor_offset_ms)
            hole_end = TimedTotals(int(segment.time_ms[0]), self._state.totals)
            self._pending.append(_PendingHole(start_ms, Discontinuity(offset_ms, self._state, (hole_end,))))
        self._state = segment.compute(self._state).state
        self._last_ms = int(segment.time_ms[-1])
        self._last_offset_ms = segment.end.offset_ms

    def _finish_block(self, ends_in_hole: bool) -> Block:
        """Make the block's end an anchor with its stored totals, advance to that, and return the block."""
        block = self._block
        end_anchor = block.end_discontinuity
        if end_anchor is None:
            reached = self._state.cut_off(block.steady_end_ms / 1000) if ends_in_hole else self._state
            end_anchor = Discontinuity(block.span_ms + 1, block.state or reached.with_totals(block.totals))
            self._block = block.with_discontinuity(end_anchor)
            self._anchors = (*self._anchors, end_anchor)
        self._pass_anchors(end_anchor.offset_ms, ends_in_hole)
        return replace(self._block, state=block.state or end_anchor.state.with_totals(block.totals))

    def _time_ms(self, offset_ms: int) -> int:
        """Return the time at an offset, and the block's end for one beyond that."""
        return min(self._block.start_ms + offset_ms // self._block.slew_factor, self._block.end_ms)

    def _pass_anchors(self, until_offset_ms: int, is_in_hole: bool) -> int | None:
        """Advance over each anchor after the last sample and up to an offset. Return the last one's offset, if any.

        `is_in_hole` says that the samples of this time are lost.
        """
        last_anchor_offset_ms = None
        from_ms = self._last_ms
        for anchor in self._anchors:
            if self._last_offset_ms < anchor.offset_ms <= until_offset_ms:
                self._share_out_shortfall(anchor, from_ms if is_in_hole else None)
                self._state = anchor.state
                last_anchor_offset_ms = anchor.offset_ms
                from_ms = self._time_ms(anchor.offset_ms)
        return last_anchor_offset_ms

    def _share_out_shortfall(self, anchor: Discontinuity, last_hole_start_ms: int | None) -> None:
        """Share out among the pending holes, by their lengths, what the computed totals lack at an anchor.

        With `last_hole_start_ms`, one more hole reaches from then up to the anchor, which takes that hole's share.
        """
        anchor_ms = self._time_ms(anchor.offset_ms)
        anchor_gain = anchor.unsampled_totals or Totals()
        true_totals = anchor.state.totals - anchor_gain  # just before the anchor
        shortfall = true_totals - self._state.totals
        lengths_ms = [max(hole.discontinuity.known_totals[0].time_ms - hole.start_ms, 1) for hole in self._pending]
        total_length_ms = sum(lengths_ms)
        if last_hole_start_ms is not None:
            total_length_ms += max(anchor_ms - last_hole_start_ms, 1)

        # A hole's state is raised by the shares of all holes so far. Its own share is what it adds to those.
        shared_before = Totals()
        for hole, length_so_far_ms in zip(self._pending, accumulate(lengths_ms), strict=True):
            shared_so_far = Totals().toward(shortfall, length_so_far_ms / total_length_ms)
            raised = hole.discontinuity.plus(shared_so_far)
            known = self._known_totals_in_hole(hole.start_ms, raised.known_totals[0])
            self._block = self._block.with_discontinuity(
                raised._replace(known_totals=known, unsampled_totals=shared_so_far - shared_before)
            )
            shared_before = shared_so_far
        self._pending = []

        if last_hole_start_ms is not None:
            # The new hole ends where the anchor's own knowledge of the totals begins.
            end_ms = min(anchor_ms, anchor.known_totals[0].time_ms) if anchor.known_totals else anchor_ms
            hole_end = TimedTotals(max(end_ms, last_hole_start_ms), true_totals)
            known = self._known_totals_in_hole(last_hole_start_ms, hole_end) + anchor.known_totals
            gain = shortfall - shared_before + anchor_gain
            self._block = self._block.with_discontinuity(anchor._replace(known_totals=known, unsampled_totals=gain))

    def _known_totals_in_hole(self, start_ms: int, end: TimedTotals) -> tuple[TimedTotals, ...]:
        """Return the running totals that are known at times within a hole, followed by those at its end.

        They are known at the end of any downtime before the block, and at the edges of closed periods.
        """
        block = self._block
        totals_by_time: dict[int, Totals] = {}
        if block.restart and not self._has_lost_blocks:
            previous = self._store.previous_block(block)
            if previous:
                downtime = Totals(missing_s=(block.steady_ms - previous.steady_end_ms) / 1000)
                totals_by_time[block.start_ms] = self._start_totals + downtime
        # After a clock has gone back, the running totals of periods cannot be matched with those of blocks.
        if len(self._store.monotonic_runs(block.point)) == 1:
            for period in self._store.periods.between(block.point, start_ms, end.time_ms):
                totals_by_time[period.start_ms] = period.running_totals - period.totals
                totals_by_time[period.end_ms] = period.running_totals
        times_ms = [time_ms for time_ms in sorted(totals_by_time) if start_ms < time_ms < end.time_ms]
        return (*(TimedTotals(time_ms, totals_by_time[time_ms]) for time_ms in times_ms), end)

"""Closing the holes that lost samples leave in a block.

A block's totals have a checksum of their own. So where samples are lost, their energy is not: a seam at the hole
carries the difference, and the samples after it replay to the totals that they had.
"""

from dataclasses import replace
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from ...models import State, Totals
from ...models.integration.energy import Edge
from ...models.integration.estimate import Counter
from ..store import Block, Joint, LooseSamples, Mark, Seam, Store, Stretch, periods_between, stretch_of


class Loss(NamedTuple):
    start_ms: int  # the last sound sample before it, and the first after
    end_ms: int
    is_blind: bool = False  # whole blocks are gone


def loose_stretch(store: Store, block: Block, samples: LooseSamples) -> Stretch:
    records = np.frombuffer(b"".join(samples.records), store.setup(block.setup).record_type)
    return stretch_of(store, block, samples.offsets_ms, records)


class _Hole(NamedTuple):
    offset_ms: int  # of the sample after it
    start_ms: int
    end_ms: int
    state: State  # to resume from, were nothing lost


class Sewing:
    """Puts a seam at each hole of one block. Seams that it has already are anchors, like its end."""

    def __init__(
        self, store: Store, block: Block, start: State, since_ms: int, is_blind: bool, losses: list[Loss]
    ) -> None:
        """`start` is the state at `since_ms`. With `is_blind`, whole blocks are lost between then and this one."""
        self._since_ms, self._is_blind = since_ms, is_blind
        self._store, self._block, self._losses = store, block, losses
        self._state, self._before = start, start.totals
        self._holes: list[_Hole] = []

    def run(self, samples: LooseSamples, rows: int, is_firm: bool) -> Block:
        """Without `is_firm`, the totals that the block starts from are in doubt."""
        block, numbers, offsets_ms = self._block, samples.numbers, samples.offsets_ms
        assert numbers is not None
        is_blind = self._is_blind
        follows_hole = np.diff(numbers, prepend=-1) > 1
        at_seams = np.searchsorted(offsets_ms, [seam.offset_ms for seam in block.seams])
        cuts = sorted({0, len(numbers), *np.flatnonzero(follows_hole).tolist(), *at_seams.tolist()})
        last_offset_ms, last_ms = -1, self._since_ms
        for start, stop in pairwise(cuts):
            stretch, offset_ms = loose_stretch(self._store, block, samples[start:stop]), int(offsets_ms[start])
            is_hole = bool(follows_hole[start]) or (not start and (is_blind or not is_firm))
            if follows_hole[start] or (not start and is_blind):
                self._losses.append(Loss(last_ms, int(stretch.time_ms[0]), is_blind and not start))
            anchor_ms = self._anchors(block, last_offset_ms, offset_ms, last_ms if is_hole else None)
            if is_hole and anchor_ms != offset_ms:
                self._cut(offset_ms, last_ms if anchor_ms is None else self._time_ms(anchor_ms), stretch)
            self._state = stretch.compute(self._state).state
            last_offset_ms, last_ms = int(offsets_ms[stop - 1]), int(stretch.time_ms[-1])

        is_hole = (
            not len(numbers)
            or (last_offset_ms < block.span_ms and numbers[-1] < rows - 1)
            or (last_offset_ms < block.span_ms and not any(seam.offset_ms > block.span_ms for seam in block.seams))
        )
        if is_hole and (rows or is_blind):
            self._losses.append(Loss(last_ms, block.end_ms, is_blind and not len(numbers)))
        if not any(seam.offset_ms > block.span_ms and seam.joint for seam in block.seams):
            block = self._block = self._block.with_seam(Seam(block.span_ms + 1, None, Joint(block.state)))
        self._anchors(block, last_offset_ms, 2**62, last_ms if is_hole else None)
        return self._block

    def _time_ms(self, offset_ms: int) -> int:
        return min(self._block.start_ms + offset_ms // self._block.slowness, self._block.end_ms)

    def _cut(self, offset_ms: int, start_ms: int, following: Stretch) -> None:
        state = self._state.interrupted()
        edge = Edge(time_s=float(following.steady_ms[0]) / 1000, missing_s=state.totals.missing_s)
        self._state = replace(state, edge=edge, counter=Counter(device=state.counter.device))
        self._holes.append(_Hole(offset_ms, start_ms, int(following.time_ms[0]), self._state))

    def _anchors(self, block: Block, after_ms: int, until_ms: int, hole_from_ms: int | None) -> int | None:
        """Settle up at each joint between two offsets. Returns the last one's offset."""
        last_ms = None
        for seam in block.seams:
            if seam.joint and after_ms < seam.offset_ms <= until_ms:
                self._settle(seam, seam.joint, hole_from_ms)
                self._state, last_ms = seam.joint.state, seam.offset_ms
                hole_from_ms = hole_from_ms and self._time_ms(seam.offset_ms)
        return last_ms

    def _settle(self, anchor: Seam, joint: Joint, hole_from_ms: int | None) -> None:
        """Share out what the samples do not account for among the holes, by their length."""
        reached, anchor_ms = joint.state.totals - (joint.unsampled or Totals()), self._time_ms(anchor.offset_ms)
        lacking, given = reached - self._state.totals, Totals()
        lengths_ms = [max(hole.end_ms - hole.start_ms, 1) for hole in self._holes]
        whole_ms = sum(lengths_ms) + (0 if hole_from_ms is None else max(anchor_ms - hole_from_ms, 1))
        for hole, so_far_ms in zip(self._holes, accumulate(lengths_ms), strict=True):
            so_far = Totals().toward(lacking, so_far_ms / whole_ms)
            state = hole.state.plus(so_far)
            marks = self._marks(hole.start_ms, Mark(hole.end_ms, state.totals))
            setup = next((seam.setup for seam in self._block.seams if seam.offset_ms == hole.offset_ms), None)
            self._block = self._block.with_seam(Seam(hole.offset_ms, setup, Joint(state, marks, so_far - given)))
            given = so_far
        if hole_from_ms is not None:
            end_ms = min([anchor_ms, *(mark.time_ms for mark in joint.marks[:1])])
            marks = self._marks(hole_from_ms, Mark(max(end_ms, hole_from_ms), reached))
            joint = Joint(joint.state, marks + joint.marks, lacking - given + (joint.unsampled or Totals()))
            self._block = self._block.with_seam(anchor._replace(joint=joint))
        self._holes = []

    def _marks(self, start_ms: int, end: Mark) -> tuple[Mark, ...]:
        """What is known of the totals within a hole: the edges of closed periods, and the downtime before the block."""
        block, known = self._block, {}
        if block.restart and not self._is_blind and (before := self._store.before(block)):
            known[block.start_ms] = self._before + Totals(missing_s=(block.steady_ms - before.steady_end_ms) / 1000)
        if len(self._store.passes(block.point)) == 1:
            for one in periods_between(self._store, block.point, start_ms, end.time_ms):
                known |= {one.start_ms: one.at_end - one.totals, one.end_ms: one.at_end}
        return (*(Mark(at_ms, known[at_ms]) for at_ms in sorted(known) if start_ms < at_ms < end.time_ms), end)

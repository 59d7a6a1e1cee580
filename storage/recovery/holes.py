"""Closing the holes that lost samples leave in a block.

A block's totals have a checksum of their own. So where samples are lost, their energy is not: a break at the hole
carries the difference, and the samples after it replay to the totals that they had.
"""

from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np

from ...models import State, Totals
from ..store import Block, Break, Event, LooseSamples, Mark, Store, Stretch

_SAMPLES_LOST = "the raw samples between these times were damaged and are gone; their energy stays in the totals"
_BLOCKS_LOST = (
    "the raw samples between these times are gone, with any hours and days that were damaged; the totals go on"
)


def loss(point: str, start_ms: int, end_ms: int, is_blind: bool = False) -> Event:
    """From the last sound sample to the first after it. It is blind if whole blocks are gone."""
    return Event("damaged", point, start_ms, end_ms, end_ms, _BLOCKS_LOST if is_blind else _SAMPLES_LOST, is_blind)


class Holes:
    """Puts a break at each hole of one block.

    The totals are known at the breaks that it has already, and at its end. What the samples up to there do not
    account for is shared out among the holes on the way.
    """

    def __init__(self, store: Store, block: Block, start: State, since_ms: int, is_blind: bool) -> None:
        """`start` is the state at `since_ms`. With `is_blind`, whole blocks are lost between then and this one."""
        self.losses: list[Event] = []
        self._store, self._block, self._is_blind = store, block, is_blind
        self._known = block.breaks
        self._state, self._before = start, start.totals
        self._last_ms, self._last_offset_ms = since_ms, -1  # of the last sample so far
        self._open: list[tuple[int, Break]] = []  # holes that still lack their share, each with the time it began

    def closed(self, samples: LooseSamples, rows: int, is_firm: bool) -> Block:
        """The block had `rows` samples. Without `is_firm`, the state that it starts from is in doubt."""
        block = self._block
        follows_hole = np.diff(samples.numbers, prepend=-1) > 1
        edges = np.searchsorted(samples.offsets_ms, [*(one.offset_ms for one in block.breaks), *block.corrections])
        for start, stop in pairwise(sorted({0, len(samples), *np.flatnonzero(follows_hole).tolist(), *edges.tolist()})):
            stretch = samples[start:stop].stretch(self._store.setups, block)
            is_blind = self._is_blind and not start
            if follows_hole[start] or is_blind:
                self.losses.append(loss(block.point, self._last_ms, int(stretch.time_ms[0]), is_blind))
            self._take(stretch, is_after_hole=bool(follows_hole[start]) or is_blind or not (start or is_firm))

        is_cut_short = not len(samples)
        if len(samples) and self._last_offset_ms < block.span_ms:
            is_cut_short = samples.numbers[-1] < rows - 1 or not block.break_at(block.span_ms + 1)
        if is_cut_short and (rows or self._is_blind):
            self.losses.append(loss(block.point, self._last_ms, block.end_ms, self._is_blind and not len(samples)))
        return self._ended(bool(is_cut_short))

    def _take(self, stretch: Stretch, is_after_hole: bool) -> None:
        offset_ms, first_ms = stretch.offset_ms, int(stretch.time_ms[0])
        passed = self._pass_known(offset_ms, is_after_hole)
        if is_after_hole and passed != offset_ms:
            self._state = self._state.cut_off(int(stretch.steady_ms[0]) / 1000)
            hole = Break(offset_ms, self._state, (Mark(first_ms, self._state.totals),))
            self._open.append((self._last_ms if passed is None else self._time_ms(passed), hole))
        self._state = stretch.compute(self._state).state
        self._last_ms, self._last_offset_ms = int(stretch.time_ms[-1]), stretch.end.offset_ms

    def _ended(self, is_cut_short: bool) -> Block:
        block = self._block
        if (last := block.break_at(block.span_ms + 1)) is None:
            reached = self._state.cut_off(block.steady_end_ms / 1000) if is_cut_short else self._state
            last = Break(block.span_ms + 1, block.state or reached.with_totals(block.totals))
            self._block, self._known = block.with_break(last), (*self._known, last)
        self._pass_known(last.offset_ms, is_cut_short)
        return replace(self._block, state=block.state or last.state.with_totals(block.totals))

    def _time_ms(self, offset_ms: int) -> int:
        return min(self._block.start_ms + offset_ms // self._block.slowness, self._block.end_ms)

    def _pass_known(self, until_ms: int, is_in_hole: bool) -> int | None:
        """Settle up at each known break from the last sample up to this offset. Returns the last one's offset."""
        passed, from_ms = None, self._last_ms
        for known in self._known:
            if self._last_offset_ms < known.offset_ms <= until_ms:
                self._settle(known, from_ms if is_in_hole else None)
                self._state, passed, from_ms = known.state, known.offset_ms, self._time_ms(known.offset_ms)
        return passed

    def _settle(self, known: Break, hole_from_ms: int | None) -> None:
        """Each hole's share goes by its length. The last hole may reach up to the known break itself."""
        reached, known_ms = known.state.totals - (known.unsampled or Totals()), self._time_ms(known.offset_ms)
        lacking, given = reached - self._state.totals, Totals()
        lengths_ms = [max(hole.marks[0].time_ms - from_ms, 1) for from_ms, hole in self._open]
        whole_ms = sum(lengths_ms) + (0 if hole_from_ms is None else max(known_ms - hole_from_ms, 1))
        for (from_ms, hole), so_far_ms in zip(self._open, accumulate(lengths_ms), strict=True):
            so_far = Totals().toward(lacking, so_far_ms / whole_ms)
            moved = hole.plus(so_far)
            marks = self._marks(from_ms, moved.marks[0])
            self._block = self._block.with_break(moved._replace(marks=marks, unsampled=so_far - given))
            given = so_far
        if hole_from_ms is not None:
            end_ms = min([known_ms, *(mark.time_ms for mark in known.marks[:1])])
            marks = self._marks(hole_from_ms, Mark(max(end_ms, hole_from_ms), reached)) + known.marks
            unsampled = lacking - given + (known.unsampled or Totals())
            self._block = self._block.with_break(known._replace(marks=marks, unsampled=unsampled))
        self._open = []

    def _marks(self, start_ms: int, end: Mark) -> tuple[Mark, ...]:
        """What is known of the totals within a hole: the edges of closed periods, and the downtime before the block."""
        block, known = self._block, {}
        if block.restart and not self._is_blind and (before := self._store.before(block)):
            known[block.start_ms] = self._before + Totals(missing_s=(block.steady_ms - before.steady_end_ms) / 1000)
        if len(self._store.passes(block.point)) == 1:
            for one in self._store.periods.between(block.point, start_ms, end.time_ms):
                known |= {one.start_ms: one.at_end - one.totals, one.end_ms: one.at_end}
        return (*(Mark(at_ms, known[at_ms]) for at_ms in sorted(known) if start_ms < at_ms < end.time_ms), end)

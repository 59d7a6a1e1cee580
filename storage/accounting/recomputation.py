"""Running samples through the settings in force and through new ones, side by side, for a correction."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from ...common.errors import InputError
from ...config import Setup, iso
from ...models import Results, State, Totals
from ..store import Block, Break, Mark, Position, Stretch, state_before, walk
from .account import Account
from .mark_finder import MarkFinder

NEW_SETUP = -1  # it has no id until it is stored


@dataclass(frozen=True)
class Rework:
    """A correction within one pass."""

    blocks: list[Block]  # as they were read
    reworked: list[Block]  # their corrections still name NEW_SETUP
    change: Totals  # of all that follows
    changes: dict[int, Totals]  # up to each edge of a period


def rework(
    account: Account, ids: range, setup: Setup, edges_ms: list[int], show: Callable[[float], None]
) -> Rework | None:
    """From the first of the edges to the last. None if the pass has no samples there."""
    store, (first, last) = account.store, account.ends(ids)
    # The block before lets the new settings come up to speed, and the one after settles the last step.
    begin = store.begun_by(first.point, edges_ms[0], ids) or first
    if (before := store.before(begin)) and before.id in ids and not before.pruned:
        begin = before
    if begin.pruned and (pruned := account.latest_pruned):
        begin = next(store.blocks(first.point, pruned.id + 1, last.id), last)
    before, state = store.before(begin), state_before(store, begin)
    start = before.mark if before and before.id in ids else Mark(begin.start_ms, state.totals)
    work, steps = _Reworking(setup, edges_ms, start, state), list[Stretch | Break]()
    for step in walk(store, first.point, Position(begin.id), last):
        if not isinstance(step, Block):
            steps.append(step)
            continue
        work.take(step, steps)
        steps = []
        show(min(max((step.end_ms - edges_ms[0]) / (edges_ms[-1] - edges_ms[0]), 0), 1))
        if work.is_done and step.end_ms >= edges_ms[-1]:
            break
    return work.fitted_in(has_before=edges_ms[0] > first.start_ms, has_after=edges_ms[-1] <= last.end_ms)


class _Run:
    """One computation through the samples, with its totals at the edges."""

    def __init__(self, edges_ms: list[int], start: Mark, state: State) -> None:
        self.finder, self.state = MarkFinder(edges_ms, start), state

    def cross(self, step: Break | None) -> None:
        if step:
            self.state = step.state
            self.finder.reach(*step.marks)

    def compute(self, stretch: Stretch) -> Results:
        self.finder.feed(stretch, results := stretch.compute(self.state))
        self.state = results.state
        return results


class _Reworking:
    def __init__(self, setup: Setup, edges_ms: list[int], start: Mark, state: State) -> None:
        self._blocks: list[Block] = []  # that have steps inside the correction
        self._reworked: list[Block] = []  # with only what lies inside, and the new run's totals
        self._setup, self._start_ms, self._end_ms = setup, edges_ms[0], edges_ms[-1]
        self._old, self._new = _Run(edges_ms, start, state), _Run(edges_ms, start, state)
        self._revised: dict[Setup, Setup] = {}
        self._entered: tuple[Totals, Totals] | None = None  # the totals of both runs before the first sample inside
        self._left = state, state  # their states after the last
        self._left_at_ms = 0  # the offset that follows it

    @property
    def is_done(self) -> bool:
        return self._old.finder.is_done and self._new.finder.is_done

    def take(self, block: Block, steps: list[Stretch | Break]) -> None:
        reworked = None
        for step, is_inside in self._cut_at_the_ends(block, steps):
            if is_inside:
                begun = replace(block, breaks=(), corrections={step.offset_ms: NEW_SETUP})
                reworked = self._take_inside(reworked or begun, step)
            elif isinstance(step, Break):
                self._old.cross(step)
                self._new.cross(step.revised(self._new.state))
            else:
                self._old.compute(step)
                self._new.compute(self._revise(step, is_needed=False))
        if reworked:
            self._blocks.append(block)
            settled_ms = (self._new.finder.latest or block.mark).time_ms
            self._reworked.append(replace(reworked.ending_in(self._left[1]), settled_ms=settled_ms))

    def _cut_at_the_ends(self, block: Block, steps: list[Stretch | Break]) -> Iterator[tuple[Stretch | Break, bool]]:
        """Each with whether it is inside. A break goes with the sample just after it, or else with the one before."""
        ends_ms, parts = [self._start_ms, self._end_ms], list[Stretch | Break]()
        for step in steps:
            parts += [step] if isinstance(step, Break) else step.cut_at(np.searchsorted(step.time_ms, ends_ms).tolist())
        time_ms = block.start_ms
        for part, following in zip_longest(parts, parts[1:]):
            if isinstance(own := following if isinstance(part, Break) else part, Stretch):
                time_ms = int(own.time_ms[0])
            yield part, self._start_ms <= time_ms < self._end_ms

    def _take_inside(self, block: Block, step: Stretch | Break) -> Block:
        if isinstance(step, Break):
            self._old.cross(step)
            self._new.cross(own := step.revised(self._new.state))
            block = block.with_break(own) if own else block
        if self._entered is None:
            self._entered = self._old.state.totals, self._new.state.totals
            block = block if block.breaks else block.with_break(Break(step.offset_ms, self._new.state))
        self._left_at_ms = step.offset_ms
        if isinstance(step, Stretch):
            self._old.compute(step)
            results = self._new.compute(self._revise(step, is_needed=True))
            block = replace(block, last=block.last_after(step.time_ms, results))
            self._left_at_ms = step.end.offset_ms + 1
        self._left = self._old.state, self._new.state
        return block

    def _revise(self, stretch: Stretch, is_needed: bool) -> Stretch:
        try:
            if stretch.setup not in self._revised:
                self._revised[stretch.setup] = self._setup.for_records_of(stretch.setup)
        except InputError as error:
            if is_needed:
                raise InputError(f"at {iso(int(stretch.time_ms[0]))}, {error}; give another --from or --to") from None
            return stretch
        return stretch.revised(self._revised[stretch.setup])

    def fitted_in(self, has_before: bool, has_after: bool) -> Rework | None:
        """The totals keep their value at the correction's start, and all that follows it keeps its differences."""
        if self._entered is None:
            return None
        olds, news = (run.finder.finish(run.state.totals) for run in (self._old, self._new))
        lift = (olds[0].totals - news[0].totals).with_counts_of(self._entered[0] - self._entered[1])
        changes = {one.time_ms: two.totals + lift - one.totals for one, two in zip(olds, news, strict=True)}
        changes = {at_ms: replace(one, invalid_samples=-one.samples) for at_ms, one in changes.items()}
        change = changes[self._end_ms].with_counts_of(self._left[1].totals + lift - self._left[0].totals)
        reworked = [block.plus(lift) for block in self._reworked]
        reworked[0] = _with_its_start(reworked[0], self._blocks[0], olds[0] if has_before else None)
        closing = Break(self._left_at_ms, self._left[0], (olds[-1],) if has_after else ())
        reworked[-1] = _with_its_end(reworked[-1], self._blocks[-1].plus(change), closing.plus(change))
        return Rework(self._blocks, reworked, change, changes)


def _with_its_start(reworked: Block, old: Block, start: Mark | None) -> Block:
    """The first block gets back what it had before the correction's start."""
    opening = reworked.breaks[0]
    if start:
        was = old.break_at(opening.offset_ms)
        earlier = [mark for mark in (was.marks if was else ()) if mark.time_ms < start.time_ms]
        later = [mark for mark in opening.marks if mark.time_ms > start.time_ms]
        opening = opening._replace(marks=(*earlier, start, *later))
    breaks = (*(one for one in old.breaks if one.offset_ms < opening.offset_ms), opening, *reworked.breaks[1:])
    corrections = {at_ms: setup for at_ms, setup in old.corrections.items() if at_ms < opening.offset_ms}
    return replace(reworked, breaks=breaks, corrections=corrections | reworked.corrections)


def _with_its_end(reworked: Block, old: Block, closing: Break) -> Block:
    """The last block gets back what it had after the correction's end. `old` has been moved by the change."""
    at_ms = closing.offset_ms
    if own := reworked.break_at(at_ms):
        closing = own.then(closing)
    elif following := old.break_at(at_ms):
        closing = closing.then(following)
    later = {offset_ms: setup for offset_ms, setup in old.corrections.items() if offset_ms > at_ms}
    return replace(
        old,
        breaks=(
            *(one for one in reworked.breaks if one.offset_ms < at_ms),
            closing,
            *(one for one in old.breaks if one.offset_ms > at_ms),
        ),
        corrections=reworked.corrections | {at_ms: old.setup_at(at_ms)} | later,
        last=reworked.last if at_ms > old.span_ms else old.last,
    )

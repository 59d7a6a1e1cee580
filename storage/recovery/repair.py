"""Making a point's salvaged blocks and samples fit together again."""

from dataclasses import dataclass, replace

import numpy as np

from ...config import HOUR_MS
from ...models import State, Totals
from ..store import Block, Break, Event, Latest, LooseSamples, Mark, Remains, Store, state_after
from .holes import Holes, loss

_STATE_LOST = (
    "a checkpoint was damaged. The samples and the totals stay, but single values of this time may differ a little"
)


@dataclass(frozen=True)
class Evidence:
    """What there is of one point, beside the rows of its blocks."""

    sources: list[Remains]
    traces: dict[int, int]  # the start of each block whose row is lost, as far as the index knows them
    setup_ids: list[int]
    unreadable: set[int]  # blocks whose setup is lost
    opening: Mark | None  # these two are from the spare file or from memory
    tail: Block | None

    def state(self, block: Block) -> State | None:
        if self.tail and self.tail.state and (self.tail.id, self.tail.totals) == (block.id, block.totals):
            return self.tail.state
        return next(filter(None, (source.checkpoint(block) for source in self.sources)), None)


def mend_point(store: Store, point: str, evidence: Evidence) -> list[Event]:
    """Gives each block its samples and its checkpoint. Returns what is lost."""
    return _Mending(store, point, evidence).run()


class _Mending:
    def __init__(self, store: Store, point: str, evidence: Evidence) -> None:
        self._store, self._point, self._evidence = store, point, evidence
        self._losses: list[Event] = []
        self._before: Block | None = None  # the last that is done
        self._is_state_sure = True  # that it ends in
        self._rebuilt_ms: int | None = None  # the start of the blocks just before, if their totals were worked out here
        self._dropped_ms: list[int] = []  # the starts of those that could not be rebuilt

    def run(self) -> list[Event]:
        store, traces = self._store, self._evidence.traces
        present, is_adjacent = [block.id for block in store.blocks(self._point)], True
        for block_id in sorted({*present, *traces}):
            if block_id not in traces:
                self._mend(self._present(block_id), may_grow=block_id == present[-1])
                self._rebuilt_ms, is_adjacent = None, True
            elif is_adjacent and (block := self._rebuilt(block_id)):
                rebuilt_ms, self._rebuilt_ms = self._rebuilt_ms or block.start_ms, None
                self._mend(block, may_grow=True)
                self._rebuilt_ms = rebuilt_ms
            else:
                self._dropped_ms.append(traces[block_id])
                is_adjacent = False
        self._note_lost_blocks()
        return _joined(self._losses)

    def _lose(self, start_ms: int, end_ms: int, is_blind: bool = False) -> None:
        self._losses.append(loss(self._point, start_ms, end_ms, is_blind))

    def _note_lost_blocks(self) -> None:
        store, last = self._store, self._before
        if last and self._rebuilt_ms is not None and self._has_guessed_downtime():
            self._lose(self._rebuilt_ms - 1, last.end_ms, is_blind=True)  # no later totals confirm the guess
        # Under a clock that has gone back, what is lost need not lie between its neighbours.
        told = self._losses[:]
        for start_ms in self._dropped_ms if store.latest_pruned(self._point) is None else ():
            if not any(one.start_ms <= start_ms <= one.end_ms for one in told):
                self._lose(start_ms, start_ms + HOUR_MS)
        if last and last.reached_ms > last.end_ms and not store.next_in_time(self._point, last.reached_ms):
            self._lose(last.end_ms, last.reached_ms)

    def _has_guessed_downtime(self) -> bool:
        block, since_ms = self._before, self._rebuilt_ms or 0
        while block and block.start_ms >= since_ms and not block.restart:
            block = self._store.before(block)
        return bool(block and block.start_ms >= since_ms and self._store.before(block))

    def _present(self, block_id: int) -> Block:
        block = next(self._store.blocks(self._point, block_id))
        if self._before is None and not block.opening:
            block = replace(block, opening=self._opening(block.start_ms))
        if (
            block.pruned
            and (following := next(self._store.blocks(self._point, block_id + 1), None))
            and following.pruned
        ):
            return block
        return replace(block, state=self._evidence.state(block))

    def _opening(self, first_ms: int) -> Mark | None:
        """How the books opened, if that was before the first block that is left, or with totals taken over."""
        known, periods = self._evidence.opening, self._store.periods
        closed = () if known else periods.of(self._point)
        if first := min(closed, key=lambda one: one.start_ms, default=None):
            is_earlier = first.end_ms <= first_ms or periods.latest(self._point, "hour", first_ms)
            known = Mark(first.start_ms if is_earlier else first_ms, first.at_end - first.totals)
        return known if known and (known.time_ms < first_ms or known.totals.heat_kwh > 1e-6) else None

    def _start(self, opening: Mark | None) -> State:
        if self._before:
            return state_after(self._store, self._before)
        return State().plus(opening.totals) if opening else State()

    def _found(self, block_id: int, setup_id: int) -> list[LooseSamples]:
        """The block's samples in each source that has any; or else none of them, once."""
        layout = self._store.setups[setup_id].record_type
        sources = [] if block_id in self._evidence.unreadable else self._evidence.sources
        found = [samples for source in sources if len(samples := source.samples(block_id, setup_id, layout))]
        return found or [LooseSamples(np.zeros(0, np.int64), np.zeros(0, layout), np.zeros(0, np.int64))]

    def _rebuilt(self, block_id: int) -> Block | None:
        """An empty block for one whose row is lost, if its samples show their setup and no clock has stepped."""
        before, start_ms = self._before, self._evidence.traces[block_id]
        opening = None if before else self._opening(start_ms)
        following = next(self._store.blocks(self._point, block_id), None)
        ahead_ms = before.steady_end_ms - before.end_ms if before else 0
        if (opening and opening.time_ms < start_ms) or (before and (before.slowness > 1 or start_ms <= before.end_ms)):
            return None
        if following and (following.steady_ms - following.start_ms != ahead_ms or following.slowness > 1):
            return None
        setup_id = self._setup_shown(block_id, min(HOUR_MS, following.start_ms - start_ms if following else HOUR_MS))
        return None if setup_id is None else self._empty(block_id, setup_id, ahead_ms, opening)

    def _setup_shown(self, block_id: int, longest_ms: int) -> int | None:
        """Samples without checksums do not show it, so for them it must be the only one that is likely."""
        setup_ids, last_id = self._evidence.setup_ids, self._before and self._before.setup
        for setup_id in sorted(setup_ids, key=lambda one: one != last_id):
            samples = self._found(block_id, setup_id)[0]
            if len(samples) and (samples.is_checked or len(setup_ids) == 1 or last_id == setup_id == max(setup_ids)):
                return setup_id if samples.offsets_ms[-1] < longest_ms else None
        return None

    def _empty(self, block_id: int, setup_id: int, ahead_ms: int, opening: Mark | None) -> Block:
        before, start_ms, state = self._before, self._evidence.traces[block_id], self._start(opening)
        interval_ms = 1000 * self._store.setups[setup_id].settings.interval_s
        nothing = Latest(sample=None, flags=[], reached_ms=-1)
        return Block(
            id=block_id,
            point=self._point,
            setup=setup_id,
            start_ms=start_ms,
            steady_ms=start_ms + ahead_ms,
            restart=not before or abs(start_ms - before.end_ms - interval_ms) > min(interval_ms / 2, 900),
            provisional=bool(before and before.provisional),
            pruned=False,
            doubtful=bool(before and before.doubtful),
            slowness=1,
            end_ms=start_ms,
            settled_ms=before.settled_ms if before else start_ms,
            span_ms=-1,
            clock_ms=start_ms - 1,
            rows=0,
            totals=state.totals,
            last={**before.last, "reached_ms": before.reached_ms} if before else nothing,
            opening=opening,
            state=state,
        )

    def _mend(self, block: Block, may_grow: bool) -> None:
        is_state_sure = block.state is not None
        if not block.pruned:
            start = self._start(block.opening)
            block, samples = self._best_samples(block, start)
            if may_grow:
                block, samples = self._grown(block, start, samples)
            block, is_whole = self._with_samples(block, start, samples[samples.offsets_ms <= block.span_ms])
            is_state_sure = is_state_sure or is_whole
        self._store.save(block)
        self._before, self._is_state_sure = block, is_state_sure

    def _best_samples(self, block: Block, start: State) -> tuple[Block, LooseSamples]:
        """From all sources. If a backup has just what an earlier salvage had lost, the block's holes go too."""
        agreeing, *others = self._found(block.id, block.setup)
        every = agreeing
        for other in others:
            agreeing = agreeing.with_those_of(other) if agreeing.is_numbered_like(other) else agreeing
            every = every.with_those_of(other)
        every = every[every.offsets_ms <= block.span_ms]
        if min(len(agreeing), block.rows) < len(every) == block.count - start.totals.count:
            breaks = tuple(one for one in block.breaks if not (one.unsampled and one.unsampled.count))
            whole, every = replace(block, breaks=breaks, rows=len(every)), replace(every, numbers=np.arange(len(every)))
            if every.give_its_totals(self._store.setups, whole, start):
                return whole, every
        return block, agreeing

    def _grown(self, block: Block, start: State, samples: LooseSamples) -> tuple[Block, LooseSamples]:
        """With the samples beyond what its row knows, as when the row is the spare file's. Holes there are gaps."""
        known, more = samples[samples.offsets_ms <= block.span_ms], samples[samples.offsets_ms > block.span_ms]
        if not len(more) or block.is_edited or (not more.is_checked and block.span_ms >= 0):
            return block, samples
        setups, span_ms = self._store.setups, int(more.offsets_ms[-1])
        state = known.end_state(setups, block, start)
        stretch = more.stretch(setups, block)
        times_ms = [block.end_ms, *stretch.time_ms.tolist()]
        for at in np.flatnonzero(np.diff(more.numbers, prepend=block.rows - 1) > 1):
            self._lose(times_ms[at], times_ms[at + 1])
        numbers = np.concatenate((known.numbers, block.rows + np.arange(len(more))))
        clock_ms = block.clock_ms + span_ms - block.span_ms
        return block.extended(stretch.time_ms, stretch.compute(state), span_ms, clock_ms), replace(
            samples, numbers=numbers
        )

    def _with_samples(self, block: Block, start: State, found: LooseSamples) -> tuple[Block, bool]:
        """Stores them. Also says whether the block is whole."""
        store, is_firm = self._store, self._is_state_sure and self._rebuilt_ms is None
        count = block.count - start.totals.count - sum(one.unsampled.count for one in block.breaks if one.unsampled)
        samples, rows, is_exact = found.placed(store.setups, block, start, count)
        block = replace(block, rows=len(samples))
        store.samples.replace(block, samples.offsets_ms, samples.records)
        is_whole = is_exact and len(samples) == rows == count
        if is_whole and (is_firm or samples.give_its_totals(store.setups, block, start)):
            return replace(block, state=samples.end_state(store.setups, block, start)), True

        if self._rebuilt_ms is not None and (is_whole or self._has_guessed_downtime()):
            self._lose(self._rebuilt_ms - 1, block.start_ms, is_blind=True)
        if self._before and not self._is_state_sure and len(samples) and rows == count:
            self._losses.append(loss(block.point, self._before.end_ms, block.end_ms)._replace(text=_STATE_LOST))
        has_lost_blocks = count > rows or (count < rows and self._rebuilt_ms is None)
        return self._with_holes_closed(block, start, samples, rows, has_lost_blocks, is_firm), False

    def _with_holes_closed(
        self, block: Block, start: State, samples: LooseSamples, rows: int, has_lost_blocks: bool, is_firm: bool
    ) -> Block:
        since_ms = self._before.end_ms if self._before else (block.opening or block.mark).time_ms
        holes = Holes(self._store, block, start, min(since_ms, block.start_ms), has_lost_blocks)
        block = holes.closed(samples, rows, is_firm)
        self._losses += holes.losses
        if self._before or block.opening or not has_lost_blocks:
            return block
        # Nothing tells when the earlier energy was used, so the books open with it.
        first = block.breaks[0]
        opening = Mark(first.marks[-1].time_ms, first.state.totals)
        return replace(block, opening=opening).with_break(Break(first.offset_ms, first.state, (opening,), Totals()))


def _joined(losses: list[Event]) -> list[Event]:
    """A hole that runs from one block into the next is one loss."""
    joined: list[Event] = []
    for one in losses:
        if joined and joined[-1].text == one.text and one.start_ms == joined[-1].end_ms:
            one = one._replace(start_ms=joined.pop().start_ms)
        joined.append(one)
    return joined

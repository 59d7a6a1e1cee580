"""Results derived again from stored raw samples. The forwarder, the periods and replay all read this way."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...models import Installation, Results, Samples, State, Totals
from ...models.meter import BATCH_SAMPLES
from ...models.spec import Ints
from ..site import Records, Setup
from .blocks import Block, Position
from .database import Store


@dataclass(frozen=True)
class Stretch:
    """Consecutive raw samples under one setup."""

    setup: Setup
    time_ms: Ints
    steady_ms: Ints  # the axis that energy is integrated on
    records: Records
    restart: bool  # downtime comes before it
    end: Position = Position()  # noqa: RUF009 (a tuple)

    @property
    def installation(self) -> Installation:
        return self.setup.installation

    @property
    def samples(self) -> Samples:
        return self.setup.samples(self.steady_ms / 1000, self.records)

    def compute(self, state: State) -> Results:
        return self.setup.meter.compute(self.samples, state.interrupted() if self.restart else state)


def stretches(
    store: Store, point: str, after: Position, size: int = BATCH_SAMPLES, until: Block | None = None, most: int = 2**62
) -> Iterator[Stretch]:
    """The raw samples that follow a position, `size` at a time and `most` in all.

    With `until`, it stops at the end that that block had when it was read, though the daemon goes on writing.
    """
    block = until if until and until.id == after.block else store.block(point, "id >= ? AND NOT pruned", after.block)
    while block and not (until and block.id > until.id):
        block = until if until and block.id == until.id else block
        after_ms = after.offset_ms if block.id == after.block else -1
        while after_ms < block.end.offset_ms:
            offsets_ms, records = store.samples(block, after_ms, min(size, most))
            if not len(records):  # enough, or pruned meanwhile
                return
            restart, after_ms, most = bool(block.restart) and after_ms < 0, int(offsets_ms[-1]), most - len(records)
            time_ms, steady_ms = block.start_ms + offsets_ms, block.steady_ms + offsets_ms
            yield Stretch(store.setup(block.setup), time_ms, steady_ms, records, restart, Position(block.id, after_ms))
        block = None if block is until else store.block(point, "id > ?", block.id)


def recompute(source: Iterable[Stretch], state: State) -> Iterator[tuple[Stretch, Results]]:
    for stretch in source:
        results = stretch.compute(state)
        state = results.state
        yield stretch, results


def resume(store: Store, point: str, position: Position) -> tuple[Position, State]:
    """The state after the sample at a position; or, where what follows is pruned, after all that is."""
    done = store.block(point, "(id < ? OR pruned)", position.block, last=True)
    start, state = (done.end, done.state) if done else (Position(), State())
    block = store.block(point, "id = ? AND NOT pruned", position.block)
    if block is None:
        return start, state
    if position >= block.end:
        return position, block.state
    for stretch in stretches(store, point, start):
        wanted = stretch.time_ms - block.start_ms <= position.offset_ms
        if stretch.end.block != block.id or not wanted[0]:
            break
        part = {name: getattr(stretch, name)[wanted] for name in ("time_ms", "steady_ms", "records")}
        state = replace(stretch, **part).compute(state).state
    return position, state


class Mark(NamedTuple):
    """The totals of all time up to a moment."""

    time_ms: int
    totals: Totals

    def toward(self, later: "Mark", time_ms: int) -> "Mark":
        """The step between two samples is shared out in proportion to time. Samples count where they lie."""
        span_ms = later.time_ms - self.time_ms
        share = min(max((time_ms - self.time_ms) / span_ms, 0), 1) if span_ms > 0 else 1
        counts = {"samples": self.totals.samples, "invalid_samples": self.totals.invalid_samples}
        return Mark(time_ms, replace(self.totals.toward(later.totals, share), **counts))


class Marker:
    """Picks the totals at given times, in rising order, from results as they pass by."""

    def __init__(self, times_ms: Iterable[int], start: Mark | None = None) -> None:
        self._times_ms = iter(times_ms)
        self._next_ms = next(self._times_ms, None)
        self.latest = start  # at the last settled sample
        self.marks: list[Mark] = []

    @property
    def is_done(self) -> bool:
        return self._next_ms is None

    def feed(self, time_ms: Ints, results: Results) -> None:
        settled = np.flatnonzero(results.settled)
        if not len(settled):
            return

        def at(knot: int) -> Mark:
            return Mark(int(time_ms[settled[knot]]), results.running[settled[knot]])

        knots_ms = time_ms[settled]
        while self._next_ms is not None and self._next_ms <= knots_ms[-1]:
            knot = int(np.searchsorted(knots_ms, self._next_ms))
            before = at(knot - 1) if knot else self.latest or Mark(int(knots_ms[0]), Totals())
            self.marks.append(before.toward(at(knot), self._next_ms))
            self._next_ms = next(self._times_ms, None)
        self.latest = at(-1)


def block_mark(block: Block) -> Mark:
    return Mark(block.settled_ms, block.state.totals)


def totals_at(store: Store, point: str, time_ms: int) -> Totals:
    """The point's totals of all time up to this moment; after its last sample, the latest.

    It replays an hour at most. Where raw data is pruned, it interpolates within the hour.
    """
    block = store.block(point, "start_ms < ?", time_ms, last=True)
    if block is None:
        # A store that replaced a corrupt one begins with a block that has only the totals carried over.
        first = store.block(point)
        return first.state.totals if first and first.pruned and first.start_ms == first.end_ms else Totals()
    done = block if block.end_ms < time_ms else store.before(block)
    following = store.block(point, "id > ?", done.id if done else 0)
    if following and following.pruned:
        before = block_mark(done) if done else Mark(following.start_ms, Totals())
        return before.toward(block_mark(following), time_ms).totals

    marker = Marker([time_ms], done and block_mark(done))
    source = stretches(store, point, done.end if done else Position(), 64 if done is block else BATCH_SAMPLES)
    state = done.state if done else State()
    for stretch, results in recompute(source, state):
        marker.feed(stretch.time_ms, results)
        if marker.is_done:
            return marker.marks[0].totals
        state = results.state
    return state.totals


def results_between(
    store: Store, point: str, start_ms: int, end_ms: int, until: Block
) -> Iterator[tuple[Stretch, Results]]:
    """Of every block up to `until` that has samples within these times."""
    first = store.block(point, "end_ms >= ? AND NOT pruned", start_ms)
    last = (
        until
        if until.start_ms <= end_ms
        else store.block(point, "start_ms <= ? AND id < ?", end_ms, until.id, last=True)
    )
    if first and last:
        position, state = resume(store, point, Position(first.id, -1))
        yield from recompute(stretches(store, point, position, until=last), state)

"""The one walk through a point's history, and results derived again along it."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from ...config import HOUR_MS, Setup, iso
from ...models import Results, State
from .database import Store
from .segments import Step, Stretch, state_through, steps_within, stretches
from .tables.blocks import LONGEST_BLOCK_MS, Block, Break, Position
from .tables.serialization import Corrupt

_FEW_SAMPLES = 64
_BEFORE_ALL = Position()


class Computed(NamedTuple):
    stretch: Stretch
    results: Results


def walk(
    store: Store, point: str, after: Position = _BEFORE_ALL, until: Block | None = None, most: int = 2**62
) -> Iterator[Step]:
    """All that was recorded after a position, in order, up to `most` samples.

    With `until`, it stops at the end that that block had when it was read, though the daemon goes on writing.
    """
    for block in _blocks(store, point, after, until):
        after_ms = after.offset_ms if block.id == after.block else -1
        if block.pruned:
            yield block
            continue
        offsets_ms, records = store.samples.read(block, after_ms, most)
        steps = steps_within(store.setups, block, offsets_ms, records, after_ms)
        read_ms = int(offsets_ms[-1]) if len(records) else after_ms
        most -= len(records)
        if read_ms < block.span_ms and not most:
            yield from takewhile(lambda step: step.offset_ms <= read_ms, steps)  # noqa: B023 (used up at once)
            return
        ends_early = read_ms < block.span_ms and not block.break_at(block.span_ms + 1)
        if ends_early or (after_ms < 0 and len(records) < block.rows):
            if store.block(point, "id = ? AND NOT pruned", block.id):
                raise Corrupt(f"samples of {point} in the hour from {iso(block.start_ms)} are gone")
            yield replace(block, pruned=True)  # meanwhile
            continue
        yield from steps
        yield block
        if not most:
            return


def _blocks(store: Store, point: str, after: Position, until: Block | None) -> Iterator[Block]:
    if until is None or after.block < until.id:
        earlier = store.blocks(point, after.block, until.id - 1 if until else 2**62)
        yield from (block for block in earlier if block.end > after)
    if until and until.end > after:
        yield until


def replay(
    store: Store,
    point: str,
    after: Position = _BEFORE_ALL,
    until: Block | None = None,
    *,
    state: State | None = None,
    most: int = 2**62,
    slow_from_ms: int = 2**62,
) -> Iterator[Computed | Break | Block]:
    """The walk, with each stretch computed. A block that has samples comes with its state.

    `state` is that at the position, if it is at hand. From `slow_from_ms` on, it computes only a few samples at a
    time, for a reader who is about to stop.
    """
    for step in walk(store, point, after, until, most):
        if isinstance(step, Break):
            state = step.state
            yield step
        elif isinstance(step, Stretch):
            if state is None:
                resumed_at, state = resume(store, point, after)
                if resumed_at >= step.start:  # it has been pruned since its samples were read
                    state = None
                    continue
            slow_from = int(np.searchsorted(step.time_ms, slow_from_ms)) + _FEW_SAMPLES
            for part in step.cut_at(range(slow_from, len(step.time_ms), _FEW_SAMPLES)):
                results = part.compute(state)
                state = results.state
                yield Computed(part, results)
        else:
            # The stored totals have the last word, since a shift of them rounds differently than a replay.
            state = state.with_totals(step.totals) if state and not step.pruned else None
            after = step.end
            yield replace(step, state=state) if state else step


def state_after(store: Store, block: Block) -> State:
    """Its checkpoint. The block that is being written has none, so that one is replayed."""
    if state := block.state or store.checkpoint(block):
        return state
    *_, ended = replay(store, block.point, Position(block.id), block)
    assert isinstance(ended, Block)
    return ended.state or State(totals=block.totals).cut_off(block.steady_end_ms / 1000)


def state_before(store: Store, block: Block) -> State:
    if before := store.before(block):
        return state_after(store, before)
    return State().plus(block.opening.totals) if block.opening else State()


def resume(store: Store, point: str, position: Position) -> tuple[Position, State]:
    """The state after the sample at a position; or, where what follows is pruned, after all that is."""
    block = store.block(point, "id >= ? AND NOT pruned", position.block)
    if block is None:
        latest = store.latest(point)
        return (latest.end, state_after(store, latest)) if latest else (Position(), State())
    if position >= block.end:
        return position, state_after(store, block)
    state = state_before(store, block)
    if position.block < block.id or position.offset_ms < 0:
        before = store.before(block)
        return before.end if before else Position(), state
    offsets_ms, records = store.samples.read(block)
    count = np.searchsorted(offsets_ms, position.offset_ms, "right")
    steps = steps_within(store.setups, block, offsets_ms[:count], records[:count])
    return position, state_through((one for one in steps if one.offset_ms <= position.offset_ms), state)


def results_between(store: Store, point: str, start_ms: int, end_ms: int, until: Block) -> Iterator[Computed]:
    """Of every block up to `until` that has samples within these times, and of those recorded between them."""
    where = "start_ms > ? AND end_ms >= ? AND start_ms <= ? AND NOT pruned"
    first = store.block(point, where, start_ms - HOUR_MS, start_ms, end_ms)
    last = until if until.start_ms <= end_ms else store.begun_by(point, end_ms, range(until.id))
    if first and last:
        yield from (step for step in replay(store, point, Position(first.id), last) if isinstance(step, Computed))


def setups_between(store: Store, point: str, start_ms: int, end_ms: int) -> Iterator[tuple[int, int, Setup]]:
    """For each block that touches these times, or part of one: start, end, and the setup that its totals rest on."""
    query = """SELECT id, setup, start_ms, end_ms, corrections IS NOT NULL FROM all_blocks
        WHERE point = ? AND start_ms > ? AND start_ms <= ? ORDER BY id"""
    rows = store.db.execute(query, (point, start_ms - LONGEST_BLOCK_MS, end_ms)).fetchall()
    for block_id, recorded, first_ms, last_ms, is_corrected in rows:
        changes = {first_ms: recorded}
        if is_corrected and (block := store.block(point, "id = ?", block_id)):
            changes |= {first_ms + at_ms // block.slowness: setup for at_ms, setup in sorted(block.corrections.items())}
        ends_ms = [*(at_ms - 1 for at_ms in list(changes)[1:]), last_ms]
        for (from_ms, setup_id), to_ms in zip(changes.items(), ends_ms, strict=True):
            if from_ms <= min(to_ms, end_ms) and to_ms >= start_ms:
                yield from_ms, to_ms, store.setups.applied(setup_id, recorded)


def breaks_of(store: Store, point: str) -> dict[int, Break]:
    """As `stretches` gives them, by the steady time of the sample that each comes before."""
    found, block_id = {}, 0
    while block := store.block(point, "id > ? AND NOT pruned AND breaks IS NOT NULL", block_id):
        block_id = block.id
        for stretch in stretches(walk(store, point, Position(block_id))):
            if stretch.after_break:
                found.setdefault(int(stretch.steady_ms[0]), stretch.after_break)
            if stretch.start.block > block_id:
                break
    return found


def last_raw_ms(store: Store, latest: Block) -> int | None:
    """The time of the last raw sample that is left, which damage may have made earlier than the block's end."""
    block = latest
    while block and not block.pruned:
        if len(offsets_ms := store.samples.read(block)[0]):
            return block.start_ms + int(offsets_ms[-1]) // block.slowness
        block = store.before(block)
    return None

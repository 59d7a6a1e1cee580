"""Moving samples to the times that a corrected clock gives them. What is sent, closed or corrected stays."""

from dataclasses import replace

import numpy as np

from ...models import State, Totals
from .database import Store
from .history import Computed, replay, resume, walk
from .segments import Stretch
from .tables.blocks import Block, Mark, Position
from .tables.periods import Period, Sending
from .writer import Entry, append

_TIMES = ("start_ms", "end_ms", "settled_ms", "clock_ms")  # of a block


def retime(store: Store, point: str, shift_ms: int, whole_run: bool, doubtful: bool) -> bool:
    """Record the provisional samples again, or all of the latest run, so that hours and downtime come out right.

    They are firm afterwards. Says whether there were any. Call within a transaction.
    """
    latest, first = store.latest(point), _first_to_move(store, point, whole_run)
    if not (latest and first):
        return False
    before = store.before(first)
    after, state = resume(store, point, max(before.end if before else Position(), _fixed_until(store, first)))
    for block in store.blocks(point, first.id, after.block):
        store.save(replace(block, provisional=False))
    blocks = {block.id: block for block in store.blocks(point, after.block) if block.end > after}
    if not blocks:
        return False

    moving = [step for step in walk(store, point, after) if isinstance(step, Stretch)]
    opening = next(iter(blocks.values())).opening
    for block in blocks.values():
        if block.id == after.block:
            _cut_back(store, block, after.offset_ms, state)
        else:
            store.drop(block)
    ahead_ms = latest.clock_ms + shift_ms - latest.steady_end_ms  # of the right time, over the steady axis
    _record_again(store, point, [(blocks[one.start.block].setup, one) for one in moving], ahead_ms, doubtful)
    if opening and not after.block:
        take_over(store, point, opening.totals)
    if moving:
        store.references.shift(point, int(moving[0].time_ms[0]), shift_ms)
        store.journal.shift(point, shift_ms, changes_from_ms=int(moving[0].time_ms[0]))
    store.past_is_edited()
    return True


def _first_to_move(store: Store, point: str, whole_run: bool) -> Block | None:
    begun = [store.block(point, "provisional"), store.latest_restart(point) if whole_run else None]
    return min(filter(None, begun), key=lambda block: block.id, default=None)


def _record_again(store: Store, point: str, moving: list[tuple[int, Stretch]], ahead_ms: int, doubtful: bool) -> None:
    """Each stretch comes with its setup's id."""
    tail = store.latest(point)
    steady_ms = tail and tail.steady_end_ms
    for setup_id, stretch in moving:
        step_ms = None if stretch.restart or steady_ms is None else int(stretch.steady_ms[0]) - steady_ms
        times_ms, records = (stretch.steady_ms + ahead_ms).tolist(), [stretch.records.tobytes()]
        entry = Entry(stretch.setup, setup_id, times_ms, records, stretch.restart, step_ms, doubtful=doubtful)
        *_, last = append(store, tail, entry)
        tail, steady_ms = last.block, int(stretch.steady_ms[-1])


def shift_times(store: Store, shift_ms: int) -> None:
    """Move all that a copy of a store holds. Its periods no longer fit the clock, and only pruned hours are kept."""

    def moved(mark: Mark) -> Mark:
        return mark._replace(time_ms=mark.time_ms + shift_ms)

    kept: list[Period] = []
    for point in store.points():
        if pruned := store.latest_pruned(point):
            kept += store.periods.between(point, 0, pruned.end_ms, "hour")
        for block in store.blocks(point):
            last = block.last.copy()
            if last["reached_ms"] > 0:
                last["reached_ms"] += shift_ms
            times_ms = {name: getattr(block, name) + shift_ms for name in _TIMES}
            breaks = tuple(one._replace(marks=tuple(map(moved, one.marks))) for one in block.breaks)
            store.save(
                replace(block, **times_ms, last=last, breaks=breaks, opening=block.opening and moved(block.opening))
            )
        store.references.shift(point, 0, shift_ms)
        store.journal.shift(point, shift_ms)
    store.periods.drop_all()
    for one in kept:
        times_ms = {"start_ms": one.start_ms + shift_ms, "end_ms": one.end_ms + shift_ms}
        figures = one.figures and one.figures.shifted(shift_ms)
        store.periods.save(one._replace(**times_ms, figures=figures, sending=Sending.WAITING))


def release(store: Store, point: str, doubtful: bool) -> None:
    """Let the provisional samples keep their times."""
    latest = store.latest(point)
    while latest and latest.provisional and (block := store.block(point, "provisional")):
        flags = [flag for flag in block.last["flags"] if doubtful or flag != "clock_doubtful"]
        is_doubtful = doubtful or block.slowness > 1
        store.save(replace(block, provisional=False, doubtful=is_doubtful, last={**block.last, "flags": flags}))
        store.past_is_edited()


def take_over(store: Store, point: str, totals: Totals) -> None:
    """Let the point's totals begin with these, and not with 0."""
    totals = totals.with_counts_of(Totals())
    opening = store.opening(point)
    store.shift_totals(point, 0, totals)
    first = store.first(point)
    assert first
    assert opening
    store.save(replace(first, opening=opening.plus(totals)))
    for one in list(store.periods.of(point)):
        store.periods.save(one._replace(at_end=one.at_end + totals))


def _fixed_until(store: Store, first: Block) -> Position:
    """The last sample that may not move, where moving would begin with this block."""
    point = first.point
    fixed = [store.uplink.sent(point).position, store.uplink.sent_ahead(point)]
    fixed += [block.end for block in store.blocks(point, first.id) if block.is_edited or block.pruned]
    if not first.provisional and (firm := store.latest_firm(point)):
        fixed.append(_closed_until(store, first, firm))
    return max(fixed)


def _closed_until(store: Store, first: Block, firm: Block) -> Position:
    """The last sample that a closed hour rests on."""
    point, before = first.point, store.before(first)
    if store.periods.closed_until_ms(point, firm.end_ms):  # as it is once a point has left the site
        return firm.end
    if (hour := store.periods.latest(point, "hour", firm.end_ms)) is None:
        return Position()
    start = store.begun_by(point, hour.end_ms, range(first.id, 2**62))
    if first.restart and before and hour.end_ms == before.end_ms + 1:  # it closed with the site's old name
        return Position()
    if start is None and before and hour.end_ms <= before.settled_ms:
        return Position()
    # The step across the end of the last closed hour is shared with that hour, so both its samples stay.
    for step in replay(store, point, Position((start or first).id), slow_from_ms=hour.end_ms):
        if isinstance(step, Computed):
            beyond = np.flatnonzero(step.results.settled & (step.stretch.time_ms >= hour.end_ms))
            if len(beyond):
                return step.stretch[: beyond[0] + 1].end
    return firm.end


def _cut_back(store: Store, block: Block, offset_ms: int, state: State) -> None:
    offsets_ms, records = store.samples.read(block)
    kept, end_ms = offsets_ms <= offset_ms, block.start_ms + offset_ms // block.slowness
    block = replace(
        block.ending_in(state),
        end_ms=end_ms,
        settled_ms=min(block.settled_ms, end_ms),
        span_ms=offset_ms,
        clock_ms=block.clock_ms - (block.span_ms - offset_ms),
        rows=int(kept.sum()),
    )
    store.save(block)
    store.samples.replace(block, offsets_ms[kept], records[kept])

"""Moving samples to the times that a corrected clock gives them. What is sent, closed or corrected stays."""

from dataclasses import replace

import numpy as np

from ...models import State, Totals
from .appending import Entry, append
from .blocks import Block, Position
from .database import Store, as_bytes
from .history import block_stretches, recompute, resume, stretches
from .journal import shift_changes
from .periods import closed_until_ms, latest_period, periods_between, save_period
from .reference_meter import shift_references
from .sending import sent_ahead


def retime(store: Store, point: str, shift_ms: int, whole_run: bool, doubtful: bool) -> bool:
    """Record the provisional samples again, or all of the latest run, so that hours and downtime come out right.

    They are firm afterwards. Says whether there were any. Call within a transaction.
    """
    latest, first = store.latest(point), store.block(point, "provisional")
    if whole_run and (restart := store.latest_restart(point)) and not (first and first.id < restart.id):
        first = restart
    if not (latest and first):
        return False
    before = store.before(first)
    after, state = resume(store, point, max(before.end if before else Position(), _fixed_until(store, first)))
    blocks = [block for block in store.blocks(point, after.block) if block.end > after]
    for block in store.blocks(point, first.id, after.block):
        store.save(replace(block, provisional=False))
    if not blocks:
        return False

    ahead_ms = latest.clock_ms + shift_ms - latest.steady_end_ms  # of the right time, over the steady axis
    opening, moved_from_ms = store.opening(point), None
    store.db.execute("DELETE FROM blocks WHERE point = ? AND id > ?", (point, after.block))
    steady_ms = None
    for block in blocks:
        source = list(block_stretches(store, block, after.offset_ms if block.id == after.block else -1))
        store.db.execute("DELETE FROM samples WHERE (block, offset_ms) > (?, ?) AND block = ?", (*after, block.id))
        if block.id == after.block:
            store.save(_cut_back(block, after.offset_ms, state))
        for stretch in source:
            tail, moved_from_ms = store.latest(point), moved_from_ms or int(stretch.time_ms[0])
            steady_ms = steady_ms or (tail and tail.steady_end_ms)
            step_ms = None if stretch.restart or steady_ms is None else int(stretch.steady_ms[0]) - steady_ms
            times_ms, records = (stretch.steady_ms + ahead_ms).tolist(), as_bytes(stretch.records)
            entry = Entry(stretch.setup, block.setup, times_ms, records, stretch.restart, step_ms, doubtful=doubtful)
            for _ in append(store, tail, entry):
                steady_ms = int(stretch.steady_ms[-1])
    if opening and blocks[0].opening and not after.block:
        take_over(store, point, opening.totals)
    shift_references(store, point, moved_from_ms or 0, shift_ms)
    if moved_from_ms:
        shift_changes(store, point, moved_from_ms, shift_ms)
    store.past_is_edited()
    return True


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
    for one in list(periods_between(store, point, 0, 2**61)):
        save_period(store, one._replace(at_end=one.at_end + totals))


def _fixed_until(store: Store, first: Block) -> Position:
    """The last sample that may not move, where moving would begin with this block."""
    point, before = first.point, store.before(first)
    fixed = [store.sent(point)[0], sent_ahead(store, point)]
    fixed += [block.end for block in store.blocks(point, first.id) if block.is_edited or block.pruned]
    if first.provisional or (firm := store.latest_firm(point)) is None:
        return max(fixed)
    hour = latest_period(store, point, "hour", firm.end_ms)
    if closed_until_ms(store, point, firm.end_ms):  # as it is once a point has left the site
        return max(*fixed, firm.end)
    start = hour and store.begun_by(point, hour.end_ms, range(first.id, 2**62))
    if hour is None or (start is None and before and hour.end_ms <= before.settled_ms):
        return max(fixed)
    # The step across the end of the last closed hour is shared with that hour, so both its samples stay.
    start = start or first
    for stretch, results in recompute(stretches(store, point, Position(start.id)), store.state_before(start)):
        if len(beyond := np.flatnonzero(results.settled & (stretch.time_ms >= hour.end_ms))):
            later_ms = int(stretch.steady_ms[-1] - stretch.steady_ms[beyond[0]])
            return max(*fixed, Position(stretch.end.block, stretch.end.offset_ms - later_ms))
    return max(*fixed, firm.end)


def _cut_back(block: Block, offset_ms: int, state: State) -> Block:
    end_ms = block.start_ms + offset_ms // block.slowness
    return replace(
        block,
        end_ms=end_ms,
        settled_ms=min(block.settled_ms, end_ms),
        provisional=False,
        state=state,
        span_ms=offset_ms,
        clock_ms=block.clock_ms - (block.span_ms - offset_ms),
        rows=block.rows and block.rows - (block.count - state.totals.count),
    )

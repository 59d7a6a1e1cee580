"""The time that a new sample is given. It is the clock's, unless that time is closed or has samples already.

That happens when a clock that was ahead comes back. The sample is then *displaced* to the next free time, and sample
time runs slowly until the clock has caught up with it. Steady time is not affected, so neither is the energy.
"""

from datetime import tzinfo
from typing import NamedTuple

from ...config import period_bounds
from ...models import Totals
from .database import Store
from .history import state_after
from .tables.blocks import Block, Discontinuity, TimedTotals

SLEW_FACTOR = 10  # sample time runs at a tenth of its speed, so an hour that a clock was ahead is made up in 67 minutes


class AssignedTime(NamedTuple):
    """The time that a sample is stored under."""

    time_ms: int
    is_displaced: bool = False  # it is later than the clock's time


def first_free_ms(store: Store, point: str, time_ms: int, zone: tzinfo) -> int:
    """Return the first time from this one on that is not closed, and has no sample at or after it within its hour."""
    while True:
        hour_end_ms = period_bounds(time_ms, "hour", zone)[1]
        if closed_until_ms := store.periods.closed_until_ms(point, time_ms):
            time_ms = closed_until_ms
            continue
        next_block = store.next_in_time(point, time_ms)
        if next_block is None or next_block.start_ms >= hour_end_ms:
            return time_ms
        time_ms = hour_end_ms


def assign_time(store: Store, latest: Block | None, clock_ms: int, step_ms: int, zone: tzinfo) -> AssignedTime:
    """Choose the time of a sample that comes `step_ms` of steady time after the last one of the latest block."""
    if latest is None:
        return AssignedTime(clock_ms)
    is_after_all_samples = clock_ms > latest.reached_ms
    if is_after_all_samples and not store.periods.closed_until_ms(latest.point, clock_ms):
        return AssignedTime(clock_ms)

    time_ms = first_free_ms(store, latest.point, clock_ms, zone)
    is_clock_behind = clock_ms <= latest.end_ms
    if is_clock_behind and time_ms > latest.end_ms:
        # Nothing is free before the last sample. Continue slowly from that, and do not skip the rest of its hour.
        slewed_ms = latest.end_ms + max(step_ms // SLEW_FACTOR, 1)
        time_ms = first_free_ms(store, latest.point, slewed_ms, zone)
    return AssignedTime(time_ms, is_displaced=time_ms != clock_ms)


def undo_downtime(store: Store, later: Block) -> bool:
    """Take back the downtime that was counted before this block, and return whether any totals have changed.

    It is called when samples are about to be dated within that gap. So the gap was no downtime: the daemon had started
    with a clock that was ahead.
    """
    previous = store.previous_block(later)
    if not (previous and later.restart):
        return False
    if later.discontinuity_at(0):  # the gap is accounted for already
        return False
    adjustment = Totals(missing_s=(previous.steady_end_ms - later.steady_ms) / 1000)  # negative
    store.shift_totals(later.point, later.id, adjustment)
    # A replay will count the downtime again, so the state that it starts from is lowered by as much.
    leap = Discontinuity(
        offset_ms=0,
        state=state_after(store, previous).plus(adjustment),
        known_totals=(TimedTotals(later.start_ms, previous.totals),),
        unsampled_totals=adjustment,
    )
    store.save_block(later.plus(adjustment).with_discontinuity(leap))
    return True

"""Which time a new sample gets: the clock's, unless that is closed or taken.

Then it goes after the last such time, and sample time runs slowly until the clock has caught up.
"""

from datetime import tzinfo
from typing import NamedTuple

from ...config import period
from ...models import Totals
from .database import Store
from .history import state_after
from .tables.blocks import Block, Break, Mark

SLOWNESS = 10  # so an hour that a clock was ahead is made up in 67 minutes


class Place(NamedTuple):
    time_ms: int
    is_displaced: bool = False  # it is not the clock's time


def first_free_ms(store: Store, point: str, time_ms: int, zone: tzinfo) -> int:
    """The first time from this one on that is not closed, and that no sample follows within its hour."""
    while True:
        hour_end_ms = period(time_ms, "hour", zone)[1]
        if closed_ms := store.periods.closed_until_ms(point, time_ms):
            time_ms = closed_ms
        elif (taken := store.next_in_time(point, time_ms)) and taken.start_ms < hour_end_ms:
            time_ms = hour_end_ms
        else:
            return time_ms


def place(store: Store, tail: Block | None, clock_ms: int, step_ms: int, zone: tzinfo) -> Place:
    """For a sample that comes `step_ms` of steady time after the tail's last."""
    if tail is None:
        return Place(clock_ms)
    if clock_ms > tail.reached_ms and not store.periods.closed_until_ms(tail.point, clock_ms):
        return Place(clock_ms)
    time_ms = first_free_ms(store, tail.point, clock_ms, zone)
    if clock_ms <= tail.end_ms < time_ms:
        time_ms = first_free_ms(store, tail.point, tail.end_ms + max(step_ms // SLOWNESS, 1), zone)
    return Place(time_ms, time_ms != clock_ms)


def undo_downtime(store: Store, later: Block) -> bool:
    """Samples are about to be placed in the gap before this block, so that gap was a clock's leap and no downtime.

    Says whether that has changed any totals.
    """
    before = store.before(later)
    if not (before and later.restart) or later.break_at(0):
        return False
    less = Totals(missing_s=(before.steady_end_ms - later.steady_ms) / 1000)
    store.shift_totals(later.point, later.id, less)
    leap = Break(0, state_after(store, before).plus(less), (Mark(later.start_ms, before.totals),), less)
    store.save(later.plus(less).with_break(leap))
    return True

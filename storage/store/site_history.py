"""The intervals that a point has spent under each name of its site, as when a kit moves from customer to customer."""

from typing import NamedTuple

from ...config import FOREVER_MS
from .database import Store

# Each block whose setup is not that of the block before it, from the last one before a time on.
_SETUP_CHANGES_SQL = """
    SELECT setup, start_ms, restart, before_ms FROM (
        SELECT setup, start_ms, restart, lag(setup) OVER by_time AS before, lag(end_ms) OVER by_time AS before_ms
        FROM all_blocks WHERE point = ?1
            AND start_ms >= (SELECT coalesce(max(start_ms), 0) FROM blocks WHERE point = ?1 AND start_ms < ?2)
        WINDOW by_time AS (ORDER BY start_ms)
    ) WHERE setup IS NOT before
"""


class SiteInterval(NamedTuple):
    """The time that a point has spent under one site name.

    The first interval has no start, and the last no end. Downtime between two intervals belongs to neither.
    """

    site: str
    start_ms: int = -FOREVER_MS
    end_ms: int = FOREVER_MS  # just after its last sample


def site_intervals(store: Store, point: str, since_ms: int = 0) -> list[SiteInterval]:
    """Return the point's site intervals in the order of time. Those that ended before `since_ms` may be left out."""
    names = set(store.setups.site_names(point).values())
    if len(names) == 1:
        return [SiteInterval(names.pop())]
    intervals: list[SiteInterval] = []
    changes = store.db.execute(_SETUP_CHANGES_SQL, (point, since_ms)).fetchall()
    for setup_id, start_ms, is_restart, previous_end_ms in changes:
        site = store.setups[setup_id].site
        if not intervals:
            intervals.append(SiteInterval(site))
        elif site != intervals[-1].site:
            old_end_ms = min(previous_end_ms + 1, start_ms)
            intervals[-1] = intervals[-1]._replace(end_ms=old_end_ms)
            # A clock that was ahead may have closed this hour whole, before the earlier interval was recorded.
            closed_hour = next(store.periods.between(point, start_ms, start_ms, "hour"), None)
            if is_restart:
                earliest_ms = closed_hour.start_ms if closed_hour else start_ms
                new_start_ms = max(earliest_ms, old_end_ms)
            else:
                new_start_ms = old_end_ms
            intervals.append(SiteInterval(site, new_start_ms))
    return intervals


def next_boundary_ms(intervals: list[SiteInterval], after_ms: int) -> int:
    """Return the next time at which one of these intervals begins or ends, or else `FOREVER_MS`."""
    boundaries_ms = (time_ms for interval in intervals for time_ms in (interval.start_ms, interval.end_ms))
    return min((time_ms for time_ms in boundaries_ms if time_ms > after_ms), default=FOREVER_MS)

"""The times that a point has spent under each name of its site."""

from typing import NamedTuple

from .database import Store

FOREVER_MS = 2**62

# Each block whose setup is not that of the block before it, from the last one before a time on.
_CHANGES = """
    SELECT setup, start_ms, restart, before_ms FROM (
        SELECT setup, start_ms, restart, lag(setup) OVER by_time AS before, lag(end_ms) OVER by_time AS before_ms
        FROM all_blocks WHERE point = ?1
            AND start_ms >= (SELECT coalesce(max(start_ms), 0) FROM blocks WHERE point = ?1 AND start_ms < ?2)
        WINDOW by_time AS (ORDER BY start_ms)
    ) WHERE setup IS NOT before
"""


class Stay(NamedTuple):
    """The first has no start, and the last no end. Downtime between two stays belongs to neither."""

    site: str
    start_ms: int = -FOREVER_MS
    end_ms: int = FOREVER_MS  # just after its last sample


def stays(store: Store, point: str, since_ms: int = 0) -> list[Stay]:
    """In the order of time. Those that have ended before `since_ms` may be left out."""
    sites = store.setups.sites_of(point)
    if len(set(sites.values())) == 1:
        return [Stay(next(iter(sites.values())))]
    found: list[Stay] = []
    for setup_id, start_ms, is_restart, before_ms in store.db.execute(_CHANGES, (point, since_ms)).fetchall():
        site = store.setups[setup_id].site
        if not found:
            found.append(Stay(site))
        elif site != found[-1].site:
            end_ms = min(before_ms + 1, start_ms)
            found[-1] = found[-1]._replace(end_ms=end_ms)
            # A clock that was ahead may have closed this hour whole, before the earlier stay was recorded.
            hour = next(store.periods.between(point, start_ms, start_ms, "hour"), None)
            found.append(Stay(site, max(hour.start_ms if hour else start_ms, end_ms) if is_restart else end_ms))
    return found


def next_edge_ms(own: list[Stay], after_ms: int) -> int:
    """The next time at which a stay begins or ends."""
    edges_ms = (edge_ms for stay in own for edge_ms in (stay.start_ms, stay.end_ms))
    return min((edge_ms for edge_ms in edges_ms if edge_ms > after_ms), default=FOREVER_MS)

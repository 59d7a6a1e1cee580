"""Pruning raw samples by age and by size. Blocks and periods, which hold the totals, stay for good."""

import heapq
import shutil
from collections.abc import Callable
from dataclasses import replace

from ..alarms import PRUNING, Alarms
from ..site import DAY_MS, Site, iso
from .blocks import Block
from .database import Store

_MIB = 2**20
# With less than this free on its disk, a store of some size stops growing and reuses its own pages.
_SPARE_DISK_BYTES, _SOME_SIZE_BYTES = 50 * _MIB, 64 * _MIB


def store_bytes(store: Store) -> tuple[int, int]:
    """The file's size, and how much of that is in use."""
    query = "SELECT * FROM pragma_page_size, pragma_page_count, pragma_freelist_count"
    page, pages, free = store.db.execute(query).fetchone()
    return page * pages, page * (pages - free)


def prune(
    store: Store, site: Site, now_ms: int, alarms: Alarms, last_look: Callable[[Block], None] | None = None
) -> int:
    """An hour of one point to a transaction, so that the WAL stays small. Returns how many; call again for more.

    `last_look` gets each block before its samples go.
    """
    file_bytes, _ = store_bytes(store)
    limit_bytes = site.general.max_store_mib * _MIB
    is_cramped = file_bytes > _SOME_SIZE_BYTES and shutil.disk_usage(site.state_dir).free < _SPARE_DISK_BYTES
    if is_cramped:
        limit_bytes = min(limit_bytes, file_bytes - 4 * _MIB)

    def next_of(point: str) -> list[tuple[bool, int, int, Block]]:
        """Its oldest block with samples, unless that is the one being written. What is sent sorts first."""
        block = store.block(point, "NOT pruned")
        if not (block and store.block(point, "id > ?", block.id)):
            return []
        return [(bool(site.influx) and block.count > store.sent(point)[1], block.end_ms, block.id, block)]

    points = store.points()
    queue = sorted(entry for point in points for entry in next_of(point))
    count = lost = 0
    while queue and count < 24 + len(points):
        is_unsent, end_ms, _, block = heapq.heappop(queue)
        is_old = not (is_unsent or block.provisional) and _is_older(store, block, site.general.keep_days, now_ms)
        if not (is_old or store_bytes(store)[1] > limit_bytes):
            continue
        if last_look:
            last_look(block)
        with store.transaction():
            store.db.execute("DELETE FROM samples WHERE block = ?", (block.id,))
            # Read again, since a correction may have changed it.
            store.save(replace(store.block(block.point, "id = ?", block.id) or block, pruned=True))
            store.set_sent(block.point, block.end, block.count)
        if is_unsent or not (is_old or site.influx):
            lost += 1
            message = f"the store is full, so raw samples up to {iso(end_ms)} that exist nowhere else are being deleted"
            alarms.sound(PRUNING, f"{message}; totals stay")
        count += 1
        for entry in next_of(block.point):
            heapq.heappush(queue, entry)
    if count and not lost:
        alarms.clear(PRUNING)
    if not is_cramped:
        store.db.executescript("PRAGMA incremental_vacuum(1024)")
    return count


def _is_older(store: Store, block: Block, days: float, now_ms: int) -> bool:
    """By a clock that has jumped ahead everything is old, so that many hours must also have been recorded since."""
    if block.end_ms >= now_ms - days * DAY_MS:
        return False
    query = "SELECT count(*) FROM blocks WHERE point = ? AND id > ? AND NOT pruned"
    return store.db.execute(query, (block.point, block.id)).fetchone()[0] >= 24 * days

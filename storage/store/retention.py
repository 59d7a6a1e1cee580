"""Pruning raw samples by age and by size. Blocks and periods, which hold the totals, stay for good."""

import heapq
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from ...common.alarms import Alarms
from ...common.log import log
from ...config import DAY_MS, Site, iso, period
from ...config.alarm_kinds import PRUNING
from .database import Store
from .file_swap import mark_as_backups, old_stores
from .history import state_after
from .space import SPARE_DISK_BYTES, free_bytes, is_cramped, limit_bytes
from .tables.blocks import LONGEST_BLOCK_MS, Block

_AT_ONCE = 20  # blocks
_LOSING = "the store is full, so raw samples up to {} that exist nowhere else are being deleted; totals stay"
_IDLE_SHARE = 0.1  # of the file that may lie unused, since giving it back means writing


def prune(
    store: Store, site: Site, now_ms: int, alarms: Alarms, last_look: Callable[[Block], None] = lambda _: None
) -> int:
    """A few blocks to a transaction, so that the WAL stays small. Returns how many; call again for more.

    `last_look` gets each block before its samples go.
    """
    _look_after_old_stores(site.state_dir)
    most_bytes, points = limit_bytes(store, site), store.points()
    queue = sorted(entry for point in points for entry in _next_to_prune(store, site, point))
    count = lost = 0
    while queue and count < 24 + len(points):
        # The points' samples share pages, so pruning an hour of several at once writes far less.
        with store.transaction():
            was_full = store.sizes_bytes()[1] > most_bytes
            for _ in range(min(_AT_ONCE, len(queue))):
                is_unsent, end_ms, _, block = heapq.heappop(queue)
                is_old = not is_unsent and _is_older(store, block, site.general.keep_days, now_ms)
                is_full = store.sizes_bytes()[1] > most_bytes if is_unsent else was_full
                if not (is_old or is_full):
                    continue
                last_look(block)
                _prune_block(store, next(store.blocks(block.point, block.id)))  # a correction may have changed it
                if is_unsent or not (is_old or site.influx):
                    lost += 1
                    alarms.sound(PRUNING, _LOSING.format(iso(end_ms)))
                count += 1
                for entry in _next_to_prune(store, site, block.point):
                    heapq.heappush(queue, entry)
    if count and not lost:
        alarms.clear(PRUNING)
    _give_back_space(store, most_bytes)
    return count


def _look_after_old_stores(state_dir: Path) -> None:
    mark_as_backups(state_dir)
    for path in old_stores(state_dir) if free_bytes(state_dir) < SPARE_DISK_BYTES else ():
        path.unlink()
        log.warning("the disk is nearly full, so %s, the store from before the upgrade, has been deleted", path.name)


def _next_to_prune(store: Store, site: Site, point: str) -> list[tuple[bool, int, int, Block]]:
    """Its oldest block with samples, unless that is the one being written. What is sent sorts first."""
    block = store.block(point, "NOT pruned")
    if not (block and store.block(point, "id > ?", block.id)):
        return []
    return [(bool(site.influx) and block.count > store.uplink.sent(point).samples, block.end_ms, block.id, block)]


def _is_older(store: Store, block: Block, days: float, now_ms: int) -> bool:
    """By a clock that has jumped ahead everything is old, so that many hours must also have been recorded since."""
    if block.provisional or block.end_ms >= now_ms - days * DAY_MS:
        return False
    query = "SELECT count(*) FROM blocks WHERE point = ? AND id > ? AND NOT pruned"
    return store.db.execute(query, (block.point, block.id)).fetchone()[0] >= 24 * days


def _prune_block(store: Store, block: Block) -> None:
    """Of the pruned blocks, only the last needs its checkpoint."""
    pruned = replace(block, pruned=True, state=state_after(store, block))
    store.samples.drop(block)
    store.references.thin_out(block.point, block.start_ms, block.end_ms)
    if before := store.before(block):
        store.drop_checkpoint(before)
        if both := joined(store, before, pruned):
            store.drop(before)
            pruned = both
    store.save(pruned)
    store.uplink.set_sent(block.point, pruned.end, pruned.count)


def joined(store: Store, first: Block, second: Block) -> Block | None:
    """Two pruned blocks of a day as one, if nothing happened between them. The closed hours keep what they knew."""

    def manner(block: Block) -> tuple[object, ...]:
        return block.setup, block.corrections, block.steady_ms - block.start_ms

    is_plain = all(
        one.pruned and one.slowness == 1 and not (one.doubtful or one.provisional or one.breaks)
        for one in (first, second)
    )
    if not is_plain or second.restart or manner(first) != manner(second) or any(first.corrections):
        return None
    day_end_ms = period(first.start_ms, "day", store.setups[first.setup].zone)[1]
    hours = list(store.periods.between(first.point, first.end_ms, second.end_ms, "hour"))
    is_closed = len(hours) == 2 and hours[0].start_ms <= first.end_ms and hours[0].end_ms == hours[1].start_ms
    if not (is_closed and second.end_ms < min(hours[1].end_ms, day_end_ms, first.start_ms + LONGEST_BLOCK_MS)):
        return None
    return replace(
        second,
        start_ms=first.start_ms,
        steady_ms=first.steady_ms,
        restart=first.restart,
        span_ms=second.steady_end_ms - first.steady_ms,
        rows=first.rows + second.rows,
        opening=first.opening,
    )


def _give_back_space(store: Store, most_bytes: float) -> None:
    file_bytes, used_bytes = store.sizes_bytes()
    if not is_cramped(store) and (file_bytes > most_bytes or file_bytes - used_bytes > _IDLE_SHARE * file_bytes):
        store.db.executescript("PRAGMA incremental_vacuum(1024)")

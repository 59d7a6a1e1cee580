"""Pruning raw samples by age and by size. Blocks and periods, which hold the totals, stay for good.

Each point is pruned from its oldest block on, and its latest block is never pruned. Samples that InfluxDB has yet to
receive go last, and only when the store is full.
"""

import heapq
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ...common.alarms import Alarms
from ...common.log import log
from ...config import DAY_MS, Site, format_iso, period_bounds
from ...config.alarm_kinds import PRUNING
from .database import Store
from .file_swap import mark_as_backups, old_stores
from .history import state_after
from .space import DISK_RESERVE_BYTES, free_bytes, is_disk_nearly_full, store_limit_bytes
from .tables.blocks import MAX_BLOCK_MS, Block

_BLOCKS_PER_TRANSACTION = 20  # so that the WAL stays small
_EXTRA_BLOCKS_PER_CALL = 24  # beyond one for each point
_MAX_UNUSED_SHARE = 0.1  # of the file that may lie unused, since giving it back means writing
_LOSS_MESSAGE = "the store is full, so raw samples up to {} that exist nowhere else are being deleted; totals stay"


class _PruneCandidate(NamedTuple):
    """A point's next block to prune. Candidates sort in the order of pruning: sent ones first, and then by age."""

    is_unsent: bool
    end_ms: int
    block_id: int  # it breaks ties, so that blocks are never compared
    block: Block


def prune_store(
    store: Store, site: Site, now_ms: int, alarms: Alarms, before_pruning: Callable[[Block], None] = lambda _: None
) -> int:
    """Prune blocks that are too old, or that the store has no room for, and return how many.

    One call does a limited amount of work; call again for more. `before_pruning` is called with each block while it
    still has its samples. An alarm is raised when lack of room costs samples that exist nowhere else.
    """
    _clean_up_old_stores(site.state_dir)
    max_bytes = store_limit_bytes(store, site)
    points = store.points()
    queue = sorted(filter(None, (_next_candidate(store, site, point) for point in points)))  # a sorted list is a heap
    pruned_count = 0
    has_lost_samples = False
    while queue and pruned_count < _EXTRA_BLOCKS_PER_CALL + len(points):
        with store.transaction():
            was_full = _is_full(store, max_bytes)
            for _ in range(min(_BLOCKS_PER_TRANSACTION, len(queue))):
                is_unsent, end_ms, _, block = heapq.heappop(queue)
                if is_unsent:  # delete no more of these than is needed
                    is_expired = False
                    is_full = _is_full(store, max_bytes)
                else:  # the points' samples share pages, so pruning an hour of several at once writes far less
                    is_expired = _is_expired(store, block, site.general.keep_days, now_ms)
                    is_full = was_full
                if not (is_expired or is_full):
                    continue  # the point gets no further candidate in this call

                before_pruning(block)
                current = next(store.blocks(block.point, block.id))  # a correction may have changed it
                _prune_block(store, current)
                pruned_count += 1
                is_only_copy = is_unsent or not site.influx
                if is_only_copy and not is_expired:
                    has_lost_samples = True
                    alarms.raise_alarm(PRUNING, _LOSS_MESSAGE.format(format_iso(end_ms)))
                if candidate := _next_candidate(store, site, block.point):
                    heapq.heappush(queue, candidate)
    if pruned_count and not has_lost_samples:
        alarms.clear(PRUNING)
    _shrink_file(store, max_bytes)
    return pruned_count


def _is_full(store: Store, max_bytes: float) -> bool:
    _, used_bytes = store.sizes_bytes()
    return used_bytes > max_bytes


def _clean_up_old_stores(state_dir: Path) -> None:
    """Mark the stores from before an upgrade as backups. On a full disk, delete them before any sample."""
    mark_as_backups(state_dir)
    if free_bytes(state_dir) >= DISK_RESERVE_BYTES:
        return
    for path in old_stores(state_dir):
        path.unlink()
        log.warning("the disk is nearly full, so %s, the store from before the upgrade, has been deleted", path.name)


def _next_candidate(store: Store, site: Site, point: str) -> _PruneCandidate | None:
    """Return the point's oldest block with samples, unless that is its latest block."""
    block = store.find_block(point, "NOT pruned")
    if block is None or store.find_block(point, "id > ?", block.id) is None:
        return None
    is_unsent = bool(site.influx) and block.cumulative_count > store.uplink.sent(point).samples
    return _PruneCandidate(is_unsent, block.end_ms, block.id, block)


def _is_expired(store: Store, block: Block, keep_days: float, now_ms: int) -> bool:
    """Tell whether a block is older than `keep_days`.

    By a clock that has jumped ahead everything is old, so that many hours must also have been recorded since.
    """
    if block.provisional or block.end_ms >= now_ms - keep_days * DAY_MS:
        return False
    query = "SELECT count(*) FROM blocks WHERE point = ? AND id > ? AND NOT pruned"
    later_block_count = store.db.execute(query, (block.point, block.id)).fetchone()[0]
    return later_block_count >= 24 * keep_days


def _prune_block(store: Store, block: Block) -> None:
    """Delete a block's samples, and merge it with the block before if that is possible."""
    pruned = replace(block, pruned=True, state=state_after(store, block))
    store.samples.delete(block)
    store.references.thin_out(block.point, block.start_ms, block.end_ms)
    if previous := store.previous_block(block):
        store.delete_checkpoint(previous)  # a replay can only start from the last pruned block
        if merged := merge_pruned_blocks(store, previous, pruned):
            store.delete_block(previous)
            pruned = merged
    store.save_block(pruned)
    store.uplink.set_sent(block.point, pruned.end, pruned.cumulative_count)  # what is pruned can no longer be sent


def merge_pruned_blocks(store: Store, first: Block, second: Block) -> Block | None:
    """Return two consecutive pruned blocks of a day as one, or None if that would lose information.

    Nothing may have happened between them but the turn of the hour. Both hours must be closed, so that they keep the
    totals at that moment. The merged block has the second one's id.
    """
    if not (_is_plain_and_pruned(first) and _is_plain_and_pruned(second)) or second.restart:
        return None
    has_same_settings = first.setup_id == second.setup_id and first.corrections == second.corrections
    changes_setup_midway = any(offset_ms != 0 for offset_ms in first.corrections)
    has_clock_stepped = first.steady_ms - first.start_ms != second.steady_ms - second.start_ms
    if not has_same_settings or changes_setup_midway or has_clock_stepped:
        return None

    day_end_ms = period_bounds(first.start_ms, "day", store.setups[first.setup_id].zone)[1]
    hours = list(store.periods.between(first.point, first.end_ms, second.end_ms, "hour"))
    if len(hours) != 2:
        return None
    first_hour, second_hour = hours
    are_both_closed = (
        first_hour.start_ms <= first.end_ms
        and first_hour.end_ms == second_hour.start_ms
        and second.end_ms < second_hour.end_ms
    )
    is_within_one_day = second.end_ms < min(day_end_ms, first.start_ms + MAX_BLOCK_MS)
    if not (are_both_closed and is_within_one_day):
        return None
    return replace(
        second,
        start_ms=first.start_ms,
        steady_ms=first.steady_ms,
        restart=first.restart,
        span_ms=second.steady_end_ms - first.steady_ms,
        sample_count=first.sample_count + second.sample_count,
        opening=first.opening,
    )


def _is_plain_and_pruned(block: Block) -> bool:
    """Tell whether a block is pruned, was recorded under a trusted clock, and has no discontinuity."""
    return (
        block.pruned and block.slew_factor == 1 and not (block.doubtful or block.provisional or block.discontinuities)
    )


def _shrink_file(store: Store, max_bytes: float) -> None:
    """Give some free pages back to the disk. On a nearly full disk the store keeps them, to be sure of having room."""
    file_bytes, used_bytes = store.sizes_bytes()
    is_too_large = file_bytes > max_bytes
    has_much_unused = file_bytes - used_bytes > _MAX_UNUSED_SHARE * file_bytes
    if not is_disk_nearly_full(store) and (is_too_large or has_much_unused):
        store.db.executescript("PRAGMA incremental_vacuum(1024)")

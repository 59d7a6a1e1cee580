"""The upgrade of an old store. Every row is read, checked and written to a new file, which then replaces the old one.

The old file is not changed until then, so a kill costs only the time. It is kept, for going back to the old release.
"""

import contextlib
import errno
import math
import sqlite3
import time
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ....common.log import log
from ..connection import ProgressCallback, connect_for_reading
from ..database import Store
from ..file_swap import create_temp_store, remove_temp_store, swap_in_temp_store
from ..retention import merge_pruned_blocks
from ..space import DISK_RESERVE_BYTES, HOUR_BYTES, MIB, PERIOD_BYTES, free_bytes
from ..tables.blocks import Block, SamplePosition
from ..tables.samples import MAX_CHUNK_SAMPLES, SampleChunk
from ..tables.schema import FORMAT_VERSION, UNBOUNDED
from ..tables.serialization import CorruptStoreError, detect_corruption
from .old_store import OldStore

_ROWS_PER_QUERY = 5000
_SIZE_MARGIN = 1.4  # for what a row takes beside its data, and for samples that compress less well than those tried
_TRIAL_BLOCKS = 5  # of each point, which are compressed to estimate the new size
_RETRY_SPACE_FACTOR = 1.5  # if the disk fills up after all, ask for this many times the space that was free
_PROGRESS_INTERVAL_S = 5.0


class UpgradeSpaceError(OSError):
    """The disk is too full for the upgrade."""

    def __init__(self, state_dir: Path, needed_bytes: float) -> None:
        self.needed_bytes = needed_bytes
        lacking_mib = max(math.ceil((needed_bytes - free_bytes(state_dir)) / MIB), 1)
        super().__init__(
            f"upgrading the store needs {math.ceil(needed_bytes / MIB)} MiB beside the old one; "
            f"free {lacking_mib} MiB more on the disk that holds {state_dir}"
        )


def require_upgrade_space(old: OldStore) -> None:
    """Raise `UpgradeSpaceError` unless the disk has room for the upgrade. The estimate is on the safe side."""
    try:
        needed_bytes = _SIZE_MARGIN * _estimate_new_bytes(old)
    except sqlite3.DatabaseError:  # the store is damaged, and its salvage will need room too
        needed_bytes = old.path.stat().st_size / 2
    # The daemon must be able to go on afterwards, but a small store needs little for that.
    needed_bytes += min(DISK_RESERVE_BYTES + 10 * MIB, MIB + needed_bytes)
    if free_bytes(old.path.parent) < needed_bytes:
        raise UpgradeSpaceError(old.path.parent, needed_bytes)


def _estimate_new_bytes(old: OldStore) -> float:
    needed_bytes = PERIOD_BYTES * old.periods.approximate_count()
    needed_bytes += sum(_estimate_sample_bytes(old, latest) for latest in old.latest_blocks())
    for table, size_sql in (("registers", "length(record) + length(point)"), ("rejected", "length(line || reason)")):
        needed_bytes += old.db.execute(f"SELECT total({size_sql} + 30) FROM main.{table}").fetchone()[0]
    return needed_bytes


def _estimate_sample_bytes(old: OldStore, latest: Block) -> float:
    """Estimate what a point's samples and their blocks will take, by compressing some of the samples."""
    query = "SELECT id FROM blocks WHERE point = ? AND NOT pruned"
    block_ids = [row[0] for row in old.db.execute(query, (latest.point,))]
    stride = max(len(block_ids) // _TRIAL_BLOCKS, 1)
    chunks: list[SampleChunk] = []
    for block_id in block_ids[::stride]:
        block = next(old.blocks(latest.point, block_id))
        offsets_ms, records = old.samples.read(block, limit=MAX_CHUNK_SAMPLES)
        if len(records):
            chunks.append(SampleChunk.compress(block, 0, offsets_ms, records))
    sample_bytes = sum(len(chunk.data) for chunk in chunks) / max(sum(chunk.sample_count for chunk in chunks), 1)
    last_pruned = old.latest_pruned(latest.point)
    sample_count = latest.cumulative_count - (last_pruned.cumulative_count if last_pruned else 0)
    return sample_bytes * sample_count + HOUR_BYTES * len(block_ids)


def upgrade_store(path: Path, progress: ProgressCallback) -> None:
    """Replace an old store with a copy in the current format. Nothing else may write to it meanwhile.

    Raise `UpgradeSpaceError` if the disk is too full, and `CorruptStoreError` for a store that needs a salvage.
    """
    state_dir = path.parent
    remove_temp_store(state_dir)  # one that a kill has left would count against the free space
    with contextlib.closing(connect_for_reading(path)) as db:
        old = OldStore(db, path)
        require_upgrade_space(old)
        log.info("upgrading the store from format %d to %d", old.version, FORMAT_VERSION)
        free_at_start_bytes = free_bytes(state_dir)
        try:
            with create_temp_store(state_dir) as new, old.transaction(write=False), new.transaction():
                _copy_setups_notes_and_journal(old, new)
                _copy_periods(old, new, progress)  # before the blocks, whose merging depends on the closed hours
                _copy_blocks(old, new, progress)
                _copy_uplink_and_references(old, new)
        except BaseException as error:
            remove_temp_store(state_dir)
            if _is_disk_full(error):
                raise UpgradeSpaceError(state_dir, _RETRY_SPACE_FACTOR * free_at_start_bytes) from None
            raise
    old_name = swap_in_temp_store(state_dir)
    log.info("the store is upgraded. The old one is kept as %s, for going back; delete it when all is well", old_name)


def _is_disk_full(error: BaseException) -> bool:
    return getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_FULL or getattr(error, "errno", 0) == errno.ENOSPC


def _copy_setups_notes_and_journal(old: Store, new: Store) -> None:
    for setup_id in old.setups.ids():
        new.setups.put(setup_id, old.setups.text(setup_id))
    for key in old.notes.names():
        new.notes.set(key, old.notes.get(key))
    new.notes.set("origin", old.origin or new.origin)
    for event in old.journal.events():
        new.journal.add(event)


def _copy_periods(old: Store, new: Store, progress: ProgressCallback) -> None:
    last_id = -UNBOUNDED  # periods that were closed late have negative ids
    while periods := old.periods.after_id(last_id, _ROWS_PER_QUERY):
        for period in periods:
            new.periods.save(period)
        last_id = periods[-1].id
        progress(f"upgrading the store: period {last_id} of {old.periods.approximate_count()}")


class _PendingBlock(NamedTuple):
    """A pruned block that is not saved yet, since the point's next block may be merged into it."""

    merged: Block  # as it is to be saved
    last_part: Block  # the last old block in it, as it was read, which has its checkpoint


def _copy_blocks(old: Store, new: Store, progress: ProgressCallback) -> None:
    """Copy the blocks with their samples, and merge the pruned ones as pruning now does.

    They go in the order of recording, across all points, so that pruning frees whole pages.
    """

    def save_with_checkpoint(pending: _PendingBlock) -> None:
        """Save the last of a point's pruned blocks, which is the only one that needs a checkpoint."""
        new.save_block(replace(pending.merged, state=old.checkpoint(pending.last_part)))

    with detect_corruption("a block of samples"):
        rows = old.db.execute("SELECT point, id FROM blocks ORDER BY id").fetchall()
    pending_by_point: dict[str, _PendingBlock] = {}
    reported_s = time.monotonic()
    for point, block_id in rows:
        block = old.find_block(point, "id = ?", block_id)
        if block is None:
            raise CorruptStoreError("a block of samples is damaged")
        pending = pending_by_point.pop(point, None)
        if block.pruned:
            merged = merge_pruned_blocks(new, pending.merged, block) if pending else None
            if pending and not merged:
                new.save_block(pending.merged)
            pending_by_point[point] = _PendingBlock(merged or block, block)
        else:
            if pending:
                save_with_checkpoint(pending)
            _copy_with_samples(old, new, block)
        if time.monotonic() > reported_s + _PROGRESS_INTERVAL_S:
            progress(f"upgrading the store: block {block_id} of {rows[-1][1]}")
            reported_s = time.monotonic()
    for pending in pending_by_point.values():
        save_with_checkpoint(pending)


def _copy_with_samples(old: Store, new: Store, block: Block) -> None:
    offsets_ms, records = old.samples.read(block)
    is_emptied_by_salvage = block.end_discontinuity and not block.sample_count
    if not len(records) and not is_emptied_by_salvage:
        raise CorruptStoreError(f"samples of {block.point} are gone")
    block = replace(block, sample_count=len(records), state=old.checkpoint(block))
    new.save_block(block)
    new.samples.replace(block, offsets_ms, records)


def _copy_uplink_and_references(old: Store, new: Store) -> None:
    for point in old.points():
        position, count = old.uplink.sent(point)
        if position > SamplePosition():
            new.uplink.set_sent(point, position, count)
        for setup_id, time_ms, record in old.references.raw_readings(point, -UNBOUNDED, UNBOUNDED):
            new.references.add(point, setup_id, [(time_ms, record)])
    last_id = 0
    while lines := old.uplink.rejected(last_id, _ROWS_PER_QUERY):
        new.uplink.add_rejected(list(lines.values()))
        last_id = max(lines)

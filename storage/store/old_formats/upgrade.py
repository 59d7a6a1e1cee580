"""The upgrade: every row is read, checked and written into a new file, which then takes the old one's place.

The old file is not changed until then, so a kill costs only the time. It stays as the way back.
"""

import contextlib
import errno
import math
import sqlite3
import time
from dataclasses import replace
from pathlib import Path

from ....common.log import log
from ..connection import Progress, connect_for_reading
from ..database import Store
from ..file_swap import new_draft, remove_draft, swap_in_draft
from ..retention import joined
from ..space import HOUR_BYTES, MIB, PERIOD_BYTES, SPARE_DISK_BYTES, free_bytes
from ..tables.blocks import Block, Position
from ..tables.samples import PACK_SAMPLES, Pack
from ..tables.schema import VERSION
from ..tables.serialization import Corrupt, decoding
from .old_store import OldStore

_AT_ONCE = 5000  # rows
_MARGIN = 1.4  # for what a row takes beside its data, and for samples that compress less well than those tried
_TRIED_BLOCKS = 5  # of each point
_TELL_EVERY_S = 5.0


class NoRoom(OSError):
    """The disk is too full for the upgrade."""

    def __init__(self, state_dir: Path, needed_bytes: float) -> None:
        self.needed_bytes = needed_bytes
        lacking_mib = max(math.ceil((needed_bytes - free_bytes(state_dir)) / MIB), 1)
        super().__init__(
            f"upgrading the store needs {math.ceil(needed_bytes / MIB)} MiB beside the old one; "
            f"free {lacking_mib} MiB more on the disk that holds {state_dir}"
        )


def require_room(old: OldStore) -> None:
    """Raises NoRoom. The estimate is on the safe side."""
    try:
        needed_bytes = _MARGIN * _new_bytes(old)
    except sqlite3.DatabaseError:  # the salvage will need room too
        needed_bytes = old.path.stat().st_size / 2
    # The daemon must be able to go on afterwards, but a small store needs little for that.
    needed_bytes += min(SPARE_DISK_BYTES + 10 * MIB, MIB + needed_bytes)
    if free_bytes(old.path.parent) < needed_bytes:
        raise NoRoom(old.path.parent, needed_bytes)


def _new_bytes(old: OldStore) -> float:
    needed_bytes = PERIOD_BYTES * old.periods.about_how_many() + sum(_raw_bytes(old, tail) for tail in old.tails())
    for table, size in (("registers", "length(record) + length(point)"), ("rejected", "length(line || reason)")):
        needed_bytes += old.db.execute(f"SELECT total({size} + 30) FROM main.{table}").fetchone()[0]
    return needed_bytes


def _raw_bytes(old: OldStore, tail: Block) -> float:
    """Of a point's samples and their checkpoints, judged by packing some of them."""
    query = "SELECT id FROM blocks WHERE point = ? AND NOT pruned"
    ids, packs = [row[0] for row in old.db.execute(query, (tail.point,))], list[Pack]()
    for block_id in ids[:: max(len(ids) // _TRIED_BLOCKS, 1)]:
        block = next(old.blocks(tail.point, block_id))
        offsets_ms, records = old.samples.read(block, most=PACK_SAMPLES)
        if len(records):
            packs.append(Pack.of(block, 0, offsets_ms, records))
    pruned = old.latest_pruned(tail.point)
    each_bytes = sum(len(one.data) for one in packs) / max(sum(one.size for one in packs), 1)
    return each_bytes * (tail.count - (pruned.count if pruned else 0)) + HOUR_BYTES * len(ids)


def upgrade(path: Path, progress: Progress) -> None:
    """Nothing else may write to the store meanwhile. Raises NoRoom, or Corrupt for a store that needs a salvage."""
    state_dir = path.parent
    remove_draft(state_dir)
    with contextlib.closing(connect_for_reading(path)) as db:
        require_room(old := OldStore(db, path))
        log.info("upgrading the store from format %d to %d", old.version, VERSION)
        had_bytes = free_bytes(state_dir)
        try:
            with new_draft(state_dir) as new, old.transaction(write=False), new.transaction():
                _copy_books(old, new, progress)
                _copy_blocks(old, new, progress)
                _copy_uplink(old, new)
        except BaseException as error:
            remove_draft(state_dir)
            if (
                getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_FULL
                or getattr(error, "errno", 0) == errno.ENOSPC
            ):
                raise NoRoom(state_dir, 1.5 * had_bytes) from None
            raise
    kept_as = swap_in_draft(state_dir)
    log.info("the store is upgraded. The old one is kept as %s, for going back; delete it when all is well", kept_as)


def _copy_books(old: Store, new: Store, progress: Progress) -> None:
    for setup_id in old.setups.ids():
        new.setups.put(setup_id, old.setups.text(setup_id))
    for key in old.notes.names():
        new.notes.set(key, old.notes.get(key))
    new.notes.set("origin", old.origin or new.origin)
    for event in old.journal.events():
        new.journal.add(event)
    last_id = -(2**62)
    while periods := old.periods.after(last_id, _AT_ONCE):
        for one in periods:
            new.periods.save(one)
        last_id = periods[-1].id
        progress(f"upgrading the store: period {last_id} of {old.periods.about_how_many()}")


def _copy_blocks(old: Store, new: Store, progress: Progress) -> None:
    """In the order of recording, so that pruning frees whole pages."""
    with decoding("a block of samples"):
        places = old.db.execute("SELECT point, id FROM blocks ORDER BY id").fetchall()
    waiting: dict[str, tuple[Block, Block]] = {}  # by point, its last pruned block as it is to be, and as it was
    told_s = time.monotonic()
    for point, block_id in places:
        if (block := old.block(point, "id = ?", block_id)) is None:
            raise Corrupt("a block of samples is damaged")
        before, before_as_it_was = waiting.pop(point, (None, None))
        if block.pruned:
            both = before and joined(new, before, block)
            if before and not both:
                new.save(before)
            waiting[point] = both or block, block
        else:
            if before and before_as_it_was:
                new.save(replace(before, state=old.checkpoint(before_as_it_was)))
            _copy_with_samples(old, new, block)
        if time.monotonic() > told_s + _TELL_EVERY_S:
            progress(f"upgrading the store: block {block_id} of {places[-1][1]}")
            told_s = time.monotonic()
    for block, as_it_was in waiting.values():
        new.save(replace(block, state=old.checkpoint(as_it_was)))


def _copy_with_samples(old: Store, new: Store, block: Block) -> None:
    offsets_ms, records = old.samples.read(block)
    if not (len(records) or (block.break_at(block.span_ms + 1) and not block.rows)):
        raise Corrupt(f"samples of {block.point} are gone")
    block = replace(block, rows=len(records), state=old.checkpoint(block))
    new.save(block)
    new.samples.replace(block, offsets_ms, records)


def _copy_uplink(old: Store, new: Store) -> None:
    """With the readings of reference meters."""
    for point in old.points():
        position, count = old.uplink.sent(point)
        if position > Position():
            new.uplink.set_sent(point, position, count)
        for setup_id, time_ms, record in old.references.rows(point, -(2**62), 2**62):
            new.references.add(point, setup_id, [(time_ms, record)])
    last_id = 0
    while lines := old.uplink.rejected(last_id, _AT_ONCE):
        new.uplink.keep_rejected(list(lines.values()))
        last_id = max(lines)

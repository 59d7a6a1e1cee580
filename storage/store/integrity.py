"""Checks that read a whole store, to find damage before anything depends on it. They raise `CorruptStoreError`.

Reading a row verifies its checksum. So most statements here only read, and throw the result away.
"""

from collections.abc import Iterator

from .database import Store
from .history import walk_history
from .tables.blocks import Block, SamplePosition
from .tables.schema import UNBOUNDED
from .tables.serialization import CorruptStoreError, detect_corruption

_LINES_PER_QUERY = 5000


def check_structure(store: Store) -> None:
    """Run SQLite's own check of pages and indexes. It reads the whole file, but does not check the rows' content."""
    with detect_corruption("the store's structure"):
        verdict = store.db.execute("PRAGMA integrity_check(1)").fetchone()[0]
    if verdict != "ok":
        raise CorruptStoreError(" ".join(verdict.split()))


def check_rows(store: Store, below_id: int = UNBOUNDED) -> Iterator[int]:
    """Check the content of all rows, going from the newest block back, and yield each block's id as it is done.

    The caller may stop at any block, and continue later by passing its id as `below_id`.
    """
    store.journal.events()
    last_line_id = 0
    while lines := store.uplink.rejected(last_line_id, _LINES_PER_QUERY):
        last_line_id = max(lines)
    for point in store.points():
        store.uplink.sent(point)

    query = "SELECT id, point FROM blocks WHERE id < ? ORDER BY id DESC LIMIT 1"
    while True:
        with detect_corruption("a block of samples"):
            row = store.db.execute(query, (below_id,)).fetchone()
        if row is None:
            return
        block_id, point = row
        block = store.find_block(point, "id >= ?", block_id)  # through the index, as every reader goes
        if block and block.id == block_id:
            _check_block(store, block)
            yield block_id
        else:
            # The index does not lead to the block. That is damage, unless the block has just been deleted.
            still_exists = store.db.execute("SELECT 1 FROM blocks WHERE id = ?", (block_id,)).fetchone()
            if still_exists:
                raise CorruptStoreError("a block of samples is damaged")
        below_id = block_id


def _check_block(store: Store, block: Block) -> None:
    """Read a block's setup, checkpoint and samples, and the periods and reference readings since the block before."""
    store.setups[block.setup_id]
    store.checkpoint(block)
    previous = store.previous_block(block)
    since_ms = min(previous.end_ms if previous else 0, block.start_ms)
    list(store.periods.between(block.point, since_ms, block.end_ms))
    store.references.raw_readings(block.point, since_ms, block.end_ms)
    for _ in walk_history(store, block.point, SamplePosition(block.id), block):
        pass

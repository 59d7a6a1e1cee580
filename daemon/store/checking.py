"""Reading every row of a store, to find damage before anything depends on it."""

from collections.abc import Iterator

from .blocks import Block
from .checksums import Corrupt, decoding
from .database import Store
from .history import block_stretches, check_by_replay
from .journal import events
from .periods import periods_between
from .reference_meter import reference_rows
from .sending import rejected_lines


def check_structure(store: Store) -> None:
    """SQLite's own check of pages and indexes. It reads the whole file."""
    with decoding("the store's structure"):
        verdict = store.db.execute("PRAGMA integrity_check(1)").fetchone()[0]
    if verdict != "ok":
        raise Corrupt(" ".join(verdict.split()))


def check_rows(store: Store, below_id: int = 2**62) -> Iterator[int]:
    """Raises Corrupt. It goes from the newest block back, and gives the id of each as it is done."""
    events(store)
    last_id = 0
    while lines := rejected_lines(store, last_id, 5000):
        last_id = max(lines)
    for point in store.points():
        store.sent(point)
    while True:
        with decoding("a block of samples"):
            row = store.db.execute(
                "SELECT id, point FROM blocks WHERE id < ? ORDER BY id DESC LIMIT 1", (below_id,)
            ).fetchone()
        if row is None:
            return
        below_id, point = row
        # Through the index, as every reader goes.
        if (block := store.block(point, "id >= ?", below_id)) is None or block.id != below_id:
            if store.db.execute(
                "SELECT 1 FROM blocks WHERE id = ?", (below_id,)
            ).fetchone():  # else it has just been retimed
                raise Corrupt("a block of samples is damaged")
            continue
        _check_block(store, block)
        yield below_id


def _check_block(store: Store, block: Block) -> None:
    """With the periods and the reference meter's readings since the block before."""
    store.setup(block.setup)
    before = store.before(block)
    since_ms = min(before.end_ms if before else 0, block.start_ms)
    list(periods_between(store, block.point, since_ms, block.end_ms))
    reference_rows(store, block.point, since_ms, block.end_ms)
    if not block.pruned:
        check_by_replay(store, block)
        list(block_stretches(store, block))

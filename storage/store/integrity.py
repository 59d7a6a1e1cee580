"""Reading every row of a store, to find damage before anything depends on it."""

from collections import deque
from collections.abc import Iterator

from .database import Store
from .history import walk
from .tables.blocks import Block, Position
from .tables.serialization import Corrupt, decoding


def check_structure(store: Store) -> None:
    """SQLite's own check of pages and indexes. It reads the whole file."""
    with decoding("the store's structure"):
        verdict = store.db.execute("PRAGMA integrity_check(1)").fetchone()[0]
    if verdict != "ok":
        raise Corrupt(" ".join(verdict.split()))


def check_rows(store: Store, below_id: int = 2**62) -> Iterator[int]:
    """Raises Corrupt. It goes from the newest block back, and gives the id of each as it is done."""
    store.journal.events()
    last_id = 0
    while lines := store.uplink.rejected(last_id, 5000):
        last_id = max(lines)
    for point in store.points():
        store.uplink.sent(point)
    query = "SELECT id, point FROM blocks WHERE id < ? ORDER BY id DESC LIMIT 1"
    while True:
        with decoding("a block of samples"):
            row = store.db.execute(query, (below_id,)).fetchone()
        if row is None:
            return
        below_id, point = row
        block = store.block(point, "id >= ?", below_id)  # through the index, as every reader goes
        if block and block.id == below_id:
            _check_block(store, block)
            yield below_id
        elif store.db.execute("SELECT 1 FROM blocks WHERE id = ?", (below_id,)).fetchone():  # else it has just gone
            raise Corrupt("a block of samples is damaged")


def _check_block(store: Store, block: Block) -> None:
    """With the periods and the reference meter's readings since the block before."""
    store.setups[block.setup]
    store.checkpoint(block)
    before = store.before(block)
    since_ms = min(before.end_ms if before else 0, block.start_ms)
    list(store.periods.between(block.point, since_ms, block.end_ms))
    store.references.rows(block.point, since_ms, block.end_ms)
    deque(walk(store, block.point, Position(block.id), block), maxlen=0)

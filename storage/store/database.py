"""A connection to the store, and the queries on its blocks."""

import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Self, TypedDict

from ...models import State, Totals
from .tables.blocks import LONGEST_BLOCK_MS, Block, Mark, checkpoint_row, state_of
from .tables.journal import Journal
from .tables.notes import Notes
from .tables.periods import Periods
from .tables.references import References
from .tables.samples import SampleTables
from .tables.schema import GROWING
from .tables.serialization import Corrupt, Row, decoding
from .tables.setups import Setups
from .tables.uplink import Uplink


class UplinkCounts(TypedDict):
    backlog: int  # samples that are not known to be sent
    rejected: int
    held: int  # hours and days


class Store:
    """One connection. Threads each open their own. Whatever reads a damaged row raises Corrupt."""

    def __init__(self, db: sqlite3.Connection, path: Path) -> None:
        self.db = db
        self.path = path
        self.notes = Notes(db)
        self.setups = Setups(db)
        self.samples = SampleTables(db, self.setups)
        self.periods = Periods(db)
        self.journal = Journal(db)
        self.references = References(db, self.setups)
        self.uplink = Uplink(db, self.notes)

    @property
    def version(self) -> int:
        return self.db.execute("PRAGMA user_version").fetchone()[0]

    @property
    def origin(self) -> str | None:
        """A name that the store shares with its backups, and with what is salvaged from it."""
        return self.notes.get("origin")

    @property
    def edit_stamp(self) -> str:
        """Changes whenever stored blocks are altered, other than by adding samples. Copies in memory are then old."""
        return self.notes.get("edited", "")

    def past_is_edited(self) -> None:
        self.notes.set("edited", os.urandom(8).hex())

    def sync_lazily(self) -> None:
        """For a connection whose last writes a power cut may take."""
        self.db.execute("PRAGMA synchronous = NORMAL")

    def copy_to(self, path: Path) -> None:
        """Write one moment's view as a single file, readable on any medium."""
        with closing(sqlite3.connect(path)) as copy:
            self.db.backup(copy)
            copy.execute("PRAGMA journal_mode = DELETE")

    def sizes_bytes(self) -> tuple[int, int]:
        """The file's size, and how much of that is in use."""
        query = "SELECT * FROM pragma_page_size, pragma_page_count, pragma_freelist_count"
        page, pages, free = self.db.execute(query).fetchone()
        return page * pages, page * (pages - free)

    def close(self) -> None:
        self.db.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextmanager
    def transaction(self, write: bool = True) -> Iterator[None]:
        """All or nothing. For readers, one moment's view of a store that a daemon goes on writing."""
        if self.db.in_transaction:  # it becomes part of that one
            yield
            return
        self.db.execute("BEGIN IMMEDIATE" if write else "BEGIN")
        try:
            yield
            self.db.execute("COMMIT")
        except BaseException:
            if self.db.in_transaction:
                self.db.execute("ROLLBACK")
            self.setups.forget()
            raise

    def save_sent(self) -> None:
        """The uplink's positions that only this connection knows."""
        if self.uplink.unsaved:
            with self.transaction():
                for point, sent in self.uplink.unsaved.items():
                    self.uplink.set_sent(point, *sent)
            self.uplink.unsaved = {}

    def uplink_counts(self) -> UplinkCounts:
        return {
            "backlog": sum(tail.count - self.uplink.sent(tail.point).samples for tail in self.tails()),
            "rejected": self.uplink.count_rejected(),
            "held": self.uplink.held().periods,
        }

    def points(self) -> list[str]:
        """Every point that was ever recorded."""
        names: list[str] = []
        # Hopping along the index costs the same for a day as for a year; DISTINCT would not.
        query = "SELECT min(point) FROM blocks WHERE point > ?"
        with decoding("the list of points"):
            while name := self.db.execute(query, (names[-1] if names else "",)).fetchone()[0]:
                if name in names:
                    raise ValueError
                names.append(name)
        return names

    def block(self, point: str, where: str = "1", *values: int, last: bool = False) -> Block | None:
        """The point's first block that meets the SQL condition, or its last. Only for this package."""
        query = f"SELECT * FROM all_blocks WHERE point = ? AND {where} ORDER BY id {'DESC' if last else 'ASC'} LIMIT 1"
        with decoding("a block of samples"):
            row = self.db.execute(query, (point, *values)).fetchone()
        return row and self._decoded(row)

    def _decoded(self, row: Row) -> Block:
        return Block.from_row(row)

    def first(self, point: str) -> Block | None:
        return self.block(point)

    def latest(self, point: str) -> Block | None:
        return self.block(point, last=True)

    def tails(self) -> list[Block]:
        """The latest block of every point."""
        return list(filter(None, map(self.latest, self.points())))

    def lacks(self, blocks: Iterable[Block]) -> bool:
        """Whether it has fewer samples than these blocks had."""
        return any((latest := self.latest(one.point)) is None or latest.count < one.count for one in blocks)

    def before(self, block: Block) -> Block | None:
        return self.block(block.point, "id < ?", block.id, last=True)

    def blocks(self, point: str, first_id: int = 0, last_id: int = 2**62) -> Iterator[Block]:
        """In the order of recording. Each is read when it is asked for, so they may be saved meanwhile."""
        while block := self.block(point, "id BETWEEN ? AND ?", first_id, last_id):
            yield block
            first_id = block.id + 1

    def latest_firm(self, point: str) -> Block | None:
        """The last block whose times no longer wait for the clock."""
        return self.block(point, "NOT provisional", last=True)

    def latest_restart(self, point: str) -> Block | None:
        """The block with which the daemon's latest run began."""
        return self.block(point, "restart", last=True)

    def latest_pruned(self, point: str) -> Block | None:
        return self.block(point, "pruned", last=True)

    def begun_by(self, point: str, time_ms: int, among: range = range(2**62)) -> Block | None:
        """The last block with one of these ids that begins at this time or earlier."""
        return self.block(point, "start_ms <= ? AND id >= ? AND id < ?", time_ms, among.start, among.stop, last=True)

    def next_in_time(self, point: str, time_ms: int) -> Block | None:
        """The earliest block that has a sample at this time or later."""
        query = f"""SELECT id FROM all_blocks WHERE point = ?1 AND start_ms > ?2 - {LONGEST_BLOCK_MS}
            AND (start_ms >= ?2 OR end_ms >= ?2) ORDER BY start_ms LIMIT 1"""
        row = self.db.execute(query, (point, time_ms)).fetchone()
        return row and self.block(point, "id = ?", row[0])

    def last_before_replay(self, point: str, time_ms: int, first_pass: range) -> Block | None:
        """A replay from this time starts after the last block that ends earlier, or that is pruned."""
        return self.block(point, "((end_ms < ? AND id < ?) OR pruned)", time_ms, first_pass.stop, last=True)

    def setup_until(self, point: str, time_ms: int) -> int:
        """The id of the setup of the last block before this time; before any, of the first."""
        for where in ("AND start_ms < ?2 ORDER BY start_ms DESC", "AND ?2 ORDER BY id"):
            query = f"SELECT setup FROM blocks WHERE point = ?1 {where} LIMIT 1"
            if row := self.db.execute(query, (point, time_ms)).fetchone():
                return row[0]
        raise Corrupt(f"the blocks of {point} are gone")

    def has_doubtful_times(self, point: str, start_ms: int, end_ms: int) -> bool:
        return bool(self.block(point, "start_ms >= ? AND start_ms < ? AND doubtful", start_ms, end_ms))

    def passes(self, point: str) -> list[range]:
        """The ids of each run of blocks whose times rise. There are several if a clock was ahead, and came back."""
        query = """SELECT id FROM (SELECT id, start_ms, lag(start_ms) OVER (ORDER BY id) AS before_ms FROM blocks
            WHERE point = ?) WHERE start_ms <= before_ms"""
        return [range(*ends) for ends in pairwise([0, *(row[0] for row in self.db.execute(query, (point,))), 2**62])]

    def opening(self, point: str) -> Mark | None:
        """When the point's books begin, and the totals that it took over."""
        first = self.first(point)
        return first and (first.opening or Mark(first.start_ms, Totals()))

    def count_blocks(self, point: str, start_ms: int, end_ms: int) -> int:
        query = "SELECT count(*) FROM all_blocks WHERE point = ? AND end_ms >= ? AND start_ms <= ?"
        return self.db.execute(query, (point, start_ms, end_ms)).fetchone()[0]

    def end_ms(self, point: str) -> int:
        """Of the point's latest block, without the cost of decoding it."""
        query = "SELECT end_ms FROM all_blocks WHERE point = ? ORDER BY id DESC LIMIT 1"
        return self.db.execute(query, (point,)).fetchone()[0]

    def checkpoint(self, block: Block) -> State | None:
        """The state at the block's end, unless that is not stored or the block has grown since."""
        row = self.db.execute("SELECT * FROM checkpoints WHERE block = ?", (block.id,)).fetchone()
        return state if row and (state := state_of(row)).totals == block.totals else None

    def save(self, block: Block) -> None:
        """Its row, and its state as a checkpoint if it has one."""
        self._put("blocks", block.as_row())
        self.db.execute("DELETE FROM open_blocks WHERE id = ?", (block.id,))
        if block.state:
            self._put("checkpoints", checkpoint_row(block.id, block.state))

    def save_open(self, block: Block) -> None:
        """One that is being written. It gets no checkpoint until it is finished."""
        row = block.as_row()
        query = f"UPDATE open_blocks SET ({', '.join(GROWING)}) = ({', '.join('?' * len(GROWING))}) WHERE id = ?"
        if not self.db.execute(query, (*row[-len(GROWING) :], block.id)).rowcount:
            self._put("open_blocks", row)
            self._put("blocks", (*row[:-1], 0))

    def _put(self, table: str, row: Row) -> None:
        self.db.execute(f"INSERT OR REPLACE INTO {table} VALUES ({', '.join('?' * len(row))})", row)

    def next_block_id(self) -> int:
        row = self.db.execute("SELECT seq FROM sqlite_sequence WHERE name = 'blocks'").fetchone()
        with decoding("the count of blocks"):
            return row[0] + 1 if row else 1

    def drop(self, block: Block) -> None:
        for table in ("blocks", "open_blocks"):
            self.db.execute(f"DELETE FROM {table} WHERE id = ?", (block.id,))
        self.drop_checkpoint(block)
        self.samples.drop(block)

    def drop_checkpoint(self, block: Block) -> None:
        self.db.execute("DELETE FROM checkpoints WHERE block = ?", (block.id,))

    def shift_totals(self, point: str, first_id: int, more: Totals) -> None:
        """Raise the running totals in this block and all later ones. No difference between them changes."""
        for block in self.blocks(point, first_id):
            self.save(replace(block, state=self.checkpoint(block)).plus(more))
        self.past_is_edited()

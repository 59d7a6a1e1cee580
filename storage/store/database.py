"""`Store`: a connection to the store, with its transactions, its table objects, and the queries on blocks."""

import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Self, TypedDict

from ...models import State, Totals
from .tables.blocks import MAX_BLOCK_MS, Block, TimedTotals, decode_checkpoint, encode_checkpoint
from .tables.journal import JournalTable
from .tables.notes import NoteTable
from .tables.periods import PeriodTable
from .tables.references import ReferenceTable
from .tables.samples import SampleTables
from .tables.schema import GROWING_COLUMNS, UNBOUNDED
from .tables.serialization import CorruptStoreError, Row, detect_corruption
from .tables.setups import SetupTable
from .tables.uplink import UplinkTables

_ALL_IDS = range(UNBOUNDED)
_UPDATE_OPEN_BLOCK = (
    f"UPDATE open_blocks SET ({', '.join(GROWING_COLUMNS)}) = ({', '.join('?' * len(GROWING_COLUMNS))}) WHERE id = ?"
)


class UplinkCounts(TypedDict):
    """What InfluxDB does not have yet."""

    backlog: int  # samples that are not known to be sent
    rejected: int  # lines
    held: int  # hours and days


class Store:
    """One connection to the store. Each thread opens its own. Reading a damaged row raises `CorruptStoreError`.

    Of blocks, "first", "previous", "last" and "latest" mean the order of recording, which is that of their ids. After a
    clock has gone back, that is not the order of their times. Blocks are read without their `state`.
    """

    def __init__(self, db: sqlite3.Connection, path: Path) -> None:
        self.db = db
        self.path = path
        self.notes = NoteTable(db)
        self.setups = SetupTable(db)
        self.samples = SampleTables(db, self.setups)
        self.periods = PeriodTable(db)
        self.journal = JournalTable(db)
        self.references = ReferenceTable(db, self.setups)
        self.uplink = UplinkTables(db, self.notes)

    @property
    def version(self) -> int:
        """The number of the store's format."""
        return self.db.execute("PRAGMA user_version").fetchone()[0]

    @property
    def origin(self) -> str | None:
        """An id that the store shares with its backups, and with what is salvaged from it."""
        return self.notes.get("origin")

    @property
    def edit_stamp(self) -> str:
        """A token that changes whenever stored blocks are edited. Copies of them in memory are then out of date."""
        return self.notes.get("edited", "")

    def renew_edit_stamp(self) -> None:
        """Change `edit_stamp`. Call it in the transaction that alters the times or totals of stored blocks."""
        self.notes.set("edited", os.urandom(8).hex())

    def disable_commit_sync(self) -> None:
        """Stop syncing at every commit, on a connection whose last writes may be lost to a power cut."""
        self.db.execute("PRAGMA synchronous = NORMAL")

    def copy_to(self, path: Path) -> None:
        """Write a consistent copy as a single file. It is not in WAL mode, so it can be read on any medium."""
        with closing(sqlite3.connect(path)) as copy:
            self.db.backup(copy)
            copy.execute("PRAGMA journal_mode = DELETE")

    def sizes_bytes(self) -> tuple[int, int]:
        """Return the file's size, and how much of that is in use."""
        query = "SELECT * FROM pragma_page_size, pragma_page_count, pragma_freelist_count"
        page_bytes, page_count, free_page_count = self.db.execute(query).fetchone()
        return page_bytes * page_count, page_bytes * (page_count - free_page_count)

    def close(self) -> None:
        """Close the connection."""
        self.db.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextmanager
    def transaction(self, write: bool = True) -> Iterator[None]:
        """Make the enclosed writes all or nothing. Within another transaction, it just becomes part of that.

        With `write=False`, it gives a reader one moment's view of a store that the daemon goes on writing.
        """
        if self.db.in_transaction:
            yield
            return
        self.db.execute("BEGIN IMMEDIATE" if write else "BEGIN")
        try:
            yield
            self.db.execute("COMMIT")
        except BaseException:
            if self.db.in_transaction:  # after some errors, SQLite has rolled back by itself
                self.db.execute("ROLLBACK")
            self.setups.clear_cache()
            raise

    def save_sent_progress(self) -> None:
        """Write the progress of sending that only this connection knows so far."""
        if self.uplink.unsaved:
            with self.transaction():
                for point, progress in self.uplink.unsaved.items():
                    self.uplink.set_sent(point, progress.position, progress.samples)
            self.uplink.unsaved = {}

    def uplink_counts(self) -> UplinkCounts:
        """Count what InfluxDB does not have yet, over all points."""
        return {
            "backlog": sum(
                block.cumulative_count - self.uplink.sent(block.point).samples for block in self.latest_blocks()
            ),
            "rejected": self.uplink.count_rejected(),
            "held": self.uplink.held().period_count,
        }

    def points(self) -> list[str]:
        """Return the name of every point that was ever recorded, sorted."""
        # Hopping along the index costs the same for a day as for a year; DISTINCT would not.
        names: list[str] = []
        query = "SELECT min(point) FROM blocks WHERE point > ?"
        with detect_corruption("the list of points"):
            last = ""
            while name := self.db.execute(query, (last,)).fetchone()[0]:
                if name <= last:  # a damaged index would lead round in a circle
                    raise ValueError
                names.append(name)
                last = name
        return names

    def find_block(self, point: str, where: str = "1", *values: int, last: bool = False) -> Block | None:
        """Return the point's first block that meets an SQL condition, or its last. Only this package should call it."""
        query = f"SELECT * FROM all_blocks WHERE point = ? AND {where} ORDER BY id {'DESC' if last else 'ASC'} LIMIT 1"
        with detect_corruption("a block of samples"):
            row = self.db.execute(query, (point, *values)).fetchone()
        return self._decode_block(row) if row else None

    def _decode_block(self, row: Row) -> Block:
        """Decode a row of `all_blocks`. The reader of old formats overrides this."""
        return Block.from_row(row)

    def first_block(self, point: str) -> Block | None:
        """Return the point's first block."""
        return self.find_block(point)

    def latest_block(self, point: str) -> Block | None:
        """Return the point's latest block, which is the one that new samples follow."""
        return self.find_block(point, last=True)

    def latest_blocks(self) -> list[Block]:
        """Return the latest block of every point."""
        return list(filter(None, map(self.latest_block, self.points())))

    def is_behind(self, blocks: Iterable[Block]) -> bool:
        """Tell whether the store has fewer samples of some point than one of these blocks had reached."""
        for block in blocks:
            latest = self.latest_block(block.point)
            if latest is None or latest.cumulative_count < block.cumulative_count:
                return True
        return False

    def previous_block(self, block: Block) -> Block | None:
        """Return the block of the same point that was recorded before this one."""
        return self.find_block(block.point, "id < ?", block.id, last=True)

    def blocks(self, point: str, first_id: int = 0, last_id: int = UNBOUNDED) -> Iterator[Block]:
        """Yield the point's blocks from one id to another, both included.

        Each is read only when it is asked for, so the caller may save or delete blocks along the way.
        """
        while block := self.find_block(point, "id BETWEEN ? AND ?", first_id, last_id):
            yield block
            first_id = block.id + 1

    def latest_non_provisional(self, point: str) -> Block | None:
        """Return the last block whose times no longer wait for the clock."""
        return self.find_block(point, "NOT provisional", last=True)

    def latest_restart(self, point: str) -> Block | None:
        """Return the block with which the daemon's latest run began."""
        return self.find_block(point, "restart", last=True)

    def latest_pruned(self, point: str) -> Block | None:
        """Return the last pruned block. All blocks after it have their samples."""
        return self.find_block(point, "pruned", last=True)

    def last_started_by(self, point: str, time_ms: int, among: range = _ALL_IDS) -> Block | None:
        """Return the last block, among these ids, that starts at this time or earlier."""
        return self.find_block(
            point, "start_ms <= ? AND id >= ? AND id < ?", time_ms, among.start, among.stop, last=True
        )

    def next_in_time(self, point: str, time_ms: int) -> Block | None:
        """Return the block that is earliest in time of those that have a sample at this time or later."""
        query = f"""SELECT id FROM all_blocks WHERE point = ?1 AND start_ms > ?2 - {MAX_BLOCK_MS}
            AND (start_ms >= ?2 OR end_ms >= ?2) ORDER BY start_ms LIMIT 1"""
        row = self.db.execute(query, (point, time_ms)).fetchone()
        return self.find_block(point, "id = ?", row[0]) if row else None

    def last_before_replay(self, point: str, time_ms: int, first_run: range) -> Block | None:
        """Return the block after which a replay from this time starts.

        That is the last one that is pruned, or that is in the first monotonic run and ends before the time.
        """
        return self.find_block(point, "((end_ms < ? AND id < ?) OR pruned)", time_ms, first_run.stop, last=True)

    def setup_id_before(self, point: str, time_ms: int) -> int:
        """Return the setup id of the block that starts last before this time, or else of the point's first block."""
        latest_before = "AND start_ms < ?2 ORDER BY start_ms DESC"
        first_of_all = "AND ?2 ORDER BY id"  # it names ?2 only so that both queries take the same parameters
        for where in (latest_before, first_of_all):
            query = f"SELECT setup FROM blocks WHERE point = ?1 {where} LIMIT 1"
            if row := self.db.execute(query, (point, time_ms)).fetchone():
                return row[0]
        raise CorruptStoreError(f"the blocks of {point} are gone")

    def has_doubtful_times(self, point: str, start_ms: int, end_ms: int) -> bool:
        """Tell whether any block that starts within these times was recorded under a doubtful clock."""
        return bool(self.find_block(point, "start_ms >= ? AND start_ms < ? AND doubtful", start_ms, end_ms))

    def monotonic_runs(self, point: str) -> list[range]:
        """Return the range of ids of each run of blocks whose times rise.

        There is one run, unless a clock was ahead and came back. Together, the ranges cover all possible ids.
        """
        query = """SELECT id FROM (SELECT id, start_ms, lag(start_ms) OVER (ORDER BY id) AS before_ms FROM blocks
            WHERE point = ?) WHERE start_ms <= before_ms"""
        run_start_ids = [row[0] for row in self.db.execute(query, (point,))]
        return [range(start, stop) for start, stop in pairwise([0, *run_start_ids, UNBOUNDED])]

    def opening_totals(self, point: str) -> TimedTotals | None:
        """Return when the point's totals begin and what they begin with, or None if it has no blocks."""
        first = self.first_block(point)
        if first is None:
            return None
        return first.opening or TimedTotals(first.start_ms, Totals())

    def count_blocks(self, point: str, start_ms: int, end_ms: int) -> int:
        """Count the blocks that overlap these times."""
        query = "SELECT count(*) FROM all_blocks WHERE point = ? AND end_ms >= ? AND start_ms <= ?"
        return self.db.execute(query, (point, start_ms, end_ms)).fetchone()[0]

    def block_times(self, point: str, start_ms: int, end_ms: int) -> list[tuple[int, int]]:
        """Return the times of the first and the last sample of each block that overlaps these times."""
        query = f"""SELECT start_ms, end_ms FROM all_blocks WHERE point = ?1
            AND start_ms > ?2 - {MAX_BLOCK_MS} AND end_ms >= ?2 AND start_ms <= ?3"""
        return self.db.execute(query, (point, start_ms, end_ms)).fetchall()

    def latest_end_ms(self, point: str) -> int:
        """Return the end of the point's latest block, without the cost of decoding it. There must be one."""
        query = "SELECT end_ms FROM all_blocks WHERE point = ? ORDER BY id DESC LIMIT 1"
        return self.db.execute(query, (point,)).fetchone()[0]

    def checkpoint(self, block: Block) -> State | None:
        """Return the stored state at the block's end, or None if there is none or it does not match the block.

        It does not match if the block has grown since the checkpoint was written, or since the caller read the block.
        """
        row = self.db.execute("SELECT * FROM checkpoints WHERE block = ?", (block.id,)).fetchone()
        if row is None:
            return None
        state = decode_checkpoint(row)
        return state if state.totals == block.totals else None

    def save_block(self, block: Block) -> None:
        """Write the block as finished, and its state as a checkpoint. Without a state, an old checkpoint stays."""
        self._insert_or_replace("blocks", block.as_row())
        self.db.execute("DELETE FROM open_blocks WHERE id = ?", (block.id,))
        if block.state:
            self._insert_or_replace("checkpoints", encode_checkpoint(block.id, block.state))

    def save_open_block(self, block: Block) -> None:
        """Write a block that is still growing. It gets no checkpoint until `save_block` finishes it.

        If the block is open already, only its `GROWING_COLUMNS` are written, so no other field may have changed.
        """
        row = block.as_row()
        was_open = self.db.execute(_UPDATE_OPEN_BLOCK, (*row[-len(GROWING_COLUMNS) :], block.id)).rowcount > 0
        if not was_open:
            self._insert_or_replace("open_blocks", row)
            # This row only holds the place. Its checksum is 0, so that a salvage cannot take it for the block.
            self._insert_or_replace("blocks", (*row[:-1], 0))

    def _insert_or_replace(self, table: str, row: Row) -> None:
        self.db.execute(f"INSERT OR REPLACE INTO {table} VALUES ({', '.join('?' * len(row))})", row)

    def next_block_id(self) -> int:
        """Return the id for a new block. All points share one sequence, and a deleted block's id is not used again."""
        row = self.db.execute("SELECT seq FROM sqlite_sequence WHERE name = 'blocks'").fetchone()
        with detect_corruption("the count of blocks"):
            return row[0] + 1 if row else 1

    def delete_block(self, block: Block) -> None:
        """Delete a block, with its checkpoint and its samples."""
        for table in ("blocks", "open_blocks"):
            self.db.execute(f"DELETE FROM {table} WHERE id = ?", (block.id,))
        self.delete_checkpoint(block)
        self.samples.delete(block)

    def delete_checkpoint(self, block: Block) -> None:
        """Delete a block's checkpoint, if it has one."""
        self.db.execute("DELETE FROM checkpoints WHERE block = ?", (block.id,))

    def shift_totals(self, point: str, first_id: int, more: Totals) -> None:
        """Add to the running totals of this block and all later ones. No difference between them changes."""
        for block in self.blocks(point, first_id):
            self.save_block(replace(block, state=self.checkpoint(block)).plus(more))
        self.renew_edit_stamp()

"""A connection to the store, with its setups, blocks and samples."""

import hashlib
import json
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import pairwise, repeat
from pathlib import Path
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np

from ...models import State, Totals
from ...models.spec import Ints
from ..errors import InputError
from ..site import Records, Setup, is_running, iso, setup_from_json, setup_to_json
from .blocks import BLOCK_COLUMNS, Block, Mark, Position
from .checksums import Corrupt, checksum, decoding, sample_checksums
from .schema import STORE_FILE, VERSION, Progress, format_1_origin, open_for_reading, open_for_writing


class NoStore(InputError):
    """Nothing has been recorded there yet."""


class Store:
    """One connection. Threads each open their own. Whatever reads a damaged row raises Corrupt."""

    def __init__(self, db: sqlite3.Connection, path: Path) -> None:
        self.db = db
        self.path = path
        self.replayed: set[int] = set()  # blocks of format 1 that have been found to give their totals
        self._setups: dict[int | tuple[int, int], Setup] = {}
        self._setup_ids: WeakKeyDictionary[Setup, int] = WeakKeyDictionary()

    @classmethod
    def create(cls, state_dir: Path, progress: Progress = lambda _: None, name: str = STORE_FILE) -> Self:
        """Open for writing, making or migrating the store if need be."""
        return cls(open_for_writing(state_dir / name, progress), state_dir / name)

    @classmethod
    def read(cls, source: Path) -> Self:
        """Open a state directory, or a store file such as a backup, without changing it."""
        path = source if source.is_file() else source / STORE_FILE
        try:
            if not path.exists():
                raise FileNotFoundError(path)
            return cls(open_for_reading(path), path)
        except FileNotFoundError:
            raise NoStore(f"{source}: holds no recording; check the path, or start `heatclamp run` first") from None
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"{path}: cannot be read ({error}); check that it is a store, and its rights") from None

    @classmethod
    def edit(cls, state_dir: Path) -> Self:
        """Open for a command that writes while the daemon may be running."""
        with cls.read(state_dir) as store:
            if store.version < VERSION and is_running(state_dir):
                raise InputError(f"{state_dir}: an older heatclamp is running there; restart the service first")
        if not os.access(store.path, os.W_OK):
            raise InputError(f"{store.path}: this user may not write to it; run the command as the daemon's user")
        return cls.create(state_dir)

    @property
    def version(self) -> int:
        return self.db.execute("PRAGMA user_version").fetchone()[0]

    @property
    def origin(self) -> str | None:
        """A name that the store shares with its backups, and with what is salvaged from it."""
        return self.note("origin") or format_1_origin(self.db)

    def sync_lazily(self) -> None:
        """For a connection whose last writes a power cut may take."""
        self.db.execute("PRAGMA synchronous = NORMAL")

    def copy_to(self, path: Path) -> None:
        """Write one moment's view as a single file, readable on any medium."""
        with closing(sqlite3.connect(path)) as copy:
            self.db.backup(copy)
            copy.execute("PRAGMA journal_mode = DELETE")

    def close(self) -> None:
        self.db.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextmanager
    def transaction(self, write: bool = True) -> Iterator[None]:
        """All or nothing. For readers, one moment's view of a store that a daemon goes on writing."""
        self.db.execute("BEGIN IMMEDIATE" if write else "BEGIN")
        try:
            yield
            self.db.execute("COMMIT")
        except BaseException:
            if self.db.in_transaction:
                self.db.execute("ROLLBACK")
            self._setups.clear()  # their ids may be given out again
            self._setup_ids.clear()
            raise

    def note(self, key: str, default: Any = None) -> Any:
        with decoding("a note"):
            row = self.db.execute("SELECT json FROM notes WHERE key = ?", (key,)).fetchone()
            return json.loads(row[0]) if row else default

    def set_note(self, key: str, value: Any) -> None:
        self.db.execute(
            "INSERT INTO notes VALUES (?1, ?2) ON CONFLICT DO UPDATE SET json = ?2 WHERE json != ?2",
            (key, json.dumps(value)),
        )

    @property
    def edit_stamp(self) -> str:
        """Changes whenever stored blocks are altered, other than by adding samples. Copies in memory are then old."""
        return self.note("edited", "")

    def past_is_edited(self) -> None:
        self.set_note("edited", os.urandom(8).hex())

    def setup_text(self, setup_id: int) -> str:
        with decoding("a point's settings"):
            digest, text = self.db.execute("SELECT digest, json FROM setups WHERE id = ?", (setup_id,)).fetchone()
            if digest != setup_digest(text):
                raise ValueError
            return text

    def setup(self, setup_id: int) -> Setup:
        if setup_id not in self._setups:
            with decoding("a point's settings"):
                self._setups[setup_id] = setup_from_json(self.setup_text(setup_id))
        return self._setups[setup_id]

    def setups_by_point(self) -> dict[str, list[int]]:
        """The ids of all that a point was ever recorded or corrected with."""
        found: dict[str, list[int]] = {}
        for (setup_id,) in self.db.execute("SELECT id FROM setups").fetchall():
            found.setdefault(json.loads(self.setup_text(setup_id))["name"], []).append(setup_id)
        return found

    def corrected_setup(self, setup_id: int, recorded_id: int) -> Setup:
        """One setup, applied to the records of another."""
        if (setup_id, recorded_id) not in self._setups:
            self._setups[setup_id, recorded_id] = self.setup(setup_id).for_records_of(self.setup(recorded_id))
        return self._setups[setup_id, recorded_id]

    def setup_id(self, setup: Setup) -> int:
        """Stores the setup if it is new."""
        if setup not in self._setup_ids:
            digest = setup_digest(text := setup_to_json(setup))
            self.db.execute("INSERT OR IGNORE INTO setups (digest, json) VALUES (?, ?)", (digest, text))
            self._setup_ids[setup] = self.db.execute("SELECT id FROM setups WHERE digest = ?", (digest,)).fetchone()[0]
        return self._setup_ids[setup]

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
        seal = "CASE WHEN more IS NULL THEN (SELECT crc FROM seals WHERE seals.id = blocks.id) END"
        order = "DESC" if last else "ASC"
        query = f"SELECT {BLOCK_COLUMNS}, {seal} FROM blocks WHERE point = ? AND {where} ORDER BY id {order} LIMIT 1"
        with decoding("a block of samples"):
            row = self.db.execute(query, (point, *values)).fetchone()
        return row and Block.from_row(row[:-1], row[-1])

    def first(self, point: str) -> Block | None:
        return self.block(point)

    def latest(self, point: str) -> Block | None:
        return self.block(point, last=True)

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
        query = """SELECT id FROM blocks WHERE point = ?1 AND start_ms > ?2 - 3600000
            AND (start_ms >= ?2 OR end_ms >= ?2) ORDER BY start_ms LIMIT 1"""
        row = self.db.execute(query, (point, time_ms)).fetchone()
        return row and self.block(point, "id = ?", row[0])

    def setup_until(self, point: str, time_ms: int) -> int:
        """The id of the setup of the last block before this time; before any, of the first."""
        for where in ("AND start_ms < ?2 ORDER BY start_ms DESC", "AND ?2 ORDER BY id"):
            if row := self.db.execute(
                f"SELECT setup FROM blocks WHERE point = ?1 {where} LIMIT 1", (point, time_ms)
            ).fetchone():
                return row[0]
        raise Corrupt(f"the blocks of {point} are gone")

    def passes(self, point: str) -> list[range]:
        """The ids of each run of blocks whose times rise. There are several if a clock was ahead, and came back."""
        query = """SELECT id FROM (SELECT id, start_ms, lag(start_ms) OVER (ORDER BY id) AS before_ms FROM blocks
            WHERE point = ?) WHERE start_ms <= before_ms"""
        return [range(*ends) for ends in pairwise([0, *(row[0] for row in self.db.execute(query, (point,))), 2**62])]

    def opening(self, point: str) -> Mark | None:
        """When the point's books begin, and the totals that it took over."""
        first = self.first(point)
        if first is None or first.opening:
            return first and first.opening
        # After damage, format 1 began anew with a block that has only totals.
        is_carried = first.pruned and first.rows is None and not first.span_ms
        return Mark(first.start_ms, first.state.totals if is_carried else Totals())

    def state_before(self, block: Block) -> State:
        before = self.before(block)
        return before.state if before else State().plus(block.opening.totals) if block.opening else State()

    def checkpoint_before(self, point: str, time_ms: int, first_pass: range) -> Block | None:
        """Where a replay from this time starts: after the last block that ends earlier, or that is pruned."""
        return self.block(point, "((end_ms < ? AND id < ?) OR pruned)", time_ms, first_pass.stop, last=True)

    def count_blocks(self, point: str, start_ms: int, end_ms: int) -> int:
        query = "SELECT count(*) FROM blocks WHERE point = ? AND end_ms >= ? AND start_ms <= ?"
        return self.db.execute(query, (point, start_ms, end_ms)).fetchone()[0]

    def end_ms(self, point: str) -> int:
        """Of the point's latest block, without the cost of reading its state."""
        query = "SELECT end_ms FROM blocks WHERE point = ? ORDER BY id DESC LIMIT 1"
        return self.db.execute(query, (point,)).fetchone()[0]

    def save(self, block: Block) -> int:
        """Write a block, as a new one if its id is 0. Returns the id."""
        if not block.id:
            row = self.db.execute("SELECT seq FROM sqlite_sequence WHERE name = 'blocks'").fetchone()
            with decoding("the count of blocks"):
                block = replace(block, id=row[0] + 1 if row else 1)
        else:
            # Naming no indexed column spares each commit the pages of two indexes.
            query = """UPDATE blocks SET end_ms = ?5, settled_ms = ?6, last = ?11, state = ?12, crc = ?13, more = ?14
                WHERE (id, point, setup, start_ms, steady_ms, restart, provisional, pruned)
                    = (?1, ?2, ?3, ?4, ?7, ?8, ?9, ?10)"""
            if self.db.execute(query, block.as_row()).rowcount:
                return block.id
        self.db.execute(f"INSERT OR REPLACE INTO blocks VALUES ({', '.join('?' * 14)})", block.as_row())
        return block.id

    def shift_totals(self, point: str, first_id: int, more: Totals) -> None:
        """Raise the running totals in this block and all later ones. No difference between them changes."""
        for block in self.blocks(point, first_id):
            self.save(block.plus(more))
        self.past_is_edited()

    def add_samples(self, block: Block, offsets_ms: Ints, records: list[bytes]) -> None:
        """The block's last ones, which its `rows` already counts."""
        numbers = np.arange((block.rows or 0) - len(records), block.rows or 0, dtype=np.int32)
        crcs = sample_checksums(block.id, block.setup, offsets_ms, records) + numbers
        rows = zip(repeat(block.id), offsets_ms.tolist(), records, crcs.tolist())
        self.db.executemany("INSERT INTO samples VALUES (?, ?, ?, ?)", rows)

    def samples(self, block: Block, after_ms: int, limit: int, until_ms: int = 2**62) -> tuple[Ints, Records]:
        """Offsets and records. It stops at the block's end as given, though the daemon may have added more."""
        within = "FROM samples WHERE block = ?1 AND offset_ms > ?2 AND offset_ms <= ?3"
        last_ms = min(block.span_ms, until_ms)
        with decoding(f"a sample of {block.point} in the hour from {iso(block.start_ms)}"):
            query = f"SELECT offset_ms {within} LIMIT 1 OFFSET ?4"
            if row := self.db.execute(query, (block.id, after_ms, last_ms, limit)).fetchone():
                last_ms = row[0] - 1
            # Joined in SQLite, which goes by the primary key, the rows come three times as fast as one by one.
            query = (
                f"SELECT group_concat(offset_ms), group_concat(crc), CAST(group_concat(record, '') AS BLOB) {within}"
            )
            offsets, crcs, joined = self.db.execute(query, (block.id, after_ms, last_ms)).fetchone()
            offsets_ms = np.fromstring(offsets, np.int64, sep=",") if offsets else np.zeros(0, np.int64)
            records = np.frombuffer(joined or b"", self.setup(block.setup).record_type).reshape(len(offsets_ms))
            if block.rows is not None and len(records):
                own = sample_checksums(block.id, block.setup, offsets_ms, as_bytes(records))
                numbers = np.fromstring(crcs, np.int64, sep=",").astype(np.int32) - own
                is_in_place = numbers[0] == 0 if after_ms < 0 else numbers[0] >= 0
                is_complete = numbers[-1] == block.rows - 1 if last_ms == block.span_ms else numbers[-1] < block.rows
                if not (is_in_place and is_complete and (np.diff(numbers) == 1).all()):
                    raise ValueError
            if (np.diff(offsets_ms, prepend=after_ms) <= 0).any():
                raise ValueError
            return offsets_ms, records

    def sent(self, point: str) -> tuple[Position, int]:
        """How far InfluxDB has got, and how many samples that is."""
        row = self.db.execute("SELECT block, offset_ms, count, crc FROM uplink WHERE point = ?", (point,)).fetchone()
        if row and row[3] not in (None, checksum(point, *row[:3])):
            raise Corrupt("the uplink's position is damaged")
        return (Position(*row[:2]), row[2]) if row else (Position(), 0)

    def set_sent(self, point: str, position: Position, count: int) -> None:
        """It only ever moves on: pruning may have passed what the forwarder had under way."""
        self.db.execute(
            "INSERT INTO uplink VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT DO UPDATE "
            "SET block = ?2, offset_ms = ?3, count = ?4, crc = ?5 WHERE (block, offset_ms) < (?2, ?3)",
            (point, *position, count, checksum(point, *position, count)),
        )


def setup_digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def as_bytes(records: Records) -> list[bytes]:
    return records.view(f"V{records.itemsize}").tolist()

"""A connection to the store, with its setups, blocks and samples."""

import hashlib
import json
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import repeat
from pathlib import Path
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np

from ...models import State
from ...models.spec import Ints
from ..errors import InputError
from ..site import Records, Setup
from .blocks import Block, Position
from .schema import STORE_FILE, open_for_reading, open_for_writing


class Store:
    """One connection. Threads each open their own."""

    def __init__(self, db: sqlite3.Connection, path: Path) -> None:
        self.db = db
        self.path = path
        self._setups: dict[int, Setup] = {}
        self._setup_ids: WeakKeyDictionary[Setup, int] = WeakKeyDictionary()

    @classmethod
    def create(cls, state_dir: Path) -> Self:
        """Open for writing, making the store if there is none."""
        return cls(open_for_writing(state_dir), state_dir / STORE_FILE)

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

    def sync_lazily(self) -> None:
        """For a connection whose last writes a power cut may take."""
        self.db.execute("PRAGMA synchronous = NORMAL")

    def copy_to(self, path: Path) -> str | None:
        """Write one moment's view as a single file. Returns what SQLite finds wrong with it."""
        with closing(sqlite3.connect(path)) as copy:
            self.db.backup(copy)
            copy.execute("PRAGMA journal_mode = DELETE")  # readable on any medium
            verdict = copy.execute("PRAGMA quick_check(1)").fetchone()[0]
        return None if verdict == "ok" else " ".join(verdict.split())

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
        row = self.db.execute("SELECT json FROM notes WHERE key = ?", (key,)).fetchone()
        return json.loads(row[0]) if row else default

    def set_note(self, key: str, value: Any) -> None:
        self.db.execute(
            "INSERT INTO notes VALUES (?1, ?2) ON CONFLICT DO UPDATE SET json = ?2 WHERE json != ?2",
            (key, json.dumps(value)),
        )

    def setup_text(self, setup_id: int) -> str:
        with _decoding():
            return self.db.execute("SELECT json FROM setups WHERE id = ?", (setup_id,)).fetchone()[0]

    def setup(self, setup_id: int) -> Setup:
        if setup_id not in self._setups:
            with _decoding():
                self._setups[setup_id] = Setup.from_json(self.setup_text(setup_id))
        return self._setups[setup_id]

    def setup_id(self, setup: Setup) -> int:
        """Stores the setup if it is new."""
        if setup not in self._setup_ids:
            text = setup.as_json()
            digest = hashlib.sha256(text.encode()).hexdigest()
            self.db.execute("INSERT OR IGNORE INTO setups (digest, json) VALUES (?, ?)", (digest, text))
            self._setup_ids[setup] = self.db.execute("SELECT id FROM setups WHERE digest = ?", (digest,)).fetchone()[0]
        return self._setup_ids[setup]

    def points(self) -> list[str]:
        """Every point that was ever recorded."""
        names: list[str] = []
        # Hopping along the index costs the same for a day as for a year; DISTINCT would not.
        query = "SELECT min(point) FROM blocks WHERE point > ?"
        while name := self.db.execute(query, (names[-1] if names else "",)).fetchone()[0]:
            names.append(name)
        return names

    def block(self, point: str, where: str = "1", *values: int, last: bool = False) -> Block | None:
        """The point's first block that meets the SQL condition, or its last. Only for this package."""
        query = f"SELECT * FROM blocks WHERE point = ? AND {where} ORDER BY id {'DESC' if last else ''} LIMIT 1"
        with _decoding():
            row = self.db.execute(query, (point, *values)).fetchone()
            if row is None:
                return None
            *head, latest, state, crc = row
            if zlib.crc32((latest + state).encode()) != crc:
                raise ValueError
            return Block(*head, last=json.loads(latest), state=State.from_dict(json.loads(state)))

    def latest(self, point: str) -> Block | None:
        return self.block(point, last=True)

    def first(self, point: str) -> Block | None:
        return self.block(point)

    def latest_firm(self, point: str) -> Block | None:
        """The last block whose times no longer wait for the clock."""
        return self.block(point, "NOT provisional", last=True)

    def latest_restart(self, point: str) -> Block | None:
        """The block with which the daemon's latest run began."""
        return self.block(point, "restart", last=True)

    def latest_pruned(self, point: str) -> Block | None:
        return self.block(point, "pruned", last=True)

    def begun_by(self, point: str, time_ms: int) -> Block | None:
        """The last block that begins at this time or earlier."""
        return self.block(point, "start_ms <= ?", time_ms, last=True)

    def checkpoint_before(self, point: str, time_ms: int) -> Block | None:
        """Where a replay from this time starts: after the last block that ends earlier, or that is pruned."""
        return self.block(point, "(end_ms < ? OR pruned)", time_ms, last=True)

    def setups_with_samples(self, point: str) -> list[Setup]:
        query = "SELECT DISTINCT setup FROM blocks WHERE point = ? AND NOT pruned"
        return [self.setup(setup_id) for (setup_id,) in self.db.execute(query, (point,)).fetchall()]

    def count_blocks(self, point: str, start_ms: int, end_ms: int) -> int:
        query = "SELECT count(*) FROM blocks WHERE point = ? AND end_ms >= ? AND start_ms <= ?"
        return self.db.execute(query, (point, start_ms, end_ms)).fetchone()[0]

    def end_ms(self, point: str) -> int:
        """Of the point's latest block, without the cost of reading its state."""
        return self.db.execute(
            "SELECT end_ms FROM blocks WHERE point = ? ORDER BY id DESC LIMIT 1", (point,)
        ).fetchone()[0]

    def before(self, block: Block) -> Block | None:
        return self.block(block.point, "id < ?", block.id, last=True)

    def save(self, block: Block) -> int:
        """Write a block, as a new one if its id is 0. Returns the id."""
        last, state = json.dumps(block.last), json.dumps(block.state.as_dict(), separators=(",", ":"))
        crc = zlib.crc32((last + state).encode())
        if block.id:
            query = "UPDATE blocks SET end_ms = ?, settled_ms = ?, last = ?, state = ?, crc = ? WHERE id = ?"
            self.db.execute(query, (block.end_ms, block.settled_ms, last, state, crc, block.id))
            return block.id
        row = (*list(vars(block).values())[1:-2], last, state, crc)
        return self.db.execute(f"INSERT INTO blocks VALUES (NULL{', ?' * len(row)})", row).lastrowid or 0

    def add_samples(self, block_id: int, offsets_ms: list[int], records: list[bytes]) -> None:
        self.db.executemany("INSERT INTO samples VALUES (?, ?, ?)", zip(repeat(block_id), offsets_ms, records))

    def samples(self, block: Block, after_ms: int, limit: int) -> tuple[Ints, Records]:
        """Offsets and records. It stops at the block's end as given, though the daemon may have added more."""
        within = "FROM samples WHERE block = ?1 AND offset_ms > ?2 AND offset_ms <= ?3"
        last_ms = block.end.offset_ms
        if row := self.db.execute(
            f"SELECT offset_ms {within} LIMIT 1 OFFSET ?4", (block.id, after_ms, last_ms, limit)
        ).fetchone():
            last_ms = row[0] - 1
        # Joined in SQLite, which goes by the primary key, the rows come three times as fast as one by one.
        query = f"SELECT group_concat(offset_ms), CAST(group_concat(record, '') AS BLOB) {within}"
        offsets, joined = self.db.execute(query, (block.id, after_ms, last_ms)).fetchone()
        with _decoding():
            offsets_ms = np.fromstring(offsets, np.int64, sep=",") if offsets else np.zeros(0, np.int64)
            return offsets_ms, np.frombuffer(joined or b"", self.setup(block.setup).record_type).reshape(
                len(offsets_ms)
            )

    def sent(self, point: str) -> tuple[Position, int]:
        """How far InfluxDB has got, and how many samples that is."""
        row = self.db.execute("SELECT block, offset_ms, count FROM uplink WHERE point = ?", (point,)).fetchone()
        return (Position(*row[:2]), row[2]) if row else (Position(), 0)

    def set_sent(self, point: str, position: Position, count: int) -> None:
        """It only ever moves on: pruning may have passed what the forwarder had under way."""
        self.db.execute(
            "INSERT INTO uplink VALUES (?1, ?2, ?3, ?4) "
            "ON CONFLICT DO UPDATE SET block = ?2, offset_ms = ?3, count = ?4 WHERE count < ?4",
            (point, *position, count),
        )


class NoStore(InputError):
    """Nothing has been recorded there yet."""


class Corrupt(sqlite3.DatabaseError):
    """A row is not what was written. SQLite checks its own structure, but not the content."""


@contextmanager
def _decoding() -> Iterator[None]:
    try:
        yield
    except (ValueError, KeyError, TypeError) as error:
        raise Corrupt(f"a row is damaged ({type(error).__name__})") from None
    except sqlite3.OperationalError as error:
        raise Corrupt("a row is damaged") if "UTF-8" in str(error) else error from None

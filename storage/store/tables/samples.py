"""Raw samples, compressed in packs.

A commit must touch few pages, or it wears out an SD card. So its samples go into the table `recent`, whose rows are
overwritten in turn, and where all points' rows of one commit lie side by side. Before a point's turn comes round, its
recent samples are packed tightly into the table `samples`.
"""

import sqlite3
import zlib
from typing import NamedTuple, Self

import numpy as np

from ....config import Records, iso
from ....models.spec import Ints
from .blocks import Block
from .serialization import Row, checksum, decoding
from .setups import Setups

PACK_SAMPLES = 60  # at most; damage to a pack costs all of them
_SLOTS = 60  # rows of a point in `recent`
_COLUMNS = "block, setup, first, count, last_ms, data, crc"
_STEP = np.dtype("<i4")
_PACKED_UNTIL = "(SELECT coalesce(max(last_ms), -1) FROM samples WHERE block = :block)"
_UNPACKED = f"FROM recent WHERE point = :point AND block = :block AND last_ms > {_PACKED_UNTIL}"


class Pack(NamedTuple):
    """Consecutive samples of one block."""

    block: int
    setup: int  # which says how the records are laid out
    first: int  # its first sample's number in the block, which shows where packs are missing
    size: int  # of samples
    last_ms: int  # its last sample's offset
    data: bytes
    crc: int

    @classmethod
    def of(cls, block: Block, first: int, offsets_ms: Ints, records: Records) -> Self:
        """Like bytes compress best side by side: the first byte of every sample, then the second, and so on."""
        steps_ms = offsets_ms.astype(_STEP)
        steps_ms[1:] -= offsets_ms[:-1]
        table = np.hstack([np.frombuffer(one.tobytes(), np.uint8).reshape(len(one), -1) for one in (steps_ms, records)])
        data = zlib.compress(table.T.tobytes(), wbits=-12)
        pack = cls(block.id, block.setup, first, len(records), int(offsets_ms[-1]), data, 0)
        return pack._replace(crc=pack.checksum_of(data))

    def checksum_of(self, data: bytes | bytearray) -> int:
        return zlib.crc32(data, checksum(*self[:5]))

    @property
    def is_sound(self) -> bool:
        return self.checksum_of(self.data) == self.crc

    def repaired(self) -> "Pack | None":
        """If just one bit of its data has flipped, the checksum shows which."""
        if self.is_sound:
            return self
        data, seed = bytearray(self.data), checksum(*self[:5])
        for at, byte in enumerate(self.data):
            for bit in range(8):
                data[at] = byte ^ 1 << bit
                if zlib.crc32(data, seed) == self.crc:
                    return self._replace(data=bytes(data))
            data[at] = byte
        return None


def unpack(packs: list[Pack], record_type: np.dtype) -> tuple[Ints, Records]:
    """The offsets and the records. Call within `decoding`."""
    table = np.empty((sum(one.size for one in packs), _STEP.itemsize + record_type.itemsize), np.uint8)
    starts = [0]
    for one in packs:
        if not one.is_sound:
            raise ValueError
        starts.append(starts[-1] + one.size)
        table[starts[-2] : starts[-1]] = np.frombuffer(zlib.decompress(one.data, -12), np.uint8).reshape(-1, one.size).T
    steps_ms = table[:, : _STEP.itemsize].copy().view(_STEP).ravel().astype(np.int64)
    # Each pack's first step is from the start of the block.
    steps_ms[starts[1:-1]] -= np.array([one.last_ms for one in packs[:-1]], np.int64)
    return steps_ms.cumsum(), np.frombuffer(table[:, _STEP.itemsize :].tobytes(), record_type)


def sample_of(block: Block) -> str:
    return f"a sample of {block.point} in the hour from {iso(block.start_ms)}"


class SampleTables:
    def __init__(self, db: sqlite3.Connection, setups: Setups) -> None:
        self._db, self._setups = db, setups

    def read(self, block: Block, after_ms: int = -1, most: int = 2**62) -> tuple[Ints, Records]:
        """Offsets and records. It stops at the block's end as given, though the daemon may have added more."""
        # As one statement, it sees both tables at one moment.
        query = f"""SELECT {_COLUMNS} FROM samples WHERE block = :block AND last_ms > :after
            UNION ALL SELECT {_COLUMNS} {_UNPACKED} AND last_ms > :after"""
        with decoding(sample_of(block)):
            rows = self._db.execute(query, {"point": block.point, "block": block.id, "after": after_ms}).fetchall()
            packs = sorted(map(Pack._make, rows), key=lambda one: one.first)
            packs = [one for one in packs if one.first < min(block.rows, packs[0].first + PACK_SAMPLES + most)]
            offsets_ms, records = unpack(packs, self._setups[block.setup].record_type)
            if packs and not _are_adjacent(packs, 0 if after_ms < 0 else packs[0].first):
                raise ValueError
        start, stop = np.searchsorted(offsets_ms, [after_ms, block.span_ms], "right").tolist()
        wanted = slice(start, min(stop, start + most))
        return offsets_ms[wanted], records[wanted]

    def add(self, block: Block, offsets_ms: Ints, records: Records) -> None:
        """The block's last ones, which its `rows` already counts."""
        own = {"point": block.point, "block": block.id}
        first, slot = block.rows - len(records), self._db.execute(f"SELECT count(*) {_UNPACKED}", own).fetchone()[0]
        if slot >= _SLOTS or len(records) >= PACK_SAMPLES:
            self.pack_recent(block, (offsets_ms, records))
            return
        if slot == 1:
            self._reserve_slots(block.point)
        self._db.execute(
            f"""INSERT INTO recent ({_COLUMNS}, point, slot) VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9)
            ON CONFLICT (point, slot) DO UPDATE SET ({_COLUMNS}) = (?1, ?2, ?3, ?4, ?5, ?6, ?7)""",
            (*Pack.of(block, first, offsets_ms, records), block.point, slot),
        )

    def _reserve_slots(self, point: str) -> None:
        """For all points at once, with rows of no block. Adding rows commit by commit would write twice as much."""
        if not self._db.execute("SELECT 1 FROM recent WHERE point = ? AND slot = 1", (point,)).fetchone():
            query = f"""WITH RECURSIVE slots (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM slots WHERE n + 1 < {_SLOTS})
                INSERT OR IGNORE INTO recent ({_COLUMNS}, point, slot)
                SELECT 0, 0, 0, 0, 0, zeroblob(length(data) + 30), 0, point, n FROM slots, recent WHERE slot = 0
                ORDER BY n, id"""
            self._db.execute(query)

    def pack_recent(self, block: Block, newest: tuple[Ints, Records] | None = None) -> None:
        """It frees the point's rows in `recent`, so it must be done before the point's next block begins."""
        query = f"SELECT {_COLUMNS} {_UNPACKED} ORDER BY first"
        with decoding(sample_of(block)):
            packs = list(map(Pack._make, self._db.execute(query, {"point": block.point, "block": block.id})))
            offsets_ms, records = unpack(packs, self._setups[block.setup].record_type)
            if newest:
                offsets_ms, records = np.concatenate((offsets_ms, newest[0])), np.concatenate((records, newest[1]))
            if not _are_adjacent(packs, block.rows - len(records)):
                raise ValueError
        self._insert(block, offsets_ms, records)

    def replace(self, block: Block, offsets_ms: Ints, records: Records) -> None:
        """These are then all its samples, as many as its `rows`."""
        self.drop(block)
        self._insert(block, offsets_ms, records)

    def drop(self, block: Block) -> None:
        self._db.execute("DELETE FROM samples WHERE block = ?", (block.id,))
        self._db.execute("UPDATE recent SET block = 0 WHERE point = ? AND block = ?", (block.point, block.id))

    def bytes_each(self) -> float | None:
        """What the latest samples take in the file, once there are enough to tell."""
        query = "SELECT sum(length(data) + 50), sum(count) FROM (SELECT * FROM samples ORDER BY id DESC LIMIT 500)"
        size, count = self._db.execute(query).fetchone()
        return 1.15 * size / count if count else None  # pages are not quite full

    def _insert(self, block: Block, offsets_ms: Ints, records: Records) -> None:
        first, rows = block.rows - len(records), list[Row]()
        for start in range(0, len(records), PACK_SAMPLES):
            part = slice(start, start + PACK_SAMPLES)
            rows.append(Pack.of(block, first + start, offsets_ms[part], records[part]))
        self._db.executemany(f"INSERT INTO samples ({_COLUMNS}) VALUES (?, ?, ?, ?, ?, ?, ?)", rows)


def _are_adjacent(packs: list[Pack], first: int) -> bool:
    for one in packs:
        if one.first != first:
            return False
        first += one.size
    return True

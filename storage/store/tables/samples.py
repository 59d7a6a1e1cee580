"""Raw samples, stored in compressed chunks.

A commit must touch few pages, or it wears out an SD card. So its samples go into the table `recent`, where all points'
rows of one commit lie side by side. Each point has a fixed number of rows there, its slots, which are overwritten in
turn. Before they run out, the point's recent samples are compacted into full chunks in the table `samples`.

Compacting does not delete the rows in `recent`, since that would be another write. A row there counts only if it
belongs to the block in question and ends after the block's last chunk in `samples`.
"""

import sqlite3
import zlib
from typing import NamedTuple, Self

import numpy as np

from ....config import Records, format_iso
from ....models.arrays import predecessors
from ....models.spec import Ints
from .blocks import Block
from .schema import UNBOUNDED
from .serialization import Row, checksum, detect_corruption
from .setups import SetupTable

MAX_CHUNK_SAMPLES = 60  # the most in one chunk; damage to a chunk costs all of them
_SLOTS = 60  # rows of a point in `recent`
_COLUMNS = "block, setup, first, count, last_ms, data, crc"
_DELTA = np.dtype("<i4")  # the difference between two offsets, in ms
_WBITS = -12  # raw deflate, without a header, and with a window of 4 kB
_MEM_LEVEL = 6  # enough for a chunk of usual records; longer ones only compress a little less
_PAGE_OVERHEAD = 1.15  # pages are not quite full
_COMPACTED_UNTIL = "(SELECT coalesce(max(last_ms), -1) FROM samples WHERE block = :block)"
_FROM_UNCOMPACTED = f"FROM recent WHERE point = :point AND block = :block AND last_ms > {_COMPACTED_UNTIL}"


class SampleChunk(NamedTuple):
    """Consecutive samples of one block, compressed. The fields are the columns of `_COLUMNS`, in that order."""

    block_id: int
    setup_id: int  # which says how the records are laid out
    first_index: int  # its first sample's index in the block, which shows where chunks are missing
    sample_count: int  # how many samples it holds
    last_offset_ms: int  # its last sample's offset
    data: bytes
    crc: int  # of all the other fields

    @classmethod
    def compress(cls, block: Block, first_index: int, offsets_ms: Ints, records: Records) -> Self:
        """Compress samples of a block into a chunk.

        Each sample is a row of bytes: its offset less the one before, and its record. Similar bytes compress best side
        by side, so the table is transposed: the first byte of every sample, then the second, and so on.
        """
        deltas_ms = (offsets_ms - predecessors(offsets_ms, 0)).astype(_DELTA)
        # By default zlib sets up 130 kB of tables, which takes longer than compressing so few bytes.
        compressor = zlib.compressobj(wbits=_WBITS, memLevel=_MEM_LEVEL)
        data = compressor.compress(_transposed_bytes(deltas_ms) + _transposed_bytes(records)) + compressor.flush()
        header = block.id, block.setup_id, first_index, len(records), int(offsets_ms[-1])
        return cls(*header, data, zlib.crc32(data, checksum(*header)))

    def _header_crc(self) -> int:
        """Return the checksum of the fields before `data`, which seeds the checksum of `data`."""
        *header, _data, _crc = self
        return checksum(*header)

    @property
    def is_intact(self) -> bool:
        """Whether the chunk matches its checksum."""
        return zlib.crc32(self.data, self._header_crc()) == self.crc

    def repaired(self) -> "SampleChunk | None":
        """Return the chunk intact, or None if the damage is more than one flipped bit of its data.

        It flips each bit in turn until the checksum matches.
        """
        if self.is_intact:
            return self
        data = bytearray(self.data)
        header_crc = self._header_crc()
        for index, byte in enumerate(self.data):
            for bit in range(8):
                data[index] = byte ^ (1 << bit)
                if zlib.crc32(data, header_crc) == self.crc:
                    return self._replace(data=bytes(data))
            data[index] = byte
        return None


def _transposed_bytes(values: np.ndarray) -> bytes:
    """Return the first byte of every value, then the second, and so on."""
    return np.frombuffer(values.tobytes(), np.uint8).reshape(len(values), -1).T.tobytes()


def decompress_chunks(chunks: list[SampleChunk], dtype: np.dtype) -> tuple[Ints, Records]:
    """Return the offsets and the records in these chunks. Call within `detect_corruption`."""
    table = np.empty((sum(chunk.sample_count for chunk in chunks), _DELTA.itemsize + dtype.itemsize), np.uint8)
    starts = [0]
    for chunk in chunks:
        if not chunk.is_intact:
            raise ValueError
        start = starts[-1]
        transposed = np.frombuffer(zlib.decompress(chunk.data, _WBITS), np.uint8).reshape(-1, chunk.sample_count)
        table[start : start + chunk.sample_count] = transposed.T
        starts.append(start + chunk.sample_count)
    deltas_ms = table[:, : _DELTA.itemsize].copy().view(_DELTA).ravel().astype(np.int64)
    # A chunk's first delta counts from the start of the block. Make it count from the chunk before, as the sum needs.
    deltas_ms[starts[1:-1]] -= np.array([chunk.last_offset_ms for chunk in chunks[:-1]], np.int64)
    return deltas_ms.cumsum(), np.frombuffer(table[:, _DELTA.itemsize :].tobytes(), dtype)


def describe_sample(block: Block) -> str:
    """Name a sample of this block, for a message about damage."""
    return f"a sample of {block.point} in the hour from {format_iso(block.start_ms)}"


class SampleTables:
    """The tables `samples` and `recent`, which read as one."""

    def __init__(self, db: sqlite3.Connection, setups: SetupTable) -> None:
        self._db = db
        self._setups = setups

    def read(self, block: Block, after_ms: int = -1, limit: int = UNBOUNDED) -> tuple[Ints, Records]:
        """Return the offsets and records of the block's samples after an offset, up to `limit` of them.

        It stops at the end that the given block has, though the daemon may have added samples since that was read.
        A chunk that is missing between others raises `CorruptStoreError`; `walk_history` notices one at the end.
        """
        # As one statement, it sees both tables at one moment.
        query = f"""SELECT {_COLUMNS} FROM samples WHERE block = :block AND last_ms > :after
            UNION ALL SELECT {_COLUMNS} {_FROM_UNCOMPACTED} AND last_ms > :after"""
        with detect_corruption(describe_sample(block)):
            rows = self._db.execute(query, {"point": block.point, "block": block.id, "after": after_ms}).fetchall()
            chunks = sorted(map(SampleChunk._make, rows), key=lambda chunk: chunk.first_index)
            if chunks:
                # Decompress no more than is needed. Nearly all of the first chunk may lie before `after_ms`.
                stop_index = min(block.sample_count, chunks[0].first_index + MAX_CHUNK_SAMPLES + limit)
                chunks = [chunk for chunk in chunks if chunk.first_index < stop_index]
            offsets_ms, records = decompress_chunks(chunks, self._setups[block.setup_id].record_type)
            if chunks:
                first_index = 0 if after_ms < 0 else chunks[0].first_index
                if not _are_contiguous(chunks, first_index):
                    raise ValueError
        start, stop = np.searchsorted(offsets_ms, [after_ms, block.span_ms], "right").tolist()
        wanted = slice(start, min(stop, start + limit))
        return offsets_ms[wanted], records[wanted]

    def add(self, block: Block, offsets_ms: Ints, records: Records) -> None:
        """Append samples to a block. Its `sample_count` must include them already."""
        first_index = block.sample_count - len(records)
        query = f"SELECT coalesce((SELECT slot + 1 {_FROM_UNCOMPACTED} ORDER BY slot DESC LIMIT 1), 0)"
        free_slot = self._db.execute(query, {"point": block.point, "block": block.id}).fetchone()[0]
        if free_slot >= _SLOTS or len(records) >= MAX_CHUNK_SAMPLES:
            self.compact_recent(block, (offsets_ms, records))
            return
        if free_slot == 1:  # by the second commit, the rows of the first show which points there are
            self._reserve_slots(block.point)
        self._db.execute(
            f"""INSERT INTO recent ({_COLUMNS}, point, slot) VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9)
            ON CONFLICT (point, slot) DO UPDATE SET ({_COLUMNS}) = (?1, ?2, ?3, ?4, ?5, ?6, ?7)""",
            (*SampleChunk.compress(block, first_index, offsets_ms, records), block.point, free_slot),
        )

    def _reserve_slots(self, point: str) -> None:
        """Create the slots of all points at once, as rows of no block, unless this point has its slots.

        They are ordered by slot, so that one commit's rows share pages, and are a little larger than the point's first
        row. Adding rows commit by commit would write twice as much.
        """
        if not self._db.execute("SELECT 1 FROM recent WHERE point = ? AND slot = 1", (point,)).fetchone():
            query = f"""WITH RECURSIVE slots (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM slots WHERE n + 1 < {_SLOTS})
                INSERT OR IGNORE INTO recent ({_COLUMNS}, point, slot)
                SELECT 0, 0, 0, 0, 0, zeroblob(length(data) + 30), 0, point, n FROM slots, recent WHERE slot = 0
                ORDER BY n, id"""
            self._db.execute(query)

    def compact_recent(self, block: Block, newest: tuple[Ints, Records] | None = None) -> None:
        """Move the block's samples from `recent` to `samples`, followed by the `newest`, which are not stored yet.

        It must be done before the point's next block begins, since that overwrites the same slots.
        """
        query = f"SELECT {_COLUMNS} {_FROM_UNCOMPACTED} ORDER BY first"
        with detect_corruption(describe_sample(block)):
            chunks = list(map(SampleChunk._make, self._db.execute(query, {"point": block.point, "block": block.id})))
            offsets_ms, records = decompress_chunks(chunks, self._setups[block.setup_id].record_type)
            if newest:
                new_offsets_ms, new_records = newest
                offsets_ms = np.concatenate((offsets_ms, new_offsets_ms))
                records = np.concatenate((records, new_records))
            if not _are_contiguous(chunks, block.sample_count - len(records)):
                raise ValueError
        self._insert_last(block, offsets_ms, records)

    def replace(self, block: Block, offsets_ms: Ints, records: Records) -> None:
        """Replace all of the block's samples. Its `sample_count` must be the number of the new ones."""
        self.delete(block)
        self._insert_last(block, offsets_ms, records)

    def delete(self, block: Block) -> None:
        """Delete the block's samples. Its slots in `recent` stay, as rows of no block."""
        self._db.execute("DELETE FROM samples WHERE block = ?", (block.id,))
        self._db.execute("UPDATE recent SET block = 0 WHERE point = ? AND block = ?", (block.point, block.id))

    def bytes_per_sample(self) -> float | None:
        """Estimate from the latest chunks what one sample takes in the file. Return None until there is a chunk."""
        # A row takes about 50 bytes beside its data.
        query = "SELECT sum(length(data) + 50), sum(count) FROM (SELECT * FROM samples ORDER BY id DESC LIMIT 500)"
        size_bytes, sample_count = self._db.execute(query).fetchone()
        return _PAGE_OVERHEAD * size_bytes / sample_count if sample_count else None

    def _insert_last(self, block: Block, offsets_ms: Ints, records: Records) -> None:
        """Write samples into the table `samples`, as the last ones of the block."""
        first_index = block.sample_count - len(records)
        rows: list[Row] = []
        for start in range(0, len(records), MAX_CHUNK_SAMPLES):
            part = slice(start, start + MAX_CHUNK_SAMPLES)
            rows.append(SampleChunk.compress(block, first_index + start, offsets_ms[part], records[part]))
        self._db.executemany(f"INSERT INTO samples ({_COLUMNS}) VALUES (?, ?, ?, ?, ?, ?, ?)", rows)


def _are_contiguous(chunks: list[SampleChunk], first_index: int) -> bool:
    """Tell whether the chunks begin at this sample index, and follow each other with no sample missing."""
    expected_index = first_index
    for chunk in chunks:
        if chunk.first_index != expected_index:
            return False
        expected_index += chunk.sample_count
    return True

"""A store of format 1 or 2, read as it is. Temporary views give its tables the columns that current queries use."""

import sqlite3
from pathlib import Path

import numpy as np

from ....config import Records
from ....models import State
from ....models.spec import Ints
from ..database import Store
from ..history import state_before
from ..segments import reproduces_block_totals, split_into_items
from ..tables.blocks import Block
from ..tables.periods import Period, PeriodTable
from ..tables.samples import SampleTables, describe_sample
from ..tables.schema import UNBOUNDED
from ..tables.serialization import CorruptStoreError, Row, checksum, detect_corruption
from .rows import (
    BLOCK_COLUMN_COUNT,
    PERIOD_COLUMN_COUNT,
    UncheckedBlock,
    decode_old_block,
    decode_old_period,
    decode_old_state,
    decode_sample_indexes,
    derive_origin,
    is_continuation,
)

# For each format, SQL that gives its tables with the columns of format 2.
_SOURCES = {
    1: {
        "blocks": "(SELECT *, NULL AS more FROM main.blocks)",
        "periods": "(SELECT *, NULL AS crc, NULL AS more FROM main.periods)",
        **{
            name: f"(SELECT *, NULL AS crc FROM main.{name})" for name in ("samples", "registers", "uplink", "rejected")
        },
    },
    2: {name: f"main.{name}" for name in ("blocks", "periods", "samples", "registers", "uplink", "rejected")},
}
# Empty stand-ins for the tables that format 1 lacks.
_TABLES_OF_FORMAT_2 = """
    CREATE TEMP TABLE seals (id INTEGER PRIMARY KEY, crc);
    CREATE TEMP TABLE journal (id INTEGER PRIMARY KEY, point, json, crc);
"""
# A temporary view hides the table of the same name. Blocks and periods keep their old columns, followed by the seal and
# by those columns that queries filter on. Where format 1 has no checksum, one is computed, so the row always passes.
_VIEWS = """
    CREATE TEMP VIEW all_blocks AS SELECT *,
        CASE WHEN more IS NULL THEN (SELECT crc FROM seals WHERE seals.id = old.id) END AS seal,
        instr(more, '"doubtful"') AS doubtful,
        nullif(instr(more, '"edge"'), 0) AS breaks,
        nullif(instr(more, '"seams"'), 0) AS corrections
        FROM {blocks} old;
    CREATE TEMP VIEW periods AS SELECT *,
        CASE WHEN crc IS NULL THEN (SELECT crc FROM seals WHERE seals.id = -old.id) END AS seal,
        nullif(instr(more, '"figures":['), 0) AS figures
        FROM {periods} old;
    CREATE TEMP VIEW samples AS SELECT * FROM {samples};
    CREATE TEMP VIEW registers AS
        SELECT point, time_ms, setup, record, coalesce(crc, checksum(point, time_ms, setup, record)) FROM {registers};
    CREATE TEMP VIEW uplink AS
        SELECT point, block, offset_ms, count, coalesce(crc, checksum(point, block, offset_ms, count)) FROM {uplink};
    CREATE TEMP VIEW rejected AS SELECT id, line, reason, coalesce(crc, checksum(line)) FROM {rejected};
"""


class OldStore(Store):
    """A store of an old format, which can be read like a current one. It cannot be written to."""

    def __init__(self, db: sqlite3.Connection, path: Path) -> None:
        super().__init__(db, path)
        db.create_function("checksum", -1, checksum, deterministic=True)
        db.execute("PRAGMA temp_store = MEMORY")
        missing_tables = _TABLES_OF_FORMAT_2 if self.version == 1 else ""
        db.executescript(missing_tables + _VIEWS.format(**_SOURCES[self.version]))
        self.samples = _OldSampleTables(self)
        self.periods = _OldPeriodTable(db)

    @property
    def origin(self) -> str | None:
        """The stored origin, or for format 1 a derived one."""
        query = "SELECT id, point, start_ms FROM blocks ORDER BY id LIMIT 1"
        return super().origin or derive_origin(self.db.execute(query).fetchone())

    def _decode_block(self, row: Row) -> Block:
        return decode_old_block(row[:BLOCK_COLUMN_COUNT], seal=row[BLOCK_COLUMN_COUNT])

    def checkpoint(self, block: Block) -> State | None:
        """Return the state at the block's end, which old formats keep in the block's own row."""
        with detect_corruption("a block of samples"):
            row = self.db.execute("SELECT * FROM all_blocks WHERE id = ?", (block.id,)).fetchone()
        return decode_old_state(row[:BLOCK_COLUMN_COUNT], block) if row else None


class _OldPeriodTable(PeriodTable):
    """The periods of an old format. One without a checksum is checked against the period before it."""

    def _decode_period(self, row: Row) -> Period:
        period = decode_old_period(row[:PERIOD_COLUMN_COUNT], seal=row[PERIOD_COLUMN_COUNT])
        if period.crc is None:
            query = "SELECT * FROM periods WHERE point = ? AND span = ? AND end_ms = ? AND crc IS NULL"
            with detect_corruption("a closed period"):
                previous_row = self._db.execute(query, (period.point, period.span, period.start_ms)).fetchone()
            if previous_row and not is_continuation(period, decode_old_period(previous_row[:PERIOD_COLUMN_COUNT])):
                raise CorruptStoreError("a closed period is damaged")
        return period


class _OldSampleTables(SampleTables):
    """The samples of an old format, which has one row for each."""

    def __init__(self, store: Store) -> None:
        super().__init__(store.db, store.setups)
        self._store = store
        self._verified_block_ids: set[int] = set()  # those whose replay has given their totals

    def read(self, block: Block, after_ms: int = -1, limit: int = UNBOUNDED) -> tuple[Ints, Records]:
        """Return what `SampleTables.read` does. The whole block is read in any case, to check it."""
        # Joined in SQLite, which goes by the primary key, the rows come three times as fast as one by one.
        query = """SELECT group_concat(offset_ms), group_concat(crc), CAST(group_concat(record, '') AS BLOB)
            FROM samples WHERE block = ? AND offset_ms <= ?"""
        with detect_corruption(describe_sample(block)):
            offsets_text, crcs_text, data = self._db.execute(query, (block.id, block.span_ms)).fetchone()
            offsets_ms = np.fromstring(offsets_text, np.int64, sep=",") if offsets_text else np.zeros(0, np.int64)
            # `reshape` raises if there is not just one record for each offset.
            records = np.frombuffer(data or b"", self._setups[block.setup_id].record_type).reshape(len(offsets_ms))
            if len(records) and not self._are_intact(block, offsets_ms, records, crcs_text):
                raise ValueError
        start = int(np.searchsorted(offsets_ms, after_ms, "right"))
        return offsets_ms[start : start + limit], records[start : start + limit]

    def _are_intact(self, block: Block, offsets_ms: Ints, records: Records, crcs_text: str) -> bool:
        """Check all of a block's samples. Those without checksums must give the block's totals, which have one."""
        are_out_of_order = (np.diff(offsets_ms, prepend=-1) <= 0).any()
        if are_out_of_order:
            return False
        if not isinstance(block, UncheckedBlock):
            record_bytes = records.view(f"V{records.itemsize}").tolist()
            crcs = np.fromstring(crcs_text, np.int64, sep=",")
            indexes = decode_sample_indexes(block.id, block.setup_id, offsets_ms, record_bytes, crcs)
            return np.array_equal(indexes, np.arange(block.sample_count))
        if block.id not in self._verified_block_ids:
            items = split_into_items(self._setups, block, offsets_ms, records)
            if not reproduces_block_totals(block, items, state_before(self._store, block)):
                return False
            self._verified_block_ids.add(block.id)
        return True

    def bytes_per_sample(self) -> float | None:
        """Return None, since the size of old rows says nothing of what samples take after the upgrade."""
        return None

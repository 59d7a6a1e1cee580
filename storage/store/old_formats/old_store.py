"""An old store as it is, for reading. Views give its tables the columns that today's queries ask for."""

import sqlite3
from pathlib import Path

import numpy as np

from ....config import Records
from ....models import State
from ....models.spec import Ints
from ..database import Store
from ..history import state_before
from ..segments import gives_its_totals, steps_within
from ..tables.blocks import Block
from ..tables.periods import Period, Periods
from ..tables.samples import SampleTables, sample_of
from ..tables.serialization import Corrupt, Row, checksum, decoding
from .rows import UncheckedBlock, follows, old_block, old_period, old_state, origin_of, sample_numbers

# By format, the old tables with the columns of format 2.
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
_TABLES_OF_FORMAT_2 = """
    CREATE TEMP TABLE seals (id INTEGER PRIMARY KEY, crc);
    CREATE TEMP TABLE journal (id INTEGER PRIMARY KEY, point, json, crc);
"""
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
_BLOCK_COLUMNS, _PERIOD_COLUMNS = 14, 10  # the seal comes next


class OldStore(Store):
    def __init__(self, db: sqlite3.Connection, path: Path) -> None:
        super().__init__(db, path)
        db.create_function("checksum", -1, checksum, deterministic=True)
        db.execute("PRAGMA temp_store = MEMORY")
        db.executescript((_TABLES_OF_FORMAT_2 if self.version == 1 else "") + _VIEWS.format(**_SOURCES[self.version]))
        self.samples, self.periods = _OldSamples(self), _OldPeriods(db)

    @property
    def origin(self) -> str | None:
        query = "SELECT id, point, start_ms FROM blocks ORDER BY id LIMIT 1"
        return super().origin or origin_of(self.db.execute(query).fetchone())

    def _decoded(self, row: Row) -> Block:
        return old_block(row[:_BLOCK_COLUMNS], row[_BLOCK_COLUMNS])

    def checkpoint(self, block: Block) -> State | None:
        with decoding("a block of samples"):
            row = self.db.execute("SELECT * FROM all_blocks WHERE id = ?", (block.id,)).fetchone()
        return row and old_state(row[:_BLOCK_COLUMNS], block)


class _OldPeriods(Periods):
    def _decoded(self, row: Row) -> Period:
        period = old_period(row[:_PERIOD_COLUMNS], row[_PERIOD_COLUMNS])
        if period.crc is None:
            query = "SELECT * FROM periods WHERE point = ? AND span = ? AND end_ms = ? AND crc IS NULL"
            with decoding("a closed period"):
                before = self._db.execute(query, (period.point, period.span, period.start_ms)).fetchone()
            if before and not follows(period, old_period(before[:_PERIOD_COLUMNS])):
                raise Corrupt("a closed period is damaged")
        return period


class _OldSamples(SampleTables):
    def __init__(self, store: Store) -> None:
        super().__init__(store.db, store.setups)
        self._store = store
        self._replayed: set[int] = set()

    def read(self, block: Block, after_ms: int = -1, most: int = 2**62) -> tuple[Ints, Records]:
        # Joined in SQLite, which goes by the primary key, the rows come three times as fast as one by one.
        query = """SELECT group_concat(offset_ms), group_concat(crc), CAST(group_concat(record, '') AS BLOB)
            FROM samples WHERE block = ? AND offset_ms <= ?"""
        with decoding(sample_of(block)):
            offsets, crcs, joined = self._db.execute(query, (block.id, block.span_ms)).fetchone()
            offsets_ms = np.fromstring(offsets, np.int64, sep=",") if offsets else np.zeros(0, np.int64)
            records = np.frombuffer(joined or b"", self._setups[block.setup].record_type).reshape(len(offsets_ms))
            if len(records) and not self._are_sound(block, offsets_ms, records, crcs):
                raise ValueError
        start = int(np.searchsorted(offsets_ms, after_ms, "right"))
        return offsets_ms[start : start + most], records[start : start + most]

    def _are_sound(self, block: Block, offsets_ms: Ints, records: Records, crcs: str) -> bool:
        """Samples without checksums must give their block's totals, which have one."""
        if (np.diff(offsets_ms, prepend=-1) <= 0).any():
            return False
        if not isinstance(block, UncheckedBlock):
            each = records.view(f"V{records.itemsize}").tolist()
            numbers = sample_numbers(block.id, block.setup, offsets_ms, each, np.fromstring(crcs, np.int64, sep=","))
            return np.array_equal(numbers, np.arange(block.rows))
        if block.id not in self._replayed:
            steps = steps_within(self._setups, block, offsets_ms, records)
            if not gives_its_totals(block, steps, state_before(self._store, block)):
                return False
            self._replayed.add(block.id)
        return True

    def bytes_each(self) -> float | None:
        return None

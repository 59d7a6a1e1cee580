"""The intact rows of a damaged store or a backup, as the store's usual types."""

import contextlib
import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from ....config import Records
from ....models import State
from ....models.spec import Ints
from ..segments import Segment, compute_end_state, make_segment, reproduces_block_totals, split_into_items
from ..tables.blocks import Block, SamplePosition, decode_checkpoint
from ..tables.journal import JournalEvent
from ..tables.periods import Period
from ..tables.samples import SampleChunk, decompress_chunks
from ..tables.serialization import CorruptStoreError, Row, checksum, detect_corruption, verify_crc
from ..tables.setups import SetupTable, setup_digest
from ..tables.uplink import SentProgress
from .row_index import RowIndex, RowShape

_T = TypeVar("_T")

# These mirror the columns in tables/schema.py.
SHAPES = (
    RowShape("chunk", "niiiiibi(ti)?", block_column=1),  # in `samples`, or with two more columns in `recent`
    RowShape("block", "nti{13}bb[nt]{3}i"),  # in `blocks` or `open_blocks`
    RowShape("checkpoint", "nbi", block_column=0),
    RowShape("period", "nttiibbt[nt][nb]{2}ii"),
)
# The rows that look the same in old formats.
COMMON_SHAPES = (
    RowShape("setup", "ntt"),
    RowShape("setup index entry", "ti"),  # digest and rowid
    RowShape("block index entry", "tiiiii"),  # in `blocks_of_point`: point, id, start_ms, pruned, provisional and rowid
    RowShape("event or rejected line", "ntti"),  # only their checksums tell them apart
    RowShape("uplink", "tiiii"),
    RowShape("register", "tiibi"),
    RowShape("note", "tt"),
)


@dataclass(frozen=True)
class RecoveredSamples:
    """The samples that are left of one block, in the order of their offsets."""

    offsets_ms: Ints
    records: Records
    indexes: Ints  # each one's index in its block, which shows where others are missing
    has_checksums: ClassVar[bool] = True  # checksums vouch for them, as they do in all formats but the first

    def __len__(self) -> int:
        return len(self.records)

    def __getitem__(self, selection: Any) -> Self:
        return type(self)(self.offsets_ms[selection], self.records[selection], self.indexes[selection])

    def merged_with(self, other: "RecoveredSamples") -> Self:
        """Return the samples of both, sorted by offset. Where an offset occurs twice, the first sample is kept."""
        merged = type(self)(
            np.concatenate((self.offsets_ms, other.offsets_ms)),
            np.concatenate((self.records, other.records)),
            np.concatenate((self.indexes, other.indexes)),
        )
        _, first_occurrences = np.unique(merged.offsets_ms, return_index=True)
        return merged[first_occurrences]

    def has_same_indexes(self, other: "RecoveredSamples") -> bool:
        """Tell whether the samples that both have are at the same indexes. A salvage numbers those it keeps anew."""
        _, in_self, in_other = np.intersect1d(self.offsets_ms, other.offsets_ms, return_indices=True)
        return (
            self.has_checksums
            and other.has_checksums
            and bool((self.indexes[in_self] == other.indexes[in_other]).all())
        )

    def as_segment(self, setups: SetupTable, block: Block) -> Segment:
        """Return them as one segment. There must be at least one, and no discontinuity or correction between them."""
        return make_segment(setups, block, self.offsets_ms, self.records)

    def end_state(self, setups: SetupTable, block: Block, start: State) -> State:
        """Return the block's own state, or else the one that these samples lead to, with the block's totals."""
        items = split_into_items(setups, block, self.offsets_ms, self.records)
        return block.state or compute_end_state(items, start).with_totals(block.totals)

    def reproduces_totals(self, setups: SetupTable, block: Block, start: State) -> bool:
        """Tell whether computing these samples from the state at the block's start gives the block's totals."""
        return reproduces_block_totals(block, split_into_items(setups, block, self.offsets_ms, self.records), start)

    def match_to_block(
        self, setups: SetupTable, block: Block, start: State, expected_count: int
    ) -> "tuple[RecoveredSamples, int, bool]":
        """Return the samples that belong to the block, how many it had, and whether they are sure to be unaltered.

        With checksums that is simple. The other arguments are for the samples of format 1, which have none. By its
        totals, the block had `expected_count` samples, unless blocks before it are lost.
        """
        return self[self.indexes < block.sample_count], block.sample_count, True


def valid_rows(decode: Callable[[Row], _T], rows: Iterable[Row]) -> Iterator[_T]:
    """Decode each row, and skip those that are damaged."""
    for row in rows:
        with contextlib.suppress(CorruptStoreError), detect_corruption("a row"):
            yield decode(row)


class RecoveredRows:
    """The intact rows of one file in the current format. They come in the order of its pages, and any may be missing.

    Indexes lie on other pages than their tables, so their entries can tell of rows that are lost.
    """

    def __init__(self, rows: RowIndex, is_backup: bool) -> None:
        self._rows = rows
        self.is_backup = is_backup
        self.notes: dict[str, Any] = dict(valid_rows(lambda row: (row[0], json.loads(row[1])), rows.of_kind("note")))
        # By id, each setup's JSON.
        self.setups: dict[int, str] = {
            setup_id: text for setup_id, digest, text in rows.of_kind("setup") if setup_digest(text) == digest
        }
        self.setup_ids_by_digest: dict[str, int] = {row[0]: row[1] for row in rows.of_kind("setup index entry")}
        # By point and id, the start of each block that the index knows.
        self.indexed_blocks: dict[str, dict[int, int]] = {}
        for point, block_id, start_ms, *_, row_id in rows.of_kind("block index entry"):
            if block_id == row_id:  # an entry has no checksum, but holds the id twice
                self.indexed_blocks.setdefault(point, {})[block_id] = start_ms

    @property
    def origin(self) -> str | None:
        """The id that the store shares with its backups, if that has survived."""
        return self.notes.get("origin")

    def id_of_setup(self, text: str) -> int | None:
        """Return the id that a setup had, given its JSON. The index may still know one whose row is lost."""
        return self.setup_ids_by_digest.get(setup_digest(text))

    def blocks(self) -> Iterator[Block]:
        """Yield the blocks of all points."""
        return valid_rows(Block.from_row, self._rows.of_kind("block"))

    def checkpoint(self, block: Block) -> State | None:
        """Return the state at the block's end, if a checkpoint with its totals is left."""
        states = valid_rows(decode_checkpoint, self._rows.of_kind("checkpoint", block.id))
        return next((state for state in states if state.totals == block.totals), None)

    def periods(self) -> list[Period]:
        """Return the closed periods of all points."""
        return list(valid_rows(Period.from_row, self._rows.of_kind("period")))

    def events(self) -> dict[int, JournalEvent]:
        """Return the journal's events, by id."""
        return dict(
            valid_rows(
                lambda row: (row[0], JournalEvent.from_row(*row[1:])), self._rows.of_kind("event or rejected line")
            )
        )

    def rejected(self) -> list[tuple[str, str]]:
        """Return the lines that InfluxDB has refused, each with the reason."""
        rows = self._rows.of_kind("event or rejected line")
        return [(line, reason) for _, line, reason, crc in rows if crc == checksum(line)]

    def sent(self) -> dict[str, SentProgress]:
        """Return how far each point's samples are sent."""
        rows = self._verified_rows("uplink")
        return {
            point: SentProgress(SamplePosition(block_id, offset_ms), count)
            for point, block_id, offset_ms, count in rows
        }

    def registers(self) -> Iterator[Row]:
        """Yield the readings of reference meters, each as its point, its time, its setup's id and its record."""
        return self._verified_rows("register")

    def _verified_rows(self, kind: str) -> Iterator[Row]:
        """Yield the rows of a kind that match the checksum in their last column, without that column."""
        return valid_rows(verify_crc, self._rows.of_kind(kind))

    def block_ids_with_samples(self) -> set[int]:
        """Return the ids of the blocks that any samples are left of, intact or not."""
        return self._rows.block_ids("chunk")

    def samples(self, block_id: int, setup_id: int, dtype: np.dtype) -> RecoveredSamples:
        """Return a block's intact samples. There are none unless they were recorded with this setup."""
        chunks: list[SampleChunk] = []
        for row in self._rows.of_kind("chunk", block_id):
            chunk = SampleChunk(*row[1:8])  # without the rowid, and without the point and slot that `recent` has
            if chunk.setup_id == setup_id and (intact := chunk.repaired()):
                chunks.append(intact)
        indexes = [
            index for chunk in chunks for index in range(chunk.first_index, chunk.first_index + chunk.sample_count)
        ]
        offsets_ms, records = decompress_chunks(chunks, dtype)
        samples = RecoveredSamples(offsets_ms, records, np.array(indexes, np.int64))
        # Merging with nothing sorts them, and drops the copies that `recent` still has of compacted samples.
        return samples.merged_with(samples[:0])

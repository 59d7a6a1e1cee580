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
from ..segments import Stretch, gives_its_totals, state_through, steps_within, stretch_of
from ..tables.blocks import Block, Position, state_of
from ..tables.journal import Event
from ..tables.periods import Period
from ..tables.samples import Pack, unpack
from ..tables.serialization import Corrupt, Row, checked, checksum, decoding
from ..tables.setups import Setups, setup_digest
from ..tables.uplink import Sent
from .row_index import LooseRows, Shape

_T = TypeVar("_T")

# These mirror the columns in tables/schema.py.
SHAPES = (
    Shape("chunk", "niiiiibi(ti)?", block_at=1),  # in `samples`, or with two more columns in `recent`
    Shape("block", "nti{13}bb[nt]{3}i"),  # in `blocks` or `open_blocks`
    Shape("checkpoint", "nbi", block_at=0),
    Shape("period", "nttiibbt[nt][nb]{2}ii"),
)
# The rows that look the same in old formats.
COMMON_SHAPES = (
    Shape("setup", "ntt"),
    Shape("setup index entry", "ti"),  # digest and rowid
    Shape("block index entry", "tiiiii"),  # in `blocks_of_point`: point, id, start_ms, pruned, provisional and rowid
    Shape("event or rejected line", "ntti"),  # only their checksums tell them apart
    Shape("uplink", "tiiii"),
    Shape("register", "tiibi"),
    Shape("note", "tt"),
)


@dataclass(frozen=True)
class LooseSamples:
    """The samples that are left of one block, in the order of their offsets."""

    offsets_ms: Ints
    records: Records
    numbers: Ints  # each one's index in its block, which shows where others are missing
    is_checked: ClassVar[bool] = True  # checksums vouch for them, as they do in all formats but the first

    def __len__(self) -> int:
        return len(self.records)

    def __getitem__(self, selection: Any) -> Self:
        return type(self)(self.offsets_ms[selection], self.records[selection], self.numbers[selection])

    def with_those_of(self, other: "LooseSamples") -> Self:
        """Return the samples of both, sorted by offset. Where an offset occurs twice, the first sample is kept."""
        merged = type(self)(
            np.concatenate((self.offsets_ms, other.offsets_ms)),
            np.concatenate((self.records, other.records)),
            np.concatenate((self.numbers, other.numbers)),
        )
        _, first_occurrences = np.unique(merged.offsets_ms, return_index=True)
        return merged[first_occurrences]

    def is_numbered_like(self, other: "LooseSamples") -> bool:
        """Tell whether the samples that both have are at the same indexes. A salvage numbers those it keeps anew."""
        _, in_self, in_other = np.intersect1d(self.offsets_ms, other.offsets_ms, return_indices=True)
        return self.is_checked and other.is_checked and bool((self.numbers[in_self] == other.numbers[in_other]).all())

    def stretch(self, setups: Setups, block: Block) -> Stretch:
        """Return them as one segment. There must be at least one, and no discontinuity or correction between them."""
        return stretch_of(setups, block, self.offsets_ms, self.records)

    def end_state(self, setups: Setups, block: Block, start: State) -> State:
        """Return the block's own state, or else the one that these samples lead to, with the block's totals."""
        items = steps_within(setups, block, self.offsets_ms, self.records)
        return block.state or state_through(items, start).with_totals(block.totals)

    def give_its_totals(self, setups: Setups, block: Block, start: State) -> bool:
        """Tell whether computing these samples from the state at the block's start gives the block's totals."""
        return gives_its_totals(block, steps_within(setups, block, self.offsets_ms, self.records), start)

    def placed(
        self, setups: Setups, block: Block, start: State, expected_count: int
    ) -> "tuple[LooseSamples, int, bool]":
        """Return the samples that belong to the block, how many it had, and whether they are sure to be unaltered.

        With checksums that is simple. The other arguments are for the samples of format 1, which have none. By its
        totals, the block had `expected_count` samples, unless blocks before it are lost.
        """
        return self[self.numbers < block.rows], block.rows, True


def sound(decode: Callable[[Row], _T], rows: Iterable[Row]) -> Iterator[_T]:
    """Decode each row, and skip those that are damaged."""
    for row in rows:
        with contextlib.suppress(Corrupt), decoding("a row"):
            yield decode(row)


class Remains:
    """The intact rows of one file in the current format. They come in the order of its pages, and any may be missing.

    Indexes lie on other pages than their tables, so their entries can tell of rows that are lost.
    """

    def __init__(self, rows: LooseRows, is_backup: bool) -> None:
        self._rows = rows
        self.is_backup = is_backup
        self.notes: dict[str, Any] = dict(sound(lambda row: (row[0], json.loads(row[1])), rows.of("note")))
        # By id, each setup's JSON.
        self.setups: dict[int, str] = {
            setup_id: text for setup_id, digest, text in rows.of("setup") if setup_digest(text) == digest
        }
        self.digests: dict[str, int] = {row[0]: row[1] for row in rows.of("setup index entry")}
        # By point and id, the start of each block that the index knows.
        self.traces: dict[str, dict[int, int]] = {}
        for point, block_id, start_ms, *_, row_id in rows.of("block index entry"):
            if block_id == row_id:  # an entry has no checksum, but holds the id twice
                self.traces.setdefault(point, {})[block_id] = start_ms

    @property
    def origin(self) -> str | None:
        """The id that the store shares with its backups, if that has survived."""
        return self.notes.get("origin")

    def id_of_setup(self, text: str) -> int | None:
        """Return the id that a setup had, given its JSON. The index may still know one whose row is lost."""
        return self.digests.get(setup_digest(text))

    def blocks(self) -> Iterator[Block]:
        """Yield the blocks of all points."""
        return sound(Block.from_row, self._rows.of("block"))

    def checkpoint(self, block: Block) -> State | None:
        """Return the state at the block's end, if a checkpoint with its totals is left."""
        states = sound(state_of, self._rows.of("checkpoint", block.id))
        return next((state for state in states if state.totals == block.totals), None)

    def periods(self) -> list[Period]:
        """Return the closed periods of all points."""
        return list(sound(Period.from_row, self._rows.of("period")))

    def events(self) -> dict[int, Event]:
        """Return the journal's events, by id."""
        return dict(sound(lambda row: (row[0], Event.from_row(*row[1:])), self._rows.of("event or rejected line")))

    def rejected(self) -> list[tuple[str, str]]:
        """Return the lines that InfluxDB has refused, each with the reason."""
        rows = self._rows.of("event or rejected line")
        return [(line, reason) for _, line, reason, crc in rows if crc == checksum(line)]

    def sent(self) -> dict[str, Sent]:
        """Return how far each point's samples are sent."""
        rows = self._checked("uplink")
        return {point: Sent(Position(block_id, offset_ms), count) for point, block_id, offset_ms, count in rows}

    def registers(self) -> Iterator[Row]:
        """Yield the readings of reference meters, each as its point, its time, its setup's id and its record."""
        return self._checked("register")

    def _checked(self, kind: str) -> Iterator[Row]:
        """Yield the rows of a kind that match the checksum in their last column, without that column."""
        return sound(checked, self._rows.of(kind))

    def ids_with_samples(self) -> set[int]:
        """Return the ids of the blocks that any samples are left of, intact or not."""
        return self._rows.block_ids("chunk")

    def samples(self, block_id: int, setup_id: int, dtype: np.dtype) -> LooseSamples:
        """Return a block's intact samples. There are none unless they were recorded with this setup."""
        chunks: list[Pack] = []
        for row in self._rows.of("chunk", block_id):
            chunk = Pack(*row[1:8])  # without the rowid, and without the point and slot that `recent` has
            if chunk.setup == setup_id and (intact := chunk.repaired()):
                chunks.append(intact)
        indexes = [index for chunk in chunks for index in range(chunk.first, chunk.first + chunk.size)]
        offsets_ms, records = unpack(chunks, dtype)
        samples = LooseSamples(offsets_ms, records, np.array(indexes, np.int64))
        # Merging with nothing sorts them, and drops the copies that `recent` still has of compacted samples.
        return samples.with_those_of(samples[:0])

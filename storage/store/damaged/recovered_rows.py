"""All that is sound in a damaged store or a backup."""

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

SHAPES = (
    Shape("pack", "niiiiibi(ti)?", block_at=1),
    Shape("block", "nti{13}bb[nt]{3}i"),
    Shape("checkpoint", "nbi", block_at=0),
    Shape("period", "nttiibbt[nt][nb]{2}ii"),
)
COMMON_SHAPES = (
    Shape("setup", "ntt"),
    Shape("digest", "ti"),  # a setup's entry in its index
    Shape("trace", "tiiiii"),  # a block's entry in blocks_of_point
    Shape("event or rejected line", "ntti"),
    Shape("uplink", "tiiii"),
    Shape("register", "tiibi"),
    Shape("note", "tt"),
)


@dataclass(frozen=True)
class LooseSamples:
    """Those of one block that are left, in order."""

    offsets_ms: Ints
    records: Records
    numbers: Ints  # each one's place in its block, which shows where others are missing
    is_checked: ClassVar[bool] = True

    def __len__(self) -> int:
        return len(self.records)

    def __getitem__(self, chosen: Any) -> Self:
        return type(self)(self.offsets_ms[chosen], self.records[chosen], self.numbers[chosen])

    def with_those_of(self, other: "LooseSamples") -> Self:
        """Where both have a sample, this one's counts."""
        both = (np.concatenate(pair) for pair in zip(vars(self).values(), vars(other).values(), strict=True))
        joined = type(self)(*both)
        return joined[np.unique(joined.offsets_ms, return_index=True)[1]]

    def is_numbered_like(self, other: "LooseSamples") -> bool:
        """An earlier salvage may have numbered one of them anew."""
        _, own, theirs = np.intersect1d(self.offsets_ms, other.offsets_ms, return_indices=True)
        return self.is_checked and other.is_checked and bool((self.numbers[own] == other.numbers[theirs]).all())

    def stretch(self, setups: Setups, block: Block) -> Stretch:
        return stretch_of(setups, block, self.offsets_ms, self.records)

    def end_state(self, setups: Setups, block: Block, start: State) -> State:
        """The block's own; or else as near to that as these samples come."""
        steps = steps_within(setups, block, self.offsets_ms, self.records)
        return block.state or state_through(steps, start).with_totals(block.totals)

    def give_its_totals(self, setups: Setups, block: Block, start: State) -> bool:
        return gives_its_totals(block, steps_within(setups, block, self.offsets_ms, self.records), start)

    def placed(self, setups: Setups, block: Block, start: State, count: int) -> "tuple[LooseSamples, int, bool]":
        """The block's sound samples, how many it had, and whether they are sure to be as they were.

        By its totals, it had `count` of them, unless blocks before it are lost.
        """
        return self[self.numbers < block.rows], block.rows, True


def sound(decode: Callable[[Row], _T], rows: Iterable[Row]) -> Iterator[_T]:
    for row in rows:
        with contextlib.suppress(Corrupt), decoding("a row"):
            yield decode(row)


class Remains:
    def __init__(self, rows: LooseRows, is_backup: bool) -> None:
        self._rows, self.is_backup = rows, is_backup
        self.notes: dict[str, Any] = dict(sound(lambda row: (row[0], json.loads(row[1])), rows.of("note")))
        self.setups: dict[int, str] = {row[0]: row[2] for row in rows.of("setup") if setup_digest(row[2]) == row[1]}
        self.digests: dict[str, int] = {row[0]: row[1] for row in rows.of("digest")}
        self.traces: dict[str, dict[int, int]] = {}  # by point and id, the start of each block that the index knows
        for point, block_id, start_ms, *_, row_id in rows.of("trace"):
            if block_id == row_id:
                self.traces.setdefault(point, {})[block_id] = start_ms

    @property
    def origin(self) -> str | None:
        return self.notes.get("origin")

    def id_of_setup(self, text: str) -> int | None:
        """The index may still know one whose row is lost."""
        return self.digests.get(setup_digest(text))

    def blocks(self) -> Iterator[Block]:
        return sound(Block.from_row, self._rows.of("block"))

    def checkpoint(self, block: Block) -> State | None:
        states = sound(state_of, self._rows.of("checkpoint", block.id))
        return next((one for one in states if one.totals == block.totals), None)

    def periods(self) -> list[Period]:
        return list(sound(Period.from_row, self._rows.of("period")))

    def events(self) -> dict[int, Event]:
        return dict(sound(lambda row: (row[0], Event.from_row(*row[1:])), self._rows.of("event or rejected line")))

    def rejected(self) -> list[tuple[str, str]]:
        rows = self._rows.of("event or rejected line")
        return [(line, reason) for _, line, reason, crc in rows if crc == checksum(line)]

    def sent(self) -> dict[str, Sent]:
        return {row[0]: Sent(Position(*row[1:3]), row[3]) for row in self._checked("uplink")}

    def registers(self) -> Iterator[Row]:
        """Each as its point, its time, its setup's id and its record."""
        return self._checked("register")

    def _checked(self, kind: str) -> Iterator[Row]:
        return sound(checked, self._rows.of(kind))

    def ids_with_samples(self) -> set[int]:
        return self._rows.block_ids("pack")

    def samples(self, block_id: int, setup_id: int, record_type: np.dtype) -> LooseSamples:
        """None of them, unless they were recorded with this setup."""
        found = (Pack(*row[1:8]) for row in self._rows.of("pack", block_id))
        packs = list(filter(None, (one.repaired() for one in found if one.setup == setup_id)))
        numbers = [number for one in packs for number in range(one.first, one.first + one.size)]
        samples = LooseSamples(*unpack(packs, record_type), np.array(numbers, np.int64))
        return samples.with_those_of(samples[:0])  # in order, and the recent ones only once

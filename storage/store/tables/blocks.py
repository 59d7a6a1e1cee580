"""A block: up to an hour of one point's samples, with the totals at its end."""

import struct
import zlib
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self, TypedDict, cast

import numpy as np
from pydantic_core import from_json, to_json

from ....config import iso
from ....models import Results, State, Totals, flag_names
from ....models.meter import SAMPLE_NAMES, SampleValues
from ....models.spec import Ints
from .serialization import Row, checked, decoding, pack_totals, unpack_totals, with_crc

LONGEST_BLOCK_MS = 26 * 3_600_000  # pruning joins the blocks of a day
_SAMPLE = struct.Struct(f"<{len(SAMPLE_NAMES)}d")


class Position(NamedTuple):
    """A sample's place in its point's recording. The default lies before the first."""

    block: int = 0
    offset_ms: int = -1


class Mark(NamedTuple):
    """The totals of all time up to a moment."""

    time_ms: int
    totals: Totals

    def toward(self, later: "Mark", time_ms: int) -> "Mark":
        """The step between two samples is shared out in proportion to time. Samples count where they lie."""
        span_ms = later.time_ms - self.time_ms
        share = min(max((time_ms - self.time_ms) / span_ms, 0), 1) if span_ms > 0 else 1
        return Mark(time_ms, self.totals.toward(later.totals, share).with_counts_of(self.totals))

    def plus(self, more: Totals) -> "Mark":
        return Mark(self.time_ms, self.totals + more)

    def as_json(self) -> list[object]:
        return [self.time_ms, vars(self.totals)]

    @classmethod
    def from_json(cls, row: Row) -> Self:
        time_ms, totals = row
        return cls(int(time_ms), Totals(**totals))


class Break(NamedTuple):
    """Where the computation does not go on from the sample before: at a hole, a leap or a correction's edge."""

    offset_ms: int  # it lies before the sample there; beyond the last sample, it is at the block's end
    state: State  # to go on from
    marks: tuple[Mark, ...] = ()  # what is known of the totals since the sample before
    unsampled: Totals | None = None  # what the totals gain here without samples; None at a correction's edge

    def plus(self, more: Totals) -> "Break":
        return self._replace(state=self.state.plus(more), marks=tuple(mark.plus(more) for mark in self.marks))

    def then(self, later: "Break") -> "Break":
        """Both as one, where no sample lies between them."""
        gains = [one.unsampled for one in (self, later) if one.unsampled]
        return later._replace(marks=self.marks + later.marks, unsampled=sum(gains, Totals()) if gains else None)

    def revised(self, reached: State) -> "Break | None":
        """For a computation under other settings. What was booked without samples stays; a correction's edge goes."""
        if self.unsampled is None:
            return None
        moved = self.plus(reached.totals + self.unsampled - self.state.totals)
        if self.unsampled.count or self.state.edge.broken:  # the sample before a hole says nothing of what follows
            return moved
        return moved._replace(state=reached.plus(self.unsampled))

    def as_json(self) -> list[object]:
        return [self.state.as_dict(), [mark.as_json() for mark in self.marks], self.unsampled and vars(self.unsampled)]

    @classmethod
    def from_json(cls, offset_ms: int, row: Row) -> Self:
        state, marks, unsampled = row
        return cls(
            offset_ms, State.from_dict(state), tuple(map(Mark.from_json, marks)), unsampled and Totals(**unsampled)
        )


class TimedSample(SampleValues):
    time: str


class Latest(TypedDict):
    """What a block keeps so that `status` need compute nothing."""

    sample: TimedSample | None  # the latest valid one
    flags: list[str]  # of the latest poll, valid or not
    reached_ms: int  # the highest time before this block


@dataclass(frozen=True)
class Block:
    """Samples under one recorded setup and an unbroken clock. The block stays when they are pruned."""

    id: int
    point: str
    setup: int  # that its samples were recorded with
    start_ms: int  # UTC of the first sample
    steady_ms: int  # the same on the point's own time axis, which never steps
    restart: bool  # the daemon was down before it
    provisional: bool  # its times wait for the clock to be set
    pruned: bool  # its samples are gone
    doubtful: bool  # its times may be wrong
    slowness: int  # steady ms for each ms of sample time; above 1 while the clock catches up
    end_ms: int  # UTC of the last sample
    settled_ms: int  # the totals account for all time up to here
    span_ms: int  # the last sample's offset. Offsets count steady time
    clock_ms: int  # what the clock showed then, which is `end_ms` unless that time was closed
    rows: int  # of samples
    totals: Totals  # of all time, after its last sample
    last: Latest
    opening: Mark | None = None  # in a point's first block: totals that it has taken over
    breaks: tuple[Break, ...] = ()  # in the order of their offsets
    corrections: dict[int, int] = field(default_factory=dict)  # by offset, the setup that is in force from there
    # At its end, if that is at hand. It is no part of the row; `state_after` finds it.
    state: State | None = field(default=None, compare=False)

    @property
    def end(self) -> Position:
        return Position(self.id, self.span_ms)

    @property
    def count(self) -> int:
        """Samples of the point up to here, valid or not."""
        return self.totals.count

    @property
    def mark(self) -> Mark:
        return Mark(self.settled_ms, self.totals)

    @property
    def steady_end_ms(self) -> int:
        return self.steady_ms + self.span_ms

    @property
    def reached_ms(self) -> int:
        """The highest time of the point so far."""
        return max(self.end_ms, self.last["reached_ms"])

    @property
    def is_edited(self) -> bool:
        """By a correction or a salvage. Its samples then stay where they are, and no more are added."""
        return bool(self.corrections) or any(one.offset_ms or one.unsampled != Totals() for one in self.breaks)

    def setup_at(self, offset_ms: int) -> int:
        """The one that the totals rest on."""
        return self.corrections.get(max((at for at in self.corrections if at <= offset_ms), default=-1), self.setup)

    def break_at(self, offset_ms: int) -> Break | None:
        return next((one for one in self.breaks if one.offset_ms == offset_ms), None)

    def with_break(self, new: Break) -> "Block":
        """It takes the place of one at the same offset."""
        breaks = {one.offset_ms: one for one in (*self.breaks, new)}
        return replace(self, breaks=tuple(breaks[offset_ms] for offset_ms in sorted(breaks)))

    def extended(self, time_ms: Ints, results: Results, span_ms: int, clock_ms: int) -> "Block":
        """With more samples at its end."""
        settled_ms = time_ms[results.settled]
        return replace(
            self,
            end_ms=int(time_ms[-1]),
            settled_ms=int(settled_ms[-1]) if len(settled_ms) else self.settled_ms,
            span_ms=span_ms,
            clock_ms=clock_ms,
            rows=self.rows + len(time_ms),
            totals=results.state.totals,
            last=self.last_after(time_ms, results),
            state=results.state,
        )

    def last_after(self, time_ms: Ints, results: Results) -> Latest:
        sample, valid = self.last["sample"], np.flatnonzero(results.valid)
        if len(valid):
            sample = TimedSample(time=iso(int(time_ms[valid[-1]])), **results.sample(valid[-1]))
        return {**self.last, "sample": sample, "flags": list(flag_names(int(results.flags[-1])))}

    def ending_in(self, state: State) -> "Block":
        return replace(self, totals=state.totals, state=state)

    def plus(self, more: Totals) -> "Block":
        """As if the totals had been this much higher all along."""
        breaks = tuple(one.plus(more) for one in self.breaks)
        return replace(self, totals=self.totals + more, state=self.state and self.state.plus(more), breaks=breaks)

    def as_row(self) -> Row:
        rare = (
            self.opening and self.opening.as_json(),
            {one.offset_ms: one.as_json() for one in self.breaks},
            self.corrections,
        )
        return with_crc(
            *(self.id, self.point, self.setup, self.start_ms, self.steady_ms),
            *map(int, (self.restart, self.provisional, self.pruned, self.doubtful)),
            *(self.slowness, self.end_ms, self.settled_ms, self.span_ms, self.clock_ms, self.rows),
            pack_totals(self.totals),
            _pack_last(self.last),
            *(to_json(one).decode() if one else None for one in rare),
        )

    @classmethod
    def from_row(cls, row: Row) -> Self:
        """Raises Corrupt."""
        with decoding("a block of samples"):
            *plain, totals, last, opening, breaks, corrections = checked(row)
            return cls(
                *plain,
                totals=unpack_totals(totals),
                last=_unpack_last(last),
                opening=opening and Mark.from_json(from_json(opening)),
                breaks=tuple(Break.from_json(int(at), one) for at, one in from_json(breaks or "{}").items()),
                corrections={int(at): setup for at, setup in from_json(corrections or "{}").items()},
            )


def checkpoint_row(block_id: int, state: State) -> Row:
    # pydantic's JSON is several times as fast as the standard library's, and as exact.
    return with_crc(block_id, zlib.compress(to_json(state.as_dict())))


def state_of(checkpoint: Row) -> State:
    with decoding("a checkpoint"):
        return State.from_dict(from_json(zlib.decompress(checked(checkpoint)[1])))


def _pack_last(last: Latest) -> bytes:
    """The sample's numbers, and the rest as JSON."""
    sample = last["sample"]
    numbers = _SAMPLE.pack(*(sample[name] if sample else 0 for name in SAMPLE_NAMES))
    return numbers + to_json([last["reached_ms"], last["flags"], sample and [sample["time"], sample["flags"]]])


def _unpack_last(data: bytes) -> Latest:
    reached_ms, flags, rest = from_json(data[_SAMPLE.size :])
    numbers = dict(zip(SAMPLE_NAMES, _SAMPLE.unpack_from(data), strict=True))
    sample = cast(TimedSample, {"time": rest[0], **numbers, "flags": rest[1]}) if rest else None
    return Latest(sample=sample, flags=flags, reached_ms=reached_ms)

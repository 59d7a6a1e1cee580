"""The block, which is up to an hour of one point's samples with the totals at its end, and the types that go with it.

This module also encodes blocks and checkpoints as rows. `Store` has the queries on them.
"""

import struct
import zlib
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self, TypedDict, cast

from pydantic_core import from_json, to_json

from ....config import format_iso
from ....models import Results, State, Totals, flag_names
from ....models.meter import SAMPLE_NAMES, SampleValues
from ....models.spec import Ints
from .serialization import Row, detect_corruption, pack_totals, unpack_totals, verify_crc, with_crc

MAX_BLOCK_MS = 26 * 3_600_000  # pruning merges the blocks of a day
_SAMPLE_NUMBERS = struct.Struct(f"<{len(SAMPLE_NAMES)}d")


class SamplePosition(NamedTuple):
    """A sample's place in its point's history. Positions compare in the order of recording, whatever the clock did.

    An offset of -1 lies just before the block's first sample, and the default position before the whole history.
    """

    block_id: int = 0
    offset_ms: int = -1


class TimedTotals(NamedTuple):
    """The running totals at a moment."""

    time_ms: int
    totals: Totals

    def interpolate(self, later: "TimedTotals", time_ms: int) -> "TimedTotals":
        """Interpolate linearly between these totals and later ones. A time outside the two gets the nearer totals.

        The counts of samples are not interpolated, since a sample counts at its own time.
        """
        span_ms = later.time_ms - self.time_ms
        share = min(max((time_ms - self.time_ms) / span_ms, 0), 1) if span_ms > 0 else 1
        return TimedTotals(time_ms, self.totals.toward(later.totals, share).with_counts_of(self.totals))

    def plus(self, more: Totals) -> "TimedTotals":
        """Return the same moment with its totals raised by `more`."""
        return TimedTotals(self.time_ms, self.totals + more)

    def as_json(self) -> list[object]:
        """Return plain data for JSON, as the store and raw exports keep it."""
        return [self.time_ms, vars(self.totals)]

    @classmethod
    def from_json(cls, row: Row) -> Self:
        """Decode what `as_json` has returned."""
        time_ms, totals = row
        return cls(int(time_ms), Totals(**totals))


class Discontinuity(NamedTuple):
    """A place in a block where the computation starts from a stored state, and not from the sample before.

    There are three causes, which `unsampled_totals` tells apart:

    - Damage has left a hole. `unsampled_totals` is what the lost samples had added, their count included.
    - The clock has leapt. `unsampled_totals` is zero, or takes back downtime that never was. It counts no samples.
    - A correction begins or ends. `unsampled_totals` is None.
    """

    offset_ms: int  # it lies just before the sample there; `span_ms + 1` puts it at the block's end
    state: State  # to continue from
    known_totals: tuple[
        TimedTotals, ...
    ] = ()  # the running totals at times since the sample before, which date the energy
    unsampled_totals: Totals | None = None  # what the totals gain here without samples

    def plus(self, more: Totals) -> "Discontinuity":
        """Return it as it would be had the running totals been this much higher all along."""
        return self._replace(
            state=self.state.plus(more), known_totals=tuple(timed.plus(more) for timed in self.known_totals)
        )

    def merged_with(self, later: "Discontinuity") -> "Discontinuity":
        """Merge it with a later discontinuity, where no sample lies between the two."""
        gains = [gain for gain in (self.unsampled_totals, later.unsampled_totals) if gain]
        return later._replace(
            known_totals=self.known_totals + later.known_totals,
            unsampled_totals=sum(gains, Totals()) if gains else None,
        )

    def rebased_on(self, reached: State) -> "Discontinuity | None":
        """Adapt it to a computation under other settings, which has reached this state just before it.

        What the totals gained without samples stays, since it cannot be computed again. The edge of an earlier
        correction has no meaning for the new computation, and gives None.
        """
        if self.unsampled_totals is None:
            return None
        rebased = self.plus(reached.totals + self.unsampled_totals - self.state.totals)
        is_hole = self.unsampled_totals.count or self.state.edge.broken
        if is_hole:  # the sample before a hole says nothing of what follows, so the stored state has to serve
            return rebased
        return rebased._replace(state=reached.plus(self.unsampled_totals))

    def as_json(self) -> list[object]:
        """Return plain data for JSON, as the store and raw exports keep it. The offset is stored apart."""
        known_totals = [timed.as_json() for timed in self.known_totals]
        return [self.state.as_dict(), known_totals, self.unsampled_totals and vars(self.unsampled_totals)]

    @classmethod
    def from_json(cls, offset_ms: int, row: Row) -> Self:
        """Decode what `as_json` has returned."""
        state, known_totals, unsampled = row
        return cls(
            offset_ms,
            State.from_dict(state),
            tuple(map(TimedTotals.from_json, known_totals)),
            unsampled and Totals(**unsampled),
        )


class TimedSample(SampleValues):
    """A sample's results, with its time in ISO 8601."""

    time: str


class LatestValues(TypedDict):
    """The latest values of a point, which each block keeps so that `status` need compute nothing."""

    sample: TimedSample | None  # the latest valid one
    flags: list[str]  # of the latest poll, valid or not
    reached_ms: int  # the highest sample time before this block; -1 if there is none


@dataclass(frozen=True)
class Block:
    """Consecutive samples of one point, within one hour, under one recorded setup and a clock that did not step.

    The block stays when its samples are pruned, and may then be merged with others of its day. A sample's times follow
    from its offset:

        steady time = steady_ms + offset_ms
        UTC         = start_ms + offset_ms // slew_factor

    The fields are the columns of the table `blocks`, in order. A comment gives the column's name where it differs.
    """

    id: int
    point: str
    setup_id: int  # `setup`: what its samples were recorded with
    start_ms: int  # UTC of the first sample
    steady_ms: int  # the steady time of the first sample
    restart: bool  # the daemon was down before it
    provisional: bool  # its times wait for the clock to be set
    pruned: bool  # its samples are gone
    doubtful: bool  # its times may be wrong
    slew_factor: int  # `slowness`: steady ms for each ms of UTC; above 1 while the clock catches up
    end_ms: int  # UTC of the last sample
    settled_ms: int  # the totals account for all time up to here; a gap that is still open lies after it
    span_ms: int  # the last sample's offset
    clock_ms: int  # what the clock showed at the last sample, which is `end_ms` unless that time was closed or taken
    sample_count: int  # `rows`: how many samples it has, or had before it was pruned; not those lost in holes
    totals: Totals  # the running totals after its last sample
    latest_values: LatestValues  # `last`
    opening: TimedTotals | None = None  # in a point's first block: when its totals begin, and what they begin with
    discontinuities: tuple[Discontinuity, ...] = ()  # `breaks`: in the order of their offsets
    corrections: dict[int, int] = field(default_factory=dict)  # by offset, the id of the setup in force from there
    # The state at its end, if that is at hand. It is no part of the row; `state_after` finds it.
    state: State | None = field(default=None, compare=False)

    @property
    def end(self) -> SamplePosition:
        """The position of its last sample."""
        return SamplePosition(self.id, self.span_ms)

    @property
    def cumulative_count(self) -> int:
        """The number of the point's samples up to the end of this block, valid or not, and lost ones included."""
        return self.totals.count

    @property
    def settled_totals(self) -> TimedTotals:
        """The block's totals, with the time up to which they are complete."""
        return TimedTotals(self.settled_ms, self.totals)

    @property
    def steady_end_ms(self) -> int:
        """The steady time of its last sample."""
        return self.steady_ms + self.span_ms

    @property
    def reached_ms(self) -> int:
        """The highest time of any of the point's samples so far. It exceeds `end_ms` after a clock has gone back."""
        return max(self.end_ms, self.latest_values["reached_ms"])

    @property
    def is_edited(self) -> bool:
        """Whether a correction or a salvage has changed it. Then its samples may not move, and no more are added."""
        if self.corrections:
            return True
        # Recording itself makes only one kind of discontinuity: a clock's leap before the first sample, adding nothing.
        return any(
            discontinuity.offset_ms != 0 or discontinuity.unsampled_totals != Totals()
            for discontinuity in self.discontinuities
        )

    @property
    def end_discontinuity(self) -> Discontinuity | None:
        """The discontinuity after its last sample, which a salvage leaves in a block that it has repaired."""
        return self.discontinuity_at(self.span_ms + 1)

    def setup_id_at(self, offset_ms: int) -> int:
        """Return the id of the setup that the totals rest on at this offset: a correction's, or the recorded one."""
        corrected_from_ms = max((from_ms for from_ms in self.corrections if from_ms <= offset_ms), default=-1)
        return self.corrections.get(corrected_from_ms, self.setup_id)

    def discontinuity_at(self, offset_ms: int) -> Discontinuity | None:
        """Return the discontinuity at exactly this offset, if there is one."""
        return next(
            (discontinuity for discontinuity in self.discontinuities if discontinuity.offset_ms == offset_ms), None
        )

    def with_discontinuity(self, new: Discontinuity) -> "Block":
        """Return the block with a discontinuity added, in place of any at the same offset."""
        by_offset = {discontinuity.offset_ms: discontinuity for discontinuity in (*self.discontinuities, new)}
        return replace(self, discontinuities=tuple(by_offset[offset_ms] for offset_ms in sorted(by_offset)))

    def extended(self, time_ms: Ints, results: Results, span_ms: int, clock_ms: int) -> "Block":
        """Return the block with more samples at its end, given their times and results."""
        settled_ms = time_ms[results.settled]
        return replace(
            self,
            end_ms=int(time_ms[-1]),
            settled_ms=int(settled_ms[-1]) if len(settled_ms) else self.settled_ms,
            span_ms=span_ms,
            clock_ms=clock_ms,
            sample_count=self.sample_count + len(time_ms),
            totals=results.state.totals,
            latest_values=self.latest_values_after(time_ms, results),
            state=results.state,
        )

    def latest_values_after(self, time_ms: Ints, results: Results) -> LatestValues:
        """Return the latest values after these samples. If none of them is valid, the earlier sample stays."""
        sample = self.latest_values["sample"]
        valid_indexes = results.valid.nonzero()[0]
        if len(valid_indexes):
            index = valid_indexes[-1]
            sample = TimedSample(time=format_iso(int(time_ms[index])), **results.sample(index))
        return {**self.latest_values, "sample": sample, "flags": list(flag_names(int(results.flags[-1])))}

    def with_end_state(self, state: State) -> "Block":
        """Return the block with this state, and its totals, at the end."""
        return replace(self, totals=state.totals, state=state)

    def plus(self, more: Totals) -> "Block":
        """Return the block as it would be had the running totals been this much higher all along."""
        shifted = tuple(discontinuity.plus(more) for discontinuity in self.discontinuities)
        return replace(
            self, totals=self.totals + more, state=self.state and self.state.plus(more), discontinuities=shifted
        )

    def as_row(self) -> Row:
        """Encode the block. Its three rare fields are JSON, or NULL if they are empty."""
        rare_fields = (
            self.opening and self.opening.as_json(),
            {discontinuity.offset_ms: discontinuity.as_json() for discontinuity in self.discontinuities},
            self.corrections,
        )
        return with_crc(
            *(self.id, self.point, self.setup_id, self.start_ms, self.steady_ms),
            *map(int, (self.restart, self.provisional, self.pruned, self.doubtful)),
            *(self.slew_factor, self.end_ms, self.settled_ms, self.span_ms, self.clock_ms, self.sample_count),
            pack_totals(self.totals),
            _pack_latest_values(self.latest_values),
            *(to_json(value).decode() if value else None for value in rare_fields),
        )

    @classmethod
    def from_row(cls, row: Row) -> Self:
        """Decode a row, or raise `CorruptStoreError`. The boolean fields come back as 0 or 1."""
        with detect_corruption("a block of samples"):
            *plain_columns, totals, latest_values, opening, discontinuities, corrections = verify_crc(row)
            by_offset = from_json(discontinuities or "{}")
            return cls(
                *plain_columns,
                totals=unpack_totals(totals),
                latest_values=_unpack_latest_values(latest_values),
                opening=opening and TimedTotals.from_json(from_json(opening)),
                discontinuities=tuple(Discontinuity.from_json(int(offset), data) for offset, data in by_offset.items()),
                corrections={int(offset): setup_id for offset, setup_id in from_json(corrections or "{}").items()},
            )


def encode_checkpoint(block_id: int, state: State) -> Row:
    """Encode the state at a block's end as a row of the table `checkpoints`."""
    # pydantic's JSON is several times as fast as the standard library's, and as exact.
    return with_crc(block_id, zlib.compress(to_json(state.as_dict())))


def decode_checkpoint(checkpoint: Row) -> State:
    """Decode a row of the table `checkpoints`, or raise `CorruptStoreError`."""
    with detect_corruption("a checkpoint"):
        return State.from_dict(from_json(zlib.decompress(verify_crc(checkpoint)[1])))


def _pack_latest_values(latest: LatestValues) -> bytes:
    """Encode the sample's numbers as doubles, followed by all the rest as JSON."""
    sample = latest["sample"]
    numbers = _SAMPLE_NUMBERS.pack(*(sample[name] if sample else 0 for name in SAMPLE_NAMES))
    time_and_flags = [sample["time"], sample["flags"]] if sample else None
    return numbers + to_json([latest["reached_ms"], latest["flags"], time_and_flags])


def _unpack_latest_values(data: bytes) -> LatestValues:
    reached_ms, flags, time_and_flags = from_json(data[_SAMPLE_NUMBERS.size :])
    numbers = dict(zip(SAMPLE_NAMES, _SAMPLE_NUMBERS.unpack_from(data), strict=True))
    sample = None
    if time_and_flags:
        sample = cast(TimedSample, {"time": time_and_flags[0], **numbers, "flags": time_and_flags[1]})
    return LatestValues(sample=sample, flags=flags, reached_ms=reached_ms)

"""The items that a history is read as: segments of samples, the discontinuities between them, and the ends of blocks.

Recording, replay, corrections and salvage all compute through `Segment.compute`, which is why they agree.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ...config import PointSetup, Records
from ...models import Installation, Results, Samples, State, Totals
from ...models.flags import FLAG_BITS
from ...models.meter import BATCH_SAMPLES
from ...models.spec import Floats, Ints
from .tables.blocks import Block, Discontinuity, SamplePosition, TimedTotals
from .tables.setups import SetupTable

_BEFORE_ALL = SamplePosition()


@dataclass(frozen=True)
class Segment:
    """Consecutive raw samples under one setup, with no discontinuity between them. There is at least one."""

    setup: PointSetup
    time_ms: Ints  # UTC
    steady_ms: Ints  # the axis that energy is integrated on
    records: Records
    restart: bool  # downtime comes before it
    start: SamplePosition = _BEFORE_ALL  # of its first sample
    doubtful: bool = False  # its times may be wrong
    # The one just before it. Only `iter_segments` sets this; `walk_history` yields it as an item of its own.
    discontinuity: Discontinuity | None = None
    is_revised: bool = False  # the setup is not the one that the stored totals rest on

    @property
    def offset_ms(self) -> int:
        """The offset of its first sample in the block."""
        return self.start.offset_ms

    @property
    def end(self) -> SamplePosition:
        """The position of its last sample."""
        return SamplePosition(self.start.block_id, self.start.offset_ms + int(self.steady_ms[-1] - self.steady_ms[0]))

    @property
    def installation(self) -> Installation:
        """What the models need to know of the point."""
        return self.setup.installation

    @property
    def samples(self) -> Samples:
        """The decoded readings, on the steady time axis. Each use decodes them anew."""
        return self.setup.decode_samples(
            self.steady_ms / 1000, self.records, FLAG_BITS["clock_doubtful"] if self.doubtful else 0
        )

    @property
    def signal_quality(self) -> Floats | None:
        """The flow meter's signal quality at each sample, if it was recorded."""
        return self.setup.decode_signal_quality(self.records)

    @property
    def t_outdoor_c(self) -> Floats | None:
        """The outdoor temperature at each sample, if it was recorded."""
        return self.setup.decode_outdoor_c(self.records)

    def with_setup(self, setup: PointSetup) -> "Segment":
        """Return the same samples under other settings.

        What the totals gained without samples stays, and the edge of an earlier correction no longer counts.
        """
        discontinuity = self.discontinuity
        if discontinuity and not discontinuity.unsampled_totals:
            discontinuity = None
        return replace(self, setup=setup, discontinuity=discontinuity, is_revised=True)

    def known_totals(self, before: Totals) -> list[TimedTotals]:
        """Return the known totals of its discontinuity, for a computation whose totals at its start were `before`."""
        discontinuity = self.discontinuity
        if discontinuity is None:
            return []
        if self.is_revised:
            discontinuity = discontinuity.plus(before - discontinuity.state.totals)
        return list(discontinuity.known_totals)

    def compute(self, state: State) -> Results:
        """Compute the results of these samples, given the state after the sample before them."""
        discontinuity = self.discontinuity
        if discontinuity and self.is_revised:
            discontinuity = discontinuity.rebased_on(state)
        if discontinuity:
            state = discontinuity.state
        state = self.setup.adopt_state(state)
        return self.setup.meter.compute(self.samples, state.interrupted() if self.restart else state)

    def __getitem__(self, part: slice) -> "Segment":
        """Return some of the samples. The restart and the discontinuity go only with a slice that has the first."""
        sliced = replace(self, time_ms=self.time_ms[part], steady_ms=self.steady_ms[part], records=self.records[part])
        if not part.start:
            return sliced
        position = SamplePosition(
            self.start.block_id, self.start.offset_ms + int(sliced.steady_ms[0] - self.steady_ms[0])
        )
        return replace(sliced, start=position, restart=False, discontinuity=None)

    def split_at(self, indices: Iterable[int]) -> Iterator["Segment"]:
        """Split it before the sample at each of these indices. Indices beyond its end are ignored."""
        count = len(self.time_ms)
        bounds = sorted({0, count, *(index for index in indices if index < count)})
        for start, stop in pairwise(bounds):
            yield self if stop - start == count else self[start:stop]


# A block comes after its segments and discontinuities, and stands for its end. A pruned block comes alone.
HistoryItem = Segment | Discontinuity | Block


def make_segment(setups: SetupTable, block: Block, offsets_ms: Ints, records: Records) -> Segment:
    """Make a segment of a block's samples. There must be at least one, and no discontinuity or correction between."""
    first_offset_ms = int(offsets_ms[0])
    return Segment(
        setups.for_records(block.setup_id_at(first_offset_ms), block.setup_id),
        time_ms=block.start_ms + offsets_ms // block.slew_factor,
        steady_ms=block.steady_ms + offsets_ms,
        records=records,
        restart=bool(block.restart) and first_offset_ms == 0,
        start=SamplePosition(block.id, first_offset_ms),
        doubtful=bool(block.doubtful),
    )


def split_into_items(
    setups: SetupTable, block: Block, offsets_ms: Ints, records: Records, after_ms: int = -1
) -> list[Segment | Discontinuity]:
    """Split samples of a block into segments, and return those in order with its discontinuities after an offset.

    A new segment begins at each discontinuity, wherever a correction changes the setup, and every `BATCH_SAMPLES`.
    """
    discontinuities = [discontinuity for discontinuity in block.discontinuities if discontinuity.offset_ms > after_ms]
    edge_offsets_ms = [*(discontinuity.offset_ms for discontinuity in discontinuities), *block.corrections]
    edge_indexes = np.searchsorted(offsets_ms, edge_offsets_ms).tolist()
    bounds = sorted({len(records), *edge_indexes, *range(0, len(records), BATCH_SAMPLES)})
    segments = [
        make_segment(setups, block, offsets_ms[start:stop], records[start:stop]) for start, stop in pairwise(bounds)
    ]
    # The sort is stable, so a discontinuity stays before the segment at the same offset.
    return sorted([*discontinuities, *segments], key=lambda item: item.offset_ms)


def iter_segments(items: Iterable[HistoryItem]) -> Iterator[Segment]:
    """Yield only the segments of a history, each carrying the discontinuity before it.

    It is for readers that take nothing but batches of samples. A discontinuity after the last sample is dropped.
    """
    pending: Discontinuity | None = None
    for item in items:
        if isinstance(item, Discontinuity):
            pending = pending.merged_with(item) if pending else item
        elif isinstance(item, Segment):
            yield replace(item, discontinuity=pending) if pending else item
            pending = None


def merge_segments(segments: Iterable[Segment], until_ms: int) -> Iterator[Segment]:
    """Merge consecutive segments into long ones, which compute faster. Their positions then mean nothing.

    It does not read ahead beyond `until_ms`, where the caller is going to stop.
    """
    pending: list[Segment] = []
    for segment in segments:
        if pending and not _can_merge(pending[-1], segment):
            yield _concatenate(pending)
            pending = []
        pending.append(segment)
        is_long_enough = sum(len(part.records) for part in pending) >= BATCH_SAMPLES // 2
        if segment.time_ms[-1] >= until_ms or is_long_enough:
            yield _concatenate(pending)
            pending = []
    if pending:
        yield _concatenate(pending)


def _can_merge(previous: Segment, segment: Segment) -> bool:
    if segment.setup is not previous.setup or segment.doubtful != previous.doubtful:
        return False
    if segment.restart or segment.discontinuity:
        return False
    return segment.time_ms[0] > previous.time_ms[-1]


def _concatenate(segments: list[Segment]) -> Segment:
    return replace(
        segments[0],
        time_ms=np.concatenate([segment.time_ms for segment in segments]),
        steady_ms=np.concatenate([segment.steady_ms for segment in segments]),
        # As bytes, since numpy would copy records field by field.
        records=np.frombuffer(b"".join(segment.records.tobytes() for segment in segments), segments[0].records.dtype),
    )


def compute_end_state(items: Iterable[Segment | Discontinuity], state: State) -> State:
    """Return the state after these segments and discontinuities, given the state before them."""
    for item in items:
        state = item.state if isinstance(item, Discontinuity) else item.compute(state).state
    return state


def reproduces_block_totals(block: Block, items: Iterable[Segment | Discontinuity], start: State) -> bool:
    """Tell whether computing these items from the state at the block's start gives the block's stored totals."""
    replayed = compute_end_state(items, start).totals
    gained = block.totals - start.totals
    # `is_close` goes by the running totals, beside which a flipped bit in one sample may be too small to show. So the
    # heat must also agree to a share of the block's own energy, plus the rounding that grows with the running totals.
    tolerance_kwh = 1e-8 * (gained.heat_kwh + gained.cooling_kwh) + 1e-12 * start.totals.heat_kwh + 1e-12
    return (
        replayed.count == block.cumulative_count
        and replayed.is_close(block.totals)
        and abs(replayed.heat_kwh - block.totals.heat_kwh) <= tolerance_kwh
    )

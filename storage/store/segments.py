"""The steps that history is made of: stretches of samples, the breaks between them, and the ends of blocks."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ...config import Records, Setup
from ...models import Installation, Results, Samples, State, Totals
from ...models.flags import BIT
from ...models.meter import BATCH_SAMPLES
from ...models.spec import Floats, Ints
from .tables.blocks import Block, Break, Mark, Position
from .tables.setups import Setups

_BEFORE_ALL = Position()


@dataclass(frozen=True)
class Stretch:
    """Consecutive raw samples under one setup."""

    setup: Setup
    time_ms: Ints
    steady_ms: Ints  # the axis that energy is integrated on
    records: Records
    restart: bool  # downtime comes before it
    start: Position = _BEFORE_ALL  # of its first sample
    doubtful: bool = False  # its times may be wrong
    after_break: Break | None = None  # only from `stretches`, since a walk gives that as a step of its own
    is_revised: bool = False  # the setup is not the one that the stored totals rest on

    @property
    def offset_ms(self) -> int:
        return self.start.offset_ms

    @property
    def end(self) -> Position:
        return Position(self.start.block, self.start.offset_ms + int(self.steady_ms[-1] - self.steady_ms[0]))

    @property
    def installation(self) -> Installation:
        return self.setup.installation

    @property
    def samples(self) -> Samples:
        return self.setup.samples(self.steady_ms / 1000, self.records, BIT["clock_doubtful"] if self.doubtful else 0)

    @property
    def signal_quality(self) -> Floats | None:
        return self.setup.signal_quality(self.records)

    @property
    def t_outdoor_c(self) -> Floats | None:
        return self.setup.t_outdoor_c(self.records)

    def revised(self, setup: Setup) -> "Stretch":
        """Under other settings. What was booked without samples stays, and earlier corrections no longer count."""
        kept = self.after_break if self.after_break and self.after_break.unsampled else None
        return replace(self, setup=setup, after_break=kept, is_revised=True)

    def marks(self, before: Totals) -> list[Mark]:
        """Those of its break, for a computation that has gone on from these totals."""
        if self.after_break is None:
            return []
        own = self.after_break.plus(before - self.after_break.state.totals) if self.is_revised else self.after_break
        return list(own.marks)

    def compute(self, state: State) -> Results:
        if own := self.after_break and (self.after_break.revised(state) if self.is_revised else self.after_break):
            state = own.state
        state = self.setup.taking_over(state)
        return self.setup.meter.compute(self.samples, state.interrupted() if self.restart else state)

    def __getitem__(self, part: slice) -> "Stretch":
        cut = replace(self, time_ms=self.time_ms[part], steady_ms=self.steady_ms[part], records=self.records[part])
        if not part.start:
            return cut
        start = Position(self.start.block, self.start.offset_ms + int(cut.steady_ms[0] - self.steady_ms[0]))
        return replace(cut, start=start, restart=False, after_break=None)

    def cut_at(self, indices: Iterable[int]) -> Iterator["Stretch"]:
        count = len(self.time_ms)
        for start, stop in pairwise(sorted({0, count, *(at for at in indices if at < count)})):
            yield self if stop - start == count else self[start:stop]


Step = Stretch | Break | Block  # a block comes after its stretches and breaks; a pruned one comes alone


def stretch_of(setups: Setups, block: Block, offsets_ms: Ints, records: Records) -> Stretch:
    """Of at least one sample, and with no break or correction between them."""
    first_ms = int(offsets_ms[0])
    return Stretch(
        setups.applied(block.setup_at(first_ms), block.setup),
        time_ms=block.start_ms + offsets_ms // block.slowness,
        steady_ms=block.steady_ms + offsets_ms,
        records=records,
        restart=bool(block.restart) and not first_ms,
        start=Position(block.id, first_ms),
        doubtful=bool(block.doubtful),
    )


def steps_within(
    setups: Setups, block: Block, offsets_ms: Ints, records: Records, after_ms: int = -1
) -> list[Stretch | Break]:
    """These samples of the block, and its breaks after an offset, in order."""
    breaks = [one for one in block.breaks if one.offset_ms > after_ms]
    edges = np.searchsorted(offsets_ms, [*(one.offset_ms for one in breaks), *block.corrections]).tolist()
    cuts = sorted({len(records), *edges, *range(0, len(records), BATCH_SAMPLES)})
    found = [stretch_of(setups, block, offsets_ms[start:stop], records[start:stop]) for start, stop in pairwise(cuts)]
    return sorted([*breaks, *found], key=lambda step: step.offset_ms)  # at one offset, the break stays first


def stretches(steps: Iterable[Step]) -> Iterator[Stretch]:
    """For those who take only batches of samples: each stretch brings the break before it along."""
    waiting: Break | None = None
    for step in steps:
        if isinstance(step, Break):
            waiting = waiting.then(step) if waiting else step
        elif isinstance(step, Stretch):
            yield replace(step, after_break=waiting) if waiting else step
            waiting = None


def in_long_batches(source: Iterable[Stretch], until_ms: int) -> Iterator[Stretch]:
    """Joined, since those compute faster. Their positions then mean nothing.

    It reads no further ahead than this time.
    """
    run: list[Stretch] = []
    for stretch in source:
        if run and not _goes_on(run[-1], stretch):
            yield _as_one(run)
            run = []
        run.append(stretch)
        if stretch.time_ms[-1] >= until_ms or sum(len(one.records) for one in run) >= BATCH_SAMPLES // 2:
            yield _as_one(run)
            run = []
    if run:
        yield _as_one(run)


def _goes_on(before: Stretch, stretch: Stretch) -> bool:
    is_alike = stretch.setup is before.setup and stretch.doubtful == before.doubtful
    return is_alike and not (stretch.restart or stretch.after_break) and stretch.time_ms[0] > before.time_ms[-1]


def _as_one(run: list[Stretch]) -> Stretch:
    return replace(
        run[0],
        time_ms=np.concatenate([one.time_ms for one in run]),
        steady_ms=np.concatenate([one.steady_ms for one in run]),
        # As bytes, since numpy would copy records field by field.
        records=np.frombuffer(b"".join(one.records.tobytes() for one in run), run[0].records.dtype),
    )


def state_through(steps: Iterable[Stretch | Break], state: State) -> State:
    for step in steps:
        state = step.state if isinstance(step, Break) else step.compute(state).state
    return state


def gives_its_totals(block: Block, steps: Iterable[Stretch | Break], start: State) -> bool:
    reached, gained = state_through(steps, start).totals, block.totals - start.totals
    # Rounding grows with the totals of all time; a flipped bit shows against those of the block.
    slack_kwh = 1e-8 * (gained.heat_kwh + gained.cooling_kwh) + 1e-12 * start.totals.heat_kwh + 1e-12
    return (
        reached.count == block.count
        and reached.is_close(block.totals)
        and abs(reached.heat_kwh - block.totals.heat_kwh) <= slack_kwh
    )

"""A block: up to an hour of one point's samples, with the totals at its end."""

from dataclasses import dataclass
from typing import NamedTuple, TypedDict

from ...models import State
from ...models.meter import SampleValues


class Position(NamedTuple):
    """A sample's place in its point's recording. The default lies before the first."""

    block: int = 0
    offset_ms: int = -1


class TimedSample(SampleValues):
    time: str


class Latest(TypedDict):
    """What a block keeps so that `status` need compute nothing."""

    sample: TimedSample | None  # the latest valid one
    flags: list[str]  # of the latest poll, valid or not
    reached_ms: int  # the highest time before this block's last commit


@dataclass(frozen=True)
class Block:
    """A row of `blocks`; the schema explains the fields."""

    id: int
    point: str
    setup: int
    start_ms: int
    end_ms: int
    settled_ms: int
    steady_ms: int
    restart: bool
    provisional: bool
    pruned: bool
    last: Latest
    state: State

    @property
    def end(self) -> Position:
        return Position(self.id, self.end_ms - self.start_ms)

    @property
    def count(self) -> int:
        """Samples of the point up to here, valid or not."""
        return self.state.totals.samples + self.state.totals.invalid_samples

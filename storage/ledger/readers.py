"""What the ledger asks of a source about one point."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple
from zoneinfo import ZoneInfo

from ...config import Span, Window
from ...models import Totals
from ...models.operation.figures import Contract
from ..accounting import Slice
from ..balances import BalanceHour
from .state import LiveState


class PointReader(ABC):
    """One source's record of one point, from its first sample at a site to its last.

    Each method answers for the part of a window that lies within `recorded`.
    """

    source_name: str  # for messages
    site: str  # its last name, if the reader spans several
    point: str
    recorded: Window
    bounds = Window()  # of the stay; open where no other site precedes or follows it
    timezone: str | None  # None if the source does not say
    has_only_whole_hours = False

    @property
    def zone(self) -> ZoneInfo:
        """The time zone of the point's hours and days."""
        return ZoneInfo(self.timezone or "UTC")

    @property
    def with_last_sample(self) -> Window:
        """The recorded time, so that a store's last sample lies within it. The bucket's last hour has its own end."""
        start_ms, end_ms = self.recorded
        return Window(start_ms, end_ms if self.has_only_whole_hours else end_ms + 1).clipped_to(self.bounds)

    def has_recorded(self, window: Window) -> bool:
        """Return whether the point was being recorded at any time in a window."""
        return window.overlap(self.with_last_sample) is not None

    @abstractmethod
    def whole(self, window: Window) -> Slice:
        """Return the totals and figures of the window as one slice."""

    def totals(self, window: Window) -> Totals:
        """Return the totals of the window, which may be quicker than `whole`."""
        return self.whole(window).totals

    @abstractmethod
    def rows(self, window: Window, span: Span) -> Iterator[Slice]:
        """Yield the hours or days of the window, without a hole."""

    @abstractmethod
    def balance_hours(self, window: Window) -> Iterator[BalanceHour]:
        """Yield the closed hours that lie wholly within the window."""

    @abstractmethod
    def contract(self) -> Contract | None:
        """Return the contract that the source has for the point."""

    @abstractmethod
    def calibration_due(self, time_ms: int) -> str | None:
        """Return the earliest due date among the calibrations that were on record at this time."""

    @abstractmethod
    def live_state(self, now_ms: int) -> LiveState:
        """Return what the source knows of the point's present."""

    def answerable(self, window: Window) -> Window:
        """Return the part of a requested window that the source can answer for at all."""
        return window

    def recording_edges(self, window: Window) -> list[int]:
        """Return the times in a window at which recording may have begun or stopped, as far as they are known."""
        return []

    def warn_of_unused_estimate(self) -> None:  # noqa: B027 (only the bucket has to)
        """Note that another source answers for a part of an hour whose estimate this one cannot split."""

    def repeats(self, other: "PointReader") -> bool:
        """Return whether this is known to be a copy that has no sample which the other lacks, as a backup is."""
        return False


class Piece(NamedTuple):
    """A time for which one reader answers."""

    reader: PointReader
    window: Window

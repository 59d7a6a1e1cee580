"""The interface that every source of recorded samples offers to replay, reports and meter checks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol, TypeVar

from ...common.errors import InputError
from ...common.files import file_sha256
from ...common.toml_files import suggest_choices
from ...config import CustomerDetails, PointSetup, Window
from ...models import Installation, Results, Samples, State, Totals
from ...models.operation.figures import Contract
from ...models.spec import Floats, Ints
from ...storage.ledger import CustomerTerms, SettingsBasis, find_customer
from ...storage.store import TimedSample, TimedTotals

Result = TypeVar("Result")


class OutOfOrderError(Exception):
    """The rows that were being streamed turn out to need sorting. The caller must ask for the tracks again."""


class ReplayBatch(Protocol):
    """Consecutive samples of one point under one installation, from a store or from another logger's file."""

    @property
    def time_ms(self) -> Ints: ...
    @property
    def samples(self) -> Samples: ...
    @property
    def installation(self) -> Installation: ...
    @property
    def setup(self) -> PointSetup | None: ...
    @property
    def signal_quality(self) -> Floats | None: ...
    @property
    def t_outdoor_c(self) -> Floats | None: ...
    def compute(self, state: State) -> Results:
        """Compute the results of these samples, going on from `state`."""
        ...

    def known_totals(self, before: Totals) -> list[TimedTotals]:
        """Return the totals that are known at times in a hole before this batch, given the totals before the hole."""
        ...


@dataclass
class Track:
    """One point's samples, in order. They may begin before the window and end after it."""

    name: str
    site: str
    timezone: str
    batches: Iterable[ReplayBatch]
    window: Window
    state: State = field(default_factory=State)  # before the first sample
    initial_totals: TimedTotals | None = None  # the totals of `state`, and their time
    stored_totals: Totals | None = None  # the totals that the daemon stored for the same window
    has_clock_fallback: bool = False  # the times fall back somewhere, because a clock was ahead and was set right
    previous_sample: TimedSample | None = None  # the latest valid sample before the first
    is_outdoor_unit_assumed: bool = False
    estimate_share: Totals | None = None  # what the ledger adds, where a long gap reaches beyond the window


class Recording(ABC):
    """An open source of samples: a store, a raw export, or another logger's files."""

    timezone = "UTC"  # for times that the user gives without a zone
    progress = 0.0  # the progress of reading, from 0 to 1
    register_name = ""  # the name of the column with an inline meter's energy
    needs_sorting = False
    basis = SettingsBasis(is_recomputed=True)  # which settings its results rest on
    offset_ms = 0  # the shift that was applied to all times

    def __init__(self, path: Path) -> None:
        self.path = path
        self.name = str(path)  # for messages
        self.assumptions: list[str] = []  # what had to be assumed to read the files
        self.warnings: list[str] = []  # about the last track, once `finish_track` was called
        self.customer_terms: list[CustomerTerms] = []  # the first entry that fits a site's name counts

    @abstractmethod
    def tracks(self, point: str | None, window: Window) -> Iterator[Track]:
        """Yield the track of `point`, or of every point. Use each track up before asking for the next."""

    def run(
        self, work: Callable[[Callable[[], None]], Result], show_progress: Callable[[float], None] = lambda _: None
    ) -> Result:
        """Run `work`, which replays tracks, and return its result. It gets a function to call between batches.

        If a log's rows turn out to need sorting, `work` runs a second time.
        """
        try:
            result = work(lambda: show_progress(self.progress))
        except OutOfOrderError:
            result = work(lambda: show_progress(self.progress))
        self.finish_track()
        return result

    def point_names(self) -> list[str]:
        """Return the names of the points. The list is empty for another logger's file of a single meter."""
        return []

    def require_single_point(self, point: str | None) -> str | None:
        """Return `point` for work on a single point. Raise InputError if there are several and none is named."""
        if point is None and len(names := self.point_names()) > 1:
            raise InputError(f"{self.path}: has several points; give --point: {suggest_choices('', names)}")
        return point

    def contract(self, site: str, point: str) -> Contract | None:
        """Return the contract of a point at a site, if one is known."""
        return next(filter(None, (terms.contract(site, point) for terms in self.customer_terms)), None)

    def customer_details(self, site: str, point: str) -> CustomerDetails:
        """Return what the documents say about the customer of a point at a site."""
        return find_customer(self.customer_terms, site, point)

    def select_site(self, window: Window, names: list[str] | None) -> list[str]:
        """Leave out, from now on, what was recorded under other site names. Return remarks on what is left out."""
        if names:
            raise InputError(f"--site is for a state directory, a backup or an archive; leave it out for {self.name}")
        return []

    def multi_site_warnings(self, window: Window) -> list[str]:
        """Return a warning if the window was recorded under more than one site name."""
        return []

    def has_unconfirmed_times(self, point: str, window: Window) -> bool:
        """Return whether any of the point's times in the window come from a clock that nothing has confirmed."""
        return False

    def input_digests(self) -> list[tuple[str, str]]:
        """Return the name and the SHA-256 of each input file."""
        return [(self.path.resolve().name, file_sha256(self.path))]

    def finish_track(self) -> None:  # noqa: B027 (heatclamp's own recordings cannot be misread)
        """Finish a track, however much of it was read. Raise InputError if it turns out to have been misread."""

    def validate(self) -> None:  # noqa: B027
        """Find all errors of reading in advance, for work that cannot be started over.

        Afterwards, the tracks raise nothing.
        """

    def close(self) -> None:  # noqa: B027 (most have nothing to close)
        """Release the files and connections of this recording."""

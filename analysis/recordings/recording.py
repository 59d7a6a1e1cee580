"""What every source of recorded samples looks like to replay, reports and verification."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Protocol

from ...common.errors import InputError
from ...common.files import sha256
from ...common.toml_files import choices
from ...config import BalanceSettings, Customer, Details, Setup, Site
from ...models import Installation, Results, Samples, State, Totals
from ...models.operation.figures import Contract
from ...models.spec import Floats, Ints
from ...storage.store import FOREVER_MS, Mark, TimedSample


class OutOfOrder(Exception):
    """Rows that were being taken as they come turn out to need sorting. Ask for the tracks again."""


class Window(NamedTuple):
    """--from and --to. Samples at either end belong to it."""

    start_ms: int = -FOREVER_MS
    end_ms: int = FOREVER_MS


class Agreed(NamedTuple):
    """What a site file says of the customer. It holds only for time that was recorded under its site's name."""

    site: str
    contracts: dict[str, Contract]  # by point
    customer: Customer
    balances: dict[str, BalanceSettings]

    @classmethod
    def of(cls, site: Site) -> "Agreed":
        contracts = {name: site.contract(name) or Contract() for name in site.points}
        return cls(site.general.name, contracts, site.customer, site.balances)


class Batch(Protocol):
    @property
    def time_ms(self) -> Ints: ...
    @property
    def samples(self) -> Samples: ...
    @property
    def installation(self) -> Installation: ...
    @property
    def setup(self) -> Setup | None: ...
    @property
    def signal_quality(self) -> Floats | None: ...
    @property
    def t_outdoor_c(self) -> Floats | None: ...
    def compute(self, state: State) -> Results: ...
    def marks(self, before: Totals) -> list[Mark]: ...


@dataclass
class Track:
    """One point's samples, in order. They may begin before the window and end after it."""

    name: str
    site: str
    timezone: str
    batches: Iterable[Batch]
    window: Window
    state: State = field(default_factory=State)  # before the first sample
    mark: Mark | None = None  # the totals there, and their time
    stored: Totals | None = None  # what the daemon made of the same window
    goes_back: bool = False  # its times do, where a clock was ahead and came back
    last: TimedSample | None = None  # the latest valid sample before the first
    is_outdoor_unit_assumed: bool = False


class Recording(ABC):
    timezone = "UTC"  # of times that the user gives without one
    share_read = 0.0
    register_name = ""  # of the column with an inline meter's energy
    needs_sorting = False
    offset_ms = 0  # that all its times were shifted by

    def __init__(self, path: Path) -> None:
        self.path = path
        self.name = str(path)  # for messages
        self.assumed: list[str] = []
        self.warnings: list[str] = []  # of the last track, once that is concluded
        self.agreed: list[Agreed] = []  # the first that fits counts

    @abstractmethod
    def tracks(self, point: str | None, window: Window) -> Iterator[Track]:
        """Use each up before asking for the next."""

    def point_names(self) -> list[str]:
        """Empty for another logger's file of one meter."""
        return []

    def one_point(self, point: str | None) -> str | None:
        """For work on a single point, which must be named if there are several."""
        if point is None and len(names := self.point_names()) > 1:
            raise InputError(f"{self.path}: has several points; give --point: {choices('', names)}")
        return point

    def contract(self, site: str, point: str) -> Contract | None:
        return next((one.contracts[point] for one in self.agreed if one.site == site and point in one.contracts), None)

    def details(self, site: str, point: str) -> Details:
        own = (one.customer for one in self.agreed if one.site == site and one.customer != Customer())
        return next(own, Customer()).at(point)

    def keep_to_one_site(self, window: Window, names: list[str] | None) -> list[str]:
        """From now on, leave out what was recorded under other names. Returns what the user should know of that."""
        if names:
            raise InputError(f"--site is for a state directory, a backup or an archive; leave it out for {self.name}")
        return []

    def several_sites(self, window: Window) -> list[str]:
        """A warning, if this time was recorded under more than one name."""
        return []

    def has_unconfirmed_times(self, point: str, window: Window) -> bool:
        return False

    def inputs(self) -> list[tuple[str, str]]:
        """The name and the SHA-256 of each file."""
        return [(self.path.resolve().name, self.sha256())]

    def sha256(self) -> str:
        return sha256(self.path)

    def conclude(self) -> None:  # noqa: B027 (our own leave no doubt)
        """After a track, however much of it was read. Raises InputError if it was misread."""

    def rehearse(self) -> None:  # noqa: B027
        """Before work that cannot be begun again. After it, the tracks raise nothing."""

    def close(self) -> None:  # noqa: B027 (most have nothing to close)
        pass

"""The types of a budget's term: a source of error in general, and its size in one installation."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from ..corrections.power import OperatingPoint
from ..edition import CURRENT_EDITION, FIRST_EDITION
from ..installation import Installation
from ..spec import Floats
from ..stated_terms import Stated

ROOT_3 = math.sqrt(3)  # a rectangular distribution's half-width over its standard uncertainty

# Where a size comes from. published: from Adunka and Enzinger. extended: theirs in the reference case, and our
# assumption away from it. assumed: ours throughout. site: from the site file.
Origin = Literal["published", "extended", "assumed", "site"]
# Which points have the same error. always: all of them. fluid: those with the same fluid. make: those with the same
# make of flow meter, with a correlation of one half. instrument: only those that use the same instrument.
Shared = Literal["always", "fluid", "make", "instrument", "not known"]
SiteStep = Literal["contact", "paste", "pair_zero", "flow_zero", "wall_gauge", "straight_run", "inside"]
TermFormula = Callable[[OperatingPoint], Floats]  # gives a term's standard uncertainty at each sample, in kW


@dataclass(frozen=True)
class TermSize:
    """The size of a term in one installation, as standard uncertainties.

    A term contributes the largest of three: `percent` of the power, `kelvin` and `flow_m3h` in quadrature, and
    `formula`.
    """

    distribution: str
    origin: Origin
    basis: str  # the size in words, for the reader of a budget
    percent: float = 0.0
    kelvin: float = 0.0
    flow_m3h: float = 0.0
    formula: TermFormula | None = None
    is_signed: bool = False  # `formula` alone counts, with its sign, so that what cancels in the energy cancels in U
    noise: TermFormula | None = None  # how much of `formula` the readings' noise alone would make
    summand: TermFormula | None = None  # what the totals add up, if not the `formula`, which alone counts then

    @property
    def is_zero(self) -> bool:
        """Whether the term contributes nothing at any sample."""
        return not (self.percent or self.kelvin or self.flow_m3h or self.formula)


def rectangular_size(origin: Origin, percent: float, why: str = "") -> TermSize:
    """Return the size of a rectangular band of ± this many percent of the power. `why` is appended to its basis."""
    return TermSize("rectangular", origin, f"±{percent:g} %{why}", percent=percent / ROOT_3)


class Premise(NamedTuple):
    """A key that the site file leaves out, so that the published value stands in for it."""

    key: str
    published: str  # both values as text
    cautious: str
    put_in: Callable[[Installation], Installation]  # returns the installation with the cautious value
    is_about_mounting: bool = False  # it is about how things are mounted, and not about an instrument
    other_key: str = ""  # another key that would settle the premise too


class Load(NamedTuple):
    """A steady flow with its two temperatures."""

    flow_m3h: float
    t_supply_c: float
    t_return_c: float


class Remedy(NamedTuple):
    """A change that a crew could make, and the installation after it. How much each achieves is our assumption."""

    change: str
    after: Installation
    site_step: SiteStep | None = None  # its name, if a fitter can take it during a meter check


def restate_terms(installation: Installation, **terms: Stated) -> Installation:
    """Return the installation with these terms restated in its budget."""
    return installation.replace(budget=installation.budget.replace(**terms))


@dataclass(frozen=True)
class ErrorSource:
    """A source of error, with all that is known of it in general.

    This is a term's only definition. The budget, its premises and its improvements all follow from these.
    """

    name: str
    title: str
    acts_on: Literal["power", "delta_t", "flow"]
    size: Callable[[Installation], TermSize | None]  # None where the installation has no such error
    since_edition: int = FIRST_EDITION
    until_edition: int = CURRENT_EDITION
    premises: Callable[[Installation], Iterable[Premise]] = lambda _: ()
    remedies: Callable[[Installation, Load], Iterable[Remedy]] = lambda *_: ()
    # Which result of a calibration in place replaces it.
    replaced_by: Literal["gain", "offset", "losses", "scatter"] | None = None
    needs_time: bool = False  # it is 0 in steady flow, so only a recording shows it
    removed_by: tuple[str, ...] = ()  # the changes on site that remove a term which needs time
    shared: Shared = "instrument"


class Term(NamedTuple):
    """A source of error as one installation has it."""

    source: ErrorSource
    size: TermSize

    @property
    def name(self) -> str:
        """The source's name, under which totals keep the term's sum."""
        return self.source.name

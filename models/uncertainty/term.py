"""One source of error: all that is known of it in general, and its size in one installation."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from ..corrections.power import OperatingPoint
from ..edition import CURRENT, FIRST
from ..installation import Installation
from ..spec import Floats
from ..stated_terms import Stated

ROOT_3 = math.sqrt(3)  # a rectangular distribution's half-width over its standard uncertainty

# published: by Adunka and Enzinger. extended: theirs in the reference case, our assumption away from it.
# assumed: ours throughout. site: from the site file.
Origin = Literal["published", "extended", "assumed", "site"]
# Which points have the same error: all; those with one fluid; half, those with one make of flow meter; or only those
# with the same instrument.
Shared = Literal["always", "fluid", "make", "instrument", "not known"]
Law = Callable[[OperatingPoint], Floats]  # in kW


@dataclass(frozen=True)
class Size:
    """As standard uncertainties.

    A term contributes the largest of `percent` of the power, `kelvin` and `flow_m3h` (in quadrature), and `law`.
    """

    distribution: str
    origin: Origin
    basis: str
    percent: float = 0.0
    kelvin: float = 0.0
    flow_m3h: float = 0.0
    law: Law | None = None
    is_signed: bool = False  # `law` alone gives it, so that what cancels in the energy cancels in U
    noise: Law | None = None  # how much of `law` the readings' noise alone would make
    summed: Law | None = None  # what the totals add up, if not the contribution itself

    @property
    def is_zero(self) -> bool:
        return not (self.percent or self.kelvin or self.flow_m3h or self.law)


def band(origin: Origin, percent: float, why: str = "") -> Size:
    """± so many percent of the power."""
    return Size("rectangular", origin, f"±{percent:g} %{why}", percent=percent / ROOT_3)


class Premise(NamedTuple):
    """A key that the site file leaves out, so that the published value stands in for it."""

    key: str
    published: str
    cautious: str
    changes: dict[str, Any]  # to the installation, that put the cautious value in
    is_of_mounting: bool = False  # and not of an instrument
    other_key: str = ""  # one that would state it too


class Load(NamedTuple):
    flow_m3h: float
    t_supply_c: float
    t_return_c: float


class Remedy(NamedTuple):
    """What a crew could do, and the installation after it. How much each achieves is our assumption."""

    change: str
    after: Installation


def restated(own: Installation, **terms: Stated) -> Installation:
    return own.replace(budget=own.budget.replace(**terms))


@dataclass(frozen=True)
class Source:
    """The one entry of a term. The budget, its premises and its improvements all follow from these."""

    name: str
    title: str
    acts_on: Literal["power", "delta_t", "flow"]
    size: Callable[[Installation], Size | None]  # None where the installation has no such error
    since_edition: int = FIRST
    until_edition: int = CURRENT
    premises: Callable[[Installation], Iterable[Premise]] = lambda _: ()
    remedies: Callable[[Installation, Load], Iterable[Remedy]] = lambda *_: ()
    in_place: Literal["gain", "offset", "losses", "scatter"] | None = None  # what replaces it, of that calibration
    needs_time: bool = False  # it is 0 in steady flow, so only a recording shows it
    cures: tuple[str, ...] = ()  # changes that take such a term away
    shared: Shared = "instrument"


class Term(NamedTuple):
    """A source of error as one installation has it."""

    source: Source
    size: Size

    @property
    def name(self) -> str:
        return self.source.name

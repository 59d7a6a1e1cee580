"""What the log's own power, energy or volume says to a choice of columns and units."""

import re
from collections.abc import Callable, Iterator
from itertools import combinations, islice, product
from typing import NamedTuple

import numpy as np

from ....models import Installation
from ..series import Doubt, LogOptions, Question, Series, ask, candidates
from ..tables import Scale, read_unit
from .channel import Channel
from .check_series import AGREES, DISAGREES, Comparison, Reading, compare, has_times, witnesses
from .roles import ROLES, Guess, are_apart, celsius
from .units import CELSIUS, FLOW, RATES, TEMPERATURE, given_unit, with_divisor

_MOST_TRIED = 500
_LARGE = 1.5  # as a factor; a smaller mismatch may be a meter's own error, or losses in between
_SAME_UNIT = 0.02
_LEAST_SHARE = 1 / 8
_IMPERIAL_PER_US_GALLON = 1.201
Triple = tuple[Series, Series, Series]  # flow, supply and return
Guesses = dict[str, Guess]  # by role


class Evidence:
    """It adds to the lists of what was assumed and of warnings that it is given."""

    def __init__(
        self,
        free: list[Series],
        options: LogOptions,
        installation: Installation,
        assumed: list[str],
        warnings: list[str],
    ) -> None:
        self._options = options
        self._installation = installation
        self._assumed = assumed
        self._warnings = warnings
        self.is_flow_confirmed = False
        found = witnesses(free)
        self._of_heat = [one for one in found if one.meaning.role != "volume"]
        self._of_volume = [one for one in found if one.meaning.role == "volume"]
        self._heat_names = " or ".join(one.name for one in self._of_heat)

    def weighed(self, guesses: Guesses, pool: Callable[[str], list[Series]]) -> Guesses:
        """A witness settles a doubt if it fits one choice and no other, and raises one if it fits only another.

        `pool` gives all the series that could have a role.
        """
        guesses = guesses | {"flow": self._against_volume(guesses["flow"])}
        if not self._of_heat:
            return guesses
        flow, supply, return_ = (guesses[role].sure for role in ROLES)
        if not (flow and supply and return_):
            pools = [[one] if (one := guesses[role].sure) else pool(role) for role in ROLES]
            return self._only_fit(pools) or guesses
        if self._mismatch((flow, supply, return_)) > DISAGREES:
            return self._other_fit((flow, supply, return_), [pool(role) for role in ROLES]) or guesses
        return guesses

    def _against_volume(self, guess: Guess) -> Guess:
        """A flow with a vague name must add up to a volume register, if there is one."""
        flow = guess.sure
        if flow is None or self._options.flow or flow.meaning.is_whole:
            return guess
        if not (reading := self._reading("flow", flow)) or not self._of_volume:
            return guess
        if all(abs(compare(one, reading, None, self._installation).ratio - 1) > DISAGREES for one in self._of_volume):
            return Guess(flow, ask(Doubt.VOLUME_DIFFERS, name=flow.name, witness=self._of_volume[0].name))
        return guess

    def _only_fit(self, pools: list[list[Series]]) -> Guesses | None:
        """The one choice that gives the log's heat, if all were tried and no other comes near."""
        mismatches = self._mismatches(pools)
        near = [triple for triple, share in mismatches.items() if share <= DISAGREES]
        if len(near) != 1 or mismatches[near[0]] > AGREES or len(mismatches) >= _MOST_TRIED:
            return None
        if any(are_apart(one, two) for one, two in combinations(near[0], 2)):
            return None
        self._assumed.append(f"these columns, since only they give the heat of {self._heat_names}")
        return {role: Guess(one) for role, one in zip(ROLES, near[0], strict=True)}

    def _other_fit(self, named: Triple, pools: list[list[Series]]) -> Guesses | None:
        """The columns that the names suggest, each in doubt if another gives the log's heat."""
        fitting = next((triple for triple, share in self._mismatches(pools).items() if share <= AGREES), None)
        if fitting is None:
            return None
        others = ", ".join(one.name for one in fitting)
        guesses = {}
        for role, own, other in zip(ROLES, named, fitting, strict=True):
            question = ask(Doubt.HEAT_FITS_OTHERS, witnesses=self._heat_names, others=others, name=own.name)
            guesses[role] = Guess(own, None if own is other else question)
        return guesses

    def with_hints(self, question: Question, flow: Series, supply: Series | None, return_: Series | None) -> Question:
        """The question for the flow's unit, with a mark on the units that give the log's heat."""
        if not (supply and return_ and (self._of_heat or self._of_volume)):
            return question
        fitting = {name for name in RATES if self._mismatch((flow, supply, return_), read_unit(name)) <= AGREES}
        hinted = (
            one._replace(details=("fits the file's own heat",)) if one.answer in fitting else one
            for one in question.candidates
        )
        return question._replace(candidates=tuple(hinted))

    def check(self, channels: list[Channel], is_plain: bool) -> Question | None:
        """The last look at flow, supply and return, however they were chosen.

        `is_plain` says that no other columns could be these, so that a witness which no unit explains is a stranger.
        """
        flow, supply, _ = channels
        if not all(has_times(one.series) for one in channels):
            return None
        readings = [Reading(one.series, one.unit, one.counts) for one in channels]
        of_heat, of_volume = (self._compared(some, *readings) for some in (self._of_heat, self._of_volume))
        found = of_heat or of_volume
        self.is_flow_confirmed = any(map(_fits, (of_heat | of_volume).values()))
        if not found or any(map(_fits, found.values())):
            return None
        witness, comparison = next(iter(found.items()))
        unit = None if self.is_flow_confirmed else self._fitting_unit(witness, readings)
        mismatch = _Mismatch(witness, comparison.ratio, unit, flow, supply, is_plain, self._options)
        for rule in _MISMATCH_RULES:
            if question := rule(mismatch):
                return question
        self._warnings.append(f"{mismatch}; if it is of the same circuit, check the columns and units")
        return None

    def _compared(
        self, some: list[Series], flow: Reading, supply: Reading, return_: Reading
    ) -> dict[Series, Comparison]:
        """With those witnesses that can tell. None is its own."""
        others = (one for one in some if one is not flow.series)
        found = {one: compare(one, flow, (supply, return_), self._installation) for one in others}
        return {one: comparison for one, comparison in found.items() if not np.isnan(comparison.ratio)}

    def _fitting_unit(self, witness: Series, readings: list[Reading]) -> str | None:
        """The one in which the flow would give just what the witness says."""
        flow, supply, return_ = readings
        misses = {}
        for name, other in _in_other_units(flow):
            comparison = compare(witness, other, (supply, return_), self._installation)
            if comparison.is_in_step:
                misses[name] = abs(comparison.ratio - 1)
        best = min(misses, key=misses.__getitem__, default=None)
        return best if best and misses[best] <= _SAME_UNIT else None

    def _mismatches(self, pools: list[list[Series]]) -> dict[Triple, float]:
        triples = islice(product(*pools), _MOST_TRIED + 1)
        return {(a, b, c): self._mismatch((a, b, c)) for a, b, c in triples if len({a, b, c}) == 3}

    def _mismatch(self, triple: Triple, flow_unit: Scale | None = None) -> float:
        """By what share the witness of heat that fits best differs; NaN if none can tell."""
        flow, supply, return_ = map(self._reading, ROLES, triple)
        if flow_unit and has_times(triple[0]):
            flow = Reading(triple[0], flow_unit)
        if not (flow and supply and return_) or celsius(return_.series) > max(celsius(supply.series), 25):
            return np.nan
        shares = [abs(compare(one, flow, (supply, return_), self._installation).ratio - 1) for one in self._of_heat]
        return min((share for share in shares if not np.isnan(share)), default=np.nan)

    def _reading(self, role: str, series: Series) -> Reading | None:
        """With the unit that it would have, but for a volume, of which it is not yet known how it counts."""
        flag, default = (FLOW, None) if role == "flow" else (TEMPERATURE, CELSIUS)
        unstated = given_unit(self._options, flag, role) or default
        unit = series.unit or (unstated and with_divisor(unstated, series.parts[0]))
        if unit and unit.quantity in flag.quantities and unit.quantity != "volume" and has_times(series):
            return Reading(series, unit)
        return None


def _fits(comparison: Comparison) -> bool:
    return abs(comparison.ratio - 1) <= DISAGREES


def _is_gallons(unit: Scale) -> bool:
    return bool(re.search("gal|gpm", unit.name))


def _in_other_units(flow: Reading) -> Iterator[tuple[str, Reading]]:
    tenfold = (f"{factor * flow.unit.factor:g} {flow.unit.name}" for factor in (0.001, 0.01, 0.1, 10, 100, 1000))
    for name in (*RATES, "m3", "l", *tenfold):
        if (unit := read_unit(name)) and (_is_gallons(flow.unit) or not name.startswith("imp")):
            yield name, Reading(flow.series, unit, (flow.counts or "step") if unit.quantity == "volume" else None)


class _Mismatch(NamedTuple):
    """A witness that differs from the settled channels."""

    witness: Series
    ratio: float  # what it says, over what they give
    fitting_unit: str | None  # of the flow
    flow: Channel
    supply: Channel
    is_plain: bool
    options: LogOptions

    @property
    def is_of_heat(self) -> bool:
        return self.witness.meaning.role != "volume"

    @property
    def is_large(self) -> bool:
        return not 1 / _LARGE < self.ratio < _LARGE

    def __str__(self) -> str:
        source = "the flow and the temperatures" if self.is_of_heat else "the flow"
        return f"column {self.witness.name} is {self.ratio:.3g} times what {source} would give"


def _as_if_fahrenheit(mismatch: _Mismatch) -> Question | None:
    if mismatch.is_of_heat and mismatch.supply.is_unit_assumed and abs(1.8 * mismatch.ratio - 1) <= AGREES:
        return TEMPERATURE.ask(Doubt.AS_IF_FAHRENHEIT, mismatch=mismatch)
    return None


def _as_if_imperial(mismatch: _Mismatch) -> Question | None:
    is_gallons = _is_gallons(mismatch.flow.unit) and not mismatch.options.flow_unit
    if is_gallons and abs(mismatch.ratio / _IMPERIAL_PER_US_GALLON - 1) <= AGREES:
        return FLOW.ask(Doubt.AS_IF_IMPERIAL, mismatch=mismatch)
    return None


def _as_if_another_unit(mismatch: _Mismatch) -> Question | None:
    """To name a column is to take the unit that it states, but says nothing of how a volume counts."""
    flow, options = mismatch.flow, mismatch.options
    is_obeyed = options.flow_unit or options.flow_counts or (options.flow and not flow.counts)
    # A heat pump's electric power is a steady share of its heat, too.
    is_a_share = mismatch.witness.meaning.circuits - flow.series.meaning.circuits and _LEAST_SHARE < mismatch.ratio < 1
    if mismatch.is_large and mismatch.fitting_unit and not (is_obeyed or is_a_share):
        return FLOW.ask(Doubt.AS_IF_OTHER_UNIT, mismatch=mismatch, name=flow.series.name, unit=mismatch.fitting_unit)
    return None


def _after_a_guess(mismatch: _Mismatch) -> Question | None:
    is_a_rating = not np.ptp(mismatch.witness.values) and np.ptp(mismatch.flow.series.values)
    if mismatch.is_large and not (mismatch.is_plain or is_a_rating or mismatch.options.flow):
        shown = candidates([mismatch.flow.series])
        return ask(Doubt.HEAT_DIFFERS, field="flow", candidates=shown, mismatch=mismatch)
    return None


# The first that finds a doubt is asked. Any other mismatch is a warning.
_MISMATCH_RULES = _as_if_fahrenheit, _as_if_imperial, _as_if_another_unit, _after_a_guess

"""Test a choice of columns and units against the log's own power, energy or volume, which are its check series."""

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

_MAX_COMBINATIONS = 500
_LARGE_MISMATCH = 1.5  # as a factor; a smaller mismatch may be a meter's own error, or losses in between
_UNIT_TOLERANCE = 0.02  # another unit explains a mismatch if it leaves no more than this
_MIN_ELECTRIC_SHARE = 1 / 8  # of a heat pump's heat
_IMPERIAL_PER_US_GALLON = 1.201
Triple = tuple[Series, Series, Series]  # flow, supply and return
Guesses = dict[str, Guess]  # by role


class Evidence:
    """The check series of a log, and the tests that use them.

    It appends to the lists of assumptions and warnings that it is given.
    """

    def __init__(
        self,
        unassigned: list[Series],
        options: LogOptions,
        installation: Installation,
        assumptions: list[str],
        warnings: list[str],
    ) -> None:
        self._options = options
        self._installation = installation
        self._assumptions = assumptions
        self._warnings = warnings
        self.is_flow_confirmed = False  # a check series agrees with the settled channels
        usable = witnesses(unassigned)
        self._heat_series = [series for series in usable if series.meaning.role != "volume"]
        self._volume_series = [series for series in usable if series.meaning.role == "volume"]
        self._heat_names = " or ".join(series.name for series in self._heat_series)

    def weighed(self, guesses: Guesses, options_for: Callable[[str], list[Series]]) -> Guesses:
        """Return the guesses, revised by the check series.

        A check series settles a doubt if it fits one choice and no other, and raises a doubt if it fits only another.
        `options_for` gives all the series that could have a role.
        """
        guesses = guesses | {"flow": self._check_against_volume(guesses["flow"])}
        if not self._heat_series:
            return guesses
        flow, supply, return_ = (guesses[role].sure for role in ROLES)
        if not (flow and supply and return_):
            options_by_role = [
                [series] if series else options_for(role)
                for role, series in zip(ROLES, (flow, supply, return_), strict=True)
            ]
            return self._only_fit(options_by_role) or guesses
        if self._mismatch((flow, supply, return_)) > DISAGREES:
            return self._other_fit((flow, supply, return_), [options_for(role) for role in ROLES]) or guesses
        return guesses

    def _check_against_volume(self, guess: Guess) -> Guess:
        """Doubt a flow with a vague name if there are volume registers and it adds up to none of them."""
        flow = guess.sure
        if flow is None or self._options.flow or flow.meaning.is_whole:
            return guess
        scaled_flow = self._scaled_series("flow", flow)
        if not scaled_flow or not self._volume_series:
            return guess
        if all(
            abs(compare(series, scaled_flow, None, self._installation).ratio - 1) > DISAGREES
            for series in self._volume_series
        ):
            return Guess(flow, ask(Doubt.VOLUME_DIFFERS, name=flow.name, witness=self._volume_series[0].name))
        return guess

    def _only_fit(self, options_by_role: list[list[Series]]) -> Guesses | None:
        """Return the one choice that gives the log's heat, if all were tried and no other comes near."""
        mismatches = self._mismatches(options_by_role)
        near = [triple for triple, share in mismatches.items() if share <= DISAGREES]
        if len(near) != 1 or mismatches[near[0]] > AGREES or len(mismatches) >= _MAX_COMBINATIONS:
            return None
        if any(are_apart(first, second) for first, second in combinations(near[0], 2)):
            return None
        self._assumptions.append(f"these columns, since only they give the heat of {self._heat_names}")
        return {role: Guess(series) for role, series in zip(ROLES, near[0], strict=True)}

    def _other_fit(self, named: Triple, options_by_role: list[list[Series]]) -> Guesses | None:
        """Return the columns that the names suggest, each in doubt if another column gives the log's heat."""
        fitting = next((triple for triple, share in self._mismatches(options_by_role).items() if share <= AGREES), None)
        if fitting is None:
            return None
        others = ", ".join(series.name for series in fitting)
        guesses = {}
        for role, by_name, by_heat in zip(ROLES, named, fitting, strict=True):
            question = ask(Doubt.HEAT_FITS_OTHERS, witnesses=self._heat_names, others=others, name=by_name.name)
            guesses[role] = Guess(by_name, None if by_name is by_heat else question)
        return guesses

    def with_hints(self, question: Question, flow: Series, supply: Series | None, return_: Series | None) -> Question:
        """Return the question for the flow's unit, with a note on each unit that gives the log's heat."""
        if not (supply and return_ and (self._heat_series or self._volume_series)):
            return question
        fitting = {name for name in RATES if self._mismatch((flow, supply, return_), read_unit(name)) <= AGREES}
        hinted = (
            candidate._replace(details=("fits the file's own heat",)) if candidate.answer in fitting else candidate
            for candidate in question.candidates
        )
        return question._replace(candidates=tuple(hinted))

    def check(self, channels: list[Channel], is_unambiguous: bool) -> Question | None:
        """Check the settled flow, supply and return, however they were chosen. Return a question, or add a warning.

        `is_unambiguous` says that no other columns could be these three. Then a check series that no unit explains is
        taken to be of another circuit.
        """
        flow, supply, _ = channels
        if not all(has_times(channel.series) for channel in channels):
            return None
        scaled = [Reading(channel.series, channel.unit, channel.counts) for channel in channels]
        of_heat = self._compare_all(self._heat_series, *scaled)
        of_volume = self._compare_all(self._volume_series, *scaled)
        ratios = of_heat or of_volume
        self.is_flow_confirmed = any(map(_fits, (of_heat | of_volume).values()))
        if not ratios or any(map(_fits, ratios.values())):
            return None
        check_series, result = next(iter(ratios.items()))
        unit = None if self.is_flow_confirmed else self._fitting_unit(check_series, scaled)
        mismatch = _Mismatch(check_series, result.ratio, unit, flow, supply, is_unambiguous, self._options)
        for rule in _MISMATCH_RULES:
            if question := rule(mismatch):
                return question
        self._warnings.append(f"{mismatch}; if it is of the same circuit, check the columns and units")
        return None

    def _compare_all(
        self, check_series: list[Series], flow: Reading, supply: Reading, return_: Reading
    ) -> dict[Series, Comparison]:
        """Return the result for each check series that can tell.

        A volume that serves as the flow is not its own check.
        """
        others = (series for series in check_series if series is not flow.series)
        results = {series: compare(series, flow, (supply, return_), self._installation) for series in others}
        return {series: result for series, result in results.items() if not np.isnan(result.ratio)}

    def _fitting_unit(self, check_series: Series, scaled: list[Reading]) -> str | None:
        """Return the unit in which the flow would give just what the check series says, if there is one."""
        flow, supply, return_ = scaled
        errors = {}
        for name, other in _in_other_units(flow):
            result = compare(check_series, other, (supply, return_), self._installation)
            if result.is_in_step:
                errors[name] = abs(result.ratio - 1)
        best = min(errors, key=errors.__getitem__, default=None)
        return best if best and errors[best] <= _UNIT_TOLERANCE else None

    def _mismatches(self, options_by_role: list[list[Series]]) -> dict[Triple, float]:
        """Return the mismatch of each combination of three different series, up to a limit."""
        triples = islice(product(*options_by_role), _MAX_COMBINATIONS + 1)
        return {
            (flow, supply, return_): self._mismatch((flow, supply, return_))
            for flow, supply, return_ in triples
            if len({flow, supply, return_}) == 3
        }

    def _mismatch(self, triple: Triple, flow_unit: Scale | None = None) -> float:
        """Return the relative difference from the check series of heat that fits best, or NaN if none can tell."""
        flow, supply, return_ = map(self._scaled_series, ROLES, triple)
        if flow_unit and has_times(triple[0]):
            flow = Reading(triple[0], flow_unit)
        if not (flow and supply and return_) or celsius(return_.series) > max(celsius(supply.series), 25):
            return np.nan
        shares = [
            abs(compare(series, flow, (supply, return_), self._installation).ratio - 1) for series in self._heat_series
        ]
        return min((share for share in shares if not np.isnan(share)), default=np.nan)

    def _scaled_series(self, role: str, series: Series) -> Reading | None:
        """Return a series with the unit that it would have in this role, or None if it cannot be compared.

        A volume cannot, since it is not yet known how it counts.
        """
        flag, default = (FLOW, None) if role == "flow" else (TEMPERATURE, CELSIUS)
        unstated = given_unit(self._options, flag, role) or default
        unit = series.unit or (unstated and with_divisor(unstated, series.parts[0]))
        if unit and unit.quantity in flag.quantities and unit.quantity != "volume" and has_times(series):
            return Reading(series, unit)
        return None


def _fits(result: Comparison) -> bool:
    return abs(result.ratio - 1) <= DISAGREES


def _is_gallons(unit: Scale) -> bool:
    return bool(re.search("gal|gpm", unit.name))


def _in_other_units(flow: Reading) -> Iterator[tuple[str, Reading]]:
    """Yield the flow in each other unit that it could be in, with the name of that unit."""
    powers_of_ten = (f"{factor * flow.unit.factor:g} {flow.unit.name}" for factor in (0.001, 0.01, 0.1, 10, 100, 1000))
    for name in (*RATES, "m3", "l", *powers_of_ten):
        if (unit := read_unit(name)) and (_is_gallons(flow.unit) or not name.startswith("imp")):
            yield name, Reading(flow.series, unit, (flow.counts or "step") if unit.quantity == "volume" else None)


class _Mismatch(NamedTuple):
    """A check series that differs from the settled channels."""

    check_series: Series
    ratio: float  # its amount, over what the channels give
    fitting_unit: str | None  # of the flow
    flow: Channel
    supply: Channel
    is_unambiguous: bool
    options: LogOptions

    @property
    def is_of_heat(self) -> bool:
        return self.check_series.meaning.role != "volume"

    @property
    def is_large(self) -> bool:
        return not 1 / _LARGE_MISMATCH < self.ratio < _LARGE_MISMATCH

    def __str__(self) -> str:
        source = "the flow and the temperatures" if self.is_of_heat else "the flow"
        return f"column {self.check_series.name} is {self.ratio:.3g} times what {source} would give"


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
    """Ask for the flow's unit if another one explains a large mismatch, unless the user has settled it.

    Naming a column accepts the unit that it states, but says nothing of how a volume counts.
    """
    flow, options = mismatch.flow, mismatch.options
    is_settled_by_user = options.flow_unit or options.flow_counts or (options.flow and not flow.counts)
    # A heat pump's electric power is a steady share of its heat, too.
    is_a_share = (
        mismatch.check_series.meaning.circuits - flow.series.meaning.circuits
        and _MIN_ELECTRIC_SHARE < mismatch.ratio < 1
    )
    if mismatch.is_large and mismatch.fitting_unit and not (is_settled_by_user or is_a_share):
        return FLOW.ask(Doubt.AS_IF_OTHER_UNIT, mismatch=mismatch, name=flow.series.name, unit=mismatch.fitting_unit)
    return None


def _after_uncertain_guess(mismatch: _Mismatch) -> Question | None:
    """Ask for the flow's column after a large mismatch, if other columns could have been chosen."""
    is_constant_rating = not np.ptp(mismatch.check_series.values) and np.ptp(mismatch.flow.series.values)
    if mismatch.is_large and not (mismatch.is_unambiguous or is_constant_rating or mismatch.options.flow):
        shown = candidates([mismatch.flow.series])
        return ask(Doubt.HEAT_DIFFERS, field="flow", candidates=shown, mismatch=mismatch)
    return None


# The user is asked the question of the first rule that finds a doubt. Any other mismatch is a warning.
_MISMATCH_RULES = _as_if_fahrenheit, _as_if_imperial, _as_if_another_unit, _after_uncertain_guess

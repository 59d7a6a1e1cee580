"""Test a choice of columns and units against the log's own power, energy or volume, which are its check series."""

import re
from collections.abc import Callable, Iterator
from itertools import combinations, islice, product
from typing import NamedTuple

import numpy as np

from ....models import Installation
from ..series import Doubt, LogOptions, LogQuestion, Series, make_question, series_candidates
from ..tables import TWO_WAY_NUMBER_PATTERN, ScaledUnit, parse_unit
from .channel import LogChannel
from .check_series import (
    AGREEMENT_LIMIT,
    DISAGREEMENT_LIMIT,
    CheckSeriesResult,
    ScaledSeries,
    compare_with_check_series,
    find_check_series,
    has_times,
)
from .roles import ROLES, RoleGuess, is_different_circuit, median_celsius
from .units import CELSIUS, FLOW_FLAG, FLOW_RATE_UNITS, TEMPERATURE_FLAG, given_unit, with_divisor

_MAX_COMBINATIONS = 500
_LARGE_MISMATCH = 1.5  # as a factor; a smaller mismatch may be a meter's own error, or losses in between
_UNIT_TOLERANCE = 0.02  # another unit explains a mismatch if it leaves no more than this
_MIN_ELECTRIC_SHARE = 1 / 8  # of a heat pump's heat
_IMPERIAL_PER_US_GALLON = 1.201
SeriesTriple = tuple[Series, Series, Series]  # flow, supply and return
Guesses = dict[str, RoleGuess]  # by role


class CrossChecker:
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
        usable = find_check_series(unassigned)
        self._heat_series = [series for series in usable if series.meaning.role != "volume"]
        self._volume_series = [series for series in usable if series.meaning.role == "volume"]
        self._heat_names = " or ".join(series.name for series in self._heat_series)

    def revise_guesses(self, guesses: Guesses, options_for: Callable[[str], list[Series]]) -> Guesses:
        """Return the guesses, revised by the check series.

        A check series settles a doubt if it fits one choice and no other, and raises a doubt if it fits only another.
        `options_for` gives all the series that could have a role.
        """
        guesses = guesses | {"flow": self._check_against_volume(guesses["flow"])}
        if not self._heat_series:
            return guesses
        flow, supply, return_ = (guesses[role].certain_series for role in ROLES)
        if not (flow and supply and return_):
            options_by_role = [
                [series] if series else options_for(role)
                for role, series in zip(ROLES, (flow, supply, return_), strict=True)
            ]
            return self._only_fit(options_by_role) or guesses
        if self._mismatch((flow, supply, return_)) > DISAGREEMENT_LIMIT:
            return self._other_fit((flow, supply, return_), [options_for(role) for role in ROLES]) or guesses
        return guesses

    def _check_against_volume(self, guess: RoleGuess) -> RoleGuess:
        """Doubt a flow with a vague name if there are volume registers and it adds up to none of them."""
        flow = guess.certain_series
        if flow is None or self._options.flow or flow.meaning.is_fully_understood:
            return guess
        scaled_flow = self._scaled_series("flow", flow)
        if not scaled_flow or not self._volume_series:
            return guess
        if all(
            abs(compare_with_check_series(series, scaled_flow, None, self._installation).ratio - 1) > DISAGREEMENT_LIMIT
            for series in self._volume_series
        ):
            return RoleGuess(
                flow, make_question(Doubt.VOLUME_DIFFERS, name=flow.name, check_series=self._volume_series[0].name)
            )
        return guess

    def _only_fit(self, options_by_role: list[list[Series]]) -> Guesses | None:
        """Return the one choice that gives the log's heat, if all were tried and no other comes near."""
        mismatches = self._mismatches(options_by_role)
        near = [triple for triple, share in mismatches.items() if share <= DISAGREEMENT_LIMIT]
        if len(near) != 1 or mismatches[near[0]] > AGREEMENT_LIMIT or len(mismatches) >= _MAX_COMBINATIONS:
            return None
        if any(is_different_circuit(first, second) for first, second in combinations(near[0], 2)):
            return None
        self._assumptions.append(f"these columns, since only they give the heat of {self._heat_names}")
        return {role: RoleGuess(series) for role, series in zip(ROLES, near[0], strict=True)}

    def _other_fit(self, named: SeriesTriple, options_by_role: list[list[Series]]) -> Guesses | None:
        """Return the columns that the names suggest, each in doubt if another column gives the log's heat."""
        fitting = next(
            (triple for triple, share in self._mismatches(options_by_role).items() if share <= AGREEMENT_LIMIT), None
        )
        if fitting is None:
            return None
        others = ", ".join(series.name for series in fitting)
        guesses = {}
        for role, by_name, by_heat in zip(ROLES, named, fitting, strict=True):
            question = make_question(
                Doubt.HEAT_FITS_OTHERS, check_series=self._heat_names, others=others, name=by_name.name
            )
            guesses[role] = RoleGuess(by_name, None if by_name is by_heat else question)
        return guesses

    def add_unit_hints(
        self, question: LogQuestion, flow: Series, supply: Series | None, return_: Series | None
    ) -> LogQuestion:
        """Return the question for the flow's unit, with a note on each unit that gives the log's heat."""
        if not (supply and return_ and (self._heat_series or self._volume_series)):
            return question
        fitting = {
            name
            for name in FLOW_RATE_UNITS
            if self._mismatch((flow, supply, return_), parse_unit(name)) <= AGREEMENT_LIMIT
        }
        hinted = (
            candidate._replace(details=("fits the file's own heat",)) if candidate.answer in fitting else candidate
            for candidate in question.candidates
        )
        return question._replace(candidates=tuple(hinted))

    def check(self, channels: list[LogChannel], is_unambiguous: bool) -> LogQuestion | None:
        """Check the settled flow, supply and return, however they were chosen. Return a question, or add a warning.

        `is_unambiguous` says that no other columns could be these three. Then a check series that no unit explains is
        taken to be of another circuit.
        """
        flow, supply, _ = channels
        if not all(has_times(channel.series) for channel in channels):
            return None
        scaled = [ScaledSeries(channel.series, channel.unit, channel.count_mode) for channel in channels]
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
        self, check_series: list[Series], flow: ScaledSeries, supply: ScaledSeries, return_: ScaledSeries
    ) -> dict[Series, CheckSeriesResult]:
        """Return the result for each check series that can tell.

        A volume that serves as the flow is not its own check.
        """
        others = (series for series in check_series if series is not flow.series)
        results = {
            series: compare_with_check_series(series, flow, (supply, return_), self._installation) for series in others
        }
        return {series: result for series, result in results.items() if not np.isnan(result.ratio)}

    def _fitting_unit(self, check_series: Series, scaled: list[ScaledSeries]) -> str | None:
        """Return the unit in which the flow would give just what the check series says, if there is one."""
        flow, supply, return_ = scaled
        errors = {}
        for name, other in _in_other_units(flow):
            result = compare_with_check_series(check_series, other, (supply, return_), self._installation)
            if result.is_proportional:
                errors[name] = abs(result.ratio - 1)
        best = min(errors, key=errors.__getitem__, default=None)
        return best if best and errors[best] <= _UNIT_TOLERANCE else None

    def _mismatches(self, options_by_role: list[list[Series]]) -> dict[SeriesTriple, float]:
        """Return the mismatch of each combination of three different series, up to a limit."""
        triples = islice(product(*options_by_role), _MAX_COMBINATIONS + 1)
        return {
            (flow, supply, return_): self._mismatch((flow, supply, return_))
            for flow, supply, return_ in triples
            if len({flow, supply, return_}) == 3
        }

    def _mismatch(self, triple: SeriesTriple, flow_unit: ScaledUnit | None = None) -> float:
        """Return the relative difference from the check series of heat that fits best, or NaN if none can tell."""
        flow, supply, return_ = map(self._scaled_series, ROLES, triple)
        if flow_unit and has_times(triple[0]):
            flow = ScaledSeries(triple[0], flow_unit)
        if not (flow and supply and return_) or median_celsius(return_.series) > max(median_celsius(supply.series), 25):
            return np.nan
        shares = [
            abs(compare_with_check_series(series, flow, (supply, return_), self._installation).ratio - 1)
            for series in self._heat_series
        ]
        return min((share for share in shares if not np.isnan(share)), default=np.nan)

    def _scaled_series(self, role: str, series: Series) -> ScaledSeries | None:
        """Return a series with the unit that it would have in this role, or None if it cannot be compared.

        A volume cannot, since it is not yet known how it counts.
        """
        flag, default = (FLOW_FLAG, None) if role == "flow" else (TEMPERATURE_FLAG, CELSIUS)
        unstated = given_unit(self._options, flag, role) or default
        unit = series.unit or (unstated and with_divisor(unstated, series.parts[0]))
        if unit and unit.quantity in flag.quantities and unit.quantity != "volume" and has_times(series):
            return ScaledSeries(series, unit)
        return None


def _fits(result: CheckSeriesResult) -> bool:
    return abs(result.ratio - 1) <= DISAGREEMENT_LIMIT


def _is_gallons(unit: ScaledUnit) -> bool:
    return bool(re.search("gal|gpm", unit.name))


def _in_other_units(flow: ScaledSeries) -> Iterator[tuple[str, ScaledSeries]]:
    """Yield the flow in each other unit that it could be in, with the name of that unit."""
    powers_of_ten = (f"{factor * flow.unit.factor:g} {flow.unit.name}" for factor in (0.001, 0.01, 0.1, 10, 100, 1000))
    for name in (*FLOW_RATE_UNITS, "m3", "l", *powers_of_ten):
        if (unit := parse_unit(name)) and (_is_gallons(flow.unit) or not name.startswith("imp")):
            yield (
                name,
                ScaledSeries(flow.series, unit, (flow.count_mode or "step") if unit.quantity == "volume" else None),
            )


class _Mismatch(NamedTuple):
    """A check series that differs from the settled channels."""

    check_series: Series
    ratio: float  # its amount, over what the channels give
    fitting_unit: str | None  # of the flow
    flow: LogChannel
    supply: LogChannel
    is_unambiguous: bool
    options: LogOptions

    @property
    def is_of_heat(self) -> bool:
        return self.check_series.meaning.role != "volume"

    @property
    def is_large(self) -> bool:
        return not 1 / _LARGE_MISMATCH < self.ratio < _LARGE_MISMATCH

    @property
    def cell_with_thousands_mark(self) -> str:
        """A cell such as 482,113, if the check series would fit with its mark read as one for thousands; else ""."""
        cells = self.check_series.parts[0].first_cells
        if abs(1000 * self.ratio - 1) > DISAGREEMENT_LIMIT or not len(cells) or not isinstance(cells[0], str):
            return ""
        return cells[0] if cells.str.contains(TWO_WAY_NUMBER_PATTERN).all() else ""

    def __str__(self) -> str:
        source = "the flow and the temperatures" if self.is_of_heat else "the flow"
        return f"column {self.check_series.name} is {self.ratio:.3g} times what {source} would give"


def _as_if_fahrenheit(mismatch: _Mismatch) -> LogQuestion | None:
    if mismatch.is_of_heat and mismatch.supply.is_unit_assumed and abs(1.8 * mismatch.ratio - 1) <= AGREEMENT_LIMIT:
        return TEMPERATURE_FLAG.make_question(Doubt.AS_IF_FAHRENHEIT, mismatch=mismatch)
    return None


def _as_if_imperial(mismatch: _Mismatch) -> LogQuestion | None:
    is_gallons = _is_gallons(mismatch.flow.unit) and not mismatch.options.flow_unit
    if is_gallons and abs(mismatch.ratio / _IMPERIAL_PER_US_GALLON - 1) <= AGREEMENT_LIMIT:
        return FLOW_FLAG.make_question(Doubt.AS_IF_IMPERIAL, mismatch=mismatch)
    return None


def _as_if_another_unit(mismatch: _Mismatch) -> LogQuestion | None:
    """Ask for the flow's unit if another one explains a large mismatch, unless the user has settled it.

    Naming a column accepts the unit that it states, but says nothing of how a volume counts.
    """
    flow, options = mismatch.flow, mismatch.options
    is_settled_by_user = options.flow_unit or options.flow_counts or (options.flow and not flow.count_mode)
    # A heat pump's electric power is a steady share of its heat, too.
    is_a_share = (
        mismatch.check_series.meaning.circuits - flow.series.meaning.circuits
        and _MIN_ELECTRIC_SHARE < mismatch.ratio < 1
    )
    if mismatch.is_large and mismatch.fitting_unit and not (is_settled_by_user or is_a_share):
        cell = mismatch.cell_with_thousands_mark
        return FLOW_FLAG.make_question(
            Doubt.AS_IF_THOUSANDS if cell else Doubt.AS_IF_OTHER_UNIT,
            mismatch=mismatch,
            name=flow.series.name,
            unit=mismatch.fitting_unit,
            cell=cell,
            stated=flow.unit,
        )
    return None


def _after_uncertain_guess(mismatch: _Mismatch) -> LogQuestion | None:
    """Ask for the flow's column after a large mismatch, if other columns could have been chosen."""
    is_constant_rating = not np.ptp(mismatch.check_series.values) and np.ptp(mismatch.flow.series.values)
    if mismatch.is_large and not (mismatch.is_unambiguous or is_constant_rating or mismatch.options.flow):
        shown = series_candidates([mismatch.flow.series])
        return make_question(Doubt.HEAT_DIFFERS, field="flow", candidates=shown, mismatch=mismatch)
    return None


# The user is asked the question of the first rule that finds a doubt. Any other mismatch is a warning.
_MISMATCH_RULES = _as_if_fahrenheit, _as_if_imperial, _as_if_another_unit, _after_uncertain_guess

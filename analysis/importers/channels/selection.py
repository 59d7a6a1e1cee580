"""From the series and the user's flags to channels, or to questions."""

import numpy as np

from ....common.errors import InputError
from ....config import COLUMNS, HOUR_MS
from ....models import Installation
from ..series import Catalogue, Doubt, LogOptions, Question, Series, candidates, flag_of, is_named_as_flow
from ..tables import Scale
from .channel import REGISTER, VOLUME_REGISTER, Channel
from .check_series import has_times
from .cross_checker import Evidence
from .roles import ROLES, Guess, but_copies, celsius, could_be, guess_flow, guess_outdoor, guess_pair
from .units import (
    AIR,
    CELSIUS,
    ENERGY,
    FLOW,
    TEMPERATURE,
    VOLUME,
    Units,
    speaks_of_fahrenheit,
    temperature_doubt,
    with_divisor,
)

FIELDS = {"flow": "flow", "supply": "supply", "return": "return_", "ambient": "ambient", "outdoor": "outdoor"}
FIELDS |= {"reference": "reference", "reference volume": "reference_volume"}
FIELDS |= {"supply water": "supply_water", "return water": "return_water"}
# The channels beside the three of the heat: role, name, and the flag for the unit.
_OTHERS = (
    ("ambient", "t_ambient_c", AIR),
    ("outdoor", "t_outdoor_c", AIR),
    ("supply water", "t_supply_check_c", AIR),
    ("return water", "t_return_check_c", AIR),
    ("reference", REGISTER, ENERGY),
    ("reference volume", VOLUME_REGISTER, VOLUME),
)


class Choice:
    """The channels are complete only if there are no questions."""

    def __init__(
        self, catalogue: Catalogue, series: list[Series], options: LogOptions, installation: Installation
    ) -> None:
        self.questions: list[Question] = []
        self.warnings: list[str] = []
        self.assumed: list[str] = []
        self.channels: dict[str, Channel] = {}
        self._options = options
        self._all = series
        self._given = _given_series(catalogue, series, options)
        taken = {part for one in self._given.values() for part in one.parts}
        self._free = [one for one in series if taken.isdisjoint(one.parts)]
        self._units = Units(options, self.warnings)
        self._evidence = Evidence(self._free, options, installation, self.assumed, self.warnings)

        guesses = self._evidence.weighed(self._guesses(), self._pool)
        _require_temperatures(catalogue, series, guesses)
        waived = [question for role in ROLES for question in guesses[role].waived]
        for role in ROLES:
            if question := guesses[role].question:
                self._ask_for_column(role, question)
        self._settle_flow(guesses)
        self._settle_temperatures({role: one for role in ROLES[1:] if (one := guesses[role].sure)})
        self._settle_others()
        if not self.questions:
            is_plain = self._is_plain() and not any(one.doubt is Doubt.OTHER_CIRCUIT for one in waived)
            self._note(self._evidence.check([self.channels[role] for role in ROLES], is_plain))
            self._note(self._rate_or_step())
            self._guess_outdoor()
        causes = {question.doubt: question.cause for question in reversed(waived)}
        self.warnings += [f"{cause}; the file has no other such column, so it is taken" for cause in causes.values()]

    def _is_plain(self) -> bool:
        """Whether each of the three is the user's, or is named as what it is and has no rival."""
        chosen = {role: self.channels[role].series for role in ROLES if role not in self._given}
        is_alone = all(len(but_copies(could_be(role, self._free))) == 1 for role in chosen)
        is_clear = not any(one.meaning.family for one in chosen.values())
        is_told = self._options.flow_unit or self._options.flow_counts
        return (is_alone or is_clear) and (self.channels["flow"].counts != "step" or bool(is_told))

    def _rate_or_step(self) -> Question | None:
        """A header often drops the "/h" of a flow. With rows an hour apart, that makes no difference."""
        flow, options = self.channels["flow"], self._options
        if flow.counts != "step" or options.flow_unit or options.flow_counts or self._evidence.is_flow_confirmed:
            return None
        is_hourly = has_times(flow.series) and np.median(np.diff(flow.series.sample[0])) == HOUR_MS
        if is_named_as_flow(flow.series.parts[0].stated.name) and not (is_hourly and flow.unit.name == "m3"):
            return FLOW.ask(Doubt.RATE_OR_STEP, name=flow.series.name, extent=flow.series.extent)
        return None

    def _note(self, question: Question | None) -> None:
        if question:
            self.questions.append(question)

    def _guesses(self) -> dict[str, Guess]:
        pair = {role: self._given[role] for role in ROLES[1:] if role in self._given}
        flow = Guess(self._given["flow"]) if "flow" in self._given else guess_flow(self._free, list(pair.values()))
        return {"flow": flow} | guess_pair(self._free, flow.series, pair)

    def _pool(self, role: str) -> list[Series]:
        return [self._given[role]] if role in self._given else could_be(role, self._free)

    def _ask_for_column(self, role: str, question: Question) -> None:
        shown = self._pool(role)
        others = [one for one in self._free if one not in shown]
        if role == "flow":
            shown += [one for one in others if _is_flow_or_volume(one)]
        elif question.doubt in (Doubt.WARMER_RETURN, Doubt.WARM_COOLING):  # the two may be swapped
            shown += [one for one in others if one.meaning.role in ROLES[1:]]
        quantities = (FLOW if role == "flow" else TEMPERATURE).quantities
        shown = shown or [one for one in self._free if len(one.values) and _may_be_of(one, quantities)]
        self._note(question._replace(field=FIELDS[role], candidates=candidates(shown)))

    def _settle_flow(self, guesses: dict[str, Guess]) -> None:
        if (flow := guesses["flow"].sure) is None:
            self._note(self._no_flow_has_a_unit())
            return
        units = self._units.of(flow, FLOW, "flow")
        if isinstance(units, Question):
            self._note(self._evidence.with_hints(units, flow, guesses["supply"].series, guesses["return"].series))
            return
        quantity = next(iter(units.values())).quantity
        channel = Channel("flow", COLUMNS["flow"]["flow" if quantity == "volume" else quantity], flow, units)
        self.channels["flow"] = channel
        if quantity != "volume":
            self._note(self._units.check_rate(flow))
        elif isinstance(counts := self._units.counts(flow), Question):
            self._note(counts)
        else:
            channel.counts = counts

    def _no_flow_has_a_unit(self) -> Question | None:
        """Then the unit can be asked along with the column."""
        possible = self._pool("flow") + [one for one in self._free if one.meaning.role == "volume"]
        if not self._options.flow_unit and possible and not any(one.unit for one in possible):
            return FLOW.ask(Doubt.NO_FLOW_UNIT)
        return None

    def _settle_temperatures(self, pair: dict[str, Series]) -> None:
        for role, series in pair.items():
            units = self._units.of(series, TEMPERATURE, role)
            if isinstance(units, Question):
                self._note(units)
                continue
            unit = next(iter(units.values()))
            if _is_tenths_taken_for_kelvin(series, unit):
                units = {part: with_divisor(CELSIUS, part) for part in units}
                self.warnings.append(
                    f"the file's divisor makes column {series.name} °C, so --temperature-unit K is set aside"
                )
            is_assumed = not self._options.temperature_unit and not all(part.stated.unit for part in series.parts)
            self.channels[role] = Channel(role, COLUMNS[role][unit.quantity], series, units, is_assumed)
        self._note(self._against_celsius(list(pair.values())))

    def _against_celsius(self, pair: list[Series]) -> Question | None:
        """What speaks against °C for the temperatures that have no unit."""
        if not (unsaid := [one.series for one in self.channels.values() if one.is_unit_assumed]):
            return None
        flow = self.channels.get("flow")
        signs = [speaks_of_fahrenheit(self._all, flow and flow.unit)]
        signs += [f"column {one.name} is in {one.unit}" for one in pair if one.unit and not one.unit.is_like(CELSIUS)]
        if sign := next(filter(None, signs), ""):
            return TEMPERATURE.ask(Doubt.SIGN_OF_OTHER_UNIT, sign=sign, names=" and ".join(one.name for one in unsaid))
        question = temperature_doubt(celsius(unsaid[0]), celsius(unsaid[-1]))
        return question if question and question.doubt is Doubt.HARDLY_CELSIUS else None

    def _settle_others(self) -> None:
        for role, name, flag in _OTHERS:
            if series := self._given.get(role):
                units = self._units.of(series, flag, role)
                if isinstance(units, Question):
                    self._note(units)
                else:
                    is_assumed = role == "outdoor" and not (series.unit or self._options.temperature_unit)
                    self.channels[role] = Channel(role, name, series, units, is_assumed)

    def _guess_outdoor(self) -> None:
        """It is no part of the heat, so a doubt is not worth a question, and leaves it out."""
        if "outdoor" in self.channels or (one := guess_outdoor(self._free, self.channels["flow"].series)) is None:
            return
        if one.unit or all(self.channels[role].unit.is_like(CELSIUS) for role in ROLES[1:]):
            units = {part: part.stated.unit or one.unit or with_divisor(CELSIUS, part) for part in one.parts}
            self.channels["outdoor"] = Channel("outdoor", "t_outdoor_c", one, units, is_unit_assumed=not one.unit)


def _given_series(catalogue: Catalogue, series: list[Series], options: LogOptions) -> dict[str, Series]:
    """By role, those that the flags name."""
    given = {
        role: catalogue.find(series, name, flag_of(field))
        for role, field in FIELDS.items()
        if (name := getattr(options, field))
    }
    parts = [part for one in given.values() for part in one.parts]
    for role, one in given.items():
        if any(parts.count(part) > 1 for part in one.parts) and role != "flow":
            raise InputError(f"column {one.name} has two roles; check {flag_of(FIELDS[role])}")
    return given


def _require_temperatures(catalogue: Catalogue, series: list[Series], guesses: dict[str, Guess]) -> None:
    """No answer could help a log that has none."""
    others = [one for one in series if one is not guesses["flow"].series and len(one.values)]
    has_any = any(_may_be_of(one, TEMPERATURE.quantities) for one in others)
    has_any = has_any or any(guesses[role].series for role in ROLES[1:])
    if guesses["flow"].series and not has_any and not catalogue.is_garbled:
        raise InputError(
            f"{catalogue.files[0].table.path}: has no temperatures, so it gives no heat; "
            f"if they are in a second file, give that too; {catalogue.listing(series)}"
        )


def _may_be_of(series: Series, quantities: tuple[str, ...]) -> bool:
    return series.unit is None or series.unit.quantity in quantities


def _is_flow_or_volume(series: Series) -> bool:
    return series.meaning.role == "volume" or bool(series.unit and series.unit.quantity in FLOW.quantities)


def _is_tenths_taken_for_kelvin(series: Series, unit: Scale) -> bool:
    """365 passes for kelvin until the file's divisor is seen."""
    has_divisor = series.parts[0].stated.factor < 1
    return unit.name == "K" and has_divisor and not series.unit and bool(np.median(series.values) * unit.scale < 150)

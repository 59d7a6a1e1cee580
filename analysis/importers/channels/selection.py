"""Select a log's channels from its series and the user's flags, or collect the questions that prevent it."""

import numpy as np

from ....common.errors import InputError
from ....config import COLUMNS_BY_ROLE, HOUR_MS
from ....models import Installation
from ..series import (
    Doubt,
    LogOptions,
    LogQuestion,
    Series,
    SeriesCatalogue,
    flag_for_field,
    is_named_as_flow,
    series_candidates,
)
from ..tables import ScaledUnit
from .channel import ENERGY_REGISTER, VOLUME_REGISTER, LogChannel
from .check_series import has_times
from .cross_checker import CrossChecker
from .pipe_sides import side_question, turn_producers_round
from .roles import (
    ROLES,
    RoleGuess,
    guess_flow,
    guess_outdoor,
    guess_temperatures,
    median_celsius,
    possible_series,
    without_copies,
)
from .units import (
    AUXILIARY_TEMPERATURE_FLAG,
    CELSIUS,
    ENERGY_FLAG,
    FLOW_FLAG,
    TEMPERATURE_FLAG,
    VOLUME_FLAG,
    UnitResolver,
    find_fahrenheit_hint,
    temperature_unit_question,
    with_divisor,
)

# For each role, the field of LogOptions that names its column.
_OPTION_FIELDS = {"flow": "flow", "supply": "supply", "return": "return_", "ambient": "ambient", "outdoor": "outdoor"}
_OPTION_FIELDS |= {"reference": "reference", "reference volume": "reference_volume"}
_OPTION_FIELDS |= {"supply water": "supply_water", "return water": "return_water"}
_SWAP_DOUBTS = Doubt.WARMER_RETURN, Doubt.WARM_COOLING, Doubt.PRODUCER_OR_CONSUMER  # the pair may be swapped
# The channels beside the three of the heat: role, name, and the flag for the unit.
_OTHER_CHANNELS = (
    ("ambient", "t_ambient_c", AUXILIARY_TEMPERATURE_FLAG),
    ("outdoor", "t_outdoor_c", AUXILIARY_TEMPERATURE_FLAG),
    ("supply water", "t_supply_check_c", AUXILIARY_TEMPERATURE_FLAG),
    ("return water", "t_return_check_c", AUXILIARY_TEMPERATURE_FLAG),
    ("reference", ENERGY_REGISTER, ENERGY_FLAG),
    ("reference volume", VOLUME_REGISTER, VOLUME_FLAG),
)


class ChannelSelection:
    """The channels of one meter, by role. They are complete only if there are no `questions`."""

    def __init__(
        self, catalogue: SeriesCatalogue, all_series: list[Series], options: LogOptions, installation: Installation
    ) -> None:
        self.questions: list[LogQuestion] = []
        self.warnings: list[str] = []
        self.assumptions: list[str] = []
        self.channels: dict[str, LogChannel] = {}
        self._options = options
        self._all_series = all_series
        self._given = _given_series(catalogue, all_series, options)
        taken = {part for series in self._given.values() for part in series.parts}
        self._unassigned = [series for series in all_series if taken.isdisjoint(series.parts)]
        self._unit_resolver = UnitResolver(options, self.warnings)
        self._checker = CrossChecker(self._unassigned, options, installation, self.assumptions, self.warnings)

        turn_producers_round(all_series, self._given)
        guesses = self._with_side_in_doubt(self._checker.revise_guesses(self._guess_roles(), self._options_for))
        _require_temperatures(catalogue, all_series, guesses)
        waived = [question for role in ROLES for question in guesses[role].waived]
        for role in ROLES:
            if question := guesses[role].question:
                self._ask_for_column(role, question)
        self._settle_flow(guesses)
        self._settle_temperatures({role: series for role in ROLES[1:] if (series := guesses[role].certain_series)})
        self._settle_others()
        if not self.questions:
            is_unambiguous = self._is_unambiguous() and not any(
                question.doubt is Doubt.OTHER_CIRCUIT for question in waived
            )
            self._add_question(self._checker.check([self.channels[role] for role in ROLES], is_unambiguous))
            self._add_question(self._rate_or_step_question())
            self._guess_outdoor()
        causes = {question.doubt: question.cause for question in reversed(waived)}
        self.warnings += [f"{cause}; the file has no other such column, so it is taken" for cause in causes.values()]

    def _is_unambiguous(self) -> bool:
        """Return whether each of the three is the user's choice, has no rival, or is clearly named as what it is."""
        chosen = {role: self.channels[role].series for role in ROLES if role not in self._given}
        is_alone = all(len(without_copies(possible_series(role, self._unassigned))) == 1 for role in chosen)
        is_clear = not any(series.meaning.weak_family for series in chosen.values())
        is_counting_given = self._options.flow_unit or self._options.flow_counts
        return (is_alone or is_clear) and (self.channels["flow"].count_mode != "step" or bool(is_counting_given))

    def _rate_or_step_question(self) -> LogQuestion | None:
        """Ask whether a volume per row is really a flow, since a header often drops the "/h".

        With m³ in rows an hour apart, that makes no difference.
        """
        flow, options = self.channels["flow"], self._options
        if flow.count_mode != "step" or options.flow_unit or options.flow_counts or self._checker.is_flow_confirmed:
            return None
        is_hourly = has_times(flow.series) and np.median(np.diff(flow.series.preview[0])) == HOUR_MS
        if is_named_as_flow(flow.series.parts[0].stated.bare_name) and not (is_hourly and flow.unit.name == "m3"):
            return FLOW_FLAG.make_question(Doubt.RATE_OR_STEP, name=flow.series.name, extent=flow.series.range_text)
        return None

    def _add_question(self, question: LogQuestion | None) -> None:
        if question:
            self.questions.append(question)

    def _guess_roles(self) -> dict[str, RoleGuess]:
        pair = {role: self._given[role] for role in ROLES[1:] if role in self._given}
        flow = (
            RoleGuess(self._given["flow"])
            if "flow" in self._given
            else guess_flow(self._unassigned, list(pair.values()))
        )
        return {"flow": flow} | guess_temperatures(self._unassigned, flow.series, pair)

    def _with_side_in_doubt(self, guesses: dict[str, RoleGuess]) -> dict[str, RoleGuess]:
        """Doubt the supply if the pair may be a producer's. The log's own heat cannot tell, since it fits both."""
        flow, supply, return_ = (guesses[role].certain_series for role in ROLES)
        if not (supply and return_) or "supply" in self._given or "return" in self._given:
            return guesses
        question = side_question(supply, return_, flow)
        return guesses | {"supply": RoleGuess(supply, question)} if question else guesses

    def _options_for(self, role: str) -> list[Series]:
        """Return the series that could have this role."""
        return [self._given[role]] if role in self._given else possible_series(role, self._unassigned)

    def _ask_for_column(self, role: str, question: LogQuestion) -> None:
        """Add the question for a role's column, with the series that could answer it as candidates."""
        shown = self._options_for(role)
        others = [series for series in self._unassigned if series not in shown]
        if role == "flow":
            shown += [series for series in others if _is_flow_or_volume(series)]
        elif question.doubt in _SWAP_DOUBTS:
            shown += [series for series in others if series.meaning.role in ROLES[1:]]
        quantities = (FLOW_FLAG if role == "flow" else TEMPERATURE_FLAG).quantities
        shown = shown or [
            series for series in self._unassigned if len(series.values) and _may_be_of(series, quantities)
        ]
        self._add_question(question._replace(field=_OPTION_FIELDS[role], candidates=series_candidates(shown)))

    def _settle_flow(self, guesses: dict[str, RoleGuess]) -> None:
        if (flow := guesses["flow"].certain_series) is None:
            self._add_question(self._flow_unit_question())
            return
        units = self._unit_resolver.resolve(flow, FLOW_FLAG, "flow")
        if isinstance(units, LogQuestion):
            self._add_question(
                self._checker.add_unit_hints(units, flow, guesses["supply"].series, guesses["return"].series)
            )
            return
        quantity = next(iter(units.values())).quantity
        channel = LogChannel("flow", COLUMNS_BY_ROLE["flow"]["flow" if quantity == "volume" else quantity], flow, units)
        self.channels["flow"] = channel
        if quantity != "volume":
            self._add_question(self._unit_resolver.check_rate(flow))
            return
        counts = self._unit_resolver.resolve_count_mode(flow)
        if isinstance(counts, LogQuestion):
            self._add_question(counts)
        else:
            channel.count_mode = counts

    def _flow_unit_question(self) -> LogQuestion | None:
        """Ask for the unit along with the column, if no possible flow states one."""
        possible = self._options_for("flow") + [
            series for series in self._unassigned if series.meaning.role == "volume"
        ]
        if not self._options.flow_unit and possible and not any(series.unit for series in possible):
            return FLOW_FLAG.make_question(Doubt.NO_FLOW_UNIT)
        return None

    def _settle_temperatures(self, pair: dict[str, Series]) -> None:
        for role, series in pair.items():
            units = self._unit_resolver.resolve(series, TEMPERATURE_FLAG, role)
            if isinstance(units, LogQuestion):
                self._add_question(units)
                continue
            unit = next(iter(units.values()))
            if _is_tenths_taken_for_kelvin(series, unit):
                units = {part: with_divisor(CELSIUS, part) for part in units}
                self.warnings.append(
                    f"the file's divisor makes column {series.name} °C, so --temperature-unit K is set aside"
                )
            is_assumed = not self._options.temperature_unit and not all(part.stated.unit for part in series.parts)
            self.channels[role] = LogChannel(role, COLUMNS_BY_ROLE[role][unit.quantity], series, units, is_assumed)
        self._add_question(self._celsius_question(list(pair.values())))

    def _celsius_question(self, pair: list[Series]) -> LogQuestion | None:
        """Return a question if something speaks against °C for the temperatures that have no unit."""
        without_unit = [channel.series for channel in self.channels.values() if channel.is_unit_assumed]
        if not without_unit:
            return None
        flow = self.channels.get("flow")
        signs = [find_fahrenheit_hint(self._all_series, flow and flow.unit)]
        signs += [
            f"column {series.name} is in {series.unit}"
            for series in pair
            if series.unit and not series.unit.is_equivalent(CELSIUS)
        ]
        if sign := next(filter(None, signs), ""):
            return TEMPERATURE_FLAG.make_question(
                Doubt.SIGN_OF_OTHER_UNIT, sign=sign, names=" and ".join(series.name for series in without_unit)
            )
        question = temperature_unit_question(median_celsius(without_unit[0]), median_celsius(without_unit[-1]))
        return question if question and question.doubt is Doubt.UNLIKELY_CELSIUS else None

    def _settle_others(self) -> None:
        for role, name, flag in _OTHER_CHANNELS:
            if series := self._given.get(role):
                units = self._unit_resolver.resolve(series, flag, role)
                if isinstance(units, LogQuestion):
                    self._add_question(units)
                else:
                    is_assumed = role == "outdoor" and not (series.unit or self._options.temperature_unit)
                    self.channels[role] = LogChannel(role, name, series, units, is_assumed)

    def _guess_outdoor(self) -> None:
        """Add the outdoor temperature if it is certain. It plays no part in the heat, so it is not worth a question."""
        if "outdoor" in self.channels:
            return
        series = guess_outdoor(self._unassigned, self.channels["flow"].series)
        if series is None:
            return
        if series.unit or all(self.channels[role].unit.is_equivalent(CELSIUS) for role in ROLES[1:]):
            units = {part: part.stated.unit or series.unit or with_divisor(CELSIUS, part) for part in series.parts}
            self.channels["outdoor"] = LogChannel(
                "outdoor", "t_outdoor_c", series, units, is_unit_assumed=not series.unit
            )


def _given_series(catalogue: SeriesCatalogue, all_series: list[Series], options: LogOptions) -> dict[str, Series]:
    """Return the series that the user's flags name, by role."""
    given = {
        role: catalogue.find(all_series, name, flag_for_field(field))
        for role, field in _OPTION_FIELDS.items()
        if (name := getattr(options, field))
    }
    parts = [part for series in given.values() for part in series.parts]
    for role, series in given.items():
        if any(parts.count(part) > 1 for part in series.parts) and role != "flow":
            raise InputError(f"column {series.name} has two roles; check {flag_for_field(_OPTION_FIELDS[role])}")
    return given


def _require_temperatures(catalogue: SeriesCatalogue, all_series: list[Series], guesses: dict[str, RoleGuess]) -> None:
    """Raise InputError for a log that has a flow but no temperatures, since no answer could help it."""
    others = [series for series in all_series if series is not guesses["flow"].series and len(series.values)]
    has_any = any(_may_be_of(series, TEMPERATURE_FLAG.quantities) for series in others)
    has_any = has_any or any(guesses[role].series for role in ROLES[1:])
    if guesses["flow"].series and not has_any:
        listing = "; ".join(filter(None, [catalogue.describe_series(all_series), catalogue.encoding_note]))
        meter = guesses["flow"].series.parts[0].meter
        subject = f"meter {meter} has" if meter in catalogue.meters else "has"
        raise InputError(
            f"{catalogue.files[0].table.path}: {subject} no temperatures, so it gives no heat; "
            f"if they are in a second file, give that too; {listing}"
        )


def _may_be_of(series: Series, quantities: tuple[str, ...]) -> bool:
    return series.unit is None or series.unit.quantity in quantities


def _is_flow_or_volume(series: Series) -> bool:
    return series.meaning.role == "volume" or bool(series.unit and series.unit.quantity in FLOW_FLAG.quantities)


def _is_tenths_taken_for_kelvin(series: Series, unit: ScaledUnit) -> bool:
    """Return whether kelvin was given for tenths of °C. 365 passes for kelvin until the file's divisor is seen."""
    has_divisor = series.parts[0].stated.factor < 1
    return unit.name == "K" and has_divisor and not series.unit and bool(np.median(series.values) * unit.scale < 150)

"""Guess the flow, the supply and the return from names and first values.

A series is taken only if its name says its role, nothing unexplained could be the same thing, the three belong to one
circuit, and its values behave like that quantity. The `unassigned` series are those that the user's flags do not name.
"""

from typing import NamedTuple

import numpy as np

from ....models.screening.plausibility import MAX_CHILLED_RETURN_C
from ....models.spec import Floats
from ..series import SIDE_CIRCUITS, UNRELATED_WORDS, Doubt, LogQuestion, Series, is_outdoor_temperature, make_question

ROLES = ("flow", "supply", "return")
MAX_ROOM_AIR_C = 25.0  # the air of a room is no warmer
_WARM_C = 30.0  # water that is this warm is not mistaken for air
_MAX_COOLING_WATER_C = 50.0  # of a cooling tower's water
_MAX_COOL_DELTA_T_K = 15.0  # between the two pipes of a cool circuit
# These doubts say that a column may not be the wanted one, but not that any other is.
_WAIVABLE_DOUBTS = Doubt.OTHER_CIRCUIT, Doubt.WARM_COOLING, Doubt.COOL_PAIR, Doubt.SMALL_FLOW
_MIN_FLOW_M3H = 0.1  # below this, an unnamed flow may well be make-up water
_MIN_PT500_OHM = 300.0
_MIN_PT1000_OHM = 850.0  # a Pt500 at 185 °C, or a Pt1000 at −38 °C


class RoleGuess(NamedTuple):
    """The series that was guessed for a role, if any, and the doubts about it."""

    series: Series | None
    question: LogQuestion | None = None  # why it is not certain
    waived: tuple[LogQuestion, ...] = ()  # doubts that are only warnings, since the file has no other such column

    @property
    def certain_series(self) -> Series | None:
        """The series, unless there is a question about it."""
        return None if self.question else self.series


def median_celsius(series: Series) -> float:
    """Return a series' median as a temperature, or NaN if it is no temperature."""
    unit = series.unit
    if not len(series.values) or (unit and unit.quantity not in ("temperature", "resistance")):
        return np.nan
    return float(np.median(values_celsius(series)))


def values_celsius(series: Series) -> Floats:
    """Return the preview of a temperature or a resistance in °C. Without a unit, it is taken to be in °C."""
    unit = series.unit
    if unit is None:
        return series.values * series.parts[0].stated.factor
    values = series.values * unit.scale + unit.offset
    return rough_celsius(values) if unit.quantity == "resistance" else values


def rough_celsius(r_ohm: Floats) -> Floats:
    """Return roughly the temperatures of a Pt100, a Pt500 or a Pt1000, whichever has such resistances in water."""
    median_ohm = np.median(r_ohm)
    r0_ohm = 100 if median_ohm < _MIN_PT500_OHM else 500 if median_ohm < _MIN_PT1000_OHM else 1000
    return (r_ohm / r0_ohm - 1) / 0.00385


def is_rising(series: Series) -> bool:
    """Return whether the values rise and hardly ever fall, as a register's do."""
    steps = np.diff(series.values)
    rises, falls = int(np.count_nonzero(steps > 0)), int(np.count_nonzero(steps < 0))
    return rises >= 12 and falls <= max(0.02 * rises, 1)


def _unexplained_series(unassigned: list[Series]) -> list[Series]:
    """Return the series that have no role and could be readings. A row counter could not, nor a switch."""
    return [
        series
        for series in unassigned
        if not series.meaning.role
        and len(series.values)
        and not _is_row_counter(series)
        and not np.isin(series.values, (0, 1)).all()
    ]


def _is_row_counter(series: Series) -> bool:
    return series.unit is None and len(series.values) > 3 and bool((np.diff(series.values) == 1).all())


def possible_series(role: str, unassigned: list[Series]) -> list[Series]:
    """Return all series that could have this role: those named for it, and then the unexplained ones that fit."""
    named = [series for series in unassigned if series.meaning.role == role and len(series.values)]
    if role == "flow":
        return named + [series for series in _unexplained_series(unassigned) if series.unit is None]
    return named + [series for series in _unexplained_series(unassigned) if np.isfinite(median_celsius(series))]


def guess_flow(unassigned: list[Series], given: list[Series]) -> RoleGuess:
    """Guess which series is the flow. `given` holds the temperatures that the user has named."""
    flows = without_copies(
        _prefer_same_circuit([series for series in unassigned if series.meaning.role == "flow"], given)
    )
    unexplained = [series for series in _unexplained_series(unassigned) if series.unit is None]
    if len(flows) > 1:
        return RoleGuess(None, make_question(Doubt.SEVERAL_FIT, names=_join_with_or(flows), role="flow"))
    if flows:
        return _guess_with_doubts(
            flows[0], [_vague_flow_question(flows[0], unassigned + given, unexplained)], unassigned + given
        )
    if not unexplained and (volume := _lone_volume(unassigned)):
        return RoleGuess(volume)
    return RoleGuess(None, make_question(Doubt.NO_FLOW))


def _lone_volume(unassigned: list[Series]) -> Series | None:
    """Return the only volume to serve as the flow, if it names no circuit and no column has the unit of a flow."""
    volumes = [series for series in unassigned if series.meaning.role == "volume" and series.unit]
    has_rates = any(series.unit and series.unit.quantity in ("flow", "mass flow") for series in unassigned)
    return volumes[0] if len(volumes) == 1 and not has_rates and not volumes[0].meaning.qualifiers else None


def _vague_flow_question(flow: Series, all_series: list[Series], unexplained: list[Series]) -> LogQuestion | None:
    """Return a question if the flow's name leaves a doubt.

    Words that the temperatures have too only name the plant, and leave none.
    """
    shared = frozenset().union(
        *(series.meaning.qualifiers for series in all_series if series.meaning.role in ROLES[1:])
    )
    if not flow.meaning.weak_family and flow.meaning.unknown_words <= shared:
        return None
    if unexplained:
        return make_question(Doubt.FLOW_HAS_RIVALS, name=flow.name, rivals=_join_with_or(unexplained))
    if flow.unit and len(flow.values) and np.abs(flow.values).max() * flow.unit.scale < _MIN_FLOW_M3H:
        return (
            make_question(Doubt.NO_FLOW)
            if flow.meaning.weak_family
            else make_question(Doubt.SMALL_FLOW, name=flow.name)
        )
    return None


def guess_temperatures(unassigned: list[Series], flow: Series | None, given: dict[str, Series]) -> dict[str, RoleGuess]:
    """Return the guesses for "supply" and "return". Those in `given` are taken as they are."""
    anchors = [series for series in (flow, *given.values()) if series and series.meaning.role]
    guesses = {
        role: RoleGuess(given[role]) if role in given else _guess_by_name(role, unassigned, anchors)
        for role in ROLES[1:]
    }
    supply, return_ = guesses["supply"].series, guesses["return"].series
    chosen = [series for series in (flow, supply, return_) if series]
    others = [
        series for series in unassigned if series not in chosen and not any(_is_copy(series, other) for other in chosen)
    ]
    for role, picked, partner in (("supply", supply, return_), ("return", return_, supply)):
        if picked and role not in given:
            pick = _TemperaturePick(role, picked, partner, flow, others)
            guesses[role] = _guess_with_doubts(picked, [rule(pick) for rule in _PAIR_RULES], [*unassigned, *anchors])
    return guesses


def _guess_with_doubts(picked: Series, questions: list[LogQuestion | None], all_series: list[Series]) -> RoleGuess:
    """Make a guess with the first of the doubts that is not waived."""
    waived = tuple(
        question
        for question in questions
        if question and question.doubt in _WAIVABLE_DOUBTS and _has_only_three_channels(all_series)
    )
    return RoleGuess(
        picked, next((question for question in questions if question and question not in waived), None), waived
    )


def _has_only_three_channels(all_series: list[Series]) -> bool:
    """Return whether the log has no more than one flow and two temperatures."""
    described = [series for series in dict.fromkeys(all_series) if series.meaning.role or series.unit]
    flows, supplies, returns = (without_copies(possible_series(role, described)) for role in ROLES)
    return len(flows) <= 1 and len({*supplies, *returns}) <= 2


def without_copies(all_series: list[Series]) -> list[Series]:
    """Drop the columns that repeat another in a different unit. The one with the finest steps stays."""
    originals: list[Series] = []
    for series in sorted(all_series, key=lambda series: -len(np.unique(series.values))):
        if not any(_is_copy(series, other) for other in originals):
            originals.append(series)
    return [series for series in all_series if series in originals]


def _is_copy(first: Series, second: Series) -> bool:
    """Return whether two series hold the same readings in different units."""
    if not (
        first.unit and second.unit and first.meaning == second.meaning and first.unit.quantity == second.unit.quantity
    ):
        return False
    if first.unit.is_equivalent(second.unit) or not len(first.values) == len(second.values) > 0:
        return False
    first_values, second_values = (
        series.values * unit.scale + unit.offset for series, unit in ((first, first.unit), (second, second.unit))
    )
    size = np.abs(first_values).max()
    return bool(
        abs((first_values - second_values).mean()) < 0.002 * size
        and np.abs(first_values - second_values).max() < 0.03 * size
    )


def guess_outdoor(unassigned: list[Series], flow: Series) -> Series | None:
    """Return the only series that is named as the outdoor temperature and nothing else, if the flow's rows have it."""
    named = [series for series in unassigned if is_outdoor_temperature(series.name, series.unit is not None, flow.name)]
    if len(named) != 1 or [part.rows_key for part in named[0].parts] != [part.rows_key for part in flow.parts]:
        return None
    return (
        named[0] if len(named[0].values) >= 0.8 * len(flow.values) and -45 <= median_celsius(named[0]) <= 40 else None
    )


def _guess_by_name(role: str, unassigned: list[Series], anchors: list[Series]) -> RoleGuess:
    fitting = _prefer_same_circuit([series for series in unassigned if series.meaning.role == role], anchors)
    fitting = without_copies([series for series in fitting if not series.meaning.weak_family] or fitting)
    if not fitting:
        return RoleGuess(None, make_question(Doubt.NO_TEMPERATURE, role=role))
    if len(fitting) > 1:
        return RoleGuess(None, make_question(Doubt.SEVERAL_FIT, names=_join_with_or(fitting), role=role))
    return RoleGuess(fitting[0])


def _prefer_same_circuit(fitting: list[Series], anchors: list[Series]) -> list[Series]:
    """Keep the series that name the same duty and circuit as an anchor, if any do.

    Anchors are the series already settled. Empty columns are kept only if there are no others.
    """
    fitting = [series for series in fitting if len(series.values)] or fitting
    for anchor in anchors:
        fitting = [
            series for series in fitting if series.meaning.duty and series.meaning.duty == anchor.meaning.duty
        ] or fitting
        qualifiers = anchor.meaning.qualifiers
        same_circuit = [series for series in fitting if qualifiers and series.meaning.qualifiers == qualifiers]
        if same_circuit:
            return same_circuit
    return fitting


def is_different_circuit(first: Series, second: Series) -> bool:
    """Return whether two series seem to be of different circuits.

    That is so if only one is of a side circuit, if one is for cooling and the other is not, or if each name has a word
    that the other lacks.
    """
    if (
        (first.meaning.circuits ^ second.meaning.circuits) & SIDE_CIRCUITS
        and first.meaning.role
        and second.meaning.role
    ):
        return True
    for series, other in ((first, second), (second, first)):
        is_warm = (
            other.meaning.role != "flow"
            and other.meaning.duty != "cooling"
            and median_celsius(other) > MAX_CHILLED_RETURN_C
        )
        if series.meaning.duty == "cooling" and (other.meaning.duty == "heating" or is_warm):
            return True
    first_words, second_words = (
        series.meaning.qualifiers
        if series.meaning.role and series.meaning.weak_family != "unit"
        else series.meaning.circuits
        for series in (first, second)
    )
    # "Supply 1" and "Return 2" number their sensors.
    is_pair = {first.meaning.role, second.meaning.role} == {"supply", "return"}
    are_numbered = is_pair and all(word.isdecimal() for word in first_words | second_words)
    return bool(first_words - second_words and second_words - first_words) and not are_numbered


class _TemperaturePick(NamedTuple):
    """A temperature that was picked by its name, and the series that the rules below compare it with."""

    role: str
    series: Series
    partner: Series | None  # the return of a supply, or the supply of a return
    flow: Series | None
    others: list[Series]  # all that were not picked

    def supply_and_return_c(self) -> tuple[float, float]:
        partner_c = median_celsius(self.partner) if self.partner else np.nan
        return (
            (median_celsius(self.series), partner_c)
            if self.role == "supply"
            else (partner_c, median_celsius(self.series))
        )


def _check_same_circuit(pick: _TemperaturePick) -> LogQuestion | None:
    for other in (pick.flow, pick.partner):
        if other and is_different_circuit(pick.series, other):
            return make_question(Doubt.OTHER_CIRCUIT, name=pick.series.name, partner=other.name)
    return None


def _check_return_is_cooler(pick: _TemperaturePick) -> LogQuestion | None:
    picked, partner = pick.series, pick.partner
    if partner is None or picked.meaning.duty == "cooling" or (picked.unit is None) != (partner.unit is None):
        return None
    supply_c, return_c = pick.supply_and_return_c()
    if not return_c > max(supply_c + 1, MAX_ROOM_AIR_C if picked.meaning.weak_family else MAX_CHILLED_RETURN_C):
        return None
    # Pipes that stand cool down in any order, so the highest values must show it too.
    supply, return_ = (picked, partner) if pick.role == "supply" else (partner, picked)
    if picked.unit == partner.unit and np.quantile(return_.values, 0.9) <= np.quantile(supply.values, 0.9):
        return None
    return make_question(
        Doubt.WARM_COOLING if return_c < _MAX_COOLING_WATER_C else Doubt.WARMER_RETURN, name=picked.name
    )


def _check_not_air(pick: _TemperaturePick) -> LogQuestion | None:
    """Doubt a cool "T_out" without its "T_in", a cool "Return room", or an "in" and "out" that are both cool."""
    picked, partner = pick.series.meaning, pick.partner and pick.partner.meaning
    lacks_partner = picked.weak_family and (partner is None or partner.weak_family != picked.weak_family)
    names_a_place = partner and (picked.unknown_words & UNRELATED_WORDS) - partner.unknown_words
    is_lone_and_cool = (lacks_partner or names_a_place) and median_celsius(pick.series) < _WARM_C
    supply_c, return_c = pick.supply_and_return_c()
    if is_lone_and_cool or (picked.weak_family == "in" and (supply_c < _WARM_C or return_c < 15)):
        is_like_water = not is_lone_and_cool and abs(supply_c - return_c) < _MAX_COOL_DELTA_T_K
        return make_question(Doubt.COOL_PAIR if is_like_water else Doubt.AIR_OR_COLD_WATER, name=pick.series.name)
    return None


def _check_not_setpoint(pick: _TemperaturePick) -> LogQuestion | None:
    """Doubt a temperature that stands still while its partner moves, if its name has a word more."""
    picked, partner = pick.series, pick.partner
    if partner is None or len(picked.values) <= 10 or not len(partner.values):
        return None
    if (
        np.ptp(picked.values) == 0
        and np.ptp(partner.values) > 0
        and picked.meaning.unknown_words - partner.meaning.unknown_words
    ):
        return make_question(Doubt.PERHAPS_SETPOINT, name=picked.name)
    return None


def _check_no_rivals(pick: _TemperaturePick) -> LogQuestion | None:
    """Doubt an ambiguous name if another temperature could have the role.

    If the chosen series share its extra words and it forms a pair with its partner, that takes two rivals.
    """
    picked, partner, flow = pick.series.meaning, pick.partner, pick.flow
    if picked.is_fully_understood or (not picked.weak_family and flow and picked.qualifiers <= flow.meaning.qualifiers):
        return None
    is_shared = picked.qualifiers <= frozenset().union(
        *(series.meaning.qualifiers for series in (partner, flow) if series)
    )
    is_paired = (
        partner is not None
        and partner.meaning.weak_family == picked.weak_family
        and picked.weak_family in ("", "inlet", "entering")
    )
    rivals = _rivals(pick)
    if len(rivals) > (1 if is_shared and is_paired else 0):
        return make_question(
            Doubt.TEMPERATURE_HAS_RIVALS, name=pick.series.name, role=pick.role, rivals=_join_with_or(rivals)
        )
    return None


def _rivals(pick: _TemperaturePick) -> list[Series]:
    """Return the other series that could have the pick's role.

    Above 200, values are in another unit than °C, and any two of them could be alike.
    """
    named = [
        series
        for series in pick.others
        if series.meaning.role == pick.role and not (pick.flow and is_different_circuit(series, pick.flow))
    ]
    picked_c = median_celsius(pick.series)
    lowest_c = MAX_ROOM_AIR_C if picked_c >= _WARM_C else -30
    highest_c = np.inf if picked_c > 200 else 200
    return [
        series for series in _unexplained_series(pick.others) + named if lowest_c <= median_celsius(series) <= highest_c
    ]


# The user is asked the question of the first rule that finds a doubt.
_PAIR_RULES = _check_same_circuit, _check_return_is_cooler, _check_not_air, _check_not_setpoint, _check_no_rivals


def _join_with_or(all_series: list[Series]) -> str:
    names = " or ".join(series.name for series in all_series[:4])
    return f"{names} and others" if len(all_series) > 4 else names

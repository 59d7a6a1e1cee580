"""The rule for guessing the flow, the supply and the return from names and first values.

A series is taken only if its name says its role, nothing unexplained could be the same thing, the three belong to one
circuit, and its values behave like that quantity.
"""

from typing import NamedTuple

import numpy as np

from ....models.screening.plausibility import WARMEST_CHILLED_RETURN_C
from ..series import ELSEWHERE, SIDE_CIRCUITS, Doubt, Question, Series, ask, is_outdoor_temperature

ROLES = ("flow", "supply", "return")
_AIR_C, _WARM_C = 25.0, 30.0  # water that is warm is not mistaken for the air of a room
_WARMEST_COOLED_C, _WIDEST_COOL_K = 50.0, 15.0  # of a cooling tower's water; between the two pipes of a cool circuit
# They say that the columns may not be what is wanted, and not that any other is.
_WAIVABLE = Doubt.OTHER_CIRCUIT, Doubt.WARM_COOLING, Doubt.COOL_PAIR, Doubt.SMALL_FLOW
_LEAST_FLOW_M3H = 0.1  # below this, an unnamed flow may well be make-up water


class Guess(NamedTuple):
    series: Series | None
    question: Question | None = None  # why it is not sure
    waived: tuple[Question, ...] = ()  # doubts that are only warnings, since the file has no other such column

    @property
    def sure(self) -> Series | None:
        return None if self.question else self.series


def celsius(series: Series) -> float:
    """Its usual value as a temperature; NaN if it has none."""
    unit, values = series.unit, series.values
    if not len(values) or (unit and unit.quantity not in ("temperature", "resistance")):
        return np.nan
    usual = float(np.median(values)) * (unit.scale if unit else series.parts[0].stated.factor)
    return (usual - 100) / 0.385 if unit and unit.quantity == "resistance" else usual + (unit.offset if unit else 0)


def never_falls(series: Series) -> bool:
    steps = np.diff(series.values)
    rises, falls = int(np.count_nonzero(steps > 0)), int(np.count_nonzero(steps < 0))
    return rises >= 12 and falls <= max(0.02 * rises, 1)


def unexplained(free: list[Series]) -> list[Series]:
    """What could be a reading. A counter could not, nor a switch."""
    return [
        one
        for one in free
        if not one.meaning.role and len(one.values) and not _counts_rows(one) and not np.isin(one.values, (0, 1)).all()
    ]


def _counts_rows(series: Series) -> bool:
    return series.unit is None and len(series.values) > 3 and bool((np.diff(series.values) == 1).all())


def could_be(role: str, free: list[Series]) -> list[Series]:
    """All that could have this role."""
    named = [one for one in free if one.meaning.role == role and len(one.values)]
    if role == "flow":
        return named + [one for one in unexplained(free) if one.unit is None]
    return named + [one for one in unexplained(free) if np.isfinite(celsius(one))]


def guess_flow(free: list[Series], given: list[Series]) -> Guess:
    flows = but_copies(_of_circuit([one for one in free if one.meaning.role == "flow"], given))
    unknown = [one for one in unexplained(free) if one.unit is None]
    if len(flows) > 1:
        return Guess(None, ask(Doubt.SEVERAL_FIT, names=_either(flows), role="flow"))
    if flows:
        return _judged(flows[0], [_vague_flow(flows[0], free + given, unknown)], free + given)
    if not unknown and (volume := _lone_volume(free)):
        return Guess(volume)
    return Guess(None, ask(Doubt.NO_FLOW))


def _lone_volume(free: list[Series]) -> Series | None:
    """A register serves as the flow if it is the only one, names no circuit, and no column has the unit of a flow."""
    volumes = [one for one in free if one.meaning.role == "volume" and one.unit]
    has_rates = any(one.unit and one.unit.quantity in ("flow", "mass flow") for one in free)
    return volumes[0] if len(volumes) == 1 and not has_rates and not volumes[0].meaning.qualifiers else None


def _vague_flow(flow: Series, series: list[Series], unknown: list[Series]) -> Question | None:
    """Words that the temperatures have too only name the plant, and leave no doubt."""
    shared = frozenset().union(*(one.meaning.qualifiers for one in series if one.meaning.role in ROLES[1:]))
    if not flow.meaning.family and flow.meaning.unknown <= shared:
        return None
    if unknown:
        return ask(Doubt.FLOW_HAS_RIVALS, name=flow.name, rivals=_either(unknown))
    if flow.unit and len(flow.values) and np.abs(flow.values).max() * flow.unit.scale < _LEAST_FLOW_M3H:
        return ask(Doubt.NO_FLOW) if flow.meaning.family else ask(Doubt.SMALL_FLOW, name=flow.name)
    return None


def guess_pair(free: list[Series], flow: Series | None, given: dict[str, Series]) -> dict[str, Guess]:
    """For supply and return, unless they are given."""
    anchors = [one for one in (flow, *given.values()) if one and one.meaning.role]
    guesses = {role: Guess(given[role]) if role in given else _by_name(role, free, anchors) for role in ROLES[1:]}
    supply, return_ = guesses["supply"].series, guesses["return"].series
    chosen = [one for one in (flow, supply, return_) if one]
    rest = [one for one in free if one not in chosen and not any(_is_copy(one, other) for other in chosen)]
    for role, own, other in (("supply", supply, return_), ("return", return_, supply)):
        if own and role not in given:
            pick = _Pick(role, own, other, flow, rest)
            guesses[role] = _judged(own, [rule(pick) for rule in _PAIR_RULES], [*free, *anchors])
    return guesses


def _judged(own: Series, doubts: list[Question | None], series: list[Series]) -> Guess:
    waived = tuple(one for one in doubts if one and one.doubt in _WAIVABLE and _are_only_three(series))
    return Guess(own, next((one for one in doubts if one and one not in waived), None), waived)


def _are_only_three(series: list[Series]) -> bool:
    """One flow and two temperatures."""
    known = [one for one in dict.fromkeys(series) if one.meaning.role or one.unit]
    flows, supplies, returns = (but_copies(could_be(role, known)) for role in ROLES)
    return len(flows) <= 1 and len({*supplies, *returns}) <= 2


def but_copies(series: list[Series]) -> list[Series]:
    """Of one reading in several units, only the column with the finest steps."""
    kept: list[Series] = []
    for one in sorted(series, key=lambda one: -len(np.unique(one.values))):
        if not any(_is_copy(one, other) for other in kept):
            kept.append(one)
    return [one for one in series if one in kept]


def _is_copy(one: Series, two: Series) -> bool:
    if not (one.unit and two.unit and one.meaning == two.meaning and one.unit.quantity == two.unit.quantity):
        return False
    if one.unit.is_like(two.unit) or not len(one.values) == len(two.values) > 0:
        return False
    own, other = (each.values * unit.scale + unit.offset for each, unit in ((one, one.unit), (two, two.unit)))
    size = np.abs(own).max()
    return bool(abs((own - other).mean()) < 0.002 * size and np.abs(own - other).max() < 0.03 * size)


def guess_outdoor(free: list[Series], flow: Series) -> Series | None:
    """The only column that is named as the outdoor temperature and nothing else, if the flow's rows have it."""
    named = [one for one in free if is_outdoor_temperature(one.name, one.unit is not None, flow.name)]
    if len(named) != 1 or [part.rows for part in named[0].parts] != [part.rows for part in flow.parts]:
        return None
    return named[0] if len(named[0].values) >= 0.8 * len(flow.values) and -45 <= celsius(named[0]) <= 40 else None


def _by_name(role: str, free: list[Series], anchors: list[Series]) -> Guess:
    fitting = _of_circuit([one for one in free if one.meaning.role == role], anchors)
    fitting = but_copies([one for one in fitting if not one.meaning.family] or fitting)
    if not fitting:
        return Guess(None, ask(Doubt.NO_TEMPERATURE, role=role))
    if len(fitting) > 1:
        return Guess(None, ask(Doubt.SEVERAL_FIT, names=_either(fitting), role=role))
    return Guess(fitting[0])


def _of_circuit(fitting: list[Series], anchors: list[Series]) -> list[Series]:
    """Those that name the very circuit of a series already settled, if any do. Empty columns count last."""
    fitting = [one for one in fitting if len(one.values)] or fitting
    for anchor in anchors:
        fitting = [one for one in fitting if one.meaning.duty and one.meaning.duty == anchor.meaning.duty] or fitting
        if own := [
            one for one in fitting if one.meaning.qualifiers and one.meaning.qualifiers == anchor.meaning.qualifiers
        ]:
            return own
    return fitting


def are_apart(one: Series, two: Series) -> bool:
    """Each name has something that the other lacks, or only one is of a side circuit."""
    if (one.meaning.circuits ^ two.meaning.circuits) & SIDE_CIRCUITS and one.meaning.role and two.meaning.role:
        return True
    for own, other in ((one, two), (two, one)):
        is_warm = (
            other.meaning.role != "flow"
            and other.meaning.duty != "cooling"
            and celsius(other) > WARMEST_CHILLED_RETURN_C
        )
        if own.meaning.duty == "cooling" and (other.meaning.duty == "heating" or is_warm):
            return True
    first, second = (
        each.meaning.qualifiers if each.meaning.role and each.meaning.family != "unit" else each.meaning.circuits
        for each in (one, two)
    )
    # "Supply 1" and "Return 2" number their sensors.
    is_pair = {one.meaning.role, two.meaning.role} == {"supply", "return"}
    return bool(first - second and second - first) and not (
        is_pair and all(word.isdecimal() for word in first | second)
    )


class _Pick(NamedTuple):
    """A temperature that was picked by its name, and what the rules below hold it against."""

    role: str
    own: Series
    other: Series | None  # of the pair
    flow: Series | None
    rest: list[Series]

    def supply_and_return_c(self) -> tuple[float, float]:
        other_c = celsius(self.other) if self.other else np.nan
        return (celsius(self.own), other_c) if self.role == "supply" else (other_c, celsius(self.own))


def _of_another_circuit(pick: _Pick) -> Question | None:
    for partner in (pick.flow, pick.other):
        if partner and are_apart(pick.own, partner):
            return ask(Doubt.OTHER_CIRCUIT, name=pick.own.name, partner=partner.name)
    return None


def _makes_return_warmer(pick: _Pick) -> Question | None:
    own, other = pick.own, pick.other
    if other is None or own.meaning.duty == "cooling" or (own.unit is None) != (other.unit is None):
        return None
    supply_c, return_c = pick.supply_and_return_c()
    if not return_c > max(supply_c + 1, _AIR_C if own.meaning.family else WARMEST_CHILLED_RETURN_C):
        return None
    # Pipes that stand cool down in any order, so the highest values must show it too.
    supply, return_ = (own, other) if pick.role == "supply" else (other, own)
    if own.unit == other.unit and np.quantile(return_.values, 0.9) <= np.quantile(supply.values, 0.9):
        return None
    return ask(Doubt.WARM_COOLING if return_c < _WARMEST_COOLED_C else Doubt.WARMER_RETURN, name=own.name)


def _may_be_air(pick: _Pick) -> Question | None:
    """A cool "T_out" without its "T_in", a cool "Return room", or an "in" and "out" that are cool themselves."""
    own, other = pick.own.meaning, pick.other and pick.other.meaning
    lacks_partner = own.family and (other is None or other.family != own.family)
    names_a_place = other and (own.unknown & ELSEWHERE) - other.unknown
    is_lone_and_cool = (lacks_partner or names_a_place) and celsius(pick.own) < _WARM_C
    supply_c, return_c = pick.supply_and_return_c()
    if is_lone_and_cool or (own.family == "in" and (supply_c < _WARM_C or return_c < 15)):
        is_like_water = not is_lone_and_cool and abs(supply_c - return_c) < _WIDEST_COOL_K
        return ask(Doubt.COOL_PAIR if is_like_water else Doubt.AIR_OR_COLD_WATER, name=pick.own.name)
    return None


def _may_be_a_setting(pick: _Pick) -> Question | None:
    """It stands still while the other moves, and its name has a word more."""
    own, other = pick.own, pick.other
    if other is None or len(own.values) <= 10 or not len(other.values):
        return None
    if np.ptp(own.values) == 0 and np.ptp(other.values) > 0 and own.meaning.unknown - other.meaning.unknown:
        return ask(Doubt.SETTING, name=own.name)
    return None


def _has_rivals(pick: _Pick) -> Question | None:
    """A name that is not whole yields to any unexplained temperature; one whose words the others share, to a pair."""
    own, other, flow = pick.own.meaning, pick.other, pick.flow
    if own.is_whole or (not own.family and flow and own.qualifiers <= flow.meaning.qualifiers):
        return None
    is_shared = own.qualifiers <= frozenset().union(*(one.meaning.qualifiers for one in (other, flow) if one))
    is_paired = other is not None and other.meaning.family == own.family and own.family in ("", "inlet")
    rivals = _rivals(pick)
    if len(rivals) > (1 if is_shared and is_paired else 0):
        return ask(Doubt.TEMPERATURE_HAS_RIVALS, name=pick.own.name, role=pick.role, rivals=_either(rivals))
    return None


def _rivals(pick: _Pick) -> list[Series]:
    """Above 200, values are in another unit than °C, and any two of them could be alike."""
    named = [
        one for one in pick.rest if one.meaning.role == pick.role and not (pick.flow and are_apart(one, pick.flow))
    ]
    own_c = celsius(pick.own)
    lowest_c = _AIR_C if own_c >= _WARM_C else -30
    highest_c = np.inf if own_c > 200 else 200
    return [one for one in unexplained(pick.rest) + named if lowest_c <= celsius(one) <= highest_c]


# The first that finds a doubt is asked.
_PAIR_RULES = _of_another_circuit, _makes_return_warmer, _may_be_air, _may_be_a_setting, _has_rivals


def _either(series: list[Series]) -> str:
    names = " or ".join(one.name for one in series[:4])
    return f"{names} and others" if len(series) > 4 else names

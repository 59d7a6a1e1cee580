"""Decide which of an inlet and an outlet is the supply.

A consumer's inlet is the supply. A producer, such as a chiller, a boiler or a collector, has the supply at its outlet.
Names are first read from the consumer's side, and are turned round here where the user's flags or the duty say so.
"""

import numpy as np

from ..series import DIRECTION_FAMILIES, Doubt, LogQuestion, Series, interpret_name, make_question
from .roles import MAX_ROOM_AIR_C, median_celsius, values_celsius

_OTHER_ROLE = {"supply": "return", "return": "supply"}
_HEAT_PRODUCERS = frozenset({"boiler", "solar"})
_MAX_CHILLED_SUPPLY_C = 15.0
_MAX_COOLED_RETURN_C = 40.0  # a warmer outlet is as likely a heater's as a cooled machine's
_MIN_DELTA_T_K = 0.2  # a smaller difference may be the sensors' own


def turn_producers_round(all_series: list[Series], given: dict[str, Series]) -> None:
    """Swap the roles of each inlet and outlet that are named from a producer's side.

    `given` holds the series that the user has named, by role.
    """
    flow = given.get("flow") or _only([series for series in all_series if series.meaning.role == "flow"])
    for inlet, outlet in _pairs(all_series):
        if given.get("supply") is outlet or given.get("return") is inlet:
            is_producer = True
        elif given.get("supply") is inlet or given.get("return") is outlet:
            is_producer = False
        else:
            rise_k, duty = _rise_k(inlet, outlet, flow), _duty(inlet, outlet, flow)
            is_producer = {"heating": rise_k, "cooling": -rise_k}.get(duty, 0) > _MIN_DELTA_T_K
        if is_producer:
            for series in (inlet, outlet):
                series.meaning = series.meaning._replace(role=_OTHER_ROLE[series.meaning.role])


def side_question(supply: Series, return_: Series, flow: Series | None) -> LogQuestion | None:
    """Return a question if an inlet and an outlet of no known duty are as likely a producer's as a consumer's."""
    if not (_has_direction(supply) and _has_direction(return_)) or _duty(supply, return_, flow):
        return None
    rise_k = _rise_k(supply, return_, flow)
    supply_c, return_c = median_celsius(supply), median_celsius(return_)
    circuits = frozenset().union(*(series.meaning.circuits for series in (supply, return_, flow) if series))
    # A heat pump's source gives heat at such temperatures, too.
    is_chilled = return_c < _MAX_CHILLED_SUPPLY_C and supply_c < MAX_ROOM_AIR_C and "source" not in circuits
    # "Entering" and "leaving" are said of machines. A file that is named for one may be of its consumers instead.
    file_meaning = interpret_name(supply.parts[0].table.path.stem)
    is_of_heater = file_meaning.circuits & {*_HEAT_PRODUCERS, "heat pump"} or supply.meaning.weak_family == "entering"
    if rise_k < -1 and is_chilled:
        return make_question(Doubt.PRODUCER_OR_CONSUMER, inlet=supply.name, outlet=return_.name, producer="chiller")
    if rise_k > 1 and return_c > (MAX_ROOM_AIR_C if is_of_heater else _MAX_COOLED_RETURN_C):
        return make_question(Doubt.PRODUCER_OR_CONSUMER, inlet=supply.name, outlet=return_.name, producer="heater")
    return None


def _only(all_series: list[Series]) -> Series | None:
    return all_series[0] if len(all_series) == 1 else None


def _has_direction(series: Series) -> bool:
    return series.meaning.weak_family in DIRECTION_FAMILIES and len(series.values) > 0


def _pairs(all_series: list[Series]) -> list[tuple[Series, Series]]:
    """Return each inlet with its outlet: the only one that there is, or the only one that is named like it."""
    inlets, outlets = (
        [series for series in all_series if _has_direction(series) and series.meaning.role == role]
        for role in _OTHER_ROLE
    )
    if len(inlets) == len(outlets) == 1:
        return [(inlets[0], outlets[0])]

    def named_like(wanted: Series, others: list[Series]) -> Series | None:
        return _only([other for other in others if other.meaning._replace(role=wanted.meaning.role) == wanted.meaning])

    return [(inlet, outlet) for inlet in inlets if (outlet := named_like(inlet, outlets)) and named_like(inlet, inlets)]


def _duty_of(series: Series) -> str:
    return series.meaning.duty or ("heating" if series.meaning.circuits & _HEAT_PRODUCERS else "")


def _duty(inlet: Series, outlet: Series, flow: Series | None) -> str:
    """Return "heating" or "cooling" if the names of the pair say so, or else that of the flow; otherwise ""."""
    named = [inlet, outlet]
    if flow and (inlet.meaning.circuits & outlet.meaning.circuits) <= flow.meaning.circuits:
        named.append(flow)
    if duty := next(filter(None, map(_duty_of, named)), ""):
        return duty
    # Many heat pumps can cool as well, so only warm water shows their duty.
    is_heat_pump = any("heat pump" in series.meaning.circuits for series in named)
    return "heating" if is_heat_pump and median_celsius(outlet) > MAX_ROOM_AIR_C else ""


def _rise_k(inlet: Series, outlet: Series, flow: Series | None) -> float:
    """Return by how much the outlet is warmer than the inlet.

    Pipes that stand cool down in any order, so only the rows with flow count, where these can be told.
    """
    if flow and flow.meaning.role != "volume" and len(flow.values):
        time_ms, weights = flow.preview[0], np.abs(flow.values)
        has_times = all(np.isfinite(series.preview[0]).all() for series in (flow, inlet, outlet))
        if has_times and weights.any():
            inlet_c, outlet_c = (
                np.interp(time_ms, series.preview[0], values_celsius(series)) for series in (inlet, outlet)
            )
            # A median, since a logger's codes for "no reading" would spoil a mean.
            is_flowing = weights > 0.1 * np.quantile(weights[weights > 0], 0.75)
            return float(np.median((outlet_c - inlet_c)[is_flowing]))
    return median_celsius(outlet) - median_celsius(inlet)

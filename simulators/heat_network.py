"""A heating plant that feeds stations through a network with a known loss."""

from collections.abc import Sequence

import numpy as np

from ..models import Pipe
from ..models.spec import Floats
from .loads import Demand, Load
from .plant import nominal_m3h
from .thermal import water_property

_SUPPLY_LOSS_SHARE = 2 / 3  # the supply pipe is the hotter one
_TABLE_C = np.linspace(1, 130, 1291)


def network_load(stations: Sequence[tuple[Load, Pipe]], pipe: Pipe, loss_kw: float, pressure_bar: float) -> Load:
    """Return the load of the plant that feeds these stations and the network's loss.

    All flows are those of the return, and must be above 0. The network stores no heat.
    """

    def temperature_c(kj_kg: Floats) -> Floats:
        return np.interp(kj_kg, water_property("kj_kg", _TABLE_C, pressure_bar), _TABLE_C)

    def load(time_s: Floats) -> Demand:
        kg_s, supply_kw, return_kw = np.zeros((3, len(time_s)))
        for station_demand, station_pipe in stations:
            share, supply_c, return_c = station_demand(time_s)
            station_kg_s = share * nominal_m3h(station_pipe) * water_property("kg_m3", return_c, pressure_bar) / 3600
            kg_s += station_kg_s
            supply_kw += station_kg_s * water_property("kj_kg", supply_c, pressure_bar)
            return_kw += station_kg_s * water_property("kj_kg", return_c, pressure_bar)
        supply_c = temperature_c((supply_kw + _SUPPLY_LOSS_SHARE * loss_kw) / kg_s)
        return_c = temperature_c((return_kw - (1 - _SUPPLY_LOSS_SHARE) * loss_kw) / kg_s)
        flow_m3h = 3600 * kg_s / water_property("kg_m3", return_c, pressure_bar)
        return Demand(flow_m3h / nominal_m3h(pipe), supply_c, return_c)

    return load

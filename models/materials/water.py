"""A liquid's properties, tabulated once and interpolated linearly. Water's are by IAPWS-IF97."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
import seuif97
from numpy.typing import ArrayLike

from ..arrays import all_true, any_true
from ..spec import Bools, Floats

# Fine enough that interpolation errs by under 1e-6, and exact in binary.
_NODES_PER_K = 32.0
# seuif97's numbers for the properties.
_TEMPERATURE = 1
_PROPERTIES = {"rho": 2, "h": 4, "cp": 8, "c": 10, "mu": 24, "lambda": 26}


@dataclass(frozen=True, eq=False)
class PropertyTable:
    """A liquid's properties from `lowest_c` up to just below `highest_c`."""

    lowest_c: float
    highest_c: float
    columns: dict[str, tuple[Floats, Floats]]  # by property: the value at each node, and the rise to the next

    @classmethod
    def from_properties(cls, nodes_c: Floats, properties: dict[str, Floats]) -> Self:
        """Build a table from the properties rho, h, cp, c, mu and lambda at each of `temperature_nodes_c`."""
        properties = properties | {
            "nu": properties["mu"] / properties["rho"],
            "Pr": properties["mu"] * properties["cp"] * 1000 / properties["lambda"],
        }
        properties["Pr^2/3"] = properties["Pr"] ** (2 / 3)
        columns = {name: (values[:-1], np.diff(values)) for name, values in properties.items()}
        return cls(float(nodes_c[0]), float(nodes_c[-1]), columns)

    def clipped_c(self, t_c: Floats) -> Floats:
        """Return these temperatures, limited to the table's range."""
        return np.minimum(np.maximum(t_c, self.lowest_c), self.highest_c - 1e-9)  # np.clip is slower to call


def temperature_nodes_c(lowest_c: float, highest_c: float) -> Floats:
    """Return the temperatures in this range at which properties are tabulated, 1/32 K apart."""
    return np.arange(math.ceil(lowest_c * _NODES_PER_K), math.floor(highest_c * _NODES_PER_K) + 1) / _NODES_PER_K


@lru_cache(maxsize=32)
def water_table(pressure_bar: float) -> PropertyTable:
    """Tabulate liquid water at this absolute pressure, from 0 °C to boiling."""
    mpa = pressure_bar / 10
    # seuif97 answers for steam without complaint, so the table ends at the last node below boiling.
    nodes_c = temperature_nodes_c(0, seuif97.px(mpa, 0, _TEMPERATURE) - 1e-6 / _NODES_PER_K)
    properties = {
        name: [seuif97.pt(mpa, t_c, number) for t_c in nodes_c.tolist()] for name, number in _PROPERTIES.items()
    }
    return PropertyTable.from_properties(nodes_c, {name: np.array(values) for name, values in properties.items()})


def boiling_c(pressure_bar: float) -> float:
    """Return water's boiling point at this absolute pressure, rounded down to 1/32 K."""
    return water_table(pressure_bar).highest_c


class Liquid:
    """A liquid at an array of temperatures. Outside its table, `is_liquid` is false and every property is NaN."""

    def __init__(self, t_c: ArrayLike, table: PropertyTable) -> None:
        self.t_c: Floats = np.asarray(t_c, dtype=float)
        self.is_liquid: Bools = (self.t_c >= table.lowest_c) & (self.t_c < table.highest_c)
        above_k = self.t_c - table.lowest_c if table.lowest_c else self.t_c
        if all_true(self.is_liquid):
            position = above_k * _NODES_PER_K
            self._node = position.astype(np.intp)
        else:
            position = np.where(self.is_liquid, above_k, np.nan) * _NODES_PER_K
            self._node = np.nan_to_num(position).astype(np.intp)
        if table.lowest_c:  # the subtraction may have rounded up to the very end
            self._node = np.minimum(self._node, len(table.columns["rho"][0]) - 1)
        self._fraction = position - self._node
        self.table = table
        self._cache: dict[str, Floats] = {}

    def _look_up(self, name: str) -> Floats:
        """Interpolate one property at all temperatures, on first use only."""
        if name not in self._cache:
            values, rises = self.table.columns[name]
            self._cache[name] = values[self._node] + rises[self._node] * self._fraction
        return self._cache[name]

    @property
    def density_kg_m3(self) -> Floats:
        """The density ρ."""
        return self._look_up("rho")

    @property
    def enthalpy_kj_kg(self) -> Floats:
        """The specific enthalpy h. Only its differences have a meaning."""
        return self._look_up("h")

    @property
    def heat_capacity_kj_kgk(self) -> Floats:
        """The specific heat capacity cp."""
        return self._look_up("cp")

    @property
    def sound_speed_m_s(self) -> Floats:
        """The speed of sound, which is NaN for any fluid but water."""
        return self._look_up("c")

    @property
    def conductivity_w_mk(self) -> Floats:
        """The thermal conductivity λ."""
        return self._look_up("lambda")

    @property
    def kinematic_viscosity_m2_s(self) -> Floats:
        """The kinematic viscosity ν."""
        return self._look_up("nu")

    @property
    def prandtl(self) -> Floats:
        """The Prandtl number Pr."""
        return self._look_up("Pr")

    @property
    def prandtl_to_two_thirds(self) -> Floats:
        """Pr^⅔. It is tabulated, since the power would be the most expensive step of the whole computation."""
        return self._look_up("Pr^2/3")

    @property
    def density_per_percent(self) -> Floats:
        """The share by which a glycol's density changes with one more percent of glycol by mass."""
        return self._look_up("dln(rho)/dx")

    @property
    def enthalpy_per_percent_kj_kg(self) -> Floats:
        """The change in a glycol's enthalpy with one more percent of glycol by mass."""
        return self._look_up("dh/dx")


class Water(Liquid):
    """Liquid water from 0 °C to boiling, at one absolute pressure (0.1 to 100 bar)."""

    def __init__(self, t_c: ArrayLike, pressure_bar: float = 16.0) -> None:
        super().__init__(t_c, water_table(pressure_bar))


def heat_coefficient_kwh_m3k(supply: Liquid, return_: Liquid, at_flow_sensor: Liquid) -> Floats:
    """Return the heat coefficient of EN 1434.

    k = ρ(t at the flow sensor)·(h(t_supply) − h(t_return))/Δt, and ρ·cp at Δt = 0.
    """
    delta_t_k, delta_h_kj_kg = supply.t_c - return_.t_c, supply.enthalpy_kj_kg - return_.enthalpy_kj_kg
    if any_true(is_zero := np.abs(delta_t_k) < 1e-6):  # below this, rounding would dominate the quotient
        delta_h_kj_kg = np.where(is_zero, at_flow_sensor.heat_capacity_kj_kgk, delta_h_kj_kg)
        delta_t_k = np.where(is_zero, 1.0, delta_t_k)
    return at_flow_sensor.density_kg_m3 * delta_h_kj_kg / (3600.0 * delta_t_k)

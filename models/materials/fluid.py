"""The fluid in the pipe, if it is not water: a glycol by Melinder's polynomials, or a maker's table."""

from functools import lru_cache
from itertools import pairwise
from typing import Annotated, Literal, Self

import numpy as np
from numpy.polynomial import Polynomial
from pydantic import Field, model_validator

from ..spec import Floats, Keyword, Spec
from .water import PropertyTable, boiling_c, temperature_nodes_c, water_table

_MAX_GLYCOL_PERCENT, _MAX_GLYCOL_C = 60.0, 100.0  # where the polynomials end
_PURE_KG_M3 = {"water": 998.2, "propylene_glycol": 1036.2, "ethylene_glycol": 1113.2}  # at 20 °C
# The columns of a maker's table. Their ranges are wide, and only catch a wrong unit.
_TABLE_COLUMNS = {
    "temperature in °C": (-80, 350),
    "density in kg/m³": (500, 2000),
    "heat capacity in kJ/(kg·K)": (1, 5),
    "kinematic viscosity in mm²/s": (0.05, 50_000),
    "conductivity in W/(m·K)": (0.05, 1),
}


class Fluid(Spec):
    """The liquid in the pipe: water, a glycol with its concentration, or a table of properties.

    Parameters
    ----------
    **keys
        The site file's keys for a point's table `fluid`. A unit ends each name.

    Examples
    --------
    >>> Installation(fluid=Fluid(kind="propylene_glycol", mass_percent=30)).is_water
    False
    """

    kind: Annotated[Literal["water", "propylene_glycol", "ethylene_glycol", "table"], Keyword]
    mass_percent: float | None = Field(default=None, ge=0, le=_MAX_GLYCOL_PERCENT)
    volume_percent: float | None = Field(default=None, ge=0, le=_MAX_GLYCOL_PERCENT)
    tolerance_percent: float = Field(default=3.0, ge=0, le=30)  # ± of the concentration, in percentage points
    table: tuple[tuple[float, ...], ...] = Field(default=(), max_length=1000)

    @model_validator(mode="before")
    @classmethod
    def _infer_kind(cls, given: object) -> object:
        """Let `kind` be left out where a table is given."""
        return {"kind": "table"} | given if isinstance(given, dict) and given.get("table") else given

    @model_validator(mode="after")
    def _check(self) -> Self:
        concentration_count = sum(percent is not None for percent in (self.mass_percent, self.volume_percent))
        if self.is_glycol and concentration_count != 1:
            raise ValueError("give exactly one of mass_percent and volume_percent")
        if concentration_count and not self.is_glycol:
            raise ValueError(f"{self.kind} has no concentration; remove mass_percent and volume_percent")
        if 0 < self.glycol_percent < 1:
            raise ValueError("the concentration is in percent; write 30 for 30 %")
        if self.glycol_percent > _MAX_GLYCOL_PERCENT:
            raise ValueError(f"volume_percent is {self.glycol_percent:.1f} % by mass, and the data ends at 60 %")
        if (self.kind == "table") != bool(self.table):
            raise ValueError('a table belongs with kind = "table", and only with that')
        for number, row in enumerate(self.table, 1):
            if len(row) != len(_TABLE_COLUMNS):
                raise ValueError(f"row {number} of the table needs five numbers: {', '.join(_TABLE_COLUMNS)}")
            for value, (name, (low, high)) in zip(row, _TABLE_COLUMNS.items(), strict=True):
                if not low <= value <= high:
                    raise ValueError(f"row {number} of the table: {value:g} is no {name}; check the unit")
        if len(self.table) == 1 or any(warmer[0] - colder[0] < 0.1 for colder, warmer in pairwise(sorted(self.table))):
            raise ValueError("the table needs two or more rows, each at a temperature of its own")
        return self

    @property
    def is_glycol(self) -> bool:
        """Whether it is a mixture of water and glycol."""
        return self.kind.endswith("glycol")

    @property
    def glycol_percent(self) -> float:
        """The glycol's concentration by mass. A share by volume refers to the two liquids before they are mixed."""
        if not self.volume_percent:
            return self.mass_percent or 0.0
        glycol_kg = self.volume_percent * _PURE_KG_M3[self.kind]
        return 100 * glycol_kg / (glycol_kg + (100 - self.volume_percent) * _PURE_KG_M3["water"])

    def __str__(self) -> str:
        if self.is_glycol:
            return f"{self.kind.replace('_', ' ')}, {self.glycol_percent:.3g} % by mass"
        return "the maker's table" if self.table else "water"


def fluid_table(fluid: Fluid | None, pressure_bar: float) -> PropertyTable:
    """Return the fluid's table of properties at this absolute pressure. None stands for water."""
    if fluid is None or fluid.kind == "water":
        return water_table(pressure_bar)
    if fluid.table:
        return _makers_table(fluid.table)
    return _glycol_table(fluid.kind, fluid.glycol_percent, min(boiling_c(pressure_bar), _MAX_GLYCOL_C))


@lru_cache(maxsize=32)
def _glycol_table(kind: str, mass_percent: float, highest_c: float) -> PropertyTable:
    """Tabulate a glycol from its freezing point up, with how density and enthalpy change with the concentration x."""
    freezing_c, cubics = _melinder(kind, mass_percent)
    t_c = temperature_nodes_c(freezing_c, highest_c)
    properties: dict[str, Floats] = {name: cubic(t_c) for name, cubic in cubics.items()}
    properties |= {
        "mu": np.exp(properties.pop("ln(mu)")),
        "h": cubics["cp"].integ()(t_c),
        "c": np.full(len(t_c), np.nan),
    }
    low, high = max(mass_percent - 1, 0), min(mass_percent + 1, _MAX_GLYCOL_PERCENT)
    weaker, stronger = (_melinder(kind, percent)[1] for percent in (low, high))
    properties["dln(rho)/dx"] = (stronger["rho"](t_c) - weaker["rho"](t_c)) / (high - low) / properties["rho"]
    properties["dh/dx"] = (stronger["cp"].integ()(t_c) - weaker["cp"].integ()(t_c)) / (high - low)
    return PropertyTable.from_properties(t_c, properties)


def _melinder(kind: str, mass_percent: float) -> tuple[float, dict[str, Polynomial]]:
    """Return a glycol's freezing point, and each of its properties as a cubic in the temperature.

    The library's own formulas are cubics, so four of its values fix each one.
    """
    from scp.ethylene_glycol import EthyleneGlycol  # only here, since most sites have water
    from scp.propylene_glycol import PropyleneGlycol

    mixture = (PropyleneGlycol if kind == "propylene_glycol" else EthyleneGlycol)(mass_percent / 100)
    t_c = [1.0, 25.0, 75.0, 99.0]
    values = {
        "rho": [mixture.density(t) for t in t_c],
        "cp": [mixture.specific_heat(t) / 1000 for t in t_c],
        "ln(mu)": np.log([mixture.viscosity(t) for t in t_c]),
        "lambda": [mixture.conductivity(t) for t in t_c],
    }
    return mixture.t_min, {name: Polynomial.fit(t_c, at_nodes, 3) for name, at_nodes in values.items()}


@lru_cache(maxsize=32)
def _makers_table(rows: tuple[tuple[float, ...], ...]) -> PropertyTable:
    """Interpolate a maker's rows linearly, and the viscosity linearly in its logarithm."""
    given_c, rho, cp, nu_mm2_s, conductivity = np.transpose(sorted(rows))
    t_c = temperature_nodes_c(given_c[0], given_c[-1] + 1 / 32)  # so that the last row's own temperature counts
    properties: dict[str, Floats] = {
        name: np.interp(t_c, given_c, values) for name, values in (("rho", rho), ("cp", cp), ("lambda", conductivity))
    }
    properties["mu"] = np.exp(np.interp(t_c, given_c, np.log(nu_mm2_s * 1e-6))) * properties["rho"]
    properties["h"] = np.append(0, ((properties["cp"][1:] + properties["cp"][:-1]) / 2 * np.diff(t_c)).cumsum())
    return PropertyTable.from_properties(t_c, properties | {"c": np.full(len(t_c), np.nan)})

"""The pipe as it was surveyed: its dimensions, and the thermal properties of its wall."""

import math
from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ..spec import Floats, Keyword, Spec

# Typical handbook values near 80 °C.
WALL_CONDUCTIVITY_W_MK = {
    "steel": 50.0,
    "stainless_steel": 15.0,
    "cast_iron": 45.0,
    "copper": 372.0,
    "brass": 115.0,
    "pe": 0.40,
    "pex": 0.38,
    "pp": 0.22,
    "pvc": 0.17,
}
WALL_HEAT_CAPACITY_MJ_M3K = {
    "steel": 3.7,
    "stainless_steel": 3.9,
    "cast_iron": 3.6,
    "copper": 3.45,
    "brass": 3.25,
    "pe": 2.1,
    "pex": 2.1,
    "pp": 1.8,
    "pvc": 1.4,
}
WallMaterial = Literal["steel", "stainless_steel", "cast_iron", "copper", "brass", "pe", "pex", "pp", "pvc"]
CORRODING_MATERIALS = ("steel", "cast_iron")
# clean: new, or of a material that does not rust. treated: steel in a closed network with treated water.
PipeInside = Literal["clean", "treated", "corroded"]

Diameter = Annotated[float, Field(ge=5, le=5000)]


class Pipe(Spec):
    """A pipe's dimensions and material. Give the outside by diameter, by circumference, or by both axes of an oval.

    Parameters
    ----------
    **keys
        The site file's keys for a point's table `pipe`. A unit ends each name.

    Examples
    --------
    >>> round(1000 * Pipe(outer_diameter_mm=60.3, wall_mm=2.9).bore_m, 1)
    54.5
    """

    outer_diameter_mm: Diameter | None = None
    circumference_mm: float | None = Field(default=None, ge=15, le=16_000)
    oval_axes_mm: tuple[Diameter, Diameter] | None = None
    wall_mm: float = Field(gt=0)
    material: Annotated[WallMaterial, Keyword] = "steel"
    wall_conductivity_w_mk: float | None = Field(default=None, ge=0.01, le=500)  # overrides the material's
    wall_heat_capacity_mj_m3k: float | None = Field(default=None, ge=0.1, le=10)  # likewise
    diameter_tolerance_mm: float = Field(default=0.05, ge=0, le=50)  # half-widths of the survey
    wall_tolerance_mm: float = Field(default=0.05, ge=0, le=50)
    inside: Annotated[PipeInside, Keyword] | None = None  # counts as clean unless it is stated

    @model_validator(mode="after")
    def _check_survey(self) -> Self:
        given = [self.outer_diameter_mm, self.circumference_mm, self.oval_axes_mm]
        if sum(measure is not None for measure in given) != 1:
            raise ValueError("give exactly one of outer_diameter_mm, circumference_mm and oval_axes_mm")
        if self.bore_m < 1e-3:
            raise ValueError(
                f"wall_mm = {self.wall_mm:g} leaves no bore in a pipe with an outer radius of "
                f"{self.outside_m * 500:g} mm; give the thickness of one wall, in mm"
            )
        return self

    @cached_property
    def outside_m(self) -> float:
        """The outer diameter d_a. For an oval it is √(d_max·d_min), that of the circle with the same area."""
        if self.oval_axes_mm:
            return math.sqrt(math.prod(self.oval_axes_mm)) / 1000
        return (self.outer_diameter_mm or (self.circumference_mm or 0) / math.pi) / 1000

    @cached_property
    def bore_m(self) -> float:
        """The inner diameter, d_i = d_a − 2·δ_wall."""
        return self.outside_m - 2 * self.wall_mm / 1000

    @cached_property
    def area_m2(self) -> float:
        """The cross-section of the bore."""
        return math.pi / 4 * self.bore_m**2

    @property
    def conductivity_w_mk(self) -> float:
        """The wall's thermal conductivity: as given, or else the material's."""
        return self.wall_conductivity_w_mk or WALL_CONDUCTIVITY_W_MK[self.material]

    @property
    def heat_capacity_j_m3k(self) -> float:
        """The wall's heat capacity by volume: as given, or else the material's."""
        return 1e6 * (self.wall_heat_capacity_mj_m3k or WALL_HEAT_CAPACITY_MJ_M3K[self.material])

    def reynolds(self, flow_m3h: Floats, kinematic_viscosity_m2_s: Floats) -> Floats:
        """Return the Reynolds number, Re = |v|·d_i/ν."""
        return abs(flow_m3h) * (self.bore_m / self.area_m2 / 3600) / kinematic_viscosity_m2_s

"""The table [points.NAME.billing_meter]: the plate of the inline meter that a point is to check."""

from typing import Annotated

from pydantic import AfterValidator, Field

from ..common.toml_files import TomlTable
from ..devices.units import UNITS, unit_name


def energy_unit(text: str) -> str:
    """Return the usual spelling of a unit of energy, or raise ValueError."""
    name = unit_name(text)
    if not name or UNITS[name].quantity != "energy":
        raise ValueError("is no unit of energy; give kWh, MWh, GJ, Wh, MJ or Gcal")
    return name


class BillingMeter(TomlTable):
    """What `verify` and `reading` take for a point's billing meter, unless a flag says otherwise."""

    qp_m3h: float | None = Field(default=None, ge=0.001, le=1e6)
    accuracy_class: int = Field(default=2, ge=1, le=3)
    min_delta_t_k: float = Field(default=3.0, ge=0.1, le=100)
    in_service: bool = False  # it is judged by twice the limits of a new one
    display_unit: Annotated[str, AfterValidator(energy_unit)] | None = None

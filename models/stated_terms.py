"""The `budget` table of a site file, which restates terms of the uncertainty budget or adds its own."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from .key_scope import KitKey, MountingKey
from .spec import Keyword, Spec

Distribution = Literal["normal", "rectangular", "triangular", "u_shaped"]

# Half-width over standard uncertainty.
HALF_WIDTH_DIVISORS = {"rectangular": math.sqrt(3), "triangular": math.sqrt(6), "u_shaped": math.sqrt(2)}
# These became built-in terms only later, so existing site files may use them as names of extra terms.
_NAMES_ALLOWED_AS_EXTRA = {"flow_calibration", "fluid_data", "concentration", "pipe_inside"}


class Stated(Spec):
    """A term's size and distribution, as a site file states them.

    The size is a half-width, or for `normal` an uncertainty with the coverage factor `k`.

    Parameters
    ----------
    **keys
        The site file's keys for a point's table `budget`. A unit ends each name.

    Examples
    --------
    >>> Budget(hydraulic=Stated(percent=3, distribution="rectangular")).hydraulic.percent
    3.0
    """

    distribution: Annotated[Distribution, Keyword] = "normal"
    percent: float | None = Field(default=None, ge=0, le=100)  # of the power
    kelvin: float | None = Field(default=None, ge=0, le=100)  # of Δt
    flow_m3h: float | None = Field(default=None, ge=0, le=1e6)
    k: float = Field(default=1.0, ge=1, le=10)

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if self.percent is None and self.kelvin is None and self.flow_m3h is None:
            raise ValueError("give the term's size as percent, kelvin or flow_m3h (percent = 0 turns it off)")
        if self.k != 1 and self.distribution != "normal":
            raise ValueError(f"k belongs to a normal distribution; give a {self.distribution} one's half-width")
        return self

    @property
    def divisor(self) -> float:
        """The number that the stated size is divided by to give a standard uncertainty."""
        return HALF_WIDTH_DIVISORS.get(self.distribution, self.k)


class Budget(Spec):
    """The sizes that replace those of built-in terms, and under `extra` the user's own terms.

    Parameters
    ----------
    **keys
        The site file's keys for a point's table `budget`. A unit ends each name.

    Examples
    --------
    >>> wide = Installation(budget=Budget(hydraulic={"percent": 5}))
    >>> heat([0, 60], 15, 90, 60, wide).heat_u95_kwh > heat([0, 60], 15, 90, 60).heat_u95_kwh
    True
    """

    integration: KitKey[Stated | None] = None
    mounting: MountingKey[Stated | None] = None
    pair_drift: KitKey[Stated | None] = None
    pair_calibration: KitKey[Stated | None] = None
    pair_repeatability: KitKey[Stated | None] = None
    pair_reproducibility: KitKey[Stated | None] = None
    hydraulic: MountingKey[Stated | None] = None
    area: MountingKey[Stated | None] = None
    temperature_compensation: KitKey[Stated | None] = None
    flow_repeatability: KitKey[Stated | None] = None
    flow_reproducibility: KitKey[Stated | None] = None
    profile: MountingKey[Stated | None] = None
    zero_stability: MountingKey[Stated | None] = None
    resolution: KitKey[Stated | None] = None
    flow_calibration: KitKey[Stated | None] = None
    fluid_data: MountingKey[Stated | None] = None
    concentration: MountingKey[Stated | None] = None
    pipe_inside: MountingKey[Stated | None] = None
    # A table of its own, so that a misspelt built-in term is refused instead of being added as a new one.
    extra: KitKey[dict[str, Stated]] = Field(default_factory=dict, max_length=32)

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        for name in self.extra:
            if name in Budget.model_fields and (name not in _NAMES_ALLOWED_AS_EXTRA or getattr(self, name)):
                raise ValueError(f"extra.{name} is a built-in term; set budget.{name} to replace it")
        return self

    def stated(self, name: str) -> Stated | None:
        """Return the size that the site file states for this built-in term, if it states one."""
        return getattr(self, name) if name in Budget.model_fields else None

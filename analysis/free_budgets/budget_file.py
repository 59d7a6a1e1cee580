"""The schema of a budget file: its inputs, their correlations, and the formulas of its results."""

import keyword
import math
import statistics
import unicodedata
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from ...common.toml_files import TomlTable
from ...models.spec import Keyword
from ...models.stated_terms import HALF_WIDTH_DIVISORS, Distribution
from .formula import FUNCTIONS

MAX_INPUTS, MAX_RESULTS = 500, 200


def _validate_identifier(name: str) -> str:
    if (
        not name.isidentifier()
        or keyword.iskeyword(name)
        or name in FUNCTIONS
        or unicodedata.normalize("NFKC", name) != name
    ):
        raise ValueError("a formula cannot use this name; choose one of letters, digits and _ that is no keyword")
    return name


Identifier = Annotated[str, AfterValidator(_validate_identifier)]
BoundedNumber = Annotated[float, Field(gt=-1e100, lt=1e100)]
NonNegativeNumber = Annotated[float, Field(ge=0, lt=1e100)]


class InputQuantity(TomlTable):
    """An input quantity: a value with at most one kind of uncertainty, or a series of readings."""

    value: BoundedNumber | None = None
    u: NonNegativeNumber | None = None
    expanded: NonNegativeNumber | None = None
    half_width: NonNegativeNumber | None = None
    readings: tuple[BoundedNumber, ...] | None = Field(default=None, min_length=2, max_length=100_000)
    relative: bool = False  # the size is a fraction of the value
    k: float = Field(default=2.0, ge=1, le=10)
    distribution: Annotated[Distribution, Keyword] | None = None
    of: Annotated[Literal["mean", "single"], Keyword] = "mean"  # the uncertainty of the readings' mean, or of one
    dof: float | None = Field(default=None, ge=1)
    unit: str = ""
    description: str = ""

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
        sizes = [name for name in ("u", "expanded", "half_width", "readings") if getattr(self, name) is not None]
        if len(sizes) > 1:
            raise ValueError(f"has both {sizes[0]} and {sizes[1]}; keep one")
        if (self.value is None) == (self.readings is None):
            raise ValueError("give a value or readings, and not both")
        if self.half_width is not None and self.distribution == "normal":
            raise ValueError("a normal distribution has no half_width; give u, or expanded with its k")
        if self.distribution not in (None, "normal") and self.half_width is None and self.u is None:
            raise ValueError(f"give the half_width of the {self.distribution} distribution")
        for key, needed in (("k", self.expanded), ("of", self.readings)):
            if key in self.model_fields_set and needed is None:
                raise ValueError(f"{key} belongs with {'expanded' if key == 'k' else 'readings'}; remove it")
        return self

    @property
    def distribution_name(self) -> str:
        """The name of the input's distribution, stated or implied."""
        if self.readings:
            return "t"
        if self.distribution:
            return self.distribution
        return "normal" if self.half_width is None else "rectangular"

    def estimate(self) -> tuple[float, float, float]:
        """Return the value, its standard uncertainty and the degrees of freedom."""
        if self.readings:
            count = len(self.readings)
            u = statistics.stdev(self.readings) / (math.sqrt(count) if self.of == "mean" else 1)
            return statistics.fmean(self.readings), u, self.dof or count - 1
        value = self.value or 0.0
        u = (
            self.u
            or (self.expanded or 0) / self.k
            or (self.half_width or 0) / HALF_WIDTH_DIVISORS.get(self.distribution_name, 1)
        )
        return value, u * (abs(value) if self.relative else 1), self.dof or math.inf


class InputCorrelation(TomlTable):
    """The correlation coefficient of two inputs."""

    between: tuple[str, str]
    r: float = Field(ge=-1, le=1)


class Measurand(TomlTable):
    """A result to compute. The file may give it as a table, or as just the formula."""

    formula: str
    unit: str = ""

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, given: Any) -> Any:
        return {"formula": given} if isinstance(given, str) else given


class BudgetFile(TomlTable):
    """A whole budget file."""

    title: str = ""
    k: float | None = Field(default=None, ge=1, le=10)  # by default Student's t for 95.45 %
    inputs: dict[Identifier, InputQuantity] = Field(min_length=1, max_length=MAX_INPUTS)
    correlations: tuple[InputCorrelation, ...] = Field(default=(), max_length=5000)
    results: dict[Identifier, Measurand] = Field(min_length=1, max_length=MAX_RESULTS)

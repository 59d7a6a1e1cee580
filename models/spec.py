"""What all models share: array types, and the base of every description of an installation."""

from datetime import date
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, BeforeValidator, ConfigDict

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

# Marks a keyword that may be typed as "Stainless steel" as well as "stainless_steel".
Keyword = BeforeValidator(
    lambda word: word.strip().lower().replace(" ", "_").replace("-", "_") if isinstance(word, str) else word
)
# Marks a key that changes no figure of samples that are already recorded.
CHANGES_NO_FIGURE = object()
# Marks a record of carried state that earlier releases saved as [] when there was none.
EmptyIsNone = BeforeValidator(lambda saved: saved or None)


class Spec(BaseModel):
    """Settings that are checked when made and never change. Field names are the site file's keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, populate_by_name=True)

    def replace(self, **changes: Any) -> Self:
        """A checked copy. (`model_copy` would skip the checks and keep stale cached properties.)"""
        return type(self)(**{name: getattr(self, name) for name in self.model_fields_set} | changes)


class Calibrated(Spec):
    """An instrument whose calibration may be on record."""

    certificate: Annotated[str | None, CHANGES_NO_FIGURE] = None  # its number
    due: Annotated[date | None, CHANGES_NO_FIGURE] = None


def require_rising(curve: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    """Sort a calibration curve by its first column, which must not repeat."""
    if len({at for at, _ in curve}) < len(curve):
        raise ValueError("the curve lists one value twice; keep one pair for each")
    return tuple(sorted(curve))

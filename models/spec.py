"""What all models share: the array types, and `Spec`, the base class of the tables that describe an installation."""

from datetime import date
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, StringConstraints

from .key_scope import KitKey

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

# Marks a keyword that may be typed as "Stainless steel" as well as "stainless_steel".
Keyword = BeforeValidator(
    lambda word: word.strip().lower().replace(" ", "_").replace("-", "_") if isinstance(word, str) else word
)
# Marks a key that changes no figure of samples that are already recorded.
CHANGES_NO_FIGURE = object()
# Marks a field of the carried state that earlier releases saved as [] when it had no value.
EmptyIsNone = BeforeValidator(lambda saved: saved or None)

# A serial number, which is often written without quotes.
Serial = Annotated[
    str,
    BeforeValidator(lambda serial: str(serial) if isinstance(serial, int) else serial),
    StringConstraints(strip_whitespace=True, min_length=1, max_length=100),
]

# The longest time for which a healthy device of its kind repeats a reading before it measures anew. It is 0 for one
# that measures all the time, and None if nothing is known.
RenewalTime = Annotated[float | None, Field(ge=0, le=7 * 86_400)]
SLOWEST_RENEWAL_S = 7200.0  # assumed for a meter on a battery, and for any device whose profile does not say


class Spec(BaseModel):
    """Settings that are validated on creation and never change. The field names are the site file's keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, populate_by_name=True)

    def replace(self, **changes: Any) -> Self:
        """Return a validated copy with these changes.

        pydantic's `model_copy` would skip the validation, and keep stale cached properties.
        """
        return type(self)(**{name: getattr(self, name) for name in self.model_fields_set} | changes)


class CalibratedInstrument(Spec):
    """An instrument whose identity and calibration may be on record."""

    serial: KitKey[Annotated[Serial | None, CHANGES_NO_FIGURE]] = None  # tells it from others of its kind
    certificate: KitKey[Annotated[str | None, CHANGES_NO_FIGURE]] = None  # the certificate's number
    due: KitKey[Annotated[date | None, CHANGES_NO_FIGURE]] = None  # when the next calibration is due


def sort_curve(curve: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    """Return a calibration curve sorted by its first column, in which no value may repeat."""
    if len({indicated for indicated, _ in curve}) < len(curve):
        raise ValueError("the curve lists one value twice; keep one pair for each")
    return tuple(sorted(curve))

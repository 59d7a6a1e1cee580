"""The range of each number that `init` and `setup` ask for, read from the field of the site file that it fills."""

import math
from functools import cache
from typing import Annotated, Any, NamedTuple

from pydantic import BaseModel, TypeAdapter

from ..models import FlowMeter, Installation, Pipe, Surface
from ..models.operation.figures import Contract
from .billing_meter import BillingMeter
from .settings import DeviceSettings

# An answer has the name of its key, which is unique among these tables.
_TABLES: tuple[type[BaseModel], ...] = (Pipe, Surface, FlowMeter, Installation, DeviceSettings, Contract, BillingMeter)
_KEY_OF_ANSWER = {
    "temperature_unit": "unit",
    "meter_address": "unit",
    "capacity": "capacity_kw",
    "target_delta_t": "target_delta_t_k",
    "qp": "qp_m3h",
}


class FieldLimits(NamedTuple):
    """The numbers that a field takes."""

    low: float
    high: float  # infinite if there is no upper limit
    excludes_low: bool

    def allows(self, value: float) -> bool:
        """Return whether the field takes this number."""
        is_high_enough = value > self.low if self.excludes_low else value >= self.low
        return is_high_enough and value <= self.high


@cache
def field_limits(answer: str) -> FieldLimits:
    """Return the limits for a numeric field of `Answers`."""
    key = _KEY_OF_ANSWER.get(answer, answer)
    field = next(table.model_fields[key] for table in _TABLES if key in table.model_fields)
    # The JSON schema gathers the limits, wherever in the field's unions and annotations they are stated.
    annotation: Any = Annotated[field.annotation, field]
    schema = TypeAdapter(annotation).json_schema()
    number = next(option for option in schema.get("anyOf", [schema]) if option["type"] in ("number", "integer"))
    low = number.get("exclusiveMinimum", number.get("minimum", -math.inf))
    return FieldLimits(low, number.get("maximum", math.inf), excludes_low="exclusiveMinimum" in number)

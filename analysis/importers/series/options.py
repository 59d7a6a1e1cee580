"""The options with which the user says how to read another logger's files."""

from dataclasses import dataclass, field

from ....models import Fluid


@dataclass(frozen=True)
class LogOptions:
    """The command line's flags for logs. A value of None leaves the decision to what the file shows."""

    time: list[str] = field(default_factory=list)
    flow: str | None = None
    flow_unit: str | None = None
    supply: str | None = None
    return_: str | None = None
    ambient: str | None = None
    temperature_unit: str | None = None
    reference: str | None = None
    reference_unit: str | None = None
    timezone: str | None = None
    time_format: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    max_gap_s: float | None = None
    flow_sensor_in: str | None = None
    fluid: Fluid | None = None
    reference_volume: str | None = None
    reference_volume_unit: str | None = None
    encoding: str | None = None
    flow_counts: str | None = None
    meter: str | None = None
    meter_column: str | None = None
    outdoor: str | None = None
    supply_water: str | None = None
    return_water: str | None = None
    offset: list[str] = field(default_factory=list)
    from_mapping: frozenset[str] = frozenset()  # fields that were saved for another file, and may not fit this one


def flag_for_field(field_name: str) -> str:
    """Return the command-line flag for a field of `LogOptions`, such as "--max-gap" for "max_gap_s"."""
    return "--" + field_name.removesuffix("_s").strip("_").replace("_", "-")

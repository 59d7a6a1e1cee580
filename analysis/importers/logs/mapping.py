"""Read and write mappings: TOML files that keep the answers for one logger's files, for the next of their kind."""

from pathlib import Path
from typing import Any, Literal

from pydantic import Field, ValidationError

from ....common.errors import InputError
from ....common.files import atomic_write_text
from ....common.toml_files import TomlTable, explain_validation_error, read_toml, toml_string
from ..tables import DATE_ORDERS
from .foreign_log import ForeignLog


class LogMapping(TomlTable):
    """The schema of a mapping. Each key stands for the flag of the same name."""

    time: list[str] | None = None
    time_format: str | None = None
    timezone: str | None = None
    flow: str | None = None
    flow_unit: str | None = None
    flow_counts: Literal["total", "step"] | None = None
    supply: str | None = None
    return_: str | None = Field(default=None, alias="return")
    ambient: str | None = None
    outdoor: str | None = None
    supply_water: str | None = None
    return_water: str | None = None
    temperature_unit: str | None = None
    meter: str | None = None
    meter_column: str | None = None
    offset: list[str] | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    max_gap_s: float | None = Field(default=None, ge=0.001, le=1e9)
    flow_sensor_in: Literal["supply", "return"] | None = None
    fluid: str | None = None


def read_mapping(path: Path) -> dict[str, Any]:
    """Return a mapping's answers by the fields of LogOptions, as they would be typed."""
    try:
        answers = LogMapping.model_validate(read_toml(path)).model_dump(exclude_none=True)
    except ValidationError as error:
        raise explain_validation_error(path, LogMapping, error) from None
    if not any(answers.values()):
        raise InputError(f"{path}: the mapping is empty; write it anew with --save-mapping, or leave out --mapping")
    return answers


def write_mapping(path: Path, log: ForeignLog, typed_answers: dict[str, Any]) -> None:
    """Save what was typed, and what a shorter or emptier file might not show: the columns and the order of the date."""
    answers, channels = dict(typed_answers), log.channels
    for role, field in (("flow", "flow"), ("supply", "supply"), ("return", "return_"), ("ambient", "ambient")):
        # A name stays right when the columns move.
        if role in channels and not set("*|:") & set(typed_answers.get(field, "")):
            answers[field] = channels[role].series.name
    answers["flow_counts"] = channels["flow"].count_mode
    time_formats = {
        part.time_parser.time_format
        for channel in channels.values()
        for part in channel.series.parts
        if part.time_parser
    }
    if len(orders := time_formats & set(DATE_ORDERS[1:])) == 1:
        answers.setdefault("time_format", *orders)
    offsets_ms = {
        role: {channel.offsets_ms.get(part, 0) for part in channel.series.parts} for role, channel in channels.items()
    }
    if all(len(distinct) == 1 for distinct in offsets_ms.values()):  # next month's files have other names
        answers["offset"] = [
            f"{role}={offset_ms / 1000:+.10g}s"
            for role, (offset_ms,) in offsets_ms.items()
            if offset_ms and not channels[role].is_register
        ]
    lines = ["# How to read one logger's files. Give this file with --mapping; flags go before it."]
    for field, field_info in LogMapping.model_fields.items():
        if value := answers.get(field):
            text = f"[{', '.join(map(toml_string, value))}]" if isinstance(value, list) else toml_string(value)
            lines.append(f"{field_info.alias or field} = {text}")
    atomic_write_text(path, "\n".join([*lines, ""]))

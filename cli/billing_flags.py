"""The flags that say how to read a utility's export of its billing meters."""

from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any

from ..analysis.log_flags import parse_zone
from ..common.errors import InputError
from ..storage.ledger import BillingSource
from .flag_groups import FlagGroup, with_flag_groups
from .log_flags import LOG_FLAGS
from .parsers import number_option, text_option

_HEADING = "Options for billing meters"
_OWN_FLAGS = {
    "billing": Annotated[
        Path | None, text_option("--billing", "FILE", "An export of meters' numbers, times and registers.")
    ],
    "billing_accuracy": Annotated[
        float | None, number_option("--billing-accuracy", "PERCENT", "Each meter's limit of error. Default: 4.", 0, 50)
    ],
    "name_column": Annotated[str | None, text_option("--name-column", "COL", "The column that names the stations.")],
    "energy": Annotated[str | None, text_option("--energy", "COL", "The energy register.")],
    "energy_unit": Annotated[str | None, text_option("--energy-unit", "UNIT", "Such as kWh, MWh or GJ.")],
    "volume": Annotated[str | None, text_option("--volume", "COL", "The volume register.")],
    "volume_unit": Annotated[str | None, text_option("--volume-unit", "UNIT", "Such as m3 or l.")],
}
_SHARED_WITH_LOGS = ("meter_column", "time", "time_format", "decimal", "sheet", "encoding")

# For a command that has the flags for logs already.
BILLING_FLAGS_BESIDE_LOGS = FlagGroup(_HEADING, _OWN_FLAGS)
# Gives a command all flags for a billing export. It gets them as a dict, in its argument `flags`.
with_billing_flags = with_flag_groups(
    FlagGroup(_HEADING, _OWN_FLAGS | {name: LOG_FLAGS[name] for name in _SHARED_WITH_LOGS})
)


def read_billing(flags: dict[str, Any], zone: str | None) -> BillingSource | None:
    """Read the file of --billing, asking what is in doubt. Without that flag, refuse those that depend on it."""
    if not flags:
        return None
    from ..analysis.importers.billing import BillingOptions, read_billing_export  # loads polars
    from ..analysis.importers.series import flag_for_field
    from .log_prompts import run_with_prompts

    values = dict(flags)
    path = values.pop("billing", None)
    usable = {field.name for field in fields(BillingOptions)} if path else set()
    for name in values.keys() - usable:
        reason = "is not for a billing export; leave it out" if path else "is for the file of --billing; give that too"
        raise InputError(f"{flag_for_field(name)} {reason}")
    assert path

    def attempt() -> BillingSource:
        return read_billing_export(path, BillingOptions(**values), parse_zone(zone or "UTC"), bool(zone))

    return run_with_prompts(values, attempt, can_save_mapping=False)

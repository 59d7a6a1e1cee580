"""Opening the ledger of many boxes and the period, for `fleet`, `balance` and `export --what billing`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from ..analysis.log_flags import parse_zone
from ..common.errors import InputError
from ..config import CustomerSettings, Window, parse_window
from ..storage.ledger import Ledger
from . import recordings
from .billing_flags import read_billing
from .parsers import text_option

ZoneOption = Annotated[
    str | None, text_option("--timezone", "ZONE", "Of the period. Default: the site file's, or the sources'.")
]
CustomersOption = Annotated[
    Path | None,
    text_option("--customer", "FILE", "TOML with each point's customer and its meter's serial. Default: the sources'."),
]


def read_customers_for_billing(path: Path | None, billing_flags: dict[str, Any]) -> CustomerSettings | None:
    """Read the file of --customer, for a command that only matches boxes to billing meters with it."""
    if path and "billing" not in billing_flags:
        raise InputError("--customer says which billing meter is at which box; give --billing too")
    return path and CustomerSettings.read(path)


@contextmanager
def open_fleet(
    sources: list[Path] | None,
    config: Path | None,
    with_bucket: bool,
    period_flags: tuple[str | None, str | None, str | None],
    zone: str | None,
    billing_flags: dict[str, Any],
) -> Iterator[tuple[Ledger, Window, str]]:
    """Yield the ledger, the window of --period, --from and --to, and the time zone that those were read in.

    That is `zone`, else the site file's, else that of the stores. A billing export's local times are in it too.
    """
    with recordings.open_ledger(
        sources, config, with_bucket=with_bucket, needs_store="billing" not in billing_flags
    ) as ledger:
        if zone:
            zones = {parse_zone(zone)}
        elif ledger.site:
            zones = {ledger.site.general.timezone}
        else:
            zones = ledger.timezones()
        zone_by_window = {parse_window(*period_flags, name): name for name in sorted(zones)}
        if len(zone_by_window) > 1:
            raise InputError(
                f"the sites are in the time zones {' and '.join(sorted(zones))}, where the period means different "
                "moments; give --timezone"
            )
        window, timezone = zone_by_window.popitem()
        is_zone_known = zone or ledger.site or ledger.stores
        if billing := read_billing(billing_flags, timezone if is_zone_known else None):
            ledger.add_billing(billing)
        yield ledger, window, timezone

"""The options with which `fleet` and `balance` name many boxes, and opening those as one fleet."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Annotated, NamedTuple

import typer

from ..analysis.fleet import BucketFleet, Fleet, StoredFleet
from ..analysis.recordings import Window, open_as_recorded
from ..common.errors import InputError
from ..config import Site
from ..storage.influx import InfluxConnection
from . import recordings
from .common import default_site_path
from .log_flags import parse_zone
from .parsers import text_option

SourcesArgument = Annotated[
    list[Path] | None,
    typer.Argument(metavar="[SOURCE...]", help="State directories, backups and archives. Default: the site's store."),
]
InfluxOption = Annotated[bool, typer.Option("--influx", help="Take the site file's bucket alone, and reach no box.")]
ZoneOption = Annotated[
    str | None, text_option("--timezone", "ZONE", "Of --from and --to. Default: the site file's, or the sources'.")
]

_BUCKET_TIMEOUT_S = 300  # enough to query a year of days


class OpenedFleet(NamedTuple):
    """An open fleet, with the site file if there is one, and the period that was asked for."""

    fleet: Fleet
    site: Site | None
    window: Window
    timezone: str


@contextmanager
def open_fleet(
    sources: list[Path] | None,
    config: Path | None,
    is_bucket: bool,
    start: str | None,
    end: str | None,
    zone: str | None,
) -> Iterator[OpenedFleet]:
    """Open the given stores, the site's store or the site's bucket as a fleet.

    `start` and `end` are read in `zone`, else in the site file's time zone, else in that of the stores.
    """
    if is_bucket and sources:
        raise InputError("--influx takes the bucket alone; leave out the other sources")
    if not (config or sources):
        config = default_site_path()
    site = recordings.load_optional_site(config)
    now_ms = round(1000 * time.time())
    zones: set[str] = set()
    if zone:
        zones = {parse_zone(zone)}
    elif site:
        zones = {site.general.timezone}
    with ExitStack() as stack:
        if is_bucket:
            if not (site and site.influx):
                raise InputError("--influx needs a site file with an [influx] table; give it with -c")
            settings = site.influx.model_copy(update={"timeout_s": max(site.influx.timeout_s, _BUCKET_TIMEOUT_S)})
            fleet = BucketFleet(stack.enter_context(closing(InfluxConnection(settings))), now_ms)
        else:
            stores = [stack.enter_context(closing(open_as_recorded(path, site))) for path in sources or [None]]
            fleet = StoredFleet(stores, now_ms)
            zones = zones or {store.timezone for store in stores}
        zone_by_window = {recordings.parse_window(start, end, name): name for name in sorted(zones)}
        if len(zone_by_window) > 1:
            raise InputError(
                f"the sites are in the time zones {' and '.join(sorted(zones))}, where --from and --to mean different "
                "moments; give --timezone"
            )
        window, timezone = zone_by_window.popitem()
        yield OpenedFleet(fleet, site, window, timezone)

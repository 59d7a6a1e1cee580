"""The sources that `fleet` and `balance` share."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Annotated, NamedTuple

import typer

from ..analysis.fleet import BucketFleet, Fleet, StoredFleet
from ..analysis.recordings import Window, open_books
from ..common.errors import InputError
from ..config import Site
from ..storage.influx import Connection
from . import recordings
from .common import default_site
from .log_flags import read_zone
from .parsers import text_option

SourcesArgument = Annotated[
    list[Path] | None,
    typer.Argument(metavar="[SOURCE...]", help="State directories, backups and archives. Default: the site's store."),
]
InfluxOption = Annotated[bool, typer.Option("--influx", help="Take the site file's bucket alone, and reach no box.")]
ZoneOption = Annotated[
    str | None, text_option("--timezone", "ZONE", "Of --from and --to. Default: the site file's, or the sources'.")
]


class Opened(NamedTuple):
    fleet: Fleet
    site: Site | None
    window: Window
    timezone: str


@contextmanager
def opened(
    sources: list[Path] | None,
    config: Path | None,
    is_bucket: bool,
    start: str | None,
    end: str | None,
    zone: str | None,
) -> Iterator[Opened]:
    if is_bucket and sources:
        raise InputError("--influx takes the bucket alone; leave out the other sources")
    site, now_ms = recordings.optional_site(config or (None if sources else default_site())), round(1000 * time.time())
    zones = {read_zone(zone)} if zone else {site.general.timezone} if site else set()
    with ExitStack() as stack:
        if is_bucket:
            if not (site and site.influx):
                raise InputError("--influx needs a site file with an [influx] table; give it with -c")
            patient = site.influx.model_copy(
                update={"timeout_s": max(site.influx.timeout_s, 300)}
            )  # for a year of days
            fleet = BucketFleet(stack.enter_context(closing(Connection(patient))), now_ms)
        else:
            stores = [stack.enter_context(closing(open_books(path, site))) for path in sources or [None]]
            fleet, zones = StoredFleet(stores, now_ms), zones or {one.timezone for one in stores}
        windows = {recordings.window(start, end, one): one for one in sorted(zones)}
        if len(windows) > 1:
            raise InputError(
                f"the sites are in the time zones {' and '.join(sorted(zones))}, where --from and --to mean different "
                "moments; give --timezone"
            )
        yield Opened(fleet, site, *windows.popitem())

from typing import Annotated

import typer

from . import recorded as shared
from .common import JsonOption, PointOption, SiteOption, print_json, progress, say, tell


def resend(
    config: SiteOption,
    start: shared.FromOption = None,
    end: shared.ToOption = None,
    point: PointOption = None,
    rejected: Annotated[bool, typer.Option("--rejected", help="Send only the lines that were set aside.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Send stored samples, hours and days to InfluxDB again. The daemon may run.

    Example: heatclamp resend -c site.toml --from 2026-01-01 --to 2026-02-01
    """
    from contextlib import closing

    from ..analysis.recordings import chosen_points
    from ..daemon.errors import Failure, InputError
    from ..daemon.influx import Influx, Resending
    from ..daemon.site import load_site
    from ..daemon.store import edit_store, read_store

    site = load_site(config)
    if site.influx is None:
        raise InputError(f"{config}: has no [influx] table; add it")
    if rejected and (start or end or point):
        raise InputError("--rejected sends all the lines set aside; leave out --from, --to and --point")
    window = shared.window(start, end, site.general.timezone)
    with read_store(site.state_dir) as store, closing(Influx(site.influx)) as influx, progress("Sending") as show:
        work = Resending(influx, tell)
        if rejected:
            with edit_store(site.state_dir) as writable:
                work.rejected_lines(writable)
        else:
            work.period(store, chosen_points(site.state_dir, store.points(), point), *window, show)
    if as_json:
        print_json({"sent": work.sent, "rejected": work.rejected, "held": work.held, "warnings": work.warnings})
    else:
        say(f"Sent {work.sent} lines")
        shared.say_warnings(work.warnings)
    if work.rejected:
        raise Failure(f"InfluxDB rejected {work.rejected} lines: {work.reason}")

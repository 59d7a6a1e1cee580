"""`heatclamp resend`: send stored samples, hours and days to InfluxDB again."""

from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from ..analysis.recordings import open_store
from ..common.errors import Failure, InputError
from ..config import DAY_MS, is_running, iso, load_site
from ..storage.archives import is_left_behind
from ..storage.influx import Influx, Resending
from ..storage.store import edit_store
from . import recordings
from .common import JsonOption, PointOption, SiteOption, print_json, progress, say, tell


def resend(
    config: SiteOption,
    source: recordings.StoreArgument = None,
    start: recordings.FromOption = None,
    end: recordings.ToOption = None,
    point: PointOption = None,
    rejected: Annotated[bool, typer.Option("--rejected", help="Send only the lines that were set aside.")] = False,
    offset: recordings.OffsetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Send stored samples, hours and days to InfluxDB again. The daemon may run.

    An archive goes to the site file's InfluxDB, under the names that it was recorded with.

    Example: heatclamp resend -c site.toml --from 2026-01-01 --to 2026-02-01
    """
    site = load_site(config)
    if site.influx is None:
        raise InputError(f"{config}: has no [influx] table; add it")
    if rejected and any((start, end, point, source, offset)):
        raise InputError("--rejected sends all that the site's store has set aside; leave out the other options")
    if offset and not source:
        raise InputError("--offset is for an archive; the daemon would go on sending this store with its own times")
    with closing(Influx(site.influx)) as influx, progress("Sending") as show_progress:
        resender = Resending(influx, tell)
        if rejected:
            with edit_store(site.state_dir) as writable:
                resender.rejected_lines(writable)
        else:
            path = source or site.state_dir
            if offset:
                _require_unsent(path, resender)
            # No daemon will come back to close the last hour and day of a directory that was moved away.
            recording = open_store(path, None, recordings.offset_ms(offset, path), closes=is_left_behind(path, site))
            with closing(recording):
                window = recordings.window(start, end, recording.timezone if source else site.general.timezone)
                resender.period(recording.store, recording.chosen(point), *window, show_progress)
    if as_json:
        print_json(
            {"sent": resender.sent, "rejected": resender.rejected, "held": resender.held, "warnings": resender.warnings}
        )
    else:
        say(f"Sent {resender.sent} lines")
        recordings.say_warnings(resender.warnings)
        if not (source or rejected or is_running(site.state_dir)):
            say("If this campaign is over, `heatclamp finish` also closes and sends its last hour and day.")
    if resender.refusal:
        raise Failure(resender.refusal)


def _require_unsent(path: Path, resender: Resending) -> None:
    """Raise InputError if InfluxDB has the archive under its old times, since shifted ones would count it twice."""
    with closing(open_store(path)) as recording:
        if resender.has_arrived(recording.store):
            first_ms = min(account.start_ms for account in recording.accounts.values()) - DAY_MS
            last_ms = max(account.end_ms for account in recording.accounts.values())
            raise InputError(
                f"{path}: InfluxDB has it under its old times, so its heat would count twice; "
                f"first delete this site's data there from {iso(first_ms)} to {iso(last_ms)}"
            )

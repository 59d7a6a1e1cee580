"""`heatclamp resend`: send stored samples, hours and days to InfluxDB again."""

import time
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from ..analysis.recordings import open_store_recording
from ..common.disk import watch_disk
from ..common.errors import Failure, InputError
from ..config import DAY_MS, Site, Window, format_iso, is_daemon_running, load_site, parse_window
from ..models.rounding import format_count
from ..storage.archives import is_moved_state_dir
from ..storage.influx import InfluxClient, Resender
from ..storage.store import edit_store, read_store
from . import recordings
from .common import JsonOption, PointOption, SiteOption, echo, echo_err, print_json, progress_bar


def resend(
    config: SiteOption,
    source: recordings.StoreArgument = None,
    period: recordings.PeriodOption = None,
    start: recordings.FromOption = None,
    end: recordings.ToOption = None,
    point: PointOption = None,
    rejected: Annotated[bool, typer.Option("--rejected", help="Send only the lines that were set aside.")] = False,
    discard: Annotated[bool, typer.Option("--discard", help="With --rejected: give those lines up.")] = False,
    offset: recordings.OffsetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Send stored samples, hours and days to InfluxDB again. The daemon may run.

    An archive goes to the site file's InfluxDB, under the names that it was recorded with.

    Example: heatclamp resend -c site.toml --period 2026-01
    """
    site = load_site(config)
    if site.influx is None:
        raise InputError(f"{config}: has no [influx] table; add it")
    if rejected and any((period, start, end, point, source, offset)):
        raise InputError("--rejected sends all that the site's store has set aside; leave out the other options")
    if offset and not source:
        raise InputError("--offset is for an archive; the daemon would go on sending this store with its own times")
    if discard:
        if not rejected:
            raise InputError("--discard is for the lines that were set aside; give --rejected too")
        _discard_rejected(site, as_json)
        return
    scope, warnings = None, []
    with (
        watch_disk(site.state_dir),
        closing(InfluxClient(site.influx)) as influx,
        progress_bar("Sending") as show_progress,
    ):
        if rejected:
            resender = Resender(influx, echo_err)
            with edit_store(site.state_dir) as writable:
                resender.send_rejected_lines(writable)
        else:
            path = source or site.state_dir
            resender = Resender(influx, echo_err, notes_progress=_is_own_uplink(site, path))
            if offset:
                _require_unsent(path, resender)
            # No daemon will come back to close the last hour and day of a directory that was moved away.
            is_moved = is_moved_state_dir(path, site, round(1000 * time.time()))
            if path.is_dir() and not is_moved and path.resolve() != site.state_dir.resolve():
                warnings.append(
                    f"{path} may be a copy of a box that still records, so its open hour and day are not sent. "
                    "If it is not, run `heatclamp finish` on it, or send it again once that day is over"
                )
            recording = open_store_recording(
                path, recordings.parse_offset_ms(offset, path), close_open_periods=is_moved
            )
            with closing(recording):
                timezone = recording.timezone if source else site.general.timezone
                window = parse_window(period, start, end, timezone)
                recorded = (stay.recorded.overlap(window) for stay in recording.ledger.stays(window, point))
                scope = recordings.ResultScope(window.closed_by(*recorded), timezone)
                resender.send_range(recording.store, recording.selected_points(point), *window, show_progress)
    warnings += resender.warnings
    if as_json:
        print_json(
            {
                "sent": resender.sent_count,
                "rejected": resender.rejected_count,
                "held": resender.held_count,
                **(scope.as_dict() if scope else {}),
                "warnings": warnings,
            }
        )
    else:
        echo(f"Sent {resender.sent_count} lines")
        if scope:
            echo(str(scope))
        recordings.print_warnings(warnings, scope.timezone if scope else site.general.timezone)
        if not (source or rejected or is_daemon_running(site.state_dir)):
            echo("If this campaign is over, `heatclamp finish` also closes and sends its last hour and day.")
    if resender.rejection_message:
        raise Failure(resender.rejection_message)


def _is_own_uplink(site: Site, path: Path) -> bool:
    """Return whether the path is the site's own store, and the site file names the bucket that its daemon sends to."""
    if site.influx is None or path.resolve() != site.state_dir.resolve():
        return False
    with read_store(path) as store:
        return store.uplink.destination() == site.influx.destination


def _discard_rejected(site: Site, as_json: bool) -> None:
    with watch_disk(site.state_dir), edit_store(site.state_dir) as store, store.transaction():
        count = store.uplink.delete_all_rejected()
    if as_json:
        print_json({"discarded": count})
    else:
        echo(f"Gave up {format_count(count, 'line')}. `heatclamp resend --period` can make them again from the store.")


def _require_unsent(path: Path, resender: Resender) -> None:
    """Raise InputError if InfluxDB has the archive under its old times, since shifted ones would count it twice."""
    with closing(open_store_recording(path)) as recording:
        if resender.has_any_period_arrived(recording.store):
            recorded = Window.spanning(*(stay.recorded for stay in recording.ledger.stays(Window())))
            first_ms, last_ms = recorded.start_ms - DAY_MS, recorded.end_ms
            raise InputError(
                f"{path}: InfluxDB has it under its old times, so its heat would count twice; "
                f"first delete this site's data there from {format_iso(first_ms)} to {format_iso(last_ms)}"
            )

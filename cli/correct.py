"""`heatclamp correct`: recompute a period with the present settings, and show or apply the change."""

import time
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from ..common.disk import watch_disk
from ..common.errors import InputError
from ..config import Site, Window, is_daemon_running, load_site, parse_window
from ..models.rounding import format_count
from ..storage.accounting import apply_correction, plan_correction
from ..storage.influx import OLD_FIGURES_MAY_STAY, InfluxClient, InfluxUnavailable, Resender, identify_server_quickly
from ..storage.ledger import SettingsBasis
from ..storage.store import Store, edit_store, read_store
from . import recordings
from .common import (
    JsonOption,
    OptionalSiteOption,
    PointOption,
    default_site_path,
    echo,
    echo_err,
    print_json,
    progress_bar,
)
from .correct_archive import correct_archive
from .correction_output import correction_as_dict, print_correction
from .parsers import text_option

_MAX_REASON_LENGTH = 1000


def correct(
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Why. It stays on record.")],
    archive: Annotated[
        Path | None, typer.Argument(metavar="[ARCHIVE]", help="Of a finished campaign. Default: the site's store.")
    ] = None,
    config: OptionalSiteOption = None,
    kit: Annotated[
        Path | None, text_option("--kit", "FILE", "For an archive: take only this site file's calibrations.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="NEW.zip", help="The corrected archive to write.")
    ] = None,
    period: recordings.PeriodOption = None,
    start: Annotated[
        str | None, typer.Option("--from", metavar="TIME", help="Since when the present settings hold.")
    ] = None,
    end: recordings.ToOption = None,
    point: PointOption = None,
    apply: Annotated[
        bool, typer.Option("--apply", help="Change the stored figures. Without it, only show the change.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Recompute a period with the site file's present settings. The daemon may run.

    Closed hours and days change, and are marked. The raw readings, the old figures and the reason stay on record.
    An archive stays as it is, and its corrected copy goes to -o.

    Example: heatclamp correct -c site.toml --point dryer --from 2026-01-15 --reason 'supply sensor read 3 K high'
    """
    reason = " ".join(reason.split())
    if not (0 < len(reason) <= _MAX_REASON_LENGTH and reason.isprintable()):
        raise InputError(f"--reason: say why, in plain text of up to {_MAX_REASON_LENGTH} characters")
    if archive:
        correct_archive(archive, config, kit, output, point, (period, start, end), reason, apply, as_json)
        return
    if kit or output:
        raise InputError(
            "--kit and -o are for an archive; name one, as in: heatclamp correct dairy.zip --kit site.toml"
        )
    if not (period or start):
        raise InputError("say since when the present settings hold, with --from or --period")
    site = load_site(config or default_site_path())
    setup = site.point(point)
    window = parse_window(period, start, end, site.general.timezone)
    open_store = edit_store if apply else read_store
    with watch_disk(site.state_dir), open_store(site.state_dir) as store, progress_bar("Recomputing") as show_progress:
        correction = plan_correction(store, setup, *window, show_progress)
        periods = [(old, new) for old, new in correction.period_changes(store) if old.start_ms < correction.end_ms]
        warnings = correction.warnings(store)
        if periods and site.influx and identify_server_quickly(site.influx).is_append_only:
            warnings.append(OLD_FIGURES_MAY_STAY)
        if apply:
            apply_correction(store, correction, reason, int(time.time() * 1000))
            if periods:
                warnings += _send_corrected_periods(site, store, setup.name)
    scope = recordings.ResultScope(
        window.closed_by(Window(correction.start_ms, correction.end_ms)),
        site.general.timezone,
        SettingsBasis(True, site.path),
    )
    if as_json:
        values = correction_as_dict(correction, periods)
        print_json({**values, "applied": apply, "reason": reason, **scope.as_dict(), "warnings": warnings})
        return
    print_correction(correction, periods, site.general.zone)
    recordings.print_scope(scope, warnings)
    hours = sum(old.span == "hour" for old, _ in periods)
    days = len(periods) - hours
    closed = f"{format_count(hours, 'closed hour')} and {format_count(days, 'closed day')}"
    echo(f"Corrected, with {closed}." if apply else f"Nothing was changed. Add --apply to correct this, with {closed}.")


def _send_corrected_periods(site: Site, store: Store, point: str) -> list[str]:
    """Send the corrected hours and days to InfluxDB, unless a running daemon will. Return any warnings."""
    if site.influx is None or is_daemon_running(site.state_dir):
        return []
    try:
        with closing(InfluxClient(site.influx)) as influx:
            resender = Resender(influx, echo_err)
            resender.send_corrected_periods(store, point)
    except InfluxUnavailable as error:
        return [f"InfluxDB gets the corrected hours and days when the daemon next runs, since {error}"]
    return [*resender.warnings, resender.rejection_message] if resender.rejection_message else resender.warnings

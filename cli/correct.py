"""`heatclamp correct`: recompute a period with the present settings, and show or book the change."""

import time
from contextlib import closing
from typing import Annotated

import typer

from ..common.disk import watch_disk
from ..common.errors import InputError
from ..config import Site, Window, format_iso, is_daemon_running, load_site, parse_window, to_datetime
from ..models import Totals
from ..models.rounding import format_count, format_energy
from ..storage.accounting import apply_correction, plan_correction
from ..storage.influx import OLD_FIGURES_MAY_STAY, InfluxClient, InfluxUnavailable, Resender, identify_server_quickly
from ..storage.ledger import SettingsBasis
from ..storage.store import Period, Store, edit_store, read_store
from . import recordings
from .common import (
    JsonOption,
    PointOption,
    SiteOption,
    echo,
    echo_err,
    localize_times,
    make_console,
    make_table,
    print_json,
    progress_bar,
)

_MAX_REASON_LENGTH = 1000
_DAYS_SHOWN = 40


def correct(
    config: SiteOption,
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Why. It stays on record.")],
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

    Example: heatclamp correct -c site.toml --point dryer --from 2026-01-15 --reason 'supply sensor read 3 K high'
    """
    reason = " ".join(reason.split())
    if not (0 < len(reason) <= _MAX_REASON_LENGTH and reason.isprintable()):
        raise InputError(f"--reason: say why, in plain text of up to {_MAX_REASON_LENGTH} characters")
    if not (period or start):
        raise InputError("say since when the present settings hold, with --from or --period")
    site = load_site(config)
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
        times = {"start": format_iso(correction.start_ms), "end": format_iso(correction.end_ms)}
        figures = {"before": correction.before.as_dict(), "after": correction.after.as_dict()}
        changes = [
            {
                "span": old.span,
                "start": format_iso(old.start_ms),
                "before": old.totals.as_dict(),
                "after": new.totals.as_dict(),
            }
            for old, new in periods
        ]
        print_json(
            {
                "point": setup.name,
                "applied": apply,
                "reason": reason,
                **times,
                **figures,
                **scope.as_dict(),
                "periods": changes,
                "warnings": warnings,
            }
        )
        return
    echo(
        localize_times(
            f"{setup.name}: {format_iso(correction.start_ms)} to {format_iso(correction.end_ms)}", site.general.timezone
        )
    )
    _print_changes(site, periods, correction.before, correction.after)
    recordings.print_scope(scope, warnings)
    hours = sum(old.span == "hour" for old, _ in periods)
    days = len(periods) - hours
    closed = f"{format_count(hours, 'closed hour')} and {format_count(days, 'closed day')}"
    echo(f"Corrected, with {closed}." if apply else f"Nothing was changed. Add --apply to correct this, with {closed}.")


def _print_changes(site: Site, periods: list[tuple[Period, Period]], before: Totals, after: Totals) -> None:
    days = [
        (f"{to_datetime(old.start_ms, site.general.zone):%Y-%m-%d}", old.totals, new.totals)
        for old, new in periods
        if old.span == "day"
    ]
    rows = make_table("", ">Old", ">New", ">Change")
    for label, old, new in [*days[:_DAYS_SHOWN], ("Heat in this time", before, after)]:
        change = f"{100 * (new.heat_kwh / old.heat_kwh - 1):+.2f} %" if old.heat_kwh else ""
        rows.add_row(
            f"  {label}", *(format_energy(totals.heat_kwh, totals.heat_u95_kwh) for totals in (old, new)), change
        )
    if before.cooling_kwh or after.cooling_kwh:
        rows.add_row(
            "  Cooling", *(format_energy(totals.cooling_kwh, totals.cooling_u95_kwh) for totals in (before, after))
        )
    make_console().print(rows)
    if len(days) > _DAYS_SHOWN:
        echo(f"  Those are the first {_DAYS_SHOWN} of {len(days)} days; --json lists all.")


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

"""`heatclamp settle`: decide on hours and days for which InfluxDB already has other figures."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import typer

from ..analysis.recordings import open_store_recording, select_points
from ..common.disk import watch_disk
from ..common.errors import Failure, InputError
from ..config import Site, format_iso, load_site, parse_window
from ..models.rounding import format_energy
from ..storage.influx import (
    InfluxClient,
    KeepSettlement,
    PeriodConflict,
    RenameSettlement,
    ReplaceSettlement,
    Resender,
    Settlement,
    UnsettledPeriods,
    find_unsettled,
)
from ..storage.store import STORE_FILE, SendStatus, Store, edit_store, read_store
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
)

_ROWS_SHOWN = 40
_NOTHING_HELD_TEXT = """Nothing is held back.
If this box was a twin and has a new site.name, give the time when it began as --from."""
_CHOICES_TEXT = """Nothing was changed. Choose one; each first shows what it will do:
  --keep     the bucket's hours and days stay, and ours stay only in the store
  --replace  ours take their place in the bucket
If another box has the same names, give this one a site.name of its own, reload it, and run this command again."""


def settle(
    config: SiteOption,
    archive: Annotated[
        Path | None, typer.Argument(metavar="[ARCHIVE]", help="Settle what `resend` could not send of this.")
    ] = None,
    keep: Annotated[bool, typer.Option("--keep", help="Keep the bucket's hours and days.")] = False,
    replace: Annotated[bool, typer.Option("--replace", help="Replace them with this store's.")] = False,
    period: recordings.PeriodOption = None,
    start: recordings.FromOption = None,
    end: recordings.ToOption = None,
    point: PointOption = None,
    apply: Annotated[bool, typer.Option("--apply", help="Do it. Without this, only show what would be done.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Settle the hours and days that are held back because InfluxDB has other figures there. The daemon may run.

    With neither --keep nor --replace, those that were recorded under an earlier site.name go out under today's.
    --from then says since when. It also takes up those for which the bucket's were kept before.

    Example: heatclamp settle -c site.toml --keep
    """
    site = load_site(config)
    if site.influx is None:
        raise InputError(f"{config}: has no [influx] table, so nothing is held back")
    if keep and replace:
        raise InputError("--keep and --replace contradict each other; give one")
    window = parse_window(period, start, end, site.general.timezone)
    has_start, has_end = bool(period or start), bool(period or end)
    with _open_store_to_settle(archive, site, apply) as store, closing(InfluxClient(site.influx)) as influx:
        points = select_points(archive or site.state_dir, store.points(), point)
        unsettled = find_unsettled(store, influx, points, *window, with_settled=has_start)
        if keep:
            plan = KeepSettlement(store, unsettled)
        elif replace:
            plan = ReplaceSettlement(store, influx, unsettled)
        else:
            plan = RenameSettlement(store, site.general.name, unsettled, window.start_ms if has_start else None)
            if not plan.periods or point or has_end or archive:
                plan = None
        resender = Resender(influx, echo_err)
        warnings = _apply_plan(store, unsettled, plan, resender) if apply else []
    if unsettled.read_error:
        warnings.append(f"the bucket cannot be read: {unsettled.read_error}")
    scope = recordings.ResultScope(window, site.general.timezone)
    if as_json:
        result = {
            "action": plan and plan.action,
            "applied": apply,
            "periods": [conflict.as_dict() for conflict in unsettled.conflicts],
        }
        counts = {"free": len(unsettled.unblocked), "sent": resender.sent_count, "rejected": resender.rejected_count}
        print_json({**result, **counts, **scope.as_dict(), "warnings": warnings})
    else:
        _print_result(unsettled, plan, apply, site.general.timezone, is_clean=not warnings)
        recordings.print_scope(scope, warnings)
    if resender.rejection_message:
        raise Failure(resender.rejection_message)


@contextmanager
def _open_store_to_settle(archive: Path | None, site: Site, is_writable: bool) -> Iterator[Store]:
    """Open the site's store or an archive.

    An archive never changes, so the decision goes into a temporary copy. So does one on a bucket other than the one
    that the store's daemon sends to.
    """
    if archive is None:
        with watch_disk(site.state_dir), (edit_store if is_writable else read_store)(site.state_dir) as store:
            if site.influx and store.uplink.destination() in (None, site.influx.destination):
                yield store
                return
            with TemporaryDirectory(prefix="heatclamp-") as folder:
                store.copy_to(Path(folder) / STORE_FILE)
                with _for_any_bucket(Path(folder), site) as copy:
                    yield copy
        return
    with (
        closing(open_store_recording(archive, close_open_periods=True)) as recording,
        _for_any_bucket(recording.store.path.parent, site) as store,
    ):
        yield store


@contextmanager
def _for_any_bucket(temporary_dir: Path, site: Site) -> Iterator[Store]:
    """Open a temporary copy of a store. If it was sent to another bucket, all its periods count as unsent here."""
    assert site.influx
    with edit_store(temporary_dir) as store:
        if store.uplink.destination() not in (None, site.influx.destination):
            with store.transaction():
                store.uplink.set_destination(site.influx.destination)
                store.uplink.set_send_status(store.periods.with_status(*SendStatus), SendStatus.WAITING)
        yield store


def _apply_plan(store: Store, unsettled: UnsettledPeriods, plan: Settlement | None, resender: Resender) -> list[str]:
    """Send the periods that nothing blocks any more, carry out the plan for the others, and return any warnings."""
    if unsettled.conflicts and not plan:
        raise InputError("--apply: say what to do, with --keep or --replace, or give the site a name of its own")
    resender.send_periods(store, unsettled.unblocked)
    warnings = plan.apply(resender) if plan else []
    return warnings + resender.warnings


def _print_result(
    unsettled: UnsettledPeriods, plan: Settlement | None, is_applied: bool, zone: str, is_clean: bool
) -> None:
    if not (unsettled.conflicts or unsettled.unblocked or (plan and plan.action == "rename")):
        echo(_NOTHING_HELD_TEXT)
        return
    _print_conflicts(unsettled.conflicts, zone)
    if unsettled.unblocked:
        echo(f"{len(unsettled.unblocked)} hours and days have nothing in their way any more, and go out.")
    if plan:
        echo(localize_times(str(plan), zone))
    if is_applied:
        echo("Done." if is_clean else "Applied, with the warnings below.")
    elif unsettled.conflicts and not plan:
        echo(_CHOICES_TEXT)
    else:
        echo("Nothing was changed. Add --apply to do this.")


def _print_conflicts(conflicts: list[PeriodConflict], zone: str) -> None:
    if not conflicts:
        return
    rows = make_table("Site", "Point", "Period", "From", ">This store", "The bucket")
    # Days go first, since they say the most if not all rows fit.
    shown = sorted(conflicts, key=lambda conflict: conflict.ours.span == "hour")[:_ROWS_SHOWN]
    for conflict in sorted(shown, key=lambda conflict: (conflict.ours.point, conflict.ours.start_ms)):
        ours = conflict.ours
        heat = format_energy(ours.totals.heat_kwh, ours.totals.heat_u95_kwh)
        rows.add_row(
            ours.site,
            ours.point,
            ours.span,
            localize_times(format_iso(ours.start_ms), zone),
            heat,
            localize_times(conflict.their_heat_text, zone),
        )
    make_console().print(rows)
    if len(conflicts) > _ROWS_SHOWN:
        echo(f"Those are {_ROWS_SHOWN} of {len(conflicts)}; --json lists all.")
    echo(f"\nThe likely cause is {max(conflict.cause for conflict in conflicts)!s}.")

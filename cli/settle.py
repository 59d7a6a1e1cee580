from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Annotated

import typer

from ..analysis.recordings import chosen_points, open_store
from ..common.errors import Failure, InputError
from ..config import iso, load_site
from ..models.rounding import energy
from ..storage.influx import (
    Conflict,
    Influx,
    Keeping,
    Renaming,
    Replacing,
    Resending,
    Settlement,
    Unsettled,
    find_unsettled,
)
from ..storage.store import Store, edit_store, read_store
from . import recordings
from .common import JsonOption, PointOption, SiteOption, console, local, print_json, say, table, tell

_ROWS_SHOWN = 40
_NOTHING = """Nothing is held back.
If this box was a twin and has a new site.name, give the time when it began as --from."""
_CHOICES = """Nothing was changed. Choose one; each first shows what it will do:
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
    window = recordings.window(start, end, site.general.timezone)
    with _opened(archive, site.state_dir, apply) as store, closing(Influx(site.influx)) as influx:
        points = chosen_points(archive or site.state_dir, store.points(), point)
        found = find_unsettled(store, influx, points, *window, with_settled=start is not None)
        if keep:
            plan = Keeping(store, found)
        elif replace:
            plan = Replacing(store, influx, found)
        else:
            plan = Renaming(store, site.general.name, found, window.start_ms if start else None)
            plan = plan if plan.periods and not (point or end or archive) else None
        work, warnings = Resending(influx, tell), []
        if apply:
            warnings = _carry_out(store, found, plan, work)
    if found.why_unread:
        warnings.append(f"the bucket cannot be read: {found.why_unread}")
    if as_json:
        result = {
            "action": plan and plan.action,
            "applied": apply,
            "periods": [one.as_dict() for one in found.conflicts],
        }
        counts = {"free": len(found.free), "sent": work.sent, "rejected": work.rejected}
        print_json({**result, **counts, "warnings": warnings})
    else:
        _tell(found, plan, apply, site.general.timezone)
        recordings.say_warnings(warnings, site.general.timezone)
    if work.refusal:
        raise Failure(work.refusal)


@contextmanager
def _opened(archive: Path | None, state_dir: Path, is_to_edit: bool) -> Iterator[Store]:
    """An archive never changes, so the decision is noted in a copy that then goes."""
    if archive is None:
        with (edit_store if is_to_edit else read_store)(state_dir) as store:
            yield store
        return
    with closing(open_store(archive, closes=True)) as books, edit_store(books.store.path.parent) as store:
        yield store


def _carry_out(store: Store, found: Unsettled, plan: Settlement | None, work: Resending) -> list[str]:
    if found.conflicts and not plan:
        raise InputError("--apply: say what to do, with --keep or --replace, or give the site a name of its own")
    work.periods(store, found.free)
    warnings = plan.carry_out(work) if plan else []
    return warnings + work.warnings


def _tell(found: Unsettled, plan: Settlement | None, is_applied: bool, zone: str) -> None:
    if not (found.conflicts or found.free or (plan and plan.action == "rename")):
        say(_NOTHING)
        return
    _show(found.conflicts, zone)
    if found.free:
        say(f"{len(found.free)} hours and days have nothing in their way any more, and go out.")
    if plan:
        say(local(str(plan), zone))
    if is_applied:
        say("Done.")
    elif found.conflicts and not plan:
        say(_CHOICES)
    else:
        say("Nothing was changed. Add --apply to do this.")


def _show(conflicts: list[Conflict], zone: str) -> None:
    if not conflicts:
        return
    rows = table("Site", "Point", "Period", "From", ">This store", "The bucket")
    # If not all fit, the days say the most.
    shown = sorted(conflicts, key=lambda one: one.ours.span == "hour")[:_ROWS_SHOWN]
    for one in sorted(shown, key=lambda one: (one.ours.point, one.ours.start_ms)):
        ours, heat = one.ours, energy(one.ours.totals.heat_kwh, one.ours.totals.heat_u95_kwh)
        rows.add_row(ours.site, ours.point, ours.span, local(iso(ours.start_ms), zone), heat, local(one.found, zone))
    console().print(rows)
    if len(conflicts) > _ROWS_SHOWN:
        say(f"Those are {_ROWS_SHOWN} of {len(conflicts)}; --json lists all.")
    say(f"\nThe likely cause is {max(one.cause for one in conflicts)!s}.")

from typing import TYPE_CHECKING, Annotated

import typer

from . import recorded as shared
from .common import JsonOption, PointOption, SiteOption, console, local, print_json, say, table, tell

if TYPE_CHECKING:
    from ..daemon.influx import Conflict

_ROWS_SHOWN = 40
_CHOICES = """Nothing was changed. Choose one; each first shows what it will do:
  --keep     the bucket's hours and days stay, and ours stay only in the store
  --replace  ours take their place in the bucket
If another box has the same names, give this one a site.name of its own, reload it, and run this command again."""


def settle(
    config: SiteOption,
    keep: Annotated[bool, typer.Option("--keep", help="Keep the bucket's hours and days.")] = False,
    replace: Annotated[bool, typer.Option("--replace", help="Replace them with this store's.")] = False,
    start: shared.FromOption = None,
    end: shared.ToOption = None,
    point: PointOption = None,
    apply: Annotated[bool, typer.Option("--apply", help="Do it. Without this, only show what would be done.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Settle the hours and days that are held back because InfluxDB has other figures there. The daemon may run.

    With neither --keep nor --replace, those that were recorded under an earlier site.name go out under today's.
    With --from, it also takes up those for which the bucket's were kept before.

    Example: heatclamp settle -c site.toml --keep
    """
    from contextlib import closing

    from ..analysis.recordings import chosen_points
    from ..daemon import influx as uplink
    from ..daemon.errors import Failure, InputError
    from ..daemon.site import load_site
    from ..daemon.store import Store

    site = load_site(config)
    if site.influx is None:
        raise InputError(f"{config}: has no [influx] table, so nothing is held back")
    if keep and replace:
        raise InputError("--keep and --replace contradict each other; give one")
    zone = site.general.timezone
    window = shared.window(start, end, zone)
    with (Store.edit if apply else Store.read)(site.state_dir) as store, closing(uplink.Influx(site.influx)) as influx:
        points = chosen_points(site.state_dir, store.points(), point)
        found = uplink.find_unsettled(store, influx, points, *window, with_settled=start is not None)
        conflicts, work, warnings = found.conflicts, uplink.Resending(influx, tell), []
        names = found.new_names(store, site.general.name) if conflicts and not (keep or replace) else []
        if keep:
            action, plan = "keep", f"The bucket keeps what it has, and {_count(conflicts)} of ours stay unsent."
        elif replace:
            action, plan = "replace", _replacing(conflicts)
        elif names:
            count, old = len(uplink.periods_to_rename(store, names)), ", ".join(name.old for name in names)
            action = "rename"
            plan = (
                f"{count} hours and days go out under the name {site.general.name}. What {old} has in the bucket stays."
            )
        else:
            action = plan = None
        if apply and conflicts and not action:
            raise InputError("--apply: say what to do, with --keep or --replace, or give the site a name of its own")
        if apply and names and (point or start or end):
            raise InputError("a new name holds for all that is held back; leave out --point, --from and --to")
        if apply:
            work.periods(store, found.free)
            if keep:
                uplink.keep_theirs(store, conflicts)
            elif replace:
                warnings += uplink.replace_theirs(store, influx, work, conflicts)
            else:
                uplink.send_renamed(store, work, names)
        warnings += work.warnings

    if as_json:
        periods = [one.as_dict() for one in conflicts]
        counts = {"free": len(found.free), "sent": work.sent, "rejected": work.rejected}
        print_json({"action": action, "applied": apply, "periods": periods, **counts, "warnings": warnings})
    elif conflicts or found.free:
        _show(conflicts, zone)
        if found.free:
            say(f"{len(found.free)} hours and days have nothing in their way any more, and go out.")
        if conflicts and plan:
            say(plan)
        shared.say_warnings(warnings, zone)
        say(
            "Done." if apply else _CHOICES if conflicts and not plan else "Nothing was changed. Add --apply to do this."
        )
    else:
        say("Nothing is held back.")
    if work.rejected:
        raise Failure(f"InfluxDB rejected {work.rejected} lines: {work.reason}")


def _count(conflicts: "list[Conflict]") -> str:
    hours = sum(one.ours.span == "hour" for one in conflicts)
    days = len(conflicts) - hours
    return f"{hours} hour{'s' * (hours != 1)} and {days} day{'s' * (days != 1)}"


def _replacing(conflicts: "list[Conflict]") -> str:
    rivals = {(one.ours.site, one.ours.point, *rival[:2]) for one in conflicts for rival in one.rivals}
    others = {(one.ours.site, one.ours.point, *other[:2]) for one in conflicts for other in one.theirs} - rivals
    plan = f"{_count(conflicts)} of ours go out. {len(rivals)} of the bucket's are deleted for good."
    if others:
        plan += f" Another {len(others)} of the bucket's stay, so its hours will not add up to its days there."
    return plan


def _show(conflicts: "list[Conflict]", zone: str) -> None:
    from ..daemon.site import iso
    from ..models.rounding import energy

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

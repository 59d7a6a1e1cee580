from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from .common import JsonOption, SiteOption, console, print_json, say, table

if TYPE_CHECKING:
    from rich.table import Table

    from ..daemon.books import PointStatus


def status(config: SiteOption, as_json: JsonOption = False) -> None:
    """Show the latest values, the totals and the backlog, whether or not the daemon runs.

    Example: heatclamp status -c site.toml
    """
    from ..daemon.books import read_status
    from ..daemon.site import load_site

    site = load_site(config)
    now = read_status(site)
    if as_json:
        return print_json(now)
    say(f"{now['site']}: the daemon is {'running' if now['running'] else 'not running'}")
    for name, point in now["points"].items():
        say(f"\n{name}")
        console().print(point_table(point))
        for line in point["assumed"]:
            say(f"  {line}.")
        for event in point["events"]:
            say(f"  {event['kind'].capitalize()}: {event['summary']}")
        if keys := point["changed_settings"]:
            say(f"  Its latest samples were recorded with settings that differ from today's ({', '.join(keys[:5])}).")
            say("  Reload the daemon; if today's held then too, use `heatclamp correct`.")
    say(f"\nInfluxDB: {now['backlog']} samples not yet sent" if site.influx else "\nInfluxDB: not set up")
    if now["rejected"]:
        say(f"InfluxDB rejected {now['rejected']} lines, which are kept")
    for key, message in now["alarms"].items():
        say(f"! {key}: {message}")
    return None


def point_table(point: "PointStatus") -> "Table":
    from ..models.rounding import with_u95

    rows = table("", "")
    if last := point["last"]:
        rows.add_row("  Power", with_u95(last["power_kw"], last["power_u95_kw"], "kW"))
        rows.add_row("  Flow", f"{last['flow_m3h']:.3f} m³/h")
        rows.add_row(
            "  Water",
            f"{last['t_supply_c']:.2f} °C supply, {last['t_return_c']:.2f} °C return, Δt {last['delta_t_k']:.2f} K",
        )
        rows.add_row("  Measured", last["time"])
    else:
        rows.add_row("  Power", "no valid sample yet")
    is_corrected = any(event["kind"] == "corrected" for event in point["events"])
    for label, text in totals_rows(point):
        rows.add_row(f"  {label}", text + " (corrected)" * (is_corrected and label == "Heat"))
    if point["flags"]:
        rows.add_row("  Flags", f"{', '.join(point['flags'])} (at {point['polled']})")
    return rows


def totals_rows(totals: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Heat, volume and missing time always; the other registers where they hold something."""
    from ..models.rounding import duration, with_u95

    rows = [
        (name.capitalize(), with_u95(totals[f"{name}_kwh"], totals[f"{name}_u95_kwh"], "kWh"))
        for name in ("heat", "cooling", "estimated")
        if name == "heat" or totals[f"{name}_kwh"]
    ]
    backwards = f", and {totals['reverse_volume_m3']:.3f} m³ backwards" if totals["reverse_volume_m3"] else ""
    invalid = f", {totals['invalid_samples']} invalid" if totals.get("invalid_samples") else ""
    return [
        *rows,
        ("Volume", f"{totals['volume_m3']:.3f} m³{backwards}"),
        ("Missing", duration(totals["missing_s"])),
        ("Samples", f"{totals['samples']} valid{invalid}"),
    ]

import time
from collections.abc import Mapping
from typing import Annotated, Any, cast
from zoneinfo import ZoneInfo

import typer
from rich.table import Table

from ..common.errors import InputError
from ..common.toml_files import choices
from ..config import load_site
from ..config.alarm_kinds import INFLUX_CONFLICT
from ..models.rounding import with_u95
from ..storage.accounting import PointStatus, empty_standing, read_standings, read_status
from ..storage.store import Space
from ..ui import (
    LABELS,
    TOTAL_LABELS,
    broken_limits,
    figure_texts,
    main_energy,
    natural,
    period_table,
    totals_texts,
    trouble,
)
from .common import JsonOption, SiteOption, console, local, print_json, say, table


def status(
    config: SiteOption,
    point: Annotated[str | None, typer.Option("--point", metavar="NAME", help="Show this point in full.")] = None,
    details: Annotated[bool, typer.Option("--details", help="Show every point in full.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Show the latest values, the totals, the figures and the backlog, whether or not the daemon runs.

    Several points get a row each, those in trouble first.

    Example: heatclamp status -c site.toml
    """
    site = load_site(config)
    now, zone = read_status(site), site.general.timezone
    if point is not None:
        if point not in now["points"]:
            raise InputError(f"--point: there is no point {point}; {choices(point, now['points'])}")
        now["points"] = {point: now["points"][point]}
    standings = read_standings(site, int(time.time() * 1000), point)
    for name, own in now["points"].items():
        cast(dict[str, Any], own).update(standings.get(name) or empty_standing())
    if as_json:
        return print_json(now)
    troubles = {
        name: trouble(own, standings.get(name), site.contract(name), broken_limits(now["alarms"], name))
        for name, own in now["points"].items()
    }
    points = {
        name: now["points"][name] for name in sorted(troubles, key=lambda name: (-troubles[name][0], natural(name)))
    }
    say(f"{now['site']}: the daemon is {'running' if now['running'] else 'not running'}")
    if len(points) > 1:
        say()
        console().print(_overview(points, {name: words for name, (_, words) in troubles.items()}, zone))
    if details or len(points) == 1:
        for name, own in points.items():
            _show(name, own, zone)
    else:
        assumes = any(own["assumed"] for own in points.values())
        also = ", and for what the ± takes for granted" if assumes else ""
        say(f"\nFor more{also}, add --point NAME or --details.")
    say(f"\nInfluxDB: {now['backlog']} samples not yet sent" if site.influx else "\nInfluxDB: not set up")
    say(f"Store: {Space(now['raw_days'], 0 if site.influx else None)}")
    if now["rejected"]:
        say(f"InfluxDB rejected {now['rejected']} lines, which are kept")
    if now["held"] and INFLUX_CONFLICT.key() not in now["alarms"]:
        say(f"{now['held']} hours and days are held back from InfluxDB; see `heatclamp settle`")
    for key, message in now["alarms"].items():
        say(local(f"! {key}: {message}", zone))
    return None


def _overview(points: dict[str, PointStatus], states: dict[str, list[str]], zone: str) -> Table:
    rows = table("Point", "State", ">Power", ">m³/h", ">°C", ">Energy", ">Mean Δt", "Old values are of")
    for name, point in points.items():
        values, since = sample_cells(last := point["last"]), ""
        if last and point["is_old"]:
            values, since = [f"({text})" for text in values], local(last["time"], zone)
        values += [main_energy(point), figure_texts(point).get("delta_t_mean_k", "–")[0]]
        rows.add_row(name, ", ".join(states[name]) or "ok", *values, since)
    if not any(point["is_old"] for point in points.values()):
        rows.columns.pop()
    return rows


def sample_cells(sample: Mapping[str, Any] | None) -> list[str]:
    """Power, flow and both temperatures, for a table with a row for each point."""
    if sample is None:
        return ["–"] * 3
    power = with_u95(sample["power_kw"], sample["power_u95_kw"], "kW")
    return [power, f"{sample['flow_m3h']:.3f}", f"{sample['t_supply_c']:.1f}/{sample['t_return_c']:.1f}"]


def _show(name: str, point: PointStatus, zone: str) -> None:
    say(f"\n{name}")
    console().print(point_table(point, zone))
    if periods := _periods(point, zone):
        say()
        console().print(periods)
    for line in point["assumed"]:
        say(f"  {line}.")
    for event in point["events"]:
        say(f"  {event['kind'].capitalize()}: {local(event['summary'], zone)}")
    if keys := point["changed_settings"]:
        say(f"  Its latest samples were recorded with settings that differ from today's ({', '.join(keys[:5])}).")
        say("  Reload the daemon; if today's held then too, use `heatclamp correct`.")


def _periods(point: Mapping[str, Any], zone: str) -> Table | None:
    if not point["since"]:
        return None
    rows = table("", ">Today", ">This month", f">Since {local(point['since'], zone)[:10]}")
    for label, cells, _ in period_table([point["today"], point["this_month"], point], ZoneInfo(zone)):
        rows.add_row(f"  {label}", *(f"{one.text}\n{one.time}" if one.time else one.text for one in cells))
    return rows


def point_table(point: PointStatus, zone: str) -> Table:
    rows = table("", "")
    if last := point["last"]:
        rows.add_row("  Power", with_u95(last["power_kw"], last["power_u95_kw"], "kW"))
        rows.add_row("  Flow", f"{last['flow_m3h']:.3f} m³/h")
        rows.add_row(
            "  Water",
            f"{last['t_supply_c']:.2f} °C supply, {last['t_return_c']:.2f} °C return, Δt {last['delta_t_k']:.2f} K",
        )
        when = local(last["time"], zone)
        rows.add_row("  Measured", f"{when}; these values are old" if point["is_old"] else when)
    else:
        rows.add_row("  Power", "no valid sample yet")
    is_corrected = any(event["kind"] == "corrected" for event in point["events"])
    for label, text in totals_rows(point, is_corrected):
        rows.add_row(f"  {label}", text)
    if point["flags"]:
        rows.add_row("  Flags", f"{', '.join(point['flags'])} (at {local(point['polled'], zone)})")
    return rows


def totals_rows(totals: Mapping[str, Any], is_corrected: bool = False) -> list[tuple[str, str]]:
    """Heat, volume and missing time always; the other registers where they hold something."""
    texts = {name: one.text for name, one in totals_texts(totals).items()}
    if is_corrected:
        texts["heat"] += " (corrected)"
    if totals["reverse_volume_m3"]:
        texts["volume"] += f", and {totals['reverse_volume_m3']:.3f} m³ backwards"
    invalid = f", {totals['invalid_samples']} invalid" if totals.get("invalid_samples") else ""
    rows = [(TOTAL_LABELS[name], text) for name, text in texts.items()]
    return [*rows, ("Samples", f"{totals['samples']} valid{invalid}")]


def figure_rows(values: Mapping[str, Any], zone: str) -> list[tuple[str, str]]:
    texts = figure_texts(values).items()
    return [(LABELS[name], f"{text}, from {local(time, zone)}" if time else text) for name, (text, time) in texts]

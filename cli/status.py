"""`heatclamp status`: the latest values, totals and alarms from the store. Other commands borrow its rows."""

import time
from collections.abc import Mapping
from typing import Annotated, Any, cast
from zoneinfo import ZoneInfo

import typer
from rich.table import Table

from ..common.disk import watch_disk
from ..common.errors import InputError
from ..common.toml_files import suggest_choices
from ..config import load_site
from ..config.alarm_kinds import INFLUX_CONFLICT
from ..models.rounding import format_duration, format_with_u95
from ..storage.accounting import PointStatus, read_status
from ..storage.ledger import SettingsChange, point_problems, read_summaries
from ..storage.store import SpaceEstimate
from ..ui import (
    FIGURE_LABELS,
    TOTAL_LABELS,
    figure_texts,
    format_main_energy,
    natural_sort_key,
    period_table,
    phrase,
    state_text,
    state_with_marks,
    summaries_as_dict,
    totals_texts,
)
from .common import JsonOption, SiteOption, echo, localize_times, make_console, make_table, print_json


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
    with watch_disk(site.state_dir):
        site_status = read_status(site)
    zone = site.general.timezone
    if point is not None:
        if point not in site_status["points"]:
            raise InputError(f"--point: there is no point {point}; {suggest_choices(point, site_status['points'])}")
        site_status["points"] = {point: site_status["points"][point]}
    now_ms = round(1000 * time.time())
    summaries = read_summaries(site, now_ms, point)
    problems = {}
    for name, point_status in site_status["points"].items():
        problems[name] = point_problems(site, site_status, name, summaries.get(name), now_ms)
        cast(dict[str, Any], point_status).update(
            summaries_as_dict(summaries.get(name)), state=state_text(problems[name])
        )
    if as_json:
        print_json(site_status)
        return
    severities = {name: of_point[0].severity if of_point else 0 for name, of_point in problems.items()}
    worst_first = sorted(problems, key=lambda name: (-severities[name], natural_sort_key(name)))
    points = {name: site_status["points"][name] for name in worst_first}
    states = {name: state_with_marks(problems[name], point_status) for name, point_status in points.items()}
    echo(f"{site_status['site']}: the daemon is {'running' if site_status['running'] else 'not running'}")
    if len(points) > 1:
        echo()
        make_console().print(_overview_table(points, states, zone))
    if details or len(points) == 1:
        for name, point_status in points.items():
            changes = summaries[name].settings_changes if name in summaries else []
            _print_point(name, point_status, states[name], changes, zone)
    else:
        has_assumptions = any(point_status["assumed"] for point_status in points.values())
        also = ", and for what the ± takes for granted" if has_assumptions else ""
        echo(f"\nFor more{also}, add --point NAME or --details.")
    echo(phrase("basis recorded"))
    echo(f"\nInfluxDB: {site_status['backlog']} samples not yet sent" if site.influx else "\nInfluxDB: not set up")
    echo(f"Store: {SpaceEstimate(site_status['raw_days'], 0 if site.influx else None)}")
    if site_status["rejected"]:
        echo(f"InfluxDB rejected {site_status['rejected']} lines, which are kept")
    if site_status["held"] and INFLUX_CONFLICT.key() not in site_status["alarms"]:
        echo(f"{site_status['held']} hours and days are held back from InfluxDB; see `heatclamp settle`")
    for key, message in site_status["alarms"].items():
        echo(localize_times(f"! {key}: {message}", zone))


def _overview_table(points: dict[str, PointStatus], states: dict[str, str], zone: str) -> Table:
    """Return a table with a row for each point. Old values are in brackets."""
    rows = make_table("Point", "State", ">Power", ">m³/h", ">°C", ">Energy", ">Mean Δt", "Old values are of")
    for name, point in points.items():
        last = point["last"]
        values = sample_cells(last)
        since = ""
        if last and point["is_old"]:
            values = [f"({text})" for text in values]
            since = localize_times(last["time"], zone)
        values += [format_main_energy(point), figure_texts(point).get("delta_t_mean_k", "–")[0]]
        rows.add_row(name, states[name], *values, since)
    if not any(point["is_old"] for point in points.values()):
        rows.columns.pop()
    return rows


def sample_cells(sample: Mapping[str, Any] | None) -> list[str]:
    """Return the cells for power, flow and both temperatures, for a table with a row for each point."""
    if sample is None:
        return ["–"] * 3
    power = format_with_u95(sample["power_kw"], sample["power_u95_kw"], "kW")
    return [power, f"{sample['flow_m3h']:.3f}", f"{sample['t_supply_c']:.1f}/{sample['t_return_c']:.1f}"]


def _print_point(name: str, point: PointStatus, state: str, changes: list[SettingsChange], zone: str) -> None:
    echo(f"\n{name}")
    echo(f"  State: {state}")
    make_console().print(point_table(point, zone))
    if periods := _periods_table(point, zone):
        echo()
        make_console().print(periods)
    for line in point["assumed"]:
        echo(f"  {line}.")
    for event in point["events"]:
        echo(f"  {event['kind'].capitalize()}: {localize_times(event['summary'], zone)}")
    for change in changes:
        echo(f"  {localize_times(str(change), zone)}")


def _periods_table(point: Mapping[str, Any], zone: str) -> Table | None:
    """Return a table of today, this month and all time, or None if nothing is recorded yet."""
    if not point["since"]:
        return None
    rows = make_table("", ">Today", ">This month", f">Since {localize_times(point['since'], zone)[:10]}")
    for label, cells, _ in period_table([point["today"], point["this_month"], point], ZoneInfo(zone)):
        rows.add_row(f"  {label}", *(f"{cell.text}\n{cell.time}" if cell.time else cell.text for cell in cells))
    return rows


def point_table(point: PointStatus, zone: str) -> Table:
    """Return a table of a point's latest sample, its totals and its flags."""
    rows = make_table("", "")
    if last := point["last"]:
        rows.add_row("  Power", format_with_u95(last["power_kw"], last["power_u95_kw"], "kW"))
        rows.add_row("  Flow", f"{last['flow_m3h']:.3f} m³/h")
        rows.add_row(
            "  Water",
            f"{last['t_supply_c']:.2f} °C supply, {last['t_return_c']:.2f} °C return, Δt {last['delta_t_k']:.2f} K",
        )
        measured_at = localize_times(last["time"], zone)
        rows.add_row("  Measured", f"{measured_at}; these values are old" if point["is_old"] else measured_at)
    else:
        rows.add_row("  Power", "no valid sample yet")
    is_corrected = any(event["kind"] == "corrected" for event in point["events"])
    for label, text in totals_rows(point, is_corrected):
        rows.add_row(f"  {label}", text)
    if point["flags"]:
        rows.add_row("  Flags", f"{', '.join(point['flags'])} (at {localize_times(point['polled'], zone)})")
    return rows


def totals_rows(totals: Mapping[str, Any], is_corrected: bool = False) -> list[tuple[str, str]]:
    """Return labels and texts for totals: heat, volume and missing time, and any other register that is not 0."""
    texts = {name: cell.text for name, cell in totals_texts(totals).items()}
    if is_corrected:
        texts["heat"] += " (corrected)"
    if totals["reverse_volume_m3"]:
        texts["volume"] += f", and {totals['reverse_volume_m3']:.3f} m³ backwards"
    invalid = f", {totals['invalid_samples']} invalid" if totals.get("invalid_samples") else ""
    rows = [(TOTAL_LABELS[name], text) for name, text in texts.items()]
    rows.append(("Samples", f"{totals['samples']} valid{invalid}"))
    if voided_s := totals.get("voided_s"):
        rows.append(("Voided", ", ".join(f"{format_duration(time_s)} as {flag}" for flag, time_s in voided_s.items())))
    return rows


def figure_rows(values: Mapping[str, Any], zone: str) -> list[tuple[str, str]]:
    """Return labels and texts for the mean temperatures and the peaks, each peak with its local time."""
    texts = figure_texts(values).items()
    return [
        (FIGURE_LABELS[name], f"{text}, from {localize_times(start, zone)}" if start else text)
        for name, (text, start) in texts
    ]

"""`heatclamp check`: print what one reading of every device shows about a site."""

import asyncio
from collections import Counter
from typing import Annotated, Any

import typer
from rich.text import Text

from ..commissioning.checkup import Checkup, check_site
from ..config import PointSetup, Site, is_daemon_running, load_site
from ..daemon.outputs import Finding
from ..devices.units import STANDARD_UNIT
from ..models.rounding import format_count
from ..ui import natural_sort_key
from .common import JsonOption, SiteOption, echo, make_console, make_table, print_json
from .status import sample_cells

_LABEL_AND_COLOUR = {"ok": ("ok", "green"), "warning": ("WARNING", "yellow"), "failure": ("FAILED", "red")}
_LEVELS = list(_LABEL_AND_COLOUR)  # from the least to the most severe
_MAX_NAMES_LISTED = 8


def check(
    config: SiteOption,
    point: Annotated[str | None, typer.Option("--point", metavar="NAME", help="Show all on this point.")] = None,
    details: Annotated[
        bool, typer.Option("--details", help="Show all on every point, with each raw register.")
    ] = False,
    as_json: JsonOption = False,
    send_test: Annotated[
        bool, typer.Option("--send-test", help="Send a notice to each destination of alarms.")
    ] = False,
) -> None:
    """Validate a site file, read every channel once, and say what would stand in the way of a trusted reading.

    Several points get a row each, those in trouble first.

    Example: heatclamp check -c site.toml
    """
    site = load_site(config)
    chosen = [site.point(point)] if point else list(site.points.values())
    checkup = asyncio.run(check_site(site, send_test))
    has_failed = any(finding.level == "failure" for finding in checkup.findings)
    channels = {
        device: {
            name: value._asdict() | {"unit": STANDARD_UNIT[site.profiles[device].all_channels[name].quantity]}
            for name, value in values.items()
        }
        for device, values in checkup.channels.items()
    }
    if as_json:
        findings = [finding._asdict() for finding in checkup.findings]
        print_json(
            {
                "ok": not has_failed,
                "findings": findings,
                "devices": channels,
                "points": checkup.samples,
                "assumed": checkup.assumed,
            }
        )
    else:
        counts = Counter(finding.level for finding in checkup.findings)
        tally = (
            f"{format_count(counts['failure'], 'failure')}, "
            f"{format_count(counts['warning'], 'warning')}, {counts['ok']} ok"
        )
        echo(f"{'FAILED' if has_failed else 'Passed'}: {tally}")
        echo(f"{_next_step(site, checkup)}\n")
        shows_all = details or len(chosen) == 1
        _print_checkup(site, checkup, chosen[0] if point else None, shows_all)
        devices = {name for setup in chosen for name in _device_names(setup)}
        for device, values in channels.items():
            if details and (device in devices or not point):
                _print_channels(device, values)
    if has_failed:
        raise typer.Exit(1)


def _next_step(site: Site, checkup: Checkup) -> str:
    """Return the sentence that tells the fitter what to do next."""
    levels = {finding.level for finding in checkup.findings}
    if "failure" in levels:
        return "Mend what has failed, beginning with the first below, and check again."
    start = (
        "The daemon is running."
        if is_daemon_running(site.state_dir)
        else f"Start it with: heatclamp run -c {site.path}"
    )
    return f"It will measure, but read the warnings first. {start}" if "warning" in levels else f"All is well. {start}"


def _print_checkup(site: Site, checkup: Checkup, only_point: PointSetup | None, shows_all: bool) -> None:
    """Print the findings on one point, or all findings, or else only those that need attention."""
    if len(site.points) > 1:
        _print_overview(site, checkup)
    findings = checkup.findings
    if only_point:
        _print_findings(checkup, [finding for finding in findings if finding.subject in _subjects(site, only_point)])
    elif shows_all:
        _print_findings(checkup, findings)
    else:
        destinations = {kind.name for kind in site.destinations()}
        notable = [finding for finding in findings if finding.level != "ok" or finding.subject in destinations]
        _print_findings(checkup, notable)
        echo("For every finding, add --point NAME. --details also shows each channel.")


def _device_names(setup: PointSetup) -> list[str]:
    """Return the devices that a point reads, with its reference meter."""
    return [*setup.fields, *(setup.reference or ())[:1]]


def _subjects(site: Site, setup: PointSetup) -> list[str]:
    """Return the subjects of the findings that bear on a point: itself, its devices and their buses."""
    buses = (f"bus {site.devices[name].bus}" for name in _device_names(setup))
    return [f"point {setup.name}", *(f"device {name}" for name in _device_names(setup)), *buses]


def _print_overview(site: Site, checkup: Checkup) -> None:
    """Print a row for each point, those with the most severe findings first."""
    by_subject: dict[str, int] = {}
    for level, subject, _ in checkup.findings:
        by_subject[subject] = max(by_subject.get(subject, 0), _LEVELS.index(level))
    severities = {
        name: max(by_subject.get(subject, 0) for subject in _subjects(site, setup))
        for name, setup in site.points.items()
    }
    rows = make_table("Point", "State", ">Power", ">m³/h", ">°C")
    for name in sorted(severities, key=lambda name: (-severities[name], natural_sort_key(name))):
        label, colour = _LABEL_AND_COLOUR[_LEVELS[severities[name]]]
        rows.add_row(name, Text(label, colour), *sample_cells(checkup.samples.get(name)))
    make_console().print(rows)
    echo()


def _print_channels(device: str, channels: dict[str, dict[str, Any]]) -> None:
    rows = make_table(f"Channel of {device}", ">Raw", ">Value", "Unit", "Flags")
    for name, channel in channels.items():
        numbers = ("–" if channel[key] is None else f"{channel[key]:.7g}" for key in ("raw", "value"))
        rows.add_row(name, *numbers, channel["unit"], ", ".join(channel["flags"]))
    echo()
    make_console().print(rows)


def _print_findings(checkup: Checkup, findings: list[Finding]) -> None:
    """Print findings, failures first. Complaints on one topic about several subjects share a line."""
    groups: dict[tuple[object, ...], list[Finding]] = {}
    for finding in sorted(findings, key=lambda finding: -_LEVELS.index(finding.level)):
        if finding.level == "ok":
            key = finding
        else:
            subject_kind = finding.subject.partition(" ")[0]
            key = finding.level, subject_kind, checkup.topic_of(finding)
        groups.setdefault(key, []).append(finding)
    for first, *others in groups.values():
        texts = [first.text, *(other.text for other in others if other.subject == first.subject)]
        other_subjects = dict.fromkeys(other.subject for other in others if other.subject != first.subject)
        names = [subject.partition(" ")[2] for subject in other_subjects]
        if names:
            texts[0] = f"{first.text.removesuffix('.')}. Likewise {', '.join(names[:_MAX_NAMES_LISTED])}"
        if len(names) > _MAX_NAMES_LISTED:
            texts[0] += f" and {len(names) - _MAX_NAMES_LISTED} more"
        label, colour = _LABEL_AND_COLOUR[first.level]
        for text in texts:
            make_console().print(Text.assemble((f"{label:8}", colour), f"{first.subject}: {text}"), soft_wrap=True)

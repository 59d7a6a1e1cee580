import asyncio
import re
from collections import Counter
from typing import Annotated, Any

import typer
from rich.text import Text

from ..commissioning.checkup import Checkup, check_site
from ..config import Setup, Site, is_running, load_site
from ..daemon.outputs import Finding
from ..devices.units import STANDARD_UNIT
from ..models.rounding import counted
from ..ui import natural
from .common import JsonOption, SiteOption, console, print_json, say, table
from .status import sample_cells

_MARKS = {"ok": ("ok", "green"), "warning": ("WARNING", "yellow"), "failure": ("FAILED", "red")}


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
            name: one._asdict() | {"unit": STANDARD_UNIT[site.profiles[device].measured[name].quantity]}
            for name, one in seen.items()
        }
        for device, seen in checkup.channels.items()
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
        tally = f"{counted(counts['failure'], 'failure')}, {counted(counts['warning'], 'warning')}, {counts['ok']} ok"
        say(f"{'FAILED' if has_failed else 'Passed'}: {tally}")
        say(f"{_next_step(site, checkup)}\n")
        _show(site, checkup, chosen if point or details or len(chosen) == 1 else [], is_one=bool(point))
        devices = {name for setup in chosen for name in _devices(setup)}
        for device, seen in channels.items():
            if details and (device in devices or not point):
                _show_channels(device, seen)
    if has_failed:
        raise typer.Exit(1)


def _next_step(site: Site, checkup: Checkup) -> str:
    levels = {one.level for one in checkup.findings}
    if "failure" in levels:
        return "Mend what has failed, beginning with the first below, and check again."
    start = "The daemon is running." if is_running(site.state_dir) else f"Start it with: heatclamp run -c {site.path}"
    return f"It will measure, but read the warnings first. {start}" if "warning" in levels else f"All is well. {start}"


def _show(site: Site, checkup: Checkup, chosen: list[Setup], is_one: bool) -> None:
    """All on the chosen points. With none, only what needs attention."""
    if len(site.points) > 1:
        _overview(site, checkup)
    if is_one:
        _list([one for one in checkup.findings if one.subject in _subjects(site, chosen[0])])
    elif chosen:
        _list(checkup.findings)
    else:
        destinations = {kind.name for kind in site.destinations()}
        _list([one for one in checkup.findings if one.level != "ok" or one.subject in destinations])
        say("For every finding, add --point NAME. --details also shows each channel.")


def _devices(setup: Setup) -> list[str]:
    return [*setup.fields, *(setup.reference or ())[:1]]


def _subjects(site: Site, setup: Setup) -> list[str]:
    """Of the findings that bear on a point."""
    buses = (f"bus {site.devices[name].bus}" for name in _devices(setup))
    return [f"point {setup.name}", *(f"device {name}" for name in _devices(setup)), *buses]


def _overview(site: Site, checkup: Checkup) -> None:
    gravity = dict(zip(_MARKS, range(3), strict=True))
    worst: dict[str, int] = {}
    for level, subject, _ in checkup.findings:
        worst[subject] = max(worst.get(subject, 0), gravity[level])
    levels = {name: max(worst.get(one, 0) for one in _subjects(site, setup)) for name, setup in site.points.items()}
    rows = table("Point", "State", ">Power", ">m³/h", ">°C")
    for name in sorted(levels, key=lambda name: (-levels[name], natural(name))):
        rows.add_row(name, Text(*list(_MARKS.values())[levels[name]]), *sample_cells(checkup.samples.get(name)))
    console().print(rows)
    say()


def _show_channels(device: str, seen: dict[str, dict[str, Any]]) -> None:
    rows = table(f"Channel of {device}", ">Raw", ">Value", "Unit", "Flags")
    for name, one in seen.items():
        numbers = ("–" if one[key] is None else f"{one[key]:.7g}" for key in ("raw", "value"))
        rows.add_row(name, *numbers, one["unit"], ", ".join(one["flags"]))
    say()
    console().print(rows)


def _list(findings: list[Finding]) -> None:
    """Failures first. Complaints that differ only in their figures share a line."""
    alike: dict[tuple[object, ...], list[Finding]] = {}
    for one in sorted(findings, key=lambda one: -list(_MARKS).index(one.level)):
        key = one if one.level == "ok" else (one.level, one.subject.partition(" ")[0], re.sub(r"[\d.]+", "", one.text))
        alike.setdefault(key, []).append(one)
    for first, *others in alike.values():
        mark, colour = _MARKS[first.level]
        names = [one.subject.partition(" ")[2] for one in others if one.subject != first.subject]
        also = f". Likewise {', '.join(names[:8])}" if names else ""
        if len(names) > 8:
            also += f" and {len(names) - 8} more"
        for one in (first, *(one for one in others if one.subject == first.subject)):
            text = (
                f"{one.subject}: {one.text.removesuffix('.')}{also}"
                if one is first and also
                else f"{one.subject}: {one.text}"
            )
            console().print(Text.assemble((f"{mark:8}", colour), text), soft_wrap=True)

import typer

from .common import JsonOption, SiteOption, console, print_json, say, table

_MARKS = {"ok": ("ok", "green"), "warning": ("WARNING", "yellow"), "failure": ("FAILED", "red")}


def check(config: SiteOption, as_json: JsonOption = False) -> None:
    """Validate a site file, read every channel once, and say what would stand in the way of a trusted reading.

    Example: heatclamp check -c site.toml
    """
    import asyncio

    from rich.text import Text

    from ..daemon.commissioning import check_site
    from ..daemon.inputs import STANDARD_UNIT
    from ..daemon.site import load_site

    site = load_site(config)
    checkup = asyncio.run(check_site(site))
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
        for device, seen in channels.items():
            rows = table(f"Channel of {device}", ">Raw", ">Value", "Unit", "Flags")
            for name, one in seen.items():
                numbers = ("–" if one[key] is None else f"{one[key]:.7g}" for key in ("raw", "value"))
                rows.add_row(name, *numbers, one["unit"], ", ".join(one["flags"]))
            console().print(rows)
            say()
        for level, subject, text in checkup.findings:
            mark, colour = _MARKS[level]
            console().print(Text.assemble((f"{mark:8}", colour), f"{subject}: {text}"), soft_wrap=True)
    if has_failed:
        raise typer.Exit(1)

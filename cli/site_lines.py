"""What the `calibrate` commands do with their lines for the site file: print them, or with --apply write them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from ..commissioning.calibration_update import SiteUpdate, apply_site_lines, correct_since_mounting
from ..common.errors import InputError
from ..config import Site, load_site
from ..storage.archives import remember_calibrated
from .common import default_site_path, echo

ApplyOption = Annotated[
    bool, typer.Option("--apply", help="Write the result into the site file, and reload a running daemon.")
]


def load_site_to_change(config: Path | None, apply: bool) -> Site | None:
    """Load the site file of -c. With --apply and without -c, it is the default one."""
    return load_site(config or default_site_path()) if config or apply else None


def apply_on_site(site: Site | None, point: str | None, result: Mapping[str, Any], reason: str) -> SiteUpdate:
    """Write the lines of a calibration on site, and find the command that applies them to what was recorded."""
    assert site
    name = site.point(point).name
    if not result["site_lines"]:
        raise InputError(f"{site.path} stays as it is, since {result['warnings'][0]}")
    update = apply_site_lines(site, result["site_lines"])
    remember_calibrated(load_site(site.path))
    return update._replace(correct_command=correct_since_mounting(site, name, reason))


def update_as_dict(update: SiteUpdate | None) -> dict[str, Any]:
    """Return the keys of the JSON output that say whether the lines were written."""
    return {"applied": update is not None, **(update.as_dict() if update else {})}


def print_site_lines(lines: str, update: SiteUpdate | None) -> None:
    """Print the lines that put a calibration into the site file, or that they were written and what follows."""
    if update is None:
        if lines:
            echo(f"\n# For the site file, in place of any such keys there:\n{lines}")
        return
    if update.old_file:
        echo(f"\nWrote this into {update.file}. The old file is {update.old_file}.")
    else:
        echo(f"\n{update.file} has these values already.")
    if update.daemon == "reloaded":
        echo("The daemon has reloaded it.")
    elif update.daemon == "not reloaded":
        echo("The daemon did not answer, so reload it. On an installed box: sudo systemctl reload heatclamp")
    if update.correct_command:
        echo(f"To apply it to the time since the mounting, run:\n{update.correct_command}")

"""`heatclamp backup`: copy the store, and check the copy."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from ..common.errors import InputError
from ..common.files import atomic_write, check_output_path
from ..config import load_site
from ..storage.recovery import write_backup
from .common import JsonOption, SiteOption, echo, print_json, progress_bar


def backup(
    config: SiteOption,
    target: Annotated[
        str, typer.Option("--output", "-o", metavar="FILE", help="A new file, or a folder for one.")
    ] = ".",
    as_json: JsonOption = False,
) -> None:
    """Copy the store and check every row of the copy. The daemon may run.

    Example: heatclamp backup -c site.toml -o /mnt/usb
    """
    site = load_site(config)
    output = Path(target)
    if output.is_dir() or target.endswith("/"):
        output /= f"heatclamp-{datetime.now(UTC):%Y%m%dT%H%M%SZ}.sqlite"
    if output.exists():
        raise InputError(f"{output} exists; a backup never replaces a file, so name another")
    check_output_path(output)
    with atomic_write(output) as temporary, progress_bar("Checking the copy") as show_progress:
        write_backup(site.state_dir, temporary, show_progress)
    if as_json:
        print_json({"file": str(output), "bytes": output.stat().st_size})
    else:
        echo(f"Wrote {output}, and checked it")

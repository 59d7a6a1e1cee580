"""`heatclamp finish`: end a campaign, and write its archive."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from ..config import Site, load_site
from ..daemon.clock import Clock
from ..storage import archives
from ..storage.archives import FinishResult
from ..ui import format_main_energy
from . import recordings
from .common import (
    JsonOption,
    SiteOption,
    echo,
    echo_err,
    localize_times,
    make_console,
    make_table,
    print_json,
    progress_bar,
)


def finish(
    config: SiteOption,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="NAME.zip", help="The archive to write.")],
    is_offline: Annotated[bool, typer.Option("--no-send", help="Do not try to reach InfluxDB.")] = False,
    as_json: JsonOption = False,
) -> None:
    """End a campaign: close the last hour and day, send what is left, write an archive, and leave the box at 0.

    Stop the daemon first. The store goes only once the archive has been read back.

    Example: heatclamp finish -c site.toml -o dairy.zip
    """
    site = load_site(config)
    with progress_bar("Finishing") as show_progress:
        result = archives.finish_campaign(site, output, Clock().now_ms(), not is_offline, echo_err, show_progress)
    if as_json:
        counts = {"sent": result.sent_count, "unsent": result.unsent_count}
        print_json({"file": str(output), **result.manifest.model_dump(), **counts, "warnings": result.warnings})
    else:
        _print_result(result, site, output)


def _print_result(result: FinishResult, site: Site, output: Path) -> None:
    zone = site.general.timezone
    rows = make_table("Point", "From", "To", ">Energy")
    for name, values in result.manifest.points.items():
        rows.add_row(
            name, localize_times(values["start"], zone), localize_times(values["end"], zone), format_main_energy(values)
        )
    make_console().print(rows)
    recordings.print_warnings(result.warnings, zone)
    echo(f"Wrote {output} and read it back. The box is at 0, so keep a second copy of that file.")
    if result.unsent_count:
        command = shlex.join(["heatclamp", "resend", str(output), "-c", str(site.path)])
        echo(
            f"InfluxDB still lacks {result.unsent_count} samples, hours and days. Once it can "
            f"be reached, run: {command}"
        )
    command = shlex.join(["heatclamp", "init", "--kit", str(site.path), "-o", str(site.path), "--force", "--ask"])
    echo(f"At the next customer, give {site.path} another site.name and mounting with: {command}")

"""`heatclamp finish`: end a campaign, and write its archive."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from ..config import Site, load_site
from ..daemon.clock import Clock
from ..storage import archives
from ..storage.archives import Finished
from ..ui import main_energy
from . import recordings
from .common import JsonOption, SiteOption, console, local, print_json, progress, say, table, tell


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
    with progress("Finishing") as show_progress:
        result = archives.finish(site, output, Clock().now_ms(), not is_offline, tell, show_progress)
    if as_json:
        counts = {"sent": result.sent, "unsent": result.unsent}
        print_json({"file": str(output), **result.manifest.model_dump(), **counts, "warnings": result.warnings})
    else:
        _print_result(result, site, output)


def _print_result(result: Finished, site: Site, output: Path) -> None:
    zone = site.general.timezone
    rows = table("Point", "From", "To", ">Energy")
    for name, values in result.manifest.points.items():
        rows.add_row(name, local(values["start"], zone), local(values["end"], zone), main_energy(values))
    console().print(rows)
    recordings.say_warnings(result.warnings, zone)
    say(f"Wrote {output} and read it back. The box is at 0, so keep a second copy of that file.")
    if result.unsent:
        command = shlex.join(["heatclamp", "resend", str(output), "-c", str(site.path)])
        say(f"InfluxDB still lacks {result.unsent} samples, hours and days. Once it can be reached, run: {command}")
    say(f"Before the next campaign, give {site.path} another site.name.")

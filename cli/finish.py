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
    with progress("Finishing") as show:
        done = archives.finish(site, output, Clock().now_ms(), not is_offline, tell, show)
    if as_json:
        counts = {"sent": done.sent, "unsent": done.unsent}
        print_json({"file": str(output), **done.manifest.model_dump(), **counts, "warnings": done.warnings})
    else:
        _show(done, site, output)


def _show(done: Finished, site: Site, output: Path) -> None:
    rows, zone = table("Point", "From", "To", ">Energy"), site.general.timezone
    for name, values in done.manifest.points.items():
        rows.add_row(name, local(values["start"], zone), local(values["end"], zone), main_energy(values))
    console().print(rows)
    recordings.say_warnings(done.warnings, zone)
    say(f"Wrote {output} and read it back. The box is at 0, so keep a second copy of that file.")
    if done.unsent:
        command = shlex.join(["heatclamp", "resend", str(output), "-c", str(site.path)])
        say(f"InfluxDB still lacks {done.unsent} samples, hours and days. Once it can be reached, run: {command}")
    say(f"Before the next campaign, give {site.path} another site.name.")

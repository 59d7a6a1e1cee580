from pathlib import Path
from typing import Annotated

import typer

from .common import JsonOption, SiteOption, print_json, say


def backup(
    config: SiteOption,
    target: Annotated[
        str, typer.Option("--output", "-o", metavar="FILE", help="A new file, or a folder for one.")
    ] = ".",
    as_json: JsonOption = False,
) -> None:
    """Make a consistent copy of the store, also while the daemon runs. `replay` reads the copy as it is.

    Example: heatclamp backup -c site.toml -o /mnt/usb
    """
    from datetime import UTC, datetime

    from ..analysis.files import check_target, replacing
    from ..daemon.errors import Failure, InputError
    from ..daemon.site import load_site
    from ..daemon.store import Store

    site = load_site(config)
    output = Path(target)
    if output.is_dir() or target.endswith("/"):
        output /= f"heatclamp-{datetime.now(UTC):%Y%m%dT%H%M%SZ}.sqlite"
    if output.exists():
        raise InputError(f"{output} exists; a backup never replaces a file, so name another")
    check_target(output)
    with Store.read(site.state_dir) as store, replacing(output) as draft:
        if fault := store.copy_to(draft):
            raise Failure(f"{store.path} is damaged ({fault}); copy its folder by hand instead")
    if as_json:
        print_json({"file": str(output), "bytes": output.stat().st_size})
    else:
        say(f"Wrote {output}")

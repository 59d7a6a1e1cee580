from typing import Annotated

import typer

from ..common.errors import InputError
from ..common.toml_files import choices
from ..config import load_site
from ..storage import accounting
from ..storage.store import edit_store, read_store
from .common import JsonOption, SiteOption, print_json, say


def accept(
    config: SiteOption,
    devices: Annotated[
        list[str] | None, typer.Argument(metavar="[DEVICE...]", help="Default: all that have changed.")
    ] = None,
    apply: Annotated[bool, typer.Option("--apply", help="Do it. Without this, only show what has changed.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Accept that a device has another serial number or other settings, which ends its alarm. The daemon may run.

    The change stays in the books.

    Example: heatclamp accept -c site.toml clamp --apply
    """
    site = load_site(config)
    for name in devices or []:
        if name not in site.devices:
            raise InputError(f"{config}: has no device {name}; {choices(name, site.devices)}")
    with (edit_store if apply else read_store)(site.state_dir) as store, store.transaction(write=apply):
        known = accounting.known_devices(store)
        changed = {name: known[name] for name in devices or site.devices if name in known and known[name].unaccepted}
        if apply:
            accounting.accept(store, list(changed))
    if as_json:
        shown = {name: {"before": one.accepted, "now": one.seen} for name, one in changed.items()}
        print_json({"applied": apply, "devices": shown})
        return
    for name, one in changed.items():
        say(f"{name}: {accounting.in_words(one.accepted, one.seen)}.")
    if not changed:
        say("The daemon has seen no change that is still to be accepted.")
    elif apply:
        say("Accepted. The alarm ends with the daemon's next commit.")
    else:
        say("Nothing was changed. If this is as it should be, add --apply.")

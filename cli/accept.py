"""`heatclamp accept`: accept that a device was exchanged or set up anew."""

from typing import Annotated

import typer

from ..common.disk import watch_disk
from ..common.errors import InputError
from ..common.toml_files import suggest_choices
from ..config import Site, is_daemon_running, load_site
from ..config.daemon_requests import request_reload
from ..storage import accounting
from ..storage.archives import accept_leftovers, find_leftovers
from ..storage.store import STORE_FILE, edit_store, read_store
from .common import JsonOption, SiteOption, echo, print_json


def accept(
    config: SiteOption,
    devices: Annotated[
        list[str] | None, typer.Argument(metavar="[DEVICE...]", help="Default: all that have changed.")
    ] = None,
    apply: Annotated[bool, typer.Option("--apply", help="Do it. Without this, only show what has changed.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Accept that a device has another serial number or other settings, which ends its alarm. The daemon may run.

    The change stays on record. Without a DEVICE, this also accepts keys that are left from another site or pipe.

    Example: heatclamp accept -c site.toml clamp --apply
    """
    site = load_site(config)
    for name in devices or []:
        if name not in site.devices:
            raise InputError(f"{config}: has no device {name}; {suggest_choices(name, site.devices)}")
    leftovers = {} if devices else find_leftovers(site)
    changed = _accept_devices(site, devices, apply) if (site.state_dir / STORE_FILE).exists() or not leftovers else {}
    if apply and leftovers:
        accept_leftovers(site)
        if is_daemon_running(site.state_dir):
            request_reload(site.state_dir)
    if as_json:
        changes = {name: {"before": device.accepted, "now": device.reported} for name, device in changed.items()}
        print_json(
            {"applied": apply, "devices": changes, "keys": {point: left.keys for point, left in leftovers.items()}}
        )
        return
    for name, device in changed.items():
        echo(f"{name}: {accounting.describe_identity_change(device.accepted, device.reported)}.")
    for point, left in leftovers.items():
        echo(f"{point}: {left}.")
    if not (changed or leftovers):
        echo("The daemon has seen no change that is still to be accepted.")
    elif apply:
        echo("Accepted. The alarm ends with the daemon's next commit.")
    else:
        echo("Nothing was changed. If this is as it should be, add --apply.")


def _accept_devices(site: Site, devices: list[str] | None, apply: bool) -> dict[str, accounting.KnownDevice]:
    """Return those of the devices that have changed, and with `apply` accept that."""
    open_store = edit_store if apply else read_store
    with watch_disk(site.state_dir), open_store(site.state_dir) as store, store.transaction(write=apply):
        stored_devices = accounting.read_known_devices(store)
        changed = {
            name: stored_devices[name]
            for name in devices or site.devices
            if name in stored_devices and stored_devices[name].unaccepted_keys
        }
        if apply:
            accounting.accept_identities(store, list(changed))
    return changed

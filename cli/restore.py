"""`heatclamp restore`: rebuild the store from a backup, or salvage a damaged one."""

import time
from pathlib import Path
from typing import Annotated

import typer

from ..common.errors import InputError
from ..config import load_site
from ..models.rounding import format_count
from ..storage.accounting import event_status
from ..storage.recovery import find_backup_damage, restore_store
from .common import JsonOption, SiteOption, echo, localize_times, print_json


def restore(
    config: SiteOption,
    backup: Annotated[Path | None, typer.Argument(metavar="[BACKUP]", help="A file that `backup` has written.")] = None,
    is_replacing: Annotated[
        bool, typer.Option("--replace", help="Go back to the backup, even if the present store is newer.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Rebuild the store from a backup, and from all that the present one still holds. Stop the daemon first.

    Without a backup, it salvages a damaged store. The present file is always kept under another name.

    Example: heatclamp restore -c site.toml /mnt/usb/heatclamp-20260115T060000Z.sqlite
    """
    if is_replacing and not backup:
        raise InputError("--replace needs the backup that is to take the store's place; name it")
    site = load_site(config)
    result = restore_store(site, backup, is_replacing, int(time.time() * 1000), lambda _: None)
    damage = backup and find_backup_damage(backup)
    warnings = [f"{damage}, so only what can be read of it counts"] if damage else []
    if as_json:
        losses = [event_status(event) for event in result.losses] if result else []
        print_json(
            {"changed": result is not None, "kept_as": result and result.kept_as, "gone": losses, "warnings": warnings}
        )
    elif result is None:
        echo("The store is undamaged, so nothing was changed.")
        if backup:
            echo("It is at least as new as the backup. To go back to the backup all the same, add --replace.")
        for warning in warnings:
            echo(f"Warning: {warning}")
    else:
        echo(f"Rebuilt the store in {site.state_dir}, with {format_count(result.point_count, 'point')}.")
        if result.kept_as:
            echo(f"The old file is kept there as {result.kept_as}.")
        for line in [f"Warning: {text}" for text in (*warnings, *result.losses)] or ["No sample is lost."]:
            echo(localize_times(line, site.general.timezone))

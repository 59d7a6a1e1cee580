"""Making a backup that is known to be sound, and restoring one without losing what is newer."""

import contextlib
import sqlite3
from collections.abc import Callable
from pathlib import Path

from ...common.errors import Failure, InputError
from ...common.files import sync
from ...config import Site, exclusive
from ..store import (
    STORE_FILE,
    VERSION,
    Progress,
    Remains,
    Spare,
    Store,
    check_rows,
    check_structure,
    create_store,
    file_swap,
    read_spare,
    read_store,
    refuse_if_not_ours,
    remains_of,
    write_spare,
)
from .connections import SALVAGE_REMEDY
from .salvage import Salvaged, salvage


def check_store(store: Store, show: Callable[[float], None]) -> None:
    """Every page, index and row. Raises an error that `is_damage`."""
    check_structure(store)
    highest_id = None
    for block_id in check_rows(store):
        highest_id = highest_id or block_id
        show(1 - block_id / highest_id)


def write_backup(state_dir: Path, path: Path, show: Callable[[float], None]) -> None:
    """It reads back what it has written, so a fault of either medium shows."""
    with read_store(state_dir) as store:
        try:
            store.copy_to(path)
            sync(path)
            with read_store(path) as copy:
                check_store(copy, show)
        except (sqlite3.DatabaseError, InputError) as error:
            if not _is_sound(state_dir, show):
                raise Failure(f"{store.path} is damaged ({error}), so no backup was made; {SALVAGE_REMEDY}") from None
            raise Failure(
                f"no sound copy could be written to {path.parent} ({error}); make room, or use another medium"
            ) from None


def _is_sound(source: Path, show: Callable[[float], None]) -> bool:
    try:
        with read_store(source) as store:
            check_store(store, show)
    except (sqlite3.DatabaseError, InputError):
        return False
    return True


def restore_store(
    site: Site, backup: Path | None, is_replacing: bool, now_ms: int, progress: Progress
) -> Salvaged | None:
    """Rebuild the store from all that it and the backup still hold. None if there was no need. No daemon may run."""
    present, spare = site.state_dir / STORE_FILE, read_spare(site.state_dir)
    if backup and (not backup.is_file() or (present.exists() and backup.samefile(present))):
        raise InputError(f"{backup}: is no backup; name a file that `heatclamp backup` has written")
    if backup:
        refuse_if_not_ours(backup)
    if not (spare and spare.format <= VERSION):  # which proves that the file was ours
        refuse_if_not_ours(present)
    if not (backup or present.exists() or spare):
        raise InputError(f"{site.state_dir}: holds no store to mend; name a backup")

    with exclusive(site.state_dir), contextlib.ExitStack() as files:
        file_swap.finish_swap(site.state_dir)
        sources = [remains_of(present, files, progress)] if present.exists() and not is_replacing else []
        if backup:
            sources, spare = _with_backup(sources, spare, backup, remains_of(backup, files, progress, is_backup=True))
        if sources and not sources[0].is_backup and _is_complete(site.state_dir, backup, spare):
            return None
        done = salvage(
            site, sources, None if is_replacing else spare, now_ms, progress, "restored" if backup else "damaged"
        )
        with create_store(site.state_dir) as store:
            write_spare(store, is_final=True)
        return done


def _with_backup(
    sources: list[Remains], spare: Spare | None, path: Path, backup: Remains
) -> tuple[list[Remains], Spare | None]:
    """The sources and the spare file that belong with it."""
    if not backup.setups:
        raise InputError(f"{path}: holds no recording; name a file that `heatclamp backup` has written")
    in_use = [one for one in sources if one.setups or one.traces]
    origin = (in_use[0].origin if in_use else None) or (spare and spare.origin)
    is_another = bool(origin and backup.origin and origin != backup.origin)
    if is_another and in_use:
        raise InputError(
            f"{path}: is a backup of another store than the present one; to put it in that one's place, "
            "add --replace. The present file is then kept under another name"
        )
    return [*in_use, backup], None if is_another else spare


def _is_complete(state_dir: Path, backup: Path | None, spare: Spare | None) -> bool:
    """Whether the store is sound, and has nothing to gain."""
    if not _is_sound(state_dir, lambda _: None):
        return False
    with read_store(state_dir) as store:
        if spare and store.lacks(tail.block for tail in spare.tails):
            return False
        if backup is None or not _is_sound(backup, lambda _: None):
            return backup is None
        with read_store(backup) as old:
            tails = old.tails()
        return not (store.lacks(tails) or any(one.kind == "damaged" for one in store.journal.events()))

"""Making a backup that is known to be sound, and restoring one without losing what is newer."""

import contextlib
import os
import sqlite3
from collections.abc import Callable
from pathlib import Path

from ..errors import Failure, InputError
from ..site import Site, exclusive
from ..store import STORE_FILE, VERSION, Progress, Store, check_rows, check_structure, events, refuse_if_not_ours
from .connections import SALVAGE_REMEDY
from .salvage import Salvaged, salvage
from .salvage_source import Source
from .spare_totals import Spare, Tail, is_behind, read_spare, write_spare
from .swapping import finish_swap


def check_store(store: Store, show: Callable[[float], None]) -> None:
    """Every page, index and row. Raises an error that `is_damage`."""
    check_structure(store)
    highest_id = None
    for block_id in check_rows(store):
        highest_id = highest_id or block_id
        show(1 - block_id / highest_id)


def write_backup(state_dir: Path, path: Path, show: Callable[[float], None]) -> None:
    """It reads back what it has written, so a fault of either medium shows."""
    with Store.read(state_dir) as store:
        try:
            store.copy_to(path)
            with path.open("rb") as file:  # so that it is read back from the medium, and not from memory
                os.fsync(file.fileno())
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            with Store.read(path) as copy:
                check_store(copy, show)
        except (sqlite3.DatabaseError, InputError) as error:
            if not _is_sound(state_dir, show):
                raise Failure(f"{store.path} is damaged ({error}), so no backup was made; {SALVAGE_REMEDY}") from None
            raise Failure(
                f"no sound copy could be written to {path.parent} ({error}); make room, or use another medium"
            ) from None


def _is_sound(source: Path, show: Callable[[float], None]) -> bool:
    try:
        with Store.read(source) as store:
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
    for path, has_proof in ((backup, False), (present, spare and spare.format <= VERSION)):
        with contextlib.suppress(sqlite3.Error, FileNotFoundError):
            if path and not has_proof:
                refuse_if_not_ours(path)
    if not (backup or present.exists() or spare):
        raise InputError(f"{site.state_dir}: holds no store to mend; name a backup")

    with exclusive(site.state_dir), contextlib.ExitStack() as files:
        finish_swap(site.state_dir)
        sources = [Source(present, files, progress)] if present.exists() and not is_replacing else []
        if backup:
            old = Source(backup, files, progress, is_backup=True)
            if not old.setups:
                raise InputError(f"{backup}: holds no recording; name a file that `heatclamp backup` has written")
            is_in_use = bool(sources and (sources[0].setups or sources[0].traces))
            origin = (sources[0].origin if is_in_use else None) or (spare and spare.origin)
            if origin and old.origin and origin != old.origin:
                if is_in_use:
                    raise InputError(
                        f"{backup}: is a backup of another store than {present}; to put it in that one's place, "
                        "add --replace. The present file is then kept under another name"
                    )
                spare = None
            sources = [*sources[:is_in_use], old]
        if sources and not sources[0].is_backup and _is_complete(site.state_dir, backup, spare):
            return None
        done = salvage(
            site, sources, None if is_replacing else spare, now_ms, progress, "restored" if backup else "damaged"
        )
        with Store.create(site.state_dir) as store:
            write_spare(store, is_final=True)
        return done


def _is_complete(state_dir: Path, backup: Path | None, spare: Spare | None) -> bool:
    """Whether the store is sound, and has nothing to gain."""
    if not _is_sound(state_dir, lambda _: None):
        return False
    with Store.read(state_dir) as store:
        if is_behind(store, spare.tails if spare else []):
            return False
        if backup is None or not _is_sound(backup, lambda _: None):
            return backup is None
        with Store.read(backup) as old:
            tails = [Tail(block, "") for block in filter(None, map(old.latest, old.points()))]
        return not (is_behind(store, tails) or any(one.kind == "damaged" for one in events(store)))

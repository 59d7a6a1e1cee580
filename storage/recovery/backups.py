"""Writing a backup that is known to be intact, and restoring one without losing what is newer."""

import contextlib
import sqlite3
from collections.abc import Callable
from pathlib import Path

from ...common.disk import find_disk_problem, watch_disk
from ...common.errors import Failure, InputError
from ...common.files import sync_to_disk
from ...common.log import error_chain
from ...config import Site, lock_state_dir
from ..store import (
    FORMAT_VERSION,
    STORE_FILE,
    ProgressCallback,
    RecoveredRows,
    Store,
    TotalsSnapshot,
    UnsupportedStoreError,
    check_rows,
    check_structure,
    create_store,
    file_swap,
    read_header,
    read_store,
    read_totals_snapshot,
    recover_rows,
    require_supported_store,
    write_totals_snapshot,
)
from .connections import SALVAGE_REMEDY, indicates_damage
from .salvage import SalvageResult, salvage_store

# Checking every row of a larger backup would hold up each command. Its rows are checked as they are read.
_MAX_FULL_CHECK_BYTES = 64 * 2**20
_COPY_AGAIN = "copy it again from the original"


def check_store(store: Store, show_progress: Callable[[float], None]) -> None:
    """Check every page, index and row. Damage raises an error that `indicates_damage` recognises.

    `show_progress` is called with the share that is done.
    """
    check_structure(store)
    highest_id = None
    for block_id in check_rows(store):
        highest_id = highest_id or block_id
        show_progress(1 - block_id / highest_id)


def write_backup(state_dir: Path, path: Path, show_progress: Callable[[float], None]) -> None:
    """Copy the store to a file and check the copy, so that a fault of either medium shows. A daemon may be running."""
    with watch_disk(state_dir), read_store(state_dir) as store:
        try:
            with watch_disk(path.parent):
                store.copy_to(path)
                sync_to_disk(path)
                with read_store(path) as copy:
                    check_store(copy, show_progress)
        except (sqlite3.DatabaseError, InputError) as error:
            if problem := find_disk_problem(error):
                raise Failure(f"no copy could be written, since {problem}") from None
            if not _is_intact(state_dir, show_progress):
                raise Failure(f"{store.path} is damaged ({error}), so no backup was made; {SALVAGE_REMEDY}") from None
            raise Failure(f"no intact copy could be written to {path.parent} ({error}); use another medium") from None


def _is_intact(source: Path, show_progress: Callable[[float], None] = lambda _: None) -> bool:
    """Tell whether a store passes every check. If a full disk keeps it from being opened, that error is raised."""
    try:
        with watch_disk(source.parent if source.is_file() else source), read_store(source) as store:
            check_store(store, show_progress)
    except (sqlite3.DatabaseError, InputError) as error:
        if find_disk_problem(error):
            raise
        return False
    return True


def find_backup_damage(path: Path) -> str | None:
    """Return a sentence that names a backup as damaged and says how that shows, or None if no damage is seen.

    A live store's file passes, since a part of it may be in its write-ahead log.
    """
    header, size_bytes = read_header(path), path.stat().st_size
    if not header.is_valid:
        sign = "its header is not that of a store" if size_bytes else "the file is empty"
    elif not header.is_backup and path.with_name(f"{path.name}-wal").exists():
        return None
    elif header.stated_bytes not in (None, size_bytes):
        sign = f"it has {size_bytes} bytes, and its header states {header.stated_bytes}"
    else:
        sign = _find_damaged_content(path, checks_rows=size_bytes <= _MAX_FULL_CHECK_BYTES)
    return sign and f"{path}: the backup is damaged ({sign})"


def _find_damaged_content(path: Path, checks_rows: bool) -> str | None:
    try:
        with read_store(path) as store:
            if checks_rows:
                check_store(store, lambda _: None)
    except (sqlite3.DatabaseError, InputError) as error:
        # Whoever opens the backup next reports any other error.
        return next((str(cause) for cause in error_chain(error) if indicates_damage(cause)), None)
    return None


def require_intact_backup(path: Path) -> None:
    """Raise InputError if a backup is seen to be damaged, or is not one that this release can read."""
    if damage := find_backup_damage(path):
        raise InputError(f"{damage}; {_COPY_AGAIN}, or have `heatclamp restore` salvage it into an empty state_dir")
    _require_supported_backup(path)


def _require_supported_backup(path: Path) -> None:
    try:
        require_supported_store(path)
    except UnsupportedStoreError as error:  # no checksum covers the header, so a flipped bit looks the same
        raise UnsupportedStoreError(
            f"{error}. If this release wrote it, the backup is damaged; {_COPY_AGAIN}"
        ) from None


def _looks_like_backup(path: Path) -> bool:
    return path.suffix.lower() == ".sqlite" or read_header(path).is_valid


def restore_store(
    site: Site, backup: Path | None, is_replacing: bool, now_ms: int, progress: ProgressCallback
) -> SalvageResult | None:
    """Rebuild the store from all that it, the totals snapshot and the backup still hold. No daemon may be running.

    With `is_replacing`, use the backup alone. Return None if the store is intact and has nothing to gain.
    """
    store_path = site.state_dir / STORE_FILE
    snapshot = read_totals_snapshot(site.state_dir)
    if backup:
        if not backup.is_file() or (store_path.exists() and backup.samefile(store_path)):
            raise InputError(f"{backup}: is no backup; name a file that `heatclamp backup` has written")
        _require_supported_backup(backup)
    # Such a snapshot proves that the file was a store that this release can read, whatever its header says now.
    is_known_to_be_ours = snapshot and snapshot.format <= FORMAT_VERSION
    if not is_known_to_be_ours:
        require_supported_store(store_path)
    if not (backup or store_path.exists() or snapshot):
        raise InputError(f"{site.state_dir}: holds no store to mend; name a backup")

    with lock_state_dir(site.state_dir), contextlib.ExitStack() as files, watch_disk(site.state_dir):
        file_swap.finish_swap(site.state_dir)
        files.callback(file_swap.remove_temp_store, site.state_dir)  # after a failure, it would keep the disk full
        sources: list[RecoveredRows] = []
        if store_path.exists() and not is_replacing:
            sources.append(recover_rows(store_path, files, progress))
        if backup:
            backup_rows = recover_rows(backup, files, progress, is_backup=True)
            sources, snapshot = _add_backup(sources, snapshot, backup, backup_rows)
        uses_present_store = sources and not sources[0].is_backup
        if uses_present_store and _is_complete(site.state_dir, backup, snapshot):
            return None
        if is_replacing:
            snapshot = None
        result = salvage_store(site, sources, snapshot, now_ms, progress, "restored" if backup else "damaged")
        with create_store(site.state_dir) as store:
            write_totals_snapshot(store, is_final=True)
        return result


def _add_backup(
    sources: list[RecoveredRows], snapshot: TotalsSnapshot | None, path: Path, backup: RecoveredRows
) -> tuple[list[RecoveredRows], TotalsSnapshot | None]:
    """Return the sources with the backup added last, and the snapshot if it belongs to the same store.

    The rows of two different stores must never be mixed, since their ids mean different things.
    """
    if not backup.setups:
        if _looks_like_backup(path) and (damage := find_backup_damage(path)):
            raise InputError(f"{damage}, and too little is left of it for a salvage; {_COPY_AGAIN}")
        raise InputError(f"{path}: holds no recording; name a file that `heatclamp backup` has written")
    non_empty = [source for source in sources if source.setups or source.indexed_blocks]
    present_origin = non_empty[0].origin if non_empty else None
    if not present_origin and snapshot:
        present_origin = snapshot.origin
    is_of_another_store = bool(present_origin and backup.origin and present_origin != backup.origin)
    if is_of_another_store and non_empty:
        raise InputError(
            f"{path}: is a backup of another store than the present one; to put it in that one's place, "
            "add --replace. The present file is then kept under another name"
        )
    return [*non_empty, backup], (None if is_of_another_store else snapshot)


def _is_complete(state_dir: Path, backup: Path | None, snapshot: TotalsSnapshot | None) -> bool:
    """Tell whether the store is intact, and has nothing to gain from the snapshot or the backup."""
    if not _is_intact(state_dir):
        return False
    with read_store(state_dir) as store:
        if snapshot and store.is_behind(entry.block for entry in snapshot.entries):
            return False
        if backup is None:
            return True
        if not _is_intact(backup):  # only a salvage can tell what it holds
            return False
        with read_store(backup) as backup_store:
            backup_blocks = backup_store.latest_blocks()
        if store.is_behind(backup_blocks):
            return False
        # The backup may have what an earlier salvage has lost.
        return not any(event.kind == "damaged" for event in store.journal.events())

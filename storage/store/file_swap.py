"""Replacing the store's file with a new one, so that a kill at any moment leaves one of the two whole.

An upgrade and a salvage both go through these stages:

1. The new store is built in a temporary file. If the process is killed, that is thrown away.
2. The finished file is synced and renamed to `_READY_FILE`. From then on, the swap will be completed.
3. `finish_swap` moves the old store aside and the new one into its place. After a kill, it is simply called again.
"""

import contextlib
import os
import sqlite3
import time
from pathlib import Path

from ...common.files import sync_to_disk
from .connection import connect_for_writing
from .damaged.file_pages import read_header
from .database import Store
from .tables.schema import STORE_FILE, TABLES_SINCE_FORMAT

TEMP_STORE_FILE = "salvage-draft.sqlite"
_READY_FILE = "salvage-ready.sqlite"
_SUFFIXES = ("-shm", "-wal", "-journal", "")  # of the files of one database; the main file goes last


def remove_temp_store(state_dir: Path) -> None:
    """Delete the temporary store, if there is one."""
    for suffix in _SUFFIXES:
        (state_dir / (TEMP_STORE_FILE + suffix)).unlink(missing_ok=True)


def create_temp_store(state_dir: Path) -> Store:
    """Create an empty temporary store.

    It has no journal, which would take room. So it cannot roll back, and after any failure it must be thrown away.
    """
    remove_temp_store(state_dir)
    store = Store(connect_for_writing(state_dir / TEMP_STORE_FILE), state_dir / TEMP_STORE_FILE)
    store.db.execute("PRAGMA journal_mode = OFF")
    store.db.execute("PRAGMA synchronous = OFF")
    return store


def swap_in_temp_store(state_dir: Path, prefix: str | None = None) -> str | None:
    """Put the finished and closed temporary store in the store's place. Return what `finish_swap` does."""
    temp_path = state_dir / TEMP_STORE_FILE
    connect_for_writing(temp_path).close()  # this puts it into WAL mode, without which it would pass for a backup
    sync_to_disk(temp_path)
    folder_stat = state_dir.stat()
    with contextlib.suppress(PermissionError):  # root may restore for the daemon's user
        os.chown(temp_path, folder_stat.st_uid, folder_stat.st_gid)
    temp_path.rename(state_dir / _READY_FILE)
    return finish_swap(state_dir, prefix)


def finish_swap(state_dir: Path, prefix: str | None = None) -> str | None:
    """Complete a swap that has begun, also one that a kill has interrupted.

    Return the old file's new name, or None if there was no swap or no old file. The name begins with the prefix. By
    default that is the file's format if it is an old one, and otherwise "corrupt".
    """
    if not (state_dir / _READY_FILE).exists():
        mark_as_backups(state_dir)
        return None
    store_path = state_dir / STORE_FILE
    if prefix is None:
        version = read_header(store_path).version if store_path.exists() else 0
        prefix = f"format{version}" if 0 < version < TABLES_SINCE_FORMAT else "corrupt"
    name = f"{prefix}-{time.strftime('%Y%m%dT%H%M%S', time.gmtime())}-{os.urandom(2).hex()}.sqlite"
    for suffix in _SUFFIXES:
        with contextlib.suppress(FileNotFoundError):
            (state_dir / (STORE_FILE + suffix)).rename(state_dir / (name + suffix))
    (state_dir / _READY_FILE).rename(store_path)
    sync_to_disk(state_dir)
    mark_as_backups(state_dir)
    return name if (state_dir / name).exists() else None


def replace_with_copy(store: Store) -> str | None:
    """Write out again a store whose files were deleted or replaced while it was open, and close the connection.

    The connection can still read all of it. Return the new name of whatever file had taken its place.
    """
    state_dir = store.path.parent
    remove_temp_store(state_dir)
    store.copy_to(state_dir / TEMP_STORE_FILE)
    store.close()
    return swap_in_temp_store(state_dir, "replaced")


def old_stores(state_dir: Path) -> list[Path]:
    """Return the old stores that upgrades have kept, for going back to an earlier release."""
    return sorted(state_dir.glob("format[0-9]-*.sqlite"))


def mark_as_backups(state_dir: Path) -> None:
    """Take the stores from before an upgrade out of WAL mode, which makes them count as backups.

    An earlier release that is put back on one then sends nothing for the time that it has missed. The change fails
    while something reads the file, so it is tried at every opportunity.
    """
    for path in old_stores(state_dir):
        with contextlib.suppress(sqlite3.Error, OSError):
            if not read_header(path).is_backup:
                with contextlib.closing(sqlite3.connect(path, timeout=0)) as db:
                    db.execute("PRAGMA journal_mode = DELETE")

"""Putting a new store in the old one's place, so that a kill at any moment leaves one of them whole."""

import contextlib
import os
import sqlite3
import time
from pathlib import Path

from ...common.files import sync
from .connection import connect_for_writing
from .damaged.file_pages import read_header
from .database import Store
from .tables.schema import STORE_FILE, VERSION

DRAFT_FILE, _READY_FILE = "salvage-draft.sqlite", "salvage-ready.sqlite"
_SUFFIXES = ("-shm", "-wal", "-journal", "")


def remove_draft(state_dir: Path) -> None:
    for suffix in _SUFFIXES:
        (state_dir / (DRAFT_FILE + suffix)).unlink(missing_ok=True)


def new_draft(state_dir: Path) -> Store:
    """It has no journal, which would take room. A draft that is not finished is thrown away."""
    remove_draft(state_dir)
    draft = Store(connect_for_writing(state_dir / DRAFT_FILE), state_dir / DRAFT_FILE)
    draft.db.execute("PRAGMA journal_mode = OFF")
    draft.db.execute("PRAGMA synchronous = OFF")
    return draft


def swap_in_draft(state_dir: Path, prefix: str | None = None) -> str | None:
    """Returns the old file's new name. That begins with the prefix, or else with its format if that is an old one."""
    connect_for_writing(state_dir / DRAFT_FILE).close()  # in WAL mode, it is not taken for a backup
    sync(state_dir / DRAFT_FILE)
    owner = state_dir.stat()
    with contextlib.suppress(PermissionError):  # root may restore for the daemon's user
        os.chown(state_dir / DRAFT_FILE, owner.st_uid, owner.st_gid)
    (state_dir / DRAFT_FILE).rename(state_dir / _READY_FILE)
    return finish_swap(state_dir, prefix)


def finish_swap(state_dir: Path, prefix: str | None = None) -> str | None:
    """Put a finished draft in place, also one that a kill has left. Returns the old file's new name."""
    if not (state_dir / _READY_FILE).exists():
        mark_as_backups(state_dir)
        return None
    if prefix is None:
        version = read_header(state_dir / STORE_FILE).version if (state_dir / STORE_FILE).exists() else 0
        prefix = f"format{version}" if 0 < version < VERSION else "corrupt"
    name = f"{prefix}-{time.strftime('%Y%m%dT%H%M%S', time.gmtime())}-{os.urandom(2).hex()}.sqlite"
    for suffix in _SUFFIXES:
        with contextlib.suppress(FileNotFoundError):
            (state_dir / (STORE_FILE + suffix)).rename(state_dir / (name + suffix))
    (state_dir / _READY_FILE).rename(state_dir / STORE_FILE)
    sync(state_dir)
    mark_as_backups(state_dir)
    return name if (state_dir / name).exists() else None


def replace_with_copy(store: Store) -> str | None:
    """For a store whose files were deleted while it was open. The connection can still read them all. Closes it."""
    state_dir = store.path.parent
    remove_draft(state_dir)
    store.copy_to(state_dir / DRAFT_FILE)
    store.close()
    return swap_in_draft(state_dir, "replaced")


def old_stores(state_dir: Path) -> list[Path]:
    """Those that an upgrade has left as the way back."""
    return sorted(state_dir.glob("format[0-9]-*.sqlite"))


def mark_as_backups(state_dir: Path) -> None:
    """Out of WAL mode, an old store counts as one. Its release then sends nothing for the time that it has missed.

    That fails while something reads the file, so it is tried again and again.
    """
    for path in old_stores(state_dir):
        with contextlib.suppress(sqlite3.Error, OSError):
            if not read_header(path).is_backup:
                with contextlib.closing(sqlite3.connect(path, timeout=0)) as db:
                    db.execute("PRAGMA journal_mode = DELETE")

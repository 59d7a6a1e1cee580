"""Putting a new store in the old one's place, so that a kill at any moment leaves one of them whole."""

import contextlib
import os
import time
from pathlib import Path

from ..store import STORE_FILE, Store

DRAFT_FILE, _READY_FILE = "salvage-draft.sqlite", "salvage-ready.sqlite"
_SUFFIXES = ("-shm", "-wal", "-journal", "")


def remove_draft(state_dir: Path) -> None:
    for suffix in _SUFFIXES:
        (state_dir / (DRAFT_FILE + suffix)).unlink(missing_ok=True)


def swap_in_draft(state_dir: Path, prefix: str) -> str | None:
    """Returns the old file's new name, which begins with the prefix."""
    owner = state_dir.stat()
    with contextlib.suppress(PermissionError):  # root may restore for the daemon's user
        os.chown(state_dir / DRAFT_FILE, owner.st_uid, owner.st_gid)
    (state_dir / DRAFT_FILE).rename(state_dir / _READY_FILE)
    return finish_swap(state_dir, prefix)


def finish_swap(state_dir: Path, prefix: str = "corrupt") -> str | None:
    """Put a finished draft in place, also one that a kill has left. Returns the old file's new name."""
    if not (state_dir / _READY_FILE).exists():
        return None
    name = f"{prefix}-{time.strftime('%Y%m%dT%H%M%S', time.gmtime())}-{os.urandom(2).hex()}.sqlite"
    for suffix in _SUFFIXES:
        with contextlib.suppress(FileNotFoundError):
            (state_dir / (STORE_FILE + suffix)).rename(state_dir / (name + suffix))
    (state_dir / _READY_FILE).rename(state_dir / STORE_FILE)
    folder = os.open(state_dir, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
    return name if (state_dir / name).exists() else None


def replace_with_copy(store: Store) -> str | None:
    """For a store whose files were deleted while it was open. The connection can still read them all. Closes it."""
    state_dir = store.path.parent
    remove_draft(state_dir)
    store.copy_to(state_dir / DRAFT_FILE)
    Store.create(state_dir, name=DRAFT_FILE).close()  # in WAL mode, it is not taken for a backup
    store.close()
    return swap_in_draft(state_dir, "replaced")

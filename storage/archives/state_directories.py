"""Telling a store from other files, and a state directory that was moved from one that was copied."""

import contextlib
import os
import sqlite3
from collections.abc import Iterable
from pathlib import Path

from ...common.errors import InputError
from ...config import Site, is_daemon_running, period_bounds
from ...config.daemon_requests import STANDBY_FILE
from ..store import STORE_FILE, Store, read_store, read_totals_snapshot
from .archive import is_archive
from .leftovers import MOUNTINGS_FILE


def is_moved_state_dir(path: Path, site: Site, now_ms: int) -> bool:
    """Return whether this is a state directory that was moved away from its daemon, so that it gets no more samples.

    A copy of one that is still in use is not. Where the original is out of sight, a directory that its daemon has not
    stopped cleanly may be such a copy, until the day of its last sample is over.
    """
    if not path.is_dir() or is_daemon_running(path):
        return False
    with read_store(path) as store:
        original_folder = Path(store.notes.get("folder") or site.state_dir)
        if _holds_same_store(original_folder, store):
            return False
        is_day_open = any(
            now_ms < period_bounds(block.end_ms, "day", store.setups[block.setup_id].zone)[1]
            for block in store.latest_blocks()
        )
    snapshot = read_totals_snapshot(path)
    return bool(snapshot and snapshot.is_final) or not is_day_open


def _holds_same_store(folder: Path, store: Store) -> bool:
    """Return whether the folder holds this store, or one with the same origin."""
    with contextlib.suppress(InputError, sqlite3.Error), read_store(folder) as other:
        return other.origin == store.origin
    return False


def is_store(path: Path) -> bool:
    """Return whether a path is a state directory, a backup or an archive. An empty folder counts as the first.

    A backup whose first bytes are damaged is known by its name.
    """
    if path.is_dir():
        is_state_dir = (path / STORE_FILE).exists() or (path / STANDBY_FILE).exists()
        return is_state_dir or not {file.name for file in path.glob("[!.]*")} - {MOUNTINGS_FILE}
    if not (path.is_file() and os.access(path, os.R_OK)):
        return False  # whatever reads the file next reports the error
    with path.open("rb") as file:
        return file.read(16).startswith(b"SQLite format 3") or path.suffix.lower() == ".sqlite" or is_archive(path)


def with_archives_of_folders(paths: Iterable[Path]) -> list[Path]:
    """Return the paths, with each folder of archives replaced by the archives in it."""
    expanded = []
    for path in paths:
        may_hold_archives = path.is_dir() and not (path / STORE_FILE).exists()
        expanded += (may_hold_archives and sorted(filter(is_archive, path.glob("[!.]*.[zZ][iI][pP]")))) or [path]
    return expanded

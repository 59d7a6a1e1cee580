"""Telling a store from other files, and a state directory that was moved from one that was copied."""

import contextlib
import os
import sqlite3
from pathlib import Path

from ...common.errors import InputError
from ...config import Site, is_running
from ..store import STORE_FILE, Store, read_store
from .archive import is_archive


def is_left_behind(path: Path, site: Site) -> bool:
    """Whether this is a state directory that was moved away from its daemon. A copy of one that is in use is not."""
    if not path.is_dir() or is_running(path):
        return False
    with read_store(path) as store:
        return not _is_in(Path(store.notes.get("folder") or site.state_dir), store)


def _is_in(folder: Path, store: Store) -> bool:
    with contextlib.suppress(InputError, sqlite3.Error), read_store(folder) as other:
        return other.origin == store.origin
    return False


def is_store(path: Path) -> bool:
    """A state directory, a backup or an archive."""
    if path.is_dir():
        return (path / STORE_FILE).exists() or not any(path.glob("[!.]*"))
    if not (path.is_file() and os.access(path, os.R_OK)):
        return False  # whoever reads it next has the message
    with path.open("rb") as file:
        return file.read(16).startswith(b"SQLite format 3") or is_archive(path)

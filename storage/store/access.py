"""The functions that open a store of any format: for writing, for reading, and for a salvage."""

import contextlib
import os
import sqlite3
from pathlib import Path

from ...common.errors import InputError
from ...config import is_daemon_running, lock_state_dir
from ...config.state_directory import ownership_problem
from .connection import (
    OldFormatError,
    ProgressCallback,
    UnsupportedStoreError,
    connect_for_reading,
    connect_for_writing,
    read_format_version,
)
from .damaged.file_pages import FilePages
from .damaged.recovered_rows import COMMON_SHAPES, SHAPES, RecoveredRows
from .damaged.row_index import RowIndex
from .database import Store
from .old_formats.old_store import OldStore
from .old_formats.recovered_rows import OLD_SHAPES, OldRecoveredRows
from .old_formats.upgrade import UpgradeSpaceError, require_upgrade_space, upgrade_store
from .tables.schema import FORMAT_VERSION, STORE_FILE, TABLES_SINCE_FORMAT


class NoStoreError(InputError):
    """Nothing has been recorded there yet."""


def create_store(state_dir: Path, progress: ProgressCallback = lambda _: None) -> Store:
    """Open the store for writing, creating or upgrading it if need be. An upgrade may raise `UpgradeSpaceError`."""
    path = state_dir / STORE_FILE
    try:
        return Store(connect_for_writing(path), path)
    except OldFormatError:
        upgrade_store(path, progress)
        return Store(connect_for_writing(path), path)


def read_store(source: Path) -> Store:
    """Open the store in a state directory, or a store file such as a backup, without changing it."""
    path = source if source.is_file() else source / STORE_FILE
    try:
        return _open_read_only(path)
    except FileNotFoundError:
        raise NoStoreError(f"{source}: holds no recording; check the path, or start `heatclamp run` first") from None
    except (OSError, sqlite3.Error) as error:
        remedy = ownership_problem(path.parent) or "check that it is a store, and its rights"
        raise InputError(f"{path}: cannot be read ({error}); {remedy}") from None


def _open_read_only(path: Path) -> Store:
    if not path.exists():
        raise FileNotFoundError(path)
    db = connect_for_reading(path)
    try:
        version = read_format_version(db, path)
        if version == 0:
            raise FileNotFoundError(path)  # a daemon is only just creating it
        store = Store(db, path) if version >= TABLES_SINCE_FORMAT else OldStore(db, path)
        db.execute("PRAGMA query_only = ON")  # only now, since `OldStore` creates temporary views
    except BaseException:
        db.close()
        raise
    return store


def edit_store(state_dir: Path) -> Store:
    """Open an existing store for a command that writes while the daemon may be running.

    A store of an old format is upgraded first, which is possible only while no daemon runs.
    """
    with read_store(state_dir) as store:
        is_old = store.version < FORMAT_VERSION
    if not os.access(store.path, os.W_OK):
        raise InputError(f"{store.path}: this user may not write to it; run the command as the daemon's user")
    if is_old and is_daemon_running(state_dir):
        raise InputError(
            f"{state_dir}: the store is not upgraded yet; restart the service if an older heatclamp runs, or else wait"
        )
    with lock_state_dir(state_dir) if is_old else contextlib.nullcontext():
        return create_store(state_dir)


def is_upgrade_due(state_dir: Path) -> bool:
    """Tell whether there is a readable store that has to be copied into the present tables."""
    with (
        contextlib.suppress(OSError, sqlite3.Error, UnsupportedStoreError),
        _open_read_only(state_dir / STORE_FILE) as store,
    ):
        return store.version < TABLES_SINCE_FORMAT
    return False


def upgrade_space_shortage(state_dir: Path) -> str | None:
    """Return a sentence that says how much to free, if an upgrade is due and the disk is too full for it."""
    try:
        with _open_read_only(state_dir / STORE_FILE) as store:
            if isinstance(store, OldStore):
                require_upgrade_space(store)
    except UpgradeSpaceError as error:
        return str(error)
    except (OSError, sqlite3.Error, UnsupportedStoreError):  # whoever opens the store reports these
        pass
    return None


def require_supported_store(path: Path) -> None:
    """Raise `UnsupportedStoreError` for another program's or a newer release's file. A damaged or absent one passes."""
    with contextlib.suppress(sqlite3.Error, FileNotFoundError):
        _open_read_only(path).close()


def recover_rows(
    path: Path, files: contextlib.ExitStack, progress: ProgressCallback, is_backup: bool = False
) -> RecoveredRows:
    """Scan a store's file, which may be damaged, and return its intact rows. They can be read until `files` closes.

    The header may be damaged too, so the format is taken to be the one that more rows have.
    """
    rows = RowIndex(FilePages(path, files), (*SHAPES, *OLD_SHAPES, *COMMON_SHAPES), progress)
    is_old = rows.count(OLD_SHAPES) > rows.count(SHAPES)
    return OldRecoveredRows(rows, is_backup) if is_old else RecoveredRows(rows, is_backup)

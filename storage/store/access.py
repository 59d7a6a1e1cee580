"""The ways into a store of any format: to write, to read, and to salvage."""

import contextlib
import os
import sqlite3
from pathlib import Path

from ...common.errors import InputError
from ...config import exclusive, is_running
from ...config.state_directory import wrong_owner
from .connection import NotOurs, OldFormat, Progress, connect_for_reading, connect_for_writing, version_of
from .damaged.file_pages import FilePages
from .damaged.recovered_rows import COMMON_SHAPES, SHAPES, Remains
from .damaged.row_index import LooseRows
from .database import Store
from .old_formats.old_store import OldStore
from .old_formats.recovered_rows import OLD_SHAPES, OldRemains
from .old_formats.upgrade import NoRoom, require_room, upgrade
from .tables.schema import STORE_FILE, VERSION


class NoStore(InputError):
    """Nothing has been recorded there yet."""


def create_store(state_dir: Path, progress: Progress = lambda _: None) -> Store:
    """Open for writing, making or upgrading the store if need be. An upgrade may raise NoRoom."""
    path = state_dir / STORE_FILE
    try:
        return Store(connect_for_writing(path), path)
    except OldFormat:
        upgrade(path, progress)
        return Store(connect_for_writing(path), path)


def read_store(source: Path) -> Store:
    """Open a state directory, or a store file such as a backup, without changing it."""
    path = source if source.is_file() else source / STORE_FILE
    try:
        return _for_reading(path)
    except FileNotFoundError:
        raise NoStore(f"{source}: holds no recording; check the path, or start `heatclamp run` first") from None
    except (OSError, sqlite3.Error) as error:
        remedy = wrong_owner(path.parent) or "check that it is a store, and its rights"
        raise InputError(f"{path}: cannot be read ({error}); {remedy}") from None


def _for_reading(path: Path) -> Store:
    if not path.exists():
        raise FileNotFoundError(path)
    db = connect_for_reading(path)
    try:
        if (version := version_of(db, path)) == 0:
            raise FileNotFoundError(path)  # a daemon is only just making it
        store = Store(db, path) if version == VERSION else OldStore(db, path)
        db.execute("PRAGMA query_only = ON")
    except BaseException:
        db.close()
        raise
    return store


def edit_store(state_dir: Path) -> Store:
    """Open for a command that writes while the daemon may be running."""
    with read_store(state_dir) as store:
        is_old = store.version < VERSION
    if not os.access(store.path, os.W_OK):
        raise InputError(f"{store.path}: this user may not write to it; run the command as the daemon's user")
    if is_old and is_running(state_dir):
        raise InputError(
            f"{state_dir}: the store is not upgraded yet; restart the service if an older heatclamp runs, or else wait"
        )
    with exclusive(state_dir) if is_old else contextlib.nullcontext():
        return create_store(state_dir)


def is_upgrade_due(state_dir: Path) -> bool:
    with contextlib.suppress(OSError, sqlite3.Error, NotOurs), _for_reading(state_dir / STORE_FILE) as store:
        return store.version < VERSION
    return False


def lack_of_room(state_dir: Path) -> str | None:
    """If an upgrade is due and the disk is too full for it, a sentence that says how much to free."""
    try:
        with _for_reading(state_dir / STORE_FILE) as store:
            if isinstance(store, OldStore):
                require_room(store)
    except NoRoom as error:
        return str(error)
    except (OSError, sqlite3.Error, NotOurs):  # whoever opens the store tells of these
        pass
    return None


def refuse_if_not_ours(path: Path) -> None:
    """Raises NotOurs. A damaged file passes."""
    with contextlib.suppress(sqlite3.Error, FileNotFoundError):
        _for_reading(path).close()


def remains_of(path: Path, files: contextlib.ExitStack, progress: Progress, is_backup: bool = False) -> Remains:
    """The header may be damaged, so the rows tell the format."""
    rows = LooseRows(FilePages(path, files), (*SHAPES, *OLD_SHAPES, *COMMON_SHAPES), progress)
    is_old = rows.count(OLD_SHAPES) > rows.count(SHAPES)
    return OldRemains(rows, is_backup) if is_old else Remains(rows, is_backup)

"""SQLite connections to a store's file, and the check of which format that file has."""

import os
import sqlite3
from collections.abc import Callable
from contextlib import closing
from functools import lru_cache
from pathlib import Path

from ...common.errors import InputError
from .old_formats.schema import OLD_SCHEMA_SCRIPTS
from .tables.notes import NoteTable
from .tables.schema import APPLICATION_ID, FORMAT_VERSION, SCHEMA_SQL, TABLES_SINCE_FORMAT
from .tables.serialization import detect_corruption

ProgressCallback = Callable[[str], None]  # takes a line that says how far a long job has come

_MIN_SQLITE_VERSION = 3, 37
_BUSY_TIMEOUT_S = 30
_WAL_LIMIT_BYTES = 8 * 2**20


class UnsupportedStoreError(InputError):
    """The file's header shows that it is another program's or a newer release's."""


class OldFormatError(Exception):
    """The store must be upgraded before it is written to."""


def connect_for_writing(path: Path) -> sqlite3.Connection:
    """Connect for writing, creating the store if there is none. Transactions are explicit.

    A store that has the present tables gets the present format's number, so that older releases refuse it. For one with
    older tables, raise `OldFormatError` and leave it unchanged.
    """
    # Each connection has one user at a time, though not always the thread that made it.
    db = sqlite3.connect(path, isolation_level=None, timeout=_BUSY_TIMEOUT_S, check_same_thread=False)
    try:
        version = read_format_version(db, path)
        if 0 < version < TABLES_SINCE_FORMAT:
            raise OldFormatError
        is_new = version == 0
        if is_new:
            # So that pruning can give space back. It can only be set before anything is written.
            db.execute("PRAGMA auto_vacuum = INCREMENTAL")
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = FULL")  # one sync per commit; without it a power cut loses many
        db.execute(f"PRAGMA journal_size_limit = {_WAL_LIMIT_BYTES}")
        if is_new:
            db.executescript(f"BEGIN IMMEDIATE; {SCHEMA_SQL}")
            NoteTable(db).set("origin", os.urandom(8).hex())
            db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
            db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            db.execute("COMMIT")
        elif version < FORMAT_VERSION:
            db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
    except BaseException:
        db.close()
        raise
    return db


def connect_for_reading(path: Path) -> sqlite3.Connection:
    """Connect for reading, whether or not a daemon has the store open, so that its folder is left as it is."""
    if path.with_name(path.name + "-wal").exists():
        mode = "mode=ro"
    elif os.access(path, os.W_OK) and os.access(path.parent, os.W_OK):
        mode = "mode=rw"  # read-only, SQLite would leave its -wal and -shm files behind
    else:
        mode = "immutable=1"  # no daemon has it open, and SQLite could not create those files
    uri = f"{path.absolute().as_uri()}?{mode}"
    return sqlite3.connect(uri, uri=True, isolation_level=None, timeout=_BUSY_TIMEOUT_S, check_same_thread=False)


def read_format_version(db: sqlite3.Connection, path: Path) -> int:
    """Return the number of the store's format, or 0 for an empty file.

    Raise `UnsupportedStoreError` if this release cannot read it, and `CorruptStoreError` if it lacks any table, index
    or view of its format.
    """
    with detect_corruption("the store's list of tables"):
        _require_recent_sqlite(db)
        application_id, version, table_count = db.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if table_count and application_id != APPLICATION_ID:
            raise UnsupportedStoreError(f"{path}: another program's database; choose another state_dir")
        if version > FORMAT_VERSION:
            raise UnsupportedStoreError(f"{path}: written by a newer heatclamp (format {version}); upgrade this one")
        is_empty = not (table_count or version)
        if not is_empty:
            has_its_schema = version > 0 and _expected_schema(version) <= _read_schema(db)
            if not has_its_schema:
                raise ValueError
    return version


def _require_recent_sqlite(db: sqlite3.Connection) -> None:
    """Raise InputError if SQLite is too old."""
    # The samples of old formats are read with `group_concat`, which up to 3.36 stops at a blob's first zero byte.
    # No manual promises that it reads on, so that is tried too.
    can_join_blobs = db.execute("SELECT length(CAST(group_concat(x'0001', '') AS BLOB))").fetchone()[0] == 2
    if sqlite3.sqlite_version_info < _MIN_SQLITE_VERSION or not can_join_blobs:
        remedy = f"use one with {'.'.join(map(str, _MIN_SQLITE_VERSION))} or later"
        raise InputError(f"this Python has SQLite {sqlite3.sqlite_version}, which is too old", remedy)


def _read_schema(db: sqlite3.Connection) -> frozenset[tuple[str, ...]]:
    """Return the database's columns, indexes and views.

    Tables are compared by their columns, because SQLite's releases rewrite the text of an altered table differently.
    """
    columns_query = (
        "SELECT m.name, c.name, c.type, c.pk FROM sqlite_master m, pragma_table_info(m.name) c WHERE m.type != 'index'"
    )
    try:
        indexes_and_views = db.execute("SELECT name, sql FROM sqlite_master WHERE type IN ('index', 'view')")
        return frozenset([*indexes_and_views, *db.execute(columns_query)])
    except sqlite3.OperationalError as error:
        if getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) != sqlite3.SQLITE_ERROR:
            raise
        raise ValueError from error  # a view that names what does not exist


@lru_cache
def _expected_schema(version: int) -> frozenset[tuple[str, ...]]:
    """Return the schema of a format, by creating an empty store of it in memory."""
    with closing(sqlite3.connect(":memory:")) as db:
        db.executescript(SCHEMA_SQL if version >= TABLES_SINCE_FORMAT else ";".join(OLD_SCHEMA_SCRIPTS[:version]))
        return _read_schema(db)

"""Connecting to a store's file, and telling its format."""

import os
import sqlite3
from collections.abc import Callable
from contextlib import closing
from functools import lru_cache
from pathlib import Path

from ...common.errors import InputError
from .old_formats.schema import OLD_TABLES
from .tables.notes import Notes
from .tables.schema import APPLICATION_ID, TABLES, VERSION
from .tables.serialization import decoding

Progress = Callable[[str], None]


class NotOurs(InputError):
    """By its header, the file is another program's or a newer release's."""


class OldFormat(Exception):
    """The store must be upgraded before it is written to."""


def connect_for_writing(path: Path) -> sqlite3.Connection:
    """Makes the store if there is none. Transactions are explicit."""
    # Each connection has one user at a time, though not always the thread that made it.
    db = sqlite3.connect(path, isolation_level=None, timeout=30, check_same_thread=False)
    try:
        version = version_of(db, path)
        if 0 < version < VERSION:
            raise OldFormat
        if version == 0:
            db.execute("PRAGMA auto_vacuum = INCREMENTAL")  # so that pruning can give space back
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = FULL")  # one sync per commit; without it a power cut loses many
        db.execute(f"PRAGMA journal_size_limit = {8 * 2**20}")
        if version == 0:
            db.executescript(f"BEGIN IMMEDIATE; {TABLES}")
            Notes(db).set("origin", os.urandom(8).hex())
            db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
            db.execute(f"PRAGMA user_version = {VERSION}")
            db.execute("COMMIT")
    except BaseException:
        db.close()
        raise
    return db


def connect_for_reading(path: Path) -> sqlite3.Connection:
    """Whether or not a daemon has the store. It is left as it is."""
    if path.with_name(path.name + "-wal").exists():
        mode = "mode=ro"
    elif os.access(path, os.W_OK) and os.access(path.parent, os.W_OK):
        mode = "mode=rw"  # read-only, SQLite would leave its -wal and -shm files behind
    else:
        mode = "immutable=1"
    uri = f"{path.absolute().as_uri()}?{mode}"
    return sqlite3.connect(uri, uri=True, isolation_level=None, timeout=30, check_same_thread=False)


def version_of(db: sqlite3.Connection, path: Path) -> int:
    """0 for an empty file. Raises NotOurs, or Corrupt if its tables are not those of that version."""
    with decoding("the store's list of tables"):
        joins_blobs = db.execute("SELECT length(CAST(group_concat(x'0001', '') AS BLOB))").fetchone()[0] == 2
        if sqlite3.sqlite_version_info < (3, 35) or not joins_blobs:
            raise InputError(
                f"this Python has SQLite {sqlite3.sqlite_version}, which is too old; use one with 3.37 or later"
            )
        application, version, tables = db.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if tables and application != APPLICATION_ID:
            raise NotOurs(f"{path}: another program's database; choose another state_dir")
        if version > VERSION:
            raise NotOurs(f"{path}: written by a newer heatclamp (format {version}); upgrade this one")
        if (tables or version) and not (version > 0 and _tables_of(version) <= _tables(db)):
            raise ValueError
    return version


def _tables(db: sqlite3.Connection) -> frozenset[tuple[str, ...]]:
    """Their columns, indexes and views, not the tables' text, which SQLite's releases alter differently."""
    columns = (
        "SELECT m.name, c.name, c.type, c.pk FROM sqlite_master m, pragma_table_info(m.name) c WHERE m.type != 'index'"
    )
    try:
        indexes = db.execute("SELECT name, sql FROM sqlite_master WHERE type IN ('index', 'view')")
        return frozenset([*indexes, *db.execute(columns)])
    except sqlite3.OperationalError as error:
        if getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) != sqlite3.SQLITE_ERROR:
            raise
        raise ValueError from error  # a view that names what does not exist


@lru_cache
def _tables_of(version: int) -> frozenset[tuple[str, ...]]:
    with closing(sqlite3.connect(":memory:")) as db:
        db.executescript(TABLES if version == VERSION else ";".join(OLD_TABLES[:version]))
        return _tables(db)

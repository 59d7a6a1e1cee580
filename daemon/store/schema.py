"""The store's format, and opening it."""

import os
import sqlite3
from pathlib import Path

from ..errors import InputError

STORE_FILE = "heatclamp.sqlite"
_APPLICATION_ID = 0x48436C70  # "HClp"

# Entry n takes a store from version n to n + 1. A released entry never changes.
MIGRATIONS = (
    """
    CREATE TABLE notes (key TEXT PRIMARY KEY, json TEXT NOT NULL) WITHOUT ROWID;
    CREATE TABLE setups (id INTEGER PRIMARY KEY, digest TEXT NOT NULL UNIQUE, json TEXT NOT NULL);

    -- Samples of one point under one setup and an unbroken clock, within one hour. Never pruned.
    CREATE TABLE blocks (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        point TEXT NOT NULL,
        setup INTEGER NOT NULL REFERENCES setups,
        start_ms INTEGER NOT NULL,     -- UTC of the first sample
        end_ms INTEGER NOT NULL,       -- and of the last
        settled_ms INTEGER NOT NULL,   -- the totals account for all time up to here
        steady_ms INTEGER NOT NULL,    -- start_ms on the point's own time axis, which never steps
        restart INTEGER NOT NULL,      -- the daemon was down before it
        provisional INTEGER NOT NULL,  -- its times wait for the clock to be set
        pruned INTEGER NOT NULL,       -- its samples are gone
        last TEXT NOT NULL,            -- JSON: the latest valid sample, the latest flags, the highest time so far
        state TEXT NOT NULL,           -- JSON: totals and carried state after its last sample
        crc INTEGER NOT NULL           -- of `last` and `state`, since SQLite does not check content
    );
    CREATE INDEX blocks_of_point ON blocks (point, id, start_ms, pruned, provisional);

    CREATE INDEX blocks_with_samples ON blocks (point, id) WHERE NOT pruned;

    CREATE TABLE samples (
        block INTEGER NOT NULL,
        offset_ms INTEGER NOT NULL,
        record BLOB NOT NULL,          -- raw readings, laid out as the setup's fields say
        PRIMARY KEY (block, offset_ms)
    ) WITHOUT ROWID;

    -- Raw readings of the inline meter that a point names as its reference.
    CREATE TABLE registers (
        point TEXT NOT NULL, time_ms INTEGER NOT NULL, setup INTEGER NOT NULL, record BLOB NOT NULL,
        PRIMARY KEY (point, time_ms)
    ) WITHOUT ROWID;

    CREATE TABLE periods (
        id INTEGER PRIMARY KEY,
        point TEXT NOT NULL,
        span TEXT NOT NULL,            -- hour or day
        start_ms INTEGER NOT NULL,
        end_ms INTEGER NOT NULL,
        sent INTEGER NOT NULL,
        totals TEXT NOT NULL,          -- JSON: of this period
        at_end TEXT NOT NULL,          -- JSON: of all time up to its end
        UNIQUE (point, span, end_ms)
    );
    CREATE INDEX unsent_periods ON periods (id) WHERE NOT sent;

    -- The last sample that InfluxDB has answered for, and how many that makes.
    CREATE TABLE uplink (
        point TEXT PRIMARY KEY, block INTEGER NOT NULL, offset_ms INTEGER NOT NULL, count INTEGER NOT NULL
    ) WITHOUT ROWID;
    CREATE TABLE rejected (id INTEGER PRIMARY KEY AUTOINCREMENT, line TEXT NOT NULL, reason TEXT NOT NULL);
    """,
)
VERSION = len(MIGRATIONS)


def open_for_writing(state_dir: Path) -> sqlite3.Connection:
    """Create or migrate the store. Transactions are explicit."""
    path = state_dir / STORE_FILE
    # Each connection has one user at a time, though not always the thread that made it.
    db = sqlite3.connect(path, isolation_level=None, timeout=30, check_same_thread=False)
    try:
        version = _version(db, path)
        if version == 0:
            db.execute("PRAGMA auto_vacuum = INCREMENTAL")  # so that pruning can give space back
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = FULL")  # one sync per commit; without it a power cut loses many
        db.execute(f"PRAGMA journal_size_limit = {8 * 2**20}")
        for number in range(version, VERSION):
            marks = f"PRAGMA application_id = {_APPLICATION_ID}; PRAGMA user_version = {number + 1}"
            db.executescript(f"BEGIN IMMEDIATE; {MIGRATIONS[number]}; {marks}; COMMIT")
    except BaseException:
        db.close()
        raise
    return db


def open_for_reading(path: Path) -> sqlite3.Connection:
    """Open a store whether or not a daemon has it, and leave it as it is."""
    if path.with_name(path.name + "-wal").exists():
        mode = "mode=ro"
    elif os.access(path, os.W_OK) and os.access(path.parent, os.W_OK):
        mode = "mode=rw"  # read-only, SQLite would leave its -wal and -shm files behind
    else:
        mode = "immutable=1"
    uri = f"{path.absolute().as_uri()}?{mode}"
    db = sqlite3.connect(uri, uri=True, isolation_level=None, timeout=30, check_same_thread=False)
    try:
        db.execute("PRAGMA query_only = ON")
        if _version(db, path) == 0:
            raise FileNotFoundError(path)  # a daemon is only just making it
    except BaseException:
        db.close()
        raise
    return db


def _version(db: sqlite3.Connection, path: Path) -> int:
    joins_blobs = db.execute("SELECT length(CAST(group_concat(x'0001', '') AS BLOB))").fetchone()[0] == 2
    if sqlite3.sqlite_version_info < (3, 35) or not joins_blobs:
        raise InputError(
            f"this Python has SQLite {sqlite3.sqlite_version}, which is too old; use one with 3.40 or later"
        )
    application, version, tables = db.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if tables and application != _APPLICATION_ID:
        raise InputError(f"{path}: another program's database; choose another state_dir")
    if version > VERSION:
        raise InputError(f"{path}: written by a newer heatclamp (format {version}); upgrade this one")
    return version

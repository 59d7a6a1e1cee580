"""The SQL schemas of formats 1 and 2, as releases 0.1 and 0.2 created them.

An old store is recognised by comparing its schema with these, so they must not change.
"""

# Running the first n scripts creates format n.
OLD_SCHEMA_SCRIPTS = (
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
    # Format 2 left the rows of format 1 as they were, and put checksums for them into the table `seals`.
    """
    ALTER TABLE blocks ADD COLUMN more TEXT;
    ALTER TABLE samples ADD COLUMN crc INTEGER;
    ALTER TABLE registers ADD COLUMN crc INTEGER;
    ALTER TABLE periods ADD COLUMN crc INTEGER;
    ALTER TABLE periods ADD COLUMN more TEXT;
    ALTER TABLE uplink ADD COLUMN crc INTEGER;
    ALTER TABLE rejected ADD COLUMN crc INTEGER;
    CREATE TABLE seals (id INTEGER PRIMARY KEY, crc INTEGER NOT NULL);  -- a block's id, or minus a period's

    -- What has happened to the books: corrections, losses, restores and renames. Rows are only ever added.
    CREATE TABLE journal (id INTEGER PRIMARY KEY, point TEXT NOT NULL, json TEXT NOT NULL, crc INTEGER NOT NULL);
    """,
)

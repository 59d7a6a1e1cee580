"""The SQL schema of the current store format.

Stores of every released format must open in later releases. So a change to a table, an index or a view needs a new
`FORMAT_VERSION`, and a reader for the present tables in `old_formats/`. A salvage recognises rows by the types of their
columns, so `damaged/recovered_rows.py` must follow too.

A new value within a row needs only a new `FORMAT_VERSION`, if a released reader would misread it or take it for damage.
Such values are a new `EventKind`, a new key of the settings and a new edition of the method.
"""

STORE_FILE = "heatclamp.sqlite"
APPLICATION_ID = 0x48436C70  # "HClp"
FORMAT_VERSION = 4  # stored as PRAGMA user_version
TABLES_SINCE_FORMAT = 3  # the first format with these tables; one before it has to be copied to be upgraded

# Larger than any id, time or count, with room left for arithmetic in SQLite's 64-bit integers.
UNBOUNDED = 2**62

# `Block` explains a block's columns. The first ones are fixed when it begins, and the others change as it grows.
_FIXED_COLUMNS = ("point", "setup", "start_ms", "steady_ms", "restart", "provisional", "pruned", "doubtful", "slowness")
GROWING_COLUMNS = (
    "end_ms",
    "settled_ms",
    "span_ms",
    "clock_ms",
    "rows",
    "totals",
    "last",
    "opening",
    "breaks",
    "corrections",
    "crc",
)
_BLOCK_COLUMNS_SQL = """
    point TEXT NOT NULL, setup INTEGER NOT NULL, start_ms INTEGER NOT NULL, steady_ms INTEGER NOT NULL,
    restart INTEGER NOT NULL, provisional INTEGER NOT NULL, pruned INTEGER NOT NULL, doubtful INTEGER NOT NULL,
    slowness INTEGER NOT NULL, end_ms INTEGER NOT NULL, settled_ms INTEGER NOT NULL, span_ms INTEGER NOT NULL,
    clock_ms INTEGER NOT NULL, rows INTEGER NOT NULL, totals BLOB NOT NULL, last BLOB NOT NULL,
    opening TEXT, breaks TEXT, corrections TEXT, crc INTEGER NOT NULL
"""
_CHUNK_COLUMNS_SQL = """
    id INTEGER PRIMARY KEY, block INTEGER NOT NULL, setup INTEGER NOT NULL, first INTEGER NOT NULL,
    count INTEGER NOT NULL, last_ms INTEGER NOT NULL, data BLOB NOT NULL, crc INTEGER NOT NULL
"""

# SQLite does not check content, so a row that matters ends with a `crc` of its other columns.
SCHEMA_SQL = f"""
    CREATE TABLE notes (key TEXT PRIMARY KEY, json TEXT NOT NULL) WITHOUT ROWID;
    CREATE TABLE setups (id INTEGER PRIMARY KEY, digest TEXT NOT NULL UNIQUE, json TEXT NOT NULL);

    CREATE TABLE blocks (id INTEGER PRIMARY KEY AUTOINCREMENT, {_BLOCK_COLUMNS_SQL});
    CREATE INDEX blocks_of_point ON blocks (point, id, start_ms, pruned, provisional);
    CREATE INDEX blocks_with_samples ON blocks (point, id) WHERE NOT pruned;

    -- The blocks that are being written. Here a commit finds them all on one page. Meanwhile their rows in `blocks`
    -- only hold their places, with a crc of 0. Readers see both tables as one.
    CREATE TABLE open_blocks (id INTEGER PRIMARY KEY, {_BLOCK_COLUMNS_SQL});
    CREATE VIEW all_blocks AS
        SELECT b.id, {", ".join(f"b.{name}" for name in _FIXED_COLUMNS)},
            {", ".join(f"coalesce(o.{name}, b.{name}) AS {name}" for name in GROWING_COLUMNS)}
        FROM blocks b LEFT JOIN open_blocks o USING (id);

    -- The state at the end of a block, as deflated JSON. A replay of the next block starts from it.
    CREATE TABLE checkpoints (block INTEGER PRIMARY KEY, state BLOB NOT NULL, crc INTEGER NOT NULL);

    -- `SampleChunk` explains the columns of these two.
    CREATE TABLE samples ({_CHUNK_COLUMNS_SQL});
    CREATE INDEX samples_of_block ON samples (block, last_ms);
    CREATE TABLE recent ({_CHUNK_COLUMNS_SQL}, point TEXT NOT NULL, slot INTEGER NOT NULL, UNIQUE (point, slot));

    -- Raw readings of the inline meter that a point names as its reference.
    CREATE TABLE registers (
        point TEXT NOT NULL, time_ms INTEGER NOT NULL, setup INTEGER NOT NULL, record BLOB NOT NULL,
        crc INTEGER NOT NULL,
        PRIMARY KEY (point, time_ms)
    ) WITHOUT ROWID;

    -- `Period` explains the columns.
    CREATE TABLE periods (
        id INTEGER PRIMARY KEY,
        point TEXT NOT NULL,
        span TEXT NOT NULL,
        start_ms INTEGER NOT NULL,
        end_ms INTEGER NOT NULL,
        totals BLOB NOT NULL,
        at_end BLOB NOT NULL,
        flags TEXT NOT NULL,
        site TEXT,
        uncorrected BLOB,
        figures BLOB,
        crc INTEGER NOT NULL,
        sent INTEGER NOT NULL,         -- not in the crc
        UNIQUE (point, span, end_ms)
    );
    CREATE INDEX unsent_periods ON periods (id) WHERE NOT sent;

    -- The last sample that InfluxDB has answered for, and how many that makes.
    CREATE TABLE uplink (
        point TEXT PRIMARY KEY, block INTEGER NOT NULL, offset_ms INTEGER NOT NULL, count INTEGER NOT NULL,
        crc INTEGER NOT NULL
    ) WITHOUT ROWID;
    CREATE TABLE rejected (
        id INTEGER PRIMARY KEY AUTOINCREMENT, line TEXT NOT NULL, reason TEXT NOT NULL, crc INTEGER NOT NULL
    );

    -- What has happened to the totals other than metering. Rows are only ever added.
    CREATE TABLE journal (id INTEGER PRIMARY KEY, point TEXT NOT NULL, json TEXT NOT NULL, crc INTEGER NOT NULL);
"""

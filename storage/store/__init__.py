"""The local store: raw samples, the settings in force, totals and closed periods, in one SQLite file.

All of heatclamp's SQL is here. Results are not stored per sample; `walk` and `replay` derive them again.
"""

from . import file_swap
from .access import (
    NoStore,
    create_store,
    edit_store,
    is_upgrade_due,
    lack_of_room,
    read_store,
    refuse_if_not_ours,
    remains_of,
)
from .connection import NotOurs, Progress
from .damaged.file_pages import read_header
from .damaged.recovered_rows import LooseSamples, Remains
from .database import Store, UplinkCounts
from .history import (
    Computed,
    breaks_of,
    last_raw_ms,
    replay,
    results_between,
    resume,
    setups_between,
    state_after,
    state_before,
    walk,
)
from .integrity import check_rows, check_structure
from .old_formats.upgrade import NoRoom
from .retention import prune
from .sample_times import first_free_ms
from .segments import Stretch, in_long_batches, stretches
from .site_history import FOREVER_MS, Stay, next_edge_ms, stays
from .space import Space, free_bytes, space_of
from .tables.blocks import Block, Break, Latest, Mark, Position, TimedSample
from .tables.journal import Event, Kind, OldFigure
from .tables.periods import Period, Sending
from .tables.schema import STORE_FILE, VERSION
from .tables.serialization import Corrupt
from .tables.uplink import Held, NewName, Sent
from .time_shifts import release, retime, shift_times, take_over
from .totals_snapshot import SPARE_FILE, Spare, Tail, read_spare, write_spare
from .writer import STEP_MS, Appended, Entry, append

__all__ = [
    "FOREVER_MS",
    "SPARE_FILE",
    "STEP_MS",
    "STORE_FILE",
    "VERSION",
    "Appended",
    "Block",
    "Break",
    "Computed",
    "Corrupt",
    "Entry",
    "Event",
    "Held",
    "Kind",
    "Latest",
    "LooseSamples",
    "Mark",
    "NewName",
    "NoRoom",
    "NoStore",
    "NotOurs",
    "OldFigure",
    "Period",
    "Position",
    "Progress",
    "Remains",
    "Sending",
    "Sent",
    "Space",
    "Spare",
    "Stay",
    "Store",
    "Stretch",
    "Tail",
    "TimedSample",
    "UplinkCounts",
    "append",
    "breaks_of",
    "check_rows",
    "check_structure",
    "create_store",
    "edit_store",
    "file_swap",
    "first_free_ms",
    "free_bytes",
    "in_long_batches",
    "is_upgrade_due",
    "lack_of_room",
    "last_raw_ms",
    "next_edge_ms",
    "prune",
    "read_header",
    "read_spare",
    "read_store",
    "refuse_if_not_ours",
    "release",
    "remains_of",
    "replay",
    "results_between",
    "resume",
    "retime",
    "setups_between",
    "shift_times",
    "space_of",
    "state_after",
    "state_before",
    "stays",
    "stretches",
    "take_over",
    "walk",
    "write_spare",
]

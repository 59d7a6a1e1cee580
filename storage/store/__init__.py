"""The local store: raw samples, the settings in force, totals and closed periods, in one SQLite file.

A point's history is a sequence of `Block`s. Each is up to an hour of raw samples, with the running totals at its end.
Results are not stored per sample. They are computed again from a checkpoint, which is the `State` at the end of the
block before. `append_samples` adds to the history, and `walk_history` and `replay_history` read it. `Store` is a
connection, and `access.py` has the ways to open one. All of heatclamp's SQL is in this package.

Terms
-----
steady time     A point's own time axis, which never steps. Energy is integrated on it. Sample times are UTC.
offset          A sample's steady time since the first sample of its block.
running totals  The totals of all time up to some moment. Those of an interval are the difference of two.
segment         Consecutive samples of one setup, which can be computed in one call.
hole            Samples that were recorded, and then lost to damage. In a gap, nothing valid was ever recorded.
discontinuity   A place where the computation starts from a stored state, and not from the sample before.
provisional     Recorded while the clock was not yet trusted. Such samples may still move in time.
monotonic run   Consecutive blocks whose times rise. A new run begins where a clock that was ahead came back.

Invariants
----------
1. Samples and the totals that include them are written in one transaction.
2. Replaying a block from the checkpoint before it gives the block's stored totals, but for rounding. Where samples or
   settings no longer explain them, a `Discontinuity` carries the difference.
3. Block ids, and so `SamplePosition`s, rise in the order of recording. Steady time rises with them. UTC need not.
4. No two samples of a point have the same time, and no new sample is dated within a closed period.
5. Samples that are sent, closed, corrected or repaired never move in time. (`shift_all_times` is for copies.)
6. A point's pruned blocks all come before those with samples. The last pruned block keeps its checkpoint.
7. Whatever alters stored blocks, other than appending or pruning, calls `Store.renew_edit_stamp`, so that readers drop
   the blocks and states that they hold in memory.
8. Every row that the totals depend on has a checksum. Reading a damaged one raises `CorruptStoreError`.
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

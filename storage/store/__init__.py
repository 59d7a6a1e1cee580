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
    NoStoreError,
    create_store,
    edit_store,
    is_upgrade_due,
    read_store,
    recover_rows,
    require_supported_store,
    upgrade_space_shortage,
)
from .connection import ProgressCallback, UnsupportedStoreError
from .damaged.file_pages import read_header
from .damaged.recovered_rows import RecoveredRows, RecoveredSamples
from .database import Store, UplinkCounts
from .history import (
    ComputedSegment,
    last_raw_sample_ms,
    read_discontinuities,
    replay_history,
    results_between,
    resume_from,
    setups_between,
    state_after,
    state_before,
    walk_history,
)
from .integrity import check_rows, check_structure
from .old_formats.upgrade import UpgradeSpaceError
from .retention import prune_store
from .sample_times import first_free_ms
from .segments import Segment, iter_segments, merge_segments
from .site_history import SiteInterval, next_boundary_ms, site_intervals
from .space import SpaceEstimate, estimate_space, free_bytes
from .tables.blocks import Block, Discontinuity, LatestValues, SamplePosition, TimedSample, TimedTotals
from .tables.journal import CorrectedPeriod, EventKind, JournalEvent
from .tables.periods import Period, SendStatus
from .tables.schema import FORMAT_VERSION, STORE_FILE
from .tables.serialization import CorruptStoreError
from .tables.uplink import HeldSummary, SentProgress, SiteRename
from .time_shifts import carry_over_totals, confirm_provisional_times, retime_samples, shift_all_times
from .totals_snapshot import (
    TOTALS_SNAPSHOT_FILE,
    SnapshotEntry,
    TotalsSnapshot,
    read_totals_snapshot,
    write_totals_snapshot,
)
from .writer import MIN_CLOCK_STEP_MS, AppendedSamples, NewSamples, append_samples

__all__ = [
    "FORMAT_VERSION",
    "MIN_CLOCK_STEP_MS",
    "STORE_FILE",
    "TOTALS_SNAPSHOT_FILE",
    "AppendedSamples",
    "Block",
    "ComputedSegment",
    "CorrectedPeriod",
    "CorruptStoreError",
    "Discontinuity",
    "EventKind",
    "HeldSummary",
    "JournalEvent",
    "LatestValues",
    "NewSamples",
    "NoStoreError",
    "Period",
    "ProgressCallback",
    "RecoveredRows",
    "RecoveredSamples",
    "SamplePosition",
    "Segment",
    "SendStatus",
    "SentProgress",
    "SiteInterval",
    "SiteRename",
    "SnapshotEntry",
    "SpaceEstimate",
    "Store",
    "TimedSample",
    "TimedTotals",
    "TotalsSnapshot",
    "UnsupportedStoreError",
    "UpgradeSpaceError",
    "UplinkCounts",
    "append_samples",
    "carry_over_totals",
    "check_rows",
    "check_structure",
    "confirm_provisional_times",
    "create_store",
    "edit_store",
    "estimate_space",
    "file_swap",
    "first_free_ms",
    "free_bytes",
    "is_upgrade_due",
    "iter_segments",
    "last_raw_sample_ms",
    "merge_segments",
    "next_boundary_ms",
    "prune_store",
    "read_discontinuities",
    "read_header",
    "read_store",
    "read_totals_snapshot",
    "recover_rows",
    "replay_history",
    "require_supported_store",
    "results_between",
    "resume_from",
    "retime_samples",
    "setups_between",
    "shift_all_times",
    "site_intervals",
    "state_after",
    "state_before",
    "upgrade_space_shortage",
    "walk_history",
    "write_totals_snapshot",
]

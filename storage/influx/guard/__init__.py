"""The guard, which keeps this store's hours and days from overwriting another's in the bucket.

That can happen with a twin, an old image of the box, or a fresh install under names that were in use. Before periods go
out, the `OverwriteGuard` reads the `RemotePeriods` in and around their places. A `ConflictDetector` then compares them
with the store, and gives a `PeriodConflict` for each of ours that must be held back. It compares values and no ids,
since a copy of a card has the same ids as its original.
"""

from .conflicts import ConflictCause, ConflictDetector, PeriodConflict, has_present_figures
from .read_back import KEPT_OLD_FIGURES, READ_BACK_WAITS_S, find_not_overwritten, read_back
from .remote_periods import (
    GuardNotReady,
    OverwriteGuard,
    RemotePeriod,
    RemotePeriods,
    assumed_end_ms,
    read_remote_periods,
)

__all__ = [
    "KEPT_OLD_FIGURES",
    "READ_BACK_WAITS_S",
    "ConflictCause",
    "ConflictDetector",
    "GuardNotReady",
    "OverwriteGuard",
    "PeriodConflict",
    "RemotePeriod",
    "RemotePeriods",
    "assumed_end_ms",
    "find_not_overwritten",
    "has_present_figures",
    "read_back",
    "read_remote_periods",
]

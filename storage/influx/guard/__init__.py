"""The guard, which keeps this store's hours and days from overwriting another's in the bucket.

That can happen with a twin, an old image of the box, or a fresh install under names that were in use. Before periods go
out, the `OverwriteGuard` reads the `RemotePeriods` in and around their places. A `ConflictDetector` then compares them
with the store, and gives a `PeriodConflict` for each of ours that must be held back. It compares values and no ids,
since a copy of a card has the same ids as its original.
"""

from .conflicts import ConflictCause, ConflictDetector, PeriodConflict
from .remote_periods import GuardNotReady, OverwriteGuard, RemotePeriod, RemotePeriods, read_remote_periods

__all__ = [
    "ConflictCause",
    "ConflictDetector",
    "GuardNotReady",
    "OverwriteGuard",
    "PeriodConflict",
    "RemotePeriod",
    "RemotePeriods",
    "read_remote_periods",
]

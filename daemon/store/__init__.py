"""The local store: raw samples, the settings in force, totals and closed periods, in one SQLite file.

All of heatclamp's SQL is here. Results are not stored per sample; `history` derives them again.
"""

from .appending import Appended, Entry, append
from .database import Block, Corrupt, NoStore, Position, Store
from .history import Mark, Marker, Stretch, block_mark, recompute, resume, stretches, totals_at
from .periods import Period, close_periods, read_periods, reopen_periods
from .pruning import prune
from .reference_meter import add_references, read_references, shift_references
from .schema import STORE_FILE
from .status import empty_status, read_status, uplink_counts

__all__ = [
    "STORE_FILE",
    "Appended",
    "Block",
    "Corrupt",
    "Entry",
    "Mark",
    "Marker",
    "NoStore",
    "Period",
    "Position",
    "Store",
    "Stretch",
    "add_references",
    "append",
    "block_mark",
    "close_periods",
    "empty_status",
    "prune",
    "read_periods",
    "read_references",
    "read_status",
    "recompute",
    "reopen_periods",
    "resume",
    "shift_references",
    "stretches",
    "totals_at",
    "uplink_counts",
]

"""The local store: raw samples, the settings in force, totals and closed periods, in one SQLite file.

All of heatclamp's SQL is here. Results are not stored per sample; `history` derives them again.
"""

from .appending import Appended, Entry, append
from .blocks import Block, Position
from .database import Corrupt, NoStore, Store
from .history import Mark, Marker, Stretch, block_mark, recompute, results_between, resume, stretches, totals_at
from .periods import Period, close_periods, periods_between
from .pruning import prune
from .reference_meter import add_references, read_references
from .retiming import retime
from .schema import STORE_FILE
from .sending import (
    UplinkCounts,
    forget_rejected,
    keep_rejected,
    mark_sent,
    rejected_lines,
    unsent_periods,
    uplink_counts,
)
from .status import PointStatus, empty_status, read_status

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
    "PointStatus",
    "Position",
    "Store",
    "Stretch",
    "UplinkCounts",
    "add_references",
    "append",
    "block_mark",
    "close_periods",
    "empty_status",
    "forget_rejected",
    "keep_rejected",
    "mark_sent",
    "periods_between",
    "prune",
    "read_references",
    "read_status",
    "recompute",
    "rejected_lines",
    "results_between",
    "resume",
    "retime",
    "stretches",
    "totals_at",
    "unsent_periods",
    "uplink_counts",
]

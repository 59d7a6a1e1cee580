"""What every source of samples looks like, our own store as one, and replaying any of them.

It does not load polars.
"""

from .period_totals import PeriodFigures, PeriodTotals
from .recording import FOREVER_MS, Agreed, Batch, OutOfOrder, Recording, Track, Window
from .replay_loop import Observer, Outcome, computed, replay
from .site_selection import sites_within
from .store_recording import OwnStore, chosen_points, under_new_settings
from .store_sources import open_books, open_store, stored_totals

__all__ = [
    "FOREVER_MS",
    "Agreed",
    "Batch",
    "Observer",
    "OutOfOrder",
    "Outcome",
    "OwnStore",
    "PeriodFigures",
    "PeriodTotals",
    "Recording",
    "Track",
    "Window",
    "chosen_points",
    "computed",
    "open_books",
    "open_store",
    "replay",
    "sites_within",
    "stored_totals",
    "under_new_settings",
]

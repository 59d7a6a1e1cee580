"""Recorded samples from any source, and their replay.

A `Recording` is an open source, and gives a `Track` of samples for each point. `StoreRecording` is the one for
heatclamp's own store. `replay` computes a track, shows each batch to some `ReplayObserver`s, and returns a
`ReplayOutcome`. This package does not load polars, so the commands that read only a store start quickly.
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

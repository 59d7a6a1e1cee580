"""Recorded samples from any source, and their replay.

A `Recording` is an open source, and gives a `Track` of samples for each point. `StoreRecording` is the one for
heatclamp's own store. `replay` computes a track, shows each batch to some `ReplayObserver`s, and returns a
`ReplayOutcome`. This package does not load polars, so the commands that read only a store start quickly.
"""

from .period_totals import PeriodFigures, PeriodTotals
from .recording import FOREVER_MS, CustomerTerms, OutOfOrderError, Recording, ReplayBatch, Track, Window
from .replay_loop import ReplayObserver, ReplayOutcome, replay, replay_batches
from .site_selection import sites_within
from .store_recording import StoreRecording, select_points, with_site_settings
from .store_sources import open_as_recorded, open_store_recording, stored_totals

__all__ = [
    "FOREVER_MS",
    "CustomerTerms",
    "OutOfOrderError",
    "PeriodFigures",
    "PeriodTotals",
    "Recording",
    "ReplayBatch",
    "ReplayObserver",
    "ReplayOutcome",
    "StoreRecording",
    "Track",
    "Window",
    "open_as_recorded",
    "open_store_recording",
    "replay",
    "replay_batches",
    "select_points",
    "sites_within",
    "stored_totals",
    "with_site_settings",
]

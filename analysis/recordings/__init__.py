"""Recorded samples from any source, and their replay.

A `Recording` is an open source, and gives a `Track` of samples for each point. `StoreRecording` is the one for
heatclamp's own store. `replay` computes a track, shows each batch to some `ReplayObserver`s, and returns a
`ReplayOutcome`. This package does not load polars, so the commands that read only a store start quickly.
"""

from .peak_observer import PeakObserver
from .period_totals import PeriodFigures, PeriodFlags, PeriodTotals
from .point_choice import PointChoice, choose_period_and_site, choose_points
from .recording import OutOfOrderError, Recording, ReplayBatch, Track
from .replay_loop import ReplayObserver, ReplayOutcome, replay, replay_batches
from .store_recording import StoreRecording, open_store_recording, select_points, stored_totals, with_site_settings

__all__ = [
    "OutOfOrderError",
    "PeakObserver",
    "PeriodFigures",
    "PeriodFlags",
    "PeriodTotals",
    "PointChoice",
    "Recording",
    "ReplayBatch",
    "ReplayObserver",
    "ReplayOutcome",
    "StoreRecording",
    "Track",
    "choose_period_and_site",
    "choose_points",
    "open_store_recording",
    "replay",
    "replay_batches",
    "select_points",
    "stored_totals",
    "with_site_settings",
]

"""What every source of samples looks like, our own store as one, and replaying any of them.

It does not load polars.
"""

from .one_site import sites_within
from .own_store import OwnStore, chosen_points, under_new_settings
from .period_totals import PeriodFigures, PeriodTotals
from .recording import FOREVER_MS, Agreed, Batch, OutOfOrder, Recording, Track, Window
from .replaying import Observer, Outcome, computed, replay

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
    "replay",
    "sites_within",
    "under_new_settings",
]

"""Accounting: a point's totals at any time, its closed hours and days, and corrections to them.

The store holds running totals, which count from a point's first sample. The totals of a period are the difference of
the running totals at its two edges. `Account` finds the running totals at any time, and everything else here builds on
it: `closing` saves finished hours and days, `slices` cuts a time range into them for readers, `figures` adds mean
temperatures and peaks, and `corrections` recomputes a time range with other settings.

Any change here must keep these invariants:

1. The totals of a closed period change only through a correction that a person asks for. The store does its part by
   never dating a new sample in closed time.
2. Periods add up: hours to days, and days to the total. So at the edge of a closed period, the running totals saved
   with that period take precedence over a replay (`Account.booked_totals_at`).
3. A period closes only once samples with a trusted time have passed its end (`closing.trusted_until_ms`).
4. A period that may have been sent before the store was damaged or restored is closed a second time only if it comes
   out exactly as before. Otherwise a worse copy would overwrite the one in InfluxDB.
"""

from .account import Account
from .closing import close_all_periods, close_complete_periods, reclose_lost_periods
from .corrections import Correction, apply_correction, plan_correction
from .display_readings import (
    DisplayReading,
    ShownValue,
    add_display_reading,
    display_readings,
    withdraw_display_reading,
)
from .figures import (
    AccountCache,
    FigureCollector,
    backfill_figures,
    figure_values,
    figures_between,
    figures_of_period,
    with_iso_times,
)
from .gap_estimates import ESTIMATE_SHARED_FLAG, GapEstimates, estimate_adjustment
from .identities import (
    IDENTITIES_NOTE,
    KnownDevice,
    accept_identities,
    describe_identity_change,
    parse_known_devices,
    read_known_devices,
    save_known_devices,
    update_identity,
)
from .slices import Slice, fill_holes, merge_slices, read_slices, share_estimates
from .status import PointStatus, SiteStatus, empty_status, event_status, is_old, read_status
from .totals_finder import TotalsFinder
from .unconfirmed_times import UNCONFIRMED_TIMES_NOTE, has_unconfirmed_times, read_unconfirmed_runs

__all__ = [
    "ESTIMATE_SHARED_FLAG",
    "IDENTITIES_NOTE",
    "UNCONFIRMED_TIMES_NOTE",
    "Account",
    "AccountCache",
    "Correction",
    "DisplayReading",
    "FigureCollector",
    "GapEstimates",
    "KnownDevice",
    "PointStatus",
    "ShownValue",
    "SiteStatus",
    "Slice",
    "TotalsFinder",
    "accept_identities",
    "add_display_reading",
    "apply_correction",
    "backfill_figures",
    "close_all_periods",
    "close_complete_periods",
    "describe_identity_change",
    "display_readings",
    "empty_status",
    "estimate_adjustment",
    "event_status",
    "figure_values",
    "figures_between",
    "figures_of_period",
    "fill_holes",
    "has_unconfirmed_times",
    "is_old",
    "merge_slices",
    "parse_known_devices",
    "plan_correction",
    "read_known_devices",
    "read_slices",
    "read_status",
    "read_unconfirmed_runs",
    "reclose_lost_periods",
    "save_known_devices",
    "share_estimates",
    "update_identity",
    "with_iso_times",
    "withdraw_display_reading",
]

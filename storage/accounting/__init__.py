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
from .closing import close_again, close_books, close_for_good
from .corrections import apply_correction, plan_correction
from .figures import Accounts, Gatherer, figure_values, figures_between, figures_of, keep_figures
from .gap_estimates import Estimates
from .identities import (
    IDENTITIES_NOTE,
    KnownDevice,
    accept,
    devices_in,
    in_words,
    known_devices,
    met,
    set_known_devices,
)
from .slices import PERIOD_COLUMNS, Slice, is_time, months, stored_slices
from .status import PointStatus, empty_status, event_status, read_status
from .summaries import Standing, empty_standing, period_values, read_standings
from .totals_finder import MarkFinder
from .unconfirmed_times import UNCONFIRMED_NOTE, has_unconfirmed_times, unconfirmed_runs

__all__ = [
    "IDENTITIES_NOTE",
    "PERIOD_COLUMNS",
    "UNCONFIRMED_NOTE",
    "Account",
    "Accounts",
    "Estimates",
    "Gatherer",
    "KnownDevice",
    "MarkFinder",
    "PointStatus",
    "Slice",
    "Standing",
    "accept",
    "apply_correction",
    "close_again",
    "close_books",
    "close_for_good",
    "devices_in",
    "empty_standing",
    "empty_status",
    "event_status",
    "figure_values",
    "figures_between",
    "figures_of",
    "has_unconfirmed_times",
    "in_words",
    "is_time",
    "keep_figures",
    "known_devices",
    "met",
    "months",
    "period_values",
    "plan_correction",
    "read_standings",
    "read_status",
    "set_known_devices",
    "stored_slices",
    "unconfirmed_runs",
]

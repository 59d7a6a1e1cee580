"""The books: totals at any time, closing hours and days, and corrections that a person asks for.

A closed period never changes otherwise, since the store places no sample in closed time.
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
from .mark_finder import MarkFinder
from .slices import PERIOD_COLUMNS, Slice, is_time, months, stored_slices
from .status import PointStatus, empty_status, event_status, read_status
from .summaries import Standing, empty_standing, period_values, read_standings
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

"""The books: totals at any time, closing hours and days, and corrections that a person asks for.

A closed period never changes otherwise, since the store places no sample in closed time.
"""

from .account import Account
from .changes import Changes, accept, in_words, met
from .closing import close_again, close_books, close_for_good
from .corrections import apply_correction, plan_correction
from .estimates import Estimates
from .figures import Accounts, Gatherer, figure_values, figures_between, figures_of, keep_figures
from .flag_alarms import FlagAlarms
from .identities import IDENTITIES_NOTE, devices_in, known_devices, set_known_devices
from .limit_alarms import LimitAlarms
from .marks import MarkFinder
from .slices import PERIOD_COLUMNS, Slice, is_time, months, stored_slices
from .standing import Standing, empty_standing, period_values, read_standings
from .status import PointStatus, broken_limits, empty_status, event_status, read_status, trouble
from .unconfirmed import ClockWatch, has_unconfirmed_times

__all__ = [
    "IDENTITIES_NOTE",
    "PERIOD_COLUMNS",
    "Account",
    "Accounts",
    "Changes",
    "ClockWatch",
    "Estimates",
    "FlagAlarms",
    "Gatherer",
    "LimitAlarms",
    "MarkFinder",
    "PointStatus",
    "Slice",
    "Standing",
    "accept",
    "apply_correction",
    "broken_limits",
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
    "trouble",
]

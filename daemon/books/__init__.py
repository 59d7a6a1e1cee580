"""The books: totals at any time, closing hours and days, and corrections that a person asks for.

A closed period never changes otherwise, since the store places no sample in closed time.
"""

from .account import Account
from .closing import close_again, close_books
from .corrections import apply_correction, plan_correction
from .marker import Marker
from .status import PointStatus, empty_status, event_status, read_status

__all__ = [
    "Account",
    "Marker",
    "PointStatus",
    "apply_correction",
    "close_again",
    "close_books",
    "empty_status",
    "event_status",
    "plan_correction",
    "read_status",
]

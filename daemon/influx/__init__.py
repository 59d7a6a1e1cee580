"""The uplink: turns what the store holds into line protocol, looks at what the bucket holds, sends, and retries."""

from collections.abc import Iterator

from ..alarm_kinds import INFLUX
from ..outputs import Finding, Wiring
from ..site import InfluxSettings, Site
from .client import Influx
from .connection import Connection, Unavailable
from .delivery import deliver
from .forwarder import Forwarder
from .guard import Conflict
from .guard.checking import check_bucket
from .line_protocol import PERIOD_MEASUREMENT, period_line, sample_lines, tag_set
from .querying import Row, Unreadable, rows_between
from .resend import Resending
from .settling import Keeping, Renaming, Replacing, Settlement, Unsettled, find_unsettled
from .sum_fields import ADDITIVE, figures_in, totals_in

__all__ = [
    "ADDITIVE",
    "PERIOD_MEASUREMENT",
    "Conflict",
    "Connection",
    "Influx",
    "Keeping",
    "Renaming",
    "Replacing",
    "Resending",
    "Row",
    "Settlement",
    "Unavailable",
    "Unreadable",
    "Unsettled",
    "deliver",
    "figures_in",
    "find_unsettled",
    "period_line",
    "rows_between",
    "sample_lines",
    "tag_set",
    "totals_in",
]

"""Writing the store's contents to InfluxDB and reading them back, for the daemon and for commands alike.

The store is the truth, and the bucket catches up with it. The `Outbox` derives the samples that are still to go, as a
`Batch` of line protocol. A `Delivery` takes lines through the `InfluxClient`, until each is accepted or rejected.
Closed hours and days first pass the `OverwriteGuard`, which holds back any that would overwrite another store's, until
a person chooses a `Settlement`. The `Resender` sends for commands; the daemon's threads are in `daemon/outputs/influx`.
"""

from .client import MAX_LINES, Influx, Refusal
from .connection import Connection, Unavailable
from .delivery import Delivery, deliver
from .guard import Conflict, Guard, NotYet, read_holdings
from .guard.conflicts import is_same_number
from .line_protocol import PERIOD_MEASUREMENT, health_line, period_line, probe_line, sample_lines, tag_set
from .outbox import Outbox, Parcel, newest_lines
from .periods import hold_back, named, period_lines, sort_out, with_gaps
from .queries import Row, Unreadable, rows, rows_between
from .resend import Resending
from .settlements import Keeping, Renaming, Replacing, Settlement, Unsettled, find_unsettled
from .sum_fields import ADDITIVE, figures_in, totals_in

__all__ = [
    "ADDITIVE",
    "MAX_LINES",
    "PERIOD_MEASUREMENT",
    "Conflict",
    "Connection",
    "Delivery",
    "Guard",
    "Influx",
    "Keeping",
    "NotYet",
    "Outbox",
    "Parcel",
    "Refusal",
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
    "health_line",
    "hold_back",
    "is_same_number",
    "named",
    "newest_lines",
    "period_line",
    "period_lines",
    "probe_line",
    "read_holdings",
    "rows",
    "rows_between",
    "sample_lines",
    "sort_out",
    "tag_set",
    "totals_in",
    "with_gaps",
]

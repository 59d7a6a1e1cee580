"""Writing the store's contents to InfluxDB and reading them back, for the daemon and for commands alike.

The store is the truth, and the bucket catches up with it. The `Outbox` derives the samples that are still to go, as a
`Batch` of line protocol. A `Delivery` takes lines through the `InfluxClient`, until each is accepted or rejected.
Before closed hours and days go out, the `OverwriteGuard` reads what the bucket has for their time. `periods.py` holds
back any that would overwrite another store's, until a person chooses a `Settlement`. The `Resender` sends for commands;
the daemon's threads are in `daemon/outputs/influx`.
"""

from .client import MAX_BATCH_LINES, InfluxClient, WriteRejection
from .connection import InfluxConnection, InfluxUnavailable
from .delivery import Delivery, deliver_lines
from .guard import READ_BACK_WAITS_S, GuardNotReady, OverwriteGuard, PeriodConflict, assumed_end_ms, read_remote_periods
from .guard.conflicts import is_same_number
from .line_protocol import PERIOD_MEASUREMENT, health_line, period_line, probe_line, sample_lines, tag_set
from .outbox import Batch, Outbox, newest_sample_lines
from .periods import (
    extend_over_gaps,
    forget_rejections,
    hold_back_periods,
    period_lines,
    rejections_after_read_back,
    split_off_conflicts,
    with_site_names,
)
from .queries import QueryFailed, QueryRow, query_rows, query_rows_between
from .resend import Resender
from .server import OLD_FIGURES_MAY_STAY, InfluxServer, identify_server, identify_server_quickly
from .settlements import (
    KeepSettlement,
    RenameSettlement,
    ReplaceSettlement,
    Settlement,
    UnsettledPeriods,
    find_unsettled,
)
from .statements import quote
from .sum_fields import ADDITIVE_FIELD_PATTERN, SUM_GROUPS, figures_from_fields, totals_from_fields

__all__ = [
    "ADDITIVE_FIELD_PATTERN",
    "MAX_BATCH_LINES",
    "OLD_FIGURES_MAY_STAY",
    "PERIOD_MEASUREMENT",
    "READ_BACK_WAITS_S",
    "SUM_GROUPS",
    "Batch",
    "Delivery",
    "GuardNotReady",
    "InfluxClient",
    "InfluxConnection",
    "InfluxServer",
    "InfluxUnavailable",
    "KeepSettlement",
    "Outbox",
    "OverwriteGuard",
    "PeriodConflict",
    "QueryFailed",
    "QueryRow",
    "RenameSettlement",
    "ReplaceSettlement",
    "Resender",
    "Settlement",
    "UnsettledPeriods",
    "WriteRejection",
    "assumed_end_ms",
    "deliver_lines",
    "extend_over_gaps",
    "figures_from_fields",
    "find_unsettled",
    "forget_rejections",
    "health_line",
    "hold_back_periods",
    "identify_server",
    "identify_server_quickly",
    "is_same_number",
    "newest_sample_lines",
    "period_line",
    "period_lines",
    "probe_line",
    "query_rows",
    "query_rows_between",
    "quote",
    "read_remote_periods",
    "rejections_after_read_back",
    "sample_lines",
    "split_off_conflicts",
    "tag_set",
    "totals_from_fields",
    "with_site_names",
]

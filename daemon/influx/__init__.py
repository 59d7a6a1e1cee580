"""The uplink: turns what the store holds into line protocol, looks at what the bucket holds, sends, and retries.

Importing it loads influxdb-client, so the daemon does that only for a site with `[influx]`.
"""

from .client import Influx
from .connection import Unavailable
from .delivery import deliver
from .forwarder import Forwarder
from .guard import Conflict, check_bucket
from .line_protocol import period_line, sample_lines, tag_set
from .resend import Resending
from .settling import Unsettled, find_unsettled, keep_theirs, periods_to_rename, replace_theirs, send_renamed

__all__ = [
    "Conflict",
    "Forwarder",
    "Influx",
    "Resending",
    "Unavailable",
    "Unsettled",
    "check_bucket",
    "deliver",
    "find_unsettled",
    "keep_theirs",
    "period_line",
    "periods_to_rename",
    "replace_theirs",
    "sample_lines",
    "send_renamed",
    "tag_set",
]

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
from .settling import Keeping, Renaming, Replacing, Settlement, Unsettled, find_unsettled

__all__ = [
    "Conflict",
    "Forwarder",
    "Influx",
    "Keeping",
    "Renaming",
    "Replacing",
    "Resending",
    "Settlement",
    "Unavailable",
    "Unsettled",
    "check_bucket",
    "deliver",
    "find_unsettled",
    "period_line",
    "sample_lines",
    "tag_set",
]

"""The uplink: turns what the store holds into line protocol, sends it to InfluxDB, and retries.

Importing it loads influxdb-client, so the daemon does that only for a site with `[influx]`.
"""

from .client import Influx
from .connection import Unavailable
from .delivery import deliver
from .forwarder import Forwarder
from .line_protocol import health_line, period_line, sample_lines, tag_set
from .resend import Resending

__all__ = [
    "Forwarder",
    "Influx",
    "Resending",
    "Unavailable",
    "deliver",
    "health_line",
    "period_line",
    "sample_lines",
    "tag_set",
]

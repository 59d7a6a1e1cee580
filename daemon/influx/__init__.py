"""The uplink: turns what the store holds into line protocol, looks at what the bucket holds, sends, and retries."""

from collections.abc import Iterator

from ..alarms import INFLUX
from ..outputs import Finding, Wiring
from ..site import InfluxSettings, Site
from .client import Influx
from .connection import Connection, Unavailable
from .delivery import deliver
from .forwarder import Forwarder
from .guard import Conflict, check_bucket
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
    "Forwarder",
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
    "check",
    "check_bucket",
    "deliver",
    "figures_in",
    "find_unsettled",
    "make",
    "period_line",
    "rows_between",
    "sample_lines",
    "tag_set",
    "totals_in",
]


def make(settings: InfluxSettings, wiring: Wiring) -> Forwarder:
    return Forwarder(wiring.connections, Influx(settings), wiring.alarms, wiring.snapshot)


def check(settings: InfluxSettings, site: Site, sends_test: bool) -> Iterator[Finding]:
    return (Finding(level, INFLUX.name, text) for level, text in check_bucket(site, settings))

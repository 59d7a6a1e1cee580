"""The uplink: turns what the store holds into line protocol, looks at what the bucket holds, sends, and retries."""

from collections.abc import Iterator

from ..alarms import INFLUX
from ..outputs import Finding, Wiring
from ..site import InfluxSettings, Site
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
    "check",
    "check_bucket",
    "deliver",
    "find_unsettled",
    "make",
    "period_line",
    "sample_lines",
    "tag_set",
]


def make(settings: InfluxSettings, wiring: Wiring) -> Forwarder:
    return Forwarder(wiring.connections, Influx(settings), wiring.alarms, wiring.snapshot)


def check(settings: InfluxSettings, site: Site, sends_test: bool) -> Iterator[Finding]:
    return (Finding(level, INFLUX.name, text) for level, text in check_bucket(site, settings))

"""The InfluxDB output."""

from collections.abc import Iterator

from ..alarm_kinds import INFLUX
from ..outputs import Finding, Wiring
from ..site import InfluxSettings, Site
from .client import Influx
from .forwarder import Forwarder
from .guard.checking import check_bucket


def make(settings: InfluxSettings, wiring: Wiring) -> Forwarder:
    return Forwarder(wiring.connections, Influx(settings), wiring.alarms, wiring.snapshot)


def check(settings: InfluxSettings, site: Site, sends_test: bool) -> Iterator[Finding]:
    return (Finding(level, INFLUX.name, text) for level, text in check_bucket(site, settings))

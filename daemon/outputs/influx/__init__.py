"""The InfluxDB output."""

from collections.abc import Iterator

from ....config import InfluxSettings, Site
from ....config.alarm_kinds import INFLUX
from ....storage.influx import Influx
from .. import Finding, Wiring
from .bucket_check import check_bucket
from .forwarder import Forwarder


def make(settings: InfluxSettings, wiring: Wiring) -> Forwarder:
    return Forwarder(wiring.connections, Influx(settings), wiring.alarms, wiring.snapshot)


def check(settings: InfluxSettings, site: Site, sends_test: bool) -> Iterator[Finding]:
    return (Finding(level, INFLUX.name, text) for level, text in check_bucket(site, settings))

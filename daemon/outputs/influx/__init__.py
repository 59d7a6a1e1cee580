"""The InfluxDB output, which copies what the store holds to a bucket.

The store is the buffer, so an outage of any length loses nothing. The `Forwarder` sends samples, and its
`PeriodSender` sends closed hours and days. Each runs in a `RetryWorker`, a thread that tries until the work is done.
A `BucketMonitor` looks for twins, which are other boxes that write under our names. The client, the line protocol and
the guard are in `storage/influx`, since commands use them too.
"""

from collections.abc import Iterator

from ....config import InfluxSettings, Site
from ....config.alarm_kinds import INFLUX
from ....storage.influx import InfluxClient
from .. import Finding, OutputContext
from .bucket_check import check_bucket
from .forwarder import Forwarder


def make(settings: InfluxSettings, context: OutputContext) -> Forwarder:
    """Create the output, without starting it."""
    return Forwarder(context.connections, InfluxClient(settings), context.alarms, context.snapshot)


def check(settings: InfluxSettings, site: Site, sends_test: bool) -> Iterator[Finding]:
    """Try a write and some queries, for `heatclamp check`."""
    return (Finding(level, INFLUX.name, text) for level, text in check_bucket(site, settings))

"""The status page, its JSON API and the metrics for Prometheus. All are read-only.

The `WebServer` has the routes. `views` builds the latest values from a snapshot of the daemon, and a `HistoryView` a
point's past from the store. A `ResponseCache` limits what clients can cost.
"""

from collections.abc import Iterator

from ....config import Site, WebSettings
from ....config.alarm_kinds import STATUS_PAGE
from .. import Finding, OutputContext
from .server import MAX_CONNECTIONS, WebServer

__all__ = ["MAX_CONNECTIONS", "WebServer", "check", "make"]


def make(settings: WebSettings, context: OutputContext) -> WebServer:
    """Create the output, without starting it."""
    return WebServer(settings, context.snapshot, context.alarms)


def check(settings: WebSettings, site: Site, sends_test: bool) -> Iterator[Finding]:
    """Warn in `heatclamp check` if the address needs a token, and none is to be seen."""
    if settings.why_not_ready():
        text = "the daemon needs web.token for this address, and this user has none"
        yield Finding("warning", STATUS_PAGE.name, text)

"""The status page and its API, served from a snapshot of the daemon."""

from collections.abc import Iterator

from ....config import Site, WebSettings
from ....config.alarm_kinds import STATUS_PAGE
from .. import Finding, Wiring
from .server import MAX_CONNECTIONS, WebServer

__all__ = ["MAX_CONNECTIONS", "WebServer", "check", "make"]


def make(settings: WebSettings, wiring: Wiring) -> WebServer:
    return WebServer(settings, wiring.snapshot, wiring.alarms)


def check(settings: WebSettings, site: Site, sends_test: bool) -> Iterator[Finding]:
    if settings.why_not_ready():
        yield Finding(
            "warning", STATUS_PAGE.name, "the daemon needs web.token for this address, and this user has none"
        )

"""Alarms that reach a person, by a web request or by mail, and a heartbeat for an outside watcher."""

from collections.abc import Iterator

from ....config import NotifySettings, Site
from .. import Finding, Wiring
from .notifier import Notifier, send_test

__all__ = ["check", "make"]


def make(settings: NotifySettings, wiring: Wiring) -> Notifier:
    return Notifier(settings, wiring.snapshot, wiring.alarms)


def check(settings: NotifySettings, site: Site, sends_test: bool) -> Iterator[Finding]:
    destinations = settings.destinations()
    if not destinations:
        text = "has no destination that this user can see; give url, heartbeat_url or a table notify.mail"
        yield Finding("failure" if sends_test else "warning", "notify", text)
    problems = send_test(settings, site) if sends_test else {}
    for kind, where in destinations.items():
        if kind in problems:
            yield Finding("failure", kind.name, problems[kind])
        else:
            yield Finding(
                "ok", kind.name, f"{where}; {'it has taken a test' if sends_test else 'not tried; add --send-test'}"
            )

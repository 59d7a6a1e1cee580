"""Notices, which bring alarms to a person by a web hook or by mail, and a heartbeat for an outside watcher.

The `Notifier` watches the alarms. Its `ChangeCollector` decides which changes are reported and when, so that a burst
becomes one `Notice` and a flapping alarm floods nobody. Each recipient has a `NoticeQueue`, which keeps the notices
until they are delivered. `messages` words them, and `transports` sends them.
"""

from collections.abc import Iterator

from ....config import NotifySettings, Site
from .. import Finding, OutputContext
from .notifier import Notifier, send_test

__all__ = ["check", "make"]


def make(settings: NotifySettings, context: OutputContext) -> Notifier:
    """Create the output, without starting it."""
    return Notifier(settings, context.snapshot, context.alarms)


def check(settings: NotifySettings, site: Site, sends_test: bool) -> Iterator[Finding]:
    """List the destinations for `heatclamp check`. With `sends_test`, send a test to each."""
    destinations = settings.destinations()
    if not destinations:
        text = "has no destination that this user can see; give url, heartbeat_url or a table notify.mail"
        yield Finding("failure" if sends_test else "warning", "notify", text)
    problems = send_test(settings, site) if sends_test else {}
    for kind, destination in destinations.items():
        if kind in problems:
            yield Finding("failure", kind.name, problems[kind])
        else:
            outcome = "it has taken a test" if sends_test else "not tried; add --send-test"
            yield Finding("ok", kind.name, f"{destination}; {outcome}")

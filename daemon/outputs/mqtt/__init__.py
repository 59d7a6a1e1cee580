"""The MQTT output, which publishes each point's latest state, its last closed hour and day, and the alarms.

The `MqttPublisher` is a thread that keeps a `BrokerConnection`, and `messages` says what goes to which topic. The
broker retains the messages, and nothing queues while it is away. A `TwinDetector` notices another box under our name.
"""

from collections.abc import Iterator
from contextlib import closing

from ....common.errors import Failure
from ....config import MqttSettings, Site, is_running
from ....config.alarm_kinds import MQTT, MQTT_TWIN
from .. import Finding, Wiring
from . import messages
from .connection import TURN_S, Connection
from .publisher import Publisher

__all__ = ["check", "make"]


def make(settings: MqttSettings, context: Wiring) -> Publisher:
    """Create the output, without starting it."""
    return Publisher(settings, context.snapshot, context.alarms)


def check(settings: MqttSettings, site: Site, sends_test: bool) -> Iterator[Finding]:
    """Connect and publish one message, for `heatclamp check`.

    A client id of its own leaves a running daemon connected, and the broker does not retain the message.
    """
    statuses: list[str] = []
    try:
        with closing(Connection(settings, f"{messages.identifier(site.general.name)}_check", None)) as broker:
            broker.listen(messages.topic(settings, site, "status"), statuses.append)
            broker.publish(messages.topic(settings, site, "check"), "", retain=False)
            broker.await_answers()
            broker.turn(TURN_S)
            broker.leave()
    except Failure as error:
        yield Finding("failure", MQTT.name, f"{settings.url} {error}")
        return
    if broker.refusal:
        yield Finding("failure", MQTT.name, f"{settings.url} {broker.refusal}")
    else:
        yield Finding("ok", MQTT.name, f"{settings.destinations()[MQTT]}; the broker lets us in")
    if "online" in statuses and not is_running(site.state_dir):
        cause = f"another box is online as {messages.topic(settings, site)}"
        yield Finding("warning", MQTT.name, f"{cause}. {MQTT_TWIN.remedy}")

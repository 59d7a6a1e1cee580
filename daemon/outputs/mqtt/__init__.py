"""The MQTT output, which publishes each point's latest state, its last closed hour and day, and the alarms.

The `MqttPublisher` is a thread that keeps a `BrokerConnection`, and `messages` says what goes to which topic. The
broker retains the messages, and nothing queues while it is away. A `TwinDetector` notices another box under our name.
The `Counters` give Home Assistant totals that never fall.
"""

from collections.abc import Iterator
from contextlib import closing

from ....common.errors import Failure
from ....config import MqttSettings, Site, is_daemon_running
from ....config.alarm_kinds import MQTT, MQTT_TWIN
from .. import Finding, OutputContext
from . import messages
from .connection import LOOP_DURATION_S, BrokerConnection
from .publisher import MqttPublisher

__all__ = ["check", "make"]


def make(settings: MqttSettings, context: OutputContext) -> MqttPublisher:
    """Create the output, without starting it."""
    return MqttPublisher(settings, context.snapshot, context.alarms)


def check(settings: MqttSettings, site: Site, sends_test: bool) -> Iterator[Finding]:
    """Connect and publish one message, for `heatclamp check`.

    A client id of its own leaves a running daemon connected, and the broker does not retain the message.
    """
    statuses: list[str] = []
    try:
        with closing(BrokerConnection(settings, f"{messages.identifier(site.general.name)}_check", None)) as broker:
            broker.subscribe(messages.topic(settings, site, "status"), statuses.append)
            broker.publish(messages.topic(settings, site, "check"), "", retain=False)
            broker.wait_for_acks()
            broker.run_loop(LOOP_DURATION_S)
            broker.disconnect()
    except Failure as error:
        yield Finding("failure", MQTT.name, f"{settings.url} {error}")
        return
    if broker.refusal:
        yield Finding("failure", MQTT.name, f"{settings.url} {broker.refusal}")
    else:
        yield Finding("ok", MQTT.name, f"{settings.destinations()[MQTT]}; the broker lets us in")
    if "online" in statuses and not is_daemon_running(site.state_dir):
        cause = f"another box is online as {messages.topic(settings, site)}"
        yield Finding("warning", MQTT.name, f"{cause}. {MQTT_TWIN.remedy}")

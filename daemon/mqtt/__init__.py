"""The latest state of each point, for an MQTT broker."""

from collections.abc import Iterator

from ..alarms import MQTT
from ..outputs import Finding, Wiring
from ..site import MqttSettings, Site
from .publisher import Publisher, try_broker

__all__ = ["check", "make"]


def make(settings: MqttSettings, wiring: Wiring) -> Publisher:
    return Publisher(settings, wiring.snapshot, wiring.alarms)


def check(settings: MqttSettings, site: Site, sends_test: bool) -> Iterator[Finding]:
    if problem := try_broker(settings, site):
        yield Finding("failure", MQTT.name, problem)
    else:
        yield Finding("ok", MQTT.name, f"{settings.destinations()[MQTT]}; the broker lets us in")

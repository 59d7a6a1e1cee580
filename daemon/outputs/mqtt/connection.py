"""One connection to an MQTT broker. It tries MQTT 5 first, since only then does a broker say what it refuses."""

import ssl
import time
from collections.abc import Callable
from typing import Any
from urllib.parse import urlsplit

from paho.mqtt.client import MQTT_ERR_SUCCESS, Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.reasoncodes import ReasonCode

from ....common.errors import Failure
from ....common.log import log
from ....config import MqttSettings

LOOP_DURATION_S = 0.2  # the usual time for one run of the network loop
_KEEPALIVE_S = 20
_ACK_TIMEOUT_S = 10.0
_ACL_REMEDY = "let mqtt.username write to them in the broker's ACL"


class _OlderBroker(Failure):
    """The broker did not accept this version of MQTT, and may speak 3.1.1."""


class BrokerConnection:
    """A connection to the broker. It has no thread, so the caller must keep calling `run_loop`."""

    def __init__(self, settings: MqttSettings, client_id: str, will_topic: str | None) -> None:
        """Connect, or raise Failure. If the connection is lost, the broker publishes "offline" to `will_topic`."""
        self._unacked_topics: dict[int, str] = {}  # by the message's id
        self.refused_topics: dict[str, str] = {}  # by topic, the broker's reason
        try:
            self._client = _connect(settings, client_id, will_topic, MQTTProtocolVersion.MQTTv5)
        except _OlderBroker:
            self._client = _connect(settings, client_id, will_topic, MQTTProtocolVersion.MQTTv311)
        self._client.on_publish = self._on_publish

    def publish(self, topic: str, text: str, needs_ack: bool = True, retain: bool = True) -> None:
        """Publish a message. With `needs_ack` it goes with QoS 1, so that the broker must acknowledge it."""
        log.debug("MQTT: publishing %s", topic)
        message = self._client.publish(topic, text, int(needs_ack), retain)
        if needs_ack:
            self._unacked_topics[message.mid] = topic

    def _on_publish(self, _client: Client, _data: Any, message_id: int, reason: ReasonCode, _properties: Any) -> None:
        if (topic := self._unacked_topics.pop(message_id, None)) is None:
            return
        if reason.is_failure:
            self.refused_topics[topic] = str(reason)
        else:
            self.refused_topics.pop(topic, None)

    @property
    def refusal(self) -> Failure | None:
        """Cause and remedy, if the broker has refused the last acknowledged message to any topic."""
        if not self.refused_topics:
            return None
        topic, reason = next(iter(self.refused_topics.items()))
        others = f" and {len(self.refused_topics) - 1} more topics" if len(self.refused_topics) > 1 else ""
        return Failure(f"refuses our messages to {topic}{others} ({reason})", _ACL_REMEDY)

    @property
    def is_acknowledged(self) -> bool:
        """Whether the broker has acknowledged every message that needs it."""
        return not self._unacked_topics

    @property
    def is_backed_up(self) -> bool:
        """Whether earlier messages are still waiting to be written to the socket."""
        return self._client.want_write()

    def subscribe(self, topic: str, on_text: Callable[[str], None]) -> None:
        """Subscribe to a topic, and pass the start of each of its messages to `on_text`."""

        def on_message(_client: Client, _data: Any, message: MQTTMessage) -> None:
            on_text(message.payload[:200].decode("ascii", "replace"))

        self._client.message_callback_add(topic, on_message)
        self._client.subscribe(topic)

    def fetch_retained(self, topic_filter: str, on_message: Callable[[str, bytes], None]) -> None:
        """Pass the topic and the payload of each retained message that matches to `on_message`, as the loop runs.

        A broker works in order, so they have come once it has acknowledged a message that is published after this.
        """

        def on_retained(_client: Client, _data: Any, message: MQTTMessage) -> None:
            if message.retain:
                on_message(message.topic, bytes(message.payload))

        self._client.message_callback_add(topic_filter, on_retained)
        self._client.subscribe(topic_filter)

    def unsubscribe(self, topic_filter: str) -> None:
        """End a subscription."""
        self._client.unsubscribe(topic_filter)
        self._client.message_callback_remove(topic_filter)

    def run_loop(self, duration_s: float) -> None:
        """Send and receive for this long. Raises Failure if the connection is lost."""
        until_s = time.monotonic() + duration_s
        while (left_s := until_s - time.monotonic()) > 0:
            if self._client.loop(left_s) != MQTT_ERR_SUCCESS:
                raise Failure(
                    "has dropped the connection, or has stopped answering",
                    "check the broker, and that no other client has our client_id",
                )

    def wait_for_acks(self) -> None:
        """Run the loop until every message is acknowledged, or the time for that is up."""
        until_s = time.monotonic() + _ACK_TIMEOUT_S
        while self._unacked_topics and time.monotonic() < until_s:
            self.run_loop(0.01)

    def disconnect(self) -> None:
        """Disconnect cleanly, so that the broker does not publish the last will."""
        self._client.disconnect()

    def close(self) -> None:
        """Close the socket."""
        _close_socket(self._client)


def _connect(settings: MqttSettings, client_id: str, will_topic: str | None, version: MQTTProtocolVersion) -> Client:
    """Return a client that the broker has accepted, or raise Failure."""
    client = Client(CallbackAPIVersion.VERSION2, client_id, protocol=version, reconnect_on_failure=False)
    url = urlsplit(settings.url)
    replies: list[ReasonCode] = []
    client.on_connect = lambda _client, _data, _flags, reason, _properties: replies.append(reason)
    if settings.username:
        client.username_pw_set(settings.username, settings.password.get_secret_value() or None)
    if will_topic:
        client.will_set(will_topic, "offline", 1, retain=True)
    try:
        if url.scheme == "mqtts":
            context = ssl.create_default_context(cafile=settings.ca_file)
            if settings.cert_file:
                context.load_cert_chain(settings.cert_file, password="")
            client.tls_set_context(context)
        client.connect(url.hostname or "", url.port or (8883 if url.scheme == "mqtts" else 1883), _KEEPALIVE_S)
        until_s = time.monotonic() + _ACK_TIMEOUT_S
        while not replies and time.monotonic() < until_s and client.loop(LOOP_DURATION_S) == MQTT_ERR_SUCCESS:
            pass
    except ssl.SSLError as error:
        raise Failure(
            f"TLS fails ({getattr(error, 'verify_message', None) or error.reason})", "check the url and mqtt.ca_file"
        ) from None
    except (OSError, ValueError) as error:
        raise Failure(
            f"cannot be reached ({getattr(error, 'strerror', None) or error})",
            "check the url, and that the broker runs",
        ) from None
    if replies and not replies[0].is_failure:
        return client
    _close_socket(client)
    if replies:
        error_class = _OlderBroker if replies[0] == "Unsupported protocol version" else Failure
        raise error_class(f"refuses us ({replies[0]})", "check mqtt.username and the password")
    error_class = _OlderBroker if time.monotonic() < until_s else Failure  # some older brokers just hang up
    raise error_class("does not answer as a broker", "check the port, and whether it needs mqtts://")


def _close_socket(client: Client) -> None:
    if socket := client.socket():
        socket.close()

"""One connection to the broker, in MQTT 5 where it speaks that. Only then does it say when it refuses a message."""

import ssl
import time
from collections.abc import Callable
from typing import Any
from urllib.parse import urlsplit

from paho.mqtt.client import MQTT_ERR_SUCCESS, Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.reasoncodes import ReasonCode

from ....common.errors import Failure
from ....config import MqttSettings

_KEEPALIVE_S, _ANSWER_S, TURN_S = 20, 10.0, 0.2
_RIGHTS = "let mqtt.username write to them in the broker's ACL"


class _OlderBroker(Failure):
    """It may speak MQTT 3.1.1."""


class Connection:
    def __init__(self, settings: MqttSettings, client_id: str, will_topic: str | None) -> None:
        """Raises Failure."""
        self._awaited: dict[int, str] = {}  # by the message's id, its topic
        self.refused: dict[str, str] = {}  # by topic, the broker's reason
        try:
            self._client = _connected(settings, client_id, will_topic, MQTTProtocolVersion.MQTTv5)
        except _OlderBroker:
            self._client = _connected(settings, client_id, will_topic, MQTTProtocolVersion.MQTTv311)
        self._client.on_publish = self._answered

    def publish(self, topic: str, text: str, is_sure: bool = True, retain: bool = True) -> None:
        """The broker answers one that must surely arrive."""
        sent = self._client.publish(topic, text, int(is_sure), retain)
        if is_sure:
            self._awaited[sent.mid] = topic

    def _answered(self, _client: Client, _data: Any, id_: int, reason: ReasonCode, _properties: Any) -> None:
        if (topic := self._awaited.pop(id_, None)) is None:
            return
        if reason.is_failure:
            self.refused[topic] = str(reason)
        else:
            self.refused.pop(topic, None)

    @property
    def refusal(self) -> Failure | None:
        if not self.refused:
            return None
        topic, reason = next(iter(self.refused.items()))
        others = f" and {len(self.refused) - 1} more topics" if len(self.refused) > 1 else ""
        return Failure(f"refuses our messages to {topic}{others} ({reason})", _RIGHTS)

    @property
    def is_answered(self) -> bool:
        return not self._awaited

    @property
    def is_backed_up(self) -> bool:
        return self._client.want_write()

    def listen(self, topic: str, hear: Callable[[str], None]) -> None:
        def on_message(_client: Client, _data: Any, message: MQTTMessage) -> None:
            hear(message.payload[:200].decode("ascii", "replace"))

        self._client.message_callback_add(topic, on_message)
        self._client.subscribe(topic)

    def turn(self, for_s: float) -> None:
        until_s = time.monotonic() + for_s
        while (left_s := until_s - time.monotonic()) > 0:
            if self._client.loop(left_s) != MQTT_ERR_SUCCESS:
                raise Failure(
                    "has dropped the connection, or has stopped answering",
                    "check the broker, and that no other client has our client_id",
                )

    def await_answers(self) -> None:
        until_s = time.monotonic() + _ANSWER_S
        while self._awaited and time.monotonic() < until_s:
            self.turn(0.01)

    def leave(self) -> None:
        """Without the last will."""
        self._client.disconnect()

    def close(self) -> None:
        _close(self._client)


def _connected(settings: MqttSettings, client_id: str, will_topic: str | None, version: MQTTProtocolVersion) -> Client:
    client = Client(CallbackAPIVersion.VERSION2, client_id, protocol=version, reconnect_on_failure=False)
    url, answers = urlsplit(settings.url), list[ReasonCode]()
    client.on_connect = lambda _client, _data, _flags, reason, _properties: answers.append(reason)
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
        until_s = time.monotonic() + _ANSWER_S
        while not answers and time.monotonic() < until_s and client.loop(TURN_S) == MQTT_ERR_SUCCESS:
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
    if answers and not answers[0].is_failure:
        return client
    _close(client)
    if answers:
        kind = _OlderBroker if answers[0] == "Unsupported protocol version" else Failure
        raise kind(f"refuses us ({answers[0]})", "check mqtt.username and the password")
    kind = _OlderBroker if time.monotonic() < until_s else Failure  # some just hang up
    raise kind("does not answer as a broker", "check the port, and whether it needs mqtts://")


def _close(client: Client) -> None:
    if own := client.socket():
        own.close()

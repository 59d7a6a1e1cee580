"""One thread keeps the connection and publishes. Nothing queues while the broker is away: it then gets the latest."""

import contextlib
import json
import sqlite3
import ssl
import threading
import time
from urllib.parse import urlsplit

from paho.mqtt.client import MQTT_ERR_SUCCESS, Client
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from ..alarms import MQTT, Alarms, log
from ..errors import Failure, InputError
from ..site import MqttSettings, Site
from ..snapshot import Snapshot, TakeSnapshot
from ..store import Store
from . import messages

TOPICS_FILE = "mqtt-topics.json"  # what the broker retains of ours
_KEEPALIVE_S, _ANSWER_S, _TURN_S = 20, 10.0, 0.2
_FIRST_WAIT_S, _LONGEST_WAIT_S = 0.5, 30.0


def _connected(settings: MqttSettings, client_id: str, will_topic: str | None) -> Client:
    client, url, answers = Client(CallbackAPIVersion.VERSION2, client_id), urlsplit(settings.url), list[ReasonCode]()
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
        while not answers and time.monotonic() < until_s and client.loop(_TURN_S) == MQTT_ERR_SUCCESS:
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
        raise Failure(f"refuses us ({answers[0]})", "check mqtt.username and the password")
    raise Failure("does not answer as a broker", "check the port, and whether it needs mqtts://")


def _close(client: Client) -> None:
    if own := client.socket():
        own.close()


def try_broker(settings: MqttSettings, site: Site) -> str | None:
    """Why it does not let us in. It publishes nothing, and its own name leaves a running daemon connected."""
    try:
        client = _connected(settings, f"{messages.identifier(site.general.name)}_check", None)
    except Failure as error:
        return f"{settings.url} {error}"
    client.disconnect()
    return None


class Publisher:
    def __init__(self, settings: MqttSettings, snapshot: TakeSnapshot, alarms: Alarms) -> None:
        self._settings, self._snapshot, self._alarms = settings, snapshot, alarms
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="mqtt", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self, grace_s: float) -> None:
        self._stopping.set()
        self._thread.join(grace_s)

    def _run(self) -> None:
        wait_s, site = _FIRST_WAIT_S, self._snapshot().site
        status = messages.topic(self._settings, site, "status")
        while not self._stopping.is_set():
            began_s = time.monotonic()
            try:
                client = _connected(
                    self._settings, self._settings.client_id or messages.identifier(site.general.name), status
                )
                try:
                    self._publish(client, status)
                finally:
                    _close(client)
            except Exception as error:  # whatever it is, the thread must live to try again
                if not isinstance(error, Failure) and MQTT.key() not in self._alarms.active():
                    log.exception("publishing to MQTT failed")
                if not self._stopping.is_set():
                    failure = error if isinstance(error, Failure) else Failure(str(error))
                    self._alarms.sound(MQTT, f"{self._settings.url} {failure.cause}", failure.remedy)
                wait_s = (
                    _FIRST_WAIT_S if time.monotonic() - began_s > _LONGEST_WAIT_S else min(2 * wait_s, _LONGEST_WAIT_S)
                )
                self._stopping.wait(wait_s)

    def _publish(self, client: Client, status: str) -> None:
        """Until the stop. A broker that has come back may have forgotten all, so each connection begins anew."""
        sent: dict[str, str] = {}
        due_s, seen_site, seen_books, self._own = 0.0, None, None, set[str]()
        if not self._stopping.is_set():
            self._alarms.clear(MQTT)
            client.publish(status, "online", 1, retain=True)
        while not self._stopping.is_set():
            snapshot = self._snapshot()
            lasting = dict([messages.alarms(self._settings, snapshot)])
            if snapshot.latest and (snapshot.site is not seen_site or snapshot.books_stamp != seen_books):
                lasting |= self._of_the_books(snapshot)
                seen_site, seen_books = snapshot.site, snapshot.books_stamp
            for topic, text in lasting.items():
                if sent.get(topic) != text:
                    sent[topic] = text
                    client.publish(topic, text, 1, retain=True)
            if time.monotonic() >= due_s and snapshot.latest and not client.want_write():
                due_s = time.monotonic() + self._settings.interval_s
                for topic, text in messages.states(self._settings, snapshot):
                    client.publish(topic, text, 0, retain=True)
            self._turn(client, min(_TURN_S, self._settings.interval_s))
        last = client.publish(status, "offline", 1, retain=True)
        while not last.is_published():
            self._turn(client, 0.01)
        if self._own:  # only now has the broker surely emptied the others
            self._note_topics(self._own)
        client.disconnect()

    def _of_the_books(self, snapshot: Snapshot) -> dict[str, str]:
        """Closed periods and discovery. An empty message takes away what is no longer published, as after a rename."""
        site, found = snapshot.site, dict(messages.discovery(self._settings, snapshot.site))
        own = {
            *found,
            *(
                messages.topic(self._settings, site, name, end)
                for name in site.points
                for end in ("state", "hour", "day")
            ),
        }
        with (
            contextlib.suppress(InputError, sqlite3.Error),
            Store.read(site.state_dir) as store,
        ):  # its own alarm says why
            found |= messages.periods(self._settings, site, store)
        own |= {messages.topic(self._settings, site, end) for end in ("status", "alarms")}
        self._own, before = own, set[str]()
        with contextlib.suppress(OSError, ValueError, TypeError, KeyError):
            before = set(json.loads((site.state_dir / TOPICS_FILE).read_text("utf-8"))[self._settings.url])
        if own - before:
            self._note_topics(own | before)
        return found | dict.fromkeys(before - own, "")

    def _note_topics(self, topics: set[str]) -> None:
        with contextlib.suppress(OSError):
            path = self._snapshot().site.state_dir / TOPICS_FILE
            path.write_text(json.dumps({self._settings.url: sorted(topics)}), "utf-8")

    def _turn(self, client: Client, for_s: float) -> None:
        until_s = time.monotonic() + for_s
        while (left_s := until_s - time.monotonic()) > 0:
            if client.loop(left_s) != MQTT_ERR_SUCCESS:
                raise Failure(
                    "has dropped the connection, or has stopped answering",
                    "check the broker, and that no other client has our client_id",
                )

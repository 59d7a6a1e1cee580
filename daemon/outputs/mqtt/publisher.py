"""The thread that keeps the connection to the broker and publishes.

Nothing queues while the broker is away. When it is back, it gets the latest values.
"""

import contextlib
import json
import sqlite3
import threading
import time

from ....common.alarms import Alarms
from ....common.backoff import backoff_s
from ....common.errors import Failure, InputError
from ....common.files import atomic_write_text
from ....common.log import log, log_causes
from ....config import MqttSettings, Site
from ....config.alarm_kinds import MQTT, MQTT_TWIN
from ....storage.store import read_store
from ...snapshot import DaemonSnapshot, TakeSnapshot
from . import messages
from .connection import LOOP_DURATION_S, BrokerConnection
from .counters import Counters
from .twins import TwinDetector

TOPICS_FILE = "mqtt-topics.json"  # the topics that the broker retains of ours
_FIRST_WAIT_S, _MAX_WAIT_S = 0.5, 30.0
_RECALL_TIMEOUT_S = 5.0  # for the broker to hand back the states that it retains
_ACK_INTERVAL_S = 30.0  # this often the states need an acknowledgement, which shows that the broker takes them


class MqttPublisher:
    """The daemon's output to MQTT. It reconnects after any failure."""

    def __init__(self, settings: MqttSettings, snapshot: TakeSnapshot, alarms: Alarms) -> None:
        self._settings, self._snapshot, self._alarms = settings, snapshot, alarms
        self._twin_detector = TwinDetector()
        self._counters = Counters(snapshot().site.state_dir)
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="mqtt", daemon=True)

    def start(self) -> None:
        """Start the thread."""
        self._thread.start()

    def stop(self, grace_s: float) -> None:
        """Ask the thread to publish "offline" and end, and wait up to `grace_s` for that."""
        self._stopping.set()
        self._thread.join(grace_s)

    def _run(self) -> None:
        attempts = 1  # since a connection last held for a while
        site = self._snapshot().site
        status_topic = messages.topic(self._settings, site, "status")
        while not self._stopping.is_set():
            began_s = time.monotonic()
            try:
                client_id = self._settings.client_id or messages.identifier(site.general.name)
                with contextlib.closing(BrokerConnection(self._settings, client_id, status_topic)) as broker:
                    self._publish_until_stopped(broker, site)
            except Exception as error:  # whatever it is, the thread must live to try again
                log_causes(error)
                if not isinstance(error, Failure) and MQTT.key() not in self._alarms.active():
                    log.exception("publishing to MQTT failed")
                if not self._stopping.is_set():
                    self._update_alarm(error if isinstance(error, Failure) else Failure(str(error)))
                has_lasted = time.monotonic() - began_s > _MAX_WAIT_S
                attempts = 1 if has_lasted else attempts + 1
                self._stopping.wait(backoff_s(attempts, _FIRST_WAIT_S, _MAX_WAIT_S))
        self._counters.save()

    def _update_alarm(self, failure: Failure | None) -> None:
        if failure:
            self._alarms.raise_alarm(MQTT, f"{self._settings.url} {failure.cause}", failure.remedy)
        else:
            self._alarms.clear(MQTT)

    def _publish_until_stopped(self, broker: BrokerConnection, site: Site) -> None:
        """Publish the states at their interval, and everything else when it changes.

        A broker that has come back may have forgotten all, so each connection begins anew.
        """
        status_topic = messages.topic(self._settings, site, "status")
        box_topic = messages.topic(self._settings, site, "box")
        sent: dict[str, str] = {}  # by topic, the last text of those that go out only when they change
        pending = {status_topic: "online"}
        self._recall_counters(broker, site)
        states_due_s = ack_due_s = 0.0
        seen_site = seen_stamp = None
        self._current_topics = set[str]()
        broker.subscribe(box_topic, lambda text: self._on_signature(text, site))
        while not self._stopping.is_set():
            snapshot, now_s = self._snapshot(), time.monotonic()
            if signature := self._twin_detector.take_due_signature(now_s, is_new_connection=not sent):
                broker.publish(box_topic, signature, needs_ack=False)
            if not self._twin_detector.has_twin(now_s):
                self._alarms.clear(MQTT_TWIN)

            pending.update([messages.alarms_message(self._settings, snapshot)])
            if snapshot.latest and (snapshot.site is not seen_site or snapshot.accounting_stamp != seen_stamp):
                pending |= self._period_and_discovery_messages(snapshot)
                seen_site, seen_stamp = snapshot.site, snapshot.accounting_stamp
            for topic, text in pending.items():
                if sent.get(topic) != text:
                    sent[topic] = text
                    broker.publish(topic, text)
            pending = {}

            if now_s >= states_due_s and snapshot.latest and not broker.is_backed_up:
                states_due_s = now_s + self._settings.interval_s
                wants_ack = now_s >= ack_due_s and broker.is_acknowledged
                if wants_ack:
                    ack_due_s = now_s + _ACK_INTERVAL_S
                    # What the broker has refused is tried again, in case its rights have changed.
                    pending = {topic: sent.pop(topic) for topic in broker.refused_topics if topic in sent}
                for topic, text in messages.state_messages(self._settings, snapshot, self._counters):
                    broker.publish(topic, text, needs_ack=wants_ack)
                self._counters.save_if_due(now_s)
            broker.run_loop(min(LOOP_DURATION_S, self._settings.interval_s))
            if broker.is_acknowledged:
                self._update_alarm(broker.refusal)
        self._counters.save()  # before the wait for the broker, which may outlast the time to stop
        broker.publish(status_topic, "offline")
        broker.wait_for_acks()
        if self._current_topics and broker.is_acknowledged:  # only now has the broker surely deleted the others
            self._save_topics(self._current_topics)
        broker.disconnect()

    def _recall_counters(self, broker: BrokerConnection, site: Site) -> None:
        """Read the counters from the states that the broker retains, before new states replace those."""
        states_filter = f"{messages.topic(self._settings, site)}/+/state"
        broker.fetch_retained(states_filter, self._counters.recall)
        broker.publish(messages.topic(self._settings, site, "status"), "online")  # for its acknowledgement
        until_s = time.monotonic() + _RECALL_TIMEOUT_S
        while not (broker.is_acknowledged or self._stopping.is_set()) and time.monotonic() < until_s:
            broker.run_loop(0.01)
        broker.unsubscribe(states_filter)

    def _on_signature(self, text: str, site: Site) -> None:
        self._twin_detector.receive(text, time.monotonic())
        if self._twin_detector.has_twin(time.monotonic()):
            site_topic = messages.topic(self._settings, site)
            self._alarms.raise_alarm(MQTT_TWIN, f"another box is publishing to {site_topic} on {self._settings.url}")

    def _period_and_discovery_messages(self, snapshot: DaemonSnapshot) -> dict[str, str]:
        """Return, by topic, the messages for closed periods and for Home Assistant's discovery.

        A topic that is no longer in use, as after a rename, gets an empty message, which deletes the retained one.
        """
        site = snapshot.site
        resets = dict.fromkeys(site.points, snapshot.started_ms is not None)
        for name, published in messages.follow_totals(self._settings, snapshot, self._counters).items():
            resets[name] = published.last_reset is not None
        points_with_reset = {name for name, has_reset in resets.items() if has_reset}
        texts = dict(messages.discovery_messages(self._settings, site, points_with_reset))
        topics = set(texts)
        for name in site.points:
            topics |= {messages.topic(self._settings, site, name, leaf) for leaf in ("state", "hour", "day")}
        # If the store cannot be read, its own alarm says why.
        with contextlib.suppress(InputError, sqlite3.Error), read_store(site.state_dir) as store:
            texts |= messages.period_messages(self._settings, site, store)
        topics |= {messages.topic(self._settings, site, leaf) for leaf in ("status", "alarms", "box")}
        self._current_topics = topics
        saved_topics = set[str]()
        with contextlib.suppress(OSError, ValueError, TypeError, KeyError):
            saved_topics = set(json.loads((site.state_dir / TOPICS_FILE).read_text("utf-8"))[self._settings.url])
        if topics - saved_topics:
            self._save_topics(topics | saved_topics)
        return texts | dict.fromkeys(saved_topics - topics, "")

    def _save_topics(self, topics: set[str]) -> None:
        with contextlib.suppress(OSError):
            path = self._snapshot().site.state_dir / TOPICS_FILE
            atomic_write_text(path, json.dumps({self._settings.url: sorted(topics)}))

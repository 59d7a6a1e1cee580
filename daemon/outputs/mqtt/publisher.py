"""One thread keeps the connection and publishes. Nothing queues while the broker is away: it then gets the latest."""

import contextlib
import json
import sqlite3
import threading
import time

from ....common.alarms import Alarms
from ....common.errors import Failure, InputError
from ....common.log import log
from ....config import MqttSettings, Site
from ....config.alarm_kinds import MQTT, MQTT_TWIN
from ....storage.store import read_store
from ...snapshot import Snapshot, TakeSnapshot
from . import messages
from .connection import TURN_S, Connection
from .twins import Signature

TOPICS_FILE = "mqtt-topics.json"  # what the broker retains of ours
_FIRST_WAIT_S, _LONGEST_WAIT_S = 0.5, 30.0
_PROVE_EVERY_S = 30.0  # a state is then sent so that the broker must answer


class Publisher:
    def __init__(self, settings: MqttSettings, snapshot: TakeSnapshot, alarms: Alarms) -> None:
        self._settings, self._snapshot, self._alarms = settings, snapshot, alarms
        self._signature = Signature()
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
                client_id = self._settings.client_id or messages.identifier(site.general.name)
                with contextlib.closing(Connection(self._settings, client_id, status)) as broker:
                    self._publish(broker, site)
            except Exception as error:  # whatever it is, the thread must live to try again
                if not isinstance(error, Failure) and MQTT.key() not in self._alarms.active():
                    log.exception("publishing to MQTT failed")
                if not self._stopping.is_set():
                    self._tell(error if isinstance(error, Failure) else Failure(str(error)))
                wait_s = (
                    _FIRST_WAIT_S if time.monotonic() - began_s > _LONGEST_WAIT_S else min(2 * wait_s, _LONGEST_WAIT_S)
                )
                self._stopping.wait(wait_s)

    def _tell(self, failure: Failure | None) -> None:
        if failure:
            self._alarms.sound(MQTT, f"{self._settings.url} {failure.cause}", failure.remedy)
        else:
            self._alarms.clear(MQTT)

    def _publish(self, broker: Connection, site: Site) -> None:
        """Until the stop. A broker that has come back may have forgotten all, so each connection begins anew."""
        status, box = (messages.topic(self._settings, site, end) for end in ("status", "box"))
        sent: dict[str, str] = {}
        lasting = {status: "online"}
        due_s = prove_s = 0.0
        seen_site, seen_books, self._own = None, None, set[str]()
        broker.listen(box, lambda text: self._hear(text, site))
        while not self._stopping.is_set():
            snapshot, now_s = self._snapshot(), time.monotonic()
            if text := self._signature.due(now_s, is_new_connection=not sent):
                broker.publish(box, text, is_sure=False)
            if not self._signature.has_twin(now_s):
                self._alarms.clear(MQTT_TWIN)
            lasting.update([messages.alarms(self._settings, snapshot)])
            if snapshot.latest and (snapshot.site is not seen_site or snapshot.books_stamp != seen_books):
                lasting |= self._of_the_books(snapshot)
                seen_site, seen_books = snapshot.site, snapshot.books_stamp
            for topic, text in lasting.items():
                if sent.get(topic) != text:
                    sent[topic] = text
                    broker.publish(topic, text)
            lasting = {}
            if now_s >= due_s and snapshot.latest and not broker.is_backed_up:
                due_s = now_s + self._settings.interval_s
                if is_proof := now_s >= prove_s and broker.is_answered:
                    prove_s = now_s + _PROVE_EVERY_S
                    lasting = {topic: sent.pop(topic) for topic in broker.refused if topic in sent}
                for topic, text in messages.states(self._settings, snapshot):
                    broker.publish(topic, text, is_sure=is_proof)
            broker.turn(min(TURN_S, self._settings.interval_s))
            if broker.is_answered:
                self._tell(broker.refusal)
        broker.publish(status, "offline")
        broker.await_answers()
        if self._own and broker.is_answered:  # only now has the broker surely emptied the others
            self._note_topics(self._own)
        broker.leave()

    def _hear(self, text: str, site: Site) -> None:
        self._signature.hear(text, time.monotonic())
        if self._signature.has_twin(time.monotonic()):
            topics = messages.topic(self._settings, site)
            self._alarms.sound(MQTT_TWIN, f"another box is publishing to {topics} on {self._settings.url}")

    def _of_the_books(self, snapshot: Snapshot) -> dict[str, str]:
        """Closed periods and discovery. An empty message takes away what is no longer published, as after a rename."""
        site = snapshot.site
        found = dict(messages.discovery(self._settings, site, has_reset=snapshot.started_ms is not None))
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
            read_store(site.state_dir) as store,
        ):  # its own alarm says why
            found |= messages.periods(self._settings, site, store)
        own |= {messages.topic(self._settings, site, end) for end in ("status", "alarms", "box")}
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

"""Watches the alarms, and keeps each notice until it is delivered. Every destination has a thread of its own."""

import contextlib
import json
import threading
import time
import zlib
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

from ....common.alarms import Alarms, Kind
from ....common.errors import Failure
from ....common.files import replace_text
from ....common.log import log
from ....config import NotifySettings, Site
from ....config.alarm_kinds import HEARTBEAT, NOTIFY_MAIL, NOTIFY_URL, STORE
from ...snapshot import Snapshot, TakeSnapshot
from . import messages as wording
from . import transports as sending
from .collector import Change, Gathering
from .messages import Notice
from .notice_queue import Queue
from .transports import Failures, Undelivered

NOTICES_FILE = "notices.json"  # not in the store, so that the store's own failure can be told
_LOOK_EVERY_S = 0.25


class _Way(NamedTuple):
    send: Callable[[NotifySettings, Site, Notice, Sequence[str]], Failures]
    recipients: Sequence[str]


def _ways(settings: NotifySettings) -> dict[Kind, _Way]:
    """By each one's alarm."""
    ways = {NOTIFY_URL: _Way(sending.post, [""])} if settings.url else {}
    return ways | {NOTIFY_MAIL: _Way(sending.mail, settings.mail.to)} if settings.mail else ways


def _tried(send: Callable[[], Failures | None], recipients: Sequence[str] = ("",)) -> Failures:
    try:
        return send() or {}
    except Undelivered as error:
        return dict.fromkeys(recipients, error)
    except Exception as error:  # whatever it is, the thread must live; but an unknown message may hold a secret
        return dict.fromkeys(recipients, Undelivered(f"sending fails ({type(error).__name__})", "check [notify]"))


def _as_one(failures: Iterable[Undelivered]) -> Failure | None:
    causes = {one.cause: one.remedy for one in failures}
    return Failure(", and ".join(causes), next(iter(causes.values()))) if causes else None


def send_test(settings: NotifySettings, site: Site) -> dict[Kind, str]:
    """For each destination that has failed, why."""
    trial = wording.notice([wording.trial(int(1000 * time.time()))])
    tries = {kind: partial(way.send, settings, site, trial, way.recipients) for kind, way in _ways(settings).items()}
    found = {kind: _tried(send) for kind, send in tries.items()}
    if settings.heartbeat_url:
        found[HEARTBEAT] = _tried(partial(sending.beat, settings))
    return {kind: str(_as_one(failures.values())) for kind, failures in found.items() if failures}


class Notifier:
    def __init__(self, settings: NotifySettings, snapshot: TakeSnapshot, alarms: Alarms) -> None:
        self._settings, self._snapshot, self._alarms = settings, snapshot, alarms
        self._path = (now := snapshot()).site.state_dir / NOTICES_FILE
        self._lock, self._stopping = threading.Lock(), threading.Event()
        self._is_unsaved = self._is_abandoned = False
        told, waiting = self._read()
        self._queues: dict[Kind, dict[str, Queue]] = {}
        for kind, way in _ways(settings).items():
            for_all = waiting.get(kind.key(), [])  # as release 0.2 kept them
            self._queues[kind] = {one: Queue(waiting.get(_key(kind, one), for_all)[:]) for one in way.recipients}
        longest_s = max(map(now.site.old_after_s, now.site.points))
        self._gathering = Gathering(settings.gather_s, told, time.monotonic(), time.monotonic() + longest_s)
        self._gathering.begin_with(now.alarms, now.stories)
        self._watcher = threading.Thread(target=self._watch, name="notices", daemon=True)

    def start(self) -> None:
        self._watcher.start()
        for kind, way in _ways(self._settings).items():
            threading.Thread(target=self._deliver, args=(kind, way), name=kind.name, daemon=True).start()
        if self._settings.heartbeat_url:
            threading.Thread(target=self._beat, name="heartbeat", daemon=True).start()

    def stop(self, grace_s: float) -> None:
        """What has not gone out waits in the file."""
        self._stopping.set()
        self._watcher.join(max(grace_s, 1))
        self._is_abandoned = True

    def _watch(self) -> None:
        is_last = False
        while not is_last:
            is_last, now = self._stopping.wait(_LOOK_EVERY_S), self._snapshot()
            stories = {key: one for key, one in now.stories.items() if one.alarm.kind.name not in self._settings.ignore}
            with self._lock:
                changes = self._gathering.due(time.monotonic(), now.alarms, stories, at_once=is_last)
                for kind, queues in self._queues.items():
                    _enqueue(kind, list(queues.values()), changes, now)
                if changes or self._is_unsaved:
                    self._save()

    def _deliver(self, kind: Kind, way: _Way) -> None:
        """Recipients for whom the same notice is due get it together."""
        queues = self._queues[kind]
        while not self._stopping.wait(_LOOK_EVERY_S):
            with self._lock:
                due = {one: notice for one, queue in queues.items() if (notice := queue.due(time.monotonic()))}
            for notice in {json.dumps(one): one for one in due.values()}.values():
                recipients = [one for one, own in due.items() if own == notice]
                send = partial(way.send, self._settings, self._snapshot().site, notice, recipients)
                self._note(queues, notice, recipients, _tried(send, recipients))
            if due:
                self._tell(kind, [queue.failure for queue in queues.values() if queue.failure])

    def _note(self, queues: dict[str, Queue], notice: Notice, recipients: list[str], failures: Failures) -> None:
        with self._lock:
            for one in recipients:
                if one in failures:
                    queues[one].failed(notice, failures[one], time.monotonic())
                else:
                    queues[one].delivered(notice)
            if len(failures) < len(recipients):
                self._save()

    def _beat(self) -> None:
        """Not while samples cannot be stored: a box that meters nothing is as good as dead."""
        wait_s = 0.0
        while not self._stopping.wait(wait_s):
            wait_s = self._settings.heartbeat_s
            if STORE.key() not in self._snapshot().alarms:
                failures = list(_tried(partial(sending.beat, self._settings)).values())
                self._tell(HEARTBEAT, failures)
                if failures:
                    wait_s = max(min(wait_s, 30), failures[0].retry_after_s)

    def _tell(self, kind: Kind, failures: list[Undelivered]) -> None:
        if (failure := _as_one(failures)) is None:
            self._alarms.clear(kind)
        elif not self._stopping.is_set():
            self._alarms.sound(kind, failure.cause, failure.remedy)

    def _read(self) -> tuple[dict[str, str], dict[str, list[Notice]]]:
        try:
            kept = json.loads(self._path.read_text("utf-8"))
            if kept["crc"] == zlib.crc32(json.dumps(kept["notices"]).encode()):
                return kept["notices"]["told"], kept["notices"]["waiting"]
        except FileNotFoundError:
            return {}, {}
        except (OSError, ValueError, KeyError, TypeError):
            pass
        log.warning("%s cannot be read, so notices that were not yet delivered are lost", self._path)
        return {}, {}

    def _save(self) -> None:
        """If the disk fails, notices go out from memory all the same."""
        if self._is_abandoned:
            return
        waiting = {_key(kind, one): own.notices for kind, all_ in self._queues.items() for one, own in all_.items()}
        notices = {"told": self._gathering.told_active, "waiting": waiting}
        self._is_unsaved = True
        with contextlib.suppress(OSError):
            crc = zlib.crc32(json.dumps(notices).encode())
            replace_text(self._path, json.dumps({"crc": crc, "notices": notices}))
            self._is_unsaved = False


def _enqueue(kind: Kind, queues: list[Queue], changes: list[Change], now: Snapshot) -> None:
    """That mail fails is news only to a recipient whom it reaches while it does not reach another."""
    reached = [one for one in queues if not one.failure] if any(one.failure for one in queues) else []
    others = [one for one in queues if one.failure or not reached]
    of_others = [one for one in changes if one.key != kind.key()]
    shares = [(queues, changes)] if of_others == changes else [(reached, changes), (others, of_others)]
    for some, news in shares:
        if news:
            notice = wording.notice([wording.entry(one, now.site, _time_ms(one, now)) for one in news])
            for queue in some:
                queue.add(notice)


def _key(kind: Kind, recipient: str) -> str:
    return f"{kind.key()} {recipient}".strip()


def _time_ms(change: Change, now: Snapshot) -> int:
    return now.now_ms - int(1000 * (time.monotonic() - change.story.changed_s))

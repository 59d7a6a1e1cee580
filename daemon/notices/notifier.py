"""Watches the alarms, and keeps each notice until it is delivered. Every destination has a thread of its own."""

import contextlib
import json
import os
import threading
import time
import zlib
from collections.abc import Callable
from functools import partial

from ..alarms import HEARTBEAT, NOTIFY_MAIL, NOTIFY_URL, STORE, Alarms, Kind, log
from ..errors import Failure
from ..site import NotifySettings, Site
from ..snapshot import TakeSnapshot
from . import sending, wording
from .gathering import Gathering
from .wording import Notice

NOTICES_FILE = "notices.json"  # not in the store, so that the store's own failure can be told
_LOOK_EVERY_S = 0.25
_FIRST_WAIT_S, _LONGEST_WAIT_S = 1.0, 300.0
_MOST_WAITING = 4  # more become one digest, so that a receiver that comes back is not flooded

Send = Callable[[NotifySettings, Site, Notice], None]


def _ways(settings: NotifySettings) -> dict[Kind, Send]:
    """By each one's alarm."""
    ways: dict[Kind, Send] = {NOTIFY_URL: sending.post, NOTIFY_MAIL: sending.mail}
    return {kind: send for kind, send in ways.items() if kind in settings.destinations()}


def send_test(settings: NotifySettings, site: Site) -> dict[Kind, str]:
    """For each destination that has failed, why."""
    trial = wording.notice([wording.trial(int(1000 * time.time()))])
    tries = {kind: partial(send, settings, site, trial) for kind, send in _ways(settings).items()}
    if settings.heartbeat_url:
        tries[HEARTBEAT] = partial(sending.beat, settings)
    problems = {}
    for kind, send in tries.items():
        try:
            send()
        except Failure as error:
            problems[kind] = str(error)
    return problems


class Notifier:
    def __init__(self, settings: NotifySettings, snapshot: TakeSnapshot, alarms: Alarms) -> None:
        self._settings, self._snapshot, self._alarms = settings, snapshot, alarms
        self._path = (now := snapshot()).site.state_dir / NOTICES_FILE
        self._lock, self._stopping = threading.Lock(), threading.Event()
        self._is_unsaved = self._is_abandoned = False
        told, waiting = self._read()
        self._waiting = {kind.key(): waiting.get(kind.key(), []) for kind in _ways(settings)}
        longest_s = max(map(now.site.old_after_s, now.site.points))
        self._gathering = Gathering(settings.gather_s, told, time.monotonic(), time.monotonic() + longest_s)
        self._gathering.begin_with(now.alarms, now.stories)
        self._watcher = threading.Thread(target=self._watch, name="notices", daemon=True)

    def start(self) -> None:
        self._watcher.start()
        for kind, send in _ways(self._settings).items():
            threading.Thread(target=self._deliver, args=(kind, send), name=kind.name, daemon=True).start()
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
                for key, waiting in self._waiting.items():
                    # That it was down itself is no news to a destination.
                    ages_ms = (
                        (one, int(1000 * (time.monotonic() - one.story.changed_s))) for one in changes if one.key != key
                    )
                    if entries := [wording.entry(one, now.site, now.now_ms - age_ms) for one, age_ms in ages_ms]:
                        waiting.append(wording.notice(entries))
                    if len(waiting) > _MOST_WAITING:  # the first may be under way
                        entries = [one for own in waiting[1:] for one in own["entries"]]
                        waiting[1:] = [wording.notice(entries, sum(own["count"] for own in waiting[1:]))]
                if changes or self._is_unsaved:
                    self._save()

    def _deliver(self, kind: Kind, send: Send) -> None:
        wait_s, waiting = _FIRST_WAIT_S, self._waiting[kind.key()]
        while not self._stopping.wait(_LOOK_EVERY_S):
            if not waiting:
                continue
            if self._tried(kind, partial(send, self._settings, self._snapshot().site, waiting[0])):
                with self._lock:
                    del waiting[0]
                    self._save()
                wait_s = _FIRST_WAIT_S
            else:
                self._stopping.wait(wait_s)
                wait_s = min(2 * wait_s, _LONGEST_WAIT_S)

    def _beat(self) -> None:
        """Not while samples cannot be stored: a box that meters nothing is as good as dead."""
        wait_s = 0.0
        while not self._stopping.wait(wait_s):
            is_out = STORE.key() in self._snapshot().alarms or self._tried(
                HEARTBEAT, partial(sending.beat, self._settings)
            )
            wait_s = self._settings.heartbeat_s if is_out else min(self._settings.heartbeat_s, 30)

    def _tried(self, kind: Kind, send: Callable[[], None]) -> bool:
        try:
            send()
        except Exception as error:  # whatever it is, the thread must live; but an unknown message may hold a secret
            if not isinstance(error, Failure):
                error = Failure(f"sending fails ({type(error).__name__})", "check [notify]")
            if not self._stopping.is_set():
                self._alarms.sound(kind, error.cause, error.remedy)
            return False
        self._alarms.clear(kind)
        return True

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
        notices, self._is_unsaved = {"told": self._gathering.told_active, "waiting": self._waiting}, True
        with contextlib.suppress(OSError):
            with (draft := self._path.with_suffix(".new")).open("w", encoding="utf-8") as file:
                json.dump({"crc": zlib.crc32(json.dumps(notices).encode()), "notices": notices}, file)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path)
            self._is_unsaved = False

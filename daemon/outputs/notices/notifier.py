"""The notifier, which watches the alarms and keeps each notice until it is delivered.

Every destination has a thread of its own, so that one that hangs holds up no other.
"""

import contextlib
import json
import threading
import time
import zlib
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

from ....common.alarms import AlarmKind, Alarms
from ....common.errors import Failure
from ....common.files import atomic_write_text
from ....common.log import log
from ....config import NotifySettings, Site
from ....config.alarm_kinds import HEARTBEAT, NOTIFY_MAIL, NOTIFY_URL, STORE
from ...snapshot import DaemonSnapshot, TakeSnapshot
from . import messages, transports
from .collector import AlarmChange, ChangeCollector
from .messages import Notice
from .notice_queue import NoticeQueue
from .transports import DeliveryFailure, FailuresByRecipient

NOTICES_FILE = "notices.json"  # not in the store, so that the store's own failure can be reported
_POLL_INTERVAL_S = 0.25
_RETRY_HEARTBEAT_S = 30


class _Destination(NamedTuple):
    """A way to deliver notices: the function that sends one, and to whom."""

    send: Callable[[NotifySettings, Site, Notice, Sequence[str]], FailuresByRecipient]
    recipients: Sequence[str]


def _destinations(settings: NotifySettings) -> dict[AlarmKind, _Destination]:
    """Return where notices go, by the alarm that is raised when that fails."""
    destinations = {}
    if settings.url:
        destinations[NOTIFY_URL] = _Destination(transports.post_notice, [""])
    if settings.mail:
        destinations[NOTIFY_MAIL] = _Destination(transports.mail_notice, settings.mail.to)
    return destinations


def _try_sending(
    send: Callable[[], FailuresByRecipient | None], recipients: Sequence[str] = ("",)
) -> FailuresByRecipient:
    """Call `send`, and return its failures. Any exception counts as a failure for every recipient."""
    try:
        return send() or {}
    except DeliveryFailure as error:
        return dict.fromkeys(recipients, error)
    except Exception as error:  # whatever it is, the thread must live; but an unknown message may hold a secret
        return dict.fromkeys(recipients, DeliveryFailure(f"sending fails ({type(error).__name__})", "check [notify]"))


def _merge_failures(failures: Iterable[DeliveryFailure]) -> Failure | None:
    """Return one failure with all the causes and the first remedy, or None if there are none."""
    remedies = {failure.cause: failure.remedy for failure in failures}
    return Failure(", and ".join(remedies), next(iter(remedies.values()))) if remedies else None


def send_test(settings: NotifySettings, site: Site) -> dict[AlarmKind, str]:
    """Send a test to every destination, and return the reason for each one that has failed."""
    notice = messages.make_notice([messages.make_test_entry(int(1000 * time.time()))])
    outcomes = {}
    for kind, destination in _destinations(settings).items():
        outcomes[kind] = _try_sending(partial(destination.send, settings, site, notice, destination.recipients))
    if settings.heartbeat_url:
        outcomes[HEARTBEAT] = _try_sending(partial(transports.send_heartbeat, settings))
    return {kind: str(_merge_failures(failures.values())) for kind, failures in outcomes.items() if failures}


class Notifier:
    """The daemon's output for notices and the heartbeat. What is undelivered survives a restart in `NOTICES_FILE`."""

    def __init__(self, settings: NotifySettings, snapshot: TakeSnapshot, alarms: Alarms) -> None:
        self._settings, self._snapshot, self._alarms = settings, snapshot, alarms
        initial = snapshot()
        self._path = initial.site.state_dir / NOTICES_FILE
        self._lock = threading.Lock()
        self._stopping = threading.Event()
        self._is_unsaved = self._is_abandoned = False
        reported, waiting = self._load()
        self._queues: dict[AlarmKind, dict[str, NoticeQueue]] = {}  # by destination and recipient
        for kind, destination in _destinations(settings).items():
            for_all = waiting.get(kind.key(), [])  # release 0.2 kept one queue for all recipients
            self._queues[kind] = {
                recipient: NoticeQueue(waiting.get(_queue_key(kind, recipient), for_all)[:])
                for recipient in destination.recipients
            }
        warm_up_s = max(map(initial.site.stale_after_s, initial.site.points))
        self._collector = ChangeCollector(settings.gather_s, reported, time.monotonic(), time.monotonic() + warm_up_s)
        self._collector.set_baseline(initial.alarms, initial.alarm_histories)
        self._watcher = threading.Thread(target=self._watch_alarms, name="notices", daemon=True)

    def start(self) -> None:
        """Start the threads: one for the alarms, one for each destination, and one for the heartbeat."""
        self._watcher.start()
        for kind, destination in _destinations(self._settings).items():
            threading.Thread(target=self._deliver, args=(kind, destination), name=kind.name, daemon=True).start()
        if self._settings.heartbeat_url:
            threading.Thread(target=self._send_heartbeats, name="heartbeat", daemon=True).start()

    def stop(self, grace_s: float) -> None:
        """Stop the threads. What has not gone out waits in the file."""
        self._stopping.set()
        self._watcher.join(max(grace_s, 1))
        self._is_abandoned = True

    def _watch_alarms(self) -> None:
        """Queue a notice whenever changes are due. At the stop, all that are still being gathered are due."""
        is_last = False
        while not is_last:
            is_last = self._stopping.wait(_POLL_INTERVAL_S)
            snapshot = self._snapshot()
            ignored = self._settings.ignore
            histories = {
                key: history
                for key, history in snapshot.alarm_histories.items()
                if history.alarm.kind.name not in ignored
            }
            with self._lock:
                changes = self._collector.take_due(time.monotonic(), snapshot.alarms, histories, at_once=is_last)
                for kind, queues in self._queues.items():
                    _enqueue(kind, list(queues.values()), changes, snapshot)
                if changes or self._is_unsaved:
                    self._save()

    def _deliver(self, kind: AlarmKind, destination: _Destination) -> None:
        """Send one destination's notices until the stop. Recipients for whom the same one is due get it together."""
        queues = self._queues[kind]
        while not self._stopping.wait(_POLL_INTERVAL_S):
            due: dict[str, Notice] = {}
            with self._lock:
                for recipient, queue in queues.items():
                    if notice := queue.next_due(time.monotonic()):
                        due[recipient] = notice
            distinct = {json.dumps(notice): notice for notice in due.values()}
            for notice in distinct.values():
                recipients = [recipient for recipient in due if due[recipient] == notice]
                send = partial(destination.send, self._settings, self._snapshot().site, notice, recipients)
                self._record_outcome(queues, notice, recipients, _try_sending(send, recipients))
            if due:
                self._update_alarm(kind, [queue.failure for queue in queues.values() if queue.failure])

    def _record_outcome(
        self, queues: dict[str, NoticeQueue], notice: Notice, recipients: list[str], failures: FailuresByRecipient
    ) -> None:
        with self._lock:
            for recipient in recipients:
                if recipient in failures:
                    queues[recipient].record_failure(notice, failures[recipient], time.monotonic())
                else:
                    queues[recipient].record_delivery(notice)
            if len(failures) < len(recipients):
                self._save()

    def _send_heartbeats(self) -> None:
        """Send heartbeats, but none while samples cannot be stored: a box that meters nothing is as good as dead."""
        wait_s = 0.0
        while not self._stopping.wait(wait_s):
            wait_s = self._settings.heartbeat_s
            if STORE.key() not in self._snapshot().alarms:
                failures = list(_try_sending(partial(transports.send_heartbeat, self._settings)).values())
                self._update_alarm(HEARTBEAT, failures)
                if failures:
                    wait_s = max(min(wait_s, _RETRY_HEARTBEAT_S), failures[0].retry_after_s)

    def _update_alarm(self, kind: AlarmKind, failures: list[DeliveryFailure]) -> None:
        if (failure := _merge_failures(failures)) is None:
            self._alarms.clear(kind)
        elif not self._stopping.is_set():
            self._alarms.raise_alarm(kind, failure.cause, failure.remedy)

    def _load(self) -> tuple[dict[str, str], dict[str, list[Notice]]]:
        """Read from the file the alarms that were reported as active, and each queue's notices."""
        try:
            saved = json.loads(self._path.read_text("utf-8"))
            if saved["crc"] == zlib.crc32(json.dumps(saved["notices"]).encode()):
                return saved["notices"]["told"], saved["notices"]["waiting"]
        except FileNotFoundError:
            return {}, {}
        except (OSError, ValueError, KeyError, TypeError):
            pass
        log.warning("%s cannot be read, so notices that were not yet delivered are lost", self._path)
        return {}, {}

    def _save(self) -> None:
        """Write the file. If the disk fails, notices go out from memory all the same."""
        if self._is_abandoned:
            return
        waiting = {
            _queue_key(kind, recipient): queue.notices
            for kind, queues in self._queues.items()
            for recipient, queue in queues.items()
        }
        notices = {"told": self._collector.reported_active, "waiting": waiting}
        self._is_unsaved = True
        with contextlib.suppress(OSError):
            crc = zlib.crc32(json.dumps(notices).encode())
            atomic_write_text(self._path, json.dumps({"crc": crc, "notices": notices}))
            self._is_unsaved = False


def _enqueue(kind: AlarmKind, queues: list[NoticeQueue], changes: list[AlarmChange], snapshot: DaemonSnapshot) -> None:
    """Add a notice of these changes to the queues of one destination.

    The destination's own alarm, such as that mail fails, goes only to recipients who are reached while another is not.
    """
    other_changes = [change for change in changes if change.key != kind.key()]
    if other_changes == changes:
        groups = [(queues, changes)]
    elif any(queue.failure for queue in queues):
        reached = [queue for queue in queues if not queue.failure]
        failing = [queue for queue in queues if queue.failure]
        groups = [(reached, changes), (failing, other_changes)]
    else:
        groups = [(queues, other_changes)]
    for group, group_changes in groups:
        if group_changes:
            entries = [
                messages.make_entry(change, snapshot.site, _time_ms(change, snapshot)) for change in group_changes
            ]
            notice = messages.make_notice(entries)
            for queue in group:
                queue.add(notice)


def _queue_key(kind: AlarmKind, recipient: str) -> str:
    return f"{kind.key()} {recipient}".strip()


def _time_ms(change: AlarmChange, snapshot: DaemonSnapshot) -> int:
    """Return the time of a change on the wall clock. An alarm's history has it on the monotonic clock."""
    return snapshot.now_ms - int(1000 * (time.monotonic() - change.history.changed_s))

"""The alarms that are active, and their history. `config.alarm_kinds` lists the kinds.

Whatever sees a fault raises its alarm each time it sees it, and clears it each time it does not. `Alarms` turns that
into one line of the log when the alarm begins, and one when it ends.
"""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from .log import log


@dataclass(frozen=True)
class AlarmKind:
    """The definition of one kind of alarm. The log, the page, notices, `notify.ignore` and the manual all use it."""

    name: str
    meaning: str
    remedy: str  # unless the alarm knows a better one
    subject_type: Literal["site", "bus", "device", "point"] = "site"  # what an alarm's subject is
    level: int = logging.ERROR
    hold_s: float = 600  # an alarm that flaps logs one begin and one end in this time; with 0, all
    title: str = ""  # of its row on the status page, if it belongs to an output
    is_ended_by_success: bool = False  # an output's next success clears it, so it may outlast a restart

    def key(self, subject: str = "") -> str:
        """Return the public name of this alarm for a subject, as in `device clamp`, `point dryer: spike` or `clock`."""
        if self.subject_type == "site":
            return self.name
        if self.name == self.subject_type:
            return f"{self.subject_type} {subject}"
        return f"{self.subject_type} {subject}: {self.name}"


class Alarm(NamedTuple):
    """One fault of one subject, with its cause and its remedy."""

    kind: AlarmKind
    subject: str  # the bus, device or point; empty for the site
    cause: str
    remedy: str
    message: str  # the whole text, as the log and the page show it


class AlarmHistory(NamedTuple):
    """What has happened to the alarm with one key since the daemon started."""

    alarm: Alarm  # as it was last raised
    raise_count: int  # how often it has gone from cleared to active
    changed_s: float  # when it last began or ended, on the monotonic clock


class Alarms:
    """The set of active alarms. Any thread may raise, clear and read them."""

    def __init__(self, now_s: Callable[[], float] = time.monotonic) -> None:
        self._now_s = now_s
        self._lock = threading.Lock()  # the loop, the recorder and the forwarder all report here
        self._active: dict[str, Alarm] = {}
        self._history: dict[str, AlarmHistory] = {}
        self._logged: set[str] = set()  # the active keys whose beginning is in the log
        self._logged_at_s: dict[str, float] = {}

    def raise_alarm(self, kind: AlarmKind, cause: str, remedy: str = "", subject: str = "", message: str = "") -> None:
        """Raise an alarm, or update its text. Call whenever the fault is seen.

        The remedy defaults to that of the kind, and the message to the cause followed by the remedy.
        """
        remedy = remedy or kind.remedy
        if not message:
            separator = "; " if remedy[0].islower() else ". "
            message = f"{cause}{separator}{remedy}"
        key = kind.key(subject)
        alarm = Alarm(kind, subject, cause, remedy[0].upper() + remedy[1:], message)
        with self._lock:
            now_s = self._now_s()
            history = self._history.get(key)
            if history and key in self._active:
                self._history[key] = history._replace(alarm=alarm)
            else:
                self._history[key] = AlarmHistory(alarm, history.raise_count + 1 if history else 1, now_s)
            self._active[key] = alarm
            was_logged_recently = key in self._logged_at_s and now_s < self._logged_at_s[key] + kind.hold_s
            is_repeat = kind.hold_s and key in self._logged
            if was_logged_recently or is_repeat:
                return
            self._logged.add(key)
            self._logged_at_s[key] = now_s
        log.log(kind.level, "%s: %s", key, message)

    def resume(self, alarm: Alarm) -> None:
        """Make an alarm from before a restart active again, without logging it. It stays until something clears it."""
        with self._lock:
            key = alarm.kind.key(alarm.subject)
            if key not in self._history:
                self._active[key] = alarm
                self._history[key] = AlarmHistory(alarm, 1, self._now_s())

    def clear(self, kind: AlarmKind, subject: str = "") -> None:
        """Clear an alarm if it is active. Most calls find none, and take no lock."""
        if not self._active or (key := kind.key(subject)) not in self._active:
            return
        with self._lock:
            self._active.pop(key, None)
            self._history[key] = self._history[key]._replace(changed_s=self._now_s())
            was_logged = key in self._logged
            self._logged.discard(key)
        if was_logged:
            log.info("%s: mended", key)

    def active(self) -> dict[str, str]:
        """Return the messages of the active alarms, by key."""
        with self._lock:
            return {key: alarm.message for key, alarm in self._active.items()}

    def active_and_history(self) -> tuple[dict[str, Alarm], dict[str, AlarmHistory]]:
        """Return, by key and from one moment, the active alarms and the history of every alarm."""
        with self._lock:
            return dict(self._active), dict(self._history)

"""Every kind of alarm, and those that are sounding. Each is logged once when it begins, and once when it ends."""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from .log import log


@dataclass(frozen=True)
class Kind:
    """The one entry of an alarm. The log, the page, the notices, `notify.ignore` and the manual follow from these."""

    name: str
    meaning: str
    remedy: str  # unless the alarm knows a better one
    of: Literal["site", "bus", "device", "point"] = "site"
    level: int = logging.ERROR
    hold_s: float = 600  # one that comes and goes is logged at most twice in this time; with 0, each time
    title: str = ""  # of its row on the page, if it is an output's
    is_ended_by_success: bool = False  # of an output, so that it can go on through a restart until then

    def key(self, subject: str = "") -> str:
        """Its public name, as in `device clamp`, `point dryer: spike` or `clock`."""
        if self.of == "site":
            return self.name
        return f"{self.of} {subject}" if self.name == self.of else f"{self.of} {subject}: {self.name}"


class Alarm(NamedTuple):
    kind: Kind
    subject: str  # the device or point; empty for the site
    cause: str
    remedy: str
    message: str  # all of it, as the log and the page say it


class Story(NamedTuple):
    """Of one key, since the daemon began."""

    alarm: Alarm  # as it last sounded
    times: int  # that it has begun
    changed_s: float  # when it last began or ended, on the monotonic clock


class Alarms:
    """What is wrong now."""

    def __init__(self, now_s: Callable[[], float] = time.monotonic) -> None:
        self._now_s = now_s
        self._lock = threading.Lock()  # the loop, the recorder and the forwarder all report here
        self._active: dict[str, Alarm] = {}
        self._stories: dict[str, Story] = {}
        self._announced: set[str] = set()
        self._announced_at_s: dict[str, float] = {}

    def sound(self, kind: Kind, cause: str, remedy: str = "", subject: str = "", message: str = "") -> None:
        """Call whenever the fault is seen. Without `message`, that is the cause and then the remedy."""
        remedy = remedy or kind.remedy
        message = message or f"{cause}{'; ' if remedy[0].islower() else '. '}{remedy}"
        key, alarm = kind.key(subject), Alarm(kind, subject, cause, remedy[0].upper() + remedy[1:], message)
        with self._lock:
            now_s, story = self._now_s(), self._stories.get(key)
            if story and key in self._active:
                self._stories[key] = story._replace(alarm=alarm)
            else:
                self._stories[key] = Story(alarm, story.times + 1 if story else 1, now_s)
            self._active[key] = alarm
            is_recent = key in self._announced_at_s and now_s < self._announced_at_s[key] + kind.hold_s
            if is_recent or (kind.hold_s and key in self._announced):
                return
            self._announced.add(key)
            self._announced_at_s[key] = now_s
        log.log(kind.level, "%s: %s", key, message)

    def resume(self, alarm: Alarm) -> None:
        """One from before a restart. Like any other, it sounds until something shows that it is mended."""
        with self._lock:
            if (key := alarm.kind.key(alarm.subject)) not in self._stories:
                self._active[key] = alarm
                self._stories[key] = Story(alarm, 1, self._now_s())

    def clear(self, kind: Kind, subject: str = "") -> None:
        if (key := kind.key(subject)) not in self._active:
            return
        with self._lock:
            self._active.pop(key, None)
            self._stories[key] = self._stories[key]._replace(changed_s=self._now_s())
            was_announced = key in self._announced
            self._announced.discard(key)
        if was_announced:
            log.info("%s: mended", key)

    def active(self) -> dict[str, str]:
        """By key, each one's message."""
        with self._lock:
            return {key: alarm.message for key, alarm in self._active.items()}

    def with_stories(self) -> tuple[dict[str, Alarm], dict[str, Story]]:
        """The active ones, and the story of every key."""
        with self._lock:
            return dict(self._active), dict(self._stories)

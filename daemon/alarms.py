"""Every kind of alarm, and those that are sounding. Each is logged once when it begins, and once when it ends."""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from ..models import FLAGS
from ..models.operation.limits import LIMITS

log = logging.getLogger("heatclamp")
KINDS: dict[str, "Kind"] = {}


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

    def __post_init__(self) -> None:
        KINDS[self.name] = self

    def key(self, subject: str = "") -> str:
        """Its public name, as in `device clamp`, `point dryer: spike` or `clock`."""
        if self.of == "site":
            return self.name
        return f"{self.of} {subject}" if self.name == self.of else f"{self.of} {subject}: {self.name}"


DEVICE = Kind("device", "It does not answer, or its link is down", "Check its power, wiring and settings", "device")
COMPLAINT = Kind(
    "complaint",
    "It answers, but reports trouble of its own, or gives a value that cannot be used",
    "Read its display, and run `heatclamp check`",
    "device",
    logging.WARNING,
)
CHANGED = Kind(
    "changed",
    "It has another serial number, or other settings that scale its readings",
    "If that is as it should be, run `heatclamp accept`",
    "device",
)
BUS = Kind(
    "bus",
    "A round of polls takes longer than their interval",
    "Raise interval_s or the baud rate",
    "bus",
    logging.WARNING,
)
OVERDUE = Kind("overdue", "A calibration is overdue", "Recalibrate it", "point", logging.WARNING)
REFERENCE = Kind(
    "reference", "Its reference meter answers, but gives no energy", "Check the channel", "point", logging.WARNING
)
INFLUX = Kind(
    "influx",
    "InfluxDB cannot be reached, or refuses the login, the bucket or even the newest sample",
    "Check the server and the network",
    is_ended_by_success=True,
)
INFLUX_REJECTS = Kind(
    "influx rejects",
    "InfluxDB refuses some lines, and takes others",
    "Mend the cause, then run `heatclamp resend --rejected`",
    level=logging.WARNING,
)
INFLUX_CONFLICT = Kind(
    "influx conflict",
    "InfluxDB has other figures for some of our hours or days, so ours are held back",
    "Run `heatclamp settle`, which shows them and what can be done",
)
INFLUX_TWIN = Kind(
    "influx twin",
    "Another box is writing under our site and point names",
    "Give one of the boxes a site.name of its own and reload it, then run `heatclamp settle` on both",
)
INFLUX_FUTURE = Kind(
    "influx future",
    "InfluxDB has lines of this site that are dated over an hour ahead",
    "Delete them with the statement that the alarm gives",
    level=logging.WARNING,
)
STORE = Kind("store", "The disk is full or read-only, or the store belongs to another user", "Check the disk")
CORRUPT_STORE = Kind(
    "corrupt store", "The store was gone or damaged, and has been salvaged", "Check the storage medium", hold_s=0
)
RESTORED_STORE = Kind(
    "restored store",
    "A backup has taken the store's place, so the totals have gone back",
    "See in `heatclamp status` what is gone",
    hold_s=0,
)
FILLING = Kind(
    "store filling",
    "Unsent samples take over half of the space for raw samples",
    "Mend the uplink, or raise max_store_mib or make room",
)
PRUNING = Kind(
    "pruning",
    "Raw samples that exist nowhere else are being deleted",
    "Mend the uplink, or raise max_store_mib or make room",
)
CLOCK = Kind(
    "clock",
    "It is unset, has stepped, or shows a time that is already booked",
    "Set it or check NTP; if it is right, set site.trust_clock",
    level=logging.WARNING,
)
SITE_FILE = Kind("site file", "A reload was refused", "Mend the file and reload", hold_s=0)
STATUS_PAGE = Kind("status page", "Its port is taken", "Check web.listen")
MODBUS_SERVER = Kind("modbus server", "Its port is taken", "Check modbus_server.listen", title="Modbus server")
MQTT = Kind(
    "mqtt",
    "The broker fails, or refuses our messages",
    "Check the broker and the table mqtt",
    title="MQTT",
    is_ended_by_success=True,
)
MQTT_TWIN = Kind(
    "mqtt twin",
    "Another box is publishing under our site's name",
    "Give one of the boxes a site.name or an mqtt.prefix of its own",
)
NOTIFY_URL = Kind("notify url", "The receiver of notices fails", "Check notify.url", title="Notices by web")
NOTIFY_MAIL = Kind(
    "notify mail",
    "The mail server fails, or does not take a recipient",
    "Check the table notify.mail",
    title="Notices by mail",
)
HEARTBEAT = Kind("heartbeat", "The watcher fails", "Check notify.heartbeat_url", title="Heartbeat")
POINT = Kind("point", "Its renamed_from names no point of the store", "Check the name", "point", logging.WARNING)
OF_LIMIT = {name: Kind(name, limit.words, limit.remedy, "point") for name, limit in LIMITS.items()}
OF_FLAG = {
    name: Kind(name, flag.meaning, flag.remedy, "point")
    if flag.voids
    else Kind(name, flag.meaning, flag.remedy, "point", logging.WARNING, hold_s=6 * 3600)
    for name, flag in FLAGS.items()
}


class Alarm(NamedTuple):
    kind: Kind
    subject: str  # the device or point; empty for the site
    cause: str
    remedy: str
    message: str  # all of it, as the log and the page say it

    @classmethod
    def recalled(cls, key: str, message: str) -> "Alarm":
        """One from before a restart, of which only these two were kept."""
        of, _, subject = key.partition(" ")
        if ": " in subject and (name := subject.rpartition(": ")[2]) in KINDS and KINDS[name].of == of:
            kind, subject = KINDS[name], subject.rpartition(": ")[0]
        elif of in ("bus", "device", "point"):
            kind = KINDS[of]
        else:
            kind, subject = KINDS.get(key, SITE_FILE), ""
        return cls(kind, subject, message.removesuffix(f". {kind.remedy}"), kind.remedy, message)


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

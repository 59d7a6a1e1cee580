"""Every kind of alarm. A site file names them in `notify.ignore`."""

import logging

from ..common.alarms import Alarm, AlarmKind
from ..models import FLAGS
from ..models.operation.limits import LIMIT_TEXTS

ALARM_KINDS: dict[str, AlarmKind] = {}  # by name


def _register(kind: AlarmKind) -> AlarmKind:
    ALARM_KINDS[kind.name] = kind
    return kind


DEVICE = _register(
    AlarmKind("device", "It does not answer, or its link is down", "Check its power, wiring and settings", "device")
)
DEVICE_COMPLAINT = _register(
    AlarmKind(
        "complaint",
        "It answers, but reports trouble of its own, or gives a value that cannot be used",
        "Read its display, and run `heatclamp check`",
        "device",
        logging.WARNING,
    )
)
DEVICE_CHANGED = _register(
    AlarmKind(
        "changed",
        "It has another serial number, or other settings that scale its readings",
        "If that is as it should be, run `heatclamp accept`",
        "device",
    )
)
BUS_OVERLOAD = _register(
    AlarmKind(
        "bus",
        "A round of polls takes longer than their interval",
        "Raise interval_s or the baud rate",
        "bus",
        logging.WARNING,
    )
)
CALIBRATION_OVERDUE = _register(
    AlarmKind("overdue", "A calibration is overdue", "Recalibrate it", "point", logging.WARNING)
)
LEFTOVER_KEYS = _register(
    AlarmKind(
        "leftovers",
        "The site file still has keys from another site or pipe",
        "Start the campaign with `heatclamp init --kit`, or remove them. If they hold here too, run `heatclamp accept`",
        "point",
        logging.WARNING,
    )
)
REFERENCE_METER = _register(
    AlarmKind(
        "reference", "Its reference meter answers, but gives no energy", "Check the channel", "point", logging.WARNING
    )
)
INFLUX = _register(
    AlarmKind(
        "influx",
        "InfluxDB cannot be reached, or refuses the login, the bucket or even the newest sample",
        "Check the server and the network",
        is_ended_by_success=True,
    )
)
INFLUX_REJECTS = _register(
    AlarmKind(
        "influx rejects",
        "InfluxDB refuses some lines, and takes others",
        "Mend the cause, then run `heatclamp resend --rejected`",
        level=logging.WARNING,
    )
)
INFLUX_CONFLICT = _register(
    AlarmKind(
        "influx conflict",
        "InfluxDB has other figures for some of our hours or days, so ours are held back",
        "Run `heatclamp settle`, which shows them and what can be done",
    )
)
INFLUX_TWIN = _register(
    AlarmKind(
        "influx twin",
        "Another box is writing under our site and point names",
        "Give one of the boxes a site.name of its own and reload it, then run `heatclamp settle` on both",
    )
)
INFLUX_FUTURE = _register(
    AlarmKind(
        "influx future",
        "InfluxDB has lines of this site that are dated over an hour ahead",
        "Delete them with the statement that the alarm gives",
        level=logging.WARNING,
    )
)
STORE = _register(
    AlarmKind("store", "The disk is full or read-only, or the store belongs to another user", "Check the disk")
)
CORRUPT_STORE = _register(
    AlarmKind(
        "corrupt store", "The store was gone or damaged, and has been salvaged", "Check the storage medium", hold_s=0
    )
)
RESTORED_STORE = _register(
    AlarmKind(
        "restored store",
        "A backup has taken the store's place, so the totals have gone back",
        "See in `heatclamp status` what is gone",
        hold_s=0,
    )
)
STORE_FILLING = _register(
    AlarmKind(
        "store filling",
        "Unsent samples take over half of the space for raw samples",
        "Mend the uplink, or raise max_store_mib or make room",
    )
)
PRUNING = _register(
    AlarmKind(
        "pruning",
        "Raw samples that exist nowhere else are being deleted",
        "Mend the uplink, or raise max_store_mib or make room",
    )
)
CLOCK = _register(
    AlarmKind(
        "clock",
        "It is unset, has stepped, or shows a time that is already recorded",
        "Set it or check NTP; if it is right, set site.trust_clock",
        level=logging.WARNING,
    )
)
SITE_FILE = _register(AlarmKind("site file", "A reload was refused", "Mend the file and reload", hold_s=0))
STATUS_PAGE = _register(AlarmKind("status page", "Its port is taken", "Check web.listen"))
MODBUS_SERVER = _register(
    AlarmKind("modbus server", "Its port is taken", "Check modbus_server.listen", title="Modbus server")
)
MQTT = _register(
    AlarmKind(
        "mqtt",
        "The broker fails, or refuses our messages",
        "Check the broker and the table mqtt",
        title="MQTT",
        is_ended_by_success=True,
    )
)
MQTT_TWIN = _register(
    AlarmKind(
        "mqtt twin",
        "Another box is publishing under our site's name",
        "Give one of the boxes a site.name or an mqtt.prefix of its own",
    )
)
NOTIFY_URL = _register(
    AlarmKind("notify url", "The receiver of notices fails", "Check notify.url", title="Notices by web")
)
NOTIFY_MAIL = _register(
    AlarmKind(
        "notify mail",
        "The mail server fails, or does not take a recipient",
        "Check the table notify.mail",
        title="Notices by mail",
    )
)
HEARTBEAT = _register(AlarmKind("heartbeat", "The watcher fails", "Check notify.heartbeat_url", title="Heartbeat"))
UNKNOWN_POINT = _register(
    AlarmKind("point", "Its renamed_from names no point of the store", "Check the name", "point", logging.WARNING)
)
# Each limit and each flag has an alarm of the same name. A flag that leaves the sample valid is only a warning.
LIMIT_ALARMS = {
    name: _register(AlarmKind(name, limit.label, limit.remedy, "point")) for name, limit in LIMIT_TEXTS.items()
}
FLAG_ALARMS = {
    name: _register(AlarmKind(name, flag.meaning, flag.remedy, "point"))
    if flag.voids
    else _register(AlarmKind(name, flag.meaning, flag.remedy, "point", logging.WARNING, hold_s=6 * 3600))
    for name, flag in FLAGS.items()
}


def parse_alarm_key(key: str) -> tuple[AlarmKind, str]:
    """Return the kind and the subject that `AlarmKind.key` has made a key of.

    A kind that this release does not know counts as `SITE_FILE`, which concerns the whole site and is never resumed.
    """
    scope, _, rest = key.partition(" ")
    subject, separator, name = rest.rpartition(": ")
    if separator and name in ALARM_KINDS and ALARM_KINDS[name].subject_type == scope:  # as in `point dryer: spike`
        return ALARM_KINDS[name], subject
    if scope in ("bus", "device", "point"):  # as in `device clamp`
        return ALARM_KINDS[scope], rest
    return ALARM_KINDS.get(key, SITE_FILE), ""  # as in `clock`


def rebuild_alarm(key: str, message: str) -> Alarm:
    """Rebuild an alarm from before a restart.

    This has to take our own text apart, since the store's note and the file of notices hold only the key and the
    message, also as earlier releases wrote them. The message stays as it was. Where it ends with another remedy than
    the kind's, all of it counts as the cause.
    """
    kind, subject = parse_alarm_key(key)
    return Alarm(kind, subject, message.removesuffix(f". {kind.remedy}"), kind.remedy, message)

"""Every kind of alarm. A site file names them in `notify.ignore`."""

import logging

from ..common.alarms import Alarm, Kind
from ..models import FLAGS
from ..models.operation.limits import LIMITS

KINDS: dict[str, Kind] = {}  # by name


def _register(kind: Kind) -> Kind:
    KINDS[kind.name] = kind
    return kind


DEVICE = _register(
    Kind("device", "It does not answer, or its link is down", "Check its power, wiring and settings", "device")
)
COMPLAINT = _register(
    Kind(
        "complaint",
        "It answers, but reports trouble of its own, or gives a value that cannot be used",
        "Read its display, and run `heatclamp check`",
        "device",
        logging.WARNING,
    )
)
CHANGED = _register(
    Kind(
        "changed",
        "It has another serial number, or other settings that scale its readings",
        "If that is as it should be, run `heatclamp accept`",
        "device",
    )
)
BUS = _register(
    Kind(
        "bus",
        "A round of polls takes longer than their interval",
        "Raise interval_s or the baud rate",
        "bus",
        logging.WARNING,
    )
)
OVERDUE = _register(Kind("overdue", "A calibration is overdue", "Recalibrate it", "point", logging.WARNING))
REFERENCE = _register(
    Kind("reference", "Its reference meter answers, but gives no energy", "Check the channel", "point", logging.WARNING)
)
INFLUX = _register(
    Kind(
        "influx",
        "InfluxDB cannot be reached, or refuses the login, the bucket or even the newest sample",
        "Check the server and the network",
        is_ended_by_success=True,
    )
)
INFLUX_REJECTS = _register(
    Kind(
        "influx rejects",
        "InfluxDB refuses some lines, and takes others",
        "Mend the cause, then run `heatclamp resend --rejected`",
        level=logging.WARNING,
    )
)
INFLUX_CONFLICT = _register(
    Kind(
        "influx conflict",
        "InfluxDB has other figures for some of our hours or days, so ours are held back",
        "Run `heatclamp settle`, which shows them and what can be done",
    )
)
INFLUX_TWIN = _register(
    Kind(
        "influx twin",
        "Another box is writing under our site and point names",
        "Give one of the boxes a site.name of its own and reload it, then run `heatclamp settle` on both",
    )
)
INFLUX_FUTURE = _register(
    Kind(
        "influx future",
        "InfluxDB has lines of this site that are dated over an hour ahead",
        "Delete them with the statement that the alarm gives",
        level=logging.WARNING,
    )
)
STORE = _register(
    Kind("store", "The disk is full or read-only, or the store belongs to another user", "Check the disk")
)
CORRUPT_STORE = _register(
    Kind("corrupt store", "The store was gone or damaged, and has been salvaged", "Check the storage medium", hold_s=0)
)
RESTORED_STORE = _register(
    Kind(
        "restored store",
        "A backup has taken the store's place, so the totals have gone back",
        "See in `heatclamp status` what is gone",
        hold_s=0,
    )
)
FILLING = _register(
    Kind(
        "store filling",
        "Unsent samples take over half of the space for raw samples",
        "Mend the uplink, or raise max_store_mib or make room",
    )
)
PRUNING = _register(
    Kind(
        "pruning",
        "Raw samples that exist nowhere else are being deleted",
        "Mend the uplink, or raise max_store_mib or make room",
    )
)
CLOCK = _register(
    Kind(
        "clock",
        "It is unset, has stepped, or shows a time that is already booked",
        "Set it or check NTP; if it is right, set site.trust_clock",
        level=logging.WARNING,
    )
)
SITE_FILE = _register(Kind("site file", "A reload was refused", "Mend the file and reload", hold_s=0))
STATUS_PAGE = _register(Kind("status page", "Its port is taken", "Check web.listen"))
MODBUS_SERVER = _register(
    Kind("modbus server", "Its port is taken", "Check modbus_server.listen", title="Modbus server")
)
MQTT = _register(
    Kind(
        "mqtt",
        "The broker fails, or refuses our messages",
        "Check the broker and the table mqtt",
        title="MQTT",
        is_ended_by_success=True,
    )
)
MQTT_TWIN = _register(
    Kind(
        "mqtt twin",
        "Another box is publishing under our site's name",
        "Give one of the boxes a site.name or an mqtt.prefix of its own",
    )
)
NOTIFY_URL = _register(Kind("notify url", "The receiver of notices fails", "Check notify.url", title="Notices by web"))
NOTIFY_MAIL = _register(
    Kind(
        "notify mail",
        "The mail server fails, or does not take a recipient",
        "Check the table notify.mail",
        title="Notices by mail",
    )
)
HEARTBEAT = _register(Kind("heartbeat", "The watcher fails", "Check notify.heartbeat_url", title="Heartbeat"))
POINT = _register(
    Kind("point", "Its renamed_from names no point of the store", "Check the name", "point", logging.WARNING)
)
# Each limit and each flag has an alarm of the same name. A flag that leaves the sample valid is only a warning.
OF_LIMIT = {name: _register(Kind(name, limit.words, limit.remedy, "point")) for name, limit in LIMITS.items()}
OF_FLAG = {
    name: _register(Kind(name, flag.meaning, flag.remedy, "point"))
    if flag.voids
    else _register(Kind(name, flag.meaning, flag.remedy, "point", logging.WARNING, hold_s=6 * 3600))
    for name, flag in FLAGS.items()
}


def recalled_alarm(key: str, message: str) -> Alarm:
    """Rebuild an alarm from before a restart, of which only the key and the message were stored."""
    scope, _, rest = key.partition(" ")
    subject, separator, name = rest.rpartition(": ")
    if separator and name in KINDS and KINDS[name].of == scope:  # as in `point dryer: spike`
        kind = KINDS[name]
    elif scope in ("bus", "device", "point"):  # as in `device clamp`
        kind, subject = KINDS[scope], rest
    else:  # as in `clock`
        kind, subject = KINDS.get(key, SITE_FILE), ""
    return Alarm(kind, subject, message.removesuffix(f". {kind.remedy}"), kind.remedy, message)

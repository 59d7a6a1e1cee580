"""What a notice holds, and how it is written: as JSON for a web hook, and as plain text for a mail."""

import json
import logging
import uuid
from collections import Counter
from datetime import datetime
from typing import Any, Literal, TypedDict

from ....config import Site, format_iso
from .collector import AlarmChange

MAX_LISTED = 200  # entries in a notice, and points in an entry
_MAX_TEXT_CHARACTERS = 1900  # the chat services that take a web hook allow 2,000 to 4,096
_MAX_SHORT_JSON_CHARACTERS = 2000

# A receiver that rejects one form gets the next. The last has no word that a filter could object to.
NoticeForm = Literal["whole", "short", "bare"]
NOTICE_FORMS: tuple[NoticeForm, ...] = "whole", "short", "bare"


class NoticeEntry(TypedDict):
    """One alarm's change, with the keys that it has in the JSON."""

    event: str
    alarm: str
    level: str
    point: str | None  # None if it concerns none, or several
    points: list[str]
    cause: str
    remedy: str
    active: bool
    times: int
    time: str


def make_entry(change: AlarmChange, site: Site, time_ms: int) -> NoticeEntry:
    """Return the entry for a change that happened at this time."""
    alarm = change.history.alarm
    points = site.points_of_alarm(alarm)
    return NoticeEntry(
        event=change.event,
        alarm=change.key,
        level="error" if alarm.kind.level >= logging.ERROR else "warning",
        point=points[0] if len(points) == 1 else None,
        points=points[:MAX_LISTED],
        cause=alarm.cause,
        remedy=alarm.remedy,
        active=change.is_active,
        times=change.times,
        time=format_iso(time_ms),
    )


def make_test_entry(time_ms: int) -> NoticeEntry:
    """Return the entry that `heatclamp check --send-test` sends."""
    cause, remedy = "This is a test, sent by heatclamp check", "Nothing needs to be done"
    return NoticeEntry(
        event="test", alarm="test", level="warning", point=None, points=[], cause=cause, remedy=remedy,
        active=False, times=0, time=format_iso(time_ms),
    )  # fmt: skip


class Notice(TypedDict):
    """The changes that go out in one request or mail, as they are kept until delivery."""

    id: str  # the same at each try, so that a receiver can drop a repeat
    entries: list[NoticeEntry]
    count: int  # of changes, of which not all may be listed


def make_notice(entries: list[NoticeEntry]) -> Notice:
    """Return a notice of these entries, with a new id."""
    return Notice(id=uuid.uuid4().hex, entries=entries[:MAX_LISTED], count=len(entries))


def merge_notices(notices: list[Notice]) -> Notice:
    """Merge notices into one digest.

    The same notices give the same id, so that recipients who have waited alike share one mail.
    """
    return Notice(
        id=uuid.uuid5(uuid.NAMESPACE_OID, "".join(notice["id"] for notice in notices)).hex,
        entries=[entry for notice in notices for entry in notice["entries"]][-MAX_LISTED:],
        count=sum(notice["count"] for notice in notices),
    )


def without_alarms_of(newer: Notice, older: Notice) -> Notice:
    """Return the older notice without its entries for the alarms that the newer one reports."""
    reported = {entry["alarm"] for entry in newer["entries"]}
    entries = [entry for entry in older["entries"] if entry["alarm"] not in reported]
    return Notice(id=older["id"], entries=entries, count=older["count"] - len(older["entries"]) + len(entries))


def notice_subject(notice: Notice, site: Site, form: NoticeForm = "whole") -> str:
    """Return a notice in one line, which is a mail's subject."""
    if form == "bare":
        return f"{site.general.name}: the alarms have changed; see heatclamp status"
    if notice["count"] > 1:
        events = Counter(entry["event"] for entry in notice["entries"])
        counts = ", ".join(f"{count} {event}" for event, count in events.items())
        summary = counts if notice["count"] <= MAX_LISTED else "a digest"
        return f"{site.general.name}: {notice['count']} alarms: {summary}"
    (entry,) = notice["entries"]
    return f"{site.general.name}: {_heading(entry)}"


def _heading(entry: NoticeEntry) -> str:
    if entry["event"] == "test":
        return "a test"
    if entry["event"] == "flapping":
        state = "on" if entry["active"] else "off"
        return f"{entry['alarm']} has come and gone {entry['times']} times, and is {state} now"
    if entry["event"] == "ended" and entry["times"]:
        return f"{entry['alarm']} came and went"
    return f"{entry['alarm']} {entry['event']}"


def notice_text(notice: Notice, site: Site, form: NoticeForm = "whole") -> str:
    """Return a notice as plain text."""
    if form == "bare":
        return notice_subject(notice, site, form) + "\n"
    if form == "short":
        return _summary(notice, site, _MAX_SHORT_JSON_CHARACTERS // 3)
    paragraphs = []
    for entry in notice["entries"]:
        when = f"{datetime.fromisoformat(entry['time']).astimezone(site.general.zone):%Y-%m-%d %H:%M:%S %Z}"
        lines = [f"{when}  {_heading(entry)}"]
        if entry["points"]:
            lines.append(f"Point: {', '.join(entry['points'])}")
        if entry["event"] == "ended":
            lines.append(f"It was: {entry['cause']}")
        else:
            lines += [f"Cause: {entry['cause']}", f"Remedy: {entry['remedy']}"]
        paragraphs.append("\n  ".join(lines))
    if unlisted := notice["count"] - len(notice["entries"]):
        paragraphs.append(f"And {unlisted} more; see heatclamp status.")
    return "\n\n".join([notice_subject(notice, site), *paragraphs]) + "\n"


def _summary(notice: Notice, site: Site, max_characters: int) -> str:
    """Return the first cause and remedy, and then a line for each alarm, as far as there is room."""
    lines, first = [notice_subject(notice, site)], notice["entries"][0]
    if first["event"] != "ended":
        lines.append(f"{first['alarm']}: {first['cause']}"[: max_characters // 3])
        lines.append(f"Remedy: {first['remedy']}"[: max_characters // 5])
    last_line = "And {} more; see heatclamp status."
    for listed, entry in enumerate(notice["entries"]):
        if len("\n".join([*lines, _heading(entry), last_line])) + 10 > max_characters:
            lines.append(last_line.format(notice["count"] - listed))
            break
        lines.append(_heading(entry))
    return "\n".join(lines) + "\n"


def notice_document(notice: Notice, site: Site, form: NoticeForm = "whole") -> dict[str, Any]:
    """Return a notice as the JSON object for a web hook. Every form has the same keys."""
    whole = _whole_document(notice, site)
    if form == "whole":
        return whole
    short = whole | {"alarms": [], "points": [], "text": notice_text(notice, site, form)}
    if form == "short" and len(json.dumps(short)) <= _MAX_SHORT_JSON_CHARACTERS:
        return short
    short |= {"cause": notice_subject(notice, site, "bare"), "remedy": "See heatclamp status"}
    return short if form == "short" else short | {"alarm": None, "point": None}


def _whole_document(notice: Notice, site: Site) -> dict[str, Any]:
    """Put a single alarm's fields at the top. A digest has the same fields there, and they sum up its alarms."""
    text = notice_text(notice, site)
    entries = notice["entries"]
    head: dict[str, Any] = dict(entries[0])
    if notice["count"] > 1:
        points = list(dict.fromkeys(point for entry in entries for point in entry["points"]))
        remedies = Counter(entry["remedy"] for entry in entries if entry["event"] != "ended")
        head |= {
            "event": "digest",
            "alarm": None,
            "level": min(entry["level"] for entry in entries),  # "error" sorts before "warning"
            "point": points[0] if len(points) == 1 else None,
            "points": points,
            "cause": notice_subject(notice, site),
            "remedy": remedies.most_common(1)[0][0] if remedies else "Nothing needs to be done",
            "active": any(entry["active"] for entry in entries),
            "times": sum(entry["times"] for entry in entries),
            "time": max(entry["time"] for entry in entries),
        }
    return {
        "id": notice["id"],
        "site": site.general.name,
        **head,
        "count": notice["count"],
        "alarms": entries,
        "text": text if len(text) <= _MAX_TEXT_CHARACTERS else _summary(notice, site, _MAX_TEXT_CHARACTERS),
    }

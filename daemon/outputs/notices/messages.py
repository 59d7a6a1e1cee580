"""A notice as JSON and as plain text."""

import json
import logging
import uuid
from collections import Counter
from datetime import datetime
from typing import Any, Literal, TypedDict

from ....config import Site, iso
from .collector import Change

MOST_LISTED = 200
_LONGEST_TEXT = 1900  # characters; the chat services that take a web hook allow 2,000 to 4,096
_LONGEST_SHORT = 2000  # of all its JSON

# A receiver that refuses one gets the next. The last has no word that could offend.
Form = Literal["whole", "short", "bare"]
FORMS: tuple[Form, ...] = "whole", "short", "bare"


class Entry(TypedDict):
    """One alarm's change."""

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


def entry(change: Change, site: Site, time_ms: int) -> Entry:
    alarm = change.story.alarm
    points = site.points_of(alarm)
    return Entry(
        event=change.event,
        alarm=change.key,
        level="error" if alarm.kind.level >= logging.ERROR else "warning",
        point=points[0] if len(points) == 1 else None,
        points=points[:MOST_LISTED],
        cause=alarm.cause,
        remedy=alarm.remedy,
        active=change.is_active,
        times=change.times,
        time=iso(time_ms),
    )


def trial(time_ms: int) -> Entry:
    cause, remedy = "This is a test, sent by heatclamp check", "Nothing needs to be done"
    return Entry(
        event="test", alarm="test", level="warning", point=None, points=[], cause=cause, remedy=remedy,
        active=False, times=0, time=iso(time_ms),
    )  # fmt: skip


class Notice(TypedDict):
    """As it waits to be delivered."""

    id: str  # the same at each try, so that a receiver can drop a repeat
    entries: list[Entry]
    count: int  # of changes, of which not all may be listed


def notice(entries: list[Entry]) -> Notice:
    return Notice(id=uuid.uuid4().hex, entries=entries[:MOST_LISTED], count=len(entries))


def joined(notices: list[Notice]) -> Notice:
    """The same notices give the same id, so that recipients who have waited alike share one mail."""
    return Notice(
        id=uuid.uuid5(uuid.NAMESPACE_OID, "".join(own["id"] for own in notices)).hex,
        entries=[one for own in notices for one in own["entries"]][-MOST_LISTED:],
        count=sum(own["count"] for own in notices),
    )


def without_alarms_of(newer: Notice, own: Notice) -> Notice:
    told = {one["alarm"] for one in newer["entries"]}
    entries = [one for one in own["entries"] if one["alarm"] not in told]
    return Notice(id=own["id"], entries=entries, count=own["count"] - len(own["entries"]) + len(entries))


def subject(own: Notice, site: Site, form: Form = "whole") -> str:
    if form == "bare":
        return f"{site.general.name}: the alarms have changed; see heatclamp status"
    if own["count"] > 1:
        events = Counter(one["event"] for one in own["entries"])
        parts = ", ".join(f"{count} {event}" for event, count in events.items())
        return f"{site.general.name}: {own['count']} alarms: {parts if own['count'] <= MOST_LISTED else 'a digest'}"
    (one,) = own["entries"]
    return f"{site.general.name}: {_heading(one)}"


def _heading(one: Entry) -> str:
    if one["event"] == "test":
        return "a test"
    if one["event"] == "flapping":
        return f"{one['alarm']} has come and gone {one['times']} times, and is {'on' if one['active'] else 'off'} now"
    return f"{one['alarm']} {'came and went' if one['event'] == 'ended' and one['times'] else one['event']}"


def body(own: Notice, site: Site, form: Form = "whole") -> str:
    if form == "bare":
        return subject(own, site, form) + "\n"
    if form == "short":
        return _summary(own, site, _LONGEST_SHORT // 3)
    parts = []
    for one in own["entries"]:
        when = f"{datetime.fromisoformat(one['time']).astimezone(site.general.zone):%Y-%m-%d %H:%M:%S %Z}"
        lines = [f"{when}  {_heading(one)}"]
        if one["points"]:
            lines.append(f"Point: {', '.join(one['points'])}")
        if one["event"] == "ended":
            lines.append(f"It was: {one['cause']}")
        else:
            lines += [f"Cause: {one['cause']}", f"Remedy: {one['remedy']}"]
        parts.append("\n  ".join(lines))
    if more := own["count"] - len(own["entries"]):
        parts.append(f"And {more} more; see heatclamp status.")
    return "\n\n".join([subject(own, site), *parts]) + "\n"


def _summary(own: Notice, site: Site, longest: int) -> str:
    """The first cause and remedy, and then a line for each alarm, as far as there is room."""
    lines, first = [subject(own, site)], own["entries"][0]
    if first["event"] != "ended":
        lines.append(f"{first['alarm']}: {first['cause']}"[: longest // 3])
        lines.append(f"Remedy: {first['remedy']}"[: longest // 5])
    rest = "And {} more; see heatclamp status."
    for listed, one in enumerate(own["entries"]):
        if len("\n".join([*lines, _heading(one), rest])) + 10 > longest:
            lines.append(rest.format(own["count"] - listed))
            break
        lines.append(_heading(one))
    return "\n".join(lines) + "\n"


def document(own: Notice, site: Site, form: Form = "whole") -> dict[str, Any]:
    whole = _whole_document(own, site)
    if form == "whole":
        return whole
    short = whole | {"alarms": [], "points": [], "text": body(own, site, form)}
    if form == "short" and len(json.dumps(short)) <= _LONGEST_SHORT:
        return short
    short |= {"cause": subject(own, site, "bare"), "remedy": "See heatclamp status"}
    return short if form == "short" else short | {"alarm": None, "point": None}


def _whole_document(own: Notice, site: Site) -> dict[str, Any]:
    """A single alarm's fields stand at the top. A digest has the same fields, and lists its alarms."""
    text = body(own, site)
    entries = own["entries"]
    head: dict[str, Any] = dict(entries[0])
    if own["count"] > 1:
        points = list(dict.fromkeys(point for one in entries for point in one["points"]))
        remedies = Counter(one["remedy"] for one in entries if one["event"] != "ended")
        head |= {"event": "digest", "alarm": None, "point": points[0] if len(points) == 1 else None, "points": points}
        head |= {
            "cause": subject(own, site),
            "remedy": remedies.most_common(1)[0][0] if remedies else "Nothing needs to be done",
        }
        head |= {"active": any(one["active"] for one in entries), "times": sum(one["times"] for one in entries)}
        head |= {"level": min(one["level"] for one in entries), "time": max(one["time"] for one in entries)}
    return {
        "id": own["id"],
        "site": site.general.name,
        **head,
        "count": own["count"],
        "alarms": entries,
        "text": text if len(text) <= _LONGEST_TEXT else _summary(own, site, _LONGEST_TEXT),
    }

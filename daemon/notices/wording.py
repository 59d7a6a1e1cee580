"""A notice as JSON and as plain text."""

import logging
import uuid
from collections import Counter
from datetime import datetime
from typing import Any, TypedDict

from ..site import Site, iso
from .gathering import Change

MOST_LISTED = 200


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


def notice(entries: list[Entry], count: int | None = None) -> Notice:
    return Notice(
        id=uuid.uuid4().hex,
        entries=entries[-MOST_LISTED:] if count else entries[:MOST_LISTED],
        count=count or len(entries),
    )


def subject(own: Notice, site: Site) -> str:
    if own["count"] > 1:
        events = Counter(one["event"] for one in own["entries"])
        parts = (
            ", ".join(f"{count} {event}" for event, count in events.items())
            if own["count"] <= MOST_LISTED
            else "a digest"
        )
        return f"{site.general.name}: {own['count']} alarms: {parts}"
    (one,) = own["entries"]
    return f"{site.general.name}: {_heading(one)}"


def _heading(one: Entry) -> str:
    if one["event"] == "test":
        return "a test"
    if one["event"] == "flapping":
        return f"{one['alarm']} has come and gone {one['times']} times, and is {'on' if one['active'] else 'off'} now"
    return f"{one['alarm']} {'came and went' if one['event'] == 'ended' and one['times'] else one['event']}"


def body(own: Notice, site: Site) -> str:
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


def document(own: Notice, site: Site) -> dict[str, Any]:
    """A single alarm's fields stand at the top. A digest has the same fields, and lists its alarms."""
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
        "text": body(own, site),
    }

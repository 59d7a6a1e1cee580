"""The latest values and totals, read from the store, whether or not the daemon runs."""

from datetime import UTC, datetime
from typing import TypedDict

from ...config import Setup, Site, differences, is_running, iso, may_have_steps, setup_to_json
from ...config.alarm_kinds import FILLING, STORE
from ...config.state_directory import wrong_owner
from ...models import Totals
from ...models.integration.totals import TotalValues
from ..store import Block, Event, NoStore, Store, TimedSample, UplinkCounts, read_store, space_of


class EventStatus(TypedDict):
    """An entry of the journal."""

    kind: str
    start: str
    end: str
    made: str
    text: str
    before: TotalValues | None  # of a correction
    after: TotalValues | None
    summary: str


class PointStatus(TotalValues):
    invalid_samples: int
    last: TimedSample | None  # the latest valid sample
    is_old: bool  # `last` no longer tells of the present
    polled: str | None  # these two are of the latest poll, valid or not
    flags: list[str]
    events: list[EventStatus]
    changed_settings: list[str]  # keys in which the site file differs from what the latest sample rests on
    assumed: list[str]  # what U takes for granted
    cautious_u95_percent: float | None  # of the power, without that


class Status(UplinkCounts):
    """What `status --json` prints."""

    site: str
    running: bool
    points: dict[str, PointStatus]
    alarms: dict[str, str]
    raw_days: float  # of samples that the space holds


def empty_status(site: Site) -> Status:
    return {
        "site": site.general.name,
        "running": is_running(site.state_dir),
        "points": {name: _point(None, []) for name in site.points},
        "backlog": 0,
        "rejected": 0,
        "held": 0,
        "alarms": {},
        "raw_days": round(space_of(site, None).raw_days, 1),
    }


def read_status(site: Site) -> Status:
    status, recorded = _stored_status(site)
    for name, setup in site.points.items():
        point = status["points"][name]
        if caution := setup.as_told(recorded.get(name, setup)).premises.of_sample(point["last"]):
            point["assumed"], point["cautious_u95_percent"] = [caution.text], caution.u95_percent
    return status


def _stored_status(site: Site) -> tuple[Status, dict[str, Setup]]:
    """Also, by point, the setups that know a resolution which the site file does not."""
    status, recorded = empty_status(site), {}
    try:
        store = read_store(site.state_dir)
    except NoStore:
        return status, recorded
    with store, store.transaction(write=False):
        journal = store.journal.events()
        for latest in store.tails():
            point = status["points"][latest.point] = _point(
                latest, [one for one in journal if one.point == latest.point]
            )
            if may_have_steps(store.setups.text(latest.setup)):
                recorded[latest.point] = store.setups[latest.setup]
            point["is_old"] = _is_old(point, site, latest.point)
            point["changed_settings"] = _changed_settings(store, latest, site.points.get(latest.point))
        status["alarms"] = store.notes.get("alarms", {}) if status["running"] else {}
        status["raw_days"] = round((space := space_of(site, store)).raw_days, 1)
        if space.is_filling:
            status["alarms"].setdefault(FILLING.key(), f"{space}. {FILLING.remedy}")
        if cause := wrong_owner(site.state_dir):  # the daemon cannot store this alarm
            status["alarms"][STORE.key()] = cause
        return {**status, **store.uplink_counts()} if site.influx else status, recorded


def _is_old(point: PointStatus, site: Site, name: str) -> bool:
    last = point["last"]
    return bool(
        last and (datetime.now(UTC) - datetime.fromisoformat(last["time"])).total_seconds() > site.old_after_s(name)
    )


def _changed_settings(store: Store, latest: Block, today: Setup | None) -> list[str]:
    in_force = latest.setup_at(latest.span_ms)
    if today is None or store.setups.text(in_force) == setup_to_json(today):
        return []
    return differences(store.setups[in_force], today)


def _point(latest: Block | None, journal: list[Event]) -> PointStatus:
    totals = latest.totals if latest else Totals()
    return PointStatus(
        **totals.as_dict(),
        invalid_samples=totals.invalid_samples,
        last=latest and latest.last["sample"],
        is_old=False,
        polled=latest and iso(latest.end_ms),
        flags=latest.last["flags"] if latest else [],
        events=list(map(event_status, journal)),
        changed_settings=[],
        assumed=[],
        cautious_u95_percent=None,
    )


def event_status(event: Event) -> EventStatus:
    start, end, made = map(iso, (event.start_ms, event.end_ms, event.made_ms))
    return EventStatus(
        kind=event.kind,
        start=start,
        end=end,
        made=made,
        text=event.text,
        before=event.before,
        after=event.after,
        summary=str(event),
    )

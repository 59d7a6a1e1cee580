"""A site's status: its latest values, totals and alarms. It is read from the store, whether or not the daemon runs."""

import time
from datetime import datetime
from typing import TypedDict

from ...config import (
    PointSetup,
    Site,
    differing_keys,
    format_iso,
    is_daemon_running,
    may_have_steps,
    setup_to_json,
    to_epoch_ms,
)
from ...config.alarm_kinds import STORE, STORE_FILLING
from ...config.state_directory import ownership_problem
from ...models import Totals
from ...models.integration.totals import TotalValues
from ..store import Block, JournalEvent, NoStoreError, Store, TimedSample, UplinkCounts, estimate_space, read_store


class EventStatus(TypedDict):
    """A journal event, as JSON has it."""

    kind: str
    start: str
    end: str
    made: str
    text: str
    before: TotalValues | None  # of a correction
    after: TotalValues | None
    summary: str


class PointStatus(TotalValues):
    """A point's running totals and latest values, as JSON has them."""

    invalid_samples: int
    voided_s: dict[str, float]  # by flag
    last: TimedSample | None  # the latest valid sample
    is_old: bool  # `last` is too old to stand for the present
    polled: str | None  # the time of the latest poll, valid or not
    flags: list[str]  # of that poll
    events: list[EventStatus]
    changed_settings: list[str]  # keys in which the site file differs from what the latest sample rests on
    assumed: list[str]  # the premises that the uncertainty takes for granted
    cautious_u95_percent: float | None  # of the power, without those premises


class SiteStatus(UplinkCounts):
    """The status of a whole site, as `status --json` prints it."""

    site: str
    running: bool
    points: dict[str, PointStatus]
    alarms: dict[str, str]  # messages by key
    raw_days: float  # how many days of raw samples the space can hold


def empty_status(site: Site) -> SiteStatus:
    """Return the status of a site that has no store yet."""
    return {
        "site": site.general.name,
        "running": is_daemon_running(site.state_dir),
        "points": {name: _point_status(None, []) for name in site.points},
        "backlog": 0,
        "rejected": 0,
        "held": 0,
        "alarms": {},
        "raw_days": round(estimate_space(site, None).raw_days, 1),
    }


def read_status(site: Site, now_ms: int | None = None) -> SiteStatus:
    """Return the status of a site, with every point that its site file or its store has."""
    status, recorded_setups = _read_stored_status(site, now_ms or round(1000 * time.time()))
    for name, setup in site.points.items():
        point = status["points"][name]
        premises = setup.with_device_info_from(recorded_setups.get(name, setup)).premises
        if caution := premises.caution_for_sample(point["last"]):
            point["assumed"] = [caution.text]
            point["cautious_u95_percent"] = caution.u95_percent
    return status


def _read_stored_status(site: Site, now_ms: int) -> tuple[SiteStatus, dict[str, PointSetup]]:
    """Return the status without premises, and by point the recorded setups that may know a device's resolution.

    The site file does not know that, but the premises depend on it.
    """
    status = empty_status(site)
    recorded_setups: dict[str, PointSetup] = {}
    try:
        store = read_store(site.state_dir)
    except NoStoreError:
        return status, recorded_setups
    with store, store.transaction(write=False):
        journal = store.journal.events()
        for latest in store.latest_blocks():
            name = latest.point
            point = _point_status(latest, [event for event in journal if event.point == name])
            status["points"][name] = point
            if may_have_steps(store.setups.text(latest.setup_id)):
                recorded_setups[name] = store.setups[latest.setup_id]
            point["is_old"] = is_old(point["last"], site, name, now_ms)
            point["changed_settings"] = _changed_settings(store, latest, site.points.get(name))
        status["alarms"] = store.notes.get("alarms", {}) if status["running"] else {}
        space = estimate_space(site, store)
        status["raw_days"] = round(space.raw_days, 1)
        if space.is_filling:
            status["alarms"].setdefault(STORE_FILLING.key(), f"{space}. {STORE_FILLING.remedy}")
        if cause := ownership_problem(site.state_dir):  # the daemon cannot store this alarm
            status["alarms"][STORE.key()] = cause
        if site.influx:
            return {**status, **store.uplink_counts()}, recorded_setups
        return status, recorded_setups


def is_old(sample: TimedSample | None, site: Site, point: str, now_ms: int) -> bool:
    """Return whether a point's latest valid sample is too old to stand for the present."""
    if not sample:
        return False
    age_ms = now_ms - to_epoch_ms(datetime.fromisoformat(sample["time"]))
    return age_ms / 1000 > site.stale_after_s(point)


def _changed_settings(store: Store, latest: Block, configured: PointSetup | None) -> list[str]:
    """Return the keys in which the site file's setup differs from the one that the latest sample's totals rest on."""
    setup_id = latest.setup_id_at(latest.span_ms)
    if configured is None or store.setups.text(setup_id) == setup_to_json(configured):
        return []
    return differing_keys(store.setups[setup_id], configured)


def _point_status(latest: Block | None, events: list[JournalEvent]) -> PointStatus:
    """Return the part of a point's status that needs no site file."""
    totals = latest.totals if latest else Totals()
    return PointStatus(
        **totals.as_dict(),
        invalid_samples=totals.invalid_samples,
        voided_s=totals.voided_s_by_rank,
        last=latest.latest_values["sample"] if latest else None,
        is_old=False,
        polled=format_iso(latest.end_ms) if latest else None,
        flags=latest.latest_values["flags"] if latest else [],
        events=list(map(event_status, events)),
        changed_settings=[],
        assumed=[],
        cautious_u95_percent=None,
    )


def event_status(event: JournalEvent) -> EventStatus:
    """Return a journal event as JSON has it."""
    return EventStatus(
        kind=event.kind,
        start=format_iso(event.start_ms),
        end=format_iso(event.end_ms),
        made=format_iso(event.made_ms),
        text=event.text,
        before=event.before,
        after=event.after,
        summary=str(event),
    )

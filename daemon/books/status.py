"""The latest values and totals, read from the store, whether or not the daemon runs."""

from ...models import Totals
from ...models.totals import TotalValues
from ..lock import is_running
from ..site import Site, iso
from .blocks import Block, TimedSample
from .database import NoStore, Store
from .sending import UplinkCounts, uplink_counts


class PointStatus(TotalValues):
    invalid_samples: int
    last: TimedSample | None  # the latest valid sample
    polled: str | None  # these two are of the latest poll, valid or not
    flags: list[str]


class Status(UplinkCounts):
    """What `status --json` prints."""

    site: str
    running: bool
    points: dict[str, PointStatus]
    alarms: dict[str, str]


def empty_status(site: Site) -> Status:
    return {
        "site": site.general.name,
        "running": is_running(site.state_dir),
        "points": {name: _point(None) for name in site.points},
        "backlog": 0,
        "rejected": 0,
        "alarms": {},
    }


def read_status(site: Site) -> Status:
    status = empty_status(site)
    try:
        store = Store.read(site.state_dir)
    except NoStore:
        return status
    with store, store.transaction(write=False):
        status["points"] |= {name: _point(store.latest(name)) for name in store.points()}
        status["alarms"] = store.note("alarms", {}) if status["running"] else {}
        return {**status, **uplink_counts(store)} if site.influx else status


def _point(latest: Block | None) -> PointStatus:
    totals = latest.state.totals if latest else Totals()
    return PointStatus(
        **totals.as_dict(),
        invalid_samples=totals.invalid_samples,
        last=latest and latest.last["sample"],
        polled=latest and iso(latest.end_ms),
        flags=latest.last["flags"] if latest else [],
    )

"""The latest values and totals, read from the store, whether or not the daemon runs."""

from typing import Any

from ...models import Totals
from ..lock import is_running
from ..site import Site, iso
from .database import Block, NoStore, Store


def empty_status(site: Site) -> dict[str, Any]:
    return {
        "site": site.general.name,
        "running": is_running(site.state_dir),
        "points": {name: _point(None) for name in site.points},
        "backlog": 0,
        "rejected": 0,
        "alarms": {},
    }


def read_status(site: Site) -> dict[str, Any]:
    """What `status --json` prints."""
    status = empty_status(site)
    try:
        store = Store.read(site.state_dir)
    except NoStore:
        return status
    with store, store.transaction(write=False):
        status["points"] |= {name: _point(store.latest(name)) for name in store.points()}
        status["alarms"] = store.note("alarms", {}) if status["running"] else {}
        return status | (uplink_counts(store) if site.influx else {})


def uplink_counts(store: Store) -> dict[str, int]:
    tails = filter(None, map(store.latest, store.points()))
    return {
        "backlog": sum(tail.count - store.sent(tail.point)[1] for tail in tails),
        "rejected": store.db.execute("SELECT count(*) FROM rejected").fetchone()[0],
    }


def _point(latest: Block | None) -> dict[str, Any]:
    totals = latest.state.totals if latest else Totals()
    return totals.as_dict() | {
        "invalid_samples": totals.invalid_samples,
        "last": latest and latest.last["sample"],
        # Of the latest poll, valid or not.
        "polled": latest and iso(latest.end_ms),
        "flags": latest.last["flags"] if latest else [],
    }

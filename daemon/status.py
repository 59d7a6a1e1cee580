"""The latest values and totals, read from the store, whether or not the daemon runs."""

from typing import Any

from ..models import Totals
from .calendar import iso
from .lock import is_running
from .site import Site
from .store import Block, NoStore, Store


def read_status(site: Site) -> dict[str, Any]:
    """What `status --json` prints."""
    running = is_running(site.state_dir)
    status: dict[str, Any] = {
        "site": site.general.name,
        "running": running,
        "points": {name: _point(None) for name in site.points},
        "backlog": 0,
        "rejected": 0,
        "alarms": {},
    }
    try:
        store = Store.read(site.state_dir)
    except NoStore:
        return status
    with store, store.transaction(write=False):
        for name in store.points():
            latest = store.latest(name)
            status["points"][name] = _point(latest)
            if latest and site.influx:
                status["backlog"] += latest.count - store.sent(name)[1]
        status["rejected"] = store.db.execute("SELECT count(*) FROM rejected").fetchone()[0]
        status["alarms"] = store.note("alarms", {}) if running else {}
    return status


def _point(latest: Block | None) -> dict[str, Any]:
    totals = latest.state.totals if latest else Totals()
    return totals.as_dict() | {
        "invalid_samples": totals.invalid_samples,
        "last": latest and latest.last["sample"],
        # Of the latest poll, valid or not.
        "polled": latest and iso(latest.end_ms),
        "flags": latest.last["flags"] if latest else [],
    }

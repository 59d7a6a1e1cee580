"""How a point stands today, this month, and since its books began."""

import contextlib
from typing import Any

from ...config import Site, iso, period
from ...models import Totals
from ...models.operation.figures import Contract, Figures
from ..store import NoStore, read_store
from .account import Account
from .figures import figure_values, figures_between

Standing = dict[str, Any]


def read_standings(site: Site, now_ms: int, point: str | None = None) -> dict[str, Standing]:
    """By point: `since`, the figures of all that time, and under `today` and `this_month` their totals and figures.

    It reads a row for each day and replays the open hour, so it is far dearer than `read_status`.
    """
    found: dict[str, Standing] = {}
    with contextlib.suppress(NoStore), read_store(site.state_dir) as store:
        for name in [point] if point else store.points():
            with store.transaction(write=False):
                if latest := store.latest(name):
                    found[name] = _standing(Account(store, latest), site, now_ms)
    return found


def empty_standing() -> Standing:
    return {"since": None, **figure_values(Figures(), None), "today": None, "this_month": None}


def _standing(account: Account, site: Site, now_ms: int) -> Standing:
    contract, (day_ms, end_ms) = site.contract(account.point), period(now_ms, "day", site.general.zone)
    month_ms, at_end = period(now_ms, "month", site.general.zone)[0], account.booked_at(end_ms)
    # What was measured under the site's earlier name is not part of today or this month.
    day_ms, month_ms = (max(start_ms, account.stays[-1].start_ms) for start_ms in (day_ms, month_ms))
    today = figures_between(account, day_ms, end_ms)
    month = Figures.joined([figures_between(account, month_ms, day_ms), today])
    ever = Figures.joined([figures_between(account, 0, month_ms), month, figures_between(account, end_ms, 2**62)])
    volume_m3 = account.latest.totals.volume_m3 - account.opening.totals.volume_m3
    return {
        "since": iso(account.start_ms),
        **figure_values(ever.of_volume(volume_m3), contract),
        "today": period_values(at_end - account.booked_at(day_ms), today, contract),
        "this_month": period_values(at_end - account.booked_at(month_ms), month, contract),
    }


def period_values(totals: Totals, figures: Figures, contract: Contract | None) -> dict[str, Any]:
    return {**totals.as_dict(), **figure_values(figures.of_volume(totals.volume_m3), contract)}

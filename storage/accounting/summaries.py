"""A summary of each point: its totals and figures of today and of this month, and its figures since it began."""

import contextlib
from typing import Any

from ...config import Site, format_iso, period_bounds
from ...models import Totals
from ...models.operation.figures import Contract, Figures
from ..store import FOREVER_MS, NoStoreError, read_store
from .account import Account
from .figures import figure_values, figures_between

# `since`, the figures of all the time since then, and under `today` and `this_month` their totals and figures.
PeriodSummary = dict[str, Any]


def read_summaries(site: Site, now_ms: int, point: str | None = None) -> dict[str, PeriodSummary]:
    """Return the summary of every point in the store, or of this one, by name.

    This reads a row for each day and replays the open hour, so it is far more expensive than `read_status`.
    """
    summaries: dict[str, PeriodSummary] = {}
    with contextlib.suppress(NoStoreError), read_store(site.state_dir) as store:
        for name in [point] if point else store.points():
            with store.transaction(write=False):
                if latest := store.latest_block(name):
                    summaries[name] = _summarise(Account(store, latest), site, now_ms)
    return summaries


def empty_summary() -> PeriodSummary:
    """Return the summary of a point that has no samples."""
    return {"since": None, **figure_values(Figures(), None), "today": None, "this_month": None}


def _summarise(account: Account, site: Site, now_ms: int) -> PeriodSummary:
    contract = site.contract(account.point)
    day_start_ms, day_end_ms = period_bounds(now_ms, "day", site.general.zone)
    month_start_ms = period_bounds(now_ms, "month", site.general.zone)[0]
    end_totals = account.booked_totals_at(day_end_ms)
    # What was measured under the site's earlier name is not part of today or this month.
    site_start_ms = account.site_intervals[-1].start_ms
    day_start_ms = max(day_start_ms, site_start_ms)
    month_start_ms = max(month_start_ms, site_start_ms)

    today = figures_between(account, day_start_ms, day_end_ms)
    this_month = Figures.merge([figures_between(account, month_start_ms, day_start_ms), today])
    earlier = figures_between(account, 0, month_start_ms)
    dated_ahead = figures_between(account, day_end_ms, FOREVER_MS)  # by a clock that was wrong
    all_time = Figures.merge([earlier, this_month, dated_ahead])
    volume_m3 = account.latest.totals.volume_m3 - account.opening.totals.volume_m3
    return {
        "since": format_iso(account.start_ms),
        **figure_values(all_time.if_covering(volume_m3), contract),
        "today": period_values(end_totals - account.booked_totals_at(day_start_ms), today, contract),
        "this_month": period_values(end_totals - account.booked_totals_at(month_start_ms), this_month, contract),
    }


def period_values(totals: Totals, figures: Figures, contract: Contract | None) -> dict[str, Any]:
    """Return a period's totals and figures under their public names, as JSON has them."""
    return {**totals.as_dict(), **figure_values(figures.if_covering(totals.volume_m3), contract)}

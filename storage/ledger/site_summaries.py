"""What `status` and the page show of each point of a site: today, this month, and all its time."""

import contextlib
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

from ...config import Site, Window, period_bounds, to_epoch_ms
from ..accounting import SiteStatus
from ..store import NoStoreError
from .ledger import Ledger, PointSelection
from .settings_basis import SettingsChange
from .state import NO_SAMPLE_YET, LiveState, Problem, find_problems
from .summary import Summary


class PointSummaries(NamedTuple):
    """A point's summaries of today and of this month at its latest site, and of all its time."""

    timezone: str
    day: Window
    month: Window
    today: Summary
    this_month: Summary
    all_time: Summary
    settings_changes: list[SettingsChange]  # since the month of the latest sample began

    @property
    def judged(self) -> Summary:
        """The summary that the point's state is judged by: the part of this month in which it was being recorded."""
        return replace(self.this_month, period=self.this_month.recorded or self.this_month.period)


def read_summaries(site: Site, now_ms: int, point: str | None = None) -> dict[str, PointSummaries]:
    """Return the summaries of every point in the site's store, or of this one, by name.

    This reads a row for each day and replays the open hour, so it is far more expensive than `read_status`.
    """
    with contextlib.suppress(NoStoreError), Ledger(site=site, now_ms=now_ms) as ledger:
        return {name: _summarise(ledger, site, name) for name in ledger.stored_points() if point in (None, name)}
    return {}


def _summarise(ledger: Ledger, site: Site, point: str) -> PointSummaries:
    all_time = ledger.summary(PointSelection(point), Window())
    at_latest_site = PointSelection.of(all_time.name)
    today, month = (Window(*period_bounds(ledger.now_ms, span, site.general.zone)) for span in ("day", "month"))
    since_ms = min(month.start_ms, period_bounds(all_time.period.end_ms, "month", site.general.zone)[0])
    return PointSummaries(
        site.general.timezone,
        today,
        month,
        ledger.summary(at_latest_site, today),
        ledger.summary(at_latest_site, month),
        all_time,
        ledger.settings_changes(at_latest_site, Window(since_ms)),
    )


def point_problems(
    site: Site, status: SiteStatus, name: str, summaries: PointSummaries | None, now_ms: int
) -> list[Problem]:
    """Return the problems of a point's present and of its month, from its status and its summaries if those are known.

    Unlike in a fleet, the alarms are not counted among them, since whoever shows a site lists each alarm.
    """
    point = status["points"][name]
    if point["polled"] is None:
        return [NO_SAMPLE_YET]
    polled_ms = to_epoch_ms(datetime.fromisoformat(point["polled"]))
    if name not in site.points:
        return find_problems(None, LiveState(polled_ms, is_old=point["is_old"]))
    missing_today_s = summaries.today.totals.missing_s if summaries else 0.0
    flags = point["flags"] if status["running"] else ()
    live = LiveState.of_polled_point(
        site.points[name], polled_ms, flags, point["is_old"], status["alarms"], missing_today_s, now_ms
    )
    is_recorded_this_month = summaries and summaries.this_month.recorded
    return find_problems(summaries.judged if summaries and is_recorded_this_month else None, live)

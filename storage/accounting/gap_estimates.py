"""Spreading the estimated heat of a long gap over the gap's time, for readers.

If a flow meter's counter runs on through a gap, the heat of that time is estimated, and booked where the gap ends.
Closed periods keep it there. The ledger shares it out in proportion to the missing time, which moves heat between
periods but leaves the sum as it is.
"""

from bisect import bisect_left
from collections.abc import Callable
from datetime import tzinfo
from typing import NamedTuple

from ...config import HOUR_MS, Window, period_bounds
from ...models import Totals
from .account import Account

ESTIMATE_SHARED_FLAG = "estimate_shared"
# Smaller differences between running totals are only rounding.
_ROUNDING_S = 1e-6
_ROUNDING_KWH = 1e-9


class _LongGap(NamedTuple):
    """A gap that holds at least one whole hour without a valid sample. Its totals are running totals."""

    missing_before_s: float  # at the start of the hour in which it begins
    first_hour_totals: Totals  # at the end of that hour
    booked_totals: Totals  # at the end of the hour in which its estimate is booked
    booked_ms: int  # the end of that hour


class GapEstimates:
    """The long gaps of one point, each looked up when it is first needed."""

    def __init__(self, booked_totals_at: Callable[[int], Totals], recorded: Window, zone: tzinfo) -> None:
        """Take the point's running totals as they were booked, and the time in which to look for gaps."""
        self._booked_totals_at = booked_totals_at
        self._recorded = recorded
        self._zone = zone
        # By the running count of valid samples, which stands still throughout a gap and so identifies it.
        self._gaps: dict[int, _LongGap | None] = {}

    @classmethod
    def of_account(cls, account: Account) -> "GapEstimates":
        """Return the gaps of a point in a store. If it has no estimate at all, none is ever looked for."""
        has_estimates = account.latest.totals.estimated_kwh > account.opening.totals.estimated_kwh
        end_ms = account.end_ms if has_estimates else account.start_ms
        return cls(account.booked_totals_at, Window(account.start_ms, end_ms), account.zone)

    def accrued_at(self, time_ms: int) -> Totals | None:
        """Return the part of an estimate that belongs before this time but is booked later. None outside a long gap."""
        if not self._recorded.start_ms < time_ms < self._recorded.end_ms:
            return None
        # The samples may have resumed by this time, while the estimate is still to be booked.
        gap = self._gap_at(time_ms) or self._gap_at(time_ms - HOUR_MS)
        if gap is None or gap.booked_ms <= time_ms:
            return None
        totals = self._booked_totals_at(time_ms)
        share = (totals.missing_s - gap.missing_before_s) / (gap.booked_totals.missing_s - gap.missing_before_s)
        accrued = gap.first_hour_totals.toward(gap.booked_totals, min(max(share, 0), 1)) - totals
        return Totals(estimated_kwh=accrued.estimated_kwh, estimated_u95_kwh=accrued.estimated_u95_kwh)

    def adjustment_between(self, start_ms: int, end_ms: int) -> Totals | None:
        """Return what the sharing adds to the totals between these times, or None if it does not touch them."""
        return estimate_adjustment(self.accrued_at(start_ms), self.accrued_at(end_ms))

    def _gap_at(self, time_ms: int) -> _LongGap | None:
        valid_count = self._booked_totals_at(time_ms).samples
        if valid_count not in self._gaps:
            self._gaps[valid_count] = self._find_gap(time_ms, valid_count)
        return self._gaps[valid_count]

    def _find_gap(self, time_ms: int, valid_count: int) -> _LongGap | None:
        """Return the long gap around this time, if there is one and it has an estimate."""
        hour_ms = period_bounds(time_ms, "hour", self._zone)[0]
        earlier_hours_ms = range(hour_ms, self._recorded.start_ms - HOUR_MS, -HOUR_MS)
        later_hours_ms = range(hour_ms + HOUR_MS, self._recorded.end_ms + 3 * HOUR_MS, HOUR_MS)
        start_ms = self._first_with_other_count(earlier_hours_ms, valid_count)
        end_ms = self._first_with_other_count(later_hours_ms, valid_count)
        if start_ms is None or end_ms is None:
            return None
        if end_ms - start_ms < 3 * HOUR_MS:  # the hour in which it begins, an empty one, and that in which it ends
            return None
        before = self._booked_totals_at(start_ms)
        first_hour_totals = self._booked_totals_at(start_ms + HOUR_MS)
        booked_totals = self._booked_totals_at(end_ms)

        # The counter must be read twice before it is believed, so the estimate may be booked in the next hour.
        next_hour_totals = self._booked_totals_at(end_ms + HOUR_MS)
        is_next_hour_gapless = next_hour_totals.missing_s <= booked_totals.missing_s + _ROUNDING_S
        has_next_hour_estimate = next_hour_totals.estimated_kwh > booked_totals.estimated_kwh + _ROUNDING_KWH
        if is_next_hour_gapless and has_next_hour_estimate:
            booked_totals = next_hour_totals
            end_ms += HOUR_MS

        lacks_estimate = booked_totals.estimated_kwh <= first_hour_totals.estimated_kwh + _ROUNDING_KWH
        lacks_missing_time = booked_totals.missing_s <= before.missing_s
        if lacks_estimate or lacks_missing_time:
            return None
        return _LongGap(before.missing_s, first_hour_totals, booked_totals, end_ms)

    def _first_with_other_count(self, edges_ms: range, valid_count: int) -> int | None:
        """Return the first of these times at which the running count of valid samples is not `valid_count`."""

        def has_other_count(time_ms: int) -> bool:
            return self._booked_totals_at(time_ms).samples != valid_count

        if edges_ms and has_other_count(edges_ms[0]):  # as it nearly always has, which spares the search
            return edges_ms[0]
        index = bisect_left(edges_ms, True, key=has_other_count)
        return edges_ms[index] if index < len(edges_ms) else None


def estimate_adjustment(accrued_at_start: Totals | None, accrued_at_end: Totals | None) -> Totals | None:
    """Return what the sharing adds to a period, given `GapEstimates.accrued_at` for its edges. None if both are."""
    if accrued_at_start is None and accrued_at_end is None:
        return None
    return (accrued_at_end or Totals()) - (accrued_at_start or Totals())

"""An estimate is booked where its gap ends. For readers, that of a long gap is shared out over the gap's time."""

from bisect import bisect_left
from typing import NamedTuple

from ...config import HOUR_MS, period
from ...models import Totals
from .account import Account

SHARED_FLAG = "estimate_shared"


class _Gap(NamedTuple):
    """It holds at least one whole hour without a valid sample."""

    missing_before_s: float
    begun: Totals  # at the end of the hour in which it begins
    booked: Totals  # at the end of the hour in which its estimate is booked
    booked_ms: int


class Estimates:
    def __init__(self, account: Account) -> None:
        self._account = account
        self._has_any = account.latest.totals.estimated_kwh > account.opening.totals.estimated_kwh
        self._gaps: dict[int, _Gap | None] = {}  # by the count of valid samples before them

    def early_at(self, time_ms: int) -> Totals | None:
        """Within a long gap: what is booked later, but belongs before this time."""
        if not (self._has_any and self._account.start_ms < time_ms < self._account.end_ms):
            return None
        gap = self._gap_at(time_ms) or self._gap_at(time_ms - HOUR_MS)
        if gap is None or gap.booked_ms <= time_ms:
            return None
        now = self._account.booked_at(time_ms)
        share = (now.missing_s - gap.missing_before_s) / (gap.booked.missing_s - gap.missing_before_s)
        early = gap.begun.toward(gap.booked, min(max(share, 0), 1)) - now
        return Totals(estimated_kwh=early.estimated_kwh, estimated_u95_kwh=early.estimated_u95_kwh)

    def moved_between(self, start_ms: int, end_ms: int) -> Totals | None:
        """What the sharing adds to this time's totals; None if it does not touch them."""
        return moved(self.early_at(start_ms), self.early_at(end_ms))

    def _gap_at(self, time_ms: int) -> _Gap | None:
        samples = self._account.booked_at(time_ms).samples
        if samples not in self._gaps:
            self._gaps[samples] = self._gap_around(time_ms, samples)
        return self._gaps[samples]

    def _gap_around(self, time_ms: int, samples: int) -> _Gap | None:
        account = self._account
        hour_ms = period(time_ms, "hour", account.zone)[0]
        earlier_ms = range(hour_ms, account.start_ms - HOUR_MS, -HOUR_MS)
        later_ms = range(hour_ms + HOUR_MS, account.end_ms + 3 * HOUR_MS, HOUR_MS)
        first_ms, last_ms = (self._first_with_other(edges_ms, samples) for edges_ms in (earlier_ms, later_ms))
        if first_ms is None or last_ms is None or last_ms - first_ms < 3 * HOUR_MS:
            return None
        before, begun, booked = map(account.booked_at, (first_ms, first_ms + HOUR_MS, last_ms))
        # The counter must be read twice before it is believed, which may take into the next hour.
        following = account.booked_at(last_ms + HOUR_MS)
        if following.missing_s <= booked.missing_s + 1e-6 and following.estimated_kwh > booked.estimated_kwh + 1e-9:
            booked, last_ms = following, last_ms + HOUR_MS
        if booked.estimated_kwh <= begun.estimated_kwh + 1e-9 or booked.missing_s <= before.missing_s:
            return None
        return _Gap(before.missing_s, begun, booked, last_ms)

    def _first_with_other(self, edges_ms: range, samples: int) -> int | None:
        """The first of these times at which the count of valid samples is another."""

        def is_other(time_ms: int) -> bool:
            return self._account.booked_at(time_ms).samples != samples

        if edges_ms and is_other(edges_ms[0]):  # as it nearly always is
            return edges_ms[0]
        at = bisect_left(edges_ms, True, key=is_other)
        return edges_ms[at] if at < len(edges_ms) else None


def moved(at_start: Totals | None, at_end: Totals | None) -> Totals | None:
    return (at_end or Totals()) - (at_start or Totals()) if at_start or at_end else None

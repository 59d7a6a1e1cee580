"""A stretch of time cut into hours, days or months, for exports, reports and the page."""

from collections.abc import Iterable, Iterator
from datetime import UTC, tzinfo
from itertools import groupby
from typing import Any, NamedTuple

from ...config import DAY_MS, AnySpan, Span, boundaries, moment, period
from ...models import Totals
from ...models.operation.figures import Contract, Figures
from ..store import Period, next_edge_ms
from .account import Account
from .figures import figures_between, figures_of
from .gap_estimates import SHARED_FLAG, Estimates, moved

_LONGEST_CUT_GAP_MS = 400 * DAY_MS


class Slice(NamedTuple):
    """The first and the last may be cut short by the time asked for, or by the recording."""

    start_ms: int
    end_ms: int
    totals: Totals
    flags: tuple[str, ...] = ()
    uncorrected: Totals | None = None
    figures: Figures = Figures()
    site: str | None = None

    @classmethod
    def joined(cls, parts: "list[Slice]") -> "Slice":
        totals = Totals.summed([one.totals for one in parts])
        is_corrected = any(one.uncorrected for one in parts)
        return cls(
            parts[0].start_ms,
            parts[-1].end_ms,
            totals,
            tuple(sorted({flag for one in parts for flag in one.flags})),
            Totals.summed([one.uncorrected or one.totals for one in parts]) if is_corrected else None,
            Figures.joined(one.figures for one in parts).of_volume(totals.volume_m3),
            parts[-1].site,
        )

    def row(self, point: str, contract: Contract | None, zone: tzinfo) -> dict[str, Any]:
        """As exports have it, with times in milliseconds."""
        marks = {
            "flags": ",".join(self.flags) or None,
            "heat_uncorrected_kwh": self.uncorrected and self.uncorrected.heat_kwh,
        }
        head = {"start": self.start_ms, "end": self.end_ms, "point": point}
        tail = {"local_date": f"{moment(self.start_ms, zone):%Y-%m-%d}", "site": self.site}
        return {**head, **self.totals.as_dict(), **marks, **self.figures.values(contract), **tail}


PERIOD_COLUMNS = tuple(Slice(0, 0, Totals()).row("", None, UTC))


def is_time(column: str) -> bool:
    return column in ("start", "end") or column.endswith("_time")


def months(days: Iterable[Slice], zone: tzinfo) -> Iterator[Slice]:
    groups = groupby(days, lambda day: (period(day.start_ms, "month", zone), day.site))
    return (Slice.joined(list(own)) for _, own in groups)


def stored_slices(account: Account, span: AnySpan, from_ms: int, to_ms: int) -> Iterator[Slice]:
    """Closed periods as they closed, but for the estimate of a long gap. Only the others need raw data."""
    if span == "month":
        yield from months(stored_slices(account, "day", from_ms, to_ms), account.zone)
        return
    estimates = Estimates(account)
    at_start = estimates.early_at(from_ms)
    for one in _as_booked(account, span, from_ms, to_ms):
        at_end = estimates.early_at(one.end_ms) if one.totals.missing_s else None
        if more := moved(at_start, at_end):
            one = one._replace(totals=one.totals + more, flags=tuple(sorted((*one.flags, SHARED_FLAG))))
        yield one
        at_start = at_end


def _as_booked(account: Account, span: Span, from_ms: int, to_ms: int) -> Iterator[Slice]:
    start_ms, end_ms = max(from_ms, account.start_ms), min(to_ms, account.end_ms)
    closed = account.store.periods.between(account.point, start_ms, end_ms, span)
    one, at_start = next(closed, None), None
    # After a clock has come back or after damage, a closed period and the totals around it may not meet.
    is_chained = len(account.passes) > 1 or any(event.kind == "damaged" for event in account.events)
    while start_ms < end_ms:
        if one and one.end_ms <= start_ms:
            one = next(closed, None)
        holding = one if one and one.start_ms <= start_ms else None
        next_ms = holding.end_ms if holding else _next_edge_ms(account, start_ms, span, account.zone, one)
        until_ms = next_ms if next_ms < end_ms else to_ms  # so that the very last sample is counted
        if holding and max(holding.start_ms, account.start_ms) == start_ms and holding.end_ms <= to_ms:
            own = _closed_slice(account, holding, until_ms)
            at_start = (at_start or account.booked_at(start_ms)) + own.totals if is_chained else None
        else:
            at_start, at_end = at_start or account.booked_at(start_ms), account.booked_at(until_ms)
            if at_end.heat_kwh < at_start.heat_kwh - 1e-9 and next_ms < end_ms:
                at_end = at_start  # the totals here are only interpolated, and a closed period has had more
            own, at_start = _open_slice(account, start_ms, until_ms, at_end - at_start), at_end
        figures = own.figures.of_volume(own.totals.volume_m3)
        site = own.site or account.stay_at(start_ms).site
        yield own._replace(start_ms=start_ms, end_ms=min(next_ms, end_ms), figures=figures, site=site)
        start_ms = next_ms


def _closed_slice(account: Account, one: Period, until_ms: int) -> Slice:
    totals = one.totals
    if one.end_ms == account.end_ms:  # a last sample at the very end belongs to a period that has no length yet
        totals += account.booked_at(until_ms) - account.booked_at(one.end_ms)
    return Slice(one.start_ms, one.end_ms, totals, one.flags, one.uncorrected, figures_of(account, one), one.site)


def _open_slice(account: Account, start_ms: int, end_ms: int, totals: Totals) -> Slice:
    figures = figures_between(account, start_ms, end_ms, ("hour",)) if totals.count or totals.volume_m3 else Figures()
    return Slice(start_ms, end_ms, totals, account.flags(start_ms, end_ms), figures=figures)


def _next_edge_ms(account: Account, time_ms: int, span: Span, zone: tzinfo, closed: Period | None) -> int:
    """Time of which damage has left only a sum is not cut up, and neither are the years that a wrong clock jumps."""
    following = (
        account.store.next_in_time(account.point, time_ms)
        if closed is None or closed.start_ms - time_ms > _LONGEST_CUT_GAP_MS
        else None
    )
    if following and following.start_ms - time_ms > _LONGEST_CUT_GAP_MS:
        time_ms = period(following.start_ms, span, zone)[0] - 1
    is_damaged = any(one.is_blind and one.kind == "damaged" for one in account.events)
    for edge_ms in boundaries(time_ms, span, zone):
        if not is_damaged:
            edge_ms = min(edge_ms, next_edge_ms(account.stays, time_ms))
        if closed and edge_ms >= closed.start_ms:
            return closed.start_ms
        if edge_ms > account.end_ms or not (is_damaged and account.is_blind_at(edge_ms)):
            return edge_ms
    raise AssertionError

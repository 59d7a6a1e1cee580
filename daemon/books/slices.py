"""A stretch of time cut into hours, days or months, for exports, reports and the page."""

from collections.abc import Iterable, Iterator
from datetime import tzinfo
from itertools import groupby
from typing import Any, NamedTuple

from ...models import Totals
from ...models.operation.figures import Contract, Figures
from ..site import DAY_MS, AnySpan, Span, boundaries, period
from ..store import Period, periods_between
from .account import Account
from .figures import figures_between, figures_of

_LONGEST_CUT_GAP_MS = 400 * DAY_MS


class Slice(NamedTuple):
    """The first and the last may be cut short by the time asked for, or by the recording."""

    start_ms: int
    end_ms: int
    totals: Totals
    flags: tuple[str, ...] = ()
    uncorrected: Totals | None = None
    figures: Figures = Figures()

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
        )

    def row(self, point: str, contract: Contract | None) -> dict[str, Any]:
        """As exports have it, with times in milliseconds."""
        marks = {
            "flags": ",".join(self.flags) or None,
            "heat_uncorrected_kwh": self.uncorrected and self.uncorrected.heat_kwh,
        }
        head = {"start": self.start_ms, "end": self.end_ms, "point": point}
        return {**head, **self.totals.as_dict(), **marks, **self.figures.values(contract)}


PERIOD_COLUMNS = tuple(Slice(0, 0, Totals()).row("", None))


def is_time(column: str) -> bool:
    return column in ("start", "end") or column.endswith("_time")


def months(days: Iterable[Slice], zone: tzinfo) -> Iterator[Slice]:
    return (Slice.joined(list(own)) for _, own in groupby(days, lambda day: period(day.start_ms, "month", zone)))


def stored_slices(account: Account, span: AnySpan, from_ms: int, to_ms: int) -> Iterator[Slice]:
    """Closed periods as they closed. Others need raw data only where they are cut, or still open."""
    if span == "month":
        yield from months(stored_slices(account, "day", from_ms, to_ms), account.zone)
        return
    start_ms, end_ms, zone = max(from_ms, account.start_ms), min(to_ms, account.end_ms), account.zone
    closed = periods_between(account.store, account.point, start_ms, end_ms, span)
    one, at_start = next(closed, None), None
    # After a clock has come back or after damage, a closed period and the totals around it may not meet.
    is_chained = len(account.passes) > 1 or any(event.kind == "damaged" for event in account.events)
    while start_ms < end_ms:
        one = one if one is None or one.end_ms > start_ms else next(closed, None)
        is_closed = one is not None and one.start_ms <= start_ms
        next_ms = one.end_ms if one and is_closed else _next_edge_ms(account, start_ms, span, zone, one)
        until_ms = next_ms if next_ms < end_ms else to_ms  # so that the very last sample is counted
        if one and is_closed and max(one.start_ms, account.start_ms) == start_ms and one.end_ms <= to_ms:
            # A last sample at the very end belongs to the next period, which has no length yet.
            rest = account.booked_at(until_ms) - account.booked_at(end_ms) if next_ms == end_ms else None
            totals, flags, uncorrected = one.totals + rest if rest else one.totals, one.flags, one.uncorrected
            at_start = (at_start or account.booked_at(start_ms)) + totals if is_chained else None
            figures = figures_of(account, one)
        else:
            at_start, at_end = at_start or account.booked_at(start_ms), account.booked_at(until_ms)
            if at_end.heat_kwh < at_start.heat_kwh - 1e-9 and next_ms < end_ms:
                at_end = at_start  # the totals here are only interpolated, and a closed period has had more
            totals, at_start = at_end - at_start, at_end
            flags, uncorrected = account.flags(start_ms, until_ms), None
            figures = (
                figures_between(account, start_ms, until_ms, ("hour",))
                if totals.count or totals.volume_m3
                else Figures()
            )
        yield Slice(start_ms, min(next_ms, end_ms), totals, flags, uncorrected, figures.of_volume(totals.volume_m3))
        start_ms = next_ms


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
        if closed and edge_ms >= closed.start_ms:
            return closed.start_ms
        if edge_ms > account.end_ms or not (is_damaged and account.is_blind_at(edge_ms)):
            return edge_ms
    raise AssertionError

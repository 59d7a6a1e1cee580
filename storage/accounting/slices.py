"""A time range cut into hours, days or months, for exports, reports and the page.

Unlike closed periods, slices leave no holes: they also cover time that is still open, or in which nothing was recorded.
"""

from collections.abc import Iterable, Iterator, Mapping
from datetime import tzinfo
from itertools import groupby
from types import MappingProxyType
from typing import Any, NamedTuple

from ...config import DAY_MS, AnySpan, Span, Window, iter_period_ends, period_bounds
from ...models import Totals
from ...models.operation.figures import Contract, Figures
from ..store import Period, next_boundary_ms
from .account import Account
from .figures import figures_between, figures_of_period
from .gap_estimates import ESTIMATE_SHARED_FLAG, GapEstimates, estimate_adjustment

_MAX_SLICED_GAP_MS = 400 * DAY_MS  # a longer gap is taken for a wrong clock's leap, and becomes one slice
_ROUNDING_KWH = 1e-9


class Slice(NamedTuple):
    """The totals and figures of one hour, day or month, closed or not.

    The first and the last may be cut short by the time asked for, or by the recording.
    """

    start_ms: int
    end_ms: int
    totals: Totals
    flags: tuple[str, ...] = ()
    uncorrected: Totals | None = None  # as it first closed, if it has been corrected since
    figures: Figures = Figures()
    site: str | None = None
    # Sums that InfluxDB has in place of their parts: the U of lines without terms, and the hours above the capacity.
    plain_sums: Mapping[str, float] = MappingProxyType({})

    @property
    def window(self) -> Window:
        """The time that the slice covers."""
        return Window(self.start_ms, self.end_ms)

    @property
    def measured_s(self) -> float:
        """The part of that time which is not missing."""
        return max(self.window.length_s - self.totals.missing_s, 0.0)

    @classmethod
    def joined(cls, parts: "list[Slice]") -> "Slice":
        """Merge consecutive slices into one."""
        totals = Totals.summed([part.totals for part in parts])
        is_corrected = any(part.uncorrected for part in parts)
        plain_names = {name for part in parts for name in part.plain_sums}
        return cls(
            parts[0].start_ms,
            parts[-1].end_ms,
            totals,
            tuple(sorted({flag for part in parts for flag in part.flags})),
            Totals.summed([part.uncorrected or part.totals for part in parts]) if is_corrected else None,
            Figures.merge(part.figures for part in parts).if_covering(totals.volume_m3),
            parts[-1].site,
            {name: sum(part.plain_sums.get(name, 0) for part in parts) for name in plain_names},
        )

    def total_values(self) -> dict[str, Any]:
        """Return the totals under their public names. A U without terms is simply added, to be on the safe side."""
        values: dict[str, Any] = {**self.totals.as_dict()}
        for name in self.plain_sums.keys() & values.keys():
            values[name] += self.plain_sums[name]
        return values

    def figure_values(self, contract: Contract | None) -> dict[str, Any]:
        """Return the figures under their public names, with times in milliseconds."""
        values = self.figures.values(contract)
        for name in self.plain_sums.keys() & values.keys():
            is_count = name.startswith("hours_")  # of other hours than the figures have
            if is_count or not values[name]:
                values[name] = (values[name] or 0) + self.plain_sums[name]
        return values


def merge_slices(slices: Iterable[Slice], span: AnySpan, zone: tzinfo) -> Iterator[Slice]:
    """Merge the slices that begin in one hour, day or month. A merged slice also ends where the site's name changes."""
    for _, group in groupby(slices, lambda part: (period_bounds(part.start_ms, span, zone), part.site)):
        parts = list(group)
        yield Slice.joined(parts) if len(parts) > 1 else parts[0]


def fill_holes(slices: Iterable[Slice], window: Window, span: Span, zone: tzinfo, site: str) -> Iterator[Slice]:
    """Yield the slices, and missing time wherever they leave a part of the window uncovered."""

    def missing(start_ms: int, end_ms: int) -> Iterator[Slice]:
        is_leap = end_ms - start_ms > _MAX_SLICED_GAP_MS
        edges_ms = iter([end_ms]) if is_leap else iter_period_ends(start_ms, span, zone)
        while start_ms < end_ms:
            edge_ms = min(next(edges_ms), end_ms)
            yield Slice(start_ms, edge_ms, Totals(missing_s=(edge_ms - start_ms) / 1000), site=site)
            start_ms = edge_ms

    covered_until_ms = window.start_ms
    for part in slices:
        yield from missing(covered_until_ms, part.start_ms)
        yield part
        covered_until_ms = part.end_ms
        site = part.site or site
    yield from missing(covered_until_ms, window.end_ms)


def read_slices(account: Account, span: Span, from_ms: int, to_ms: int) -> Iterator[Slice]:
    """Yield a point's hours or days between these times.

    Closed periods come as they closed, except that the estimate of a long gap is shared out. Only the other slices need
    raw samples.
    """
    return share_estimates(_booked_slices(account, span, from_ms, to_ms), GapEstimates.of_account(account), from_ms)


def share_estimates(slices: Iterable[Slice], estimates: GapEstimates, from_ms: int) -> Iterator[Slice]:
    """Yield consecutive slices that begin at `from_ms`, each with its share of the estimate of any long gap."""
    accrued_at_start = estimates.accrued_at(from_ms)
    for time_slice in slices:
        may_end_in_gap = time_slice.totals.missing_s or accrued_at_start
        accrued_at_end = estimates.accrued_at(time_slice.end_ms) if may_end_in_gap else None
        if adjustment := estimate_adjustment(accrued_at_start, accrued_at_end):
            flags = tuple(sorted((*time_slice.flags, ESTIMATE_SHARED_FLAG)))
            time_slice = time_slice._replace(totals=time_slice.totals + adjustment, flags=flags)
        yield time_slice
        accrued_at_start = accrued_at_end


def _booked_slices(account: Account, span: Span, from_ms: int, to_ms: int) -> Iterator[Slice]:
    """Yield the slices with each estimate where it was booked."""
    start_ms = max(from_ms, account.start_ms)
    end_ms = min(to_ms, account.end_ms)
    closed_periods = account.store.periods.between(account.point, start_ms, end_ms, span)
    next_closed = next(closed_periods, None)  # the first that ends after `start_ms`
    start_totals = None  # the running totals at `start_ms`, if the slice before has left them
    # After a clock has come back or after damage, a closed period and the running totals around it may not meet. The
    # running totals are then carried through the closed periods, so that the slices still add up.
    must_carry_totals = len(account.passes) > 1 or any(event.kind == "damaged" for event in account.events)
    while start_ms < end_ms:
        if next_closed and next_closed.end_ms <= start_ms:
            next_closed = next(closed_periods, None)
        if next_closed and next_closed.start_ms <= start_ms:
            edge_ms = next_closed.end_ms
            is_from_its_start = max(next_closed.start_ms, account.start_ms) == start_ms
            whole_period = next_closed if is_from_its_start and next_closed.end_ms <= to_ms else None
        else:
            edge_ms = _open_slice_end_ms(account, start_ms, span, account.zone, next_closed)
            whole_period = None
        is_last = edge_ms >= end_ms
        until_ms = to_ms if is_last else edge_ms  # so that the very last sample is counted

        if whole_period:
            time_slice = _closed_slice(account, whole_period, until_ms)
            if must_carry_totals:
                start_totals = (start_totals or account.booked_totals_at(start_ms)) + time_slice.totals
            else:
                start_totals = None
        else:
            start_totals = start_totals or account.booked_totals_at(start_ms)
            end_totals = account.booked_totals_at(until_ms)
            if end_totals.heat_kwh < start_totals.heat_kwh - _ROUNDING_KWH and not is_last:
                end_totals = start_totals  # the totals here are only interpolated, and a closed period has had more
            time_slice = _open_slice(account, start_ms, until_ms, end_totals - start_totals)
            start_totals = end_totals

        figures = time_slice.figures.if_covering(time_slice.totals.volume_m3)
        site_name = time_slice.site or account.site_interval_at(start_ms).site
        yield time_slice._replace(start_ms=start_ms, end_ms=min(edge_ms, end_ms), figures=figures, site=site_name)
        start_ms = edge_ms


def _closed_slice(account: Account, closed: Period, until_ms: int) -> Slice:
    totals = closed.totals
    if closed.end_ms == account.end_ms:  # a last sample at the very end belongs to a period that has no length yet
        totals += account.booked_totals_at(until_ms) - account.booked_totals_at(closed.end_ms)
    figures = figures_of_period(account, closed)
    return Slice(closed.start_ms, closed.end_ms, totals, closed.flags, closed.uncorrected, figures, closed.site)


def _open_slice(account: Account, start_ms: int, end_ms: int, totals: Totals) -> Slice:
    has_data = totals.count or totals.volume_m3
    figures = figures_between(account, start_ms, end_ms, ("hour",)) if has_data else Figures()
    return Slice(start_ms, end_ms, totals, account.period_flags(start_ms, end_ms), figures=figures)


def _open_slice_end_ms(account: Account, time_ms: int, span: Span, zone: tzinfo, next_closed: Period | None) -> int:
    """Return the end of a slice that starts at this time, outside any closed period.

    That is the next edge of the calendar, of a site interval or of a closed period. But time of which damage has left
    only a sum is not cut up, and neither are the years that a wrong clock leaps.
    """
    if next_closed is None or next_closed.start_ms - time_ms > _MAX_SLICED_GAP_MS:
        next_block = account.store.next_in_time(account.point, time_ms)
        if next_block and next_block.start_ms - time_ms > _MAX_SLICED_GAP_MS:
            time_ms = period_bounds(next_block.start_ms, span, zone)[0] - 1
    is_damaged = any(event.is_blind and event.kind == "damaged" for event in account.events)
    for edge_ms in iter_period_ends(time_ms, span, zone):
        if not is_damaged:
            edge_ms = min(edge_ms, next_boundary_ms(account.site_intervals, time_ms))
        if next_closed and edge_ms >= next_closed.start_ms:
            return next_closed.start_ms
        if edge_ms > account.end_ms:
            return edge_ms
        is_in_hole = is_damaged and account.is_unknown_at(edge_ms)
        if not is_in_hole:
            return edge_ms
    raise AssertionError  # the calendar's edges never end

"""Hourly or daily totals of a window: from a replay as it passes, or from what a store has closed."""

from collections.abc import Iterator
from datetime import tzinfo
from itertools import chain, pairwise, takewhile
from typing import NamedTuple
from zoneinfo import ZoneInfo

from ...daemon.books import Account, Marker
from ...daemon.site import DAY_MS, Span, boundaries, period
from ...daemon.store import Mark, Period, periods_between
from ...models import Results, Totals
from ...models.spec import Bools
from .own_store import OwnStore
from .recording import FOREVER_MS, Batch, Track, Window

_LONGEST_CUT_GAP_MS = 400 * DAY_MS


class Slice(NamedTuple):
    """An hour or a day. The first and the last may be cut short by the window or by the recording."""

    start_ms: int
    end_ms: int
    totals: Totals
    flags: tuple[str, ...] = ()
    uncorrected: Totals | None = None


def _edges(start_ms: int, end_ms: int, span: Span, zone: ZoneInfo) -> Iterator[int]:
    return chain([start_ms], takewhile(lambda edge_ms: edge_ms < end_ms, boundaries(start_ms, span, zone)), [end_ms])


class PeriodTotals:
    """An observer."""

    def __init__(self, track: Track, span: Span) -> None:
        self._track = track
        self._span: Span = span
        self._marker: Marker | None = None
        self._end: Mark | None = None

    def see(self, batch: Batch, results: Results, inside: Bools) -> None:
        track = self._track
        if self._marker is None:
            start_ms = max(track.window.start_ms, track.mark.time_ms if track.mark else int(batch.time_ms[0]))
            edges_ms = _edges(start_ms, max(track.window.end_ms, start_ms), self._span, ZoneInfo(track.timezone))
            self._marker = Marker(edges_ms, track.mark)
        self._marker.feed(batch, results)
        self._end = Mark(
            max(int(batch.time_ms[-1]), self._end.time_ms if self._end else -FOREVER_MS), results.state.totals
        )

    def slices(self) -> list[Slice]:
        if not (self._marker and self._end):
            return []
        marks = self._marker.finish(self._end.totals, self._end.time_ms) + ([] if self._marker.is_done else [self._end])
        pairs = pairwise(marks)
        return [
            Slice(one.time_ms, two.time_ms, two.totals - one.totals) for one, two in pairs if two.time_ms > one.time_ms
        ]


def stored_window(source: OwnStore, point: str, window: Window) -> Window:
    """The part of a window that the point was being recorded in."""
    account = source.accounts[point]
    return Window(max(window.start_ms, account.start_ms), min(window.end_ms, account.end_ms))


def stored_slices(source: OwnStore, point: str, span: Span, window: Window) -> Iterator[Slice]:
    """Closed periods as they closed. Others need raw data only where they are cut, or still open."""
    account, (start_ms, end_ms) = source.accounts[point], stored_window(source, point, window)
    zone = source.store.setup(account.latest.setup).zone
    closed = periods_between(source.store, point, start_ms, end_ms, span)
    one, at_start = next(closed, None), None
    # After a clock has come back or after damage, a closed period and the totals around it may not meet.
    is_chained = len(account.passes) > 1 or any(event.kind == "damaged" for event in account.events)
    while start_ms < end_ms:
        one = one if one is None or one.end_ms > start_ms else next(closed, None)
        is_closed = one is not None and one.start_ms <= start_ms
        next_ms = one.end_ms if one and is_closed else _next_edge_ms(account, start_ms, span, zone, one)
        until_ms = next_ms if next_ms < end_ms else window.end_ms  # so that the very last sample is counted
        if one and is_closed and max(one.start_ms, account.start_ms) == start_ms and one.end_ms <= window.end_ms:
            # A last sample at the very end belongs to the next period, which has no length yet.
            rest = account.booked_at(until_ms) - account.booked_at(end_ms) if next_ms == end_ms else None
            totals, flags, uncorrected = one.totals + rest if rest else one.totals, one.flags, one.uncorrected
            at_start = (at_start or account.booked_at(start_ms)) + totals if is_chained else None
        else:
            at_start, at_end = at_start or account.booked_at(start_ms), account.booked_at(until_ms)
            if at_end.heat_kwh < at_start.heat_kwh - 1e-9 and next_ms < end_ms:
                at_end = at_start  # the totals here are only interpolated, and a closed period has had more
            totals, at_start = at_end - at_start, at_end
            flags, uncorrected = account.flags(start_ms, until_ms), None
        yield Slice(start_ms, min(next_ms, end_ms), totals, flags, uncorrected)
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

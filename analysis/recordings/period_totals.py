"""Hourly or daily totals of a window: from a replay as it passes, or from what a store has closed."""

from collections.abc import Iterator
from itertools import chain, pairwise, takewhile
from zoneinfo import ZoneInfo

from ...daemon.site import Span, boundaries
from ...daemon.store import Mark, Marker, periods_between
from ...models import Results, Totals
from ...models.spec import Bools
from .own_store import OwnStore
from .recording import Batch, Track, Window

# Start, end and totals. The first and the last may be cut short by the window or by the recording.
Slice = tuple[int, int, Totals]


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
        self._marker.feed(batch.time_ms, results)
        self._end = Mark(int(batch.time_ms[-1]), results.state.totals)

    def slices(self) -> list[Slice]:
        if not (self._marker and self._end):
            return []
        marks = self._marker.marks + ([] if self._marker.is_done else [self._end])
        pairs = pairwise(marks)
        return [(one.time_ms, two.time_ms, two.totals - one.totals) for one, two in pairs if two.time_ms > one.time_ms]


def stored_window(source: OwnStore, point: str, window: Window) -> Window:
    """The part of a window that the point was being recorded in."""
    first = source.store.first(point) or source.latest[point]
    return Window(max(window.start_ms, first.start_ms), min(window.end_ms, source.latest[point].end_ms))


def stored_slices(source: OwnStore, point: str, span: Span, window: Window) -> Iterator[Slice]:
    """These need no raw data, except within a period that the window cuts."""
    start_ms, end_ms = stored_window(source, point, window)
    if start_ms >= end_ms:
        return
    zone = ZoneInfo(source.store.setup(source.latest[point].setup).timezone)
    rows = (one for one in periods_between(source.store, point, start_ms - 1, end_ms) if one.span == span)
    closed = {(one.start_ms, one.end_ms): one.totals for one in rows}
    for one_ms, two_ms in pairwise(_edges(start_ms, end_ms, span, zone)):
        until_ms = two_ms if two_ms < end_ms else window.end_ms  # so that the very last sample is counted
        if (one_ms, until_ms) in closed:
            yield one_ms, two_ms, closed[one_ms, two_ms]
        else:
            yield one_ms, two_ms, source.totals_at(point, until_ms) - source.totals_at(point, one_ms)

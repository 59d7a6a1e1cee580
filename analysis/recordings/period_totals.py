"""Hourly or daily totals and figures of a window, from a replay as it passes."""

from collections.abc import Iterator
from itertools import chain, groupby, pairwise, takewhile
from zoneinfo import ZoneInfo

from ...config import Span, boundaries, period
from ...models import Results
from ...models.operation.figures import Figures
from ...models.spec import Bools
from ...storage.accounting import Gatherer, MarkFinder, Slice
from ...storage.store import Mark
from .recording import FOREVER_MS, Batch, Track


def _edges(start_ms: int, end_ms: int, span: Span, zone: ZoneInfo) -> Iterator[int]:
    return chain([start_ms], takewhile(lambda edge_ms: edge_ms < end_ms, boundaries(start_ms, span, zone)), [end_ms])


class PeriodFigures:
    """An observer."""

    def __init__(self, track: Track, span: Span = "day") -> None:
        self._zone = ZoneInfo(track.timezone)
        self._span: Span = span
        self._gatherer = Gatherer(*track.window, self._zone)
        self._closed: dict[int, Figures] = {}
        if track.mark:
            self._gatherer.resume(track.mark.time_ms, track.last)

    def see(self, batch: Batch, results: Results, inside: Bools) -> None:
        self._keep(self._gatherer.see(batch, results))

    def by_start(self) -> dict[int, Figures]:
        """Once the replay is over."""
        self._keep(self._gatherer.finish())
        return dict(sorted(self._closed.items()))

    def _keep(self, hours: Iterator[tuple[int, Figures]]) -> None:
        for start_ms, own in groupby(hours, lambda hour: period(hour[0], self._span, self._zone)[0]):
            earlier = self._closed.get(start_ms, Figures())
            self._closed[start_ms] = Figures.joined([earlier, *(figures for _, figures in own)])


class PeriodTotals:
    """An observer."""

    def __init__(self, track: Track, span: Span) -> None:
        self._track = track
        self._span: Span = span
        self.figures = PeriodFigures(track, span)
        self._finder: MarkFinder | None = None
        self._end: Mark | None = None

    def see(self, batch: Batch, results: Results, inside: Bools) -> None:
        track = self._track
        if self._finder is None:
            start_ms = max(track.window.start_ms, track.mark.time_ms if track.mark else int(batch.time_ms[0]))
            edges_ms = _edges(start_ms, max(track.window.end_ms, start_ms), self._span, ZoneInfo(track.timezone))
            self._finder = MarkFinder(edges_ms, track.mark)
        self._finder.feed(batch, results)
        self.figures.see(batch, results, inside)
        self._end = Mark(
            max(int(batch.time_ms[-1]), self._end.time_ms if self._end else -FOREVER_MS), results.state.totals
        )

    def slices(self) -> list[Slice]:
        if not (self._finder and self._end):
            return []
        marks = self._finder.finish(self._end.totals, self._end.time_ms) + ([] if self._finder.is_done else [self._end])
        figures, zone, found = self.figures.by_start(), ZoneInfo(self._track.timezone), []
        for one, two in pairwise(marks):
            if two.time_ms > one.time_ms:
                totals, own = two.totals - one.totals, figures.get(period(one.time_ms, self._span, zone)[0], Figures())
                found.append(Slice(one.time_ms, two.time_ms, totals, figures=own.of_volume(totals.volume_m3)))
        return found

"""Replay observers that collect the totals and figures of each period of the calendar in a window."""

from collections.abc import Iterator
from itertools import chain, groupby, pairwise, takewhile
from zoneinfo import ZoneInfo

import numpy as np

from ...config import FOREVER_MS, CalendarSpan, iter_period_ends, period_bounds
from ...models import Results, flag_names
from ...models.operation.figures import Figures
from ...models.spec import Bools
from ...storage.accounting import FigureCollector, Slice, TotalsFinder
from ...storage.store import TimedTotals
from .recording import ReplayBatch, Track

_QUARTER_MS = 900_000


def _period_edges(start_ms: int, end_ms: int, span: CalendarSpan, zone: ZoneInfo) -> Iterator[int]:
    """Return the start, every boundary of a period after it, and the end."""
    return chain(
        [start_ms], takewhile(lambda edge_ms: edge_ms < end_ms, iter_period_ends(start_ms, span, zone)), [end_ms]
    )


class PeriodFigures:
    """A replay observer that collects the figures (mean temperatures and peaks) of each hour or day."""

    def __init__(self, track: Track, span: CalendarSpan = "day") -> None:
        self._zone = ZoneInfo(track.timezone)
        self._span: CalendarSpan = span
        self._collector = FigureCollector(*track.window, self._zone)
        self._closed: dict[int, Figures] = {}
        if track.initial_totals:
            self._collector.resume(track.initial_totals.time_ms, track.previous_sample)

    def observe(self, batch: ReplayBatch, results: Results, inside: Bools) -> None:
        """Add the batch to the figures of its hours."""
        self._add_hours(self._collector.add_batch(batch, results))

    def by_start(self) -> dict[int, Figures]:
        """Return the figures by the start of their period, in order. Call this once the replay is over."""
        self._add_hours(self._collector.finish())
        return dict(sorted(self._closed.items()))

    def _add_hours(self, hours: Iterator[tuple[int, Figures]]) -> None:
        """Merge the figures of finished hours into those of their periods."""
        for start_ms, same_period in groupby(hours, lambda hour: period_bounds(hour[0], self._span, self._zone)[0]):
            earlier = self._closed.get(start_ms, Figures())
            self._closed[start_ms] = Figures.merge([earlier, *(figures for _, figures in same_period)])


class PeriodTotals:
    """A replay observer that collects the totals of each period, and its figures unless it is under an hour."""

    def __init__(self, track: Track, span: CalendarSpan) -> None:
        self._track = track
        self._span: CalendarSpan = span
        self.figures = PeriodFigures(track, span)
        self._finder: TotalsFinder | None = None
        self._end: TimedTotals | None = None

    def observe(self, batch: ReplayBatch, results: Results, inside: Bools) -> None:
        """Note the totals at the edges of periods that this batch passes, and gather its figures."""
        track = self._track
        if self._finder is None:
            start_ms = max(
                track.window.start_ms, track.initial_totals.time_ms if track.initial_totals else int(batch.time_ms[0])
            )
            edges_ms = _period_edges(start_ms, max(track.window.end_ms, start_ms), self._span, ZoneInfo(track.timezone))
            self._finder = TotalsFinder(edges_ms, track.initial_totals)
        self._finder.feed(batch, results)
        if self._span != "quarter-hour":
            self.figures.observe(batch, results, inside)
        latest_ms = self._end.time_ms if self._end else -FOREVER_MS
        self._end = TimedTotals(max(int(batch.time_ms[-1]), latest_ms), results.state.totals)

    def slices(self) -> list[Slice]:
        """Return a slice for each period, once the replay is over. The first and the last may be partial."""
        if not (self._finder and self._end):
            return []
        edges = self._finder.finish(self._end.totals, self._end.time_ms)
        if not self._finder.is_done:  # the recording ends before the window does
            edges = [*edges, self._end]
        figures_by_start = self.figures.by_start()
        zone = ZoneInfo(self._track.timezone)
        slices = []
        for start, end in pairwise(edges):
            if end.time_ms > start.time_ms:
                totals = end.totals - start.totals
                figures = figures_by_start.get(period_bounds(start.time_ms, self._span, zone)[0], Figures())
                slices.append(Slice(start.time_ms, end.time_ms, totals, figures=figures.if_covering(totals.volume_m3)))
        return slices


class PeriodFlags:
    """A replay observer that collects which flags the samples of each period have."""

    def __init__(self, track: Track, span: CalendarSpan) -> None:
        self._zone = ZoneInfo(track.timezone)
        self._span: CalendarSpan = span
        self._bits_by_start: dict[int, int] = {}

    def observe(self, batch: ReplayBatch, results: Results, inside: Bools) -> None:
        """Add the flags of the batch's samples."""
        flagged = inside & (results.flags != 0)
        # Every period of every zone consists of whole quarters of an hour in UTC.
        quarters = np.column_stack((batch.time_ms[flagged] // _QUARTER_MS, results.flags[flagged]))
        for quarter, bits in np.unique(quarters, axis=0).tolist():
            start_ms = period_bounds(quarter * _QUARTER_MS, self._span, self._zone)[0]
            self._bits_by_start[start_ms] = self._bits_by_start.get(start_ms, 0) | bits

    def of(self, part: Slice) -> tuple[str, ...]:
        """Return the names of the flags in a slice's period."""
        return flag_names(self._bits_by_start.get(period_bounds(part.start_ms, self._span, self._zone)[0], 0))

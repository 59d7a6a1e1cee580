"""Dividing a point's time among sources that overlap or interleave, so that whatever was measured counts once.

The preferred source answers for all the time that it has measured. Where it has a gap, each hour goes to the first
source that has measured all of it. If none has, the hour is cut where any of them began or stopped recording, and each
part goes to the one that measured most of it. The choice is made for whole hours of the clock, so it does not depend on
the period that is asked for, and periods add up.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

from ...config import HOUR_MS, Window, period_bounds
from ..balances import JITTER_S
from .readers import Piece, PointReader


@dataclass
class _Coverage:
    """What one reader has of one hour."""

    measured_s: float = 0.0
    estimated_kwh: float = 0.0


def divide_time(readers: Sequence[PointReader], window: Window) -> list[Piece]:
    """Return the pieces of a window in the order of time. `readers` are in the order of preference.

    Time that no reader has recorded gets no piece.
    """
    readers = [reader for reader in readers if reader.has_recorded(window)]
    if len(readers) > 1:
        readers = [readers[0], *(reader for reader in readers[1:] if not reader.repeats(readers[0]))]
    pieces = [Piece(reader, window) for reader in readers] if len(readers) < 2 else _divide(readers, window)
    joined: list[Piece] = []
    for reader, piece_window in pieces:
        if part := piece_window.clipped_to(window).overlap(reader.with_last_sample):
            if joined and joined[-1].reader is reader:
                part = Window.spanning(joined.pop().window, part)
            joined.append(Piece(reader, part))
    return joined


def _divide(readers: Sequence[PointReader], window: Window) -> Iterator[Piece]:
    """Yield the pieces of the whole hours that a window touches."""
    recorded = [reader.with_last_sample for reader in readers]
    window = window.clipped_to(Window.spanning(*recorded))
    ends_ms = {*window, *(end_ms for times in recorded for end_ms in times.clipped_to(window))}
    edges_ms = sorted({edge_ms for end_ms in ends_ms for edge_ms in period_bounds(end_ms, "hour", readers[0].zone)})
    for segment in (Window(*edges) for edges in pairwise(edges_ms)):
        holders = [reader for reader, times in zip(readers, recorded, strict=True) if times.overlap(segment)]
        if len(holders) == 1:
            yield Piece(holders[0], segment)
        elif holders:
            yield from _fill_gaps(holders, segment)


def _fill_gaps(holders: Sequence[PointReader], segment: Window) -> Iterator[Piece]:
    """Give a run of whole hours to the first of its holders, except where that has missing time."""
    preferred, position_ms = holders[0], segment.start_ms
    for doubtful in _days_with_gaps(preferred, segment):
        yield Piece(preferred, Window(position_ms, doubtful.start_ms))
        yield from _divide_hours(holders, doubtful)
        position_ms = doubtful.end_ms
    yield Piece(preferred, Window(position_ms, segment.end_ms))


def _days_with_gaps(reader: PointReader, segment: Window) -> list[Window]:
    """Return the runs of days in which a reader has missing time, each widened to whole hours within the segment."""
    if not reader.recorded.contains(segment):  # the hour in which its recording begins or ends
        return [segment]
    runs: list[Window] = []
    for day in reader.rows(segment, "day"):
        if day.totals.missing_s > JITTER_S:
            start_ms = day.start_ms - (day.start_ms - segment.start_ms) % HOUR_MS
            run = Window(start_ms, day.end_ms + (segment.start_ms - day.end_ms) % HOUR_MS)
            if runs and run.start_ms <= runs[-1].end_ms:
                run = Window.spanning(runs.pop(), run)
            runs.append(run)
    return runs


def _divide_hours(holders: Sequence[PointReader], hours: Window) -> Iterator[Piece]:
    """Give each of these whole hours to the first holder that has measured all of it, or else divide it."""

    @cache
    def by_hour(reader: PointReader) -> dict[int, _Coverage]:
        coverages: dict[int, _Coverage] = defaultdict(_Coverage)
        for row in reader.rows(hours, "hour"):  # a row spans several hours where only their sum is known
            first_ms = row.start_ms - (row.start_ms - hours.start_ms) % HOUR_MS
            for hour_ms in range(first_ms, row.end_ms, HOUR_MS):
                share = Window(hour_ms, hour_ms + HOUR_MS).clipped_to(row.window).length_s / row.window.length_s
                coverages[hour_ms].measured_s += share * row.measured_s
                coverages[hour_ms].estimated_kwh += share * row.totals.estimated_kwh
        return coverages

    for hour_ms in range(*hours, HOUR_MS):
        hour = Window(hour_ms, hour_ms + HOUR_MS)
        complete = (reader for reader in holders if by_hour(reader)[hour_ms].measured_s > hour.length_s - JITTER_S)
        if reader := next(complete, None):
            yield Piece(reader, hour)
            continue
        pieces, measured_s = _divide_within_hour(
            [reader for reader in holders if not reader.has_only_whole_hours], hour
        )
        for reader in (reader for reader in holders if reader.has_only_whole_hours):
            whole = by_hour(reader)[hour_ms]
            has_only_estimate = whole.estimated_kwh and not any(
                holder.totals(part).estimated_kwh for holder, part in pieces if not holder.has_only_whole_hours
            )
            has_measured_more = whole.measured_s > measured_s + JITTER_S
            has_measured_as_much = whole.measured_s > measured_s - JITTER_S
            if not pieces or has_measured_more or (has_measured_as_much and has_only_estimate):
                pieces = [Piece(reader, hour)]
            elif has_only_estimate and measured_s < hour.length_s - JITTER_S:
                reader.warn_of_unused_estimate()
        yield from pieces


def _divide_within_hour(holders: Sequence[PointReader], hour: Window) -> tuple[list[Piece], float]:
    """Cut an hour where any holder began or stopped recording. Return its pieces, and the time that they measured."""
    edges_ms = {edge_ms for reader in holders for edge_ms in (*reader.recording_edges(hour), *reader.recorded)}
    edges_ms |= {reader.with_last_sample.end_ms for reader in holders}
    inner_ms = sorted(edge_ms for edge_ms in edges_ms if hour.start_ms < edge_ms < hour.end_ms)
    pieces, total_s = [], 0.0
    for part in (Window(*edges) for edges in pairwise([hour.start_ms, *inner_ms, hour.end_ms])):
        best, best_s = None, 0.0
        for reader in holders:
            if reader.has_recorded(part):
                measured_s = part.clipped_to(reader.recorded).length_s - reader.totals(part).missing_s
                if best is None or measured_s > best_s + JITTER_S:
                    best, best_s = reader, measured_s
        if best:
            pieces.append(Piece(best, part))
            total_s += best_s
    return pieces, total_s

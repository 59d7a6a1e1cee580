"""Closing hours and days, once samples with a trusted time have passed their end.

To close a period is to save its totals, flags and figures in the store, from where they go to InfluxDB. No sample can
be dated in it afterwards, so closing too early under a wrong clock does lasting harm, and closing late does none.

The daemon tries once a minute, and when it stops. A period closes once the point's `settled_ms` has reached its end.
That lags behind while invalid samples may still be bridged (models/integration/energy.py), while times are provisional
(daemon/timeline.py), and after a suspect gap (`trusted_until_ms`).

Time in which nothing was recorded gets no period. So it stays free in case the clock had only leapt, and InfluxDB
keeps whatever it has for that time. A period also ends where the site's name changes, and where a campaign ends.
"""

from collections.abc import Iterator
from datetime import tzinfo
from itertools import islice

from ...config import DAY_MS, HOUR_MS, Site, Span, period_bounds
from ..store import (
    Block,
    JournalEvent,
    Period,
    SiteInterval,
    Store,
    confirm_provisional_times,
    next_boundary_ms,
    site_intervals,
)
from .account import Account
from .figures import figures_of_period

_MAX_PERIODS_AT_ONCE = 1000  # for each point, of hours and of days; the rest close at the next call
_SUSPECT_GAP_MS = 60_000  # a longer gap may be the leap of a wrong clock
_SHORT_GAP_MS = 2 * DAY_MS
# How long the clock must run after a suspect gap before the periods that were open at the gap may close.
_WAIT_AFTER_SHORT_GAP_MS = HOUR_MS // 2
_WAIT_AFTER_LONG_GAP_MS = 2 * HOUR_MS


def trusted_until_ms(
    store: Store, point: str, is_clock_verified: bool = False, is_stopping: bool = False
) -> int | None:
    """Return the time up to which the point's periods may close, or None if none of its samples has a final time.

    After a gap, the clock may be ahead and come back. So the hour and the day that were open stay open until the
    new time has held for a while, unless systemd-timesyncd has set the clock (`is_clock_verified`). A daemon that stops
    cannot wait, and closes them after a short gap.
    """
    block = store.latest_non_provisional(point)
    if block is None:
        return None
    if is_clock_verified:
        return block.settled_ms
    return _trusted_until_ms(store, block, is_stopping)


def _trusted_until_ms(store: Store, block: Block, is_stopping: bool) -> int:
    """Walk back from this block, and return the time before the earliest suspect gap that is still too recent."""
    until_ms = block.settled_ms
    run_time_ms = block.span_ms  # how long the daemon has run since the start of `block`
    while run_time_ms < _WAIT_AFTER_LONG_GAP_MS and (previous := store.previous_block(block)):
        gap_ms = block.start_ms - previous.end_ms
        steady_gap_ms = block.steady_ms - previous.steady_end_ms
        # Across a restart, no steady clock has run that could show whether the gap is real.
        is_unexplained = block.restart or gap_ms > steady_gap_ms + _SUSPECT_GAP_MS
        if gap_ms > _SUSPECT_GAP_MS and is_unexplained:
            is_short = gap_ms <= _SHORT_GAP_MS
            wait_ms = _WAIT_AFTER_SHORT_GAP_MS if is_short else _WAIT_AFTER_LONG_GAP_MS
            is_wait_waived = is_short and is_stopping
            if run_time_ms < wait_ms and not is_wait_waived:
                until_ms = min(until_ms, previous.settled_ms)
        elif not block.restart:
            run_time_ms += steady_gap_ms
        run_time_ms += previous.span_ms
        block = previous
    return until_ms


def close_complete_periods(
    store: Store, site: Site, is_clock_verified: bool = False, is_stopping: bool = False, part: slice = slice(None)
) -> int:
    """Close the periods that are complete, and return how many that was. Call within a transaction.

    `part` selects some of the store's points. The two flags are as for `trusted_until_ms`.
    """
    all_points = store.points()
    points = all_points[part]
    # A point that the site no longer has gets no more samples, so the time of all the others counts for it.
    has_removed_point = any(point not in site.points for point in points)
    trusted_ms = {
        point: trusted_until_ms(store, point, is_clock_verified, is_stopping)
        for point in (all_points if has_removed_point else points)
        if point in site.points
    }
    site_trusted_ms = min(filter(None, trusted_ms.values()), default=None)
    closed_count = 0
    for point in points:
        if until_ms := trusted_ms.get(point, site_trusted_ms):
            closed_count += close_point_periods(store, point, site.general.zone, until_ms)
    return closed_count


def close_point_periods(store: Store, point: str, zone: tzinfo, until_ms: int) -> int:
    """Close one point's hours and days that end by `until_ms`, and return how many that was."""
    latest = store.latest_non_provisional(point)
    if latest is None:
        return 0
    closed_count = 0
    for span in ("hour", "day"):
        previous = store.periods.latest(point, span, until_ms)
        # Most calls have nothing to close. These two checks find that out without the cost of an `Account`.
        if previous and previous.end_ms > latest.reached_ms:
            continue  # no sample lies after it
        intervals = site_intervals(store, point, previous.end_ms if previous else 0)
        if previous and _period_end_ms(previous.end_ms, span, zone, intervals) > until_ms:
            continue  # the next period is not over yet
        if previous:
            most_recent = store.periods.last_closed(point, span)
            if most_recent and most_recent.end_ms < previous.end_ms:
                # The samples have just passed periods that a wrong clock had closed ahead of time. There may be open
                # ones before those.
                previous = most_recent
        account = Account(store, latest)
        start_ms = previous.end_ms if previous else period_bounds(account.start_ms, span, zone)[0]
        for new_period in islice(_closable_periods(account, span, zone, start_ms, until_ms), _MAX_PERIODS_AT_ONCE):
            store.periods.save(new_period)
            closed_count += 1
    return closed_count


def close_all_periods(store: Store) -> None:
    """Close every period that is still open, and end the last hour and day at each point's last sample.

    Provisional samples keep their times, marked as doubtful. Should more samples come, they begin a new period.
    """
    with store.transaction():
        for point in store.points():
            confirm_provisional_times(store, point, doubtful=True)
        for latest in store.latest_blocks():
            account = Account(store, latest)
            end_ms = account.end_ms + 1
            # A period ends where a site interval does, so this cuts the last hour and day short.
            account.site_intervals[-1] = account.site_intervals[-1]._replace(end_ms=end_ms)
            for span in ("hour", "day"):
                start_ms = period_bounds(account.start_ms, span, account.zone)[0]
                for new_period in _closable_periods(account, span, account.zone, start_ms, end_ms):
                    store.periods.save(new_period)


def reclose_lost_periods(store: Store, point: str, zone: tzinfo) -> list[tuple[int, int]]:
    """After a salvage, close again the periods whose rows are lost, as far as they come out exactly as they were.

    Return the start and end of each run of the other lost periods that no journal event explains yet.
    """
    latest = store.latest_non_provisional(point)
    until_ms = trusted_until_ms(store, point)
    if not (latest and until_ms):
        return []
    account = Account(store, latest)
    last_periods = (store.periods.latest(point, span) for span in ("hour", "day"))
    closed_until_ms = max(last.end_ms if last else 0 for last in last_periods)
    # Beside the past, there is what a wrong clock had closed ahead of time before it came back. The earlier passes
    # show that, and so do closed periods beyond the latest sample.
    ranges_ms = [(account.start_ms, until_ms)]
    for pass_ids in account.passes[:-1]:
        first, last = account.end_blocks(pass_ids)
        ranges_ms.append((first.start_ms, _trusted_until_ms(store, last, is_stopping=False)))
    inexact: list[tuple[int, int]] = []
    for span in ("hour", "day"):
        beyond_latest_ms = period_bounds(latest.end_ms, span, zone)[1], closed_until_ms
        for start_ms, end_ms in [*ranges_ms, beyond_latest_ms]:
            first_edge_ms = period_bounds(start_ms, span, zone)[0]
            for new_period in _closable_periods(account, span, zone, first_edge_ms, end_ms, inexact):
                store.periods.save(new_period, is_late=True)
    return _unexplained_ranges(account, inexact)


def _unexplained_ranges(account: Account, lost_periods: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """Merge into time ranges those lost periods that had any data, and that no journal event explains."""
    ranges_ms: list[tuple[int, int]] = []
    for start_ms, end_ms in sorted(lost_periods):
        if any(_explains_missing_period(event, start_ms, end_ms) for event in account.events):
            continue
        next_block = account.store.next_in_time(account.point, start_ms)
        totals = account.booked_totals_at(end_ms) - account.booked_totals_at(start_ms)
        has_block = next_block is not None and next_block.start_ms < end_ms
        if not (totals.volume_m3 or has_block):
            continue
        if ranges_ms and start_ms <= ranges_ms[-1][1]:
            range_start_ms, range_end_ms = ranges_ms[-1]
            ranges_ms[-1] = range_start_ms, max(end_ms, range_end_ms)
        else:
            ranges_ms.append((start_ms, end_ms))
    return ranges_ms


def _explains_missing_period(event: JournalEvent, start_ms: int, end_ms: int) -> bool:
    """Return whether a journal event explains why the period between these times is missing.

    Damage explains any period that it overlaps. A restore leaves open the periods at its two ends, if they were over
    by the time it was made.
    """
    if not event.overlaps(start_ms, end_ms):
        return False
    if event.kind == "restored":
        is_strictly_inside = event.start_ms < start_ms and end_ms < event.end_ms
        return not is_strictly_inside and event.made_ms >= end_ms
    return event.kind == "damaged"


def _period_end_ms(start_ms: int, span: Span, zone: tzinfo, intervals: list[SiteInterval]) -> int:
    """Return the end of the period that starts at this time: by the calendar, or at an earlier site boundary."""
    calendar_end_ms = max(period_bounds(start_ms, span, zone)[1], start_ms + 1)
    return min(calendar_end_ms, next_boundary_ms(intervals, start_ms))


def _closable_periods(
    account: Account,
    span: Span,
    zone: tzinfo,
    start_ms: int,
    until_ms: int,
    inexact: list[tuple[int, int]] | None = None,
) -> Iterator[Period]:
    """Yield, ready to be saved, the periods between these times that are still open and in which anything was recorded.

    A period that may have been closed before is skipped unless it comes out exactly. With a list as `inexact`, that
    holds for every period, and the start and end of each skipped one are appended there.
    """
    store, point = account.store, account.point
    while (end_ms := _period_end_ms(start_ms, span, zone, account.site_intervals)) <= until_ms:
        closed = next(store.periods.between(point, start_ms, end_ms - 1, span), None)
        if closed and closed.start_ms <= start_ms:
            start_ms = closed.end_ms
            continue
        is_cut_short = closed is not None  # at an edge that the blocks no longer show
        if closed:
            end_ms = closed.start_ms

        # A lost copy of the store may have closed and sent this period, with data that is no longer known here.
        must_be_exact = inexact is not None or account.may_have_closed(end_ms)
        if must_be_exact and not _is_reproducible(account, start_ms, end_ms, is_cut_short):
            if inexact is not None:
                inexact.append((start_ms, end_ms))
            start_ms = end_ms
            continue

        end_totals = account.booked_totals_at(end_ms)
        totals = end_totals - account.booked_totals_at(start_ms)
        has_data = totals.count or totals.volume_m3 or totals.reverse_volume_m3
        if has_data:
            interval = account.site_interval_at(start_ms)
            site_name = interval.site if interval.start_ms == start_ms else account.site_name_before(end_ms)
            flags = account.period_flags(start_ms, end_ms)
            new_period = Period(0, point, span, start_ms, end_ms, totals, end_totals, flags, site=site_name)
            yield new_period._replace(figures=figures_of_period(account, new_period))
            start_ms = end_ms
        elif next_block := store.next_in_time(point, end_ms):
            # Skip the empty time, up to the next block or the next closed hour. Hours may outlive their blocks.
            closed_hours = store.periods.between(point, end_ms, next_block.start_ms, "hour")
            next_data_ms = next(closed_hours, next_block).start_ms
            start_ms = max(period_bounds(next_data_ms, span, zone)[0], end_ms)
        else:
            return


def _is_reproducible(account: Account, start_ms: int, end_ms: int, is_cut_short: bool) -> bool:
    """Return whether a period would close with the same totals, and under the same site name, as it first did."""
    has_exact_edges = account.is_exact_at(start_ms) and account.is_exact_at(end_ms)
    return has_exact_edges and account.is_site_name_certain(start_ms, end_ms, is_cut_short)

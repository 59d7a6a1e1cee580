"""Closing hours and days, once samples with a time that can be trusted have passed their end.

Time in which nothing was recorded gets no period. So it stays free in case the clock had only leapt, and InfluxDB
keeps whatever it has for that time. A period also ends where the site's name changes, and where a campaign does.
"""

from collections.abc import Iterator
from datetime import tzinfo
from itertools import islice

from ...config import DAY_MS, HOUR_MS, Site, Span, period
from ..store import Block, Event, Period, Stay, Store, next_edge_ms, release, stays
from .account import Account
from .figures import figures_of

_MOST_AT_ONCE = 1000
_LEAP_MS = 60_000  # a longer gap may be a wrong clock's doing
_SHORT_LEAP_MS = 2 * DAY_MS
_STANDING_MS = {True: HOUR_MS // 2, False: 2 * HOUR_MS}  # how long a short and a long leap must stand


def trusted_until_ms(store: Store, point: str, is_vouched: bool = False, is_stopping: bool = False) -> int | None:
    """The time up to which the point's periods may close.

    After a gap, the clock may be ahead and come back. So the hour and the day that were open stay open until the
    new time has stood for a while, or a time service has vouched for it. A daemon that stops cannot wait, and closes
    them after a short gap.
    """
    block = store.latest_firm(point)
    if block is None or is_vouched:
        return block and block.settled_ms
    return _trusted_until_ms(store, block, is_stopping)


def _trusted_until_ms(store: Store, block: Block, is_stopping: bool) -> int:
    until_ms, stood_ms = block.settled_ms, block.span_ms
    while stood_ms < _STANDING_MS[False] and (before := store.before(block)):
        gap_ms, step_ms = block.start_ms - before.end_ms, block.steady_ms - before.steady_end_ms
        if gap_ms > _LEAP_MS and (block.restart or gap_ms > step_ms + _LEAP_MS):
            is_short = gap_ms <= _SHORT_LEAP_MS
            if stood_ms < _STANDING_MS[is_short] and not (is_short and is_stopping):
                until_ms = min(until_ms, before.settled_ms)
        elif not block.restart:
            stood_ms += step_ms
        block, stood_ms = before, stood_ms + before.span_ms
    return until_ms


def close_books(
    store: Store, site: Site, is_vouched: bool = False, is_stopping: bool = False, part: slice = slice(None)
) -> int:
    """Close what is complete for this part of the points, and say how many that was. Call within a transaction."""
    every, zone = store.points(), site.general.zone
    points = every[part]
    asked = points if site.points.keys() >= set(points) else every
    until_ms = {name: trusted_until_ms(store, name, is_vouched, is_stopping) for name in asked if name in site.points}
    # A point that the site no longer has gets no more samples, so the others tell its time.
    now_ms = min(filter(None, until_ms.values()), default=None)
    return sum(close_periods(store, name, zone, end_ms) for name in points if (end_ms := until_ms.get(name, now_ms)))


def close_periods(store: Store, point: str, zone: tzinfo, until_ms: int) -> int:
    latest, closed = store.latest_firm(point), 0
    if latest is None:
        return 0
    for span in ("hour", "day"):
        before = store.periods.latest(point, span, until_ms)
        if before and before.end_ms > latest.reached_ms:
            continue
        own = stays(store, point, before.end_ms if before else 0)
        if before and _end_ms(before.end_ms, span, zone, own) > until_ms:
            continue
        if before and (recent := store.periods.last_closed(point, span)) and recent.end_ms < before.end_ms:
            before = recent  # the samples have just passed periods that a clock had closed ahead of time
        account = Account(store, latest)
        start_ms = before.end_ms if before else period(account.start_ms, span, zone)[0]
        for one in islice(_complete(account, span, zone, start_ms, until_ms), _MOST_AT_ONCE):
            store.periods.save(one)
            closed += 1
    return closed


def close_for_good(store: Store) -> None:
    """All that is still open, up to each point's last sample. Should more samples come, they begin a new period."""
    with store.transaction():
        for point in store.points():
            release(store, point, doubtful=True)
        for latest in store.tails():
            account = Account(store, latest)
            end_ms = account.end_ms + 1
            account.stays[-1] = account.stays[-1]._replace(end_ms=end_ms)
            for span in ("hour", "day"):
                start_ms = period(account.start_ms, span, account.zone)[0]
                for one in _complete(account, span, account.zone, start_ms, end_ms):
                    store.periods.save(one)


def close_again(store: Store, point: str, zone: tzinfo) -> list[tuple[int, int]]:
    """After a salvage: the periods whose rows are lost, as far as they come out exactly as they were.

    Returns the start and end of each run of the others that no event tells of yet.
    """
    latest, until_ms, runs = store.latest_firm(point), trusted_until_ms(store, point), []
    if not (latest and until_ms):
        return runs
    account, lost = Account(store, latest), []
    closed_ms = max(last.end_ms if (last := store.periods.latest(point, span)) else 0 for span in ("hour", "day"))
    # Beside the past, there is what a clock had closed ahead of time, before it came back.
    passes = [account.ends(ids) for ids in account.passes[:-1]]
    stretches_ms = [(account.start_ms, until_ms)]
    stretches_ms += [(first.start_ms, _trusted_until_ms(store, last, False)) for first, last in passes]
    for span in ("hour", "day"):
        for start_ms, end_ms in [*stretches_ms, (period(latest.end_ms, span, zone)[1], closed_ms)]:
            for one in _complete(account, span, zone, period(start_ms, span, zone)[0], end_ms, lost):
                store.periods.save(one, is_late=True)
    for start_ms, end_ms in sorted(lost):
        if any(_accounts_for(one, start_ms, end_ms) for one in account.events):
            continue
        following, totals = store.next_in_time(point, start_ms), account.booked_at(end_ms) - account.booked_at(start_ms)
        if totals.volume_m3 or (following and following.start_ms < end_ms):
            is_next = runs and start_ms <= runs[-1][1]
            runs.append((runs[-1][0], max(end_ms, runs.pop()[1])) if is_next else (start_ms, end_ms))
    return runs


def _accounts_for(event: Event, start_ms: int, end_ms: int) -> bool:
    """Whether it explains that a period is missing. A restore leaves those at its two ends open."""
    if event.kind == "restored" and not (event.start_ms < start_ms and end_ms < event.end_ms):
        return event.touches(start_ms, end_ms) and event.made_ms >= end_ms
    return event.kind == "damaged" and event.touches(start_ms, end_ms)


def _end_ms(start_ms: int, span: Span, zone: tzinfo, own: list[Stay]) -> int:
    return min(max(period(start_ms, span, zone)[1], start_ms + 1), next_edge_ms(own, start_ms))


def _complete(
    account: Account, span: Span, zone: tzinfo, start_ms: int, until_ms: int, lost: list[tuple[int, int]] | None = None
) -> Iterator[Period]:
    """The periods between these times that are still open, and in which anything was recorded.

    Given `lost`, it takes only those that come out exactly, and lists the others there.
    """
    store, point = account.store, account.point
    while (end_ms := _end_ms(start_ms, span, zone, account.stays)) <= until_ms:
        closed = next(store.periods.between(point, start_ms, end_ms - 1, span), None)
        if closed and closed.start_ms <= start_ms:
            start_ms = closed.end_ms
            continue
        is_cut = closed is not None  # by an edge that the blocks no longer show
        end_ms = closed.start_ms if closed else end_ms
        # A lost copy of the store may have closed and sent this period, with what is no longer known here.
        edges_ms = start_ms, end_ms
        is_again = lost is not None or account.may_have_closed(end_ms)
        if is_again and not (all(map(account.is_exact_at, edges_ms)) and account.is_site_sure(*edges_ms, is_cut)):
            if lost is not None:
                lost.append(edges_ms)
            start_ms = end_ms
            continue
        at_end = account.booked_at(end_ms)
        totals = at_end - account.booked_at(start_ms)
        if totals.count or totals.volume_m3 or totals.reverse_volume_m3:
            stay = account.stay_at(start_ms)
            site = stay.site if stay.start_ms == start_ms else account.site_until(end_ms)
            one = Period(0, point, span, start_ms, end_ms, totals, at_end, account.flags(start_ms, end_ms), site=site)
            yield one._replace(figures=figures_of(account, one))
            start_ms = end_ms
        elif following := store.next_in_time(point, end_ms):
            hours = store.periods.between(point, end_ms, following.start_ms, "hour")  # which may outlive their blocks
            start_ms = max(period(next(hours, following).start_ms, span, zone)[0], end_ms)
        else:
            return

"""Closed hours and days on their way out: the names that they go under, their lines, and holding them back."""

from collections.abc import Iterable

from ...config import DAY_MS, HOUR_MS
from ..accounting import Accounts, Slice
from ..store import Held, Period, Sending, Store
from .guard import Conflict, Filed, Holdings, Judge
from .line_protocol import period_line, tag_set

_LONGEST_GAP_MS = 62 * DAY_MS  # that is read


def named(store: Store, periods: Iterable[Period]) -> list[Period]:
    """Each with the site's name that it goes out under: that of its own time, unless that was a twin's."""
    found, names = [], store.uplink.new_names()
    for one in periods:
        site = one.site or store.setups[store.setup_until(one.point, one.end_ms)].site
        for name in names:
            if site == name.old and one.end_ms >= name.first_end_ms and one.start_ms <= name.last_start_ms:
                site = name.new
        found.append(one._replace(site=site))
    return found


def sort_out(store: Store, periods: list[Period], holdings: Holdings | None) -> tuple[list[Period], list[Conflict]]:
    """Those that may go out, and the others. With the guard off, what was once held back stays so."""
    if holdings is None:
        return [one for one in periods if one.sending in (Sending.WAITING, Sending.SENT)], []
    judge = Judge(store, holdings)
    conflicts = [judge.conflict(one) for one in periods]
    free = [one for one, conflict in zip(periods, conflicts, strict=True) if conflict is None]
    return free, [conflict for conflict in conflicts if conflict]


def hold_back(store: Store, conflicts: list[Conflict]) -> None:
    """Until a person settles them. Those that a person has settled already stay so."""
    conflicts = [one for one in conflicts if one.ours.sending is not Sending.WITHHELD]
    if not conflicts:
        return
    gravest = max(conflicts, key=lambda one: (one.cause, one.ours.span == "day"))
    with store.transaction():
        store.uplink.set_sending([one.ours for one in conflicts], Sending.HELD)
        summary = store.uplink.held()
        if summary.periods and gravest.cause > summary.gravity:
            store.uplink.set_held(Held(summary.periods, str(gravest), gravest.cause))


def period_lines(store: Store, periods: Iterable[Period], holdings: Holdings | None = None) -> list[str]:
    """Of named periods. Each has the point's contract and kit as they were then."""
    lines, accounts = [], Accounts(store)
    for one in periods:
        assert one.site
        setup = store.setups[store.setup_until(one.point, one.end_ms)]
        own = Slice(one.start_ms, one.end_ms, one.totals, one.flags, one.uncorrected, accounts.figures(one))
        missing_before_s = _missing_before_s(store, one, (holdings or {}).get((one.site, one.point), []))
        recorded_s = accounts[one.point].recorded_s(one)
        lines.append(period_line(tag_set(one.site, one.point), one.span, own, setup, recorded_s, missing_before_s))
    return lines


def with_gaps(store: Store, periods: list[Period]) -> list[Period]:
    """For a look at the bucket: each reaches back over the gap before it, which another store may have filled."""
    places = []
    for one in periods:
        before = store.periods.latest(one.point, one.span, one.start_ms)
        start_ms = max(before.end_ms, one.start_ms - _LONGEST_GAP_MS) if before else one.start_ms
        places.append(one._replace(start_ms=start_ms))
    return places


def _missing_before_s(store: Store, one: Period, filed: list[Filed]) -> float:
    """Since the period before, in the store or in the bucket. Time that a clock has only leapt over is not missing."""
    before = store.periods.latest(one.point, one.span, one.start_ms)
    if before is None or before.end_ms == one.start_ms or before.site not in (None, one.site):
        return 0.0
    length_ms = HOUR_MS if one.span == "hour" else DAY_MS
    ends_ms = [
        other.start_ms + length_ms for other in filed if other.span == one.span and other.start_ms < one.start_ms
    ]
    gap_s = (one.start_ms - max([before.end_ms, *ends_ms])) / 1000
    missing_s = one.at_end.missing_s - one.totals.missing_s - before.at_end.missing_s
    return round(max(min(missing_s, gap_s), 0), 3)

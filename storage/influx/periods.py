"""Preparing closed hours and days for InfluxDB: the site name that each goes under, holding back, and their lines."""

from collections.abc import Iterable
from datetime import tzinfo

from ...config import DAY_MS
from ..accounting import AccountCache, Slice
from ..store import HeldSummary, Period, SendStatus, Store
from .client import InfluxClient
from .guard import (
    KEPT_OLD_FIGURES,
    ConflictDetector,
    PeriodConflict,
    RemotePeriod,
    RemotePeriods,
    assumed_end_ms,
    find_not_overwritten,
)
from .line_protocol import parse_period_key, period_line, tag_set

_MAX_GAP_MS = 62 * DAY_MS  # of a gap before a period, no more than this is read from the bucket


def with_site_names(store: Store, periods: Iterable[Period]) -> list[Period]:
    """Return the periods, each with the site name that it goes out under.

    That is the name of its own time, unless that was a twin's and `heatclamp settle` has replaced it.
    """
    renames = store.uplink.site_renames()
    with_names = []
    for period in periods:
        site = period.site or store.setups[store.setup_id_before(period.point, period.end_ms)].site
        for rename in renames:
            is_in_range = period.end_ms >= rename.first_end_ms and period.start_ms <= rename.last_start_ms
            if site == rename.old and is_in_range:
                site = rename.new
        with_names.append(period._replace(site=site))
    return with_names


def split_off_conflicts(
    store: Store, periods: list[Period], remote_periods: RemotePeriods | None
) -> tuple[list[Period], list[PeriodConflict]]:
    """Return the periods that may go out, and the conflicts of the others.

    `remote_periods` is None while the guard is off. No conflict is found then, but what was once held back stays so.
    """
    if remote_periods is None:
        return [period for period in periods if period.send_status in (SendStatus.WAITING, SendStatus.SENT)], []
    detector = ConflictDetector(store, remote_periods)
    sendable, conflicts = [], []
    for period in periods:
        if conflict := detector.find_conflict(period):
            conflicts.append(conflict)
        else:
            sendable.append(period)
    return sendable, conflicts


def hold_back_periods(store: Store, conflicts: list[PeriodConflict]) -> None:
    """Mark the periods as held until a person settles them, and note the worst conflict for the alarm.

    Those that a person has settled already stay so.
    """
    conflicts = [conflict for conflict in conflicts if conflict.ours.send_status is not SendStatus.THEIRS_KEPT]
    if not conflicts:
        return
    worst = max(conflicts, key=lambda conflict: (conflict.cause, conflict.ours.span == "day"))
    with store.transaction():
        store.uplink.set_send_status([conflict.ours for conflict in conflicts], SendStatus.HELD)
        held = store.uplink.held()
        if held.period_count and worst.cause > held.severity:
            store.uplink.set_held(HeldSummary(held.period_count, str(worst), worst.cause))


def rejections_after_read_back(
    influx: InfluxClient,
    periods_by_line: dict[str, Period],
    rejected: dict[str, str],
    remote_periods: RemotePeriods | None,
) -> dict[str, str]:
    """Return the rejected lines with their reasons, and with them the lines that have not replaced older figures."""
    accepted = {line: period for line, period in periods_by_line.items() if line not in rejected}
    kept_ids = {period.id for period in find_not_overwritten(influx, list(accepted.values()), remote_periods)}
    return rejected | {line: KEPT_OLD_FIGURES for line, period in accepted.items() if period.id in kept_ids}


def forget_rejections(store: Store, periods: list[Period]) -> None:
    """Delete the lines that were set aside for these periods, since they have now gone out. Call in a transaction."""
    keys = {(period.point, period.span, period.start_ms) for period in periods}
    set_aside = store.uplink.rejected_periods()
    store.uplink.delete_rejected(
        [line_id for line_id, (line, _) in set_aside.items() if parse_period_key(line) in keys]
    )


def period_lines(store: Store, periods: Iterable[Period], remote_periods: RemotePeriods | None = None) -> list[str]:
    """Return a line for each period from `with_site_names`, with the point's contract and kit as they were then."""
    accounts = AccountCache(store)
    lines = []
    for period in periods:
        assert period.site
        setup = store.setups[store.setup_id_before(period.point, period.end_ms)]
        figures = accounts.figures(period)
        values = Slice(period.start_ms, period.end_ms, period.totals, period.flags, period.uncorrected, figures)
        in_bucket = (remote_periods or {}).get((period.site, period.point), [])
        missing_before_s = _missing_before_s(store, period, in_bucket, setup.zone)
        recorded_s = accounts[period.point].recorded_s(period)
        tags = tag_set(period.site, period.point)
        lines.append(period_line(tags, period.span, values, setup, recorded_s, missing_before_s))
    return lines


def extend_over_gaps(store: Store, periods: list[Period]) -> list[Period]:
    """Return the periods with each start moved back over the gap before it.

    These are the times to read from the bucket, since another store may have filled such a gap.
    """
    extended = []
    for period in periods:
        previous = store.periods.latest(period.point, period.span, period.start_ms)
        start_ms = max(previous.end_ms, period.start_ms - _MAX_GAP_MS) if previous else period.start_ms
        extended.append(period._replace(start_ms=start_ms))
    return extended


def _missing_before_s(store: Store, period: Period, in_bucket: list[RemotePeriod], zone: tzinfo) -> float:
    """Return the missing time between a period and the one before it, whether that is in the store or the bucket.

    Time that a clock has only leapt over is not missing.
    """
    previous = store.periods.latest(period.point, period.span, period.start_ms)
    if previous is None or previous.end_ms == period.start_ms:
        return 0.0
    if previous.site not in (None, period.site):
        return 0.0
    earlier = [remote for remote in in_bucket if remote.span == period.span and remote.start_ms < period.start_ms]
    ends_ms = (remote.stated_end_ms or assumed_end_ms(remote.span, remote.start_ms, zone) for remote in earlier)
    gap_start_ms = max([previous.end_ms, *ends_ms])
    gap_s = (period.start_ms - gap_start_ms) / 1000
    missing_s = period.running_totals.missing_s - period.totals.missing_s - previous.running_totals.missing_s
    return round(max(min(missing_s, gap_s), 0), 3)

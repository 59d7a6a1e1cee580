"""A person's decision on the hours and days that the guard holds back: keep the bucket's, replace them, or rename ours.

A settlement is worked out when it is created, and its `str` says what it would do. Only `apply` changes anything.
"""

from dataclasses import dataclass

from ...common.errors import Failure
from ...config import FOREVER_MS, format_iso
from ...models.rounding import format_count
from ..store import Period, SendStatus, SiteRename, Store
from .client import InfluxClient
from .connection import InfluxUnavailable
from .guard import ConflictCause, PeriodConflict, RemotePeriod, read_remote_periods
from .line_protocol import PERIOD_MEASUREMENT
from .periods import period_lines, split_off_conflicts, with_site_names
from .queries import QueryFailed, query_rows
from .resend import Resender


@dataclass(frozen=True)
class UnsettledPeriods:
    """The periods that wait for a decision, by a fresh read of the bucket."""

    conflicts: list[PeriodConflict]
    unblocked: list[Period]  # they were held back, but nothing is in their way any more
    read_error: str | None = None  # if the bucket could not be read


def find_unsettled(
    store: Store, influx: InfluxClient, points: list[str], start_ms: int, end_ms: int, with_settled: bool
) -> UnsettledPeriods:
    """Find the conflicts among the points' unsent periods, including those that the daemon has yet to try.

    `with_settled` adds the periods for which a person has already chosen to keep the bucket's.
    """
    statuses = [SendStatus.WAITING, SendStatus.HELD]
    if with_settled:
        statuses.append(SendStatus.THEIRS_KEPT)
    chosen = [
        period
        for period in store.periods.with_status(*statuses)
        if period.point in points and period.end_ms > start_ms and period.start_ms < end_ms
    ]
    periods = with_site_names(store, chosen)
    try:
        sendable, conflicts = split_off_conflicts(store, periods, read_remote_periods(influx, periods))
    except QueryFailed as error:
        cause = ConflictCause(store.uplink.held().severity or ConflictCause.OLD_IMAGE)
        conflicts = [PeriodConflict(period, [], cause) for period in periods if period.send_status is SendStatus.HELD]
        return UnsettledPeriods(conflicts, [], str(error))
    return UnsettledPeriods(conflicts, [period for period in sendable if period.send_status is not SendStatus.WAITING])


class KeepSettlement:
    """The decision to keep the bucket's periods, and to leave ours unsent."""

    action = "keep"

    def __init__(self, store: Store, unsettled: UnsettledPeriods) -> None:
        self._store = store
        self._periods = [conflict.ours for conflict in unsettled.conflicts]

    def __str__(self) -> str:
        return f"The bucket keeps what it has. Of ours, {_count_spans(self._periods)} will stay unsent."

    def apply(self, _: Resender) -> list[str]:
        """Mark our periods as withheld. There are no warnings to return."""
        with self._store.transaction():
            self._store.uplink.set_send_status(self._periods, SendStatus.THEIRS_KEPT)
        return []


class ReplaceSettlement:
    """The decision to delete the bucket's periods, and to send ours in their place."""

    action = "replace"

    def __init__(self, store: Store, influx: InfluxClient, unsettled: UnsettledPeriods) -> None:
        if unsettled.read_error:
            raise Failure(f"nothing is replaced unseen, and the bucket cannot be read: {unsettled.read_error}")
        self._store = store
        self._influx = influx
        self._conflicts = unsettled.conflicts

    def __str__(self) -> str:
        deleted, overlapping = set(), set()  # sets, since one of the bucket's periods can be in several conflicts
        for conflict in self._conflicts:
            site, point = conflict.ours.site, conflict.ours.point
            deleted |= {(site, point, remote.span, remote.start_ms) for remote in conflict.theirs_of_same_span}
            overlapping |= {(site, point, remote.span, remote.start_ms) for remote in conflict.theirs}
        staying = overlapping - deleted
        ours = [conflict.ours for conflict in self._conflicts]
        plan = (
            f"Of ours, {_count_spans(ours)} will go out. {len(deleted)} of the bucket's "
            "are deleted for good, and on InfluxDB 1.x so are their copies in other retention policies."
        )
        if staying:
            plan += f" Another {len(staying)} of the bucket's stay, so its hours will not add up to its days there."
        return plan

    def apply(self, resender: Resender) -> list[str]:
        """Delete the bucket's periods and send ours, and return any warnings.

        InfluxDB merges fields, so a line that is only written over would keep the other's flags and figures. Ours are
        written once before the deletion all the same, so that nothing is deleted whose place cannot be filled.
        """
        conflicts = self._send_ours(resender, self._conflicts)
        warnings = []
        try:
            for conflict in conflicts:
                for remote in conflict.theirs_of_same_span:
                    self._delete(conflict.ours, remote)
        except QueryFailed as error:
            warnings.append(
                f"the bucket's periods could not be deleted, since {error}. Ours are written over them, so fields "
                "that ours lack stay, and so do periods that begin at other times"
            )
        resender.sent_count -= len(conflicts)  # they go out a second time, and count once
        try:
            conflicts = self._send_ours(resender, conflicts)
        except InfluxUnavailable as error:
            raise Failure(f"{error}. The bucket's periods are deleted already; run this again to send ours") from None
        with self._store.transaction():
            self._store.uplink.set_send_status([conflict.ours for conflict in conflicts], SendStatus.SENT)
        return warnings

    def _send_ours(self, resender: Resender, conflicts: list[PeriodConflict]) -> list[PeriodConflict]:
        """Send our period of each conflict, and return the conflicts for which InfluxDB has accepted it."""
        lines = period_lines(self._store, [conflict.ours for conflict in conflicts])
        rejected = resender.send_lines(lines)
        return [conflict for conflict, line in zip(conflicts, lines, strict=True) if line not in rejected]

    def _delete(self, ours: Period, remote: RemotePeriod) -> None:
        statement = f"""DELETE FROM {PERIOD_MEASUREMENT[remote.span]}
            WHERE site = $site AND point = $point AND revision = '' AND time = $time"""
        parameters = {"site": ours.site or "", "point": ours.point, "time": format_iso(remote.start_ms)}
        query_rows(self._influx.connection, statement, parameters, "POST")


class RenameSettlement:
    """The decision to send the periods that were recorded under a twin's name under the site's present name.

    That takes all from a time on, also those that this box got into the bucket first. The other box may replace them.
    """

    action = "rename"

    def __init__(self, store: Store, site: str, unsettled: UnsettledPeriods, since_ms: int | None) -> None:
        """Load the periods from `since_ms` on, or else from the first that is held back."""
        self._store = store
        self._site = site
        if since_ms is None:
            since_ms = min((conflict.ours.end_ms - 1 for conflict in unsettled.conflicts), default=FOREVER_MS)
        stored = (period for point in store.points() for period in store.periods.for_point(point, since_ms))
        self.periods = [period for period in with_site_names(store, stored) if period.site != site]
        last_ms = max((block.reached_ms for block in map(store.latest_block, store.points()) if block), default=0)
        old_names = {period.site for period in self.periods}
        self._renames = [SiteRename(old_name or "", site, since_ms + 1, last_ms) for old_name in old_names]

    def __str__(self) -> str:
        old = ", ".join(sorted(rename.old for rename in self._renames))
        first_end = format_iso(min(period.end_ms for period in self.periods))
        return (
            f"{_count_spans(self.periods)} will go out under the name {self._site}, "
            f"from the one that ends at {first_end} on. "
            f"If this box began before that hour, give that time as --from. What {old} has in the bucket stays. "
            f"This is only for a box that was a twin. If it really measured at {old}, use --keep or --replace."
        )

    def apply(self, resender: Resender) -> list[str]:
        """Record the new name and send the periods. There are no warnings to return.

        They first become ordinary unsent periods, so the daemon finishes the work if this is cut short.
        """
        with self._store.transaction():
            for rename in self._renames:
                self._store.uplink.add_site_rename(rename)
            self._store.uplink.set_send_status(self.periods, SendStatus.WAITING)
        renamed = [period._replace(site=self._site, send_status=SendStatus.WAITING) for period in self.periods]
        resender.send_periods(self._store, renamed)
        return []


Settlement = KeepSettlement | ReplaceSettlement | RenameSettlement


def _count_spans(periods: list[Period]) -> str:
    """Return words such as "5 hours and 1 day"."""
    return " and ".join(format_count(sum(period.span == span for period in periods), span) for span in ("hour", "day"))

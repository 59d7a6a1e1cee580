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
from .deletion import Deletion, delete_period, require_confined
from .guard import ConflictCause, PeriodConflict, has_present_figures, read_back, read_remote_periods
from .periods import period_lines, split_off_conflicts, with_site_names
from .queries import QueryFailed
from .resend import Resender
from .server import OLD_FIGURES_MAY_STAY, identify_server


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
        """Raise Failure if the bucket cannot be read, or if a deletion could reach beyond it."""
        if unsettled.read_error:
            raise Failure(f"nothing is replaced unseen, and the bucket cannot be read: {unsettled.read_error}")
        self._store = store
        self._influx = influx
        self._conflicts = unsettled.conflicts
        server = identify_server(influx.connection)
        self._can_delete = not server.is_append_only
        if self._can_delete and (deletions := _deletions(self._conflicts)):
            require_confined(influx, server, deletions)

    def __str__(self) -> str:
        deleted, overlapping = set(), set()  # sets, since one of the bucket's periods can be in several conflicts
        for conflict in self._conflicts:
            site, point = conflict.ours.site, conflict.ours.point
            deleted |= {(site, point, remote.span, remote.start_ms) for remote in conflict.theirs_of_same_span}
            overlapping |= {(site, point, remote.span, remote.start_ms) for remote in conflict.theirs}
        plan = f"Of ours, {_count_spans([conflict.ours for conflict in self._conflicts])} will go out. "
        if not self._can_delete:
            return f"{plan}{OLD_FIGURES_MAY_STAY}."
        plan += f"{len(deleted)} of the bucket's are deleted for good."
        if staying := overlapping - deleted:
            plan += f" Another {len(staying)} of the bucket's stay, so its hours will not add up to its days there."
        return plan

    def apply(self, resender: Resender) -> list[str]:
        """Delete the bucket's periods and send ours, and return any warnings.

        InfluxDB merges fields, so a line that is only written over would keep the other's flags and figures. Ours are
        written once before the deletion all the same, so that nothing is deleted whose place cannot be filled. A period
        counts as replaced only if the bucket then gives ours, and none of the same span in its way.
        """
        sent_count = resender.sent_count
        written = self._send_ours(resender, self._conflicts)
        warnings = [] if self._can_delete or not written else [OLD_FIGURES_MAY_STAY]
        if self._can_delete and (shown := self._shown_in_bucket(written)):
            warnings += self._delete_theirs(shown)
            try:
                self._send_ours(resender, shown)
            except InfluxUnavailable as error:
                raise Failure(
                    f"{error}. The bucket's periods are deleted already; run this again to send ours"
                ) from None
        replaced = [conflict.ours for conflict in self._shown_in_bucket(written, must_be_alone=True)]
        resender.sent_count = sent_count + len(replaced)  # however often each went out
        with self._store.transaction():
            self._store.uplink.set_send_status(replaced, SendStatus.SENT)
        if unreplaced := [conflict.ours for conflict in written if conflict.ours not in replaced]:
            warnings.append(f"{_count_spans(unreplaced)} are not replaced: the bucket still gives other figures there")
        return warnings

    def _send_ours(self, resender: Resender, conflicts: list[PeriodConflict]) -> list[PeriodConflict]:
        """Send our period of each conflict, and return the conflicts for which InfluxDB has accepted it."""
        lines = period_lines(self._store, [conflict.ours for conflict in conflicts])
        rejected = resender.send_lines(lines)
        return [conflict for conflict, line in zip(conflicts, lines, strict=True) if line not in rejected]

    def _shown_in_bucket(self, conflicts: list[PeriodConflict], must_be_alone: bool = False) -> list[PeriodConflict]:
        """Return the conflicts for which a query gives our period.

        That also proves that statements go to the bucket that we write to. With `must_be_alone`, their periods of the
        same span that begin at other times must be gone.
        """
        try:
            in_bucket = read_back(self._influx, [conflict.ours for conflict in conflicts])
        except QueryFailed as error:
            raise Failure(f"ours were sent, but cannot be read back: {error}", "run this again") from None
        our_places = {(ours.site, ours.point, ours.span, ours.start_ms) for ours, *_ in self._conflicts}

        def is_alone(conflict: PeriodConflict) -> bool:
            return not any(
                deletion.is_in(in_bucket)
                and (deletion.ours.site, deletion.ours.point, *deletion.theirs[:2]) not in our_places
                for deletion in _deletions([conflict])
            )

        shown = [conflict for conflict in conflicts if has_present_figures(conflict.ours, in_bucket)]
        return list(filter(is_alone, shown)) if must_be_alone else shown

    def _delete_theirs(self, conflicts: list[PeriodConflict]) -> list[str]:
        """Delete the bucket's periods in these conflicts, and return a warning if the server will not."""
        try:
            for deletion in _deletions(conflicts):
                delete_period(self._influx, deletion)
        except QueryFailed as error:
            return [
                f"the bucket's periods could not be deleted, since {error}. Ours are written over them, so their old "
                "figures may stay: fields that ours lack, and periods that begin at other times"
            ]
        return []


def _deletions(conflicts: list[PeriodConflict]) -> list[Deletion]:
    return [Deletion(conflict.ours, remote) for conflict in conflicts for remote in conflict.theirs_of_same_span]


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

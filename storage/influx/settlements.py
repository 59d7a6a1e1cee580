"""A person's decision on the hours and days that are held back. It is worked out first, and then carried out."""

from dataclasses import dataclass

from ...common.errors import Failure
from ...config import iso
from ...models.rounding import counted
from ..store import FOREVER_MS, NewName, Period, Sending, Store
from .client import Influx
from .connection import Unavailable
from .guard import Cause, Conflict, Filed, read_holdings
from .line_protocol import PERIOD_MEASUREMENT
from .periods import named, period_lines, sort_out
from .queries import Unreadable, rows
from .resend import Resending


@dataclass(frozen=True)
class Unsettled:
    """What is held back, by a fresh look at the bucket."""

    conflicts: list[Conflict]
    free: list[Period]  # they were held back, but nothing is in their way any more
    why_unread: str | None = None


def find_unsettled(
    store: Store, influx: Influx, points: list[str], start_ms: int, end_ms: int, with_settled: bool
) -> Unsettled:
    """Also among those that the daemon has yet to try. `with_settled` adds those where the bucket's were kept."""
    states = [Sending.WAITING, Sending.HELD] + ([Sending.WITHHELD] if with_settled else [])
    chosen = [
        one
        for one in store.periods.that_are(*states)
        if one.point in points and one.end_ms > start_ms and one.start_ms < end_ms
    ]
    periods = named(store, chosen)
    try:
        free, conflicts = sort_out(store, periods, read_holdings(influx, periods))
    except Unreadable as error:
        cause = Cause(store.uplink.held().gravity or Cause.OLD_IMAGE)
        return Unsettled([Conflict(one, [], cause) for one in periods if one.sending is Sending.HELD], [], str(error))
    return Unsettled(conflicts, [one for one in free if one.sending is not Sending.WAITING])


class Keeping:
    action = "keep"

    def __init__(self, store: Store, found: Unsettled) -> None:
        self._store, self._periods = store, [one.ours for one in found.conflicts]

    def __str__(self) -> str:
        return f"The bucket keeps what it has. Of ours, {_counted(self._periods)} will stay unsent."

    def carry_out(self, _: Resending) -> list[str]:
        with self._store.transaction():
            self._store.uplink.set_sending(self._periods, Sending.WITHHELD)
        return []


class Replacing:
    action = "replace"

    def __init__(self, store: Store, influx: Influx, found: Unsettled) -> None:
        if found.why_unread:
            raise Failure(f"nothing is replaced unseen, and the bucket cannot be read: {found.why_unread}")
        self._store, self._influx, self._conflicts = store, influx, found.conflicts

    def __str__(self) -> str:
        def places(one: Conflict, filed: list[Filed]) -> set[object]:
            return {(one.ours.site, one.ours.point, other.span, other.start_ms) for other in filed}

        rivals = set().union(*(places(one, one.rivals) for one in self._conflicts))
        others = set().union(*(places(one, one.theirs) for one in self._conflicts)) - rivals
        plan = (
            f"Of ours, {_counted([one.ours for one in self._conflicts])} will go out. {len(rivals)} of the bucket's "
            "are deleted for good, and on InfluxDB 1.x so are their copies in other retention policies."
        )
        if others:
            plan += f" Another {len(others)} of the bucket's stay, so its hours will not add up to its days there."
        return plan

    def carry_out(self, work: Resending) -> list[str]:
        """InfluxDB merges fields, so a line that is only written over would keep the other's marks and figures.

        Ours are written once before the deletion all the same, so that nothing goes whose place cannot be filled.
        """
        conflicts, warnings = self._written(work, self._conflicts), []
        try:
            for conflict in conflicts:
                for rival in conflict.rivals:
                    self._delete(conflict.ours, rival)
        except Unreadable as error:
            warnings.append(
                f"the bucket's periods could not be deleted, since {error}. Ours are written over them, so fields "
                "that ours lack stay, and so do periods that begin at other times"
            )
        work.sent -= len(conflicts)
        try:
            conflicts = self._written(work, conflicts)
        except Unavailable as error:
            raise Failure(f"{error}. The bucket's periods are deleted already; run this again to send ours") from None
        with self._store.transaction():
            self._store.uplink.set_sending([one.ours for one in conflicts], Sending.SENT)
        return warnings

    def _written(self, work: Resending, conflicts: list[Conflict]) -> list[Conflict]:
        lines = period_lines(self._store, [one.ours for one in conflicts])
        refused = work.send(lines)
        return [one for one, line in zip(conflicts, lines, strict=True) if line not in refused]

    def _delete(self, ours: Period, rival: Filed) -> None:
        statement = f"""DELETE FROM {PERIOD_MEASUREMENT[rival.span]}
            WHERE site = $site AND point = $point AND revision = '' AND time = $time"""
        parameters = {"site": ours.site or "", "point": ours.point, "time": iso(rival.start_ms)}
        rows(self._influx.connection, statement, parameters, "POST")


class Renaming:
    """Periods that were recorded under a twin's name go out under the site's present one.

    That takes all from a time on, also those that this box got into the bucket first. The other box may replace them.
    """

    action = "rename"

    def __init__(self, store: Store, site: str, found: Unsettled, since_ms: int | None) -> None:
        """Without `since_ms`, it begins with the first that is held back."""
        self._store, self._site = store, site
        if since_ms is None:
            since_ms = min((one.ours.end_ms - 1 for one in found.conflicts), default=FOREVER_MS)
        stored = (one for point in store.points() for one in store.periods.of(point, since_ms))
        self.periods = [one for one in named(store, stored) if one.site != site]
        last_ms = max((tail.reached_ms for tail in map(store.latest, store.points()) if tail), default=0)
        self._names = [NewName(old or "", site, since_ms + 1, last_ms) for old in {one.site for one in self.periods}]

    def __str__(self) -> str:
        old = ", ".join(sorted(name.old for name in self._names))
        first = iso(min(one.end_ms for one in self.periods))
        return (
            f"{_counted(self.periods)} will go out under the name {self._site}, from the one that ends at {first} on. "
            f"If this box began before that hour, give that time as --from. What {old} has in the bucket stays. "
            f"This is only for a box that was a twin. If it really measured at {old}, use --keep or --replace."
        )

    def carry_out(self, work: Resending) -> list[str]:
        """They first become ordinary unsent periods, so the daemon finishes the work if this is cut short."""
        with self._store.transaction():
            for name in self._names:
                self._store.uplink.add_new_name(name)
            self._store.uplink.set_sending(self.periods, Sending.WAITING)
        work.periods(self._store, [one._replace(site=self._site, sending=Sending.WAITING) for one in self.periods])
        return []


Settlement = Keeping | Replacing | Renaming


def _counted(periods: list[Period]) -> str:
    return " and ".join(counted(sum(one.span == span for one in periods), span) for span in ("hour", "day"))

"""A person's decision on the hours and days that are held back. It is worked out first, and then carried out."""

from dataclasses import dataclass

from ..errors import Failure
from ..site import iso
from ..store import NewName, Period, Sending, Store, add_new_name, periods_between, periods_that_are, set_sending
from .client import Influx
from .guard import Conflict, Filed, read_holdings
from .line_protocol import PERIOD_MEASUREMENT
from .periods import named, period_lines, sort_out
from .querying import Unreadable, rows
from .resend import Resending


@dataclass(frozen=True)
class Unsettled:
    """What is held back, by a fresh look at the bucket."""

    conflicts: list[Conflict]
    free: list[Period]  # they were held back, but nothing is in their way any more

    def new_names(self, store: Store, site: str) -> list[NewName]:
        """For those that were recorded under another name than the site has now."""
        last_ms = max(tail.reached_ms for tail in filter(None, map(store.latest, store.points())))
        first_ends_ms: dict[str, int] = {}
        for one in sorted((conflict.ours for conflict in self.conflicts), key=lambda one: one.end_ms):
            if one.site and one.site != site:
                first_ends_ms.setdefault(one.site, one.end_ms)
        return [NewName(old, site, end_ms, last_ms) for old, end_ms in first_ends_ms.items()]


def find_unsettled(
    store: Store, influx: Influx, points: list[str], start_ms: int, end_ms: int, with_settled: bool
) -> Unsettled:
    """Also among those that the daemon has yet to try. `with_settled` adds those where the bucket's were kept."""
    states = [Sending.WAITING, Sending.HELD] + ([Sending.WITHHELD] if with_settled else [])
    chosen = [
        one
        for one in periods_that_are(store, *states)
        if one.point in points and one.end_ms > start_ms and one.start_ms < end_ms
    ]
    periods = named(store, chosen)
    try:
        free, conflicts = sort_out(store, periods, read_holdings(influx, periods))
    except Unreadable as error:
        raise Failure(f"nothing can be settled without reading the bucket: {error}") from None
    return Unsettled(conflicts, [one for one in free if one.sending is not Sending.WAITING])


def keep_theirs(store: Store, conflicts: list[Conflict]) -> None:
    with store.transaction():
        set_sending(store, [one.ours for one in conflicts], Sending.WITHHELD)


def replace_theirs(store: Store, influx: Influx, work: Resending, conflicts: list[Conflict]) -> list[str]:
    """Returns warnings. If it is cut short, what is not yet written is still held back."""
    warnings = []
    try:
        # InfluxDB merges fields, so a line that is only written over would keep its marks and figures.
        for conflict in conflicts:
            for rival in conflict.rivals:
                _delete(influx, conflict.ours, rival)
    except Unreadable as error:
        warnings.append(
            f"the bucket's periods could not be deleted first, since {error}. Ours are written over them, so fields "
            "that ours lack stay, and so do periods that begin at other times"
        )
    periods = [one.ours for one in conflicts]
    lines = period_lines(store, periods)
    refused = work.send(lines)
    with store.transaction():
        set_sending(store, [one for one, line in zip(periods, lines, strict=True) if line not in refused], Sending.SENT)
    return warnings


def _delete(influx: Influx, ours: Period, rival: Filed) -> None:
    statement = f"""DELETE FROM {PERIOD_MEASUREMENT[rival.span]}
        WHERE site = $site AND point = $point AND revision = '' AND time = $time"""
    rows(
        influx.connection,
        statement,
        {"site": ours.site or "", "point": ours.point, "time": iso(rival.start_ms)},
        "POST",
    )


def periods_to_rename(store: Store, names: list[NewName]) -> list[Period]:
    """All from the first that was held back, so that the hours under the new name add up to its days."""
    return [
        one._replace(site=name.new)
        for name in names
        for point in store.points()
        for one in named(store, periods_between(store, point, name.first_end_ms - 1, name.last_start_ms))
        if one.site == name.old
    ]


def send_renamed(store: Store, work: Resending, names: list[NewName]) -> None:
    """They first become ordinary unsent periods, so the daemon finishes the work if this is cut short."""
    periods = periods_to_rename(store, names)
    with store.transaction():
        for name in names:
            add_new_name(store, name)
        set_sending(store, periods, Sending.WAITING)
    work.periods(store, [one._replace(sending=Sending.WAITING) for one in periods])

"""Deleting hours and days from our bucket, and from no other.

InfluxQL's DELETE cannot name a retention policy. InfluxDB 1.x deletes in all policies of the database, and 2.x in the
bucket of the default one. So a deletion is allowed only where that comes to the same as deleting in our bucket.
"""

from typing import NamedTuple

from ...common.errors import Failure
from ...config import format_iso
from ..store import Period
from .client import InfluxClient
from .guard import RemotePeriod, RemotePeriods, read_remote_periods
from .line_protocol import PERIOD_MEASUREMENT
from .queries import QueryFailed, read_retention_policies, run_deletion
from .server import InfluxServer

_REMEDY = "delete those hours and days with InfluxDB's own tools and run this again, or use --keep"


class Deletion(NamedTuple):
    """One of the bucket's periods that is to be deleted, and our period that it is in the way of."""

    ours: Period
    theirs: RemotePeriod

    def is_in(self, remote_periods: RemotePeriods) -> bool:
        """Tell whether a bucket has any period in the place of theirs."""
        in_bucket = remote_periods.get((self.ours.site, self.ours.point), [])
        return any(remote[:2] == self.theirs[:2] for remote in in_bucket)


def require_confined(influx: InfluxClient, server: InfluxServer, deletions: list[Deletion]) -> None:
    """Raise Failure unless it is certain that these deletions would touch no other bucket."""
    database, _, stated_policy = influx.settings.bucket.partition("/")
    try:
        is_default = read_retention_policies(influx.connection)
        our_policy = stated_policy or next((name for name in is_default if is_default[name]), "")
        if our_policy not in is_default:
            raise Failure("nothing is replaced, since the server does not list our retention policy", _REMEDY)
        if server.major != 1 and not is_default[our_policy]:
            raise Failure(f"nothing is replaced, since the server may delete in the bucket {database} instead", _REMEDY)
        other_policies = [] if server.major == 2 else [name for name in is_default if name != our_policy]
        for other in (f"{database}/{name}" for name in other_policies):
            in_other = read_remote_periods(influx, [deletion.ours for deletion in deletions], other)
            if any(deletion.is_in(in_other) for deletion in deletions):
                raise Failure(
                    f"nothing is replaced, since the server would also delete their copies in {other}", _REMEDY
                )
    except QueryFailed as error:
        raise Failure(f"nothing is replaced, since it is not sure where the server would delete: {error}") from None


def delete_period(influx: InfluxClient, deletion: Deletion) -> None:
    """Delete one period, but none of its revisions. Call `require_confined` first. Raises QueryFailed."""
    ours, theirs = deletion
    statement = f"""DELETE FROM {PERIOD_MEASUREMENT[theirs.span]}
        WHERE site = $site AND point = $point AND revision = '' AND time = $time"""
    parameters = {"site": ours.site or "", "point": ours.point, "time": format_iso(theirs.start_ms)}
    run_deletion(influx.connection, statement, parameters)

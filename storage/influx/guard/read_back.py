"""Reading periods back after they were written over others, since InfluxDB 3 accepts a line and may keep the old."""

import time

from ...store import Period
from ..client import InfluxClient
from ..queries import QueryFailed
from .conflicts import find_remote_in_place, has_present_figures
from .remote_periods import RemotePeriods, read_remote_periods

KEPT_OLD_FIGURES = "InfluxDB has accepted the line, but still gives its old figures"
READ_BACK_WAITS_S = (0.0, 0.5, 1.5)  # InfluxDB Cloud shows a write only a moment after it has accepted it


def read_back(influx: InfluxClient, written: list[Period]) -> RemotePeriods:
    """Read the bucket around periods that were just written, and wait a little for them to show. Raises QueryFailed."""
    remote_periods: RemotePeriods = {}
    for wait_s in READ_BACK_WAITS_S:
        time.sleep(wait_s)
        remote_periods = read_remote_periods(influx, written)
        if all(has_present_figures(period, remote_periods) for period in written):
            break
    return remote_periods


def find_not_overwritten(influx: InfluxClient, written: list[Period], before: RemotePeriods | None) -> list[Period]:
    """Return the periods whose other figures the bucket has kept. `before` is what it had before they were written.

    Where the bucket cannot be read, its acceptance of the lines is all that is known.
    """
    changed = [
        period
        for period in written
        if before and find_remote_in_place(period, before) and not has_present_figures(period, before)
    ]
    try:
        after = read_back(influx, changed) if changed else {}
    except QueryFailed:
        return []
    return [period for period in changed if not has_present_figures(period, after)]

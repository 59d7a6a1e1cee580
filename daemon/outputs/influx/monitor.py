"""Watching the bucket for a twin, which is another box that writes under our names, and for lines from the future."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

from ....common.alarms import Alarms
from ....config import DAY_MS, HOUR_MS, Site, format_iso, to_datetime
from ....config.alarm_kinds import INFLUX_FUTURE, INFLUX_TWIN
from ....storage.influx import (
    InfluxConnection,
    QueryRow,
    identify_server,
    is_same_number,
    query_rows,
    query_rows_between,
    quote,
)
from ....storage.store import Block, Store, results_between

_COMPARED_FIELDS = ("flow_m3h", "t_supply_c", "t_return_c")  # not the totals, which a correction or a rename moves
_RECENT_MS = 120_000  # twice the time between two checks
_TWIN_GONE_AFTER_S = 900.0

_OpenStore = Callable[[], AbstractContextManager[Store]]


class ForeignSample(NamedTuple):
    """The latest sample of a point that is in the bucket, and is not from this store."""

    point: str
    time_ms: int


class BucketMonitor:
    """The keeper of the alarms for a twin and for lines that are dated in the future."""

    def __init__(self, connection: InfluxConnection, alarms: Alarms) -> None:
        self._connection, self._alarms = connection, alarms
        self._check_count = 0
        self._twin_sample: ForeignSample | None = None
        self._twin_seen_s = 0.0

    @property
    def has_twin(self) -> bool:
        """Whether a twin has been seen lately."""
        return self._twin_sample is not None

    def check(self, site: Site, open_store: _OpenStore) -> None:
        """Query the bucket, and raise or clear both alarms. Raises QueryFailed.

        Each call looks for a twin at one point only, since a twin from an image of this box has them all.
        """
        points = list(site.points)
        point = self._twin_sample.point if self._twin_sample else points[self._check_count % len(points)]
        # At the start, the run before may have had a twin beside it.
        blocks = 1 if self._check_count else 2
        sample = find_twin(self._connection, site.general.name, point, open_store, blocks=blocks)
        self._check_count += 1
        if sample and sample != self._twin_sample:
            self._twin_sample = sample
            self._twin_seen_s = time.monotonic()
            self._alarms.raise_alarm(INFLUX_TWIN, twin_message(site, sample))
        elif not sample and time.monotonic() - self._twin_seen_s > _TWIN_GONE_AFTER_S:
            self._twin_sample = None
            self._alarms.clear(INFLUX_TWIN)
        if cause_and_remedy := find_future_lines(self._connection, site.general.name):
            self._alarms.raise_alarm(INFLUX_FUTURE, *cause_and_remedy)
        else:
            self._alarms.clear(INFLUX_FUTURE)


def twin_message(site: Site, sample: ForeignSample) -> str:
    """Return the message that something else has written this sample."""
    names = f"site {site.general.name} and point {sample.point}"
    return (
        f"something else is writing under the names {names}, last for {format_iso(sample.time_ms)}. It is likely a twin"
    )


def find_twin(
    connection: InfluxConnection, site: str, point: str, open_store: _OpenStore, blocks: int
) -> ForeignSample | None:
    """Return a sample in the bucket that is not ours, from the end of one of the point's last `blocks` blocks.

    We were recording then, so an earlier box cannot have left it. Raises QueryFailed.
    """
    with open_store() as store:
        recent = _recent_blocks(store, site, point, blocks)
    statement = f"""SELECT {", ".join(_COMPARED_FIELDS)}, missing_s FROM heat WHERE site = $site AND point = $point
        AND time >= $start AND time < $end GROUP BY revision ORDER BY time DESC LIMIT 200"""
    for block, start_ms in recent:
        remote_rows = query_rows_between(
            connection, statement, {"site": site, "point": point}, start_ms, block.end_ms + 1
        )
        with open_store() as store:
            if times_ms := _foreign_times_ms(store, block, start_ms, remote_rows):
                return ForeignSample(point, max(times_ms))
    return None


def _recent_blocks(store: Store, site: str, point: str, count: int) -> list[tuple[Block, int]]:
    """Return the point's last blocks at this site, newest first, each with the time from which it is compared."""
    recent = []
    block = store.latest_non_provisional(point)
    while block and len(recent) < count and not block.pruned:
        setup = store.setups[block.setup_id]
        if setup.site != site:
            break
        recent_ms = max(_RECENT_MS, round(3000 * setup.settings.interval_s))  # at least three polls
        recent.append((block, max(block.start_ms, block.end_ms - recent_ms)))
        block = store.previous_block(block)
    return recent


def _foreign_times_ms(store: Store, block: Block, start_ms: int, remote_rows: list[QueryRow]) -> list[int]:
    """Return the times of those rows that the block does not have, or has with other values."""
    # After a correction or a loss, the bucket has samples that the store no longer gives.
    edits = [event for event in store.journal.events(block.point) if event.kind not in ("renamed", "changed")]
    remote_rows = [row for row in remote_rows if not any(edit.start_ms <= row["time"] <= edit.end_ms for edit in edits)]
    if not remote_rows:
        return []
    our_values: dict[int, list[float] | None] = {}  # by time; None for an invalid sample
    for segment, results in results_between(store, block.point, start_ms, block.end_ms, block):
        for index in (segment.time_ms >= start_ms).nonzero()[0].tolist():
            values = [float(results.columns[name][index]) for name in _COMPARED_FIELDS]
            our_values[int(segment.time_ms[index])] = values if results.valid[index] else None

    def is_ours(row: QueryRow) -> bool:
        if row["time"] not in our_values:
            return False
        if (values := our_values[row["time"]]) is None:
            return all(row.get(name) is None for name in _COMPARED_FIELDS)
        return all(is_same_number(value, row.get(name)) for name, value in zip(_COMPARED_FIELDS, values, strict=True))

    return [row["time"] for row in remote_rows if not is_ours(row)]


def find_last_written(connection: InfluxConnection, site: str) -> dict[str, int]:
    """Return for each point the latest time within a day for which the bucket has anything. Raises QueryFailed."""
    statement = """SELECT last(heat_kwh) FROM heat, heat_hourly WHERE site = $site AND time >= $start AND time < $end
        GROUP BY point, revision"""
    now_ms = int(time.time() * 1000)
    latest_ms: dict[str, int] = {}
    for row in query_rows_between(connection, statement, {"site": site}, now_ms - DAY_MS, now_ms + HOUR_MS):
        point = row.get("point", "")
        latest_ms[point] = max(row["time"], latest_ms.get(point, 0))
    return latest_ms


def find_future_lines(connection: InfluxConnection, site: str) -> tuple[str, str] | None:
    """Return cause and remedy if the bucket has lines of this site from the future. Raises QueryFailed.

    Only lines ahead of both the box's clock and the server's count, since either may be the wrong one.
    """
    statement = """SELECT heat_kwh FROM heat, heat_hourly, heat_daily WHERE site = $site AND time > $soon
        AND time > now() + 1h LIMIT 1"""
    future_rows = query_rows(
        connection, statement, {"site": site, "soon": format_iso(int(time.time() * 1000) + HOUR_MS)}
    )
    if not future_rows:
        return None
    first_ms = min(row["time"] for row in future_rows)
    since = f"{to_datetime(first_ms - DAY_MS):%Y-%m-%dT%H:%M:%SZ}"  # the box's health may be dated before its samples
    text = f"InfluxDB has lines of this site that are dated in the future, from {format_iso(first_ms)} on"
    cause = f"{text}, and last() finds those. A clock was ahead"
    if identify_server(connection).is_append_only:
        return cause, "InfluxDB 3 cannot delete them, so end your queries at now()"
    if "/" in connection.settings.bucket:  # a DELETE would go to the database's other retention policies
        return cause, f"Delete this site's lines after {since} from the bucket {connection.settings.bucket}"
    name = quote(site, "'")
    statement = (
        f"DELETE FROM /^heat(_hourly|_daily|clamp)?$/ WHERE site = {name} AND time > '{since}' AND time > now() + 1h"
    )
    return cause, f"Delete them in InfluxDB with: {statement}"

"""What else the bucket shows: another box that writes under our names, and lines that are dated in the future."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

from ....common.alarms import Alarms
from ....config import DAY_MS, HOUR_MS, Site, iso, moment
from ....config.alarm_kinds import INFLUX_FUTURE, INFLUX_TWIN
from ....storage.influx import Connection, Row, is_same_number, rows, rows_between
from ....storage.store import Block, Store, results_between

_MEASURED = ("flow_m3h", "t_supply_c", "t_return_c")  # not the totals, which a correction or a rename moves
_RECENT_MS = 120_000  # twice the time between two looks
_TWIN_GONE_AFTER_S = 900.0


class Foreign(NamedTuple):
    """The latest sample of a point that is in the bucket, and is not from this store."""

    point: str
    time_ms: int


class Watch:
    def __init__(self, connection: Connection, alarms: Alarms) -> None:
        self._connection, self._alarms = connection, alarms
        self._looks = 0
        self._twin: Foreign | None = None
        self._twin_seen_s = 0.0

    @property
    def sees_twin(self) -> bool:
        return self._twin is not None

    def look(self, site: Site, store: Callable[[], AbstractContextManager[Store]]) -> None:
        """At one point each time. A twin from an image has them all. Raises Unreadable."""
        points = list(site.points)
        point = self._twin.point if self._twin else points[self._looks % len(points)]
        # At the start, the run before may have had a twin beside it.
        found = find_twin(self._connection, site.general.name, point, store, blocks=1 if self._looks else 2)
        self._looks += 1
        if found and found != self._twin:
            self._twin, self._twin_seen_s = found, time.monotonic()
            self._alarms.sound(INFLUX_TWIN, twin_text(site, found))
        elif not found and time.monotonic() - self._twin_seen_s > _TWIN_GONE_AFTER_S:
            self._twin = None
            self._alarms.clear(INFLUX_TWIN)
        if future := find_future(self._connection, site.general.name):
            self._alarms.sound(INFLUX_FUTURE, *future)
        else:
            self._alarms.clear(INFLUX_FUTURE)


def twin_text(site: Site, found: Foreign) -> str:
    names = f"site {site.general.name} and point {found.point}"
    return f"something else is writing under the names {names}, last for {iso(found.time_ms)}. It is likely a twin"


def find_twin(
    connection: Connection, site: str, point: str, open_store: Callable[[], AbstractContextManager[Store]], blocks: int
) -> Foreign | None:
    """A sample that is not ours, from a time at which we were recording. An earlier box cannot have left one."""
    with open_store() as store:
        recent = _recent_blocks(store, site, point, blocks)
    statement = f"""SELECT {", ".join(_MEASURED)}, missing_s FROM heat WHERE site = $site AND point = $point
        AND time >= $start AND time < $end GROUP BY revision ORDER BY time DESC LIMIT 200"""
    for block, start_ms in recent:
        filed = rows_between(connection, statement, {"site": site, "point": point}, start_ms, block.end_ms + 1)
        with open_store() as store:
            if times_ms := _not_ours(store, block, start_ms, filed):
                return Foreign(point, max(times_ms))
    return None


def _recent_blocks(store: Store, site: str, point: str, count: int) -> list[tuple[Block, int]]:
    """The last ones, each with the time from which it is looked at."""
    found, block = [], store.latest_firm(point)
    while block and len(found) < count and not block.pruned and (setup := store.setups[block.setup]).site == site:
        recent_ms = max(_RECENT_MS, round(3000 * setup.settings.interval_s))
        found.append((block, max(block.start_ms, block.end_ms - recent_ms)))
        block = store.before(block)
    return found


def _not_ours(store: Store, block: Block, start_ms: int, filed: list[Row]) -> list[int]:
    # After a correction or a loss, the bucket has samples that the store no longer gives.
    changed = [one for one in store.journal.events(block.point) if one.kind not in ("renamed", "changed")]
    filed = [row for row in filed if not any(one.start_ms <= row["time"] <= one.end_ms for one in changed)]
    if not filed:
        return []
    own: dict[int, list[float] | None] = {}
    for stretch, results in results_between(store, block.point, start_ms, block.end_ms, block):
        for at in (stretch.time_ms >= start_ms).nonzero()[0].tolist():
            values = [float(results.columns[name][at]) for name in _MEASURED]
            own[int(stretch.time_ms[at])] = values if results.valid[at] else None

    def is_ours(row: Row) -> bool:
        if row["time"] not in own:
            return False
        if (values := own[row["time"]]) is None:
            return all(row.get(name) is None for name in _MEASURED)
        return all(is_same_number(value, row.get(name)) for name, value in zip(_MEASURED, values, strict=True))

    return [row["time"] for row in filed if not is_ours(row)]


def find_last_written(connection: Connection, site: str) -> dict[str, int]:
    """By point, the latest time within a day for which the bucket has anything. Raises Unreadable."""
    statement = """SELECT last(heat_kwh) FROM heat, heat_hourly WHERE site = $site AND time >= $start AND time < $end
        GROUP BY point, revision"""
    now_ms, found = int(time.time() * 1000), {}
    for row in rows_between(connection, statement, {"site": site}, now_ms - DAY_MS, now_ms + HOUR_MS):
        point = row.get("point", "")
        found[point] = max(row["time"], found.get(point, 0))
    return found


def find_future(connection: Connection, site: str) -> tuple[str, str] | None:
    """What was found, and the remedy. Only lines ahead of both clocks count, since either may be the wrong one."""
    statement = """SELECT heat_kwh FROM heat, heat_hourly, heat_daily WHERE site = $site AND time > $soon
        AND time > now() + 1h LIMIT 1"""
    found = rows(connection, statement, {"site": site, "soon": iso(int(time.time() * 1000) + HOUR_MS)})
    if not found:
        return None
    first_ms = min(row["time"] for row in found)
    since = f"{moment(first_ms - DAY_MS):%Y-%m-%dT%H:%M:%SZ}"  # the box's health may be dated before its samples
    name = site.replace("'", "\\'")
    statement = (
        f"DELETE FROM /^heat(_hourly|_daily|clamp)?$/ WHERE site = '{name}' AND time > '{since}' AND time > now() + 1h"
    )
    text = (
        f"InfluxDB has lines of this site that are dated in the future, from {iso(first_ms)} on, and last() finds those"
    )
    return f"{text}. A clock was ahead", f"Delete them in InfluxDB with: {statement}"

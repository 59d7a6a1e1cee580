"""What `heatclamp check` finds out about InfluxDB: whether we can write and read, and who else uses our names."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, nullcontext

from ....common.errors import InputError
from ....config import InfluxSettings, Site, format_iso
from ....config.alarm_kinds import INFLUX_TWIN
from ....storage.influx import (
    READ_BACK_WAITS_S,
    InfluxClient,
    InfluxUnavailable,
    QueryFailed,
    identify_server,
    probe_line,
    query_rows_between,
)
from ....storage.store import NoStoreError, Store, read_store
from .. import Level
from .monitor import ForeignSample, find_future_lines, find_last_written, find_twin, twin_message

_STILL_WRITING_MS = 15 * 60_000  # a box that has written within this time is taken to be running


def check_bucket(site: Site, settings: InfluxSettings) -> Iterator[tuple[Level, str]]:
    """Write a probe line, compare the bucket with the store, and yield each finding with its level."""
    with closing(InfluxClient(settings)) as influx:
        probe = probe_line(site.general.name)
        try:
            rejection = influx.write([probe])
        except InfluxUnavailable as error:
            yield "failure", str(error)
            return
        server = identify_server(influx.connection)
        who = f"it is {server}" if any(server) else "it does not name its version"
        yield (
            ("failure", f"{rejection.reason}; {who}")
            if rejection
            else ("ok", f"{settings.url} accepts our writes; {who}")
        )
        for limit in server.limits(settings.bucket):
            yield "warning", limit
        try:
            last_written_ms = find_last_written(influx.connection, site.general.name)
            warnings = _compare_with_store(site, influx, last_written_ms)
            future = find_future_lines(influx.connection, site.general.name)
            is_blind = not (rejection or _can_read_back(influx, site, probe))
        except QueryFailed as error:
            yield "warning", f"the guard is off, so hours and days may overwrite those of another store: {error}"
            return
        for text in warnings:
            yield "warning", text
        if future:
            yield "warning", ". ".join(future)
        if is_blind:
            cause = "a query does not find the line that was just written, so the guard and `fleet` read another bucket"
            yield "warning", f"{cause}. Check the bucket's name and its DBRP mapping"
        else:
            yield "ok", "the guard is on: the bucket is read before hours and days go out"


def _can_read_back(influx: InfluxClient, site: Site, probe: str) -> bool:
    """Tell whether queries find the probe line, and so go to the bucket that we write to. Raises QueryFailed."""
    written_ms = int(probe.rpartition(" ")[2])
    statement = "SELECT checked FROM heatclamp WHERE site = $site AND time >= $start AND time < $end"
    for wait_s in READ_BACK_WAITS_S:
        time.sleep(wait_s)
        if query_rows_between(influx.connection, statement, {"site": site.general.name}, written_ms, written_ms + 1):
            return True
    return False


def _compare_with_store(site: Site, influx: InfluxClient, last_written_ms: dict[str, int]) -> list[str]:
    """Open the store and return the warnings. It is read after the bucket, since a daemon may be adding to both."""
    try:
        with read_store(site.state_dir) as store:
            return list(_warnings(site, influx, last_written_ms, store))
    except NoStoreError:
        return list(_warnings(site, influx, last_written_ms, None))
    except (InputError, sqlite3.Error) as error:
        return [f"the bucket was not compared with the store, which cannot be read: {error}"]


def _warnings(site: Site, influx: InfluxClient, last_written_ms: dict[str, int], store: Store | None) -> Iterator[str]:
    """Warn of another box that uses or has used our names, and of periods that are held back."""
    name = site.general.name
    last_samples = [ForeignSample(point, time_ms) for point, time_ms in last_written_ms.items() if point in site.points]
    foreign_samples = (sample for sample in last_samples if _is_newer_than_store(store, sample))
    latest = max(foreign_samples, key=lambda sample: sample.time_ms, default=None)
    twin = store and find_twin(influx.connection, name, next(iter(site.points)), lambda: nullcontext(store), blocks=1)
    if latest and latest.time_ms > 1000 * time.time() - _STILL_WRITING_MS:
        yield f"{twin_message(site, latest)}, unless that box has just been stopped. {INFLUX_TWIN.remedy}"
    elif twin:
        yield f"{twin_message(site, twin)}. {INFLUX_TWIN.remedy}"
    elif latest:
        yield (
            f"something else was writing under the names site {name} and point {latest.point} until "
            f"{format_iso(latest.time_ms)}. Hours and days that overlap its own will be held back. "
            "If this box does not take that one's place, give it another site.name"
        )
    if store and (count := store.uplink.held().period_count):
        yield f"{count} hours and days are held back, since InfluxDB has other figures there. See `heatclamp settle`"


def _is_newer_than_store(store: Store | None, sample: ForeignSample) -> bool:
    """Tell whether a sample is later than all that the store has, or is known to have lost."""
    if store is None or (last_block := store.latest_block(sample.point)) is None:
        return True
    event_ends_ms = [event.end_ms for event in store.journal.events(sample.point)]
    return sample.time_ms > max([last_block.reached_ms, *event_ends_ms])

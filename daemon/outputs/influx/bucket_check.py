"""What `heatclamp check` finds out about InfluxDB: whether we can write and read, and who else uses our names."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, nullcontext

from ....common.errors import InputError
from ....config import InfluxSettings, Site, format_iso
from ....config.alarm_kinds import INFLUX_TWIN
from ....storage.influx import InfluxClient, InfluxUnavailable, QueryFailed, probe_line
from ....storage.store import NoStoreError, Store, read_store
from .. import Level
from .monitor import ForeignSample, find_future_lines, find_last_written, find_twin, twin_message

_STILL_WRITING_MS = 15 * 60_000  # a box that has written within this time is taken to be running


def check_bucket(site: Site, settings: InfluxSettings) -> Iterator[tuple[Level, str]]:
    """Write a probe line, compare the bucket with the store, and yield each finding with its level."""
    with closing(InfluxClient(settings)) as influx:
        try:
            rejection = influx.write([probe_line(site.general.name)])
        except InfluxUnavailable as error:
            yield "failure", str(error)
            return
        yield ("failure", rejection.reason) if rejection else ("ok", f"{settings.url} accepts our writes")
        try:
            last_written_ms = find_last_written(influx.connection, site.general.name)
            warnings = _compare_with_store(site, influx, last_written_ms)
            future = find_future_lines(influx.connection, site.general.name)
        except QueryFailed as error:
            yield "warning", f"the guard is off, so hours and days may overwrite those of another store: {error}"
            return
        for text in warnings:
            yield "warning", text
        if future:
            yield "warning", ". ".join(future)
        yield "ok", "the guard is on: the bucket is read before hours and days go out"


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

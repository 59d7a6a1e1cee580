"""What `heatclamp check` finds out about InfluxDB."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, nullcontext

from ....common.errors import InputError
from ....config import InfluxSettings, Site, iso
from ....config.alarm_kinds import INFLUX_TWIN
from ....storage.influx import Influx, Unavailable, Unreadable, probe_line
from ....storage.store import NoStore, Store, read_store
from .. import Level
from .monitor import Foreign, find_future, find_last_written, find_twin, twin_text

_STILL_WRITING_MS = 15 * 60_000


def check_bucket(site: Site, settings: InfluxSettings) -> Iterator[tuple[Level, str]]:
    with closing(Influx(settings)) as influx:
        try:
            refusal = influx.write([probe_line(site.general.name)])
        except Unavailable as error:
            yield "failure", str(error)
            return
        yield ("failure", refusal.reason) if refusal else ("ok", f"{settings.url} accepts our writes")
        try:
            written = find_last_written(influx.connection, site.general.name)
            warnings = _beside_the_store(site, influx, written)
            future = find_future(influx.connection, site.general.name)
        except Unreadable as error:
            yield "warning", f"the guard is off, so hours and days may overwrite those of another store: {error}"
            return
        for text in warnings:
            yield "warning", text
        if future:
            yield "warning", ". ".join(future)
        yield "ok", "the guard is on: the bucket is read before hours and days go out"


def _beside_the_store(site: Site, influx: Influx, written: dict[str, int]) -> list[str]:
    """The store is read after the bucket, since a daemon may be adding to both."""
    try:
        with read_store(site.state_dir) as store:
            return list(_warnings(site, influx, written, store))
    except NoStore:
        return list(_warnings(site, influx, written, None))
    except (InputError, sqlite3.Error) as error:
        return [f"the bucket was not compared with the store, which cannot be read: {error}"]


def _warnings(site: Site, influx: Influx, written: dict[str, int], store: Store | None) -> Iterator[str]:
    name = site.general.name
    others = [Foreign(point, at_ms) for point, at_ms in written.items() if point in site.points]
    latest = max((one for one in others if _is_beyond(store, one)), key=lambda one: one.time_ms, default=None)
    twin = store and find_twin(influx.connection, name, next(iter(site.points)), lambda: nullcontext(store), blocks=1)
    if latest and latest.time_ms > 1000 * time.time() - _STILL_WRITING_MS:
        yield f"{twin_text(site, latest)}, unless that box has just been stopped. {INFLUX_TWIN.remedy}"
    elif twin:
        yield f"{twin_text(site, twin)}. {INFLUX_TWIN.remedy}"
    elif latest:
        yield (
            f"something else was writing under the names site {name} and point {latest.point} until "
            f"{iso(latest.time_ms)}. Hours and days that overlap its own will be held back. If this box does not take "
            "that one's place, give it another site.name"
        )
    if store and (count := store.uplink.held().periods):
        yield f"{count} hours and days are held back, since InfluxDB has other figures there. See `heatclamp settle`"


def _is_beyond(store: Store | None, sample: Foreign) -> bool:
    """Whether it is later than all that the store has, or is known to have lost."""
    if store is None or (tail := store.latest(sample.point)) is None:
        return True
    return sample.time_ms > max([tail.reached_ms, *(one.end_ms for one in store.journal.events(sample.point))])

"""Recording readings of the billing meter's display on site, whether or not the daemon has started yet."""

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from itertools import pairwise

from ..common.alarms import Alarms
from ..common.disk import watch_disk
from ..common.errors import InputError
from ..config import Site, lock_state_dir
from ..storage.accounting import (
    DisplayReading,
    ShownValue,
    add_display_reading,
    display_readings,
    withdraw_display_reading,
)
from ..storage.archives import was_finished
from ..storage.recovery import StoreConnections
from ..storage.store import STORE_FILE, NoStoreError, Store, edit_store, read_store
from ..ui import Phrase, phrase


def record_reading(
    site: Site, point: str, read_ms: int, energy: ShownValue, volume: ShownValue | None, now_ms: int
) -> None:
    """Put on record what a point's display showed at `read_ms`."""
    with _store_for_readings(site, now_ms) as store:
        add_display_reading(store, point, site.general.name, read_ms, energy, volume, now_ms)


def withdraw_reading(site: Site, point: str, number: int, now_ms: int) -> None:
    """Take back a point's reading. It stays on record, and is no longer used."""
    with watch_disk(site.state_dir), edit_store(site.state_dir) as store:
        withdraw_display_reading(store, point, site.general.name, number, now_ms)


@contextmanager
def _store_for_readings(site: Site, now_ms: int) -> Iterator[Store]:
    """Open the site's store for writing. The first reading may come before the first sample, and then creates it."""
    if (site.state_dir / STORE_FILE).exists():
        with watch_disk(site.state_dir), edit_store(site.state_dir) as store:
            yield store
        return
    if was_finished(site):
        raise InputError(
            f"the campaign at {site.general.name} is finished, and its archive stays as it is; "
            "give all readings to `heatclamp verify` with --reading. For a new campaign, start the daemon first"
        )
    # It is opened as the daemon does, so that a store that was lost is noticed.
    with (
        lock_state_dir(site.state_dir),
        watch_disk(site.state_dir),
        closing(StoreConnections(site.state_dir, Alarms())) as connections,
    ):
        yield connections.store(site, now_ms)
    folder = site.state_dir.stat()
    for path in site.state_dir.glob(f"{STORE_FILE}*"):  # the daemon must be able to write to what root has made
        with suppress(OSError):
            os.chown(path, folder.st_uid, folder.st_gid)


def stored_readings(site: Site, point: str) -> list[DisplayReading]:
    """Return the readings of a point that are on record under the site's present name."""
    with suppress(NoStoreError), read_store(site.state_dir) as store:
        return display_readings(store, point, site.general.name)
    return []


def valid_readings(site: Site, point: str) -> list[DisplayReading]:
    """Return those of `stored_readings` that are not withdrawn."""
    return [reading for reading in stored_readings(site, point) if not reading.withdrawn_ms]


def usual_unit(site: Site, point: str) -> str | None:
    """Return the unit of the display as the site file states it, or else as it was last typed."""
    meter = site.points[point].settings.billing_meter
    typed = [reading.energy.unit for reading in valid_readings(site, point)]
    return (meter and meter.display_unit) or (typed[-1] if typed else None)


def reading_warnings(readings: list[DisplayReading]) -> list[Phrase]:
    """Return a warning for each reading that looks mistyped beside the one before it."""
    warnings = []
    for before, after in pairwise(reading for reading in readings if not reading.withdrawn_ms):
        falls = after.energy.standard < before.energy.standard
        falls |= bool(before.volume and after.volume and after.volume.standard < before.volume.standard)
        if falls:
            warnings.append(phrase("reading falls", after=after.number, before=before.number))
    return warnings

"""How much the store may take, and how many days of raw samples that is."""

import os
import shutil
from pathlib import Path
from typing import NamedTuple

from ...config import Site
from .database import Store

MIB = 2**20
# With less than this free on its disk, a store of some size stops growing and reuses its own pages.
SPARE_DISK_BYTES, _SOME_SIZE_BYTES = 50 * MIB, 64 * MIB
PERIOD_BYTES = 900  # with its share of the pruned blocks
HOUR_BYTES = 3000  # that an hour with samples takes beside them: its block and its checkpoint
_PACKED_SHARE = 0.6  # of a record's size, until the store has samples to judge by
_LEAST_DAYS = 7.0  # an outage over a holiday must fit


class Space(NamedTuple):
    raw_days: float  # of samples that the space holds
    unsent_days: float | None  # None without InfluxDB

    @property
    def is_filling(self) -> bool:
        """Whether unsent samples take half of it."""
        return self.unsent_days is not None and self.unsent_days > self.raw_days / 2

    @property
    def is_tight(self) -> bool:
        return self.is_filling or self.raw_days < _LEAST_DAYS

    def __str__(self) -> str:
        text = f"the space holds about {_days(self.raw_days)} of raw samples"
        if self.is_filling:
            left = _days(max(self.raw_days - (self.unsent_days or 0), 0))
            return f"{text}, and unsent ones take over half of it. In about {left}, the oldest will be deleted"
        if self.is_tight and self.unsent_days is not None:
            return f"{text}, so a longer outage of InfluxDB would cost some"
        return text


def _days(days: float) -> str:
    if days >= 1000:
        return f"{days / 365:.0f} years"
    return f"{days:.0f} days" if days >= 10 else f"{days:.1f} days"


def free_bytes(folder: Path) -> int:
    """The folder need not exist yet."""
    nearest = next(one for one in (folder.absolute(), *folder.absolute().parents) if os.path.exists(one))  # noqa: PTH110
    return shutil.disk_usage(nearest).free


def is_cramped(store: Store) -> bool:
    return store.sizes_bytes()[0] > _SOME_SIZE_BYTES and free_bytes(store.path.parent) < SPARE_DISK_BYTES


def limit_bytes(store: Store, site: Site) -> float:
    """Beyond this, pruning makes room now."""
    most_bytes = site.general.max_store_mib * MIB
    return min(most_bytes, store.sizes_bytes()[0] - 4 * MIB) if is_cramped(store) else most_bytes


def space_of(site: Site, store: Store | None) -> Space:
    """An estimate, from the site's intervals and the size of the latest samples."""
    file_bytes = store.sizes_bytes()[0] if store else 0
    free = free_bytes(site.state_dir)
    on_disk_bytes = max(file_bytes + free - SPARE_DISK_BYTES, min(file_bytes + free, _SOME_SIZE_BYTES))
    room_bytes = min(site.general.max_store_mib * MIB, on_disk_bytes)
    room_bytes -= PERIOD_BYTES * store.periods.about_how_many() if store else 0
    measured_bytes = store and store.samples.bytes_each()
    day_samples = day_bytes = 0.0
    for setup in site.points.values():
        samples = 86_400 / setup.settings.interval_s
        day_samples += samples
        day_bytes += samples * (measured_bytes or _PACKED_SHARE * setup.record_type.itemsize)
        day_bytes += 24 * (HOUR_BYTES + PERIOD_BYTES)
    backlog = store.uplink_counts()["backlog"] if store and site.influx else 0
    return Space(max(room_bytes, 0) / day_bytes, backlog / day_samples if site.influx else None)

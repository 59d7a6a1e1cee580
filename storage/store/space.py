"""How much disk space the store may take, and how many days of raw samples that is."""

import shutil
from pathlib import Path
from typing import NamedTuple

from ...common.files import nearest_existing
from ...config import Site
from .database import Store

MIB = 2**20
# With less than the reserve free on its disk, a store stops growing and reuses its own pages, unless it is small.
DISK_RESERVE_BYTES = 50 * MIB
_SMALL_STORE_BYTES = 64 * MIB
_HEADROOM_BYTES = 4 * MIB  # that pruning then keeps unused within the file, for new samples
PERIOD_BYTES = 900  # that a closed period takes, with its share of the pruned blocks
HOUR_BYTES = 3000  # that an hour with samples takes beside them: its block and its checkpoint
_COMPRESSED_SHARE = 0.6  # of a record's size; assumed until the store has samples to judge by
_MIN_RAW_DAYS = 7.0  # an outage over a holiday must fit


class SpaceEstimate(NamedTuple):
    """An estimate of how many days of raw samples the store can hold, and how many wait to be sent."""

    raw_days: float
    unsent_days: float | None  # None without InfluxDB

    @property
    def is_filling(self) -> bool:
        """Whether unsent samples take over half of the space."""
        return self.unsent_days is not None and self.unsent_days > self.raw_days / 2

    @property
    def is_tight(self) -> bool:
        """Whether the operator should be warned: the backlog is large, or the space holds less than a week."""
        return self.is_filling or self.raw_days < _MIN_RAW_DAYS

    def __str__(self) -> str:
        text = f"the space holds about {_format_days(self.raw_days)} of raw samples"
        if self.is_filling:
            left = _format_days(max(self.raw_days - (self.unsent_days or 0), 0))
            return f"{text}, and unsent ones take over half of it. In about {left}, the oldest will be deleted"
        if self.is_tight and self.unsent_days is not None:
            return f"{text}, so a longer outage of InfluxDB would cost some"
        return text


def _format_days(days: float) -> str:
    if days >= 1000:
        return f"{days / 365:.0f} years"
    return f"{days:.0f} days" if days >= 10 else f"{days:.1f} days"


def free_bytes(folder: Path) -> int:
    """Return the free space on the disk that holds a folder, which need not exist yet."""
    return shutil.disk_usage(nearest_existing(folder)).free


def is_disk_nearly_full(store: Store) -> bool:
    """Tell whether the disk is so full that the store must stop growing."""
    file_bytes, _ = store.sizes_bytes()
    return file_bytes > _SMALL_STORE_BYTES and free_bytes(store.path.parent) < DISK_RESERVE_BYTES


def store_limit_bytes(store: Store, site: Site) -> float:
    """Return how much the store may have in use. Beyond that, pruning deletes samples whatever their age."""
    configured_bytes = site.general.max_store_mib * MIB
    if not is_disk_nearly_full(store):
        return configured_bytes
    file_bytes, _ = store.sizes_bytes()
    return min(configured_bytes, file_bytes - _HEADROOM_BYTES)


def estimate_space(site: Site, store: Store | None) -> SpaceEstimate:
    """Estimate how many days the space holds, from the site's intervals and the size of the latest samples."""
    file_bytes = store.sizes_bytes()[0] if store else 0
    available_bytes = file_bytes + free_bytes(site.state_dir)
    # The store leaves the disk its reserve, except that a small store may grow into that.
    disk_limit_bytes = max(available_bytes - DISK_RESERVE_BYTES, min(available_bytes, _SMALL_STORE_BYTES))
    room_bytes = min(site.general.max_store_mib * MIB, disk_limit_bytes)
    measured_sample_bytes = None
    if store:
        room_bytes -= PERIOD_BYTES * store.periods.approximate_count()
        measured_sample_bytes = store.samples.bytes_per_sample()

    samples_per_day = bytes_per_day = 0.0
    for setup in site.points.values():
        point_samples_per_day = 86_400 / setup.settings.interval_s
        sample_bytes = measured_sample_bytes or _COMPRESSED_SHARE * setup.record_type.itemsize
        samples_per_day += point_samples_per_day
        bytes_per_day += point_samples_per_day * sample_bytes
        bytes_per_day += 24 * (HOUR_BYTES + PERIOD_BYTES)

    raw_days = max(room_bytes, 0) / bytes_per_day
    if not site.influx:
        return SpaceEstimate(raw_days, unsent_days=None)
    backlog = store.uplink_counts()["backlog"] if store else 0
    return SpaceEstimate(raw_days, unsent_days=backlog / samples_per_day)

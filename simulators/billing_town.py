"""A town of stations with billing meters and a known loss, and the export that its utility would have."""

import csv
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..models.spec import Floats, Ints

_ACCURACY = 0.04  # each meter's limit of error
_KWH_PER_M3_K = 1.149
_MISSING_SHARE = 0.03  # of the readings
_FIRST_NUMBER = 70_100_001


class BillingTown(NamedTuple):
    """The truth of a town. The arrays have a row for each station, and a column for each step between two readings."""

    time_ms: Ints  # of the readings
    heat_kwh: Floats
    volume_m3: Floats
    loss_kwh: Floats  # of the network, in each step

    @property
    def plant_kwh(self) -> Floats:
        """The heat that the plant feeds in, in each step."""
        return self.heat_kwh.sum(axis=0) + self.loss_kwh


def simulate_town(time_ms: Ints, station_count: int, rng: np.random.Generator) -> BillingTown:
    """Return a town that loses about 12 % of its heat. Its first station is large, and cools by only 12 K."""
    hours = np.diff(time_ms) / 3_600_000
    days = np.cumsum(hours) / 24
    weather = 1 + 0.3 * np.sin(days / 3 + rng.uniform(0, 7)) + rng.normal(0, 0.05, len(hours))
    size_kw = np.concatenate([[150], rng.lognormal(3.2, 0.7, station_count - 1)])
    delta_t_k = np.concatenate([[12], rng.uniform(26, 42, station_count - 1)])
    heat_kwh = size_kw[:, None] * weather * hours * rng.lognormal(0, 0.1, (station_count, len(hours)))
    return BillingTown(time_ms, heat_kwh, heat_kwh / _KWH_PER_M3_K / delta_t_k[:, None], 0.136 * size_kw.sum() * hours)


def write_billing_export(
    path: Path,
    names: Sequence[str],
    time_ms: Ints,
    heat_kwh: Floats,
    volume_m3: Floats,
    rng: np.random.Generator,
    dead_share: float = 0.2,
) -> None:
    """Write the readings that the meters of three or more stations would give, with a row for each.

    The meters err by up to 4 %, with r = 0.5 between them. Some readings are missing. The last station's meter is
    exchanged after a third of the time, and the one before it is dead for the last `dead_share` of it.
    """
    count, step_count = heat_kwh.shape
    # Two meters share their error in half of all cases, which leaves each one's distribution rectangular.
    is_shared = rng.random(count) < np.sqrt(0.5)
    errors = _ACCURACY * np.where(is_shared, rng.uniform(-1, 1), rng.uniform(-1, 1, count))
    is_alive = np.ones(heat_kwh.shape)
    is_alive[-2, int((1 - dead_share) * step_count) :] = 0
    starts = rng.uniform(2e4, 4e5, (count, 1))
    energies_kwh, volumes_m3 = (
        start + np.pad(np.cumsum(amount * is_alive * (1 + errors[:, None]), axis=1), ((0, 0), (1, 0)))
        for start, amount in ((starts, heat_kwh), (starts / 35, volume_m3))
    )
    exchanged = step_count // 3 + 1
    for register in (energies_kwh, volumes_m3):
        register[-1, exchanged:] -= (register[-1, exchanged - 1] + register[-1, exchanged]) / 2
    is_read = rng.random(energies_kwh.shape) > _MISSING_SHARE
    times = [f"{datetime.fromtimestamp(at_ms / 1000, UTC):%Y-%m-%dT%H:%M:%SZ}" for at_ms in time_ms.tolist()]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["Meter number", "Name", "Time", "Energy [kWh]", "Volume [m3]"])
        for station, name in enumerate(names):
            energies, volumes = energies_kwh[station].astype(int).tolist(), volumes_m3[station].tolist()
            for step in np.flatnonzero(is_read[station]).tolist():
                is_new_meter = station == count - 1 and step >= exchanged
                number = _FIRST_NUMBER + station + is_new_meter
                writer.writerow([number, name, times[step], energies[step], f"{volumes[step]:.2f}"])

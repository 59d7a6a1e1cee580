"""The surface sensors' temperatures beside those measured in the water, over the minutes of steady flow.

The difference shows how much a sensor loses through its contact with the pipe.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...common.errors import InputError
from ...models import Installation, Results
from ...models.assessment.contact_calibration import MIN_ABOVE_ROOM_K, ContactReading
from ...models.rounding import format_count
from ...models.spec import Bools, Floats
from ...ui import phrase
from ..recordings import Recording, ReplayBatch, StoreRecording, Track

SIDES = ("supply", "return")
MAX_STEADY_RANGE_K = 0.3  # the most by which the water may move from one minute to the next two
_MINUTE_MS = 60_000
_MAX_MINUTES = 600_000


class _MinuteMeans(NamedTuple):
    """The means of each minute that has samples. The three temperatures have a row for each side."""

    start_ms: Floats
    has_flow: Bools  # water flowed throughout the minute
    t_c: Floats
    room_c: Floats
    logged_c: Floats


@dataclass(frozen=True)
class WaterTemperatureSource:
    """The source of one side's temperature in the water. With neither field, it is the samples' second channel."""

    typed_c: float | None = None
    readings: tuple[Floats, Floats] | None = None  # times, and values


class WallTemperatureObserver:
    """A replay observer that sums each minute's temperatures, with the correction for the contact taken out again."""

    def __init__(self) -> None:
        self._batch_sums: list[Floats] = []
        self._minute_count = 0
        self.installation = Installation()

    def observe(self, batch: ReplayBatch, results: Results, inside: Bools) -> None:
        """Add the batch's wall, room and logged water temperatures to the sums of their minutes."""
        used = inside & results.valid
        if not used.any():
            return
        installation, point, samples = batch.installation, results.point, batch.samples
        self.installation = installation
        # The rows to sum: the count, the count with flow, and four for each side.
        rows = [np.ones(len(used)), point.flow_m3h > installation.creep_m3h]
        check_channels = samples.t_supply_check_c, samples.t_return_check_c
        for side, loss, logged_c in zip(point.sides, installation.losses, check_channels, strict=True):
            room_c = np.broadcast_to(side.ambient_c, len(used))
            logged_c = np.full(len(used), np.nan) if logged_c is None else logged_c
            t_c = room_c + (side.liquid.t_c - room_c) * (1 - loss)
            rows += [t_c, room_c, np.nan_to_num(logged_c), np.isfinite(logged_c)]
        minutes, index = np.unique(batch.time_ms[used] // _MINUTE_MS, return_inverse=True)
        self._batch_sums.append(np.array([minutes, *(np.bincount(index, row[used]) for row in rows)], float))
        self._minute_count += len(minutes)
        if self._minute_count > _MAX_MINUTES:
            raise InputError("that is over a year of samples; give the period with --from and --to")

    @np.errstate(all="ignore")  # a minute without a logged value
    def _minute_means(self) -> _MinuteMeans:
        """Merge the batches' sums, since a minute may span two batches, and divide them into means."""
        if not self._batch_sums:
            raise InputError(phrase("no valid samples"), "check --from and --to")
        table = np.hstack(self._batch_sums)
        minutes, index = np.unique(table[0], return_inverse=True)
        count, flowing, *sums = (np.bincount(index, row) for row in table[1:])
        t_c, room_c, logged_c, logged_count = np.reshape(sums, (2, 4, -1)).swapaxes(0, 1)
        return _MinuteMeans(
            minutes * _MINUTE_MS, flowing == count, t_c / count, room_c / count, logged_c / logged_count
        )

    def contact_reading(self, index: int, water: WaterTemperatureSource) -> ContactReading:
        """Return the mean sensor, room and water temperatures of a side (0 is the supply) over its steady minutes.

        Raise InputError, with the reason, if this side cannot show a loss.
        """
        minutes = self._minute_means()
        side = SIDES[index]
        t_c, room_c = minutes.t_c[index], minutes.room_c[index]
        if len(t_c) < 3:
            raise InputError(phrase("too short for steady"), "give three minutes or more")
        if water.typed_c is None:
            water_c = (
                _readings_by_minute(minutes.start_ms, *water.readings) if water.readings else minutes.logged_c[index]
            )
            used = _steady_minutes(minutes, index, water_c)
        else:
            _require_steady(minutes, index)
            water_c, used = np.full(len(t_c), water.typed_c), minutes.has_flow
        above_k = np.abs(water_c - room_c)
        used = used & (above_k >= MIN_ABOVE_ROOM_K)
        if not used.any():
            raise InputError(
                phrase(f"{side} near room", limit=f"{MIN_ABOVE_ROOM_K:g}", room=f"{room_c.mean():.1f}"),
                "measure when it is warmer",
            )
        # Water above and below the room's temperature would cancel in a mean, so only the dominant sign counts.
        used &= np.sign(water_c - room_c) == np.sign((water_c - room_c)[used].sum())
        means = (float(series[used].mean()) for series in (t_c, room_c, water_c))
        wall = ContactReading(*means, scatter_k=0.0)
        residuals_k = (water_c - t_c - wall.loss * (water_c - room_c))[used]
        # Neighbouring minutes are not independent, so no more than ten count.
        return wall._replace(scatter_k=float(residuals_k.std()) / math.sqrt(min(len(residuals_k), 10)))


def _require_steady(minutes: _MinuteMeans, index: int) -> None:
    """Require flow and a steady temperature throughout, since a typed temperature stands for the whole time."""
    if not minutes.has_flow.all():
        raise InputError(phrase("flow stopped"), "give --from and --to of minutes in which water flows")
    if (range_k := float(np.ptp(minutes.t_c[index]))) > MAX_STEADY_RANGE_K:
        raise InputError(
            phrase(f"{SIDES[index]} not steady", range=f"{range_k:.1f}", limit=f"{MAX_STEADY_RANGE_K:g}"),
            "give --from and --to of a few steady minutes",
        )


def _steady_minutes(minutes: _MinuteMeans, index: int, water_c: Floats) -> Bools:
    """Mark the minutes that have a temperature in the water, and that end three minutes of flow at a steady
    temperature.
    """
    side = SIDES[index]
    if not np.isfinite(water_c).any():
        raise InputError(f"no temperature of the {side}'s water was logged in the period; check --from and --to")
    flows = np.append([False, False], np.lib.stride_tricks.sliding_window_view(minutes.has_flow, 3).all(axis=1))
    if not flows.any():
        raise InputError("there was no flow for three minutes on end; measure while water flows")
    range_k = np.append(
        [np.inf, np.inf], np.ptp(np.lib.stride_tricks.sliding_window_view(minutes.t_c[index], 3), axis=1)
    )
    steady = flows & (range_k <= MAX_STEADY_RANGE_K)
    if not steady.any():
        raise InputError(
            f"the water was not steady: the {side} never stayed within {MAX_STEADY_RANGE_K:g} K for three minutes; "
            "measure at a steady load"
        )
    if not (steady & np.isfinite(water_c)).any():
        raise InputError(
            f"the {side}'s water was read only {format_count(int(np.isfinite(water_c).sum()), 'time')} in this period, "
            "and not after three steady minutes; give an earlier --from, or a period with more readings"
        )
    return steady & np.isfinite(water_c)


def _readings_by_minute(start_ms: Floats, times_ms: Floats, values: Floats) -> Floats:
    """Return each minute's last reading, or NaN if it has none."""
    by_minute = dict(zip((times_ms // _MINUTE_MS * _MINUTE_MS).tolist(), values.tolist(), strict=True))
    return np.array([by_minute.get(at_ms, np.nan) for at_ms in start_ms.tolist()])


def reference_meter_temperatures(recording: Recording, track: Track, index: int) -> WaterTemperatureSource | None:
    """Return one side's temperatures as the store has logged them from the point's reference meter, if it has."""
    if not isinstance(recording, StoreRecording):
        return None
    name = f"t_{SIDES[index]}_c"
    logged = [
        columns for columns in recording.store.references.logged_columns(track.name, *track.window) if name in columns
    ]
    if not logged:
        return None
    times_ms, values = (np.concatenate([columns[key] for columns in logged]) for key in ("time", name))
    return WaterTemperatureSource(readings=(times_ms, values))

"""Readings of a reference meter: an inline meter whose registers are logged beside a point, for `verify`."""

import math
import sqlite3
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np

from ....config import PointSetup
from ....devices.readings import Decoder, record_type
from ....devices.units import UNITS
from ....models import FLAGS
from .schema import UNBOUNDED
from .serialization import detect_corruption, verify_crc, with_crc
from .setups import SetupTable

_RawReading = tuple[int, int, bytes]  # setup id, time_ms, record
_KWH_PER_UNIT = [UNITS[unit].scale for unit in ("kWh", "GJ", "Gcal")]  # that a register may count in
_STEP_TOLERANCE = 1e-3  # how far from a whole number of steps a reading may lie


class ReferenceTable:
    """The `registers` table, which holds the raw records of each point's reference meter."""

    def __init__(self, db: sqlite3.Connection, setups: SetupTable) -> None:
        self._db = db
        self._setups = setups

    def add(self, point: str, setup_id: int, rows: list[tuple[int, bytes]]) -> None:
        """Store readings, each a time and a record. One at a time that has a reading already is ignored."""
        full_rows = [with_crc(point, time_ms, setup_id, record) for time_ms, record in rows]
        self._db.executemany("INSERT OR IGNORE INTO registers VALUES (?, ?, ?, ?, ?)", full_rows)

    def raw_readings(self, point: str, start_ms: int, end_ms: int) -> list[_RawReading]:
        """Return the raw readings between these times, both included, each as its setup's id, time and record."""
        query = "SELECT * FROM registers WHERE point = ? AND time_ms BETWEEN ? AND ? ORDER BY time_ms"
        with detect_corruption("a reading of a reference meter"):
            rows = map(verify_crc, self._db.execute(query, (point, start_ms, end_ms)).fetchall())
            return [(setup_id, time_ms, record) for _, time_ms, setup_id, record in rows]

    def readings(
        self, point: str, start_ms: int, end_ms: int, key: str = "energy_kwh"
    ) -> tuple[list[tuple[int, float]], float]:
        """Return a register's valid readings as time and value, and its resolution.

        Values and resolution are in kWh, or in m³ with the key "volume_m3".
        """
        readings: list[tuple[int, float]] = []
        resolution = 0.0
        for setup, rows in self._by_setup(point, start_ms, end_ms):
            assert setup.reference
            channel = _logged_channels(setup).get(key)
            if channel is None:
                continue
            profile = setup.profiles[setup.reference[0]]
            values = _decode_channel(setup, rows, channel)
            for (_, time_ms, _), value in zip(rows, values.tolist(), strict=True):
                if math.isfinite(value):
                    readings.append((time_ms, value))
            resolution = max(resolution, profile.step(channel) or _infer_resolution(values[np.isfinite(values)]))
        return _without_glitches(readings), resolution

    def logged_columns(self, point: str, start_ms: int, end_ms: int) -> Iterator[dict[str, Any]]:
        """Yield all that was logged of the reference meter, with one table of columns for each setup in turn.

        The columns are `time`, `energy_kwh`, and whichever other channels the setup logs.
        """
        for setup, rows in self._by_setup(point, start_ms, end_ms):
            columns = {key: _decode_channel(setup, rows, channel) for key, channel in _logged_channels(setup).items()}
            yield {"time": [time_ms for _, time_ms, _ in rows], **columns}

    def shift(self, point: str, from_ms: int, shift_ms: int) -> None:
        """Add `shift_ms` to the times of the point's readings from a time on."""
        rows = self.raw_readings(point, from_ms, UNBOUNDED)
        self._db.execute("DELETE FROM registers WHERE point = ? AND time_ms >= ?", (point, from_ms))
        for setup_id, time_ms, record in rows:
            self.add(point, setup_id, [(time_ms + shift_ms, record)])

    def thin_out(self, point: str, start_ms: int, end_ms: int) -> None:
        """Delete all readings between these times but the first."""
        query = """DELETE FROM registers WHERE point = ?1 AND time_ms <= ?3
            AND time_ms > (SELECT min(time_ms) FROM registers WHERE point = ?1 AND time_ms >= ?2)"""
        self._db.execute(query, (point, start_ms, end_ms))

    def _by_setup(self, point: str, start_ms: int, end_ms: int) -> Iterator[tuple[PointSetup, list[_RawReading]]]:
        """Yield each run of consecutive readings that share a setup."""
        for setup_id, group in groupby(self.raw_readings(point, start_ms, end_ms), lambda row: row[0]):
            yield self._setups[setup_id], list(group)


def _logged_channels(setup: PointSetup) -> dict[str, str]:
    """Return the reference meter's channel for each column that is logged."""
    return setup.also_logged | dict(zip(("energy_kwh", "volume_m3"), setup.reference_channels, strict=False))


def _decode_channel(setup: PointSetup, rows: list[_RawReading], channel: str) -> np.ndarray:
    """Return one channel's values, with NaN where a flag voids the reading."""
    assert setup.reference
    profile = setup.profiles[setup.reference[0]]
    dtype = record_type((name, profile.channels[name]) for name in setup.reference_fields)
    records = np.frombuffer(b"".join(record for _, _, record in rows), dtype)
    values, flags = Decoder(profile, records)[channel]
    for flag, is_set in flags:
        values = np.where(is_set & FLAGS[flag].voids, np.nan, values)
    return values


def _infer_resolution(kwh: np.ndarray) -> float:
    """Return the coarsest power of ten of kWh, GJ or Gcal that every reading is a multiple of, or 0 if there is none.

    It is for a register whose profile does not state its step.
    """
    steps = sorted((unit_kwh * 10.0**power for unit_kwh in _KWH_PER_UNIT for power in range(-6, 4)), reverse=True)
    highest_kwh = np.abs(kwh).max(initial=0)
    for step in steps:
        if step > highest_kwh:  # every reading could pass as 0 steps
            continue
        if np.abs(kwh / step - np.round(kwh / step)).max(initial=0) < _STEP_TOLERANCE:
            return step
    return 0.0


def _without_glitches(readings: list[tuple[int, float]]) -> list[tuple[int, float]]:
    """Leave out each reading that does not lie between its two neighbours, where those are positive and in order."""
    values = [value for _, value in readings]

    def is_glitch(index: int) -> bool:
        if index in (0, len(values) - 1):
            return False
        previous, value, following = values[index - 1 : index + 2]
        are_neighbours_in_order = 0 < previous <= following
        return are_neighbours_in_order and not previous <= value <= following

    return [reading for index, reading in enumerate(readings) if not is_glitch(index)]

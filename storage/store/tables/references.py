"""Readings of an inline meter's register, logged beside a point for `verify`."""

import math
import sqlite3
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np

from ....config import Setup
from ....devices.readings import Decoder, record_type
from ....models import FLAGS
from .serialization import checked, decoding, with_crc
from .setups import Setups


class References:
    def __init__(self, db: sqlite3.Connection, setups: Setups) -> None:
        self._db, self._setups = db, setups

    def add(self, point: str, setup_id: int, rows: list[tuple[int, bytes]]) -> None:
        own = [with_crc(point, time_ms, setup_id, record) for time_ms, record in rows]
        self._db.executemany("INSERT OR IGNORE INTO registers VALUES (?, ?, ?, ?, ?)", own)

    def rows(self, point: str, start_ms: int, end_ms: int) -> list[tuple[int, int, bytes]]:
        """Each as its setup's id, its time and its record."""
        query = "SELECT * FROM registers WHERE point = ? AND time_ms BETWEEN ? AND ? ORDER BY time_ms"
        with decoding("a reading of a reference meter"):
            rows = map(checked, self._db.execute(query, (point, start_ms, end_ms)).fetchall())
            return [(setup_id, time_ms, record) for _, time_ms, setup_id, record in rows]

    def readings(
        self, point: str, start_ms: int, end_ms: int, key: str = "energy_kwh"
    ) -> tuple[list[tuple[int, float]], float]:
        """The sound ones as time and kWh, and the register's step in kWh. With the key "volume_m3", both are in m³."""
        readings: list[tuple[int, float]] = []
        step_kwh = 0.0
        for setup, rows in self._by_setup(point, start_ms, end_ms):
            assert setup.reference
            if (name := _logged(setup).get(key)) is None:
                continue
            profile = setup.profiles[setup.reference[0]]
            kwh = _decoded(setup, rows, name)
            readings += [(row[1], value) for row, value in zip(rows, kwh.tolist(), strict=True) if math.isfinite(value)]
            step_kwh = max(step_kwh, profile.step(name) or _step_seen(kwh[np.isfinite(kwh)]))
        return _without_glitches(readings), step_kwh

    def logged(self, point: str, start_ms: int, end_ms: int) -> Iterator[dict[str, Any]]:
        """All that was logged of it, as columns: `time`, `energy_kwh`, and whichever of `LOGGED` it has."""
        for setup, rows in self._by_setup(point, start_ms, end_ms):
            columns = {key: _decoded(setup, rows, name) for key, name in _logged(setup).items()}
            yield {"time": [row[1] for row in rows], **columns}

    def shift(self, point: str, from_ms: int, shift_ms: int) -> None:
        rows = self.rows(point, from_ms, 2**62)
        self._db.execute("DELETE FROM registers WHERE point = ? AND time_ms >= ?", (point, from_ms))
        for setup_id, time_ms, record in rows:
            self.add(point, setup_id, [(time_ms + shift_ms, record)])

    def thin_out(self, point: str, start_ms: int, end_ms: int) -> None:
        """Keep only the first reading between these times."""
        query = """DELETE FROM registers WHERE point = ?1 AND time_ms <= ?3
            AND time_ms > (SELECT min(time_ms) FROM registers WHERE point = ?1 AND time_ms >= ?2)"""
        self._db.execute(query, (point, start_ms, end_ms))

    def _by_setup(self, point: str, start_ms: int, end_ms: int) -> Iterator[tuple[Setup, list[tuple[int, int, bytes]]]]:
        for setup_id, group in groupby(self.rows(point, start_ms, end_ms), lambda row: row[0]):
            yield self._setups[setup_id], list(group)


def _logged(setup: Setup) -> dict[str, str]:
    return setup.also_logged | dict(zip(("energy_kwh", "volume_m3"), setup.registers, strict=False))


def _decoded(setup: Setup, rows: list[tuple[int, int, bytes]], name: str) -> np.ndarray:
    """NaN where a flag voids it."""
    assert setup.reference
    profile = setup.profiles[setup.reference[0]]
    layout = record_type((need, profile.channels[need]) for need in setup.register_fields)
    values, flags = Decoder(profile, np.frombuffer(b"".join(row[2] for row in rows), layout))[name]
    for flag, hit in flags:
        values = np.where(hit & FLAGS[flag].voids, np.nan, values)
    return values


def _step_seen(kwh: np.ndarray) -> float:
    """Failing the profile's: the coarsest power of ten of kWh, GJ or Gcal that every reading is a multiple of."""
    steps = sorted((scale * 10.0**power for scale in (1, 1000 / 3.6, 1163) for power in range(-6, 4)), reverse=True)
    steps = [step for step in steps if step <= np.abs(kwh).max(initial=0)]  # or every reading would pass as 0 steps
    return next((step for step in steps if np.abs(kwh / step - np.round(kwh / step)).max(initial=0) < 1e-3), 0.0)


def _without_glitches(readings: list[tuple[int, float]]) -> list[tuple[int, float]]:
    """Leave out a reading that lies outside two neighbours which are in order."""
    kwh = [value for _, value in readings]
    return [
        reading
        for index, reading in enumerate(readings)
        if not (
            0 < index < len(kwh) - 1
            and 0 < kwh[index - 1] <= kwh[index + 1]
            and not kwh[index - 1] <= kwh[index] <= kwh[index + 1]
        )
    ]

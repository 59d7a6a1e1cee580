"""Readings of an inline meter's register, logged beside a point for `verify`."""

import math
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np

from ...devices.readings import Decoder, record_type
from ...models import FLAGS
from ..site import Setup
from .checksums import checksum, decoding
from .database import Store


def add_references(store: Store, point: str, setup_id: int, rows: list[tuple[int, bytes]]) -> None:
    own = [(point, time_ms, setup_id, record) for time_ms, record in rows]
    store.db.executemany(
        "INSERT OR IGNORE INTO registers VALUES (?, ?, ?, ?, ?)", [(*row, checksum(*row)) for row in own]
    )


def reference_rows(store: Store, point: str, start_ms: int, end_ms: int) -> list[tuple[int, int, bytes]]:
    """Each as its setup's id, its time and its record."""
    query = "SELECT * FROM registers WHERE point = ? AND time_ms BETWEEN ? AND ? ORDER BY time_ms"
    with decoding("a reading of a reference meter"):
        rows = store.db.execute(query, (point, start_ms, end_ms)).fetchall()
        if any(crc not in (None, checksum(*row)) for *row, crc in rows):
            raise ValueError
    return [(setup_id, time_ms, record) for _, time_ms, setup_id, record, _ in rows]


def read_references(
    store: Store, point: str, start_ms: int, end_ms: int, key: str = "energy_kwh"
) -> tuple[list[tuple[int, float]], float]:
    """The sound readings as time and kWh, and the register's step in kWh. With the key "volume_m3", both are in m³."""
    readings: list[tuple[int, float]] = []
    step_kwh = 0.0
    for setup_id, group in groupby(reference_rows(store, point, start_ms, end_ms), lambda row: row[0]):
        setup, rows = store.setup(setup_id), list(group)
        assert setup.reference
        if (name := _logged(setup).get(key)) is None:
            continue
        profile = setup.profiles[setup.reference[0]]
        kwh = _decoded(setup, rows, name)
        readings += [(row[1], value) for row, value in zip(rows, kwh.tolist(), strict=True) if math.isfinite(value)]
        step_kwh = max(step_kwh, profile.step(name) or _step_seen(kwh[np.isfinite(kwh)]))
    return _without_glitches(readings), step_kwh


def logged_references(store: Store, point: str, start_ms: int, end_ms: int) -> Iterator[dict[str, Any]]:
    """All that was logged of it, as columns: `time`, `energy_kwh`, and whichever of `LOGGED` it has."""
    for setup_id, group in groupby(reference_rows(store, point, start_ms, end_ms), lambda row: row[0]):
        setup, rows = store.setup(setup_id), list(group)
        yield {"time": [row[1] for row in rows]} | {
            key: _decoded(setup, rows, name) for key, name in _logged(setup).items()
        }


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


def shift_references(store: Store, point: str, from_ms: int, shift_ms: int) -> None:
    rows = reference_rows(store, point, from_ms, 2**62)
    store.db.execute("DELETE FROM registers WHERE point = ? AND time_ms >= ?", (point, from_ms))
    for setup_id, time_ms, record in rows:
        add_references(store, point, setup_id, [(time_ms + shift_ms, record)])

"""Checksums, and totals and figures as bytes. Every number comes back to the last bit."""

import math
import sqlite3
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from pydantic_core import from_json, to_json

from ....models import Totals
from ....models.operation.figures import PEAKS, SUMMED, Figures, Peak

Row = Sequence[Any]

# A name's place here is its code in the store, so neither list may ever change its order.
_SUMS = (
    *("heat_kwh", "cooling_kwh", "volume_m3", "reverse_volume_m3", "estimated_kwh", "estimated_u95_kwh", "missing_s"),
    *("samples", "invalid_samples", "heat_sampling_kwh2", "cooling_sampling_kwh2"),
)
_TERMS = (
    *("integration", "mounting", "pair_drift", "pair_calibration", "pair_repeatability", "pair_reproducibility"),
    *("hydraulic", "area", "temperature_compensation", "flow_repeatability", "flow_reproducibility", "profile"),
    *("zero_stability", "resolution", "flow_calibration", "lag_supply", "lag_return", "lag_wall", "lag_film"),
    *("lag_remainder", "lag_left_in", "flow_damping", "noise", "sampling", "fluid_data", "concentration"),
    *("in_place_gain", "in_place_offset", "in_place_supply_loss", "in_place_return_loss", "in_place_scatter"),
    "counter_step",
)
_TERM_CODES = {name: code for code, name in enumerate(_TERMS)}
_FIRST_CODES = 16, 136  # of the terms of heat, and of cooling
_FIGURE_SUMS = struct.Struct(f"<{len(SUMMED)}d")
_PEAK = struct.Struct("<ddqB")
_COARSENESS = (None, False, True)


class Corrupt(sqlite3.DatabaseError):
    """A row is not what was written."""


@contextmanager
def decoding(what: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, KeyError, TypeError, AttributeError, IndexError, OverflowError, struct.error, zlib.error):
        raise Corrupt(f"{what} is damaged") from None
    except sqlite3.OperationalError as error:
        raise Corrupt(f"{what} is damaged") if "UTF-8" in str(error) else error from None


def checksum(*values: object) -> int:
    return zlib.crc32("\x1f".join(map(str, values)).encode())


def with_crc(*values: object) -> Row:
    return *values, checksum(*values)


def checked(row: Row) -> Row:
    """The row without its last column, which must be the checksum of the others. Call within `decoding`."""
    if checksum(*row[:-1]) != row[-1]:
        raise ValueError
    return row[:-1]


def pack_totals(totals: Totals) -> bytes:
    """A count, a code for each number that is not 0, and those numbers. Terms without a code follow as JSON."""
    numbers = {code: value for code, name in enumerate(_SUMS) if (value := getattr(totals, name))}
    unlisted: list[dict[str, float]] = []
    for first_code, terms in zip(_FIRST_CODES, (totals.heat_terms_kwh, totals.cooling_terms_kwh), strict=True):
        numbers |= {first_code + _TERM_CODES[name]: kwh for name, kwh in terms.items() if name in _TERM_CODES}
        unlisted.append({name: kwh for name, kwh in terms.items() if name not in _TERM_CODES})
    count, rest = len(numbers), to_json(unlisted) if any(unlisted) else b""
    return struct.pack(f"<B{count}B{count}d", count, *numbers, *numbers.values()) + rest


def unpack_totals(data: bytes) -> Totals:
    count, sums, heat, cooling = data[0], dict[str, Any](), {}, {}
    for code, value in zip(data[1 : 1 + count], struct.unpack_from(f"<{count}d", data, 1 + count), strict=True):
        if code >= _FIRST_CODES[1]:
            cooling[_TERMS[code - _FIRST_CODES[1]]] = value
        elif code >= _FIRST_CODES[0]:
            heat[_TERMS[code - _FIRST_CODES[0]]] = value
        else:
            sums[_SUMS[code]] = value
    sums |= {name: int(sums.get(name, 0)) for name in ("samples", "invalid_samples")}
    more_heat, more_cooling = from_json(data[1 + 9 * count :] or b"[{},{}]")
    return Totals(**sums, heat_terms_kwh=heat | more_heat, cooling_terms_kwh=cooling | more_cooling)


def pack_figures(figures: Figures) -> bytes:
    """The sums, the peaks, and each hour's mean power. NaN stands for None."""
    parts = [_FIGURE_SUMS.pack(*(getattr(figures, name) for name in SUMMED))]
    for name in PEAKS:
        value, u95, start_ms, is_coarse = getattr(figures, name) or Peak(math.nan, None, 0)
        parts.append(_PEAK.pack(value, math.nan if u95 is None else u95, start_ms, _COARSENESS.index(is_coarse)))
    return b"".join(parts) + struct.pack(f"<{len(figures.hourly_kw)}d", *figures.hourly_kw)


def unpack_figures(data: bytes) -> Figures:
    hours_at = _FIGURE_SUMS.size + len(PEAKS) * _PEAK.size
    peaks = [
        None if math.isnan(value) else Peak(value, None if math.isnan(u95) else u95, start_ms, _COARSENESS[coarseness])
        for value, u95, start_ms, coarseness in _PEAK.iter_unpack(data[_FIGURE_SUMS.size : hours_at])
    ]
    hourly_kw = struct.unpack_from(f"<{(len(data) - hours_at) // 8}d", data, hours_at)
    return Figures.of(_FIGURE_SUMS.unpack_from(data), peaks, hourly_kw)

"""Row checksums, the detection of damaged rows, and the binary encodings of totals and figures.

The encodings are part of the store's format. Every number comes back to the last bit.
"""

import math
import sqlite3
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from operator import attrgetter
from typing import Any

from pydantic_core import from_json, to_json

from ....models import Totals
from ....models.operation.figures import PEAK_NAMES, SUMMED_FIELDS, Figures, Peak

Row = Sequence[Any]

# A name's place here is its code in the store, so no list may ever change its order.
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
    *("counter_step", "rejected", "pipe_inside"),
)
_VOIDING_FLAGS = (
    *("link_down", "no_reply", "bad_reply", "refused", "stale", "not_a_number", "no_signal", "poor_signal"),
    *("empty_pipe", "not_ready", "device_error", "sensor_fault", "not_liquid", "flow_out_of_range", "frozen", "spike"),
    *("fluid_range", "counter_break", "other_sensor"),
)
_get_sums = attrgetter(*_SUMS)
_TERM_CODES = {name: code for code, name in enumerate(_TERMS)}
# A code is one byte. The sums begin at 0, and the terms of heat, the voided times and the terms of cooling at these.
_FIRST_HEAT_CODE = 16
_FIRST_VOIDED_CODE = 96
_FIRST_COOLING_CODE = 136
_DOUBLE_BYTES = 8
_FIGURE_SUMS = struct.Struct(f"<{len(SUMMED_FIELDS)}d")
_PEAK = struct.Struct("<ddqB")  # value, U, start_ms, and the index in _COARSENESS
_COARSENESS = (None, False, True)


class CorruptStoreError(sqlite3.DatabaseError):
    """A row is not what was written, or is gone."""


@contextmanager
def detect_corruption(what: str) -> Iterator[None]:
    """Turn any error that damaged data can cause into a `CorruptStoreError` that names `what`.

    Code within it reports a failed check with a bare `raise ValueError`. Keep that code short, since a programming
    error in it is taken for damage too.
    """
    try:
        yield
    except (ValueError, KeyError, TypeError, AttributeError, IndexError, OverflowError, struct.error, zlib.error):
        raise CorruptStoreError(f"{what} is damaged") from None
    except sqlite3.OperationalError as error:
        if "UTF-8" in str(error):  # a text column that does not decode
            raise CorruptStoreError(f"{what} is damaged") from None
        raise error from None


def checksum(*values: object) -> int:
    """Return the CRC-32 of column values. It goes by their `str`, so pass them in the types that SQLite gives back."""
    return zlib.crc32("\x1f".join(map(str, values)).encode())


def with_crc(*values: object) -> Row:
    """Return a row of these values, with their checksum as its last column."""
    return *values, checksum(*values)


def verify_crc(row: Row) -> Row:
    """Check that a row ends in its checksum, and return the other columns. Call within `detect_corruption`."""
    if checksum(*row[:-1]) != row[-1]:
        raise ValueError
    return row[:-1]


def pack_totals(totals: Totals) -> bytes:
    """Encode totals as a count, a code for each number, and the numbers as doubles.

    Sums that are 0 are left out. If any term has no code, a JSON list follows: such terms of heat, and of cooling.
    """
    numbers = {code: value for code, value in enumerate(_get_sums(totals)) if value}
    for flag, time_s in totals.voided_s.items():
        numbers[_FIRST_VOIDED_CODE + _VOIDING_FLAGS.index(flag)] = time_s
    uncoded: list[dict[str, float]] = [{}, {}]
    groups = (_FIRST_HEAT_CODE, totals.heat_terms_kwh), (_FIRST_COOLING_CODE, totals.cooling_terms_kwh)
    for (first_code, terms), uncoded_terms in zip(groups, uncoded, strict=True):
        for name, kwh in terms.items():
            if name in _TERM_CODES:
                numbers[first_code + _TERM_CODES[name]] = kwh
            else:
                uncoded_terms[name] = kwh
    count = len(numbers)
    uncoded_json = to_json(uncoded) if any(uncoded) else b""
    return struct.pack(f"<B{count}B{count}d", count, *numbers, *numbers.values()) + uncoded_json


def unpack_totals(data: bytes) -> Totals:
    """Decode what `pack_totals` has encoded."""
    count = data[0]
    numbers_start = 1 + count
    json_start = numbers_start + _DOUBLE_BYTES * count
    codes = data[1:numbers_start]
    numbers = struct.unpack_from(f"<{count}d", data, numbers_start)
    sums: dict[str, Any] = {}
    heat, cooling, voided_s = {}, {}, {}
    for code, value in zip(codes, numbers, strict=True):
        if code >= _FIRST_COOLING_CODE:
            cooling[_TERMS[code - _FIRST_COOLING_CODE]] = value
        elif code >= _FIRST_VOIDED_CODE:
            voided_s[_VOIDING_FLAGS[code - _FIRST_VOIDED_CODE]] = value
        elif code >= _FIRST_HEAT_CODE:
            heat[_TERMS[code - _FIRST_HEAT_CODE]] = value
        else:
            sums[_SUMS[code]] = value
    sums |= {name: int(sums.get(name, 0)) for name in ("samples", "invalid_samples")}
    uncoded_heat, uncoded_cooling = from_json(data[json_start:] or b"[{},{}]")
    return Totals(
        **sums, heat_terms_kwh=heat | uncoded_heat, cooling_terms_kwh=cooling | uncoded_cooling, voided_s=voided_s
    )


def pack_figures(figures: Figures) -> bytes:
    """Encode figures as the sums, the peaks, and each hour's mean power. NaN stands for None."""
    parts = [_FIGURE_SUMS.pack(*(getattr(figures, name) for name in SUMMED_FIELDS))]
    for name in PEAK_NAMES:
        value, u95, start_ms, is_coarse = getattr(figures, name) or Peak(math.nan, None, 0)
        parts.append(_PEAK.pack(value, math.nan if u95 is None else u95, start_ms, _COARSENESS.index(is_coarse)))
    return b"".join(parts) + struct.pack(f"<{len(figures.hourly_kw)}d", *figures.hourly_kw)


def unpack_figures(data: bytes) -> Figures:
    """Decode what `pack_figures` has encoded."""
    hours_start = _FIGURE_SUMS.size + len(PEAK_NAMES) * _PEAK.size
    peaks: list[Peak | None] = []
    for value, u95, start_ms, coarseness in _PEAK.iter_unpack(data[_FIGURE_SUMS.size : hours_start]):
        if math.isnan(value):
            peaks.append(None)
        else:
            peaks.append(Peak(value, None if math.isnan(u95) else u95, start_ms, _COARSENESS[coarseness]))
    hour_count = (len(data) - hours_start) // _DOUBLE_BYTES
    hourly_kw = struct.unpack_from(f"<{hour_count}d", data, hours_start)
    return Figures.from_values(_FIGURE_SUMS.unpack_from(data), peaks, hourly_kw)

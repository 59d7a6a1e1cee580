"""Turning what people hold into arrays: lists, ranges, and columns of numpy, pandas or polars.

Neither pandas nor polars is imported. Both give their columns to numpy by its array protocol.
"""

from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np

from .spec import Floats

_EPOCH = np.datetime64(0, "s")
_SECOND = np.timedelta64(1, "s")


def as_readings(name: str, values: Any) -> Floats:
    """Return a column or a single number as floats, with NaN for a missing one. Raise ValueError with `name` in it."""
    array = _as_array(name, values)
    if array.dtype.kind in "mM":
        raise ValueError(f"{name} holds times, where numbers are needed; check the order of the arguments")
    try:
        return np.asarray(
            values.fillna(np.nan) if array.dtype == object and hasattr(values, "fillna") else array, float
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}") from None


def as_seconds(name: str, values: Any) -> Floats:
    """Return numbers, durations or datetimes as seconds. A datetime counts from 1970, in UTC unless it has a zone.

    Raises ValueError with `name` in it.
    """
    is_zoned_pandas_column = getattr(getattr(values, "dtype", None), "tz", None) is not None
    array = np.asarray(values, "datetime64[us]") if is_zoned_pandas_column else _as_array(name, values)
    if array.dtype == object and any(isinstance(value, date | timedelta | np.datetime64) for value in array.flat):
        array = _python_times_as_array(name, array)
    if array.dtype.kind == "M":
        return (array - _EPOCH) / _SECOND
    if array.dtype.kind == "m":
        return array / _SECOND
    try:
        return np.asarray(array, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold seconds or datetimes, so parse any text first: {error}") from None


def _as_array(name: str, values: Any) -> np.ndarray:
    if values is None:
        raise ValueError(f"{name} is None; give a column or a number")
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} must be one column: {error}") from None
    if array.ndim > 1:
        raise ValueError(f"{name} must be one column, and has the shape {array.shape}")
    return array


def _python_times_as_array(name: str, times: np.ndarray) -> np.ndarray:
    """Return Python's or pandas' dates, datetimes or durations as numpy's."""
    values = list(times.flat)
    has_zone = {value.tzinfo is not None for value in values if isinstance(value, datetime) and value == value}
    if len(has_zone) > 1:
        raise ValueError(f"{name} mixes times with and without a zone; give all of them one")
    if any(value is None or value != value for value in values):  # NaT differs from itself
        raise ValueError(f"{name} has missing times; drop those rows")
    try:
        if True in has_zone:
            values = [value.astimezone(UTC).replace(tzinfo=None) for value in values]
        dtype = "timedelta64[us]" if isinstance(values[0], timedelta) else "datetime64[us]"
        return np.array(values, dtype).reshape(times.shape)
    except (AttributeError, TypeError, ValueError):
        raise ValueError(f"{name} mixes times of different kinds; give only datetimes, or only seconds") from None


def broadcast_to_times(time_s: Floats, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the columns with a single number repeated for each time. Raise ValueError for one of another length."""
    for name, values in columns.items():
        if values.size not in (1, len(time_s)):
            raise ValueError(f"{name} has {values.size} values, and time_s has {len(time_s)}; give one for each time")
    return {name: np.broadcast_to(values, time_s.shape).copy() for name, values in columns.items()}

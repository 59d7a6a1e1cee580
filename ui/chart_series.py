"""Reduction of a series of any length to the few points that a chart can draw, without losing its peaks."""

from datetime import tzinfo
from typing import Any, TypedDict

import numpy as np

from ..config import to_datetime
from ..models import Results
from ..models.spec import Bools, Floats, Ints

_CURVES = ("power_kw", "flow_m3h", "t_supply_c", "t_return_c", "delta_t_k")
_ROWS = (*_CURVES, "band", "time")  # each bucket keeps the minimum and the maximum of these


class ChartRun(TypedDict):
    """A part of a chart that has no visible gap. The band is the power ± its expanded uncertainty."""

    time: list[str]  # local
    power_kw: list[float]
    flow_m3h: list[float]
    t_supply_c: list[float]
    t_return_c: list[float]
    delta_t_k: list[float]
    band_low: list[float]
    band_high: list[float]


def chart_time(time_ms: int, zone: tzinfo) -> str:
    """Format a time for a chart's axis: local, and without an offset."""
    return to_datetime(time_ms, zone).replace(tzinfo=None).isoformat(" ", "milliseconds")


class ChartSeries:
    """The minimum and maximum of each curve in at most `size` buckets of time.

    The buckets double in width whenever the samples outgrow them, so memory stays fixed.
    """

    def __init__(self, size: int = 1000) -> None:
        self._size = size
        self._start_ms: int | None = None
        self._width_ms = 16
        self._lows, self._highs = np.full((2, len(_ROWS), size), np.nan)
        self._has_gap = np.zeros(size, bool)  # time went missing before the bucket's end
        self._missing_s: float | None = None

    def add(self, time_ms: Ints, results: Results, wanted: Bools) -> None:
        """Add the samples of a batch that are valid and `wanted`."""
        used = wanted & results.valid
        if not used.any():
            return
        time_ms, columns = time_ms[used], {name: values[used] for name, values in results.columns.items()}
        self._start_ms = int(time_ms[0]) if self._start_ms is None else self._start_ms
        while (time_ms[-1] - self._start_ms) // self._width_ms >= self._size:
            self._widen()
        buckets = np.maximum(time_ms - self._start_ms, 0) // self._width_ms
        first_indexes = np.flatnonzero(np.diff(buckets, prepend=-1))
        touched = buckets[first_indexes]
        for table, pick, sign in ((self._lows, np.fmin, -1), (self._highs, np.fmax, 1)):
            rows = [*(columns[name] for name in _CURVES), columns["power_kw"] + sign * columns["power_u95_kw"], time_ms]
            table[:, touched] = pick(table[:, touched], [pick.reduceat(row, first_indexes) for row in rows])
        missing_s = results.running.column("missing_s")[used]
        before_s = missing_s[0] if self._missing_s is None else self._missing_s
        self._has_gap[buckets[np.diff(missing_s, prepend=before_s) > 0]] = True
        self._missing_s = float(missing_s[-1])

    def interrupt(self) -> None:
        """Note that the next samples come from another store, so that any time before them is drawn as a gap."""
        self._missing_s = -np.inf

    def _widen(self) -> None:
        """Double the width of the buckets by merging neighbours."""
        self._width_ms *= 2
        for table, pick, blank in (
            (self._lows, np.fmin, np.nan),
            (self._highs, np.fmax, np.nan),
            (self._has_gap, np.logical_or, False),
        ):
            table[..., : self._size // 2] = pick(table[..., ::2], table[..., 1::2])
            table[..., self._size // 2 :] = blank

    def series(self, zone: tzinfo) -> list[ChartRun]:
        """Return the chart's data, split wherever missing time has left a bucket empty."""
        filled = np.flatnonzero(np.isfinite(self._lows[0]))
        breaks = np.flatnonzero(self._has_gap[filled[1:]] & (np.diff(filled) > 1)) + 1
        return [self._run(part, zone) for part in np.split(filled, breaks) if len(part)]

    def _run(self, buckets: Ints, zone: tzinfo) -> ChartRun:
        """Return the curves of these buckets.

        A bucket gives two points, its minimum and its maximum, in the order that continues the line. One that holds a
        single moment gives one point.
        """
        lows, highs = self._lows[:, buckets], self._highs[:, buckets]
        is_drawn = np.stack([np.ones(len(buckets), bool), highs[-1] > lows[-1]], axis=1)

        def points(first: Floats, second: Floats) -> list[float]:
            return [float(f"{value:.6g}") for value in np.stack([first, second], axis=1)[is_drawn].tolist()]

        times_ms = np.stack([lows[-1], highs[-1]], axis=1)[is_drawn].tolist()
        run: dict[str, Any] = {"time": [chart_time(at_ms, zone) for at_ms in times_ms]}
        for name, low, high in zip(_CURVES, lows, highs, strict=False):
            falls = np.diff(low + high, prepend=low[0] + high[0]) < 0
            run[name] = points(np.where(falls, high, low), np.where(falls, low, high))
        return ChartRun(**run, band_low=points(lows[-2], lows[-2]), band_high=points(highs[-2], highs[-2]))

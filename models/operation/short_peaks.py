"""The highest mean power and flow over a window of any length, which may begin at any moment.

The peaks in `Figures` are of the clock's quarters and hours, as a tariff has them. A valve must pass a shorter draw.
"""

from dataclasses import dataclass

import numpy as np

from ..flags import FLAG_BITS
from ..meter import Results
from ..rounding import format_duration, format_with_u95
from ..spec import Bools, Floats, Ints
from .figures import MIN_COVERED_SHARE
from .hourly import MAX_STEP_IN_WINDOWS

MIN_WINDOW_S, MAX_WINDOW_S = 1.0, 86_400.0
# The rows of the table of running sums.
_TIME_S, _MEASURED_S, _KWH, _U95_KWH, _VOLUME_M3 = range(5)


@dataclass(frozen=True)
class ShortPeak:
    """The highest means over a sliding window. The power's and the flow's may lie at different times.

    Attributes
    ----------
    window_s
        The window's length.
    power_kw, power_u95_kw, flow_m3h
        The power is negative for cooling. Its U is the mean of the samples' own.
    power_start_ms, flow_start_ms
        Where each window begins, in milliseconds since 1970 UTC.

    Examples
    --------
    >>> print(ShortPeak(10, 48.0, 1.2, 0, 1.18, 0))
    Over 10 s, the highest power was 48.0 ± 1.2 kW, and the highest flow 1.18 m³/h
    """

    window_s: float
    power_kw: float
    power_u95_kw: float
    power_start_ms: int
    flow_m3h: float
    flow_start_ms: int

    def __str__(self) -> str:
        power = format_with_u95(self.power_kw, self.power_u95_kw, "kW")
        length = format_duration(self.window_s)
        return f"Over {length}, the highest power was {power}, and the highest flow {self.flow_m3h:.3g} m³/h"


class ShortPeakFinder:
    """Finds the `ShortPeak` of consecutive batches. It keeps only one window's samples."""

    def __init__(self, window_s: float) -> None:
        self._window_s = window_s
        self._tail = np.zeros((5, 0))  # the running sums at the latest samples
        self._last = np.zeros(4)  # the totals and the U of the latest of those
        self._power: tuple[float, float, float] | None = None  # kW, U and start
        self._flow: tuple[float, float] | None = None

    def interrupt(self) -> None:
        """Note that the next samples' totals do not go on from the last ones."""
        self._tail = self._tail[:, :0]

    def feed(self, time_ms: Ints, results: Results, wanted: Bools) -> None:
        """Take in the wanted samples of a batch."""
        is_timed = results.flags & FLAG_BITS["clock_doubtful"] == 0
        used = np.flatnonzero(wanted & results.settled & results.valid & is_timed)
        if not len(used):
            return
        time_s = time_ms[used] / 1000
        column = results.running.column
        kwh = column("heat_kwh") - column("cooling_kwh")
        values = np.array([column("missing_s"), kwh, column("volume_m3"), results.columns["power_u95_kw"]])[:, used]
        if not self._tail.size or time_s[0] < self._tail[_TIME_S, -1]:
            self._tail, self._last = np.array([[time_s[0], 0, 0, 0, 0]], float).T, values[:, 0]
        values = np.column_stack((self._last, values))
        step_s = np.diff(time_s, prepend=self._tail[_TIME_S, -1])
        missing_s, step_kwh, step_m3, _ = np.diff(values)
        u95_kwh = (values[-1, :-1] + values[-1, 1:]) / 2 * step_s / 3600
        counts = (missing_s < 1e-6) & (step_s <= MAX_STEP_IN_WINDOWS * self._window_s)
        gains = np.array([step_s, step_kwh, u95_kwh, step_m3]) * counts
        table = np.hstack((self._tail, np.vstack((time_s, self._tail[1:, -1:] + gains.cumsum(axis=1)))))
        self._search(table, self._tail[_TIME_S, -1])
        first_kept = np.searchsorted(table[_TIME_S], time_s[-1] - self._window_s, "right") - 1
        self._tail, self._last = table[:, max(first_kept, 0) :], values[:, -1]

    def _search(self, table: Floats, done_s: float) -> None:
        """Try each window that ends after `done_s`. Between samples the sums are linear, so the best meets one."""
        time_s = table[_TIME_S]
        starts_s = np.concatenate((time_s - self._window_s, time_s))
        ends_s = starts_s + self._window_s
        starts_s = np.sort(starts_s[(starts_s >= time_s[0]) & (ends_s > done_s) & (ends_s <= time_s[-1])])
        sums = [np.interp(starts_s + self._window_s, time_s, row) - np.interp(starts_s, time_s, row) for row in table]
        covered = np.flatnonzero(sums[_MEASURED_S] >= MIN_COVERED_SHARE * self._window_s - 1e-6)
        if not len(covered):
            return
        means = np.array(sums)[:, covered] * 3600 / sums[_MEASURED_S][covered]
        best = int(np.abs(means[_KWH]).argmax())
        if self._power is None or abs(means[_KWH, best]) > abs(self._power[0]):
            self._power = float(means[_KWH, best]), float(means[_U95_KWH, best]), float(starts_s[covered[best]])
        best = int(means[_VOLUME_M3].argmax())
        if self._flow is None or means[_VOLUME_M3, best] > self._flow[0]:
            self._flow = float(means[_VOLUME_M3, best]), float(starts_s[covered[best]])

    def result(self) -> ShortPeak | None:
        """Return the peak, or None if no window was measured by samples that lie close enough."""
        if self._power is None or self._flow is None:
            return None
        (kw, u95_kw, power_start_s), (flow_m3h, flow_start_s) = self._power, self._flow
        return ShortPeak(self._window_s, kw, u95_kw, round(1000 * power_start_s), flow_m3h, round(1000 * flow_start_s))

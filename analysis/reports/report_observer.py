"""What a report shows of a track's samples, collected in one pass and in fixed memory."""

import heapq

import numpy as np

from ...models import Results
from ...models.spec import Bools
from ...ui import ChartSeries
from ..recordings import ReplayBatch

_MAX_GAPS_LISTED = 15
_POSITIVE_KW = np.geomspace(1e-3, 1e7, 4601)  # steps of 0.5 %
_POWER_BINS_KW = np.concatenate((-_POSITIVE_KW[::-1], [0], _POSITIVE_KW))


class ReportObserver:
    """A replay observer that collects the charts' series, the longest gaps and the load duration curve."""

    def __init__(self) -> None:
        self.chart = ChartSeries()
        self.gap_count = 0
        self.longest_gaps: list[tuple[float, int]] = []  # seconds, and the time when it ended
        self._highest_kw = -np.inf
        self._lowest_kw = np.inf
        self._hours_by_power = np.zeros(len(_POWER_BINS_KW))
        self._last: tuple[int, float, int] | None = None  # the last valid sample's time, missing_s and bin
        self._is_interrupted = False

    def interrupt(self) -> None:
        """Note that the next samples come from another store or stay, whose missing time does not go on from this."""
        self.chart.interrupt()
        self._is_interrupted = True

    def observe(self, batch: ReplayBatch, results: Results, inside: Bools) -> None:
        """Add the batch to what the report shows."""
        self.chart.add(batch.time_ms, results, inside)
        used = inside & results.valid
        if not used.any():
            return
        time_ms, power_kw = batch.time_ms[used], results.columns["power_kw"][used]
        missing_s = results.running.column("missing_s")[used]
        bins = np.searchsorted(_POWER_BINS_KW[:-1], power_kw)
        last_ms, last_missing_s, last_bin = self._last or (time_ms[0], missing_s[0], bins[0])
        if self._is_interrupted:
            pause_s = (time_ms[0] - last_ms) / 1000
            last_missing_s = missing_s[0] - (pause_s if pause_s > batch.installation.max_gap_s else 0)
            self._is_interrupted = False
        self._last = int(time_ms[-1]), float(missing_s[-1]), int(bins[-1])

        gaps_s = np.diff(missing_s, prepend=last_missing_s)
        # Half of each step counts for the power at either of its ends. A step across a gap counts for nothing.
        half_steps_h = np.where(gaps_s > 0, 0, np.maximum(np.diff(time_ms, prepend=last_ms), 0) / 7.2e6)
        for ends in (bins, np.concatenate(([last_bin], bins[:-1]))):
            self._hours_by_power += np.bincount(ends, half_steps_h, len(_POWER_BINS_KW))
        gaps = list(zip(gaps_s[gaps_s > 0].tolist(), time_ms[gaps_s > 0].tolist(), strict=True))
        self.gap_count += len(gaps)
        self.longest_gaps = heapq.nlargest(_MAX_GAPS_LISTED, self.longest_gaps + gaps)
        self._highest_kw = max(self._highest_kw, float(power_kw.max()))
        self._lowest_kw = min(self._lowest_kw, float(power_kw.min()))

    def load_duration(self, is_cooling: bool) -> dict[str, list[float]]:
        """Return for each power the hours spent at it or above. A chiller's load counts as positive."""
        sign, peak_kw = (-1, -self._lowest_kw) if is_cooling else (1, self._highest_kw)
        used = np.flatnonzero(self._hours_by_power)[::-sign]
        if not len(used):
            return {"hours": [], "power_kw": []}
        power_kw = np.minimum(sign * _POWER_BINS_KW[used], peak_kw).round(3)
        return {
            "hours": [0.0, *self._hours_by_power[used].cumsum().round(6).tolist()],
            "power_kw": [peak_kw, *power_kw.tolist()],
        }

"""Judge rows of one file that share a time but differ. They are other meters, unless something else explains them.

The other explanations are a few stray rows, a clock that is set back by up to an hour, as at the end of daylight
saving time, and a clock that is too coarse for its logger's interval.
"""

import numpy as np
import polars as pl

from ....config import HOUR_MS
from ....models.spec import Ints

_ROUNDING_SHARE = 1e-3  # values that differ by no more are the same reading
_MIN_RUN_TIMES = 4  # fewer shared times in a row are strays
_CLOCK_TICKS_MS = 60_000, 1000


class SharedTimes:
    """The tally of one stream's shared times. It is fed only the frames in which some time repeats."""

    def __init__(self) -> None:
        self.time_count = 0  # of different times in the whole stream
        self._shared_count = 0
        self._has_long_run = False
        self._tick_ms = 0  # what divides all times
        self._steps_by_tick = dict.fromkeys(_CLOCK_TICKS_MS, 0)  # from a shared time to the next, of just one tick

    def add(self, rows: pl.DataFrame, is_same_file: pl.Series) -> pl.Series:
        """Take sorted rows, and return for each whether it shares the time of the row before it, and differs."""
        values = pl.exclude("time_ms").fill_nan(None)
        differs = pl.any_horizontal((values.diff().abs() > _ROUNDING_SHARE * values.abs()).fill_null(False))
        is_conflict = (rows.select(differs & (pl.col("time_ms").diff() == 0)).to_series() & is_same_file).fill_null(
            False
        )
        if is_conflict.any():
            all_ms = rows["time_ms"].unique(maintain_order=True).to_numpy()
            shared = np.flatnonzero(np.isin(all_ms, rows["time_ms"].filter(is_conflict).to_numpy()))
            self._shared_count += len(shared)
            self._tick_ms = int(np.gcd(np.gcd.reduce(all_ms), self._tick_ms))
            steps_ms = np.diff(all_ms, append=all_ms[-1])[shared]
            for tick_ms in _CLOCK_TICKS_MS:
                self._steps_by_tick[tick_ms] += int(np.count_nonzero(steps_ms == tick_ms))
            self._find_long_run(all_ms, shared)
        return is_conflict

    def _find_long_run(self, all_ms: Ints, shared: Ints) -> None:
        """Look for shared times that go on for longer than a clock is set back.

        They follow each other directly, or at the steady interval of a meter that is read less often.
        """
        steps_ms = np.diff(all_ms[shared])
        is_steady = (np.diff(steps_ms, prepend=0) == 0) & (steps_ms <= HOUR_MS)
        breaks = np.flatnonzero((np.diff(shared) > 1) & ~is_steady)
        firsts, lasts = shared[np.append(0, breaks + 1)], shared[np.append(breaks, -1)]
        lengths = np.diff(breaks, prepend=-1, append=len(shared) - 1)
        self._has_long_run |= bool(((all_ms[lasts] - all_ms[firsts] > HOUR_MS) & (lengths >= _MIN_RUN_TIMES)).any())

    @property
    def _is_clock_coarse(self) -> bool:
        """Whether the times lack their seconds or fractions, and a shared one is mostly followed by the next tick."""
        return any(
            self._tick_ms % tick_ms == 0 and 2 * step_count >= self._shared_count
            for tick_ms, step_count in self._steps_by_tick.items()
        )

    @property
    def are_of_several_meters(self) -> bool:
        """Whether the shared times last for over an hour or fill the log, and no coarse clock explains them."""
        fills_log = self._shared_count >= max(_MIN_RUN_TIMES, 0.75 * self.time_count)
        return (self._has_long_run or fills_log) and not self._is_clock_coarse

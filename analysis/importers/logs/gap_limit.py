"""The gap limit of a log's rows, which is given or found from their steps."""

from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl

from ....models.integration.gap_limits import GAP_STEPS, local_gap_limits_s
from ....models.spec import Floats
from .row_order import with_neighbours


class GapLimit:
    """The gap limit of one stream, and the statistics of its steps and gaps."""

    def __init__(self, given_s: float | None, is_binding: bool) -> None:
        """Take the user's limit, if any.

        Unless it `is_binding`, a limit shorter than the typical step is ignored, since it was meant for another
        channel.
        """
        self._given_s = given_s
        self._is_binding = is_binding
        self.step_s = 1.0  # the median of the first rows
        self.longest_interval_s = 0.0  # of the intervals that are longer than `usual_s`
        self.step_count = self.gap_count = 0
        self.span_s = self.missing_s = 0.0

    @property
    def is_given(self) -> bool:
        """Whether the user's limit applies."""
        return self._given_s is not None and (self._is_binding or self._given_s >= self.step_s)

    @property
    def usual_s(self) -> float:
        """The limit that holds wherever the logger's interval is the typical one."""
        return self._given_s if self._given_s and self.is_given else GAP_STEPS * self.step_s

    def add_limits(self, frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        """Add the column `max_gap_s`, with the limit for the step up to each row.

        It is null where the usual limit holds.
        """
        for rows, inner in with_neighbours(frames):
            time_ms = rows["time_ms"].to_numpy()
            steps_s = np.diff(time_ms, prepend=time_ms[0]) / 1000
            if not inner.start and len(steps_s) > 1:
                self.step_s = float(np.median(steps_s[1:]))
            is_even = len(steps_s) < 2 or (steps_s.max() <= self.usual_s and steps_s[1:].min() > self.step_s / 2)
            limits_s = None if self.is_given or is_even else self._local_limits_s(steps_s)[inner]
            is_gap = steps_s[inner] > (self.usual_s if limits_s is None else limits_s)
            self.step_count += len(is_gap)
            self.gap_count += int(np.count_nonzero(is_gap))
            self.span_s += float(steps_s[inner].sum())
            self.missing_s += float(steps_s[inner][is_gap].sum())
            yield rows[inner].with_columns(max_gap_s=pl.lit(None, pl.Float64) if limits_s is None else limits_s)

    def _local_limits_s(self, steps_s: Floats) -> Floats:
        """Return a limit for each step, and note the longest interval that the logger has kept for a while."""
        limits_s, interval_s = local_gap_limits_s(steps_s, self.step_s)
        if interval_s > self.usual_s:
            self.longest_interval_s = max(self.longest_interval_s, interval_s)
        return limits_s

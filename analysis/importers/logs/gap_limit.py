"""How long a step may be before it is a gap: five typical steps, also where the logger's interval changes."""

from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl

from ....models.spec import Floats
from .row_order import with_neighbours

GAP_STEPS = 5
_ALIKE = 1.25
# So many like steps in a row are an interval. Shortening takes more, since a log of changes has such runs by chance.
_STEPS_TO_LENGTHEN, _STEPS_TO_SHORTEN = 4, 10


class GapLimit:
    def __init__(self, given_s: float | None, is_binding: bool) -> None:
        """Unless it is binding, a limit that is shorter than the typical step was meant for another channel."""
        self._given_s, self._is_binding = given_s, is_binding
        self.step_s = 1.0  # the median of the first rows
        self.longest_interval_s = 0.0  # of those that are beyond `usual_s`
        self.steps = self.gaps = 0
        self.span_s = self.missing_s = 0.0

    @property
    def is_given(self) -> bool:
        return self._given_s is not None and (self._is_binding or self._given_s >= self.step_s)

    @property
    def usual_s(self) -> float:
        return self._given_s if self._given_s and self.is_given else GAP_STEPS * self.step_s

    def applied(self, frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        """With `max_gap_s` for the step up to each row; null where it is the usual one."""
        for rows, own in with_neighbours(frames):
            time_ms = rows["time_ms"].to_numpy()
            steps_s = np.diff(time_ms, prepend=time_ms[0]) / 1000
            if not own.start and len(steps_s) > 1:
                self.step_s = float(np.median(steps_s[1:]))
            is_even = len(steps_s) < 2 or (steps_s.max() <= self.usual_s and steps_s[1:].min() > self.step_s / 2)
            limits_s = None if self.is_given or is_even else self._local(steps_s)[own]
            is_gap = steps_s[own] > (self.usual_s if limits_s is None else limits_s)
            self.steps, self.gaps = self.steps + len(is_gap), self.gaps + int(np.count_nonzero(is_gap))
            self.span_s += float(steps_s[own].sum())
            self.missing_s += float(steps_s[own][is_gap].sum())
            yield rows[own].with_columns(max_gap_s=pl.lit(None, pl.Float64) if limits_s is None else limits_s)

    def _local(self, steps_s: Floats) -> Floats:
        is_new = (steps_s[1:] > _ALIKE * steps_s[:-1]) | (_ALIKE * steps_s[1:] < steps_s[:-1])
        run = np.concatenate(([0], is_new.cumsum()))
        run_length = np.bincount(run)[run]
        interval_s = np.where(run_length >= _STEPS_TO_LENGTHEN, steps_s, 0)
        interval_s[interval_s <= 2 * self.step_s] = 0
        if (longest_s := float(interval_s.max())) > self.usual_s:
            self.longest_interval_s = max(self.longest_interval_s, longest_s)
        lengthened_s = GAP_STEPS * np.maximum(np.maximum(interval_s, _beside(interval_s, 0)), self.step_s)
        shortened_s = GAP_STEPS * _beside(np.where(run_length >= _STEPS_TO_SHORTEN, steps_s, np.inf), np.inf)
        return np.where(run_length < _STEPS_TO_LENGTHEN, np.minimum(lengthened_s, shortened_s), lengthened_s)


def _beside(values: Floats, beyond: float) -> Floats:
    """The greater of each element's two neighbours."""
    padded = np.concatenate(([beyond], values, [beyond]))
    return np.maximum(padded[:-2], padded[2:])

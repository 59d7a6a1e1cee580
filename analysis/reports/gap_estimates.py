"""The best estimate of the energy that passed in our gaps, for a comparison that has to span them."""

import math
from typing import NamedTuple

import numpy as np

from ...models import Results
from ...models.rounding import format_with_u95
from ...models.spec import Bools
from ...ui import Phrase, phrase
from ..recordings import ReplayBatch

_SUM_NAMES = ("missing_s", "estimated_kwh", "estimated_u95_kwh")


class _EstimatedGap(NamedTuple):
    """A gap in the samples, with the heat that is estimated for it."""

    end_ms: int
    length_s: float
    kwh: float = 0.0
    u95_kwh: float = 0.0

    def part_between(self, start_ms: int, end_ms: int) -> "_EstimatedGap":
        """Return the part of the gap between two times, with its share of the estimate, as the ledger shares it."""
        end_ms = min(end_ms, self.end_ms)
        length_s = max(min((end_ms - start_ms) / 1000, self.length_s - (self.end_ms - end_ms) / 1000), 0)
        share = length_s / self.length_s
        return _EstimatedGap(end_ms, length_s, share * self.kwh, share * self.u95_kwh)


class GapFill(NamedTuple):
    """The energy that is added for the gaps, and the sentence that says so."""

    kwh: float
    u95_kwh: float
    explanation: Phrase


class GapEstimateObserver:
    """A replay observer that pairs each gap with the estimate from the volume counter.

    That estimate is added soon after its gap, once the counter is trusted again.
    """

    def __init__(self) -> None:
        self._gaps: list[_EstimatedGap] = []  # those that have an estimate
        self._pending_gap: _EstimatedGap | None = None
        self._last_sums: np.ndarray | None = None

    def observe(self, batch: ReplayBatch, results: Results, inside: Bools) -> None:
        """Note each gap in the batch for which a counter gives an estimate."""
        sums = np.array([results.running.column(name)[results.valid] for name in _SUM_NAMES])
        if not sums.size:
            return
        if self._last_sums is None:  # the replay may begin within a gap
            self._last_sums = np.array([[getattr(results.before, name)] for name in _SUM_NAMES])
        gains = np.diff(sums, prepend=self._last_sums)
        self._last_sums, time_ms = sums[:, -1:], batch.time_ms[results.valid]
        for index in np.flatnonzero((gains > 0).any(axis=0)):
            length_s, kwh, u95_kwh = gains[:, index].tolist()
            if length_s > 0:
                self._pending_gap = _EstimatedGap(int(time_ms[index]), length_s)
            if kwh > 0 and self._pending_gap:
                self._gaps.append(self._pending_gap._replace(kwh=kwh, u95_kwh=u95_kwh))
                self._pending_gap = None

    def estimate_between(self, start_ms: int, end_ms: int, missing_s: float, mean_kw: float, is_heat: bool) -> GapFill:
        """Estimate the energy in the gaps between two times.

        The counter's estimates serve for heat only. Missing time that they do not cover gets the mean power, within
        ±100 %.
        """
        parts = (gap.part_between(start_ms, end_ms) for gap in self._gaps if is_heat)
        counted_gaps = [part for part in parts if part.length_s > 0]
        rest_s = max(missing_s - sum(gap.length_s for gap in counted_gaps), 0)
        rest_kwh = mean_kw * rest_s / 3600
        kwh = rest_kwh + sum(gap.kwh for gap in counted_gaps)
        u95_kwh = math.hypot(sum(gap.u95_kwh for gap in counted_gaps), 2 * rest_kwh / math.sqrt(3))
        if not counted_gaps:
            source = "by mean power"
        elif rest_s > 0.01 * missing_s:
            source = "by both"
        else:
            source = "by counter"
        words = phrase(
            "gaps counted", length_s=missing_s, heat=format_with_u95(kwh, u95_kwh, "kWh"), source=phrase(source)
        )
        return GapFill(kwh, u95_kwh, words)

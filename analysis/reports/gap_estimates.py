"""The best estimate of what passed in our gaps, for a comparison that has to span them."""

import math
from typing import NamedTuple

import numpy as np

from ...models import Results
from ...models.rounding import with_u95
from ...models.spec import Bools
from ...ui import Phrase, phrase
from ..recordings import Batch

_WATCHED = ("missing_s", "estimated_kwh", "estimated_u95_kwh")


class _Gap(NamedTuple):
    end_ms: int
    length_s: float
    kwh: float = 0.0
    u95_kwh: float = 0.0


class Filling(NamedTuple):
    kwh: float
    u95_kwh: float
    words: Phrase


class EstimatedGaps:
    """An observer. An estimate is booked soon after its gap, once the volume counter is believed again."""

    def __init__(self) -> None:
        self._gaps: list[_Gap] = []  # those that have an estimate
        self._latest: _Gap | None = None
        self._last: np.ndarray | None = None

    def see(self, batch: Batch, results: Results, inside: Bools) -> None:
        sums = np.array([results.running.column(name)[results.valid] for name in _WATCHED])
        if not sums.size:
            return
        gains = np.diff(sums, prepend=sums[:, :1] if self._last is None else self._last)
        self._last, time_ms = sums[:, -1:], batch.time_ms[results.valid]
        for at in np.flatnonzero((gains > 0).any(axis=0)):
            length_s, kwh, u95_kwh = gains[:, at].tolist()
            if length_s > 0:
                self._latest = _Gap(int(time_ms[at]), length_s)
            if kwh > 0 and self._latest:
                self._gaps.append(self._latest._replace(kwh=kwh, u95_kwh=u95_kwh))
                self._latest = None

    def filling(self, start_ms: int, end_ms: int, missing_s: float, mean_kw: float, is_heat: bool) -> Filling:
        """What the counter does not cover gets the mean power, within ±100 %."""
        own = [gap for gap in self._gaps if start_ms <= gap.end_ms - 1000 * gap.length_s + 1 and gap.end_ms <= end_ms]
        own = own if is_heat else []
        rest_s = max(missing_s - sum(gap.length_s for gap in own), 0)
        rest_kwh = mean_kw * rest_s / 3600
        kwh = rest_kwh + sum(gap.kwh for gap in own)
        u95_kwh = math.hypot(sum(gap.u95_kwh for gap in own), 2 * rest_kwh / math.sqrt(3))
        source = "by mean power" if not own else "by both" if rest_s > 0.01 * missing_s else "by counter"
        words = phrase("gaps counted", length_s=missing_s, heat=with_u95(kwh, u95_kwh, "kWh"), source=phrase(source))
        return Filling(kwh, u95_kwh, words)

"""Finding the running totals at given times, in one go through a point's results.

The totals are known at each settled sample, and at the times that a discontinuity names. Between two of these, they are
interpolated in proportion to time.
"""

from collections.abc import Iterable
from itertools import chain
from typing import Protocol

import numpy as np

from ...config import FOREVER_MS
from ...models import Results, Totals
from ...models.spec import Ints
from ..store import TimedTotals


class TimedBatch(Protocol):
    """A batch of samples: their times, and the totals that are known in the gap before them."""

    @property
    def time_ms(self) -> Ints: ...
    def known_totals(self, before: Totals) -> list[TimedTotals]: ...


class TotalsFinder:
    """A collector of the running totals at each of some wanted times, which must rise.

    Feed it a point's history in the order of recording, then call `finish`. The samples' times may go back, as they do
    after a clock that was ahead. The wanted times after that point are then looked for again.
    """

    def __init__(self, times_ms: Iterable[int], start: TimedTotals | None = None) -> None:
        """`start` holds the totals before the first batch, if they are known."""
        self._wanted_ms = iter(times_ms)
        self._next_ms = next(self._wanted_ms, None)  # the wanted time that is looked for now
        # By wanted time: what is in the running totals already, but is dated after that time.
        self._dated_later: dict[int, Totals] = {}
        self.latest = start  # the totals at the last settled sample
        self.collected: list[TimedTotals] = []  # the totals at the wanted times that have been passed
        # The known totals that the last of those lies between.
        self.bracket: tuple[TimedTotals, TimedTotals] | None = None

    @property
    def is_done(self) -> bool:
        """Whether every wanted time has been passed."""
        return self._next_ms is None

    def feed(self, batch: TimedBatch, results: Results) -> None:
        """Go on through a batch of samples, given its results."""
        self.feed_totals(*batch.known_totals(results.before))
        if self.latest and batch.time_ms[0] < self.latest.time_ms:
            self._rewind_to(TimedTotals(int(batch.time_ms[0]), results.before))
        settled = np.flatnonzero(results.settled)
        if not len(settled):
            return

        def at_settled_sample(index: int) -> TimedTotals:
            return TimedTotals(int(batch.time_ms[settled[index]]), results.running[settled[index]])

        settled_times_ms = batch.time_ms[settled]
        while self._next_ms is not None and self._next_ms <= settled_times_ms[-1]:
            index = int(np.searchsorted(settled_times_ms, self._next_ms))
            if index:
                before = at_settled_sample(index - 1)
            elif self.latest:
                before = self.latest
            else:
                before = TimedTotals(self._next_ms, results.before)
            self._collect_between(before, at_settled_sample(index))
        self.latest = at_settled_sample(-1)

    def feed_totals(self, *timed_totals: TimedTotals) -> None:
        """Go on through totals that are known without samples."""
        for timed in timed_totals:
            if self.latest and timed.time_ms < self.latest.time_ms:
                self._rewind_to(TimedTotals(timed.time_ms, self.latest.totals))
            while self._next_ms is not None and self._next_ms <= timed.time_ms:
                self._collect_between(self.latest or timed, timed)
            self.latest = timed

    def finish(self, totals: Totals, until_ms: int = FOREVER_MS) -> list[TimedTotals]:
        """Return the totals at the wanted times. Those up to `until_ms` that no sample has passed get `totals`."""
        while self._next_ms is not None and self._next_ms <= until_ms:
            self._collect_between(TimedTotals(self._next_ms, totals), TimedTotals(self._next_ms, totals))
        return self.collected

    def _collect_between(self, before: TimedTotals, after: TimedTotals) -> None:
        """Interpolate the totals at the wanted time between these two, and go on to the next wanted time."""
        assert self._next_ms is not None
        self.bracket = before, after
        if before.time_ms < self._next_ms:
            timed = before.interpolate(after, self._next_ms)
        else:
            timed = TimedTotals(self._next_ms, before.totals)
        if dated_later := self._dated_later.pop(self._next_ms, None):
            timed = TimedTotals(timed.time_ms, timed.totals - dated_later)
        self.collected.append(timed)
        self._next_ms = next(self._wanted_ms, None)

    def _rewind_to(self, start: TimedTotals) -> None:
        """Look again for the wanted times after `start`, to which the samples' times have gone back.

        The running totals do not go back. So what they have gained since each of those times is subtracted later.
        """
        reopened = [timed for timed in self.collected if timed.time_ms > start.time_ms]
        del self.collected[len(self.collected) - len(reopened) :]
        self._dated_later |= {timed.time_ms: start.totals - timed.totals for timed in reopened}
        pending_ms = [] if self._next_ms is None else [self._next_ms]
        self._wanted_ms = chain([timed.time_ms for timed in reopened], pending_ms, self._wanted_ms)
        self._next_ms = next(self._wanted_ms, None)
        self.latest = start

"""Finding the running totals at given times, in one go through a point's results.

The totals are known at each settled sample, and at the times that a discontinuity names. Between two of these, they are
interpolated in proportion to time.
"""

from collections.abc import Iterable
from itertools import chain
from typing import Protocol

import numpy as np

from ...models import Results, Totals
from ...models.spec import Ints
from ..store import FOREVER_MS, Mark


class Timed(Protocol):
    """A batch of samples: their times, and the totals that are known in the gap before them."""

    @property
    def time_ms(self) -> Ints: ...
    def marks(self, before: Totals) -> list[Mark]: ...


class MarkFinder:
    """A collector of the running totals at each of some wanted times, which must rise.

    Feed it a point's history in the order of recording, then call `finish`. The samples' times may go back, as they do
    after a clock that was ahead. The wanted times after that point are then looked for again.
    """

    def __init__(self, times_ms: Iterable[int], start: Mark | None = None) -> None:
        """`start` holds the totals before the first batch, if they are known."""
        self._wanted_ms = iter(times_ms)
        self._next_ms = next(self._wanted_ms, None)  # the wanted time that is looked for now
        # By wanted time: what is in the running totals already, but is dated after that time.
        self._dated_later: dict[int, Totals] = {}
        self.latest = start  # the totals at the last settled sample
        self.marks: list[Mark] = []  # the totals at the wanted times that have been passed
        self.bracket: tuple[Mark, Mark] | None = None  # the known totals that the last of those lies between

    @property
    def is_done(self) -> bool:
        """Whether every wanted time has been passed."""
        return self._next_ms is None

    def feed(self, batch: Timed, results: Results) -> None:
        """Go on through a batch of samples, given its results."""
        self.reach(*batch.marks(results.before))
        if self.latest and batch.time_ms[0] < self.latest.time_ms:
            self._rewind_to(Mark(int(batch.time_ms[0]), results.before))
        settled = np.flatnonzero(results.settled)
        if not len(settled):
            return

        def at_settled_sample(index: int) -> Mark:
            return Mark(int(batch.time_ms[settled[index]]), results.running[settled[index]])

        settled_times_ms = batch.time_ms[settled]
        while self._next_ms is not None and self._next_ms <= settled_times_ms[-1]:
            index = int(np.searchsorted(settled_times_ms, self._next_ms))
            if index:
                before = at_settled_sample(index - 1)
            elif self.latest:
                before = self.latest
            else:
                before = Mark(self._next_ms, results.before)
            self._collect_between(before, at_settled_sample(index))
        self.latest = at_settled_sample(-1)

    def reach(self, *timed_totals: Mark) -> None:
        """Go on through totals that are known without samples."""
        for timed in timed_totals:
            if self.latest and timed.time_ms < self.latest.time_ms:
                self._rewind_to(Mark(timed.time_ms, self.latest.totals))
            while self._next_ms is not None and self._next_ms <= timed.time_ms:
                self._collect_between(self.latest or timed, timed)
            self.latest = timed

    def finish(self, totals: Totals, until_ms: int = FOREVER_MS) -> list[Mark]:
        """Return the totals at the wanted times. Those up to `until_ms` that no sample has passed get `totals`."""
        while self._next_ms is not None and self._next_ms <= until_ms:
            self._collect_between(Mark(self._next_ms, totals), Mark(self._next_ms, totals))
        return self.marks

    def _collect_between(self, before: Mark, after: Mark) -> None:
        """Interpolate the totals at the wanted time between these two, and go on to the next wanted time."""
        assert self._next_ms is not None
        self.bracket = before, after
        if before.time_ms < self._next_ms:
            timed = before.toward(after, self._next_ms)
        else:
            timed = Mark(self._next_ms, before.totals)
        if dated_later := self._dated_later.pop(self._next_ms, None):
            timed = Mark(timed.time_ms, timed.totals - dated_later)
        self.marks.append(timed)
        self._next_ms = next(self._wanted_ms, None)

    def _rewind_to(self, start: Mark) -> None:
        """Look again for the wanted times after `start`, to which the samples' times have gone back.

        The running totals do not go back. So what they have gained since each of those times is subtracted later.
        """
        reopened = [timed for timed in self.marks if timed.time_ms > start.time_ms]
        del self.marks[len(self.marks) - len(reopened) :]
        self._dated_later |= {timed.time_ms: start.totals - timed.totals for timed in reopened}
        pending_ms = [] if self._next_ms is None else [self._next_ms]
        self._wanted_ms = chain([timed.time_ms for timed in reopened], pending_ms, self._wanted_ms)
        self._next_ms = next(self._wanted_ms, None)
        self.latest = start

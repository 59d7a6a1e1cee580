"""Picking the totals at given times from results as they pass by."""

from collections.abc import Iterable
from itertools import chain
from typing import Protocol

import numpy as np

from ...models import Results, Totals
from ...models.spec import Ints
from ..store import Mark


class Timed(Protocol):
    @property
    def time_ms(self) -> Ints: ...
    def marks(self, before: Totals) -> list[Mark]: ...


class MarkFinder:
    """The times must rise. The samples' times may go back, as they do after a clock that was ahead."""

    def __init__(self, times_ms: Iterable[int], start: Mark | None = None) -> None:
        self._times_ms = iter(times_ms)
        self._next_ms = next(self._times_ms, None)
        self._dated_later: dict[int, Totals] = {}  # by time: what was recorded already, but belongs after it
        self.latest = start  # at the last settled sample
        self.marks: list[Mark] = []
        self.bracket: tuple[Mark, Mark] | None = None  # what the latest mark lies between

    @property
    def is_done(self) -> bool:
        return self._next_ms is None

    def feed(self, batch: Timed, results: Results) -> None:
        self.reach(*batch.marks(results.before))
        if self.latest and batch.time_ms[0] < self.latest.time_ms:
            self._go_back(Mark(int(batch.time_ms[0]), results.before))
        settled = np.flatnonzero(results.settled)
        if not len(settled):
            return

        def at(knot: int) -> Mark:
            return Mark(int(batch.time_ms[settled[knot]]), results.running[settled[knot]])

        knots_ms = batch.time_ms[settled]
        while self._next_ms is not None and self._next_ms <= knots_ms[-1]:
            knot = int(np.searchsorted(knots_ms, self._next_ms))
            self._take(at(knot - 1) if knot else self.latest or Mark(self._next_ms, results.before), at(knot))
        self.latest = at(-1)

    def reach(self, *marks: Mark) -> None:
        """Go on to totals that are known without samples."""
        for mark in marks:
            if self.latest and mark.time_ms < self.latest.time_ms:
                self._go_back(Mark(mark.time_ms, self.latest.totals))
            while self._next_ms is not None and self._next_ms <= mark.time_ms:
                self._take(self.latest or mark, mark)
            self.latest = mark

    def finish(self, totals: Totals, until_ms: int = 2**62) -> list[Mark]:
        """All marks up to a time, once the samples have ended with these totals."""
        while self._next_ms is not None and self._next_ms <= until_ms:
            self._take(Mark(self._next_ms, totals), Mark(self._next_ms, totals))
        return self.marks

    def _take(self, before: Mark, after: Mark) -> None:
        assert self._next_ms is not None
        self.bracket = before, after
        mark = (
            before.toward(after, self._next_ms)
            if before.time_ms < self._next_ms
            else Mark(self._next_ms, before.totals)
        )
        later = self._dated_later.pop(self._next_ms, None)
        self.marks.append(Mark(mark.time_ms, mark.totals - later) if later else mark)
        self._next_ms = next(self._times_ms, None)

    def _go_back(self, start: Mark) -> None:
        """The marks after that time are open again."""
        again = [mark for mark in self.marks if mark.time_ms > start.time_ms]
        del self.marks[len(self.marks) - len(again) :]
        self._dated_later |= {mark.time_ms: start.totals - mark.totals for mark in again}
        waiting = [] if self._next_ms is None else [self._next_ms]
        self._times_ms = chain([mark.time_ms for mark in again], waiting, self._times_ms)
        self._next_ms, self.latest = next(self._times_ms, None), start

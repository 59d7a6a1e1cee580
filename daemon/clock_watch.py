"""Notes in the store the runs of the daemon whose clock nothing has confirmed."""

from ..storage.accounting import UNCONFIRMED_NOTE, unconfirmed_runs
from ..storage.store import FOREVER_MS, Store
from .clock import Clock

_MOST_RUNS = 1000
_RIGHT_WITHIN_MS = 10_000


class ClockWatch:
    """For one run of the daemon. Call `see` before each commit."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._offset_ms = clock.measure_offset_ms()
        self._began_ms = clock.now_ms()
        self._is_noted: bool | None = None  # None before the first look

    def see(self, store: Store, is_trusted: bool) -> None:
        if self._is_noted is False:
            return
        is_confirmed = is_trusted or self._clock.is_confirmed()
        if self._is_noted and not is_confirmed:
            return
        runs = unconfirmed_runs(store)
        if self._is_noted is None:
            runs = _ended(runs, max((tail.end_ms for tail in store.tails()), default=0))
            runs += [] if is_confirmed else [[self._began_ms, FOREVER_MS]]
        elif abs(step_ms := self._clock.measure_offset_ms() - self._offset_ms) < _RIGHT_WITHIN_MS:
            runs = runs[:-1]
        else:  # the samples that can still move will leave this time
            runs = _ended(runs, self._clock.measure_now_ms() - step_ms)
        store.notes.set(UNCONFIRMED_NOTE, runs[-_MOST_RUNS:])
        self._is_noted = not is_confirmed


def _ended(runs: list[list[int]], end_ms: int) -> list[list[int]]:
    return [[start_ms, end_ms if own_ms == FOREVER_MS else own_ms] for start_ms, own_ms in runs]

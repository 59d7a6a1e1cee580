"""Times that nothing has vouched for. Without a battery clock or a time service, a box goes on from its shutdown."""

from ..clock import Clock
from ..store import FOREVER_MS, Store

_NOTE = "unconfirmed times"  # the start and the end of each such run of the daemon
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
        runs = _runs(store)
        if self._is_noted is None:
            runs = _ended(runs, max((tail.end_ms for tail in store.tails()), default=0))
            runs += [] if is_confirmed else [[self._began_ms, FOREVER_MS]]
        elif abs(step_ms := self._clock.measure_offset_ms() - self._offset_ms) < _RIGHT_WITHIN_MS:
            runs = runs[:-1]
        else:  # the samples that can still move will leave this time
            runs = _ended(runs, self._clock.measure_now_ms() - step_ms)
        store.notes.set(_NOTE, runs[-_MOST_RUNS:])
        self._is_noted = not is_confirmed


def _runs(store: Store) -> list[list[int]]:
    """A note has no checksum, so damage may have changed its shape."""
    return [run for run in store.notes.get(_NOTE, []) if isinstance(run, list) and len(run) == 2]


def _ended(runs: list[list[int]], end_ms: int) -> list[list[int]]:
    return [[start_ms, end_ms if own_ms == FOREVER_MS else own_ms] for start_ms, own_ms in runs]


def has_unconfirmed_times(store: Store, point: str, start_ms: int, end_ms: int) -> bool:
    within = ((max(start_ms, first_ms), min(end_ms, last_ms)) for first_ms, last_ms in _runs(store))
    return any(first_ms < last_ms and store.count_blocks(point, first_ms, last_ms) for first_ms, last_ms in within)

"""Noting in the store the runs of the daemon whose clock nothing has confirmed, so that documents can warn of them."""

from ..config import FOREVER_MS
from ..storage.accounting import UNCONFIRMED_TIMES_NOTE, read_unconfirmed_runs
from ..storage.store import Store
from .clock import Clock

_MAX_RUNS = 1000  # older ones are forgotten
_CLOCK_TOLERANCE_MS = 10_000  # a clock that has moved by less when it is confirmed was right all along


class UnconfirmedTimeTracker:
    """The keeper of this run's entry in the note of unconfirmed times.

    A run that begins with an unconfirmed clock gets an entry with an open end. If the clock is confirmed later, the
    entry is ended, or removed if the clock was right. Otherwise the next run ends it.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._start_offset_ms = clock.measure_offset_ms()
        self._start_ms = clock.now_ms()
        self._is_first_update = True
        self._has_open_entry = False

    def update(self, store: Store, is_trusted: bool) -> None:
        """Bring the note up to date. Call before each commit. `is_trusted` is the site file's `trust_clock`."""
        if not (self._is_first_update or self._has_open_entry):
            return
        is_confirmed = is_trusted or self._clock.is_confirmed()
        if self._has_open_entry and not is_confirmed:
            return
        runs = read_unconfirmed_runs(store)
        if self._is_first_update:
            last_sample_ms = max((block.end_ms for block in store.latest_blocks()), default=0)
            runs = _end_open_runs(runs, last_sample_ms)
            if not is_confirmed:
                runs.append([self._start_ms, FOREVER_MS])
        else:
            step_ms = self._clock.measure_offset_ms() - self._start_offset_ms
            if abs(step_ms) < _CLOCK_TOLERANCE_MS:
                runs = runs[:-1]
            else:
                # It ends now by the old clock. The samples that can still move will leave that time.
                runs = _end_open_runs(runs, self._clock.measure_now_ms() - step_ms)
        store.notes.set(UNCONFIRMED_TIMES_NOTE, runs[-_MAX_RUNS:])
        self._is_first_update = False
        self._has_open_entry = not is_confirmed


def _end_open_runs(runs: list[list[int]], time_ms: int) -> list[list[int]]:
    return [[start_ms, time_ms if end_ms == FOREVER_MS else end_ms] for start_ms, end_ms in runs]

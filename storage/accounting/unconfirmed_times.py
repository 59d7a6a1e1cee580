"""The times at which the daemon ran on a clock that nothing had confirmed.

Without a battery clock or a time service, a box boots with the time of its last shutdown. That looks plausible, so the
daemon cannot tell that it is wrong. It only notes such runs in the store, so that documents can warn of them.
"""

from ..store import Store

UNCONFIRMED_TIMES_NOTE = "unconfirmed times"


def read_unconfirmed_runs(store: Store) -> list[list[int]]:
    """Return the start and the end of each run of the daemon with an unconfirmed clock, oldest first.

    The last may end at FOREVER_MS. A note has no checksum, so entries that damage has put out of shape are dropped.
    """
    return [run for run in store.notes.get(UNCONFIRMED_TIMES_NOTE, []) if isinstance(run, list) and len(run) == 2]


def has_unconfirmed_times(store: Store, point: str, start_ms: int, end_ms: int) -> bool:
    """Return whether any of the point's samples between these times were dated by an unconfirmed clock."""
    for run_start_ms, run_end_ms in read_unconfirmed_runs(store):
        overlap_start_ms = max(start_ms, run_start_ms)
        overlap_end_ms = min(end_ms, run_end_ms)
        if overlap_start_ms < overlap_end_ms and store.count_blocks(point, overlap_start_ms, overlap_end_ms):
            return True
    return False

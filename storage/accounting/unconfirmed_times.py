"""Times that nothing has vouched for. Without a battery clock or a time service, a box goes on from its shutdown."""

from ..store import Store

UNCONFIRMED_NOTE = "unconfirmed times"  # the start and the end of each such run of the daemon


def unconfirmed_runs(store: Store) -> list[list[int]]:
    """A note has no checksum, so damage may have changed its shape."""
    return [run for run in store.notes.get(UNCONFIRMED_NOTE, []) if isinstance(run, list) and len(run) == 2]


def has_unconfirmed_times(store: Store, point: str, start_ms: int, end_ms: int) -> bool:
    within = ((max(start_ms, first_ms), min(end_ms, last_ms)) for first_ms, last_ms in unconfirmed_runs(store))
    return any(first_ms < last_ms and store.count_blocks(point, first_ms, last_ms) for first_ms, last_ms in within)

"""Moving samples that are not yet sent to the times that a corrected clock gives them."""

from dataclasses import replace

from .appending import Entry, append
from .blocks import Position
from .database import Store
from .history import resume, stretches
from .periods import reopen_periods
from .reference_meter import shift_references


def retime(store: Store, shift_ms: int, of_this_run: set[str]) -> set[str]:
    """Move all provisional samples, and the latest run of the points named. Returns the points that have moved."""
    moved = set()
    with store.transaction():
        for point in store.points():
            first = store.block(point, "provisional")
            if first is None and point in of_this_run:
                first = store.latest_restart(point)
            if first:
                before = store.before(first)
                if _retime(store, point, max(before.end if before else Position(), store.sent(point)[0]), shift_ms):
                    moved.add(point)
        store.db.execute("UPDATE blocks SET provisional = 0 WHERE provisional")
    return moved


def _retime(store: Store, point: str, after: Position, shift_ms: int) -> bool:
    """Record the samples after a position again, at their new times, so that hours and downtime come out right."""
    after, state = resume(store, point, after)
    latest, kept = store.latest(point), store.block(point, "id <= ?", after.block, last=True)
    if latest is None or latest.end <= after:
        return False
    if kept and after < kept.end:
        end_ms = kept.start_ms + after.offset_ms
        kept = replace(kept, end_ms=end_ms, settled_ms=min(kept.settled_ms, end_ms), state=state)

    tail, first_ms = kept, None
    ahead_ms = kept.steady_ms - kept.start_ms + shift_ms if kept else 0
    for stretch in stretches(store, point, after, until=latest):
        first_ms = first_ms or int(stretch.time_ms[0])
        before_ms, ahead_ms = ahead_ms, int(stretch.steady_ms[0] - stretch.time_ms[0])
        records = stretch.records.view(f"V{stretch.records.itemsize}").tolist()
        times_ms = (stretch.time_ms + shift_ms).tolist()
        stepped_ms = 0 if stretch.restart else before_ms - ahead_ms
        entry = Entry(stretch.setup, store.setup_id(stretch.setup), times_ms, records, stretch.restart, stepped_ms)
        # `kept` is about to be cut back to what was sent, so nothing may be added to it.
        tail = list(append(store, tail, replace(entry, opens_block=tail is kept)))[-1].block

    old = "SELECT id FROM blocks WHERE point = ?1 AND id > ?2 AND id <= ?3"
    store.db.execute(f"DELETE FROM samples WHERE block IN ({old})", (point, after.block, latest.id))
    store.db.execute(f"DELETE FROM blocks WHERE id IN ({old})", (point, after.block, latest.id))
    store.db.execute("DELETE FROM samples WHERE block = ? AND offset_ms > ?", after)
    if kept:
        store.save(kept)
    if first_ms is not None:
        reopen_periods(store, point, min(first_ms, first_ms + shift_ms))
        shift_references(store, point, first_ms, shift_ms)
    return True

"""Appending a point's samples to the store, together with the totals that include them."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from ...models import Results, State, flag_names
from ...models.meter import BATCH_SAMPLES
from ...models.spec import Ints
from ..site import Setup, iso, period
from .database import Block, Position, Store
from .history import Stretch
from .periods import reopen_periods


@dataclass(frozen=True)
class Entry:
    """New samples of one point, in order, and how they join the ones before."""

    setup: Setup
    setup_id: int
    times_ms: list[int]
    records: list[bytes]
    restart: bool = False  # the daemon was down in between
    stepped_ms: int = 0  # the wall clock jumped by this much in between
    provisional: bool = False
    opens_block: bool = False  # even if they could continue the last


class Appended(NamedTuple):
    """Samples that have gone into one block."""

    after: Position  # of the sample before them
    block: Block  # as it now stands
    time_ms: Ints
    results: Results


def append(store: Store, tail: Block | None, entry: Entry) -> Iterator[Appended]:
    """Write the entry after the point's last block.

    Call within a transaction: that is what keeps samples and totals together.
    """
    setup, zone = entry.setup, ZoneInfo(entry.setup.timezone)
    reached_ms = max(tail.end_ms, tail.last["reached_ms"]) if tail else -1
    times_ms = _unused(store, setup.name, entry.times_ms, reached_ms)
    steady_ahead_ms = 0
    if tail:
        # However the wall clock has moved, the steady axis must go forwards.
        earliest_steady_ms = tail.steady_ms + tail.end.offset_ms + 1
        steady_ahead_ms = max(tail.steady_ms - tail.start_ms - entry.stepped_ms, earliest_steady_ms - times_ms[0])
        if times_ms[0] <= tail.end_ms:
            reopen_periods(store, setup.name, times_ms[0])

    start = 0
    while start < len(times_ms):
        first_ms, restart = times_ms[start], entry.restart and start == 0
        hour_start_ms, hour_end_ms = period(first_ms, "hour", zone)
        stop = min(bisect_left(times_ms, hour_end_ms, start), start + BATCH_SAMPLES)
        time_ms, records = np.array(times_ms[start:stop]), entry.records[start:stop]
        raw = np.frombuffer(b"".join(records), setup.record_type)
        results = Stretch(setup, time_ms, time_ms + steady_ahead_ms, raw, restart).compute(
            tail.state if tail else State()
        )

        after, settled_ms = tail.end if tail else Position(), time_ms[results.settled]
        progress: dict[str, Any] = {
            "end_ms": times_ms[stop - 1],
            "settled_ms": int(settled_ms[-1]) if len(settled_ms) or not tail else tail.settled_ms,
            "last": _latest_values(times_ms[start:stop], results, tail) | {"reached_ms": reached_ms},
            "state": results.state,
        }
        if (
            tail
            and not (restart or tail.pruned or (entry.opens_block and start == 0))
            and tail.start_ms >= hour_start_ms
            and (tail.setup, tail.provisional) == (entry.setup_id, entry.provisional)
            and tail.steady_ms - tail.start_ms == steady_ahead_ms
        ):
            store.save(tail := replace(tail, **progress))
        else:
            tail = Block(
                id=0,
                point=setup.name,
                setup=entry.setup_id,
                start_ms=first_ms,
                steady_ms=first_ms + steady_ahead_ms,
                restart=restart,
                provisional=entry.provisional,
                pruned=False,
                **progress,
            )
            tail = replace(tail, id=store.save(tail))
        store.add_samples(tail.id, (time_ms - tail.start_ms).tolist(), records)
        yield Appended(after, tail, time_ms, results)
        start = stop


def _unused(store: Store, point: str, times_ms: list[int], reached_ms: int) -> list[int]:
    """A time is a sample's key in InfluxDB. One that is taken, as after a step back, moves on by a millisecond."""
    taken = set()
    if times_ms[0] <= reached_ms:
        query = """SELECT start_ms + offset_ms FROM blocks JOIN samples ON block = id WHERE point = ?1
            AND start_ms <= ?3 AND end_ms >= ?2 AND offset_ms BETWEEN ?2 - start_ms AND ?3 - start_ms"""
        taken = {time_ms for (time_ms,) in store.db.execute(query, (point, times_ms[0], times_ms[-1] + 1000))}
    unused: list[int] = []
    for time_ms in times_ms:
        while time_ms in taken or (unused and time_ms <= unused[-1]):
            time_ms += 1
        unused.append(time_ms)
    return unused


def _latest_values(times_ms: list[int], results: Results, before: Block | None) -> dict[str, Any]:
    """What `Block.last` holds, so that `status` need compute nothing."""
    valid = np.flatnonzero(results.valid)
    if len(valid):
        sample = {"time": iso(times_ms[valid[-1]])} | results.sample(valid[-1])
    else:
        sample = before.last["sample"] if before else None
    return {"sample": sample, "flags": flag_names(int(results.flags[-1]))}

"""Appending a point's samples to the store, together with the totals that include them."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from ...models import Results, State, flag_names
from ...models.meter import BATCH_SAMPLES
from ...models.spec import Ints
from ..site import Setup, iso, period
from .blocks import Block, Latest, Position, TimedSample
from .database import Store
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
    reached_ms = max(tail.end_ms, tail.last["reached_ms"]) if tail else -1
    times_ms = _unused(store, entry.setup.name, entry.times_ms, reached_ms)
    if tail and times_ms[0] <= tail.end_ms:
        reopen_periods(store, tail.point, times_ms[0])
    for index, stretch in enumerate(_cut(entry, times_ms, _steady_ahead_ms(tail, entry, times_ms[0]))):
        results = stretch.compute(tail.state if tail else State())
        after, opens = tail.end if tail else Position(), entry.opens_block and not index
        block = tail if tail and not opens and _continues(tail, entry, stretch) else _opened(tail, entry, stretch)
        tail = _extended(block, stretch.time_ms, results, reached_ms)
        tail = replace(tail, id=store.save(tail))
        records = stretch.records.view(f"V{stretch.records.itemsize}").tolist()
        store.add_samples(tail.id, (stretch.time_ms - tail.start_ms).tolist(), records)
        yield Appended(after, tail, stretch.time_ms, results)


def _steady_ahead_ms(tail: Block | None, entry: Entry, first_ms: int) -> int:
    """However the wall clock has moved, the steady axis must go forwards."""
    if tail is None:
        return 0
    return max(tail.steady_ms - tail.start_ms - entry.stepped_ms, tail.steady_ms + tail.end.offset_ms + 1 - first_ms)


def _cut(entry: Entry, times_ms: list[int], steady_ahead_ms: int) -> Iterator[Stretch]:
    """Into batches that each lie within one hour."""
    start, zone = 0, ZoneInfo(entry.setup.timezone)
    while start < len(times_ms):
        stop = min(bisect_left(times_ms, period(times_ms[start], "hour", zone)[1], start), start + BATCH_SAMPLES)
        time_ms = np.array(times_ms[start:stop])
        records = np.frombuffer(b"".join(entry.records[start:stop]), entry.setup.record_type)
        yield Stretch(entry.setup, time_ms, time_ms + steady_ahead_ms, records, entry.restart and not start)
        start = stop


def _continues(tail: Block, entry: Entry, stretch: Stretch) -> bool:
    return (
        not (stretch.restart or tail.pruned)
        and tail.start_ms >= period(int(stretch.time_ms[0]), "hour", ZoneInfo(entry.setup.timezone))[0]
        and (tail.setup, tail.provisional) == (entry.setup_id, entry.provisional)
        and tail.steady_ms - tail.start_ms == stretch.steady_ms[0] - stretch.time_ms[0]
    )


def _opened(tail: Block | None, entry: Entry, stretch: Stretch) -> Block:
    start_ms = int(stretch.time_ms[0])
    return Block(
        id=0,
        point=entry.setup.name,
        setup=entry.setup_id,
        start_ms=start_ms,
        end_ms=start_ms,
        settled_ms=tail.settled_ms if tail else start_ms,
        steady_ms=int(stretch.steady_ms[0]),
        restart=stretch.restart,
        provisional=entry.provisional,
        pruned=False,
        last=tail.last if tail else Latest(sample=None, flags=[], reached_ms=-1),
        state=tail.state if tail else State(),
    )


def _extended(block: Block, time_ms: Ints, results: Results, reached_ms: int) -> Block:
    valid, settled_ms = np.flatnonzero(results.valid), time_ms[results.settled]
    sample = (
        TimedSample(time=iso(int(time_ms[valid[-1]])), **results.sample(valid[-1]))
        if len(valid)
        else block.last["sample"]
    )
    return replace(
        block,
        end_ms=int(time_ms[-1]),
        settled_ms=int(settled_ms[-1]) if len(settled_ms) else block.settled_ms,
        last=Latest(sample=sample, flags=list(flag_names(int(results.flags[-1]))), reached_ms=reached_ms),
        state=results.state,
    )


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

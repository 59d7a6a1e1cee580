"""Carrying the totals from a damaged store into a new one."""

import contextlib
import sqlite3
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from ..errors import InputError
from ..store import Store
from .spare_totals import Tail, read_spare


def salvage(state_dir: Path, known: Iterable[Tail]) -> dict[str, Tail]:
    """Of each point, the latest totals that memory, the spare file or the damaged store still give."""
    found = [*known, *read_spare(state_dir)]
    with contextlib.suppress(InputError, sqlite3.Error), Store.read(state_dir) as damaged:
        for point in damaged.points():
            with contextlib.suppress(sqlite3.Error):
                found += [(block, damaged.setup(block.setup))] if (block := damaged.latest(point)) else []
    return {block.point: (block, setup) for block, setup in sorted(found, key=lambda tail: tail[0].count)}


def carry_on(store: Store, tails: Iterable[Tail]) -> None:
    """Each point begins with a block that has its totals and no samples."""
    with store.transaction():
        for old, setup in tails:
            steady_ms = old.steady_ms + old.end.offset_ms
            block = replace(old, id=0, setup=store.setup_id(setup), start_ms=old.end_ms, steady_ms=steady_ms)
            block = replace(block, pruned=True, provisional=False)
            store.set_sent(block.point, replace(block, id=store.save(block)).end, block.count)

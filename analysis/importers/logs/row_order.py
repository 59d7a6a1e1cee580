"""Rows in the order of time, in bounded memory."""

import tempfile
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, pairwise
from pathlib import Path
from typing import TypeVar

import polars as pl

from ...recordings import OutOfOrder

Item = TypeVar("Item")
NEIGHBOURS, FEWEST_ROWS = 12, 10_000
_SAMPLE_EVERY, _SAMPLES_PER_PART = 1000, 400  # so a sorted part has about 400,000 rows


def as_they_come(frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    last_ms = None
    for frame in frames:
        if len(frame):
            if not frame["time_ms"].is_sorted() or (last_ms is not None and frame["time_ms"][0] < last_ms):
                raise OutOfOrder
            last_ms = frame["time_ms"][-1]
            yield frame


def sorted_on_disk(frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Spool everything to temporary files, then fetch it back one range of time after the other."""
    with tempfile.TemporaryDirectory(prefix="heatclamp-") as folder:
        paths, sampled_ms = [], []
        for frame in frames:
            if len(frame):
                paths.append(Path(folder, f"{len(paths)}.parquet"))
                frame.write_parquet(paths[-1], compression="lz4")
                sampled_ms += frame["time_ms"].sort().gather_every(_SAMPLE_EVERY).to_list()
        edges_ms = sorted(set(sorted(sampled_ms)[::_SAMPLES_PER_PART]))
        for low_ms, high_ms in pairwise([*edges_ms, 2**62]):
            within = pl.col("time_ms").is_between(low_ms, high_ms, closed="left")
            yield pl.scan_parquet(paths, glob=False).filter(within).collect().sort("time_ms", "line")


def one_ahead(items: Iterator[Item]) -> Generator[Item, None, None]:
    """Make the next item in a thread while the caller works on this one. polars parses without the GIL."""
    with ThreadPoolExecutor(1, "reader") as thread:
        coming = thread.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = thread.submit(next, items, None)
            yield item


def with_neighbours(frames: Iterable[pl.DataFrame]) -> Iterator[tuple[pl.DataFrame, slice]]:
    """Each frame with some rows of those before and after it, and where in that it lies itself."""
    before, own = None, None
    for following in chain(_at_least(frames), [None]):
        if own is not None:
            before = own.clear() if before is None else before
            after = own.clear() if following is None else following.head(NEIGHBOURS)
            yield pl.concat([before, own, after], rechunk=False), slice(len(before), len(before) + len(own))
            before = own.tail(NEIGHBOURS)
        own = following


def _at_least(frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    held = None
    for frame in frames:
        held = frame if held is None else pl.concat([held, frame])
        if len(held) >= FEWEST_ROWS:
            yield held
            held = None
    if held is not None and len(held):
        yield held

"""Iterators that sort, prefetch or overlap frames of rows, in bounded memory."""

import tempfile
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, pairwise
from pathlib import Path
from typing import TypeVar

import polars as pl

from ....common.disk import watch_disk
from ....config import FOREVER_MS
from ...recordings import OutOfOrderError

Item = TypeVar("Item")
NEIGHBOUR_ROWS = 12
MIN_FRAME_ROWS = 10_000
_SAMPLE_EVERY = 1000
_SAMPLES_PER_PART = 400  # so a sorted part has about 400,000 rows


def require_sorted(frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Yield the frames unchanged, and raise OutOfOrderError as soon as the time goes back."""
    last_ms = None
    for frame in frames:
        if len(frame):
            if not frame["time_ms"].is_sorted() or (last_ms is not None and frame["time_ms"][0] < last_ms):
                raise OutOfOrderError
            last_ms = frame["time_ms"][-1]
            yield frame


def sorted_on_disk(frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Yield the rows sorted by time.

    All are spooled to temporary files, and fetched back one range of time after the other.
    """
    with tempfile.TemporaryDirectory(prefix="heatclamp-") as folder, watch_disk(Path(folder).parent):
        paths, sampled_ms = [], []
        for frame in frames:
            if len(frame):
                paths.append(Path(folder, f"{len(paths)}.parquet"))
                frame.write_parquet(paths[-1], compression="lz4")
                sampled_ms += frame["time_ms"].sort().gather_every(_SAMPLE_EVERY).to_list()
        edges_ms = sorted(set(sorted(sampled_ms)[::_SAMPLES_PER_PART]))
        for low_ms, high_ms in pairwise([*edges_ms, FOREVER_MS]):
            within = pl.col("time_ms").is_between(low_ms, high_ms, closed="left")
            yield pl.scan_parquet(paths, glob=False).filter(within).collect().sort("time_ms", "line")


def prefetch(items: Iterator[Item]) -> Generator[Item, None, None]:
    """Yield the items, making the next in a thread while the caller works on this one.

    That saves time, since polars parses without the GIL.
    """
    with ThreadPoolExecutor(1, "reader") as executor:
        future = executor.submit(next, items, None)
        while (item := future.result()) is not None:
            future = executor.submit(next, items, None)
            yield item


def with_neighbours(frames: Iterable[pl.DataFrame]) -> Iterator[tuple[pl.DataFrame, slice]]:
    """Yield each frame extended by some rows of those before and after it, and the slice of its own rows."""
    before, current = None, None
    for following in chain(_join_small_frames(frames), [None]):
        if current is not None:
            before = current.clear() if before is None else before
            after = current.clear() if following is None else following.head(NEIGHBOUR_ROWS)
            yield pl.concat([before, current, after], rechunk=False), slice(len(before), len(before) + len(current))
            before = current.tail(NEIGHBOUR_ROWS)
        current = following


def _join_small_frames(frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    pending = None
    for frame in frames:
        pending = frame if pending is None else pl.concat([pending, frame])
        if len(pending) >= MIN_FRAME_ROWS:
            yield pending
            pending = None
    if pending is not None and len(pending):
        yield pending

"""The tables of `export` that need a store's raw data, and the writer of Parquet files."""

import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ...common.files import atomic_write
from ...config import LOGGED_REFERENCE_CHANNELS, Window
from ...ui import Table, TableFormat, column_kinds, samples_table
from ..recordings import ReplayOutcome, StoreRecording, replay_batches

_ROWS_PER_PART = 200_000
_DTYPES = {"number": pl.Float64, "count": pl.Int64, "boolean": pl.Boolean, "text": pl.String, "date": pl.String}


def replayed_samples_table(source: StoreRecording, points: list[str], window: Window) -> Table:
    """Replay the window, and give each sample's results, flags and running totals."""
    tracks = (
        source.track(reader, part, (index, len(points)))
        for index, point in enumerate(points)
        for reader, part in source.stored_parts(source.selection(point), window)
    )
    return samples_table(
        (track.name, batch.time_ms, results, inside)
        for track in tracks
        for batch, results, inside in replay_batches(ReplayOutcome(track))
    )


def reference_table(source: StoreRecording, points: list[str], window: Window) -> Table:
    """Give the logged readings of each point's reference meter."""
    kinds = column_kinds(("time", "point", "energy_kwh", *LOGGED_REFERENCE_CHANNELS))

    def batches() -> Iterator[dict[str, Any]]:
        for point in points:
            for reader, part in source.stored_parts(source.selection(point), window):
                for columns in reader.source.store.references.logged_columns(point, *part):
                    count = len(columns["time"])
                    yield dict.fromkeys(kinds, np.full(count, np.nan)) | columns | {"point": [point] * count}

    return Table(kinds, batches())


def write_parquet_table(table: Table, form: TableFormat, path: Path) -> int:
    """Write a table to a Parquet file, and return the number of its rows."""
    table = form.apply(table)
    time_dtype = pl.Datetime("ms", form.zone.key if form.zone else "UTC")

    def column(name: str, values: Any) -> pl.Series:
        if table.kinds[name] == "time":
            return pl.Series(name, values, pl.Float64, nan_to_null=True).cast(pl.Int64).cast(time_dtype)
        return pl.Series(name, values, _DTYPES[table.kinds[name]], nan_to_null=True)

    def frames() -> Iterator[pl.DataFrame]:
        yield pl.DataFrame([column(name, []) for name in table.kinds])  # so that a table without rows has its columns
        for batch in table.batches:
            yield pl.DataFrame([column(name, values) for name, values in batch.items()])

    return write_parquet(frames(), path)


def write_parquet(frames: Iterable[pl.DataFrame], path: Path, metadata: dict[str, str] | None = None) -> int:
    """Write the frames to a Parquet file, and return the number of rows.

    They are first spooled to temporary parts, so that memory stays bounded.
    """
    count = 0
    with atomic_write(path) as temporary, tempfile.TemporaryDirectory(dir=temporary.parent) as folder:
        parts: list[Path] = []
        waiting: list[pl.DataFrame] = []

        def spool() -> None:
            parts.append(Path(folder, f"{len(parts)}.parquet"))
            pl.concat(waiting).write_parquet(parts[-1], compression="lz4")
            waiting.clear()

        for frame in frames:
            if count // _ROWS_PER_PART > len(parts):
                spool()
            waiting.append(frame)
            count += len(frame)
        spool()
        pl.scan_parquet(parts, glob=False).sink_parquet(temporary, metadata=metadata)
    return count

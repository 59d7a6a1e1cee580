"""The tables that need a replay or a store's raw data, and tables as data frames or Parquet files."""

import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from ...common.files import atomic_write
from ...config import LOGGED_REFERENCE_CHANNELS, CalendarSpan, Window
from ...models import Results
from ...models.spec import Bools, Ints
from ...storage.ledger import PointSelection
from ...ui import (
    SPANS_BY_NAME,
    PeriodOfPoint,
    Table,
    TableFormat,
    column_kinds,
    load_profile_table,
    periods_table,
    samples_table,
    slices_table,
)
from ..recordings import (
    PeriodFlags,
    PeriodTotals,
    PointChoice,
    Recording,
    ReplayOutcome,
    StoreRecording,
    Track,
    choose_points,
    replay,
    replay_batches,
)

TableKind = Literal["samples", "quarter-hourly", "hourly", "daily", "monthly"]
_ROWS_PER_PART = 200_000
_DTYPES = {"number": pl.Float64, "count": pl.Int64, "boolean": pl.Boolean, "text": pl.String, "date": pl.String}


class ResultTable(NamedTuple):
    """A table that is still to be computed, with what it is of."""

    table: Table
    selections: list[PointSelection]  # none unless the source is a ledger
    window: Window
    remarks: list[str]  # on any site that is left out


def result_table(source: Recording, kind: TableKind, choice: PointChoice, outcomes: list[ReplayOutcome]) -> ResultTable:
    """Return the samples or the periods of any source. Hours, days and months as recorded come from the ledger.

    If the table needs a replay, each track's outcome is appended to `outcomes` as the table is read.
    """
    is_ledger = isinstance(source, StoreRecording) and not source.basis.is_recomputed
    selections, window, remarks = choose_points(source, choice, joins_sites=is_ledger and kind in SPANS_BY_NAME)
    tracks = all_tracks(source, choice.point, window)
    if kind == "samples":
        table = _replayed_samples_table(tracks, outcomes)
    elif isinstance(source, StoreRecording) and is_ledger and kind in SPANS_BY_NAME:
        table = periods_table(source.ledger, selections, window, SPANS_BY_NAME[kind])
    else:
        table = _replayed_periods_table(source, tracks, SPANS_BY_NAME.get(kind, "quarter-hour"), outcomes)
    return ResultTable(table, selections, window, remarks)


def all_tracks(source: Recording, point: str | None, window: Window) -> Iterator[Track]:
    """Yield the tracks of a point, or of all. A ledger has one for each of its stores and stays."""
    if not isinstance(source, StoreRecording):
        yield from source.tracks(point, window)
        return
    points = source.selected_points(point)
    for index, name in enumerate(points):
        for reader, part in source.stored_parts(source.selection(name), window):
            yield source.track(reader, part, (index, len(points)))


def _replayed_samples_table(tracks: Iterable[Track], outcomes: list[ReplayOutcome]) -> Table:
    """Replay the tracks, and give each sample's results, flags and running totals."""

    def computed() -> Iterator[tuple[str, Ints, Results, Bools]]:
        for track in tracks:
            outcomes.append(ReplayOutcome(track))
            for batch, results, inside in replay_batches(outcomes[-1]):
                yield track.name, batch.time_ms, results, inside

    return samples_table(computed())


def _replayed_periods_table(
    source: Recording, tracks: Iterable[Track], span: CalendarSpan, outcomes: list[ReplayOutcome]
) -> Table:
    """Replay the tracks, and give the totals of each period with the flags of its samples."""

    def periods() -> Iterator[PeriodOfPoint]:
        for track in tracks:
            totals, flags = PeriodTotals(track, span), PeriodFlags(track, span)
            outcomes.append(replay(track, [totals, flags]))
            contract = source.contract(track.site, track.name)
            for part in totals.slices():
                marked = part._replace(flags=flags.of(part), site=track.site or None)
                yield PeriodOfPoint(marked, track.name, contract, ZoneInfo(track.timezone))

    return load_profile_table(periods()) if span == "quarter-hour" else slices_table(periods())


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


def table_frames(table: Table, zone: str) -> Iterator[pl.DataFrame]:
    """Yield a table as data frames, with its times in a zone. The first is empty, so that all columns are there."""

    def column(name: str, values: Any) -> pl.Series:
        if table.kinds[name] == "time":
            return pl.Series(name, values, pl.Float64, nan_to_null=True).cast(pl.Int64).cast(pl.Datetime("ms", zone))
        return pl.Series(name, values, _DTYPES[table.kinds[name]], nan_to_null=True)

    yield pl.DataFrame([column(name, []) for name in table.kinds])
    for batch in table.batches:
        yield pl.DataFrame([column(name, batch[name]) for name in table.kinds])


def write_parquet_table(table: Table, form: TableFormat, path: Path) -> int:
    """Write a table to a Parquet file, and return the number of its rows."""
    return write_parquet(table_frames(form.apply(table), form.zone.key if form.zone else "UTC"), path)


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

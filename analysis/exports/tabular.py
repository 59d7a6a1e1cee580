"""A store's samples, periods and reference readings as tables, and the writers of CSV and Parquet files.

Each `*_rows` function first yields an empty frame with the schema, so that an export without rows has its columns.
"""

import sys
import tempfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import polars as pl

from ...common.files import atomic_write
from ...config import LOGGED_REFERENCE_CHANNELS, AnySpan
from ...devices.units import UNITS
from ...models import flag_names
from ...models.integration.totals import TOTAL_NAMES
from ...models.meter import SAMPLE_NAMES
from ...storage.accounting import PERIOD_COLUMNS, is_time_column, read_slices
from ..recordings import ReplayOutcome, StoreRecording, Window, replay_batches
from .raw import RAW_EXPORT_MARKER

_TIME = pl.Datetime("ms", "UTC")
_ROWS_PER_PART = 200_000
_PERIOD_DTYPES = {
    "point": pl.String,
    "flags": pl.String,
    "local_date": pl.String,
    "site": pl.String,
    "samples": pl.Int64,
    "hours_above_capacity": pl.Int64,
    "hours_judged": pl.Int64,
    **{name: pl.Boolean for name in PERIOD_COLUMNS if name.endswith("_is_coarse")},
}


def sample_rows(source: StoreRecording, point: str | None, window: Window) -> Iterator[pl.DataFrame]:
    """Replay the window, and yield each sample's results, flags and running totals."""
    dtypes: dict[str, Any] = {"time": _TIME, "point": pl.String, **dict.fromkeys(SAMPLE_NAMES, pl.Float64)}
    schema = pl.Schema(dtypes | {"flags": pl.String} | dict.fromkeys(TOTAL_NAMES, pl.Float64))
    yield pl.DataFrame(schema=schema)
    for track in source.tracks(point, window):
        for batch, results, inside in replay_batches(ReplayOutcome(track)):
            distinct_flags = np.unique(results.flags).tolist()
            flags = pl.Series(results.flags).replace_strict(
                {bits: ",".join(flag_names(bits)) or None for bits in distinct_flags}, return_dtype=pl.String
            )
            data = {
                "time": batch.time_ms,
                "point": track.name,
                **results.columns,
                "flags": flags,
                **results.running.columns(),
            }
            yield pl.DataFrame(data, nan_to_null=True).cast(schema).filter(inside)


def period_rows(source: StoreRecording, point: str | None, window: Window, span: AnySpan) -> Iterator[pl.DataFrame]:
    """Yield the stored totals and figures of each hour, day or month in the window."""
    dtypes: dict[str, Any] = {
        name: _TIME if is_time_column(name) else _PERIOD_DTYPES.get(name, pl.Float64) for name in PERIOD_COLUMNS
    }
    schema = pl.Schema(dtypes)
    yield pl.DataFrame(schema=schema)
    for name in source.selected_points(point):
        account = source.accounts[name]
        slices = read_slices(account, span, *source.clip_to_site(name, window))
        while chunk := list(islice(slices, 2000)):
            contracts = {
                site: source.contract(site or "", name) for site in {period_slice.site for period_slice in chunk}
            }
            rows = [
                tuple(period_slice.as_row(name, contracts[period_slice.site], account.zone).values())
                for period_slice in chunk
            ]
            yield pl.DataFrame(rows, schema, orient="row")


def reference_rows(source: StoreRecording, point: str | None, window: Window) -> Iterator[pl.DataFrame]:
    """Yield the logged readings of each point's reference meter."""
    dtypes: dict[str, Any] = {
        "time": _TIME,
        "point": pl.String,
        **dict.fromkeys(("energy_kwh", *LOGGED_REFERENCE_CHANNELS), pl.Float64),
    }
    schema = pl.Schema(dtypes)
    yield pl.DataFrame(schema=schema)
    for name in source.selected_points(point):
        for columns in source.store.references.logged_columns(name, *source.clip_to_site(name, window)):
            yield pl.DataFrame(dict.fromkeys(schema) | columns | {"point": name}, nan_to_null=True).cast(schema)


def convert_energy_unit(frame: pl.DataFrame, unit: str) -> pl.DataFrame:
    """Convert the columns in kWh to `unit` (kWh, MWh or GJ), and rename them to match."""
    new_names = {name: f"{name[:-3]}{unit.lower()}" for name in frame.columns if name.endswith("_kwh")}
    return frame.with_columns(pl.col(list(new_names)) / UNITS[unit].scale).rename(new_names)


def write_parquet(frames: Iterator[pl.DataFrame], path: Path, header: str | None = None) -> int:
    """Write the frames to a Parquet file, and return the number of rows.

    They are first spooled to temporary parts, so that memory stays bounded. `header` is that of a raw export.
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
        pl.scan_parquet(parts, glob=False).sink_parquet(
            temporary, metadata={RAW_EXPORT_MARKER: header} if header else None
        )
    return count


def write_csv(
    frames: Iterator[pl.DataFrame], path: Path | None, header: str | None = None, german_zone: str | None = None
) -> int:
    """Write the frames as CSV, to stdout if there is no path, and return the number of rows.

    With `german_zone`, the file suits a German spreadsheet: semicolons, decimal commas, and that zone's local time.
    """
    if path is None:
        return _write_csv(frames, sys.stdout.buffer, header, german_zone)
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        return _write_csv(frames, file, header, german_zone)


def _write_csv(frames: Iterator[pl.DataFrame], file: BinaryIO, header: str | None, german_zone: str | None) -> int:
    if header:  # one quoted cell, so that a spreadsheet finds no formula in it
        file.write(b'"# %s %s"\n' % (RAW_EXPORT_MARKER.encode(), header.replace('"', '""').encode()))
    count = 0
    for index, frame in enumerate(frames):
        # A leading apostrophe keeps a spreadsheet from running a name as a formula.
        frame = frame.with_columns(pl.col("^(point|site)$").str.replace(r"^([=+\-@'])", "'$1"))
        if german_zone:
            text = frame.with_columns(pl.col(_TIME).dt.convert_time_zone(german_zone)).write_csv(
                include_header=not index,
                include_bom=not index,
                separator=";",
                decimal_comma=True,
                float_scientific=False,
                line_terminator="\r\n",
                datetime_format="%d.%m.%Y %H:%M:%S" + (",%3f" if "time" in frame else ""),
            )
        else:
            text = frame.write_csv(include_header=not index, datetime_format="%Y-%m-%dT%H:%M:%S%.3fZ")
        file.write(text.encode())
        count += len(frame)
    return count

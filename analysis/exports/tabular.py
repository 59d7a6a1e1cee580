"""A store's samples or totals as CSV or Parquet."""

import sys
import tempfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import polars as pl

from ...common.files import replacing
from ...config import LOGGED, AnySpan
from ...devices.units import UNITS
from ...models import flag_names
from ...models.integration.totals import TOTAL_NAMES
from ...models.meter import SAMPLE_NAMES
from ...storage.accounting import PERIOD_COLUMNS, is_time, stored_slices
from ..recordings import Outcome, OwnStore, Window, computed
from .raw import MARK

_TIME = pl.Datetime("ms", "UTC")
_PART_ROWS = 200_000
_KINDS = {
    "point": pl.String,
    "flags": pl.String,
    "local_date": pl.String,
    "site": pl.String,
    "samples": pl.Int64,
    "hours_above_capacity": pl.Int64,
    "hours_judged": pl.Int64,
    **{name: pl.Boolean for name in PERIOD_COLUMNS if name.endswith("_is_coarse")},
}


def sample_rows(source: OwnStore, point: str | None, window: Window) -> Iterator[pl.DataFrame]:
    kinds: dict[str, Any] = {"time": _TIME, "point": pl.String, **dict.fromkeys(SAMPLE_NAMES, pl.Float64)}
    schema = pl.Schema(kinds | {"flags": pl.String} | dict.fromkeys(TOTAL_NAMES, pl.Float64))
    yield pl.DataFrame(schema=schema)
    for track in source.tracks(point, window):
        for batch, results, inside in computed(Outcome(track)):
            seen = np.unique(results.flags).tolist()
            flags = pl.Series(results.flags).replace_strict(
                {bits: ",".join(flag_names(bits)) or None for bits in seen}, return_dtype=pl.String
            )
            data = {
                "time": batch.time_ms,
                "point": track.name,
                **results.columns,
                "flags": flags,
                **results.running.columns(),
            }
            yield pl.DataFrame(data, nan_to_null=True).cast(schema).filter(inside)


def period_rows(source: OwnStore, point: str | None, window: Window, span: AnySpan) -> Iterator[pl.DataFrame]:
    kinds: dict[str, Any] = {name: _TIME if is_time(name) else _KINDS.get(name, pl.Float64) for name in PERIOD_COLUMNS}
    yield pl.DataFrame(schema=(schema := pl.Schema(kinds)))
    for name in source.chosen(point):
        account = source.accounts[name]
        slices = stored_slices(account, span, *source.within_stay(name, window))
        while part := list(islice(slices, 2000)):
            contracts = {site: source.contract(site or "", name) for site in {one.site for one in part}}
            rows = [tuple(one.row(name, contracts[one.site], account.zone).values()) for one in part]
            yield pl.DataFrame(rows, schema, orient="row")


def reference_rows(source: OwnStore, point: str | None, window: Window) -> Iterator[pl.DataFrame]:
    kinds: dict[str, Any] = {"time": _TIME, "point": pl.String, **dict.fromkeys(("energy_kwh", *LOGGED), pl.Float64)}
    yield pl.DataFrame(schema=(schema := pl.Schema(kinds)))
    for name in source.chosen(point):
        for columns in source.store.references.logged(name, *source.within_stay(name, window)):
            yield pl.DataFrame(dict.fromkeys(schema) | columns | {"point": name}, nan_to_null=True).cast(schema)


def in_unit(frame: pl.DataFrame, unit: str) -> pl.DataFrame:
    """Energies in kWh, MWh or GJ, named accordingly."""
    energies = {name: f"{name[:-3]}{unit.lower()}" for name in frame.columns if name.endswith("_kwh")}
    return frame.with_columns(pl.col(list(energies)) / UNITS[unit].scale).rename(energies)


def write_parquet(frames: Iterator[pl.DataFrame], path: Path, header: str | None = None) -> int:
    """Returns the number of rows."""
    count = 0
    with replacing(path) as temporary, tempfile.TemporaryDirectory(dir=temporary.parent) as folder:
        parts: list[Path] = []
        waiting: list[pl.DataFrame] = []

        def spool() -> None:
            parts.append(Path(folder, f"{len(parts)}.parquet"))
            pl.concat(waiting).write_parquet(parts[-1], compression="lz4")
            waiting.clear()

        for frame in frames:
            if count // _PART_ROWS > len(parts):
                spool()
            waiting.append(frame)
            count += len(frame)
        spool()
        pl.scan_parquet(parts, glob=False).sink_parquet(temporary, metadata={MARK: header} if header else None)
    return count


def write_csv(
    frames: Iterator[pl.DataFrame], path: Path | None, header: str | None = None, german_zone: str | None = None
) -> int:
    """To stdout without a path. For German spreadsheets: semicolons, decimal commas, and that zone's time."""
    if path is None:
        return _write_csv(frames, sys.stdout.buffer, header, german_zone)
    with replacing(path) as temporary, temporary.open("wb") as file:
        return _write_csv(frames, file, header, german_zone)


def _write_csv(frames: Iterator[pl.DataFrame], file: BinaryIO, header: str | None, german_zone: str | None) -> int:
    if header:  # one quoted cell, so that a spreadsheet finds no formula in it
        file.write(b'"# %s %s"\n' % (MARK.encode(), header.replace('"', '""').encode()))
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

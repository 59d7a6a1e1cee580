"""`heatclamp export`: write samples, periods or raw readings as CSV or Parquet."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Annotated, Literal

import polars as pl
import typer

from ..analysis.exports import (
    convert_energy_unit,
    period_rows,
    raw_rows,
    reference_rows,
    sample_rows,
    write_csv,
    write_parquet,
)
from ..analysis.recordings import StoreRecording, Window
from ..common.errors import InputError
from ..common.files import check_output_path
from . import recordings
from .common import JsonOption, OptionalSiteOption, PointOption, echo_err, print_json, progress_bar

_SPANS: dict[str, Literal["hour", "day", "month"]] = {"hourly": "hour", "daily": "day", "monthly": "month"}


def export(
    archive: recordings.StoreArgument = None,
    config: OptionalSiteOption = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Parquet if so named, else CSV. Default: stdout."),
    ] = None,
    what: Annotated[
        Literal["samples", "hourly", "daily", "monthly", "raw", "reference"],
        typer.Option(case_sensitive=False, help="A raw export carries its settings, and replays anywhere."),
    ] = "samples",
    unit: Annotated[Literal["kWh", "MWh", "GJ"], typer.Option(case_sensitive=False, help="Of energies.")] = "kWh",
    german: Annotated[bool, typer.Option("--german", help="Semicolons, decimal commas and local time.")] = False,
    point: PointOption = None,
    start: recordings.FromOption = None,
    end: recordings.ToOption = None,
    sites: recordings.SitesOption = None,
    offset: recordings.OffsetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Write samples, the totals and figures of hours, days or months, or the raw readings, as CSV or Parquet.

    Example: heatclamp export -c site.toml --what daily --unit MWh --from 2026-01-01 -o january.csv
    """
    is_parquet = output is not None and output.suffix.lower() in (".parquet", ".pq")
    if german and (is_parquet or what == "raw"):
        raise InputError("--german is for CSV of samples or totals; leave it out")
    if as_json and not output:
        raise InputError("--json needs stdout for itself; give -o FILE")

    source, site = recordings.open_store_and_site(archive, config, offset)
    with closing(source), progress_bar("Exporting") as show_progress:
        if output:
            _check_output(output, archive, site and site.path)
        window = recordings.parse_window(start, end, source.timezone)
        remarks = source.select_site(window, sites) if sites else []
        remarks += [remark for name in source.selected_points(point) for remark in source.remarks(name, window, site)]
        header, frames = _header_and_frames(source, what, point, window)

        def converted() -> Iterator[pl.DataFrame]:
            for frame in frames:
                show_progress(source.progress)
                yield frame if what == "raw" else convert_energy_unit(frame, unit)

        if output and is_parquet:
            count = write_parquet(converted(), output, header)
        else:
            count = write_csv(converted(), output, header, source.timezone if german else None)

    warnings = remarks + source.warnings
    if not count:
        warnings.append("there is nothing in that period")
    if as_json:
        print_json({"file": str(output), "rows": count, "warnings": warnings})
    else:
        for warning in warnings:
            echo_err(f"Warning: {warning}")
        if output:
            echo_err(f"Wrote {count} rows to {output}")


def _check_output(output: Path, *inputs: Path | None) -> None:
    check_output_path(output, *inputs)
    if output.suffix.lower() in (".xlsx", ".xls", ".ods", ".gz", ".zip", ".json", ".pdf"):
        raise InputError(f"{output}: export writes only CSV and Parquet; name it .csv or .parquet")


def _header_and_frames(
    source: StoreRecording, what: str, point: str | None, window: Window
) -> tuple[str | None, Iterator[pl.DataFrame]]:
    """Return the header, which only a raw export has, and the rows to export in batches."""
    if what == "raw":
        return raw_rows(source, point, window)
    if what == "reference":
        return None, reference_rows(source, point, window)
    if what == "samples":
        return None, sample_rows(source, point, window)
    return None, period_rows(source, point, window, _SPANS[what])

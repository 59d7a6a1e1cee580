import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

import typer

from . import recorded as shared
from .common import JsonOption, PointOption, SiteOption, print_json, progress

_SPANS: dict[str, Literal["hour", "day", "month"]] = {"hourly": "hour", "daily": "day", "monthly": "month"}


def export(
    config: SiteOption,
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
    start: shared.FromOption = None,
    end: shared.ToOption = None,
    as_json: JsonOption = False,
) -> None:
    """Write samples, the totals and figures of hours, days or months, or the raw readings, as CSV or Parquet.

    Example: heatclamp export -c site.toml --what daily --unit MWh --from 2026-01-01 -o january.csv
    """
    from contextlib import closing

    import polars as pl

    from ..analysis.exports import in_unit, period_rows, raw_rows, reference_rows, sample_rows, write_csv, write_parquet
    from ..analysis.files import check_target
    from ..analysis.recordings import chosen_points
    from ..analysis.sources import open_books
    from ..daemon.errors import InputError
    from ..daemon.site import load_site

    site = load_site(config)
    window = shared.window(start, end, site.general.timezone)
    is_parquet = output is not None and output.suffix.lower() in (".parquet", ".pq")
    if german and (is_parquet or what == "raw"):
        raise InputError("--german is for CSV of samples or totals; leave it out")
    if as_json and not output:
        raise InputError("--json needs stdout for itself; give -o FILE")
    if output:
        check_target(output, config)
        if output.suffix.lower() in (".xlsx", ".xls", ".ods", ".gz", ".zip", ".json"):
            raise InputError(f"{output}: export writes only CSV and Parquet; name it .csv or .parquet")

    with closing(open_books(None, site)) as source, progress("Exporting") as show:
        names = chosen_points(source.path, list(source.latest), point)
        remarks = [remark for name in names for remark in source.remarks(name, window, site)]
        header = None
        if what == "raw":
            header, frames = raw_rows(source, point, window)
        elif what == "reference":
            frames = reference_rows(source, point, window)
        elif what == "samples":
            frames = sample_rows(source, point, window)
        else:
            frames = period_rows(source, point, window, _SPANS[what])

        def converted() -> Iterator[pl.DataFrame]:
            for frame in frames:
                show(source.share_read)
                yield frame if what == "raw" else in_unit(frame, unit)

        if output and is_parquet:
            count = write_parquet(converted(), output, header)
        else:
            count = write_csv(converted(), output, header, site.general.timezone if german else None)

    warnings = remarks + source.warnings
    if not count:
        warnings.append("there is nothing in that period")
    if as_json:
        print_json({"file": str(output), "rows": count, "warnings": warnings})
    else:
        for warning in warnings:
            print(f"Warning: {warning}", file=sys.stderr)
        if output:
            print(f"Wrote {count} rows to {output}", file=sys.stderr)

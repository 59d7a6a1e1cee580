"""`heatclamp fleet`: many boxes side by side, on the terminal, as CSV or as a page."""

from pathlib import Path
from typing import Annotated
from zoneinfo import ZoneInfo

import typer

from ..analysis.fleet import (
    FLEET_HEADERS,
    FleetOverview,
    build_overview,
    describe_ranking,
    ranking_rows,
    station_cells,
    write_fleet_csv,
)
from ..analysis.recordings import FOREVER_MS, Window
from ..common.files import check_document_path, check_output_path
from ..config import to_datetime
from . import fleet_sources, recordings
from .balance import print_balances
from .common import JsonOption, OptionalSiteOption, echo, make_console, make_table, print_json
from .parsers import text_option

_RANKS_SHOWN = 10


def fleet(
    sources: fleet_sources.SourcesArgument = None,
    config: OptionalSiteOption = None,
    is_bucket: fleet_sources.InfluxOption = False,
    start: recordings.FromOption = None,
    end: recordings.ToOption = None,
    zone: fleet_sources.ZoneOption = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="CSV if so named, else one HTML page.")
    ] = None,
    target_delta_t: recordings.TargetDeltaTOption = None,
    plants: Annotated[
        list[str] | None, text_option("--plant", "P", "A point that feeds the others, and so is not ranked.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Show many boxes side by side: which is silent, which station cools worst, and what the network loses.

    Example: heatclamp fleet --influx -c site.toml --from yesterday --to today -o fleet.html
    """
    is_csv = output is not None and output.suffix.lower() == ".csv"
    if output:
        check_output = check_output_path if is_csv else check_document_path
        check_output(output, config, *sources or ())
    with fleet_sources.open_fleet(sources, config, is_bucket, start, end, zone) as (source, site, window, timezone):
        site_name, balances = (site.general.name, site.balances) if site else ("", {})
        overrides = recordings.contract_overrides(None, target_delta_t, None)
        overview = build_overview(source, window, site_name, balances, plants or [], overrides)
    period = _describe_period(window, ZoneInfo(timezone))
    if output and is_csv:
        write_fleet_csv(output, overview)
    elif output:
        from ..analysis.reports import write_fleet_page  # loads polars

        output = recordings.announce_document(write_fleet_page(output, overview, period, ZoneInfo(timezone)))
    if as_json:
        print_json({**overview.as_dict(), "file": output and str(output)})
        return
    echo(period)
    _print_overview(overview, ZoneInfo(timezone))
    if output:
        echo(f"Wrote {output}")


def _describe_period(window: Window, zone: ZoneInfo) -> str:
    ends = zip(("from", "to"), window, strict=True)
    words = [f"{word} {to_datetime(at_ms, zone):%Y-%m-%d %H:%M}" for word, at_ms in ends if abs(at_ms) != FOREVER_MS]
    return f"{' '.join(words).capitalize() or 'All that was recorded'} ({zone.key})"


def _print_overview(overview: FleetOverview, zone: ZoneInfo) -> None:
    rows = make_table(*FLEET_HEADERS[:3], *(f">{header}" for header in FLEET_HEADERS[3:]))
    for station in overview.stations:
        rows.add_row(*(cell.text for cell in station_cells(station, zone)))
    make_console().print(rows)
    echo(f"\n{describe_ranking(overview)}")
    if overview.ranking:
        rows = make_table("Site", "Point", ">Excess", ">Alone", ">Together")
        for row in ranking_rows(overview)[:_RANKS_SHOWN]:
            rows.add_row(*row)
        make_console().print(rows)
    print_balances(overview.balances)
    recordings.print_warnings(overview.warnings)

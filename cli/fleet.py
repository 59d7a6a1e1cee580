"""`heatclamp fleet`: many boxes side by side, on the terminal, as a table or as a page."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

import typer

from ..analysis.fleet import (
    KIT_COLUMNS,
    BillingStation,
    FleetOverview,
    build_overview,
    describe_ranking,
    fleet_headers,
    fleet_table,
    ranking_rows,
    station_cells,
)
from ..common.errors import Failure, InputError
from ..common.files import check_document_path, check_output_path
from ..ui import TableFormat, Translator
from . import fleet_sources, recordings, table_output
from .balance import print_balances
from .billing_flags import with_billing_flags
from .common import JsonOption, OptionalSiteOption, echo, make_console, make_table, print_json
from .parsers import text_option

_RANKS_SHOWN = 10
_METERS_LISTED = 50


@with_billing_flags
def fleet(
    sources: recordings.StoresArgument = None,
    config: OptionalSiteOption = None,
    with_bucket: recordings.InfluxOption = False,
    period: recordings.PeriodOption = None,
    start: recordings.FromOption = None,
    end: recordings.ToOption = None,
    zone: fleet_sources.ZoneOption = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="One page, or a table if named .csv, .xlsx or .parquet."),
    ] = None,
    target_delta_t: recordings.TargetDeltaTOption = None,
    plants: Annotated[
        list[str] | None, text_option("--plant", "P", "A point that feeds the others, and so is not ranked.")
    ] = None,
    language: Annotated[
        Literal["en", "de"] | None, typer.Option("--lang", case_sensitive=False, help="Of the page or the spreadsheet.")
    ] = None,
    is_local_time: table_output.LocalTimeOption = False,
    is_german: table_output.GermanOption = False,
    unit: table_output.UnitOption = "kWh",
    decimals: table_output.DecimalsOption = None,
    columns: table_output.ColumnsOption = None,
    customer: fleet_sources.CustomersOption = None,
    should_check: Annotated[bool, typer.Option("--check", help="Exit with 1 if a box needs attention.")] = False,
    as_json: JsonOption = False,
    *,
    flags: dict[str, Any],
) -> None:
    """Show many boxes side by side: which is silent, which station cools worst, and what the network loses.

    Example: heatclamp fleet --influx -c site.toml --period yesterday -o fleet.html
    """
    is_table = output is not None and output.suffix.lower() in table_output.TABLE_SUFFIXES
    if output:
        check_output = check_output_path if is_table else check_document_path
        check_output(output, config, customer, flags.get("billing"), *sources or ())
    customers = fleet_sources.read_customers_for_billing(customer, flags)
    opened = fleet_sources.open_fleet(sources, config, with_bucket, (period, start, end), zone, flags)
    with opened as (ledger, window, timezone):
        form = table_output.table_format(language, is_german, is_local_time, timezone, unit, decimals, columns)
        has_table_options = replace(form, language="en", zone=None) != TableFormat(columns=[])
        if (has_table_options and not is_table) or (form != TableFormat(columns=[]) and not output):
            raise InputError("--lang is for a file, and --unit, --decimals and --columns for a table; give -o FILE.csv")
        overrides = recordings.contract_overrides(None, target_delta_t, None)
        overview = build_overview(ledger, window, plants or [], overrides, customers)
    scope = recordings.ResultScope(overview.window, timezone, overview.basis)
    if output and is_table:
        table_output.write_table(fleet_table(overview), replace(form, booleans=("False", "True")), output)
    elif output:
        from ..analysis.reports import write_fleet_page  # loads polars

        output = recordings.announce_document(write_fleet_page(output, overview, ZoneInfo(timezone), form.language))
    if as_json:
        print_json({**overview.as_dict(), **scope.as_dict(), "file": output and str(output)})
    else:
        echo(str(scope))
        _print_overview(overview, ZoneInfo(timezone))
        if output:
            echo(f"Wrote {output}")
    if should_check and (troubled := [station for station in overview.stations if station.needs_attention]):
        lines = (f"\n  {station.name}: {station.values['state']}" for station in troubled)
        raise Failure("these points need attention:" + "".join(lines))


def _print_overview(overview: FleetOverview, zone: ZoneInfo) -> None:
    t = Translator("en")
    headers = fleet_headers(t)
    rows = make_table(*headers[:3], *(f">{header}" for header in headers[3:]))
    meters = [station for station in overview.stations if isinstance(station, BillingStation)]
    # Of many billing meters, those with unknown heat are listed, and the ranking has the worst of the rest.
    are_many = len(meters) > _METERS_LISTED
    unlisted = {meter.name for meter in meters if are_many and not meter.billed.heat.unknown_s}
    for station in overview.stations:
        if station.name not in unlisted:
            rows.add_row(*(cell.text for cell in station_cells(station, zone, t)))
    if rows.row_count:
        make_console().print(rows)
    if unlisted:
        echo(f"{len(unlisted)} billing meters whose heat is fully known are not listed; -o FILE and --json have all.")
    echo(f"\n{describe_ranking(overview)}")
    if overview.ranking:
        rows = make_table("Site", "Point", ">Excess", ">Alone", ">Together")
        for row in ranking_rows(overview, t)[:_RANKS_SHOWN]:
            rows.add_row(*row)
        make_console().print(rows)
    if overview.kits:
        echo(f"\n{t('fleet kits')}")
        rows = make_table(*(t(f"fleet {column}") for column in KIT_COLUMNS))
        for use in overview.kits:
            rows.add_row(*use.cells(zone, t))
        make_console().print(rows)
    print_balances(overview.balances)
    recordings.print_warnings(overview.warnings, zone.key)

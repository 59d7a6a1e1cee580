"""`heatclamp export`: write samples, periods or raw readings as CSV, as a workbook or as Parquet."""

from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Annotated, Literal

import typer

from ..analysis.exports import reference_table, replayed_samples_table, write_raw_export
from ..analysis.recordings import StoreRecording, select_points
from ..common.errors import InputError
from ..common.files import check_output_path
from ..config import Window, parse_window
from ..storage.ledger import PointSelection, SettingsBasis
from ..ui import SPANS_BY_NAME, Batch, Table, TableFormat, periods_table, require_fits_workbook
from . import recordings, table_output
from .common import JsonOption, OptionalSiteOption, PointOption, echo_err, print_json, progress_bar

_OTHER_FORMATS = (".xls", ".ods", ".gz", ".zip", ".json", ".pdf")


def export(
    sources: recordings.StoresArgument = None,
    config: OptionalSiteOption = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="CSV, or .xlsx or .parquet if so named. Default: stdout."),
    ] = None,
    what: Annotated[
        Literal["samples", "hourly", "daily", "monthly", "raw", "reference"],
        typer.Option(case_sensitive=False, help="A raw export carries its settings, and replays anywhere."),
    ] = "samples",
    point: PointOption = None,
    period: recordings.PeriodOption = None,
    start: recordings.FromOption = None,
    end: recordings.ToOption = None,
    language: Annotated[
        Literal["en", "de"] | None,
        typer.Option("--lang", case_sensitive=False, help="Of the spreadsheet: de has semicolons and decimal commas."),
    ] = None,
    is_local_time: table_output.LocalTimeOption = False,
    is_german: table_output.GermanOption = False,
    unit: table_output.UnitOption = "kWh",
    decimals: table_output.DecimalsOption = None,
    columns: table_output.ColumnsOption = None,
    with_bucket: recordings.InfluxOption = False,
    sites: recordings.SitesOption = None,
    offset: recordings.OffsetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Write samples, the totals and figures of hours, days or months, or the raw readings, as a table.

    Example: heatclamp export -c site.toml --what daily --period 2026-01 --local-time --unit MWh -o january.xlsx
    """
    if as_json and not output:
        raise InputError("--json needs stdout for itself; give -o FILE")
    if output and output.suffix.lower() in _OTHER_FORMATS:
        raise InputError(f"{output}: export writes only CSV, workbooks and Parquet; name it .csv, .xlsx or .parquet")
    if with_bucket and what not in SPANS_BY_NAME:
        raise InputError("--influx is for --what hourly, daily or monthly; the others need a store")

    source = recordings.open_as_recorded(sources, config, offset, sites, with_bucket)
    with closing(source), progress_bar("Exporting") as show_progress:
        ledger = source.ledger
        if output:
            check_output_path(output, *sources or (), ledger.site and ledger.site.path)
        selections, window, warnings = _select(source, what, point, (period, start, end), sites)
        form = table_output.table_format(language, is_german, is_local_time, source.timezone, unit, decimals, columns)
        if what == "raw":
            _refuse_options_for_raw(source, form, output)
            count = write_raw_export(source, point, window, output, lambda: show_progress(source.progress))
        else:
            table = _table(source, what, selections, window, output)
            count = table_output.write_table(
                _with_progress(table, lambda: show_progress(source.progress)), form, output
            )
        warnings += [str(event) for selection in selections for event in ledger.events(selection, window)]
        changes = [change for selection in selections for change in ledger.settings_changes(selection, window)]
        window = window.closed_by(*(ledger.recorded(selection, window) for selection in selections))

    warnings += [*map(str, changes), *source.warnings, *ledger.warnings]
    if not count:
        warnings.append("there is nothing in that period")
    scope = recordings.ResultScope(window, source.timezone, SettingsBasis(changes=changes))
    if as_json:
        print_json({"file": str(output), "rows": count, **scope.as_dict(), "warnings": warnings})
        return
    for warning in warnings:
        echo_err(f"Warning: {warning}")
    echo_err(str(scope))
    if output:
        echo_err(f"Wrote {count} rows to {output}")


def _select(
    source: StoreRecording,
    what: str,
    point: str | None,
    period_flags: tuple[str | None, str | None, str | None],
    sites: list[str] | None,
) -> tuple[list[PointSelection], Window, list[str]]:
    """Return the points to export, the period, and remarks on any site that is left out.

    Hours, days and months name their site, so they can be those of many. The other rows of several sources need one.
    """
    ledger = source.ledger
    is_one_store = len(ledger.source_names) == len(ledger.stores) == 1
    window, remarks = parse_window(*period_flags, source.timezone), []
    if not (is_one_store or sites) and what in SPANS_BY_NAME:
        zones = sorted(ledger.timezones())
        if len({parse_window(*period_flags, zone) for zone in zones}) > 1:
            raise InputError(
                f"the sites are in the time zones {' and '.join(zones)}, where the period means different moments; "
                "choose one with --site"
            )
        names = sorted(ledger.names(window))
        if point and names:
            select_points(source.name, sorted({name.point for name in names}), point)
        return [PointSelection.of(name) for name in names if point in (None, name.point)], window, remarks
    if sites or not is_one_store:
        window, remarks = recordings.choose_period_and_site(source, period_flags, sites)
    return [source.selection(name) for name in source.selected_points(point)], window, remarks


def _table(
    source: StoreRecording, what: str, selections: list[PointSelection], window: Window, output: Path | None
) -> Table:
    points = [selection.point for selection in selections]
    if what == "reference":
        return reference_table(source, points, window)
    if what != "samples":
        return periods_table(source.ledger, selections, window, SPANS_BY_NAME[what])
    if output and output.suffix.lower() == ".xlsx":  # to refuse at once, and not after minutes of writing
        require_fits_workbook(sum(source.raw_sample_count(selection, window) for selection in selections))
    return replayed_samples_table(source, points, window)


def _with_progress(table: Table, on_progress: Callable[[], None]) -> Table:
    def batches() -> Iterator[Batch]:
        for batch in table.batches:
            on_progress()
            yield batch

    return table._replace(batches=batches())


def _refuse_options_for_raw(source: StoreRecording, form: TableFormat, output: Path | None) -> None:
    """Raise InputError for anything that would keep a raw export from being replayed. It has no energies to convert."""
    if form.language != "en" or form.zone or form.decimals is not None or form.columns:
        raise InputError(
            "--german, --lang, --local-time, --decimals and --columns are for samples or totals; "
            "leave them out for a raw export"
        )
    if output and output.suffix.lower() == ".xlsx":
        raise InputError(f"{output}: a raw export is CSV or Parquet; name it .csv or .parquet")
    if len(source.ledger.stores) > 1:
        raise InputError("a raw export is of one store; give one source")

"""`heatclamp export`: write samples, periods or raw readings as CSV, as a workbook or as Parquet."""

from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from ..analysis.exports import reference_table, result_table, write_raw_export
from ..analysis.fleet import billing_table, read_stations
from ..analysis.importers.logs import ForeignLog
from ..analysis.recordings import PointChoice, Recording, ReplayOutcome, StoreRecording, choose_points
from ..analysis.sources import are_stores, require_samples
from ..common.errors import InputError
from ..common.files import check_output_path
from ..common.toml_files import suggest_choices
from ..config import CustomerSettings, Window
from ..storage.ledger import PointSelection, SettingsBasis
from ..ui import SPANS_BY_NAME, Batch, Table, TableFormat, require_fits_workbook
from ..ui.rendering import natural_sort_key
from . import fleet_sources, recordings, table_output
from .billing_flags import BILLING_FLAGS_BESIDE_LOGS
from .common import JsonOption, OptionalSiteOption, PointOption, echo_err, localize_times, print_json, progress_bar
from .flag_groups import FlagGroup, with_flag_groups
from .log_flags import LOG_FLAGS, LOG_FLAGS_HEADING, LogFlags, collect_log_flags

_OTHER_FORMATS = (".xls", ".ods", ".gz", ".zip", ".json", ".pdf")


@with_flag_groups(FlagGroup(LOG_FLAGS_HEADING, LOG_FLAGS), BILLING_FLAGS_BESIDE_LOGS)
def export(
    sources: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[SOURCE...]",
            help="Stores, archives or folders of them; or another logger's files. Default: the site's store.",
        ),
    ] = None,
    config: OptionalSiteOption = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="CSV, or .xlsx or .parquet if so named. Default: stdout."),
    ] = None,
    what: Annotated[
        Literal["samples", "quarter-hourly", "hourly", "daily", "monthly", "billing", "raw", "reference"],
        typer.Option(
            case_sensitive=False,
            help="billing has one row for each point. raw carries its settings, and replays anywhere.",
        ),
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
    customer: fleet_sources.CustomersOption = None,
    as_json: JsonOption = False,
    *,
    flags: dict[str, Any],
) -> None:
    """Write samples, a load profile, the totals and figures of hours, days or months, or the raw readings, as a table.

    Another logger's files are computed as by `replay`.

    Example: heatclamp export -c site.toml --what daily --period 2026-01 --local-time --unit MWh -o january.xlsx
    """
    if as_json and not output:
        raise InputError("--json needs stdout for itself; give -o FILE")
    if output and output.suffix.lower() in _OTHER_FORMATS:
        raise InputError(f"{output}: export writes only CSV, workbooks and Parquet; name it .csv, .xlsx or .parquet")
    choice, outcomes = PointChoice(point, period, start, end, sites), []

    def table_format(timezone: str) -> TableFormat:
        return table_output.table_format(language, is_german, is_local_time, timezone, unit, decimals, columns)

    if what == "billing":
        if output:
            check_output_path(output, *sources or (), config, customer, flags.get("billing"))
        table, scope, warnings = _billing_rows(sources, config, with_bucket, choice, customer, flags)
        count = table_output.write_table(table, table_format(scope.timezone), output)
        _report(output, count, scope, [], warnings, as_json)
        return
    if customer or flags.keys() & BILLING_FLAGS_BESIDE_LOGS.flags:
        raise InputError("--customer and the options for billing meters are for --what billing; give that too")
    if with_bucket and what not in SPANS_BY_NAME:
        raise InputError("--influx is for --what hourly, daily, monthly or billing; the others need a store")

    log_flags = collect_log_flags(flags)
    with (
        closing(_open(sources, config, choice, with_bucket, log_flags)) as source,
        progress_bar("Exporting") as show_progress,
    ):
        if output:
            check_output_path(output, *sources or (), config, log_flags.mapping, *_input_files(source))
        if what in ("raw", "reference"):
            if not isinstance(source, StoreRecording):
                raise InputError(f"--what {what} is for a store or an archive; for {source.name}, give --what samples")
            selections, window, warnings = choose_points(source, choice, joins_sites=False)
            table = reference_table(source, [selection.point for selection in selections], window)
        else:
            table, selections, window, warnings = result_table(source, what, choice, outcomes)
        form = table_format(source.timezone)
        if isinstance(source, StoreRecording) and what == "raw":
            _refuse_options_for_raw(source, form, output)
            count = write_raw_export(source, point, window, output, lambda: show_progress(source.progress))
        else:
            if isinstance(source, StoreRecording) and what == "samples" and output and output.suffix.lower() == ".xlsx":
                # This refuses at once, and not after minutes of writing.
                require_fits_workbook(sum(source.raw_sample_count(selection, window) for selection in selections))
            count = table_output.write_table(_with_progress(table, source, outcomes, show_progress), form, output)
        window, basis, remarks = _scope(source, selections, window, outcomes)
    scope = recordings.ResultScope(window, source.timezone, basis)
    _report(output, count, scope, source.assumptions, warnings + remarks, as_json)


def _billing_rows(
    sources: list[Path] | None,
    config: Path | None,
    with_bucket: bool,
    choice: PointChoice,
    customer: Path | None,
    flags: dict[str, Any],
) -> tuple[Table, recordings.ResultScope, list[str]]:
    """Return a row for each point of the sources that `fleet` takes, with the rows' scope and the warnings."""
    customers = customer and CustomerSettings.read(customer)
    period_flags = choice.period, choice.start, choice.end
    zone = flags.pop("timezone", None)
    opened = fleet_sources.open_fleet(sources, config, with_bucket, period_flags, zone, flags)
    with opened as (ledger, window, timezone):
        stations = sorted(
            read_stations(ledger, window, customers), key=lambda each: [*map(natural_sort_key, each.name)]
        )
        for kind, wanted in (("point", [choice.point] if choice.point else []), ("site", choice.sites or [])):
            known = {station.values[kind] for station in stations}
            for text in set(wanted) - known:
                raise InputError(f"there is no {kind} {text} in that period", suggest_choices(text, known))
            stations = [station for station in stations if not wanted or station.values[kind] in wanted]
        table = billing_table(ledger, stations, window, customers)
        selections = [PointSelection.of(station.name) for station in stations]
        events = [event for selection in selections for event in ledger.events(selection, window)]
        changes = [change for selection in selections for change in ledger.settings_changes(selection, window)]
    warnings = [*map(str, events + changes), *ledger.warnings]
    warnings += [f"{each.name} has recorded nothing in that period" for each in stations if not each.summary.recorded]
    window = window.closed_by(*(station.summary.recorded for station in stations))
    return table, recordings.ResultScope(window, timezone, SettingsBasis(changes=changes)), warnings


def _report(
    output: Path | None,
    count: int,
    scope: recordings.ResultScope,
    assumptions: list[str],
    warnings: list[str],
    as_json: bool,
) -> None:
    """Say what was written."""
    if not count:
        warnings = [*warnings, "there is nothing in that period"]
    assumed = {"assumed": assumptions} if assumptions else {}
    if as_json:
        print_json({"file": str(output), "rows": count, **scope.as_dict(), **assumed, "warnings": warnings})
        return
    for line in assumptions:
        echo_err(f"Assumed: {line}")
    for warning in warnings:
        echo_err(f"Warning: {localize_times(warning, scope.timezone)}")
    echo_err(str(scope))
    if output:
        echo_err(f"Wrote {count} rows to {output}")


def _open(
    sources: list[Path] | None, config: Path | None, choice: PointChoice, with_bucket: bool, flags: LogFlags
) -> Recording:
    """Open stores as a ledger, and anything else as `replay` does."""
    if sources and not are_stores(sources):
        if with_bucket:
            raise InputError("--influx cannot be joined with another logger's files; give one or the other")
        site = recordings.load_optional_site(config)
        recording = flags.open(sources, site, choice.point, as_recorded=True, uses_outdoor=True)
        try:
            recording.validate()  # rows that are written cannot be sorted any more
        except BaseException:
            recording.close()
            raise
        return recording
    flags.refuse("timezone", "a store has its site's own")
    flags.store_offset_ms(sources or [])  # it refuses the flags for logs
    offset = flags.values.get("offset", [None])[0]
    return recordings.open_as_recorded(sources, config, offset, choice.sites, with_bucket)


def _input_files(source: Recording) -> list[Path | None]:
    if isinstance(source, StoreRecording):
        return [source.ledger.site and source.ledger.site.path]
    return list(source.input_paths) if isinstance(source, ForeignLog) else []


def _with_progress(
    table: Table, source: Recording, outcomes: list[ReplayOutcome], show_progress: Callable[[float], None]
) -> Table:
    """Return the table so that reading it shows progress, and fails at its end if a log was misread."""

    def batches() -> Iterator[Batch]:
        for batch in table.batches:
            show_progress(source.progress)
            yield batch
        if not isinstance(source, StoreRecording):
            require_samples(source, outcomes)

    return table._replace(batches=batches())


def _scope(
    source: Recording, selections: list[PointSelection], window: Window, outcomes: list[ReplayOutcome]
) -> tuple[Window, SettingsBasis, list[str]]:
    """Return the period and the settings of what was written, and the warnings about it."""
    if not isinstance(source, StoreRecording):
        recorded = (Window(each.start_ms, each.end_ms) for each in outcomes if each.start_ms and each.end_ms)
        warnings = [warning for outcome in outcomes for warning in outcome.warnings()]
        return window.closed_by(*recorded), source.basis, source.warnings + warnings
    ledger = source.ledger
    events = [event for selection in selections for event in ledger.events(selection, window)]
    changes = [change for selection in selections for change in ledger.settings_changes(selection, window)]
    window = window.closed_by(*(ledger.recorded(selection, window) for selection in selections))
    return window, SettingsBasis(changes=changes), [*map(str, events + changes), *source.warnings, *ledger.warnings]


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

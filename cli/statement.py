"""`heatclamp statement`: one page for the customer on a point's heat in a period."""

from contextlib import closing
from pathlib import Path
from typing import Annotated, Literal

import typer

from ..analysis.recordings import PointChoice, choose_period_and_site
from ..analysis.reports import build_statement, clock_notes, write_statement
from ..common.errors import InputError
from ..common.files import check_document_path
from ..ui import coverage_phrase, format_main_energy, state_text
from . import recordings
from .common import JsonOption, OptionalSiteOption, PointOption, echo, print_json
from .report import sections_scope


def statement(
    sources: recordings.StoresArgument = None,
    config: OptionalSiteOption = None,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="HTML, or PDF if so named.")] = Path(
        "statement.html"
    ),
    point: PointOption = None,
    period: recordings.PeriodOption = None,
    start: recordings.FromOption = None,
    end: recordings.ToOption = None,
    language: recordings.LanguageOption = "en",
    unit: Annotated[
        Literal["kWh", "MWh", "GJ"] | None, typer.Option(case_sensitive=False, help="Default: MWh from ten of them.")
    ] = None,
    capacity: recordings.CapacityOption = None,
    target_delta_t: recordings.TargetDeltaTOption = None,
    customer: recordings.CustomerOption = None,
    sites: recordings.SitesOption = None,
    offset: recordings.OffsetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Write one page for the customer: a point's heat in a period, in plain words.

    Example: heatclamp statement dairy.zip --period 2026-01 --lang de -o january.pdf
    """
    check_document_path(output, config)
    recording = recordings.open_as_recorded(sources, config, offset, sites)
    with closing(recording):
        document = recordings.prepare_document(output, recording, language, customer)
        window, warnings = choose_period_and_site(recording, PointChoice(point, period, start, end, sites))
        name = recording.selected_points(recording.require_single_point(point))[0]
        result = build_statement(recording, name, window, recordings.contract_overrides(capacity, target_delta_t, None))
        outcome = result.section.outcome
        if not result.section.summary.measured_s:
            raise InputError(f"{recording.name}: {name} has measured nothing in that period; check the period")
        output = recordings.announce_document(write_statement(document, result, unit))
        warnings += [*result.section.remarks, *clock_notes(recording, [outcome.track]), *recording.ledger.warnings]
    scope = sections_scope(recording, window, [result.section])
    if as_json:
        print_json({"file": str(output), **result.as_dict(), **scope.as_dict(), "warnings": warnings})
        return
    coverage = coverage_phrase(result.section.summary)
    echo(f"{name}: {format_main_energy(outcome.totals.as_dict())}, measured on {coverage}")
    if result.section.problems:
        echo(f"State: {state_text(result.section.problems)}")
    recordings.print_scope(scope, warnings)
    echo(f"Wrote {output}")

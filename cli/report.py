"""`heatclamp report`: a report on what a store or an archive has recorded, and its summary on the terminal."""

from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from ..analysis.recordings import PointChoice, Recording, choose_period_and_site
from ..analysis.reports import (
    ReportSection,
    clock_notes,
    section_from_ledger,
    short_peak_sentence,
    signature_sentences,
    sort_sections,
    write_report,
)
from ..analysis.sources import require_samples
from ..common.errors import InputError
from ..common.files import check_document_path
from ..config import Window
from ..ui import balances_as_dict, coverage_phrase, figure_texts, format_main_energy, state_text
from . import recordings
from .balance import print_balances
from .common import JsonOption, OptionalSiteOption, PointOption, echo, make_console, make_table, print_json
from .status import figure_rows


def report(
    sources: recordings.StoresArgument = None,
    config: OptionalSiteOption = None,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="HTML, or PDF if so named.")] = Path(
        "report.html"
    ),
    point: PointOption = None,
    period: recordings.PeriodOption = None,
    start: recordings.FromOption = None,
    end: recordings.ToOption = None,
    totals_only: Annotated[
        bool, typer.Option("--totals-only", help="Leave out what needs every sample: quick for any period.")
    ] = False,
    as_json: JsonOption = False,
    details: Annotated[bool, typer.Option("--details", help="Unfold every point, as for printing them all.")] = False,
    capacity: recordings.CapacityOption = None,
    target_delta_t: recordings.TargetDeltaTOption = None,
    design_outdoor: recordings.DesignOutdoorOption = None,
    language: recordings.LanguageOption = "en",
    customer: recordings.CustomerOption = None,
    sites: recordings.SitesOption = None,
    offset: recordings.OffsetOption = None,
    weather_file: recordings.WeatherOption = None,
    weather_column: recordings.WeatherColumnOption = None,
    weather_unit: recordings.WeatherUnitOption = None,
    peak_window_s: recordings.PeakWindowOption = None,
) -> None:
    """Write a report of what was recorded. It opens with how large a connection the station needs.

    Example: heatclamp report -c site.toml --period 2026-01 -o january.pdf
    """
    if peak_window_s and totals_only:
        raise InputError("--peak-window needs every sample; leave out --totals-only")
    overrides = recordings.contract_overrides(capacity, target_delta_t, design_outdoor)
    check_document_path(output, config, weather_file)
    weather = recordings.load_weather(weather_file, weather_column, weather_unit)
    recording = recordings.open_as_recorded(sources, config, offset, sites)
    with closing(recording):
        document = recordings.prepare_document(output, recording, language, customer, weather)
        window, remarks = choose_period_and_site(recording, PointChoice(point, period, start, end, sites))

        def read_sections(on_progress: Callable[[], None]) -> list[ReportSection]:
            return [
                section_from_ledger(
                    recording, name, window, overrides, None if totals_only else on_progress, peak_window_s
                )
                for name in recording.selected_points(point)
            ]

        sections = recordings.run_with_progress(recording, read_sections)
        require_samples(recording, [section.outcome for section in sections])
        if weather:
            for section in sections:
                section.apply_weather(weather)
        balances = {} if point else recording.ledger.site_balances(sections[0].summary.name.site, window)
        output = recordings.announce_document(write_report(document, sections, balances, details))
        remarks += [remark for section in sections for remark in section.remarks]
        remarks += clock_notes(recording, [section.outcome.track for section in sections])
    remarks += recording.ledger.warnings
    scope = sections_scope(recording, window, sections)
    if as_json:
        points = {section.outcome.track.name: section.as_dict() for section in sections}
        head = {"file": str(output), "site": sections[0].outcome.track.site, **scope.as_dict()}
        print_json({**head, "points": points, "balances": balances_as_dict(balances), "warnings": remarks})
        return
    if len(sections) > 1:
        _print_overview(sort_sections(sections))
    else:
        _print_point(sections[0], recording.timezone)
    print_balances(balances)
    recordings.print_scope(scope, remarks)
    echo(f"Wrote {output}")


def sections_scope(recording: Recording, window: Window, sections: list[ReportSection]) -> recordings.ResultScope:
    """Return the period and the settings of a result that is made of sections."""
    changes = [change for section in sections for change in section.settings_changes]
    window = window.closed_by(*(section.summary.recorded for section in sections))
    return recordings.ResultScope(window, recording.timezone, recording.basis._replace(changes=changes))


def _print_overview(sections: list[ReportSection]) -> None:
    rows = make_table("Point", "State", ">Energy", ">Mean return", ">Mean Δt", ">Peak, 60 min")
    for section in sections:
        heat = format_main_energy(section.outcome.totals.as_dict())
        texts = figure_texts(section.summary.figure_values)
        cells = (texts.get(name, "–")[0] for name in ("t_return_mean_c", "delta_t_mean_k", "peak_60min"))
        rows.add_row(section.outcome.track.name, state_text(section.problems), heat, *cells)
    make_console().print(rows)
    for section in sections:
        if section.short_peak:
            echo(f"{section.outcome.track.name}: {short_peak_sentence(section.short_peak)}")
    if any(section.outcome.caution() for section in sections):
        echo("The report says what each ± takes for granted.")


def _print_point(section: ReportSection, zone: str) -> None:
    echo(f"{section.outcome.track.name}: {format_main_energy(section.outcome.totals.as_dict())}")
    rows = make_table("", "")
    rows.add_row("  State", state_text(section.problems))
    rows.add_row("  Time measured", coverage_phrase(section.summary))
    for label, text in figure_rows(section.summary.figure_values, zone):
        rows.add_row(f"  {label}", text)
    make_console().print(rows)
    for sentence in dict.fromkeys([*section.sizing.all_sentences, *signature_sentences(section.signature)]):
        echo(f"  {sentence}")
    if caution := section.outcome.caution():
        echo(f"  {caution.text}.")

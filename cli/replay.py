"""`heatclamp replay`: compute the heat of a recording, or of another logger's files."""

import time
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any

import typer

from ..analysis.recordings import PeakObserver, PeriodTotals, Recording, Track
from ..analysis.recordings import replay as replay_track
from ..analysis.reports import (
    ReportObserver,
    ReportSection,
    clock_notes,
    section_from_replay,
    short_peak_sentence,
    signature_sentences,
    write_report,
)
from ..analysis.revision import RevisionWriter
from ..analysis.sources import require_samples
from ..common.errors import Failure, InputError
from ..config import Site, parse_window, validate_name
from ..models.rounding import format_energy
from ..storage.influx import InfluxClient
from . import recordings
from .common import (
    JsonOption,
    PointOption,
    echo,
    echo_err,
    localize_times,
    make_console,
    make_table,
    optional_site_option,
    print_json,
)
from .log_flags import LogFlags, with_log_flags
from .report import sections_scope
from .status import figure_rows, totals_rows


@with_log_flags
def replay(
    sources: recordings.SourcesArgument,
    config: Annotated[Path | None, optional_site_option("Compute with this file's settings. Default: none.")] = None,
    point: PointOption = None,
    period: recordings.PeriodOption = None,
    start: recordings.FromOption = None,
    end: recordings.ToOption = None,
    report: recordings.ReportOption = None,
    revision: Annotated[
        str | None, typer.Option(metavar="NAME", help="Write the results to the site's InfluxDB under this tag.")
    ] = None,
    as_json: JsonOption = False,
    capacity: recordings.CapacityOption = None,
    target_delta_t: recordings.TargetDeltaTOption = None,
    design_outdoor: recordings.DesignOutdoorOption = None,
    language: recordings.LanguageOption = "en",
    customer: recordings.CustomerOption = None,
    sites: recordings.SitesOption = None,
    weather_file: recordings.WeatherOption = None,
    weather_column: recordings.WeatherColumnOption = None,
    weather_unit: recordings.WeatherUnitOption = None,
    peak_window_s: recordings.PeakWindowOption = None,
    *,
    flags: LogFlags,
) -> None:
    """Compute the heat of a recording anew, leaving the recording as it is.

    Our own recordings use the settings then in force, or with -c those of a site file. For other loggers' files,
    columns and units that are beyond doubt need no flag, and the rest is asked. Without -c, their temperatures count as
    the water's own, with no correction for a pipe or a mounting, and the ± is that of the best case.

    Example: heatclamp replay log.csv --flow-unit l/h --timezone Europe/Vienna --report heat.html
    """
    site = recordings.load_optional_site(config)
    overrides = recordings.contract_overrides(capacity, target_delta_t, design_outdoor)
    weather = recordings.load_weather(weather_file, weather_column, weather_unit)
    with closing(flags.open(sources, site, point, report, uses_outdoor=not weather)) as recording:
        document = report and recordings.prepare_document(report, recording, language, customer, weather)
        window = parse_window(period, start, end, recording.timezone)
        remarks = recording.select_site(window, sites) if report or sites else recording.multi_site_warnings(window)
        make_writer = _revision_writer_factory(site, revision, recording) if revision is not None else None
        assumed: dict[str, list[str]] = {}
        now_ms = round(1000 * time.time())

        def replay_all(on_progress: Callable[[], None]) -> list[ReportSection]:
            sections = []
            for track in recording.tracks(point, window):
                days = PeriodTotals(track, "day")
                report_observer = ReportObserver()
                revision_writer = make_writer and make_writer(track)
                peaks = PeakObserver(peak_window_s)
                optional = report and report_observer, (report or peak_window_s) and peaks, revision_writer
                observers = [days, *filter(None, optional)]
                outcome = replay_track(track, observers, on_progress)
                if revision_writer:
                    revision_writer.finish()
                recording.finish_track()
                assumed[track.name] = recording.assumptions
                section = section_from_replay(recording, outcome, window, days, report_observer, overrides, now_ms)
                section.take_peak(peaks)
                if weather:
                    section.apply_weather(weather)
                sections.append(section)
            return sections

        sections = recordings.run_with_progress(recording, replay_all)
        require_samples(recording, [section.outcome for section in sections])
        recording.assumptions = list(dict.fromkeys(line for lines in assumed.values() for line in lines))
        report = document and recordings.announce_document(write_report(document, sections, {}))
        remarks += clock_notes(recording, [section.outcome.track for section in sections])

    results = {section.outcome.track.name: _as_dict(section, assumed, remarks) for section in sections}
    scope = sections_scope(recording, window, sections)
    if as_json:
        print_json(({"points": results} if len(results) > 1 else next(iter(results.values()))) | scope.as_dict())
    else:
        recordings.print_assumptions(recording)
        for section, (name, result) in zip(sections, results.items(), strict=True):
            _print_result(name, result, _signature_sentences(section), recording.timezone, site is not None)
        echo(str(scope))
        if report:
            echo(f"Wrote {report}")
        if revision:
            echo(f"Sent to InfluxDB as revision {revision}")
    if site is None and any(result.get("agrees") is False for result in results.values()):
        raise Failure(
            "the replay differs from the stored totals; the recording is damaged, or a release has corrected a result"
        )


def _revision_writer_factory(
    site: Site | None, revision: str, recording: Recording
) -> Callable[[Track], RevisionWriter]:
    """Check --revision, and return a function that makes the writer of one track's results to InfluxDB."""
    if not (site and site.influx):
        raise InputError("--revision needs a site file with an [influx] table; give it with -c")
    try:
        validate_name(revision)
    except ValueError as error:
        raise InputError(f"--revision: {error}") from None
    recording.validate()  # find any fault first, since lines that were sent cannot be taken back
    influx = InfluxClient(site.influx)
    return lambda track: RevisionWriter(influx, track, site.general.name, revision, echo_err)


def _signature_sentences(section: ReportSection) -> Sequence[str]:
    """Return the sentences on the heat signature, on any design peak, and on any short peak."""
    sentences = signature_sentences(section.signature)
    if section.signature and section.signature.design_peak_kw is not None:
        return sentences + section.sizing.sentences
    return [*sentences, short_peak_sentence(section.short_peak)] if section.short_peak else sentences


def _as_dict(section: ReportSection, assumed: dict[str, list[str]], remarks: list[str]) -> dict[str, Any]:
    outcome = section.outcome
    result = {**section.as_dict(), "warnings": section.warnings + section.remarks + remarks + outcome.warnings()}
    result["assumed"] = assumed[outcome.track.name] + result["assumed"]
    if stored := outcome.track.stored_totals:
        result |= {"stored": stored.as_dict(), "agrees": outcome.matches_stored}
    return result


def _print_result(
    name: str, result: dict[str, Any], signature: Sequence[str], zone: str, has_new_settings: bool
) -> None:
    if result["start"]:
        echo(f"{name}: {localize_times(result['start'], zone)} to {localize_times(result['end'], zone)}")
    else:
        echo(f"{name}: no samples")
    rows = make_table("", "")
    for label, text in totals_rows(result):
        rows.add_row(f"  {label}", text)
    stored = result.get("stored")
    if stored and (has_new_settings or not result["agrees"]):
        change_kwh = result["heat_kwh"] - stored["heat_kwh"]
        relative = f" ({100 * change_kwh / stored['heat_kwh']:+.3f} %)" if stored["heat_kwh"] else ""
        rows.add_row("  As stored", format_energy(stored["heat_kwh"], stored["heat_u95_kwh"]))
        rows.add_row("  Change", f"{change_kwh:+.4g} kWh{relative}")
    for label, text in figure_rows(result, zone):
        rows.add_row(f"  {label}", text)
    make_console().print(rows)
    for sentence in signature:
        echo(f"  {sentence}")
    if result.get("agrees"):
        echo("  This agrees with the stored totals to 1e-9.")
    if result["cautious_u95_percent"]:
        echo(f"  {result['assumed'][-1]}.")
    recordings.print_warnings(result["warnings"], zone)

"""`heatclamp replay`: compute the heat of a recording, or of another logger's files."""

from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Annotated, Any

import typer

from ..analysis.recordings import PeriodTotals, Recording, Track
from ..analysis.recordings import replay as replay_track
from ..analysis.reports import ReportFigures, Section, clock_notes, signature_in_words, write_report
from ..analysis.revision import Revision
from ..common.errors import Failure, InputError
from ..config import Site, checked_name
from ..models.operation.figures import Contract
from ..models.rounding import energy
from ..storage.influx import Influx
from . import recordings
from .common import JsonOption, OptionalSiteOption, PointOption, console, local, print_json, say, table, tell
from .log_flags import LogFlags, with_log_flags
from .status import figure_rows, totals_rows


@with_log_flags
def replay(
    sources: recordings.SourcesArgument,
    config: OptionalSiteOption = None,
    point: PointOption = None,
    start: recordings.FromOption = None,
    end: recordings.ToOption = None,
    report: recordings.ReportOption = None,
    revision: Annotated[
        str | None, typer.Option(metavar="NAME", help="Write the results to the site's InfluxDB under this tag.")
    ] = None,
    as_json: JsonOption = False,
    capacity: recordings.CapacityOption = None,
    target_delta_t: recordings.TargetOption = None,
    design_outdoor: recordings.DesignOption = None,
    language: recordings.LanguageOption = "en",
    customer: recordings.CustomerOption = None,
    sites: recordings.SitesOption = None,
    weather_file: recordings.WeatherOption = None,
    weather_column: recordings.WeatherColumnOption = None,
    weather_unit: recordings.WeatherUnitOption = None,
    *,
    flags: LogFlags,
) -> None:
    """Compute the heat of a recording anew, leaving the recording as it is.

    Our own recordings use the settings then in force, or with -c those of a site file. For other loggers' files,
    columns and units that are beyond doubt need no flag, and the rest is asked.

    Example: heatclamp replay log.csv --flow-unit l/h --timezone Europe/Vienna --report heat.html
    """
    site = recordings.optional_site(config)
    overrides = recordings.agreed(capacity, target_delta_t, design_outdoor)
    weather = recordings.weather(weather_file, weather_column, weather_unit)
    with closing(flags.open(sources, site, point, report)) as recording:
        document = report and recordings.frame(report, recording, language, customer, weather)
        window = recordings.window(start, end, recording.timezone)
        remarks = recording.keep_to_one_site(window, sites) if report or sites else recording.several_sites(window)
        make_writer = _revision_writer_factory(site, revision, recording) if revision is not None else None
        assumed: dict[str, list[str]] = {}

        def replay_all(tick: Callable[[], None]) -> list[Section]:
            sections = []
            for track in recording.tracks(point, window):
                days = PeriodTotals(track, "day")
                report_observer = ReportFigures()
                revision_writer = make_writer and make_writer(track)
                observers = [observer for observer in (days, report and report_observer, revision_writer) if observer]
                outcome = replay_track(track, observers, tick)
                if revision_writer:
                    revision_writer.finish()
                recording.conclude()
                assumed[track.name] = recording.assumed
                contract = (outcome.contract or Contract()).replace(**overrides)
                slices, figures = days.slices(), days.figures.by_start()
                section = Section(outcome, window, report_observer, slices, figures, contract, recording.warnings[:])
                if weather:
                    section.take_weather(weather)
                sections.append(section)
            return sections

        sections = recordings.patiently(recording, replay_all)
        recordings.require_samples(recording, [section.outcome for section in sections])
        recording.assumed = list(dict.fromkeys(line for lines in assumed.values() for line in lines))
        report = document and recordings.written(write_report(document, sections, {}))
        remarks += clock_notes(recording, [section.outcome.track for section in sections])

    results = {section.outcome.track.name: _as_dict(section, assumed, remarks) for section in sections}
    if as_json:
        print_json({"points": results} if len(results) > 1 else next(iter(results.values())))
    else:
        recordings.say_assumed(recording)
        for section, (name, result) in zip(sections, results.items(), strict=True):
            _print_result(name, result, _signature_sentences(section), recording.timezone, site is not None)
        if report:
            say(f"Wrote {report}")
        if revision:
            say(f"Sent to InfluxDB as revision {revision}")
    if site is None and any(result.get("agrees") is False for result in results.values()):
        raise Failure(
            "the replay differs from the stored totals; the recording is damaged, or a release has corrected a result"
        )


def _revision_writer_factory(site: Site | None, revision: str, recording: Recording) -> Callable[[Track], Revision]:
    """Check --revision, and return a function that makes the writer of one track's results to InfluxDB."""
    if not (site and site.influx):
        raise InputError("--revision needs a site file with an [influx] table; give it with -c")
    try:
        checked_name(revision)
    except ValueError as error:
        raise InputError(f"--revision: {error}") from None
    recording.rehearse()  # find any fault first, since lines that were sent cannot be taken back
    influx = Influx(site.influx)
    return lambda track: Revision(influx, track, site.general.name, revision, tell)


def _signature_sentences(section: Section) -> Sequence[str]:
    """Return the sentences on the heat signature, and on the connection's size if a design peak is known."""
    has_peak = section.signature and section.signature.design_peak_kw is not None
    return signature_in_words(section.signature) + (section.sizing.sentences if has_peak else [])


def _as_dict(section: Section, assumed: dict[str, list[str]], remarks: list[str]) -> dict[str, Any]:
    outcome = section.outcome
    result = {**section.as_dict(), "warnings": section.warnings + section.remarks + remarks + outcome.warnings()}
    result["assumed"] = assumed[outcome.track.name] + result["assumed"]
    if stored := outcome.track.stored:
        result |= {"stored": stored.as_dict(), "agrees": outcome.agrees}
    return result


def _print_result(
    name: str, result: dict[str, Any], signature: Sequence[str], zone: str, has_new_settings: bool
) -> None:
    if result["start"]:
        say(f"{name}: {local(result['start'], zone)} to {local(result['end'], zone)}")
    else:
        say(f"{name}: no samples")
    rows = table("", "")
    for label, text in totals_rows(result):
        rows.add_row(f"  {label}", text)
    stored = result.get("stored")
    if stored and (has_new_settings or not result["agrees"]):
        change_kwh = result["heat_kwh"] - stored["heat_kwh"]
        relative = f" ({100 * change_kwh / stored['heat_kwh']:+.3f} %)" if stored["heat_kwh"] else ""
        rows.add_row("  As stored", energy(stored["heat_kwh"], stored["heat_u95_kwh"]))
        rows.add_row("  Change", f"{change_kwh:+.4g} kWh{relative}")
    for label, text in figure_rows(result, zone):
        rows.add_row(f"  {label}", text)
    console().print(rows)
    for sentence in signature:
        say(f"  {sentence}")
    if result.get("agrees"):
        say("  This agrees with the stored totals to 1e-9.")
    if result["cautious_u95_percent"]:
        say(f"  {result['assumed'][-1]}.")
    recordings.say_warnings(result["warnings"], zone)

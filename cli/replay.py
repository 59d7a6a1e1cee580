from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

from . import recorded as shared
from .common import JsonOption, OptionalSiteOption, PointOption, console, local, print_json, say, table, tell
from .log_flags import LogFlags, with_log_flags
from .status import figure_rows, totals_rows

if TYPE_CHECKING:
    from ..analysis.recordings import Recording, Track
    from ..analysis.reports import Section
    from ..analysis.revision import Revision
    from ..daemon.site import Site


@with_log_flags
def replay(
    sources: shared.SourcesArgument,
    config: OptionalSiteOption = None,
    point: PointOption = None,
    start: shared.FromOption = None,
    end: shared.ToOption = None,
    report: shared.ReportOption = None,
    revision: Annotated[
        str | None, typer.Option(metavar="NAME", help="Write the results to the site's InfluxDB under this tag.")
    ] = None,
    as_json: JsonOption = False,
    capacity: shared.CapacityOption = None,
    target_delta_t: shared.TargetOption = None,
    design_outdoor: shared.DesignOption = None,
    language: shared.LanguageOption = "en",
    *,
    flags: LogFlags,
) -> None:
    """Compute the heat of a recording anew, leaving the recording as it is.

    Our own recordings use the settings then in force, or with -c those of a site file. For other loggers' files,
    columns and units that are beyond doubt need no flag, and the rest is asked.

    Example: heatclamp replay log.csv --flow-unit l/h --timezone Europe/Vienna --report heat.html
    """
    from contextlib import closing

    from ..analysis.recordings import PeriodFigures
    from ..analysis.recordings import replay as replay_track
    from ..analysis.reports import ReportFigures, Section, signature_in_words, write_report
    from ..daemon.errors import Failure
    from ..models.operation.figures import Contract

    site, agreed = shared.optional_site(config), shared.agreed(capacity, target_delta_t, design_outdoor)
    with closing(flags.open(sources, site, point, report)) as recording:
        window = shared.window(start, end, recording.timezone)
        reviser = _reviser(site, revision, recording) if revision is not None else None
        assumed: dict[str, list[str]] = {}

        def work(tick: Callable[[], None]) -> list[Section]:
            sections = []
            for track in recording.tracks(point, window):
                shown, sender = ReportFigures(track), reviser and reviser(track)
                days = shown.days.figures if report else PeriodFigures(track)
                outcome = replay_track(track, [shown if report else days, *([sender] if sender else [])], tick)
                if sender:
                    sender.finish()
                recording.conclude()
                assumed[track.name] = recording.assumed
                contract = (outcome.contract or Contract()).replace(**agreed)
                own = shown.days.slices(), list(days.by_start().values()), contract
                sections.append(Section(outcome, shown, *own, recording.warnings[:]))
            return sections

        sections = shared.patiently(recording, work)
        shared.require_samples(recording, [section.outcome for section in sections])
        recording.assumed = list(dict.fromkeys(line for lines in assumed.values() for line in lines))
        if report:
            write_report(report, recording, sections, language)

    results = {section.outcome.track.name: _result(section, assumed) for section in sections}
    if as_json:
        print_json({"points": results} if len(results) > 1 else next(iter(results.values())))
    else:
        shared.say_assumed(recording)
        for section, (name, result) in zip(sections, results.items(), strict=True):
            _show(name, result, signature_in_words(section.signature), recording.timezone, site is not None)
        if report:
            say(f"Wrote {report}")
        if revision:
            say(f"Sent to InfluxDB as revision {revision}")
    if site is None and any(result.get("agrees") is False for result in results.values()):
        raise Failure(
            "the replay differs from the stored totals; the recording is damaged, or a release has corrected a result"
        )


def _reviser(site: "Site | None", revision: str, recording: "Recording") -> "Callable[[Track], Revision]":
    from ..analysis.revision import Revision
    from ..daemon.errors import InputError
    from ..daemon.influx import Influx
    from ..daemon.site import checked_name

    if not (site and site.influx):
        raise InputError("--revision needs a site file with an [influx] table; give it with -c")
    try:
        checked_name(revision)
    except ValueError as error:
        raise InputError(f"--revision: {error}") from None
    recording.rehearse()  # what has been sent cannot be begun again
    influx = Influx(site.influx)
    return lambda track: Revision(influx, track, site.general.name, revision, tell)


def _result(section: "Section", assumed: dict[str, list[str]]) -> dict[str, Any]:
    outcome = section.outcome
    result = {**section.as_dict(), "warnings": section.warnings + outcome.warnings()}
    result["assumed"] = assumed[outcome.track.name] + result["assumed"]
    if stored := outcome.track.stored:
        result |= {"stored": stored.as_dict(), "agrees": outcome.agrees}
    return result


def _show(name: str, result: dict[str, Any], signature: Sequence[str], zone: str, has_new_settings: bool) -> None:
    from ..models.rounding import energy

    say(
        f"{name}: {local(result['start'], zone)} to {local(result['end'], zone)}"
        if result["start"]
        else f"{name}: no samples"
    )
    rows = table("", "")
    for label, text in totals_rows(result):
        rows.add_row(f"  {label}", text)
    if (stored := result.get("stored")) and (has_new_settings or not result["agrees"]):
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
    shared.say_warnings(result["warnings"], zone)

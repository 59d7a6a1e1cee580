"""`heatclamp verify`: check an inline heat meter against the heat that was measured beside it."""

from collections.abc import Sequence
from contextlib import closing
from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal

import typer

from ..analysis import reports
from ..analysis.recordings import Recording, ReplayOutcome
from ..analysis.reports import MeterCheckResult, MeterDisplay, format_measured_energy, verdict_sentences
from ..analysis.verification import MeterCheckRequest, billing_meter, check_meter, parse_readings
from ..common.errors import InputError
from ..common.files import check_document_path
from ..config import Window, parse_window, to_epoch_ms
from . import recordings
from .common import (
    JsonOption,
    PointOption,
    default_site_path,
    echo,
    localize_times,
    make_console,
    make_table,
    optional_site_option,
    print_json,
)
from .log_flags import LogFlags, log_option, with_log_flags
from .parsers import number_option


@with_log_flags
def verify(
    sources: recordings.OptionalSourcesArgument = None,
    config: Annotated[
        Path | None, optional_site_option("Default: none with a SOURCE, and else the usual site file.")
    ] = None,
    point: PointOption = None,
    reference: Annotated[str | None, log_option("--reference", "COL", "The log's column with the register.")] = None,
    reading: Annotated[
        list[str] | None, typer.Option(metavar="TIME=VALUE", help="A reading of the register; give two or more.")
    ] = None,
    reference_unit: Annotated[str | None, typer.Option(metavar="UNIT", help="kWh, MWh, GJ, Wh, MJ or Gcal.")] = None,
    reference_volume: Annotated[
        str | None, log_option("--reference-volume", "COL", "The log's volume register.")
    ] = None,
    reference_volume_unit: Annotated[str | None, log_option("--reference-volume-unit", "UNIT", "m3 or l.")] = None,
    resolution: Annotated[
        float | None, number_option("--resolution", "KWH", "The register's step. Default: from its digits.", 0, 1e9)
    ] = None,
    qp: Annotated[
        float | None,
        number_option(
            "--qp", "M3H", "The meter's permanent flow. Default: billing_meter's, or the highest flow seen.", 0.001, 1e6
        ),
    ] = None,
    accuracy_class: Annotated[
        int | None,
        typer.Option(
            "--class", min=1, max=3, metavar="1|2|3", help="The meter's class. Default: billing_meter's, or 2."
        ),
    ] = None,
    is_in_service: Annotated[
        bool | None,
        typer.Option(
            "--in-service/--new", help="Double the limits, as for a meter in use. Default: billing_meter's, or new."
        ),
    ] = None,
    kind: Annotated[
        Literal["heat", "cooling"] | None,
        typer.Option(
            "--counts", case_sensitive=False, help="What the register counts. Default: whichever there is more of."
        ),
    ] = None,
    min_delta_t: Annotated[
        float | None,
        number_option("--min-delta-t", "K", "The meter's smallest Δt. Default: billing_meter's, or 3.", 0.1, 100),
    ] = None,
    is_other_meter: Annotated[
        bool, typer.Option("--other-meter", help="It is not the meter that the point was calibrated against.")
    ] = False,
    period: recordings.PeriodOption = None,
    start: recordings.FromOption = None,
    end: recordings.ToOption = None,
    report: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", "--report", metavar="FILE", help="Also write a protocol to sign, as HTML or PDF."
        ),
    ] = None,
    customer: Annotated[
        Path | None,
        typer.Option(
            "--customer", "--details", metavar="FILE", help="TOML with name, meter and so on. Default: [customer]."
        ),
    ] = None,
    sites: recordings.SitesOption = None,
    language: recordings.LanguageOption = "en",
    as_json: JsonOption = False,
    *,
    flags: LogFlags,
) -> None:
    """Check an inline heat meter against our heat, by the limits of EN 1434.

    Its register comes from `heatclamp reading`, from the point's reference channel, from --reading, or from a log.
    Its plate comes from the flags, or else from the point's billing_meter. Our own recordings count as they were
    recorded. Without -c, the temperatures of another logger count as the water's own, and the ±
    is that of the best case.

    Example: heatclamp verify dairy.zip -o protocol.html
    """
    flags.add(reference=reference, reference_unit=reference_unit)
    flags.add(reference_volume=reference_volume, reference_volume_unit=reference_volume_unit)
    if not (config or sources):
        config = default_site_path()
    site = recordings.load_optional_site(config)
    if reading and any((reference, reference_volume, period, start, end)):
        raise InputError("--reading sets the register and the period; leave out --reference, --period, --from and --to")
    if report:
        check_document_path(report, site and site.path)
    paths = sources or ([site.state_dir] if site else [])
    with closing(flags.open(paths, site, point, report, as_recorded=True)) as recording:
        document = report and recordings.prepare_document(report, recording, language, customer)
        plate = {"qp_m3h": qp, "accuracy_class": accuracy_class, "in_service": is_in_service}
        request = MeterCheckRequest(
            point,
            parse_window(period, start, end, recording.timezone),
            sites,
            plate | {"min_delta_t_k": min_delta_t},
            reference_unit=reference_unit,
            resolution_kwh=resolution,
            kind=kind,
            is_other_meter=is_other_meter,
        )
        if reading:
            unit = reference_unit or billing_meter(recording, site, request).display_unit
            request = request._replace(typed_readings=parse_readings(reading, unit, recording.timezone))
        with recordings.reading_progress(recording) as show_progress:
            done = check_meter(recording, request, site, lambda: flags.open(paths, site, point), show_progress)
        check, outcome, _, display, basis, window = done
        report = document and recordings.announce_document(done.write_protocol(document))
        remarks = [*map(str, basis.changes), *reports.clock_notes(recording, [outcome.track])]
    compared = Window(*(to_epoch_ms(datetime.fromisoformat(time)) for time in (check.start, check.end)))
    scope = recordings.ResultScope(window.closed_by(compared), recording.timezone, basis)
    _print_result(recording, outcome, check, display, scope, remarks, as_json)
    if report and not as_json:
        echo(f"Wrote {report}")


def _print_result(
    recording: Recording,
    outcome: ReplayOutcome,
    check: MeterCheckResult,
    display: MeterDisplay,
    scope: recordings.ResultScope,
    remarks: Sequence[str],
    as_json: bool,
) -> None:
    warnings = [*check.warnings, *remarks, *recording.warnings, *outcome.warnings(with_missing=False)]
    assumed = outcome.assumptions_as_dict()
    verdict = " ".join(verdict_sentences(check, with_other_limit=True))
    if as_json:
        print_json(
            vars(check)
            | {"summary": verdict}
            | scope.as_dict()
            | {"warnings": warnings, **assumed, "assumed": recording.assumptions + assumed["assumed"]}
        )
        return
    recordings.print_assumptions(recording)
    _print_table(check, display, recording.timezone)
    echo(verdict)
    echo("This is a plausibility check, not a legal verification.")
    for line in assumed["assumed"]:
        echo(f"Without the estimate for its gaps, {line}." if check.estimated_kwh else f"{line}.")
    recordings.print_scope(scope, [warning for warning in warnings if warning not in verdict])


def _print_table(check: MeterCheckResult, display: MeterDisplay, zone: str) -> None:
    echo(localize_times(f"{check.start} to {check.end}", zone))
    rows = make_table("", "")
    gain, step = (display.format(kwh, check.resolution_kwh) for kwh in (check.reference_kwh, check.resolution_kwh))
    rows.add_row("  Inline meter", f"{gain}, in steps of {step}")
    measured = format_measured_energy(check.heat_kwh, check.heat_u95_kwh, display)
    rows.add_row("  Measured cooling" if check.kind == "cooling" else "  Measured", measured)
    rows.add_row("  Its error", f"{check.error_percent:+z.2f} % ± {check.error_u95_percent:.2f} %")
    for label, deviation in (("flow", check.flow), ("Δt", check.delta_t)):
        if deviation:
            error = f"{deviation['error_percent']:+z.2f} % ± {deviation['error_u95_percent']:.2f} %"
            rows.add_row(
                f"    of {label}",
                f"{error}, of ±{deviation['limit_percent']:.2f} % permissible: {deviation['verdict']}",
            )
    if other := check.recomputed:
        measured = format_measured_energy(other["heat_kwh"], other["heat_u95_kwh"], display)
        error = f"{other['error_percent']:+z.2f} % ± {other['error_u95_percent']:.2f} %"
        rows.add_row("  Recomputed", f"{measured}, and an error of {error}, with {other['file']}")
    rows.add_row("  En", f"{check.en:+z.2f}")
    rows.add_row(
        "  Permissible", f"±{check.limit_percent:.2f} % by EN 1434, class {check.accuracy_class}, at the load seen"
    )
    rows.add_row("  Verdict", "none" if check.undecided_by == "settings" else check.verdict)
    make_console().print(rows)

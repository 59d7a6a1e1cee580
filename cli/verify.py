"""`heatclamp verify`: check an inline heat meter against the heat that was measured beside it."""

import re
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Annotated, Literal

import typer

from ..analysis import reports
from ..analysis.recordings import CustomerTerms, Recording, ReplayOutcome, Window
from ..analysis.reports import (
    MeterCheckObservers,
    MeterCheckResult,
    MeterDisplay,
    MeterRegisters,
    RegisterSeries,
    format_measured_energy,
    verdict_sentences,
)
from ..common.errors import InputError
from ..common.files import check_document_path
from ..config import Site
from ..devices.units import UNITS, unit_name
from ..storage.archives import is_archive
from . import recordings
from .common import (
    JsonOption,
    OptionalSiteOption,
    PointOption,
    default_site_path,
    echo,
    localize_times,
    make_console,
    make_table,
    print_json,
)
from .log_flags import LogFlags, with_log_flags
from .parsers import number_option


@with_log_flags
def verify(
    sources: recordings.OptionalSourcesArgument = None,
    config: OptionalSiteOption = None,
    point: PointOption = None,
    reference: Annotated[str | None, typer.Option(metavar="COL", help="The log's column with the register.")] = None,
    reading: Annotated[
        list[str] | None, typer.Option(metavar="TIME=VALUE", help="A reading of the register; give two or more.")
    ] = None,
    reference_unit: Annotated[str | None, typer.Option(metavar="UNIT", help="kWh, MWh, GJ, Wh, MJ or Gcal.")] = None,
    reference_volume: Annotated[str | None, typer.Option(metavar="COL", help="The log's volume register.")] = None,
    reference_volume_unit: Annotated[str | None, typer.Option(metavar="UNIT", help="m3 or l.")] = None,
    resolution: Annotated[
        float | None, number_option("--resolution", "KWH", "The register's step. Default: from its digits.", 0, 1e9)
    ] = None,
    qp: Annotated[float | None, number_option("--qp", "M3H", "The meter's permanent flow q_p.", 0.001, 1e6)] = None,
    accuracy_class: Annotated[
        int, typer.Option("--class", min=1, max=3, metavar="1|2|3", help="The meter's class.")
    ] = 2,
    is_in_service: Annotated[
        bool, typer.Option("--in-service", help="Double the limits, as for a meter in use.")
    ] = False,
    kind: Annotated[
        Literal["heat", "cooling"] | None,
        typer.Option(
            "--counts", case_sensitive=False, help="What the register counts. Default: whichever there is more of."
        ),
    ] = None,
    min_delta_t: Annotated[float, number_option("--min-delta-t", "K", "The meter's smallest Δt.", 0.1, 100)] = 3,
    is_other_meter: Annotated[
        bool, typer.Option("--other-meter", help="It is not the meter that the point was calibrated against.")
    ] = False,
    start: recordings.FromOption = None,
    end: recordings.ToOption = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write a protocol to sign, as HTML or PDF.")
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

    Its register comes from a column of the log, from readings typed in, or from the point's reference channel.

    Example: heatclamp verify -c site.toml --reading '2026-01-15 08:00=1203.41' --reading '2026-01-22 08:00=1251.07'
    --reference-unit MWh --qp 15
    """
    flags.add(reference=reference, reference_unit=reference_unit)
    flags.add(reference_volume=reference_volume, reference_volume_unit=reference_volume_unit)
    if not (config or sources):
        config = default_site_path()
    site = recordings.load_optional_site(config)
    if reading and any((reference, reference_volume, start, end)):
        raise InputError("--reading sets the register and the period; leave out --reference, --from and --to")
    if report:
        check_document_path(report, site and site.path)
    paths = sources or ([site.state_dir] if site else [])
    with closing(flags.open(paths, site if sources else None, point, report)) as recording:
        if site and not sources:
            recording.customer_terms.insert(0, CustomerTerms.from_site(site))
        document = report and recordings.prepare_document(report, recording, language, customer)
        typed_readings, display = (
            _parse_readings(reading, reference_unit, recording.timezone) if reading else (None, None)
        )
        typed_times_ms = [time_ms for time_ms, _ in typed_readings[0]] if typed_readings else []
        if typed_readings:
            window = Window(typed_times_ms[0], typed_times_ms[-1])
        else:
            window = recordings.parse_window(start, end, recording.timezone)
        if typed_readings and not sites:  # the readings say which time is meant, whatever the site was called then
            remarks = recording.multi_site_warnings(window)
        else:
            remarks = recording.select_site(window, sites)
        recording.warnings += remarks  # so that the protocol has them too

        def replay_point(on_progress: Callable[[], None]) -> tuple[ReplayOutcome, MeterRegisters, MeterCheckObservers]:
            track = next(recording.tracks(recording.require_single_point(point), window))
            observed = reports.MeterCheckObservers(track, min_delta_t, kind)
            return *reports.replay_with_registers(
                recording, track, observed.observers, on_progress, typed_readings
            ), observed

        outcome, registers, observed = recordings.run_with_progress(recording, replay_point)
        recordings.require_samples(recording, [outcome])
        _refuse_other_sites_settings(recording, outcome, site)
        reports.require_independent(outcome, None if typed_readings else registers.name, is_other_meter)
        if typed_readings and 2 <= len(registers.boundary_readings) < len(typed_times_ms):
            recording.warnings.append("readings that lie outside the recording are left out")
        registers = registers.for_kind(observed.load.kind)
        if resolution is not None:
            registers = registers._replace(step_kwh=resolution)
        display = display or reports.meter_display(recording, outcome.track.name, reference_unit)
        nameplate = reports.Nameplate(qp, accuracy_class, is_in_service, is_other_meter, display)
        check = reports.verify_meter(
            outcome, registers, observed, nameplate, reports.TYPED_TIME_TOLERANCE_S if typed_readings else 0
        )
        report = document and recordings.announce_document(
            reports.write_protocol(document, outcome, registers, check, display)
        )
        remarks = reports.clock_notes(recording, [outcome.track])
    _print_result(recording, outcome, check, display, remarks, as_json)
    if report and not as_json:
        echo(f"Wrote {report}")


def _refuse_other_sites_settings(recording: Recording, outcome: ReplayOutcome, site: Site | None) -> None:
    """Raise InputError if an archive is checked with the file of another site, likely the box's next customer."""
    if site and site.general.name != outcome.track.site and is_archive(recording.path):
        cause = f"it was recorded at {outcome.track.site}, and {site.path} has the settings of {site.general.name}"
        raise InputError(f"{recording.path}: {cause}; leave out -c")


def _print_result(
    recording: Recording,
    outcome: ReplayOutcome,
    check: MeterCheckResult,
    display: MeterDisplay,
    remarks: Sequence[str],
    as_json: bool,
) -> None:
    warnings = [*check.warnings, *remarks, *recording.warnings, *outcome.warnings(with_missing=False)]
    assumed = outcome.assumptions_as_dict()
    if as_json:
        print_json(
            vars(check) | {"warnings": warnings, **assumed, "assumed": recording.assumptions + assumed["assumed"]}
        )
        return
    recordings.print_assumptions(recording)
    _print_table(check, display, recording.timezone)
    verdict = " ".join(verdict_sentences(check))
    echo(verdict)
    echo("This is a plausibility check, not a legal verification.")
    for line in assumed["assumed"]:
        echo(f"{line}.")
    recordings.print_warnings([warning for warning in warnings if warning not in verdict], recording.timezone)


def _parse_readings(readings: list[str], unit: str | None, zone: str) -> tuple[RegisterSeries, MeterDisplay]:
    """Parse --reading into times and kWh in order, with the step and the display that the digits suggest."""
    name = unit_name(unit or "")
    if not name or UNITS[name].quantity != "energy":
        raise InputError("--reading needs the register's unit; give --reference-unit kWh, MWh or GJ")
    kwh_by_time: dict[int, float] = {}
    places = 0
    for reading in readings:
        # A comma before exactly three digits is refused, since it could also separate thousands.
        match = re.fullmatch(r"(.+)=\s*([0-9]{1,15})(?:(?:\.|,(?![0-9]{3}\s*$))([0-9]{1,9}))?\s*", reading)
        if not match:
            raise InputError(f"--reading: cannot read {reading}; write it as '2026-01-15 08:00=1203.41'")
        time_text, whole, fraction = match.groups()
        has_time_of_day = re.search(r"(?i)\S[ T]+\d|^\s*(now|jetzt)\s*$", time_text)
        if not has_time_of_day:
            value_text = reading.rpartition("=")[2]
            remedy = f"add the time at which it was read, as in '{time_text.strip()} 08:00={value_text}'"
            raise InputError(f"--reading: {time_text} has no time of day, and a day's heat hangs on that; {remedy}")
        time_ms = recordings.parse_time_ms("--reading", time_text, zone)
        kwh_by_time[time_ms] = float(f"{whole}.{fraction or 0}") * UNITS[name].scale
        places = max(places, len(fraction or ""))
    if len(kwh_by_time) < 2:
        raise InputError("--reading: give two, at different times")
    return (sorted(kwh_by_time.items()), UNITS[name].scale / 10**places), MeterDisplay(name, places)


def _print_table(check: MeterCheckResult, display: MeterDisplay, zone: str) -> None:
    echo(localize_times(f"{check.start} to {check.end}", zone))
    rows = make_table("", "")
    gain, step = (display.format(kwh, check.resolution_kwh) for kwh in (check.reference_kwh, check.resolution_kwh))
    rows.add_row("  Inline meter", f"{gain}, in steps of {step}")
    rows.add_row(
        "  Measured cooling" if check.kind == "cooling" else "  Measured", format_measured_energy(check, display)
    )
    rows.add_row("  Its error", f"{check.error_percent:+.2f} % ± {check.error_u95_percent:.2f} %")
    for label, deviation in (("flow", check.flow), ("Δt", check.delta_t)):
        if deviation:
            error = f"{deviation['error_percent']:+.2f} % ± {deviation['error_u95_percent']:.2f} %"
            rows.add_row(f"    of {label}", f"{error}, of ±{deviation['limit_percent']:.2f} % permissible")
    rows.add_row("  En", f"{check.en:+.2f}")
    rows.add_row(
        "  Permissible", f"±{check.limit_percent:.2f} % by EN 1434, class {check.accuracy_class}, at the load seen"
    )
    rows.add_row("  Verdict", check.verdict)
    make_console().print(rows)

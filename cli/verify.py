"""`heatclamp verify`: check an inline heat meter against the heat that was measured beside it."""

from collections.abc import Callable, Sequence
from contextlib import closing
from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import typer

from ..analysis import reports
from ..analysis.recordings import Recording, ReplayOutcome, StoreRecording
from ..analysis.reports import (
    MeterCheckObservers,
    MeterCheckResult,
    MeterDisplay,
    MeterRegisters,
    TypedReadings,
    format_measured_energy,
    verdict_sentences,
)
from ..common.errors import InputError
from ..common.files import check_document_path
from ..config import Site, Window, parse_window, to_epoch_ms
from ..storage.archives import is_archive
from ..storage.ledger import SettingsBasis, SettingsChange, find_settings_change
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
from .log_flags import LogFlags, log_option, with_log_flags
from .parsers import number_option
from .verify_inputs import PointChoice, billing_meter, parse_readings, recorded_readings


@with_log_flags
def verify(
    sources: recordings.OptionalSourcesArgument = None,
    config: OptionalSiteOption = None,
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
    qp: Annotated[float | None, number_option("--qp", "M3H", "The meter's permanent flow q_p.", 0.001, 1e6)] = None,
    accuracy_class: Annotated[
        int | None, typer.Option("--class", min=1, max=3, metavar="1|2|3", help="The meter's class. Default: 2.")
    ] = None,
    is_in_service: Annotated[
        bool | None, typer.Option("--in-service/--new", help="Double the limits, as for a meter in use, or not.")
    ] = None,
    kind: Annotated[
        Literal["heat", "cooling"] | None,
        typer.Option(
            "--counts", case_sensitive=False, help="What the register counts. Default: whichever there is more of."
        ),
    ] = None,
    min_delta_t: Annotated[
        float | None, number_option("--min-delta-t", "K", "The meter's smallest Δt. Default: 3.", 0.1, 100)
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
    Its plate comes from the flags, or else from the point's billing_meter.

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
        window = parse_window(period, start, end, recording.timezone)
        choice = PointChoice(point, window, sites)
        if reading:
            unit = reference_unit or billing_meter(recording, site, choice, {}).display_unit
            typed = parse_readings(reading, unit, recording.timezone)
        else:
            typed = recorded_readings(recording, choice)
        window = typed.window if typed else window
        plate_flags = {"qp_m3h": qp, "accuracy_class": accuracy_class, "in_service": is_in_service}
        plate = billing_meter(
            recording, site, choice._replace(window=window), plate_flags | {"min_delta_t_k": min_delta_t}
        )
        nameplate = reports.Nameplate(plate.qp_m3h, plate.accuracy_class, plate.in_service, is_other_meter)
        request = _Request(
            point, window, sites, typed, reference_unit, resolution, plate.min_delta_t_k, kind, nameplate
        )
        replayed = _replay(recording, request)
        _refuse_other_sites_settings(recording, replayed.outcome, site)
        changes = _settings_changes(recording, replayed.outcome, site, window)
        basis = recording.basis._replace(changes=changes)
        if site and changes:
            with closing(flags.open(paths, site, point)) as with_new_settings:
                replayed, check, basis = _judge_both(replayed, with_new_settings, request, basis, recording.warnings)
        else:
            check = _judge(replayed, request)
        outcome, registers, _, display = replayed
        report = document and recordings.announce_document(
            reports.write_protocol(document, outcome, registers, check, display, basis)
        )
        remarks = [*map(str, basis.changes), *reports.clock_notes(recording, [outcome.track])]
    compared = Window(*(to_epoch_ms(datetime.fromisoformat(time)) for time in (check.start, check.end)))
    scope = recordings.ResultScope(window.closed_by(compared), recording.timezone, basis)
    _print_result(recording, outcome, check, display, scope, remarks, as_json)
    if report and not as_json:
        echo(f"Wrote {report}")


class _Request(NamedTuple):
    """What the flags ask for."""

    point: str | None
    window: Window
    sites: list[str] | None
    typed_readings: TypedReadings | None
    reference_unit: str | None
    resolution_kwh: float | None
    min_delta_t_k: float
    kind: Literal["heat", "cooling"] | None
    nameplate: reports.Nameplate


class _Replayed(NamedTuple):
    """A replay beside the meter's registers."""

    outcome: ReplayOutcome
    registers: MeterRegisters
    observers: MeterCheckObservers
    display: MeterDisplay


def _replay(recording: Recording, request: _Request) -> _Replayed:
    """Replay the point in the requested time, and pair the meter's readings with our totals."""
    typed_readings, window = request.typed_readings, request.window
    if typed_readings and not request.sites:  # the readings say which time is meant, whatever the site was called then
        recording.warnings += recording.multi_site_warnings(window)
    else:
        recording.warnings += recording.select_site(window, request.sites)

    def replay_point(on_progress: Callable[[], None]) -> tuple[ReplayOutcome, MeterRegisters, MeterCheckObservers]:
        track = next(recording.tracks(recording.require_single_point(request.point), window))
        observers = reports.MeterCheckObservers(track, request.min_delta_t_k, request.kind)
        outcome, registers = reports.replay_with_registers(
            recording, track, observers.observers, on_progress, typed_readings
        )
        return outcome, registers, observers

    outcome, registers, observers = recordings.run_with_progress(recording, replay_point)
    recordings.require_samples(recording, [outcome])
    if not recording.basis.is_recomputed and outcome.matches_stored is False:
        recording.warnings.append("the raw data does not give the stored totals")
    if typed_readings and 2 <= len(registers.boundary_readings) < len(typed_readings.energy[0]):
        recording.warnings.append("readings that lie outside the recording are left out")
    kind = observers.load.kind
    registers = reports.unwrap_registers(registers.for_kind(kind), kind)
    if request.resolution_kwh is not None:
        registers = registers._replace(step_kwh=request.resolution_kwh)
    if typed_readings:
        return _Replayed(outcome, registers, observers, typed_readings.display)
    display = reports.meter_display(recording, outcome.track.name, request.reference_unit)
    return _Replayed(outcome, registers, observers, display)


def _judge(replayed: _Replayed, request: _Request) -> MeterCheckResult:
    outcome, registers, observers, display = replayed
    is_typed = request.typed_readings is not None
    reports.require_independent(outcome, None if is_typed else registers.name, request.nameplate.is_other_meter)
    nameplate = request.nameplate._replace(display=display)
    return reports.verify_meter(
        outcome, registers, observers, nameplate, reports.TYPED_TIME_TOLERANCE_S if is_typed else 0
    )


def _judge_both(
    recorded: _Replayed, with_new_settings: Recording, request: _Request, basis: SettingsBasis, warnings: list[str]
) -> tuple[_Replayed, MeterCheckResult, SettingsBasis]:
    """Judge the meter as recorded and with the site file's settings. Return the result with its replay and basis.

    If only one of the two can judge this meter, its result stands alone, and `warnings` says why.
    """
    site_file = str(with_new_settings.basis.site_file)
    try:
        recomputed = _replay(with_new_settings, request)
        recomputed_check = _judge(recomputed, request)
    except InputError as error:
        warnings.append(f"the settings of {site_file} cannot judge this meter: {error.cause}")
        return recorded, _judge(recorded, request), basis
    try:
        return recorded, reports.with_recomputed(_judge(recorded, request), recomputed_check, site_file), basis
    except reports.NotIndependentError:
        warnings.append("the recorded settings were calibrated in place against this meter, so they cannot judge it")
        return recomputed, recomputed_check, with_new_settings.basis


def _settings_changes(
    recording: Recording, outcome: ReplayOutcome, site: Site | None, window: Window
) -> list[SettingsChange]:
    """Return how the site file differs from the settings that a recording of our own was made with."""
    if site is None or recording.basis.is_recomputed:
        return []
    point = outcome.track.name
    if outcome.track.site != site.general.name:
        recording.warnings.append(f"{site.path} is of {site.general.name}, so its settings are not used here")
    if isinstance(recording, StoreRecording):
        return recording.ledger.settings_changes(recording.selection(point), window.clipped_to(outcome.track.window))
    return list(filter(None, [find_settings_change(outcome.setup_runs, site, point, recording.path)]))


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

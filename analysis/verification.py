"""A whole check of an inline meter: finding its plate and its readings, replaying beside them, and judging it."""

from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Literal, NamedTuple

from ..common.errors import InputError
from ..config import Site, Window, parse_time_ms
from ..config.billing_meter import BillingMeter, energy_unit
from ..config.periods import has_time_of_day
from ..storage.accounting import ShownValue, display_readings
from ..storage.archives import is_archive
from ..storage.ledger import PointSelection, SettingsBasis, SettingsChange, find_settings_change
from ..ui import phrase
from . import reports
from .recordings import Recording, ReplayOutcome, StoreRecording
from .reports import MeterCheckObservers, MeterCheckResult, MeterDisplay, MeterRegisters, TypedReadings
from .sources import require_samples


class MeterCheckRequest(NamedTuple):
    """Which meter to check in which period, and what is known of it beyond the recording."""

    point: str | None = None
    window: Window = Window()
    sites: list[str] | None = None
    plate: Mapping[str, object] | None = None  # keys of `BillingMeter`; one that is None does not count
    typed_readings: TypedReadings | None = None  # in place of those on record
    reference_unit: str | None = None
    resolution_kwh: float | None = None
    kind: Literal["heat", "cooling"] | None = None
    is_other_meter: bool = False


class MeterCheck(NamedTuple):
    """The result of a check, with all that its protocol shows."""

    result: MeterCheckResult
    outcome: ReplayOutcome
    registers: MeterRegisters
    display: MeterDisplay
    basis: SettingsBasis
    window: Window

    def write_protocol(self, context: reports.DocumentContext) -> reports.WrittenDocument:
        """Write the protocol of this check."""
        return reports.write_protocol(context, self.outcome, self.registers, self.result, self.display, self.basis)


def check_meter(
    recording: Recording,
    request: MeterCheckRequest,
    site: Site | None,
    open_with_new_settings: Callable[[], Recording],
    show_progress: Callable[[float], None] = lambda _: None,
) -> MeterCheck:
    """Check a meter against a recording as it was recorded. Raise InputError if the two cannot be compared.

    If the site file differs from the recorded settings, the source is opened again with the file's, and both count.
    """
    typed = request.typed_readings or _recorded_readings(recording, request)
    if typed and not request.typed_readings and request.reference_unit:
        raise InputError("--reference-unit: the recorded readings have their own unit", "leave it out")
    window = typed.window if typed else request.window
    plate = billing_meter(recording, site, request._replace(window=window))
    comparison = _Comparison(
        request.point,
        window,
        request.sites,
        typed,
        request.reference_unit,
        request.resolution_kwh,
        plate.min_delta_t_k,
        request.kind,
        reports.Nameplate(plate.qp_m3h, plate.accuracy_class, plate.in_service, request.is_other_meter),
        show_progress,
    )
    replayed = _replay(recording, comparison)
    _refuse_other_sites_settings(recording, replayed.outcome, site)
    basis = recording.basis._replace(changes=_settings_changes(recording, replayed.outcome, site, window))
    if basis.changes:
        with closing(open_with_new_settings()) as recomputed:
            replayed, result, basis = _judge_both(replayed, recomputed, comparison, basis, recording.warnings)
    else:
        result = _judge(replayed, comparison)
    return MeterCheck(result, replayed.outcome, replayed.registers, replayed.display, basis, window)


def billing_meter(recording: Recording, site: Site | None, request: MeterCheckRequest) -> BillingMeter:
    """Return the meter's plate: from the request, else from the site file if it is of that site, else as recorded."""
    setup, (point, window, sites, *_) = None, request
    if isinstance(recording, StoreRecording):
        names = recording.ledger.stored_points()
        if point in names or len(names) == 1:
            selected = PointSelection(point if point in names else names[0], tuple(sites) if sites else None)
            setup = recording.ledger.last_setup(selected, window)
        if setup and site and setup.site == site.general.name:
            setup = site.points.get(setup.name, setup)
    elif site and (point in site.points or len(site.points) == 1):
        setup = site.points.get(point or "") or site.point(None)
    stated = (setup and setup.settings.billing_meter) or BillingMeter()
    return stated.model_copy(update={key: value for key, value in (request.plate or {}).items() if value is not None})


def _recorded_readings(recording: Recording, request: MeterCheckRequest) -> TypedReadings | None:
    """Return the readings of `heatclamp reading` in a period, or None if there are none or the meter is logged."""
    if not (isinstance(recording, StoreRecording) and len(recording.ledger.stores) == 1):
        return None
    point, window, sites, *_ = request
    name, *others = recording.selected_points(point)
    if others or len(recording.store.references.raw_readings(name, *window)) > 1:
        return None
    readings = [
        reading
        for site in sites or recording.sites_within(window, name)[-1:]
        for reading in display_readings(recording.store, name, site)
        if not reading.withdrawn_ms and window.start_ms <= reading.time_ms <= window.end_ms
    ]
    if recording.offset_ms and any(reading.has_typed_time for reading in readings):
        recording.warnings.append("readings whose time was typed are taken at that time, and are not shifted")
    shown = {reading.time_ms: (reading.energy, reading.volume) for reading in readings}
    if len(shown) == 1:
        raise InputError(phrase("only one reading"), "add another with `heatclamp reading`")
    return TypedReadings.of(shown) if shown else None


class _Comparison(NamedTuple):
    """A request, completed from the recording and the site file."""

    point: str | None
    window: Window
    sites: list[str] | None
    typed_readings: TypedReadings | None
    reference_unit: str | None
    resolution_kwh: float | None
    min_delta_t_k: float
    kind: Literal["heat", "cooling"] | None
    nameplate: reports.Nameplate
    show_progress: Callable[[float], None]


class _Replayed(NamedTuple):
    """A replay beside the meter's registers."""

    outcome: ReplayOutcome
    registers: MeterRegisters
    observers: MeterCheckObservers
    display: MeterDisplay


def _replay(recording: Recording, request: _Comparison) -> _Replayed:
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

    outcome, registers, observers = recording.run(replay_point, request.show_progress)
    require_samples(recording, [outcome])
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


def _judge(replayed: _Replayed, request: _Comparison) -> MeterCheckResult:
    outcome, registers, observers, display = replayed
    is_typed = request.typed_readings is not None
    reports.require_independent(outcome, None if is_typed else registers.name, request.nameplate.is_other_meter)
    nameplate = request.nameplate._replace(display=display)
    return reports.verify_meter(
        outcome, registers, observers, nameplate, reports.TYPED_TIME_TOLERANCE_S if is_typed else 0
    )


def _judge_both(
    recorded: _Replayed, with_new_settings: Recording, request: _Comparison, basis: SettingsBasis, warnings: list[str]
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


def parse_readings(texts: list[str], unit: str | None, zone: str) -> TypedReadings:
    """Parse the values of --reading, each of which is TIME=VALUE."""
    try:
        unit = energy_unit(unit or "")
    except ValueError:
        raise InputError("--reading needs the register's unit; give --reference-unit kWh, MWh or GJ") from None
    shown: dict[int, tuple[ShownValue, ShownValue | None]] = {}
    for text in texts:
        time_text, _, value_text = text.rpartition("=")
        try:
            energy = ShownValue.parse(value_text if time_text else "", unit)
        except ValueError:
            raise InputError(f"--reading: cannot read {text}; write it as '2026-01-15 08:00=1203.41'") from None
        if not has_time_of_day(time_text):
            remedy = f"add the time at which it was read, as in '{time_text.strip()} 08:00={value_text}'"
            raise InputError(f"--reading: {time_text} has no time of day, and a day's heat hangs on that; {remedy}")
        shown[parse_time_ms("--reading", time_text, zone)] = energy, None
    if len(shown) < 2:
        raise InputError("--reading: give two, at different times")
    return TypedReadings.of(shown)

"""`calibrate in-place`: fitting our heat and volume to an inline meter's registers.

The recording is cut into intervals between readings of the registers. A fit over them gives the flow's gain, the
offset of Δt and the two contact losses, which are then weighed against what the site file already states.
"""

import heapq
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import TypedDict

import numpy as np

from ...common.errors import InputError
from ...common.toml_files import toml_key
from ...config import HOUR_MS, Window, format_iso
from ...models import InPlace, Installation, Totals
from ...models.assessment.contact_calibration import THERMOMETERS, sensor_uncertainty, without_pair_zero
from ...models.assessment.load_case import Assessment
from ...models.assessment.premises import unstated_premises, with_cautious_values
from ...models.assessment.recalibration import sensor_curves
from ...models.instruments.bayesian_update import GaussianEstimate, LinearMeasurement, update_estimate
from ...models.instruments.in_place import (
    RegisterFit,
    RegisterIntervals,
    add_reference_error,
    fit_registers,
    reference_meter_u,
)
from ...models.rounding import format_duration
from ...models.uncertainty.pair_terms import CONTACT_KEY
from ..recordings import Recording, StoreRecording, Track
from ..reports import (
    LoadProfile,
    MeterRegisters,
    PairedReading,
    meter_display,
    replay_with_registers,
    rollover_remarks,
    unwrap_registers,
)
from .site_changes import format_toml_table, with_changed_installation
from .wall_temperatures import WallTemperatureObserver, WaterTemperatureSource, reference_meter_temperatures

_INTERVAL_MS = 6 * HOUR_MS
_MIN_INTERVALS, _MAX_INTERVALS = 4, 400
_MIN_SCATTER_SPAN_MS = 72 * HOUR_MS
_MIN_SCATTER_PERCENT = 0.2
_INSEPARABLE_CORRELATION = 0.99  # of gain and offset
_MAX_CHI_SQUARED = 16.3  # with four degrees of freedom, chance exceeds this 3 times in 1,000
_MAX_MISFIT = 3.0
# This corrects nothing, not even the contact. It makes the replay sum up the fit's sensitivities as terms of the
# budget: K for the offset, and K_s and −K_r for the two losses, the last two in hundredths.
_NEUTRAL_CALIBRATION = InPlace(
    flow_gain=1,
    delta_t_offset_k=0,
    gain_u_percent=0,
    offset_u_k=1,
    supply_loss_percent=0,
    return_loss_percent=0,
    supply_loss_u_percent=1,
    return_loss_u_percent=1,
)
# For each group of premises: how much more uncertain gain, offset and the two losses would be if it were wrong.
_PREMISES = {
    "the sensors' contact (surface.mounting)": [0, 0, 0.1, 0.1],
    "the sensors' tolerance": [0, 1, 0, 0],
    "the flow (flow_meter.accuracy_percent, straight_run_d and the pipe)": [0.1, 0, 0, 0],
}


@dataclass(frozen=True)
class ReferenceMeterSpec:
    """What is known of the inline meter that serves as the reference."""

    accuracy_class: int = 2
    qp_m3h: float | None = None
    is_old: bool = False
    u95: tuple[float, float] | None = None  # in percent and K, from its own calibration

    def standard_uncertainties(self, load: LoadProfile, delta_t_k: float, has_volume: bool) -> tuple[float, float]:
        """Return the standard uncertainties of the meter's gain, as a fraction, and of its Δt, in K.

        Without a calibration of its own, they follow from its class at this load, and are doubled for an old meter.
        """
        if self.u95:
            return self.u95[0] / 200, self.u95[1] / 2
        limit_percent = load.flow_limit_percent(self.qp_m3h or load.peak_m3h, self.accuracy_class)
        gain, offset_k = reference_meter_u(limit_percent, delta_t_k, has_volume)
        return (2 * gain, 2 * offset_k) if self.is_old else (gain, offset_k)


class FittedGainAndOffset(TypedDict):
    """The gain of the flow and the offset of Δt from the fit, with their standard uncertainties."""

    gain_percent: float
    gain_u_percent: float
    offset_k: float
    offset_u_k: float
    correlation: float


class InPlaceResult(TypedDict):
    """The result, as `calibrate in-place --json` prints it."""

    start: str
    end: str
    stretches: int
    heat_kwh: float
    reference_kwh: float
    has_volume: bool
    has_temperatures: bool
    is_separable: bool
    fitted: FittedGainAndOffset  # what would make us agree with the reference
    in_place: dict[str, object]  # what is applied
    delta_t_k: float  # the mean Δt, for which the two uncertainties below hold
    u95_before_percent: float
    u95_after_percent: float
    site_lines: str
    warnings: list[str]


def calibrate_against_meter(
    recording: Recording,
    point: str | None,
    window: Window,
    reference: ReferenceMeterSpec,
    uses_scatter: bool,
    on_progress: Callable[[], None],
) -> InPlaceResult:
    """Replay a window beside the inline meter's registers, and derive the point's `in_place` table.

    With `uses_scatter`, the scatter between the intervals goes into the table too.
    """
    track = next(recording.tracks(recording.require_single_point(point), window))
    track = with_changed_installation(track, _ready_for_fit)
    load, walls = LoadProfile(3, "heat"), WallTemperatureObserver()
    outcome, registers = replay_with_registers(recording, track, [load, walls], on_progress)
    recording.finish_track()
    registers = unwrap_registers(registers, "heat")
    pairs = _split_into_intervals(registers)
    register_intervals = _interval_arrays(
        pairs, [end.totals - start.totals for start, end in pairs], registers.volumes_m3
    )
    mean_load = outcome.mean_load()
    if outcome.totals.is_cooling:
        raise InputError("a calibration in place needs heat, and this is cooling; take the two zeros instead")
    if outcome.totals.cooling_kwh >= register_intervals.heat_kwh.sum() or mean_load is None:
        raise InputError("little or no heat was measured between the readings; choose another period")
    _require_similar_sums(register_intervals)
    has_volume = register_intervals.register_m3 is not None
    delta_t_k = float(register_intervals.heat_kwh.sum() / register_intervals.kwh_per_k.sum())
    span_ms = sum(end.time_ms - start.time_ms for start, end in pairs)
    if uses_scatter and (span_ms < _MIN_SCATTER_SPAN_MS or len(pairs) < 10):
        raise InputError(
            f"--use-scatter needs three days, and there are {format_duration(span_ms / 1000)}; leave it out"
        )

    register_fit = fit_registers(register_intervals, registers.step_kwh, registers.step_m3)
    uncalibrated = walls.installation.replace(in_place=None)
    before = Assessment(with_cautious_values(uncalibrated), *mean_load)
    # A contact that is not stated is taken as bare, which is nearer the truth than ±10 %.
    premises = [premise for premise in unstated_premises(uncalibrated) if premise.key != CONTACT_KEY]
    prior = Assessment(with_cautious_values(uncalibrated, premises), *mean_load).in_place_prior()
    measurements = [
        add_reference_error(register_fit.measurement, reference.standard_uncertainties(load, delta_t_k, has_volume))
    ]
    if temperatures := _temperature_measurement(recording, track, walls):
        measurements.append(temperatures)
    scatter_percent = round(max(100 * register_fit.scatter, _MIN_SCATTER_PERCENT), 2) if uses_scatter else None
    in_place = InPlace.of(_update_prior(prior, measurements), registers.name, scatter_percent)
    in_place = in_place.replace(sensor_curves=sensor_curves(uncalibrated))
    after = Assessment(uncalibrated.replace(in_place=in_place), *mean_load)
    table = in_place.model_dump(mode="json", exclude_none=True)
    gain_and_offset = register_fit.gain_and_offset
    return InPlaceResult(
        start=format_iso(pairs[0][0].time_ms),
        end=format_iso(pairs[-1][1].time_ms),
        stretches=len(pairs),
        heat_kwh=float(register_intervals.heat_kwh.sum()),
        reference_kwh=float(register_intervals.register_kwh.sum()),
        has_volume=has_volume,
        has_temperatures=temperatures is not None,
        is_separable=abs(gain_and_offset.correlation(0, 1)) < _INSEPARABLE_CORRELATION,
        fitted=FittedGainAndOffset(
            gain_percent=100 * float(gain_and_offset.x[0]),
            gain_u_percent=100 * float(gain_and_offset.u[0]),
            offset_k=float(gain_and_offset.x[1]),
            offset_u_k=float(gain_and_offset.u[1]),
            correlation=gain_and_offset.correlation(0, 1),
        ),
        in_place=table,
        delta_t_k=delta_t_k,
        u95_before_percent=before.percent(before.u95_kw) or 0.0,
        u95_after_percent=after.percent(after.u95_kw) or 0.0,
        site_lines=format_toml_table(f"points.{toml_key(track.name)}.in_place", table),
        warnings=[
            *_warnings(register_fit, has_volume, span_ms),
            *rollover_remarks(registers, meter_display(recording, track.name, None)),
            *recording.warnings,
        ],
    )


def _ready_for_fit(installation: Installation) -> Installation:
    """Return the installation with the neutral calibration in place.

    The zero of surface sensors is taken out, since it may hold the difference of their contacts, which is fitted.
    """
    if installation.has_surface_sensor and not installation.has_measured_contact:
        installation = without_pair_zero(installation)
    return installation.replace(in_place=_NEUTRAL_CALIBRATION)


def _temperature_measurement(
    recording: Recording, track: Track, walls: WallTemperatureObserver
) -> LinearMeasurement | None:
    """Return what the mean of the meter's two temperatures says about the contact losses, if they are logged.

    Their difference is not used, since it is in the meter's energy already.
    """
    installation = walls.installation
    if not (installation.supply_side.surface and installation.return_side.surface):
        return None
    waters = [reference_meter_temperatures(recording, track, index) or WaterTemperatureSource() for index in (0, 1)]
    if isinstance(recording, StoreRecording) and not all(water.readings for water in waters):
        return None  # a second channel of the samples may be on the surface too
    try:
        readings = [walls.contact_reading(index, water) for index, water in enumerate(waters)]
    except InputError:  # there are none, or none from a steady time
        return None
    sensors_k = [sensor_uncertainty(installation, index, reading.room_c)[0] for index, reading in enumerate(readings)]
    u_k = math.hypot(
        THERMOMETERS["meter"].common_k, *(u_k / 2 for u_k in sensors_k), *(reading.scatter_k for reading in readings)
    )
    design = np.array([[0, 0, *((reading.t_c - reading.room_c) / 2 for reading in readings)]])
    return LinearMeasurement(
        design, np.array([sum(reading.water_c - reading.t_c for reading in readings) / 2]), np.array([[u_k**2]])
    )


def _update_prior(prior: GaussianEstimate, measurements: list[LinearMeasurement]) -> GaussianEstimate:
    """Update the prior with the measurements.

    If they contradict what the site file states, raise InputError, naming the premises that could explain it.
    """

    def update(estimate: GaussianEstimate) -> tuple[GaussianEstimate, float]:
        chi_squared = 0.0
        for measurement in measurements:
            estimate, added = update_estimate(estimate, measurement)
            chi_squared += added
        return estimate, chi_squared

    posterior, chi_squared = update(prior)
    gain, offset_k = posterior.x[:2]
    is_plausible = abs(gain) < 0.4 and abs(offset_k) < 5
    if chi_squared <= _MAX_CHI_SQUARED and is_plausible:
        return posterior
    doubted = []
    for premise, wider in _PREMISES.items():
        extra_covariance = np.diag(np.where(prior.u > 0, wider, 0)) ** 2
        _, widened_chi_squared = update(prior._replace(covariance=prior.covariance + extra_covariance))
        if widened_chi_squared <= _MAX_CHI_SQUARED:
            doubted.append(premise)
    suspects = ", or ".join([*doubted, "the inline meter itself"])
    raise InputError(
        f"the two differ by more than their uncertainties allow, so there are no lines for the site file. In doubt is "
        f"{suspects}; correct that or state it more cautiously, and run `heatclamp check`"
    )


def _split_into_intervals(registers: MeterRegisters) -> list[tuple[PairedReading, PairedReading]]:
    """Return the first and last readings of intervals of about six hours.

    No interval holds a gap, or a step back of a register. If there are too many, the longest are kept.
    """
    volumes_m3 = registers.volumes_m3
    anchors = [anchor for anchor in registers.readings if not volumes_m3 or anchor.time_ms in volumes_m3]
    span_ms = anchors[-1].time_ms - anchors[0].time_ms if anchors else 0
    length_ms = max(min(_INTERVAL_MS, span_ms // _MIN_INTERVALS), span_ms // _MAX_INTERVALS)
    pairs: list[tuple[PairedReading, PairedReading]] = []
    for start, end in pairwise(anchors):
        energy_falls = end.register_kwh < start.register_kwh
        volume_falls = volumes_m3.get(end.time_ms, 0) < volumes_m3.get(start.time_ms, 0)
        has_gap = end.totals.missing_s > start.totals.missing_s
        if energy_falls or volume_falls or has_gap:
            continue
        adjoins_last = bool(pairs) and pairs[-1][1] is start
        if adjoins_last and start.time_ms - pairs[-1][0].time_ms < length_ms:
            pairs[-1] = pairs[-1][0], end
        else:
            pairs.append((start, end))
    if not pairs:
        raise InputError("no two readings of the register lie within the recording without a gap between; record more")
    lengths_ms = [end.time_ms - start.time_ms for start, end in pairs]
    longest = set(heapq.nlargest(2 * _MAX_INTERVALS, range(len(pairs)), key=lengths_ms.__getitem__))
    return [pair for index, pair in enumerate(pairs) if index in longest]


def _interval_arrays(
    pairs: list[tuple[PairedReading, PairedReading]], parts: list[Totals], volumes_m3: dict[int, float]
) -> RegisterIntervals:
    """Gather our totals, their sensitivities and the registers' gains over each interval, as the fit needs them."""
    gains_m3 = [volumes_m3[end.time_ms] - volumes_m3[start.time_ms] for start, end in pairs if volumes_m3]
    return RegisterIntervals(
        heat_kwh=np.array([part.heat_kwh for part in parts]),
        volume_m3=np.array([part.volume_m3 for part in parts]),
        kwh_per_k=np.array([part.heat_terms_kwh.get("in_place_offset", 0.0) for part in parts]),
        supply_kwh=100 * np.array([part.heat_terms_kwh.get("in_place_supply_loss", 0.0) for part in parts]),
        return_kwh=-100 * np.array([part.heat_terms_kwh.get("in_place_return_loss", 0.0) for part in parts]),
        register_kwh=np.array([end.register_kwh - start.register_kwh for start, end in pairs]),
        register_m3=np.array(gains_m3) if gains_m3 else None,
        follows_previous=np.array([False, *(previous[1] is pair[0] for previous, pair in pairwise(pairs))]),
    )


def _require_similar_sums(data: RegisterIntervals) -> None:
    """Refuse sums that differ by so much that a unit must be wrong."""
    for ours, theirs, unit, flag in (
        (data.heat_kwh, data.register_kwh, "kWh", "--reference-unit"),
        (data.volume_m3, data.register_m3, "m³", "--reference-volume-unit"),
    ):
        if theirs is not None and not 0.6 < theirs.sum() / ours.sum() < 1.6:
            raise InputError(
                f"the register gained {theirs.sum():.6g} {unit} where we measured {ours.sum():.6g}, which is no matter "
                f"of calibration; check {flag} and the flow's unit, or record for longer"
            )


def _warnings(register_fit: RegisterFit, has_volume: bool, span_ms: int) -> Iterator[str]:
    if abs(register_fit.gain_and_offset.correlation(0, 1)) >= _INSEPARABLE_CORRELATION:
        remedy = "record for longer" if has_volume else "add the meter's volume register"
        yield f"the data cannot separate gain from offset, so U is smallest near this Δt; {remedy}"
    if register_fit.misfit > _MAX_MISFIT:
        yield (
            f"the intervals scatter {register_fit.misfit:.0f} times too much; "
            "gain, offset and contact do not explain that"
        )
    if span_ms < 24 * HOUR_MS:
        yield f"it rests on only {format_duration(span_ms / 1000)}; a week shows more of the load"

"""The budget's terms for the flow. Each has a function for its size, and may have premises and remedies."""

import math
from collections.abc import Iterator

import numpy as np

from ..corrections.power import OperatingPoint
from ..edition import SECOND_EDITION
from ..installation import Installation
from ..instruments.flow import PROFILE_LAMINAR_REYNOLDS, PROFILE_TURBULENT_REYNOLDS
from ..spec import Floats
from ..stated_terms import Stated
from .term import ROOT_3, ErrorSource, Load, Premise, Remedy, TermSize, rectangular_size, restate_terms

# The cautious values, which stand in for keys that a site file leaves out.
CAUTIOUS_RUN_D = 10.0
CAUTIOUS_WALL_SHARE = 0.125  # the wall's tolerance, as a share of its thickness
CAUTIOUS_ACCURACY_PERCENT = 2.0
_FULL_PROFILE_REYNOLDS = 1e4
COUNTER_STEP_TERM = "counter_step"
# Each of two readings is short by up to a step, so their difference has a triangular error.
_U_PER_STEP = 1 / math.sqrt(6)


def _hydraulic_size(installation: Installation) -> TermSize:
    """Return the size of the error from a disturbed flow, by the length of straight pipe before the sensor."""
    if installation.straight_run_d < 10:
        return rectangular_size("assumed", 11, " under 10 D of straight pipe")
    if installation.straight_run_d < 30:
        return rectangular_size("published", 2, " under 30 D of straight pipe")
    return rectangular_size("published", 1, " from 30 D of straight pipe")


def _hydraulic_premises(installation: Installation) -> Iterator[Premise]:
    if "straight_run_d" not in installation.model_fields_set:
        changes = {"straight_run_d": CAUTIOUS_RUN_D}
        yield Premise("straight_run_d", "60", f"{CAUTIOUS_RUN_D:g}", changes, is_about_mounting=True)


def _hydraulic_remedies(installation: Installation, _: Load) -> Iterator[Remedy]:
    if installation.straight_run_d < 30:
        yield Remedy("Move the flow sensor to 30 D or more of straight pipe", installation.replace(straight_run_d=30))
    else:
        halved = restate_terms(installation, hydraulic=Stated(percent=0.5, distribution="rectangular"))
        yield Remedy("Measure the flow on a second path at right angles, to halve the hydraulic term", halved)


def _area_size(installation: Installation) -> TermSize:
    """Return the size of the cross-section's error, from the tolerances of the survey."""
    if not (pipe := installation.flow_pipe):
        return TermSize("trapezoidal", "published", "as for DN 50: no pipe given", percent=0.278)
    u_bore_mm = math.hypot(pipe.diameter_tolerance_mm, 2 * pipe.wall_tolerance_mm) / ROOT_3
    origin = "published" if pipe.diameter_tolerance_mm == pipe.wall_tolerance_mm == 0.05 else "site"
    basis = f"diameter ±{pipe.diameter_tolerance_mm:g} mm, wall ±{pipe.wall_tolerance_mm:g} mm"
    return TermSize("trapezoidal", origin, basis, percent=100 * 2 * u_bore_mm / (pipe.bore_m * 1000))


def _area_premises(installation: Installation) -> Iterator[Premise]:
    if (pipe := installation.flow_pipe) and "wall_tolerance_mm" not in pipe.model_fields_set:
        wall_mm = min(CAUTIOUS_WALL_SHARE * pipe.wall_mm, 50)
        changes = {f"{installation.flow_sensor_in}_pipe": pipe.replace(wall_tolerance_mm=wall_mm)}
        yield Premise("pipe.wall_tolerance_mm", "0.05", f"{wall_mm:.2g}", changes, is_about_mounting=True)


def _area_remedies(installation: Installation, _: Load) -> Iterator[Remedy]:
    if pipe := installation.flow_pipe:
        finer = pipe.replace(
            diameter_tolerance_mm=pipe.diameter_tolerance_mm / 2, wall_tolerance_mm=pipe.wall_tolerance_mm / 2
        )
        yield Remedy(
            "Survey diameter and wall twice as finely",
            installation.replace(**{f"{installation.flow_sensor_in}_pipe": finer}),
        )


def _profile_size(installation: Installation) -> TermSize:
    """Return the size of the error from a flow profile that is not fully turbulent."""
    if not installation.flow_pipe:
        return TermSize("rectangular", "assumed", "unknown: no pipe given")

    def formula(point: OperatingPoint) -> Floats:
        reynolds = point.reynolds
        assert reynolds is not None
        is_slow = reynolds < _FULL_PROFILE_REYNOLDS
        if not is_slow.any():
            return np.zeros(len(reynolds))
        is_transitional = (reynolds >= PROFILE_LAMINAR_REYNOLDS) & (reynolds <= PROFILE_TURBULENT_REYNOLDS)
        half_width = np.where(is_transitional, 0.11, np.where(is_slow, 0.02, 0.0))
        return half_width / ROOT_3 * np.abs(point.power_kw)

    return TermSize("rectangular", "assumed", "±2 % below Re 10⁴, ±11 % from Re 2000 to 4000", formula=formula)


def _profile_remedies(installation: Installation, _: Load) -> Iterator[Remedy]:
    yield Remedy(
        "Measure on a narrower pipe, where Re stays above 10⁴", restate_terms(installation, profile=Stated(percent=0))
    )


def _zero_size(installation: Installation) -> TermSize:
    """Return the size of the flow meter's zero stability, if the site file states it."""
    pipe, zero_m_s = installation.flow_pipe, installation.flow_meter.zero_stability_m_s
    if not (pipe and zero_m_s):
        return TermSize("rectangular", "assumed", "not stated")
    return TermSize("rectangular", "site", f"±{zero_m_s:g} m/s", flow_m3h=zero_m_s * pipe.area_m2 * 3600 / ROOT_3)


def _zero_remedies(installation: Installation, _: Load) -> Iterator[Remedy]:
    meter = installation.flow_meter.replace(zero_stability_m_s=installation.flow_meter.zero_stability_m_s / 2)
    yield Remedy(
        "Zero the flow meter at standstill, to half its stated zero stability", installation.replace(flow_meter=meter)
    )


def _calibration_size(installation: Installation) -> TermSize:
    """Return the size of the flow meter's own error. The published budget takes it as calibrated out."""
    if (percent := installation.flow_meter.accuracy_percent) is None:
        return TermSize("rectangular", "published", "taken as calibrated out")
    return rectangular_size("site", percent)


def _calibration_premises(installation: Installation) -> Iterator[Premise]:
    if installation.flow_meter.accuracy_percent is None and not installation.flow_meter.certificate:
        changes = {"flow_meter": installation.flow_meter.replace(accuracy_percent=CAUTIOUS_ACCURACY_PERCENT)}
        yield Premise("flow_meter.accuracy_percent", "0", f"{CAUTIOUS_ACCURACY_PERCENT:g}", changes)


def _calibration_remedies(installation: Installation, _: Load) -> Iterator[Remedy]:
    if (installation.flow_meter.accuracy_percent or 0) > 0.5:
        meter = installation.flow_meter.replace(accuracy_percent=0.5)
        yield Remedy("Have the flow meter calibrated to ±0.5 %", installation.replace(flow_meter=meter))


def _counter_step_size(installation: Installation) -> TermSize:
    """Return the size of the error from a volume counter's resolution.

    A counter errs only at both ends of a period, however long. So the totals add up that error in m³ times the power,
    and `Totals` divides the sum by the volume.
    """
    step_m3 = installation.flow_meter.step_m3 or 0

    def formula(point: OperatingPoint) -> Floats:
        assert point.counter_step_m3h is not None
        return _U_PER_STEP * point.counter_step_m3h * (point.heat_coefficient_kwh_m3k * np.abs(point.delta_t_k))

    def summand(point: OperatingPoint) -> Floats:
        return _U_PER_STEP * step_m3 * np.abs(point.power_kw)

    return TermSize(
        "triangular", "assumed", f"steps of {step_m3:.3g} m³", formula=formula, is_signed=True, summand=summand
    )


SOURCES = (
    ErrorSource(
        "hydraulic",
        "Disturbed flow",
        "flow",
        _hydraulic_size,
        premises=_hydraulic_premises,
        remedies=_hydraulic_remedies,
        replaced_by="gain",
    ),
    ErrorSource(
        "area",
        "Pipe cross-section",
        "flow",
        _area_size,
        premises=_area_premises,
        remedies=_area_remedies,
        replaced_by="gain",
    ),
    ErrorSource(
        "temperature_compensation",
        "Temperature compensation",
        "flow",
        lambda _: rectangular_size("published", 0.1),
        shared="make",
    ),
    ErrorSource(
        "flow_repeatability",
        "Repeatability of the flow",
        "flow",
        lambda _: TermSize("normal", "published", "u = 0.5 %", percent=0.5),
        replaced_by="scatter",
    ),
    ErrorSource(
        "flow_reproducibility", "Reproducibility of the flow", "flow", lambda _: rectangular_size("published", 0.5)
    ),
    ErrorSource("profile", "Flow profile", "flow", _profile_size, remedies=_profile_remedies),
    ErrorSource("zero_stability", "Zero stability", "flow", _zero_size, remedies=_zero_remedies),
)
CALIBRATION = ErrorSource(
    "flow_calibration",
    "Calibration of the flow meter",
    "flow",
    _calibration_size,
    since_edition=SECOND_EDITION,
    premises=_calibration_premises,
    shared="make",
    remedies=_calibration_remedies,
    replaced_by="gain",
)
COUNTER = ErrorSource(COUNTER_STEP_TERM, "Step of the volume counter", "flow", _counter_step_size, needs_time=True)

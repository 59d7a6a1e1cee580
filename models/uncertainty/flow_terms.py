"""The budget's terms for the flow. Each has a function for its size, and may have premises and remedies."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..arrays import any_true
from ..corrections.power import OperatingPoint
from ..edition import FOURTH_EDITION, SECOND_EDITION, THIRD_EDITION
from ..installation import Installation
from ..instruments.flow import PROFILE_LAMINAR_REYNOLDS, PROFILE_TURBULENT_REYNOLDS
from ..materials.pipe import CORRODING_MATERIALS
from ..materials.steel_tube import WALL_TOLERANCE_SHARE
from ..spec import Floats
from ..stated_terms import Stated
from .term import ROOT_3, ErrorSource, Load, Premise, Remedy, TermSize, rectangular_size, restate_terms

# The cautious values, which stand in for keys that a site file leaves out.
CAUTIOUS_RUN_D = 10.0
CAUTIOUS_INSIDE = "corroded"
CAUTIOUS_ZERO_M_S = 0.015
CAUTIOUS_ACCURACY_PERCENT = 2.0
INSIDE_KEY, ZERO_KEY = "pipe.inside", "flow_meter.zero_stability_m_s"
BEST_ZERO_M_S = 0.003  # the ± that remains after a zero at standstill
_GAUGED_MM = 0.1  # the ± of a wall gauge, and of a calliper
_FULL_PROFILE_REYNOLDS = 1e4
# Diameters of straight pipe, and the ± in percent there (Synowiec and others, 2021; Johnson and others, 2001).
_SHORT_RUN_D, _SHORT_RUN_PERCENT = (8, 10, 20), (11, 5, 2)
# By class, a and b of u = a + b/d, in percent and with the bore d in mm.
_INSIDE_PERCENT = {"clean": (0.0, 0.0), "treated": (0.67, 28.0), "corroded": (1.8, 120.0)}
COUNTER_STEP_TERM = "counter_step"
# Each of two readings is short by up to a step, so their difference has a triangular error.
_U_PER_STEP = 1 / math.sqrt(6)


def _with_flow_pipe(installation: Installation, **changes: Any) -> Installation:
    """Return the installation with these keys changed in the pipe that carries the flow sensor."""
    assert installation.flow_pipe
    return installation.replace(**{f"{installation.flow_sensor_in}_pipe": installation.flow_pipe.replace(**changes)})


def _with_flow_meter(installation: Installation, **changes: Any) -> Installation:
    return installation.replace(flow_meter=installation.flow_meter.replace(**changes))


def _hydraulic_size(installation: Installation) -> TermSize:
    """Return the size of the error from a disturbed flow, by the length of straight pipe before the sensor."""
    run_d = installation.straight_run_d
    if run_d < _SHORT_RUN_D[-1]:
        percent = round(float(np.interp(run_d, _SHORT_RUN_D, _SHORT_RUN_PERCENT)), 6)
        return rectangular_size("extended", percent, f" at {run_d:g} D of straight pipe")
    return _third_edition_hydraulic_size(installation)


def _third_edition_hydraulic_size(installation: Installation) -> TermSize:
    """Return the size up to the third edition, which jumps at 10 D. From 20 D on, it is the published one."""
    if installation.straight_run_d < 10:
        return rectangular_size("assumed", 11, " under 10 D of straight pipe")
    if installation.straight_run_d < 30:
        return rectangular_size("published", 2, " under 30 D of straight pipe")
    return rectangular_size("published", 1, " from 30 D of straight pipe")


def _hydraulic_premises(installation: Installation) -> Iterator[Premise]:
    if "straight_run_d" not in installation.model_fields_set:
        put_in = partial(Installation.replace, straight_run_d=CAUTIOUS_RUN_D)
        yield Premise("straight_run_d", "60", f"{CAUTIOUS_RUN_D:g}", put_in, is_about_mounting=True)


def _hydraulic_remedies(installation: Installation, _: Load) -> Iterator[Remedy]:
    if installation.straight_run_d < 30:
        yield Remedy(
            "Move the flow sensor to 30 D or more of straight pipe",
            installation.replace(straight_run_d=30),
            "straight_run",
        )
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
        wall_mm = min(WALL_TOLERANCE_SHARE * pipe.wall_mm, 50)
        put_in = partial(_with_flow_pipe, wall_tolerance_mm=wall_mm)
        yield Premise("pipe.wall_tolerance_mm", "0.05", f"{wall_mm:.2g}", put_in, is_about_mounting=True)


def _area_remedies(installation: Installation, _: Load) -> Iterator[Remedy]:
    if not (pipe := installation.flow_pipe):
        return
    tolerances_mm = {"diameter_tolerance_mm": pipe.diameter_tolerance_mm, "wall_tolerance_mm": pipe.wall_tolerance_mm}
    if max(tolerances_mm.values()) > 2 * _GAUGED_MM:
        gauged = _with_flow_pipe(installation, **{key: min(mm, _GAUGED_MM) for key, mm in tolerances_mm.items()})
        yield Remedy("Survey diameter and wall with a calliper and a wall gauge", gauged, "wall_gauge")
    else:
        finer = _with_flow_pipe(installation, **{key: mm / 2 for key, mm in tolerances_mm.items()})
        yield Remedy("Survey diameter and wall twice as finely", finer)


def _inside_size(installation: Installation) -> TermSize | None:
    """Return the size of the error from deposits and roughness, which both make a clamp-on meter read high.

    It is the root mean square of that error in simulation. No real data supports a correction, so none is made.
    """
    if not (pipe := installation.flow_pipe):
        return None
    fixed_percent, percent_mm = _INSIDE_PERCENT[pipe.inside or "clean"]
    percent = fixed_percent + percent_mm / (pipe.bore_m * 1000)
    basis = f"{pipe.inside}, u = {percent:.3g} %" if pipe.inside else "taken as clean"
    return TermSize("normal", "assumed", basis, percent=percent)


def _inside_premises(installation: Installation) -> Iterator[Premise]:
    pipe = installation.flow_pipe
    if pipe and pipe.inside is None and pipe.material in CORRODING_MATERIALS:
        put_in = partial(_with_flow_pipe, inside=CAUTIOUS_INSIDE)
        yield Premise(INSIDE_KEY, "clean", CAUTIOUS_INSIDE, put_in, is_about_mounting=True)


def _inside_remedies(installation: Installation, _: Load) -> Iterator[Remedy]:
    if installation.flow_pipe and installation.flow_pipe.inside == "corroded":
        treated = _with_flow_pipe(installation, inside="treated")
        yield Remedy('Measure on a pipe that has carried only treated water (inside = "treated")', treated, "inside")


def _profile_size(installation: Installation) -> TermSize:
    """Return the size of the error from a flow profile that is not fully turbulent.

    Below Re 4000 the error depends on the factor that the meter itself applies, which is not known.
    """

    def half_width(reynolds: Floats) -> Floats:
        return np.where(reynolds < PROFILE_TURBULENT_REYNOLDS, 0.2, 0.02)

    return _size_by_reynolds(installation, half_width, "±2 % below Re 10⁴, ±20 % below Re 4000")


def _third_edition_profile_size(installation: Installation) -> TermSize:
    """Return the size up to the third edition, which trusts laminar flow."""

    def half_width(reynolds: Floats) -> Floats:
        return np.where((reynolds >= PROFILE_LAMINAR_REYNOLDS) & (reynolds <= PROFILE_TURBULENT_REYNOLDS), 0.11, 0.02)

    return _size_by_reynolds(installation, half_width, "±2 % below Re 10⁴, ±11 % from Re 2000 to 4000")


def _size_by_reynolds(installation: Installation, half_width: Callable[[Floats], Floats], basis: str) -> TermSize:
    """Return a size that is 0 from Re 10⁴ on, and below that has this half-width, as a share of the power."""
    if not installation.flow_pipe:
        return TermSize("rectangular", "assumed", "unknown: no pipe given")

    def formula(point: OperatingPoint) -> Floats:
        reynolds = point.reynolds
        assert reynolds is not None
        is_slow = reynolds < _FULL_PROFILE_REYNOLDS
        if not any_true(is_slow):
            return np.zeros(len(reynolds))
        return np.where(is_slow, half_width(reynolds), 0.0) / ROOT_3 * np.abs(point.power_kw)

    return TermSize("rectangular", "assumed", basis, formula=formula)


def _profile_remedies(installation: Installation, _: Load) -> Iterator[Remedy]:
    yield Remedy(
        "Measure on a narrower pipe, where Re stays above 10⁴", restate_terms(installation, profile=Stated(percent=0))
    )


def _zero_size(installation: Installation) -> TermSize:
    """Return the size of the flow meter's zero stability, if the site file states it."""
    pipe, zero_m_s = installation.flow_pipe, installation.flow_meter.zero_stability_m_s
    if not (pipe and zero_m_s):
        return TermSize("rectangular", "assumed", "taken as 0")
    return TermSize("rectangular", "site", f"±{zero_m_s:g} m/s", flow_m3h=zero_m_s * pipe.area_m2 * 3600 / ROOT_3)


def _zero_premises(installation: Installation) -> Iterator[Premise]:
    if installation.flow_pipe and "zero_stability_m_s" not in installation.flow_meter.model_fields_set:
        put_in = partial(_with_flow_meter, zero_stability_m_s=CAUTIOUS_ZERO_M_S)
        yield Premise(ZERO_KEY, "0", f"{CAUTIOUS_ZERO_M_S:g}", put_in, is_about_mounting=True)


def _zero_remedies(installation: Installation, _: Load) -> Iterator[Remedy]:
    if installation.flow_meter.zero_stability_m_s > BEST_ZERO_M_S:
        zeroed = _with_flow_meter(installation, zero_stability_m_s=BEST_ZERO_M_S)
        yield Remedy("Zero the flow meter at standstill (calibrate zero)", zeroed, "flow_zero")


def _calibration_size(installation: Installation) -> TermSize:
    """Return the size of the flow meter's own error. The published budget takes it as calibrated out."""
    if (percent := installation.flow_meter.accuracy_percent) is None:
        return TermSize("rectangular", "published", "taken as calibrated out")
    return rectangular_size("site", percent)


def _calibration_premises(installation: Installation) -> Iterator[Premise]:
    if installation.flow_meter.accuracy_percent is None and not installation.flow_meter.certificate:
        put_in = partial(_with_flow_meter, accuracy_percent=CAUTIOUS_ACCURACY_PERCENT)
        yield Premise("flow_meter.accuracy_percent", "0", f"{CAUTIOUS_ACCURACY_PERCENT:g}", put_in)


def _calibration_remedies(installation: Installation, _: Load) -> Iterator[Remedy]:
    if (installation.flow_meter.accuracy_percent or 0) > 0.5:
        yield Remedy("Have the flow meter calibrated to ±0.5 %", _with_flow_meter(installation, accuracy_percent=0.5))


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


_HYDRAULIC = ErrorSource(
    "hydraulic",
    "Disturbed flow",
    "flow",
    _hydraulic_size,
    premises=_hydraulic_premises,
    remedies=_hydraulic_remedies,
    replaced_by="gain",
)
_PROFILE = ErrorSource("profile", "Flow profile", "flow", _profile_size, remedies=_profile_remedies)
SOURCES = (
    replace(_HYDRAULIC, size=_third_edition_hydraulic_size, until_edition=THIRD_EDITION),
    replace(_HYDRAULIC, since_edition=FOURTH_EDITION),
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
        "pipe_inside",
        "Inside of the pipe",
        "flow",
        _inside_size,
        since_edition=FOURTH_EDITION,
        premises=_inside_premises,
        remedies=_inside_remedies,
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
    replace(_PROFILE, size=_third_edition_profile_size, until_edition=THIRD_EDITION),
    replace(_PROFILE, since_edition=FOURTH_EDITION),
    ErrorSource(
        "zero_stability", "Zero stability", "flow", _zero_size, premises=_zero_premises, remedies=_zero_remedies
    ),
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

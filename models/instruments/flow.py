"""The flow meter: from its reading, or from raw transit times, to the volume flow in the pipe."""

import math
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, Field

from ..key_scope import BoxKey, KitKey, MountingKey, MountingResult
from ..materials.pipe import Diameter, Pipe
from ..spec import CalibratedInstrument, Floats, RenewalTime, Spec, sort_curve

PROFILE_LAMINAR_REYNOLDS, PROFILE_TURBULENT_REYNOLDS = 2000.0, 4000.0

ErrorPercent = Annotated[float, Field(ge=-50, le=100)]


class Transit(Spec):
    """The transducers' constants, for flow from raw transit times.

    Parameters
    ----------
    **keys
        The site file's keys for a point's table `flow_meter.transit`. A unit ends each name.

    Examples
    --------
    >>> Transit(wedge_sound_speed_m_s=2330, wedge_angle_deg=38, delay_us=20).wedge_sound_speed_m_s
    2330.0
    """

    wedge_sound_speed_m_s: float = Field(ge=500, le=7000)
    wedge_angle_deg: float = Field(ge=5, le=85)  # of the beam in the wedge, from the normal to the pipe
    delay_us: float = Field(ge=0, le=1000)  # the time spent in both wedges and in the wall

    @property
    def acoustic_factor_m_s(self) -> float:
        """The factor K_a = c_wedge/sin(wedge angle), which Snell's law keeps constant along the path."""
        return self.wedge_sound_speed_m_s / math.sin(math.radians(self.wedge_angle_deg))


class FlowMeter(CalibratedInstrument):
    """What is known of the flow meter. The corrections apply in the order listed.

    Parameters
    ----------
    **keys
        The site file's keys for a point's table `flow_meter`. A unit ends each name.

    Examples
    --------
    >>> FlowMeter(accuracy_percent=1, damping_s=0).accuracy_percent
    1.0
    """

    transit: KitKey[Transit | None] = None
    inner_diameter_mm: MountingResult[Diameter | None] = None  # the bore that the meter was set up with
    reversed: MountingKey[bool] = False  # the transducers are mounted against the flow
    zero_offset_m3h: MountingResult[float] = Field(
        default=0.0, ge=-1e4, le=1e4
    )  # its reading at standstill; subtracted
    # Pairs of indicated m³/h and the error there in percent of the true flow.
    curve: KitKey[
        Annotated[tuple[tuple[Annotated[float, Field(ge=0)], ErrorPercent], ...], AfterValidator(sort_curve)]
    ] = ()
    cutoff_m3h: MountingKey[float] = Field(default=0.0, ge=0)
    zero_stability_m_s: MountingKey[float] = Field(default=0.0, ge=0, le=1)  # the data sheet's ± at zero flow
    step_m3h: BoxKey[float | None] = Field(default=None, ge=0, le=1e4)  # resolution of the channel, if coarse
    renewal_s: BoxKey[RenewalTime] = None
    accuracy_percent: KitKey[float | None] = Field(default=None, ge=0, le=50)  # ± of the meter itself; 0 if calibrated
    damping_s: BoxKey[float | None] = Field(
        default=None, ge=0, le=120
    )  # as set in the meter; stating it undoes all lag
    # For a counter as the flow; by default, what its channel shows.
    step_m3: BoxKey[float | None] = Field(default=None, ge=0, le=1e4)
    rollover_m3: BoxKey[float | None] = Field(default=None, gt=0)


def profile_factor(reynolds: Floats) -> Floats:
    """Return k_Re, the mean velocity over the velocity along a diameter.

    0.75 up to Re 2000, 1/(1.119 − 0.011·log10 Re) from Re 4000, linear in between.
    """
    turbulent = 1 / (1.119 - 0.011 * np.log10(np.maximum(reynolds, PROFILE_TURBULENT_REYNOLDS)))
    share = np.clip(
        (reynolds - PROFILE_LAMINAR_REYNOLDS) / (PROFILE_TURBULENT_REYNOLDS - PROFILE_LAMINAR_REYNOLDS), 0, 1
    )
    return 0.75 + share * (turbulent - 0.75)


def transit_flow_m3h(
    pipe: Pipe, transit: Transit, difference_s: Floats, mean_time_s: Floats, kinematic_viscosity_m2_s: Floats
) -> Floats:
    """Return the flow from transit times, q = k_Re·A_i·K_a·Δτ/(2·τ_fluid).

    It is NaN where the mean transit time is no longer than the delay. k_Re depends on the flow, so it is iterated.
    """
    fluid_s = mean_time_s - transit.delay_us * 1e-6
    fluid_s = np.where(fluid_s > 0, fluid_s, np.nan)
    path_flow_m3h = 3600 * pipe.area_m2 * transit.acoustic_factor_m_s * difference_s / (2 * fluid_s)
    path_reynolds = pipe.reynolds(path_flow_m3h, kinematic_viscosity_m2_s)
    factor = np.full_like(path_flow_m3h, 0.9)
    # Each round cuts the error to 0.4 of itself or less. A fixed count keeps samples independent of each other.
    for _ in range(20):
        factor = profile_factor(factor * path_reynolds)
    return factor * path_flow_m3h


def area_factor(meter: FlowMeter, pipe: Pipe | None) -> float:
    """Return the surveyed cross-section over the one that the meter was set up with."""
    if meter.inner_diameter_mm and pipe:
        return (pipe.bore_m * 1000 / meter.inner_diameter_mm) ** 2
    return 1.0


def corrected_flow_m3h(flow_m3h: Floats, meter: FlowMeter, pipe: Pipe | None) -> Floats:
    """Correct a meter's flow for area, direction, zero offset, calibration curve and cut-off, in that order.

    The meter's own profile factor is left alone.
    """
    flow_m3h = flow_m3h * (area_factor(meter, pipe) * (-1 if meter.reversed else 1)) - meter.zero_offset_m3h
    if meter.curve:
        flow_m3h = flow_m3h / (1 + np.interp(np.abs(flow_m3h), *np.transpose(meter.curve)) / 100)
    if meter.cutoff_m3h:
        flow_m3h = np.where(np.abs(flow_m3h) < meter.cutoff_m3h, 0.0, flow_m3h)
    return flow_m3h

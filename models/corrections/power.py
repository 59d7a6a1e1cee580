"""The steady corrections: from uncorrected readings to water temperatures, flow and power, each sample on its own."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import all_true
from ..flags import FLAG_BITS, VOIDING_BITS
from ..installation import Installation, Side
from ..instruments.flow import corrected_flow_m3h, transit_flow_m3h
from ..instruments.pt100 import calibrated_c
from ..instruments.surface import film_conductance_w_mk, surface_error, water_temperature_c
from ..materials.water import Liquid, heat_coefficient_kwh_m3k
from ..samples import Samples
from ..spec import Bools, Floats, Ints
from .lag_results import Lags

# Beyond these, a number is a decoding error and not a flow.
MAX_VELOCITY_M_S = 40.0
MAX_FLOW_M3H = 1e6
AMBIENT_RANGE_C = (-60.0, 100.0)


class SideConditions(NamedTuple):
    """The conditions in the supply or the return."""

    at_sensor: Liquid  # the liquid at the sensor's own temperature
    liquid: Liquid  # the liquid at its temperature in the pipe
    # The rest is only for a sensor on the surface.
    reynolds: Floats | None = None
    ambient_c: Floats | float = math.nan
    film_w_mk: Floats | None = None


class OperatingPoint(NamedTuple):
    """The corrected flow, temperatures and power of each sample. Where `flags` voids one, its numbers mean nothing."""

    flow_m3h: Floats
    forward_m3h: Floats  # the part that carries heat: reverse flow is 0 here
    t_supply_c: Floats
    t_return_c: Floats
    delta_t_k: Floats
    heat_coefficient_kwh_m3k: Floats
    power_kw: Floats  # negative when cooling
    kw_per_k: Floats  # the power that each K of Δt carries at this flow
    at_flow_sensor: Liquid
    reynolds: Floats | None  # at the flow sensor; None without a pipe
    sides: tuple[SideConditions, SideConditions]  # supply and return
    flags: Ints
    # For the budget. They are None for samples without a time, or if the installation has no such error.
    lags: Lags | None = None
    flow_slope_m3h_s: Floats | None = None
    counter_step_m3h: Floats | None = None  # the flow that one step of a counter makes

    @property
    def t_supply_sensor_c(self) -> Floats:
        """The supply sensor's temperature, before the surface correction."""
        return self.sides[0].at_sensor.t_c

    @property
    def t_return_sensor_c(self) -> Floats:
        """The return sensor's temperature, before the surface correction."""
        return self.sides[1].at_sensor.t_c

    @property
    def surface_correction_k(self) -> Floats:
        """What the surface correction added to Δt."""
        return self.delta_t_k - (self.t_supply_sensor_c - self.t_return_sensor_c)


@np.errstate(all="ignore")  # bad readings run through as NaN and are flagged at the end
def operating_point(installation: Installation, samples: Samples, clips: bool = False) -> OperatingPoint:
    """Compute P = k·Δt·q, after the steady corrections to both temperatures and to the flow.

    A sample that gives no usable power gets a flag that says why. With `clips`, a correction that would take a liquid
    reading beyond freezing or boiling stops there, and voids nothing.
    """
    table, in_place = installation.fluid_table, installation.in_place
    supply_c = calibrated_c(installation.supply_side.sensor, samples.t_supply_c, samples.r_supply_ohm)
    supply = Liquid(supply_c + in_place.delta_t_offset_k if in_place else supply_c, table)
    return_ = Liquid(calibrated_c(installation.return_side.sensor, samples.t_return_c, samples.r_return_ohm), table)
    at_flow_sensor = supply if installation.flow_sensor_in == "supply" else return_
    flow_m3h = _volume_flow_m3h(installation, samples, at_flow_sensor)
    flow_m3h = flow_m3h * in_place.flow_gain if in_place else flow_m3h
    flags = np.zeros(len(samples), np.int64) if samples.flags is None else samples.flags.astype(np.int64)
    point = _build_point(installation, samples, flow_m3h, at_flow_sensor, (supply, return_), flags, clips)

    is_possible_flow = np.abs(point.flow_m3h) <= _max_flow_m3h(installation, samples)
    is_usable = is_possible_flow & np.isfinite(point.power_kw)
    if not all_true(is_usable):
        is_unexplained = ~is_usable & (flags & VOIDING_BITS == 0)
        reasons = _failure_flags(installation, samples, supply.is_liquid & return_.is_liquid, is_possible_flow)
        flags[is_unexplained] |= reasons[is_unexplained]
    return point


def recompute_without_lag(
    installation: Installation, samples: Samples, point: OperatingPoint, flow_m3h: Floats, read_c: list[Floats]
) -> OperatingPoint:
    """Compute the operating point again, from readings whose lag has been undone.

    They are kept within range, so that no overshoot voids a sample.
    """
    table = installation.fluid_table
    flow_m3h = np.minimum(flow_m3h, _max_flow_m3h(installation, samples))
    supply, return_ = (Liquid(table.clipped_c(t_c), table) for t_c in read_c)
    return _build_point(
        installation, samples, flow_m3h, point.at_flow_sensor, (supply, return_), point.flags, clips=True
    )


def _max_flow_m3h(installation: Installation, samples: Samples) -> float:
    """Return the highest flow that is no decoding error. A counter may give in one step what flowed in many."""
    if samples.volume_m3 is not None:
        return MAX_FLOW_M3H
    return installation.flow_at_m3h(MAX_VELOCITY_M_S, without_pipe_m3h=MAX_FLOW_M3H)


def _build_point(
    installation: Installation,
    samples: Samples,
    flow_m3h: Floats,
    converted_with: Liquid,
    at_sensors: tuple[Liquid, Liquid],
    flags: Ints,
    clips: bool = False,
) -> OperatingPoint:
    """Apply the surface corrections to the sensors' temperatures, and compute the power.

    `converted_with` is the liquid whose density has turned a mass flow into `flow_m3h`. With `clips`, the corrected
    temperatures are kept within the fluid's table.
    """
    supply = _side_conditions(installation, 0, at_sensors[0], flow_m3h, samples, clips)
    return_ = _side_conditions(installation, 1, at_sensors[1], flow_m3h, samples, clips)
    flow_side = supply if installation.flow_sensor_in == "supply" else return_
    at_flow_sensor, reynolds = flow_side.liquid, flow_side.reynolds
    if samples.mass_flow_kg_s is not None:  # so that P = ṁ·Δh holds with the corrected temperatures
        flow_m3h = flow_m3h * converted_with.density_kg_m3 / at_flow_sensor.density_kg_m3
    if (pipe := installation.flow_pipe) and reynolds is None:
        reynolds = pipe.reynolds(flow_m3h, at_flow_sensor.kinematic_viscosity_m2_s)

    forward_m3h = np.maximum(flow_m3h, 0.0)
    delta_t_k = supply.liquid.t_c - return_.liquid.t_c
    coefficient = heat_coefficient_kwh_m3k(supply.liquid, return_.liquid, at_flow_sensor)
    return OperatingPoint(
        flow_m3h=flow_m3h,
        forward_m3h=forward_m3h,
        t_supply_c=supply.liquid.t_c,
        t_return_c=return_.liquid.t_c,
        delta_t_k=delta_t_k,
        heat_coefficient_kwh_m3k=coefficient,
        power_kw=coefficient * delta_t_k * forward_m3h + 0.0,  # adding 0.0 turns −0.0 into 0.0
        kw_per_k=coefficient * forward_m3h,
        at_flow_sensor=at_flow_sensor,
        reynolds=reynolds,
        sides=(supply, return_),
        flags=flags,
    )


def _volume_flow_m3h(installation: Installation, samples: Samples, water: Liquid) -> Floats:
    """Return the corrected volume flow, from whichever form of the flow the samples have."""
    meter, pipe, reading = installation.flow_meter, installation.flow_pipe, samples.flow_reading
    if reading is samples.mass_flow_kg_s:
        reading = reading * 3600 / water.density_kg_m3
    elif reading is samples.transit_difference_s:
        if not (pipe and meter.transit) or samples.transit_time_s is None:
            raise ValueError("flow from transit times needs transit_time_s, a pipe and flow_meter.transit")
        viscosity_m2_s = water.kinematic_viscosity_m2_s
        reading = transit_flow_m3h(pipe, meter.transit, reading, samples.transit_time_s, viscosity_m2_s)
    return corrected_flow_m3h(reading, meter, pipe)


def _side_conditions(
    installation: Installation, index: int, at_sensor: Liquid, flow_m3h: Floats, samples: Samples, clips: bool
) -> SideConditions:
    """Apply the surface model and then the contact's loss to the supply (index 0) or the return (1)."""
    side = installation.return_side if index else installation.supply_side
    if not (side.pipe and side.surface):
        return SideConditions(at_sensor, at_sensor)
    reynolds = side.pipe.reynolds(flow_m3h, at_sensor.kinematic_viscosity_m2_s)
    air_c = ambient_c(side, samples)
    film = film_conductance_w_mk(reynolds, at_sensor)
    t_c = water_temperature_c(at_sensor.t_c, air_c, surface_error(side.pipe, side.surface, film))
    if loss := installation.losses[index]:
        t_c = water_temperature_c(t_c, air_c, loss)
    table = at_sensor.table
    return SideConditions(at_sensor, Liquid(table.clipped_c(t_c) if clips else t_c, table), reynolds, air_c, film)


def ambient_c(side: Side, samples: Samples) -> Floats | float:
    """Return the air's temperature at a surface sensor: the stated number, or the live channel where plausible."""
    stated = side.surface.ambient_c if side.surface else np.nan
    if not isinstance(stated, str):
        return stated
    if samples.t_ambient_c is None:
        raise ValueError(f"ambient_c names the channel {stated}, but the samples have no t_ambient_c")
    return np.where(_is_plausible_ambient(samples.t_ambient_c), samples.t_ambient_c, np.nan)


def _is_plausible_ambient(t_c: Floats) -> Bools:
    return (t_c >= AMBIENT_RANGE_C[0]) & (t_c <= AMBIENT_RANGE_C[1])


def _failure_flags(installation: Installation, samples: Samples, read_as_liquid: Bools, possible_flow: Bools) -> Ints:
    """Return the flag that each sample gets if it gave no usable power: the first cause along the way."""
    readings = [samples.flow_reading, samples.transit_time_s, samples.t_ambient_c]
    readings += [samples.t_supply_c, samples.r_supply_ohm, samples.t_return_c, samples.r_return_ohm]
    causes = {
        "not_a_number": ~np.isfinite([values for values in readings if values is not None]).all(axis=0),
        "sensor_fault": False if samples.t_ambient_c is None else ~_is_plausible_ambient(samples.t_ambient_c),
        "flow_out_of_range": read_as_liquid & ~possible_flow,
    }
    out_of_range = FLAG_BITS["not_liquid" if installation.is_water else "fluid_range"]
    return np.select(list(causes.values()), [FLAG_BITS[name] for name in causes], out_of_range)

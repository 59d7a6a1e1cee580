"""From uncorrected readings to water temperatures, flow and power, each sample on its own."""

from dataclasses import dataclass

import numpy as np

from .flags import BIT, VOIDING
from .flow import corrected_flow_m3h, transit_flow_m3h
from .installation import Installation, Side
from .pt100 import calibrated_c
from .samples import Samples
from .spec import Bools, Floats, Ints
from .surface import surface_error, water_temperature_c
from .water import Water, heat_coefficient_kwh_m3k

# Beyond these, a number is a decoding error and not a flow.
MAX_VELOCITY_M_S = 40.0
MAX_FLOW_M3H = 1e6
AMBIENT_RANGE_C = (-60.0, 100.0)


@dataclass(frozen=True)
class OperatingPoint:
    """The corrected state of each sample. Where `flags` voids one, its numbers mean nothing."""

    flow_m3h: Floats
    forward_m3h: Floats  # the part that carries heat: reverse flow is 0 here
    t_supply_c: Floats
    t_return_c: Floats
    delta_t_k: Floats
    heat_coefficient_kwh_m3k: Floats
    power_kw: Floats  # negative when cooling
    at_flow_sensor: Water
    reynolds: Floats | None  # at the flow sensor; None without a pipe
    t_supply_sensor_c: Floats  # before the surface correction
    t_return_sensor_c: Floats
    film_reynolds: Floats | None  # the lower one under the surface sensors; None without any
    flags: Ints

    @property
    def surface_correction_k(self) -> Floats:
        """What the surface correction added to Δt."""
        return self.delta_t_k - (self.t_supply_sensor_c - self.t_return_sensor_c)


@np.errstate(all="ignore")  # bad readings run through as NaN and are flagged at the end
def operating_point(installation: Installation, samples: Samples) -> OperatingPoint:
    """P = k·Δt·q, after the corrections to both temperatures and to the flow."""
    pressure_bar, pipe = installation.pressure_bar, installation.flow_pipe
    supply_side, return_side = installation.supply_side, installation.return_side
    in_supply = installation.flow_sensor_in == "supply"

    supply_read = Water(calibrated_c(supply_side.sensor, samples.t_supply_c, samples.r_supply_ohm), pressure_bar)
    return_read = Water(calibrated_c(return_side.sensor, samples.t_return_c, samples.r_return_ohm), pressure_bar)
    read_at_flow_sensor = supply_read if in_supply else return_read
    flow_m3h = _volume_flow_m3h(installation, samples, read_at_flow_sensor)

    supply, supply_reynolds = _behind_the_wall(supply_side, supply_read, flow_m3h, samples, pressure_bar)
    return_, return_reynolds = _behind_the_wall(return_side, return_read, flow_m3h, samples, pressure_bar)
    at_flow_sensor = supply if in_supply else return_
    if samples.mass_flow_kg_s is not None:  # so that P = ṁ·Δh holds with the corrected temperatures
        flow_m3h = flow_m3h * read_at_flow_sensor.density_kg_m3 / at_flow_sensor.density_kg_m3

    forward_m3h = np.maximum(flow_m3h, 0)
    delta_t_k = supply.t_c - return_.t_c
    coefficient = heat_coefficient_kwh_m3k(supply, return_, at_flow_sensor)
    power_kw = coefficient * delta_t_k * forward_m3h + 0.0  # adding 0.0 turns −0.0 into 0.0
    film_reynolds = [reynolds for reynolds in (supply_reynolds, return_reynolds) if reynolds is not None]

    reynolds = supply_reynolds if in_supply else return_reynolds
    if pipe and reynolds is None:
        reynolds = pipe.reynolds(flow_m3h, at_flow_sensor.kinematic_viscosity_m2_s)

    flags = np.zeros(len(samples), np.int64) if samples.flags is None else samples.flags.astype(np.int64)
    possible = np.abs(flow_m3h) <= (MAX_VELOCITY_M_S * 3600 * pipe.area_m2 if pipe else MAX_FLOW_M3H)
    if (unsound := ~(possible & np.isfinite(power_kw))).any():
        unexplained = unsound & (flags & VOIDING == 0)
        flags |= unexplained * _reason(samples, supply_read.is_liquid & return_read.is_liquid, possible)

    return OperatingPoint(
        flow_m3h=flow_m3h,
        forward_m3h=forward_m3h,
        t_supply_c=supply.t_c,
        t_return_c=return_.t_c,
        delta_t_k=delta_t_k,
        heat_coefficient_kwh_m3k=coefficient,
        power_kw=power_kw,
        at_flow_sensor=at_flow_sensor,
        reynolds=reynolds,
        t_supply_sensor_c=supply_read.t_c,
        t_return_sensor_c=return_read.t_c,
        film_reynolds=np.minimum(film_reynolds[0], film_reynolds[-1]) if film_reynolds else None,
        flags=flags,
    )


def _volume_flow_m3h(installation: Installation, samples: Samples, water: Water) -> Floats:
    meter, pipe, reading = installation.flow_meter, installation.flow_pipe, samples.flow_reading
    if reading is samples.mass_flow_kg_s:
        reading = reading * 3600 / water.density_kg_m3
    elif reading is samples.transit_difference_s:
        if not (pipe and meter.transit) or samples.transit_time_s is None:
            raise ValueError("flow from transit times needs transit_time_s, a pipe and flow_meter.transit")
        viscosity_m2_s = water.kinematic_viscosity_m2_s
        reading = transit_flow_m3h(pipe, meter.transit, reading, samples.transit_time_s, viscosity_m2_s)
    return corrected_flow_m3h(reading, meter, pipe)


def _behind_the_wall(
    side: Side, read: Water, flow_m3h: Floats, samples: Samples, pressure_bar: float
) -> tuple[Water, Floats | None]:
    """The water under a sensor, and the Reynolds number there if the sensor is on the surface."""
    if not (side.pipe and side.surface):
        return read, None
    reynolds = side.pipe.reynolds(flow_m3h, read.kinematic_viscosity_m2_s)
    error = surface_error(side.pipe, side.surface, reynolds, read)
    return Water(water_temperature_c(read.t_c, ambient_c(side, samples), error), pressure_bar), reynolds


def ambient_c(side: Side, samples: Samples) -> Floats | float:
    """The air around a surface sensor: the stated number, or the live channel where it is plausible."""
    stated = side.surface.ambient_c if side.surface else np.nan
    if not isinstance(stated, str):
        return stated
    if samples.t_ambient_c is None:
        raise ValueError(f"ambient_c names the channel {stated}, but the samples have no t_ambient_c")
    return np.where(_is_air(samples.t_ambient_c), samples.t_ambient_c, np.nan)


def _is_air(t_c: Floats) -> Bools:
    return (t_c >= AMBIENT_RANGE_C[0]) & (t_c <= AMBIENT_RANGE_C[1])


def _reason(samples: Samples, read_as_liquid: Bools, possible_flow: Bools) -> Ints:
    """The flag for each sample, supposing that it gave no usable power: the first cause along the way."""
    readings = [samples.flow_reading, samples.transit_time_s, samples.t_ambient_c]
    readings += [samples.t_supply_c, samples.r_supply_ohm, samples.t_return_c, samples.r_return_ohm]
    causes = {
        "not_a_number": ~np.isfinite([values for values in readings if values is not None]).all(axis=0),
        "sensor_fault": False if samples.t_ambient_c is None else ~_is_air(samples.t_ambient_c),
        "flow_out_of_range": read_as_liquid & ~possible_flow,
    }
    return np.select(list(causes.values()), [BIT[name] for name in causes], BIT["not_liquid"])

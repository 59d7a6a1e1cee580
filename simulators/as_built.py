"""An installation as it might really be, drawn from the tolerances that its site file states."""

import numpy as np

from ..models import Installation, Sensor, Surface
from .pipe_wall import draw_pipe_wall
from .plant import InstrumentErrors

_CLASS_K = {"AA": (0.1, 0.0017), "A": (0.15, 0.002), "B": (0.3, 0.005)}
_LOSS_PERCENT = {"paste": (0, 1), "dry": (0, 4), "bare": (0, 10)}  # beyond paste and cable
_DISTURBANCE_PERCENT = (8, 10, 20), (11, 5, 2)  # diameters of straight pipe, and the ± there


def draw_as_built(stated: Installation, seed: int) -> tuple[Installation, InstrumentErrors]:
    """Draw a real installation and its instruments' errors, for one pipe and one surface on both sides.

    A damping that is not stated is anything up to 10 s.
    """
    random, pipe, surface, meter = np.random.default_rng(seed), stated.pipe, stated.surface, stated.flow_meter
    assert pipe
    assert surface

    def within(half_width: float) -> float:
        return random.uniform(-half_width, half_width)

    def draw_surface() -> Surface:
        """Draw one side's surface. Where the contact is in doubt, so is much more than the paste's thickness."""
        slowest_s = 8 if surface.mounting in (None, "foil") else 30
        changes = {
            "insulation_mm": surface.insulation_mm * (1 + within(0.3)),
            "response_s": random.uniform(0.3, slowest_s),
        }
        if surface.mounting not in (None, "foil"):
            changes |= {"loss_percent": random.uniform(*_LOSS_PERCENT[surface.mounting]), "loss_u_percent": 0}
        if not (surface.contact_percent or surface.mounting):
            return surface.replace(**changes, paste_mm=surface.paste_mm * (1 + within(0.3)))
        paste = {"paste_mm": random.uniform(0.1, 1), "paste_conductivity_w_mk": random.uniform(0.7, 3)}
        return surface.replace(**changes, **paste, cable_length_m=random.uniform(0.2, 2))

    slope = (random.normal(0, 0.5) + within(0.2)) / 100  # shared by both: an error of the pair in proportion to Δt

    def draw_sensor(tolerance: str | None) -> Sensor:
        if tolerance in _CLASS_K:
            share, (fixed_k, per_k) = within(1), _CLASS_K[tolerance]
            offset_k, sensor_slope = share * fixed_k, share * per_k + slope
        else:
            offset_k, sensor_slope = random.normal(0, 0.03 / np.sqrt(2)), slope
        return Sensor(curve=((0.0, offset_k), (200.0, offset_k + 200 * sensor_slope)))

    built = stated.replace(
        # The pipe is not quite as surveyed, and the meter was set up with the survey's bore.
        pipe=pipe.replace(
            outer_diameter_mm=pipe.outside_m * 1000 + within(pipe.diameter_tolerance_mm),
            wall_mm=pipe.wall_mm + within(pipe.wall_tolerance_mm),
        ),
        flow_meter={
            "inner_diameter_mm": pipe.bore_m * 1000,
            "damping_s": random.uniform(0, 10) if meter.damping_s is None else meter.damping_s,
        },
        supply_surface=draw_surface(),
        return_surface=draw_surface(),
        supply_sensor=draw_sensor(stated.supply_sensor.tolerance),
        return_sensor=draw_sensor(stated.return_sensor.tolerance),
    )
    # Profile, the meter itself, temperature compensation, reproducibility, the calculator's two; and repeatability.
    disturbance_percent = 1 if stated.straight_run_d >= 30 else np.interp(stated.straight_run_d, *_DISTURBANCE_PERCENT)
    bands = float(disturbance_percent), meter.accuracy_percent or 0, 0.1, 0.5, 0.1, 0.15
    flow_percent = sum(map(within, bands)) + random.normal(0, 0.5)
    return built, InstrumentErrors(
        flow_percent=flow_percent,
        film_factor=random.uniform(0.8, 1.25),
        shells=8,
        flow_offset_m_s=within(meter.zero_stability_m_s),
        pipe_wall=draw_pipe_wall(pipe.inside, random),
    )

"""Heat flowing forwards, from the water through the wall to a sensor and the room.

Nothing here comes from the models' correction, which this exists to check: the water's properties are fetched
anew, the film follows another correlation, and wall and sensor have heat capacities.
"""

import math
from functools import lru_cache

import numpy as np
import seuif97

from ..models import Pipe, Surface
from ..models.spec import Floats
from .shell_wall import ShellWall

_COPPER_W_MK = 372.0
# By unit, seuif97's id of the property.
_SEUIF97 = {"kg_m3": 2, "kj_kg": 4, "kj_kgk": 8, "m_s": 10, "pa_s": 24, "w_mk": 26}


@lru_cache(maxsize=64)
def _water_table(unit: str, pressure_bar: float) -> tuple[Floats, Floats]:
    t_c = np.arange(0.0, seuif97.px(pressure_bar / 10, 0, 1) - 0.01, 0.1)
    return t_c, np.array([seuif97.pt(pressure_bar / 10, t, _SEUIF97[unit]) for t in t_c.tolist()])


def water_property(unit: str, t_c: Floats, pressure_bar: float) -> Floats:
    """Return the property of liquid water that has this unit, such as "kg_m3" for the density."""
    return np.interp(t_c, *_water_table(unit, pressure_bar))


def reynolds(mass_flow_kg_s: Floats, t_c: Floats, bore_m: float, pressure_bar: float) -> Floats:
    """Return the Reynolds number of water in a pipe."""
    return 4 * np.abs(mass_flow_kg_s) / (math.pi * bore_m * water_property("pa_s", t_c, pressure_bar))


def first_order_lag(target: Floats, lags: Floats, start: float) -> Floats:
    """Apply a first-order lag, which is exact for a target that is linear in each step.

    `target` begins with the value before the first step; `lags` is each step over the time constant.
    """
    keep = np.exp(-lags)
    ramp = -np.expm1(-lags) / np.maximum(lags, 1e-300)
    add = np.where(lags > 0, target[1:] * (1 - ramp) + target[:-1] * (ramp - keep), 0.0)
    # x[i] = keep[i]·x[i−1] + add[i], solved by doubling so that no Python loop runs over the samples.
    reach = 1
    while reach < len(add):
        add[reach:] += keep[reach:] * add[:-reach]
        keep[reach:] = keep[reach:] * keep[:-reach]
        reach *= 2
    return keep * start + add


class SurfaceSensor:
    """A length of pipe with a temperature sensor on its outside. It starts in its steady state."""

    def __init__(
        self, pipe: Pipe, surface: Surface, pressure_bar: float, shells: int | None = None, film_factor: float = 1.0
    ) -> None:
        """Model a metal wall as one shell and a plastic one as eight, unless `shells` is given."""
        self._pipe, self._pressure_bar, self._film_factor, self._response_s = (
            pipe,
            pressure_bar,
            film_factor,
            surface.response_s,
        )
        radius_m, bore_radius_m = pipe.outside_m / 2, pipe.bore_m / 2
        cover_radius_m = radius_m + surface.insulation_mm / 1000
        # Conductances, per square metre of the pipe's outside.
        self._wall_w_m2k = pipe.conductivity_w_mk / (radius_m * math.log(radius_m / bore_radius_m))
        self._loss_w_m2k = 1 / (
            radius_m * math.log(cover_radius_m / radius_m) / surface.insulation_w_mk
            + radius_m / (cover_radius_m * surface.air_transfer_w_m2k)
        )
        self._wall_j_m2k = pipe.heat_capacity_j_m3k * (radius_m**2 - bore_radius_m**2) / (2 * radius_m)
        cable_w_m2k = _COPPER_W_MK * surface.cable_section_mm2 / surface.cable_length_m / surface.sensor_area_mm2
        self._back_w_m2k = self._loss_w_m2k + cable_w_m2k
        self._paste_w_m2k = surface.paste_conductivity_w_mk / max(surface.paste_mm / 1000, 1e-12)
        shells = shells or (1 if pipe.conductivity_w_mk > 5 else 8)
        self._shells = ShellWall(pipe, shells, self._loss_w_m2k) if shells > 1 else None
        self._last: dict[str, tuple[float, float]] = {}  # per node: where it was heading, and where it was

    def read_c(self, steps_s: Floats, t_water_c: Floats, mass_flow_kg_s: Floats, t_air_c: Floats) -> Floats:
        """Return the sensor's temperature at the end of each step."""
        film_w_m2k = self._film_factor * self._film_w_m2k(t_water_c, mass_flow_kg_s)
        if self._shells:
            wall_c = self._shells.outside_c(steps_s, t_water_c, film_w_m2k, t_air_c)
        else:
            feed_w_m2k = 1 / (1 / film_w_m2k + 1 / self._wall_w_m2k)
            total_w_m2k = feed_w_m2k + self._loss_w_m2k
            balance_c = (feed_w_m2k * t_water_c + self._loss_w_m2k * t_air_c) / total_w_m2k
            wall_c = self._lag("wall", balance_c, steps_s * total_w_m2k / self._wall_j_m2k)
        paste, back = self._paste_w_m2k, self._back_w_m2k
        return self._lag(
            "sensor", (paste * wall_c + back * t_air_c) / (paste + back), steps_s / max(self._response_s, 1e-6)
        )

    def _film_w_m2k(self, t_c: Floats, mass_flow_kg_s: Floats) -> Floats:
        """Return the film coefficient, per square metre of the pipe's outside.

        It follows Gnielinski's form of 1976 with Petukhov's friction factor, which holds down to Re 2300.
        """
        bar = self._pressure_bar
        reynolds_number = reynolds(mass_flow_kg_s, t_c, self._pipe.bore_m, bar)
        conductivity_w_mk = water_property("w_mk", t_c, bar)
        prandtl = 1000 * water_property("kj_kgk", t_c, bar) * water_property("pa_s", t_c, bar) / conductivity_w_mk
        friction = (0.79 * np.log(np.maximum(reynolds_number, 2300)) - 1.64) ** -2 / 8
        turbulent = (
            friction * (reynolds_number - 1000) * prandtl / (1 + 12.7 * np.sqrt(friction) * (prandtl ** (2 / 3) - 1))
        )
        return np.where(reynolds_number > 2300, turbulent, 48 / 11) * conductivity_w_mk / self._pipe.outside_m

    def _lag(self, node: str, target_c: Floats, lags: Floats) -> Floats:
        """Let a node follow its target, from where the last call left it."""
        last_target_c, last_c = self._last.get(node, (target_c[0], target_c[0]))
        node_c = first_order_lag(np.concatenate(([last_target_c], target_c)), lags, last_c)
        self._last[node] = float(target_c[-1]), float(node_c[-1])
        return node_c

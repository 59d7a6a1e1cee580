"""A pipe pair under load, with imperfect instruments on it, and the truth about both."""

import math
from dataclasses import dataclass

import numpy as np

from ..models import Installation, Pipe, Samples, Sensor, Transit
from ..models.installation import Side
from ..models.spec import Floats
from .loads import Load, outdoor_c
from .pipe_wall import PipeWall
from .thermal import SurfaceSensor, first_order_lag, reynolds, water_property

_STANDARD_PIPE = Pipe(outer_diameter_mm=51, wall_mm=2.3)
_STANDARD_TRANSIT = Transit(wedge_sound_speed_m_s=2400, wedge_angle_deg=38, delay_us=18)
_NOMINAL_M3H_PER_M2 = 15 / _STANDARD_PIPE.area_m2  # about 2.5 m/s
_ROOM_C = 22.0


@dataclass(frozen=True)
class InstrumentErrors:
    """The errors of the instruments that the site file does not know of."""

    flow_percent: float = 0.0
    supply_k: float = 0.0
    return_k: float = 0.0
    flow_noise_percent: float = 0.3
    temperature_noise_k: float = 0.005
    film_factor: float = 1.0  # the water's film, as a multiple of the correlation's
    shells: int | None = None  # how many the wall is modelled with
    flow_offset_m_s: float = 0.0
    pipe_wall: PipeWall | None = None  # None for a clean pipe


@dataclass(frozen=True)
class PlantTrace:
    """A plant's true values, and its instruments' readings, over a span of time."""

    time_s: Floats
    # The truth.
    flow_m3h: Floats
    t_supply_c: Floats
    t_return_c: Floats
    power_kw: Floats
    heat_kwh: Floats  # since the plant started
    # What the instruments say, by the usual names of channels, in the standard units.
    readings: dict[str, Floats]

    def samples(self) -> Samples:
        """Return the readings as a logger would take them from a flow meter with two Pt100 inputs."""
        columns = {
            "flow_m3h": "flow",
            "r_supply_ohm": "r_supply",
            "r_return_ohm": "r_return",
            "t_ambient_c": "t_ambient",
            "sound_speed_m_s": "sound_speed",
            "counter_m3": "volume",
        }
        return Samples(self.time_s, flags=None, **{column: self.readings[name] for column, name in columns.items()})


def nominal_m3h(pipe: Pipe) -> float:
    """Return the pipe's nominal flow, of which a load gives a share."""
    return _NOMINAL_M3H_PER_M2 * pipe.area_m2


class Plant:
    """A simulated pipe pair with its instruments.

    `built` is the installation as it really is, which a test may make differ from the site file's.
    """

    def __init__(self, built: Installation, load: Load, errors: InstrumentErrors | None = None, seed: int = 0) -> None:
        self._built, self._load, self._errors = built, load, errors or InstrumentErrors()
        self._pipe = built.flow_pipe or _STANDARD_PIPE
        self._noise = np.random.default_rng(seed)
        self._sensors = [
            SurfaceSensor(side.pipe, side.surface, built.pressure_bar, self._errors.shells, self._errors.film_factor)
            if side.pipe and side.surface
            else None
            for side in (built.supply_side, built.return_side)
        ]
        self._last_s: float | None = None
        self._damped: tuple[float, float] | None = None  # the last flow sensed, and shown
        self._integrals: dict[str, tuple[float, float]] = {}  # the last integrand, and the sum

    def advance(self, time_s: Floats) -> PlantTrace:
        """Run on through these times, which follow those of the call before, and return their trace."""
        built, errors, bar = self._built, self._errors, self._built.pressure_bar
        steps_s = np.diff(time_s, prepend=time_s[0] if self._last_s is None else self._last_s)
        self._last_s = float(time_s[-1])
        noise = self._noise.standard_normal((len(time_s), 4)).T

        share, t_supply_c, t_return_c = self._load(time_s)
        flow_m3h = share * nominal_m3h(self._pipe)
        t_meter_c = t_supply_c if built.flow_sensor_in == "supply" else t_return_c
        density_kg_m3 = water_property("kg_m3", t_meter_c, bar)
        mass_flow_kg_s = flow_m3h * density_kg_m3 / 3600
        power_kw = np.maximum(mass_flow_kg_s, 0) * (
            water_property("kj_kg", t_supply_c, bar) - water_property("kj_kg", t_return_c, bar)
        )
        heat_kwh = self._integrate("heat", np.maximum(power_kw, 0), steps_s)

        readings = {"t_ambient": _ROOM_C + 4 * np.sin(2 * np.pi * time_s / 86_400), "heat": heat_kwh}
        readings["t_outdoor"] = outdoor_c(time_s)
        errors_k = np.array([[errors.supply_k], [errors.return_k]]) + errors.temperature_noise_k * noise[:2]
        for index, (name, side, t_c) in enumerate(
            (("supply", built.supply_side, t_supply_c), ("return", built.return_side, t_return_c))
        ):
            if sensor := self._sensors[index]:
                air_c = _air_c(side, readings["t_ambient"])
                t_c = sensor.read_c(steps_s, t_c, mass_flow_kg_s, air_c)
                t_c = t_c - (side.surface.contact.loss if side.surface else 0) * (t_c - air_c)
            readings[f"t_{name}_check"] = t_c
            readings[f"r_{name}"], readings[f"t_{name}"] = _thermometer(side.sensor, t_c + errors_k[index])

        sensed_m3h = flow_m3h * (1 + (errors.flow_percent + errors.flow_noise_percent * noise[2]) / 100)
        reynolds_number = reynolds(mass_flow_kg_s, t_meter_c, self._pipe.bore_m, bar)
        if errors.pipe_wall:
            sensed_m3h = sensed_m3h * errors.pipe_wall.reading_ratio(self._pipe.bore_m * 1000, reynolds_number)
        sensed_m3h = sensed_m3h + errors.flow_offset_m_s * 3600 * self._pipe.area_m2
        if damping_s := built.flow_meter.damping_s:
            last_m3h, shown_m3h = self._damped or (sensed_m3h[0], sensed_m3h[0])
            damped_m3h = first_order_lag(np.append(last_m3h, sensed_m3h), steps_s / damping_s, shown_m3h)
            sensed_m3h, self._damped = damped_m3h, (sensed_m3h[-1], damped_m3h[-1])
        sound_m_s = water_property("m_s", t_meter_c, bar) * (1 + 1e-4 * noise[3])
        readings |= self._flow_meter(sensed_m3h, sound_m_s, reynolds_number, steps_s)
        readings["mass_flow"] = readings["flow"] * density_kg_m3 / 3600
        readings["true_volume"] = self._integrate("true volume", np.maximum(flow_m3h, 0), steps_s)
        readings["heat_rate"] = power_kw
        return PlantTrace(time_s, flow_m3h, t_supply_c, t_return_c, power_kw, heat_kwh, readings)

    def _flow_meter(
        self, flow_m3h: Floats, sound_m_s: Floats, reynolds_number: Floats, steps_s: Floats
    ) -> dict[str, Floats]:
        """Return the readings of a transit-time meter on a V path.

        It senses velocity, and takes the bore from its own set-up.
        """
        meter, bore_m = self._built.flow_meter, self._pipe.bore_m
        if meter.curve:
            indicated_m3h, error_percent = np.transpose(meter.curve)
            true_m3h = indicated_m3h / (1 + error_percent / 100)
            flow_m3h = flow_m3h * (1 + np.interp(np.abs(flow_m3h), true_m3h, error_percent) / 100)
        velocity_m_s = (flow_m3h + meter.zero_offset_m3h) * (-1 if meter.reversed else 1) / 3600 / self._pipe.area_m2
        set_bore_m = meter.inner_diameter_mm / 1000 if meter.inner_diameter_mm else bore_m
        shown_m3h = velocity_m_s * math.pi / 4 * set_bore_m**2 * 3600

        # A parabola when laminar, else the power law with an exponent that grows with Re.
        exponent = 1.8 * np.log10(np.maximum(reynolds_number, 2300)) - 1.7
        factor = np.where(reynolds_number > 2300, 2 * exponent / (2 * exponent + 1), 0.75)
        transit = meter.transit or _STANDARD_TRANSIT
        sine = np.minimum(
            sound_m_s * math.sin(math.radians(transit.wedge_angle_deg)) / transit.wedge_sound_speed_m_s, 0.99
        )
        path_m = 2 * bore_m / np.sqrt(1 - sine**2)
        upstream_s, downstream_s = (
            transit.delay_us * 1e-6 + path_m / (sound_m_s + sign * velocity_m_s / factor * sine) for sign in (-1, 1)
        )
        return {
            "flow": shown_m3h,
            "velocity": velocity_m_s,
            "sound_speed": sound_m_s * set_bore_m / bore_m,
            "volume": self._integrate("volume", np.maximum(shown_m3h, 0), steps_s),
            "reverse_volume": self._integrate("reverse", np.maximum(-shown_m3h, 0), steps_s),
            "transit_time": (upstream_s + downstream_s) / 2,
            "transit_difference": upstream_s - downstream_s,
            "upstream_time": upstream_s,
            "downstream_time": downstream_s,
            "reynolds": reynolds_number,
            "profile_factor": factor,
            "inner_diameter": np.full(len(reynolds_number), set_bore_m * 1000),
        }

    def _integrate(self, name: str, per_hour: Floats, steps_s: Floats) -> Floats:
        """Return the running trapezoidal integral of a rate per hour, carrying on from the last call with this name."""
        last, total = self._integrals.get(name, (per_hour[0], 0.0))
        sums = total + np.cumsum((np.concatenate(([last], per_hour[:-1])) + per_hour) * steps_s / 7200)
        self._integrals[name] = float(per_hour[-1]), float(sums[-1])
        return sums


def _air_c(side: Side, room_c: Floats) -> Floats:
    """Return the air's temperature around one pipe: the stated one, or else the room's."""
    stated = side.surface and side.surface.ambient_c
    return np.full(len(room_c), stated) if isinstance(stated, float) else room_c


def _thermometer(sensor: Sensor, t_c: Floats) -> tuple[Floats, Floats]:
    """Return the sensor's resistance, and the temperature that the standard curve gives for it. Valid from 0 °C up."""
    t_c = t_c + sensor.offset_k
    if sensor.curve:
        indicated_c, error_k = np.transpose(sensor.curve)
        t_c = t_c + np.interp(t_c, indicated_c - error_k, error_k)
    r_ohm = sensor.r0_ohm * (1 + sensor.a * t_c + sensor.b * t_c**2) + sensor.lead_ohm
    standard = sensor.nominal
    root = np.sqrt(standard.a**2 - 4 * standard.b * (1 - r_ohm / standard.r0_ohm))
    return r_ohm, (root - standard.a) / (2 * standard.b)

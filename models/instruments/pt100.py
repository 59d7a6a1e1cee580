"""Platinum resistance thermometers by IEC 60751: resistance to temperature, and a sensor's own calibration."""

from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import AfterValidator, BeforeValidator, Field

from ..arrays import any_true
from ..key_scope import BoxKey, KitKey, MountingKey, MountingResult
from ..spec import CalibratedInstrument, Floats, RenewalTime, sort_curve

A, B, C = 3.9083e-3, -5.775e-7, -4.183e-12
# By class: ± this many K, and this many more for each K from 0 °C.
TOLERANCE_K = {"AA": (0.1, 0.0017), "A": (0.15, 0.002), "B": (0.3, 0.005)}


def _normalize_tolerance(word: object) -> object:
    """Accept a tolerance class in any case, and with "class" before it."""
    if not isinstance(word, str):
        return word
    word = word.lower().removeprefix("class").strip()
    return word if word == "calibrated" else word.upper()


class Sensor(CalibratedInstrument):
    """One temperature sensor, with the standard curve or with its own from a calibration.

    Parameters
    ----------
    **keys
        The site file's keys for a point's table `supply_sensor`. A unit ends each name.

    Examples
    --------
    >>> Sensor(r0_ohm=1000, tolerance="A").r0_ohm
    1000.0
    """

    r0_ohm: KitKey[float] = Field(default=100.0, ge=10, le=10_000)
    a: KitKey[float] = Field(default=A, ge=3e-3, le=5e-3)
    b: KitKey[float] = Field(default=B, ge=-5e-6, le=2e-6)
    lead_ohm: KitKey[float] = Field(default=0.0, ge=0, le=100)
    offset_k: MountingResult[float] = Field(default=0.0, ge=-10, le=10)  # by how much it reads high; subtracted
    # Pairs of indicated °C and the error there in K; subtracted.
    curve: KitKey[Annotated[tuple[tuple[float, float], ...], AfterValidator(sort_curve)]] = ()
    step_k: BoxKey[float | None] = Field(default=None, ge=0, le=10)  # resolution of the channel, if coarse
    renewal_s: BoxKey[RenewalTime] = None
    # What its chip or module reads when it fails, such as 85 for a DS18B20. None if the kind of device is not known.
    fault_values_c: BoxKey[Annotated[tuple[float, ...], Field(max_length=10)] | None] = None
    tolerance: KitKey[
        Annotated[Literal["calibrated", "AA", "A", "B"], BeforeValidator(_normalize_tolerance)] | None
    ] = None
    # For a supply sensor whose `offset_k` makes it agree with the return sensor: at what temperature, and how well.
    zeroed_at_c: MountingResult[float | None] = Field(default=None, ge=-60, le=250)
    zeroed_u_k: MountingKey[float] = Field(default=0.01, ge=0, le=10)

    @cached_property
    def nominal(self) -> "Sensor":
        """The standard Pt100, Pt500 or Pt1000 that this sensor is an instance of."""
        return min(_STANDARD_SENSORS, key=lambda standard: abs(standard.r0_ohm - self.r0_ohm))

    def correction_k(self, t_c: float) -> float:
        """Return what the sensor's calibration and offset add to a reading by the standard curve."""
        return float(calibrated_c(self, np.array([t_c]), None)[0]) - t_c

    def without_zero(self) -> "Sensor":
        """Return the sensor without the offset of a pair zero. An offset that is not from a zero stays."""
        return self if self.zeroed_at_c is None else self.replace(offset_k=0, zeroed_at_c=None)


_STANDARD_SENSORS = tuple(Sensor(r0_ohm=r0_ohm) for r0_ohm in (100, 500, 1000))


def resistance_ohm(t_c: ArrayLike, sensor: Sensor = _STANDARD_SENSORS[0]) -> Floats:
    """Return the sensor's resistance at a temperature from −200 to 850 °C.

    R = R0·(1 + A·t + B·t² + C·(t − 100)·t³) + leads, with the C term below 0 °C only.
    """
    t_c = np.asarray(t_c, dtype=float)
    cold_c = np.minimum(t_c, 0)
    ratio = 1 + sensor.a * t_c + sensor.b * t_c**2 + C * (cold_c - 100) * cold_c**2 * cold_c
    return sensor.r0_ohm * ratio + sensor.lead_ohm


def temperature_c(r_ohm: ArrayLike, sensor: Sensor = _STANDARD_SENSORS[0]) -> Floats:
    """Return the temperature at a resistance: the inverse of `resistance_ohm`, and NaN above the parabola's top."""
    rise = (np.asarray(r_ohm, dtype=float) - sensor.lead_ohm) / sensor.r0_ohm - 1
    with np.errstate(invalid="ignore", over="ignore"):
        # This form of the quadratic's root loses no digits near 0 °C and allows B = 0.
        t_c = 2 * rise / (sensor.a + np.sqrt(sensor.a**2 + 4 * sensor.b * rise))
        if any_true(rise < 0.0):
            for _ in range(4):  # Newton's method adds the C term
                excess = sensor.a * t_c + sensor.b * t_c**2 + C * (t_c - 100) * t_c**3 - rise
                slope = sensor.a + 2 * sensor.b * t_c + C * (4 * t_c - 300) * t_c**2
                t_c = np.where(rise < 0, t_c - excess / slope, t_c)
    return t_c


def calibrated_c(sensor: Sensor, t_c: Floats | None, r_ohm: Floats | None) -> Floats:
    """Return the sensor's own temperature, from its resistance or from a device's reading in °C.

    A device that reports °C has used the standard curve, so that is undone before the sensor's own applies.
    """
    if r_ohm is not None:
        t_c = temperature_c(r_ohm, sensor)
    elif t_c is None:
        raise ValueError("each sensor needs a temperature or a resistance")
    elif (sensor.r0_ohm, sensor.a, sensor.b, sensor.lead_ohm) != (sensor.nominal.r0_ohm, A, B, 0):
        t_c = temperature_c(resistance_ohm(t_c, sensor.nominal), sensor)
    if sensor.curve:
        return t_c - np.interp(t_c, *np.transpose(sensor.curve)) - sensor.offset_k
    return t_c - sensor.offset_k

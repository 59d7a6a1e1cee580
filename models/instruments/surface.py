"""The surface model: from the temperature of a pipe's surface to that of the water in it.

The elements and the standard case are Adunka's and Enzinger's; their wiring and the film correlation are ours.
"""

import math
from typing import Annotated, Literal, NamedTuple, Protocol, Self

import numpy as np
from pydantic import Field, model_validator

from ..arrays import any_true
from ..key_scope import MountingResult
from ..materials.pipe import WALL_CONDUCTIVITY_W_MK, Pipe
from ..spec import Floats, Keyword, Spec
from .pt100 import Sensor

# Typical data-sheet values at a mean temperature near 50 °C.
INSULATION_CONDUCTIVITY_W_MK = {
    "mineral_wool": 0.042,
    "pur": 0.028,
    "elastomer": 0.043,
    "pe_foam": 0.042,
    "cellular_glass": 0.048,
    "aerogel": 0.022,
}
InsulationMaterial = Literal["mineral_wool", "pur", "elastomer", "pe_foam", "cellular_glass", "aerogel"]

LAMINAR_NUSSELT = 4.364
FILM_LAMINAR_REYNOLDS, FILM_TURBULENT_REYNOLDS = 2300.0, 1e4


class Contact(NamedTuple):
    """What a sensor's contact loses beyond the surface model, as `loss` ± `half_width`.

    The loss is ε = (water − reading)/(water − room).
    """

    loss: float
    half_width: float


MOUNTING_CLASSES = {
    "foil": Contact(0.0, 0.0015),  # a foil sensor on paste, insulated
    "paste": Contact(0.005, 0.005),  # a probe on paste, insulated
    "dry": Contact(0.02, 0.02),  # no paste, insulated
    "bare": Contact(0.05, 0.05),  # not insulated, or not known to be better
}
Mounting = Annotated[Literal["foil", "paste", "dry", "bare"], Keyword]
MEASURED_CONTACT_KEYS = (
    *("loss_percent", "loss_u_percent", "loss_at_c", "loss_room_c", "loss_sensor_k"),
    *("loss_correlation", "loss_reference"),
)
_MIN_LOSS_PERCENT, _MAX_LOSS_PERCENT = -10, 40
_MIN_STATED_CONTACT_PERCENT = 1.0  # release 0.2's `init` wrote a smaller contact_percent unasked


class Surface(Spec):
    """How a sensor sits on the pipe. The defaults are the published standard case, but for the paste.

    Parameters
    ----------
    **keys
        The site file's keys for a point's table `surface`. A unit ends each name.

    Examples
    --------
    >>> Surface(mounting="paste", insulation_mm=30, ambient_c=15).contact.loss
    0.005
    """

    # A number, or the name of the channel that fills `Samples.t_ambient_c`.
    ambient_c: Annotated[float, Field(ge=-60, le=100)] | str = Field(default=25.0, union_mode="left_to_right")
    insulation_mm: float = Field(default=18.0, ge=0, le=1000)
    insulation: Annotated[InsulationMaterial, Keyword] | None = None
    insulation_conductivity_w_mk: float | None = Field(default=None, ge=0.001, le=5)  # overrides the material's
    air_transfer_w_m2k: float = Field(default=12.0, ge=0.1, le=1000)
    paste_mm: float = Field(default=0.5, ge=0, le=10)
    paste_conductivity_w_mk: float = Field(default=3.0, ge=0.01, le=500)  # the published 350 is nearly copper's
    sensor_area_mm2: float = Field(default=1050.0, ge=1, le=1e5)
    cable_length_m: float = Field(default=1.0, ge=0.01, le=1000)
    cable_section_mm2: float = Field(default=0.1, ge=0, le=100)
    contact_percent: float | None = Field(default=None, ge=0, le=20)  # ± of (water − ambient) that the contact loses
    response_s: float = Field(default=4.0, ge=0, le=120)  # the sensor's time constant, without the wall's
    mounting: Mounting | None = None  # takes the place of contact_percent
    # What `calibrate contact` prints. It takes the place of both.
    loss_percent: MountingResult[float | None] = Field(default=None, ge=_MIN_LOSS_PERCENT, le=_MAX_LOSS_PERCENT)
    loss_u_percent: float | None = Field(default=None, ge=0, le=20)
    loss_at_c: float | None = Field(default=None, ge=-60, le=250)  # there, the loss holds the sensor's own error too
    loss_room_c: float | None = Field(default=None, ge=-60, le=100)
    loss_sensor_k: float | None = Field(default=None, ge=-400, le=400)  # what the sensor's calibration added there
    loss_correlation: float | None = Field(default=None, ge=-1, le=1)  # with the other side's
    loss_reference: str | None = Field(default=None, max_length=200)  # the heat meter whose temperatures were used

    @model_validator(mode="after")
    def _check_loss(self) -> Self:
        if (self.loss_percent is None) != (self.loss_u_percent is None):
            raise ValueError(
                "loss_percent and loss_u_percent go together; give both, as `calibrate contact` prints them"
            )
        has_conditions = None not in (self.loss_percent, self.loss_at_c, self.loss_room_c)
        if self.loss_sensor_k is not None and not (has_conditions and self.loss_at_c != self.loss_room_c):
            raise ValueError(
                "loss_sensor_k belongs to a measured loss; give all that `calibrate contact` prints, or none"
            )
        return self

    def for_sensor(self, sensor: Sensor) -> "Surface":
        """Return the surface with its measured loss adjusted to the sensor's present calibration.

        A measured loss holds the sensor's own error. If the sensor has been calibrated since, that error would be
        corrected twice, so it is taken out of the loss: ε' = ε − ΔC/(t_water − t_room).
        """
        if self.loss_sensor_k is None:
            return self
        assert self.loss_percent is not None
        assert self.loss_at_c is not None
        assert self.loss_room_c is not None
        correction_k = round(sensor.correction_k(self.loss_at_c), 4)
        if correction_k == self.loss_sensor_k:
            return self
        change_k = correction_k - self.loss_sensor_k
        loss_percent = self.loss_percent - 100 * change_k / (self.loss_at_c - self.loss_room_c)
        if not _MIN_LOSS_PERCENT <= loss_percent <= _MAX_LOSS_PERCENT:
            raise ValueError(
                f"a sensor's calibration has changed by {change_k:+.1f} K since its contact was measured; "
                "check it, or remove the keys that begin with loss_ and measure the contact again"
            )
        return self.replace(loss_percent=loss_percent, loss_sensor_k=correction_k)

    @property
    def contact(self) -> Contact:
        """The contact's loss: as measured, or else by the mounting class, or else by `contact_percent`."""
        if self.loss_percent is not None and self.loss_u_percent is not None:
            return Contact(self.loss_percent / 100, math.sqrt(3) * self.loss_u_percent / 100)
        return MOUNTING_CLASSES[self.mounting] if self.mounting else Contact(0.0, (self.contact_percent or 0) / 100)

    @property
    def has_class_or_loss(self) -> bool:
        """Whether a mounting class or a measured loss is given."""
        return self.mounting is not None or self.loss_percent is not None

    @property
    def is_contact_stated(self) -> bool:
        """Whether the site file says anything deliberate about the contact."""
        return self.has_class_or_loss or (self.contact_percent or 0) >= _MIN_STATED_CONTACT_PERCENT

    @property
    def insulation_w_mk(self) -> float:
        """The insulation's conductivity: as given, or else the material's, or else the standard case's."""
        by_name = INSULATION_CONDUCTIVITY_W_MK[self.insulation] if self.insulation else 0.035
        return self.insulation_conductivity_w_mk or by_name


class FilmLiquid(Protocol):
    """The properties of a liquid that its heat transfer to the wall depends on. `Liquid` has them."""

    @property
    def conductivity_w_mk(self) -> Floats: ...
    @property
    def prandtl(self) -> Floats: ...
    @property
    def prandtl_to_two_thirds(self) -> Floats: ...


def nusselt(reynolds: Floats, fluid: FilmLiquid) -> Floats:
    """Return the Nusselt number of the film between water and wall.

    From Re 10⁴, Nu = (ξ/8)·Re·Pr/(1 + 12.7·√(ξ/8)·(Pr^⅔ − 1)) with ξ = (1.8·log10 Re − 1.5)^−2 (Gnielinski). Up to Re
    2300, Nu is 4.364. In between it is linear in Re.
    """
    turbulent_reynolds = np.maximum(reynolds, FILM_TURBULENT_REYNOLDS)
    root = math.sqrt(8) * 1.8 / math.log(10) * np.log(turbulent_reynolds) - math.sqrt(8) * 1.5  # √(8/ξ)
    turbulent = turbulent_reynolds * fluid.prandtl / (root * (root + 12.7 * (fluid.prandtl_to_two_thirds - 1.0)))
    is_slow = reynolds < FILM_TURBULENT_REYNOLDS
    if not any_true(is_slow):
        return turbulent
    share = (reynolds - FILM_LAMINAR_REYNOLDS) / (FILM_TURBULENT_REYNOLDS - FILM_LAMINAR_REYNOLDS)
    blend = LAMINAR_NUSSELT + np.maximum(share, 0) * (turbulent - LAMINAR_NUSSELT)
    return np.where(is_slow, blend, turbulent)


def film_conductance_w_mk(reynolds: Floats, fluid: FilmLiquid) -> Floats:
    """Return Nu·λ, which is the film's heat transfer coefficient times the bore."""
    return nusselt(reynolds, fluid) * fluid.conductivity_w_mk


def surface_error(pipe: Pipe, surface: Surface, film_w_mk: Floats) -> Floats:
    """Return ε, the share of the drop from water to ambient that lies between the water and the sensor.

    1 − ε = R_out/(R_in + R_out) · R_back/(R_paste + R_back): two dividers in a row. R_in (film and wall) and
    R_out (insulation and air) are per metre of pipe; R_paste and R_back (cover and cable) are the sensor's.
    """
    insulated_m = pipe.outside_m + 2 * surface.insulation_mm / 1000
    sensor_m2 = surface.sensor_area_mm2 * 1e-6

    wall_mk_w = math.log(pipe.outside_m / pipe.bore_m) / (2 * math.pi * pipe.conductivity_w_mk)
    inner_mk_w = 1 / math.pi / film_w_mk + wall_mk_w
    insulation_mk_w = math.log(insulated_m / pipe.outside_m) / (2 * math.pi * surface.insulation_w_mk)
    outer_mk_w = insulation_mk_w + 1 / (surface.air_transfer_w_m2k * math.pi * insulated_m)

    paste_k_w = surface.paste_mm / 1000 / (surface.paste_conductivity_w_mk * sensor_m2)
    cable_w_k = WALL_CONDUCTIVITY_W_MK["copper"] * surface.cable_section_mm2 * 1e-6 / surface.cable_length_m
    back_k_w = 1 / (sensor_m2 / (outer_mk_w * math.pi * pipe.outside_m) + cable_w_k)

    return 1.0 - outer_mk_w * back_k_w / (paste_k_w + back_k_w) / (inner_mk_w + outer_mk_w)


def water_temperature_c(t_surface_c: Floats, t_ambient_c: Floats | float, error: Floats | float) -> Floats:
    """Return the water's temperature from a surface temperature and its ε: t_w = (t_s − ε·t_ambient)/(1 − ε)."""
    return (t_surface_c - error * t_ambient_c) / (1.0 - error)

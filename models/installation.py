"""The description of a measuring point: everything about it that the computation depends on."""

import math
from functools import cached_property
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from .instruments.flow import FlowMeter
from .instruments.in_place import InPlace
from .instruments.pt100 import Sensor
from .instruments.surface import Surface
from .key_scope import BoxKey, MountingKey, MountingResult
from .materials.fluid import Fluid, fluid_table
from .materials.pipe import Pipe
from .materials.water import PropertyTable
from .spec import Keyword, Spec
from .stated_terms import Budget


class Checks(Spec):
    """The thresholds of the plausibility flags. All defaults are our assumptions.

    Parameters
    ----------
    **keys
        The site file's keys for a point's table `checks`. A unit ends each name.

    Examples
    --------
    >>> Installation(checks=Checks(sound_speed_percent=3)).checks.sound_speed_percent
    3.0
    """

    sound_speed_percent: BoxKey[float] = Field(default=2.0, gt=0, le=100)
    sound_speed_baseline_percent: MountingResult[float | None] = Field(
        default=None, ge=-50, le=50
    )  # deviation at commissioning
    fast_change_k_min: BoxKey[float] = Field(default=3.0, gt=0)
    frozen_after_s: BoxKey[float | None] = Field(default=None, gt=0)  # 900 s, or five times max_gap_s if that is longer
    frozen_voids: BoxKey[bool | None] = None  # the daemon turns it on for flow channels so fine that they always waver
    # The steps of the flow meter's own registers, which the daemon fills in.
    register_step_m3: BoxKey[float | None] = Field(default=None, ge=0)
    register_step_kwh: BoxKey[float | None] = Field(default=None, ge=0)
    drift_k: BoxKey[float] = Field(default=0.5, gt=0)
    # For a fluid whose sound speed is not known: °C and m/s at commissioning.
    sound_speed_baseline: MountingResult[tuple[float, Annotated[float, Field(ge=500, le=3000)]] | None] = None


class Side(NamedTuple):
    """The supply or the return: its sensor, its pipe, and how the sensor sits on that pipe."""

    sensor: Sensor
    pipe: Pipe | None
    surface: Surface | None  # None for a sensor in the water


class Installation(Spec):
    """A measuring point: its pipe, fluid, instruments and budget.

    With no arguments, the sensors are in the water and the budget is the published one.

    Parameters
    ----------
    **keys
        The site file's keys for a point, with a dict or an object for each table. A unit ends each name.

    Examples
    --------
    >>> on_pipe = Installation(pipe={"outer_diameter_mm": 51, "wall_mm": 2.3}, surface={"mounting": "foil"})
    >>> round(heat(range(0, 3601, 10), 15, 90, 60, on_pipe).heat_kwh)
    516
    """

    flow_sensor_in: MountingKey[Annotated[Literal["supply", "return"], Keyword]] = "return"
    pressure_bar: MountingKey[float] = Field(default=16.0, ge=0.1, le=100)
    max_gap_s: BoxKey[float] = Field(default=60.0, gt=0)
    straight_run_d: MountingKey[float] = Field(default=60.0, ge=0)

    pipe: MountingKey[Pipe | None] = None
    supply_pipe: MountingKey[Pipe | None] = None  # stands in for `pipe` on that side
    return_pipe: MountingKey[Pipe | None] = None
    surface: MountingKey[Surface | None] = None
    supply_surface: MountingKey[Surface | None] = None  # its keys override those of `surface` on that side
    return_surface: MountingKey[Surface | None] = None
    supply_sensor: Sensor = Sensor()
    return_sensor: Sensor = Sensor()
    flow_meter: FlowMeter = FlowMeter()
    budget: Budget = Budget()
    checks: Checks = Checks()
    fluid: MountingKey[Fluid | None] = None  # water, unless given
    in_place: MountingResult[InPlace | None] = None

    @model_validator(mode="before")
    @classmethod
    def _inherit_surface(cls, given: Any) -> Any:
        """Fill the keys that `supply_surface` and `return_surface` leave out from `surface`."""
        if not isinstance(given, dict):
            return given
        common = _given_keys(given.get("surface"))
        if not isinstance(common, dict):
            return given
        merged = dict(given)
        for key in ("supply_surface", "return_surface"):
            overrides = _given_keys(given.get(key))
            if isinstance(overrides, dict):
                # A material named for one side must not lose to a conductivity given for both.
                dropped = {"insulation_conductivity_w_mk": None} if overrides.get("insulation") else {}
                merged[key] = common | dropped | overrides
        return merged

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        """Refuse keys that need a table which is missing, or that contradict each other."""
        for name, side in (("supply", self.supply_side), ("return", self.return_side)):
            if side.surface and not side.pipe:
                raise ValueError(f"the {name} sensor's surface correction needs a pipe; add a pipe table")
        if self.return_sensor.zeroed_at_c is not None:
            raise ValueError("return_sensor.zeroed_at_c: the pair's zero belongs to the supply sensor; move it there")
        meter = self.flow_meter
        for key in ("transit", "inner_diameter_mm", "zero_stability_m_s"):
            if getattr(meter, key) and not self.flow_pipe:
                raise ValueError(f"flow_meter.{key} needs the surveyed pipe; add a pipe table")
        if meter.transit and meter.inner_diameter_mm:
            raise ValueError("transit times do not depend on flow_meter.inner_diameter_mm; remove that key")
        if meter.inner_diameter_mm and (pipe := self.flow_pipe):
            bore_mm = pipe.bore_m * 1000
            if not 0.5 <= meter.inner_diameter_mm / bore_mm <= 2:
                raise ValueError(
                    f"flow_meter.inner_diameter_mm = {meter.inner_diameter_mm:g} is too far from the "
                    f"surveyed bore of {bore_mm:.1f} mm to correct; set the meter up for this pipe"
                )
        return self

    @cached_property
    def supply_side(self) -> Side:
        """The supply's sensor, pipe and surface, as they are in force."""
        sensor = self.supply_sensor.without_zero() if self._is_pair_zero_superseded else self.supply_sensor
        return self._side_in_force(0, sensor, self.supply_pipe, self.supply_surface)

    @cached_property
    def return_side(self) -> Side:
        """The return's sensor, pipe and surface, as they are in force."""
        return self._side_in_force(1, self.return_sensor, self.return_pipe, self.return_surface)

    def _side_in_force(self, index: int, sensor: Sensor, own_pipe: Pipe | None, own_surface: Surface | None) -> Side:
        """Compose one side's calibrations, so that no error is corrected twice, in whichever order they were made."""
        if self.in_place:
            sensor = self.in_place.sensor_in_force(index, sensor)
        surface = own_surface or self.surface
        return Side(sensor, own_pipe or self.pipe, surface and surface.for_sensor(sensor))

    @property
    def _is_pair_zero_superseded(self) -> bool:
        """Whether a measured contact takes the place of the pair's zero.

        A zero on the pipes holds the difference of the two contacts, and a contact holds its sensor's own error. A
        supply's loss without `loss_sensor_k` was measured by release 0.3 on top of the zero, and so needs it.
        """
        supply, return_ = self.supply_surface or self.surface, self.return_surface or self.surface
        if supply and supply.loss_percent is not None:
            return supply.loss_sensor_k is not None
        return bool(return_ and return_.loss_sensor_k is not None)

    @property
    def has_measured_contact(self) -> bool:
        """Whether the contact of either sensor was measured."""
        return any(surface.loss_percent is not None for surface in self.surfaces.values())

    @cached_property
    def flow_pipe(self) -> Pipe | None:
        """The pipe that carries the flow sensor."""
        return (self.supply_side if self.flow_sensor_in == "supply" else self.return_side).pipe

    @property
    def fluid_table(self) -> PropertyTable:
        """The fluid's properties at this point's pressure."""
        return fluid_table(self.fluid, self.pressure_bar)

    @property
    def is_water(self) -> bool:
        """Whether the fluid is plain water."""
        return self.fluid is None or self.fluid.kind == "water"

    @property
    def surfaces(self) -> dict[str, Surface]:
        """The surface of each side that has one, by the key that would replace it."""
        both = {"supply_surface": self.supply_side.surface, "return_surface": self.return_side.surface}
        return {key: surface for key, surface in both.items() if surface}

    @cached_property
    def losses(self) -> tuple[float, float]:
        """The contact losses ε by which supply and return are corrected.

        Those of a calibration in place come first, if it has found any.
        """
        if self.in_place and self.in_place.has_losses:
            return (self.in_place.supply_loss_percent or 0) / 100, (self.in_place.return_loss_percent or 0) / 100
        supply, return_ = (
            side.surface.contact.loss if side.surface else 0.0 for side in (self.supply_side, self.return_side)
        )
        return supply, return_

    def flow_at_m3h(self, velocity_m_s: float, without_pipe_m3h: float) -> float:
        """Return the flow that has this velocity in the flow sensor's pipe, or the fallback if no pipe is given."""
        return velocity_m_s * 3600 * self.flow_pipe.area_m2 if self.flow_pipe else without_pipe_m3h

    @cached_property
    def creep_m3h(self) -> float:
        """The flow below which the water counts as standing."""
        return self.flow_at_m3h(0.02, without_pipe_m3h=0.02)

    @cached_property
    def highest_usual_m3h(self) -> float:
        """The flow above which a reading is accepted only once it has lasted."""
        return self.flow_at_m3h(6.0, without_pipe_m3h=200.0)

    @cached_property
    def highest_possible_m3h(self) -> float:
        """The flow above which a reading must be wrong. Heating pipes are laid out for 3 m/s at most."""
        return self.flow_at_m3h(12.0, without_pipe_m3h=math.inf)

    @cached_property
    def frozen_after_s(self) -> float:
        """The time for which any reading may repeat while water flows."""
        return self.checks.frozen_after_s or max(900.0, 5 * self.max_gap_s)

    @cached_property
    def has_surface_sensor(self) -> bool:
        """Whether either temperature sensor sits on the pipe's surface."""
        return bool(self.supply_side.surface or self.return_side.surface)


def _given_keys(surface: Any) -> Any:
    """Return the keys that were set in a `Surface` as a dict, and anything else unchanged."""
    return surface.model_dump(exclude_unset=True) if isinstance(surface, Surface) else surface

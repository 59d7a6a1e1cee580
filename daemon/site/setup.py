"""The settings in force for one point: all that it takes to turn its raw records into results."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from ...devices.profile import Profile
from ...devices.readings import Decoder, record_type
from ...models import Installation, Meter, Samples, State
from ...models.assessment.premises import Premises
from ...models.edition import FIRST
from ...models.flags import BIT, FLAGS
from ...models.spec import Floats
from ..errors import InputError
from .settings import PointSettings

Records = NDArray[np.void]

# A sample stands without these.
SPARE_COLUMNS = ("sound_speed_m_s", "counter_m3", "t_supply_check_c", "t_return_check_c", "t_outdoor_c")


@dataclass(frozen=True, eq=False)
class Setup:
    site: str
    timezone: str
    name: str
    settings: PointSettings
    profiles: dict[str, Profile]  # by device
    sources: dict[str, tuple[str, str]]  # column of `Samples`: device and channel
    fields: dict[str, list[str]]  # the layout of a record: by device, the channels read. The flow's is first
    reference: tuple[str, str] | None = None  # device and channel
    edition: int = FIRST  # of the method
    flow_device: str = ""  # tells the flow meter from another, as far as the site file does
    recorded: "Setup | None" = None  # the one that the records were taken under, if not this
    steps: dict[str, float] = field(default_factory=dict)  # by column, the resolutions that the devices have told
    also_logged: dict[str, str] = field(default_factory=dict)  # of the reference, by the names in `LOGGED`

    @cached_property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    @cached_property
    def record_type(self) -> np.dtype[np.void]:
        if self.recorded:
            return self.recorded.record_type
        return record_type(
            (f"{device}.{name}", self.profiles[device].channels[name])
            for device, names in self.fields.items()
            for name in names
        )

    @cached_property
    def installation(self) -> Installation:
        """The settings, completed with what the profiles know of their channels."""
        steps = {column: self.profiles[device].step(name) or 0 for column, (device, name) in self.sources.items()}
        steps |= {column: max(step, steps[column]) for column, step in self.steps.items() if column in steps}
        point = self.settings
        changes: dict[str, Any] = {}
        for side, sensor in (("supply", point.supply_sensor), ("return", point.return_sensor)):
            step_k = steps.get(f"t_{side}_c") or steps.get(f"r_{side}_ohm", 0) / (sensor.r0_ohm * sensor.a)
            if step_k and sensor.step_k is None:
                changes[f"{side}_sensor"] = sensor.model_copy(update={"step_k": step_k})
        step_m3h = steps.get("flow_m3h") or 3.6 * steps.get("mass_flow_kg_s", 0)
        if step_m3h and point.flow_meter.step_m3h is None:
            changes["flow_meter"] = point.flow_meter.replace(step_m3h=step_m3h)
        if counter := self.sources.get("volume_m3"):
            known = {"step_m3": steps["volume_m3"], "rollover_m3": self.profiles[counter[0]].rollover(counter[1])}
            changes["flow_meter"] = point.flow_meter.replace(
                **known | point.flow_meter.model_dump(include=set(known), exclude_none=True)
            )
        if point.checks.frozen_voids is None:
            changes["checks"] = point.checks.replace(frozen_voids=not (step_m3h or point.flow_meter.step_m3h))
        return point.replace(**changes)

    @cached_property
    def meter(self) -> Meter:
        return Meter(self.installation, self.edition)

    @cached_property
    def premises(self) -> Premises:
        return Premises(self.installation)

    @cached_property
    def registers(self) -> list[str]:
        """The reference's channels: its energy, and its volume if that is read."""
        if not self.reference:
            return []
        volume = (self.settings.reference_volume or "").strip().rpartition(".")[2] or self.also_logged.get("volume_m3")
        return [self.reference[1], volume] if volume else [self.reference[1]]

    @cached_property
    def register_fields(self) -> list[str]:
        """The layout of the reference's record."""
        names = [*self.registers, *self.also_logged.values()]
        needs = (self.profiles[self.reference[0]].needs(name) for name in names if self.reference)
        return list(dict.fromkeys(need for own in needs for need in own))

    def with_steps(self, told: Mapping[str, Mapping[str, float]]) -> "Setup":
        """With the resolutions that devices tell, by device and channel. It is the same object if none is coarser."""
        known = ((column, told.get(device, {}).get(name, 0)) for column, (device, name) in self.sources.items())
        coarser = {column: step for column, step in known if step > self.steps.get(column, 0)}
        return replace(self, steps=self.steps | coarser) if coarser else self

    def as_told(self, recorded: "Setup") -> "Setup":
        """With the resolutions that were told while recording."""
        return self if recorded.steps == self.steps else replace(self, steps=recorded.steps)

    def taking_over(self, state: State) -> State:
        """A state that another setup may have left."""
        if not self.flow_device or self.flow_device == state.counter.device:
            return state
        return replace(state, counter=state.counter.of_device(self.flow_device))

    def samples(self, time_s: Floats, records: Records, common_flags: int = 0) -> Samples:
        decoders = {device: Decoder(self.profiles[device], records, f"{device}.") for device in self.fields}
        columns: dict[str, Any] = {}
        flags = np.full(len(records), common_flags, np.int64)
        for column, (device, name) in self.sources.items():
            values, doubts = decoders[device][name]
            for flag, hit in doubts:
                if column not in SPARE_COLUMNS:
                    # A counter that stands still for an error would pass for a pipe without flow.
                    flags[hit] |= BIT["device_error" if flag == "meter_error" else flag]
                elif FLAGS[flag].voids:
                    values = np.where(hit, np.nan, values)
            columns[column] = values
        return Samples(time_s, flags=flags, **columns)

    def t_outdoor_c(self, records: Records) -> Floats | None:
        if (source := self.sources.get("t_outdoor_c")) is None:
            return None
        alone = replace(self, sources={"t_outdoor_c": source}, fields={source[0]: []})
        return alone.samples(np.empty(0), records).t_outdoor_c

    def signal_quality(self, records: Records) -> Floats | None:
        """The channel by which the flow's profile judges a weak signal, on the meter's own scale."""
        device, flow = next(iter(self.sources.values()))
        rules = self.profiles[device].rules_for(flow)
        judge = next((rule.when for rule in rules if rule.judges_signal), None)
        return Decoder(self.profiles[device], records, f"{device}.")[judge].values if judge else None

    def for_records_of(self, recorded: "Setup") -> "Setup":
        """These settings, to be applied to records that were taken under others."""
        recorded, sources = recorded.recorded or recorded, {}
        for column, (device, name) in self.sources.items():
            profile = self.profiles[device]
            lacking = [
                need
                for need in profile.needs(name)
                if need not in recorded.fields.get(device, ())
                or profile.channels[need].type != recorded.profiles[device].channels[need].type
            ]
            if not lacking:
                sources[column] = device, name
            elif column not in SPARE_COLUMNS:
                raise InputError(
                    f"points.{self.name} needs {device}.{lacking[0]}, which was not recorded; "
                    f"the recording has {', '.join(recorded.record_type.names or ())}"
                )
        profiles = recorded.profiles | {device: self.profiles[device] for device, _ in sources.values()}
        own = {"settings": self.settings, "edition": self.edition, "profiles": profiles, "sources": sources}
        return replace(recorded, **own, reference=None, recorded=recorded)

"""The settings in force for one point: all that it takes to turn its raw records into results."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from ..common.errors import InputError
from ..devices.device_info import CHIP, UNTOLD, Told
from ..devices.profile import Channel, Profile, Rule
from ..devices.readings import Decoder, record_type
from ..models import Installation, Meter, Samples, State
from ..models.assessment.premises import Premises
from ..models.edition import FIRST, THIRD
from ..models.flags import BIT, FLAGS
from ..models.operation.balance import Kit
from ..models.samples import SPARE_COLUMNS
from ..models.spec import Floats
from .settings import PointSettings

Records = NDArray[np.void]

_BORE_PERCENT = 0.4  # in the flow
_OF_THE_COMPUTER = r"(?i)cpu|gpu|^soc|thermal|coretemp|k\d+temp|acpitz|nvme|drivetemp|^pch_|wifi|^rp1_|^rpi_"

_KIT_COLUMNS = {
    "flow_channel": ("flow_m3h", "mass_flow_kg_s", "transit_difference_s", "volume_m3"),
    "supply_channel": ("t_supply_c", "r_supply_ohm"),
    "return_channel": ("t_return_c", "r_return_ohm"),
}
Identity = dict[str, str]


class Bore(NamedTuple):
    set_mm: float  # in the flow meter
    surveyed_mm: float
    off_percent: float  # the flow, after any correction

    @property
    def is_off(self) -> bool:
        return abs(self.off_percent) > _BORE_PERCENT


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
    identities: dict[str, Identity] = field(default_factory=dict)  # by device, as it has last told
    unaccepted: dict[str, list[str]] = field(
        default_factory=dict
    )  # by device, the keys that a person has yet to accept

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
        known = {"register_step_m3": steps.get("own_m3"), "register_step_kwh": steps.get("own_kwh")}
        known["frozen_voids"] = not (step_m3h or point.flow_meter.step_m3h)
        changes["checks"] = point.checks.replace(
            **known | point.checks.model_dump(include=set(known), exclude_none=True)
        )
        return point.replace(**changes)

    @cached_property
    def meter(self) -> Meter:
        return Meter(self.installation, self.edition)

    @cached_property
    def premises(self) -> Premises:
        return Premises(self.installation)

    @cached_property
    def kit(self) -> Kit:
        """The make is that of the flow's profile, unless that serves any make or only passes a signal on."""
        channels = {
            role: next(".".join(self.sources[column]) for column in columns if column in self.sources)
            for role, columns in _KIT_COLUMNS.items()
        }
        device, name = next(self.sources[column] for column in _KIT_COLUMNS["flow_channel"] if column in self.sources)
        profile, fluid = self.profiles[device], self.settings.fluid
        is_known = name in profile.channels and not profile.name.startswith(("Any ", "Another "))
        make = "-".join(profile.name.partition(",")[0].split())
        return Kit(make if is_known else "", fluid.kind if fluid else "water", **channels)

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

    def with_told(self, told: Mapping[str, Told]) -> "Setup":
        """With what the devices tell. It is the same object if no resolution is coarser, and no identity another."""
        steps, identities = dict(self.steps), dict(self.identities)
        for column, (device, name) in self.sources.items():
            if device in told and told[device].steps.get(name, 0) > steps.get(column, 0):
                steps[column] = told[device].steps[name]
        for device in self.profiles:
            if device in told and told[device].identity:
                identities[device] = {**identities.get(device, {}), **told[device].identity}
        is_same = (steps, identities) == (self.steps, self.identities)
        return self if is_same else replace(self, steps=steps, identities=identities)

    def as_told(self, recorded: "Setup") -> "Setup":
        """With what the devices told while recording."""
        told = {key: getattr(recorded, key) for key in ("steps", "identities", "unaccepted")}
        return self if all(getattr(self, key) == value for key, value in told.items()) else replace(self, **told)

    @property
    def bore_channel(self) -> str | None:
        device, name = next(iter(self.sources.values()))
        channel = self.profiles[device].measured[name]
        return channel.bore if isinstance(channel, Channel) else None

    @property
    def _told_bore(self) -> str | None:
        return self.identities.get(next(iter(self.fields)), {}).get(self.bore_channel or "")

    @property
    def is_bore_awaited(self) -> bool:
        return bool(self.bore_channel and self.settings.flow_pipe) and self._told_bore is None

    @cached_property
    def bore(self) -> Bore | None:
        """None unless both the flow meter and the site file give one."""
        pipe, told = self.settings.flow_pipe, self._told_bore
        if not pipe or told is None or told == UNTOLD or not (set_mm := float(told)):
            return None
        stated_mm = self.settings.flow_meter.inner_diameter_mm or pipe.bore_m * 1000
        return Bore(set_mm, pipe.bore_m * 1000, 100 * ((set_mm / stated_mm) ** 2 - 1))

    @cached_property
    def _own_flags(self) -> int:
        """Those that follow from who the devices are."""
        flags = BIT["other_bore"] if self.bore and self.bore.is_off else 0
        for column, (device, _) in self.sources.items():
            if column in SPARE_COLUMNS:
                continue
            changed, chip = self.unaccepted.get(device, []), self.identities.get(device, {}).get(CHIP, "")
            if changed:
                flags |= BIT["device_changed"]
            is_stranger = CHIP in changed or (column != "t_ambient_c" and re.search(_OF_THE_COMPUTER, chip))
            if is_stranger and chip != self.profiles[device].kernel_name:
                flags |= BIT["other_sensor"]
        return flags

    @cached_property
    def _flow_meter_marks(self) -> str:
        devices = [
            self.sources[column][0] for column in ("counter_m3", "volume_m3", "own_m3") if column in self.sources
        ]
        told = (f"{one}.{key} {value}" for one in devices for key, value in self.identities.get(one, {}).items())
        # Under another name the meter may be on another pipe, so nothing is estimated for the way there.
        place = [f"site {self.site}"] if self.edition >= THIRD else []
        return "\n".join([self.flow_device, *place, *sorted(set(told))])

    def taking_over(self, state: State) -> State:
        """A state that another setup may have left."""
        marks = self._flow_meter_marks
        if not self.flow_device or marks == state.counter.device:
            return state
        if self.edition >= THIRD and not state.counter.is_of(marks):
            state = state.of_another_meter()
        return replace(state, counter=state.counter.of_device(marks))

    def samples(self, time_s: Floats, records: Records, common_flags: int = 0) -> Samples:
        decoders = {device: Decoder(self.profiles[device], records, f"{device}.") for device in self.fields}
        columns: dict[str, Any] = {}
        flags = np.full(len(records), common_flags | self._own_flags, np.int64)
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
        device, rule = next(iter(self.sources.values()))[0], self.signal_rule
        return Decoder(self.profiles[device], records, f"{device}.")[rule.when].values if rule else None

    @cached_property
    def signal_rule(self) -> Rule | None:
        device, flow = next(iter(self.sources.values()))
        return next((rule for rule in self.profiles[device].rules_for(flow) if rule.judges_signal), None)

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

"""The settings in force for one point: all that it takes to turn its raw records into results."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel

from ...devices.profile import Profile
from ...devices.readings import Decoder, record_type
from ...models import Installation, Meter, Samples, State
from ...models.assessment.premises import Premises
from ...models.edition import FIRST
from ...models.flags import BIT, FLAGS
from ...models.spec import Floats
from ..errors import InputError
from .calendar import moment
from .settings import PointSettings

Records = NDArray[np.void]

# A sample stands without these.
_SPARE_COLUMNS = ("sound_speed_m_s", "counter_m3", "t_supply_check_c", "t_return_check_c", "t_outdoor_c")

# Keys that change no figure of samples that are already recorded.
_NO_EFFECT = {
    "interval_s",
    "max_skew_s",
    "reference",
    "reference_volume",
    "reference_interval_s",
    "renamed_from",
    "certificate",
    "due",
}
_NO_EFFECT |= {"supply_check", "return_check", "sound_speed", "address", "function", "order", "every_s", "typical"}
_NO_EFFECT |= {"outdoor", "contract", "limits", "modbus_unit"}


class Calibration(NamedTuple):
    item: str
    certificate: str | None
    due: str | None
    overdue: bool

    def __str__(self) -> str:
        number = f" {self.certificate}" if self.certificate else ""
        when = f" was due on {self.due}, and is overdue" if self.overdue else f" is due on {self.due}"
        return f"the {self.item}'s calibration{number}{when if self.due else ' has no due date'}"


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
        volume = (self.settings.reference_volume or "").strip().rpartition(".")[2] or self.also_logged.get(
            "volume_m3", ""
        )
        return [self.reference[1], *[volume] * bool(volume)] if self.reference else []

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

    def differences(self, other: "Setup") -> list[str]:
        """The keys of the point that would give other figures under the other setup."""

        def flat(table: object, key: str = "") -> dict[str, object]:
            if not isinstance(table, dict):
                return {key: table}
            inner = (
                flat(value, f"{key}.{name}".lstrip(".")) for name, value in table.items() if name not in _NO_EFFECT
            )
            return {name: value for one in inner for name, value in one.items()}

        def described(setup: Setup) -> dict[str, object]:
            used = (source for column, source in setup.sources.items() if column not in _SPARE_COLUMNS)
            profiles = {f"{device}.{name}": setup.profiles[device].measured[name].model_dump() for device, name in used}
            return flat(setup.settings.model_dump(by_alias=True) | {"channel": profiles})

        own, others = described(self), described(other)
        return [key for key in own | others if own.get(key) != others.get(key)]

    def calibrations(self, time_ms: int) -> list[Calibration]:
        """Those on record, as they stand at this time."""
        point, today = self.settings, moment(time_ms, self.zone).date()
        items = {
            "supply sensor": point.supply_sensor,
            "return sensor": point.return_sensor,
            "flow meter": point.flow_meter,
        }
        wired = ((f"{device}.{name}", self.profiles[device].analog.get(name)) for device, name in self.sources.values())
        return [
            Calibration(name, item.certificate, item.due and str(item.due), bool(item.due and item.due < today))
            for name, item in (*items.items(), *wired)
            if item and (item.certificate or item.due)
        ]

    def samples(self, time_s: Floats, records: Records, common_flags: int = 0) -> Samples:
        decoders = {device: Decoder(self.profiles[device], records, f"{device}.") for device in self.fields}
        columns: dict[str, Any] = {}
        flags = np.full(len(records), common_flags, np.int64)
        for column, (device, name) in self.sources.items():
            values, doubts = decoders[device][name]
            for flag, hit in doubts:
                if column not in _SPARE_COLUMNS:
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
            elif column not in _SPARE_COLUMNS:
                raise InputError(
                    f"points.{self.name} needs {device}.{lacking[0]}, which was not recorded; "
                    f"the recording has {', '.join(recorded.record_type.names or ())}"
                )
        profiles = recorded.profiles | {device: self.profiles[device] for device, _ in sources.values()}
        own = {"settings": self.settings, "edition": self.edition, "profiles": profiles, "sources": sources}
        return replace(recorded, **own, reference=None, recorded=recorded)

    @cached_property
    def text(self) -> str:
        return self.as_json()

    def as_json(self) -> str:
        """With every default of the point written out, so that a later release's cannot change it.

        Only a premise that is not stated stays out, since that must remain known.
        """
        settings = self.settings.model_dump(mode="json", by_alias=True, exclude_none=True)
        for table, own, key in _premise_keys(settings, self.settings):
            if key not in own.model_fields_set:
                del table[key]
        document = vars(self) | {
            "settings": settings,
            "profiles": {
                device: profile.model_dump(mode="json", exclude_defaults=True)
                for device, profile in self.profiles.items()
            },
            "recorded": self.recorded and json.loads(self.recorded.as_json()),
        }
        return json.dumps({key: document[key] for key in self.__dataclass_fields__}, ensure_ascii=False)

    @staticmethod
    def may_have_steps(text: str) -> bool:
        """Going by what `as_json` wrote. That is far quicker than `from_json`, and few setups have any."""
        return '"steps": {"' in text

    @classmethod
    def from_json(cls, text: str) -> Self:
        document = json.loads(text)
        if "edition" not in document:  # release 0.1 wrote the premises out, whether or not they were stated
            for table, own, key in _premise_keys(document["settings"], PointSettings(**document["settings"])):
                if table[key] == type(own).model_fields[key].default:
                    del table[key]
        return cls(
            **document
            | {
                "settings": PointSettings.model_validate(document["settings"]),
                "profiles": {device: _profile(json.dumps(one)) for device, one in document["profiles"].items()},
                "sources": {column: tuple(source) for column, source in document["sources"].items()},
                "reference": document["reference"] and tuple(document["reference"]),
                "recorded": cls.from_json(json.dumps(document["recorded"])) if document.get("recorded") else None,
            }
        )


def _premise_keys(settings: dict[str, Any], point: PointSettings) -> Iterator[tuple[dict[str, Any], BaseModel, str]]:
    """Those whose default is a number: each with its table, as written and as checked."""
    yield settings, point, "straight_run_d"
    for name in ("pipe", "supply_pipe", "return_pipe"):
        if pipe := getattr(point, name):
            yield settings[name], pipe, "wall_tolerance_mm"


@lru_cache(maxsize=64)  # hundreds of points share a few profiles
def _profile(text: str) -> Profile:
    return Profile.model_validate_json(text)

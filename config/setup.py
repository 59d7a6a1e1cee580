"""A `PointSetup`: the settings in force for one point, which are all it takes to turn its raw records into results.

The store keeps a setup with the records that were taken under it, so the names of its fields are stored keys.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from ..common.errors import InputError
from ..devices.device_info import CHIP, UNKNOWN_IDENTITY, DeviceInfo
from ..devices.profile import Channel, Profile, StatusRule
from ..devices.readings import Decoder, record_type
from ..models import Installation, Meter, Samples, State
from ..models.assessment.premises import Premises
from ..models.edition import FIRST_EDITION, THIRD_EDITION
from ..models.flags import FLAG_BITS, FLAGS
from ..models.operation.balance import Kit
from ..models.samples import OPTIONAL_COLUMNS
from ..models.spec import SLOWEST_RENEWAL_S, Floats, Spec
from .settings import PointSettings

Records = NDArray[np.void]
# What a device reports of itself, such as its serial number and the bore that is set in it.
DeviceIdentity = dict[str, str]

_BORE_TOLERANCE_PERCENT = 0.4  # of the flow
# The kernel's names for sensors in the computer itself, which cannot be on a pipe.
_COMPUTER_CHIPS = r"(?i)cpu|gpu|^soc|thermal|coretemp|k\d+temp|acpitz|nvme|drivetemp|^pch_|wifi|^rp1_|^rpi_"
# For each channel of a `Kit`, the columns that it may fill.
_KIT_COLUMNS = {
    "flow_channel": ("flow_m3h", "mass_flow_kg_s", "transit_difference_s", "volume_m3"),
    "supply_channel": ("t_supply_c", "r_supply_ohm"),
    "return_channel": ("t_return_c", "r_return_ohm"),
}


class BoreComparison(NamedTuple):
    """The inner diameter that is set in the flow meter, beside that of the pipe in the site file."""

    set_mm: float
    surveyed_mm: float
    flow_error_percent: float  # what remains after any correction for `flow_meter.inner_diameter_mm`

    @property
    def is_mismatch(self) -> bool:
        """Whether the difference is large enough to matter for the flow."""
        return abs(self.flow_error_percent) > _BORE_TOLERANCE_PERCENT


def _renewal_s(profile: Profile) -> float:
    """Return for how long a device may repeat its readings. One of unknown kind may be a gateway to a slow meter."""
    return SLOWEST_RENEWAL_S if profile.renewal_s is None else profile.renewal_s


def _not_stated(table: Spec, known: dict[str, Any]) -> dict[str, Any]:
    """Return the known values for those keys of a table that the site file leaves open."""
    return {key: value for key, value in known.items() if value is not None and getattr(table, key) is None}


@dataclass(frozen=True, eq=False)
class PointSetup:
    """A point's settings, its channels, its devices' profiles, and what those devices have reported of themselves."""

    site: str
    timezone: str
    name: str
    settings: PointSettings
    profiles: dict[str, Profile]  # by device
    sources: dict[str, tuple[str, str]]  # by column of `Samples`, the device and channel. The flow's is first
    fields: dict[str, list[str]]  # the layout of a record: by device, the channels read. The flow's is first
    reference: tuple[str, str] | None = None  # device and channel of an inline meter's energy
    edition: int = FIRST_EDITION  # of the method
    flow_device: str = ""  # tells this flow meter from another, as far as the site file does
    recorded: "PointSetup | None" = None  # the setup that the records were taken under, if not this one
    steps: dict[str, float] = field(default_factory=dict)  # by column, the resolutions that the devices have reported
    also_logged: dict[str, str] = field(default_factory=dict)  # by key of `LOGGED_REFERENCE_CHANNELS`, the channel
    identities: dict[str, DeviceIdentity] = field(default_factory=dict)  # by device, as it has last reported
    # By device, the keys of its identity that have changed, and that a person has yet to accept.
    unaccepted: dict[str, list[str]] = field(default_factory=dict)

    @cached_property
    def zone(self) -> ZoneInfo:
        """The site's time zone."""
        return ZoneInfo(self.timezone)

    @cached_property
    def record_type(self) -> np.dtype[np.void]:
        """The numpy type of one raw record."""
        if self.recorded:
            return self.recorded.record_type
        return record_type(
            (f"{device}.{name}", self.profiles[device].channels[name])
            for device, names in self.fields.items()
            for name in names
        )

    @cached_property
    def installation(self) -> Installation:
        """The settings, completed with what is known of the channels. What the site file states takes precedence."""
        steps = {column: self.profiles[device].step(name) or 0 for column, (device, name) in self.sources.items()}
        steps |= {column: max(step, steps[column]) for column, step in self.steps.items() if column in steps}
        point = self.settings
        changes: dict[str, Any] = {}
        for side, sensor in (("supply", point.supply_sensor), ("return", point.return_sensor)):
            profile = self._profile_of(f"{side}_channel")
            step_k = steps.get(f"t_{side}_c") or steps.get(f"r_{side}_ohm", 0) / (sensor.r0_ohm * sensor.a)
            known = {
                "step_k": step_k or None,
                "renewal_s": _renewal_s(profile),
                "fault_values_c": profile.fault_values_c,
            }
            changes[f"{side}_sensor"] = sensor.model_copy(update=_not_stated(sensor, known))

        profile, step_m3h = (
            self._profile_of("flow_channel"),
            steps.get("flow_m3h") or 3.6 * steps.get("mass_flow_kg_s", 0),
        )
        known = {"step_m3h": step_m3h or None, "renewal_s": profile.renewal_s}
        if "volume_m3" in self.sources:
            known |= {"step_m3": steps["volume_m3"], "rollover_m3": profile.rollover(self.sources["volume_m3"][1])}
        elif not point.checks.frozen_voids:  # which states that the flow always wavers
            known["renewal_s"] = _renewal_s(profile)
        changes["flow_meter"] = point.flow_meter.replace(**_not_stated(point.flow_meter, known))

        known = {"register_step_m3": steps.get("own_m3"), "register_step_kwh": steps.get("own_kwh")}
        known["frozen_voids"] = not (step_m3h or point.flow_meter.step_m3h)
        changes["checks"] = point.checks.replace(**_not_stated(point.checks, known))
        return point.replace(**changes)

    def _profile_of(self, role: str) -> Profile:
        """Return the profile of the device that gives one of the channels in `_KIT_COLUMNS`."""
        device, _ = next(self.sources[column] for column in _KIT_COLUMNS[role] if column in self.sources)
        return self.profiles[device]

    @cached_property
    def meter(self) -> Meter:
        """The computation for this installation, in this setup's edition of the method."""
        return Meter(self.installation, self.edition)

    @cached_property
    def premises(self) -> Premises:
        """What the uncertainty assumes about this installation, where the site file does not state it."""
        return Premises(self.installation)

    @cached_property
    def kit(self) -> Kit:
        """The flow meter's make, the fluid and the channels, from which a balance tells what errors points share.

        The make is that of the flow's profile, unless that serves any make or only passes a signal on.
        """
        channels = {
            role: next(".".join(self.sources[column]) for column in columns if column in self.sources)
            for role, columns in _KIT_COLUMNS.items()
        }
        device, name = next(self.sources[column] for column in _KIT_COLUMNS["flow_channel"] if column in self.sources)
        profile, fluid = self.profiles[device], self.settings.fluid
        is_make_known = name in profile.channels and not profile.name.startswith(("Any ", "Another "))
        make = "-".join(profile.name.partition(",")[0].split())
        return Kit(make if is_make_known else "", fluid.kind if fluid else "water", **channels)

    @cached_property
    def reference_channels(self) -> list[str]:
        """The reference meter's channels: its energy, and its volume if that is read."""
        if not self.reference:
            return []
        volume = (self.settings.reference_volume or "").strip().rpartition(".")[2] or self.also_logged.get("volume_m3")
        return [self.reference[1], volume] if volume else [self.reference[1]]

    @cached_property
    def reference_fields(self) -> list[str]:
        """The layout of the reference meter's record: its logged channels, and those that decoding them takes."""
        if not self.reference:
            return []
        profile = self.profiles[self.reference[0]]
        names = [*self.reference_channels, *self.also_logged.values()]
        return list(dict.fromkeys(required for name in names for required in profile.required_channels(name)))

    def with_device_info(self, infos: Mapping[str, DeviceInfo]) -> "PointSetup":
        """Return this setup with the resolutions and identities that the devices report.

        It is the same object if no resolution is coarser than before, and no identity has changed.
        """
        steps, identities = dict(self.steps), dict(self.identities)
        for column, (device, name) in self.sources.items():
            if device in infos and infos[device].steps.get(name, 0) > steps.get(column, 0):
                steps[column] = infos[device].steps[name]
        for device in self.profiles:
            if device in infos and infos[device].identity:
                identities[device] = {**identities.get(device, {}), **infos[device].identity}
        is_same = (steps, identities) == (self.steps, self.identities)
        return self if is_same else replace(self, steps=steps, identities=identities)

    def with_device_info_from(self, recorded: "PointSetup") -> "PointSetup":
        """Return this setup with what the devices reported while another was in force."""
        reported = {key: getattr(recorded, key) for key in ("steps", "identities", "unaccepted")}
        is_same = all(getattr(self, key) == value for key, value in reported.items())
        return self if is_same else replace(self, **reported)

    @property
    def bore_channel(self) -> str | None:
        """The channel in which the flow meter reports the bore that is set in it, if it has one."""
        device, name = next(iter(self.sources.values()))
        channel = self.profiles[device].all_channels[name]
        return channel.bore if isinstance(channel, Channel) else None

    @property
    def _reported_bore(self) -> str | None:
        flow_meter = next(iter(self.fields))
        return self.identities.get(flow_meter, {}).get(self.bore_channel or "")

    @property
    def is_bore_awaited(self) -> bool:
        """Whether the bore could be compared, but the flow meter has not reported its own yet."""
        return bool(self.bore_channel and self.settings.flow_pipe) and self._reported_bore is None

    @cached_property
    def bore(self) -> BoreComparison | None:
        """The flow meter's bore beside the site file's, or None unless both give one."""
        pipe, reported = self.settings.flow_pipe, self._reported_bore
        if not pipe or reported is None or reported == UNKNOWN_IDENTITY:
            return None
        set_mm = float(reported)
        if not set_mm:
            return None
        stated_mm = self.settings.flow_meter.inner_diameter_mm or pipe.bore_m * 1000
        return BoreComparison(set_mm, pipe.bore_m * 1000, 100 * ((set_mm / stated_mm) ** 2 - 1))

    @cached_property
    def _identity_flags(self) -> int:
        """The flags that every sample gets because of what the devices have reported of themselves."""
        flags = FLAG_BITS["other_bore"] if self.bore and self.bore.is_mismatch else 0
        for column, (device, _) in self.sources.items():
            if column in OPTIONAL_COLUMNS:
                continue
            changed_keys = self.unaccepted.get(device, [])
            if changed_keys:
                flags |= FLAG_BITS["device_changed"]
            chip = self.identities.get(device, {}).get(CHIP, "")
            is_wrong_chip = CHIP in changed_keys or (column != "t_ambient_c" and re.search(_COMPUTER_CHIPS, chip))
            if is_wrong_chip and chip != self.profiles[device].kernel_name:
                flags |= FLAG_BITS["other_sensor"]
        return flags

    @cached_property
    def _counter_fingerprint(self) -> str:
        """A text that tells the meter with the volume counter from another, by the site file and by its identity."""
        columns = ("counter_m3", "volume_m3", "own_m3")
        devices = [self.sources[column][0] for column in columns if column in self.sources]
        identity_lines = {
            f"{device}.{key} {value}" for device in devices for key, value in self.identities.get(device, {}).items()
        }
        # Under another site name the meter may be on another pipe, so nothing is estimated for the way there.
        site_lines = [f"site {self.site}"] if self.edition >= THIRD_EDITION else []
        return "\n".join([self.flow_device, *site_lines, *sorted(identity_lines)])

    def adopt_state(self, state: State) -> State:
        """Return a state that another setup may have left, without what it remembers of another flow meter."""
        fingerprint = self._counter_fingerprint
        if not self.flow_device or fingerprint == state.counter.device:
            return state
        if self.edition >= THIRD_EDITION and not state.counter.matches_device(fingerprint):
            state = state.of_another_meter()
        return replace(state, counter=state.counter.for_device(fingerprint))

    def decode_samples(self, time_s: Floats, records: Records, common_flags: int = 0) -> Samples:
        """Decode raw records into samples. `common_flags` are set on all of them.

        A fault of a needed channel flags the sample. One of an optional channel at most voids that channel's value.
        """
        decoders = {device: Decoder(self.profiles[device], records, f"{device}.") for device in self.fields}
        columns: dict[str, Any] = {}
        flags = np.full(len(records), common_flags | self._identity_flags, np.int64)
        for column, (device, name) in self.sources.items():
            values, faults = decoders[device][name]
            for flag, affected in faults:
                if column not in OPTIONAL_COLUMNS:
                    # A counter that stands still for an error would pass for a pipe without flow.
                    flags[affected] |= FLAG_BITS["device_error" if flag == "meter_error" else flag]
                elif FLAGS[flag].voids:
                    values = np.where(affected, np.nan, values)
            columns[column] = values
        return Samples(time_s, flags=flags, **columns)

    def decode_outdoor_c(self, records: Records) -> Floats | None:
        """Decode only the outdoor temperature, or return None if the point has no such channel."""
        if (source := self.sources.get("t_outdoor_c")) is None:
            return None
        outdoor_only = replace(self, sources={"t_outdoor_c": source}, fields={source[0]: []})
        return outdoor_only.decode_samples(np.zeros(len(records)), records).t_outdoor_c

    def decode_signal_quality(self, records: Records) -> Floats | None:
        """Decode the channel by which the flow's profile judges a weak signal, on the meter's own scale."""
        device, rule = next(iter(self.sources.values()))[0], self.signal_rule
        return Decoder(self.profiles[device], records, f"{device}.")[rule.when].values if rule else None

    @cached_property
    def signal_rule(self) -> StatusRule | None:
        """The rule by which the flow's profile judges a weak signal, if it has one."""
        device, flow = next(iter(self.sources.values()))
        return next((rule for rule in self.profiles[device].rules_for(flow) if rule.is_about_signal_quality), None)

    def for_records_of(self, recorded: "PointSetup") -> "PointSetup":
        """Return a setup that applies these settings to records that were taken under another.

        An optional channel that was not recorded is left out. A needed one raises InputError.
        """
        recorded = recorded.recorded or recorded
        sources = {}
        for column, (device, name) in self.sources.items():
            profile = self.profiles[device]
            missing = [
                required
                for required in profile.required_channels(name)
                if required not in recorded.fields.get(device, ())
                or profile.channels[required].type != recorded.profiles[device].channels[required].type
            ]
            if not missing:
                sources[column] = device, name
            elif column not in OPTIONAL_COLUMNS:
                raise InputError(
                    f"points.{self.name} needs {device}.{missing[0]}, which was not recorded; "
                    f"the recording has {', '.join(recorded.record_type.names or ())}"
                )
        profiles = recorded.profiles | {device: self.profiles[device] for device, _ in sources.values()}
        changes = {"settings": self.settings, "edition": self.edition, "profiles": profiles, "sources": sources}
        return replace(recorded, **changes, reference=None, recorded=recorded)

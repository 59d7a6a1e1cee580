"""What a device reports about itself beside its readings: its identity, its resolution and its problems."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

from .channel_values import ChannelValue, decode_channels, is_rule_met
from .profile import Channel, Profile
from .readings import Fields, Quantity, ReadError

SERIAL, CHIP = "serial", "chip"  # keys of an identity
UNKNOWN_IDENTITY = "unknown"  # an identity's value if the device has no such register


@dataclass(frozen=True)
class DeviceInfo:
    """What a device has reported about itself. It is never changed in place, so `is` shows whether anything is new."""

    steps: Mapping[str, float] = field(default_factory=dict)  # by channel: the coarsest resolution, in standard units
    identity: Mapping[str, str] = field(default_factory=dict)  # who it is, and the settings that scale its readings
    complaints: Mapping[str, str] = field(default_factory=dict)  # each is worth an alarm
    remarks: Mapping[str, str] = field(default_factory=dict)  # each is only a line in `check`
    refusals: Mapping[str, ReadError] = field(default_factory=dict)  # by channel: its answer in place of a value
    unread_registers: Mapping[str, Quantity] = field(default_factory=dict)  # by record: those that no channel names

    def with_entry(self, field_name: str, key: str, value: object) -> Self:
        """Return a copy with this entry in the field `field_name`, or without the entry if `value` is None.

        If that changes nothing, return this very object.
        """
        before = getattr(self, field_name)
        if before.get(key) == value:
            return self
        after = {name: entry for name, entry in {**before, key: value}.items() if entry is not None}
        return replace(self, **{field_name: after})


def update_device_info(info: DeviceInfo, profile: Profile, fields: Fields) -> DeviceInfo:
    """Return `info` updated with what these fields of the profile's `info_channels` say.

    A channel that could not be read leaves the identity as it was.
    """
    decoded = decode_channels(profile, fields, list(fields))
    for name in profile.identity_channels:
        if name in decoded and (text := _identity_text(profile.channels[name], decoded[name])):
            info = info.with_entry("identity", name, text)
    for name, channel in profile.channels.items():
        if channel.unit_from in decoded and (code := decoded[channel.unit_from].value) is not None:
            text = f"{name} has no value, since the meter's unit has the unknown code {code:g}"
            is_known = code in channel.unit_codes
            info = info.with_entry("complaints", name, None if is_known else f"{text}. Set the meter to {channel.unit}")
    for number, rule in enumerate(profile.rules):
        if rule.says and rule.when in decoded and (value := decoded[rule.when].value) is not None:
            text = f"its {rule.when} is {value:.10g}: {rule.says}" if is_rule_met(profile, fields, rule) else None
            info = info.with_entry("complaints" if rule.flag else "remarks", f"rule {number}", text)
    return info


def _identity_text(channel: Channel, decoded: ChannelValue) -> str:
    """Return an identity channel's value as the device's display shows it, or an empty string if it has none."""
    if decoded.value is None or decoded.raw is None:
        return ""
    if channel.identity == "bcd":
        return f"{int(decoded.raw):0{2 * channel.size}X}"
    return f"{decoded.value:.5g}" if channel.type in ("f16", "f32") else f"{decoded.value:.15g}"

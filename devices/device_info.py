"""What a device tells of itself, beside its readings."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

from .channel_values import Seen, channels_seen, is_met
from .profile import Channel, Profile
from .readings import Fields

SERIAL, CHIP = "serial", "chip"  # keys of an identity
UNTOLD = "unknown"  # the value, if the device has no such register


@dataclass(frozen=True)
class Told:
    """It is never changed in place, so `is` shows whether there is news."""

    steps: Mapping[str, float] = field(default_factory=dict)  # by channel, the coarsest so far, in standard units
    identity: Mapping[str, str] = field(default_factory=dict)  # who it is, and the settings that scale its readings
    complaints: Mapping[str, str] = field(default_factory=dict)  # each is worth an alarm
    remarks: Mapping[str, str] = field(default_factory=dict)  # and each of these only a line in `check`

    def saying(self, part: str, key: str, value: str | float | None) -> Self:
        """With this entry in one of the four, or without it if there is no value."""
        before = getattr(self, part)
        if before.get(key) == value:
            return self
        after = {own: one for own, one in {**before, key: value}.items() if one is not None}
        return replace(self, **{part: after})


def with_channels(told: Told, profile: Profile, fields: Fields) -> Told:
    """Adds what these of its `telling` channels say. One that could not be read leaves the identity as it was."""
    seen = channels_seen(profile, fields, list(fields))
    for name in profile.identifying:
        if name in seen and (text := _as_on_its_display(profile.channels[name], seen[name])):
            told = told.saying("identity", name, text)
    for name, channel in profile.channels.items():
        if channel.unit_from in seen and (code := seen[channel.unit_from].value) is not None:
            text = f"{name} has no value, since the meter's unit has the unknown code {code:g}"
            is_known = code in channel.unit_codes
            told = told.saying("complaints", name, None if is_known else f"{text}. Set the meter to {channel.unit}")
    for number, rule in enumerate(profile.rules):
        if rule.says and rule.when in seen and (value := seen[rule.when].value) is not None:
            text = f"its {rule.when} is {value:.10g}: {rule.says}" if is_met(profile, fields, rule) else None
            told = told.saying("complaints" if rule.flag else "remarks", f"rule {number}", text)
    return told


def _as_on_its_display(channel: Channel, seen: Seen) -> str:
    if seen.value is None or seen.raw is None:
        return ""
    if channel.identity == "bcd":
        return f"{int(seen.raw):0{2 * channel.size}X}"
    return f"{seen.value:.5g}" if channel.type in ("f16", "f32") else f"{seen.value:.15g}"

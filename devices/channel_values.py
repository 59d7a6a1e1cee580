"""The decoding of a single reading, channel by channel, for code that has no batch of records."""

from typing import NamedTuple

import numpy as np

from .profile import Profile, StatusRule
from .readings import Decoder, Fields, record_type


class ChannelValue(NamedTuple):
    """One channel of one reading: its raw value, its decoded value and its flags."""

    raw: float | None  # None for an analog channel, and where the device gave nothing
    value: float | None  # in the standard unit of its quantity
    flags: list[str]


def _make_decoder(profile: Profile, fields: Fields) -> Decoder:
    layout = record_type((name, profile.channels[name]) for name in fields)
    return Decoder(profile, np.frombuffer(b"".join(fields.values()), layout))


def is_rule_met(profile: Profile, fields: Fields, rule: StatusRule) -> bool:
    """Return whether these fields meet the rule's condition."""
    return bool(_make_decoder(profile, fields).evaluate_rule(rule)[0])


def decode_channels(profile: Profile, fields: Fields, names: list[str]) -> dict[str, ChannelValue]:
    """Decode the named channels of one reading. The fields must hold all that those channels require."""
    decoder = _make_decoder(profile, fields)
    decoded = {}
    for name in names:
        (value,), flags = decoder[name]
        has_raw = name in profile.channels and not fields[name][-1]  # the last byte is the fault
        raw = decoder.raw(name)[0].item() if has_raw else np.nan
        flag_names = list(dict.fromkeys(flag for flag, hit in flags if hit[0]))
        is_number = bool(np.isfinite(value))
        if not flag_names and not is_number:
            flag_names = ["not_a_number"]
        decoded[name] = ChannelValue(raw if np.isfinite(raw) else None, float(value) if is_number else None, flag_names)
    return decoded

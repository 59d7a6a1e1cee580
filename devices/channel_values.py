"""What one reading of a device says, channel by channel."""

from typing import NamedTuple

import numpy as np

from .profile import Profile, Rule
from .readings import Decoder, Fields, record_type


class Seen(NamedTuple):
    raw: float | None  # None for an analog channel, and where the device gave nothing
    value: float | None  # in the standard unit of its quantity
    flags: list[str]


def _decoder(profile: Profile, fields: Fields) -> Decoder:
    layout = record_type((name, profile.channels[name]) for name in fields)
    return Decoder(profile, np.frombuffer(b"".join(fields.values()), layout))


def is_met(profile: Profile, fields: Fields, rule: Rule) -> bool:
    return bool(_decoder(profile, fields).meets(rule)[0])


def channels_seen(profile: Profile, fields: Fields, names: list[str]) -> dict[str, Seen]:
    """The fields must hold all that these channels need."""
    decoder = _decoder(profile, fields)
    seen = {}
    for name in names:
        (value,), flags = decoder[name]
        raw = decoder.raw(name)[0].item() if name in profile.channels and not fields[name][-1] else np.nan
        hits = list(dict.fromkeys(flag for flag, hit in flags if hit[0]))
        is_number = bool(np.isfinite(value))
        seen[name] = Seen(
            raw if np.isfinite(raw) else None,
            float(value) if is_number else None,
            hits if hits or is_number else ["not_a_number"],
        )
    return seen

"""Reading every channel of a device once, for `check` and `probe`."""

from typing import NamedTuple

import numpy as np

from .bus import Device, Reading
from .readings import Decoder, record_type


class Seen(NamedTuple):
    raw: float | None  # None for an analog channel, and where the device gave nothing
    value: float | None  # in the standard unit of its quantity
    flags: list[str]


def channels_seen(device: Device, reading: Reading, names: list[str]) -> dict[str, Seen]:
    """The reading must hold all that these channels need."""
    profile = device.profile
    layout = record_type((name, profile.channels[name]) for name in reading.fields)
    decoder = Decoder(profile, np.frombuffer(b"".join(reading.fields.values()), layout))
    seen = {}
    for name in names:
        (value,), flags = decoder[name]
        raw = decoder.raw(name)[0].item() if name in profile.channels and not reading.fields[name][-1] else np.nan
        hits = list(dict.fromkeys(flag for flag, hit in flags if hit[0]))
        is_number = bool(np.isfinite(value))
        seen[name] = Seen(
            raw if np.isfinite(raw) else None,
            float(value) if is_number else None,
            hits if hits or is_number else ["not_a_number"],
        )
    return seen

"""Guesses at which shipped profile a Modbus unit fits. A profile that could fit by mere chance is left out."""

import math
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from .channel_values import ChannelValue
from .profile import Channel, Profile, load_profile, shipped_profiles

_ORDERS = ("ABCD", "CDAB", "BADC", "DCBA")
# What a plant room can show, in the standard units. Exactly 0 is what an unused register holds, and says nothing.
_PLAUSIBLE_RANGES = {
    "flow": (1e-3, 2e4),
    "temperature": (1, 200),
    "resistance": (90, 1800),
    "speed": (1e-4, 20),
    "sound_speed": (1000, 1800),
    "current": (3.5, 21),
}
_BORE_M = (0.005, 3.0)
_MIN_DISTINCT_FLOATS = 3  # so many plausible floats that differ by about a tenth are no chance

ReadChannels = Callable[[Profile, list[str]], Awaitable[dict[str, ChannelValue]]]


class ProfileGuess(NamedTuple):
    """A shipped profile and a word order under which a unit's values are plausible."""

    profile: str
    order: str
    is_own_order: bool  # the order is the profile's default
    score: float
    values: dict[str, float]  # the plausible ones


async def guess_profiles(read: ReadChannels) -> list[ProfileGuess]:
    """Read the unit by each shipped Modbus profile and word order, and return those that fit, the best first."""
    candidates = []
    for name in shipped_profiles():
        shipped = load_profile(name)
        if shipped.protocol != "modbus":
            continue
        names = [
            channel_name for channel_name, channel in shipped.channels.items() if channel.quantity in _PLAUSIBLE_RANGES
        ]
        has_word_order = any(channel.size > 2 for channel in shipped.channels.values())
        for order in dict.fromkeys((shipped.order, *_ORDERS)) if has_word_order else [shipped.order]:
            profile = shipped.replace(order=order)
            decoded = await read(profile, names)
            if not any(result.value for result in decoded.values()):
                break
            values = _plausible_values(profile, decoded)
            # A 16-bit number is far more often plausible by chance than a float is.
            floats = {value for channel_name, value in values.items() if not profile.channels[channel_name].is_integer}
            magnitudes = {round(10 * math.log(abs(value))) for value in floats}
            if values and (len(magnitudes) >= _MIN_DISTINCT_FLOATS or await _map_ends_with_profile(read, profile)):
                score = len(floats) + 0.4 * (len(values) - len(floats))
                candidates.append(ProfileGuess(name, order, order == shipped.order, score, values))
    return sorted(candidates, key=lambda guess: (-guess.score, not guess.is_own_order))


def _plausible_values(profile: Profile, decoded: dict[str, ChannelValue]) -> dict[str, float]:
    """Return the values that are plausible, or none at all if anything speaks against the profile."""
    values = {}
    has_unflagged_value = False
    for name, (_, value, flags) in decoded.items():
        channel = profile.channels[name]
        low, high = _PLAUSIBLE_RANGES["sound_speed" if name.startswith("sound_speed") else channel.quantity]
        is_flagged = bool(set(flags) - {"not_a_number", "weak_signal", "refused"})
        is_refused = "refused" in flags
        may_be_absent = channel.optional or name.endswith("_b")  # a second channel, such as a FLUXUS's B
        if (is_refused and not may_be_absent) or (name == "flow" and value is None):
            return {}
        has_direction = channel.quantity in ("flow", "speed")
        if value is not None and low <= (abs(value) if has_direction else value) <= high:
            values[name] = value
            has_unflagged_value |= not is_flagged
            continue
        is_explained = is_flagged or is_refused or (value is not None and _is_cold_air(channel, value))
        if value != 0 and not is_explained:
            return {}
    return values if has_unflagged_value and _fits_a_pipe(values) else {}


def _fits_a_pipe(values: dict[str, float]) -> bool:
    """Return whether flow and velocity, where both are given, imply a bore that a pipe can have."""
    if "flow" not in values or "velocity" not in values:
        return True
    area_m2 = values["flow"] / 3600 / values["velocity"]
    return area_m2 >= 0 and _BORE_M[0] <= math.sqrt(4 * area_m2 / math.pi) <= _BORE_M[1]


def _is_cold_air(channel: Channel, value: float) -> bool:
    """Return whether this may be a thermometer outdoors, which is no evidence either way."""
    return channel.quantity == "temperature" and -40 <= value <= 1 and abs(value) >= 0.01


async def _map_ends_with_profile(read: ReadChannels, profile: Profile) -> bool:
    """Return whether nothing follows the profile's last register. Another device's map would go on."""
    end = max((channel.address or 0) + channel.size // 2 for channel in profile.channels.values())
    beyond = {f"r{offset}": {"address": end + offset, "type": "u16"} for offset in range(4)}
    beyond_profile = Profile.model_validate({"name": "beyond", "function": profile.function, "channels": beyond})
    return not any(result.value for result in (await read(beyond_profile, list(beyond))).values())

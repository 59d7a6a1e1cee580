"""Which shipped profile a Modbus unit fits. One that merely happens to fit is no guess."""

import math
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from .channel_values import Seen
from .profile import Channel, Profile, load_profile, shipped_profiles

_ORDERS = ("ABCD", "CDAB", "BADC", "DCBA")
# What a plant room can show, in the standard units. Exactly 0 is what an unused register holds, and says nothing.
_PHYSICAL = {
    "flow": (1e-3, 2e4),
    "temperature": (1, 200),
    "resistance": (90, 1800),
    "speed": (1e-4, 20),
    "sound_speed": (1000, 1800),
    "current": (3.5, 21),
}
_BORE_M = (0.005, 3.0)
_TELLING_FLOATS = 3  # that differ by a tenth or so

Read = Callable[[Profile, list[str]], Awaitable[dict[str, Seen]]]


class Guess(NamedTuple):
    profile: str
    order: str
    is_own_order: bool
    score: float
    values: dict[str, float]  # those that are physical


async def guesses(read: Read) -> list[Guess]:
    """The best first."""
    found = []
    for name in shipped_profiles():
        if (shipped := load_profile(name)).protocol != "modbus":
            continue
        names = [own for own, channel in shipped.channels.items() if channel.quantity in _PHYSICAL]
        is_wide = any(channel.size > 2 for channel in shipped.channels.values())
        for order in dict.fromkeys((shipped.order, *_ORDERS)) if is_wide else [shipped.order]:
            seen = await read(profile := shipped.replace(order=order), names)
            if not any(one.value for one in seen.values()):
                break
            values = _physical(profile, seen)
            # A 16-bit number is far more often physical by chance than a float is.
            floats = {value for own, value in values.items() if not profile.channels[own].is_integer}
            unlike = {round(10 * math.log(abs(value))) for value in floats}
            if values and (len(unlike) >= _TELLING_FLOATS or await _ends_alike(read, profile)):
                score = len(floats) + 0.4 * (len(values) - len(floats))
                found.append(Guess(name, order, order == shipped.order, score, values))
    return sorted(found, key=lambda guess: (-guess.score, not guess.is_own_order))


def _physical(profile: Profile, seen: dict[str, Seen]) -> dict[str, float]:
    """Its values that are physical, or none if anything speaks against the profile."""
    values, is_answered = {}, False
    for name, (_, value, flags) in seen.items():
        channel = profile.channels[name]
        low, high = _PHYSICAL["sound_speed" if name.startswith("sound_speed") else channel.quantity]
        is_judged = bool(set(flags) - {"not_a_number", "weak_signal", "refused"})
        # A second channel, such as a FLUXUS's B, may be absent.
        if ("refused" in flags and not (channel.optional or name.endswith("_b"))) or (name == "flow" and value is None):
            return {}
        if value is not None and low <= (abs(value) if channel.quantity in ("flow", "speed") else value) <= high:
            values[name] = value
            is_answered |= not is_judged
        elif value != 0 and not (is_judged or "refused" in flags or (value is not None and _is_air(channel, value))):
            return {}
    return values if is_answered and _fits_a_pipe(values) else {}


def _fits_a_pipe(values: dict[str, float]) -> bool:
    if "flow" not in values or "velocity" not in values:
        return True
    area_m2 = values["flow"] / 3600 / values["velocity"]
    return area_m2 >= 0 and _BORE_M[0] <= math.sqrt(4 * area_m2 / math.pi) <= _BORE_M[1]


def _is_air(channel: Channel, value: float) -> bool:
    """A thermometer outdoors is no evidence either way."""
    return channel.quantity == "temperature" and -40 <= value <= 1 and abs(value) >= 0.01


async def _ends_alike(read: Read, profile: Profile) -> bool:
    """Whether nothing follows the profile's last register. Another device's map would go on."""
    end = max((channel.address or 0) + channel.size // 2 for channel in profile.channels.values())
    beyond = {f"r{at}": {"address": end + at, "type": "u16"} for at in range(4)}
    own = Profile.model_validate({"name": "beyond", "function": profile.function, "channels": beyond})
    return not any(one.value for one in (await read(own, list(beyond))).values())

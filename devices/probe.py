"""Finding the Modbus units on one port or address, and what they may be. It only ever reads."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple
from urllib.parse import quote

from .bus import Bus, Device
from .link import BusSettings, Framing, Link, SerialAddress, parse_url
from .modbus import FRAMERS, Place, Request, find_reply, reply_size
from .profile import Profile, load_profile, shipped_profiles
from .readings import Fault, ReadError
from .survey import Seen, channels_seen

BAUDS = (9600, 19_200, 38_400, 4800, 2400, 57_600, 115_200, 1200)
_ORDERS = ("ABCD", "CDAB", "BADC", "DCBA")
_FRAMINGS: tuple[Framing, ...] = ("tcp", "rtu", "ascii")
_KNOCK = Request([Place(3, 0, 2, "", "ABCD")])
# What a plant room can show, in the standard units. Exactly 0 is what an unused register holds, and says nothing.
_PHYSICAL = {
    "flow": (1e-3, 2e4),
    "temperature": (1, 200),
    "resistance": (90, 1800),
    "speed": (1e-4, 20),
    "sound_speed": (1000, 1800),
    "current": (3.5, 21),
}


class Guess(NamedTuple):
    profile: str
    order: str
    is_own_order: bool
    score: float
    values: dict[str, float]  # those that are physical


class Found(NamedTuple):
    url: str
    framing: Framing
    unit: int
    guesses: list[Guess]  # the best first


def line_settings(url: str, bauds: Sequence[int], timeout_s: float) -> list[BusSettings]:
    """The likeliest first, beginning with what the url itself says."""
    address = parse_url(url)
    if isinstance(address, SerialAddress):
        bauds = bauds or list(dict.fromkeys((address.baud, *BAUDS)))
        formats = dict.fromkeys((address.format, "8N1", "8E1"))
        urls = [f"serial://{quote(address.path, '/:')}?baud={baud}&format={one}" for one in formats for baud in bauds]
        framings = _FRAMINGS[1:]
    else:
        urls, framings = [url], _FRAMINGS
    return [
        BusSettings(url=one, framing=framing, timeout_s=timeout_s, quiet_s=0) for one in urls for framing in framings
    ]


async def probe(settings: list[BusSettings], units: Sequence[int], show: Callable[[float], None]) -> list[Found]:
    """Raises ReadError if the port cannot be opened. A line has one setting, so the first that is answered holds."""
    # The first unit on every setting, then the others: most devices ship as unit 1.
    tries = [(one, units[:1]) for one in settings] + [(one, units[1:]) for one in settings]
    total, done = len(settings) * len(units), 0
    for setting, some in tries:
        for unit in some:
            if await _answers(setting, unit):
                found = []
                for count, other in enumerate(units):
                    show((done + (total - done) * count / len(units)) / total)
                    if other == unit or await _answers(setting, other):
                        found.append(Found(setting.url, setting.modbus_framing, other, await _guesses(setting, other)))
                return found
            show((done := done + 1) / total)
    return []


async def _answers(settings: BusSettings, unit: int) -> bool:
    link, framing = Link(settings), settings.modbus_framing
    frame, parse = FRAMERS[framing].encode(_KNOCK.pdu, unit, 1), partial(find_reply, framing, unit, _KNOCK, 1)
    try:
        await link.open()
        try:
            await link.exchange(unit, frame, parse, reply_size(framing, _KNOCK.count))
        except ReadError as error:
            return error.fault is Fault.REFUSED  # a refusal, too, shows that somebody is there
        return True
    finally:
        link.close()


async def _guesses(settings: BusSettings, unit: int) -> list[Guess]:
    guesses = []
    for name in shipped_profiles():
        shipped = load_profile(name)
        if shipped.protocol == "modbus":
            is_wide = any(channel.size > 2 for channel in shipped.channels.values())
            for order in dict.fromkeys((shipped.order, *_ORDERS * is_wide)):
                seen = await _read(settings, unit, profile := shipped.replace(order=order))
                if not any(one.value for one in seen.values()):
                    break
                score, values = _judge(profile, seen)
                guesses.append(Guess(name, order, order == shipped.order, score, values))
    return sorted(
        (guess for guess in guesses if guess.score > 0), key=lambda guess: (-guess.score, not guess.is_own_order)
    )


async def _read(settings: BusSettings, unit: int, profile: Profile) -> dict[str, Seen]:
    names = [name for name, channel in profile.channels.items() if channel.quantity in _PHYSICAL]
    bus = Bus(settings)
    try:
        device = Device(bus, unit, profile, list(dict.fromkeys(need for name in names for need in profile.needs(name))))
        return channels_seen(device, await device.read(), names)
    finally:
        bus.link.close()


def _judge(profile: Profile, seen: dict[str, Seen]) -> tuple[float, dict[str, float]]:
    """A point for each physical value, and two against each that is not."""
    score, values = 0.0, {}
    for name, (_, value, flags) in seen.items():
        channel = profile.channels[name]
        low, high = _PHYSICAL["sound_speed" if name.startswith("sound_speed") else channel.quantity]
        if value is not None and low <= abs(value) <= high:
            # A 16-bit number is far more often physical by chance than a float is.
            score, values[name] = score + (0.4 if channel.is_integer else 1), value
        elif "refused" in flags:
            score -= 0.25
        elif value != 0 and not (set(flags) - {"not_a_number"}):
            score -= 2
    return score, values

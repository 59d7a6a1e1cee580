"""A simulated device: the raw values that its profile would decode to the plant's readings, and its faults."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..devices.profile import NUMPY_TYPE, SIGNALS, Analog, Channel, Profile
from ..devices.units import UNITS
from ..models.spec import Floats

# Raw values by channel, one array element a moment.
Frames = dict[str, NDArray[Any]]
# The frames that hold the present, and its index in them; None while the device is to be silent.
Feed = Callable[[], tuple[Frames, int] | None]


@dataclass
class Faults:
    """Change these at any time."""

    silent: bool = False
    delay_s: float = 0.0  # before every reply
    late_s: list[float] = field(default_factory=list)  # before each of the next replies
    exception: int | None = None  # answer everything with it, as a gateway does with 0x0A and 0x0B
    refuses: range = range(0)  # registers that it does not have
    deaf_after_other_s: float = 0.0  # it misses a request this soon after one to another unit
    garble: Callable[[bytes], bytes] | None = None  # applied to each reply as on the wire
    raw: dict[str, float] = field(default_factory=dict)  # channels held at a value: error bits, NaN, sentinels


@dataclass(eq=False)
class SimulatedDevice:
    profile: Profile
    unit: int
    feeds: list[Feed] = field(default_factory=list)
    faults: Faults = field(default_factory=Faults)
    requests: Counter[Any] = field(default_factory=Counter)  # by function code or command

    def __post_init__(self) -> None:
        self.resting = resting_frames(self.profile)

    def now(self) -> list[tuple[Frames, int]] | None:
        """The layers of its present state, each overriding those before; None if it does not answer."""
        fed = [feed() for feed in self.feeds]
        if self.faults.silent or None in fed:
            return None
        layers = [(self.resting, 0), *filter(None, fed)]
        if held := self.faults.raw:
            kinds = {name: NUMPY_TYPE[self.profile.channels[name].type] for name in held}
            layers.append(({name: np.array([raw]).astype(kinds[name]) for name, raw in held.items()}, 0))
        return layers


def resting_frames(profile: Profile) -> Frames:
    """Every channel as a healthy device that measures nothing would have it."""
    return {name: _raw(channel, np.array([_typical(profile, name)])) for name, channel in profile.channels.items()}


def _typical(profile: Profile, name: str) -> float:
    if typical := profile.channels[name].typical:
        return typical
    healthy = [rule.differs[0] for rule in profile.rules if rule.when == name and rule.differs]
    codes = [next(iter(other.unit_codes)) for other in profile.channels.values() if other.unit_from == name]
    return next(iter(healthy + codes), 0.0)


def encode(profile: Profile, name: str, values: Floats) -> Frames:
    """The raw values for a channel whose readings, in the standard unit, are to be these."""
    channel = profile.measured[name]
    if isinstance(channel, Analog):
        _, scale, offset = UNITS[channel.unit]
        values = (values - offset) / scale
        if channel.curve:
            indicated, error = np.transpose(sorted(channel.curve))
            values = values + np.interp(values, indicated - error, error)
        signal = SIGNALS[channel.signal][1] + (values - channel.range[0]) / channel.gain
        return encode(profile, channel.input, signal)

    unit = channel.unit_codes[int(_typical(profile, channel.unit_from))] if channel.unit_from else channel.unit
    values = (values - UNITS[unit].offset) / UNITS[unit].scale
    if channel.step:
        values = np.round(values / channel.step) * channel.step
    if channel.exponent:
        values = (values - channel.offset) / 10.0 ** _typical(profile, channel.exponent) + channel.offset
    if not channel.fraction:
        return {name: _raw(channel, values)}
    fraction, whole = np.modf((values - channel.offset) / channel.scale)
    return {
        name: _raw(channel, whole * channel.scale + channel.offset),
        channel.fraction: _raw(profile.channels[channel.fraction], fraction),
    }


def _raw(channel: Channel, values: Floats) -> NDArray[Any]:
    raw, kind = (values - channel.offset) / channel.scale, np.dtype(NUMPY_TYPE[channel.type])
    if channel.is_integer:
        limits = np.iinfo(kind)
        raw = np.clip(
            np.round(raw), limits.min, np.nextafter(float(limits.max), 0) if kind.itemsize == 8 else limits.max
        )
    with np.errstate(over="ignore"):
        return raw.astype(kind)

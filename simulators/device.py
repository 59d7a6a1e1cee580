"""A simulated device: the raw values that its profile would decode to the plant's readings, and its faults."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..devices.device_info import SERIAL
from ..devices.link import Access
from ..devices.profile import NUMPY_TYPE, SIGNALS, Analog, Channel, Profile
from ..devices.units import UNITS
from ..models.spec import Floats
from .faults import Faults, Mishap

# Raw values by channel, one array element a moment.
Frames = dict[str, NDArray[Any]]
ABSENT = ".absent"  # after a channel's name in frames: the moments at which it has no value
# The frames that hold the present, and its index in them; None while the device is to be silent.
Feed = Callable[[], tuple[Frames, int] | None]


@dataclass(eq=False)
class SimulatedDevice:
    profile: Profile
    unit: int
    access: Access = field(default_factory=Access)
    feeds: list[Feed] = field(default_factory=list)
    faults: Faults = field(default_factory=Faults)
    requests: Counter[Any] = field(default_factory=Counter)  # by function code or command

    def __post_init__(self) -> None:
        self.resting = resting_frames(self.profile)
        self.is_exchanged = False
        self._mishap_s: float | None = None
        self._hung: list[tuple[Frames, int]] | None = None

    def now(self) -> list[tuple[Frames, int]] | None:
        """The layers of its present state, each overriding those before; None if it does not answer."""
        fed = [feed() for feed in self.feeds]
        if self.faults.silent or None in fed:
            return None
        layers = [(self.resting, 0), *filter(None, fed)]
        if self.faults.mishap and not (layers := self._after(self.faults.mishap, layers)):
            return None
        if held := self.faults.raw:
            kinds = {name: NUMPY_TYPE[self.profile.channels[name].type] for name in held}
            layers.append(({name: np.array([raw]).astype(kinds[name]) for name, raw in held.items()}, 0))
        return layers

    def _after(self, mishap: Mishap, layers: list[tuple[Frames, int]]) -> list[tuple[Frames, int]]:
        """Empty while it is silent."""
        self._mishap_s = self._mishap_s or time.monotonic() + mishap.after_s
        if (to_go_s := self._mishap_s - time.monotonic()) > 0:
            return layers if to_go_s > mishap.silent_s else []
        if mishap.hangs:
            layers = self._hung = self._hung or layers
        self.is_exchanged = mishap.is_exchanged
        raw, changed = {name: own[index : index + 1] for frames, index in layers for name, own in frames.items()}, {}
        for name, channel in self.profile.channels.items():
            if channel.quantity in mishap.values:
                changed |= encode(self.profile, name, np.array([mishap.values[channel.quantity]], float))
            elif channel.quantity in mishap.factors:
                changed[name] = (raw[name] * mishap.factors[channel.quantity]).astype(raw[name].dtype)
            elif name == SERIAL and mishap.is_exchanged:
                changed[name] = raw[name] + 1
        return [*layers, (changed, 0)]


def absent(layers: list[tuple[Frames, int]]) -> set[str]:
    """The channels that have no value now."""
    known = {name: own[index] for frames, index in layers for name, own in frames.items() if name.endswith(ABSENT)}
    return {name.removesuffix(ABSENT) for name, is_absent in known.items() if is_absent}


def encode_with_holes(profile: Profile, name: str, values: Floats) -> Frames:
    """Where there is no value, a float is NaN, and an integer its sentinel. Failing both, the channel is absent."""
    frames, is_missing = encode(profile, name, np.nan_to_num(values)), ~np.isfinite(values)
    floats = [own for own in frames if not profile.channels[own].is_integer]
    for own in floats if profile.protocol == "modbus" else ():
        frames[own] = np.where(is_missing, np.nan, frames[own]).astype(frames[own].dtype)
        return frames
    own = next(iter(frames))
    if profile.protocol == "modbus" and (sentinels := profile.channels[own].invalid):
        return frames | {own: np.where(is_missing, np.array(sentinels[0]).astype(frames[own].dtype), frames[own])}
    return frames | {own + ABSENT: is_missing}


def resting_frames(profile: Profile) -> Frames:
    """Every channel as a healthy device that measures nothing would have it."""
    return {name: _raw(channel, np.array([_typical(profile, name)])) for name, channel in profile.channels.items()}


def without_values(profile: Profile, used: set[str]) -> Frames:
    """As `resting_frames`, but a measured channel that is not in use has no value."""
    frames = resting_frames(profile)
    for name, channel in profile.channels.items():
        if channel.unit and name not in used and not channel.typical:
            frames |= encode_with_holes(profile, name, np.array([np.nan]))
    return frames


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
        if (
            channel.quantity == "volume" and kind.itemsize < 8 and not channel.parts
        ):  # it counts whole steps, and runs over
            raw = (np.floor(raw) - limits.min) % (channel.mask + 1 if channel.mask else 256**kind.itemsize) + limits.min
        raw = np.clip(
            np.round(raw), limits.min, np.nextafter(float(limits.max), 0) if kind.itemsize == 8 else limits.max
        )
    with np.errstate(over="ignore"):
        return raw.astype(kind)

"""A simulated device: the raw values that its profile would decode to the plant's readings, and its faults."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..devices.device_info import SERIAL
from ..devices.link import DeviceAccess
from ..devices.profile import NUMPY_TYPE, SIGNALS, AnalogChannel, Channel, Profile
from ..devices.units import UNITS
from ..models.spec import Floats
from .faults import DelayedFault, DeviceFaults

# Raw values by channel, with one array element for each moment.
RawValues = dict[str, NDArray[Any]]
ABSENT_SUFFIX = ".absent"  # a channel's name with this suffix holds the moments at which the channel has no value
# A feed gives the raw values that hold the present moment, and its index in them; or None to silence the device.
Feed = Callable[[], tuple[RawValues, int] | None]


@dataclass(eq=False)
class SimulatedDevice:
    """One device, whose channels show its idle values, overridden by its feeds and then by its faults."""

    profile: Profile
    unit: int
    access: DeviceAccess = field(default_factory=DeviceAccess)
    feeds: list[Feed] = field(default_factory=list)
    faults: DeviceFaults = field(default_factory=DeviceFaults)
    requests: Counter[Any] = field(default_factory=Counter)  # by function code or command

    def __post_init__(self) -> None:
        self.idle_values = idle_raw_values(self.profile)
        self.is_exchanged = False
        self._fault_at_s: float | None = None
        self._hung_layers: list[tuple[RawValues, int]] | None = None

    def current_layers(self) -> list[tuple[RawValues, int]] | None:
        """Return the layers of its present state, each overriding those before, or None if it does not answer."""
        fed = [feed() for feed in self.feeds]
        if self.faults.silent or None in fed:
            return None
        layers = [(self.idle_values, 0), *filter(None, fed)]
        if self.faults.delayed_fault:
            layers = self._apply_delayed_fault(self.faults.delayed_fault, layers)
            if not layers:
                return None
        if held := self.faults.raw:
            dtypes = {name: NUMPY_TYPE[self.profile.channels[name].type] for name in held}
            layers.append(({name: np.array([raw]).astype(dtypes[name]) for name, raw in held.items()}, 0))
        return layers

    def _apply_delayed_fault(
        self, fault: DelayedFault, layers: list[tuple[RawValues, int]]
    ) -> list[tuple[RawValues, int]]:
        """Return the layers with the fault applied once it has set in, or no layers while the device is silent."""
        self._fault_at_s = self._fault_at_s or time.monotonic() + fault.after_s
        if (to_go_s := self._fault_at_s - time.monotonic()) > 0:
            return layers if to_go_s > fault.silent_s else []
        if fault.hangs:
            layers = self._hung_layers = self._hung_layers or layers
        self.is_exchanged = fault.is_exchanged
        raw = {name: values[index : index + 1] for raw_values, index in layers for name, values in raw_values.items()}
        changed = {}
        for name, channel in self.profile.channels.items():
            if channel.quantity in fault.values:
                changed |= encode_channel(self.profile, name, np.array([fault.values[channel.quantity]], float))
            elif channel.quantity in fault.factors:
                changed[name] = (raw[name] * fault.factors[channel.quantity]).astype(raw[name].dtype)
            elif name == SERIAL and fault.is_exchanged:
                changed[name] = raw[name] + 1
        return [*layers, (changed, 0)]


def absent_channels(layers: list[tuple[RawValues, int]]) -> set[str]:
    """Return the channels that have no value now."""
    markers = {
        name: values[index]
        for raw_values, index in layers
        for name, values in raw_values.items()
        if name.endswith(ABSENT_SUFFIX)
    }
    return {name.removesuffix(ABSENT_SUFFIX) for name, is_absent in markers.items() if is_absent}


def encode_with_missing(profile: Profile, name: str, values: Floats) -> RawValues:
    """Do as `encode_channel` does, for values that may be NaN.

    Where there is no value, a Modbus float is NaN, and an integer its sentinel. Failing both, the channel is absent.
    """
    raw_values = encode_channel(profile, name, np.nan_to_num(values))
    is_missing = ~np.isfinite(values)
    first = next(iter(raw_values))
    if profile.protocol == "modbus":
        for channel, raw in raw_values.items():
            if not profile.channels[channel].is_integer:
                return raw_values | {channel: np.where(is_missing, np.nan, raw).astype(raw.dtype)}
        if sentinels := profile.channels[first].invalid:
            raw = raw_values[first]
            return raw_values | {first: np.where(is_missing, np.array(sentinels[0]).astype(raw.dtype), raw)}
    return raw_values | {first + ABSENT_SUFFIX: is_missing}


def idle_raw_values(profile: Profile) -> RawValues:
    """Return every channel as a healthy device that measures nothing would have it."""
    return {
        name: _to_raw(channel, np.array([_idle_value(profile, name)])) for name, channel in profile.channels.items()
    }


def idle_without_unused(profile: Profile, used: set[str]) -> RawValues:
    """Do as `idle_raw_values` does, but give no value to a measured channel that is not in use."""
    raw_values = idle_raw_values(profile)
    for name, channel in profile.channels.items():
        if channel.unit and name not in used and not channel.typical:
            raw_values |= encode_with_missing(profile, name, np.array([np.nan]))
    return raw_values


def _idle_value(profile: Profile, name: str) -> float:
    """Return a channel's idle value: the profile's typical one, a healthy status, a known unit code, or 0."""
    if typical := profile.channels[name].typical:
        return typical
    healthy = [rule.differs[0] for rule in profile.rules if rule.when == name and rule.differs]
    codes = [next(iter(other.unit_codes)) for other in profile.channels.values() if other.unit_from == name]
    return next(iter(healthy + codes), 0.0)


def encode_channel(profile: Profile, name: str, values: Floats) -> RawValues:
    """Return the raw values that decode to these readings of a channel, which are in the standard unit."""
    channel = profile.all_channels[name]
    if isinstance(channel, AnalogChannel):
        _, scale, offset = UNITS[channel.unit]
        values = (values - offset) / scale
        if channel.curve:
            indicated, error = np.transpose(sorted(channel.curve))
            values = values + np.interp(values, indicated - error, error)
        signal = SIGNALS[channel.signal][1] + (values - channel.range[0]) / channel.gain
        return encode_channel(profile, channel.input, signal)

    unit = channel.unit_codes[int(_idle_value(profile, channel.unit_from))] if channel.unit_from else channel.unit
    values = (values - UNITS[unit].offset) / UNITS[unit].scale
    if channel.step:
        values = np.round(values / channel.step) * channel.step
    if channel.exponent:
        values = (values - channel.offset) / 10.0 ** _idle_value(profile, channel.exponent) + channel.offset
    if not channel.fraction:
        return {name: _to_raw(channel, values)}
    fraction, whole = np.modf((values - channel.offset) / channel.scale)
    return {
        name: _to_raw(channel, whole * channel.scale + channel.offset),
        channel.fraction: _to_raw(profile.channels[channel.fraction], fraction),
    }


def _to_raw(channel: Channel, values: Floats) -> NDArray[Any]:
    """Undo a channel's offset and scale, and convert to its number type."""
    raw, dtype = (values - channel.offset) / channel.scale, np.dtype(NUMPY_TYPE[channel.type])
    if channel.is_integer:
        limits = np.iinfo(dtype)
        is_plain_counter = channel.quantity == "volume" and dtype.itemsize < 8 and not channel.parts
        if is_plain_counter:  # it counts whole steps, and rolls over
            raw_range = channel.mask + 1 if channel.mask else 256**dtype.itemsize
            raw = (np.floor(raw) - limits.min) % raw_range + limits.min
        raw = np.clip(
            np.round(raw), limits.min, np.nextafter(float(limits.max), 0) if dtype.itemsize == 8 else limits.max
        )
    with np.errstate(over="ignore"):
        return raw.astype(dtype)

"""The stored form of raw readings, and the decoder that turns them into values and flags by a profile."""

from collections.abc import Iterable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .profile import NUMPY_TYPE, SIGNALS, AnalogChannel, Channel, Profile, StatusRule
from .units import UNITS

Floats = NDArray[np.floating[Any]]
Bools = NDArray[np.bool_]
Flags = list[tuple[str, Bools]]  # a flag's name, and the samples that it applies to

# NAMUR NE 43 takes 3.8 to 20.5 mA of 4–20 mA as a measurement. Other signals get the same margins.
_MIN_SIGNAL_SHARE, _MAX_SIGNAL_SHARE = -0.2 / 16 - 1e-9, 16.5 / 16 + 1e-9


class Fault(IntEnum):
    """Why a channel has no raw value. The numbers are part of the store's format."""

    LINK_DOWN = 1
    NO_REPLY = 2
    BAD_REPLY = 3
    REFUSED = 4
    STALE = 5
    NOT_A_NUMBER = 6
    DEVICE_ERROR = 7
    SENSOR_FAULT = 8
    METER_ERROR = 9
    METER_STATUS = 10


FAULTS_WITH_VALUE = Fault.METER_ERROR, Fault.METER_STATUS  # these flag a value, but do not void it
_FLAGS_WITH_VALUE = [fault.name.lower() for fault in FAULTS_WITH_VALUE]


class ReadError(Exception):
    """A read failed. The message is for the log."""

    def __init__(self, fault: Fault, message: str, has_remedy: bool = False) -> None:
        super().__init__(message)
        self.fault, self.has_remedy = fault, has_remedy


class Quantity(NamedTuple):
    """A number with its unit, as a device sends it in the protocols that have no registers."""

    value: float
    unit: str | None = None
    step: float | None = None  # its resolution, where the protocol tells that


# A field is a channel's raw value, in the device's own number type but little-endian, and then one byte:
# 0, or the Fault.
Fields = dict[str, bytes]


def failed_field(channel: Channel, fault: Fault) -> bytes:
    """Return the field of a channel that has no value: zeros, and the fault."""
    return bytes(channel.size) + bytes([fault])


def record_type(channels: Iterable[tuple[str, Channel]]) -> np.dtype[np.void]:
    """Return the numpy type of these channels' fields, joined in this order."""
    return np.dtype([(name, [("raw", NUMPY_TYPE[channel.type]), ("fault", "u1")]) for name, channel in channels])


class DecodedChannel(NamedTuple):
    """One channel's values and flags for a batch of records."""

    values: Floats  # in the standard unit of the quantity; NaN where there is none
    flags: Flags


class Decoder:
    """A decoder of one device's channels from a batch of records. `prefix` precedes their names in the records."""

    def __init__(self, profile: Profile, records: NDArray[np.void], prefix: str = "") -> None:
        self._profile = profile
        self._records = records
        self._prefix = prefix
        self._value_cache: dict[str, DecodedChannel] = {}
        self._rule_cache: dict[int, Flags] = {}

    @np.errstate(all="ignore")  # a device may send any bits
    def __getitem__(self, name: str) -> DecodedChannel:
        """Return a channel's values with its own flags and those of its rules.

        A rule's flag leaves the values in place.
        """
        channel = self._profile.all_channels[name]
        if isinstance(channel, AnalogChannel):
            return self._decode_analog(channel)
        values, flags = self._decode_value(name)
        for rule in self._profile.rules_for(name):
            flags = flags + self._rule_flags(rule)
        return DecodedChannel(values, flags)

    def raw(self, name: str) -> NDArray[Any]:
        """Return a channel's raw values, with its mask applied."""
        raw, mask = self._records[self._prefix + name]["raw"], self._profile.channels[name].mask
        return raw.astype(np.int64) & mask if mask else raw

    def _decode_value(self, name: str) -> DecodedChannel:
        """Decode a channel and its parts, without applying the profile's rules."""
        if name in self._value_cache:
            return self._value_cache[name]
        channel, raw = self._profile.channels[name], self.raw(name)
        values, faults = raw.astype(float), self._records[self._prefix + name]["fault"]
        flags: Flags = []
        if np.count_nonzero(faults):
            flags += [(fault.name.lower(), hit) for fault in Fault if (hit := faults == fault).any()]
        if channel.invalid:
            # Manuals print 0x8000 for a signed register, so the sentinel wraps around like the value.
            sentinels = [np.array(sentinel).astype(raw.dtype) for sentinel in channel.invalid]
            if (hit := np.isin(raw, sentinels) & (faults == 0)).any():
                flags.append(("sensor_fault", hit))
        for part in channel.parts:
            flags += self._decode_value(part).flags
        if channel.fraction:
            values = values + self._decode_value(channel.fraction).values
        if channel.exponent:
            values = values * 10.0 ** self._decode_value(channel.exponent).values
        values = self._to_standard_unit(channel, values)
        for flag, hit in flags:
            if flag not in _FLAGS_WITH_VALUE:
                values[hit] = np.nan
        self._value_cache[name] = DecodedChannel(values, flags)
        return self._value_cache[name]

    def _to_standard_unit(self, channel: Channel, values: Floats) -> Floats:
        _, scale, offset = UNITS[channel.unit]
        if channel.unit_from:
            code = self._decode_value(channel.unit_from).values
            scale, offset = np.full(len(values), np.nan), np.zeros(len(values))
            for unit_code, unit in channel.unit_codes.items():
                _, scale[code == unit_code], offset[code == unit_code] = UNITS[unit]
        elif (channel.scale, channel.offset, scale, offset) == (1, 0, 1, 0):
            return values
        return (values * channel.scale + channel.offset) * scale + offset

    def evaluate_rule(self, rule: StatusRule) -> Bools:
        """Return which samples meet the rule's condition. Those whose status channel is flagged do not."""
        values, status_flags = self._decode_value(rule.when)
        hit = np.zeros(len(values), bool)
        if rule.bits:
            hit |= self.raw(rule.when).astype(np.int64) & sum(1 << bit for bit in set(rule.bits)) != 0
        if rule.equals is not None:
            hit |= np.isin(values, rule.equals)
        if rule.differs is not None:
            hit |= ~np.isin(values, rule.differs)
        if rule.above is not None:
            hit |= values > rule.above
        if rule.below is not None:
            hit |= values < rule.below
        for _, is_flagged in status_flags:
            hit &= ~is_flagged
        return hit

    def _rule_flags(self, rule: StatusRule) -> Flags:
        """Return the flags that this rule gives its channels."""
        if id(rule) not in self._rule_cache:
            # A value whose status could not be read is not to be believed.
            status_flags = [] if self._profile.channels[rule.when].optional else self._decode_value(rule.when).flags
            hit = self.evaluate_rule(rule)
            self._rule_cache[id(rule)] = [*status_flags, (rule.flag, hit)] if rule.flag and hit.any() else status_flags
        return self._rule_cache[id(rule)]

    def _decode_analog(self, analog: AnalogChannel) -> DecodedChannel:
        """Scale an input's current or voltage to the transmitter's range, and void a signal outside its limits."""
        signal, flags = self[analog.input]
        _, low, high = SIGNALS[analog.signal]
        share = (signal - low) / (high - low)
        failed = (share < _MIN_SIGNAL_SHARE) | (share > _MAX_SIGNAL_SHARE)
        _, scale, offset = UNITS[analog.unit]
        values = analog.range[0] + (signal - low) * analog.gain
        if analog.curve:
            values = values - np.interp(values, *np.transpose(sorted(analog.curve)))
        values = values * scale + offset
        return DecodedChannel(
            np.where(failed, np.nan, values), [*flags, ("sensor_fault", failed)] if failed.any() else flags
        )

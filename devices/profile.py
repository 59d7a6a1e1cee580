"""Device profiles.

A profile is one declarative file that says where a device's channels are, and when not to believe them.
"""

import os
import re
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, ValidationError, model_validator

from ..common.errors import InputError
from ..common.toml_files import LowerCase, TomlTable, UpperCase, explain_validation_error, read_toml, suggest_choices
from .units import UNITS, unit_name

SHIPPED_PROFILES_DIR = Path(__file__).parent / "profiles"

# For a meter that may run on a battery: reads that are closer together get a warning; the interval that `init` writes.
MIN_BATTERY_INTERVAL_S, BATTERY_INTERVAL_S = 60, 300

NUMPY_TYPE = {
    "u16": "<u2", "i16": "<i2", "u32": "<u4", "i32": "<i4", "u64": "<u8", "i64": "<i8",
    "f16": "<f2", "f32": "<f4", "f64": "<f8",
}  # fmt: skip
# Per analog signal: its unit and its ends.
SIGNALS = {
    "4-20ma": ("mA", 4, 20), "0-20ma": ("mA", 0, 20), "0-10ma": ("mA", 0, 10), "0-5v": ("V", 0, 5),
    "1-5v": ("V", 1, 5), "0-10v": ("V", 0, 10), "1-10v": ("V", 1, 10), "2-10v": ("V", 2, 10),
}  # fmt: skip
# What the protocols without addresses can be asked for. No profile can add a command that changes a meter.
_KEYS = {
    "fuji": ("DQH", "DV", "DI+", "DI-", "AI1", "AI2", "BA1", "BA2", "DL", "DC"),
    "mbus": ("energy", "cooling", "volume", "flow", "power", "t_supply", "t_return"),
}


def _validate_unit(text: str) -> str:
    if (name := unit_name(text)) is None:
        raise ValueError(f"unknown unit; {suggest_choices(text, filter(None, UNITS))}")
    return name


def signal_name(text: str) -> str:
    """Return the key in `SIGNALS` for an analog signal as people spell it, or raise a `ValueError`."""
    name = text.lower().replace(" ", "").replace("–", "-").replace("..", "-")
    if name not in SIGNALS:
        raise ValueError(f"unknown signal; choose from {', '.join(SIGNALS)}")
    return name


def record_key(key: str, tariff: int, subunit: int) -> str:
    """Return the name of an M-Bus record, such as "energy" or "energy, tariff 1"."""
    return ", ".join(
        [key, *(f"{name} {number}" for name, number in (("tariff", tariff), ("subunit", subunit)) if number)]
    )


# Marks a key that does not affect how a recorded raw value is decoded.
NOT_FOR_DECODING = object()
UnitName = Annotated[str, AfterValidator(_validate_unit)]
ByteOrder = Annotated[Literal["ABCD", "CDAB", "BADC", "DCBA"], UpperCase]
# It has never answered; the same, where it may be set to Modbus ASCII; it refuses a register that is needed.
HintSituation = Literal["silent", "ascii", "refused"]
RuleFlag = Literal[
    "no_signal", "poor_signal", "empty_pipe", "not_ready", "device_error", "sensor_fault", "stale", "weak_signal",
    "meter_status",
]  # fmt: skip


class BaseChannel(TomlTable):
    """The keys that register channels and analog channels share."""

    unit: UnitName = ""
    step: float | None = Field(default=None, gt=0)  # resolution in `unit`; an integer register's is its scale

    @property
    def quantity(self) -> str:
        """The physical quantity of the channel's unit, such as "flow"."""
        return UNITS[self.unit].quantity


class Channel(BaseChannel):
    """One value that a device gives: where it is, and how to decode it.

    value = ((raw & mask) + fraction)·10^exponent·scale + offset, in `unit`.
    """

    # Modbus: on the wire, from 0. KMP: the register id.
    address: Annotated[int | None, NOT_FOR_DECODING] = Field(default=None, ge=0, le=0xFFFF)
    key: str | None = None  # what the other protocols call it
    tariff: Annotated[int, NOT_FOR_DECODING] = Field(default=0, ge=0, lt=2**20)  # these two choose an M-Bus record
    subunit: Annotated[int, NOT_FOR_DECODING] = Field(default=0, ge=0, lt=2**10)
    type: Annotated[Literal["u16", "i16", "u32", "i32", "u64", "i64", "f16", "f32", "f64"], LowerCase] = "f32"
    order: Annotated[ByteOrder | None, NOT_FOR_DECODING] = None
    function: Annotated[Literal[3, 4] | None, NOT_FOR_DECODING] = None
    mask: int | None = Field(default=None, gt=0, lt=2**63)
    scale: float = 1.0
    offset: float = 0.0
    fraction: str | None = None  # these three name other channels
    exponent: str | None = None
    unit_from: str | None = None
    unit_codes: dict[int, UnitName] = Field(default_factory=dict)
    invalid: tuple[int | float, ...] = ()  # raw values that stand for "no reading"
    per_reference: bool = False  # `scale` is a share of the device's reference_ohm
    every_s: Annotated[float, NOT_FOR_DECODING] = Field(default=0.0, ge=0)  # read no more often than this
    optional: bool = False  # some units lack it, and must be logged all the same
    identity: Annotated[bool | Literal["bcd"], NOT_FOR_DECODING] = False  # its serial number, or a setting that scales
    typical: Annotated[float, NOT_FOR_DECODING] = 0.0  # what the simulator serves where it has no truth
    # For a flow, the channels that go with it.
    sound_speed: Annotated[str | None, NOT_FOR_DECODING] = None
    counter: str | None = None
    transit_time: str | None = None
    bore: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.scale == 0:
            raise ValueError("scale = 0 would make every reading the same; remove it or correct it")
        if self.mask and not self.is_integer:
            raise ValueError("mask needs an integer type")
        if bool(self.unit_from) != bool(self.unit_codes):
            raise ValueError("unit_from and unit_codes go together; give both")
        if any(UNITS[unit].quantity != self.quantity for unit in self.unit_codes.values()):
            raise ValueError(f"unit_codes must all be units of {self.quantity}, like unit")
        if self.is_integer and any(not isinstance(raw, int) or abs(raw) >= 256**self.size for raw in self.invalid):
            raise ValueError(f"invalid lists a value that a {self.type} cannot hold; give raw values")
        return self

    @property
    def source_key(self) -> str | int | None:
        """What its protocol's driver knows it by: its key with any tariff and subunit, or else its address."""
        return record_key(self.key, self.tariff, self.subunit) if self.key else self.address

    @property
    def size(self) -> int:
        """The size of the raw value, in bytes."""
        return int(self.type[1:]) // 8

    @property
    def is_integer(self) -> bool:
        """Whether the raw value is an integer."""
        return self.type[0] != "f"

    @cached_property
    def parts(self) -> list[str]:
        """The names of the other channels that go into this one's value."""
        return [name for name in (self.fraction, self.exponent, self.unit_from) if name]


class AnalogChannel(BaseChannel):
    """A transmitter on a current or voltage input."""

    input: str
    signal: Annotated[str, AfterValidator(signal_name)]
    range: tuple[float, float]  # in `unit`, at the low and the high end of the signal
    curve: tuple[tuple[float, float], ...] = ()  # pairs of indicated value and the error there, in `unit`
    serial: Annotated[str | None, NOT_FOR_DECODING] = None
    certificate: Annotated[str | None, NOT_FOR_DECODING] = None
    due: Annotated[date | None, NOT_FOR_DECODING] = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.range[0] == self.range[1] or not self.unit:
            raise ValueError('give the unit and both ends of the range, as in unit = "m3/h", range = [0, 30]')
        if len({indicated for indicated, _ in self.curve}) < len(self.curve):
            raise ValueError("the curve lists one value twice; keep one pair for each")
        return self

    @property
    def gain(self) -> float:
        """The units of the range per mA or V."""
        _, low, high = SIGNALS[self.signal]
        return (self.range[1] - self.range[0]) / (high - low)


class StatusRule(TomlTable):
    """A condition on a status channel.

    When the channel `when` meets it, `channels` get the flag, and a person is shown `says`.
    """

    when: str
    bits: tuple[Annotated[int, Field(ge=0, le=62)], ...] | None = None  # any of these is set
    equals: tuple[float, ...] | None = None
    differs: tuple[float, ...] | None = None  # from all of these
    above: float | None = None
    below: float | None = None
    flag: Annotated[RuleFlag, LowerCase] | None = None
    channels: tuple[str, ...] = ()
    says: str = Field(default="", max_length=300)  # with a flag it is an alarm, and else a remark of `check`

    @model_validator(mode="after")
    def _check(self) -> Self:
        if all(test is None for test in (self.bits, self.equals, self.differs, self.above, self.below)):
            raise ValueError("give a condition: bits, equals, differs, above or below")
        if bool(self.flag) != bool(self.channels) or not (self.flag or self.says):
            raise ValueError("give a flag and the channels that get it, or a text under says")
        return self

    @property
    def is_about_signal_quality(self) -> bool:
        """Whether `when` is a flow meter's signal quality."""
        return self.flag in ("no_signal", "poor_signal", "weak_signal") and self.below is not None


class ProfileExample(TomlTable):
    """What a device sent, and what that must decode to. The tests check each example of a shipped profile."""

    origin: str
    words: dict[int, str] = Field(default_factory=dict)  # Modbus: first address, and the words in hex
    frames: tuple[tuple[str, str], ...] = ()  # request and reply as on the wire, in hex or as text
    files: dict[str, str] = Field(default_factory=dict)  # sysfs: the device's folder
    values: dict[str, float] = Field(default_factory=dict)
    flags: dict[str, tuple[str, ...]] = Field(default_factory=dict)


class Profile(TomlTable):
    """The description of one kind of device: its protocol, its channels, its status rules and examples."""

    name: str
    source: str = ""
    confirmed: Annotated[Literal["hardware", "captures", "manual", "unconfirmed"], LowerCase] = "unconfirmed"
    hint: str = ""  # what to try in the situations of `hint_when`
    hint_when: tuple[Annotated[HintSituation, LowerCase], ...] = ("silent", "refused")
    protocol: Annotated[Literal["modbus", "fuji", "mbus", "kmp", "sysfs"], LowerCase] = "modbus"
    kernel_name: str = ""  # on sysfs, what the device's file `name` must say
    # The longest time for which it repeats its readings before it measures anew; 0 if it measures all the time.
    renewal_s: float | None = Field(default=None, ge=0, le=7 * 86_400)
    # The temperatures that it gives, without any status, when a sensor fails. They may also be real.
    fault_values_c: Annotated[tuple[float, ...], Field(max_length=10)] | None = None
    function: Literal[3, 4] = 3
    order: ByteOrder = "ABCD"
    max_registers: int = Field(default=64, ge=4, le=125)  # in one request
    max_skip: int = Field(default=16, ge=0, le=125)  # unwanted registers that one request may read across
    channels: dict[str, Channel] = Field(min_length=1, max_length=1000)
    analog: dict[str, AnalogChannel] = Field(default_factory=dict, max_length=100)
    rules: tuple[StatusRule, ...] = Field(default=(), max_length=1000)
    examples: tuple[ProfileExample, ...] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, channel in self.channels.items():
            self._check_channel(name, channel)
        for name, analog in self.analog.items():
            self._require(f"analog.{name}.input", analog.input, UNITS[SIGNALS[analog.signal][0]].quantity)
            if name in self.channels:
                raise ValueError(f"analog.{name}: the profile has a channel of that name; choose another")
        for number, rule in enumerate(self.rules, 1):
            status = self._require(f"rules.{number}.when", rule.when)
            if rule.bits and not status.is_integer:
                raise ValueError(f"rules.{number}.bits: {rule.when} is a float; give it an integer type")
            for name in rule.channels:
                self._require(f"rules.{number}.channels", name)
        return self

    def _check_channel(self, name: str, channel: Channel) -> None:
        key = f"channels.{name}"
        if not name or "." in name:
            raise ValueError(f"{key}: a channel's name must not be empty or contain a dot")
        if (channel.tariff or channel.subunit) and self.protocol != "mbus":
            raise ValueError(f"{key}: tariff and subunit are only for M-Bus; remove them")
        if keys := _KEYS.get(self.protocol):
            if channel.key not in keys:
                raise ValueError(f"{key}.key: must name what to read; {suggest_choices(channel.key or '', keys)}")
        elif self.protocol == "sysfs":
            if not re.fullmatch(r"\w[\w:.+-]*", channel.key or ""):
                raise ValueError(f"{key}.key: must name a file in the device's folder, such as temp1_input")
        elif channel.key:
            raise ValueError(f"{key}.key: {self.protocol} has no keys; give an address, or set the protocol")
        elif channel.address is None:
            raise ValueError(f"{key}.address: missing; give the wire address, counted from 0")
        elif channel.address + channel.size // 2 > 0x10000:
            raise ValueError(f"{key}.address: a {channel.type} does not fit there; check the address")
        for part in channel.parts:
            if self._require(key, part).parts:
                raise ValueError(f"{key}: {part} is itself put together from others; name a plain channel")
        related = {"sound_speed": "speed", "counter": "volume", "transit_time": "time", "bore": "length"}
        for role, quantity in related.items():
            if other := getattr(channel, role):
                self._require(f"{key}.{role}", other, quantity)

    def _require(self, key: str, name: str, quantity: str | None = None) -> Channel:
        """Return the channel that `key` refers to, or raise a `ValueError` if it is missing or of another quantity."""
        if name not in self.channels:
            raise ValueError(f"{key}: there is no channel {name}; {suggest_choices(name, self.channels)}")
        if quantity and self.channels[name].quantity != quantity:
            raise ValueError(f"{key}: {name} is a {self.channels[name].quantity}; name a {quantity} channel")
        return self.channels[name]

    @cached_property
    def all_channels(self) -> dict[str, Channel | AnalogChannel]:
        """Every channel that a site file can name, the analog ones included."""
        return self.channels | self.analog

    @cached_property
    def identity_channels(self) -> list[str]:
        """The channels that say which device this is, or how it scales its readings."""
        channels = self.channels.values()
        # A unit or an exponent that is read at every poll is part of a value.
        scales = {
            name
            for channel in channels
            for name in (channel.unit_from, channel.exponent)
            if name and self.channels[name].every_s
        }
        settings = scales | {channel.bore for channel in channels}
        return [name for name, channel in self.channels.items() if channel.identity or name in settings]

    @cached_property
    def info_channels(self) -> list[str]:
        """The channels that describe the device itself: its identity, its units, and the statuses that
        have a message.
        """
        units = [channel.unit_from for channel in self.channels.values() if channel.unit_from]
        return list(dict.fromkeys([*self.identity_channels, *units, *(rule.when for rule in self.rules if rule.says)]))

    @cached_property
    def monitored_channels(self) -> list[str]:
        """The info channels, and all they require, that the daemon reads although no point uses them.

        They are the identity and the slow, optional channels. Silence on any other would cost the whole reading.
        """
        channels = {name: self.channels[name] for name in self.info_channels}
        names = (
            name for name, channel in channels.items() if channel.identity or (channel.optional and channel.every_s)
        )
        return [required for name in names for required in self.required_channels(name)]

    @property
    def may_run_on_battery(self) -> bool:
        """Whether its protocol is one of inline meters, which each read may cost some of their battery."""
        return self.protocol in ("mbus", "kmp")

    def hint_for(self, *situations: HintSituation) -> str:
        """Return the hint if it applies in any of these situations, or else an empty text."""
        return self.hint if set(situations) & set(self.hint_when) else ""

    def replace(self, **changes: Any) -> "Profile":
        """Return a validated copy with these changes."""
        return Profile.model_validate(self.model_dump(exclude_defaults=True) | changes)

    def rules_for(self, name: str) -> list[StatusRule]:
        """Return the rules that flag this channel."""
        return [rule for rule in self.rules if name in rule.channels]

    def required_channels(self, name: str) -> list[str]:
        """Return the channels to read from the device in order to decode this one and apply its rules."""
        if name in self.analog:
            return self.required_channels(self.analog[name].input)
        status_channels = [rule.when for rule in self.rules_for(name)]
        return list(
            dict.fromkeys(
                part for source in (name, *status_channels) for part in (source, *self.channels[source].parts)
            )
        )

    def rollover(self, name: str) -> float | None:
        """Return where a counter in a plain integer register rolls over, in the standard unit; else None."""
        channel = self.channels.get(name)
        if channel is None or not channel.is_integer or channel.parts or self.protocol != "modbus":
            return None
        raw_range = channel.mask + 1 if channel.mask else 256**channel.size
        return raw_range * abs(channel.scale) * UNITS[channel.unit].scale

    def step(self, name: str) -> float | None:
        """Return a channel's resolution in the standard unit of its quantity, or None if it is not coarse."""
        channel = self.all_channels[name]
        step = channel.step
        if step is None and isinstance(channel, AnalogChannel):
            step = abs(channel.gain) * (self.step(channel.input) or 0)
        elif step is None and isinstance(channel, Channel) and channel.is_integer and not channel.parts:
            step = abs(channel.scale)
        return step * UNITS[channel.unit].scale if step else None


def shipped_profiles() -> list[str]:
    """Return the names of the profiles that come with heatclamp."""
    return sorted(path.stem for path in SHIPPED_PROFILES_DIR.glob("*.toml"))


def load_profile(name_or_path: str, folder: Path = Path()) -> Profile:
    """Load a shipped profile by its name, or the user's own by its path from `folder`."""
    if name_or_path.lower() in shipped_profiles():
        path = SHIPPED_PROFILES_DIR / f"{name_or_path.lower()}.toml"
    elif not os.path.exists(path := folder / name_or_path):  # noqa: PTH110 (this one never raises)
        remedy = suggest_choices(name_or_path, shipped_profiles())
        raise InputError(f"{name_or_path} is neither a shipped profile nor a file that this user can reach; {remedy}")
    try:
        return Profile.model_validate(read_toml(path))
    except ValidationError as error:
        raise explain_validation_error(path, Profile, error) from None

"""A bus and the devices on it.

They share one link, so one is read at a time, and a dead one must not hold up the others.
"""

import asyncio
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from ..common.backoff import backoff_s
from ..common.log import log
from .device_info import DeviceInfo, update_device_info
from .link import DEFAULT_ACCESS, BusSettings, DeviceAccess, Framing, Link, UnansweredError
from .modbus_driver import ModbusDriver
from .profile import Profile
from .quantity_drivers import FujiDriver, KmpDriver, MbusDriver
from .readings import Fault, Fields, ReadError, failed_field
from .sysfs import SysfsDriver

# From its second failure in a row, a unit is left alone for a while, which is counted in timeouts. The longest wait
# keeps a dead unit's share of the bus under 3 %.
_FIRST_BACKOFF_TIMEOUTS = 10
_MAX_BACKOFF_TIMEOUTS = 40
_MAX_BACKOFF_S = 300.0


class Driver(Protocol):
    """The code that reads one device by its protocol."""

    info: DeviceInfo

    async def read(self) -> Fields:
        """Return a field for each channel, or raise a `ReadError`."""
        ...

    def reset(self) -> None:
        """Forget what earlier reads have shown, so that the next one asks for more again."""
        ...


DRIVERS: dict[str, Callable[[Link, int, Profile, Sequence[str]], Driver]] = {
    "modbus": ModbusDriver,
    "fuji": FujiDriver,
    "mbus": MbusDriver,
    "kmp": KmpDriver,
    "sysfs": SysfsDriver,
}


class DeviceReading(NamedTuple):
    """The result of polling one device once."""

    monotonic_s: float  # when the device was asked
    fields: Fields  # one for every channel, whatever went wrong
    error: ReadError | None = None


class Bus:
    """A link, the devices on it, and the lock that lets one of them be read at a time."""

    def __init__(self, settings: BusSettings) -> None:
        self.link = Link(settings)
        self.lock = asyncio.Lock()  # held by whoever reads one of `devices`
        self.devices: list[Device] = []


class Device:
    """A unit on a bus, and the channels that are read from it."""

    def __init__(
        self, bus: Bus, unit: int, profile: Profile, names: Sequence[str], access: DeviceAccess | None = None
    ) -> None:
        self.bus = bus
        self._unit = unit
        self.access = access or DEFAULT_ACCESS
        self.profile = profile
        self.driver = DRIVERS[profile.protocol](bus.link, unit, profile, names)
        self.latest: DeviceReading | None = None
        self.has_answered = False  # at any time
        self.read_duration_s = 0.0  # how long its last good reading took
        # The kernel's sensors share no line of ours, so they are read side by side.
        self.lock = asyncio.Lock() if profile.protocol == "sysfs" else bus.lock
        self.names = names
        info_names = (name for name in profile.info_channels if name in names)
        self._info_channels = list(
            dict.fromkeys(needed for name in info_names for needed in profile.required_channels(name))
        )
        self._info_fields: list[bytes] = []  # what those channels last held
        self._failures = 0
        self._retry_at = 0.0
        self._wants_reset = False
        bus.devices.append(self)

    async def read(self) -> DeviceReading:
        """Read every channel, or repeat the last failure while backing off. The caller must hold `lock`."""
        started_s = time.monotonic()
        if self.latest and started_s < self._retry_at:
            self.latest = self.latest._replace(monotonic_s=started_s)
            return self.latest
        if self._wants_reset:
            self._wants_reset = False
            self.driver.reset()
        self.bus.link.use_access(self.access)
        retried: set[Fault] = set()
        while True:
            try:
                self.latest = DeviceReading(started_s, dict(await self.driver.read()))
                self._failures = 0
                self.has_answered = True
                self.read_duration_s = time.monotonic() - started_s
                if self._info_channels:
                    self._update_info(self.latest.fields)
            except ReadError as error:
                # Retry once for a connection that was lost, and once for a new one that was deaf.
                if isinstance(error, UnansweredError) and error.may_retry and error.fault not in retried:
                    retried.add(error.fault)
                    started_s = time.monotonic()
                    continue
                fields = {name: failed_field(self.profile.channels[name], error.fault) for name in self.names}
                self.latest = DeviceReading(started_s, fields, error.with_traceback(None))
                self._back_off(error)
            return self.latest

    @property
    def framing(self) -> Framing | None:
        """The Modbus framing in which it is asked, or None for another protocol."""
        if self.profile.protocol != "modbus":
            return None
        return self.access.framing or self.bus.link.settings.modbus_framing

    @property
    def info(self) -> DeviceInfo:
        """What the device has reported about itself."""
        return self.driver.info

    def _update_info(self, fields: Fields) -> None:
        """Decode the channels that describe the device itself, if they have changed."""
        info_fields = [fields[name] for name in self._info_channels]
        if info_fields != self._info_fields:
            self._info_fields = info_fields
            by_name = dict(zip(self._info_channels, info_fields, strict=True))
            self.driver.info = update_device_info(self.info, self.profile, by_name)

    def request_full_read(self) -> None:
        """Make the next read a complete one."""
        self._wants_reset = True

    def _back_off(self, error: ReadError) -> None:
        self._failures += 1
        log.debug("%s: unit %s: %s", self.bus.link.settings.url, self._unit, error)
        # Back off only for the others' sake. A unit that is alone, or among silent ones, is asked at every poll.
        blocks_bus = error.fault is not Fault.LINK_DOWN and self.lock is self.bus.lock
        if blocks_bus and any(other._failures == 0 for other in self.bus.devices):
            timeouts = backoff_s(self._failures - 1, _FIRST_BACKOFF_TIMEOUTS, _MAX_BACKOFF_TIMEOUTS)
            self._retry_at = time.monotonic() + min(timeouts * self.bus.link.settings.timeout_s, _MAX_BACKOFF_S)

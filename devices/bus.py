"""Devices that share a link: one is read at a time, and a dead one must not hold up the others."""

import asyncio
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from .drivers import FujiDriver, KmpDriver, MbusDriver
from .link import BusSettings, Link
from .modbus_driver import ModbusDriver
from .profile import Profile
from .readings import Fault, Fields, ReadError, failed_field

# After so many failures in a row, a unit is left alone for so many timeouts. The last entry holds for good,
# and keeps a dead unit's share of the bus under 3 %.
_BACK_OFF_TIMEOUTS = (0, 0, 10, 20, 40)
_MAX_BACK_OFF_S = 300.0


class Driver(Protocol):
    async def read(self) -> Fields: ...

    def reset(self) -> None: ...


DRIVERS: dict[str, Callable[[Link, int, Profile, Sequence[str]], Driver]] = {
    "modbus": ModbusDriver,
    "fuji": FujiDriver,
    "mbus": MbusDriver,
    "kmp": KmpDriver,
}


class Reading(NamedTuple):
    monotonic_s: float  # when the device was asked
    fields: Fields  # one for every channel, whatever went wrong
    error: ReadError | None = None


class Bus:
    def __init__(self, settings: BusSettings) -> None:
        self.link = Link(settings)
        self.lock = asyncio.Lock()  # held by whoever reads one of `devices`
        self.devices: list[Device] = []


class Device:
    """A unit on a bus, and the channels that are read from it."""

    def __init__(self, bus: Bus, unit: int, profile: Profile, names: Sequence[str]) -> None:
        self.bus = bus
        self.profile = profile
        self.driver = DRIVERS[profile.protocol](bus.link, unit, profile, names)
        self.latest: Reading | None = None
        self._names = names
        self._failures = 0
        self._retry_at = 0.0
        self._wants_reset = False
        bus.devices.append(self)

    async def read(self) -> Reading:
        """Read every channel. The caller holds the bus's lock."""
        started_s = time.monotonic()
        if self.latest and started_s < self._retry_at:
            self.latest = self.latest._replace(monotonic_s=started_s)
            return self.latest
        if self._wants_reset:
            self._wants_reset = False
            self.driver.reset()
        try:
            self.latest = Reading(started_s, dict(await self.driver.read()))
            self._failures = 0
        except ReadError as error:
            fields = {name: failed_field(self.profile.channels[name], error.fault) for name in self._names}
            self.latest = Reading(started_s, fields, error.with_traceback(None))
            self._back_off(error)
        return self.latest

    def refresh(self) -> None:
        """Make the next read a complete one."""
        self._wants_reset = True

    def _back_off(self, error: ReadError) -> None:
        self._failures += 1
        # Only to spare others: alone, or when all are silent, the unit is asked at every poll.
        if error.fault is not Fault.LINK_DOWN and any(other._failures == 0 for other in self.bus.devices):
            timeouts = _BACK_OFF_TIMEOUTS[min(self._failures, len(_BACK_OFF_TIMEOUTS) - 1)]
            self._retry_at = time.monotonic() + min(timeouts * self.bus.link.settings.timeout_s, _MAX_BACK_OFF_S)

"""The checks as the daemon runs them: on what the polls have read anyway, so that they cost no request."""

import asyncio
import math
from collections.abc import Callable, Iterable

from ...common.alarms import AlarmKind, Alarms
from ...common.log import log
from ...config import PointSetup, Site
from ...config.alarm_kinds import BUS_OVERLOAD, CALIBRATION_OVERDUE, DEVICE_COMPLAINT, REFERENCE_METER
from ...devices.bus import Device, DeviceReading
from ...devices.device_info import DeviceInfo
from .rules import (
    OTHER_BORE,
    RuleResult,
    inspect_battery,
    inspect_bus,
    inspect_device,
    inspect_point,
    inspect_reference,
)

CHECK_INTERVAL_S = 60.0


class Inspector:
    """The daemon's user of the rules: it runs them now and then, and raises or clears their alarms."""

    def __init__(self, site: Site, alarms: Alarms, now_ms: Callable[[], int]) -> None:
        self._site = site
        self._alarms = alarms
        self._now_ms = now_ms
        # For each device that answers: its info at the last check, and the monotonic time of that.
        self._last_checks: dict[Device, tuple[DeviceInfo, float]] = {}
        self._quickest_polls_s: dict[str, float] = {}  # by device, since the buses were last checked

    def check_device(self, name: str, device: Device, reading: DeviceReading) -> None:
        """Check a device if that is due. Call after every reading.

        It is due at its first answer, at the first after a failure, when its info changes, and once a minute.
        """
        if reading.error:
            self._last_checks.pop(device, None)
            return
        checked_info, checked_s = self._last_checks.get(device, (None, 0.0))
        if checked_info is not device.info or reading.monotonic_s > checked_s + CHECK_INTERVAL_S:
            self._last_checks[device] = device.info, reading.monotonic_s
            self._update_alarm(name, inspect_device(self._site, name, device, reading), DEVICE_COMPLAINT)

    def record_poll_time(self, name: str, device: Device) -> None:
        """Note how long a device's poll took. The quickest counts, since a busy processor is not the bus's fault."""
        if device.read_duration_s < self._quickest_polls_s.get(name, math.inf):
            self._quickest_polls_s[name] = device.read_duration_s

    def check_reference(self, setup: PointSetup, reading: DeviceReading) -> None:
        """Check a reading of a point's reference meter. If the meter did not answer, the device's alarm says so."""
        if not reading.error:
            self._update_alarm(setup.name, inspect_reference(setup, reading), REFERENCE_METER)

    def check_point(self, setup: PointSetup) -> None:
        """Check a point's calibrations, and its meter's bore once the meter has reported that."""
        results = list(inspect_point(setup, self._now_ms()))
        self._update_alarm(setup.name, results, CALIBRATION_OVERDUE)
        if not setup.is_bore_awaited:
            self._update_alarm(setup.name, results, OTHER_BORE)
        if not setup.reference:
            self._alarms.clear(REFERENCE_METER, setup.name)

    async def run(self, current_setups: Callable[[], Iterable[PointSetup]]) -> None:
        """Check every point and every bus once a minute, until cancelled. The polls get their turn after each."""
        for name in self._site.devices:
            for result in inspect_battery(self._site, name):
                log.warning("device %s: %s. %s", name, result.cause, result.remedy)
        while True:
            for setup in current_setups():
                self.check_point(setup)
                await asyncio.sleep(0)
            await asyncio.sleep(CHECK_INTERVAL_S)
            polls_by_bus_s: dict[str, dict[str, float]] = {}
            for name, poll_s in self._quickest_polls_s.items():
                polls_by_bus_s.setdefault(self._site.devices[name].bus, {})[name] = poll_s
            self._quickest_polls_s = {}
            for bus, polls_s in polls_by_bus_s.items():
                self._update_alarm(bus, inspect_bus(self._site, bus, polls_s), BUS_OVERLOAD)
                await asyncio.sleep(0)

    def _update_alarm(self, subject: str, results: Iterable[RuleResult], kind: AlarmKind) -> None:
        """Raise the alarm of this kind if any of the results asks for it, and else clear it."""
        if faults := [result for result in results if result.alarm is kind]:
            self._alarms.raise_alarm(kind, "; ".join(fault.cause for fault in faults), faults[0].remedy, subject)
        else:
            self._alarms.clear(kind, subject)

"""The checks as the daemon runs them: on what the polls have read anyway, so that they cost none."""

import asyncio
from collections.abc import Callable, Iterable

from ...common.alarms import Alarms, Kind
from ...config import Setup, Site
from ...config.alarm_kinds import BUS, COMPLAINT, OVERDUE, REFERENCE
from ...devices.bus import Device, Reading
from ...devices.device_info import Told
from .rules import OTHER_BORE, Verdict, of_bus, of_device, of_point, of_reference

EVERY_S = 60.0


class Inspector:
    def __init__(self, site: Site, alarms: Alarms, now_ms: Callable[[], int]) -> None:
        self._site, self._alarms, self._now_ms = site, alarms, now_ms
        self._seen: dict[Device, tuple[Told, float]] = {}  # of those that answer: what they told, and when
        self._quickest_s: dict[str, dict[str, float]] = {}  # by bus and device, since the last round

    def see_device(self, name: str, device: Device, reading: Reading) -> None:
        """After every reading. It looks at the first, at the first after a silence, at any news, and now and then."""
        if reading.error:
            self._seen.pop(device, None)
            return
        told, at_s = self._seen.get(device, (None, 0.0))
        if told is not device.told or reading.monotonic_s > at_s + EVERY_S:
            self._seen[device] = device.told, reading.monotonic_s
            self._tell(name, of_device(self._site, name, device, reading), COMPLAINT)

    def see_poll(self, name: str, device: Device) -> None:
        """The quickest counts, since a busy processor is not the bus's fault."""
        own = self._quickest_s.setdefault(self._site.devices[name].bus, {})
        own[name] = min(device.poll_s, own.get(name, device.poll_s))

    def see_reference(self, setup: Setup, reading: Reading) -> None:
        if not reading.error:
            self._tell(setup.name, of_reference(setup, reading), REFERENCE)

    def see_point(self, setup: Setup) -> None:
        verdicts = list(of_point(setup, self._now_ms()))
        self._tell(setup.name, verdicts, OVERDUE)
        if not setup.is_bore_awaited:
            self._tell(setup.name, verdicts, OTHER_BORE)
        if not setup.reference:
            self._alarms.clear(REFERENCE, setup.name)

    async def run(self, setups: Callable[[], Iterable[Setup]]) -> None:
        """Until cancelled. It lets the polls in after each point."""
        while True:
            for setup in setups():
                self.see_point(setup)
                await asyncio.sleep(0)
            await asyncio.sleep(EVERY_S)
            quickest_s, self._quickest_s = self._quickest_s, {}
            for bus, polls_s in quickest_s.items():
                self._tell(bus, of_bus(self._site, bus, polls_s), BUS)
                await asyncio.sleep(0)

    def _tell(self, subject: str, verdicts: Iterable[Verdict], kind: Kind) -> None:
        if own := [one for one in verdicts if one.alarm is kind]:
            self._alarms.sound(kind, "; ".join(one.cause for one in own), own[0].remedy, subject)
        else:
            self._alarms.clear(kind, subject)

"""Polling: every point on its own grid, buses side by side, one request at a time on each."""

import asyncio
import time
from collections import Counter
from dataclasses import dataclass

from ..common.alarms import Alarms
from ..config import Site
from ..config.alarm_kinds import DEVICE
from ..devices.bus import Bus, Device, Reading
from ..devices.device_info import Told
from ..devices.readings import LEAVE_THE_VALUE, Fault
from ..models import FLAGS
from .clock import Clock
from .inspection import Inspector
from .recorder import Recorder, SampleBuffer

BUFFER_SAMPLES = 150_000  # for all points together: about 30 MiB, and 40 hours of one point at 1 Hz
_TIMER_SLACK_S = 0.002  # a timer may fire this early
_REFERENCE_RETRY_S = 2.0  # after a failed read, and three times as long after each further one
# The points of a bus start in groups, so that they do not all queue at the full second. Buses start side by side, since
# replies that come together cost one wake-up. The groups are smaller where many buses share the processor.
_GROUP_POINTS, _FEWEST_IN_GROUP, _AT_ONCE, _GAP_PER_POINT_S = 20, 2, 25, 0.009


@dataclass
class Schedule:
    """How well the polls keep to their times."""

    polls: int = 0
    missed: int = 0  # ticks that passed while the poll before was still under way
    late: int = 0  # polls whose first request went out more than 50 ms after their tick


class Field:
    """A site's buses. Links open with their first request."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self.buses = {name: Bus(settings) for name, settings in site.buses.items()}

    def device(self, name: str, channels: list[str]) -> Device:
        settings = self._site.devices[name]
        return Device(self.buses[settings.bus], settings.unit, self._site.profiles[name], channels, settings)

    def inherit(self, before: "Field") -> None:
        """After a reload, replies to the old requests may still come."""
        for name, bus in self.buses.items():
            bus.link.is_inherited = True
            bus.link.timeouts = before.buses[name].link.timeouts + 1 if name in before.buses else 0

    def close(self) -> None:
        for bus in self.buses.values():
            bus.link.close()


class Acquisition:
    def __init__(
        self,
        site: Site,
        clock: Clock,
        recorder: Recorder,
        alarms: Alarms,
        schedule: Schedule,
        before: "Acquisition | None",
    ) -> None:
        self._field = Field(site)
        if before:
            self._field.inherit(before._field)
        self.devices = {name: self._field.device(name, channels) for name, channels in site.channels_read().items()}
        self._clock, self._alarms, self._schedule, self._recorder = clock, alarms, schedule, recorder
        self._inspector = Inspector(site, alarms, recorder.now_ms)
        self._buffers: list[SampleBuffer] = []
        for setup in site.points.values():
            per_commit = site.general.commit_interval_s / setup.settings.interval_s
            self._buffers.append(
                recorder.buffer(setup, max(BUFFER_SAMPLES // len(site.points), int(10 * per_commit) + 10))
            )

    async def run(self) -> None:
        """Until cancelled."""
        phases_s: dict[str, float] = {}
        places = Counter[Bus]()
        size = min(max(_AT_ONCE // len(self._field.buses), _FEWEST_IN_GROUP), _GROUP_POINTS)
        size = size if len(self._buffers) > _GROUP_POINTS else _GROUP_POINTS
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._inspector.run(lambda: (one.setup for one in self._buffers)))
                for index, buffer in enumerate(self._buffers):
                    devices = buffer.setup.fields
                    # Points that share a device keep together, so that it is read once for all of them.
                    shared = (phases_s[device] for device in devices if device in phases_s)
                    bus = self.devices[next(iter(devices))].bus
                    phase_s = next(shared, places[bus] // size * size * _GAP_PER_POINT_S)
                    places[bus] += 1
                    phases_s |= dict.fromkeys(devices, phase_s)
                    tasks.create_task(self._poll(index, phase_s))
                    if buffer.setup.reference:
                        tasks.create_task(self._poll_reference(index, buffer.setup.reference[0]))
        finally:
            for buffer in self._buffers:
                buffer.is_open = False
            self._field.close()

    def refresh(self) -> None:
        """Ask again for registers that were refused, and for the devices' own settings."""
        for device in self.devices.values():
            device.refresh()

    async def _poll(self, index: int, phase_s: float) -> None:
        fields, point = self._buffers[index].setup.fields, self._buffers[index].setup.settings
        by_lock: dict[asyncio.Lock, list[str]] = {}
        for name in fields:
            by_lock.setdefault(self.devices[name].lock, []).append(name)
        told: dict[str, Told] = {}
        flow_device = next(iter(fields))

        due_s = self._clock.next_tick_s(point.interval_s, time.monotonic() - phase_s) + phase_s
        while True:
            await asyncio.sleep(due_s - time.monotonic())
            readings: dict[str, Reading] = {}
            reads = [self._read(lock, names, due_s, readings) for lock, names in by_lock.items()]
            await (reads[0] if len(reads) == 1 else asyncio.gather(*reads))
            taken_s = readings[flow_device].monotonic_s
            if any(self.devices[name].told is not told.get(name) for name in fields):
                told = {name: self.devices[name].told for name in fields}
                self._take_up(index, told)
            self._buffers[index].add(taken_s, _record(fields, readings, taken_s, point.max_skew_s))

            # The grid is found anew each time, so nothing drifts and a clock step only moves its phase.
            after_s = max(time.monotonic(), due_s + point.interval_s / 2)
            next_s = self._clock.next_tick_s(point.interval_s, after_s - phase_s) + phase_s
            self._schedule.polls += 1
            self._schedule.late += taken_s - due_s > 0.05
            self._schedule.missed += int((next_s - due_s) / point.interval_s - 0.5)
            due_s = next_s

    def _take_up(self, index: int, told: dict[str, Told]) -> None:
        """Who a device is, and its resolution, belong to the settings in force. So news begins another buffer."""
        buffer = self._buffers[index]
        if (setup := buffer.setup.with_told(told)) is not buffer.setup:
            buffer.is_open, self._buffers[index] = False, self._recorder.buffer(setup, buffer.capacity)
            self._inspector.see_point(setup)

    async def _poll_reference(self, index: int, name: str) -> None:
        """At the start and then on its own grid, which is slow, since such meters run on a battery."""
        setup, failures = self._buffers[index].setup, 0
        channels = setup.register_fields
        device = self._field.device(name, list(dict.fromkeys([*channels, *setup.profiles[name].watched])))
        await asyncio.sleep(2 * setup.settings.interval_s)  # a reading before the first sample is of no use
        while True:
            async with device.lock:
                reading = await device.read()
            self._report(name, device, reading)
            self._inspector.see_reference(setup, reading)
            self._take_up(index, {name: Told(identity=device.told.identity)})
            if len((buffer := self._buffers[index]).registers) < buffer.capacity:
                buffer.registers.append((reading.monotonic_s, b"".join(reading.fields[one] for one in channels)))
            failures = failures + 1 if reading.fields[setup.registers[0]][-1] not in (0, *LEAVE_THE_VALUE) else 0
            now_s = time.monotonic()
            wait_s = self._clock.next_tick_s(setup.settings.reference_interval_s, now_s) - now_s
            await asyncio.sleep(min(wait_s, _REFERENCE_RETRY_S * 3 ** min(failures - 1, 20)) if failures else wait_s)

    async def _read(self, lock: asyncio.Lock, names: list[str], due_s: float, readings: dict[str, Reading]) -> None:
        async with lock:
            for name in names:
                device = self.devices[name]
                reading = device.latest
                if reading is None or reading.monotonic_s < due_s - _TIMER_SLACK_S:
                    reading = await device.read()
                    self._report(name, device, reading)
                    if not reading.error:
                        self._inspector.see_poll(name, device)
                readings[name] = reading

    def _report(self, name: str, device: Device, reading: Reading) -> None:
        self._inspector.see_device(name, device, reading)
        if reading.error is None:
            self._alarms.clear(DEVICE, name)
            return
        cause = str(reading.error)
        if device.profile.hint and not (reading.error.fault is Fault.LINK_DOWN or reading.error.has_remedy):
            cause += f". {device.profile.hint}"
        remedy = FLAGS[reading.error.fault.name.lower()].remedy
        self._alarms.sound(DEVICE, cause, remedy, subject=name, message=cause)


def _record(fields: dict[str, list[str]], readings: dict[str, Reading], taken_s: float, max_skew_s: float) -> bytes:
    parts: list[bytes] = []
    for device, names in fields.items():
        reading = readings[device]
        own = [reading.fields[name] for name in names]
        if abs(reading.monotonic_s - taken_s) > max_skew_s and reading.error is None:
            own = [part[:-1] + bytes([part[-1] or Fault.STALE]) for part in own]
        parts += own
    return b"".join(parts)

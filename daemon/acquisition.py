"""Polling: every point on its own time grid, the buses side by side, and one request at a time on each.

A poll only joins the devices' raw fields into a record and puts that into a buffer. Decoding, computing and storing are
left to the recorder's thread, so that they delay no poll.
"""

import asyncio
import heapq
import time
from collections import Counter
from dataclasses import dataclass, field

from ..common.alarms import Alarms
from ..common.backoff import backoff_s
from ..config import Site
from ..config.alarm_kinds import DEVICE
from ..devices.bus import Bus, Device, DeviceReading
from ..devices.device_info import DeviceInfo
from ..devices.diagnosis import hint_for_failure
from ..devices.readings import FAULTS_WITH_VALUE, Fault
from ..models import FLAGS
from .clock import Clock
from .inspection import Inspector
from .recorder import Recorder, SampleBuffer

BUFFER_SAMPLES = 150_000  # for all points together: about 30 MiB, and 40 hours of one point at 1 Hz
_TIMER_SLACK_S = 0.002  # a timer may fire this early
_LATE_AFTER_S = 0.05
_REFERENCE_RETRY_S = 2.0  # after a failed read, and three times as long after each further one
# The points of a bus start in groups, so that they do not all queue at the full second. Buses start side by side, since
# replies that come together cost one wake-up. The groups are smaller where many buses share the processor.
_MAX_GROUP_SIZE = 20
_MIN_GROUP_SIZE = 2
_POINTS_AT_ONCE = 25  # on all buses together
_DELAY_PER_POINT_S = 0.009  # a group starts this much later for each point of its bus in an earlier group


@dataclass
class PollStats:
    """Counts of how well the polls keep to their times."""

    polls: int = 0
    missed: int = 0  # ticks that passed while the poll before was still under way
    late: int = 0  # polls whose first request went out more than 50 ms after their tick


@dataclass
class _PolledPoint:
    """What the polls of one point need to know."""

    index: int  # of its buffer
    phase_s: float  # how long after the ticks of its grid it is polled
    names_by_lock: dict[asyncio.Lock, list[str]]  # of its devices
    info_by_device: dict[str, DeviceInfo] = field(default_factory=dict)  # as its setup has them
    is_failing: bool = False  # at its last poll, one of its devices could not be read


class BusSet:
    """A site's buses, by name. Each link opens with its first request."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self.buses = {name: Bus(settings) for name, settings in site.buses.items()}

    def make_device(self, name: str, channels: list[str]) -> Device:
        """Return a new reader of these channels of one of the site's devices."""
        settings = self._site.devices[name]
        return Device(self.buses[settings.bus], settings.unit, self._site.profiles[name], channels, settings)

    def inherit_link_state(self, previous: "BusSet") -> None:
        """Tell each link that replies to the requests from before a reload may still come."""
        for name, bus in self.buses.items():
            bus.link.is_inherited = True
            bus.link.timeout_count = previous.buses[name].link.timeout_count + 1 if name in previous.buses else 0

    def close(self) -> None:
        """Close every link."""
        for bus in self.buses.values():
            bus.link.close()


class Acquisition:
    """The polling of all points under one site file. A reload makes a new one, and passes the old as `previous`."""

    def __init__(
        self,
        site: Site,
        clock: Clock,
        recorder: Recorder,
        alarms: Alarms,
        stats: PollStats,
        previous: "Acquisition | None",
    ) -> None:
        self._bus_set = BusSet(site)
        if previous:
            self._bus_set.inherit_link_state(previous._bus_set)
        self.devices = {
            name: self._bus_set.make_device(name, channels) for name, channels in site.polled_channels().items()
        }
        self._clock = clock
        self._alarms = alarms
        self._stats = stats
        self._recorder = recorder
        self._inspector = Inspector(site, alarms, recorder.now_ms)
        # One for each point. A point's buffer is replaced when its setup changes, so the tasks hold its index.
        self._buffers: list[SampleBuffer] = []
        for setup in site.points.values():
            samples_per_commit = site.general.commit_interval_s / setup.settings.interval_s
            min_capacity = int(10 * samples_per_commit) + 10
            self._buffers.append(recorder.add_buffer(setup, max(BUFFER_SAMPLES // len(site.points), min_capacity)))

    async def run(self) -> None:
        """Poll until cancelled, then close the buffers and the links."""
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._inspector.run(lambda: (buffer.setup for buffer in self._buffers)))
                for points in self._points_by_task():
                    tasks.create_task(self._poll_in_turn(points))
                for index, buffer in enumerate(self._buffers):
                    if reference := buffer.setup.reference:
                        tasks.create_task(self._poll_reference(index, reference[0]))
        finally:
            for buffer in self._buffers:
                buffer.is_open = False
            self._bus_set.close()

    def _points_by_task(self) -> list[list[_PolledPoint]]:
        """Return the points in lists that one task each is to poll.

        Points on the same bus take turns anyway, and one task does that faster than many. But where one of them is on
        another bus too, each has a task of its own: a lock serves the tasks in turn, and all points need equal turns.
        """
        points = []
        for index, phase_s in enumerate(self._phases_s()):
            names_by_lock: dict[asyncio.Lock, list[str]] = {}
            for name in self._buffers[index].setup.fields:
                names_by_lock.setdefault(self.devices[name].lock, []).append(name)
            points.append(_PolledPoint(index, phase_s, names_by_lock))
        joined_locks = {lock for point in points if len(point.names_by_lock) > 1 for lock in point.names_by_lock}
        by_task: dict[asyncio.Lock | int, list[_PolledPoint]] = {}
        for point in points:
            lock = next(iter(point.names_by_lock))
            by_task.setdefault(point.index if lock in joined_locks else lock, []).append(point)
        return list(by_task.values())

    def _phases_s(self) -> list[float]:
        """Return for each point how long after the ticks of its grid it is polled."""
        if len(self._buffers) > _MAX_GROUP_SIZE:
            group_size = min(max(_POINTS_AT_ONCE // len(self._bus_set.buses), _MIN_GROUP_SIZE), _MAX_GROUP_SIZE)
        else:
            group_size = _MAX_GROUP_SIZE
        phases_s: list[float] = []
        phase_by_device_s: dict[str, float] = {}
        points_on_bus = Counter[Bus]()
        for buffer in self._buffers:
            names = buffer.setup.fields
            bus = self.devices[next(iter(names))].bus
            group_phase_s = points_on_bus[bus] // group_size * group_size * _DELAY_PER_POINT_S
            # Points that share a device keep together, so that it is read once for all of them.
            shared_phases_s = (phase_by_device_s[name] for name in names if name in phase_by_device_s)
            phase_s = next(shared_phases_s, group_phase_s)
            points_on_bus[bus] += 1
            phase_by_device_s |= dict.fromkeys(names, phase_s)
            phases_s.append(phase_s)
        return phases_s

    def refresh(self) -> None:
        """Have the next polls ask again for registers that were refused, and for the devices' own settings."""
        for device in self.devices.values():
            device.request_full_read()

    async def _poll_in_turn(self, points: list[_PolledPoint]) -> None:
        """Poll each of these points at every tick of its grid, and always next the one that has been due longest.

        Of those that are due together, a failing one goes last, so that the others need not wait for its timeout.
        """
        queue = sorted(
            (self._next_due_s(point, time.monotonic()), point.is_failing, point.index, point) for point in points
        )
        slept_until_s = None
        while True:
            due_s, _, index, point = queue[0]
            if due_s != slept_until_s:  # also if that has passed, since polls that fail at once let no other task run
                await asyncio.sleep(due_s - time.monotonic())
                slept_until_s = due_s
            sample_s = await self._poll(point, due_s)

            # The grid is found anew each time, so nothing drifts and a clock step only moves its phase.
            interval_s = self._buffers[index].setup.settings.interval_s
            next_s = self._next_due_s(point, max(time.monotonic(), due_s + interval_s / 2))
            heapq.heapreplace(queue, (next_s, point.is_failing, index, point))
            self._stats.polls += 1
            self._stats.late += sample_s - due_s > _LATE_AFTER_S
            self._stats.missed += int((next_s - due_s) / interval_s - 0.5)

    def _next_due_s(self, point: _PolledPoint, after_s: float) -> float:
        """Return the first monotonic time after this one at which a point is to be polled."""
        interval_s = self._buffers[point.index].setup.settings.interval_s
        return self._clock.next_tick_s(interval_s, after_s - point.phase_s) + point.phase_s

    async def _poll(self, point: _PolledPoint, due_s: float) -> float:
        """Read a point's devices, buffer a record of them, and return the sample's monotonic time."""
        setup = self._buffers[point.index].setup
        readings: dict[str, DeviceReading] = {}
        reads = [self._read_devices(lock, names, due_s, readings) for lock, names in point.names_by_lock.items()]
        await (reads[0] if len(reads) == 1 else asyncio.gather(*reads))
        point.is_failing = any(reading.error for reading in readings.values())
        for name in setup.fields:
            if self.devices[name].info is not point.info_by_device.get(name):
                point.info_by_device = {name: self.devices[name].info for name in setup.fields}
                self._update_setup(point.index, point.info_by_device)
        flow_device = next(iter(setup.fields))
        sample_s = readings[flow_device].monotonic_s
        record = _make_record(setup.fields, readings, sample_s, setup.settings.max_skew_s)
        self._buffers[point.index].add(sample_s, record)
        return sample_s

    def _update_setup(self, index: int, info_by_device: dict[str, DeviceInfo]) -> None:
        """Take what the devices report of themselves into a point's setup.

        A device's identity and resolution belong to the settings in force, so a change of them begins another buffer.
        """
        buffer = self._buffers[index]
        setup = buffer.setup.with_device_info(info_by_device)
        if setup is not buffer.setup:
            self._buffers[index] = self._recorder.add_buffer(setup, buffer.capacity)
            buffer.is_open = False
            self._inspector.check_point(setup)

    async def _poll_reference(self, index: int, name: str) -> None:
        """Read a point's reference meter at the start, then on a slow grid, since such meters run on a battery."""
        setup = self._buffers[index].setup
        channels = setup.reference_fields
        device = self._bus_set.make_device(
            name, list(dict.fromkeys([*channels, *setup.profiles[name].monitored_channels]))
        )
        failures = 0
        await asyncio.sleep(2 * setup.settings.interval_s)  # a reading before the first sample is of no use
        while True:
            async with device.lock:
                reading = await device.read()
            self._update_alarms(name, device, reading)
            self._inspector.check_reference(setup, reading)
            self._update_setup(index, {name: DeviceInfo(identity=device.info.identity)})
            buffer = self._buffers[index]
            if len(buffer.registers) < buffer.capacity:
                record = b"".join(reading.fields[channel] for channel in channels)
                buffer.registers.append((reading.monotonic_s, record))
            fault_byte = reading.fields[setup.reference_channels[0]][-1]
            has_value = fault_byte in (0, *FAULTS_WITH_VALUE)
            failures = 0 if has_value else failures + 1
            now_s = time.monotonic()
            wait_s = self._clock.next_tick_s(setup.settings.reference_interval_s, now_s) - now_s
            await asyncio.sleep(backoff_s(failures, _REFERENCE_RETRY_S, wait_s, factor=3) if failures else wait_s)

    async def _read_devices(
        self, lock: asyncio.Lock, names: list[str], due_s: float, readings: dict[str, DeviceReading]
    ) -> None:
        """Read the devices behind one lock into `readings`. One that another point has read for this tick is reused."""
        async with lock:
            for name in names:
                device = self.devices[name]
                reading = device.latest
                if reading is None or reading.monotonic_s < due_s - _TIMER_SLACK_S:
                    reading = await device.read()
                    self._update_alarms(name, device, reading)
                    if not reading.error:
                        self._inspector.record_poll_time(name, device)
                readings[name] = reading

    def _update_alarms(self, name: str, device: Device, reading: DeviceReading) -> None:
        """Raise or clear a device's alarms after a reading."""
        self._inspector.check_device(name, device, reading)
        if reading.error is None:
            self._alarms.clear(DEVICE, name)
            return
        error = reading.error
        remedy = FLAGS[error.fault.name.lower()].remedy
        advice = [hint_for_failure(device, error)]
        if error.fault is Fault.NO_REPLY and not error.has_remedy:
            if device.has_answered:
                remedy = "It has answered before, so check its power and wiring"
            elif device.framing:
                advice.append("`heatclamp check` tries other framings and timeouts")
        cause = ". ".join(filter(None, (str(error), *advice)))
        self._alarms.raise_alarm(DEVICE, cause, remedy, subject=name, message=cause)


def _make_record(
    fields: dict[str, list[str]], readings: dict[str, DeviceReading], sample_s: float, max_skew_s: float
) -> bytes:
    """Join the raw fields of one sample. Each ends in its fault byte, which marks it as stale if it is too far off."""
    parts: list[bytes] = []
    for device, channels in fields.items():
        reading = readings[device]
        raw_fields = [reading.fields[channel] for channel in channels]
        if abs(reading.monotonic_s - sample_s) > max_skew_s and reading.error is None:
            raw_fields = [raw[:-1] + bytes([raw[-1] or Fault.STALE]) for raw in raw_fields]
        parts += raw_fields
    return b"".join(parts)

"""Wall-clock time as the monotonic clock plus an offset, so that a step shows as a change in one number."""

import contextlib
import ctypes
import time
from collections.abc import Callable
from pathlib import Path

from ..storage.store import STEP_MS

EARLIEST_MS = 1_735_689_600_000  # 2025: no clock that shows less has been set
_TIMESYNCD = Path("/run/systemd/timesync")
_OTHER_SERVICES = Path("/run/chrony"), Path("/run/ntpd.pid")
_BATTERY_CLOCKS = Path("/sys/class/rtc")
_SYNC_WAIT_S = 900.0  # of uptime
_UNSYNCHRONISED = 5  # what adjtimex returns then


class Clock:
    def __init__(self, wall_s: Callable[[], float] = time.time) -> None:
        self._wall_s = wall_s
        self.offset_ms = self.measure_offset_ms()

    def measure_offset_ms(self) -> int:
        while True:
            before_s, wall_s, after_s = time.monotonic(), self._wall_s(), time.monotonic()
            if after_s - before_s < 0.002:  # else the thread was held up between the readings
                return round((wall_s - before_s) * 1000)

    def follow(self) -> int:
        """Take over a step of the wall clock, if there was one. Returns its size in ms."""
        step_ms = self.measure_offset_ms() - self.offset_ms
        if abs(step_ms) < STEP_MS:
            return 0
        self.offset_ms += step_ms
        return step_ms

    def is_about_to_be_set(self) -> bool:
        """Just after a boot, a box without a battery clock shows the time of its last shutdown, which looks sound."""
        return time.monotonic() < _SYNC_WAIT_S and _TIMESYNCD.is_dir() and not self.is_synchronised()

    def is_synchronised(self) -> bool:
        """Whether systemd-timesyncd has set the clock since the boot. Other time services do not say."""
        return (_TIMESYNCD / "synchronized").exists()

    def is_confirmed(self) -> bool:
        return self.has_time_service() or self.has_battery()

    def has_time_service(self) -> bool:
        """One that has set the clock. The service may not ask the kernel, and then takes any other on trust."""
        if self.is_synchronised():
            return True
        state = ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(512))  # all zeros only reads
        return any(path.exists() for path in _OTHER_SERVICES) if state < 0 else state != _UNSYNCHRONISED

    def has_battery(self) -> bool:
        """A hardware clock without one starts in 1970. It may keep local time."""
        for path in _BATTERY_CLOCKS.glob("*/since_epoch"):
            with contextlib.suppress(OSError, ValueError):
                if abs(int(path.read_text()) - self._wall_s()) < 86_400:
                    return True
        return False

    def measure_now_ms(self) -> int:
        return round(1000 * self._wall_s())

    def now_ms(self) -> int:
        return int(time.monotonic() * 1000) + self.offset_ms

    def next_tick_s(self, interval_s: float, after_s: float) -> float:
        """The first monotonic time after `after_s` at which the wall clock shows a multiple of the interval."""
        offset_s = self.offset_ms / 1000
        return ((after_s + offset_s) // interval_s + 1) * interval_s - offset_s

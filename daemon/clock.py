"""The box's wall clock, and what can be known of whether it is right.

Wall-clock time is kept as the monotonic clock plus an offset, so that a step shows as a change in that one number.
`Clock` follows every step, and paces the polls. Which time a sample gets is decided by `Timeline`, which is warier.
"""

import contextlib
import ctypes
import time
from collections.abc import Callable
from pathlib import Path

from ..storage.store import MIN_CLOCK_STEP_MS

MIN_PLAUSIBLE_TIME_MS = 1_735_689_600_000  # the start of 2025: a clock that shows less has not been set
_TIMESYNCD = Path("/run/systemd/timesync")
_OTHER_TIME_SERVICES = Path("/run/chrony"), Path("/run/ntpd.pid")
_HARDWARE_CLOCKS = Path("/sys/class/rtc")
_SYNC_WAIT_S = 900.0  # the uptime after which systemd-timesyncd is no longer waited for
_MAX_READING_S = 0.002  # if reading both clocks takes longer, the thread was held up in between
_DAY_S = 86_400
_TIMEX_BYTES = 512  # more than `struct timex` needs
_TIME_ERROR = 5  # what adjtimex returns for a clock that is not synchronised


class Clock:
    """The wall clock, as an offset from the monotonic clock.

    The `measure_` methods read the wall clock. `now_ms` and `next_tick_s` use `offset_ms`, which only `follow_step`
    changes.
    """

    def __init__(self, wall_s: Callable[[], float] = time.time) -> None:
        self._wall_s = wall_s
        self.offset_ms = self.measure_offset_ms()

    def measure_offset_ms(self) -> int:
        """Return the wall clock minus the monotonic clock, as they read now."""
        while True:
            before_s = time.monotonic()
            wall_s = self._wall_s()
            after_s = time.monotonic()
            if after_s - before_s < _MAX_READING_S:
                return round((wall_s - before_s) * 1000)

    def follow_step(self) -> int:
        """Take over a step of the wall clock, and return its size in ms. Return 0 if there was none."""
        step_ms = self.measure_offset_ms() - self.offset_ms
        if abs(step_ms) < MIN_CLOCK_STEP_MS:
            return 0
        self.offset_ms += step_ms
        return step_ms

    def is_about_to_be_set(self) -> bool:
        """Return whether the box has just booted, and systemd-timesyncd has yet to set the clock.

        Until then, a box without a battery clock shows the time of its last shutdown, which looks plausible.
        """
        return time.monotonic() < _SYNC_WAIT_S and _TIMESYNCD.is_dir() and not self.is_synchronised()

    def is_synchronised(self) -> bool:
        """Return whether systemd-timesyncd has set the clock since the boot. Other time services do not say."""
        return (_TIMESYNCD / "synchronized").exists()

    def is_confirmed(self) -> bool:
        """Return whether the time comes from a time service or a battery clock, and not from the last shutdown."""
        return self.has_time_service() or self.has_battery()

    def has_time_service(self) -> bool:
        """Return whether any time service has set the clock."""
        if self.is_synchronised():
            return True
        state = ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(_TIMEX_BYTES))  # with all zeros, it only reads
        if state < 0:
            # The daemon's sandbox forbids asking the kernel, so a time service that runs is taken on trust.
            return any(path.exists() for path in _OTHER_TIME_SERVICES)
        return state != _TIME_ERROR

    def has_battery(self) -> bool:
        """Return whether a hardware clock agrees with the wall clock. One without a battery starts in 1970.

        It may keep local time, so agreeing within a day is enough.
        """
        for path in _HARDWARE_CLOCKS.glob("*/since_epoch"):
            with contextlib.suppress(OSError, ValueError):
                if abs(int(path.read_text()) - self._wall_s()) < _DAY_S:
                    return True
        return False

    def measure_now_ms(self) -> int:
        """Return what the wall clock shows now, including a step that has not been followed yet."""
        return round(1000 * self._wall_s())

    def now_ms(self) -> int:
        """Return the time by the offset that was last followed."""
        return int(time.monotonic() * 1000) + self.offset_ms

    def next_tick_s(self, interval_s: float, after_s: float) -> float:
        """Return the first monotonic time after `after_s` at which the wall clock shows a multiple of the interval."""
        offset_s = self.offset_ms / 1000
        ticks_passed = (after_s + offset_s) // interval_s
        return (ticks_passed + 1) * interval_s - offset_s

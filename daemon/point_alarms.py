"""The alarms that follow from a point's samples: one for each broken limit, and one for each flag."""

import time
from collections.abc import Mapping, Sequence
from functools import reduce
from operator import or_

from ..common.alarms import Alarms
from ..config import Site
from ..config.alarm_kinds import FLAG_ALARMS, LIMIT_ALARMS
from ..models import FLAGS, Results, flag_names
from ..models.flags import FLAG_BITS
from ..models.operation.limits import LimitMonitor
from ..storage.store import AppendedSamples

# Another alarm reports these faults, and knows more about them.
_REPORTED_ELSEWHERE_BITS = sum(
    FLAG_BITS[name]
    for name in ("link_down", "no_reply", "bad_reply", "clock_doubtful", "meter_status", "other_bore", "device_changed")
)
_REMARK_BITS = FLAG_BITS["steady_supply"] | FLAG_BITS["uneven_start"]  # healthy plants have these too
_VISIBLE_WITHOUT_FLOW_BITS = sum(FLAG_BITS[name] for name, flag in FLAGS.items() if not flag.needs_flow)
_LONG_AGO_S = -1e9  # on the monotonic clock


class LimitAlarms:
    """The alarms for the limits that the site file sets for its points."""

    def __init__(self, alarms: Alarms) -> None:
        self._alarms = alarms
        self._monitors: dict[str, LimitMonitor] = {}  # by point
        self._last_valid_s: dict[str, float] = {}  # by point: the monotonic time of the last commit with a valid sample

    def update(self, site: Site, appended: Mapping[str, list[AppendedSamples]]) -> None:
        """Raise and clear the alarms. Call after each commit, with the samples that it has stored, by point."""
        now_s = time.monotonic()
        with_limits = {name: setup for name, setup in site.points.items() if setup.settings.limits}
        for name in self._monitors.keys() - with_limits.keys():
            self._set_alarms(name, {})
            del self._monitors[name]
        for name, setup in with_limits.items():
            assert setup.settings.limits
            if name not in self._monitors or self._monitors[name].limits != setup.settings.limits:
                # An alarm from before a restart or a reload stays until the samples show that it is over.
                active = self._alarms.active()
                broken = {limit for limit, kind in LIMIT_ALARMS.items() if kind.key(name) in active}
                self._monitors[name] = LimitMonitor(setup.settings.limits, setup.installation, broken)
                self._last_valid_s.setdefault(name, _LONG_AGO_S if "no_data_max_s" in broken else now_s)
            self._monitors[name].installation = setup.installation  # a reload may have changed it
            for batch in appended.get(name, ()):
                self._monitors[name].update(batch.time_ms, batch.results)
                if batch.results.valid.any():
                    self._last_valid_s[name] = now_s
            self._set_alarms(name, self._monitors[name].broken_limits(now_s - self._last_valid_s[name]))

    def _set_alarms(self, point: str, causes: dict[str, str]) -> None:
        """Raise the alarm of each limit in `causes`, and clear the point's others."""
        for limit, kind in LIMIT_ALARMS.items():
            if limit in causes:
                self._alarms.raise_alarm(kind, causes[limit], subject=point)
            else:
                self._alarms.clear(kind, point)


class FlagAlarms:
    """The alarms for the flags of the points' samples. None is cleared without a sample that could have shown it."""

    def __init__(self, alarms: Alarms) -> None:
        self._alarms = alarms
        self._active_bits: dict[str, int] = {}  # by point

    def update(self, point: str, batches: Sequence[Results], is_first: bool) -> None:
        """Raise and clear a point's alarms, given the results of one commit. `is_first` marks its first in this run."""
        present_bits = 0
        for results in batches:
            present_bits |= alarm_bits(results)
        if is_first:
            present_bits &= ~FLAG_BITS["counter_break"]  # a counter's first reading gives no flow
            self._active_bits[point] = _bits_of_alarms(self._alarms.active(), point)
        if absent_bits := self._active_bits[point] & ~present_bits:
            ended_bits = absent_bits & _detectable_bits(batches)
            self._active_bits[point] &= ~ended_bits
            for name in flag_names(ended_bits):
                self._alarms.clear(FLAG_ALARMS[name], point)
        self._active_bits[point] |= present_bits
        for name in flag_names(present_bits):
            self._alarms.raise_alarm(FLAG_ALARMS[name], FLAG_ALARMS[name].meaning, subject=point)


def alarm_bits(results: Results) -> int:
    """Return the flags for which these results raise an alarm. A spike does only once it has proved to be one."""
    bits = reduce(or_, results.flags.tolist()) & ~(_REPORTED_ELSEWHERE_BITS | _REMARK_BITS | FLAG_BITS["spike"])
    return bits | FLAG_BITS["spike"] if results.rejected else bits


def _bits_of_alarms(active: Mapping[str, str], point: str) -> int:
    """Return the flags for which the point has one of these alarms."""
    return (
        sum(FLAG_BITS[name] for name, kind in FLAG_ALARMS.items() if kind.key(point) in active)
        & ~_REPORTED_ELSEWHERE_BITS
    )


def _detectable_bits(batches: Sequence[Results]) -> int:
    """Return the flags that these samples would have, if the fault behind them were still there."""
    bits = 0
    for results in batches:
        is_steady = results.flags & FLAG_BITS["fast_change"] == 0
        if (results.valid & is_steady & (results.point.flow_m3h > 0)).any():
            return sum(FLAG_BITS.values())
        if results.valid.any():
            bits = _VISIBLE_WITHOUT_FLOW_BITS
    return bits

"""The flags of the points' samples as alarms. None ends without a sample that could have shown it."""

import time
from collections.abc import Mapping, Sequence

import numpy as np

from ..common.alarms import Alarms
from ..config import Site
from ..config.alarm_kinds import OF_FLAG, OF_LIMIT
from ..models import FLAGS, Results, flag_names
from ..models.flags import BIT
from ..models.operation.limits import Watcher
from ..storage.store import Appended


# MERGED from limit_alarms.py: The points' limits as alarms.
class LimitAlarms:
    def __init__(self, alarms: Alarms) -> None:
        self._alarms = alarms
        self._watchers: dict[str, Watcher] = {}
        self._valid_at_s: dict[str, float] = {}

    def see(self, site: Site, appended: Mapping[str, list[Appended]]) -> None:
        """After each commit, with what it has stored."""
        now_s, limited = time.monotonic(), {name: one for name, one in site.points.items() if one.settings.limits}
        for name in self._watchers.keys() - limited.keys():
            self._tell(name, {})
            del self._watchers[name]
        for name, setup in limited.items():
            assert setup.settings.limits
            if name not in self._watchers or self._watchers[name].limits != setup.settings.limits:
                known = self._alarms.active()
                broken = {limit for limit, kind in OF_LIMIT.items() if kind.key(name) in known}
                self._watchers[name] = Watcher(setup.settings.limits, setup.installation, broken)
                self._valid_at_s.setdefault(name, -1e9 if "no_data_max_s" in broken else now_s)
            self._watchers[name].installation = setup.installation  # a reload may have changed it
            for part in appended.get(name, ()):
                self._watchers[name].see(part.time_ms, part.results)
                if part.results.valid.any():
                    self._valid_at_s[name] = now_s
            self._tell(name, self._watchers[name].broken(now_s - self._valid_at_s[name]))

    def _tell(self, point: str, causes: dict[str, str]) -> None:
        for limit, kind in OF_LIMIT.items():
            if limit in causes:
                self._alarms.sound(kind, causes[limit], subject=point)
            else:
                self._alarms.clear(kind, point)


# Another alarm tells of these, and knows more.
_UNSAID = sum(BIT[name] for name in ("link_down", "no_reply", "bad_reply", "clock_doubtful"))
_SEEN_AT_REST = sum(BIT[name] for name, flag in FLAGS.items() if not flag.needs_flow)


class FlagAlarms:
    def __init__(self, alarms: Alarms) -> None:
        self._alarms = alarms
        self._sounding: dict[str, int] = {}  # by point, as bits

    def see(self, point: str, batches: Sequence[Results], is_first: bool) -> None:
        """With the samples of one commit."""
        found = 0
        for results in batches:
            found |= int(np.bitwise_or.reduce(results.flags))
        found &= ~_UNSAID
        if is_first:
            found &= ~BIT["counter_break"]  # a counter's first reading gives no flow
            self._sounding[point] = _bits(self._alarms.active(), point)
        if absent := self._sounding[point] & ~found:
            ended = absent & _could_show(batches)
            self._sounding[point] &= ~ended
            for name in flag_names(ended):
                self._alarms.clear(OF_FLAG[name], point)
        self._sounding[point] |= found
        for name in flag_names(found):
            self._alarms.sound(OF_FLAG[name], OF_FLAG[name].meaning, subject=point)


def _bits(active: Mapping[str, str], point: str) -> int:
    return sum(BIT[name] for name, kind in OF_FLAG.items() if kind.key(point) in active) & ~_UNSAID


def _could_show(batches: Sequence[Results]) -> int:
    """The flags that these samples would have, if their fault were still there."""
    bits = 0
    for results in batches:
        is_steady = results.flags & BIT["fast_change"] == 0
        if (results.valid & is_steady & (results.point.flow_m3h > 0)).any():
            return sum(BIT.values())
        if results.valid.any():
            bits = _SEEN_AT_REST
    return bits

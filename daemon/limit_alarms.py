"""The points' limits as alarms."""

import time
from collections.abc import Mapping

from ..models.operation.limits import Watcher
from .alarm_kinds import OF_LIMIT
from .alarms import Alarms
from .site import Site
from .store import Appended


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

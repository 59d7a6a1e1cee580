"""Deciding which changes of the alarms are worth a notice, and when. It has no clock and does no I/O.

Three rules keep notices few. Changes that come close together go out as one notice. An alarm that keeps coming back is
reported once an hour, until it settles. And after some notices in an hour, the time between two doubles.
"""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from ....common.alarms import Alarm, AlarmHistory
from ....config.alarm_kinds import rebuild_alarm

ChangeEvent = Literal["began", "ended", "flapping"]

_REPEAT_AFTER_S = 3600.0  # an alarm that keeps coming back is reported this seldom
_SETTLED_S = 300.0  # unless it has stayed as it is for this long
_MAX_GATHER_FACTOR = 30  # no change is gathered for longer than this many times `gather_s`
_BURST_NOTICES = 6  # in an hour; after them, the time between two notices doubles
_FIRST_SPACING_S, _MAX_SPACING_S = 30, 900.0


class AlarmChange(NamedTuple):
    """What has happened to one alarm since it was last reported."""

    key: str
    event: ChangeEvent
    is_active: bool
    times: int  # how often it was raised since then
    history: AlarmHistory


class ChangeCollector:
    """The record of what has been reported of each alarm, and of the changes that wait for a notice."""

    def __init__(self, gather_s: float, reported: Mapping[str, str], began_s: float, resumed_s: float) -> None:
        """`reported` has the alarms that were reported as active before a restart, with their messages.

        They count as ended only if they have not been raised again by `resumed_s`.
        """
        self._gather_s, self._began_s, self._resumed_s = gather_s, began_s, resumed_s
        self.reported_active = dict(reported)
        self._from_earlier_run = set(reported)
        self._reported_times: dict[str, int] = {}  # how often each alarm had been raised when it was last reported
        self._raise_reported_s: dict[str, float] = {}  # when it was last reported as having been raised
        self._flapping: set[str] = set()
        self._pending_since_s: dict[str, float] = {}
        self._sent_at_s: list[float] = []  # the notices of the last hour

    def set_baseline(self, active: Mapping[str, Alarm], histories: Mapping[str, AlarmHistory]) -> None:
        """Take the alarms' past as reported, as after a reload. Only an active, unreported alarm remains news."""
        unreported = active.keys() - self.reported_active.keys()
        self._reported_times = {key: history.raise_count - (key in unreported) for key, history in histories.items()}
        self._from_earlier_run -= active.keys()

    def take_due(
        self, now_s: float, active: Mapping[str, Alarm], histories: Mapping[str, AlarmHistory], at_once: bool = False
    ) -> list[AlarmChange]:
        """Return the changes that go out now as one notice, active alarms first. They then count as reported."""
        changes: list[AlarmChange] = []
        for key in histories.keys() | self.reported_active:
            if change := self._find_change(key, now_s, active, histories):
                changes.append(change)
        self._pending_since_s = {change.key: self._pending_since_s.get(change.key, now_s) for change in changes}
        self._sent_at_s = [sent_s for sent_s in self._sent_at_s if sent_s > now_s - 3600]
        if not changes or not (at_once or self._is_time_to_send(now_s)):
            return []
        self._sent_at_s.append(now_s)
        self._pending_since_s = {}
        for key, event, is_active, times, history in changes:
            self._reported_times[key] = history.raise_count
            self._from_earlier_run.discard(key)
            self.reported_active.pop(key, None)
            self._flapping.discard(key)
            if is_active:
                self.reported_active[key] = history.alarm.message
            if times:
                self._raise_reported_s[key] = now_s
            if event == "flapping":
                self._flapping.add(key)
        return sorted(changes, key=lambda change: (not change.is_active, change.key))

    def _is_time_to_send(self, now_s: float) -> bool:
        """Tell whether the gathering is over, and the rate limit allows a notice.

        A dead bus raises its devices' alarms one by one, so this waits until no new one has come for a while.
        """
        first_s, last_s = min(self._pending_since_s.values()), max(self._pending_since_s.values())
        is_quiet = now_s - last_s >= self._gather_s
        is_overdue = now_s - first_s >= _MAX_GATHER_FACTOR * self._gather_s
        if not (is_quiet or is_overdue):
            return False
        excess = len(self._sent_at_s) - _BURST_NOTICES
        if excess < 0:
            return True
        return now_s - self._sent_at_s[-1] >= min(_FIRST_SPACING_S * 2**excess, _MAX_SPACING_S)

    def _find_change(
        self, key: str, now_s: float, active: Mapping[str, Alarm], histories: Mapping[str, AlarmHistory]
    ) -> AlarmChange | None:
        """Return what there is to report of one alarm, if anything."""
        is_active = key in active
        history = histories.get(key)
        if key in self._from_earlier_run:
            if not is_active and now_s < self._resumed_s:
                return None
            if is_active and history:  # the same alarm goes on
                self._from_earlier_run.remove(key)
                self._reported_times[key] = history.raise_count
        history = history or AlarmHistory(rebuild_alarm(key, self.reported_active[key]), 0, self._began_s)
        times = history.raise_count - self._reported_times.get(key, 0)
        is_settled = now_s - history.changed_s >= _SETTLED_S
        was_flapping = key in self._flapping

        is_as_reported = not times and is_active == (key in self.reported_active)
        if is_as_reported and not (was_flapping and is_settled):
            return None
        is_recent = key in self._raise_reported_s and now_s - self._raise_reported_s[key] < _REPEAT_AFTER_S
        if is_recent and (times or was_flapping) and not is_settled:
            return None
        if times > 1 and not is_settled:
            return AlarmChange(key, "flapping", is_active, times, history)
        return AlarmChange(key, "began" if is_active else "ended", is_active, times, history)

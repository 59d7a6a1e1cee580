"""Which changes of the alarms are worth a notice, and when. It has no clock and does no I/O."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from ....common.alarms import Alarm, Story
from ....config.alarm_kinds import recalled_alarm

Event = Literal["began", "ended", "flapping"]

_AGAIN_AFTER_S = 3600.0  # an alarm that keeps coming back is told this seldom
_SETTLED_S = 300.0  # unless it has stayed as it is for this long
_LONGEST_GATHERING = 30  # times `gather_s`
_FREE_NOTICES, _LONGEST_SPACING_S = 6, 900.0  # in an hour; after them, the time between two doubles


class Change(NamedTuple):
    key: str
    event: Event
    is_active: bool
    times: int  # that it began since it was last told
    story: Story


class Gathering:
    def __init__(self, gather_s: float, told_active: Mapping[str, str], began_s: float, resumed_s: float) -> None:
        """`told_active` are from before a restart, with their messages. They end only if not back by `resumed_s`."""
        self._gather_s, self._began_s, self._resumed_s = gather_s, began_s, resumed_s
        self.told_active = dict(told_active)
        self._inherited = set(told_active)
        self._told_times: dict[str, int] = {}
        self._began_at_s: dict[str, float] = {}  # when that was last told
        self._restless: set[str] = set()
        self._waiting: dict[str, float] = {}  # since when
        self._sent_at_s: list[float] = []

    def begin_with(self, active: Mapping[str, Alarm], stories: Mapping[str, Story]) -> None:
        """After a reload, what is over and was not told as sounding is the past."""
        untold = active.keys() - self.told_active.keys()
        self._told_times = {key: one.times - (key in untold) for key, one in stories.items()}
        self._inherited -= active.keys()

    def due(
        self, now_s: float, active: Mapping[str, Alarm], stories: Mapping[str, Story], at_once: bool = False
    ) -> list[Change]:
        """The changes that go out now, as one notice. They then count as told."""
        changes = [
            one for key in stories.keys() | self.told_active if (one := self._change(key, now_s, active, stories))
        ]
        self._waiting = {one.key: self._waiting.get(one.key, now_s) for one in changes}
        self._sent_at_s = [at_s for at_s in self._sent_at_s if at_s > now_s - 3600]
        if not changes or not (at_once or self._is_time(now_s)):
            return []
        self._sent_at_s.append(now_s)
        self._waiting = {}
        for key, event, is_active, times, story in changes:
            self._told_times[key] = story.times
            self._inherited.discard(key)
            self.told_active.pop(key, None)
            self._restless.discard(key)
            if is_active:
                self.told_active[key] = story.alarm.message
            if times:
                self._began_at_s[key] = now_s
            if event == "flapping":
                self._restless.add(key)
        return sorted(changes, key=lambda one: (not one.is_active, one.key))

    def _is_time(self, now_s: float) -> bool:
        """A dead bus takes its units one by one, so it waits until no new alarm has joined for a while."""
        first_s, last_s = min(self._waiting.values()), max(self._waiting.values())
        is_whole = now_s - last_s >= self._gather_s or now_s - first_s >= _LONGEST_GATHERING * self._gather_s
        beyond = len(self._sent_at_s) - _FREE_NOTICES
        return is_whole and (beyond < 0 or now_s - self._sent_at_s[-1] >= min(30 * 2**beyond, _LONGEST_SPACING_S))

    def _change(
        self, key: str, now_s: float, active: Mapping[str, Alarm], stories: Mapping[str, Story]
    ) -> Change | None:
        is_active, story = key in active, stories.get(key)
        if key in self._inherited:
            if not is_active and now_s < self._resumed_s:
                return None
            if is_active and story:  # the same alarm goes on
                self._inherited.remove(key)
                self._told_times[key] = story.times
        story = story or Story(recalled_alarm(key, self.told_active[key]), 0, self._began_s)
        times, is_settled = story.times - self._told_times.get(key, 0), now_s - story.changed_s >= _SETTLED_S
        if not times and is_active == (key in self.told_active) and not (key in self._restless and is_settled):
            return None
        is_recent = key in self._began_at_s and now_s - self._began_at_s[key] < _AGAIN_AFTER_S
        if is_recent and (times or key in self._restless) and not is_settled:
            return None
        event = "flapping" if times > 1 and not is_settled else "began" if is_active else "ended"
        return Change(key, event, is_active, times, story)

"""The notices that wait for one recipient, and which of them is tried when. It has no clock and does no I/O."""

from dataclasses import dataclass, field

from .messages import Notice, joined, without_alarms_of
from .transports import Undelivered

_FIRST_WAIT_S, _LONGEST_WAIT_S = 1.0, 300.0
_MOST_WAITING = 4  # more become one digest, so that a receiver that comes back is not flooded


@dataclass
class Queue:
    notices: list[Notice]
    failure: Undelivered | None = None  # the last, while a notice that has failed still waits
    _refused: set[str] = field(default_factory=set)  # ids of the notices that the receiver has ever refused
    _passed: set[str] = field(default_factory=set)  # and of those that let others pass for now
    _retry_at_s: float = 0.0
    _wait_s: float = _FIRST_WAIT_S

    def add(self, notice: Notice) -> None:
        self.notices.append(notice)
        self._passed.clear()  # so that it overtakes only what is refused once more
        if len(self.notices) > _MOST_WAITING:
            first, *rest = self.notices  # the first may be under way
            refused = [one for one in rest if one["id"] in self._refused]
            others = [one for one in rest if one["id"] not in self._refused]
            self.notices = [first, *(joined(some) for some in (refused, others) if some)]
            if refused:
                self._refused.add(self.notices[1]["id"])

    def due(self, now_s: float) -> Notice | None:
        """The oldest, but one that the receiver has refused holds up no other."""
        is_time = now_s >= self._retry_at_s
        if not is_time and not (self.failure and self.failure.is_about_it):
            return None
        if untried := next((one for one in self.notices if one["id"] not in self._passed), None):
            return untried
        if is_time and self.notices:
            self._passed.clear()
            return self.notices[0]
        return None

    def delivered(self, notice: Notice) -> None:
        """What it has overtaken says no more of its alarms, or an old "began" would follow their end."""
        ids = [one["id"] for one in self.notices]
        if notice["id"] in ids:
            at = ids.index(notice["id"])
            overtaken = (without_alarms_of(notice, one) for one in self.notices[:at])
            self.notices = [one for one in overtaken if one["entries"]] + self.notices[at + 1 :]
        self._refused &= {one["id"] for one in self.notices}
        if not self._refused:
            self.failure, self._retry_at_s, self._wait_s = None, 0.0, _FIRST_WAIT_S

    def failed(self, notice: Notice, failure: Undelivered, now_s: float) -> None:
        if failure.is_about_it:
            self._refused.add(notice["id"])
            self._passed.add(notice["id"])
        self.failure = failure
        self._retry_at_s = now_s + max(self._wait_s, failure.retry_after_s)
        self._wait_s = min(2 * self._wait_s, _LONGEST_WAIT_S)

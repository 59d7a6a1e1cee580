"""The notices that wait for one recipient, and which of them is tried when. It has no clock and does no I/O."""

from dataclasses import dataclass, field

from ....common.backoff import backoff_s
from .messages import Notice, merge_notices, without_alarms_of
from .transports import DeliveryFailure

_FIRST_WAIT_S, _MAX_WAIT_S = 1.0, 300.0
_MAX_WAITING = 4  # more become one digest, so that a receiver that comes back is not flooded


@dataclass
class NoticeQueue:
    """One recipient's undelivered notices, oldest first.

    They go out in order, except that a notice whose content the receiver rejects lets later ones overtake it.
    """

    notices: list[Notice]
    failure: DeliveryFailure | None = None  # the last one, while a notice that has failed still waits
    _rejected_ids: set[str] = field(default_factory=set)  # of the notices that the receiver has ever rejected
    _skipped_ids: set[str] = field(default_factory=set)  # and of those among them that others may overtake for now
    _retry_at_s: float = 0.0
    _failures_in_a_row: int = 0

    def add(self, notice: Notice) -> None:
        """Append a notice. If too many wait, merge them, but keep the rejected ones apart from the others."""
        self.notices.append(notice)
        self._skipped_ids.clear()  # so that the new notice overtakes only what is rejected once more
        if len(self.notices) > _MAX_WAITING:
            first, *rest = self.notices  # the first may be under way
            rejected = [waiting for waiting in rest if waiting["id"] in self._rejected_ids]
            others = [waiting for waiting in rest if waiting["id"] not in self._rejected_ids]
            self.notices = [first, *(merge_notices(group) for group in (rejected, others) if group)]
            if rejected:
                self._rejected_ids.add(self.notices[1]["id"])

    def next_due(self, now_s: float) -> Notice | None:
        """Return the notice to try now, if any: the oldest, but one that the receiver has rejected holds up none."""
        is_retry_due = now_s >= self._retry_at_s
        was_rejected = self.failure and self.failure.is_payload_rejected
        if not is_retry_due and not was_rejected:
            return None
        if untried := next((notice for notice in self.notices if notice["id"] not in self._skipped_ids), None):
            return untried
        if is_retry_due and self.notices:
            self._skipped_ids.clear()
            return self.notices[0]
        return None

    def record_delivery(self, notice: Notice) -> None:
        """Remove a notice that has been delivered.

        Its alarms are also taken out of the notices that it has overtaken, or an old "began" would follow their end.
        """
        ids = [waiting["id"] for waiting in self.notices]
        if notice["id"] in ids:
            index = ids.index(notice["id"])
            overtaken = (without_alarms_of(notice, older) for older in self.notices[:index])
            self.notices = [older for older in overtaken if older["entries"]] + self.notices[index + 1 :]
        self._rejected_ids &= {waiting["id"] for waiting in self.notices}
        if not self._rejected_ids:
            self.failure = None
            self._retry_at_s = 0.0
            self._failures_in_a_row = 0

    def record_failure(self, notice: Notice, failure: DeliveryFailure, now_s: float) -> None:
        """Note that a notice was not delivered, and put off the next try."""
        if failure.is_payload_rejected:
            self._rejected_ids.add(notice["id"])
            self._skipped_ids.add(notice["id"])
        self.failure = failure
        self._failures_in_a_row += 1
        wait_s = backoff_s(self._failures_in_a_row, _FIRST_WAIT_S, _MAX_WAIT_S)
        self._retry_at_s = now_s + max(wait_s, failure.retry_after_s)

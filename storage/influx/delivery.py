"""Delivering a list of lines to InfluxDB, one request at a time, and finding out which of them it rejects.

InfluxDB does not say reliably which lines it objects to, so a rejected request is halved until they are isolated.
That would take too many requests for a backlog that is older than the bucket's retention period. So a long list is
first probed with single lines, from the oldest on.
"""

import time
from collections.abc import Callable, Generator
from typing import TypeVar

from ...common.backoff import backoff_s
from ...models.rounding import format_duration
from .client import InfluxClient, RequestTooLarge, WriteRejection
from .connection import InfluxUnavailable

_MIN_REJECTED_PROBES = 6  # rejected lines at doubling distances, before all between them count as too old
MAX_RETRIES = 10  # in a row, for a command
_FIRST_WAIT_S = 0.5
_MAX_WAIT_S = 30.0

_Result = TypeVar("_Result")
# A plan yields the lines of each request, and is sent the outcome. RequestTooLarge asks it to yield fewer.
_Plan = Generator[list[str], WriteRejection | RequestTooLarge | None, int]


class Delivery:
    """The progress of one list of lines on its way to InfluxDB.

    A failed request loses no progress: the next `step` repeats only that request.
    """

    def __init__(self, influx: InfluxClient, lines: list[str], may_be_old: bool = False) -> None:
        """Start a delivery. With `may_be_old`, first probe whether the oldest lines are beyond the retention."""
        self.rejected: list[tuple[str, str]] = []  # each line with the reason
        self.has_progressed = False
        self._influx = influx
        self._is_rejection_checked = False
        self._plan = self._send(lines, probes_first=may_be_old)
        self._next_request = next(self._plan, None)

    @property
    def is_done(self) -> bool:
        """Whether every line has been accepted or rejected."""
        return self._next_request is None

    def step(self, check_rejection: Callable[[WriteRejection], None] = lambda _: None) -> None:
        """Make one request. Raises InfluxUnavailable.

        `check_rejection` sees the first rejection, and raises InfluxUnavailable if the lines are not to blame.
        """
        assert self._next_request
        try:
            if len(self._next_request) > self._influx.request_lines:
                raise RequestTooLarge
            outcome = self._influx.post(self._next_request)
        except RequestTooLarge as too_large:
            outcome = too_large
        if isinstance(outcome, WriteRejection) and not self._is_rejection_checked:
            check_rejection(outcome)
            self._is_rejection_checked = True
        if not isinstance(outcome, RequestTooLarge):
            self.has_progressed = True
        try:
            self._next_request = self._plan.send(outcome)
        except StopIteration:
            self._next_request = None

    def _send(self, lines: list[str], probes_first: bool = False, may_probe: bool = True) -> _Plan:
        """Plan the requests for these lines, and add those that are rejected to `rejected`."""
        while lines:
            if probes_first:
                probes_first = may_probe = False
                lines = sorted(lines, key=_time_ms)
                too_old_count = yield from self._reject_too_old(lines)
                lines = lines[too_old_count:]
                continue
            part = lines[: self._influx.request_lines]
            outcome = yield part
            if isinstance(outcome, RequestTooLarge):
                continue
            if outcome:
                is_all_dropped = outcome.dropped_count == len(part)
                if not is_all_dropped and may_probe and len(lines) > 2**_MIN_REJECTED_PROBES:
                    probes_first = True
                    continue
                if is_all_dropped or len(part) <= 1:
                    self.rejected += [(line, outcome.reason) for line in part]
                else:
                    middle = len(part) // 2
                    yield from self._send(part[:middle], may_probe=False)
                    yield from self._send(part[middle:], may_probe=False)
            lines = lines[len(part) :]
        return 0

    def _reject_too_old(self, lines: list[str]) -> _Plan:
        """Set aside the oldest of these sorted lines as far as a retention period rejects them, and return how many.

        The probes go out at doubling distances until one is accepted. Bisection then finds the boundary.
        """
        last_rejected = -1
        first_accepted = len(lines)
        rejected_probes = 0
        reason = ""
        while first_accepted - last_rejected > 1:
            if first_accepted == len(lines):
                index = min(2**rejected_probes - 1, len(lines) - 1)
            else:
                index = (last_rejected + first_accepted) // 2
            outcome = yield [lines[index]]
            if isinstance(outcome, WriteRejection):
                last_rejected = index
                rejected_probes += 1
                reason = outcome.reason
            elif rejected_probes < _MIN_REJECTED_PROBES:
                return 0
            else:
                first_accepted = index
        self.rejected += [(line, reason) for line in lines[:first_accepted]]
        return first_accepted


def _time_ms(line: str) -> int:
    return int(line.rpartition(" ")[2])


def deliver_lines(
    influx: InfluxClient, lines: list[str], report: Callable[[str], None], max_retries: int = MAX_RETRIES
) -> list[tuple[str, str]]:
    """Deliver lines for a command, and return the rejected ones with their reasons. Raises InfluxUnavailable."""
    delivery = Delivery(influx, lines)
    while not delivery.is_done:
        retry(delivery.step, report, max_retries)
    return delivery.rejected


def retry(request: Callable[[], _Result], report: Callable[[str], None], max_retries: int) -> _Result:
    """Call `request`, and try again while the server or the link is only busy. Each wait is passed to `report`."""
    for attempt in range(1, max_retries + 1):
        try:
            return request()
        except InfluxUnavailable as error:
            if not error.is_transient:
                raise
            wait_s = error.retry_after_s or backoff_s(attempt, _FIRST_WAIT_S, _MAX_WAIT_S)
            report(f"{error}; going on in {format_duration(wait_s)}")
            time.sleep(wait_s)
    return request()

"""Getting a set of lines to InfluxDB one request at a time, and finding those that it will not have."""

import time
from collections.abc import Callable, Generator
from typing import TypeVar

from ...models.rounding import duration
from .client import Influx, Refusal, TooLarge
from .connection import Unavailable

_SURE_AFTER = 6  # refused lines at doubling distances, before all between them count as too old
MOST_FAILURES = 10  # in a row, for a command

_Result = TypeVar("_Result")
# It yields a request's lines, and is sent the answer. TooLarge also stands for "cut it again".
_Plan = Generator[list[str], Refusal | TooLarge | None, int]


class Delivery:
    """A failed request costs nothing but itself: the next `step` goes on from there."""

    def __init__(self, influx: Influx, lines: list[str], may_be_old: bool = False) -> None:
        """With `may_be_old`, it begins by asking whether the oldest are still wanted."""
        self.rejected: list[tuple[str, str]] = []  # each with the reason
        self.has_progressed = False
        self._influx, self._is_vetted = influx, False
        self._plan = self._send(lines, probes_first=may_be_old)
        self._request = next(self._plan, None)

    @property
    def is_done(self) -> bool:
        return self._request is None

    def step(self, vet: Callable[[Refusal], None] = lambda _: None) -> None:
        """Make one request. `vet` sees the first refusal, and raises Unavailable if no line is to blame."""
        assert self._request
        try:
            if len(self._request) > self._influx.lines_at_once:
                raise TooLarge
            answer = self._influx.post(self._request)
        except TooLarge as too_large:
            answer = too_large
        if isinstance(answer, Refusal) and not self._is_vetted:
            vet(answer)
            self._is_vetted = True
        self.has_progressed |= not isinstance(answer, TooLarge)
        try:
            self._request = self._plan.send(answer)
        except StopIteration:
            self._request = None

    def _send(self, lines: list[str], probes_first: bool = False, may_probe: bool = True) -> _Plan:
        while lines:
            if probes_first:
                lines, probes_first, may_probe = sorted(lines, key=_time_ms), False, False
                lines = lines[(yield from self._too_old(lines)) :]
                continue
            answer = yield (part := lines[: self._influx.lines_at_once])
            if isinstance(answer, TooLarge):
                continue
            if answer and answer.dropped != len(part):
                if may_probe and len(lines) > 2**_SURE_AFTER:
                    probes_first = True
                    continue
                if len(part) > 1:
                    yield from self._send(part[: len(part) // 2], may_probe=False)
                    yield from self._send(part[len(part) // 2 :], may_probe=False)
                    answer = None
            self.rejected += [(line, answer.reason) for line in part] if answer else []
            lines = lines[len(part) :]
        return 0

    def _too_old(self, lines: list[str]) -> _Plan:
        """Set aside the oldest lines as far as they are refused, as a retention period does. Returns how many."""
        refused, accepted, probes, reason = -1, len(lines), 0, ""
        while accepted - refused > 1:
            at = min(2**probes - 1, len(lines) - 1) if accepted == len(lines) else (refused + accepted) // 2
            if isinstance(answer := (yield [lines[at]]), Refusal):
                refused, probes, reason = at, probes + 1, answer.reason
            elif probes < _SURE_AFTER:
                return 0
            else:
                accepted = at
        self.rejected += [(line, reason) for line in lines[:accepted]]
        return accepted


def _time_ms(line: str) -> int:
    return int(line.rpartition(" ")[2])


def deliver(
    influx: Influx, lines: list[str], tell: Callable[[str], None], most_failures: int = MOST_FAILURES
) -> list[tuple[str, str]]:
    """For commands. Returns the rejected lines, or raises Unavailable."""
    delivery = Delivery(influx, lines)
    while not delivery.is_done:
        patiently(delivery.step, tell, most_failures)
    return delivery.rejected


def patiently(request: Callable[[], _Result], tell: Callable[[str], None], most_failures: int) -> _Result:
    """Wait and try again while the server or the link is only busy."""
    for failures in range(1, most_failures + 1):
        try:
            return request()
        except Unavailable as error:
            if not error.will_pass:
                raise
            wait_s = error.retry_after_s or min(0.25 * 2**failures, 30)
            tell(f"{error}; going on in {duration(wait_s)}")
            time.sleep(wait_s)
    return request()

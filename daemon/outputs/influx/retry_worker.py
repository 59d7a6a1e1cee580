"""Work for InfluxDB that has a thread of its own, and is tried until it is done."""

import random
import re
import sqlite3
import threading
from collections.abc import Callable

from ....common.alarms import Alarms
from ....common.errors import Failure
from ....common.log import log
from ....config.alarm_kinds import INFLUX, INFLUX_REJECTS
from ....storage.influx import Influx, Refusal, Unavailable, newest_lines
from ....storage.store import Store

_FIRST_WAIT_S, _LONGEST_WAIT_S = 0.5, 60.0


class Trouble:
    """The alarms that the errands share. `influx` sounds while any of them fails."""

    def __init__(self, alarms: Alarms) -> None:
        self.alarms = alarms
        self._failing: set[object] = set()

    def failed(self, errand: object, error: Exception) -> None:
        if not isinstance(error, Unavailable | sqlite3.Error) and errand not in self._failing:
            log.error("the forwarder failed", exc_info=error)
        self._failing.add(errand)
        failure = error if isinstance(error, Failure) else Failure(str(error))
        self.alarms.sound(INFLUX, failure.cause, failure.remedy, message=f"{error}. Samples wait in the local store")

    def mended(self, errand: object) -> None:
        self._failing.discard(errand)
        if not self._failing:
            self.alarms.clear(INFLUX)

    def delivered(self, errand: object, rejected: list[tuple[str, str]]) -> None:
        self.mended(errand)
        if rejected:
            message = f"{len(rejected)} lines are set aside, for `heatclamp resend --rejected`: {rejected[0][1]}"
            self.alarms.sound(INFLUX_REJECTS, message, message=message)
        else:
            self.alarms.clear(INFLUX_REJECTS)


class Errand:
    """It does its work whenever it is woken, at least every `every_s`, and once more at the stop."""

    def __init__(
        self, name: str, work: Callable[[], None], influx: Influx, trouble: Trouble, every_s: float | None = None
    ) -> None:
        self._work, self._influx, self._trouble, self._every_s = work, influx, trouble, every_s
        self._wait_s = _FIRST_WAIT_S
        self._news = threading.Event()
        self._stopping = threading.Event()
        self.is_abandoned = False
        # A hung server must not keep the process alive.
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)

    @property
    def is_stopping(self) -> bool:
        return self._stopping.is_set()

    def start(self) -> None:
        self._news.set()
        self._thread.start()

    def wake(self) -> None:
        self._news.set()

    def ask_to_stop(self) -> None:
        self._stopping.set()
        self._news.set()

    def join(self, grace_s: float) -> None:
        self._thread.join(max(grace_s, 0))
        self.is_abandoned = True

    def progressed(self) -> None:
        self._wait_s = _FIRST_WAIT_S

    def delivered(self, rejected: list[tuple[str, str]]) -> None:
        self._trouble.delivered(self, rejected)

    def _run(self) -> None:
        is_last = False
        while not is_last:
            self._news.wait(self._every_s)
            self._news.clear()
            is_last = self.is_stopping
            try:
                self._work()
            except Exception as error:  # whatever it is, the thread must live to try again
                if not self.is_abandoned:
                    self._trouble.failed(self, error)
                # Jitter keeps a fleet from returning all at once.
                self._stopping.wait(max(self._wait_s * random.uniform(0.5, 1), getattr(error, "retry_after_s", 0)))
                self._wait_s = min(2 * self._wait_s, _LONGEST_WAIT_S)
                self._news.set()
        self._influx.close()


def require_fresh_line(influx: Influx, store: Store, refusal: Refusal) -> None:
    """If even the newest samples are refused, the fault is the server's and no line should be set aside."""
    if (newest := list(newest_lines(store, 3))) and all(influx.write([line]) for line in newest):
        remedy = "look for a clash of field types" if re.search(r"\btype|conflict", refusal.reason) else ""
        raise Unavailable(f"{refusal.reason}, even for the newest sample", remedy)

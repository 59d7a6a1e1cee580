"""A thread that does work for InfluxDB and retries it with a back-off, and the alarms that such threads share."""

import random
import re
import sqlite3
import threading
from collections.abc import Callable

from ....common.alarms import Alarms
from ....common.backoff import backoff_s
from ....common.errors import Failure
from ....common.log import log
from ....config.alarm_kinds import INFLUX, INFLUX_REJECTS
from ....storage.influx import InfluxClient, InfluxUnavailable, WriteRejection, newest_sample_lines
from ....storage.store import Store

_FIRST_WAIT_S, _MAX_WAIT_S = 0.5, 60.0
_NEWEST_SAMPLES_TRIED = 3


class FailureTracker:
    """The record of which workers are failing. The alarm `influx` is active while any of them is."""

    def __init__(self, alarms: Alarms) -> None:
        self.alarms = alarms
        self._failing_workers: set[object] = set()
        self.has_rejected_periods = False  # as long as an hour or a day is set aside, the alarm for rejects stands

    def record_failure(self, worker: object, error: Exception) -> None:
        """Raise the alarm for a worker's failure. An unexpected error is also logged, once, with its traceback."""
        is_expected = isinstance(error, InfluxUnavailable | sqlite3.Error)
        if not is_expected and worker not in self._failing_workers:
            log.error("the forwarder failed", exc_info=error)
        self._failing_workers.add(worker)
        failure = error if isinstance(error, Failure) else Failure(str(error))
        self.alarms.raise_alarm(
            INFLUX, failure.cause, failure.remedy, message=f"{error}. Samples wait in the local store"
        )

    def record_success(self, worker: object) -> None:
        """Note that a worker has succeeded, and clear the alarm if no other is failing."""
        self._failing_workers.discard(worker)
        if not self._failing_workers:
            self.alarms.clear(INFLUX)

    def record_delivery(self, worker: object, rejected: list[tuple[str, str]]) -> None:
        """Note that a worker has finished a delivery, and raise or clear the alarm for rejected lines."""
        self.record_success(worker)
        if not self.has_rejected_periods:
            self._update_rejects_alarm(rejected, "lines")

    def record_rejected_periods(self, rejected: list[tuple[str, str]]) -> None:
        """Note which hours and days the store has set aside, each with its reason."""
        if rejected or self.has_rejected_periods:
            self.has_rejected_periods = bool(rejected)
            self._update_rejects_alarm(rejected, "hours and days")

    def _update_rejects_alarm(self, rejected: list[tuple[str, str]], what: str) -> None:
        if rejected:
            _, first_reason = rejected[0]
            message = f"{len(rejected)} {what} are set aside, for `heatclamp resend --rejected`: {first_reason}"
            self.alarms.raise_alarm(INFLUX_REJECTS, message, message=message)
        else:
            self.alarms.clear(INFLUX_REJECTS)


class RetryWorker:
    """A thread that calls `work`, and retries it after any error.

    It calls it whenever it is woken, at least every `interval_s` if that is given, and once more at the stop.
    """

    def __init__(
        self,
        name: str,
        work: Callable[[], None],
        influx: InfluxClient,
        failures: FailureTracker,
        interval_s: float | None = None,
    ) -> None:
        self._work = work
        self._influx = influx
        self._failures = failures
        self._interval_s = interval_s
        self._failures_in_a_row = 0
        self._woken = threading.Event()
        self._stopping = threading.Event()
        self.is_abandoned = False  # nobody waits for the thread any more, so it should start nothing new
        # A hung server must not keep the process alive.
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)

    @property
    def is_stopping(self) -> bool:
        """Whether a stop has been requested."""
        return self._stopping.is_set()

    def start(self) -> None:
        """Start the thread, which does its work at once."""
        self._woken.set()
        self._thread.start()

    def wake(self) -> None:
        """Signal that there is new work. This does not cut a back-off short."""
        self._woken.set()

    def request_stop(self) -> None:
        """Ask the thread to do its work one last time, and then to end."""
        self._stopping.set()
        self._woken.set()

    def join(self, grace_s: float) -> None:
        """Wait up to `grace_s` for the thread to end, and then abandon it."""
        self._thread.join(max(grace_s, 0))
        self.is_abandoned = True

    def reset_backoff(self) -> None:
        """Go back to the shortest wait, since a request has got through."""
        self._failures_in_a_row = 0

    def record_delivery(self, rejected: list[tuple[str, str]]) -> None:
        """Report a finished delivery, with its rejected lines and their reasons."""
        self._failures.record_delivery(self, rejected)

    def _run(self) -> None:
        is_last = False
        while not is_last:
            self._woken.wait(self._interval_s)
            self._woken.clear()
            is_last = self.is_stopping
            try:
                self._work()
            except Exception as error:  # whatever it is, the thread must live to try again
                if not self.is_abandoned:
                    self._failures.record_failure(self, error)
                self._failures_in_a_row += 1
                wait_s = backoff_s(self._failures_in_a_row, _FIRST_WAIT_S, _MAX_WAIT_S)
                # Jitter keeps a fleet from returning all at once.
                self._stopping.wait(max(wait_s * random.uniform(0.5, 1), getattr(error, "retry_after_s", 0)))
                self._woken.set()
        self._influx.close()


def require_newest_accepted(influx: InfluxClient, store: Store, rejection: WriteRejection) -> None:
    """Raise InfluxUnavailable if InfluxDB rejects even the newest samples.

    The fault is then the server's, and no line should be set aside.
    """
    newest = list(newest_sample_lines(store, _NEWEST_SAMPLES_TRIED))
    are_all_rejected = bool(newest) and all(influx.write([line]) for line in newest)
    if are_all_rejected:
        remedy = "look for a clash of field types" if re.search(r"\btype|conflict", rejection.reason) else ""
        raise InfluxUnavailable(f"{rejection.reason}, even for the newest sample", remedy)

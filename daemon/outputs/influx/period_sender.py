"""Sending closed hours and days through the guard, and watching the bucket.

This has a thread of its own, so that a query that hangs holds up no sample.
"""

import random
import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager

from ....config.alarm_kinds import INFLUX_CONFLICT
from ....storage.influx import (
    Delivery,
    GuardNotReady,
    InfluxClient,
    OverwriteGuard,
    QueryFailed,
    WriteRejection,
    extend_over_gaps,
    forget_rejections,
    hold_back_periods,
    period_lines,
    read_remote_periods,
    rejections_after_read_back,
    split_off_conflicts,
    with_site_names,
)
from ....storage.recovery import StoreConnections
from ....storage.store import Period, SendStatus, Store
from ...snapshot import TakeSnapshot
from .monitor import BucketMonitor
from .retry_worker import FailureTracker, RetryWorker, require_newest_accepted

_MAX_PERIODS_AT_ONCE = 2000
_SEND_INTERVAL_S = 2.0
_FIRST_CHECK_INTERVAL_S, _CHECK_INTERVAL_S, _MAX_CHECK_INTERVAL_S = 2.0, 60.0, 600.0
_MAX_TWIN_DELAY_S = 30.0


class _StoreUnavailable(Exception):
    """The store is being salvaged or replaced, or this thread has been abandoned."""


class PeriodSender:
    """The sender of closed periods. It holds back those that would overwrite another store's."""

    def __init__(
        self, connections: StoreConnections, influx: InfluxClient, failures: FailureTracker, snapshot: TakeSnapshot
    ) -> None:
        self._connections = connections
        self._influx = influx
        self._failures = failures
        self._snapshot = snapshot
        self.worker = RetryWorker("periods", self._work, influx, failures, _SEND_INTERVAL_S)
        self._guard = OverwriteGuard(influx)
        self._monitor = BucketMonitor(influx.connection, failures.alarms)
        self._check_due_s = 0.0
        self._check_interval_s = _FIRST_CHECK_INTERVAL_S
        self._in_flight: tuple[list[str], Delivery] | None = None  # it outlives a failed request
        self._just_sent: list[Period] = []
        self._send_at_s: float | None = None
        self._has_searched_rejected = False  # for what an earlier run has left

    @contextmanager
    def _open_store(self) -> Iterator[Store]:
        """Borrow the store. Never hold it during a query, since the samples' thread needs it too."""
        with self._connections.uplink() as store:
            if store is None or self.worker.is_abandoned:
                raise _StoreUnavailable
            yield store

    def _work(self) -> None:
        self.drain()
        if time.monotonic() >= self._check_due_s:
            self.monitor_bucket()

    def drain(self) -> None:
        """Send until nothing is left that can go now. Raises InfluxUnavailable."""
        try:
            while self._snapshot().are_times_final and self._send_some():
                pass
        except (GuardNotReady, _StoreUnavailable):
            pass
        self._failures.record_success(self.worker)

    def _send_some(self) -> bool:
        """Send or hold back the next unsent periods. Return False if there are none that can go now."""
        with self._open_store() as store:
            self._update_conflict_alarm(store)
            self._update_rejects_alarm(store)
            periods = with_site_names(store, store.periods.unsent(_MAX_PERIODS_AT_ONCE))
            extended = extend_over_gaps(store, periods)
        if not (periods and self._is_our_turn()):
            return False
        # This is read again after every failure, since the bucket may have changed meanwhile.
        remote_periods = self._guard.read_bucket(extended)
        with self._open_store() as store:
            sendable, conflicts = split_off_conflicts(store, periods, remote_periods)
            hold_back_periods(store, conflicts)
            self._update_conflict_alarm(store)
            periods_by_line = dict(zip(period_lines(store, sendable, remote_periods), sendable, strict=True))
        rejected = dict(self._deliver(list(periods_by_line)))
        rejected = rejections_after_read_back(self._influx, periods_by_line, rejected, remote_periods)
        with self._open_store() as store:
            with store.transaction():
                store.uplink.set_send_status(sendable, SendStatus.SENT)
                if self._failures.has_rejected_periods:
                    forget_rejections(store, sendable)
                store.uplink.add_rejected(list(rejected.items()))
            self._update_rejects_alarm(store, has_new=bool(rejected))
        if remote_periods is not None:
            sent = [period._replace(send_status=SendStatus.SENT) for period in sendable]
            self._just_sent = (self._just_sent + sent)[-_MAX_PERIODS_AT_ONCE:]
        self._send_at_s = None
        return True

    def _is_our_turn(self) -> bool:
        """Tell whether to send now. Beside a twin, that is only after a random delay.

        Twins close each hour in the same second, and would both find its place in the bucket empty.
        """
        if self._send_at_s is None:
            delay_s = random.uniform(0, _MAX_TWIN_DELAY_S) if self._monitor.has_twin else 0
            self._send_at_s = time.monotonic() + delay_s
        return time.monotonic() >= self._send_at_s or self.worker.is_stopping

    def _deliver(self, lines: list[str]) -> list[tuple[str, str]]:
        """Deliver lines, and return the rejected ones. The same lines go on from where a failure left them."""

        def check_rejection(rejection: WriteRejection) -> None:
            with self._open_store() as store:
                require_newest_accepted(self._influx, store, rejection)

        if self._in_flight is None or self._in_flight[0] != lines:
            self._in_flight = lines, Delivery(self._influx, lines)
        delivery = self._in_flight[1]
        while not delivery.is_done:
            delivery.step(check_rejection)
            self.worker.reset_backoff()
        self._in_flight = None
        return delivery.rejected

    def monitor_bucket(self) -> None:
        """Look for a twin and for lines dated in the future, and set the time of the next look.

        That comes soon at first, and later each minute. A bucket that cannot be read is asked ever more seldom.
        """
        longest_s = _CHECK_INTERVAL_S
        wait_s = self._check_interval_s
        try:
            self._monitor.check(self._snapshot().site, self._open_store)
            self._recheck_just_sent()
        except QueryFailed as error:
            longest_s = _MAX_CHECK_INTERVAL_S
            wait_s = max(wait_s, error.retry_after_s)
        except (_StoreUnavailable, sqlite3.Error):
            pass  # `drain` meets these too, and deals with them
        self._check_due_s = time.monotonic() + wait_s
        self._check_interval_s = min(2 * self._check_interval_s, longest_s)

    def _recheck_just_sent(self) -> None:
        """Hold back those of the periods just sent that a twin has overwritten in the same moment."""
        if self._just_sent and self._monitor.has_twin:
            remote_periods = read_remote_periods(self._influx, self._just_sent)
            with self._open_store() as store:
                _, conflicts = split_off_conflicts(store, self._just_sent, remote_periods)
                hold_back_periods(store, conflicts)
                self._update_conflict_alarm(store)
        keep_count = 2 * len(self._snapshot().site.points)  # an hour and a day for each point
        self._just_sent = self._just_sent[-keep_count:]

    def _update_rejects_alarm(self, store: Store, has_new: bool = False) -> None:
        """Raise the alarm while any hour or day is set aside. The store is searched only if there may be one."""
        if has_new or self._failures.has_rejected_periods or not self._has_searched_rejected:
            self._failures.record_rejected_periods(list(store.uplink.rejected_periods().values()))
            self._has_searched_rejected = True

    def _update_conflict_alarm(self, store: Store) -> None:
        held, alarms = store.uplink.held(), self._failures.alarms
        if held.period_count:
            cause = f"InfluxDB has other figures for {held.period_count} of our hours and days, so ours are held back"
            alarms.raise_alarm(INFLUX_CONFLICT, f"{cause}. {held.conflict_text}" if held.conflict_text else cause)
        else:
            alarms.clear(INFLUX_CONFLICT)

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
    Guard,
    Influx,
    NotYet,
    Refusal,
    Unreadable,
    hold_back,
    named,
    period_lines,
    read_holdings,
    sort_out,
    with_gaps,
)
from ....storage.recovery import Connections
from ....storage.store import Period, Sending, Store
from ...snapshot import TakeSnapshot
from .monitor import Watch
from .retry_worker import Errand, Trouble, require_fresh_line

_MAX_PERIODS_AT_ONCE = 2000
_SEND_EVERY_S = 2.0
_FIRST_WATCH_S, _USUAL_WATCH_S, _RAREST_WATCH_S = 2.0, 60.0, 600.0
_MAX_TWIN_DELAY_S = 30.0


class _StoreUnavailable(Exception):
    """The store is being salvaged or replaced, or this thread has been abandoned."""


class PeriodSender:
    """The sender of closed periods. It holds back those that would overwrite another store's."""

    def __init__(self, connections: Connections, influx: Influx, failures: Trouble, snapshot: TakeSnapshot) -> None:
        self._connections = connections
        self._influx = influx
        self._failures = failures
        self._snapshot = snapshot
        self.errand = Errand("periods", self._work, influx, failures, _SEND_EVERY_S)
        self._guard = Guard(influx)
        self._monitor = Watch(influx.connection, failures.alarms)
        self._watch_due_s = 0.0
        self._watch_every_s = _FIRST_WATCH_S
        self._in_flight: tuple[list[str], Delivery] | None = None  # it outlives a failed request
        self._just_sent: list[Period] = []
        self._send_at_s: float | None = None

    @contextmanager
    def _open_store(self) -> Iterator[Store]:
        """Borrow the store. Never hold it during a query, since the samples' thread needs it too."""
        with self._connections.uplink() as store:
            if store is None or self.errand.is_abandoned:
                raise _StoreUnavailable
            yield store

    def _work(self) -> None:
        self.drain()
        if time.monotonic() >= self._watch_due_s:
            self.watch()

    def drain(self) -> None:
        """Send until nothing is left that can go now. Raises InfluxUnavailable."""
        try:
            while self._snapshot().are_times_firm and self._send_some():
                pass
        except (NotYet, _StoreUnavailable):
            pass
        self._failures.mended(self.errand)

    def _send_some(self) -> bool:
        """Send or hold back the next unsent periods. Return False if there are none that can go now."""
        with self._open_store() as store:
            self._update_conflict_alarm(store)
            periods = named(store, store.periods.unsent(_MAX_PERIODS_AT_ONCE))
            extended = with_gaps(store, periods)
        if not (periods and self._is_our_turn()):
            return False
        # This is read again after every failure, since the bucket may have changed meanwhile.
        remote_periods = self._guard.look(extended)
        with self._open_store() as store:
            sendable, conflicts = sort_out(store, periods, remote_periods)
            hold_back(store, conflicts)
            self._update_conflict_alarm(store)
            lines = period_lines(store, sendable, remote_periods)
        rejected = self._deliver(lines)
        with self._open_store() as store, store.transaction():
            store.uplink.set_sending(sendable, Sending.SENT)
            store.uplink.keep_rejected(rejected)
        if remote_periods is not None:
            sent = [period._replace(sending=Sending.SENT) for period in sendable]
            self._just_sent = (self._just_sent + sent)[-_MAX_PERIODS_AT_ONCE:]
        if lines:
            self.errand.delivered(rejected)
        self._send_at_s = None
        return True

    def _is_our_turn(self) -> bool:
        """Tell whether to send now. Beside a twin, that is only after a random delay.

        Twins close each hour in the same second, and would both find its place in the bucket empty.
        """
        if self._send_at_s is None:
            delay_s = random.uniform(0, _MAX_TWIN_DELAY_S) if self._monitor.sees_twin else 0
            self._send_at_s = time.monotonic() + delay_s
        return time.monotonic() >= self._send_at_s or self.errand.is_stopping

    def _deliver(self, lines: list[str]) -> list[tuple[str, str]]:
        """Deliver lines, and return the rejected ones. The same lines go on from where a failure left them."""

        def check_rejection(rejection: Refusal) -> None:
            with self._open_store() as store:
                require_fresh_line(self._influx, store, rejection)

        if self._in_flight is None or self._in_flight[0] != lines:
            self._in_flight = lines, Delivery(self._influx, lines)
        delivery = self._in_flight[1]
        while not delivery.is_done:
            delivery.step(check_rejection)
            self.errand.progressed()
        self._in_flight = None
        return delivery.rejected

    def watch(self) -> None:
        """Look for a twin and for lines dated in the future, and set the time of the next look.

        That comes soon at first, and later each minute. A bucket that cannot be read is asked ever more seldom.
        """
        longest_s = _USUAL_WATCH_S
        wait_s = self._watch_every_s
        try:
            self._monitor.look(self._snapshot().site, self._open_store)
            self._recheck_just_sent()
        except Unreadable as error:
            longest_s = _RAREST_WATCH_S
            wait_s = max(wait_s, error.retry_after_s)
        except (_StoreUnavailable, sqlite3.Error):
            pass  # `drain` meets these too, and deals with them
        self._watch_due_s = time.monotonic() + wait_s
        self._watch_every_s = min(2 * self._watch_every_s, longest_s)

    def _recheck_just_sent(self) -> None:
        """Hold back those of the periods just sent that a twin has overwritten in the same moment."""
        if self._just_sent and self._monitor.sees_twin:
            remote_periods = read_holdings(self._influx, self._just_sent)
            with self._open_store() as store:
                _, conflicts = sort_out(store, self._just_sent, remote_periods)
                hold_back(store, conflicts)
                self._update_conflict_alarm(store)
        keep_count = 2 * len(self._snapshot().site.points)  # an hour and a day for each point
        self._just_sent = self._just_sent[-keep_count:]

    def _update_conflict_alarm(self, store: Store) -> None:
        held, alarms = store.uplink.held(), self._failures.alarms
        if held.periods:
            cause = f"InfluxDB has other figures for {held.periods} of our hours and days, so ours are held back"
            alarms.sound(INFLUX_CONFLICT, f"{cause}. {held.found}" if held.found else cause)
        else:
            alarms.clear(INFLUX_CONFLICT)

"""Sends closed hours and days past the guard, and watches the bucket. In its own thread, it holds up no sample."""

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

_MOST_AT_ONCE = 2000
_EVERY_S = 2.0
_FIRST_WATCH_S, _USUAL_WATCH_S, _RAREST_WATCH_S = 2.0, 60.0, 600.0
_TWIN_WAIT_S = 30.0  # at most


class _NoStore(Exception):
    """It is being salvaged or replaced."""


class PeriodSender:
    def __init__(self, connections: Connections, influx: Influx, trouble: Trouble, snapshot: TakeSnapshot) -> None:
        self._connections, self._influx, self._trouble, self._snapshot = connections, influx, trouble, snapshot
        self.errand = Errand("periods", self._work, influx, trouble, _EVERY_S)
        self._guard = Guard(influx)
        self._watch = Watch(influx.connection, trouble.alarms)
        self._watch_due_s, self._watch_every_s = 0.0, _FIRST_WATCH_S
        self._underway: tuple[list[str], Delivery] | None = None  # it outlives a failed request
        self._just_sent: list[Period] = []
        self._turn_s: float | None = None

    @contextmanager
    def _store(self) -> Iterator[Store]:
        """Never held during a query, since the samples' thread needs it too."""
        with self._connections.uplink() as store:
            if store is None or self.errand.is_abandoned:
                raise _NoStore
            yield store

    def _work(self) -> None:
        self.drain()
        if time.monotonic() >= self._watch_due_s:
            self.watch()

    def drain(self) -> None:
        """Send until nothing is left that can go now. Raises Unavailable."""
        try:
            while self._snapshot().are_times_firm and self._send_some():
                pass
        except (NotYet, _NoStore):
            pass
        self._trouble.mended(self.errand)

    def _send_some(self) -> bool:
        with self._store() as store:
            self._tell_of_held(store)
            periods = named(store, store.periods.unsent(_MOST_AT_ONCE))
            places = with_gaps(store, periods)
        if not (periods and self._is_our_turn()):
            return False
        holdings = self._guard.look(places)  # again after every failure, since the bucket may have changed meanwhile
        with self._store() as store:
            free, conflicts = sort_out(store, periods, holdings)
            hold_back(store, conflicts)
            self._tell_of_held(store)
            lines = period_lines(store, free, holdings)
        rejected = self._deliver(lines)
        with self._store() as store, store.transaction():
            store.uplink.set_sending(free, Sending.SENT)
            store.uplink.keep_rejected(rejected)
        if holdings is not None:
            self._just_sent = [*self._just_sent, *(one._replace(sending=Sending.SENT) for one in free)][-_MOST_AT_ONCE:]
        if lines:
            self.errand.delivered(rejected)
        self._turn_s = None
        return True

    def _is_our_turn(self) -> bool:
        """Twins close each hour in the same second, and would both find its place empty. So a twin waits by chance."""
        if self._turn_s is None:
            self._turn_s = time.monotonic() + (random.uniform(0, _TWIN_WAIT_S) if self._watch.sees_twin else 0)
        return time.monotonic() >= self._turn_s or self.errand.is_stopping

    def _deliver(self, lines: list[str]) -> list[tuple[str, str]]:
        def vet(refusal: Refusal) -> None:
            with self._store() as store:
                require_fresh_line(self._influx, store, refusal)

        if self._underway is None or self._underway[0] != lines:
            self._underway = lines, Delivery(self._influx, lines)
        delivery = self._underway[1]
        while not delivery.is_done:
            delivery.step(vet)
            self.errand.progressed()
        self._underway = None
        return delivery.rejected

    def watch(self) -> None:
        """Often at first, then each minute. A bucket that cannot be read is asked ever more seldom."""
        longest_s, wait_s = _USUAL_WATCH_S, self._watch_every_s
        try:
            self._watch.look(self._snapshot().site, self._store)
            self._confirm()
        except Unreadable as error:
            longest_s = _RAREST_WATCH_S
            wait_s = max(wait_s, error.retry_after_s)
        except (_NoStore, sqlite3.Error):
            pass  # the sending tells of these
        self._watch_due_s = time.monotonic() + wait_s
        self._watch_every_s = min(2 * self._watch_every_s, longest_s)

    def _confirm(self) -> None:
        """A twin that wrote in the same moment may have overwritten what we sent. Then that is held back too."""
        if self._just_sent and self._watch.sees_twin:
            holdings = read_holdings(self._influx, self._just_sent)
            with self._store() as store:
                hold_back(store, sort_out(store, self._just_sent, holdings)[1])
                self._tell_of_held(store)
        self._just_sent = self._just_sent[-2 * len(self._snapshot().site.points) :]

    def _tell_of_held(self, store: Store) -> None:
        summary, alarms = store.uplink.held(), self._trouble.alarms
        if summary.periods:
            count = f"InfluxDB has other figures for {summary.periods} of our hours and days, so ours are held back"
            alarms.sound(INFLUX_CONFLICT, f"{count}. {summary.found}" if summary.found else count)
        else:
            alarms.clear(INFLUX_CONFLICT)

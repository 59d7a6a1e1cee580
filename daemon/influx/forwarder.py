"""Copies committed samples and closed periods to InfluxDB, from a position that survives restarts."""

import logging
import random
import re
import sqlite3
import threading
import time

from ..alarms import Alarms, log
from ..clock import EARLIEST_MS
from ..recovery import Connections
from ..snapshot import TakeSnapshot
from ..store import Store, uplink_counts
from .client import MAX_LINES, Influx, Refusal
from .connection import Unavailable
from .delivery import Delivery
from .line_protocol import health_line
from .outbox import Outbox, Parcel, newest_lines

_FIRST_WAIT_S, _LONGEST_WAIT_S = 0.5, 60.0
_HEALTH_EVERY_S = 60.0
_OVERTAKE_AFTER_S = 5.0  # with a backlog that has lasted this long, live samples go first
_FEWEST_LINES = 200  # of a parcel, however small the requests are


class Forwarder:
    def __init__(self, connections: Connections, influx: Influx, alarms: Alarms, snapshot: TakeSnapshot) -> None:
        self._connections, self._influx, self._alarms, self._snapshot = connections, influx, alarms, snapshot
        self._outbox: Outbox | None = None
        self._underway: tuple[Parcel, Delivery] | None = None  # of the oldest lines; it outlives a failed request
        self._were_too_old = False  # the last parcel's lines, all of them
        self._behind_since_s: float | None = None
        self._has_live_news = False
        self._wait_s = _FIRST_WAIT_S
        self._health_due_s = 0.0
        self._news = threading.Event()
        self._stopping = threading.Event()
        self._is_abandoned = False
        # A hung server must not keep the process alive.
        self._thread = threading.Thread(target=self._run, name="forwarder", daemon=True)

    def start(self) -> None:
        self._news.set()
        self._thread.start()

    def wake(self) -> None:
        self._has_live_news = True
        self._news.set()

    def stop(self, grace_s: float) -> None:
        """Send what is left if that goes quickly. The rest waits in the store."""
        self._stopping.set()
        self._news.set()
        self._thread.join(grace_s)
        self._is_abandoned = True

    def _run(self) -> None:
        is_last = False
        while not is_last and self._news.wait():
            self._news.clear()
            is_last = self._stopping.is_set()
            try:
                self.drain()
            except Exception as error:  # whatever it is, the thread must live to try again
                if not isinstance(error, Unavailable | sqlite3.Error) and "influx" not in self._alarms.active():
                    log.exception("the forwarder failed")
                if not self._is_abandoned:
                    self._alarms.sound("influx", f"{error}. Samples wait in the local store")
                # Jitter keeps a fleet from returning all at once.
                self._stopping.wait(max(self._wait_s * random.uniform(0.5, 1), getattr(error, "retry_after_s", 0)))
                self._wait_s = min(2 * self._wait_s, _LONGEST_WAIT_S)
                self._news.set()
        self._influx.close()

    def drain(self) -> None:
        """Send until nothing is left. Raises Unavailable."""
        is_more = True
        while is_more and not self._is_abandoned and self._snapshot().are_times_firm:
            with self._connections.uplink() as store:
                is_more = bool(store) and self._send(store)
                self._send_health(store)

    def _send(self, store: Store) -> bool:
        """Any live samples that overtake, and one request of the oldest. Says whether there is more."""
        if self._outbox is None or self._outbox.store is not store:
            self._outbox, self._underway = Outbox(store), None
        outbox, now_s = self._outbox, time.monotonic()
        self._behind_since_s = self._behind_since_s or now_s
        if now_s - self._behind_since_s > _OVERTAKE_AFTER_S and self._has_live_news:
            outbox.overtake()
            self._send_live(outbox)

        if self._underway is None or self._underway[0].edit_stamp != store.edit_stamp:
            parcel = outbox.pack(
                self._snapshot().fresh, min(max(4 * self._influx.lines_at_once, _FEWEST_LINES), MAX_LINES)
            )
            self._underway = parcel, Delivery(self._influx, parcel.lines, self._were_too_old)
            is_stale = False
        else:
            is_stale = True  # samples may have come since it was packed
        parcel, delivery = self._underway
        if not delivery.is_done:
            had_progressed = delivery.has_progressed
            self._step(store, delivery)
            if not delivery.is_done:
                if delivery.has_progressed and not had_progressed:
                    outbox.under_way(parcel)
                return True
        self._underway, self._were_too_old = None, len(delivery.rejected) == len(parcel.lines) > 0
        self._book(outbox, parcel, delivery)
        is_more = parcel.is_more or is_stale or outbox.is_overtaken
        self._behind_since_s = self._behind_since_s if is_more else None
        return is_more

    def _send_live(self, outbox: Outbox) -> None:
        self._has_live_news = False
        try:
            parcel = outbox.pack(self._snapshot().fresh, MAX_LINES, is_live=True)
            delivery = Delivery(self._influx, parcel.lines)
            while not (delivery.is_done or self._is_abandoned):
                self._step(outbox.store, delivery)
        except Unavailable:
            self._has_live_news = True
            raise
        if delivery.is_done:
            self._book(outbox, parcel, delivery)

    def _step(self, store: Store, delivery: Delivery) -> None:
        delivery.step(lambda refusal: self._require_fresh_line(store, refusal))
        if delivery.has_progressed:
            self._wait_s = _FIRST_WAIT_S

    def _book(self, outbox: Outbox, parcel: Parcel, delivery: Delivery) -> None:
        if parcel.moves or parcel.periods:
            outbox.sent(parcel, delivery.rejected)
        if not parcel.lines:
            return
        self._alarms.clear("influx")
        if rejected := delivery.rejected:
            message = f"{len(rejected)} lines are set aside, for `heatclamp resend --rejected`: {rejected[0][1]}"
            self._alarms.sound("influx rejects", message, logging.WARNING)
        else:
            self._alarms.clear("influx rejects")

    def _require_fresh_line(self, store: Store, refusal: Refusal) -> None:
        """If even the newest samples are refused, the fault is the server's and no line should be set aside."""
        if (newest := list(newest_lines(store, 3))) and all(self._influx.write([line]) for line in newest):
            remedy = "; look for a clash of field types" if re.search(r"\btype|conflict", refusal.reason) else ""
            raise Unavailable(f"{refusal.reason}, even for the newest sample{remedy}")

    def _send_health(self, store: Store | None) -> None:
        if time.monotonic() >= self._health_due_s and (now_ms := int(time.time() * 1000)) > EARLIEST_MS:
            snapshot = self._snapshot()
            counts = {**snapshot.health, **(uplink_counts(store) if store else {})}
            self._influx.write(
                [health_line(snapshot.site.general.name, now_ms, counts)]
            )  # if refused, the next will do
            self._health_due_s = time.monotonic() + _HEALTH_EVERY_S

"""Copies committed samples and closed periods to InfluxDB, from a position that survives restarts."""

import logging
import random
import sqlite3
import threading
import time

from ..alarms import Alarms, log
from ..clock import EARLIEST_MS
from ..recovery import Connections
from ..snapshot import TakeSnapshot
from ..store import Store, uplink_counts
from .client import Influx, Refusal, Unavailable
from .line_protocol import health_line
from .outbox import Outbox, newest_lines

_FIRST_WAIT_S, _LONGEST_WAIT_S = 0.5, 60.0
_HEALTH_EVERY_S = 60.0


class Forwarder:
    def __init__(self, connections: Connections, influx: Influx, alarms: Alarms, snapshot: TakeSnapshot) -> None:
        self._connections, self._influx, self._alarms, self._snapshot = connections, influx, alarms, snapshot
        self._outbox: Outbox | None = None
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
        self._news.set()

    def stop(self, grace_s: float) -> None:
        """Send what is left if that goes quickly. The rest waits in the store."""
        self._stopping.set()
        self._news.set()
        self._thread.join(grace_s)
        self._is_abandoned = True

    def _run(self) -> None:
        wait_s = _FIRST_WAIT_S
        is_last = False
        while not is_last and self._news.wait():
            self._news.clear()
            is_last = self._stopping.is_set()
            try:
                self.drain()
                wait_s = _FIRST_WAIT_S
            except Exception as error:  # whatever it is, the thread must live to try again
                if not isinstance(error, Unavailable | sqlite3.Error) and "influx" not in self._alarms.active():
                    log.exception("the forwarder failed")
                if not self._is_abandoned:
                    self._alarms.sound("influx", f"{error}. Samples wait in the local store")
                # Jitter keeps a fleet from returning all at once.
                self._stopping.wait(max(wait_s * random.uniform(0.5, 1), getattr(error, "retry_after_s", 0)))
                wait_s = min(2 * wait_s, _LONGEST_WAIT_S)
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
        if self._outbox is None or self._outbox.store is not store:
            self._outbox = Outbox(store)
        parcel = self._outbox.pack(self._snapshot().fresh)
        if not parcel.lines:
            return False
        rejected = []
        if refusal := self._influx.write(parcel.lines):
            self._require_fresh_line(store, refusal)
            rejected = self._influx.sift(parcel.lines, refusal)
        self._outbox.sent(parcel, rejected)
        self._alarms.clear("influx")
        if rejected:
            message = f"{len(rejected)} lines are set aside, for `heatclamp resend --rejected`: {rejected[0][1]}"
            self._alarms.sound("influx rejects", message, logging.WARNING)
        else:
            self._alarms.clear("influx rejects")
        return parcel.is_more

    def _require_fresh_line(self, store: Store, refusal: Refusal) -> None:
        """If even the newest samples are refused, the fault is the server's and no line should be set aside."""
        if all(self._influx.write([line]) for line in newest_lines(store, 3)):
            raise Unavailable(f"{refusal.reason}, even for the newest sample; look for a clash of field types")

    def _send_health(self, store: Store | None) -> None:
        if time.monotonic() >= self._health_due_s and (now_ms := int(time.time() * 1000)) > EARLIEST_MS:
            snapshot = self._snapshot()
            counts = {**snapshot.health, **(uplink_counts(store) if store else {})}
            self._influx.write(
                [health_line(snapshot.site.general.name, now_ms, counts)]
            )  # if refused, the next will do
            self._health_due_s = time.monotonic() + _HEALTH_EVERY_S

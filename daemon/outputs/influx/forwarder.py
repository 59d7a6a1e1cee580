"""Copies committed samples to InfluxDB, from a position that survives restarts. Closed periods go out beside them."""

import time

from ....common.alarms import Alarms
from ....storage.influx import MAX_LINES, Delivery, Influx, Outbox, Parcel, Unavailable, health_line
from ....storage.recovery import Connections
from ....storage.store import Store
from ...clock import EARLIEST_MS
from ...snapshot import TakeSnapshot
from .period_sender import PeriodSender
from .retry_worker import Errand, Trouble, require_fresh_line

_HEALTH_EVERY_S = 60.0
_OVERTAKE_AFTER_S = 5.0  # with a backlog that has lasted this long, live samples go first
_FEWEST_LINES = 200  # of a parcel, however small the requests are


class Forwarder:
    def __init__(self, connections: Connections, influx: Influx, alarms: Alarms, snapshot: TakeSnapshot) -> None:
        self._connections, self._influx, self._snapshot = connections, influx, snapshot
        trouble = Trouble(alarms)
        self._errand = Errand("forwarder", self._drain_samples, influx, trouble)
        self.periods = PeriodSender(connections, Influx(influx.settings), trouble, snapshot)
        self._errands = self._errand, self.periods.errand
        self._outbox: Outbox | None = None
        self._underway: tuple[Parcel, Delivery] | None = None  # of the oldest lines; it outlives a failed request
        self._were_too_old = False  # the last parcel's lines, all of them
        self._behind_since_s: float | None = None
        self._has_live_news = False
        self._health_due_s = 0.0

    def start(self) -> None:
        for errand in self._errands:
            errand.start()

    def wake(self) -> None:
        self._has_live_news = True
        for errand in self._errands:
            errand.wake()

    def stop(self, grace_s: float) -> None:
        """Send what is left if that goes quickly. The rest waits in the store."""
        until_s = time.monotonic() + grace_s
        for errand in self._errands:
            errand.ask_to_stop()
        for errand in self._errands:
            errand.join(until_s - time.monotonic())

    def drain(self) -> None:
        """Without the threads: send until nothing is left. Raises Unavailable."""
        self._drain_samples()
        self.periods.drain()

    def _drain_samples(self) -> None:
        is_more = True
        while is_more and not self._errand.is_abandoned and self._snapshot().are_times_firm:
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
            while not (delivery.is_done or self._errand.is_abandoned):
                self._step(outbox.store, delivery)
        except Unavailable:
            self._has_live_news = True
            raise
        if delivery.is_done:
            self._book(outbox, parcel, delivery)

    def _step(self, store: Store, delivery: Delivery) -> None:
        delivery.step(lambda refusal: require_fresh_line(self._influx, store, refusal))
        if delivery.has_progressed:
            self._errand.progressed()

    def _book(self, outbox: Outbox, parcel: Parcel, delivery: Delivery) -> None:
        outbox.sent(parcel, delivery.rejected)
        if self._errand.is_stopping:
            outbox.store.save_sent()
        if parcel.lines:
            self._errand.delivered(delivery.rejected)

    def _send_health(self, store: Store | None) -> None:
        if time.monotonic() >= self._health_due_s and (now_ms := int(time.time() * 1000)) > EARLIEST_MS:
            snapshot = self._snapshot()
            counts = {**snapshot.health, **(store.uplink_counts() if store else {})}
            # If it is refused, the next will do.
            self._influx.write([health_line(snapshot.site.general.name, now_ms, counts)])
            self._health_due_s = time.monotonic() + _HEALTH_EVERY_S

"""The forwarder, which copies committed samples to InfluxDB from a position that survives restarts."""

import contextlib
import sqlite3
import time

from ....common.alarms import Alarms
from ....storage.influx import MAX_BATCH_LINES, Batch, Delivery, InfluxClient, InfluxUnavailable, Outbox, health_line
from ....storage.recovery import StoreConnections
from ....storage.store import Store
from ...clock import MIN_PLAUSIBLE_TIME_MS
from ...snapshot import TakeSnapshot
from .period_sender import PeriodSender
from .retry_worker import FailureTracker, RetryWorker, require_newest_accepted

_HEALTH_INTERVAL_S = 60.0
_OVERTAKE_AFTER_S = 5.0  # with a backlog that has lasted this long, live samples go first
_REQUESTS_PER_BATCH = 4
_MIN_BATCH_LINES = 200  # however small the requests are


class Forwarder:
    """The daemon's output to InfluxDB: one worker for samples and the box's health, and one for closed periods."""

    def __init__(
        self, connections: StoreConnections, influx: InfluxClient, alarms: Alarms, snapshot: TakeSnapshot
    ) -> None:
        self._connections = connections
        self._influx = influx
        self._snapshot = snapshot
        failures = FailureTracker(alarms)
        self._worker = RetryWorker("forwarder", self._drain_samples, influx, failures)
        # The periods have a client of their own, so that a query that hangs holds up no sample.
        period_client = InfluxClient(influx.settings)
        self.period_sender = PeriodSender(connections, period_client, failures, snapshot)
        self._workers = self._worker, self.period_sender.worker
        self._outbox: Outbox | None = None
        self._in_flight: tuple[Batch, Delivery] | None = None  # the oldest lines; it outlives a failed request
        self._was_batch_rejected = False  # every line of the last one, as when they are too old for the bucket
        self._behind_since_s: float | None = None
        self._has_new_samples = False
        self._health_due_s = 0.0

    def start(self) -> None:
        """Start both threads."""
        for worker in self._workers:
            worker.start()

    def wake(self) -> None:
        """Signal that the store has something new."""
        self._has_new_samples = True
        for worker in self._workers:
            worker.wake()

    def stop(self, grace_s: float) -> None:
        """Send what is left if that takes less than `grace_s`, and stop. The rest waits in the store."""
        until_s = time.monotonic() + grace_s
        for worker in self._workers:
            worker.request_stop()
        for worker in self._workers:
            worker.join(until_s - time.monotonic())

    def drain(self) -> None:
        """Send in the caller's thread until nothing is left. Raises InfluxUnavailable."""
        self._drain_samples()
        self.period_sender.drain()

    def _drain_samples(self) -> None:
        has_more = True
        while has_more and not self._worker.is_abandoned and self._snapshot().are_times_final:
            with self._connections.uplink() as store:
                has_more = bool(store) and self._send_some(store)
                self._send_health(store)

    def _send_some(self, store: Store) -> bool:
        """Send any live samples that overtake, and one request of the oldest. Return whether there is more."""
        if self._outbox is None or self._outbox.store is not store:
            self._outbox = Outbox(store)
            self._in_flight = None
            # A full disk must not stop the sending, which is then the way to save the samples.
            with contextlib.suppress(sqlite3.OperationalError), store.transaction():
                store.uplink.set_destination(self._influx.settings.destination)
        outbox = self._outbox
        now_s = time.monotonic()
        self._behind_since_s = self._behind_since_s or now_s
        if now_s - self._behind_since_s > _OVERTAKE_AFTER_S and self._has_new_samples:
            outbox.open_live_lanes()
            self._send_live(outbox)

        if self._in_flight is None or self._in_flight[0].edit_stamp != store.edit_stamp:
            max_lines = min(max(_REQUESTS_PER_BATCH * self._influx.request_lines, _MIN_BATCH_LINES), MAX_BATCH_LINES)
            batch = outbox.next_batch(self._snapshot().last_appended, max_lines)
            self._in_flight = batch, Delivery(self._influx, batch.lines, self._was_batch_rejected)
            is_stale = False
        else:
            is_stale = True  # samples may have come since the batch was made
        batch, delivery = self._in_flight
        if not delivery.is_done:
            had_progressed = delivery.has_progressed
            self._step(store, delivery)
            if not delivery.is_done:
                if delivery.has_progressed and not had_progressed:
                    outbox.mark_partly_sent(batch)
                return True
        self._in_flight = None
        self._was_batch_rejected = bool(batch.lines) and len(delivery.rejected) == len(batch.lines)
        self._finish_batch(outbox, batch, delivery)
        has_more = batch.has_more or is_stale or outbox.has_live_lane
        if not has_more:
            self._behind_since_s = None
        return has_more

    def _send_live(self, outbox: Outbox) -> None:
        """Send one batch of the newest samples, ahead of the backlog."""
        self._has_new_samples = False
        try:
            batch = outbox.next_batch(self._snapshot().last_appended, MAX_BATCH_LINES, is_live=True)
            delivery = Delivery(self._influx, batch.lines)
            while not (delivery.is_done or self._worker.is_abandoned):
                self._step(outbox.store, delivery)
        except InfluxUnavailable:
            self._has_new_samples = True
            raise
        if delivery.is_done:
            self._finish_batch(outbox, batch, delivery)

    def _step(self, store: Store, delivery: Delivery) -> None:
        delivery.step(lambda rejection: require_newest_accepted(self._influx, store, rejection))
        if delivery.has_progressed:
            self._worker.reset_backoff()

    def _finish_batch(self, outbox: Outbox, batch: Batch, delivery: Delivery) -> None:
        outbox.mark_sent(batch, delivery.rejected)
        if self._worker.is_stopping:
            outbox.store.save_sent_progress()
        if batch.lines:
            self._worker.record_delivery(delivery.rejected)

    def _send_health(self, store: Store | None) -> None:
        """Write the box's health counts, if that is due and the clock is set."""
        now_ms = int(time.time() * 1000)
        if time.monotonic() >= self._health_due_s and now_ms > MIN_PLAUSIBLE_TIME_MS:
            snapshot = self._snapshot()
            counts = {**snapshot.health, **(store.uplink_counts() if store else {})}
            # If this line is rejected, the next will do.
            self._influx.write([health_line(snapshot.site.general.name, now_ms, counts)])
            self._health_due_s = time.monotonic() + _HEALTH_INTERVAL_S

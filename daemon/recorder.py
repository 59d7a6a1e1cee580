"""From the pollers' buffers into the store: one transaction per commit, off the polling path."""

import logging
from dataclasses import dataclass, field

import numpy as np

from ..models import FLAGS, flag_names
from .alarms import Alarms
from .clock import Clock
from .clock_steps import Timeline
from .recovery import Connections, Tail
from .site import Setup
from .store import Appended, Entry, Store, add_references, append

# The device's own alarm already tells of these.
_DEVICE_FLAGS = ("link_down", "no_reply", "bad_reply")
_WARNING_HOLD_S = 6 * 3600
_MOST_FRESH = 250  # samples of a point whose results are kept for the forwarder

Rows = list[tuple[float, bytes]]  # monotonic time and record


@dataclass(eq=False)
class SampleBuffer:
    """A point's samples that wait for the next commit. The poller appends; the recorder takes from the front."""

    setup: Setup
    capacity: int
    rows: Rows = field(default_factory=list)
    registers: Rows = field(default_factory=list)  # of its reference meter
    dropped: int = 0
    is_open: bool = True

    def add(self, monotonic_s: float, record: bytes) -> None:
        if len(self.rows) < self.capacity:
            self.rows.append((monotonic_s, record))
        else:
            self.dropped += 1


@dataclass(frozen=True)
class _Written:
    """Where a point stands, once this run has written it."""

    tail: Tail
    offset_ms: int  # the timeline's, at that time
    flags: int  # of its last commit


class Recorder:
    def __init__(self, connections: Connections, clock: Clock, alarms: Alarms) -> None:
        self.buffers: list[SampleBuffer] = []
        self.timeline: Timeline | None = None
        self.fresh: dict[str, Appended] = {}  # replaced and never changed, so that other threads may read it
        self._connections, self._clock, self._alarms = connections, clock, alarms
        self._written: dict[str, _Written] = {}
        self._generation = connections.generation

    def buffer(self, setup: Setup, capacity: int) -> SampleBuffer:
        self.buffers.append(buffer := SampleBuffer(setup, capacity))
        return buffer

    def store(self) -> Store:
        """The store, open and in step with the clock."""
        store = self._connections.store(written.tail for written in self._written.values())
        if self._generation != self._connections.generation:
            self._generation, self.fresh = self._connections.generation, {}
            self._reread(store, set())
        self.timeline = self.timeline or Timeline(store, self._clock, self._alarms)
        # Samples on their way to InfluxDB must not move. If that takes long, the next commit will do.
        if (shift_ms := self.timeline.shift_due_ms()) is not None and self._connections.uplink_lock.acquire(
            timeout=0.1
        ):
            try:
                self.fresh = {}
                self._reread(store, self.timeline.shift(store, shift_ms, set(self._written)))
            finally:
                self._connections.uplink_lock.release()
        self.timeline.report()
        return store

    def _reread(self, store: Store, retimed: set[str]) -> None:
        for name, old in self._written.items():
            if block := store.latest(name):
                offset_ms = self.timeline.offset_ms if self.timeline and name in retimed else old.offset_ms
                self._written[name] = _Written((block, old.tail[1]), offset_ms, old.flags)

    def commit(self) -> None:
        """Store all that waits. If that fails, nothing is stored and all of it goes on waiting."""
        store = self.store()
        taken = [(buffer, buffer.rows[:], buffer.registers[:]) for buffer in self.buffers[:] if buffer.rows]
        written, fresh = dict(self._written), {}
        with store.transaction():
            for buffer, rows, registers in taken:
                name = buffer.setup.name
                written[name], appended = self._append(store, buffer.setup, rows, registers, written.get(name))
                if len(rows) <= _MOST_FRESH:
                    fresh[name] = appended
            store.set_note("alarms", {key: text for key, text in self._alarms.active().items() if key != "store"})
        self._written = written
        self.fresh = self.fresh | fresh
        for buffer, rows, registers in taken:
            del buffer.rows[: len(rows)], buffer.registers[: len(registers)]
        for buffer in [buffer for buffer in self.buffers if not (buffer.is_open or buffer.rows)]:
            self.buffers.remove(buffer)

    def _append(
        self, store: Store, setup: Setup, rows: Rows, registers: Rows, before: _Written | None
    ) -> tuple[_Written, Appended]:
        assert self.timeline
        offset_ms, setup_id = self.timeline.offset_ms, store.setup_id(setup)
        entry = Entry(
            setup,
            setup_id,
            times_ms=[int(monotonic_s * 1000) + offset_ms for monotonic_s, _ in rows],
            records=[record for _, record in rows],
            restart=before is None,
            stepped_ms=offset_ms - before.offset_ms if before else 0,
            provisional=self.timeline.provisional,
        )
        appended = list(append(store, before.tail[0] if before else store.latest(setup.name), entry))
        if registers:
            add_references(
                store, setup.name, setup_id, [(int(at_s * 1000) + offset_ms, raw) for at_s, raw in registers]
            )
        flags = 0
        for part in appended:
            flags |= int(np.bitwise_or.reduce(part.results.flags))
        self._report(setup.name, flags, before.flags if before else 0)
        return _Written((appended[-1].block, setup), offset_ms, flags), appended[-1]

    def _report(self, point: str, flags: int, earlier_flags: int) -> None:
        for name in flag_names(earlier_flags & ~flags):
            self._alarms.clear(f"point {point}: {name}")
        for name in flag_names(flags):
            flag = FLAGS[name]
            message = f"{flag.meaning}. {flag.remedy}"
            if not flag.voids:
                self._alarms.sound(f"point {point}: {name}", message, logging.WARNING, _WARNING_HOLD_S)
            elif name not in _DEVICE_FLAGS:
                self._alarms.sound(f"point {point}: {name}", message)

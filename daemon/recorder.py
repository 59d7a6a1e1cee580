"""From the pollers' buffers into the store: one transaction per commit, off the polling path."""

import logging
from dataclasses import dataclass, field

import numpy as np

from ..models import FLAGS, flag_names
from .alarms import Alarms
from .clock import Clock
from .clock_steps import Timeline
from .recovery import Keeper, Tail
from .site import Setup
from .store import Appended, Entry, Store, add_references, append

# The device's own alarm already tells of these.
_DEVICE_FLAGS = ("link_down", "no_reply", "bad_reply")
_WARNING_HOLD_S = 6 * 3600
_MOST_FRESH = 250  # samples of a point whose results are kept for the forwarder

Rows = list[tuple[float, bytes]]  # monotonic time and record


@dataclass(eq=False)
class Tape:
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
    def __init__(self, keeper: Keeper, clock: Clock, alarms: Alarms) -> None:
        self.tapes: list[Tape] = []
        self.timeline: Timeline | None = None
        self._keeper, self._clock, self._alarms = keeper, clock, alarms
        self._written: dict[str, _Written] = {}
        self._generation = keeper.generation

    def tape(self, setup: Setup, capacity: int) -> Tape:
        self.tapes.append(tape := Tape(setup, capacity))
        return tape

    def store(self) -> Store:
        """The store, open and in step with the clock."""
        store = self._keeper.store(written.tail for written in self._written.values())
        if self._generation != self._keeper.generation:
            self._generation = self._keeper.generation
            self._reread(store, set())
        self.timeline = self.timeline or Timeline(store, self._clock, self._alarms)
        # Samples on their way to InfluxDB must not move. If that takes long, the next commit will do.
        if (shift_ms := self.timeline.shift_due_ms()) is not None and self._keeper.uplink_lock.acquire(timeout=0.1):
            try:
                self._keeper.fresh.clear()
                self._reread(store, self.timeline.shift(store, shift_ms, set(self._written)))
            finally:
                self._keeper.uplink_lock.release()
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
        taken = [(tape, tape.rows[:], tape.registers[:]) for tape in self.tapes[:] if tape.rows]
        written, fresh = dict(self._written), {}
        with store.transaction():
            for tape, rows, registers in taken:
                name = tape.setup.name
                written[name], appended = self._append(store, tape.setup, rows, registers, written.get(name))
                if len(rows) <= _MOST_FRESH:
                    fresh[name] = appended
            store.set_note("alarms", {key: text for key, text in self._alarms.active().items() if key != "store"})
        self._written = written
        self._keeper.fresh.update(fresh)
        for tape, rows, registers in taken:
            del tape.rows[: len(rows)], tape.registers[: len(registers)]
        for tape in [tape for tape in self.tapes if not (tape.is_open or tape.rows)]:
            self.tapes.remove(tape)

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

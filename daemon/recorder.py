"""From the pollers' buffers into the store: one transaction per commit, off the polling path."""

import logging
from dataclasses import dataclass, field

import numpy as np

from ..models import FLAGS, flag_names
from .alarms import Alarms
from .clock import Clock
from .ledger import Entry, append
from .references import add_references
from .setup import Setup
from .store import Block, Store

# The device's own alarm already tells of these.
_DEVICE_FLAGS = ("link_down", "no_reply", "bad_reply")
_WARNING_HOLD_S = 6 * 3600


@dataclass(eq=False)
class Tape:
    """A point's samples that wait for the next commit. The poller appends; the recorder takes from the front."""

    setup: Setup
    capacity: int
    rows: list[tuple[float, bytes]] = field(default_factory=list)  # monotonic time and record
    registers: list[tuple[float, bytes]] = field(default_factory=list)  # the same, of its reference meter
    setup_id: int = 0
    dropped: int = 0
    is_open: bool = True

    def add(self, monotonic_s: float, record: bytes) -> None:
        if len(self.rows) < self.capacity:
            self.rows.append((monotonic_s, record))
        else:
            self.dropped += 1


class Recorder:
    def __init__(self, store: Store, clock: Clock, alarms: Alarms) -> None:
        self.store = store
        self.tapes: list[Tape] = []
        self._clock = clock
        self._alarms = alarms
        self._tails: dict[str, Block] = {}  # of the points that have been written in this run
        self._offset_ms: dict[str, int] = {}  # the clock's offset when they last were
        self._flags: dict[str, int] = {}

    def tape(self, setup: Setup, capacity: int) -> Tape:
        self.tapes.append(tape := Tape(setup, capacity))
        return tape

    def commit(self) -> None:
        """Store all that waits. If that fails, nothing is stored and all of it goes on waiting."""
        taken = [(tape, tape.rows[:], tape.registers[:]) for tape in self.tapes[:] if tape.rows]
        offset_ms = self._clock.offset_ms
        tails, offsets_ms = dict(self._tails), dict(self._offset_ms)
        setup_ids: dict[Tape, int] = {}
        flags: dict[str, int] = {}
        with self.store.transaction():
            for tape, rows, registers in taken:
                name = tape.setup.name
                setup_ids[tape] = tape.setup_id or self.store.setup_id(tape.setup)
                entry = Entry(
                    tape.setup,
                    setup_ids[tape],
                    times_ms=_rising([int(monotonic_s * 1000) + offset_ms for monotonic_s, _ in rows]),
                    records=[record for _, record in rows],
                    restart=name not in tails,
                    stepped_ms=offset_ms - offsets_ms.get(name, offset_ms),
                )
                for tail, results in append(self.store, tails.get(name) or self.store.latest(name), entry):
                    tails[name], offsets_ms[name] = tail, offset_ms
                    flags[name] = flags.get(name, 0) | int(np.bitwise_or.reduce(results.flags))
                if registers:
                    stamped = [(int(monotonic_s * 1000) + offset_ms, record) for monotonic_s, record in registers]
                    add_references(self.store, name, setup_ids[tape], stamped)
            for name, bits in flags.items():
                self._report(name, bits)
            self.store.set_note("alarms", self._alarms.active())

        self._tails, self._offset_ms = tails, offsets_ms
        for tape, rows, registers in taken:
            tape.setup_id = setup_ids[tape]
            del tape.rows[: len(rows)], tape.registers[: len(registers)]
        for tape in [tape for tape in self.tapes if not (tape.is_open or tape.rows)]:
            self.tapes.remove(tape)

    def _report(self, point: str, bits: int) -> None:
        for name in flag_names(self._flags.get(point, 0) & ~bits):
            self._alarms.clear(f"point {point}: {name}")
        for name in flag_names(bits):
            flag = FLAGS[name]
            message = f"{flag.meaning}. {flag.remedy}"
            if not flag.voids:
                self._alarms.sound(f"point {point}: {name}", message, logging.WARNING, _WARNING_HOLD_S)
            elif name not in _DEVICE_FLAGS:
                self._alarms.sound(f"point {point}: {name}", message)
        self._flags[point] = bits


def _rising(times_ms: list[int]) -> list[int]:
    """A time is a sample's key, here and in InfluxDB, so two must not share a millisecond."""
    for index in range(1, len(times_ms)):
        times_ms[index] = max(times_ms[index], times_ms[index - 1] + 1)
    return times_ms

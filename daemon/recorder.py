"""From the pollers' buffers into the store: one transaction per commit, off the polling path."""

from dataclasses import dataclass, field, replace

from ..common.alarms import Alarms
from ..common.log import log
from ..config import Setup, Site, setup_to_json
from ..config.alarm_kinds import POINT, STORE, recalled_alarm
from ..models.rounding import with_u95
from ..storage.recovery import Connections
from ..storage.store import Appended, Block, Entry, Event, Store, Tail, append, take_over
from .clock import Clock
from .clock_watch import ClockWatch
from .device_changes import Changes
from .point_alarms import FlagAlarms, LimitAlarms
from .snapshot import Booked
from .timeline import Timeline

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

    block: Block
    setup: Setup
    monotonic_ms: int | None  # of its last sample; None once the site no longer has the point


class Recorder:
    def __init__(self, site: Site, connections: Connections, clock: Clock, alarms: Alarms) -> None:
        self.site = site
        self.buffers: list[SampleBuffer] = []
        self.timeline: Timeline | None = None
        self.started_ms: int | None = None
        self.fresh: dict[str, Appended] = {}  # replaced and never changed, so that other threads may read it
        self.latest: dict[str, Booked] = {}  # likewise
        self._flags, self._limits = FlagAlarms(alarms), LimitAlarms(alarms)
        self._changes = Changes(alarms)
        self._clock_watch = ClockWatch(clock)
        self._site_name: str | None = None  # as of the last commit
        self._connections, self._clock, self._alarms = connections, clock, alarms
        self._written: dict[str, _Written] = {}
        self._seen = 0, ""  # the generation and the edit stamp of the store that `_written` and `fresh` are from

    def buffer(self, setup: Setup, capacity: int) -> SampleBuffer:
        self.buffers.append(buffer := SampleBuffer(setup, capacity))
        return buffer

    @property
    def edit_stamp(self) -> str:
        return self._seen[1]

    def now_ms(self) -> int:
        """On the samples' time axis."""
        return (self.timeline or self._clock).now_ms()

    def store(self) -> Store:
        def known() -> list[Tail]:
            return [Tail(one.block, setup_to_json(one.setup)) for one in self._written.values()]

        return self._connections.store(self.site, self.now_ms(), known)

    def commit(self, is_stopping: bool = False) -> None:
        """Store all that waits. If that fails, nothing is stored and all of it goes on waiting."""
        store, halted = self.store(), self._connections.uplink_halted
        if self.timeline is None:
            self._resume_alarms(store)
        timeline = self.timeline = self.timeline or Timeline(store, self.site, self._clock, self._alarms)
        timeline.observe(store, self.site, halted)
        self._clock_watch.see(store, self.site.general.trust_clock)
        if self._site_name != self.site.general.name:
            self._tell_of_new_name(store)
        taken = [(buffer, buffer.rows[:], buffer.registers[:]) for buffer in self.buffers[:] if buffer.rows]
        with store.transaction():
            self._catch_up(store)
            if not self.latest:
                self._note_start(store)
            written, fresh, parts = dict(self._written), {}, {}
            firsts_ms = {buffer.setup: int(rows[0][0] * 1000) + timeline.offset_ms for buffer, rows, _ in taken}
            setups = self._changes.judged(store, self.site, firsts_ms)
            for buffer, rows, registers in taken:
                name = buffer.setup.name
                written[name], appended = self._append(store, setups[buffer.setup], rows, registers, written.get(name))
                parts.setdefault(name, []).extend(appended)
                if len(rows) <= _MOST_FRESH:
                    fresh[name] = appended[-1]
            self._carry_renamed(store, written)
            timeline.report(any(one.block.slowness > 1 and name in self.site.points for name, one in written.items()))
            store.notes.set("alarms", {key: text for key, text in self._alarms.active().items() if key != STORE.key()})
            is_edited = self._seen[1] != store.edit_stamp
        self._written, self.fresh = written, {} if is_edited else self.fresh | fresh
        timeline.wrote(written)
        self._forget(taken)
        self._changes.committed(self.site, {buffer.setup for buffer in self.buffers[:]})
        if is_stopping:
            timeline.observe(store, self.site, halted, is_stopping=True)
        self._catch_up(store)
        self._limits.see(self.site, parts)
        self.latest = {name: own for name in self.site.points if (own := self._booked(store, name))}

    def _note_start(self, store: Store) -> None:
        """Only of a new store. It must never change, so it is not derived from the samples, which may move."""
        if not store.points():
            store.notes.set("started", self.now_ms())
        self.started_ms = store.notes.get("started")
        store.notes.set("folder", str(self.site.state_dir.resolve()))

    def _tell_of_new_name(self, store: Store) -> None:
        last = max(store.tails(), key=lambda tail: tail.id, default=None)
        self._site_name = name = self.site.general.name
        if last and (old := store.setups[last.setup].site) != name:
            log.warning(
                "the site was %s and is now %s. Hours, days and documents keep them apart, but the running totals "
                "go on. When the kit moves, run `heatclamp finish` first, and the next site begins at 0",
                old,
                name,
            )

    def _resume_alarms(self, store: Store) -> None:
        """A restart mends nothing."""
        for key, message in store.notes.get("alarms", {}).items():
            if self.site.can_end(alarm := recalled_alarm(key, message)):
                self._alarms.resume(alarm)
        self._limits.see(self.site, {})

    def _forget(self, stored: list[tuple[SampleBuffer, Rows, Rows]]) -> None:
        """What is now in the store, and the buffers and points that the site no longer has."""
        for buffer, rows, registers in stored:
            del buffer.rows[: len(rows)], buffer.registers[: len(registers)]
        for buffer in [buffer for buffer in self.buffers if not (buffer.is_open or buffer.rows)]:
            self.buffers.remove(buffer)
        for name in self._written.keys() - self.site.points.keys() - {buffer.setup.name for buffer in self.buffers}:
            self._written[name] = replace(self._written[name], monotonic_ms=None)  # its last hour may close now

    def _booked(self, store: Store, point: str) -> Booked | None:
        """Before its first sample of this run, a point stands where the store has it."""
        if own := self._written.get(point):
            return Booked(own.block, own.monotonic_ms)
        return self.latest.get(point) or ((block := store.latest(point)) and Booked(block, None))

    def _catch_up(self, store: Store) -> None:
        """A salvage, a clock step or a correction may have changed the blocks that are in memory."""
        if self._seen != (seen := (self._connections.generation, store.edit_stamp)):
            blocks = {name: store.latest(name) for name in self._written}
            self._written = {name: replace(self._written[name], block=block) for name, block in blocks.items() if block}
            self._seen, self.fresh = seen, {}

    def _append(
        self, store: Store, setup: Setup, rows: Rows, registers: Rows, before: _Written | None
    ) -> tuple[_Written, list[Appended]]:
        assert self.timeline
        offset_ms, setup_id = self.timeline.offset_ms, store.setups.id_of(setup)
        monotonic_ms, last_ms = [int(monotonic_s * 1000) for monotonic_s, _ in rows], before and before.monotonic_ms
        entry = Entry(
            setup,
            setup_id,
            times_ms=[at_ms + offset_ms for at_ms in monotonic_ms],
            records=[record for _, record in rows],
            restart=last_ms is None,
            step_ms=None if last_ms is None else monotonic_ms[0] - last_ms,
            provisional=self.timeline.provisional,
            doubtful=self.timeline.doubtful,
        )
        appended = list(append(store, before.block if before else store.latest(setup.name), entry))
        if registers:
            store.references.add(setup.name, setup_id, [(int(at_s * 1000) + offset_ms, raw) for at_s, raw in registers])
        self._flags.see(setup.name, [part.results for part in appended], is_first=last_ms is None)
        return _Written(appended[-1].block, setup, monotonic_ms[-1]), appended

    def _carry_renamed(self, store: Store, written: dict[str, _Written]) -> None:
        """Once for each point, as soon as it has a sample and its old name has had its last."""
        for name, one in written.items():
            old = one.setup.settings.renamed_from
            if old is None or (name in self._written and self._written[name].setup is one.setup):
                continue
            # Damage may have taken either the journal's entry or the totals that were taken over.
            opening, tail = store.opening(name), store.latest(old)
            is_on_record = any(event.kind == "renamed" for event in store.journal.events(name))
            if (opening and opening.totals.volume_m3) or (is_on_record and not (tail and tail.totals.volume_m3)):
                continue
            if tail is None:
                self._alarms.sound(POINT, f"renamed_from: the store has no point {old}", "check the name", subject=name)
                continue
            take_over(store, name, tail.totals)
            totals = tail.totals
            text = f"carries on the totals of {old}, {with_u95(totals.heat_kwh, totals.heat_u95_kwh, 'kWh')}"
            store.journal.add(Event("renamed", name, tail.end_ms, one.block.end_ms, self.now_ms(), text))
            self._alarms.clear(POINT, name)

"""Moving samples from the pollers' buffers into the store, in one transaction per commit and off the polling path.

Samples leave their buffer only after the transaction has succeeded. So after a failure, as on a full disk, the next
commit stores them all the same.
"""

from dataclasses import dataclass, field, replace

from ..common.alarms import Alarms
from ..common.log import log
from ..common.release import running_release
from ..config import PointSetup, Site, setup_to_json
from ..config.alarm_kinds import STORE, UNKNOWN_POINT, rebuild_alarm
from ..config.settings import GeneralSettings
from ..models.rounding import format_with_u95
from ..storage.recovery import StoreConnections
from ..storage.store import (
    AppendedSamples,
    Block,
    JournalEvent,
    NewSamples,
    SnapshotEntry,
    Store,
    append_samples,
    carry_over_totals,
)
from .clock import Clock
from .clock_watch import UnconfirmedTimeTracker
from .device_changes import DeviceChangeTracker
from .point_alarms import FlagAlarms, LimitAlarms
from .snapshot import CommittedPoint
from .timeline import Timeline

_MAX_CACHED_SAMPLES = 250  # of a point in one commit; the results of more are not kept for the forwarder
# A point's commit takes about 1.5 ms however few samples it has, so this many take a tenth of a core.
_MAX_POINT_COMMITS_PER_S = 70
_COMMIT_STEP_S = int(GeneralSettings.model_fields["commit_interval_s"].default)

TimedRecords = list[tuple[float, bytes]]  # monotonic time and record


def recommended_commit_interval_s(site: Site) -> int | None:
    """Return the shortest commit interval that leaves time for the polls, or None if the default one does.

    A point that is polled more seldom than that has nothing to store in most commits, and so counts for less.
    """
    poll_intervals_s = [setup.settings.interval_s for setup in site.points.values()]
    commit_s = _COMMIT_STEP_S
    while sum(min(commit_s / poll_s, 1) for poll_s in poll_intervals_s) > _MAX_POINT_COMMITS_PER_S * commit_s:
        commit_s += _COMMIT_STEP_S
    return commit_s if commit_s > _COMMIT_STEP_S else None


@dataclass(eq=False)
class SampleBuffer:
    """A point's samples that wait for the next commit, all under one setup.

    The poller only appends and the recorder only takes from the front, so the two threads need no lock.
    """

    setup: PointSetup
    capacity: int
    rows: TimedRecords = field(default_factory=list)
    registers: TimedRecords = field(default_factory=list)  # the readings of its reference meter
    dropped: int = 0  # samples that found it full
    is_open: bool = True  # false once its poller has left it; it is discarded when it is empty

    def add(self, monotonic_s: float, record: bytes) -> None:
        """Append a sample, or count it as dropped if the buffer is full."""
        if len(self.rows) < self.capacity:
            self.rows.append((monotonic_s, record))
        else:
            self.dropped += 1


@dataclass(frozen=True)
class _WrittenPoint:
    """The end of a point's recording, once this run has written to it."""

    block: Block
    setup: PointSetup
    monotonic_ms: int | None  # of its last sample; None once the site no longer has the point


class Recorder:
    """The one writer of samples. `store` and `commit` belong to the recorder's thread."""

    def __init__(self, site: Site, connections: StoreConnections, clock: Clock, alarms: Alarms) -> None:
        self.site = site
        self.buffers: list[SampleBuffer] = []
        self.timeline: Timeline | None = None  # from the first commit on, since it needs the store
        self.started_ms: int | None = None  # when the store's totals began at 0
        # These two are by point. They are replaced and never changed, so that other threads may read them.
        self.last_appended: dict[str, AppendedSamples] = {}
        self.latest: dict[str, CommittedPoint] = {}
        self._connections = connections
        self._clock = clock
        self._alarms = alarms
        self._flag_alarms = FlagAlarms(alarms)
        self._limit_alarms = LimitAlarms(alarms)
        self._device_changes = DeviceChangeTracker(alarms)
        self._unconfirmed_times = UnconfirmedTimeTracker(clock)
        self._site_name: str | None = None  # as of the last commit
        self._written: dict[str, _WrittenPoint] = {}
        # The generation and the edit stamp of the store that `_written` and `last_appended` are from.
        self._store_stamp = 0, ""

    def add_buffer(self, setup: PointSetup, capacity: int) -> SampleBuffer:
        """Return a new buffer, which every commit from now on empties."""
        buffer = SampleBuffer(setup, capacity)
        self.buffers.append(buffer)
        return buffer

    @property
    def edit_stamp(self) -> str:
        """The store's edit stamp as of the last commit."""
        return self._store_stamp[1]

    def now_ms(self) -> int:
        """Return the time on the samples' axis, which may differ from the wall clock's."""
        return (self.timeline or self._clock).now_ms()

    def store(self) -> Store:
        """Return the store, opened or salvaged if need be. A salvage can take the latest totals from memory."""

        def blocks_in_memory() -> list[SnapshotEntry]:
            return [SnapshotEntry(point.block, setup_to_json(point.setup)) for point in self._written.values()]

        return self._connections.store(self.site, self.now_ms(), blocks_in_memory)

    def commit(self, is_stopping: bool = False) -> None:
        """Store all samples that wait. If that fails, nothing is stored and all of them go on waiting."""
        store = self.store()
        if self.timeline is None:
            self._resume_alarms(store)
            self.timeline = Timeline(store, self.site, self._clock, self._alarms)
        timeline = self.timeline
        timeline.check_clock(store, self.site, self._connections.pause_uplink)
        self._unconfirmed_times.update(store, self.site.general.trust_clock)
        if self._site_name != self.site.general.name:
            self._warn_if_site_renamed(store)

        # These are copies, since the pollers go on appending meanwhile.
        taken = [(buffer, buffer.rows[:], buffer.registers[:]) for buffer in self.buffers[:] if buffer.rows]
        with store.transaction():
            self._reload_if_edited(store)
            if not self.latest:
                self._note_start(store)
            written = dict(self._written)  # a copy too, since the transaction may fail
            to_cache: dict[str, AppendedSamples] = {}
            appended_by_point: dict[str, list[AppendedSamples]] = {}
            first_sample_ms = {buffer.setup: int(rows[0][0] * 1000) + timeline.offset_ms for buffer, rows, _ in taken}
            setups = self._device_changes.identify_setups(store, self.site, first_sample_ms)
            for buffer, rows, registers in taken:
                name = buffer.setup.name
                written[name], appended = self._append(store, setups[buffer.setup], rows, registers, written.get(name))
                appended_by_point.setdefault(name, []).extend(appended)
                if len(rows) <= _MAX_CACHED_SAMPLES:
                    to_cache[name] = appended[-1]
            self._carry_over_renamed(store, written)
            is_catching_up = any(
                point.block.slew_factor > 1 and name in self.site.points for name, point in written.items()
            )
            timeline.update_alarm(is_catching_up)
            self._save_alarms(store)
            has_edited_past = self.edit_stamp != store.edit_stamp

        self._written = written
        self.last_appended = {} if has_edited_past else self.last_appended | to_cache
        timeline.mark_written(written)
        self._discard_stored(taken)
        self._device_changes.after_commit(self.site, {buffer.setup for buffer in self.buffers[:]})
        if is_stopping:
            timeline.check_clock(store, self.site, self._connections.pause_uplink, is_stopping=True)
        self._reload_if_edited(store)
        self._limit_alarms.update(self.site, appended_by_point)
        self.latest = {name: point for name in self.site.points if (point := self._committed_point(store, name))}

    def _note_start(self, store: Store) -> None:
        """Note the store's folder, and in a new store the time at which its totals begin.

        That time must never change, so it is not derived from the samples, which may move.
        """
        if not store.points():
            store.notes.set("started", self.now_ms())
        self.started_ms = store.notes.get("started")
        store.notes.set("folder", str(self.site.state_dir.resolve()))

    def _warn_if_site_renamed(self, store: Store) -> None:
        newest_block = max(store.latest_blocks(), key=lambda block: block.id, default=None)
        self._site_name = name = self.site.general.name
        if newest_block and (old_name := store.setups[newest_block.setup_id].site) != name:
            log.warning(
                "the site was %s and is now %s. Hours, days and documents keep them apart, but the running totals "
                "go on. When the kit moves, run `heatclamp finish` first, and the next site begins at 0",
                old_name,
                name,
            )

    def _save_alarms(self, store: Store) -> None:
        """Save the active alarms, and the release for `fleet`. The store's own alarm is over if this can be written."""
        messages = {key: message for key, message in self._alarms.active().items() if key != STORE.key()}
        store.notes.set("alarms", messages)
        store.notes.set("release", running_release())

    def _resume_alarms(self, store: Store) -> None:
        """Raise again the alarms that were active when the daemon stopped, since a restart repairs nothing.

        Those that nothing under this site file could ever clear are dropped.
        """
        for key, message in store.notes.get("alarms", {}).items():
            alarm = rebuild_alarm(key, message)
            if self.site.can_clear(alarm):
                self._alarms.resume(alarm)
        self._limit_alarms.update(self.site, {})

    def _discard_stored(self, stored: list[tuple[SampleBuffer, TimedRecords, TimedRecords]]) -> None:
        """Drop the rows that are now in the store, and let go of the buffers and points that the site no longer has."""
        for buffer, rows, registers in stored:
            del buffer.rows[: len(rows)], buffer.registers[: len(registers)]
        for buffer in [buffer for buffer in self.buffers if not (buffer.is_open or buffer.rows)]:
            self.buffers.remove(buffer)
        for name in self._written.keys() - self.site.points.keys() - {buffer.setup.name for buffer in self.buffers}:
            # Its last hour may close now, so if it comes back, that counts as a restart.
            self._written[name] = replace(self._written[name], monotonic_ms=None)

    def _committed_point(self, store: Store, name: str) -> CommittedPoint | None:
        """Return a point as of this commit; before its first sample of this run, as the store has it."""
        if written := self._written.get(name):
            return CommittedPoint(written.block, written.monotonic_ms, self._store_stamp)
        if name in self.latest:
            return self.latest[name]
        block = store.latest_block(name)
        return CommittedPoint(block, None, self._store_stamp) if block else None

    def _reload_if_edited(self, store: Store) -> None:
        """Read the blocks in memory again if a salvage, a clock step or a correction may have changed them."""
        stamp = self._connections.generation, store.edit_stamp
        if stamp == self._store_stamp:
            return
        blocks = {name: store.latest_block(name) for name in self._written}
        self._written = {name: replace(self._written[name], block=block) for name, block in blocks.items() if block}
        self._store_stamp = stamp
        self.last_appended = {}

    def _append(
        self,
        store: Store,
        setup: PointSetup,
        rows: TimedRecords,
        registers: TimedRecords,
        previous: _WrittenPoint | None,
    ) -> tuple[_WrittenPoint, list[AppendedSamples]]:
        """Date one buffer's samples by the timeline, append them to the store, and update the alarms of their flags."""
        assert self.timeline
        offset_ms = self.timeline.offset_ms
        setup_id = store.setups.get_or_add(setup)
        monotonic_ms = [int(monotonic_s * 1000) for monotonic_s, _ in rows]
        previous_ms = previous.monotonic_ms if previous else None
        new_samples = NewSamples(
            setup,
            setup_id,
            times_ms=[sample_ms + offset_ms for sample_ms in monotonic_ms],
            records=[record for _, record in rows],
            restart=previous_ms is None,
            step_ms=None if previous_ms is None else monotonic_ms[0] - previous_ms,
            provisional=self.timeline.is_provisional,
            doubtful=self.timeline.is_doubtful,
        )
        last_block = previous.block if previous else store.latest_block(setup.name)
        appended = list(append_samples(store, last_block, new_samples))
        if registers:
            readings = [(int(monotonic_s * 1000) + offset_ms, record) for monotonic_s, record in registers]
            store.references.add(setup.name, setup_id, readings)
        self._flag_alarms.update(setup.name, [batch.results for batch in appended], is_first=previous_ms is None)
        return _WrittenPoint(appended[-1].block, setup, monotonic_ms[-1]), appended

    def _carry_over_renamed(self, store: Store, written: dict[str, _WrittenPoint]) -> None:
        """Let each point with `renamed_from` begin with the totals of its old name.

        That happens once for each point, as soon as it has a sample and its old name has had its last.
        """
        for name, point in written.items():
            old_name = point.setup.settings.renamed_from
            was_checked = name in self._written and self._written[name].setup is point.setup
            if old_name is None or was_checked:
                continue
            old_block = store.latest_block(old_name)
            if _has_carried_over(store, name, old_block):
                continue
            if old_block is None:
                cause = f"renamed_from: the store has no point {old_name}"
                self._alarms.raise_alarm(UNKNOWN_POINT, cause, "check the name", subject=name)
                continue
            totals = old_block.totals
            carry_over_totals(store, name, totals)
            text = (
                f"carries on the totals of {old_name}, {format_with_u95(totals.heat_kwh, totals.heat_u95_kwh, 'kWh')}"
            )
            store.journal.add(JournalEvent("renamed", name, old_block.end_ms, point.block.end_ms, self.now_ms(), text))
            self._alarms.clear(UNKNOWN_POINT, name)


def _has_carried_over(store: Store, point: str, old_block: Block | None) -> bool:
    """Return whether a renamed point already has the totals of its old name, whose last block this is.

    Damage may have taken either the journal's event or the totals that were carried over. So the event alone is enough
    only if the old name has no totals to carry over.
    """
    opening = store.opening_totals(point)
    is_in_journal = any(event.kind == "renamed" for event in store.journal.events(point))
    if opening and opening.totals.volume_m3:
        return True
    has_old_totals = old_block is not None and old_block.totals.volume_m3 != 0
    return is_in_journal and not has_old_totals

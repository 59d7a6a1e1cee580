"""The salvage: building a new store from every intact row of damaged ones, and putting it in the old one's place.

It has two stages. First all rows but samples and checkpoints are merged from the sources into a temporary store. Then
each point is repaired in turn, which brings in its samples and finds out what is lost.
"""

from dataclasses import replace
from typing import NamedTuple

from ...config import Site, setup_to_json
from ...models.rounding import format_with_u95
from ..accounting import IDENTITIES_NOTE, parse_known_devices, reclose_lost_periods, save_known_devices
from ..store import (
    Block,
    EventKind,
    HeldSummary,
    JournalEvent,
    Period,
    ProgressCallback,
    RecoveredRows,
    SendStatus,
    SentProgress,
    SnapshotEntry,
    Store,
    TotalsSnapshot,
    file_swap,
    free_bytes,
)
from .repair import PointSources, repair_point

# What the new store is assumed to need for each sample, and for each block with its checkpoint.
_SAMPLE_BYTES = 25
_BLOCK_BYTES = 3000
_USABLE_SHARE = 0.9  # of the free space
_NO_ROOM = (
    "the disk had no room to salvage the raw samples up to then; the totals stay, and the old file has the samples"
)
_LOST_ALL = "nothing that was recorded up to then could be read, so the totals begin at 0"
_LOST_PERIODS = "closed hours or days of this time are gone; the totals keep their energy, and InfluxDB its own copies"


class SalvageResult(NamedTuple):
    """The outcome of a salvage."""

    point_count: int  # in the new store
    losses: list[JournalEvent]  # what is gone
    kept_as: str | None  # the name under which the old file is kept


def salvage_store(
    site: Site,
    sources: list[RecoveredRows],
    snapshot: TotalsSnapshot | None,
    now_ms: int,
    progress: ProgressCallback,
    kind: EventKind = "damaged",
) -> SalvageResult:
    """Replace the site's store with one that is built from these sources. Nothing may have it open for writing.

    Of a row that several sources have, the first one's counts. `kind` is the kind of event that reports the loss of a
    point's newest samples.
    """
    entries = snapshot.entries if snapshot else []
    is_snapshot_final = snapshot.is_final if snapshot else False
    origins = [snapshot.origin if snapshot else None, *(source.origin for source in sources)]
    origin = next(filter(None, origins), None)
    with file_swap.create_temp_store(site.state_dir) as new:
        with new.transaction():
            builder = _StoreBuilder(site, new, sources, entries)
        losses: list[JournalEvent] = []
        for point in builder.points:
            progress(f"salvaging the store: {point}")
            with new.transaction():
                losses += builder.repair(point, is_snapshot_final, now_ms, kind)
        if not is_snapshot_final and not new.points():
            losses = [JournalEvent(kind, point, now_ms, now_ms, now_ms, _LOST_ALL) for point in site.points]
            for event in losses:
                new.journal.add(event)
        # A store that has gone back to a backup will reuse the block ids of any later backups. So it keeps the new
        # origin that it was created with, and is never merged with those.
        has_gone_back = any(event.kind == "restored" for event in losses)
        if origin and not has_gone_back:
            new.notes.set("origin", origin)
        point_count = len(new.points())
    old_name = file_swap.swap_in_temp_store(site.state_dir, "corrupt" if kind == "damaged" else "replaced")
    return SalvageResult(point_count, losses, old_name)


def lost_end_event(kind: EventKind, latest: Block, now_ms: int) -> JournalEvent:
    """Return the event which says that anything recorded after this block, up to now, is gone."""
    heat = format_with_u95(latest.totals.heat_kwh, latest.totals.heat_u95_kwh, "kWh")
    text = f"anything recorded in this time is gone, so the total went back to {heat}; InfluxDB keeps its own copies"
    return JournalEvent(kind, latest.point, latest.end_ms, max(now_ms, latest.end_ms), now_ms, text, is_blind=True)


class _StoreBuilder:
    """The work of one salvage. The first source is the present store, unless that is gone or is being replaced."""

    def __init__(self, site: Site, new: Store, sources: list[RecoveredRows], entries: list[SnapshotEntry]) -> None:
        """Copy all but the samples and checkpoints into the new store."""
        self._site = site
        self._new = new
        self._sources = sources
        # The sources are merged in reverse, so that the first one's rows overwrite the others'.
        self._setup_texts = {setup_id: text for source in reversed(sources) for setup_id, text in source.setups.items()}
        self._sent = {point: sent for source in reversed(sources) for point, sent in source.sent().items()}
        self._indexed_blocks = sources[0].indexed_blocks if sources else {}
        self._copied_counts: dict[int, int] = {}  # the `cumulative_count` of each block that is copied, by id
        self._ids_from_first_source: set[int] = set()  # of the blocks whose copy is the first source's
        self._unreadable_ids: set[int] = set()  # of the blocks whose setup is lost
        self._no_room_events: dict[str, JournalEvent] = {}  # by point

        self._entries = {entry.block.point: entry for entry in self._copy_setups(entries)}
        self._copy_blocks()
        self.points = sorted({*new.points(), *self._indexed_blocks})
        self._copy_periods()
        self._copy_journal()
        self._copy_references()
        self._copy_rejected_lines_and_notes()
        room_bytes = _USABLE_SHARE * free_bytes(site.state_dir)
        for point in self.points:
            self._reconcile_blocks(point, room_bytes / len(self.points))

        # An orphan is a block of which only samples are left, so that not even its point is known.
        indexed_ids = {block_id for starts_ms in self._indexed_blocks.values() for block_id in starts_ms}
        ids_with_samples = sources[0].block_ids_with_samples() if sources else set()
        self._last_orphan_id = max(ids_with_samples - indexed_ids - set(self._copied_counts), default=0)

    def _copy_setups(self, entries: list[SnapshotEntry]) -> list[SnapshotEntry]:
        """Copy the setups, and return the snapshot's entries with the ids that their setups have in the new store."""
        # A lost setup may be in the snapshot, or may still be what the site file says. Its id is then in the index of
        # digests, or in the snapshot's block.
        candidates = [entry.setup_text for entry in entries]
        candidates += [setup_to_json(setup) for setup in self._site.points.values()]
        recovered_ids: dict[str, int] = {}
        for source in self._sources:
            for text in candidates:
                if setup_id := source.id_of_setup(text):
                    recovered_ids[text] = setup_id
        recovered_ids |= {entry.setup_text: entry.block.setup_id for entry in entries if entry.block.setup_id}
        self._setup_texts = {setup_id: text for text, setup_id in recovered_ids.items()} | self._setup_texts

        # A setup of the snapshot that still has no id gets one that was never in use.
        indexed_ids = [setup_id for source in self._sources for setup_id in source.setup_ids_by_digest.values()]
        ids_by_text = {text: setup_id for setup_id, text in self._setup_texts.items()}
        for entry in entries:
            if entry.setup_text not in ids_by_text:
                free_id = max([0, *self._setup_texts, *indexed_ids]) + 1
                ids_by_text[entry.setup_text] = free_id
                self._setup_texts[free_id] = entry.setup_text

        for setup_id, text in self._setup_texts.items():
            self._new.setups.put(setup_id, text)
        return [entry._replace(block=replace(entry.block, setup_id=ids_by_text[entry.setup_text])) for entry in entries]

    def _copy_blocks(self) -> None:
        """Copy each block from the first source that has it, or from the snapshot if it has more samples there."""
        for source in self._sources:
            for block in source.blocks():
                if block.id not in self._copied_counts:
                    self._copy_block(block)
            if source is self._sources[0]:
                self._ids_from_first_source = set(self._copied_counts)
        for entry in self._entries.values():
            block = entry.block
            if block.cumulative_count > self._copied_counts.get(block.id, -1):
                self._copy_block(block)
                self._ids_from_first_source.discard(block.id)

    def _copy_block(self, block: Block) -> None:
        self._new.save_block(replace(block, state=None))
        self._copied_counts[block.id] = block.cumulative_count

    def _copy_periods(self) -> None:
        """Copy the periods in their order of closing. They get new ids, since those of two sources may clash."""
        from_sources = [source.periods() for source in self._sources]
        from_snapshot = [entry.periods for entry in self._entries.values()]
        merged: dict[tuple[str, str, int], Period] = {}
        for periods in [*from_sources, *from_snapshot]:
            by_key = {
                (period.point, period.span, period.end_ms): period for period in periods if period.point in self.points
            }
            merged = by_key | merged  # what an earlier source had stays
        for period in sorted(merged.values(), key=lambda period: period.id):
            self._new.periods.save(period._replace(id=0), is_late=period.id < 0)
        if held_count := sum(period.send_status is SendStatus.HELD for period in merged.values()):
            self._new.uplink.set_held(HeldSummary(held_count))

    def _copy_journal(self) -> None:
        by_id = {event_id: event for source in reversed(self._sources) for event_id, event in source.events().items()}
        events = [by_id[event_id] for event_id in sorted(by_id)]
        only_in_snapshot = [event for entry in self._entries.values() for event in entry.losses if event not in events]
        for event in events + only_in_snapshot:
            self._new.journal.add(event)

    def _copy_references(self) -> None:
        for source in self._sources:
            for point, time_ms, setup_id, record in source.registers():
                if setup_id in self._setup_texts:  # without it, the record cannot be decoded
                    self._new.references.add(point, setup_id, [(time_ms, record)])

    def _copy_rejected_lines_and_notes(self) -> None:
        """Copy these from the first source only."""
        if not self._sources:
            return
        self._new.uplink.add_rejected(self._sources[0].rejected())
        for key, value in self._sources[0].notes.items():
            if key == IDENTITIES_NOTE:
                save_known_devices(self._new, parse_known_devices(value))
            else:
                self._new.notes.restore_if_valid(key, value)

    def _reconcile_blocks(self, point: str, room_bytes: float) -> None:
        """Make the point's copied blocks one consistent history, going from the newest back.

        A block that a later one has superseded is deleted, and one whose setup is lost gets another. If the disk cannot
        hold the samples beside the old file, the oldest blocks count as pruned. So do all before a pruned one.
        """
        store = self._new
        later: Block | None = None  # the last block that was kept
        is_pruned = False
        block = store.latest_block(point)
        while block:
            previous = store.previous_block(block)
            if later and _is_superseded(block, later):
                store.delete_block(block)
                block = previous
                continue

            # A block of format 1 does not state how many samples it has.
            sample_count = block.sample_count or block.cumulative_count - (previous.cumulative_count if previous else 0)
            room_bytes -= _BLOCK_BYTES + _SAMPLE_BYTES * sample_count
            is_pruned = is_pruned or bool(block.pruned)
            if later and room_bytes < 0 and not is_pruned:  # the latest block keeps its samples in any case
                self._no_room_events[point] = JournalEvent("damaged", point, block.end_ms, block.end_ms, 0, _NO_ROOM)
                is_pruned = True

            block = replace(block, pruned=is_pruned)
            needed_setup_ids = {block.setup_id, *block.corrections.values()}
            if not needed_setup_ids <= self._setup_texts.keys():
                block = replace(block, setup_id=self._substitute_setup_id(point), corrections={})
                self._unreadable_ids.add(block.id)
            store.save_block(block)
            later = block
            block = previous

    def _setup_ids(self, point: str) -> list[int]:
        return [setup_id for setup_id in self._setup_texts if self._new.setups[setup_id].name == point]

    def _substitute_setup_id(self, point: str) -> int:
        """Return a setup for a block whose own is lost, making one from the site file if need be.

        The block's samples cannot be read with it, but its totals need a name and a time zone.
        """
        if setup_ids := self._setup_ids(point):
            return setup_ids[-1]
        template = self._site.points.get(point) or next(iter(self._site.points.values()))
        setup_id = max([0, *self._setup_texts, *self._copied_counts]) + 1  # beyond any that a block may still name
        self._setup_texts[setup_id] = setup_to_json(replace(template, name=point))
        self._new.setups.put(setup_id, self._setup_texts[setup_id])
        return setup_id

    def repair(self, point: str, is_snapshot_final: bool, now_ms: int, kind: EventKind) -> list[JournalEvent]:
        """Repair a point's blocks, samples and periods. Return what is gone, which the journal then has too."""
        store = self._new
        entry = self._entries.get(point)
        indexed = self._indexed_blocks.get(point, {})
        lost_starts_ms = {
            block_id: start_ms for block_id, start_ms in indexed.items() if block_id not in self._copied_counts
        }
        evidence = PointSources(
            sources=self._sources,
            lost_starts_ms=lost_starts_ms,
            setup_ids=self._setup_ids(point),
            unreadable_ids=self._unreadable_ids,
            opening=entry.opening if entry else None,
            latest_block=entry.block if entry else None,
        )
        lost_samples = repair_point(store, point, evidence)
        latest = store.latest_block(point)
        if latest is None:
            return []

        made_ms = max(now_ms, latest.end_ms)
        no_room = self._no_room_events.get(point)
        losses = [event._replace(made_ms=made_ms) for event in (no_room, *lost_samples) if event]
        if not (is_snapshot_final or self._is_surely_latest(latest, lost_starts_ms)):
            losses.append(lost_end_event(kind, latest, now_ms))
        for event in losses:  # before the periods are rebuilt, which goes by the journal
            store.journal.add(event)
        self._restore_sent_progress(latest)
        for start_ms, end_ms in reclose_lost_periods(store, point, self._site.general.zone):
            event = JournalEvent("damaged", point, start_ms, end_ms, made_ms, _LOST_PERIODS)
            losses.append(event)
            store.journal.add(event)
        return losses

    def _is_surely_latest(self, latest: Block, lost_starts_ms: dict[int, int]) -> bool:
        """Tell whether the damaged store itself shows that the point had nothing after this block."""
        if not self._sources or self._sources[0].is_backup:
            return False
        is_from_present_store = latest.id in self._ids_from_first_source or latest.id in lost_starts_ms
        highest_lost_id = max([*lost_starts_ms, self._last_orphan_id])
        return is_from_present_store and highest_lost_id <= latest.id

    def _restore_sent_progress(self, latest: Block) -> None:
        """Store how far the point's samples are sent: no further than there are samples, and past all pruned ones.

        A position that is lost or makes no sense only means sending some samples again.
        """
        point = latest.point
        sent = min(self._sent.get(point, SentProgress()), SentProgress(latest.end, latest.cumulative_count))
        self._new.uplink.set_sent(point, sent.position, sent.samples)
        if last_pruned := self._new.latest_pruned(point):
            self._new.uplink.set_sent(point, last_pruned.end, last_pruned.cumulative_count)


def _is_superseded(block: Block, later: Block) -> bool:
    """Tell whether a later block covers the same samples, as it may if this one is from a backup.

    Since the backup, its samples may have been recorded again at other times, or pruning may have merged it.
    """
    count_before_later = later.cumulative_count - max(later.sample_count, 1)
    shares_samples = block.cumulative_count > count_before_later
    is_merged_into_later = bool(later.pruned) and block.steady_ms >= later.steady_ms
    return shares_samples or is_merged_into_later

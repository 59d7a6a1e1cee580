"""Building a new store from every sound row of damaged ones, and putting it in the old one's place."""

from dataclasses import replace
from typing import NamedTuple

from ...config import Site, setup_to_json
from ...models.rounding import with_u95
from ..accounting import IDENTITIES_NOTE, close_again, devices_in, set_known_devices
from ..store import (
    Block,
    Event,
    Held,
    Kind,
    Period,
    Progress,
    Remains,
    Sending,
    Sent,
    Spare,
    Store,
    Tail,
    file_swap,
    free_bytes,
)
from .repair import Evidence, mend_point

_SAMPLE_BYTES, _BLOCK_BYTES = 25, 3000
_USABLE_SHARE = 0.9  # of the free space
_NO_ROOM = (
    "the disk had no room to salvage the raw samples up to then; the totals stay, and the old file has the samples"
)
_LOST_ALL = "nothing that was recorded up to then could be read, so the totals begin at 0"
_LOST_PERIODS = "closed hours or days of this time are gone; the totals keep their energy, and InfluxDB its own copies"


class Salvaged(NamedTuple):
    points: int
    events: list[Event]  # what is gone
    kept_as: str | None  # the old file's new name


def salvage(
    site: Site, sources: list[Remains], spare: Spare | None, now_ms: int, progress: Progress, kind: Kind = "damaged"
) -> Salvaged:
    """Replace the site's store. Of a row that several sources have, the first one's counts.

    Nothing may have the store open for writing.
    """
    tails, is_sure = (spare.tails, spare.is_final) if spare else ([], False)
    origin = next(filter(None, [spare and spare.origin, *(source.origin for source in sources)]), None)
    with file_swap.new_draft(site.state_dir) as draft:
        with draft.transaction():
            work = _Salvage(site, draft, sources, tails)
        found = []
        for point in work.points:
            progress(f"salvaging the store: {point}")
            with draft.transaction():
                found += work.mend(point, is_sure, now_ms, kind)
        if not (is_sure or draft.points()):
            found = [Event(kind, point, now_ms, now_ms, now_ms, _LOST_ALL) for point in site.points]
            for event in found:
                draft.journal.add(event)
        # A store that has gone back parts ways with the later backups, whose blocks would get the same ids.
        if origin and not any(one.kind == "restored" for one in found):
            draft.notes.set("origin", origin)
        points = len(draft.points())
    return Salvaged(
        points, found, file_swap.swap_in_draft(site.state_dir, "corrupt" if kind == "damaged" else "replaced")
    )


def lost_end(kind: Kind, latest: Block, now_ms: int) -> Event:
    heat = with_u95(latest.totals.heat_kwh, latest.totals.heat_u95_kwh, "kWh")
    text = f"anything recorded in this time is gone, so the total went back to {heat}; InfluxDB keeps its own copies"
    return Event(kind, latest.point, latest.end_ms, max(now_ms, latest.end_ms), now_ms, text, is_blind=True)


class _Salvage:
    def __init__(self, site: Site, draft: Store, sources: list[Remains], tails: list[Tail]) -> None:
        """It puts all but the samples into the draft."""
        self._site, self._draft, self._sources = site, draft, sources
        self._setups = {id_: text for source in reversed(sources) for id_, text in source.setups.items()}
        self._traces = sources[0].traces if sources else {}
        self._counts: dict[int, int] = {}  # by block
        self._from_first: set[int] = set()  # the blocks that the first source had
        self._unreadable: set[int] = set()
        self._left_behind: dict[str, Event] = {}  # by point
        self._sent = {point: sent for source in reversed(sources) for point, sent in source.sent().items()}
        self._tails = {tail.block.point: tail for tail in self._take_setups(tails)}
        self._take_blocks()
        self.points = sorted({*draft.points(), *self._traces})
        self._take_periods()
        self._take_the_rest()
        room_bytes = _USABLE_SHARE * free_bytes(site.state_dir)
        for point in self.points:
            self._sort_out(point, room_bytes / len(self.points))
        traced = {id_ for own in self._traces.values() for id_ in own}
        # Of blocks that only their samples tell of.
        self._last_orphan = max(
            (sources[0].ids_with_samples() if sources else set()) - traced - set(self._counts), default=0
        )

    def _take_setups(self, tails: list[Tail]) -> list[Tail]:
        """A lost one may be in the spare file, or still be what the site file says."""
        elsewhere = [tail.setup_text for tail in tails] + [setup_to_json(setup) for setup in self._site.points.values()]
        indexed = [id_ for source in self._sources for id_ in source.digests.values()]
        ids = {text: id_ for source in self._sources for text in elsewhere if (id_ := source.id_of_setup(text))}
        ids |= {tail.setup_text: tail.block.setup for tail in tails if tail.block.setup}
        self._setups = {id_: text for text, id_ in ids.items()} | self._setups
        ids = {text: id_ for id_, text in self._setups.items()}
        for tail in tails:
            if tail.setup_text not in ids:
                ids[tail.setup_text] = max([0, *self._setups, *indexed]) + 1
                self._setups[ids[tail.setup_text]] = tail.setup_text
        for id_, text in self._setups.items():
            self._draft.setups.put(id_, text)
        return [tail._replace(block=replace(tail.block, setup=ids[tail.setup_text])) for tail in tails]

    def _take_blocks(self) -> None:
        for source in self._sources:
            for block in source.blocks():
                if block.id not in self._counts:
                    self._take_block(block)
            if source is self._sources[0]:
                self._from_first = set(self._counts)
        for block in (tail.block for tail in self._tails.values()):
            if block.count > self._counts.get(block.id, -1):
                self._take_block(block)
                self._from_first.discard(block.id)

    def _take_block(self, block: Block) -> None:
        self._draft.save(replace(block, state=None))
        self._counts[block.id] = block.count

    def _take_periods(self) -> None:
        periods: dict[tuple[str, str, int], Period] = {}
        for own in [*(source.periods() for source in self._sources), *(tail.periods for tail in self._tails.values())]:
            periods = {(one.point, one.span, one.end_ms): one for one in own if one.point in self.points} | periods
        for one in sorted(periods.values(), key=lambda one: one.id):
            self._draft.periods.save(one._replace(id=0), is_late=one.id < 0)
        if count := sum(one.sending is Sending.HELD for one in periods.values()):
            self._draft.uplink.set_held(Held(count))

    def _take_the_rest(self) -> None:
        draft = self._draft
        journal = {id_: event for source in reversed(self._sources) for id_, event in source.events().items()}
        kept = [event for _, event in sorted(journal.items())]
        for event in kept + [one for tail in self._tails.values() for one in tail.losses if one not in kept]:
            draft.journal.add(event)
        for source in self._sources:
            for point, time_ms, setup_id, record in source.registers():
                if setup_id in self._setups:
                    draft.references.add(point, setup_id, [(time_ms, record)])
        if self._sources:
            draft.uplink.keep_rejected(self._sources[0].rejected())
            for key, value in self._sources[0].notes.items():
                if key == IDENTITIES_NOTE:
                    set_known_devices(draft, devices_in(value))
                else:
                    draft.notes.keep_if_sound(key, value)

    def _sort_out(self, point: str, room_bytes: float) -> None:
        """Go back through the point's blocks. If the disk cannot hold the samples twice, the oldest count as pruned."""
        draft, later, is_pruned = self._draft, None, False
        block = draft.latest(point)
        while block:
            before = draft.before(block)
            if later and _is_replaced_by(block, later):
                draft.drop(block)
            else:
                room_bytes -= _BLOCK_BYTES + _SAMPLE_BYTES * (
                    block.rows or block.count - (before.count if before else 0)
                )
                if later and room_bytes < 0 and not (is_pruned or block.pruned):
                    self._left_behind[point] = Event("damaged", point, block.end_ms, block.end_ms, 0, _NO_ROOM)
                is_pruned = is_pruned or bool(block.pruned) or point in self._left_behind
                later = replace(block, pruned=is_pruned)
                if not {block.setup, *block.corrections.values()} <= self._setups.keys():
                    later = replace(later, setup=self._any_setup(point), corrections={})
                    self._unreadable.add(block.id)
                draft.save(later)
            block = before

    def _setup_ids(self, point: str) -> list[int]:
        return [id_ for id_ in self._setups if self._draft.setups[id_].name == point]

    def _any_setup(self, point: str) -> int:
        """For a block whose own is lost. Its samples cannot be read, but its totals need a name and a time zone."""
        if own := self._setup_ids(point):
            return own[-1]
        like = self._site.points.get(point) or next(iter(self._site.points.values()))
        id_ = max([0, *self._setups, *self._counts]) + 1  # beyond any that a block may still name
        self._setups[id_] = setup_to_json(replace(like, name=point))
        self._draft.setups.put(id_, self._setups[id_])
        return id_

    def mend(self, point: str, is_sure: bool, now_ms: int, kind: Kind) -> list[Event]:
        """Returns what is gone, which the journal then has too. `is_sure` says that the spare file is up to date."""
        draft, tail = self._draft, self._tails.get(point)
        traces = {id_: at_ms for id_, at_ms in self._traces.get(point, {}).items() if id_ not in self._counts}
        evidence = Evidence(
            self._sources, traces, self._setup_ids(point), self._unreadable, tail and tail.opening, tail and tail.block
        )
        losses = mend_point(draft, point, evidence)
        if (latest := draft.latest(point)) is None:
            return []
        made_ms = max(now_ms, latest.end_ms)
        found = [one._replace(made_ms=made_ms) for one in (self._left_behind.get(point), *losses) if one]
        if not (is_sure or self._is_surely_last(latest, traces)):
            found.append(lost_end(kind, latest, now_ms))
        for event in found:
            draft.journal.add(event)
        self._mend_uplink(latest)
        for run_ms in close_again(draft, point, self._site.general.zone):
            found.append(Event("damaged", point, *run_ms, made_ms, _LOST_PERIODS))
            draft.journal.add(found[-1])
        return found

    def _is_surely_last(self, latest: Block, traces: dict[int, int]) -> bool:
        if not self._sources or self._sources[0].is_backup:
            return False
        return (latest.id in self._from_first or latest.id in traces) and max([*traces, self._last_orphan]) <= latest.id

    def _mend_uplink(self, latest: Block) -> None:
        """A position that is lost or makes no sense only means sending some samples again."""
        uplink = self._draft.uplink
        uplink.set_sent(latest.point, *min(self._sent.get(latest.point, Sent()), Sent(latest.end, latest.count)))
        if pruned := self._draft.latest_pruned(latest.point):
            uplink.set_sent(latest.point, pruned.end, pruned.count)


def _is_replaced_by(block: Block, later: Block) -> bool:
    """A backup may have blocks whose samples were since recorded again at other times, or that pruning has joined."""
    return block.count > later.count - max(later.rows, 1) or bool(later.pruned and block.steady_ms >= later.steady_ms)

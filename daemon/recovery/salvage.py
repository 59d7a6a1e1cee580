"""Building a new store from every sound row of damaged ones, and putting it in the old one's place."""

import contextlib
import shutil
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from ...models.rounding import with_u95
from ..books import IDENTITIES_NOTE, close_again, devices_in, set_known_devices
from ..site import Site, setup_to_json
from ..store import (
    Block,
    Corrupt,
    Event,
    Held,
    Kind,
    NewName,
    Period,
    Position,
    Progress,
    Row,
    Sending,
    Store,
    add_event,
    add_new_name,
    checksum,
    drop_block,
    keep_rejected,
    put_register,
    put_samples,
    put_setup,
    save_period,
    set_held,
    setup_digest,
    uplink_of,
)
from .mending import mend_point
from .salvage_source import Source
from .spare_totals import Spare, Tail
from .swapping import DRAFT_FILE, remove_draft, swap_in_draft

_SAMPLE_BYTES, _SPARE_DISK_BYTES = 80, 20 * 2**20


class Salvaged(NamedTuple):
    points: int
    events: list[Event]  # what is gone
    kept_as: str | None  # the old file's new name


def salvage(
    site: Site, sources: list[Source], spare: Spare | None, now_ms: int, progress: Progress, kind: Kind = "damaged"
) -> Salvaged:
    """Replace the site's store. Of a row that several sources have, the first one's counts.

    Nothing may have the store open for writing.
    """
    tails, is_sure = (spare.tails, spare.is_final) if spare else ([], False)
    origin = next(filter(None, [spare and spare.origin, *(source.origin for source in sources)]), None)
    remove_draft(site.state_dir)
    with Store.create(site.state_dir, name=DRAFT_FILE) as draft:
        work = _Salvage(site, draft, sources, progress)
        with draft.transaction():
            work.take_books(tails)
        work.take_samples()
        found = work.mend(tails, is_sure, now_ms, kind)
        # A store that has gone back parts ways with the later backups, whose blocks would get the same ids.
        if origin and not any(one.kind == "restored" for one in found):
            draft.set_note("origin", origin)
        points = len(draft.points())
    return Salvaged(points, found, swap_in_draft(site.state_dir, "corrupt" if kind == "damaged" else "replaced"))


class _Salvage:
    def __init__(self, site: Site, draft: Store, sources: list[Source], progress: Progress) -> None:
        self._site, self._draft, self._sources, self._progress = site, draft, sources, progress
        self._setups = {id_: text for source in reversed(sources) for id_, text in source.setups.items()}
        self._traces = sources[0].traces if sources else {}
        self._counts: dict[int, int] = {}  # by block
        self._from_first: set[int] = set()  # the blocks that the first source had
        self._sent: dict[str, tuple[Position, int]] = {}
        self._orphans: set[int] = set()  # ids of blocks that only samples tell of

    def take_books(self, tails: list[Tail]) -> None:
        """All but the samples."""
        draft = self._draft
        tails = self._take_setups(tails)
        periods: dict[tuple[str, str, int], Period] = {}
        journal: dict[int, Event] = {}
        for source in self._sources:
            own: list[Period] = []
            for kind, row in source.rows():
                with contextlib.suppress(Corrupt):
                    if kind == "block":
                        self._take_block(
                            Block.from_row([*row, None][:14], source.seals.get(row[0])), source is self._sources[0]
                        )
                    elif kind == "period":
                        own.append(Period.from_row([*row, None, None][:10], source.seals.get(-row[0])))
                    elif kind == "event":
                        journal.setdefault(row[0], Event.from_row(*row[1:]))
                    elif kind == "uplink" and (sent := uplink_of(row)):
                        self._sent.setdefault(sent[0], sent[1:])
                    elif kind == "register" and row[2] in self._setups:
                        put_register(draft, row)
                    elif kind == "rejected" and source is self._sources[0] and row[3:] in ([], [checksum(row[1])]):
                        keep_rejected(draft, [(row[1], row[2])])
            periods = {(one.point, one.span, one.end_ms): one for one in _chained(own)} | periods
        for tail in tails:
            self._take_block(tail.block, False, if_newer=True)
            periods = {(one.point, one.span, one.end_ms): one for one in tail.periods} | periods
        points = set(draft.points()) | set(self._traces)
        for one in sorted(periods.values(), key=lambda one: one.id):
            if one.point in points:
                save_period(draft, one._replace(id=0), is_late=one.id < 0)
        if count := sum(one.sending is Sending.HELD for one in periods.values() if one.point in points):
            set_held(draft, Held(count))
        kept = [event for _, event in sorted(journal.items())]
        for event in kept + [one for tail in tails for one in tail.losses if one not in kept]:
            add_event(draft, event)
        for key, value in self._sources[0].notes.items() if self._sources else ():
            if key.startswith("ahead ") and isinstance(value, list) and list(map(type, value)) == [int, int]:
                draft.set_note(key, value)
            elif key == IDENTITIES_NOTE:
                set_known_devices(draft, devices_in(value))
            elif key == "new names" and isinstance(value, list):
                for one in value:
                    if isinstance(one, list) and list(map(type, one)) == [str, str, int, int]:
                        add_new_name(draft, NewName(*one))

    def _take_setups(self, tails: list[Tail]) -> list[Tail]:
        """A lost one may be in the spare file, or still be what the site file says."""
        elsewhere = [tail.setup_text for tail in tails] + [setup_to_json(setup) for setup in self._site.points.values()]
        digests = {digest: id_ for source in self._sources for digest, id_ in source.digests.items()}
        ids = {text: id_ for text in elsewhere if (id_ := digests.get(setup_digest(text)))}
        ids |= {tail.setup_text: tail.block.setup for tail in tails if tail.block.setup}
        self._setups = {id_: text for text, id_ in ids.items()} | self._setups
        ids = {text: id_ for id_, text in self._setups.items()}
        for tail in tails:
            if tail.setup_text not in ids:
                ids[tail.setup_text] = max([0, *self._setups, *digests.values()]) + 1
                self._setups[ids[tail.setup_text]] = tail.setup_text
        for id_, text in self._setups.items():
            put_setup(self._draft, id_, text)
        return [tail._replace(block=replace(tail.block, setup=ids[tail.setup_text])) for tail in tails]

    def _take_block(self, block: Block, is_from_first: bool, if_newer: bool = False) -> None:
        if block.id not in self._counts or (if_newer and block.count > self._counts[block.id]):
            self._draft.save(block)
            self._counts[block.id] = block.count
            (self._from_first.add if is_from_first else self._from_first.discard)(block.id)

    def take_samples(self) -> None:
        """If the disk cannot hold them twice, the newest. The old file keeps the rest."""
        draft, wanted = self._draft, set()
        room = (shutil.disk_usage(self._site.state_dir).free - _SPARE_DISK_BYTES) // _SAMPLE_BYTES
        with draft.transaction():
            points = draft.points()
            for point in points:
                wanted |= self._sort_out(point, max(room, 0) // len(points))
        wanted |= {id_ for own in self._traces.values() for id_ in own if id_ not in self._counts}

        def rows(source: Source) -> Iterator[Row]:
            for _, row in source.rows(of_samples=True):
                if row[0] in wanted:
                    yield row
                elif row[0] not in self._counts and source is self._sources[0]:
                    self._orphans.add(row[0])

        for source in reversed(self._sources):  # a backup is the more likely to be sound
            found = rows(source)
            while part := list(islice(found, 50_000)):
                with draft.transaction():
                    put_samples(draft, part)

    def _sort_out(self, point: str, room: int) -> set[int]:
        """Go back through the point's blocks. Returns the ids of those whose samples are to be copied."""
        draft, wanted, later, is_pruned = self._draft, set(), None, False
        block = draft.latest(point)
        while block:
            before = draft.before(block)
            if later and block.count > later.count - max(later.rows or 0, 1):
                drop_block(draft, block.id)  # its samples have been recorded again at other times
            else:
                room -= block.count - (before.count if before else 0) if block.rows is None else block.rows
                is_pruned |= bool(block.pruned) or (room < 0 and later is not None)
                own = replace(block, pruned=is_pruned)
                if any(id_ and id_ not in self._setups for id_ in (block.setup, *(seam.setup for seam in block.seams))):
                    own = replace(
                        own, setup=self._any_setup(point), seams=tuple(seam._replace(setup=None) for seam in own.seams)
                    )
                elif not is_pruned:
                    wanted.add(block.id)
                draft.save(later := own)
            block = before
        return wanted

    def _setup_ids(self, point: str) -> list[int]:
        return [id_ for id_ in self._setups if self._draft.setup(id_).name == point]

    def _any_setup(self, point: str) -> int:
        """For a block whose own is lost. Its samples cannot be read, but its totals need a name and a time zone."""
        if own := self._setup_ids(point):
            return own[-1]
        like = self._site.points.get(point) or next(iter(self._site.points.values()))
        id_ = max([0, *self._setups, *self._counts]) + 1  # beyond any that a block may still name
        self._setups[id_] = setup_to_json(replace(like, name=point))
        put_setup(self._draft, id_, self._setups[id_])
        return id_

    def mend(self, tails: list[Tail], is_sure: bool, now_ms: int, kind: Kind) -> list[Event]:
        draft, found = self._draft, []
        openings = {tail.block.point: tail.opening for tail in tails}
        for point in sorted({*draft.points(), *self._traces}):
            self._progress(f"salvaging the store: {point}")
            with draft.transaction():
                traces = {id_: at_ms for id_, at_ms in self._traces.get(point, {}).items() if id_ not in self._counts}
                losses = mend_point(draft, point, traces, self._setup_ids(point), openings.get(point))
                if (latest := draft.latest(point)) is None:
                    continue
                own = [
                    Event("damaged", point, *loss[:2], max(now_ms, latest.end_ms), _LOST[loss.is_blind], loss.is_blind)
                    for loss in losses
                ]
                is_last = (
                    self._sources[:1]
                    and not self._sources[0].is_backup
                    and (latest.id in self._from_first or latest.id in traces)
                )
                is_last = is_last and max([*traces, *self._orphans, 0]) <= latest.id
                if not (is_sure or is_last):
                    own.append(lost_end(kind, latest, now_ms))
                for event in own:
                    add_event(draft, event)
                found += own
                self._mend_uplink(latest)
                for run_ms in close_again(draft, point, self._site.general.zone):
                    found.append(Event("damaged", point, *run_ms, max(now_ms, latest.end_ms), _LOST_PERIODS))
                    add_event(draft, found[-1])
        if not (is_sure or draft.points()):
            found = [Event(kind, point, now_ms, now_ms, now_ms, _LOST_ALL) for point in self._site.points]
            with draft.transaction():
                for event in found:
                    add_event(draft, event)
        return found

    def _mend_uplink(self, latest: Block) -> None:
        """A position that is lost or makes no sense only means sending some samples again."""
        draft, (position, count) = self._draft, self._sent.get(latest.point, (Position(), 0))
        if position > latest.end:
            position, count = latest.end, latest.count
        draft.set_sent(latest.point, position, count)
        if pruned := draft.latest_pruned(latest.point):
            draft.set_sent(latest.point, pruned.end, pruned.count)


_LOST = {
    False: "the raw samples between these times were damaged and are gone; their energy stays in the totals",
    True: "the raw samples between these times are gone, with any hours and days that were damaged; the totals go on",
}
_LOST_ALL = "nothing that was recorded up to then could be read, so the totals begin at 0"
_LOST_PERIODS = "closed hours or days of this time are gone; the totals keep their energy, and InfluxDB its own copies"


def lost_end(kind: Kind, latest: Block, now_ms: int) -> Event:
    heat = with_u95(latest.state.totals.heat_kwh, latest.state.totals.heat_u95_kwh, "kWh")
    text = f"anything recorded in this time is gone, so the total went back to {heat}; InfluxDB keeps its own copies"
    return Event(kind, latest.point, latest.end_ms, max(now_ms, latest.end_ms), now_ms, text, is_blind=True)


def _chained(periods: list[Period]) -> list[Period]:
    """Without the rows of format 1 that do not follow on from the one before."""
    by_end = {(one.point, one.span, one.end_ms): one for one in periods if one.crc is None}
    broken = set()
    for one in by_end.values():
        if (before := by_end.get((one.point, one.span, one.start_ms))) and not one.follows(before):
            broken |= {before.id, one.id}
    return [one for one in periods if one.id not in broken]

"""Recomputing a stretch of time with other settings, at a person's request.

The raw samples and their recorded settings stay. The blocks get seams that name the new settings, later totals move
by the difference, and the old figures go into the journal.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise, takewhile

import numpy as np

from ...models import Results, State, Totals
from ..errors import Failure, InputError
from ..site import Setup, boundaries, differences, is_running, iso
from ..store import (
    Block,
    Event,
    Joint,
    Mark,
    OldFigure,
    Period,
    Position,
    Seam,
    Sending,
    Store,
    Stretch,
    add_event,
    block_stretches,
    check_by_replay,
    events,
    latest_values,
    periods_between,
    save_period,
)
from .account import Account
from .marker import Marker


@dataclass(frozen=True)
class _Rework:
    """The correction within one pass."""

    blocks: list[Block]  # as they were read
    reworked: list[Block]  # with seams whose setup is still _NEW
    change: Totals  # of all that follows
    changes: dict[int, Totals]  # up to each edge of a period


_NEW = -1  # stands for the new setup, which has no id until it is stored


@dataclass(frozen=True)
class Correction:
    """Worked out, but not applied."""

    setup: Setup
    start_ms: int
    end_ms: int
    before: Totals
    after: Totals
    edit_stamp: str
    reworks: list[_Rework]

    def change_at(self, time_ms: int) -> Totals:
        """By how much the totals of all time change, at the edge of a period."""
        if time_ms <= self.start_ms:
            return Totals()
        return sum((one.changes[time_ms] if time_ms < self.end_ms else one.change for one in self.reworks), Totals())

    def warnings(self, store: Store) -> list[str]:
        point, (before, after), found = self.setup.name, (self.before, self.after), []
        if after.is_close(before):
            found.append("these settings give the figures that are there already; mend the site file first")
        if after.invalid_samples > before.invalid_samples:
            found.append(
                f"{after.invalid_samples - before.invalid_samples} more samples are invalid under these settings"
            )
        if any(one.kind == "damaged" and one.touches(self.start_ms, self.end_ms) for one in events(store, point)):
            found.append("raw samples of this time were lost to damage, and their energy stays as it was")
        latest = store.latest(point)
        if latest and is_running(store.path.parent) and differences(store.setup(latest.setup), self.setup):
            found.append("the daemon still meters with other settings; reload it, and then correct up to that time")
        return found

    def periods(self, store: Store) -> Iterator[tuple[Period, Period]]:
        """Each closed hour and day from its start on, before and after."""
        for one in list(periods_between(store, self.setup.name, self.start_ms, 2**61)):
            at_start, at_end = self.change_at(one.start_ms), self.change_at(one.end_ms)
            new = one._replace(at_end=one.at_end + at_end)
            if one.start_ms < self.end_ms:
                flags, totals = tuple(sorted({*one.flags, "corrected"})), one.totals + at_end - at_start
                new = new._replace(totals=totals, flags=flags, uncorrected=one.uncorrected or one.totals, figures=None)
                if one.sending is Sending.SENT:
                    new = new._replace(sending=Sending.WAITING)
            yield one, new


def plan_correction(
    store: Store, setup: Setup, start_ms: int, end_ms: int, show: Callable[[float], None]
) -> Correction:
    """It changes nothing, and holds no lock. Raises InputError."""
    with store.transaction(write=False):
        edit_stamp, latest = store.edit_stamp, store.latest_firm(setup.name)
    if latest is None:
        raise InputError(f"{store.path.parent}: has no samples of {setup.name} yet, so there is nothing to correct")
    account = Account(store, latest)
    start_ms, end_ms = max(start_ms, account.start_ms), min(end_ms, account.end_ms + 1)
    if (pruned := store.latest_pruned(setup.name)) and pruned.reached_ms >= start_ms:
        raise InputError(
            f"the raw samples of {setup.name} up to {iso(pruned.reached_ms)} are pruned, and cannot be computed again; "
            "give a later --from"
        )
    hours_ms = takewhile(lambda edge_ms: edge_ms < end_ms, boundaries(start_ms, "hour", setup.zone))
    closed_ms = (
        at_ms for one in periods_between(store, setup.name, start_ms, end_ms) for at_ms in (one.start_ms, one.end_ms)
    )
    edges_ms = sorted({start_ms, end_ms, *hours_ms, *(at_ms for at_ms in closed_ms if start_ms < at_ms < end_ms)})
    passes = account.passes if start_ms < end_ms else []
    reworks = [one for ids in passes if (one := _Reworking(account, setup, edges_ms, show).run(ids))]
    if not reworks:
        raise InputError(
            f"{setup.name} has no samples in that time; check --from and --to. It has them from "
            f"{iso(account.start_ms)} to {iso(account.end_ms)}"
        )
    before = account.totals_at(end_ms) - account.totals_at(start_ms)
    after = sum((one.change for one in reworks), before)
    return Correction(setup, start_ms, end_ms, before, after, edit_stamp, reworks)


def apply_correction(store: Store, correction: Correction, reason: str, now_ms: int) -> None:
    """In one transaction. The daemon may be running."""
    point = correction.setup.name
    with store.transaction():
        pruned = store.latest_pruned(point)
        if store.edit_stamp != correction.edit_stamp or (pruned and pruned.reached_ms >= correction.start_ms):
            raise Failure("the store has changed meanwhile, so nothing was corrected; run the command again")
        setup_id = store.setup_id(correction.setup)
        for rework in reversed(correction.reworks):  # each moves the totals of those after it
            for old, new in zip(rework.blocks, rework.reworked, strict=True):
                seams = tuple(seam._replace(setup=setup_id) if seam.setup == _NEW else seam for seam in new.seams)
                now = next(store.blocks(point, old.id))
                store.save(replace(new if now.end == old.end else now.plus(rework.change), seams=seams))
            store.shift_totals(point, rework.blocks[-1].id + 1, rework.change)
        figures = []
        for old, new in correction.periods(store):
            save_period(store, new)
            if old.start_ms < correction.end_ms:
                figures.append(OldFigure(old.span, old.start_ms, old.totals.as_dict(), new.totals.as_dict()))
        times_ms, totals = (
            (correction.start_ms, correction.end_ms, now_ms),
            (correction.before.as_dict(), correction.after.as_dict()),
        )
        add_event(store, Event("corrected", point, *times_ms, reason, False, *totals, tuple(figures)))


class _Run:
    """One computation through the samples, with its totals at the edges."""

    def __init__(self, edges_ms: list[int], start: Mark, state: State) -> None:
        self.marker, self.state = Marker(edges_ms, start), state

    def take(self, stretch: Stretch) -> Results | None:
        if not len(stretch.time_ms):
            self.state = stretch.resumed(self.state)
            for mark in stretch.marks(self.state.totals):
                self.marker.reach(mark)
            return None
        self.marker.feed(stretch, results := stretch.compute(self.state))
        self.state = results.state
        return results


class _Reworking:
    """Runs the samples through the settings in force and through the new ones, side by side."""

    def __init__(self, account: Account, setup: Setup, edges_ms: list[int], show: Callable[[float], None]) -> None:
        self._account, self._store, self._setup, self._edges_ms, self._show = (
            account,
            account.store,
            setup,
            edges_ms,
            show,
        )
        self._start_ms, self._end_ms = edges_ms[0], edges_ms[-1]
        self._revised: dict[Setup, Setup] = {}

    def run(self, ids: range) -> _Rework | None:
        store, (first, last) = self._store, self._account.ends(ids)
        # The block before lets the new settings come up to speed, and the one after settles the last step.
        begin = store.begun_by(first.point, self._start_ms, ids) or first
        if (before := store.before(begin)) and before.id in ids and not before.pruned:
            begin = before
        before, state = store.before(begin), store.state_before(begin)
        start = before.mark if before and before.id in ids else Mark(begin.start_ms, state.totals)
        old, new = (_Run(self._edges_ms, start, state) for _ in range(2))

        blocks, reworked = [], []
        entered = left = None  # the totals of both runs before the first sample inside, and after the last
        for block in store.blocks(first.point, begin.id, last.id):
            block = last if block.id == last.id else block
            if block.pruned:
                continue
            check_by_replay(store, block)
            seams, latest, closing = [], block.last, None
            for offset_ms, stretch, is_inside in self._pieces(block):
                revised = self._revise(stretch, is_needed=is_inside)
                if is_inside:
                    resumed, joint = revised.resumed(new.state), None
                    if not entered or revised.joint:
                        joint = Joint(
                            resumed, tuple(revised.marks(resumed.totals)), revised.joint and revised.joint.unsampled
                        )
                    entered = entered or (stretch.resumed(old.state).totals, resumed.totals)
                    seams += [Seam(offset_ms, None if seams else _NEW, joint)] if joint or not seams else []
                old.take(stretch)
                results = new.take(revised)
                if is_inside:
                    left, closing = (old.state, new.state), stretch.end.offset_ms + 1
                    latest = latest_values(latest, stretch.time_ms, results) if results else latest
            if closing is not None:
                assert left
                blocks.append((block, closing))
                reworked.append(
                    replace(
                        block,
                        seams=tuple(seams),
                        state=left[1],
                        last=latest,
                        settled_ms=(new.marker.latest or block.mark).time_ms,
                    )
                )
            self._show(min(max((block.end_ms - self._start_ms) / (self._end_ms - self._start_ms), 0), 1))
            if old.marker.is_done and new.marker.is_done and block.end_ms >= self._end_ms:
                break
        if not (entered and left):
            return None
        return self._joined(blocks, reworked, old, new, entered, left)

    def _pieces(self, block: Block) -> Iterator[tuple[int, Stretch, bool]]:
        """Its stretches, cut at both ends of the correction. Each has its seam's offset, and whether it is inside."""
        joints = {id(seam.joint): seam.offset_ms for seam in block.seams}
        is_inside = self._start_ms <= block.start_ms < self._end_ms
        for stretch in block_stretches(self._store, block):
            cuts = sorted(
                {0, len(stretch.time_ms), *np.searchsorted(stretch.time_ms, [self._start_ms, self._end_ms]).tolist()}
            )
            if not len(stretch.time_ms):
                yield joints[id(stretch.joint)], stretch, is_inside
            for start, stop in pairwise(cuts):
                piece, offsets_ms = stretch[start:stop], stretch.steady_ms[start:stop] - block.steady_ms
                is_inside = bool(self._start_ms <= piece.time_ms[0] < self._end_ms)
                piece = replace(piece, end=Position(block.id, int(offsets_ms[-1])))
                yield joints[id(piece.joint)] if piece.joint else int(offsets_ms[0]), piece, is_inside

    def _revise(self, stretch: Stretch, is_needed: bool) -> Stretch:
        try:
            if stretch.setup not in self._revised:
                self._revised[stretch.setup] = self._setup.for_records_of(stretch.setup)
        except InputError as error:
            if is_needed and len(stretch.time_ms):
                raise InputError(f"at {iso(int(stretch.time_ms[0]))}, {error}; give another --from or --to") from None
            return stretch.revised(stretch.setup)
        return stretch.revised(self._revised[stretch.setup])

    def _joined(
        self,
        blocks: list[tuple[Block, int]],
        reworked: list[Block],
        old: _Run,
        new: _Run,
        entered: tuple[Totals, Totals],
        left: tuple[State, State],
    ) -> _Rework:
        """Fit the new run in. The totals keep their value at its start, and all that follows keeps its differences."""
        olds, news = old.marker.finish(old.state.totals), new.marker.finish(new.state.totals)
        lift = (olds[0].totals - news[0].totals).with_counts_of(entered[0] - entered[1])
        changes = {one.time_ms: two.totals + lift - one.totals for one, two in zip(olds, news, strict=True)}
        changes = {at_ms: replace(one, invalid_samples=-one.samples) for at_ms, one in changes.items()}
        change = changes[self._end_ms].with_counts_of(left[1].totals + lift - left[0].totals)
        reworked = [block.plus(lift) for block in reworked]

        (first, _), opening = blocks[0], reworked[0].seams[0]
        assert opening.joint
        kept = [seam for seam in first.seams if seam.offset_ms < opening.offset_ms]
        earlier = next(
            (seam.joint.marks for seam in first.seams if seam.offset_ms == opening.offset_ms and seam.joint), ()
        )
        marks = [mark for mark in earlier if mark.time_ms < self._start_ms] + [olds[0]]
        marks += [mark for mark in opening.joint.marks if mark.time_ms > self._start_ms]
        has_before = self._start_ms > self._account.ends(self._pass_of(first))[0].start_ms
        opening = opening._replace(
            joint=opening.joint._replace(marks=tuple(marks) if has_before else opening.joint.marks)
        )
        reworked[0] = replace(reworked[0], seams=(*kept, opening, *reworked[0].seams[1:]))

        last, closing_ms = blocks[-1]
        in_force = [last.setup, *(seam.setup for seam in last.seams if seam.setup and seam.offset_ms <= closing_ms)][-1]
        has_after = self._end_ms <= self._account.ends(self._pass_of(last))[1].end_ms
        closing = Joint(left[0].plus(change), (olds[-1].plus(change),) if has_after else ())
        own = {seam.offset_ms: seam for seam in reworked[-1].seams}
        later = {seam.offset_ms: seam for seam in last.plus(change).seams if seam.offset_ms >= closing_ms}
        if at_closing := (own.get(closing_ms) or later.get(closing_ms)):
            closing = (
                at_closing.joint.then(closing)
                if closing_ms in own and at_closing.joint
                else closing.then(at_closing.joint)
            )
        seams = own | later | {closing_ms: Seam(closing_ms, in_force, closing)}
        reworked[-1] = replace(
            reworked[-1],
            state=last.state.plus(change),
            settled_ms=last.settled_ms,
            seams=tuple(seams[offset_ms] for offset_ms in sorted(seams)),
            last=reworked[-1].last if closing_ms > last.span_ms else last.last,
        )
        return _Rework([block for block, _ in blocks], reworked, change, changes)

    def _pass_of(self, block: Block) -> range:
        return next(ids for ids in self._account.passes if block.id in ids)

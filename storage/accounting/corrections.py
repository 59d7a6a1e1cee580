"""Recomputing a stretch of time with other settings, at a person's request.

The raw samples and their recorded settings stay. The blocks name the new settings and get a break at either end, later
totals move by the difference, and the old figures go into the journal.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import takewhile

from ...common.errors import Failure, InputError
from ...config import Setup, boundaries, differences, is_running, iso
from ...models import Totals
from ..store import Event, OldFigure, Period, Sending, Store, state_after
from .account import Account
from .recomputation import NEW_SETUP, Rework, rework


@dataclass(frozen=True)
class Correction:
    """Worked out, but not applied."""

    setup: Setup
    start_ms: int
    end_ms: int
    before: Totals
    after: Totals
    edit_stamp: str
    reworks: list[Rework]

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
        if any(
            one.kind == "damaged" and one.touches(self.start_ms, self.end_ms) for one in store.journal.events(point)
        ):
            found.append("raw samples of this time were lost to damage, and their energy stays as it was")
        latest = store.latest(point)
        if latest and is_running(store.path.parent) and differences(store.setups[latest.setup], self.setup):
            found.append("the daemon still meters with other settings; reload it, and then correct up to that time")
        return found

    def periods(self, store: Store) -> Iterator[tuple[Period, Period]]:
        """Each closed hour and day from its start on, before and after."""
        for one in list(store.periods.of(self.setup.name, self.start_ms)):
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
        at_ms for one in store.periods.between(setup.name, start_ms, end_ms) for at_ms in (one.start_ms, one.end_ms)
    )
    edges_ms = sorted({start_ms, end_ms, *hours_ms, *(at_ms for at_ms in closed_ms if start_ms < at_ms < end_ms)})
    passes = account.passes if start_ms < end_ms else []
    reworks = [one for ids in passes if (one := rework(account, ids, setup, edges_ms, show))]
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
        setup_id = store.setups.id_of(correction.setup)
        for own in reversed(correction.reworks):  # each moves the totals of those after it
            _store_rework(store, own, setup_id)
        figures = []
        for old, new in correction.periods(store):
            store.periods.save(new)
            if old.start_ms < correction.end_ms:
                figures.append(OldFigure(old.span, old.start_ms, old.totals.as_dict(), new.totals.as_dict()))
        times_ms, totals = (
            (correction.start_ms, correction.end_ms, now_ms),
            (correction.before.as_dict(), correction.after.as_dict()),
        )
        store.journal.add(Event("corrected", point, *times_ms, reason, False, *totals, tuple(figures)))


def _store_rework(store: Store, own: Rework, setup_id: int) -> None:
    for old, new in zip(own.blocks, own.reworked, strict=True):
        now = next(store.blocks(old.point, old.id))
        if now.end != old.end:  # the daemon has gone on with it
            new = replace(now.plus(own.change), breaks=new.breaks, corrections=new.corrections)
        corrections = {at_ms: setup_id if one == NEW_SETUP else one for at_ms, one in new.corrections.items()}
        new = replace(new, corrections=corrections)
        store.save(replace(new, state=state_after(store, new)))
    store.shift_totals(own.blocks[-1].point, own.blocks[-1].id + 1, own.change)

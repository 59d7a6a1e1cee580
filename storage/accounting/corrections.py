"""Corrections: recomputing a time range with other settings, at a person's request.

The raw samples and their recorded settings stay. The blocks in the range name the new settings and get a discontinuity
at either end, all later running totals move by the difference, and the old figures go into the journal.

`plan_correction` does the slow work without a lock, so that the daemon can go on. `apply_correction` then writes the
result in one transaction, unless the store's past has been edited in between.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import takewhile

from ...common.errors import Failure, InputError
from ...config import PointSetup, differing_keys, format_iso, is_daemon_running, iter_period_ends
from ...models import Totals
from ..store import CorrectedPeriod, JournalEvent, Period, SendStatus, Store, state_after
from .account import Account
from .recomputation import NEW_SETUP_ID, RecomputedPass, recompute_pass


@dataclass(frozen=True)
class Correction:
    """A correction that has been worked out, but not applied."""

    setup: PointSetup  # the new settings
    start_ms: int
    end_ms: int
    before: Totals  # of the corrected range
    after: Totals
    edit_stamp: str  # of the store when the plan was made
    recomputed_passes: list[RecomputedPass]  # in the order of recording

    def change_at(self, time_ms: int) -> Totals:
        """Return by how much the running totals change at this time. Within the range, it must be a period's edge."""
        if time_ms <= self.start_ms:
            return Totals()
        if time_ms < self.end_ms:
            return sum((recomputed.edge_changes[time_ms] for recomputed in self.recomputed_passes), Totals())
        return sum((recomputed.change for recomputed in self.recomputed_passes), Totals())

    def warnings(self, store: Store) -> list[str]:
        """Return what a person should know before applying this correction."""
        point = self.setup.name
        messages = []
        if self.after.is_close(self.before):
            remedy = "if you expected others, mend the site file first"
            messages.append(f"for {point}, these settings give the figures that are there already; {remedy}")
        newly_invalid = self.after.invalid_samples - self.before.invalid_samples
        if newly_invalid > 0:
            messages.append(f"{newly_invalid} more samples are invalid under these settings")
        events = store.journal.events(point)
        if any(event.kind == "damaged" and event.overlaps(self.start_ms, self.end_ms) for event in events):
            messages.append("raw samples of this time were lost to damage, and their energy stays as it was")
        latest = store.latest_block(point)
        if (
            latest
            and is_daemon_running(store.path.parent)
            and differing_keys(store.setups[latest.setup_id], self.setup)
        ):
            messages.append("the daemon still meters with other settings; reload it, and then correct up to that time")
        return messages

    def period_changes(self, store: Store) -> Iterator[tuple[Period, Period]]:
        """Yield each closed hour and day from the correction's start on, as it is and as it will be.

        Periods after the corrected range keep their own totals, and only their running totals move.
        """
        for old in list(store.periods.for_point(self.setup.name, self.start_ms)):
            start_change = self.change_at(old.start_ms)
            end_change = self.change_at(old.end_ms)
            new = old._replace(running_totals=old.running_totals + end_change)
            if old.start_ms < self.end_ms:
                new = new._replace(
                    totals=old.totals + end_change - start_change,
                    flags=tuple(sorted({*old.flags, "corrected"})),
                    uncorrected=old.uncorrected or old.totals,
                    figures=None,  # `backfill_figures` derives them again
                )
                if old.send_status is SendStatus.SENT:
                    new = new._replace(send_status=SendStatus.WAITING)
            yield old, new


def plan_correction(
    store: Store, setup: PointSetup, start_ms: int, end_ms: int, show_progress: Callable[[float], None]
) -> Correction:
    """Work out what a point's totals between these times are under this setup.

    This changes nothing, and holds no lock. Raises InputError if the range has no samples, or pruned ones.
    """
    with store.transaction(write=False):
        edit_stamp = store.edit_stamp
        latest = store.latest_non_provisional(setup.name)
    if latest is None:
        raise InputError(f"{store.path.parent}: has no samples of {setup.name} yet, so there is nothing to correct")
    account = Account(store, latest)
    start_ms = max(start_ms, account.start_ms)
    end_ms = min(end_ms, account.end_ms + 1)
    pruned = store.latest_pruned(setup.name)
    if pruned and pruned.reached_ms >= start_ms:
        raise InputError(
            f"the raw samples of {setup.name} up to {format_iso(pruned.reached_ms)} are pruned, "
            "and cannot be computed again; "
            "give a later --from"
        )
    edges_ms = _period_edges_ms(store, setup, start_ms, end_ms)
    results: list[RecomputedPass] = []
    if start_ms < end_ms:
        for pass_ids in account.passes:
            if recomputed := recompute_pass(account, pass_ids, setup, edges_ms, show_progress):
                results.append(recomputed)
    if not results:
        raise InputError(
            f"{setup.name} has no samples in that time; check the period. It has them from "
            f"{format_iso(account.start_ms)} to {format_iso(account.end_ms)}"
        )
    before = account.totals_at(end_ms) - account.totals_at(start_ms)
    after = sum((recomputed.change for recomputed in results), before)
    return Correction(setup, start_ms, end_ms, before, after, edit_stamp, results)


def _period_edges_ms(store: Store, setup: PointSetup, start_ms: int, end_ms: int) -> list[int]:
    """Return the range's two ends, and every time between them at which a period may begin or end.

    That includes every full hour, since the daemon may close more hours before the correction is applied.
    """
    edges_ms = {start_ms, end_ms}
    edges_ms.update(takewhile(lambda edge_ms: edge_ms < end_ms, iter_period_ends(start_ms, "hour", setup.zone)))
    for period in store.periods.between(setup.name, start_ms, end_ms):
        edges_ms.update(edge_ms for edge_ms in (period.start_ms, period.end_ms) if start_ms < edge_ms < end_ms)
    return sorted(edges_ms)


def apply_correction(store: Store, correction: Correction, reason: str, now_ms: int) -> None:
    """Write a planned correction to the blocks, the periods and the journal, in one transaction.

    The daemon may be running. Raises Failure if the plan is out of date.
    """
    point = correction.setup.name
    with store.transaction():
        pruned = store.latest_pruned(point)
        is_pruned_since = pruned is not None and pruned.reached_ms >= correction.start_ms
        if store.edit_stamp != correction.edit_stamp or is_pruned_since:
            raise Failure("the store has changed meanwhile, so nothing was corrected; run the command again")
        setup_id = store.setups.get_or_add(correction.setup)
        # Last pass first: each moves the totals of all later blocks, and saving a later pass would undo that.
        for recomputed in reversed(correction.recomputed_passes):
            _save_recomputed_pass(store, recomputed, setup_id)
        changed_periods = []
        for old, new in correction.period_changes(store):
            store.periods.save(new)
            if old.start_ms < correction.end_ms:
                changed_periods.append(
                    CorrectedPeriod(old.span, old.start_ms, old.totals.as_dict(), new.totals.as_dict())
                )
        event = JournalEvent(
            "corrected",
            point,
            correction.start_ms,
            correction.end_ms,
            made_ms=now_ms,
            text=reason,
            before=correction.before.as_dict(),
            after=correction.after.as_dict(),
            periods=tuple(changed_periods),
        )
        store.journal.add(event)


def _save_recomputed_pass(store: Store, recomputed: RecomputedPass, setup_id: int) -> None:
    """Save the corrected blocks of one pass, and move the running totals of all later blocks by its change."""
    for old, new in zip(recomputed.old_blocks, recomputed.new_blocks, strict=True):
        current = next(store.blocks(old.point, old.id))
        if current.end != old.end:  # the daemon has added samples to it since the plan was made
            new = replace(
                current.plus(recomputed.change), discontinuities=new.discontinuities, corrections=new.corrections
            )
        corrections = {
            offset_ms: setup_id if planned_id == NEW_SETUP_ID else planned_id
            for offset_ms, planned_id in new.corrections.items()
        }
        new = replace(new, corrections=corrections)
        store.save_block(replace(new, state=state_after(store, new)))
    last = recomputed.old_blocks[-1]
    store.shift_totals(last.point, last.id + 1, recomputed.change)

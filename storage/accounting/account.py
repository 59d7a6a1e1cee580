"""A point's running totals at any moment, and how far they can be trusted there.

Blocks are numbered in the order of recording, which is usually the order of time too. But if a clock was ahead and came
back, their times rise, fall back and rise again. Each run of blocks with rising times is a *pass*, given as a range of
block ids (`Store.monotonic_runs`). Nearly every point has just one. The running totals go on from pass to pass, so the
totals at a time are those of the first pass, plus what each later pass has gained before that time.

A *loss* is a journal event that says that raw samples are gone: damage, or a restore from a backup.
"""

from functools import cached_property
from zoneinfo import ZoneInfo

from ...config import DAY_MS, FOREVER_MS, HOUR_MS
from ...models import Totals
from ..store import (
    Block,
    ComputedSegment,
    Discontinuity,
    JournalEvent,
    Period,
    SamplePosition,
    SiteInterval,
    Store,
    TimedTotals,
    replay_history,
    site_intervals,
)
from .totals_finder import TotalsFinder

_LOSS_KINDS = {"damaged", "restored"}  # as kinds of events, and as flags of periods


class Account:
    """A read-only view of one point's totals and closed periods, up to the block `latest`.

    It ignores what the daemon records after that block. It caches what it reads, so make a new one after the store's
    past has been edited.
    """

    def __init__(self, store: Store, latest: Block) -> None:
        self.store = store
        self.latest = latest
        self.point = latest.point
        self.passes = [
            range(pass_ids.start, min(pass_ids.stop, latest.id + 1))
            for pass_ids in store.monotonic_runs(self.point)
            if pass_ids.start <= latest.id
        ]
        self.opening = store.opening_totals(self.point) or latest.settled_totals
        # By pass: the two known totals between which the last lookup fell. A later lookup between them needs no
        # replay, so a gap of months costs one replay, and not one for each of its hours.
        self._brackets: dict[range, tuple[TimedTotals, TimedTotals] | None] = {}
        self._end_blocks_by_pass: dict[range, tuple[Block, Block]] = {}

    @cached_property
    def events(self) -> list[JournalEvent]:
        """The point's journal."""
        return self.store.journal.events(self.point)

    @cached_property
    def start_ms(self) -> int:
        """The earliest recorded time, in any pass."""
        return min(self.opening.time_ms, *(self.end_blocks(pass_ids)[0].start_ms for pass_ids in self.passes))

    @cached_property
    def end_ms(self) -> int:
        """The highest time of a sample, in any pass."""
        return max(self.end_blocks(pass_ids)[1].end_ms for pass_ids in self.passes)

    @cached_property
    def zone(self) -> ZoneInfo:
        """The time zone of the latest block's setup."""
        return self.store.setups[self.latest.setup_id].zone

    @cached_property
    def site_intervals(self) -> list[SiteInterval]:
        """The intervals that the point has spent under each name of its site, in the order of time."""
        return site_intervals(self.store, self.point)

    def recorded_s(self, period: Period) -> float:
        """Return how much of a period lies between the point's first sample and its last.

        A point's first hour and day begin before its first sample. Once it is removed, its last ones end after.
        """
        start_ms = max(period.start_ms, self.start_ms)
        end_ms = min(period.end_ms, self.end_ms + 1)
        return max(end_ms - start_ms, 0) / 1000

    def site_interval_at(self, time_ms: int) -> SiteInterval:
        """Return the site interval that holds this time. In the downtime between two, return the earlier."""
        return next(interval for interval in reversed(self.site_intervals) if interval.start_ms <= time_ms)

    @cached_property
    def latest_pruned(self) -> Block | None:
        """The last block whose raw samples have been pruned."""
        return self.store.latest_pruned(self.point)

    def end_blocks(self, pass_ids: range) -> tuple[Block, Block]:
        """Return the first and the last block of a pass."""
        if pass_ids not in self._end_blocks_by_pass:
            has_latest = self.latest.id in pass_ids
            last = self.latest if has_latest else self.store.last_started_by(self.point, FOREVER_MS, pass_ids)
            first = next(self.store.blocks(self.point, pass_ids.start), self.latest)
            self._end_blocks_by_pass[pass_ids] = first, last or self.latest
        return self._end_blocks_by_pass[pass_ids]

    def totals_at(self, time_ms: int) -> Totals:
        """Return the running totals of all that is dated before this time.

        This replays an hour at most. Where raw samples are pruned, it interpolates within the hour.
        """
        totals = self._totals_in_pass(self.passes[0], time_ms)
        for pass_ids in self.passes[1:]:
            # At time 0, a pass has the totals that it began with, so the difference is what it has gained.
            totals += self._totals_in_pass(pass_ids, time_ms) - self._totals_in_pass(pass_ids, 0)
        return totals

    def booked_totals_at(self, time_ms: int) -> Totals:
        """Return the running totals like `totals_at`, but as a closed period has them if one begins or ends there.

        Use this for the edges of periods, so that periods always add up.
        """
        if period := self._period_with_edge_at(time_ms):
            return period.running_totals if period.end_ms == time_ms else period.running_totals - period.totals
        if len(self.passes) > 1 and (totals := self._interpolate_in_pruned_hour(time_ms)):
            return totals
        return self.totals_at(time_ms)

    def _interpolate_in_pruned_hour(self, time_ms: int) -> Totals | None:
        """Interpolate within the closed hour that holds this time, if there is one and its samples are pruned.

        A pruned block may span a day. In a later pass its totals cannot be matched with those of its hours, so
        `totals_at` would interpolate over the whole block.
        """
        block = self.store.next_in_time(self.point, time_ms)
        if not (block and block.pruned):
            return None
        for hour in self.store.periods.between(self.point, time_ms, time_ms, "hour"):
            if block.start_ms <= hour.start_ms < time_ms and self._is_up_to_date(hour):
                start = TimedTotals(hour.start_ms, hour.running_totals - hour.totals)
                return start.interpolate(TimedTotals(hour.end_ms, hour.running_totals), time_ms).totals
        return None

    def is_unknown_at(self, time_ms: int) -> bool:
        """Return whether damage or a restore has taken all that was known of the totals at this time."""
        is_in_hole = any(event.is_blind and event.start_ms < time_ms <= event.end_ms for event in self.events)
        return is_in_hole and not self._period_with_edge_at(time_ms)

    def may_have_closed(self, end_ms: int) -> bool:
        """Return whether a period that ends at this time may have closed, and gone to InfluxDB, before a loss."""
        return any(max(loss.made_ms, loss.end_ms) >= end_ms for loss in self._losses)

    @cached_property
    def _losses(self) -> list[JournalEvent]:
        return [event for event in self.events if event.kind in _LOSS_KINDS]

    def is_exact_at(self, time_ms: int) -> bool:
        """Return whether the totals at this time can still be had as they first were, not only by interpolation."""
        is_in_loss = any(loss.start_ms <= time_ms <= loss.end_ms for loss in self._losses)
        period = self._period_with_edge_at(time_ms)
        if time_ms <= self.start_ms:
            return True
        if period:
            # A period with a loss among its flags closed after that loss, and had only interpolated totals itself.
            closed_after_loss = is_in_loss and bool(set(period.flags) & _LOSS_KINDS)
            if not closed_after_loss:
                return True
        pruned = self.store.latest_pruned(self.point)
        is_pruned = pruned is not None and time_ms <= pruned.reached_ms + HOUR_MS
        if is_in_loss or is_pruned:
            return False
        return not self._is_among_lost_samples(time_ms)

    def _is_among_lost_samples(self, time_ms: int) -> bool:
        """Return whether the count of samples jumps across this time. That shows a hole even if its event is lost."""
        self.totals_at(time_ms)  # for its side effect on `_brackets`
        return any(
            before.time_ms < time_ms <= after.time_ms and after.totals.samples > before.totals.samples + 1
            for before, after in filter(None, self._brackets.values())
        )

    def _period_with_edge_at(self, time_ms: int) -> Period | None:
        """Return a closed period that begins or ends at this time, and whose running totals are up to date."""
        for period in self.store.periods.between(self.point, time_ms - 1, time_ms):
            if time_ms in (period.start_ms, period.end_ms) and self._is_up_to_date(period):
                return period
        return None

    def _is_up_to_date(self, period: Period) -> bool:
        """Return whether the running totals that were saved with a period still hold.

        They do not if a later pass has dated samples before the period after it had closed. A pass that reaches into
        the period has closed it itself, and so its samples are counted.
        """
        for pass_ids in reversed(self.passes[1:]):
            if block := self.store.last_started_by(self.point, period.end_ms - 1, pass_ids):
                return block.end_ms >= period.start_ms
        return True

    def site_name_before(self, end_ms: int) -> str:
        """Return the site's name just before this time.

        A period that ends then is asked first, since it still knows the name where the blocks are gone.
        """
        for period in self.store.periods.between(self.point, end_ms - 1, end_ms - 1):
            if period.end_ms == end_ms and period.site:
                return period.site
        return self.store.setups[self.store.setup_id_before(self.point, end_ms)].site

    def is_site_name_certain(self, start_ms: int, end_ms: int, is_cut_short: bool) -> bool:
        """Return False if the site may have been renamed in or near a hole in this period.

        `is_cut_short` says that a closed period begins within this one, at an edge that the blocks do not show. That is
        a sign of a rename.
        """
        has_loss = any(loss.overlaps(start_ms, end_ms) for loss in self._losses)
        if has_loss and self._may_loss_hide_rename(start_ms, end_ms, is_cut_short):
            return False
        before = self.store.last_started_by(self.point, end_ms - 1)
        after = self.store.next_in_time(self.point, end_ms)
        if after is None:
            return True
        has_last_samples = before is not None and before.cumulative_count >= self.booked_totals_at(end_ms).count
        if has_last_samples:
            return True
        # The period's last blocks are gone, so the name must be the same on both sides of them.
        return self.site_name_before(end_ms) == self.store.setups[after.setup_id].site

    def _may_loss_hide_rename(self, start_ms: int, end_ms: int, is_cut_short: bool) -> bool:
        """Return whether the site's name is in doubt for a period that a loss overlaps.

        Blocks that have lost their setup bear today's name, so all else that knows a name must agree with them.
        """
        nearby = list(self.store.periods.between(self.point, end_ms - 2 * DAY_MS, end_ms))
        nearby_names = {period.site for period in nearby if period.site}
        names = nearby_names | set(self.store.setups.site_names(self.point).values())
        is_named_by_period = any(
            period.site and period.start_ms <= start_ms and period.end_ms == end_ms for period in nearby
        )
        if is_named_by_period:
            return False
        first_ms = max(start_ms, self.start_ms)
        starts_in_hole = any(loss.is_blind and loss.start_ms <= first_ms < loss.end_ms for loss in self._losses)
        starts_in_closed_period = any(period.start_ms <= first_ms <= period.end_ms for period in nearby)
        if is_cut_short or (starts_in_hole and not starts_in_closed_period):
            return True
        other_names = names - {self.site_name_before(end_ms)}
        return bool(other_names)

    def period_flags(self, start_ms: int, end_ms: int) -> tuple[str, ...]:
        """Return the flags of a period between these times: the kinds of its journal events, and `clock_doubtful`.

        A rename is no flag, since it casts no doubt on the figures.
        """
        names = {event.kind for event in self.events if event.kind != "renamed" and event.overlaps(start_ms, end_ms)}
        clock_flags = ["clock_doubtful"] if self.store.has_doubtful_times(self.point, start_ms, end_ms) else []
        return tuple(sorted({*names, *clock_flags}))

    def _totals_in_pass(self, pass_ids: range, time_ms: int) -> Totals:
        """Return the running totals that one pass had reached at this time. Outside it, those at its nearer end."""
        last = self.end_blocks(pass_ids)[1]
        if time_ms > last.end_ms:
            return last.totals
        if bracket := self._brackets.get(pass_ids):
            earlier, later = bracket
            if earlier.time_ms < time_ms < later.time_ms:
                return earlier.interpolate(later, time_ms).totals
        position, start = self._replay_start(pass_ids, time_ms)
        if time_ms <= start.time_ms:
            return start.totals
        finder = TotalsFinder([time_ms], start)
        for item in replay_history(self.store, self.point, position, last, small_batches_from_ms=time_ms):
            if isinstance(item, ComputedSegment):
                finder.feed(*item)
            elif isinstance(item, Discontinuity):
                finder.feed_totals(*item.known_totals)
            elif item.pruned:
                finder.feed_totals(*self._known_totals_of_pruned(item, finder.latest or start))
            if finder.is_done:
                break
        (at_time,) = finder.finish(last.totals)
        self._brackets[pass_ids] = finder.bracket
        return at_time.totals

    def _replay_start(self, pass_ids: range, time_ms: int) -> tuple[SamplePosition, TimedTotals]:
        """Return where a replay up to this time starts, and the totals there.

        That is the end of the pass's last block whose totals are settled before this time, or else the pass's start.
        """
        store = self.store
        first, last = self.end_blocks(pass_ids)
        block = store.last_started_by(self.point, time_ms - 1, pass_ids)
        if block and block.id == last.id:
            block = last  # as this account knows it; the daemon may have added to it since
        while block and block.id in pass_ids and block.settled_ms >= time_ms:
            block = store.previous_block(block)
        if block and block.id in pass_ids:
            return block.end, block.settled_totals
        if end_of_previous_pass := store.previous_block(first):
            return end_of_previous_pass.end, TimedTotals(first.start_ms, end_of_previous_pass.totals)
        return SamplePosition(), self.opening

    def _known_totals_of_pruned(self, block: Block, before: TimedTotals) -> list[TimedTotals]:
        """Return the totals that are still known within a pruned block, in the order of time.

        They come from its discontinuities, from the edges of the closed hours around it, and from its end. `before` is
        the last known total before the block.
        """
        candidates = [timed for discontinuity in block.discontinuities for timed in discontinuity.known_totals]
        for hour in self.store.periods.between(self.point, before.time_ms, block.settled_ms, "hour"):
            # Once a later pass has samples before an hour's end, its running totals need not be those of this pass.
            is_reached_by_later_pass = any(
                self.store.last_started_by(self.point, hour.end_ms - 1, pass_ids) for pass_ids in self.passes[1:]
            )
            if not is_reached_by_later_pass:
                candidates += [
                    TimedTotals(hour.start_ms, hour.running_totals - hour.totals),
                    TimedTotals(hour.end_ms, hour.running_totals),
                ]
        if block.restart and not block.discontinuities:
            # The downtime before the block gets missing time, and none of the block's energy.
            downtime = Totals(missing_s=(block.start_ms - before.time_ms) / 1000)
            candidates.append(TimedTotals(block.start_ms, before.totals + downtime))
        inside = (timed for timed in candidates if before.time_ms < timed.time_ms <= block.settled_ms)
        block_end = TimedTotals(max(block.settled_ms, before.time_ms), block.totals)
        return [*sorted(inside, key=lambda timed: timed.time_ms), block_end]

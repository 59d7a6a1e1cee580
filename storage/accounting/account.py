"""A point's totals at any moment."""

from functools import cached_property
from zoneinfo import ZoneInfo

from ...config import DAY_MS, HOUR_MS
from ...models import Totals
from ..store import Block, Break, Computed, Event, Mark, Period, Position, Stay, Store, replay, stays
from .mark_finder import MarkFinder

_LOSSES = {"damaged", "restored"}


class Account:
    """One point's books, as they stand up to a block."""

    def __init__(self, store: Store, latest: Block) -> None:
        self.store, self.latest, self.point = store, latest, latest.point
        self.passes = [
            range(one.start, min(one.stop, latest.id + 1)) for one in store.passes(self.point) if one.start <= latest.id
        ]
        self.opening = store.opening(self.point) or latest.mark
        # By pass. A gap of months then costs one replay, and not one for each of its hours.
        self._brackets: dict[range, tuple[Mark, Mark] | None] = {}
        self._ends: dict[range, tuple[Block, Block]] = {}

    @cached_property
    def events(self) -> list[Event]:
        return self.store.journal.events(self.point)

    @cached_property
    def start_ms(self) -> int:
        """The earliest time in the books."""
        return min(self.opening.time_ms, *(self.ends(ids)[0].start_ms for ids in self.passes))

    @cached_property
    def end_ms(self) -> int:
        return max(self.ends(ids)[1].end_ms for ids in self.passes)

    @cached_property
    def zone(self) -> ZoneInfo:
        return self.store.setups[self.latest.setup].zone

    @cached_property
    def stays(self) -> list[Stay]:
        return stays(self.store, self.point)

    def recorded_s(self, period: Period) -> float:
        """A point's first hour and day begin before its first sample. Once it is removed, its last ones end after."""
        return max(min(period.end_ms, self.end_ms + 1) - max(period.start_ms, self.start_ms), 0) / 1000

    def stay_at(self, time_ms: int) -> Stay:
        """In the downtime between two, the earlier."""
        return next(one for one in reversed(self.stays) if one.start_ms <= time_ms)

    @cached_property
    def latest_pruned(self) -> Block | None:
        return self.store.latest_pruned(self.point)

    def ends(self, ids: range) -> tuple[Block, Block]:
        """The first and the last block of a pass."""
        if ids not in self._ends:
            last = self.latest if self.latest.id in ids else self.store.begun_by(self.point, 2**62, ids)
            self._ends[ids] = next(self.store.blocks(self.point, ids.start), self.latest), last or self.latest
        return self._ends[ids]

    def totals_at(self, time_ms: int) -> Totals:
        """Of all that is dated before this time. It replays an hour at most.

        Where raw data is pruned, it interpolates within the hour.
        """
        totals = self._in_pass(self.passes[0], time_ms)
        for ids in self.passes[1:]:
            totals += self._in_pass(ids, time_ms) - self._in_pass(ids, 0)
        return totals

    def booked_at(self, time_ms: int) -> Totals:
        """As `totals_at`, but a closed period has the last word on its edges. So periods always add up."""
        if one := self._closed_at(time_ms):
            return one.at_end if one.end_ms == time_ms else one.at_end - one.totals
        # A pruned block may span a day. In a later pass, its totals cannot be matched with those of its hours.
        if len(self.passes) > 1 and (block := self.store.next_in_time(self.point, time_ms)) and block.pruned:
            for hour in self.store.periods.between(self.point, time_ms, time_ms, "hour"):
                if block.start_ms <= hour.start_ms < time_ms and self._is_last_word(hour):
                    start = Mark(hour.start_ms, hour.at_end - hour.totals)
                    return start.toward(Mark(hour.end_ms, hour.at_end), time_ms).totals
        return self.totals_at(time_ms)

    def is_blind_at(self, time_ms: int) -> bool:
        """Whether damage or a restore has taken what was known of the totals at this time."""
        is_inside = any(one.is_blind and one.start_ms < time_ms <= one.end_ms for one in self.events)
        return is_inside and not self._closed_at(time_ms)

    def may_have_closed(self, end_ms: int) -> bool:
        """Whether a period that ends then may have closed, and gone to InfluxDB, before the store was hurt."""
        return any(max(one.made_ms, one.end_ms) >= end_ms for one in self._losses)

    @cached_property
    def _losses(self) -> list[Event]:
        return [one for one in self.events if one.kind in _LOSSES]

    def is_exact_at(self, time_ms: int) -> bool:
        """Whether the totals at this time are still to be had as they first were, and not only by interpolation."""
        is_near_loss = any(one.start_ms <= time_ms <= one.end_ms for one in self._losses)
        closed = self._closed_at(time_ms)  # if that was after the loss, it knew no better
        if time_ms <= self.start_ms or (closed and not (is_near_loss and set(closed.flags) & _LOSSES)):
            return True
        pruned = self.store.latest_pruned(self.point)
        if is_near_loss or (pruned and time_ms <= pruned.reached_ms + HOUR_MS):
            return False
        self.totals_at(time_ms)  # the journal may have lost its word of a hole, but the count of samples shows it
        return not any(
            before.time_ms < time_ms <= after.time_ms and after.totals.samples > before.totals.samples + 1
            for before, after in filter(None, self._brackets.values())
        )

    def _closed_at(self, time_ms: int) -> Period | None:
        neighbours = self.store.periods.between(self.point, time_ms - 1, time_ms)
        return next(
            (one for one in neighbours if time_ms in (one.start_ms, one.end_ms) and self._is_last_word(one)), None
        )

    def _is_last_word(self, period: Period) -> bool:
        """Its totals of all time are out of date if samples were dated before it after it had closed."""
        for ids in reversed(self.passes[1:]):
            if block := self.store.begun_by(self.point, period.end_ms - 1, ids):
                return block.end_ms >= period.start_ms
        return True

    def site_until(self, end_ms: int) -> str:
        """The site's name before this time. A period that closed then still knows it where the blocks are gone."""
        closed = self.store.periods.between(self.point, end_ms - 1, end_ms - 1)
        names = (one.site for one in closed if one.end_ms == end_ms and one.site)
        return next(names, None) or self.store.setups[self.store.setup_until(self.point, end_ms)].site

    def is_site_sure(self, start_ms: int, end_ms: int, is_cut: bool) -> bool:
        """False if the site may have been renamed in or near a hole in this period. `is_cut` is a sign of that."""
        if any(one.touches(start_ms, end_ms) for one in self._losses):
            # Blocks that have lost their setup bear today's name, so all else that knows a name must agree.
            around = list(self.store.periods.between(self.point, end_ms - 2 * DAY_MS, end_ms))
            is_named = any(one.site and one.start_ms <= start_ms and one.end_ms == end_ms for one in around)
            names = {one.site for one in around if one.site} | set(self.store.setups.sites_of(self.point).values())
            begun_ms = max(start_ms, self.start_ms)
            is_start_blind = any(one.is_blind and one.start_ms <= begun_ms < one.end_ms for one in self._losses)
            is_start_blind = is_start_blind and not any(one.start_ms <= begun_ms <= one.end_ms for one in around)
            if not is_named and (is_cut or is_start_blind or names - {self.site_until(end_ms)}):
                return False
        before, after = self.store.begun_by(self.point, end_ms - 1), self.store.next_in_time(self.point, end_ms)
        if after is None or (before and before.count >= self.booked_at(end_ms).count):
            return True
        return self.site_until(end_ms) == self.store.setups[after.setup].site

    def flags(self, start_ms: int, end_ms: int) -> tuple[str, ...]:
        """What a reader of this period's figures should know."""
        kinds = [one.kind for one in self.events if one.kind != "renamed" and one.touches(start_ms, end_ms)]
        doubts = ["clock_doubtful"] if self.store.has_doubtful_times(self.point, start_ms, end_ms) else []
        return tuple(sorted({*kinds, *doubts}))

    def _in_pass(self, ids: range, time_ms: int) -> Totals:
        last = self.ends(ids)[1]
        if time_ms > last.end_ms:
            return last.totals
        if (bracket := self._brackets.get(ids)) and bracket[0].time_ms < time_ms < bracket[1].time_ms:
            return bracket[0].toward(bracket[1], time_ms).totals
        after, start = self._start_before(ids, time_ms)
        if time_ms <= start.time_ms:
            return start.totals
        finder = MarkFinder([time_ms], start)
        for step in replay(self.store, self.point, after, last, slow_from_ms=time_ms):
            if isinstance(step, Computed):
                finder.feed(*step)
            elif isinstance(step, Break):
                finder.reach(*step.marks)
            elif step.pruned:
                finder.reach(*self._known_marks(step, finder.latest or start))
            if finder.is_done:
                break
        (mark,) = finder.finish(last.totals)
        self._brackets[ids] = finder.bracket
        return mark.totals

    def _start_before(self, ids: range, time_ms: int) -> tuple[Position, Mark]:
        """The end of the pass's last block whose totals are settled before this time; or else the pass's start."""
        store, (first, last) = self.store, self.ends(ids)
        done = store.begun_by(self.point, time_ms - 1, ids)
        done = last if done and done.id == last.id else done
        while done and done.id in ids and done.settled_ms >= time_ms:
            done = store.before(done)
        if done and done.id in ids:
            return done.end, done.mark
        if before := store.before(first):
            return before.end, Mark(first.start_ms, before.totals)
        return Position(), self.opening

    def _known_marks(self, block: Block, before: Mark) -> list[Mark]:
        """What is left of a pruned block: the closed hours around it, its breaks, and its end."""
        marks = [mark for one in block.breaks for mark in one.marks]
        for hour in self.store.periods.between(self.point, before.time_ms, block.settled_ms, "hour"):
            if not any(self.store.begun_by(self.point, hour.end_ms - 1, ids) for ids in self.passes[1:]):
                marks += [Mark(hour.start_ms, hour.at_end - hour.totals), Mark(hour.end_ms, hour.at_end)]
        if block.restart and not block.breaks:
            marks.append(
                Mark(block.start_ms, before.totals + Totals(missing_s=(block.start_ms - before.time_ms) / 1000))
            )
        inside = (mark for mark in marks if before.time_ms < mark.time_ms <= block.settled_ms)
        return [
            *sorted(inside, key=lambda mark: mark.time_ms),
            Mark(max(block.settled_ms, before.time_ms), block.totals),
        ]

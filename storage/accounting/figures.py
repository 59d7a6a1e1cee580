"""The figures (mean temperatures and peaks) of any time range.

Unlike totals, figures cannot be subtracted, only merged. So a range is put together from the figures that were saved
with its closed days, then from those of closed hours, and from a replay of the raw samples for what is left.
"""

from collections.abc import Iterator
from datetime import tzinfo
from functools import lru_cache, partial
from typing import Any, Protocol

from ...config import DAY_MS, FOREVER_MS, Span, format_iso, period_bounds, utc_offset_ms
from ...models import Installation, Results
from ...models.operation.figures import Contract, Figures
from ...models.operation.hourly import HourlyFigures
from ...models.spec import Floats
from ..store import Block, ComputedSegment, Discontinuity, Period, SamplePosition, Store, replay_history
from .account import Account
from .totals_finder import TimedBatch


class FigureBatch(TimedBatch, Protocol):
    """A batch of samples with all that the figures need beside its results."""

    @property
    def t_outdoor_c(self) -> Floats | None: ...
    @property
    def installation(self) -> Installation: ...
    @property
    def signal_quality(self) -> Floats | None: ...


class FigureCollector(HourlyFigures):
    """A collector of hourly figures that takes batches as the store and other recordings give them."""

    def __init__(self, start_ms: int, end_ms: int, zone: tzinfo) -> None:
        super().__init__(start_ms, end_ms, partial(utc_offset_ms, zone=zone))

    def add_batch(
        self, batch: FigureBatch, results: Results, follows_jump: bool = False
    ) -> Iterator[tuple[int, Figures]]:
        """Add a batch, and yield the start and the figures of each hour that it completes.

        `follows_jump` says that a discontinuity with known totals came before the batch, as an item of its own. Samples
        may be lost there, so nothing is interpolated from a sample that lies more than the gap limit back.
        """
        if follows_jump or batch.known_totals(results.before):
            self.forget_if_older_than(int(batch.time_ms[0] - 1000 * batch.installation.max_gap_s))
        return self.feed(batch.time_ms, results, batch.t_outdoor_c, batch.signal_quality)


def figure_values(figures: Figures, contract: Contract | None) -> dict[str, Any]:
    """Return the figures under their public names, with ISO times, as JSON has them."""
    return with_iso_times(figures.values(contract))


def with_iso_times(values: dict[str, Any]) -> dict[str, Any]:
    """Return the figures' values with the times of the peaks in ISO 8601, and not in milliseconds."""
    times = {name: format_iso(value) for name, value in values.items() if name.endswith("_time") and value is not None}
    return values | times


def figures_between(account: Account, start_ms: int, end_ms: int, spans: tuple[Span, ...] = ("day", "hour")) -> Figures:
    """Return the figures of as much of this time as is still known. `Figures.if_covering` tells whether that is enough.

    `spans` are the kinds of closed period whose saved figures may be used, longest first.
    """
    # The margin keeps the first and the last day inside, which reach beyond the samples.
    start_ms = max(start_ms, account.start_ms - 2 * DAY_MS)
    end_ms = min(end_ms, account.end_ms + 2 * DAY_MS)
    return Figures.merge(_covering_figures(account, start_ms, end_ms, spans))


def figures_of_period(account: Account, period: Period) -> Figures:
    """Return a period's saved figures, or else derive them: a day's from its hours, and an hour's from its samples."""
    if period.figures:
        return period.figures
    shorter_spans: tuple[Span, ...] = ("hour",) if period.span == "day" else ()
    return figures_between(account, period.start_ms, period.end_ms, shorter_spans)


def _covering_figures(account: Account, start_ms: int, end_ms: int, spans: tuple[Span, ...]) -> Iterator[Figures]:
    """Yield figures that cover this time once: those of whole periods of the first span, and shorter ones between."""
    if start_ms >= end_ms:
        return
    if not spans:
        # With the end cut to the last hour, today and this month ask for the same time, which is then replayed once.
        end_ms = min(end_ms, period_bounds(account.end_ms, "hour", account.zone)[1])
        yield from _replayed_figures(account, start_ms, end_ms)
        return
    shorter_spans = spans[1:]
    for period in account.store.periods.between(account.point, start_ms, end_ms - 1, spans[0]):
        is_inside = start_ms <= period.start_ms and period.end_ms <= end_ms
        if period.figures and is_inside:
            yield from _covering_figures(account, start_ms, period.start_ms, shorter_spans)
            yield period.figures
            start_ms = period.end_ms
    yield from _covering_figures(account, start_ms, end_ms, shorter_spans)


@lru_cache(maxsize=8)
def _replayed_figures(account: Account, start_ms: int, end_ms: int) -> list[Figures]:
    """Return the figures of each hour in this time, from the raw samples of all passes."""
    replays = (_replay_figures(account, pass_ids, start_ms, end_ms) for pass_ids in account.passes)
    return [figures for replay in replays for _, figures in replay] if start_ms < end_ms else []


def _replay_figures(account: Account, pass_ids: range, start_ms: int, end_ms: int) -> Iterator[tuple[int, Figures]]:
    """Yield the start and the figures of each hour in this time, from the raw samples of one pass."""
    store = account.store
    first, last = account.end_blocks(pass_ids)
    pruned = account.latest_pruned
    is_outside_pass = first.start_ms >= end_ms or last.end_ms <= start_ms
    is_all_pruned = pruned is not None and pruned.id in pass_ids and pruned.end_ms >= end_ms
    if is_outside_pass or is_all_pruned:
        return

    first = store.last_started_by(account.point, start_ms, pass_ids) or first
    if pruned and pruned.id > first.id:
        first = pruned
    can_skip_first = first.pruned or first.end_ms <= start_ms
    previous = first if can_skip_first else store.previous_block(first)  # the replay starts at its end
    collector = FigureCollector(start_ms, end_ms, account.zone)
    if previous and previous.id in pass_ids:
        collector.resume(previous.settled_ms, previous.latest_values["sample"])

    follows_jump = False
    for item in replay_history(
        store, account.point, previous.end if previous else SamplePosition(), last, small_batches_from_ms=end_ms
    ):
        if isinstance(item, Discontinuity):
            follows_jump = follows_jump or bool(item.known_totals)
        elif isinstance(item, ComputedSegment):
            yield from collector.add_batch(item.segment, item.results, follows_jump)
            follows_jump = False
            settled_times_ms = item.segment.time_ms[item.results.settled]
            if (settled_times_ms >= end_ms).any():
                break
    yield from collector.finish()


def backfill_figures(store: Store, point: str, after_ms: int, until_ms: int = FOREVER_MS) -> Iterator[int]:
    """Derive and save the figures of the closed periods that have none, as after an upgrade or a correction.

    This yields the end of each period when that is done, so that the caller can stop at any point. It ends early if the
    store's past is edited meanwhile. No total changes, and nothing is sent again.
    """
    account = None
    edit_stamp = store.edit_stamp
    while True:
        pending = store.periods.without_figures(point, after_ms, 2)  # an hour and a day may end at the same time
        if not pending or pending[0].end_ms > until_ms:
            return
        account = account or Account(store, _last_usable_block(store, point))
        after_ms = pending[0].end_ms
        for period in pending:
            if period.end_ms != after_ms:
                continue
            figures = figures_of_period(account, period)
            with store.transaction():
                if store.edit_stamp != edit_stamp:
                    return
                # Read it again, since it may have been sent meanwhile.
                current = store.periods.latest(point, period.span, period.end_ms) or period
                store.periods.save(current._replace(figures=figures))
        yield after_ms


def _last_usable_block(store: Store, point: str) -> Block:
    """Return the point's last block with final times, or its last block if all are provisional."""
    block = store.latest_non_provisional(point) or store.latest_block(point)
    assert block
    return block


class AccountCache(dict[str, Account]):
    """The accounts of a store by point, each opened when it is first needed."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def figures(self, period: Period) -> Figures:
        """Return a period's figures as the outputs send them, without those that cover too little of its volume."""
        figures = period.figures or figures_of_period(self[period.point], period)  # saved ones need no account
        return figures.if_covering(period.totals.volume_m3)

    def __missing__(self, point: str) -> Account:
        self[point] = Account(self._store, _last_usable_block(self._store, point))
        return self[point]

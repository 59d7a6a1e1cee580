"""The figures of any time: as they were kept with closed hours and days, and from raw samples for the rest."""

from collections.abc import Iterator
from datetime import tzinfo
from functools import partial
from typing import Any, Protocol

from ...config import DAY_MS, Span, iso, utc_offset_ms
from ...models import Installation, Results
from ...models.operation.figures import Contract, Figures
from ...models.operation.hourly import HourlyFigures
from ...models.spec import Floats
from ..store import Block, Break, Computed, Period, Position, Store, replay
from .account import Account
from .mark_finder import Timed


class Sampled(Timed, Protocol):
    @property
    def t_outdoor_c(self) -> Floats | None: ...
    @property
    def installation(self) -> Installation: ...
    @property
    def signal_quality(self) -> Floats | None: ...


class Gatherer(HourlyFigures):
    """For batches as the store and other recordings give them."""

    def __init__(self, start_ms: int, end_ms: int, zone: tzinfo) -> None:
        super().__init__(start_ms, end_ms, partial(utc_offset_ms, zone=zone))

    def see(self, batch: Sampled, results: Results, is_after_marks: bool = False) -> Iterator[tuple[int, Figures]]:
        if is_after_marks or batch.marks(results.before):
            self.forget_unless_after(int(batch.time_ms[0] - 1000 * batch.installation.max_gap_s))
        return self.feed(batch.time_ms, results, batch.t_outdoor_c, batch.signal_quality)


def figure_values(figures: Figures, contract: Contract | None) -> dict[str, Any]:
    """As JSON has them."""
    values = figures.values(contract)
    return values | {name: iso(at_ms) for name, at_ms in values.items() if name.endswith("_time") and at_ms is not None}


def figures_between(account: Account, start_ms: int, end_ms: int, spans: tuple[Span, ...] = ("day", "hour")) -> Figures:
    """Of as much of that time as is still known. `Figures.of_volume` tells whether that is enough."""
    start_ms, end_ms = max(start_ms, account.start_ms - 2 * DAY_MS), min(end_ms, account.end_ms + 2 * DAY_MS)
    return Figures.joined(_parts(account, start_ms, end_ms, spans))


def figures_of(account: Account, period: Period) -> Figures:
    return period.figures or figures_between(
        account, period.start_ms, period.end_ms, ("hour",) if period.span == "day" else ()
    )


def _parts(account: Account, start_ms: int, end_ms: int, spans: tuple[Span, ...]) -> Iterator[Figures]:
    if start_ms >= end_ms:
        return
    if not spans:
        for ids in account.passes:
            yield from (figures for _, figures in _replayed(account, ids, start_ms, end_ms))
        return
    for one in account.store.periods.between(account.point, start_ms, end_ms - 1, spans[0]):
        if one.figures and start_ms <= one.start_ms and one.end_ms <= end_ms:
            yield from _parts(account, start_ms, one.start_ms, spans[1:])
            yield one.figures
            start_ms = one.end_ms
    yield from _parts(account, start_ms, end_ms, spans[1:])


def _replayed(account: Account, ids: range, start_ms: int, end_ms: int) -> Iterator[tuple[int, Figures]]:
    store, (first, last), pruned = account.store, account.ends(ids), account.latest_pruned
    if first.start_ms >= end_ms or last.end_ms <= start_ms or (pruned and pruned.id in ids and pruned.end_ms >= end_ms):
        return
    first = store.begun_by(account.point, start_ms, ids) or first
    first = pruned if pruned and pruned.id > first.id else first
    done = first if first.pruned or first.end_ms <= start_ms else store.before(first)
    gatherer, is_after_marks = Gatherer(start_ms, end_ms, account.zone), False
    if done and done.id in ids:
        gatherer.resume(done.settled_ms, done.last["sample"])
    for step in replay(store, account.point, done.end if done else Position(), last, slow_from_ms=end_ms):
        if isinstance(step, Break):
            is_after_marks = is_after_marks or bool(step.marks)
        elif isinstance(step, Computed):
            yield from gatherer.see(*step, is_after_marks)
            is_after_marks = False
            if (step.stretch.time_ms[step.results.settled] >= end_ms).any():
                break
    yield from gatherer.finish()


def keep_figures(store: Store, point: str, after_ms: int, until_ms: int = 2**62) -> Iterator[int]:
    """Store them with the closed periods that have none, as after an upgrade or a correction.

    It gives the end of each period when that is done. No total changes, and nothing is sent again.
    """
    account, edit_stamp = None, store.edit_stamp
    while (found := store.periods.without_figures(point, after_ms, 2)) and found[0].end_ms <= until_ms:
        account, after_ms = account or Account(store, _latest(store, point)), found[0].end_ms
        for one in (one for one in found if one.end_ms == after_ms):
            figures = figures_of(account, one)
            with store.transaction():
                if store.edit_stamp != edit_stamp:
                    return
                # Read again, since it may have been sent meanwhile.
                now = store.periods.latest(point, one.span, one.end_ms) or one
                store.periods.save(now._replace(figures=figures))
        yield after_ms


def _latest(store: Store, point: str) -> Block:
    latest = store.latest_firm(point) or store.latest(point)
    assert latest
    return latest


class Accounts(dict[str, Account]):
    """By point, each opened when it is first needed."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def figures(self, period: Period) -> Figures:
        """As they go out: those that cover too little of its volume are absent."""
        return (period.figures or figures_of(self[period.point], period)).of_volume(period.totals.volume_m3)

    def __missing__(self, point: str) -> Account:
        self[point] = Account(self._store, _latest(self._store, point))
        return self[point]

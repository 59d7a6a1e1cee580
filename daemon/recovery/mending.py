"""Making a point's salvaged blocks and samples fit together again."""

from dataclasses import replace

import numpy as np

from ...models import State, Totals
from ..site import HOUR_MS
from ..store import (
    Block,
    Joint,
    Latest,
    LooseSamples,
    Mark,
    Store,
    block_stretches,
    drop_block,
    extended,
    latest_period,
    periods_between,
    replace_samples,
    replays_to_its_totals,
    sound_samples,
)
from .holes import Loss, Sewing, loose_stretch


def mend_point(
    store: Store, point: str, traces: dict[int, int], setup_ids: list[int], opening: Mark | None
) -> list[Loss]:
    """`traces` has the start of each block whose row is lost, as far as the index knows them."""
    losses: list[Loss] = []
    before, rebuilt_ms, dropped_ms, is_adjacent = None, None, [], True
    present = [block.id for block in store.blocks(point)]
    for block_id in sorted({*present, *traces}):
        if block_id in traces:
            start = _start(store, point, traces[block_id], opening) if before is None else None
            is_adjacent &= start is None or start.time_ms >= traces[block_id]
            block = (
                _rebuilt(store, point, block_id, traces[block_id], before, start, setup_ids) if is_adjacent else None
            )
        else:
            block = next(store.blocks(point, block_id))
            if before is None and not block.opening:
                block = replace(block, opening=_start(store, point, block.start_ms, opening))
        if block is None:
            drop_block(store, block_id)
            dropped_ms, is_adjacent = [*dropped_ms, traces[block_id]], False
            continue
        if not block.pruned:
            samples = sound_samples(store, block.id, block.setup)
            if block_id in traces or block_id == present[-1]:
                block, samples = _grown(store, block, samples, losses)
            samples = samples[samples.offsets_ms <= block.span_ms]
            block = _mended(store, block, before, samples, None if block_id in traces else rebuilt_ms, losses)
        store.save(block)
        before, is_adjacent, rebuilt_ms = block, True, (rebuilt_ms or block.start_ms) if block_id in traces else None
    if before and rebuilt_ms is not None and _has_guessed_downtime(store, before, rebuilt_ms):
        losses.append(Loss(rebuilt_ms - 1, before.end_ms, is_blind=True))  # no later totals confirm the guess
    # Under a clock that has gone back, what is lost need not lie between its neighbours.
    dropped = [Loss(start_ms, start_ms + HOUR_MS) for start_ms in dropped_ms if store.latest_pruned(point) is None]
    losses += [one for one in dropped if not any(loss.start_ms <= one.start_ms <= loss.end_ms for loss in losses)]
    if before and before.reached_ms > before.end_ms and not store.next_in_time(point, before.reached_ms):
        losses.append(Loss(before.end_ms, before.reached_ms))
    return _joined(losses)


def _start(store: Store, point: str, first_ms: int, known: Mark | None) -> Mark | None:
    """How the books opened, if that was before the first block that is left, or with totals taken over."""
    if known is None and (
        first := min(periods_between(store, point, 0, 2**61), key=lambda one: one.start_ms, default=None)
    ):
        is_earlier = first.end_ms <= first_ms or latest_period(store, point, "hour", first_ms)
        known = Mark(first.start_ms if is_earlier else first_ms, first.at_end - first.totals)
    return known if known and (known.time_ms < first_ms or known.totals.heat_kwh > 1e-6) else None


def _rebuilt(
    store: Store,
    point: str,
    block_id: int,
    start_ms: int,
    before: Block | None,
    opening: Mark | None,
    setup_ids: list[int],
) -> Block | None:
    """An empty block in place of one whose row is lost, if its samples show their setup and no clock has stepped."""
    following = next(store.blocks(point, block_id), None)
    ahead_ms = before.steady_end_ms - before.end_ms if before else 0
    if before and (before.slowness > 1 or start_ms <= before.end_ms):
        return None
    if following and (following.steady_ms - following.start_ms != ahead_ms or following.slowness > 1):
        return None
    for setup_id in sorted(setup_ids, key=lambda one: not (before and one == before.setup)):
        samples = sound_samples(store, block_id, setup_id)
        is_shown = (
            samples.numbers is not None
            or len(setup_ids) == 1
            or (before and before.setup == setup_id == max(setup_ids))
        )
        if samples.records and is_shown:
            end_ms = start_ms + int(samples.offsets_ms[-1])
            if end_ms >= min(start_ms + HOUR_MS, following.start_ms if following else 2**62):
                return None
            interval_ms = 1000 * store.setup(setup_id).settings.interval_s
            return Block(
                id=block_id,
                point=point,
                setup=setup_id,
                start_ms=start_ms,
                end_ms=start_ms,
                settled_ms=before.settled_ms if before else start_ms,
                steady_ms=start_ms + ahead_ms,
                restart=not before or abs(start_ms - before.end_ms - interval_ms) > min(interval_ms / 2, 900),
                provisional=bool(before and before.provisional),
                pruned=False,
                last={**before.last, "reached_ms": before.reached_ms}
                if before
                else Latest(sample=None, flags=[], reached_ms=-1),
                state=before.state if before else State().plus(opening.totals) if opening else State(),
                span_ms=-1,
                clock_ms=start_ms - 1,
                rows=0 if samples.numbers is not None else None,
                doubtful=bool(before and before.doubtful),
                opening=opening,
            )
    return None


def _grown(store: Store, block: Block, samples: LooseSamples, losses: list[Loss]) -> tuple[Block, LooseSamples]:
    """With the samples beyond what its row knows, as when the row is the spare file's. Holes there are gaps."""
    more = samples[samples.offsets_ms > block.span_ms]
    if not more.records or block.is_edited or (more.numbers is None and block.span_ms >= 0):
        return block, samples
    stretch = loose_stretch(store, block, more)
    results, span_ms = stretch.compute(block.state), int(more.offsets_ms[-1])
    grown = extended(block, stretch.time_ms, results, span_ms, block.clock_ms + span_ms - block.span_ms)
    if more.numbers is None or samples.numbers is None:
        return replace(grown, rows=None), samples
    times_ms = [block.end_ms, *stretch.time_ms.tolist()]
    holes = np.flatnonzero(np.diff(more.numbers, prepend=(block.rows or 0) - 1) > 1)
    losses += [Loss(times_ms[at], times_ms[at + 1]) for at in holes]
    numbers = np.concatenate((samples.numbers[: -len(more.records)], (block.rows or 0) + np.arange(len(more.records))))
    return grown, replace(samples, numbers=numbers)


def _mended(
    store: Store, block: Block, before: Block | None, samples: LooseSamples, rebuilt_ms: int | None, losses: list[Loss]
) -> Block:
    """`rebuilt_ms` is the start of the blocks before it whose totals were worked out here, if there are such."""
    start = before.state if before else State().plus(block.opening.totals) if block.opening else State()
    own_count = (
        block.count
        - start.totals.count
        - sum(seam.joint.unsampled.count for seam in block.seams if seam.joint and seam.joint.unsampled)
    )
    is_exact, is_firm = True, rebuilt_ms is None
    if block.rows is None:
        samples, rows, is_exact = _numbered(store, block, start, samples, own_count)
    else:
        samples = samples if samples.numbers is not None else replace(samples[:0], numbers=np.zeros(0, np.int64))
        samples, rows = samples[np.asarray(samples.numbers) < block.rows], block.rows
    block = replace(block, rows=len(samples.records))
    replace_samples(store, block.id, block, samples)
    is_whole = len(samples.records) == rows == own_count and is_exact
    if is_whole and (is_firm or replays_to_its_totals(block, block_stretches(store, block), start)):
        return block
    if rebuilt_ms is not None and (is_whole or _has_guessed_downtime(store, before, rebuilt_ms)):
        losses.append(Loss(rebuilt_ms - 1, block.start_ms, is_blind=True))
    since_ms = before.end_ms if before else block.opening.time_ms if block.opening else block.start_ms
    has_lost_blocks = own_count > rows or (own_count < rows and is_firm)
    block = Sewing(store, block, start, min(since_ms, block.start_ms), has_lost_blocks, losses).run(
        samples, rows, is_firm
    )
    if before is None and has_lost_blocks and not block.opening and (joint := block.seams[0].joint):
        # Nothing tells when the earlier energy was used, so the books open with it.
        opening = Mark(joint.marks[-1].time_ms, joint.state.totals)
        block = replace(block, opening=opening).with_seam(
            block.seams[0]._replace(joint=Joint(joint.state, (opening,), Totals()))
        )
    return block


def _has_guessed_downtime(store: Store, block: Block | None, rebuilt_ms: int) -> bool:
    while block and block.start_ms >= rebuilt_ms and not block.restart:
        block = store.before(block)
    return bool(block and block.start_ms >= rebuilt_ms and store.before(block))


def _numbered(
    store: Store, block: Block, start: State, samples: LooseSamples, count: int
) -> tuple[LooseSamples, int, bool]:
    """For samples without checksums: the sound ones with their places, how many there were, and if they replay."""
    found = len(samples.records)
    if found == count and found:
        samples = replace(samples, numbers=np.arange(count))
        if block.seams or replays_to_its_totals(block, [loose_stretch(store, block, samples)], start):
            return samples, count, True
        return _without_culprit(store, block, start, samples), count, False
    if found < 2:
        return replace(samples[:0], numbers=np.zeros(0, np.int64)), min(count, 1), False
    # Rows are missing where the steps are longest.
    steps_ms = np.diff(samples.offsets_ms, prepend=0, append=block.span_ms)
    lacking = np.round(steps_ms / np.median(steps_ms[1:-1])).astype(np.int64) - 1
    lacking[[0, -1]] = np.maximum(lacking[[0, -1]] + 1, steps_ms[[0, -1]] > 0)
    lacking = np.maximum(lacking, 0)
    rows = count if found + lacking.sum() + 2 >= count > found else found + int(lacking.sum())
    numbers = np.arange(found) + lacking[:-1].cumsum()
    return replace(samples, numbers=numbers), rows, False


def _without_culprit(store: Store, block: Block, start: State, samples: LooseSamples) -> LooseSamples:
    """All are there, but do not give the block's totals. Look for the one that explains it; else none is sound."""

    def error_kwh(some: LooseSamples) -> float:
        off = loose_stretch(store, block, some).compute(start).state.totals - block.state.totals
        return abs(off.heat_kwh) + abs(off.cooling_kwh)

    stretch = loose_stretch(store, block, samples)
    results = stretch.compute(start)
    power_kw = np.nan_to_num(results.columns["power_kw"])
    padded = np.pad(power_kw, 1, "reflect")
    oddness_kw = np.minimum(np.abs(power_kw - padded[:-2]), np.abs(power_kw - padded[2:]))
    step_h = block.span_ms / max(len(power_kw) - 1, 1) / HOUR_MS
    noise_kwh = 4 * float(np.median(np.abs(np.diff(padded)))) * step_h + 1e-9
    is_as_valid = results.state.totals.samples == block.state.totals.samples
    if is_as_valid and error_kwh(samples) <= noise_kwh:
        return samples  # no value is off by more than the noise
    for at in np.argsort(-oddness_kw)[:5].tolist():
        records = list(samples.records)
        records[at] = records[at - 1 if at else min(1, len(records) - 1)]
        if error_kwh(replace(samples, records=records)) <= noise_kwh:
            return samples[np.arange(len(records)) != at]
    return samples[:0]


def _joined(losses: list[Loss]) -> list[Loss]:
    """A hole that runs from one block into the next is one loss."""
    joined: list[Loss] = []
    for loss in losses:
        if joined and joined[-1].is_blind == loss.is_blind and loss.start_ms == joined[-1].end_ms:
            loss = loss._replace(start_ms=joined.pop().start_ms)
        joined.append(loss)
    return joined

"""What is sound in a damaged store or a backup of an old format."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from ....config import HOUR_MS
from ....models import State
from ..damaged.recovered_rows import LooseSamples, Remains, sound
from ..damaged.row_index import LooseRows, Shape
from ..tables.blocks import Block
from ..tables.periods import Period
from ..tables.serialization import Row
from ..tables.setups import Setups
from .rows import follows, old_block, old_period, old_state, origin_of, sample_numbers

OLD_SHAPES = (
    Shape("old sample", "iib[in]?", block_at=0),
    Shape("old block", "nti{8}ttit?", block_at=0),
    Shape("old period", "nttiiitt(it)?"),
    Shape("seal", "ni"),
    Shape("unchecked uplink", "tiii"),
    Shape("unchecked register", "tiibn?"),
)


class OldRemains(Remains):
    def __init__(self, rows: LooseRows, is_backup: bool) -> None:
        super().__init__(rows, is_backup)
        self._seals: dict[int, int] = {row[0]: row[1] for row in rows.of("seal")}

    @property
    def origin(self) -> str | None:
        blocks = ((id_, point, start_ms) for point, own in self.traces.items() for id_, start_ms in own.items())
        is_format_1 = self.setups and not (self._seals or any('"edition"' in text for text in self.setups.values()))
        return super().origin or (origin_of(min(blocks, default=None)) if is_format_1 else None)

    def blocks(self) -> Iterator[Block]:
        return sound(lambda row: old_block([*row, None][:14], self._seals.get(row[0])), self._rows.of("old block"))

    def checkpoint(self, block: Block) -> State | None:
        return next(sound(lambda row: old_state([*row, None][:14], block), self._rows.of("old block", block.id)), None)

    def periods(self) -> list[Period]:
        """Without the rows of format 1 that do not follow on from the one before."""
        rows = self._rows.of("old period")
        periods = list(sound(lambda row: old_period([*row, None, None][:10], self._seals.get(-row[0])), rows))
        by_end = {(one.point, one.span, one.end_ms): one for one in periods if one.crc is None}
        broken = set()
        for one in by_end.values():
            if (before := by_end.get((one.point, one.span, one.start_ms))) and not follows(one, before):
                broken |= {before.id, one.id}
        return [one for one in periods if one.id not in broken]

    def rejected(self) -> list[tuple[str, str]]:
        """In format 1, such a row has the shape of a setup's."""
        unchecked = [(row[1], row[2]) for row in self._rows.of("setup") if row[1].startswith("heat") and " " in row[1]]
        return unchecked + super().rejected()

    def _checked(self, kind: str) -> Iterator[Row]:
        return chain(super()._checked(kind), (row[:4] for row in self._rows.of(f"unchecked {kind}")))

    def ids_with_samples(self) -> set[int]:
        return self._rows.block_ids("old sample")

    def samples(self, block_id: int, setup_id: int, record_type: np.dtype) -> LooseSamples:
        """Those whose checksums hold under this setup; or, if none has one, all that have the right size."""
        found = self._rows.of("old sample", block_id)
        fitting = {row[1]: row for row in found if 0 <= row[1] <= 24 * HOUR_MS and len(row[2]) == record_type.itemsize}
        with_crcs = [row for _, row in sorted(fitting.items()) if row[3:] and row[3] is not None]
        rows = with_crcs or [row for _, row in sorted(fitting.items())]
        offsets_ms, each = np.array([row[1] for row in rows], np.int64), [row[2] for row in rows]
        records = np.frombuffer(b"".join(each), record_type)
        if not with_crcs:
            return _UncheckedSamples(offsets_ms, records, np.arange(len(rows)))
        numbers = sample_numbers(block_id, setup_id, offsets_ms, each, np.array([row[3] for row in rows], np.int64))
        # The numbers of sound rows rise, each by no more than its offset does.
        samples = LooseSamples(offsets_ms, records, numbers)[(numbers >= 0) & (numbers <= offsets_ms)]
        numbers = samples.numbers
        after, before = np.append(numbers[1:], 2**62), np.append(-1, numbers[:-1])
        return samples[((before < numbers) & (numbers < after)) | (numbers == before + 1) | (numbers == after - 1)]


class _UncheckedSamples(LooseSamples):
    """Of format 1. Only their block's totals can vouch for them, and only their times show where some are missing."""

    is_checked = False

    def placed(self, setups: Setups, block: Block, start: State, count: int) -> tuple[LooseSamples, int, bool]:
        found = len(self)
        if found == count and found:
            if block.breaks or self.give_its_totals(setups, block, start):
                return self, count, True
            return self._without_culprit(setups, block, start), count, False
        if found < 2:
            return self[:0], block.rows or min(count, 1), False
        # Rows are missing where the steps are longest.
        steps_ms = np.diff(self.offsets_ms, prepend=0, append=block.span_ms)
        lacking = np.round(steps_ms / np.median(steps_ms[1:-1])).astype(np.int64) - 1
        lacking[[0, -1]] = np.maximum(lacking[[0, -1]] + 1, steps_ms[[0, -1]] > 0)
        lacking = np.maximum(lacking, 0)
        rows = count if found + lacking.sum() + 2 >= count > found else found + int(lacking.sum())
        return replace(self, numbers=np.arange(found) + lacking[:-1].cumsum()), rows, False

    def _without_culprit(self, setups: Setups, block: Block, start: State) -> LooseSamples:
        """All are there, but do not give the block's totals. Look for the one that explains it; else none is sound."""

        def error_kwh(some: LooseSamples) -> float:
            off = some.stretch(setups, block).compute(start).state.totals - block.totals
            return abs(off.heat_kwh) + abs(off.cooling_kwh)

        results = self.stretch(setups, block).compute(start)
        power_kw = np.nan_to_num(results.columns["power_kw"])
        padded = np.pad(power_kw, 1, "reflect")
        oddness_kw = np.minimum(np.abs(power_kw - padded[:-2]), np.abs(power_kw - padded[2:]))
        step_h = block.span_ms / max(len(power_kw) - 1, 1) / HOUR_MS
        noise_kwh = 4 * float(np.median(np.abs(np.diff(padded)))) * step_h + 1e-9
        if results.state.totals.samples == block.totals.samples and error_kwh(self) <= noise_kwh:
            return self  # no value is off by more than the noise
        for at in np.argsort(-oddness_kw)[:5].tolist():
            records = self.records.copy()
            records[at] = records[at - 1 if at else min(1, len(records) - 1)]
            if error_kwh(replace(self, records=records)) <= noise_kwh:
                return self[np.arange(len(records)) != at]
        return self[:0]

"""The intact rows of a damaged store or a backup in format 1 or 2.

Most rows of format 1 have no checksum, so they are judged by whether they agree with those that have one.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from ....config import HOUR_MS
from ....models import State
from ..damaged.recovered_rows import RecoveredRows, RecoveredSamples, valid_rows
from ..damaged.row_index import RowIndex, RowShape
from ..tables.blocks import Block
from ..tables.periods import Period
from ..tables.schema import UNBOUNDED
from ..tables.serialization import Row
from ..tables.setups import SetupTable
from .rows import (
    BLOCK_COLUMN_COUNT,
    PERIOD_COLUMN_COUNT,
    decode_old_block,
    decode_old_period,
    decode_old_state,
    decode_sample_indexes,
    derive_origin,
    is_continuation,
)

# These mirror the columns in schema.py. A row that was written in format 1 lacks the columns that format 2 added.
OLD_SHAPES = (
    RowShape("old sample", "iib[in]?", block_column=0),
    RowShape("old block", "nti{8}ttit?", block_column=0),
    RowShape("old period", "nttiiitt(it)?"),
    RowShape("seal", "ni"),
    RowShape("unchecked uplink", "tiii"),
    RowShape("unchecked register", "tiibn?"),
)
_MAX_OFFSET_MS = 24 * HOUR_MS  # a larger one is damaged
_COUNT_TOLERANCE = 2  # by how many samples a count that is guessed from their times may fall short
_NOISE_FACTOR = 4  # a sample that is off by more than this many typical changes of power is damaged
_MAX_SUSPECTS = 5  # the samples that are tried as the damaged one


class OldRecoveredRows(RecoveredRows):
    """The intact rows of one file in format 1 or 2."""

    def __init__(self, rows: RowIndex, is_backup: bool) -> None:
        super().__init__(rows, is_backup)
        # By a block's id, or minus a period's.
        self._seals: dict[int, int] = {row[0]: row[1] for row in rows.of_kind("seal")}

    @property
    def origin(self) -> str | None:
        """The stored origin. Failing that, a derived one if the file is of format 1, which stored none."""
        if stored := super().origin:
            return stored
        has_signs_of_format_2 = self._seals or any('"edition"' in text for text in self.setups.values())
        if not self.setups or has_signs_of_format_2:
            return None
        blocks = (
            (block_id, point, start_ms)
            for point, starts_ms in self.indexed_blocks.items()
            for block_id, start_ms in starts_ms.items()
        )
        return derive_origin(min(blocks, default=None))

    def blocks(self) -> Iterator[Block]:
        def decode(row: Row) -> Block:
            return decode_old_block(_padded(row, BLOCK_COLUMN_COUNT), self._seals.get(row[0]))

        return valid_rows(decode, self._rows.of_kind("old block"))

    def checkpoint(self, block: Block) -> State | None:
        rows = self._rows.of_kind("old block", block.id)
        return next(valid_rows(lambda row: decode_old_state(_padded(row, BLOCK_COLUMN_COUNT), block), rows), None)

    def periods(self) -> list[Period]:
        """Return the closed periods. Where two of format 1 do not fit together, either may be damaged, so both go."""

        def decode(row: Row) -> Period:
            return decode_old_period(_padded(row, PERIOD_COLUMN_COUNT), self._seals.get(-row[0]))

        periods = list(valid_rows(decode, self._rows.of_kind("old period")))
        unchecked = {(period.point, period.span, period.end_ms): period for period in periods if period.crc is None}
        suspect_ids = set()
        for period in unchecked.values():
            previous = unchecked.get((period.point, period.span, period.start_ms))
            if previous and not is_continuation(period, previous):
                suspect_ids |= {previous.id, period.id}
        return [period for period in periods if period.id not in suspect_ids]

    def rejected(self) -> list[tuple[str, str]]:
        """Return the refused lines. In format 1, such a row has a setup's shape, with a line in place of the digest."""
        rows = self._rows.of_kind("setup")
        unchecked = [(line, reason) for _, line, reason in rows if line.startswith("heat") and " " in line]
        return unchecked + super().rejected()

    def _verified_rows(self, kind: str) -> Iterator[Row]:
        """Yield the verified rows, and those of format 1, which have no checksums. Both have four columns of data."""
        return chain(super()._verified_rows(kind), (row[:4] for row in self._rows.of_kind(f"unchecked {kind}")))

    def block_ids_with_samples(self) -> set[int]:
        return self._rows.block_ids("old sample")

    def samples(self, block_id: int, setup_id: int, dtype: np.dtype) -> RecoveredSamples:
        """Return a block's samples whose checksums hold under this setup. If none has one, return all that fit."""
        by_offset: dict[int, Row] = {}
        for row in self._rows.of_kind("old sample", block_id):
            _, offset_ms, record, *_ = row
            if 0 <= offset_ms <= _MAX_OFFSET_MS and len(record) == dtype.itemsize:
                by_offset[offset_ms] = row
        all_rows = [by_offset[offset_ms] for offset_ms in sorted(by_offset)]
        rows_with_crc = [row for row in all_rows if len(row) > 3 and row[3] is not None]
        rows = rows_with_crc or all_rows
        offsets_ms = np.array([row[1] for row in rows], np.int64)
        record_bytes = [row[2] for row in rows]
        records = np.frombuffer(b"".join(record_bytes), dtype)
        if not rows_with_crc:
            return _UncheckedSamples(offsets_ms, records, np.arange(len(rows)))

        crcs = np.array([row[3] for row in rows], np.int64)
        indexes = decode_sample_indexes(block_id, setup_id, offsets_ms, record_bytes, crcs)
        # A damaged row gives a random index. Samples lie at least 1 ms apart, so a true index is at most the offset.
        samples = RecoveredSamples(offsets_ms, records, indexes)[(indexes >= 0) & (indexes <= offsets_ms)]
        # True indexes also rise. One that is out of order still counts if it is next to a neighbour's index, since then
        # it is the other neighbour that is damaged.
        indexes = samples.indexes
        previous = np.append(-1, indexes[:-1])
        following = np.append(indexes[1:], UNBOUNDED)
        is_in_order = (previous < indexes) & (indexes < following)
        is_next_to_neighbour = (indexes == previous + 1) | (indexes == following - 1)
        return samples[is_in_order | is_next_to_neighbour]


def _padded(row: Row, column_count: int) -> Row:
    """Return a row with NULL in the columns that were added to its table after it was written."""
    return [*row, *[None] * (column_count - len(row))]


class _UncheckedSamples(RecoveredSamples):
    """Samples of format 1. Only their block's totals can vouch for them, and only their times show missing ones."""

    has_checksums = False

    def match_to_block(
        self, setups: SetupTable, block: Block, start: State, expected_count: int
    ) -> tuple[RecoveredSamples, int, bool]:
        found_count = len(self)
        if found_count > 0 and found_count == expected_count:
            # A discontinuity sets the totals, so with one a replay would prove nothing.
            if block.discontinuities or self.reproduces_totals(setups, block, start):
                return self, expected_count, True
            return self._without_damaged_sample(setups, block, start), expected_count, False
        if found_count < 2:  # too few to show their interval
            return self[:0], block.sample_count or min(expected_count, 1), False

        # Guess how many samples are missing in each step, from the usual step. The first step is from the block's start
        # and the last to its end. Those two should be 0, so each usual step in them is a missing sample.
        steps_ms = np.diff(self.offsets_ms, prepend=0, append=block.span_ms)
        missing = np.round(steps_ms / np.median(steps_ms[1:-1])).astype(np.int64) - 1
        missing[[0, -1]] = np.maximum(missing[[0, -1]] + 1, steps_ms[[0, -1]] > 0)
        missing = np.maximum(missing, 0)
        guessed_count = found_count + int(missing.sum())
        # The count from the totals is exact, unless it includes the samples of lost blocks before this one.
        is_expected_plausible = found_count < expected_count <= guessed_count + _COUNT_TOLERANCE
        original_count = expected_count if is_expected_plausible else guessed_count
        return replace(self, indexes=np.arange(found_count) + missing[:-1].cumsum()), original_count, False

    def _without_damaged_sample(self, setups: SetupTable, block: Block, start: State) -> RecoveredSamples:
        """Drop the one sample that explains why a complete block does not give its totals, or else drop them all.

        The suspects are those whose power differs most from both neighbours. Each is replaced by a neighbour in turn,
        until the totals come out right within the noise.
        """

        def error_kwh(samples: RecoveredSamples) -> float:
            difference = samples.as_segment(setups, block).compute(start).state.totals - block.totals
            return abs(difference.heat_kwh) + abs(difference.cooling_kwh)

        results = self.as_segment(setups, block).compute(start)
        power_kw = np.nan_to_num(results.columns["power_kw"])
        padded_kw = np.pad(power_kw, 1, "reflect")
        spike_kw = np.minimum(np.abs(power_kw - padded_kw[:-2]), np.abs(power_kw - padded_kw[2:]))
        step_h = block.span_ms / max(len(power_kw) - 1, 1) / HOUR_MS
        noise_kwh = _NOISE_FACTOR * float(np.median(np.abs(np.diff(padded_kw)))) * step_h + 1e-9
        if results.state.totals.samples == block.totals.samples and error_kwh(self) <= noise_kwh:
            return self  # no value is off by more than the noise
        for suspect in np.argsort(-spike_kw)[:_MAX_SUSPECTS].tolist():
            records = self.records.copy()
            neighbour = suspect - 1 if suspect > 0 else min(1, len(records) - 1)
            records[suspect] = records[neighbour]
            if error_kwh(replace(self, records=records)) <= noise_kwh:
                return self[np.arange(len(records)) != suspect]
        return self[:0]

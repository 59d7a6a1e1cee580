"""Decoders that turn the rows of formats 1 and 2 into the current types. A damaged row raises `CorruptStoreError`.

They expect the columns of format 2. A row of format 1 has NULL in those that it lacks.
"""

import json
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic_core import from_json

from ....models import State, Totals
from ....models.operation.figures import SUMMED_FIELDS, Figures, Peak
from ....models.spec import Ints
from ..tables.blocks import Block, Discontinuity, LatestValues, TimedTotals
from ..tables.periods import MAX_PERIOD_MS, Period, SendStatus
from ..tables.serialization import Row, checksum, detect_corruption

# How many columns the tables have in format 2.
BLOCK_COLUMN_COUNT = 14
PERIOD_COLUMN_COUNT = 10
# A block's row has these, and then `last`, `state`, `crc` and `more`.
_LEADING_COLUMNS = (
    "id",
    "point",
    "setup",
    "start_ms",
    "end_ms",
    "settled_ms",
    "steady_ms",
    "restart",
    "provisional",
    "pruned",
)
_STATE_COLUMN = 11


@dataclass(frozen=True)
class UncheckedBlock(Block):
    """A block whose samples are of format 1, so they have no checksums. Its `sample_count` is not known, and is 0."""


def decode_old_block(row: Row, seal: int | None = None) -> Block:
    """Decode a block's row.

    A row of format 1 has a checksum only of its JSON. `seal` is the one that format 2 made of its other columns.
    """
    with detect_corruption("a block of samples"):
        *head, last_json, state_json, crc, more_json = row
        is_format_1 = more_json is None
        if is_format_1:
            is_intact = zlib.crc32((last_json + state_json).encode()) == crc and seal in (None, checksum(*head))
        else:
            is_intact = checksum(*head, last_json, state_json, more_json) == crc
        if not is_intact:
            raise ValueError
        columns: dict[str, Any] = dict(zip(_LEADING_COLUMNS, head, strict=True))
        totals = Totals(**from_json(state_json)["totals"])
        return _make_block(columns, from_json(last_json), totals, from_json(more_json or "{}"))


def _make_block(columns: dict[str, Any], latest_values: LatestValues, totals: Totals, more: dict[str, Any]) -> Block:
    """`more` has the fields that format 2 added, as far as they differed from their defaults."""
    span_ms = more.get("span_ms", columns["end_ms"] - columns["start_ms"])
    # Format 2 kept corrections and discontinuities in one list: an offset, a setup's id or none, and a state or none.
    seams = more.get("seams", ())
    opening = TimedTotals.from_json(more["opening"]) if "opening" in more else None
    is_unchecked = more.get("rows") is None
    holds_only_totals = is_unchecked and columns["pruned"] and not span_ms
    if holds_only_totals and not opening:  # after damage, format 1 began anew with such a block
        opening = TimedTotals(columns["start_ms"], totals)
    block_type = UncheckedBlock if is_unchecked else Block
    return block_type(
        columns["id"],
        columns["point"],
        columns["setup"],
        columns["start_ms"],
        columns["steady_ms"],
        columns["restart"],
        columns["provisional"],
        columns["pruned"],
        doubtful=more.get("doubtful", False),
        slew_factor=more.get("slowness", 1),
        end_ms=columns["end_ms"],
        settled_ms=columns["settled_ms"],
        span_ms=span_ms,
        clock_ms=more.get("clock_ms", columns["end_ms"]),
        sample_count=more.get("rows") or 0,
        totals=totals,
        latest_values=latest_values,
        opening=opening,
        discontinuities=tuple(Discontinuity.from_json(offset_ms, data) for offset_ms, _, data in seams if data),
        corrections={offset_ms: setup_id for offset_ms, setup_id, _ in seams if setup_id},
    )


def decode_old_state(row: Row, block: Block) -> State | None:
    """Decode the state in a block's row. Return None if the row has changed since the block was read."""
    if decode_old_block(row).totals != block.totals:
        return None
    with detect_corruption("a block of samples"):
        return State.from_dict(from_json(row[_STATE_COLUMN]))


def decode_old_period(row: Row, seal: int | None = None) -> Period:
    """Decode a period's row. One of format 1 has None as its `crc`; `seal` is the checksum that format 2 made of it."""
    with detect_corruption("a closed period"):
        period_id, point, span, start_ms, end_ms, stored_status, totals_json, at_end_json, crc, more_json = row
        checksummed = period_id, point, span, start_ms, end_ms, totals_json, at_end_json
        is_format_1 = crc is None and more_json is None
        is_intact = seal in (None, checksum(*checksummed)) if is_format_1 else crc == checksum(*checksummed, more_json)
        if not is_intact:
            raise ValueError

        more = from_json(more_json or "{}")
        totals = Totals(**from_json(totals_json))
        running_totals = Totals(**from_json(at_end_json))
        if is_format_1:  # it may have no checksum at all, but adding shows at least that these are numbers
            totals += Totals()
            running_totals += Totals()
        if span not in ("hour", "day") or not 0 < end_ms - start_ms <= MAX_PERIOD_MS:
            raise ValueError
        return Period(
            *(period_id, point, span, start_ms, end_ms),
            totals=totals,
            running_totals=running_totals,
            flags=tuple(more.get("flags", ())),
            site=more.get("site"),
            uncorrected=Totals(**more["uncorrected"]) if "uncorrected" in more else None,
            figures=_decode_figures(more["figures"]) if "figures" in more else None,
            crc=crc,
            send_status=SendStatus.from_stored(stored_status),
        )


def _decode_figures(data: list[Any]) -> Figures:
    """Format 2 kept figures as one list: the sums, the peaks, and a list of each hour's mean power."""
    sums = data[: len(SUMMED_FIELDS)]
    peaks = (values and Peak(*values) for values in data[len(SUMMED_FIELDS) : -1])
    return Figures.from_values(sums, peaks, data[-1])


def is_continuation(period: Period, previous: Period) -> bool:
    """Tell whether a period begins with the running totals that the previous one ended on.

    In format 1 every period did, which makes this a check on rows that have no checksum.
    """
    expected = previous.running_totals + period.totals
    has_expected_totals = period.running_totals.count == expected.count and period.running_totals.is_close(expected)
    return has_expected_totals and previous.end_ms <= period.start_ms


def decode_sample_indexes(block_id: int, setup_id: int, offsets_ms: Ints, records: Sequence[bytes], crcs: Ints) -> Ints:
    """Return the index that each sample of format 2 had in its block. A damaged sample gives a random number.

    Its `crc` column holds its checksum plus that index, modulo 2³². The checksum is of its record, and is seeded with
    a hash of its offset, block and setup.
    """
    seeds = (offsets_ms * 0x2545F491 + (block_id * 0x9E3779B1 + setup_id * 0x632BE5AB) % 2**32) % 2**32
    checksums: NDArray[np.uint32] = np.fromiter(map(zlib.crc32, records, seeds.tolist()), np.uint32, len(records))
    return (crcs.astype(np.int32) - checksums.view(np.int32)).astype(np.int64)


def derive_origin(first: tuple[int, str, int] | None) -> str | None:
    """Derive an origin for a store of format 1, which had none, from its first block's id, point and start.

    A store shares those with its backups.
    """
    return f"{checksum(*first):08x}" if first else None


def convert_old_snapshot(document: Any) -> dict[str, Any] | None:
    """Convert the totals snapshot of release 0.1, which is a list, into that of 0.2. Return None for any other."""
    if not isinstance(document, list):
        return None
    points = []
    for entry in document:
        last_json = json.dumps(entry["last"])
        state_json = json.dumps(entry["state"])
        # The entry has the setup's JSON, and not its id.
        head = [0 if name == "setup" else entry[name] for name in _LEADING_COLUMNS]
        block_row = [*head, last_json, state_json, zlib.crc32((last_json + state_json).encode()), None]
        points.append([block_row, entry["setup"], [], None, []])  # with no periods, opening or losses
    return {"format": 1, "origin": None, "is_final": False, "points": points}

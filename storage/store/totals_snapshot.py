"""The totals snapshot: each point's latest totals in a small file of their own, for when the store cannot be read.

A salvage continues from it. It also shows when the store has been deleted, or replaced by an older copy.
"""

import json
import zlib
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ...common.files import atomic_write_text
from .database import Store
from .history import state_after
from .old_formats.rows import convert_old_snapshot, decode_old_block, decode_old_period, decode_old_state
from .tables.blocks import Block, TimedTotals, decode_checkpoint, encode_checkpoint
from .tables.journal import JournalEvent
from .tables.periods import Period
from .tables.schema import FORMAT_VERSION, TABLES_SINCE_FORMAT
from .tables.serialization import CorruptStoreError, Row

TOTALS_SNAPSHOT_FILE = "totals.json"
_MAX_LOSSES = 20
_LOSS_FIELD_COUNT = 7  # an event's fields up to `is_blind`; the rest are for corrections


class SnapshotEntry(NamedTuple):
    """A point's latest block, with its state and all else that it takes to continue from there."""

    block: Block
    setup_text: str  # the block's setup, as JSON
    periods: tuple[Period, ...] = ()  # the last closed hour and day, whose ends the next ones begin with
    opening: TimedTotals | None = None  # when the point's totals begin, and what they begin with
    losses: tuple[JournalEvent, ...] = ()  # the latest ones, which keep the periods within them from being closed anew


class TotalsSnapshot(NamedTuple):
    """The content of the totals snapshot."""

    format: int  # of the store that it was written beside
    origin: str | None  # of that store
    is_final: bool  # the daemon has stopped, so the store has nothing newer
    entries: list[SnapshotEntry]  # one for each point


def write_totals_snapshot(store: Store, is_final: bool = False, cached_blocks: Iterable[Block] = ()) -> None:
    """Replace the totals snapshot beside the store, atomically.

    `cached_blocks` are latest blocks that the caller has in memory with their states, which saves replaying them.
    """
    in_memory = {block.id: block for block in cached_blocks}
    points = []
    for block in store.latest_blocks():
        is_in_memory = in_memory.get(block.id) == block  # the comparison leaves out the state
        points.append(_encode_entry(store, in_memory[block.id] if is_in_memory else block))
    snapshot = {"format": FORMAT_VERSION, "origin": store.origin, "is_final": is_final, "points": points}
    text = json.dumps(snapshot, default=lambda data: {"hex": data.hex()})
    atomic_write_text(
        store.path.with_name(TOTALS_SNAPSHOT_FILE), f'{{"crc": {zlib.crc32(text.encode())}, "spare": {text}}}'
    )


def _encode_entry(store: Store, block: Block) -> list[object]:
    """Return the fields of the point's `SnapshotEntry`, with blocks and periods as the store's rows."""
    point = block.point
    opening = store.opening_totals(point) or block.settled_totals
    earliest = store.next_in_time(point, 0) or block  # not the first block, if a clock has gone back
    losses = [
        event[:_LOSS_FIELD_COUNT] for event in store.journal.events(point) if event.kind in ("damaged", "restored")
    ]
    state = state_after(store, block)
    periods = (store.periods.latest(point, span, block.end_ms) for span in ("hour", "day"))
    return [
        [block.as_row(), encode_checkpoint(block.id, state)],
        store.setups.text(block.setup_id),
        [period.as_row() for period in periods if period],
        TimedTotals(min(opening.time_ms, earliest.start_ms), opening.totals).as_json(),
        losses[-_MAX_LOSSES:],
    ]


def read_totals_snapshot(state_dir: Path) -> TotalsSnapshot | None:
    """Read the totals snapshot of any release, or return None if there is none.

    One that is damaged, or from a newer release, comes without entries. It still shows that the folder is a store's.
    """
    try:
        document = json.loads((state_dir / TOTALS_SNAPSHOT_FILE).read_text("utf-8"))
        snapshot = convert_old_snapshot(document)
        if snapshot is None:
            snapshot = document["spare"]
            if zlib.crc32(json.dumps(snapshot).encode()) != document["crc"]:
                raise ValueError
        if snapshot["format"] > FORMAT_VERSION:
            return TotalsSnapshot(snapshot["format"], origin=None, is_final=False, entries=[])
        is_old = snapshot["format"] < TABLES_SINCE_FORMAT
        entries = [_decode_entry(fields, is_old) for fields in snapshot["points"]]
        return TotalsSnapshot(snapshot["format"], snapshot["origin"], snapshot["is_final"], entries)
    except FileNotFoundError:
        return None
    except (OSError, ValueError, KeyError, TypeError, CorruptStoreError):
        return TotalsSnapshot(FORMAT_VERSION, origin=None, is_final=False, entries=[])


def _decode_entry(fields: list[Any], is_old: bool) -> SnapshotEntry:
    block_data, setup_text, period_rows, opening, losses = fields
    if is_old:  # an old block's one row holds its state too
        block = decode_old_block(block_data)
        state = decode_old_state(block_data, block)
        periods = tuple(map(decode_old_period, period_rows))
    else:
        block = Block.from_row(_with_bytes(block_data[0]))
        state = decode_checkpoint(_with_bytes(block_data[1]))
        periods = tuple(Period.from_row(_with_bytes(row)) for row in period_rows)
    return SnapshotEntry(
        replace(block, state=state),
        setup_text,
        periods,
        opening and TimedTotals.from_json(opening),
        tuple(JournalEvent(*values) for values in losses),
    )


def _with_bytes(row: Row) -> Row:
    """Turn the columns that were written as {"hex": ...} back into bytes."""
    return [bytes.fromhex(value["hex"]) if isinstance(value, dict) else value for value in row]

"""Each point's totals in a file of their own, for when nothing of the store can be read."""

import json
import zlib
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ...common.files import replace_text
from .database import Store
from .history import state_after
from .old_formats.rows import old_block, old_period, old_spare, old_state
from .tables.blocks import Block, Mark, checkpoint_row, state_of
from .tables.journal import Event
from .tables.periods import Period
from .tables.schema import VERSION
from .tables.serialization import Corrupt, Row

SPARE_FILE = "totals.json"
_MOST_LOSSES = 20


class Tail(NamedTuple):
    """A point's latest block, with what it takes to go on from there."""

    block: Block
    setup_text: str
    periods: tuple[Period, ...] = ()  # the last closed hour and day, whose ends the next ones begin with
    opening: Mark | None = None
    losses: tuple[Event, ...] = ()  # the latest, which keep their periods from being closed anew


class Spare(NamedTuple):
    format: int  # of the store that it was written beside
    origin: str | None
    is_final: bool  # the daemon has stopped, so the store has nothing newer
    tails: list[Tail]


def write_spare(store: Store, is_final: bool = False, at_hand: Iterable[Block] = ()) -> None:
    """Blocks that are `at_hand` with their states need not be replayed."""
    known, points = {block.id: block for block in at_hand}, []
    for block in store.tails():
        periods = (store.periods.latest(block.point, span, block.end_ms) for span in ("hour", "day"))
        opening, earliest = store.opening(block.point) or block.mark, store.next_in_time(block.point, 0) or block
        losses = [one[:7] for one in store.journal.events(block.point) if one.kind in ("damaged", "restored")]
        state = state_after(store, known[block.id] if known.get(block.id) == block else block)
        points.append(
            [
                [block.as_row(), checkpoint_row(block.id, state)],
                store.setups.text(block.setup),
                [one.as_row() for one in periods if one],
                Mark(min(opening.time_ms, earliest.start_ms), opening.totals).as_json(),
                losses[-_MOST_LOSSES:],
            ]
        )
    spare = {"format": VERSION, "origin": store.origin, "is_final": is_final, "points": points}
    text = json.dumps(spare, default=lambda data: {"hex": data.hex()})
    replace_text(store.path.with_name(SPARE_FILE), f'{{"crc": {zlib.crc32(text.encode())}, "spare": {text}}}')


def read_spare(state_dir: Path) -> Spare | None:
    """None if there is none. One that cannot be read still shows that the folder is a store's."""
    try:
        document = json.loads((state_dir / SPARE_FILE).read_text("utf-8"))
        if (spare := old_spare(document)) is None:
            spare = document["spare"]
            if zlib.crc32(json.dumps(spare).encode()) != document["crc"]:
                raise ValueError
        if spare["format"] > VERSION:
            return Spare(spare["format"], None, False, [])
        tails = [_tail(point, is_old=spare["format"] < VERSION) for point in spare["points"]]
        return Spare(spare["format"], spare["origin"], spare["is_final"], tails)
    except FileNotFoundError:
        return None
    except (OSError, ValueError, KeyError, TypeError, Corrupt):
        return Spare(VERSION, None, False, [])


def _tail(point: list[Any], is_old: bool) -> Tail:
    rows, setup_text, periods, opening, losses = point
    if is_old:
        block = replace(block := old_block(rows), state=old_state(rows, block))
        periods = map(old_period, periods)
    else:
        block = replace(Block.from_row(_with_bytes(rows[0])), state=state_of(_with_bytes(rows[1])))
        periods = (Period.from_row(_with_bytes(one)) for one in periods)
    return Tail(
        block, setup_text, tuple(periods), opening and Mark.from_json(opening), tuple(Event(*one) for one in losses)
    )


def _with_bytes(row: Row) -> Row:
    return [bytes.fromhex(value["hex"]) if isinstance(value, dict) else value for value in row]

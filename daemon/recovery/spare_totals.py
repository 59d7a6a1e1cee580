"""Each point's totals in a file of their own, for when nothing of the store can be read."""

import json
import os
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from ...models import State, Totals
from ..store import VERSION, Block, Corrupt, Event, Mark, Period, Store, events, latest_period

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


def write_spare(store: Store, is_final: bool = False) -> None:
    points = []
    for block in filter(None, map(store.latest, store.points())):
        periods = filter(None, (latest_period(store, block.point, span, block.end_ms) for span in ("hour", "day")))
        opening, earliest = store.opening(block.point) or block.mark, store.next_in_time(block.point, 0) or block
        points.append(
            [
                block.as_row(),
                store.setup_text(block.setup),
                [one.as_row() for one in periods],
                [min(opening.time_ms, earliest.start_ms), vars(opening.totals)],
                [one[:7] for one in events(store, block.point) if one.kind in ("damaged", "restored")][-_MOST_LOSSES:],
            ]
        )
    text = json.dumps({"format": store.version, "origin": store.origin, "is_final": is_final, "points": points})
    draft = store.path.with_name(f"{SPARE_FILE}.new")
    with draft.open("w", encoding="utf-8") as file:
        file.write(f'{{"crc": {zlib.crc32(text.encode())}, "spare": {text}}}')
        file.flush()
        os.fsync(file.fileno())
    draft.replace(store.path.with_name(SPARE_FILE))


def read_spare(state_dir: Path) -> Spare | None:
    """None if there is none. One that cannot be read still shows that the folder is a store's."""
    try:
        document = json.loads((state_dir / SPARE_FILE).read_text("utf-8"))
        if isinstance(document, list):
            return Spare(1, None, False, list(map(_of_format_1, document)))
        spare = document["spare"]
        if zlib.crc32(json.dumps(spare).encode()) != document["crc"]:
            raise ValueError
        if spare["format"] > VERSION:
            return Spare(spare["format"], None, False, [])
        tails = [
            Tail(
                Block.from_row(block),
                setup,
                tuple(map(Period.from_row, periods)),
                Mark(time_ms, Totals(**totals)),
                tuple(Event(*one) for one in losses),
            )
            for block, setup, periods, (time_ms, totals), losses in spare["points"]
        ]
        return Spare(spare["format"], spare["origin"], spare["is_final"], tails)
    except FileNotFoundError:
        return None
    except (OSError, ValueError, KeyError, TypeError, Corrupt):
        return Spare(VERSION, None, False, [])


def _of_format_1(row: dict[str, Any]) -> Tail:
    """It has the setup's text in place of its id."""
    own = {
        "setup": 0,
        "state": State.from_dict(row["state"]),
        "span_ms": row["end_ms"] - row["start_ms"],
        "clock_ms": row["end_ms"],
    }
    return Tail(Block(**row | own), row["setup"])


def is_behind(store: Store, tails: list[Tail]) -> bool:
    """Whether it lacks samples that were once in it."""
    return any((latest := store.latest(tail.block.point)) is None or latest.count < tail.block.count for tail in tails)

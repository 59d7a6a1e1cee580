"""Old rows as today's types. Each function raises Corrupt."""

import json
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic_core import from_json

from ....config import DAY_MS
from ....models import State, Totals
from ....models.operation.figures import SUMMED, Figures, Peak
from ....models.spec import Ints
from ..tables.blocks import Block, Break, Mark
from ..tables.periods import Period, Sending
from ..tables.serialization import Row, checksum, decoding

_HEAD = ("id", "point", "setup", "start_ms", "end_ms", "settled_ms", "steady_ms", "restart", "provisional", "pruned")
_STATE_AT = 11  # in a block's row


@dataclass(frozen=True)
class UncheckedBlock(Block):
    """Its samples are of format 1, so they have no checksums. Its `rows` is not known, and is 0."""


def old_block(row: Row, seal: int | None = None) -> Block:
    """A row of format 1 has a checksum only of its JSON; `seal` is the one that format 2 made of the rest."""
    with decoding("a block of samples"):
        *head, last, state, crc, rest = row
        if rest is None:
            is_sound = zlib.crc32((last + state).encode()) == crc and seal in (None, checksum(*head))
        else:
            is_sound = checksum(*head, last, state, rest) == crc
        if not is_sound:
            raise ValueError
        fields = dict(zip(_HEAD, head, strict=True))
        fields |= {"last": from_json(last), "totals": Totals(**from_json(state)["totals"])}
        return _block(fields, from_json(rest or "{}"))


def _block(fields: dict[str, Any], more: dict[str, Any]) -> Block:
    span_ms, seams = more.get("span_ms", fields["end_ms"] - fields["start_ms"]), more.get("seams", ())
    opening = Mark.from_json(more["opening"]) if "opening" in more else None
    is_unchecked = more.get("rows") is None
    if is_unchecked and fields["pruned"] and not (span_ms or opening):
        opening = Mark(fields["start_ms"], fields["totals"])  # after damage, format 1 began anew with only totals
    return (UncheckedBlock if is_unchecked else Block)(
        **fields,
        span_ms=span_ms,
        clock_ms=more.get("clock_ms", fields["end_ms"]),
        rows=more.get("rows") or 0,
        slowness=more.get("slowness", 1),
        doubtful=more.get("doubtful", False),
        opening=opening,
        breaks=tuple(Break.from_json(at_ms, joint) for at_ms, _, joint in seams if joint),
        corrections={at_ms: setup for at_ms, setup, _ in seams if setup},
    )


def old_state(row: Row, block: Block) -> State | None:
    """From the block's row, unless that has changed since the block was read."""
    if old_block(row).totals != block.totals:
        return None
    with decoding("a block of samples"):
        return State.from_dict(from_json(row[_STATE_AT]))


def old_period(row: Row, seal: int | None = None) -> Period:
    """Its `crc` is None if it is of format 1. `seal` is the checksum that format 2 made of such a row."""
    with decoding("a closed period"):
        id_, point, span, start_ms, end_ms, sent, totals, at_end, crc, rest = row
        own = id_, point, span, start_ms, end_ms, totals, at_end
        if not (seal in (None, checksum(*own)) if crc is rest is None else crc == checksum(*own, rest)):
            raise ValueError
        more, sums = from_json(rest or "{}"), [Totals(**from_json(text)) for text in (totals, at_end)]
        if crc is None:  # adding shows that they are numbers
            sums = [one + Totals() for one in sums]
        if span not in ("hour", "day") or not 0 < end_ms - start_ms <= 2 * DAY_MS:
            raise ValueError
        return Period(
            *own[:5],
            totals=sums[0],
            at_end=sums[1],
            flags=tuple(more.get("flags", ())),
            site=more.get("site"),
            uncorrected=Totals(**more["uncorrected"]) if "uncorrected" in more else None,
            figures=_figures(more["figures"]) if "figures" in more else None,
            crc=crc,
            sending=Sending.of(sent),
        )


def _figures(data: list[Any]) -> Figures:
    return Figures.of(data[: len(SUMMED)], (one and Peak(*one) for one in data[len(SUMMED) : -1]), data[-1])


def follows(period: Period, before: Period) -> bool:
    """Format 1 began each period with the totals that the last one ended on. That checks its rows."""
    own, chained = period.at_end, before.at_end + period.totals
    return own.count == chained.count and own.is_close(chained) and before.end_ms <= period.start_ms


def sample_numbers(block_id: int, setup_id: int, offsets_ms: Ints, records: Sequence[bytes], crcs: Ints) -> Ints:
    """A sample of format 2 has its checksum plus its number in its block. A damaged one gives a number at random."""
    seeds = (offsets_ms * 0x2545F491 + (block_id * 0x9E3779B1 + setup_id * 0x632BE5AB) % 2**32) % 2**32
    own: NDArray[np.uint32] = np.fromiter(map(zlib.crc32, records, seeds.tolist()), np.uint32, len(records))
    return (crcs.astype(np.int32) - own.view(np.int32)).astype(np.int64)


def origin_of(first_block: tuple[int, str, int] | None) -> str | None:
    """Format 1 had none. A store shares its first block's id, point and start with its backups."""
    return f"{checksum(*first_block):08x}" if first_block else None


def old_spare(document: Any) -> dict[str, Any] | None:
    """The spare file of release 0.1, which is a list, in the shape of release 0.2's. None for any other."""
    if not isinstance(document, list):
        return None
    points = []
    for one in document:
        last, state = json.dumps(one["last"]), json.dumps(one["state"])
        head = [0 if name == "setup" else one[name] for name in _HEAD]  # it has the setup's text instead
        points.append([[*head, last, state, zlib.crc32((last + state).encode()), None], one["setup"], [], None, []])
    return {"format": 1, "origin": None, "is_final": False, "points": points}
